//! Prints results to stdout, as text or as JSON.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use indicatif::{BinaryBytes, DecimalBytes};
use serde::Serialize;

use crate::drive::{DriveReport, ImageReport, ReservationReport, SnapshotInfo};
use crate::error::{AtPath, Result};
use crate::shelf::EnclosureReport;
use crate::terminal::{escape_controls, escape_controls_in_strings};

/// The name that stands for stdout in an [`Error::File`](crate::Error::File).
pub fn stdout_path() -> &'static Path {
    Path::new("standard output")
}

pub fn bytes(bytes: &[u8]) -> Result<()> {
    io::stdout().write_all(bytes).at(stdout_path())
}

/// Prints one line, with control characters escaped.
pub fn line(text: &str) -> Result<()> {
    bytes(format!("{}\n", escape_controls(text.trim_end())).as_bytes())
}

fn json_text(text: serde_json::Result<String>) -> Result<()> {
    let text = escape_controls_in_strings(&text.at(stdout_path())?);
    bytes(format!("{text}\n").as_bytes())
}

/// Prints indented JSON. `json_line` prints the same on one line.
pub fn json(value: &impl Serialize) -> Result<()> {
    json_text(serde_json::to_string_pretty(value))
}

pub fn json_line(value: &impl Serialize) -> Result<()> {
    json_text(serde_json::to_string(value))
}

/// Returns the string to which `value` is serialised, such as the name of an enum variant.
pub fn json_name(value: impl Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().into()
}

/// Prints names and values in two columns.
fn table(indent: &str, rows: &[(&str, String)]) -> Result<()> {
    rows.iter().try_for_each(|(name, value)| line(&format!("{indent}{name:<13}{value}")))
}

fn info_fields(info: &ImageReport) -> Vec<(&'static str, String)> {
    let health = &info.health;
    let amplification =
        health.write_amplification.map_or("-".into(), |ratio| format!("{ratio:.2}"));
    let capacitor = if health.capacitor_failed { "failed" } else { "ok" };
    let unusable =
        if info.medium_usable { "" } else { "; unusable until it is formatted or sanitized" };
    vec![
        ("image", format!("{} ({} on disk)", info.image, BinaryBytes(info.disk_usage_bytes))),
        (
            "identity",
            format!(
                "{} {} {}, serial {}, WWN {}",
                info.vendor, info.product, info.revision, info.serial, info.wwn
            ),
        ),
        (
            "personality",
            json_name(info.personality)
                + if info.has_profile { ", with a profile of its own" } else { "" },
        ),
        (
            "capacity",
            format!(
                "{}: {} blocks of {} bytes, protection type {}{unusable}",
                DecimalBytes(info.capacity_bytes),
                info.blocks,
                info.block_size,
                info.protection
            ),
        ),
        (
            "wear",
            format!(
                "{}% used, {} written, write amplification {amplification}",
                health.wear_percent,
                DecimalBytes(health.host_bytes_written)
            ),
        ),
        (
            "health",
            format!(
                "{} C, {}% of spares left, capacitor {capacitor}, {} power-on hours",
                health.temperature, health.reserve_percent, health.power_on_hours
            ),
        ),
        ("defects", format!("{} grown, {} bad blocks", health.grown_defects, health.bad_blocks)),
        ("snapshots", info.snapshots.len().to_string()),
    ]
}

pub fn info(info: &ImageReport) -> Result<()> {
    table("", &info_fields(info))
}

pub fn describe_reservation(report: &ReservationReport) -> String {
    let by_reserve = report.reserved_by.as_ref().map(|holder| format!("by RESERVE from {holder}"));
    by_reserve.or(report.type_name.clone()).unwrap_or("none".into())
}

pub fn status(reports: &[DriveReport]) -> Result<()> {
    for report in reports {
        let flags =
            [(report.read_only, ", read-only"), (report.self_test_running, ", self-test running")];
        let flags: String =
            flags.iter().filter(|(is_set, _)| *is_set).map(|(_, text)| *text).collect();
        line(&format!(
            "drive {}: {}, {}{flags}",
            report.drive, report.state, report.power_condition
        ))?;
        let mut fields = info_fields(&report.info);
        fields.extend(report.exception.clone().map(|exception| ("exception", exception)));
        for port in &report.ports {
            let alua = port.alua.map(|state| format!(", {}", json_name(state))).unwrap_or_default();
            let preferred = if port.preferred { ", preferred" } else { "" };
            fields.push((
                "port",
                format!("{} {}, address {}{alua}{preferred}", port.port, port.link, port.address),
            ));
        }
        fields.extend(report.iscsi.as_ref().map(|iscsi| {
            ("iscsi", format!("{} on {}", iscsi.target, iscsi.portals.join(" and ")))
        }));
        for nexus in &report.nexuses {
            let initiator =
                nexus.initiator.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
            let attached = if nexus.attached { "attached" } else { "not attached" };
            let link = if nexus.link_up { "" } else { ", link down" };
            let attentions: String =
                nexus.attentions.iter().map(|code| format!(", attention {code}")).collect();
            fields.push((
                "nexus",
                format!(
                    "{}{initiator} {attached}{link}, {} commands, {} queued{attentions}, SAS address {}",
                    nexus.name, nexus.commands, nexus.queued, nexus.address
                ),
            ));
        }
        let reservations = &report.reservations;
        let reservation = describe_reservation(reservations);
        let aptpl = if reservations.aptpl { ", APTPL" } else { "" };
        fields.push((
            "reservation",
            format!("{reservation} (generation {}{aptpl})", reservations.generation),
        ));
        for registration in &reservations.registrations {
            fields.push((
                "registered",
                format!(
                    "{} key {}{}",
                    registration.nexus,
                    registration.key,
                    if registration.holder { ", holder" } else { "" }
                ),
            ));
        }
        let counters = &report.counters;
        fields.extend([
            ("fault rules", report.fault_rules.to_string()),
            (
                "moved",
                format!(
                    "{} in {} reads, {} in {} writes",
                    DecimalBytes(counters.bytes_read),
                    counters.reads,
                    DecimalBytes(counters.bytes_written),
                    counters.writes
                ),
            ),
            (
                "commands",
                format!(
                    "{}: {} check conditions, {} reservation conflicts, {} aborted",
                    counters.commands,
                    counters.check_conditions,
                    counters.reservation_conflicts,
                    counters.aborted
                ),
            ),
        ]);
        table("  ", &fields)?;
    }
    Ok(())
}

pub fn enclosure(report: &EnclosureReport) -> Result<()> {
    line(&format!("enclosure: target {}, WWN {}", report.target, report.wwn))?;
    report.parts.iter().try_for_each(|part| {
        let details = [
            Some(json_name(part.status).replace('-', " ")),
            (part.power == Some(false)).then(|| "off".into()),
            (!part.addresses.is_empty())
                .then(|| format!("addresses {}", part.addresses.join(" and "))),
            part.rpm.map(|rpm| format!("{rpm} rpm")),
            part.degrees.map(|degrees| format!("{degrees} C")),
            part.locate.then(|| "locate LED".into()),
            part.fault.then(|| "fault LED".into()),
        ];
        let details: Vec<String> = details.into_iter().flatten().collect();
        table("  ", &[(&format!("{} {}", json_name(part.part), part.index), details.join(", "))])
    })
}

pub fn snapshots(snapshots: &[SnapshotInfo], as_json: bool) -> Result<()> {
    if as_json {
        return json(&snapshots);
    }
    // RFC 3339 cannot express a date after the year 9999, so clamp the time to the last second of that year.
    let date = |seconds: u64| {
        humantime::format_rfc3339_seconds(
            SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(253_402_300_799)),
        )
    };
    snapshots
        .iter()
        .try_for_each(|snapshot| line(&format!("{}  {}", date(snapshot.created), snapshot.name)))
}

/// Prints a warning to stderr.
pub fn warning(text: &str) {
    let _ =
        io::stderr().write_all(format!("sassd: warning: {}\n", escape_controls(text)).as_bytes());
}
