//! Compares the rates under `--timing drive`, through the socket, with the rates in the drive's manual.

use std::fmt::Write;

use crate::load::Workload;
use crate::report::{SAMPLE_TIME, measure_interleaved, met_or_missed, print_heading};
use crate::support::rated_speeds::{RatedSpeed, rated_speeds};

const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/timing.svg");

pub fn compare() {
    let span = Workload::reads(4, 1).span;
    let (server, _) = crate::filled_drive("", span);
    let server = crate::serve(&server.stop(), "--timing drive");
    server.ctl("clock advance 1m");
    let mut initiator = server.initiator("host0-a");
    print_heading(
        "The drive's timing, in commands a second",
        &["work", "specified", "modelled", "difference"],
    );
    let mut results = Vec::new();
    for rated in rated_speeds() {
        let RatedSpeed { kibibytes, write_percent, depth, sequential, rate } = rated;
        let workload = Workload {
            write_percent,
            sequential,
            alignment: 4096,
            ..Workload::reads(kibibytes, depth)
        };
        let [rates] =
            measure_interleaved(|_| workload.run_on_socket(&mut initiator, SAMPLE_TIME * 3 / 4));
        let (modelled, difference) = (rates.median(), (rates.median() / rate - 1.0) * 100.0);
        println!("| {} | {rate:.0} | {modelled:.0} | {difference:+.1}% |", rated.name());
        results.push((rated, modelled));
    }
    let within =
        results.iter().all(|(rated, modelled)| (modelled / rated.rate - 1.0).abs() <= 0.10);
    println!("\nAll within 10%: {}.", met_or_missed(within));
    std::fs::write(CHART, chart(&results)).unwrap();
}

/// Draws an SVG chart with one bar for each specified rate and one for each measured rate.
fn chart(results: &[(RatedSpeed, f64)]) -> String {
    let (left, top, step) = (170.0, 44.0, 24.0);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='760' height='{}' font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='{left}' y='24'>Commands a second: <tspan fill='#777'>■ specified</tspan> \
         <tspan fill='#1f6fb5'>■ modelled, through the socket</tspan></text>\n",
        top + step * results.len() as f64 + 8.0
    );
    for (row, (rated, modelled)) in (0..).zip(results) {
        let y = top + step * f64::from(row);
        let _ = writeln!(
            svg,
            "<text x='{}' y='{}' text-anchor='end'>{}</text>",
            left - 8.0,
            y + 13.0,
            rated.name()
        );
        for (rate, y, colour) in [(rated.rate, y, "#aaa"), (*modelled, y + 9.0, "#1f6fb5")] {
            let _ = writeln!(
                svg,
                "<rect x='{left}' y='{y}' width='{:.0}' height='9' fill='{colour}'/>",
                rate / 110.0
            );
        }
        let (x, rate) = (left + rated.rate.max(*modelled) / 110.0 + 6.0, rated.rate);
        let difference = (modelled / rate - 1.0) * 100.0;
        let _ =
            writeln!(svg, "<text x='{x:.0}' y='{}'>{rate:.0}, {difference:+.0}%</text>", y + 13.0);
    }
    svg + "</svg>\n"
}
