//! When the volatile write cache is in use.

use super::Unit;
use crate::scsi::Extent;
use crate::state::cache::CAPACITY;

impl Unit {
    pub fn has_volatile_cache_enabled(&self) -> bool {
        self.profile.volatile_cache && self.mode.settings().write_cache_enabled
    }

    /// Clearing WCE and setting SWP each promise that the medium has every write.
    fn is_caching(&self) -> bool {
        self.has_volatile_cache_enabled() && !self.mode.settings().write_protect
    }

    /// Whether a write of `extent` would stay in the volatile cache.
    pub fn may_lose(&self, extent: Extent) -> bool {
        self.is_caching()
            && extent.blocks <= (CAPACITY / 2 / self.medium.format().record_len()) as u64
    }

    /// Empties the cache if the mode pages no longer allow one.
    pub fn review_cache(&mut self) {
        if !self.is_caching() {
            self.cache.destage(u64::MAX);
        }
    }
}
