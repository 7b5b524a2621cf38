//! Computes how much of a thin-provisioned medium is in use, and raises the unit attention for a crossed threshold.

use super::Unit;

use crate::scsi::Nexus;

impl Unit {
    /// The numbers of available and of used blocks. A block is used if the flash model has a page for it.
    pub fn available_and_used_blocks(&self) -> [u64; 2] {
        let blocks = self.medium.blocks();
        let used = self.medium.format().blocks_in(self.flash.mapped_bytes()).min(blocks);
        [blocks - used, used]
    }

    pub fn update_thresholds(&mut self) {
        if let Some(sense) = self
            .thresholds
            .update(self.mode.settings().thresholds, self.available_and_used_blocks())
        {
            self.raise_attention(sense, |_| true);
        }
    }

    /// Called when a command arrives that can report a unit attention. With SITUA set, only this command's nexus is
    /// notified of a crossed threshold.
    #[inline]
    pub fn raise_pending_threshold_attention(&mut self, nexus: Nexus) {
        if let Some(sense) = self.thresholds.take_pending() {
            self.attentions.establish(nexus, sense);
        }
    }
}
