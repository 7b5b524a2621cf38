//! A task's way through the task set: it arrives, starts and ends, or is aborted.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::manager::{Run, TaskManager};
use super::set::{Entry, Hold, State};
use crate::commands::context::{Context, Tamper};
use crate::commands::failure::Failure;
use crate::commands::job::{Job, Next};
use crate::commands::row::{Command, Traits};
use crate::commands::table::for_missing_lun;
use crate::profile::commands::Choice;
use crate::scsi::{Cdb, Completion, Ending, Nexus, Outcome, Status, Task, TaskId, sense};
use crate::state::power::PowerCondition;
use crate::unit::settings::QueueError;
use crate::unit::trace::TraceEvent;
use std::time::Duration;

impl TaskManager {
    pub fn receive(&mut self, mut task: Task) {
        if task.has_placeholder && !self.remove_placeholder(task.nexus, task.tag) {
            return task.complete(&Outcome::Aborted.into());
        }
        let is_extended = self.is_xcdb(&task.cdb) && task.unextend();
        let table = if task.is_internal { &self.internal_commands } else { &self.commands };
        let command = table.find(&task.cdb);
        let mut entry = self.tasks.entry(&task, command, &self.unit);
        entry.is_extended = is_extended;
        if task.is_internal {
            return self.receive_internal(entry, task);
        } else if !self.unit.is_reachable(task.nexus) {
            return self.deliver(&entry, task, Ending::UNREACHABLE);
        }
        if task.lun != 0 {
            let answer = for_missing_lun(&mut self.unit, &task, command, &self.commands);
            entry.transferred = answer.unwrap_or(0);
            return self.deliver(&entry, task, answer.err().unwrap_or(Ending::GOOD));
        }
        self.commands_by_nexus[task.nexus.index()] += 1;
        self.unit.on_command(task.nexus, entry.is(Traits::POLLS));
        self.unit.count_command(task.cdb.opcode());
        if !entry.is(Traits::UNCONDITIONAL) {
            self.unit.raise_pending_threshold_attention(task.nexus);
        }
        match self.admit(&task, &entry).and_then(|()| self.hold_for(&task, &mut entry)) {
            Ok(hold) => self.enqueue(entry, task, hold),
            Err(ending) => self.end(entry, task, ending),
        }
    }

    /// A copy manager needs no link, and only the drive's timing holds its commands back.
    fn receive_internal(&mut self, mut entry: Box<Entry>, task: Task) {
        if !self.unit.has_power() {
            return self.deliver(&entry, task, Ending::UNREACHABLE);
        }
        self.unit.on_internal_command();
        let hold = self.paced(&mut entry, self.unit.now());
        self.enqueue(entry, task, hold);
    }

    #[inline]
    fn enqueue(&mut self, mut entry: Box<Entry>, task: Task, hold: Option<Hold>) {
        // A hold stands for a slow drive, whichever limit the host has set against that.
        entry.active_since = hold.map(|_| entry.arrived);
        entry.state = State::Dormant(task, hold);
        if let Some(deadline) = self.deadline_of(&entry) {
            self.due = self.due.min(deadline);
        }
        self.tasks.insert(entry);
    }

    /// What holds a new task back: a fault, the drive's timing, or an expected loss of power.
    fn hold_for(&mut self, task: &Task, entry: &mut Entry) -> Result<Option<Hold>, Ending> {
        let staged = self.faults.on_arrival(task, entry, self.unit.now());
        if staged == Err(Ending::Plain(Outcome::TransportFailure)) {
            self.unit.count_bad_frame(task.nexus.port());
        }
        match staged? {
            Some(Hold::Until(time)) => Ok(self.paced(entry, time)),
            Some(hung) => Ok(Some(hung)),
            None => Ok(self.paced(entry, self.unit.now())),
        }
    }

    #[inline]
    fn paced(&mut self, entry: &mut Entry, earliest: Duration) -> Option<Hold> {
        let mut start = earliest.max(self.tasks.closed_until);
        if let Some(timing) = &mut self.timing {
            start = timing.modelled_end(&self.unit, entry, start);
            entry.due = Some(start);
        }
        (start > self.unit.now()).then_some(Hold::Until(start))
    }

    /// Starts tasks until one has a job to run, or none may start.
    pub fn dispatch(&mut self) -> Option<Run> {
        loop {
            self.run_actions();
            let index = self.tasks.next_enabled(self.unit.settings(), self.paused)?;
            let entry = &mut self.tasks.entries[index];
            let State::Dormant(task, _) = std::mem::replace(&mut entry.state, State::Running)
            else {
                continue;
            };
            let id = entry.id;
            if entry.limit.is_some() {
                entry.active_since.get_or_insert(self.unit.now());
                self.due = self
                    .due
                    .min(self.deadline_of(&self.tasks.entries[index]).unwrap_or(Duration::MAX));
            }
            match self.start(index, &task) {
                Ok(Next::Run(job)) => return Some(self.hand_over(id, task, job)),
                Ok(next) => self.finish(id, task, Ok(next)),
                Err(ending) => {
                    let taken =
                        self.tasks.position(id).map(|at| self.tasks.entries[at].transferred);
                    self.finish(id, task, Err(Failure::Guest(ending, taken.unwrap_or(0))));
                }
            }
        }
    }

    fn start(&mut self, index: usize, task: &Task) -> Result<Next, Ending> {
        let Entry { id, command, extent, .. } = *self.tasks.entries[index];
        let enabled = self.enable(task, command);
        // These are told only once, so they must not be lost.
        let is_news = matches!(enabled, Err(Ending::Check(sense)) if sense.key == sense::UNIT_ATTENTION || sense == sense.deferred());
        if !is_news && self.faults.feigns(task, &mut self.tasks.entries[index]) {
            return Ok(Next::Sent(task.data_out.len()));
        }
        enabled.and_then(|()| self.check_cdb(task, command))?;
        let staged = self.faults.on_start(task, &mut self.tasks.entries[index]);
        if let Ok(Some(Tamper::Report(sense))) | Err(Ending::Check(sense)) = staged
            && let Some(operation) = command.operation()
        {
            self.unit.count_injected_error(operation, sense);
        }
        let tamper = staged?;
        if self.unit.power().condition() != PowerCondition::Active && self.wakes(command) {
            self.unit.wake();
        }
        let mut context =
            Context::new(&mut self.unit, task, id, extent.unwrap_or_default(), tamper);
        let next = (command.handler)(&mut context);
        let Context { transferred, wanted, report, fences, .. } = context;
        self.run_actions();
        if let Some(index) = self.tasks.position(id) {
            let entry = &mut self.tasks.entries[index];
            (entry.transferred, entry.report, entry.fences) = (transferred, report, fences);
            entry.wanted = wanted;
        }
        if matches!(tamper, Some(Tamper::LoseWrite)) { next.map(|_| Next::Done) } else { next }
    }

    #[cold]
    fn wakes(&self, command: &Command) -> bool {
        let (family, form) = command.profile_name();
        command.traits.contains(Traits::MEDIA)
            || self.unit.profile().commands.choice(&family, &form) == Choice::Wakes
    }

    fn hand_over(&mut self, id: TaskId, task: Task, job: Job) -> Run {
        let cancel = matches!(job, Job::Work(_)).then(Arc::default);
        if let Some(index) = cancel.as_ref().and_then(|_| self.tasks.position(id)) {
            self.tasks.entries[index].cancel.clone_from(&cancel);
        }
        self.busy += 1;
        Run { id, task, job, cancel, since: self.unit.unflushed_writes().reported_errors() }
    }

    /// Takes a task back from its job.
    pub fn end_job(&mut self, id: TaskId, task: Task, result: Result<Next, Failure>) {
        self.run_actions();
        self.finish(id, task, result);
        self.busy -= 1;
    }

    fn finish(&mut self, id: TaskId, task: Task, result: Result<Next, Failure>) {
        let Some(index) = self.tasks.position(id) else { return };
        let waits = matches!(result, Ok(Next::Await));
        let ending = match result {
            Ok(next) => self.tasks.entries[index].ending_after(next),
            Err(Failure::Guest(ending, transferred)) => {
                self.tasks.entries[index].transferred = transferred;
                ending
            }
            Err(Failure::Host(error)) => {
                self.tasks.entries[index].transferred = 0;
                self.unit.on_image_error(&error).into()
            }
        };
        let entry = &self.tasks.entries[index];
        let must_wait =
            (entry.fences && self.tasks.has_aborted_running()) || self.tasks.is_blocked(entry);
        let entry = &mut self.tasks.entries[index];
        match entry.verdict {
            None if waits => entry.state = State::Awaiting(task),
            None if must_wait => entry.state = State::Fenced(task, ending),
            verdict => {
                let entry = self.tasks.remove(index);
                let was_aborted = entry.aborted;
                self.end(entry, task, verdict.unwrap_or(ending));
                if was_aborted {
                    self.lift_fences();
                }
            }
        }
    }

    /// Ends the task that waits for an operation, if it is still there.
    pub(super) fn complete_waiting_task(&mut self, id: TaskId, ending: Ending) {
        let Some(index) = self.tasks.position(id) else { return };
        if !self.tasks.is_blocked(&self.tasks.entries[index]) {
            return self.end_or_sentence(index, ending);
        }
        let entry = &mut self.tasks.entries[index];
        match std::mem::replace(&mut entry.state, State::Running) {
            State::Running => entry.verdict = entry.verdict.or(Some(ending)),
            State::Dormant(task, _) | State::Awaiting(task) | State::Fenced(task, _) => {
                entry.state = State::Fenced(task, ending);
            }
        }
    }

    /// Ends a task now or, if it is running, when its job returns.
    fn end_or_sentence(&mut self, index: usize, ending: Ending) {
        let entry = &mut self.tasks.entries[index];
        match std::mem::replace(&mut entry.state, State::Running) {
            State::Running => {
                entry.verdict.get_or_insert(ending);
            }
            State::Dormant(task, _) | State::Awaiting(task) | State::Fenced(task, _) => {
                let entry = self.tasks.remove(index);
                self.end(entry, task, ending);
            }
        }
    }

    /// Aborts the tasks that `doomed` picks. A running one ends when its job returns, and whoever
    /// must not answer before that uses [`Self::after_aborts`].
    pub(super) fn abort(&mut self, ending: Ending, doomed: impl Fn(&Entry) -> bool) {
        self.abort_placeholders(ending, &doomed);
        while let Some(index) =
            self.tasks.entries.iter().position(|one| !one.aborted && doomed(one))
        {
            let entry = &mut self.tasks.entries[index];
            let id = entry.id;
            (entry.aborted, entry.verdict) = (true, None);
            (entry.transferred, entry.status_qualifier) = (0, 0);
            if let Some(cancel) = &entry.cancel {
                cancel.store(true, Ordering::Relaxed);
            }
            self.unit.on_task_aborted(id);
            self.end_or_sentence(index, ending);
        }
    }

    /// Aborts tasks on behalf of `cause`, and lets the other nexuses know (SAM-5 5.6).
    pub(super) fn clear(&mut self, cause: Nexus, doomed: impl Fn(&Entry) -> bool) {
        self.abort(Ending::ABORTED, |entry| entry.nexus == cause && doomed(entry));
        if self.unit.settings().task_aborted_status {
            return self.abort(Ending::status(Status::TaskAborted), doomed);
        }
        let victims = self.tasks.abortable().filter(|entry| doomed(entry));
        let victims: Vec<Nexus> = victims.map(|entry| entry.nexus).collect();
        self.abort(Ending::ABORTED, doomed);
        self.unit.raise_attention(sense::COMMANDS_CLEARED_BY_ANOTHER_INITIATOR, |nexus| {
            victims.contains(&nexus)
        });
    }

    /// Calls `then` once every aborted task has ended. It runs under the drive's lock.
    pub fn after_aborts(&mut self, then: impl FnOnce() + Send + 'static) {
        self.run_actions();
        self.tasks.after_aborts.push(Box::new(then));
        self.lift_fences();
    }

    /// Aborts the tasks in the task set that `cause` uses.
    pub(super) fn clear_task_set(&mut self, cause: Nexus) {
        let is_shared = self.unit.settings().shares_task_set;
        self.clear(cause, |entry| is_shared || entry.nexus == cause);
    }

    /// Clears the auto contingent allegiances whose nexuses `picked` picks.
    pub(super) fn clear_aca(&mut self, picked: impl Fn(Nexus) -> bool) {
        if self.tasks.aca.clear(picked) {
            self.lift_fences();
        }
    }

    fn lift_fences(&mut self) {
        while !self.tasks.has_aborted_running() {
            let fenced = |(index, entry): (usize, &Entry)| match entry.state {
                State::Fenced(_, ending) if !self.tasks.is_blocked(entry) => Some((index, ending)),
                _ => None,
            };
            match self.tasks.entries.iter().map(Box::as_ref).enumerate().find_map(fenced) {
                Some((index, ending)) => self.end_or_sentence(index, ending),
                None => return self.tasks.after_aborts.drain(..).for_each(|then| then()),
            }
        }
    }

    /// Ends a task that is not in the task set, with all that its status brings about.
    fn end(&mut self, entry: Box<Entry>, task: Task, mut ending: Ending) {
        if ending.is_good()
            && !entry.is(Traits::UNCONDITIONAL | Traits::SELECTS_MODES)
            && !entry.is_internal
        {
            ending = self.unit.take_exception_for_command().map_or(ending, Ending::Check);
        }
        let (nexus, cdb) = (entry.nexus, task.cdb);
        let naca = self.unit.profile().has_aca && cdb.naca();
        self.unit.restart_idle_timers(entry.is(Traits::POLLS), self.has_tasks());
        self.count_transfer(&entry);
        if let Some((timing, due)) = self.timing.as_mut().zip(entry.due) {
            timing.on_answer(nexus, due, self.unit.now());
        }
        self.deliver(&entry, task, ending);
        match ending {
            _ if entry.is_internal => {}
            Ending::Check(sense) => {
                self.unit.on_check_condition(nexus, &cdb, sense);
                // SAM-5 5.9.5, e) and f).
                let faulted = self.tasks.aca.of(nexus).filter(|_| entry.passes_aca());
                let cleared = self.tasks.aca.clear(|other| Some(other) == faulted);
                if naca {
                    self.tasks.aca.establish(nexus, self.unit.settings().shares_task_set);
                }
                match self.unit.settings().queue_error {
                    QueueError::Continue => {}
                    QueueError::AbortAll => self.clear_task_set(nexus),
                    QueueError::AbortOwn => self.clear(nexus, |other| other.nexus == nexus),
                }
                if cleared {
                    self.lift_fences();
                }
            }
            Ending::Plain(Outcome::Status(status)) => self.unit.on_status(nexus, status),
            Ending::Plain(_) | Ending::GoodWith(_) => {}
        }
        self.tasks.recycle(entry);
    }

    #[inline]
    fn count_transfer(&mut self, entry: &Entry) {
        let Some(extent) = entry.extent.filter(|_| entry.is(Traits::READS | Traits::WRITES)) else {
            return;
        };
        let len = self.unit.medium().format().block_len() as u64;
        let is_whole = extent.blocks.checked_mul(len) == Some(entry.transferred as u64);
        let moved = if is_whole { extent.blocks } else { entry.transferred as u64 / len };
        // Protection information makes no blocks of its own.
        let blocks = if entry.is(Traits::MOVES_BLOCKS) { moved.min(extent.blocks) } else { moved };
        self.unit.count_transfer(entry.is(Traits::WRITES), blocks, entry.arrived);
    }

    pub(super) fn deliver(&mut self, entry: &Entry, task: Task, ending: Ending) {
        let now = self.unit.now();
        let event = || TraceEvent::Command {
            nexus: entry.nexus,
            name: entry.command.name,
            cdb: task.cdb,
            extent: entry.extent,
            ending,
            latency: now - entry.arrived,
        };
        self.unit.trace(event);
        self.activity.on_end(entry.arrived, now);
        if !ending.is_good() && ending != Ending::status(Status::ConditionMet) && task.lun == 0 {
            self.activity.on_error((now, event()));
        }
        let (outcome, sense) = match ending {
            Ending::Plain(outcome) => (outcome, None),
            Ending::GoodWith(sense) => {
                (Outcome::Status(Status::Good), Some(self.unit.encode_sense(sense)))
            }
            Ending::Check(sense) => {
                let sense = sense.in_cdb_from(u8::from(entry.is_extended) * Cdb::EXTENDED_AT);
                let data = match entry.sense_data.as_deref() {
                    Some(&(prepared, data)) if prepared == sense => data,
                    _ => self.unit.encode_sense(sense),
                };
                (Outcome::Status(Status::CheckCondition), Some(data))
            }
        };
        let Entry { status_qualifier, transferred, also_received, wanted, .. } = *entry;
        let transferred = entry
            .alteration
            .as_ref()
            .map_or(transferred, |it| it.apply(&task.data_in, transferred));
        task.complete(&Completion {
            outcome,
            sense,
            status_qualifier,
            transferred,
            also_received,
            wanted,
        });
    }
}
