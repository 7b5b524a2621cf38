//! Which nexuses have an auto contingent allegiance (SAM-5 5.9). A task set has at most one.

use crate::scsi::Nexus;

#[derive(Default)]
pub struct AcaConditions {
    faulted: Vec<Nexus>,
    /// It arose in a task set that all nexuses share.
    is_shared: bool,
}

impl AcaConditions {
    /// The faulted nexus of the task set that `nexus` uses.
    #[inline]
    pub fn faulted_nexus(&self, nexus: Nexus) -> Option<Nexus> {
        self.faulted.iter().copied().find(|&faulted| self.is_shared || faulted == nexus)
    }

    pub fn establish(&mut self, nexus: Nexus, is_shared: bool) {
        if self.faulted_nexus(nexus).is_none() {
            self.is_shared = is_shared && self.faulted.is_empty();
            self.faulted.push(nexus);
        }
    }

    /// Clears those that `picked` picks, and says whether there were any.
    pub fn clear(&mut self, matches: impl Fn(Nexus) -> bool) -> bool {
        self.faulted.extract_if(.., |faulted| matches(*faulted)).count() > 0
    }
}
