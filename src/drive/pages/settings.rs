//! What the current mode pages mean, worked out once for each change to them.

use std::time::Duration;

use crate::scsi::field::{get, low32};
use crate::state::exception::{ExceptionSettings, Reporting};
use crate::state::port::PortSettings;
use crate::state::scan::ScanSettings;

/// QUEUE ALGORITHM MODIFIER.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reordering {
    Restricted,
    Unrestricted,
    Disabled,
}

/// QERR.
#[derive(Clone, Copy)]
pub enum QueueError {
    Continue,
    AbortAll,
    AbortOwn,
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub format_degraded_disable: bool,
    pub command_timer: Option<Duration>,
    pub temperature_threshold: u8,
    pub reporting_threshold: u8,
    pub post_error: bool,
    pub volatile_cache: bool,

    pub functions_only: bool,
    pub descriptor_sense: bool,
    pub reordering: Reordering,
    pub queue_error: QueueError,
    /// Reporting a unit attention does not clear it.
    pub attention_interlock: bool,
    /// BUSY, TASK SET FULL and RESERVATION CONFLICT leave a unit attention.
    pub status_attentions: bool,
    pub write_protect: bool,
    pub application_tag_owner: bool,
    pub task_aborted_status: bool,

    pub ports: PortSettings,
    pub power_loss_timeout: Duration,
    /// For idle A, B and C, and standby Y and Z.
    pub power_timers: [Option<Duration>; 5],

    pub exceptions: ExceptionSettings,
    pub scan: ScanSettings,
}

fn bit(page: &[u8], byte: usize, bit: u8) -> bool {
    get(page, byte..=byte) >> bit & 1 != 0
}

fn nonzero(value: u64) -> Option<u64> {
    (value != 0).then_some(value)
}

impl Settings {
    /// `page` finds a page by its code and subpage. One that the personality lacks is empty.
    pub fn decode<'a>(page: impl Fn(u8, u8) -> &'a [u8], has_volatile_cache: bool) -> Self {
        let (vendor, control, exceptions) = (page(0x00, 0), page(0x0a, 0), page(0x1c, 0));
        let (millis, two_seconds) = (Duration::from_millis, Duration::from_secs(2));
        let interval = nonzero(get(exceptions, 4..=7)).filter(|&tenths| tenths != 0xffff_ffff);
        Self {
            format_degraded_disable: bit(vendor, 5, 4),
            command_timer: nonzero(get(vendor, 6..=7) & 0xfff).map(|units| millis(units * 50)),
            temperature_threshold: vendor
                .get(9)
                .copied()
                .filter(|&degrees| degrees != 0)
                .unwrap_or(70),
            reporting_threshold: vendor.get(12).map_or(0, |bits| bits & 0x7f),
            post_error: bit(page(0x01, 0), 2, 2),
            volatile_cache: has_volatile_cache && bit(page(0x08, 0), 2, 2),

            functions_only: bit(control, 2, 4),
            descriptor_sense: bit(control, 2, 2),
            reordering: match control[3] >> 4 {
                0x0 => Reordering::Restricted,
                0x1 => Reordering::Unrestricted,
                _ => Reordering::Disabled,
            },
            queue_error: match control[3] >> 1 & 0b11 {
                0b01 => QueueError::AbortAll,
                0b11 => QueueError::AbortOwn,
                _ => QueueError::Continue,
            },
            attention_interlock: bit(control, 4, 5),
            status_attentions: bit(control, 4, 4),
            write_protect: bit(control, 4, 3),
            application_tag_owner: bit(control, 5, 7),
            task_aborted_status: bit(control, 5, 6),

            ports: PortSettings {
                nexus_loss_time: match get(page(0x19, 0), 4..=5) {
                    0 => Some(two_seconds),
                    0xffff => None,
                    time => Some(millis(time)),
                },
                highest_rates: [41, 89].map(|at| page(0x19, 1)[at] >> 4),
            },
            power_loss_timeout: nonzero(get(page(0x19, 2), 6..=7)).map_or(two_seconds, millis),
            power_timers: power_timers(page(0x1a, 0)),

            exceptions: ExceptionSettings {
                predictions: !bit(exceptions, 2, 3),
                warnings: bit(exceptions, 2, 4),
                test: bit(exceptions, 2, 2),
                background_errors: bit(exceptions, 2, 1),
                reporting: match exceptions[3] {
                    2 => Reporting::UnitAttention,
                    3 => Reporting::ConditionalRecoveredError,
                    4 => Reporting::RecoveredError,
                    5 => Reporting::NoSense,
                    6 => Reporting::OnRequest,
                    _ => Reporting::None,
                },
                interval: interval.map(|tenths| millis(tenths * 100)),
                report_count: nonzero(get(exceptions, 8..=11)).map(low32),
            },
            scan: scan_settings(page(0x1c, 1)),
        }
    }
}

/// Table 107: each timer's enable bit and place, and its minimum in seconds.
fn power_timers(page: &[u8]) -> [Option<Duration>; 5] {
    [((3, 1), 4, 1), ((3, 2), 12, 120), ((3, 3), 16, 120), ((2, 0), 20, 120), ((3, 0), 8, 120)].map(
        |((byte, enable), at, least)| {
            let time = Duration::from_millis(get(page, at..=at + 3) * 100);
            bit(page, byte, enable).then(|| time.max(Duration::from_secs(least)))
        },
    )
}

/// Table 109.
fn scan_settings(page: &[u8]) -> ScanSettings {
    let hours = |count: u64| Duration::from_secs(count * 3600);
    ScanSettings {
        enabled: bit(page, 4, 0),
        pre_scan: bit(page, 5, 0),
        suspend_when_full: bit(page, 4, 2),
        only_unrecovered: bit(page, 4, 1),
        interval: hours(get(page, 6..=7).max(1)),
        pre_scan_limit: nonzero(get(page, 8..=9)).map(hours),
        idle_time: Duration::from_millis(
            nonzero(get(page, 10..=11)).map_or(1000, |time| time.max(100) / 50 * 50),
        ),
    }
}
