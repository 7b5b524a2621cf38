//! Draws the screen of `top`: a table with a row for each drive, and below it the details of the selected drive.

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

use super::sample::{DriveSample, Sample};
use super::wrap::{ELLIPSIS, truncate_words, wrap};
use crate::cli::fault::describe_rule;
use crate::cli::print::{self, json_name};
use crate::drive::{self, DriveReport};
use crate::terminal::escape_controls;

/// The heading and width of each column in the table of drives.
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

pub struct TopView {
    title: String,
    sample: Sample,
    /// Which row of the table of drives is selected.
    pub selection: TableState,
    /// A message that replaces the title while the server is not responding.
    pub error_banner: Option<&'static str>,
}

fn format_latency(microseconds: f64) -> String {
    match microseconds {
        ..1e3 => format!("{microseconds:.1} us"),
        ..1e6 => format!("{:.1} ms", microseconds / 1e3),
        _ => format!("{:.1} s", microseconds / 1e6),
    }
}

/// Escapes control characters in the text, and makes the text bold red if it is an alarm.
fn styled_span(text: String, is_alarm: bool) -> Span<'static> {
    if is_alarm { escape_controls(&text).red().bold() } else { escape_controls(&text).into() }
}

fn pane_block(title: &str, area: Rect) -> Block<'static> {
    let title =
        truncate_words(escape_controls(&format!("{title} ")).cyan().bold().into(), area.width);
    Block::new().borders(Borders::TOP).border_style(Style::new().dark_gray()).title(title)
}

fn draw_pane(frame: &mut Frame, area: Rect, title: &str, lines: Vec<Line<'static>>) {
    let lines = Vec::from_iter(lines.into_iter().map(|line| truncate_words(line, area.width)));
    frame.render_widget(Paragraph::new(lines).block(pane_block(title, area)), area);
}

impl TopView {
    pub fn new(directory: &Path, sample: Sample) -> Self {
        let title = escape_controls(&format!("sassd top: {}", directory.display()));
        Self { title, sample, selection: TableState::new().with_selected(0), error_banner: None }
    }

    pub fn update(&mut self, sample: Sample) {
        let earlier = std::mem::replace(&mut self.sample, sample);
        self.sample.compute_rates(earlier);
        self.error_banner = None;
    }

    pub fn sample_age(&self) -> Duration {
        self.sample.taken_at.elapsed()
    }

    pub fn draw(&mut self, frame: &mut Frame) {
        let drives = &self.sample.drives;
        let rows =
            u16::try_from(drives.len()).unwrap_or(u16::MAX).min(frame.area().height / 4).max(1);
        let [top, table, rest] =
            Layout::vertical([Length(1), Length(1 + rows), Fill(1)]).areas(frame.area());
        let keys = Line::from(" ↑↓ drive   q quit".dark_gray()).right_aligned();
        let title_width = top.width.saturating_sub(keys.width().try_into().unwrap_or(0));
        frame.render_widget(truncate_words(self.title.clone().bold().into(), title_width), top);
        frame.render_widget(keys, top);
        if let Some(error_banner) = self.error_banner {
            frame.render_widget(
                format!("{error_banner:<0$}", top.width.into()).white().on_red().bold(),
                top,
            );
        }
        // Leave out the columns that do not fit. Otherwise the table would make all columns narrower.
        let mut used_width = 1;
        let widths = Vec::from_iter(COLUMNS.iter().map_while(|&(_, width)| {
            used_width += 1 + width;
            (used_width <= table.width).then_some(Length(width))
        }));
        let header =
            Row::new((0..).zip(COLUMNS).map(|(index, (name, _))| cell(index, name.into()))).cyan();
        let list =
            Table::new(drives.iter().map(drive_row), widths).header(header).highlight_symbol("> ");
        self.selection.select(Some(
            self.selection.selected().unwrap_or(0).min(drives.len().saturating_sub(1)),
        ));
        frame.render_stateful_widget(list, table, &mut self.selection);
        match self.selection.selected().and_then(|index| drives.get(index)) {
            Some(drive) => draw_details(frame, rest, drive),
            None => frame.render_widget("The shelf has no drives.", rest),
        }
    }
}

/// Fits text into a table cell. The first four columns hold words; the others hold numbers and are right-aligned.
fn cell(column: usize, text: Line<'static>) -> Line<'static> {
    let text = truncate_words(text, COLUMNS[column].1);
    if column < 4 { text } else { text.right_aligned() }
}

fn drive_row(DriveSample { report, rates, .. }: &DriveSample) -> Row<'static> {
    let ports = report.ports.iter().map(|port| match port.link == "up" {
        true => format!("{} ", port.port).green(),
        false => "- ".red().bold(),
    });
    let cells: [Line; 9] = [
        report.drive.to_string().into(),
        styled_span(report.state.clone(), report.state != "ready").into(),
        escape_controls(&report.power_condition).into(),
        ports.collect(),
        format!("{:.0}", rates.reads).into(),
        format!("{:.0}", rates.writes).into(),
        format!("{:.1}", rates.bytes / 1e6).into(),
        rates.latency_us.map_or("-".into(), format_latency).into(),
        report.nexuses.iter().map(|nexus| nexus.queued).sum::<usize>().to_string().into(),
    ];
    Row::new(cells.into_iter().enumerate().map(|(index, text)| cell(index, text)))
}

fn status_lines(DriveSample { report, activity, .. }: &DriveSample) -> Vec<Line<'static>> {
    let labelled_line = |name: &str, spans: Vec<Span<'static>>| {
        Line::from_iter([format!("{name:<12}").dark_gray()].into_iter().chain(spans))
    };
    let DriveReport { info, counters, reservations, exception, .. } = report;
    let mut lines = Vec::new();
    for port in &report.ports {
        let state = port.alua.map(|state| format!(", {}", json_name(state))).unwrap_or_default();
        let initiators =
            report.nexuses.iter().filter(|nexus| nexus.port == port.port && nexus.attached).map(
                |nexus| {
                    let name = nexus.initiator.clone().unwrap_or(format!("host{}", nexus.host));
                    let queued = if nexus.queued > 0 {
                        format!(" ({} queued)", nexus.queued)
                    } else {
                        String::new()
                    };
                    let is_cable_pulled = !nexus.link_up && port.link == "up";
                    styled_span(
                        format!(
                            "  {name}{queued}{}",
                            if is_cable_pulled { " (cable out)" } else { "" }
                        ),
                        is_cable_pulled,
                    )
                },
            );
        lines.push(labelled_line(
            &format!("port {}", port.port),
            [styled_span(format!("{}{state}", port.link), port.link != "up")]
                .into_iter()
                .chain(initiators)
                .collect(),
        ));
    }
    let keys = reservations.registrations.iter().map(|registration| {
        format!(
            "  {} {}{}",
            registration.nexus,
            registration.key,
            if registration.holder { "*" } else { "" }
        )
    });
    lines.push(labelled_line(
        "reservation",
        vec![styled_span(
            print::describe_reservation(reservations) + &keys.collect::<String>(),
            false,
        )],
    ));
    let health = &info.health;
    let wear = format!(
        "{} C, {}% worn, {}% of spares, {} bad blocks",
        health.temperature, health.wear_percent, health.reserve_percent, health.bad_blocks
    );
    let alarms =
        [(health.capacitor_failed, ", capacitor failed"), (report.read_only, ", read-only")]
            .into_iter()
            .filter(|(is_set, _)| *is_set);
    lines.push(labelled_line(
        "health",
        [styled_span(wear, false)]
            .into_iter()
            .chain(alarms.map(|(_, text)| styled_span(text.into(), true)))
            .collect(),
    ));
    lines.extend(
        exception.iter().map(|exception| {
            labelled_line("exception", vec![styled_span(exception.clone(), true)])
        }),
    );
    let commands = format!(
        "{}: {} checks, {} conflicts, {} aborted; slowest {}",
        counters.commands,
        counters.check_conditions,
        counters.reservation_conflicts,
        counters.aborted,
        format_latency(activity.longest_latency_us)
    );
    lines.push(labelled_line("commands", vec![styled_span(commands, false)]));
    lines
}

/// Formats the trace line of a failed command for the "latest errors" pane. `now` is in seconds on the drive's
/// clock.
fn error_line(line: &drive::TraceLine, now: f64) -> Option<Line<'static>> {
    let drive::TraceLine::Command { time, nexus, command, lba, status, sense, .. } = line else {
        return None;
    };
    let lba_text = lba.map(|lba| format!(" lba {lba}")).unwrap_or_default();
    let description = styled_span(format!("{nexus} {command}{lba_text}: "), false);
    Some(Line::from_iter([
        format!("{:>4.0} s ago ", now - time).dark_gray(),
        description,
        escape_controls(sense.as_ref().unwrap_or(status)).yellow(),
    ]))
}

fn draw_details(frame: &mut Frame, area: Rect, drive: &DriveSample) {
    let (drive_status, activity, info) = (status_lines(drive), &drive.activity, &drive.report.info);
    let height = |lines: usize| Length(1 + u16::try_from(lines).unwrap_or(0));
    let rules = activity.faults.iter().rev();
    let mut rules = Vec::from_iter(rules.flat_map(|rule| wrap(&describe_rule(rule), area.width)));
    let fault_lines = rules.len().clamp(1, (area.height / 4).max(1).into());
    let [status_area, sparkline_area, faults, errors] = Layout::vertical([
        height(drive_status.len()),
        Length(area.height / 5),
        height(fault_lines),
        Fill(1),
    ])
    .areas(area);
    let title = format!(
        "drive {}: {} {}, serial {}",
        drive.report.drive, info.vendor, info.product, info.serial
    );
    draw_pane(frame, status_area, &title, drive_status);
    let history =
        Sparkline::default().data(&drive.history).direction(RenderDirection::RightToLeft).green();
    frame.render_widget(
        history.block(pane_block("commands a second", sparkline_area)),
        sparkline_area,
    );
    // If the pane cuts the rules short, add an ellipsis. A rule without its last options would look like a different
    // rule.
    if let Some(last) =
        usize::from(faults.height).checked_sub(2).filter(|last| last + 1 < rules.len())
    {
        rules[last].push_span(format!(" {ELLIPSIS}"));
    }
    draw_pane(frame, faults, &format!("fault rules: {}", activity.faults.len()), rules);
    let latest = activity.errors.iter().rev().filter_map(|line| error_line(line, activity.time));
    draw_pane(frame, errors, "latest errors", latest.collect());
}
