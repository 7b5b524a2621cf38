//! Placeholders represent commands that a transport has accepted, but whose data is still arriving. SAM-5 5.4.3 puts
//! a command in the task set before its data is transferred, so every abort must reach these commands too.

use super::manager::TaskManager;
use super::set::TaskEntry;
use crate::scsi::{CommandResult, Nexus, Outcome, ScsiStatus, Task};

impl TaskManager {
    pub fn add_placeholder(&mut self, task: Task) {
        let entry = self.tasks.new_entry(&task, self.commands.find(&task.cdb), &self.unit);
        match self.unit.is_reachable(task.nexus) {
            true => self.tasks.placeholders.push((entry, task)),
            false => self.send_completion(&entry, task, CommandResult::UNREACHABLE),
        }
    }

    /// Returns false if the placeholder has been aborted.
    pub fn remove_placeholder(&mut self, nexus: Nexus, tag: u64) -> bool {
        let placeholders = &mut self.tasks.placeholders;
        let found =
            placeholders.iter().position(|(entry, _)| (entry.nexus, entry.tag) == (nexus, tag));
        let Some((entry, task)) = found.map(|index| placeholders.remove(index)) else {
            return false;
        };
        self.tasks.recycle(entry);
        task.complete(&Outcome::Status(ScsiStatus::Good).into());
        true
    }

    pub(super) fn abort_placeholders(
        &mut self,
        result: CommandResult,
        matches: impl Fn(&TaskEntry) -> bool,
    ) {
        let aborted =
            Vec::from_iter(self.tasks.placeholders.extract_if(.., |(entry, _)| matches(entry)));
        for (entry, task) in aborted {
            self.unit.on_task_aborted(entry.id);
            self.send_completion(&entry, task, result);
        }
    }
}
