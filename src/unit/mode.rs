//! Applies MODE SELECT: new mode page values, a lower capacity (a "clip"), or a block length for the next format.

use super::Unit;
use crate::profile::quirks::Quirks;
use crate::scsi::mode_pages::phy_control;
use crate::scsi::{Extent, Nexus, PageCode, sense};

impl Unit {
    /// Applies a validated MODE SELECT parameter list. `geometry` is the block length and the clip from the block
    /// descriptor, and `save_pages` is the SP bit. Returns whether the command must save the state.
    pub fn mode_select(
        &mut self,
        sender: Nexus,
        geometry: Option<(u16, Option<u64>)>,
        pages: Vec<(PageCode, Vec<u8>)>,
        save_pages: bool,
    ) -> bool {
        let resized =
            geometry.is_some_and(|(block_length, clip)| self.resize(sender, block_length, clip));
        let always_notifies = !pages.is_empty() && self.has_quirk(Quirks::MODE_SELECT_ATTENTIONS);
        if self.select_mode_pages(pages) || always_notifies {
            self.raise_attention_for_others(sense::MODE_PARAMETERS_CHANGED, sender);
        }
        if save_pages {
            self.mode.save_all();
        }
        save_pages || resized
    }

    /// Makes validated pages current. Returns whether any page has changed.
    fn select_mode_pages(&mut self, pages: Vec<(PageCode, Vec<u8>)>) -> bool {
        let changed = self.mode.select(pages);
        for _ in changed.iter().filter(|&&code| code == phy_control::PAGE) {
            self.ports.next_generation();
        }
        self.update_cache();
        self.update_thresholds();
        self.scan.apply_settings(self.mode.settings().scan);
        self.update_health();
        !changed.is_empty()
    }

    /// The number of blocks and the block length that the mode parameter block descriptor reports.
    pub fn block_descriptor(&self) -> (u64, u16) {
        match self.mode.pending_format().filter(|_| !self.has_quirk(Quirks::DESCRIBES_MEDIUM)) {
            Some((length, clip)) => (clip.unwrap_or(self.medium.capacity().blocks(length)), length),
            None => (self.medium.blocks(), self.medium.format().block_length),
        }
    }

    fn needs_format(&self, block_length: u16) -> bool {
        block_length != self.medium.format().block_length || !self.medium.is_valid()
    }

    /// The blocks that become accessible again if the capacity grows to `clip`. On a thin drive, the caller must
    /// deallocate them before it calls [`Self::mode_select`].
    pub fn regained_blocks(&self, block_length: u16, clip: Option<u64>) -> Option<Extent> {
        let most = self.medium.capacity().blocks(self.medium.format().block_length);
        let regained = Extent::between(self.medium.blocks(), clip.unwrap_or(most));
        (self.profile.thin && regained.blocks > 0 && !self.needs_format(block_length))
            .then_some(regained)
    }

    /// Changes the capacity at once or, if a format is needed, stores the geometry for FORMAT UNIT. Returns whether
    /// the capacity has changed.
    fn resize(&mut self, sender: Nexus, block_length: u16, clip: Option<u64>) -> bool {
        let (needs_format, before) = (self.needs_format(block_length), self.block_descriptor());
        self.mode.set_pending_format(needs_format.then_some((block_length, clip)));
        let is_clipped = !needs_format && self.medium.set_clip(clip);
        let notifies = !self.has_quirk(Quirks::MODE_SELECT_ATTENTIONS);
        if notifies && self.block_descriptor() != before {
            self.raise_attention_for_others(sense::MODE_PARAMETERS_CHANGED, sender);
        }
        if is_clipped {
            let blocks = self.medium.blocks();
            self.log_event(format_args!("capacity is {blocks} blocks"));
            if notifies {
                self.raise_attention_for_others(sense::CAPACITY_DATA_HAS_CHANGED, sender);
            }
            self.announce_capacity();
        }
        is_clipped
    }
}
