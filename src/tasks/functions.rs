//! A task management function's way to its answer, on which a fault may hold it.

use super::manager::{HeldFunction, TaskManager};
use super::set::Hold;
use crate::scsi::{Function, FunctionResponse, Nexus};
use crate::unit::trace::TraceEvent;

impl TaskManager {
    /// Carries out a function, and answers once every command that it aborted has ended.
    pub fn manage(
        &mut self,
        nexus: Nexus,
        function: Function,
        answer: Box<dyn FnOnce(FunctionResponse) + Send>,
    ) {
        let staged = match self.unit.is_reachable(nexus) {
            true => self.faults.on_function(nexus, function, self.unit.now()),
            false => Err(FunctionResponse::Unreachable),
        };
        let request = HeldFunction { nexus, function, answer, hold: staged.ok().flatten() };
        match staged {
            Ok(Some(_)) => {
                self.unit
                    .log_event(format_args!("a fault holds a task management function of {nexus}"));
                self.held_functions.push(request);
            }
            Ok(None) => self.perform(request),
            Err(response) => self.answer(request, response),
        }
    }

    pub fn delays_a_function(&self) -> bool {
        self.held_functions.iter().any(|held| matches!(held.hold, Some(Hold::Until(_))))
    }

    fn perform(&mut self, request: HeldFunction) {
        let response = self.carry_out(request.nexus, request.function);
        self.answer(request, response);
    }

    fn answer(
        &mut self,
        HeldFunction { nexus, function, answer, .. }: HeldFunction,
        response: FunctionResponse,
    ) {
        self.unit.trace(|| TraceEvent::Function { nexus, function, response });
        self.after_aborts(move || answer(response));
    }

    /// Carries out those whose holds `over` picks.
    pub(super) fn release_functions(&mut self, over: impl Fn(Hold) -> bool) {
        while let Some(index) =
            self.held_functions.iter().position(|held| held.hold.is_some_and(&over))
        {
            let request = self.held_functions.remove(index);
            self.perform(request);
        }
    }

    /// Answers the held functions of the nexuses that `picked` picks, and does not carry them out.
    pub(super) fn drop_functions(
        &mut self,
        response: FunctionResponse,
        picked: impl Fn(Nexus) -> bool,
    ) {
        while let Some(index) = self.held_functions.iter().position(|held| picked(held.nexus)) {
            let request = self.held_functions.remove(index);
            self.answer(request, response);
        }
    }
}
