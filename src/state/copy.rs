//! The EXTENDED COPY commands that run, and the results that wait for RECEIVE COPY RESULTS (SPC-4 5.17).

use crate::scsi::{Nexus, Reset, Sense, TaskId, sense};

pub const MAX_CONCURRENT_COPIES: u8 = 64;

/// How far a copy has come.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// With the one that it is at.
    pub segments: u16,
    pub bytes: u64,
    pub outcome: Option<Result<(), Sense>>,
}

/// What LIST ID USAGE makes of the LIST IDENTIFIER.
#[derive(Clone, Copy)]
pub struct ListId {
    pub number: u8,
    /// The result is kept after the copy has ended.
    pub is_held: bool,
}

struct Operation {
    task: TaskId,
    nexus: Nexus,
    list: Option<ListId>,
    progress: Progress,
}

impl Operation {
    fn is(&self, nexus: Nexus, number: u8) -> bool {
        self.nexus == nexus && self.list.is_some_and(|list| list.number == number)
    }
}

#[derive(Default)]
pub struct Copies(Vec<Operation>);

impl Copies {
    pub fn begin(&mut self, task: TaskId, nexus: Nexus, list: Option<ListId>) -> Result<(), Sense> {
        let is_same = |copy: &Operation| list.is_some_and(|list| copy.is(nexus, list.number));
        let mut running = self.0.iter().filter(|copy| copy.progress.outcome.is_none());
        if running.clone().count() == usize::from(MAX_CONCURRENT_COPIES) {
            return Err(sense::INSUFFICIENT_RESOURCES);
        } else if running.any(is_same) {
            return Err(sense::OPERATION_IN_PROGRESS);
        }
        self.0.retain(|copy| !is_same(copy));
        self.0.push(Operation { task, nexus, list, progress: Progress::default() });
        Ok(())
    }

    pub fn update(&mut self, task: TaskId, progress: Progress) {
        self.0.retain_mut(|copy| {
            if copy.task == task {
                copy.progress = progress;
            }
            copy.progress.outcome.is_none() || copy.list.is_some_and(|list| list.is_held)
        });
    }

    pub fn progress(&self, nexus: Nexus, number: u8) -> Option<Progress> {
        self.0.iter().find(|copy| copy.is(nexus, number)).map(|copy| copy.progress)
    }

    /// Drops the result of a copy that has ended.
    pub fn forget(&mut self, nexus: Nexus, number: u8) {
        self.0.retain(|copy| !copy.is(nexus, number) || copy.progress.outcome.is_none());
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOn | Reset::Hard(_) | Reset::LogicalUnit => self.0.clear(),
            Reset::NexusLoss(lost) => self.0.retain(|copy| copy.nexus != lost),
            Reset::PowerOff | Reset::PowerLossExpected => {}
        }
    }
}
