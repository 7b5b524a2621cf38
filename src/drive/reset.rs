//! Task management functions, and what each kind of reset does (SAM-5 clauses 6 and 7).

use std::time::Duration;

use super::Drive;
use super::trace::Event;
use super::unit::Unit;
use crate::profile::quirks::Quirks;
use crate::scsi::{Attribute, Ending, Nexus, Port, Reset, Status, sense};

/// A task management function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Function {
    /// ABORT TASK, for the command with this tag.
    AbortTask(u64),
    /// ABORT TASK SET.
    AbortTaskSet,
    /// CLEAR ACA.
    ClearAca,
    /// CLEAR TASK SET.
    ClearTaskSet,
    /// I_T NEXUS RESET.
    NexusReset,
    /// LOGICAL UNIT RESET.
    LogicalUnitReset,
    /// QUERY TASK, for the command with this tag.
    QueryTask(u64),
    /// QUERY TASK SET.
    QueryTaskSet,
    /// QUERY ASYNCHRONOUS EVENT.
    QueryAsynchronousEvent,
}

/// The answer to a task management function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FunctionResponse {
    /// FUNCTION COMPLETE.
    Complete,
    /// FUNCTION SUCCEEDED: what was asked about exists.
    Succeeded,
    /// FUNCTION REJECTED.
    Rejected,
    /// The port is down, or the drive has no power.
    Unreachable,
}

impl Drive {
    /// Carries out a function, and answers once every command that it aborted has ended. `answer`
    /// runs under the drive's lock.
    pub(crate) fn manage_then(
        &self,
        nexus: Nexus,
        function: Function,
        answer: impl FnOnce(FunctionResponse) + Send + 'static,
    ) {
        self.core.with(|unit| {
            let response = unit.manage(nexus, function);
            unit.tracers.send(unit.now, || Event::Function { nexus, function, response });
            unit.after_aborts(move || answer(response));
        });
    }

    /// A transport has connected.
    pub(crate) fn attach(&self, nexus: Nexus) {
        self.core.with(|unit| {
            unit.attentions.set_attached(nexus, true);
            unit.note(format_args!("{nexus} attached"));
        });
    }

    /// The transport has gone, and the nexus with it.
    pub(crate) fn detach(&self, nexus: Nexus) {
        self.core.with(|unit| {
            unit.attentions.set_attached(nexus, false);
            unit.lose_nexus(nexus, Ending::UNREACHABLE);
        });
    }

    /// Hands back, to be sent again, the commands that have not started, and with `all` the rest.
    pub(crate) fn recall(&self, nexus: Nexus, all: bool) {
        self.core.with(|unit| {
            unit.abort(Ending::RESET, |entry| entry.nexus == nexus && (all || entry.is_dormant()));
        });
    }
}

impl Unit {
    fn manage(&mut self, nexus: Nexus, function: Function) -> FunctionResponse {
        if !self.is_reachable(nexus) {
            return FunctionResponse::Unreachable;
        }
        let mut found = false;
        match function {
            Function::AbortTask(tag) => {
                self.abort(Ending::ABORTED, |entry| entry.nexus == nexus && entry.tag == tag);
            }
            Function::AbortTaskSet => self.abort(Ending::ABORTED, |entry| entry.nexus == nexus),
            Function::ClearTaskSet => self.clear(nexus, |_| true),
            Function::ClearAca => {
                if !self.profile.has_aca || self.tasks.aca.is_some_and(|at| at != nexus) {
                    return FunctionResponse::Rejected;
                }
                self.abort(Ending::ABORTED, |entry| entry.attribute == Attribute::Aca);
                self.clear_aca(|_| true);
            }
            Function::NexusReset => self.lose_nexus(nexus, Ending::RESET),
            Function::LogicalUnitReset => {
                // SAM-5 table 47.
                if self.mode.settings().task_aborted_status {
                    self.abort(Ending::status(Status::TaskAborted), |entry| entry.nexus != nexus);
                }
                self.reset_logical_unit(Reset::LogicalUnit);
                self.tell(sense::BUS_DEVICE_RESET_FUNCTION_OCCURRED, |_| true);
            }
            Function::QueryTask(tag) => found = self.tasks.of(nexus).any(|entry| entry.tag == tag),
            Function::QueryTaskSet => found = self.tasks.of(nexus).next().is_some(),
            Function::QueryAsynchronousEvent => {
                found = !self.attentions.pending(nexus).is_empty()
                    || self.attentions.has_deferred_error(nexus);
            }
        }
        if found { FunctionResponse::Succeeded } else { FunctionResponse::Complete }
    }

    fn reset_machines(&mut self, kind: Reset) {
        self.mode.reset(kind);
        self.attentions.reset(kind);
        self.ports.reset(kind, self.mode.settings().ports);
        self.diagnostics.reset(kind);
        self.reservations.reset(kind, self.has(Quirks::SPC2_RESERVE));
        self.alua.reset(kind);
        self.health.reset(kind);
        self.exceptions.reset(kind);
        let (around, hours) = (self.around_scan(), self.power_on_hours());
        self.scan.reset(kind, &around, self.now);
        let ended = self.self_tests.reset(kind, hours);
        self.on_self_test_end(ended);
        self.power.reset(kind);
        self.timestamp.reset(kind, self.now);
        self.buffers.reset(kind);
        if self.microcode.reset(kind, self.has(Quirks::SEQUENTIAL_MICROCODE)) {
            self.announce_microcode(None, false);
        }
        if self.medium.reset(kind) {
            self.on_failed_erasure();
        }
        self.change_readiness(|readiness, now| readiness.reset(kind, now));
    }

    /// SAM-5 6.3.4.
    pub fn lose_nexus(&mut self, nexus: Nexus, ending: Ending) {
        self.note(format_args!("{nexus} lost"));
        self.abort(ending, |entry| entry.nexus == nexus);
        self.clear_aca(|faulted| faulted == nexus);
        self.reset_machines(Reset::NexusLoss(nexus));
        self.tell(sense::NEXUS_LOSS_OCCURRED, |lost| lost == nexus);
    }

    /// SAM-5 6.3.3, and SSD400S.B §15.6.2 and §16.10.
    fn reset_logical_unit(&mut self, kind: Reset) {
        self.note(format_args!("logical unit reset"));
        self.abort(Ending::RESET, |_| true);
        self.tasks.aca = None;
        self.reset_machines(kind);
        self.review_cache();
        self.review_health();
    }

    /// SSD400S.B §15.4.2.
    pub fn hard_reset(&mut self, port: Port) {
        self.note(format_args!("hard reset on port {port}"));
        self.reset_logical_unit(Reset::Hard(port));
        self.tell(sense::SCSI_BUS_RESET_OCCURRED, |nexus| nexus.port() == port);
        self.tell(sense::BUS_DEVICE_RESET_FUNCTION_OCCURRED, |nexus| nexus.port() != port);
    }

    /// SAM-5 6.3.5, and SSD400S.B §16.10.12.4.
    pub fn expect_power_loss(&mut self) {
        self.note(format_args!("power loss expected"));
        self.abort(Ending::ABORTED, |_| true);
        self.reset_machines(Reset::PowerLossExpected);
        self.tell(sense::COMMANDS_CLEARED_BY_POWER_LOSS_NOTIFICATION, |_| true);
        self.tasks.closed_until = self.now + self.mode.settings().power_loss_timeout;
    }

    pub fn power_off(&mut self) {
        self.abort(Ending::UNREACHABLE, |_| true);
        self.count_power_on_time();
        self.reset_machines(Reset::PowerOff);
    }

    /// SSD400S.B §18.11.2.1.
    pub fn power_on(&mut self) {
        (self.tasks.aca, self.tasks.closed_until) = (None, Duration::ZERO);
        self.counted_until = self.now;
        self.reset_machines(Reset::PowerOn);
        self.review_health();
    }
}
