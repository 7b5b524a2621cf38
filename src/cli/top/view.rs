//! What the screen shows: a row for each drive, and the rest of the one that is picked.

use std::path::Path;
use std::time::Duration;

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{
    Block, Borders, Paragraph, RenderDirection, Row, Sparkline, Table, TableState,
};

use super::fit::{ELLIPSIS, shorten, wrap};
use super::sample::{DriveSample, Sample};
use crate::cli::fault::describe_rule;
use crate::cli::print::{self, json_name};
use crate::drive::{self, Report};
use crate::terminal::escape_controls;

const COLUMNS: [(&str, u16); 9] = [
    ("drive", 5),
    ("state", 18),
    ("power", 9),
    ("ports", 5),
    ("reads/s", 8),
    ("writes/s", 8),
    ("MB/s", 7),
    ("latency", 9),
    ("queue", 5),
];

pub struct View {
    title: String,
    sample: Sample,
    pub drives: TableState,
    pub trouble: Option<&'static str>,
}

fn time(microseconds: f64) -> String {
    match microseconds {
        ..1e3 => format!("{microseconds:.1} us"),
        ..1e6 => format!("{:.1} ms", microseconds / 1e3),
        _ => format!("{:.1} s", microseconds / 1e6),
    }
}

fn text(words: String, is_alarming: bool) -> Span<'static> {
    if is_alarming { escape_controls(&words).red().bold() } else { escape_controls(&words).into() }
}

fn pane(title: &str, area: Rect) -> Block<'static> {
    let title = shorten(escape_controls(&format!("{title} ")).cyan().bold().into(), area.width);
    Block::new().borders(Borders::TOP).border_style(Style::new().dark_gray()).title(title)
}

fn draw_pane(frame: &mut Frame, area: Rect, title: &str, lines: Vec<Line<'static>>) {
    let lines = Vec::from_iter(lines.into_iter().map(|line| shorten(line, area.width)));
    frame.render_widget(Paragraph::new(lines).block(pane(title, area)), area);
}

impl View {
    pub fn new(directory: &Path, sample: Sample) -> Self {
        let title = escape_controls(&format!("sassd top: {}", directory.display()));
        Self { title, sample, drives: TableState::new().with_selected(0), trouble: None }
    }

    pub fn update(&mut self, sample: Sample) {
        let earlier = std::mem::replace(&mut self.sample, sample);
        self.sample.follow(earlier);
        self.trouble = None;
    }

    pub fn age(&self) -> Duration {
        self.sample.taken.elapsed()
    }

    pub fn draw(&mut self, frame: &mut Frame) {
        let drives = &self.sample.drives;
        let rows =
            u16::try_from(drives.len()).unwrap_or(u16::MAX).min(frame.area().height / 4).max(1);
        let [top, table, rest] =
            Layout::vertical([Length(1), Length(1 + rows), Fill(1)]).areas(frame.area());
        let keys = Line::from(" ↑↓ drive   q quit".dark_gray()).right_aligned();
        let room = top.width.saturating_sub(keys.width().try_into().unwrap_or(0));
        frame.render_widget(shorten(self.title.clone().bold().into(), room), top);
        frame.render_widget(keys, top);
        if let Some(trouble) = self.trouble {
            frame.render_widget(
                format!("{trouble:<0$}", top.width.into()).white().on_red().bold(),
                top,
            );
        }
        // A column that does not fit is left out, or the table would narrow them all.
        let mut used = 1;
        let widths = Vec::from_iter(COLUMNS.iter().map_while(|&(_, width)| {
            used += 1 + width;
            (used <= table.width).then_some(Length(width))
        }));
        let header =
            Row::new((0..).zip(COLUMNS).map(|(at, (name, _))| cell(at, name.into()))).cyan();
        let list = Table::new(drives.iter().map(row), widths).header(header).highlight_symbol("> ");
        self.drives
            .select(Some(self.drives.selected().unwrap_or(0).min(drives.len().saturating_sub(1))));
        frame.render_stateful_widget(list, table, &mut self.drives);
        match self.drives.selected().and_then(|at| drives.get(at)) {
            Some(drive) => details(frame, rest, drive),
            None => frame.render_widget("The shelf has no drives.", rest),
        }
    }
}

/// The first four columns hold words, and the rest numbers.
fn cell(column: usize, text: Line<'static>) -> Line<'static> {
    let text = shorten(text, COLUMNS[column].1);
    if column < 4 { text } else { text.right_aligned() }
}

fn row(DriveSample { report, rates, .. }: &DriveSample) -> Row<'static> {
    let ports = report.ports.iter().map(|port| match port.link == "up" {
        true => format!("{} ", port.port).green(),
        false => "- ".red().bold(),
    });
    let cells: [Line; 9] = [
        report.drive.to_string().into(),
        text(report.state.clone(), report.state != "ready").into(),
        escape_controls(&report.power_condition).into(),
        ports.collect(),
        format!("{:.0}", rates.reads).into(),
        format!("{:.0}", rates.writes).into(),
        format!("{:.1}", rates.bytes / 1e6).into(),
        rates.latency_us.map_or("-".into(), time).into(),
        report.nexuses.iter().map(|nexus| nexus.queued).sum::<usize>().to_string().into(),
    ];
    Row::new(cells.into_iter().enumerate().map(|(at, text)| cell(at, text)))
}

fn facts(DriveSample { report, activity, .. }: &DriveSample) -> Vec<Line<'static>> {
    let fact = |name: &str, spans: Vec<Span<'static>>| {
        Line::from_iter([format!("{name:<12}").dark_gray()].into_iter().chain(spans))
    };
    let Report { info, counters, reservations, exception, .. } = report;
    let mut lines = Vec::new();
    for port in &report.ports {
        let state = port.alua.map(|state| format!(", {}", json_name(state))).unwrap_or_default();
        let hosts =
            report.nexuses.iter().filter(|nexus| nexus.port == port.port && nexus.attached).map(
                |nexus| {
                    let name = nexus.initiator.clone().unwrap_or(format!("host{}", nexus.host));
                    let queued = if nexus.queued > 0 {
                        format!(" ({} queued)", nexus.queued)
                    } else {
                        String::new()
                    };
                    let is_pulled = !nexus.link_up && port.link == "up";
                    text(
                        format!("  {name}{queued}{}", if is_pulled { " (cable out)" } else { "" }),
                        is_pulled,
                    )
                },
            );
        lines.push(fact(
            &format!("port {}", port.port),
            [text(format!("{}{state}", port.link), port.link != "up")]
                .into_iter()
                .chain(hosts)
                .collect(),
        ));
    }
    let keys = reservations
        .registrations
        .iter()
        .map(|one| format!("  {} {}{}", one.nexus, one.key, if one.holder { "*" } else { "" }));
    lines.push(fact(
        "reservation",
        vec![text(print::describe_reservation(reservations) + &keys.collect::<String>(), false)],
    ));
    let health = &info.health;
    let wear = format!(
        "{} C, {}% worn, {}% of spares, {} bad blocks",
        health.temperature, health.wear_percent, health.reserve_percent, health.bad_blocks
    );
    let alarms =
        [(health.capacitor_failed, ", capacitor failed"), (report.read_only, ", read-only")]
            .into_iter()
            .filter(|(is_so, _)| *is_so);
    lines.push(fact(
        "health",
        [text(wear, false)]
            .into_iter()
            .chain(alarms.map(|(_, words)| text(words.into(), true)))
            .collect(),
    ));
    lines.extend(
        exception.iter().map(|exception| fact("exception", vec![text(exception.clone(), true)])),
    );
    let commands = format!(
        "{}: {} checks, {} conflicts, {} aborted; slowest {}",
        counters.commands,
        counters.check_conditions,
        counters.reservation_conflicts,
        counters.aborted,
        time(activity.longest_latency_us)
    );
    lines.push(fact("commands", vec![text(commands, false)]));
    lines
}

fn error(line: &drive::Line, now: f64) -> Option<Line<'static>> {
    let drive::Line::Command { time, nexus, command, lba, status, sense, .. } = line else {
        return None;
    };
    let place = lba.map(|lba| format!(" lba {lba}")).unwrap_or_default();
    let what = text(format!("{nexus} {command}{place}: "), false);
    Some(Line::from_iter([
        format!("{:>4.0} s ago ", now - time).dark_gray(),
        what,
        escape_controls(sense.as_ref().unwrap_or(status)).yellow(),
    ]))
}

fn details(frame: &mut Frame, area: Rect, drive: &DriveSample) {
    let (facts, activity, info) = (facts(drive), &drive.activity, &drive.report.info);
    let height = |lines: usize| Length(1 + u16::try_from(lines).unwrap_or(0));
    let rules = activity.faults.iter().rev();
    let mut rules = Vec::from_iter(rules.flat_map(|rule| wrap(&describe_rule(rule), area.width)));
    let fault_lines = rules.len().clamp(1, (area.height / 4).max(1).into());
    let [about, load, faults, errors] = Layout::vertical([
        height(facts.len()),
        Length(area.height / 5),
        height(fault_lines),
        Fill(1),
    ])
    .areas(area);
    let title = format!(
        "drive {}: {} {}, serial {}",
        drive.report.drive, info.vendor, info.product, info.serial
    );
    draw_pane(frame, about, &title, facts);
    let history =
        Sparkline::default().data(&drive.history).direction(RenderDirection::RightToLeft).green();
    frame.render_widget(history.block(pane("commands a second", load)), load);
    // A rule without its last line would read as another rule.
    if let Some(last) =
        usize::from(faults.height).checked_sub(2).filter(|last| last + 1 < rules.len())
    {
        rules[last].push_span(format!(" {ELLIPSIS}"));
    }
    draw_pane(frame, faults, &format!("fault rules: {}", activity.faults.len()), rules);
    let latest = activity.errors.iter().rev().filter_map(|line| error(line, activity.time));
    draw_pane(frame, errors, "latest errors", latest.collect());
}
