//! Records which nexuses have prevented medium removal with PREVENT ALLOW MEDIUM REMOVAL (SBC-4 5.15).

use crate::scsi::{Nexus, Reset};

/// A bit for each nexus.
#[derive(Default)]
pub struct RemovalPrevention(u128);

impl RemovalPrevention {
    pub fn is_prevented(&self) -> bool {
        self.0 != 0
    }

    pub fn set(&mut self, nexus: Nexus, prevents: bool) {
        self.0 = self.0 & !(1 << nexus.index()) | u128::from(prevents) << nexus.index();
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOn | Reset::Hard(_) | Reset::LogicalUnit => self.0 = 0,
            Reset::NexusLoss(nexus) => self.set(nexus, false),
            Reset::PowerOff | Reset::PowerLossExpected => {}
        }
    }
}
