//! What follows from MODE SELECT.

use super::Unit;
use crate::profile::quirks::Quirks;
use crate::scsi::mode_pages::phy_control;
use crate::scsi::{Nexus, PageCode, sense};

impl Unit {
    /// Makes checked pages current, and says whether that changed anything.
    pub fn select_mode_pages(&mut self, pages: Vec<(PageCode, Vec<u8>)>) -> bool {
        let changed = self.mode.select(pages);
        for _ in changed.iter().filter(|&&code| code == phy_control::PAGE) {
            self.ports.next_generation();
        }
        self.review_cache();
        self.scan.review(self.mode.settings().scan);
        self.review_health();
        !changed.is_empty()
    }

    /// Clips the capacity now, or leaves another block length for FORMAT UNIT. Says which.
    pub fn resize(&mut self, asker: Nexus, block_length: u16, clip: Option<u64>) -> bool {
        let needs_format =
            block_length != self.medium.format().block_length || !self.medium.is_sound();
        self.mode.set_pending_format(needs_format.then_some((block_length, clip)));
        if needs_format || !self.medium.set_clip(clip) {
            return false;
        }
        let blocks = self.medium.blocks();
        self.note(format_args!("capacity is {blocks} blocks"));
        if !self.has(Quirks::MODE_SELECT_ATTENTIONS) {
            self.tell_others(sense::CAPACITY_DATA_HAS_CHANGED, asker);
        }
        self.announce_capacity();
        true
    }
}
