//! How much of a thin medium is in use, and who hears when that is too much.

use super::Unit;

use crate::scsi::Nexus;

impl Unit {
    /// The available and the used blocks. A block is used if the flash has a page for it.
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

    /// A command has come that can report a unit attention.
    #[inline]
    pub fn raise_pending_threshold_attention(&mut self, nexus: Nexus) {
        if let Some(sense) = self.thresholds.take_pending() {
            self.attentions.establish(nexus, sense);
        }
    }
}
