//! The life of a task in the task set: how it arrives, starts, and then completes or is aborted.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::fault_rules::HoldUntil;
use super::manager::{StartedJob, TaskManager};
use super::set::{TaskEntry, TaskState};
use crate::commands::context::{HandlerContext, InjectedFault};
use crate::commands::job::{Job, NextStep};
use crate::commands::job_error::JobError;
use crate::commands::row::{CommandRow, CommandTraits};
use crate::commands::table::execute_for_missing_lun;
use crate::profile::commands::CommandSupport;
use crate::scsi::{
    Cdb, CommandResult, Completion, Nexus, Outcome, ScsiStatus, Task, TaskId, sense,
};
use crate::state::power::PowerCondition;
use crate::unit::settings::QueueError;
use crate::unit::trace::TraceEvent;

impl TaskManager {
    /// Accepts a new task into the task set, or else completes it at once.
    pub fn submit_task(&mut self, mut task: Task) {
        if task.has_placeholder && !self.remove_placeholder(task.nexus, task.tag) {
            return task.complete(&Outcome::Aborted.into());
        }
        let is_extended = self.is_xcdb(&task.cdb) && task.unwrap_extended_cdb();
        let table = if task.is_internal { &self.internal_commands } else { &self.commands };
        let command = table.find(&task.cdb);
        let mut entry = self.tasks.new_entry(&task, command, &self.unit);
        entry.is_extended = is_extended;
        if task.is_internal {
            return self.receive_internal(entry, task);
        } else if !self.unit.is_reachable(task.nexus) {
            return self.send_completion(&entry, task, CommandResult::UNREACHABLE);
        }
        if task.lun != 0 {
            let result = execute_for_missing_lun(&mut self.unit, &task, command, &self.commands);
            entry.transferred = result.unwrap_or(0);
            return self.send_completion(&entry, task, result.err().unwrap_or(CommandResult::GOOD));
        }
        self.commands_by_nexus[task.nexus.index()] += 1;
        self.unit.on_command(task.nexus, entry.is(CommandTraits::POLLS));
        self.unit.count_command(task.cdb.opcode());
        if !entry.is(CommandTraits::UNCONDITIONAL) {
            self.unit.raise_pending_threshold_attention(task.nexus);
        }
        match self.admit(&task, &entry).and_then(|()| self.initial_hold(&task, &mut entry)) {
            Ok(hold) => self.enqueue(entry, task, hold),
            Err(result) => self.complete(entry, task, result),
        }
    }

    /// Accepts a task from a copy manager. Such a task needs no link and skips admission and the fault rules for
    /// arrival.
    fn receive_internal(&mut self, mut entry: Box<TaskEntry>, task: Task) {
        if !self.unit.has_power() {
            return self.send_completion(&entry, task, CommandResult::UNREACHABLE);
        }
        self.unit.on_internal_command();
        let hold = self.start_delay(&mut entry, self.unit.now());
        self.enqueue(entry, task, hold);
    }

    #[inline]
    fn enqueue(&mut self, mut entry: Box<TaskEntry>, task: Task, hold: Option<HoldUntil>) {
        // A hold simulates a slow drive, so it counts towards both the inactive and the active duration limit.
        entry.active_since = hold.map(|_| entry.arrived);
        entry.state = TaskState::Dormant(task, hold);
        if let Some(deadline) = self.deadline_of(&entry) {
            self.due = self.due.min(deadline);
        }
        self.tasks.insert(entry);
    }

    /// Returns what a new task must wait for: a fault rule, the timing model, or an expected power loss. Returns an
    /// error if a fault rule fails the task.
    fn initial_hold(
        &mut self,
        task: &Task,
        entry: &mut TaskEntry,
    ) -> Result<Option<HoldUntil>, CommandResult> {
        let injected =
            self.faults.on_arrival(entry.info(task), &mut entry.response_changes, self.unit.now());
        if injected == Err(CommandResult::WithoutSense(Outcome::TransportFailure)) {
            self.unit.count_bad_frame(task.nexus.port());
        }
        match injected? {
            Some(HoldUntil::Time(time)) => Ok(self.start_delay(entry, time)),
            Some(hung) => Ok(Some(hung)),
            None => Ok(self.start_delay(entry, self.unit.now())),
        }
    }

    /// Returns the hold for a task that may not start before `earliest`, extended by the timing model and by an
    /// expected power loss.
    #[inline]
    fn start_delay(&mut self, entry: &mut TaskEntry, earliest: Duration) -> Option<HoldUntil> {
        let mut start = earliest.max(self.tasks.closed_until);
        if let Some(timing) = &mut self.timing {
            start = timing.completion_time(&self.unit, entry, start);
            entry.modelled_end = Some(start);
        }
        (start > self.unit.now()).then_some(HoldUntil::Time(start))
    }

    /// Starts tasks until a handler returns a job, which the caller must run. Returns `None` when no task may start.
    pub fn dispatch(&mut self) -> Option<StartedJob> {
        loop {
            self.run_actions();
            let index = self.tasks.next_enabled(self.unit.settings(), self.paused)?;
            let entry = &mut self.tasks.entries[index];
            let TaskState::Dormant(task, _) =
                std::mem::replace(&mut entry.state, TaskState::Running)
            else {
                continue;
            };
            let id = entry.id;
            if entry.duration_limit.is_some() {
                entry.active_since.get_or_insert(self.unit.now());
                self.due = self
                    .due
                    .min(self.deadline_of(&self.tasks.entries[index]).unwrap_or(Duration::MAX));
            }
            match self.start(index, &task) {
                Ok(NextStep::RunJob(job)) => return Some(self.start_job(id, task, job)),
                Ok(next) => self.on_step_result(id, task, Ok(next)),
                Err(result) => {
                    let transferred =
                        self.tasks.position(id).map(|index| self.tasks.entries[index].transferred);
                    self.on_step_result(
                        id,
                        task,
                        Err(JobError::Command(result, transferred.unwrap_or(0))),
                    );
                }
            }
        }
    }

    /// Makes the remaining admission checks, applies the fault rules, and calls the command's handler.
    fn start(&mut self, index: usize, task: &Task) -> Result<NextStep, CommandResult> {
        let TaskEntry { id, command, extent, .. } = *self.tasks.entries[index];
        let enabled = self.check_before_start(task, command);
        // A unit attention or a deferred error is reported only once, so a fault must not replace it with GOOD.
        let is_reported_once = matches!(enabled, Err(CommandResult::CheckCondition(sense)) if sense.key == sense::UNIT_ATTENTION || sense == sense.deferred());
        let entry = &mut self.tasks.entries[index];
        let info = entry.info(task);
        if !is_reported_once && self.faults.skips_execution(info, &mut entry.response_changes) {
            // Count the whole Data-Out Buffer as transferred, as if the command had read it.
            return Ok(NextStep::Sent(task.data_out.len()));
        }
        enabled.and_then(|()| self.check_cdb(task, command))?;
        let injected = self.faults.on_start(info, &mut self.tasks.entries[index].response_changes);
        if let Ok(Some(InjectedFault::ReportSense(sense)))
        | Err(CommandResult::CheckCondition(sense)) = injected
            && let Some(operation) = command.operation()
        {
            self.unit.count_injected_error(operation, sense);
        }
        let injected_fault = injected?;
        if self.unit.power().condition() != PowerCondition::Active
            && self.needs_active_power(command)
        {
            self.unit.wake();
        }
        let mut context = HandlerContext::new(
            &mut self.unit,
            task,
            id,
            extent.unwrap_or_default(),
            injected_fault,
        );
        let next = (command.handler)(&mut context);
        let HandlerContext { transferred, required_len, final_sense, waits_for_aborts, .. } =
            context;
        self.run_actions();
        if let Some(index) = self.tasks.position(id) {
            let entry = &mut self.tasks.entries[index];
            (entry.transferred, entry.final_sense, entry.waits_for_aborts) =
                (transferred, final_sense, waits_for_aborts);
            entry.required_len = required_len;
        }
        if matches!(injected_fault, Some(InjectedFault::LoseWrite)) {
            next.map(|_| NextStep::Done)
        } else {
            next
        }
    }

    /// Whether the command takes the drive out of a low power condition.
    #[cold]
    fn needs_active_power(&self, command: &CommandRow) -> bool {
        let (family, form) = command.profile_name();
        command.traits.contains(CommandTraits::MEDIA)
            || self.unit.profile().commands.support(&family, &form) == CommandSupport::Wakes
    }

    fn start_job(&mut self, id: TaskId, task: Task, job: Job) -> StartedJob {
        let cancel = matches!(job, Job::Closure(_)).then(Arc::default);
        if let Some(index) = cancel.as_ref().and_then(|_| self.tasks.position(id)) {
            self.tasks.entries[index].cancel.clone_from(&cancel);
        }
        self.running_jobs += 1;
        StartedJob {
            id,
            task,
            job,
            cancel,
            reported_errors: self.unit.unflushed_writes().reported_errors(),
        }
    }

    /// Takes a task back when its job has returned.
    pub fn end_job(&mut self, id: TaskId, task: Task, result: Result<NextStep, JobError>) {
        self.run_actions();
        self.on_step_result(id, task, result);
        self.running_jobs -= 1;
    }

    /// Handles the result of a handler or a job: completes the task, or leaves it in the task set if it must wait.
    fn on_step_result(&mut self, id: TaskId, task: Task, result: Result<NextStep, JobError>) {
        let Some(index) = self.tasks.position(id) else { return };
        let waits = matches!(result, Ok(NextStep::AwaitOperation));
        let result = match result {
            Ok(next) => self.tasks.entries[index].result_after(next),
            Err(JobError::Command(result, transferred)) => {
                self.tasks.entries[index].transferred = transferred;
                result
            }
            Err(JobError::Io(error)) => {
                self.tasks.entries[index].transferred = 0;
                self.unit.on_image_error(&error).into()
            }
        };
        let entry = &self.tasks.entries[index];
        let must_wait = (entry.waits_for_aborts && self.tasks.has_aborted_running())
            || self.tasks.is_blocked(entry);
        let entry = &mut self.tasks.entries[index];
        match entry.forced_result {
            None if waits => entry.state = TaskState::AwaitingOperation(task),
            None if must_wait => entry.state = TaskState::Completing(task, result),
            forced_result => {
                let entry = self.tasks.remove(index);
                let was_aborted = entry.aborted;
                self.complete(entry, task, forced_result.unwrap_or(result));
                if was_aborted {
                    self.complete_unblocked_tasks();
                }
            }
        }
    }

    /// Completes a task with `result`, if the task is still in the task set. If an ACA blocks the task, it completes
    /// when the ACA is cleared.
    pub(super) fn complete_unless_blocked(&mut self, id: TaskId, result: CommandResult) {
        let Some(index) = self.tasks.position(id) else { return };
        if !self.tasks.is_blocked(&self.tasks.entries[index]) {
            return self.complete_or_defer(index, result);
        }
        let entry = &mut self.tasks.entries[index];
        match std::mem::replace(&mut entry.state, TaskState::Running) {
            TaskState::Running => entry.forced_result = entry.forced_result.or(Some(result)),
            TaskState::Dormant(task, _)
            | TaskState::AwaitingOperation(task)
            | TaskState::Completing(task, _) => {
                entry.state = TaskState::Completing(task, result);
            }
        }
    }

    /// Completes a task now or, if it is running, when its job returns.
    fn complete_or_defer(&mut self, index: usize, result: CommandResult) {
        let entry = &mut self.tasks.entries[index];
        match std::mem::replace(&mut entry.state, TaskState::Running) {
            TaskState::Running => {
                entry.forced_result.get_or_insert(result);
            }
            TaskState::Dormant(task, _)
            | TaskState::AwaitingOperation(task)
            | TaskState::Completing(task, _) => {
                let entry = self.tasks.remove(index);
                self.complete(entry, task, result);
            }
        }
    }

    /// Aborts the matching tasks and placeholders. A running task ends only when its job returns, so a caller that
    /// must not respond before then uses [`Self::after_aborts`].
    pub(super) fn abort(&mut self, result: CommandResult, matches: impl Fn(&TaskEntry) -> bool) {
        self.abort_placeholders(result, &matches);
        while let Some(index) =
            self.tasks.entries.iter().position(|entry| !entry.aborted && matches(entry))
        {
            let entry = &mut self.tasks.entries[index];
            let id = entry.id;
            (entry.aborted, entry.forced_result) = (true, None);
            (entry.transferred, entry.response_changes.status_qualifier) = (0, 0);
            if let Some(cancel) = &entry.cancel {
                cancel.store(true, Ordering::Relaxed);
            }
            self.unit.on_task_aborted(id);
            self.complete_or_defer(index, result);
        }
    }

    /// Aborts the matching tasks on behalf of `cause`. The other nexuses get TASK ABORTED or a unit attention (SAM-5
    /// 5.6).
    pub(super) fn abort_and_notify(&mut self, cause: Nexus, matches: impl Fn(&TaskEntry) -> bool) {
        self.abort(CommandResult::ABORTED, |entry| entry.nexus == cause && matches(entry));
        if self.unit.settings().task_aborted_status {
            return self.abort(CommandResult::status(ScsiStatus::TaskAborted), matches);
        }
        let victims = self.tasks.abortable().filter(|entry| matches(entry));
        let victims: Vec<Nexus> = victims.map(|entry| entry.nexus).collect();
        self.abort(CommandResult::ABORTED, matches);
        self.unit.raise_attention(sense::COMMANDS_CLEARED_BY_ANOTHER_INITIATOR, |nexus| {
            victims.contains(&nexus)
        });
    }

    /// Calls `callback` when every aborted task has ended. The callback runs under the drive's lock.
    pub fn after_aborts(&mut self, callback: impl FnOnce() + Send + 'static) {
        self.run_actions();
        self.tasks.after_aborts.push(Box::new(callback));
        self.complete_unblocked_tasks();
    }

    /// Aborts the tasks in the task set that `cause` uses.
    pub(super) fn clear_task_set(&mut self, cause: Nexus) {
        let is_shared = self.unit.settings().shares_task_set;
        self.abort_and_notify(cause, |entry| is_shared || entry.nexus == cause);
    }

    /// Clears the ACAs of the matching nexuses.
    pub(super) fn clear_aca(&mut self, matches: impl Fn(Nexus) -> bool) {
        if self.tasks.aca.clear(matches) {
            self.complete_unblocked_tasks();
        }
    }

    /// Unless an aborted task is still running, completes the tasks that have waited for that or for the end of an
    /// ACA, and then calls the callbacks of [`Self::after_aborts`].
    fn complete_unblocked_tasks(&mut self) {
        while !self.tasks.has_aborted_running() {
            let unblocked = |(index, entry): (usize, &TaskEntry)| match entry.state {
                TaskState::Completing(_, result) if !self.tasks.is_blocked(entry) => {
                    Some((index, result))
                }
                _ => None,
            };
            match self.tasks.entries.iter().map(Box::as_ref).enumerate().find_map(unblocked) {
                Some((index, result)) => self.complete_or_defer(index, result),
                None => return self.tasks.after_aborts.drain(..).for_each(|callback| callback()),
            }
        }
    }

    /// Completes a task that is not in the task set, and applies the effects of its status, such as an ACA or the
    /// aborts that QERR asks for.
    fn complete(&mut self, entry: Box<TaskEntry>, task: Task, mut result: CommandResult) {
        if result.is_good()
            && !entry.is(CommandTraits::UNCONDITIONAL | CommandTraits::SELECTS_MODES)
            && !entry.is_internal
        {
            result = self
                .unit
                .take_exception_for_command()
                .map_or(result, CommandResult::CheckCondition);
        }
        let (nexus, cdb) = (entry.nexus, task.cdb);
        let naca = self.unit.profile().has_aca && cdb.naca();
        self.unit.restart_idle_timers(entry.is(CommandTraits::POLLS), self.has_tasks());
        self.count_transfer(&entry);
        if let Some((timing, due)) = self.timing.as_mut().zip(entry.modelled_end) {
            timing.on_response(nexus, due, self.unit.now());
        }
        self.send_completion(&entry, task, result);
        match result {
            _ if entry.is_internal => {}
            CommandResult::CheckCondition(sense) => {
                self.unit.on_check_condition(nexus, &cdb, sense);
                // SAM-5 5.9.5, e) and f).
                let faulted = self.tasks.aca.faulted_nexus(nexus).filter(|_| entry.passes_aca());
                let cleared = self.tasks.aca.clear(|other| Some(other) == faulted);
                if naca {
                    self.tasks.aca.establish(nexus, self.unit.settings().shares_task_set);
                }
                match self.unit.settings().queue_error {
                    QueueError::Continue => {}
                    QueueError::AbortAll => self.clear_task_set(nexus),
                    QueueError::AbortOwn => {
                        self.abort_and_notify(nexus, |other| other.nexus == nexus)
                    }
                }
                if cleared {
                    self.complete_unblocked_tasks();
                }
            }
            CommandResult::WithoutSense(Outcome::Status(status)) => {
                self.unit.on_status(nexus, status)
            }
            CommandResult::WithoutSense(_) | CommandResult::GoodWithSense(_) => {}
        }
        self.tasks.recycle(entry);
    }

    /// Counts a read or a write in the General Statistics and Performance log page.
    #[inline]
    fn count_transfer(&mut self, entry: &TaskEntry) {
        let Some(extent) =
            entry.extent.filter(|_| entry.is(CommandTraits::READS | CommandTraits::WRITES))
        else {
            return;
        };
        let len = self.unit.medium().format().block_len() as u64;
        let is_whole = extent.blocks.checked_mul(len) == Some(entry.transferred as u64);
        let moved = if is_whole { extent.blocks } else { entry.transferred as u64 / len };
        // Interleaved protection information makes the transfer longer, but must not count as extra blocks.
        let blocks =
            if entry.is(CommandTraits::MOVES_BLOCKS) { moved.min(extent.blocks) } else { moved };
        self.unit.count_transfer(entry.is(CommandTraits::WRITES), blocks, entry.arrived);
    }

    /// Traces the task's result, encodes its sense, and returns the task to the transport.
    pub(super) fn send_completion(&mut self, entry: &TaskEntry, task: Task, result: CommandResult) {
        let now = self.unit.now();
        let event = || TraceEvent::Command {
            nexus: entry.nexus,
            name: entry.command.name,
            cdb: task.cdb,
            extent: entry.extent,
            ending: result,
            latency: now - entry.arrived,
        };
        self.unit.trace(event);
        self.activity.on_completion(entry.arrived, now);
        if !result.is_good()
            && result != CommandResult::status(ScsiStatus::ConditionMet)
            && task.lun == 0
        {
            self.activity.on_error((now, event()));
        }
        let (outcome, sense) = match result {
            CommandResult::WithoutSense(outcome) => (outcome, None),
            CommandResult::GoodWithSense(sense) => {
                (Outcome::Status(ScsiStatus::Good), Some(self.unit.encode_sense(sense)))
            }
            CommandResult::CheckCondition(sense) => {
                let sense =
                    sense.shift_cdb_pointer(u8::from(entry.is_extended) * Cdb::INNER_CDB_OFFSET);
                let data = match entry.sense_data.as_deref() {
                    Some(&(prepared, data)) if prepared == sense => data,
                    _ => self.unit.encode_sense(sense),
                };
                (Outcome::Status(ScsiStatus::CheckCondition), Some(data))
            }
        };
        let TaskEntry { transferred, bidirectional_out_len, required_len, .. } = *entry;
        let status_qualifier = entry.response_changes.status_qualifier;
        let transferred = entry.response_changes.apply_to_data(&task.data_in, transferred);
        task.complete(&Completion {
            outcome,
            sense,
            status_qualifier,
            transferred,
            bidirectional_out_len,
            required_len,
        });
    }
}
