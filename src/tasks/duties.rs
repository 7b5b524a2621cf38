//! Doing what the unit has left to the task manager.

use super::manager::TaskManager;
use super::set::{Entry, State};
use crate::commands::row::Traits;
use crate::scsi::{Ending, FunctionResponse, sense};
use crate::unit::duty::Duty;

impl TaskManager {
    #[inline]
    pub(super) fn do_duties(&mut self) {
        if self.unit.has_duties() {
            self.do_all_duties();
        }
    }

    #[cold]
    fn do_all_duties(&mut self) {
        while let Some(duty) = self.unit.take_duty() {
            self.do_duty(duty);
        }
    }

    fn do_duty(&mut self, duty: Duty) {
        match duty {
            Duty::Conclude(id, ending) => self.conclude(id, ending),
            Duty::ConcludeStarts(ending) => {
                while let Some(start) = self.tasks.entries.iter().find(|entry| {
                    entry.is(Traits::STARTS) && matches!(entry.state, State::Awaiting(_))
                }) {
                    self.conclude(start.id, ending);
                }
            }
            Duty::Disconnect { nexus, except } => {
                self.announce_link_loss(Some(nexus));
                self.drop_functions(FunctionResponse::Unreachable, |held| held == nexus);
                self.abort(Ending::UNREACHABLE, |entry| {
                    entry.nexus == nexus && Some(entry.id) != except
                });
            }
            Duty::LoseNexus(nexus) => self.lose_nexus(nexus, Ending::UNREACHABLE),
            Duty::MakeWayForSanitize => {
                let is_in_the_way = |entry: &&Entry| matches!(&entry.state, State::Dormant(task, _) if !entry.command.passes_sanitize(&task.cdb));
                let doomed: Vec<_> = self
                    .tasks
                    .entries
                    .iter()
                    .map(Box::as_ref)
                    .filter(is_in_the_way)
                    .map(|entry| entry.id)
                    .collect();
                for id in doomed {
                    self.conclude(id, sense::SANITIZE_IN_PROGRESS.progress(0).into());
                }
            }
            Duty::Restart { cause, except } => self.restart(cause, except),
            Duty::Preempt { cause, except, victims } => {
                self.clear(cause, |entry| entry.id != except && victims.contains(&entry.nexus));
                self.clear_aca(|faulted| victims.contains(&faulted));
                victims.into_iter().for_each(|nexus| self.unit.set_removal_prevented(nexus, false));
            }
            Duty::AnnounceCapacity => {
                if let Some(observer) = &self.observer {
                    observer.capacity_changed();
                }
            }
            Duty::Chore(chore) => self.chores.push_back(chore),
        }
    }
}
