//! Decides whether the drive accepts a command, with the checks in the order of SSD400S.B §18.1.1. `admit` runs when
//! the command arrives. `check_before_start` and `check_cdb` run when the command is about to start.

use super::manager::TaskManager;
use super::set::{TaskEntry, TaskState};
use crate::commands::row::{CommandRow, CommandTraits};
use crate::profile::definition::Unsupported;
use crate::profile::quirks::Quirks;
use crate::scsi::{Cdb, CommandResult, Request, ScsiStatus, Sense, TaskAttribute, sense};
use crate::state::medium::MediumCondition;
use crate::state::readiness::ReadinessState;

impl TaskManager {
    /// Checks whether a command may enter the task set.
    pub fn admit(&mut self, request: &Request, entry: &TaskEntry) -> Result<(), CommandResult> {
        let (nexus, command) = (request.nexus, entry.command);
        self.check_aca(request, entry)?;
        if self.tasks.of_nexus(nexus).any(|other| other.tag == request.tag) {
            self.abort(CommandResult::ABORTED, |other| other.nexus == nexus);
            return Err(sense::OVERLAPPED_COMMANDS_ATTEMPTED.into());
        }
        let is_supported = match request.attribute {
            TaskAttribute::Simple => true,
            TaskAttribute::Aca => self.tasks.aca.faulted_nexus(nexus).is_some(),
            TaskAttribute::Ordered => {
                !self.unit.profile().unsupported.contains(Unsupported::ORDERED)
            }
            TaskAttribute::HeadOfQueue => {
                !self.unit.profile().unsupported.contains(Unsupported::HEAD_OF_QUEUE)
            }
        };
        if !is_supported {
            return Err(sense::INVALID_MESSAGE_ERROR.into());
        }
        if !self.tasks.has_room(nexus, command, self.unit.profile().limits.queue_depth)
            || self.is_queue_closed(command)
        {
            self.check_attention(request, command)?;
            let is_full = self.unit.has_quirk(Quirks::ALWAYS_FULL)
                || self.tasks.of_nexus(nexus).next().is_some();
            return Err(CommandResult::status(if is_full {
                ScsiStatus::TaskSetFull
            } else {
                ScsiStatus::Busy
            }));
        }
        Ok(())
    }

    /// Checks whether the drive's state allows a command that is about to start. A unit attention or a deferred
    /// error that this returns counts as reported.
    pub fn check_before_start(
        &mut self,
        request: &Request,
        command: &CommandRow,
    ) -> Result<(), CommandResult> {
        let conflicts =
            self.unit.reservations().conflicts(request.nexus, command.access(&request.cdb));
        if request.is_internal {
            self.check_readiness(command, &request.cdb)?;
            return if conflicts { Err(CommandResult::RESERVATION_CONFLICT) } else { Ok(()) };
        }
        // In SAM-5 5.3.3 only the unit attentions of resets come before a conflict.
        if conflicts
            && !self.unit.has_quirk(Quirks::LATE_CONFLICT)
            && !self.unit.attentions().precedes_conflict(request.nexus)
        {
            return Err(CommandResult::RESERVATION_CONFLICT);
        }
        self.check_attention(request, command)?;
        if !command.traits.contains(CommandTraits::UNCONDITIONAL) {
            if let Some(error) = self.unit.take_deferred_error(request.nexus) {
                return Err(error.into());
            }
            self.unit.alua().check(request.nexus.port(), command.allowed_states())?;
            self.check_readiness(command, &request.cdb)?;
        }
        if conflicts {
            return Err(CommandResult::RESERVATION_CONFLICT);
        }
        Ok(())
    }

    /// Checks the CDB itself. This is the last check before the handler runs.
    #[inline]
    pub fn check_cdb(&self, request: &Request, command: &CommandRow) -> Result<(), CommandResult> {
        if request.is_internal {
            return Ok(());
        }
        // A valid XCDB was replaced by its inner CDB on arrival, so this XCDB is invalid.
        if self.is_xcdb(&request.cdb) {
            return Err(sense::INVALID_XCDB.into());
        }
        self.commands.check(command, &request.cdb)?;
        match command.awaited_power_condition(&request.cdb) {
            Some(wanted) if self.is_changing_to_other_than(wanted) => {
                Err(sense::START_STOP_UNIT_IN_PROGRESS.into())
            }
            _ => Ok(()),
        }
    }

    /// Whether a running START STOP UNIT waits for a power condition other than `wanted` (SBC-4 4.20.2).
    /// `wanted` is a POWER CONDITION code and its modifier.
    fn is_changing_to_other_than(&self, wanted: (u8, u8)) -> bool {
        let started =
            self.tasks.entries.iter().filter(|entry| !entry.is_dormant() && !entry.aborted);
        !self.unit.has_quirk(Quirks::LOOSE_ORDER)
            && started
                .filter_map(|entry| entry.awaited_power_condition)
                .any(|other| other != wanted)
    }

    /// Whether `cdb` is an extended CDB (XCDB), which wraps another CDB, and the drive supports those.
    #[inline]
    pub(super) fn is_xcdb(&self, cdb: &Cdb) -> bool {
        cdb.opcode() == Cdb::EXTENDED && self.unit.profile().has_xcdbs
    }

    /// Fails with the nexus's pending unit attention, if any, which then counts as reported.
    fn check_attention(
        &mut self,
        request: &Request,
        command: &CommandRow,
    ) -> Result<(), CommandResult> {
        if command.traits.contains(CommandTraits::UNCONDITIONAL) {
            return Ok(());
        }
        self.unit.report_attention(request.nexus).map_or(Ok(()), |attention| Err(attention.into()))
    }

    /// Checks whether the drive and its medium are ready enough for the command (tables 207 to 211, §18.1.5 and
    /// §18.12.2.3).
    fn check_readiness(&self, command: &CommandRow, cdb: &Cdb) -> Result<(), Sense> {
        let is = |traits| command.traits.intersects(traits);
        let needs_medium = || {
            self.unit.has_quirk(Quirks::ALL_NEED_MEDIUM)
                || is(CommandTraits::MEDIA | CommandTraits::TESTS_READINESS)
        };
        if let Some(sense) = self.unit.not_ready_sense() {
            // Tables 207 and 210 allow START STOP UNIT only with the START bit.
            let starts = is(CommandTraits::STARTS_OR_STOPS)
                && (command.has_start_bit(cdb) || !needs_medium());
            let passes = match self.unit.readiness().state() {
                ReadinessState::Erasing => {
                    !self.unit.medium().is_formatting() && command.is_allowed_during_sanitize(cdb)
                }
                ReadinessState::SelfConfigurationFailed => starts || is(CommandTraits::DOWNLOADS),
                ReadinessState::BecomingReady { .. } => starts || !needs_medium(),
                _ => is(CommandTraits::STARTS_OR_STOPS) || !needs_medium(),
            };
            // An unfinished sanitize operation restricts commands even while the drive is not ready.
            let passes_sanitize =
                command.has_start_bit(cdb) || command.is_allowed_during_sanitize(cdb);
            return match self.unit.medium().condition() {
                _ if !passes => Err(sense),
                MediumCondition::Sanitizing { .. } if !passes_sanitize => {
                    Err(sense::SANITIZE_IN_PROGRESS.progress(0))
                }
                MediumCondition::SanitizeFailed { .. } if !passes_sanitize => {
                    Err(sense::SANITIZE_COMMAND_FAILED)
                }
                _ => Ok(()),
            };
        }
        if let Some(sense) =
            self.unit.self_tests().foreground_task().and_then(|_| self.unit.self_test_progress())
        {
            return Err(sense);
        }
        match self.unit.medium().condition() {
            MediumCondition::Valid => Ok(()),
            MediumCondition::FormatIncomplete if !needs_medium() => Ok(()),
            MediumCondition::FormatIncomplete
                if is(CommandTraits::ERASES) && !is(CommandTraits::SANITIZES) =>
            {
                Ok(())
            }
            MediumCondition::FormatIncomplete if is(CommandTraits::TESTS_READINESS) => {
                match self.unit.settings().format_degraded_disable {
                    true => Ok(()),
                    false => Err(sense::NOT_READY_FORMAT_CORRUPTED),
                }
            }
            MediumCondition::FormatIncomplete => Err(sense::MEDIUM_FORMAT_CORRUPTED),
            _ if is(CommandTraits::SANITIZES) || command.is_allowed_during_sanitize(cdb) => Ok(()),
            _ => Err(sense::SANITIZE_COMMAND_FAILED),
        }
    }

    /// Whether the task set refuses new commands. It does while a FORMAT UNIT is queued, and while a degraded drive
    /// has a queued START STOP UNIT with the START bit set (§18.1.3).
    fn is_queue_closed(&self, command: &CommandRow) -> bool {
        let degraded = self.unit.readiness().state() != ReadinessState::Ready
            || !self.unit.medium().is_valid();
        let closes = |entry: &TaskEntry| match &entry.state {
            TaskState::Dormant(task, _) if entry.is(CommandTraits::STARTS_OR_STOPS) => {
                degraded && entry.command.has_start_bit(&task.cdb)
            }
            TaskState::Dormant(..) => {
                entry.is(CommandTraits::ERASES) && !entry.is(CommandTraits::SANITIZES)
            }
            _ => false,
        };
        !command.traits.contains(CommandTraits::PRIORITY)
            && self.tasks.entries.iter().any(|entry| closes(entry))
    }

    /// Checks whether an ACA blocks the command (SAM-5 tables 51 and 52). ACA ACTIVE takes precedence over every
    /// other status (5.3.3).
    fn check_aca(&self, request: &Request, entry: &TaskEntry) -> Result<(), CommandResult> {
        let Some(faulted) = self.tasks.aca.faulted_nexus(request.nexus) else { return Ok(()) };
        let is_aca = request.attribute == TaskAttribute::Aca;
        let passes = if faulted == request.nexus {
            let second =
                self.tasks.of_nexus(faulted).any(|other| other.attribute == TaskAttribute::Aca);
            is_aca && !second && !self.unit.settings().tmf_only
        } else {
            !is_aca && entry.passes_aca()
        };
        match passes {
            true => Ok(()),
            false if faulted == request.nexus || is_aca || request.cdb.naca() => {
                Err(CommandResult::status(ScsiStatus::AcaActive))
            }
            false => Err(CommandResult::status(ScsiStatus::Busy)),
        }
    }
}
