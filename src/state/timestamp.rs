//! The device clock of REPORT TIMESTAMP and SET TIMESTAMP (SPC-6 5.3).

use std::time::Duration;

use crate::scsi::Reset;

#[derive(Default)]
pub struct Timestamp {
    /// The time on the drive's clock at which the timestamp was `millis`.
    since: Duration,
    millis: u64,
    was_set: bool,
}

impl Timestamp {
    pub fn set(&mut self, millis: u64, now: Duration) {
        *self = Self { since: now, millis, was_set: true };
    }

    pub fn millis(&self, now: Duration) -> u128 {
        u128::from(self.millis) + (now - self.since).as_millis()
    }

    /// The TIMESTAMP ORIGIN: 010b if SET TIMESTAMP has set the clock, or 000b if the clock counts from the last
    /// power on or hard reset.
    pub fn origin(&self) -> u8 {
        if self.was_set { 0b010 } else { 0b000 }
    }

    pub fn reset(&mut self, kind: Reset, now: Duration) {
        match kind {
            Reset::PowerOn | Reset::Hard(_) => *self = Self { since: now, ..Self::default() },
            Reset::PowerOff
            | Reset::LogicalUnit
            | Reset::NexusLoss(_)
            | Reset::PowerLossExpected => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scsi::Port;

    #[test]
    fn the_clock_counts_from_the_set_value_until_a_hard_reset() {
        let (mut timestamp, at) = (Timestamp::default(), Duration::from_millis);
        timestamp.set(5000, at(10));
        timestamp.reset(Reset::LogicalUnit, at(20));
        assert_eq!((timestamp.millis(at(30)), timestamp.origin()), (5020, 0b010));
        timestamp.reset(Reset::Hard(Port::A), at(40));
        assert_eq!((timestamp.millis(at(45)), timestamp.origin()), (5, 0b000));
    }
}
