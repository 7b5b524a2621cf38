//! Performs the actions that the logical unit has queued for the task manager.

use super::manager::TaskManager;
use super::set::{TaskEntry, TaskState};
use crate::commands::row::CommandTraits;
use crate::scsi::{CommandResult, TaskManagementResponse, sense};
use crate::unit::action::Action;

impl TaskManager {
    /// Performs the actions that the unit has queued, such as aborting tasks.
    #[inline]
    pub(super) fn run_actions(&mut self) {
        if self.unit.has_actions() {
            self.run_all_actions();
        }
    }

    #[cold]
    fn run_all_actions(&mut self) {
        while let Some(action) = self.unit.take_action() {
            self.run_action(action);
        }
    }

    fn run_action(&mut self, action: Action) {
        match action {
            Action::CompleteTask(id, result) => self.complete_unless_blocked(id, result),
            Action::CompleteStartCommands(result) => {
                while let Some(start) = self.tasks.entries.iter().find(|entry| {
                    entry.is(CommandTraits::STARTS_OR_STOPS)
                        && matches!(entry.state, TaskState::AwaitingOperation(_))
                }) {
                    self.complete_unless_blocked(start.id, result);
                }
            }
            Action::Disconnect { nexus, except } => {
                self.announce_link_loss(Some(nexus));
                self.cancel_held_functions(TaskManagementResponse::Unreachable, |held| {
                    held == nexus
                });
                self.abort(CommandResult::UNREACHABLE, |entry| {
                    entry.nexus == nexus && Some(entry.id) != except
                });
            }
            Action::LoseNexus(nexus) => self.lose_nexus(nexus, CommandResult::UNREACHABLE),
            Action::FailTasksForSanitize => {
                let is_refused = |entry: &&TaskEntry| matches!(&entry.state, TaskState::Dormant(task, _) if !entry.command.is_allowed_during_sanitize(&task.cdb));
                let refused: Vec<_> = self
                    .tasks
                    .entries
                    .iter()
                    .map(Box::as_ref)
                    .filter(is_refused)
                    .map(|entry| entry.id)
                    .collect();
                for id in refused {
                    self.complete_unless_blocked(
                        id,
                        sense::SANITIZE_IN_PROGRESS.progress(0).into(),
                    );
                }
            }
            Action::Restart { cause, except } => self.restart(cause, except),
            Action::Preempt { cause, except, victims } => {
                self.abort_and_notify(cause, |entry| {
                    entry.id != except && victims.contains(&entry.nexus)
                });
                self.clear_aca(|faulted| victims.contains(&faulted));
                victims.into_iter().for_each(|nexus| self.unit.set_removal_prevented(nexus, false));
            }
            Action::AnnounceCapacity => {
                if let Some(observer) = &self.observer {
                    observer.capacity_changed();
                }
            }
            Action::StartJob(job) => self.background_jobs.push_back(job),
        }
    }
}
