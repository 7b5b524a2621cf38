//! Downloads and activates microcode, and raises the unit attentions for an activation.

use super::Unit;
use super::action::Action;
use crate::profile::quirks::Quirks;
use crate::scsi::{Nexus, Sense, TaskId, sense};
use crate::state::readiness::Readiness;

impl Unit {
    /// Takes the data of one WRITE BUFFER command in this download `mode`. Returns the revision once the whole
    /// container has arrived. `length_error` is the sense for data whose length contradicts the container's header.
    pub fn receive_microcode(
        &mut self,
        sender: Nexus,
        mode: u8,
        bytes: &[u8],
        length_error: Sense,
    ) -> Result<Option<String>, Sense> {
        // Modes 04h and 05h send the whole container at once.
        if mode <= 0x05 {
            self.microcode.receive_whole(bytes, length_error).map(Some)
        } else {
            self.microcode.receive_segment(sender, mode, bytes, length_error)
        }
    }

    /// Discards the segments received so far, because the initiator starts again.
    pub fn restart_download(&mut self) {
        self.microcode.discard_download();
    }

    /// Ends the download because a command in this `mode` has been rejected.
    pub fn fail_download(&mut self, mode: u8) {
        self.microcode.fail_download(mode);
    }

    /// Activates downloaded microcode. With `save`, it also stays active after a power cycle.
    pub fn activate_microcode(&mut self, revision: String, save: bool, sender: Nexus) {
        self.microcode.activate(revision, save);
        self.on_microcode_activated(Some(sender), !save);
        self.change_readiness(Readiness::on_download);
    }

    /// Stores downloaded microcode, for activation by a later command or by one of the two events.
    pub fn defer_microcode(&mut self, revision: String, at_power_on: bool, at_hard_reset: bool) {
        self.microcode.defer(revision, at_power_on, at_hard_reset);
        self.change_readiness(Readiness::on_download);
    }

    /// Queues the self-initiated reset that follows the saving of microcode. The WRITE BUFFER `task` survives it.
    pub fn restart_after_download(&mut self, sender: Nexus, task: TaskId) {
        self.queue_action(Action::Restart { cause: sender, except: task });
    }

    /// Activates deferred microcode. Returns whether there was any.
    pub fn activate_deferred_microcode(&mut self, sender: Nexus) -> bool {
        let activates = self.microcode.has_deferred() && self.microcode.activate_deferred();
        if activates {
            self.on_microcode_activated(Some(sender), true);
        }
        activates
    }

    /// Raises the unit attention. `is_explicit` is true if a command has activated deferred or unsaved microcode,
    /// for which SPC-6 5.5.2 has a separate sense code.
    pub(super) fn on_microcode_activated(&mut self, sender: Option<Nexus>, is_explicit: bool) {
        let revision = self.microcode.revision().to_owned();
        self.log_event(format_args!("microcode {revision:?} activated"));
        self.mark_unsaved();
        if is_explicit && !self.has_quirk(Quirks::SEQUENTIAL_MICROCODE) {
            self.raise_attention(sense::MICROCODE_CHANGED_WITHOUT_RESET, |_| true);
        } else {
            self.raise_attention(sense::MICROCODE_HAS_BEEN_CHANGED, |nexus| Some(nexus) != sender);
        }
    }
}
