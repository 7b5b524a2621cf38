//! A session's commands and task management functions, on their way to its target and back.

use std::collections::VecDeque;
use std::sync::Arc;

use super::command::Command;
use super::headers::{FINAL, TmfRequestHeader, TmfResponseHeader, decode_lun, opcode};
use super::outbox::{Outbox, Reason};
use super::pdu::{Pdu, Problem};
use super::response::Response;
use super::window::WINDOW;
use super::wire::{News, PlaceholderOrigin, Wire};
use crate::scsi::field::low32;
use crate::scsi::{Completion, Function, FunctionResponse, Nexus, Outcome, Request, Status, Task};
use crate::shelf::Target;

/// The bytes that a session's commands may have, unless there is only one.
const BUDGET: usize = 32 << 20;
/// How many commands may come for immediate delivery while the window is closed.
const MAX_IMMEDIATE: usize = 8;
const MAX_FUNCTIONS: usize = 16;

/// RFC 7143 11.6.1, and RFC 7144 6.4.
#[derive(Clone, Copy)]
enum Answer {
    Complete = 0,
    NoSuchTask = 1,
    NoSuchLun = 2,
    NoReassignment = 4,
    NotSupported = 5,
    Succeeded = 7,
    Rejected = 255,
}

/// A function that the target has.
struct Managing {
    header: TmfRequestHeader,
    function: Function,
    /// For ABORT TASK: the command was there, and has not ended by itself.
    is_found: bool,
}

pub struct Tasks {
    target: Arc<dyn Target>,
    nexus: Nexus,
    wire: Arc<Wire>,
    /// In their order: those that lack memory or data, or wait for one that does.
    waiting: VecDeque<Command>,
    /// Those that the target has, and whose buffers it uses.
    running: VecDeque<Command>,
    /// The memory of both.
    cost: usize,
    functions: Vec<Managing>,
    last_transfer_tag: u32,
    #[expect(clippy::vec_box, reason = "tasks take the boxes as they are")]
    spare_requests: Vec<Box<Request>>,
    news: Vec<News>,
    /// A function that has been carried out, and ends the session.
    pub last_function: Option<Function>,
}

fn with_tag(commands: &VecDeque<Command>, task_tag: u32) -> Option<usize> {
    commands.iter().position(|command| command.header.task_tag.get() == task_tag)
}

fn answer(outbox: &mut Outbox, task_tag: u32, answer: Answer) {
    let header = TmfResponseHeader {
        opcode: opcode::TMF_RESPONSE,
        flags: FINAL,
        response: answer as u8,
        task_tag: task_tag.into(),
        ..Default::default()
    };
    outbox.push(header, Vec::new());
}

impl Tasks {
    pub fn attach(target: Arc<dyn Target>, nexus: Nexus, wire: Arc<Wire>) -> Self {
        target.attach(nexus);
        Self {
            target,
            nexus,
            wire,
            waiting: VecDeque::new(),
            running: VecDeque::new(),
            cost: 0,
            functions: Vec::new(),
            last_transfer_tag: 0,
            spare_requests: Vec::new(),
            news: Vec::new(),
            last_function: None,
        }
    }

    pub fn len(&self) -> usize {
        self.waiting.len() + self.running.len()
    }

    pub fn on_command(&mut self, pdu: &Pdu, outbox: &mut Outbox) {
        let task_tag = pdu.header.task_tag.get();
        if pdu.header.is_immediate()
            && self.len() + outbox.commands >= WINDOW as usize + MAX_IMMEDIATE
        {
            return outbox.reject(&pdu.header, Reason::TooManyImmediate);
        } else if self.has_command(task_tag) {
            return outbox.reject(&pdu.header, Reason::TaskInProgress);
        }
        match Command::parse(pdu, &outbox.terms, &mut outbox.spares) {
            Some(command) => self.waiting.push_back(command),
            None => outbox.reject(&pdu.header, Reason::InvalidField),
        }
        if self.waiting.len() == 1 {
            self.dispatch(outbox);
        }
    }

    /// Data for a command that is not there may have crossed its abort.
    pub fn on_data(&mut self, pdu: &Pdu, outbox: &mut Outbox) -> Result<(), Problem> {
        match with_tag(&self.waiting, pdu.header.task_tag.get()) {
            Some(index) => self.waiting[index].receive(pdu),
            None => outbox.window.keep_data(pdu),
        }
    }

    /// Gives out memory in the order of arrival, asks for data, and submits what is ready. Says whether
    /// it has done any of that.
    pub fn dispatch(&mut self, outbox: &mut Outbox) -> bool {
        let (mut index, mut has_memory, mut has_worked) = (0, true, false);
        while let Some(command) = self.waiting.get_mut(index).filter(|_| !self.wire.is_cut()) {
            if !command.is_granted {
                let used = self.cost + outbox.cost;
                has_memory &= used == 0 || used + command.cost() <= BUDGET;
                if has_memory || command.cost() == 0 {
                    self.cost += command.cost();
                    command.grant(&mut outbox.spares);
                }
            }
            if command.is_granted
                && let Some(r2t) = command.solicit(&outbox.terms, &mut self.last_transfer_tag)
            {
                outbox.push(r2t, Vec::new());
                has_worked = true;
            }
            let command = &self.waiting[index];
            let is_ready = command.has_its_data()
                && self.waiting.range(..index).all(|older| command.may_pass(older));
            match is_ready.then(|| self.waiting.remove(index)).flatten() {
                Some(command) => {
                    self.submit(command, outbox);
                    has_worked = true;
                }
                None => {
                    self.add_placeholder(index);
                    index += 1;
                }
            }
        }
        has_worked
    }

    /// Lets the target abort a waiting command, whichever initiator asks for that.
    fn add_placeholder(&mut self, index: usize) {
        let command = &mut self.waiting[index];
        if !command.has_placeholder {
            let mut request = Box::new(Request { nexus: self.nexus, ..Request::default() });
            command.describe(&mut request);
            command.has_placeholder = true;
            let origin = Arc::new(PlaceholderOrigin(self.wire.clone()));
            self.target.add_placeholder(Task::new(request, origin));
        }
    }

    fn submit(&mut self, mut command: Command, outbox: &mut Outbox) {
        if let Some(failure) = command.failure {
            if command.has_placeholder {
                self.target.withdraw_placeholder(self.nexus, command.header.task_tag.into());
            }
            let completion = Completion {
                sense: Some(failure.fixed()),
                ..Outcome::Status(Status::CheckCondition).into()
            };
            self.cost -= command.cost();
            return outbox.respond(Response::new(command, completion));
        }
        let mut request = self.spare_requests.pop().unwrap_or_default();
        (request.nexus, request.may_overflow) = (self.nexus, command.header.is_write());
        // SAFETY: `running` keeps the buffers as they are until the request is back, and `drop` waits for that.
        unsafe { command.fill_in(&mut request) };
        self.running.push_back(command);
        self.target.accept(Task::new(request, self.wire.clone()), None);
    }

    /// Nobody polls for this session, so the target must see to its timers and its slow reads itself.
    pub fn before_sleep(&self) {
        self.target.rearm();
    }

    pub fn collect(&mut self, outbox: &mut Outbox) {
        let mut news = std::mem::take(&mut self.news);
        self.wire.take_news(&mut news);
        for item in news.drain(..) {
            match item {
                News::Ended(request, completion) => {
                    self.on_ended(low32(request.tag), completion, outbox);
                    self.spare_requests.push(request);
                }
                News::Aborted(task_tag, completion) => self.on_ended(task_tag, completion, outbox),
                News::Answered(task_tag, response) => self.on_answered(task_tag, response, outbox),
            }
        }
        self.news = news;
    }

    /// A command that was submitted just after its placeholder was aborted ends twice. The target has
    /// let go of its buffers by then, and the second time finds no command.
    fn on_ended(&mut self, task_tag: u32, completion: Completion, outbox: &mut Outbox) {
        let take = |queue: &mut VecDeque<Command>| queue.remove(with_tag(queue, task_tag)?);
        let Some(command) = take(&mut self.running).or_else(|| take(&mut self.waiting)) else {
            return;
        };
        self.cost -= if command.is_granted { command.cost() } else { 0 };
        match completion.outcome {
            // SAM-5 5.6 leaves an aborted command without a response.
            Outcome::Aborted | Outcome::Reset => outbox.reopen_window(),
            Outcome::Unreachable => self.wire.cut(),
            _ => {
                let aborts = self
                    .functions
                    .iter_mut()
                    .filter(|one| one.function == Function::AbortTask(task_tag.into()));
                aborts.for_each(|abort| abort.is_found = false);
                outbox.respond(Response::new(command, completion));
            }
        }
    }

    fn has_command(&self, task_tag: u32) -> bool {
        with_tag(&self.waiting, task_tag).or(with_tag(&self.running, task_tag)).is_some()
    }

    pub fn on_function(&mut self, header: TmfRequestHeader, outbox: &mut Outbox) {
        let (task_tag, referenced) = (header.task_tag.get(), header.referenced_task_tag.get());
        let function = match header.function_code() {
            1 => Function::AbortTask(referenced.into()),
            2 => Function::AbortTaskSet,
            3 => Function::ClearAca,
            4 => Function::ClearTaskSet,
            5 => Function::LogicalUnitReset,
            6 => Function::TargetWarmReset,
            7 => Function::TargetColdReset,
            8 => return answer(outbox, task_tag, Answer::NoReassignment),
            9 => Function::QueryTask(referenced.into()),
            10 => Function::QueryTaskSet,
            11 => Function::NexusReset,
            12 => Function::QueryAsynchronousEvent,
            _ => return answer(outbox, task_tag, Answer::NotSupported),
        };
        let is_for_target = matches!(
            function,
            Function::TargetWarmReset | Function::TargetColdReset | Function::NexusReset
        );
        if decode_lun(header.lun) != 0 && !is_for_target {
            return answer(outbox, task_tag, Answer::NoSuchLun);
        } else if self.functions.len() == MAX_FUNCTIONS
            || self.functions.iter().any(|one| one.header.task_tag.get() == task_tag)
        {
            return answer(outbox, task_tag, Answer::Rejected);
        }
        // It must find every command that was sent before it.
        self.dispatch(outbox);
        let is_found = self.has_command(referenced);
        self.functions.push(Managing { header, function, is_found });
        let wire = self.wire.clone();
        self.target.manage_then(
            self.nexus,
            function,
            Box::new(move |response| wire.post(News::Answered(task_tag, response))),
        );
        self.collect(outbox);
    }

    fn on_answered(&mut self, task_tag: u32, response: FunctionResponse, outbox: &mut Outbox) {
        let Some(index) =
            self.functions.iter().position(|one| one.header.task_tag.get() == task_tag)
        else {
            return;
        };
        let Managing { header, function, is_found } = self.functions.remove(index);
        let (referenced, cmd_sn) = (header.referenced_task_tag.get(), header.cmd_sn.get());
        let verdict = match (response, function) {
            (FunctionResponse::Unreachable, _) => return self.wire.cut(),
            (FunctionResponse::Rejected, _) => Answer::Rejected,
            (FunctionResponse::Succeeded, _) => Answer::Succeeded,
            (_, Function::AbortTask(_)) if is_found => Answer::Complete,
            // It was waiting for a lower CmdSN when the target looked for it.
            (_, Function::AbortTask(_)) if self.has_command(referenced) => Answer::Rejected,
            (_, Function::AbortTask(_)) => {
                match outbox.window.abort(referenced, header.ref_cmd_sn.get(), cmd_sn) {
                    true => Answer::Complete,
                    false => Answer::NoSuchTask,
                }
            }
            (
                _,
                Function::AbortTaskSet
                | Function::ClearTaskSet
                | Function::LogicalUnitReset
                | Function::TargetWarmReset,
            ) => {
                outbox.window.abort_all(cmd_sn);
                Answer::Complete
            }
            (_, Function::TargetColdReset | Function::NexusReset) => {
                self.last_function = Some(function);
                Answer::Complete
            }
            _ => Answer::Complete,
        };
        answer(outbox, task_tag, verdict);
    }
}

/// At error recovery level 0 the nexus goes with the connection.
impl Drop for Tasks {
    fn drop(&mut self) {
        self.target.detach(self.nexus);
        let mut left = self.running.len();
        loop {
            self.news.clear();
            self.wire.take_news(&mut self.news);
            left -= self.news.iter().filter(|news| matches!(news, News::Ended(..))).count();
            if left == 0 {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
}
