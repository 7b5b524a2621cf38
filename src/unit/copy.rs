//! Tracks the progress and the results of EXTENDED COPY commands, for RECEIVE COPY RESULTS.

use super::Unit;
use crate::scsi::{Nexus, Sense, TaskId};
use crate::state::copy::{CopyProgress, ListId};

impl Unit {
    /// Fails if too many copies are running, or if a running copy of this nexus has the same list identifier.
    pub fn begin_copy(
        &mut self,
        task: TaskId,
        nexus: Nexus,
        list: Option<ListId>,
    ) -> Result<(), Sense> {
        self.copies.begin(task, nexus, list)
    }

    pub fn update_copy(&mut self, task: TaskId, progress: CopyProgress) {
        self.copies.update(task, progress);
    }

    /// Discards what COPY STATUS would report for a finished copy.
    pub fn discard_copy_status(&mut self, nexus: Nexus, list_id: u8) {
        self.copies.discard_status(nexus, list_id);
    }

    /// Discards what FAILED SEGMENT DETAILS would report for a failed copy.
    pub fn discard_copy_details(&mut self, nexus: Nexus, list_id: u8) {
        self.copies.discard_details(nexus, list_id);
    }
}
