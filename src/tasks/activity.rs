//! The data that `sassd top` shows in addition to the status: command latencies and recent errors.

use std::collections::VecDeque;
use std::time::Duration;

use crate::unit::trace::TimedEvent;

/// Timing a command needs an extra read of the clock, so commands are timed only for this long after each sample.
const WATCH_PERIOD: Duration = Duration::from_secs(3);
const MAX_ERRORS: usize = 32;

#[derive(Clone, Copy, Default)]
pub struct Latencies {
    /// The number of commands that have been timed. A sample resets neither this nor `total`.
    pub commands: u64,
    pub total: Duration,
    /// The longest latency since the last sample.
    pub longest: Duration,
}

#[derive(Default)]
pub struct Activity {
    /// Commands are timed until this time on the drive's clock.
    watched_until: Duration,
    latencies: Latencies,
    /// Oldest first.
    errors: VecDeque<TimedEvent>,
}

impl Activity {
    #[inline]
    pub fn is_watched(&self, now: Duration) -> bool {
        now < self.watched_until
    }

    #[inline]
    pub fn on_completion(&mut self, arrived: Duration, now: Duration) {
        if self.is_watched(now) {
            let Latencies { commands, total, longest } = &mut self.latencies;
            (*commands, *total, *longest) =
                (*commands + 1, total.saturating_add(now - arrived), (now - arrived).max(*longest));
        }
    }

    pub fn on_error(&mut self, error: TimedEvent) {
        self.errors.drain(..self.errors.len().saturating_sub(MAX_ERRORS - 1));
        self.errors.push_back(error);
    }

    /// Returns the latencies and the recent errors, and keeps the timing of commands on for [`WATCH_PERIOD`].
    pub fn sample(&mut self, now: Duration) -> (Latencies, Vec<TimedEvent>) {
        self.watched_until = now + WATCH_PERIOD;
        let latencies = self.latencies;
        self.latencies.longest = Duration::ZERO;
        (latencies, self.errors.iter().cloned().collect())
    }
}
