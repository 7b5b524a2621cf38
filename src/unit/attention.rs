//! Raising unit attention conditions.

use super::Unit;
use crate::scsi::{Nexus, Sense};

impl Unit {
    /// Establishes a condition for each of the drive's initiators that `concerns` picks.
    pub fn tell(&mut self, sense: Sense, concerns: impl Fn(Nexus) -> bool) {
        self.attentions.tell(sense, concerns);
    }

    pub fn tell_others(&mut self, sense: Sense, cause: Nexus) {
        self.tell(sense, |nexus| nexus != cause);
    }
}
