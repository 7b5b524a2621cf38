//! Decodes a command duration limit descriptor, and computes when a command exceeds its limits (SPC-6 5.2, 7.5.11).

use std::time::Duration;

use crate::scsi::mode_pages::duration_limits::{DurationLimitFields, descriptor};
use crate::scsi::{CommandResult, ModeField, PageCode, sense};
use crate::state::mode::ModeValues;

/// How a command completes when it exceeds a limit.
#[derive(Clone, Copy)]
enum LimitPolicy {
    /// Policy Dh: GOOD, with the sense DATA CURRENTLY UNAVAILABLE.
    Unavailable,
    /// Policy Fh: CHECK CONDITION, with a command timeout sense.
    Abort,
}

/// The three limits of one descriptor. A limit is `None` if its time is zero or if its policy lets the command
/// continue.
#[derive(Clone, Copy)]
pub struct DurationLimit {
    /// Counts from the command's arrival, and applies only while the command waits in the task set.
    inactive: Option<(Duration, LimitPolicy)>,
    /// Counts from the time at which the command became active.
    active: Option<(Duration, LimitPolicy)>,
    /// Limits the total time from the command's arrival to its completion.
    guideline: Option<(Duration, LimitPolicy)>,
}

impl DurationLimit {
    /// Decodes descriptor number `index` of a duration limits mode page.
    pub fn new(values: &ModeValues, page: PageCode, index: usize) -> Self {
        let DurationLimitFields { units, limits } = descriptor(page, index);
        let nanoseconds = match values.get(units) {
            0x6 => 500,
            0x8 => 1000,
            0xa => 10_000_000,
            0xe => 500_000_000,
            _ => 0,
        };
        let [inactive, active, guideline] = limits.map(|(time, policy): (ModeField, ModeField)| {
            let policy = match values.get(policy) {
                0xd => LimitPolicy::Unavailable,
                0xf => LimitPolicy::Abort,
                _ => return None,
            };
            let time = Duration::from_nanos(values.get(time) * nanoseconds);
            (!time.is_zero()).then_some((time, policy))
        });
        Self { inactive, active, guideline }
    }

    /// Returns the time at which the command first exceeds a limit, and the result that the command then gets.
    /// `is_waiting` means that the task is dormant. A task that is held to simulate a slow drive is both waiting and
    /// active.
    pub fn expiry(
        &self,
        arrived: Duration,
        is_waiting: bool,
        active_since: Option<Duration>,
    ) -> Option<(Duration, CommandResult)> {
        let limits = [
            (
                self.inactive,
                is_waiting.then_some(arrived),
                sense::COMMAND_TIMEOUT_BEFORE_PROCESSING,
            ),
            (self.active, active_since, sense::COMMAND_TIMEOUT_DURING_PROCESSING),
            (
                self.guideline,
                Some(arrived),
                match active_since {
                    Some(_) => sense::COMMAND_TIMEOUT_DURING_PROCESSING,
                    None => sense::COMMAND_TIMEOUT_BEFORE_PROCESSING,
                },
            ),
        ];
        let running = limits.into_iter().filter_map(|(limit, since, timeout)| {
            let (time, policy) = limit?;
            Some((
                since? + time,
                match policy {
                    LimitPolicy::Unavailable => {
                        CommandResult::GoodWithSense(sense::DATA_CURRENTLY_UNAVAILABLE)
                    }
                    LimitPolicy::Abort => timeout.into(),
                },
            ))
        });
        running.min_by_key(|&(time, _)| time)
    }
}
