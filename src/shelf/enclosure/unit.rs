//! The SCSI state of the enclosure's one logical unit.

use super::chassis::Chassis;
use crate::scsi::{Nexus, Sense, sense};
use crate::state::attention::UnitAttentions;

pub struct EnclosureUnit {
    pub wwn: u64,
    pub chassis: Chassis,
    attentions: UnitAttentions,
}

impl EnclosureUnit {
    pub fn new(wwn: u64) -> Self {
        let mut unit = Self { wwn, chassis: Chassis::new(), attentions: UnitAttentions::default() };
        unit.raise_attention(sense::POWER_ON_OCCURRED, |_| true);
        unit
    }

    /// Establishes a unit attention condition for each matching nexus.
    ///
    /// Unlike a drive, the enclosure reports only the first of several resets, and reports conditions in the order in
    /// which they arose. The queue would move a reset to its front, so a reset that follows another condition waits
    /// in the place for a deferred error, which the enclosure has no other use for.
    pub fn raise_attention(&mut self, sense: Sense, matches: impl Fn(Nexus) -> bool) {
        let is_reset = sense.asc == sense::POWER_ON_OCCURRED.asc;
        for nexus in Nexus::all().filter(|&nexus| matches(nexus)) {
            let pending = self.attentions.pending(nexus);
            if !is_reset || pending.is_empty() {
                self.attentions.establish(nexus, sense);
            } else if pending[0].asc != sense.asc && !self.attentions.has_deferred_error(nexus) {
                self.attentions.defer(nexus, sense);
            }
        }
    }

    /// Clears and returns the next unit attention condition of a nexus.
    pub fn take_attention(&mut self, nexus: Nexus) -> Option<Sense> {
        let attention = self.attentions.take(nexus);
        if let Some(reset) = self.attentions.take_deferred_error(nexus) {
            self.attentions.establish(nexus, reset);
        }
        attention
    }

    /// Replaces all conditions of a nexus with POWER ON, RESET, OR BUS DEVICE RESET OCCURRED.
    pub fn summarize_attentions(&mut self, nexus: Nexus) {
        self.attentions.take_deferred_error(nexus);
        self.attentions.summarize(nexus);
    }

    pub fn has_attention(&self, nexus: Nexus) -> bool {
        !self.attentions.pending(nexus).is_empty()
    }
}
