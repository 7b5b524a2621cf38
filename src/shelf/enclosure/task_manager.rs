//! Takes the enclosure's commands and task management functions through the fault rules, and traces them.
//!
//! A command runs to completion as soon as it arrives, unless a fault rule holds it. So only held commands and
//! placeholders are left for a function to abort, and task attributes have no effect.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::commands::{COMMANDS, EnclosureHandler};
use super::hardware::EnclosureHardware;
use crate::commands::context::InjectedFault;
use crate::commands::row::{CommandRow, CommandTraits};
use crate::drive::TraceReceiver;
use crate::error::{Result, refuse};
use crate::scsi::target::FunctionCallback;
use crate::scsi::{
    CommandResult, Completion, Nexus, Outcome, ScsiStatus, Task, TaskManagementFunction,
    TaskManagementResponse, sense,
};
use crate::tasks::fault::{CommandInfo, Fault, FaultEffect, FaultStage};
use crate::tasks::fault_rules::{FaultRule, FaultRules, HeldFunction, HoldUntil, ResponseChanges};
use crate::unit::trace::{TraceEvent, TraceReaders};

/// A command that has arrived and has not completed.
struct EnclosureTask {
    task: Task,
    command: &'static CommandRow<EnclosureHandler>,
    /// The time of arrival, counted from `EnclosureTaskManager::started`.
    arrived: Duration,
    /// What the fault rules that have fired will change in the command's response.
    response_changes: ResponseChanges,
}

impl EnclosureTask {
    fn new(task: Task, arrived: Duration) -> Self {
        let command = COMMANDS.find(&task.cdb);
        Self { task, command, arrived, response_changes: ResponseChanges::default() }
    }

    /// The arguments that the fault rules take.
    fn for_faults(&mut self) -> (CommandInfo<'_>, &mut ResponseChanges) {
        let info = CommandInfo { request: &self.task, traits: self.command.traits, extent: None };
        (info, &mut self.response_changes)
    }
}

pub struct EnclosureTaskManager {
    hardware: Arc<EnclosureHardware>,
    /// The time zero of the trace and of delays.
    started: Instant,
    faults: FaultRules,
    trace: TraceReaders,
    /// Commands whose data is still arriving. See `Target::add_placeholder`.
    placeholders: Vec<EnclosureTask>,
    /// Oldest first, like `held_functions`.
    held_commands: Vec<(EnclosureTask, HoldUntil)>,
    held_functions: Vec<HeldFunction>,
}

impl EnclosureTaskManager {
    /// `seed` decides when the rules with a probability fire.
    pub fn new(hardware: Arc<EnclosureHardware>, seed: u64) -> Self {
        Self {
            hardware,
            started: Instant::now(),
            faults: FaultRules::new("enclosure", seed),
            trace: TraceReaders::default(),
            placeholders: Vec::new(),
            held_commands: Vec::new(),
            held_functions: Vec::new(),
        }
    }

    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn add_trace_reader(&mut self) -> TraceReceiver {
        TraceReceiver::new(self.trace.add())
    }

    /// Adds a change of state to the trace.
    pub fn log_event(&mut self, event: fmt::Arguments) {
        self.trace.send(self.now(), || TraceEvent::State(event.to_string()));
    }

    pub fn fault_rules(&self) -> &[FaultRule] {
        &self.faults.rules
    }

    pub fn add_fault(&mut self, fault: Fault) -> Result<u64> {
        let needs_blocks = fault.blocks.is_some()
            || fault.class.is_some()
            || matches!(fault.effect, FaultEffect::Corrupt | FaultEffect::LoseWrite);
        if needs_blocks {
            refuse!(
                "the enclosure has no blocks, so its rules cannot use --lba, --class, --corrupt or --lose-write"
            );
        } else if fault.effect.stage() == FaultStage::Start
            && !COMMANDS.rows.iter().any(|command| fault.can_match(command))
        {
            refuse!(
                "the enclosure supports no command that could match this rule; \
                 --sense, --patch and --truncate apply only to supported commands"
            );
        } else if let Some(host @ Nexus::HOSTS..) = fault.host
            && !self.hardware.slots.has_named_initiator(host)
        {
            refuse!(
                "there is no initiator {host} (--host); the highest number is {}",
                Nexus::HOSTS - 1
            );
        }
        let id = self.faults.add(fault, 0, &COMMANDS)?;
        self.log_event(format_args!("fault {id} added"));
        Ok(id)
    }

    pub fn remove_fault(&mut self, id: u64) -> Result<()> {
        self.faults.remove(id)?;
        self.log_event(format_args!("fault {id} removed"));
        self.release_holds(|hold| hold == HoldUntil::RuleRemoved(id));
        Ok(())
    }

    /// Runs the commands and functions whose delay is over.
    pub fn run_timers(&mut self) {
        let now = self.now();
        self.release_holds(|hold| hold.deadline().is_some_and(|time| time <= now));
    }

    /// The time until the next delay is over, or `Duration::MAX` if nothing is delayed.
    pub fn time_to_next_timer(&self) -> Duration {
        let of_commands = self.held_commands.iter().map(|&(_, hold)| hold);
        let holds = of_commands.chain(self.held_functions.iter().filter_map(|held| held.hold));
        let deadline = holds.filter_map(HoldUntil::deadline).min();
        deadline.map_or(Duration::MAX, |time| time.saturating_sub(self.now()))
    }

    /// Runs the functions and then the commands whose hold is over. As on a drive, a function can therefore abort a
    /// command that is released at the same time.
    fn release_holds(&mut self, is_over: impl Fn(HoldUntil) -> bool) {
        while let Some(index) =
            self.held_functions.iter().position(|held| held.hold.is_some_and(&is_over))
        {
            let held = self.held_functions.remove(index);
            let response = self.execute_function(held.nexus, held.function);
            self.respond(held, response);
        }
        for (entry, _) in
            Vec::from_iter(self.held_commands.extract_if(.., |(_, hold)| is_over(*hold)))
        {
            self.run_command(entry);
        }
    }

    pub fn add_placeholder(&mut self, placeholder: Task) {
        self.placeholders.push(EnclosureTask::new(placeholder, self.now()));
    }

    /// Returns false if there is no such placeholder, because it has been aborted.
    pub fn remove_placeholder(&mut self, nexus: Nexus, tag: u64) -> bool {
        let matches = |entry: &EnclosureTask| (entry.task.nexus, entry.task.tag) == (nexus, tag);
        let Some(index) = self.placeholders.iter().position(matches) else { return false };
        self.placeholders.remove(index).task.complete(&Outcome::Status(ScsiStatus::Good).into());
        true
    }

    pub fn submit_task(&mut self, task: Task) {
        if task.has_placeholder && !self.remove_placeholder(task.nexus, task.tag) {
            return task.complete(&Outcome::Aborted.into());
        }
        let now = self.now();
        let mut entry = EnclosureTask::new(task, now);
        // As on a drive, fault rules apply only to LUN 0.
        if entry.task.lun != 0 {
            return self.run_command(entry);
        }
        let (info, changes) = entry.for_faults();
        match self.faults.on_arrival(info, changes, now) {
            Ok(None) => self.run_command(entry),
            Ok(Some(hold)) => self.held_commands.push((entry, hold)),
            Err(result) => self.complete(entry, result, 0),
        }
    }

    fn run_command(&mut self, mut entry: EnclosureTask) {
        let (result, transferred) =
            self.execute_command(&mut entry).unwrap_or_else(|result| (result, 0));
        self.complete(entry, result, transferred);
    }

    /// Checks a command and calls its handler. Returns the result, and the number of bytes transferred.
    fn execute_command(
        &mut self,
        entry: &mut EnclosureTask,
    ) -> Result<(CommandResult, usize), CommandResult> {
        let (command, nexus, is_lun_0) = (entry.command, entry.task.nexus, entry.task.lun == 0);
        if !is_lun_0 && !command.traits.contains(CommandTraits::ANY_LUN) {
            return Err(sense::LOGICAL_UNIT_NOT_SUPPORTED.into());
        } else if !command.traits.contains(CommandTraits::UNCONDITIONAL)
            && let Some(attention) = self.hardware.unit.lock().take_attention(nexus)
        {
            return Err(attention.into());
        }
        let (info, changes) = entry.for_faults();
        if is_lun_0 && self.faults.skips_execution(info, changes) {
            return Ok((CommandResult::GOOD, info.request.data_out.len()));
        }
        COMMANDS.check(command, &info.request.cdb)?;
        let injected_fault = if is_lun_0 { self.faults.on_start(info, changes)? } else { None };
        let drives = self.hardware.slot_drives(nexus);
        let output = (command.handler)(&mut self.hardware.unit.lock(), &entry.task, &drives)?;
        for (slot, is_on) in output.power_requests {
            // The command succeeds anyway, because the drive has lost its power even if it could not be saved.
            if let Err(error) = self.hardware.switch_drive(slot, is_on) {
                log::error!("{error}");
            }
        }
        let result = if let Some(InjectedFault::ReportSense(sense)) = injected_fault {
            sense.into()
        } else {
            CommandResult::GOOD
        };
        Ok((result, output.transferred))
    }

    fn complete(&mut self, entry: EnclosureTask, result: CommandResult, transferred: usize) {
        let EnclosureTask { task, command, arrived, response_changes } = entry;
        let now = self.now();
        self.trace.send(now, || TraceEvent::Command {
            nexus: task.nexus,
            name: command.name,
            cdb: task.cdb,
            extent: None,
            ending: result,
            latency: now - arrived,
        });
        let (outcome, sense) = match result {
            CommandResult::WithoutSense(outcome) => (outcome, None),
            CommandResult::CheckCondition(sense) => {
                (Outcome::Status(ScsiStatus::CheckCondition), Some(sense.to_fixed_format()))
            }
            CommandResult::GoodWithSense(sense) => {
                (Outcome::Status(ScsiStatus::Good), Some(sense.to_fixed_format()))
            }
        };
        let transferred = response_changes.apply_to_data(&task.data_in, transferred);
        let status_qualifier = response_changes.status_qualifier;
        task.complete(&Completion { sense, status_qualifier, transferred, ..outcome.into() });
    }

    pub fn submit_function(
        &mut self,
        nexus: Nexus,
        function: TaskManagementFunction,
        respond: FunctionCallback,
    ) {
        let injected = self.faults.on_function(nexus, function, self.now());
        let request = HeldFunction { nexus, function, respond, hold: injected.ok().flatten() };
        match injected {
            Ok(Some(_)) => {
                self.log_event(format_args!("a fault holds a task management function of {nexus}"));
                self.held_functions.push(request);
            }
            Ok(None) => {
                let response = self.execute_function(nexus, function);
                self.respond(request, response);
            }
            Err(response) => self.respond(request, response),
        }
    }

    fn respond(&mut self, request: HeldFunction, response: TaskManagementResponse) {
        let HeldFunction { nexus, function, respond, .. } = request;
        self.trace.send(self.now(), || TraceEvent::Function { nexus, function, response });
        respond(response);
    }

    fn execute_function(
        &mut self,
        nexus: Nexus,
        function: TaskManagementFunction,
    ) -> TaskManagementResponse {
        let mut found = false;
        match function {
            TaskManagementFunction::AbortTask(tag) => {
                self.abort(CommandResult::ABORTED, |task| (task.nexus, task.tag) == (nexus, tag))
            }
            TaskManagementFunction::AbortTaskSet => {
                self.abort(CommandResult::ABORTED, |task| task.nexus == nexus)
            }
            TaskManagementFunction::ClearTaskSet => {
                // SAM-5 5.6: the other initiators learn from a unit attention that their commands are gone.
                let victims: Vec<Nexus> = self.abortable().map(|task| task.nexus).collect();
                self.abort(CommandResult::ABORTED, |_| true);
                self.hardware
                    .unit
                    .lock()
                    .raise_attention(sense::COMMANDS_CLEARED_BY_ANOTHER_INITIATOR, |other| {
                        other != nexus && victims.contains(&other)
                    });
            }
            TaskManagementFunction::ClearAca => return TaskManagementResponse::Rejected,
            TaskManagementFunction::NexusReset => self.lose_nexus(nexus, CommandResult::RESET),
            TaskManagementFunction::LogicalUnitReset
            | TaskManagementFunction::TargetWarmReset
            | TaskManagementFunction::TargetColdReset => {
                let attention = match function {
                    TaskManagementFunction::LogicalUnitReset => {
                        sense::BUS_DEVICE_RESET_FUNCTION_OCCURRED
                    }
                    _ => sense::SCSI_BUS_RESET_OCCURRED,
                };
                self.abort(CommandResult::RESET, |_| true);
                self.hardware.unit.lock().raise_attention(attention, |_| true);
            }
            TaskManagementFunction::QueryTask(tag) => {
                found = self.abortable().any(|task| (task.nexus, task.tag) == (nexus, tag))
            }
            TaskManagementFunction::QueryTaskSet => {
                found = self.abortable().any(|task| task.nexus == nexus)
            }
            TaskManagementFunction::QueryAsynchronousEvent => {
                found = self.hardware.unit.lock().has_attention(nexus)
            }
        }
        if found { TaskManagementResponse::Succeeded } else { TaskManagementResponse::Complete }
    }

    /// Handles an I_T nexus loss (SAM-5 6.3.4). The nexus's held commands complete with `result`.
    pub fn lose_nexus(&mut self, nexus: Nexus, result: CommandResult) {
        self.log_event(format_args!("{nexus} lost"));
        self.cancel_held_functions(nexus, TaskManagementResponse::Unreachable);
        self.abort(result, |task| task.nexus == nexus);
        self.hardware
            .unit
            .lock()
            .raise_attention(sense::NEXUS_LOSS_OCCURRED, |other| other == nexus);
    }

    /// See `Target::return_commands`.
    pub fn return_commands(&mut self, nexus: Nexus) {
        self.cancel_held_functions(nexus, TaskManagementResponse::Rejected);
        self.abort(CommandResult::RESET, |task| task.nexus == nexus);
    }

    /// Responds to the held functions of a nexus without executing them.
    fn cancel_held_functions(&mut self, nexus: Nexus, response: TaskManagementResponse) {
        for held in Vec::from_iter(self.held_functions.extract_if(.., |held| held.nexus == nexus)) {
            self.respond(held, response);
        }
    }

    /// The held commands and the placeholders, which are all the tasks that a function can still abort or find.
    fn abortable(&self) -> impl Iterator<Item = &Task> {
        let held = self.held_commands.iter().map(|(entry, _)| entry);
        held.chain(&self.placeholders).map(|entry| &entry.task)
    }

    /// Completes the matching held commands with `result`, and the matching placeholders as aborted.
    fn abort(&mut self, result: CommandResult, matches: impl Fn(&Task) -> bool) {
        for entry in Vec::from_iter(self.placeholders.extract_if(.., |entry| matches(&entry.task)))
        {
            self.complete(entry, CommandResult::ABORTED, 0);
        }
        for (entry, _) in
            Vec::from_iter(self.held_commands.extract_if(.., |(entry, _)| matches(&entry.task)))
        {
            self.complete(entry, result, 0);
        }
    }
}
