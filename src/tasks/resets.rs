//! What each task management function and each kind of reset does to the tasks (SAM-5 clauses 6 and 7).

use super::manager::TaskManager;
use super::set::TaskEntry;
use crate::commands::row::CommandTraits;
use crate::commands::table::{internal_table, table_for_profile};
use crate::image::ErrorSequence;
use crate::scsi::{
    CommandResult, Nexus, Port, Reset, ScsiStatus, TaskAttribute, TaskId, TaskManagementFunction,
    TaskManagementResponse, sense,
};
use crate::unit::loaded::LoadedState;

impl TaskManager {
    pub(super) fn execute_function(
        &mut self,
        nexus: Nexus,
        function: TaskManagementFunction,
    ) -> TaskManagementResponse {
        if !self.unit.is_reachable(nexus) {
            return TaskManagementResponse::Unreachable;
        }
        // Whether a query function has found what it asks about.
        let mut found = false;
        match function {
            TaskManagementFunction::AbortTask(tag) => {
                let is_xor_read = |entry: &&TaskEntry| {
                    entry.tag == tag && entry.is_dormant() && entry.is(CommandTraits::RETRIEVES_XOR)
                };
                if let Some(extent) =
                    self.tasks.of_nexus(nexus).find(is_xor_read).and_then(|entry| entry.extent)
                {
                    self.unit.take_xor_result(nexus, extent);
                }
                self.abort(CommandResult::ABORTED, |entry| {
                    entry.nexus == nexus && entry.tag == tag
                });
            }
            TaskManagementFunction::AbortTaskSet => {
                self.abort(CommandResult::ABORTED, |entry| entry.nexus == nexus);
                self.unit.discard_xor_results(|owner| owner == nexus);
            }
            TaskManagementFunction::ClearTaskSet => {
                let is_shared = self.unit.settings().shares_task_set;
                self.clear_task_set(nexus);
                self.unit.discard_xor_results(|owner| is_shared || owner == nexus);
            }
            TaskManagementFunction::ClearAca => {
                if !self.unit.profile().has_aca
                    || self.tasks.aca.faulted_nexus(nexus).is_some_and(|at| at != nexus)
                {
                    return TaskManagementResponse::Rejected;
                }
                self.abort(CommandResult::ABORTED, |entry| {
                    entry.nexus == nexus && entry.attribute == TaskAttribute::Aca
                });
                self.clear_aca(|faulted| faulted == nexus);
            }
            TaskManagementFunction::NexusReset => self.lose_nexus(nexus, CommandResult::RESET),
            TaskManagementFunction::LogicalUnitReset => {
                // SAM-5 table 47.
                if self.unit.settings().task_aborted_status {
                    self.abort(CommandResult::status(ScsiStatus::TaskAborted), |entry| {
                        entry.nexus != nexus
                    });
                }
                self.reset_logical_unit(Reset::LogicalUnit);
            }
            TaskManagementFunction::TargetWarmReset => self.hard_reset(nexus.port()),
            TaskManagementFunction::TargetColdReset => self.reset_power(None),
            TaskManagementFunction::QueryTask(tag) => {
                found = self.tasks.abortable().any(|entry| (entry.nexus, entry.tag) == (nexus, tag))
            }
            TaskManagementFunction::QueryTaskSet => {
                found = self.tasks.abortable().any(|entry| entry.nexus == nexus)
            }
            TaskManagementFunction::QueryAsynchronousEvent => {
                found = !self.unit.attentions().pending(nexus).is_empty()
                    || self.unit.attentions().has_deferred_error(nexus);
            }
        }
        if found { TaskManagementResponse::Succeeded } else { TaskManagementResponse::Complete }
    }

    /// Completes a nexus's commands with RESET, so that the initiator sends them again. See
    /// `Target::return_commands`.
    pub fn return_commands(&mut self, nexus: Nexus, include_started: bool) {
        self.cancel_held_functions(TaskManagementResponse::Rejected, |held| held == nexus);
        self.abort(CommandResult::RESET, |entry| {
            entry.nexus == nexus && (include_started || entry.is_dormant())
        });
    }

    /// Handles an I_T nexus loss (SAM-5 6.3.4). The nexus's commands complete with `result`.
    pub fn lose_nexus(&mut self, nexus: Nexus, result: CommandResult) {
        self.unit.log_event(format_args!("{nexus} lost"));
        self.cancel_held_functions(TaskManagementResponse::Unreachable, |held| held == nexus);
        self.abort(result, |entry| entry.nexus == nexus);
        self.clear_aca(|faulted| faulted == nexus);
        self.unit.reset(Reset::NexusLoss(nexus));
    }

    /// SAM-5 6.3.3, and SSD400S.B §15.6.2.
    fn reset_logical_unit(&mut self, reset: Reset) {
        self.unit.log_event(format_args!("logical unit reset"));
        self.abort(CommandResult::RESET, |_| true);
        self.tasks.aca = Default::default();
        self.unit.reset(reset);
    }

    /// SSD400S.B §15.4.2.
    pub fn hard_reset(&mut self, port: Port) {
        self.unit.log_event(format_args!("hard reset on port {port}"));
        self.reset_logical_unit(Reset::Hard(port));
    }

    /// Handles NOTIFY (POWER LOSS EXPECTED) (SAM-5 6.3.5 and SSD400S.B §16.10.12.4).
    pub fn expect_power_loss(&mut self) {
        self.unit.log_event(format_args!("power loss expected"));
        self.abort(CommandResult::ABORTED, |_| true);
        self.unit.reset(Reset::PowerLossExpected);
        self.tasks.closed_until = self.unit.now() + self.unit.settings().power_loss_timeout;
    }

    pub fn power_off(&mut self) {
        self.announce_link_loss(None);
        self.cancel_held_functions(TaskManagementResponse::Unreachable, |_| true);
        self.abort(CommandResult::UNREACHABLE, |_| true);
        self.unit.reset(Reset::PowerOff);
    }

    /// SSD400S.B §18.11.2.1.
    pub fn power_on(&mut self) {
        (self.tasks.aca, self.tasks.closed_until) = Default::default();
        self.unit.reset(Reset::PowerOn);
    }

    /// Performs a power on reset without a loss of power. The task `except` is not aborted.
    fn reset_power(&mut self, except: Option<TaskId>) {
        self.abort(CommandResult::RESET, |entry| Some(entry.id) != except);
        self.unit.reset(Reset::PowerOff);
        self.power_on();
    }

    /// Resets the drive to activate the microcode that task `except` of nexus `cause` has downloaded (SSD400S.B
    /// §16.59.4 and §18.1.4).
    pub(super) fn restart(&mut self, cause: Nexus, except: TaskId) {
        // The drive may have lost power while the microcode was being saved.
        if !self.unit.has_power() {
            return;
        }
        let others =
            Nexus::all().filter(|&nexus| nexus != cause && self.unit.attentions().is_known(nexus));
        let others: Vec<Nexus> = others.collect();
        self.unit.log_event(format_args!("self-initiated reset"));
        self.reset_power(Some(except));
        for nexus in others {
            self.unit.establish_attention(nexus, sense::MICROCODE_HAS_BEEN_CHANGED);
        }
    }

    /// Replaces the drive's state with that of the snapshot `name`. Initiators see a power cycle. `losses` is the
    /// image's current writeback error count.
    pub fn revert(&mut self, name: &str, loaded: LoadedState, losses: ErrorSequence) {
        let geometry =
            |manager: &Self| (manager.unit.medium().format(), manager.unit.medium().blocks());
        let (had_power, old_geometry) = (self.unit.has_power(), geometry(self));
        self.abort(CommandResult::RESET, |_| true);
        self.power_off();
        self.run_actions();
        self.background_jobs.clear();
        self.unit.restore(loaded, losses);
        (self.commands, self.internal_commands) =
            (table_for_profile(self.unit.profile()), internal_table(self.unit.profile()));
        self.unit.log_event(format_args!("reverted to snapshot {name:?}"));
        if had_power {
            self.power_on();
        }
        if old_geometry != geometry(self) {
            self.unit.announce_capacity();
        }
    }
}
