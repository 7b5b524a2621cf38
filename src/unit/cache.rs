//! Decides when the volatile write cache is in use, and handles flushes and the PRE-FETCH read cache.

use std::io;

use super::Unit;
use super::action::{Action, BackgroundJob};
use super::defects::{BlockOperation, ReadOutcome};
use crate::image::ErrorSequence;
use crate::scsi::{Extent, Nexus, Sense};
use crate::state::cache::{CAPACITY, VolatileCache};

/// What a job has done to some blocks of the image.
pub enum BlockChange {
    Written {
        /// The command's GROUP NUMBER.
        group: u8,
        /// The previous contents, if a power failure may undo the write.
        old_records: Option<Vec<u8>>,
    },
    /// The blocks count as written with zeros, but take no space.
    Zeroed,
    Deallocated,
}

/// The state at the start of a flush, from [`Unit::begin_flush`].
#[derive(Clone, Copy)]
pub struct FlushStart {
    nexus: Nexus,
    /// The flush covers the cached writes before this position in the volatile cache.
    cache_position: u64,
    /// The flush must fail if the host machine has had a writeback error after this point.
    pub since: ErrorSequence,
}

impl Unit {
    pub(super) fn has_volatile_cache_enabled(&self) -> bool {
        self.profile.volatile_cache && self.mode.settings().write_cache_enabled
    }

    /// With WCE clear, or with SWP set, every completed write must be on the medium.
    fn is_caching(&self) -> bool {
        self.has_volatile_cache_enabled() && !self.mode.settings().write_protect
    }

    /// Whether completed writes may be missing from the host machine's disk. When this turns
    /// false, the image has to be flushed.
    pub fn allows_unflushed_writes(&self) -> bool {
        !self.mode.settings().write_through && !self.mode.settings().write_protect
    }

    /// Whether a write of `extent` would stay in the volatile cache.
    pub fn would_cache_write(&self, extent: Extent) -> bool {
        self.is_caching()
            && extent.blocks <= (CAPACITY / 2 / self.medium.format().record_len()) as u64
    }

    /// Destages all cached writes if the mode pages no longer allow caching.
    pub(super) fn update_cache(&mut self) {
        if !self.is_caching() {
            self.cache.destage(u64::MAX);
        }
    }

    /// Applies a change that a job has made to `extent` to the media defects, the counters, the flash model and the
    /// write cache. Returns whether the job must save the state because a defect is gone, and the sense to report.
    pub fn on_blocks_changed(
        &mut self,
        extent: Extent,
        change: BlockChange,
    ) -> (bool, Option<Sense>) {
        let (cleared, sense) = match change {
            // A deallocated block has no place in the flash, so it cannot have a defect.
            BlockChange::Deallocated => (self.clear_defects(extent), None),
            BlockChange::Written { .. } | BlockChange::Zeroed => self.check_write(extent),
        };
        let old_records = match change {
            BlockChange::Written { group, old_records } => {
                self.count_write(extent, group);
                old_records
            }
            BlockChange::Zeroed | BlockChange::Deallocated => {
                let bytes = self.medium.bytes_of(extent);
                self.flash_mut().trim(bytes);
                self.update_thresholds();
                None
            }
        };
        self.cache.record(extent, old_records);
        // The cache may have been switched off while the write ran.
        self.update_cache();
        (cleared || self.defect_save_failed, sense)
    }

    /// Whether a write of `extent` can take the fast path: the volatile cache is off and empty, and the write
    /// neither clears a media defect nor has to save the state.
    #[inline]
    pub fn is_plain_write(&self, extent: Extent) -> bool {
        !self.has_volatile_cache_enabled()
            && self.cache.is_empty()
            && !self.defect_save_failed
            && !self.defects.overlaps(extent)
    }

    /// Makes every cached write safe from a simulated power failure.
    pub fn destage_cache(&mut self) {
        self.cache.destage(u64::MAX);
    }

    /// Empties the write cache when the power goes off. Returns the cached writes, and the random numbers that decide
    /// which of them are lost.
    pub fn take_cached_writes(&mut self) -> (VolatileCache, fastrand::Rng) {
        (std::mem::take(&mut self.cache), self.random.fork())
    }

    /// Records a completed write that is not on the host machine's disk yet. `since` is the count of writeback
    /// errors from before the write began.
    #[inline]
    pub fn on_unflushed_write(&mut self, nexus: Nexus, since: ErrorSequence) {
        self.unflushed.on_write(nexus, since);
    }

    /// Records that the writeback errors up to `errors` have been reported to an initiator or to the user.
    pub fn on_errors_reported(&mut self, errors: ErrorSequence) {
        self.unflushed.on_errors_reported(errors);
    }

    pub fn begin_flush(&mut self, nexus: Nexus) -> FlushStart {
        let since = self.unflushed.start_flush(nexus);
        FlushStart { nexus, cache_position: self.cache.position(), since }
    }

    /// `is_reported` is false if the initiator will not see the result. Its next flush then reports any error again.
    pub fn end_flush(&mut self, start: FlushStart, succeeded: bool, is_reported: bool) {
        if succeeded {
            self.cache.destage(start.cache_position);
        }
        if is_reported {
            self.unflushed.end_flush(start.nexus);
        }
    }

    /// Starts the flush of a command that has IMMED set.
    pub fn flush_in_background(&mut self, nexus: Nexus) {
        self.destage_cache();
        self.queue_action(Action::StartJob(BackgroundJob::Flush(nexus)));
    }

    /// Starts the flush and the save of a START STOP UNIT command that has IMMED set.
    pub fn flush_and_save_in_background(&mut self, nexus: Nexus) {
        self.flush_in_background(nexus);
        self.queue_action(Action::StartJob(BackgroundJob::Save));
    }

    /// The command has already completed, so the nexus gets a deferred error.
    pub fn on_background_flush_failed(&mut self, nexus: Nexus, error: &io::Error) {
        let sense = self.on_image_error(error).deferred();
        self.attentions.defer(nexus, sense);
    }

    /// PRE-FETCH: adds blocks to the read cache, from the start of `wanted` until the cache is full or a block is
    /// unreadable. Also returns whether the cache has room for all of `wanted`.
    pub fn pre_fetch(&mut self, wanted: Extent) -> (ReadOutcome, bool) {
        let fitting = self.read_cache.fitting(wanted);
        let recovery = self.mode.settings().read_recovery.for_internal_read();
        let outcome = self.check_read(fitting, BlockOperation::Read, recovery);
        self.read_cache.fill(Extent::new(wanted.lba, outcome.blocks));
        (outcome, fitting == wanted)
    }

    /// Starts the read of a PRE-FETCH command that has IMMED set. `error` becomes a deferred error.
    pub fn pre_fetch_in_background(&mut self, nexus: Nexus, extent: Extent, error: Option<Sense>) {
        if let Some(sense) = error {
            self.attentions.defer(nexus, sense.deferred());
        }
        self.queue_action(Action::StartJob(BackgroundJob::PreFetch(extent)));
    }

    /// LOCK UNLOCK CACHE.
    pub fn set_cache_locked(&mut self, nexus: Nexus, extent: Extent, is_locked: bool) {
        self.read_cache.set_locked(nexus, extent, is_locked);
    }
}
