//! Builds the saved state from the unit, restores the unit from a snapshot, and tracks what is unsaved.

use std::time::Duration;

use super::Unit;
use super::loaded::LoadedState;
use super::saved::{SavedLogs, SavedState};
use crate::flash::Flash;
use crate::image::{ErrorSequence, StateUpdate};

impl Unit {
    /// Replaces the persistent state with that of a snapshot. The power must be off.
    pub fn restore(&mut self, loaded: LoadedState, writeback_errors: ErrorSequence) {
        let isid_bindings = std::mem::take(&mut self.persistent.isid_bindings);
        LoadedState {
            persistent: self.persistent,
            flash: self.flash,
            medium: *self.medium,
            defects: self.defects,
            mode: *self.mode,
            reservations: self.reservations,
            microcode: self.microcode,
            alua: self.alua,
            health: *self.health,
            self_tests: *self.self_tests,
            scan: *self.scan,
        } = loaded;
        self.restore_initiator_addresses();
        self.profile = self.persistent.identity.profile().clone();
        (*self.unsaved_since, self.flash_unsaved) = (None, false);
        // The current ISID bindings survive a revert, unless the snapshot binds the same session differently.
        if !isid_bindings.is_empty() {
            let restored = std::mem::replace(&mut self.persistent.isid_bindings, isid_bindings);
            self.bind_isids(restored);
        }
        // The revert has discarded all recent writes, so earlier writeback errors no longer matter.
        (self.cache, self.unflushed) = Default::default();
        self.unflushed.on_errors_reported(writeback_errors);
    }

    /// Brings the power-on time up to date, and collects the persistent state from the state machines.
    pub(super) fn build_saved_state(&mut self) -> SavedState {
        self.count_power_on_time();
        #[rustfmt::skip]
        let Self {
            persistent, medium, defects, mode, reservations, microcode, alua, health, self_tests, scan,
            // These are volatile.
            attentions: _, ports: _, diagnostics: _, readiness: _, power: _, exceptions: _,
            cache: _, unflushed: _, buffers: _, timestamp: _, read_cache: _, removal: _, xor: _,
            statistics: _, thresholds: _, copies: _,
            // These are not state machines.
            profile: _, flash: _, drive_timing: _, random: _, counters: _, trace_readers: _, now: _,
            idle_since: _, change_tracker: _, counted_until: _, unsaved_since: _, flash_unsaved: _,
            image_failing: _, defect_save_failed: _, change_save_failed: _, actions: _, initiator_names: _,
        } = &*self;
        SavedState {
            medium: medium.save(),
            defects: defects.save(),
            pending_defects: defects.pending().clone(),
            mode_pages: mode.save(),
            reservations: reservations.save(),
            microcode: microcode.save(),
            access_states: alua.save(),
            preferred_ports: alua.preferred(),
            logs: SavedLogs {
                self_tests: self_tests.results().into(),
                scans: scan.log().clone(),
                ..persistent.logs.clone()
            },
            health: health.record().clone(),
            ..persistent.clone()
        }
    }

    /// Returns what to write to the image. The flash model is large, so it is included only `with_flash`. The caller
    /// then calls [`Self::on_saved`] or [`Self::on_save_failed`].
    pub fn begin_save(&mut self, with_flash: bool) -> StateUpdate<'static> {
        let mut contents =
            StateUpdate { state: Some(self.build_saved_state().to_bytes()), flash: None };
        if with_flash {
            *self.unsaved_since = None;
            if std::mem::take(&mut self.flash_unsaved) {
                contents.flash = Some(Box::new(self.flash.begin_save()));
            }
        }
        contents
    }

    /// Records that the contents from [`Self::begin_save`] are in the image.
    pub fn on_saved(&mut self, with_flash: bool) {
        (self.defect_save_failed, self.change_save_failed) = (false, false);
        if with_flash {
            self.flash.on_saved();
        }
    }

    /// Records a change that can wait for the next periodic save, and starts the save timer.
    pub(super) fn mark_unsaved(&mut self) {
        if self.unsaved_since.is_none() {
            *self.unsaved_since = Some(self.now);
        }
    }

    /// Records that a save has failed. The next save then includes the flash model, and the save timer runs again.
    pub fn on_save_failed(&mut self) {
        self.mark_unsaved();
        self.flash_unsaved = true;
    }

    /// Records that a command could not save the change that it made. See [`Self::must_retry_save`].
    pub fn on_change_save_failed(&mut self) {
        self.change_save_failed = true;
    }

    /// Whether an earlier command failed to save its change. A retry of that command changes nothing in memory, but
    /// must still save before it returns GOOD.
    pub fn must_retry_save(&self) -> bool {
        self.change_save_failed
    }

    /// Records that a write has cleared a media defect, but could not save that. Until a save succeeds, every write
    /// must save before it returns GOOD.
    pub fn on_defect_save_failed(&mut self) {
        self.defect_save_failed = true;
    }

    /// Called when a tester has advanced the clock. A second or more changes the power-on time, which is saved.
    pub fn on_clock_advanced(&mut self, by: Duration) {
        if by >= Duration::from_secs(1) {
            self.mark_unsaved();
        }
    }

    pub fn has_unsaved_changes(&self) -> bool {
        self.unsaved_since.is_some()
    }

    /// Returns the persistent state for a change, and marks it as unsaved.
    pub(super) fn persistent_mut(&mut self) -> &mut SavedState {
        self.mark_unsaved();
        &mut self.persistent
    }

    /// Returns the flash model for a change, and marks it as unsaved.
    pub(super) fn flash_mut(&mut self) -> &mut Flash {
        self.mark_unsaved();
        self.flash_unsaved = true;
        &mut self.flash
    }
}
