//! Writes that must be on the host machine's disk before they complete: those with FUA, and all of
//! them while WCE is 0. The writes that arrive during one sync share the next.

use crate::commands::job::NextStep;
use crate::image::ErrorSequence;
use crate::scsi::{Task, TaskId};

/// A command whose data is in the page cache.
pub(super) struct UnsyncedWrite {
    pub id: TaskId,
    pub task: Task,
    /// How the command completes if the sync succeeds.
    pub next: NextStep,
    /// The count of writeback errors before the command wrote anything.
    pub errors_before: ErrorSequence,
}

#[derive(Default)]
pub(super) struct SyncQueue {
    writes: Vec<UnsyncedWrite>,
    /// A thread is syncing, and will look at the queue again.
    has_thread: bool,
}

impl SyncQueue {
    /// Returns true if the caller has to start a thread for the queue.
    pub fn push(&mut self, write: UnsyncedWrite) -> bool {
        self.writes.push(write);
        !std::mem::replace(&mut self.has_thread, true)
    }

    /// The writes for the next sync. If there are none, the calling thread must stop.
    pub fn take(&mut self) -> Vec<UnsyncedWrite> {
        self.has_thread = !self.writes.is_empty();
        std::mem::take(&mut self.writes)
    }
}
