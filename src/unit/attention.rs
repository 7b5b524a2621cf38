//! Raises and reports unit attentions and sense data, and updates the unit when a command arrives or completes.

use super::Unit;
use crate::profile::quirks::Quirks;
use crate::scsi::field::add_saturating;
use crate::scsi::wire::primary_cdbs::BufferCdb;
use crate::scsi::wire::{operation_code, read_padded};
use crate::scsi::{Cdb, Nexus, ScsiStatus, Sense, sense};
use crate::state::medium::MediumCondition;

impl Unit {
    /// Establishes a unit attention for each known nexus for which `matches` returns true.
    pub fn raise_attention(&mut self, sense: Sense, matches: impl Fn(Nexus) -> bool) {
        self.attentions.establish_for_known(sense, matches);
    }

    pub fn raise_attention_for_others(&mut self, sense: Sense, cause: Nexus) {
        self.raise_attention(sense, |nexus| nexus != cause);
    }

    /// Records that a transport has connected or disconnected the nexus.
    pub fn set_attached(&mut self, nexus: Nexus, is_attached: bool) {
        self.attentions.set_attached(nexus, is_attached);
        if is_attached {
            let name = self
                .initiator_name(nexus.host())
                .map(|name| format!(" as {name}"))
                .unwrap_or_default();
            self.log_event(format_args!("{nexus} attached{name}"));
        }
    }

    /// Called when a command arrives. A polling command, such as REQUEST SENSE, does not clear the last sense or
    /// restart the idle timers.
    #[inline]
    pub fn on_command(&mut self, nexus: Nexus, is_poll: bool) {
        self.counters.commands += 1;
        self.statistics.on_arrival(self.now);
        if self.attentions.is_changed_by_command(nexus) {
            self.attentions.on_command(nexus, is_poll);
        }
        if !is_poll {
            self.idle_since = self.now;
        }
    }

    /// Called when a command has completed with CHECK CONDITION.
    pub fn on_check_condition(&mut self, nexus: Nexus, cdb: &Cdb, sense: Sense) {
        self.counters.check_conditions += 1;
        self.exceptions.on_reported(sense, self.now);
        if sense.key == sense::HARDWARE_ERROR {
            add_saturating(&mut self.persistent_mut().logs.non_medium_errors, 1);
        }
        // Any error in a WRITE BUFFER command of mode 07h ends the microcode download (SSD400S.B §16.59.5).
        let BufferCdb { opcode, mode, .. } = read_padded(&cdb.0);
        if (opcode, mode & BufferCdb::MODE) == (operation_code::WRITE_BUFFER, 0x07)
            && self.has_quirk(Quirks::SEQUENTIAL_MICROCODE)
        {
            self.microcode.fail_download(0x07);
        }
        if self.has_quirk(Quirks::KEEPS_SENSE) {
            self.attentions.set_last_sense(nexus, sense);
        }
    }

    /// Called when a command has completed with a status other than CHECK CONDITION.
    #[inline]
    pub fn on_status(&mut self, nexus: Nexus, status: ScsiStatus) {
        let attention = match status {
            ScsiStatus::Busy => sense::PREVIOUS_BUSY_STATUS,
            ScsiStatus::TaskSetFull => sense::PREVIOUS_TASK_SET_FULL_STATUS,
            ScsiStatus::ReservationConflict => {
                self.counters.reservation_conflicts += 1;
                sense::PREVIOUS_RESERVATION_CONFLICT_STATUS
            }
            _ => return,
        };
        if self.mode.settings().status_attentions {
            self.attentions.establish(nexus, attention);
        }
    }

    /// Returns the sense that REQUEST SENSE reports, and clears it if it was pending.
    pub fn take_sense(&mut self, nexus: Nexus) -> Sense {
        let pending = self.attentions.take_for_request_sense(nexus);
        pending.inspect(|&sense| self.exceptions.on_reported(sense, self.now));
        let medium = match self.medium.condition() {
            MediumCondition::FormatIncomplete => Some(sense::NOT_READY_FORMAT_CORRUPTED),
            MediumCondition::SanitizeFailed { .. } => Some(sense::SANITIZE_COMMAND_FAILED),
            _ => None,
        };
        let deferred_microcode =
            self.microcode.has_deferred() && !self.has_quirk(Quirks::SEQUENTIAL_MICROCODE);
        pending
            .or(self.not_ready_sense())
            .or(self.self_test_progress())
            .or(medium)
            .or_else(|| self.take_exception_for_request_sense())
            .or(self.power.sense())
            .or(deferred_microcode.then_some(sense::DEFERRED_MICROCODE_IS_PENDING))
            .unwrap_or(sense::NO_ADDITIONAL_SENSE)
    }

    /// Establishes a unit attention for one nexus, even if the drive has not seen that nexus yet.
    pub fn establish_attention(&mut self, nexus: Nexus, sense: Sense) {
        self.attentions.establish(nexus, sense);
    }

    /// Replaces all the unit attentions of a nexus with POWER ON, RESET, OR BUS DEVICE RESET OCCURRED.
    pub fn summarize_attentions(&mut self, nexus: Nexus) {
        self.attentions.summarize(nexus);
    }

    /// Returns the unit attention that a command must report, and clears it unless UA_INTLCK_CTRL is set.
    #[inline]
    pub fn report_attention(&mut self, nexus: Nexus) -> Option<Sense> {
        let attention = *self.attentions.pending(nexus).first()?;
        if !self.mode.settings().attention_interlock {
            self.attentions.take(nexus);
        }
        Some(attention)
    }

    #[inline]
    pub fn take_deferred_error(&mut self, nexus: Nexus) -> Option<Sense> {
        // Check first, because a mutable borrow makes the timers recompute their deadlines.
        if !self.attentions.has_deferred_error(nexus) {
            return None;
        }
        self.attentions.take_deferred_error(nexus)
    }
}
