//! Tracks which nexuses have an auto contingent allegiance (ACA, SAM-5 5.9). A task set has at most one ACA.

use crate::scsi::Nexus;

#[derive(Default)]
pub struct AcaConditions {
    /// The nexuses whose failed commands have established an ACA.
    faulted: Vec<Nexus>,
    /// The ACA was established in a task set that all nexuses share.
    is_shared: bool,
}

impl AcaConditions {
    /// Returns the faulted nexus, if the task set that `nexus` uses has an ACA.
    #[inline]
    pub fn faulted_nexus(&self, nexus: Nexus) -> Option<Nexus> {
        self.faulted.iter().copied().find(|&faulted| self.is_shared || faulted == nexus)
    }

    /// Establishes an ACA, unless the task set of `nexus` has one. `is_shared` says whether all nexuses share that
    /// task set.
    pub fn establish(&mut self, nexus: Nexus, is_shared: bool) {
        if self.faulted_nexus(nexus).is_none() {
            self.is_shared = is_shared && self.faulted.is_empty();
            self.faulted.push(nexus);
        }
    }

    /// Clears the ACAs of the matching nexuses. Returns true if there were any.
    pub fn clear(&mut self, matches: impl Fn(Nexus) -> bool) -> bool {
        self.faulted.extract_if(.., |faulted| matches(*faulted)).count() > 0
    }
}
