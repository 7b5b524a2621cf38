//! The running EXTENDED COPY commands, and the results that wait for RECEIVE COPY RESULTS (SPC-4 5.17).

use crate::scsi::{Nexus, Reset, ScsiStatus, Sense, SenseData, TaskId, sense};

pub const MAX_CONCURRENT_COPIES: u8 = 64;

#[derive(Clone, Copy, Default)]
pub enum CopyOutcome {
    #[default]
    Running,
    Completed,
    Failed(ScsiStatus, Option<SenseData>),
}

#[derive(Clone, Copy, Default)]
pub struct CopyProgress {
    /// The number of segments processed, including the current one.
    pub segments: u16,
    /// The bytes that the copy has written so far, for TRANSFER COUNT.
    pub bytes: u64,
    pub outcome: CopyOutcome,
}

/// The LIST IDENTIFIER of a copy, and how LIST ID USAGE says to treat it.
#[derive(Clone, Copy)]
pub struct ListId {
    pub number: u8,
    /// The status is kept after the copy has ended. The details of a failure are kept in any case.
    pub is_held: bool,
}

struct CopyOperation {
    task: TaskId,
    nexus: Nexus,
    /// The list identifier, if the copy has one.
    number: Option<u8>,
    progress: CopyProgress,
    /// COPY STATUS can still report the copy after it has ended.
    has_status: bool,
    /// FAILED SEGMENT DETAILS can still report the copy's failure.
    has_details: bool,
}

impl CopyOperation {
    fn has_list_id(&self, nexus: Nexus, number: u8) -> bool {
        (self.nexus, self.number) == (nexus, Some(number))
    }

    fn is_running(&self) -> bool {
        matches!(self.progress.outcome, CopyOutcome::Running)
    }
}

#[derive(Default)]
pub struct Copies {
    operations: Vec<CopyOperation>,
    data_losses: u64,
}

impl Copies {
    pub fn begin(&mut self, task: TaskId, nexus: Nexus, list: Option<ListId>) -> Result<(), Sense> {
        let is_same =
            |copy: &CopyOperation| list.is_some_and(|list| copy.has_list_id(nexus, list.number));
        let mut running = self.operations.iter().filter(|copy| copy.is_running());
        if running.clone().count() == usize::from(MAX_CONCURRENT_COPIES) {
            return Err(sense::INSUFFICIENT_RESOURCES);
        } else if running.any(is_same) {
            return Err(sense::OPERATION_IN_PROGRESS);
        }
        self.operations.retain(|copy| !is_same(copy));
        self.operations.push(CopyOperation {
            task,
            nexus,
            number: list.map(|list| list.number),
            progress: CopyProgress::default(),
            has_status: list.is_some_and(|list| list.is_held),
            has_details: false,
        });
        Ok(())
    }

    /// Applies `change` to each copy, and drops the copies that have nothing left to report.
    fn update_all(&mut self, change: impl Fn(&mut CopyOperation)) {
        self.operations.retain_mut(|copy| {
            change(copy);
            copy.is_running() || copy.has_status || copy.has_details
        });
    }

    pub fn update(&mut self, task: TaskId, progress: CopyProgress) {
        let has_failed = matches!(progress.outcome, CopyOutcome::Failed(..));
        self.update_all(|copy| {
            if copy.task == task {
                (copy.progress, copy.has_details) = (progress, has_failed && copy.number.is_some());
            }
        });
    }

    fn find(&self, nexus: Nexus, number: u8) -> Option<&CopyOperation> {
        self.operations.iter().find(|copy| copy.has_list_id(nexus, number))
    }

    pub fn status(&self, nexus: Nexus, number: u8) -> Option<CopyProgress> {
        let copy = self.find(nexus, number)?;
        (copy.is_running() || copy.has_status).then_some(copy.progress)
    }

    /// The outcome for FAILED SEGMENT DETAILS. A failed copy whose details have been discarded counts as completed.
    pub fn details(&self, nexus: Nexus, number: u8) -> Option<CopyOutcome> {
        let copy = self.find(nexus, number)?;
        Some(if copy.is_running() || copy.has_details {
            copy.progress.outcome
        } else {
            CopyOutcome::Completed
        })
    }

    pub fn discard_status(&mut self, nexus: Nexus, number: u8) {
        self.update_all(|copy| {
            copy.has_status &= copy.is_running() || !copy.has_list_id(nexus, number)
        });
    }

    pub fn discard_details(&mut self, nexus: Nexus, number: u8) {
        self.update_all(|copy| copy.has_details &= !copy.has_list_id(nexus, number));
    }

    /// The number of events, such as power failures and formats, that may have destroyed data that a copy wrote to
    /// this drive. A running copy compares this number to detect such an event.
    pub fn data_loss_count(&self) -> u64 {
        self.data_losses
    }

    pub fn on_data_loss(&mut self) {
        self.data_losses += 1;
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOn | Reset::Hard(_) | Reset::LogicalUnit => self.operations.clear(),
            Reset::NexusLoss(lost) => self.operations.retain(|copy| copy.nexus != lost),
            // This also covers a revert to a snapshot, which is a power cycle.
            Reset::PowerOff => self.on_data_loss(),
            Reset::PowerLossExpected => {}
        }
    }
}
