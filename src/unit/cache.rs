//! When the volatile write cache is in use.

use super::Unit;
use crate::scsi::{Extent, Sense};
use crate::state::cache::CAPACITY;

impl Unit {
    pub(super) fn has_volatile_cache_enabled(&self) -> bool {
        self.profile.volatile_cache && self.mode.settings().write_cache_enabled
    }

    /// Clearing WCE and setting SWP each promise that the medium has every write.
    fn is_caching(&self) -> bool {
        self.has_volatile_cache_enabled() && !self.mode.settings().write_protect
    }

    /// Whether completed writes may be missing from the host machine's disk. When this turns
    /// false, the image has to be flushed.
    pub fn allows_unflushed_writes(&self) -> bool {
        !self.mode.settings().write_through && !self.mode.settings().write_protect
    }

    /// Whether a write of `extent` would stay in the volatile cache.
    pub fn may_lose(&self, extent: Extent) -> bool {
        self.is_caching()
            && extent.blocks <= (CAPACITY / 2 / self.medium.format().record_len()) as u64
    }

    /// Empties the cache if the mode pages no longer allow one.
    pub(super) fn review_cache(&mut self) {
        if !self.is_caching() {
            self.cache.destage(u64::MAX);
        }
    }

    /// A job has changed `extent`, which held `before` if the cache may lose the change. `book` enters it
    /// in the accounts. Says whether the image has a flaw that is cured, and what the job has to report.
    pub fn on_blocks_changed(
        &mut self,
        extent: Extent,
        before: Option<Vec<u8>>,
        is_write: bool,
        book: impl FnOnce(&mut Self),
    ) -> (bool, Option<Sense>) {
        // A block that is deallocated has no place in the flash, and so no flaw.
        let (cured, sense) =
            if is_write { self.encounter_in_write(extent) } else { (self.cure(extent), None) };
        book(self);
        self.cache.record(extent, before);
        // The cache may have been switched off while the write ran.
        self.review_cache();
        (cured || self.cure_unsaved, sense)
    }

    /// Whether a write of `extent` has nothing to do with the volatile cache, and cures no flaw.
    #[inline]
    pub fn is_plain_write(&self, extent: Extent) -> bool {
        !self.has_volatile_cache_enabled()
            && self.cache.is_empty()
            && !self.cure_unsaved
            && !self.flaws.touch(extent)
    }
}
