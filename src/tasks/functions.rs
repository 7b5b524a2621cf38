//! Receives task management functions, applies the fault rules to them, and sends their responses.

use super::fault_rules::{HeldFunction, HoldUntil};
use super::manager::TaskManager;
use crate::scsi::target::FunctionCallback;
use crate::scsi::{Nexus, TaskManagementFunction, TaskManagementResponse};
use crate::unit::trace::TraceEvent;

impl TaskManager {
    /// Executes a task management function, and responds when every command that the function aborted has ended.
    pub fn submit_function(
        &mut self,
        nexus: Nexus,
        function: TaskManagementFunction,
        respond: FunctionCallback,
    ) {
        let injected = match self.unit.is_reachable(nexus) {
            true => self.faults.on_function(nexus, function, self.unit.now()),
            false => Err(TaskManagementResponse::Unreachable),
        };
        let request = HeldFunction { nexus, function, respond, hold: injected.ok().flatten() };
        match injected {
            Ok(Some(_)) => {
                self.unit
                    .log_event(format_args!("a fault holds a task management function of {nexus}"));
                self.held_functions.push(request);
            }
            Ok(None) => self.execute_and_respond(request),
            Err(response) => self.respond(request, response),
        }
    }

    /// Whether a fault rule holds a function until a certain time.
    pub fn has_delayed_function(&self) -> bool {
        self.held_functions.iter().any(|held| matches!(held.hold, Some(HoldUntil::Time(_))))
    }

    fn execute_and_respond(&mut self, request: HeldFunction) {
        let response = self.execute_function(request.nexus, request.function);
        self.respond(request, response);
    }

    fn respond(
        &mut self,
        HeldFunction { nexus, function, respond, .. }: HeldFunction,
        response: TaskManagementResponse,
    ) {
        self.unit.trace(|| TraceEvent::Function { nexus, function, response });
        self.after_aborts(move || respond(response));
    }

    /// Executes the held functions whose hold is over.
    pub(super) fn release_functions(&mut self, is_over: impl Fn(HoldUntil) -> bool) {
        while let Some(index) =
            self.held_functions.iter().position(|held| held.hold.is_some_and(&is_over))
        {
            let request = self.held_functions.remove(index);
            self.execute_and_respond(request);
        }
    }

    /// Responds to the held functions of the matching nexuses without executing the functions.
    pub(super) fn cancel_held_functions(
        &mut self,
        response: TaskManagementResponse,
        matches: impl Fn(Nexus) -> bool,
    ) {
        while let Some(index) = self.held_functions.iter().position(|held| matches(held.nexus)) {
            let request = self.held_functions.remove(index);
            self.respond(request, response);
        }
    }
}
