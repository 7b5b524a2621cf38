//! Runs a format or sanitize operation (an "erasure") from its start to its completion or failure.
//!
//! The methods come in pairs around each write to the image: `prepare_*` returns the state to write, and `on_*`
//! applies that state in memory after the write has succeeded.

use std::time::Duration;

use super::Unit;
use super::action::{Action, BackgroundJob};
use super::constants::{FORMAT_TIME, MIN_OPERATION_TIME};
use super::saved::{FormatStatus, SavedState};
use crate::image::Format;
use crate::profile::personality::Model;
use crate::profile::quirks::Quirks;
use crate::scsi::field::HexBytes;
use crate::scsi::{CommandResult, Sense, sense};
use crate::state::medium::{
    EraseCommand, EraseOperation, ErasureId, FormatPlan, Initialization, MediumCondition,
};
use crate::state::self_test::SelfTestAbort;

impl Unit {
    pub fn begin_erasure(&mut self, operation: EraseOperation, command: EraseCommand) -> ErasureId {
        self.abort_self_test(SelfTestAbort::Reset);
        self.copies.on_data_loss();
        if matches!(operation, EraseOperation::Sanitize { .. }) {
            // SBC-4 4.11.3. The buffers may hold user data.
            self.queue_action(Action::FailTasksForSanitize);
            self.microcode.discard_download();
            self.buffers = Default::default();
        }
        let length = self.erasure_time();
        let id = self.medium.begin(operation, Some(command), self.now, length);
        self.change_readiness(|readiness, _| readiness.set_erasing(true));
        id
    }

    /// Cancels an operation that has not changed anything yet.
    pub fn abandon_erasure(&mut self, id: ErasureId) {
        if self.medium.abandon(id) {
            self.change_readiness(|readiness, _| readiness.set_erasing(false));
        }
    }

    /// Returns the format and the state to write when the image is erased, or `None` if the operation has been
    /// interrupted.
    pub fn prepare_erase(&mut self, id: ErasureId) -> Option<(Format, SavedState)> {
        let (format, medium) = self.medium.state_after_erase(id)?;
        Some((format, SavedState { medium, defects: Vec::new(), ..self.build_saved_state() }))
    }

    /// Called when the image has been erased, with the values from [`Self::prepare_erase`].
    pub fn on_erased(&mut self, id: ErasureId, format: Format, state: SavedState) {
        self.clear_all_defects();
        self.flash_mut().erase_all();
        self.cache.destage(u64::MAX);
        (self.read_cache, self.xor) = Default::default();
        if !self.has_quirk(Quirks::PLAIN_LOGS) {
            self.scan.clear_results();
        }
        self.medium.on_erased(format, state.medium);
        self.update_thresholds();
        // On a full drive this takes seconds, so it runs in the background.
        self.queue_action(Action::StartJob(BackgroundJob::ReclaimSpace(id)));
    }

    /// Called when the erased blocks' space has been freed. The operation then only waits for its time to pass.
    pub fn on_space_reclaimed(&mut self, id: ErasureId) {
        self.medium.begin_waiting(id);
    }

    /// SANITIZE with EXIT FAILURE MODE. Returns whether the medium has changed, or `None` if that is not allowed.
    pub fn exit_sanitize_failure_mode(&mut self) -> Option<bool> {
        self.medium.exit_failure_mode()
    }

    /// Returns the state to write when the operation completes, and whether the operation is a format. Returns
    /// `None` if the operation has been interrupted, or if it fails here because the flash has no spare blocks.
    pub fn prepare_completion(&mut self, id: ErasureId) -> Option<(SavedState, bool)> {
        if !self.medium.is_running(id) {
            return None;
        } else if self.flash.is_out_of_spares() {
            self.fail_erasure(id);
            return None;
        }
        let is_format = self.medium.apply_plan().map(|plan| self.apply_format_plan(plan)).is_some();
        let mut state = self.build_saved_state();
        state.medium.condition = MediumCondition::Valid;
        Some((state, is_format))
    }

    /// Completes the operation, after the state from [`Self::prepare_completion`] has been saved.
    pub fn on_completion_saved(&mut self, id: ErasureId, is_format: bool) {
        if !self.medium.is_running(id) {
            return;
        }
        let command = self.medium.complete();
        self.change_readiness(|readiness, _| readiness.set_erasing(false));
        if let Some(EraseCommand { nexus, .. }) = command.filter(|_| is_format) {
            self.raise_attention_for_others(sense::NOT_READY_TO_READY_CHANGE, nexus);
            if !self.has_quirk(Quirks::MODE_SELECT_ATTENTIONS) {
                self.raise_attention_for_others(sense::CAPACITY_DATA_HAS_CHANGED, nexus);
            }
            self.announce_capacity();
        }
        self.complete_task(command.map(|command| command.task), CommandResult::GOOD);
    }

    /// Restarts a sanitize operation that a power failure has interrupted.
    pub(super) fn resume_sanitize(&mut self) {
        if let Some(operation) = self.medium.interrupted_sanitize() {
            let length = self.erasure_time();
            let id = self.medium.begin(operation, None, self.now, length);
            self.queue_action(Action::StartJob(BackgroundJob::Erase(id)));
        }
    }

    fn erasure_time(&self) -> Duration {
        let fraction = self.medium.capacity().bytes as f64 / Model::Gb400.capacity() as f64;
        if self.drive_timing {
            FORMAT_TIME.mul_f64(fraction).max(MIN_OPERATION_TIME)
        } else {
            MIN_OPERATION_TIME
        }
    }

    /// Called when the operation's time has passed. Queues the last step.
    pub(super) fn expire_erasure(&mut self) {
        if let Some(id) = self.medium.expire() {
            self.queue_action(Action::StartJob(BackgroundJob::MarkValid(id)));
        }
    }

    /// Called when an operation has ended and left the medium unusable.
    pub(super) fn on_failed_erasure(&mut self) {
        self.change_readiness(|readiness, _| readiness.set_erasing(false));
        self.queue_save();
    }

    /// Ends the operation with an error. A command that had IMMED set gets a deferred error.
    pub fn fail_erasure(&mut self, id: ErasureId) {
        if self.medium.is_running(id) {
            let (sense, command) = self.medium.fail();
            self.on_failed_erasure();
            match command {
                Some(EraseCommand { immediate: true, nexus, .. }) => {
                    self.attentions.defer(nexus, sense.deferred())
                }
                command => self.complete_task(command.map(|command| command.task), sense.into()),
            }
        }
    }

    /// Rejects a FORMAT UNIT defect list that would leave the drive without a spare block.
    pub fn check_spares_for(&self, initialization: &Initialization) -> Result<(), Sense> {
        let freed =
            if initialization.replaces_grown_list { self.flash.grown_defects().len() } else { 0 };
        let fits = (initialization.defects.len() as u64) < self.flash.spares_left() + freed as u64;
        if fits { Ok(()) } else { Err(sense::NO_DEFECT_SPARE_LOCATION_AVAILABLE) }
    }

    /// Applies a format's defect list and mode page options, and records the format in the format status log page.
    fn apply_format_plan(&mut self, plan: FormatPlan) {
        if plan.initialization.replaces_grown_list {
            self.flash_mut().set_reserve(100);
        }
        let spares = self.flash.spares_left();
        plan.initialization.defects.iter().for_each(|&block| self.flash_mut().retire_block(block));
        self.update_health();
        self.mode.set_pending_format(None);
        if plan.save_pages {
            self.mode.save_all();
        }
        self.persistent.logs.last_format = Some(FormatStatus {
            parameters: HexBytes(plan.parameters),
            minutes: self.power_on_seconds() / 60,
            grown_defects: self.flash.grown_defects().len() as u64,
            reassigned: spares - self.flash.spares_left(),
        });
    }
}
