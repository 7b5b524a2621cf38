//! The counters of the general statistics and performance log page (19h). They start at zero at power on.

use std::time::Duration;

use crate::scsi::Reset;
use crate::scsi::field::add_saturating;

#[derive(Clone, Copy, Default)]
pub struct IoTotals {
    pub commands: u64,
    pub blocks: u64,
    /// The sum of the commands' times from arrival to completion.
    pub time: Duration,
}

#[derive(Default)]
pub struct Statistics {
    /// The totals for reads, and those for writes.
    totals: [IoTotals; 2],
    idle_time: Duration,
    idle_since: Option<Duration>,
}

impl Statistics {
    pub fn totals(&self) -> [IoTotals; 2] {
        self.totals
    }

    pub fn totals_mut(&mut self) -> &mut [IoTotals; 2] {
        &mut self.totals
    }

    pub fn set_idle_time(&mut self, time: Duration, now: Duration) {
        (self.idle_time, self.idle_since) = (time, self.idle_since.map(|_| now));
    }

    /// The total idle time, up to the arrival of the latest command.
    pub fn idle_time(&self) -> Duration {
        self.idle_time
    }

    #[inline]
    pub fn on_arrival(&mut self, now: Duration) {
        if let Some(since) = self.idle_since.take() {
            self.idle_time += now - since;
        }
    }

    /// Called when the task set has become empty.
    #[inline]
    pub fn on_idle(&mut self, now: Duration) {
        self.idle_since.get_or_insert(now);
    }

    #[inline]
    pub fn on_transfer(&mut self, is_write: bool, blocks: u64, time: Duration) {
        let totals = &mut self.totals[usize::from(is_write)];
        add_saturating(&mut totals.commands, 1);
        add_saturating(&mut totals.blocks, blocks);
        totals.time += time;
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    pub fn reset(&mut self, kind: Reset, now: Duration) {
        match kind {
            Reset::PowerOn => *self = Self { idle_since: Some(now), ..Self::default() },
            Reset::PowerOff
            | Reset::Hard(_)
            | Reset::LogicalUnit
            | Reset::NexusLoss(_)
            | Reset::PowerLossExpected => {}
        }
    }
}
