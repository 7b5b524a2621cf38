//! What follows from the activation of microcode.

use super::Unit;
use crate::profile::quirks::Quirks;
use crate::scsi::{Nexus, sense};

impl Unit {
    /// Runs this revision from now on, and with `save` after a power cycle too.
    pub fn activate_microcode(&mut self, revision: String, save: bool, asker: Nexus) {
        self.microcode.activate(revision, save);
        self.announce_microcode(Some(asker), !save);
    }

    /// Activates deferred microcode, and says whether there was any.
    pub fn activate_deferred_microcode(&mut self, asker: Nexus) -> bool {
        let activates = self.microcode.has_deferred() && self.microcode.activate_deferred();
        if activates {
            self.announce_microcode(Some(asker), true);
        }
        activates
    }

    /// SPC-6 5.5.2 has a code of its own for an activation that a command `demands`.
    pub(super) fn announce_microcode(&mut self, asker: Option<Nexus>, demands: bool) {
        let revision = self.microcode.revision().to_owned();
        self.note(format_args!("microcode {revision:?} activated"));
        self.touch();
        if demands && !self.has(Quirks::SEQUENTIAL_MICROCODE) {
            self.tell(sense::MICROCODE_CHANGED_WITHOUT_RESET, |_| true);
        } else {
            self.tell(sense::MICROCODE_HAS_BEEN_CHANGED, |nexus| Some(nexus) != asker);
        }
    }
}
