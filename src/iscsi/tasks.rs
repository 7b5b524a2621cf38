//! Passes a session's commands and task management functions (TMFs) to its target, and queues their responses.

use std::collections::VecDeque;
use std::sync::Arc;

use super::command::IscsiCommand;
use super::connection::{IscsiConnection, PlaceholderHandler, TargetEvent};
use super::headers::{FINAL, TmfRequestHeader, TmfResponseHeader, decode_lun, opcode};
use super::pdu::{ConnectionError, Pdu};
use super::response::CompletedCommand;
use super::send_queue::{RejectReason, SendQueue};
use super::window::MAX_OUTSTANDING_COMMANDS;
use crate::scsi::{
    Completion, Nexus, Outcome, Request, ScsiStatus, Task, TaskManagementFunction,
    TaskManagementResponse,
};
use crate::shelf::Target;

/// The limit on the buffer memory of a session's commands. A single command may exceed the limit.
const MAX_SESSION_MEMORY: usize = 32 << 20;
/// How many immediate commands the session accepts beyond a full command window.
const MAX_IMMEDIATE: usize = 8;
/// The session rejects a further TMF while this many have not completed.
const MAX_PENDING_TMFS: usize = 16;

/// RFC 7143 11.6.1, and RFC 7144 6.4.
#[derive(Clone, Copy)]
enum TmfResponseCode {
    Complete = 0,
    NoSuchTask = 1,
    NoSuchLun = 2,
    ReassignmentNotSupported = 4,
    NotSupported = 5,
    Succeeded = 7,
    Rejected = 255,
}

/// A task management function that the target has not completed yet.
struct PendingTmf {
    header: TmfRequestHeader,
    function: TaskManagementFunction,
    /// For ABORT TASK: the command existed when the TMF arrived, and has not completed normally since.
    is_found: bool,
}

/// The outstanding commands and task management functions of a normal session.
pub struct SessionTasks {
    target: Arc<dyn Target>,
    nexus: Nexus,
    connection: Arc<IscsiConnection>,
    /// Commands that wait for memory, for data or for an older command, in order of arrival.
    waiting: VecDeque<IscsiCommand>,
    /// Commands submitted to the target, which is using their buffers.
    running: VecDeque<IscsiCommand>,
    /// The buffer memory allocated to the commands in `waiting` and `running`.
    memory_len: usize,
    pending_tmfs: Vec<PendingTmf>,
    last_transfer_tag: u32,
    last_serial: u64,
    /// The number of requests that the target has not returned. An abort can end a command before that.
    requests_at_target: usize,
    #[expect(clippy::vec_box, reason = "tasks take the boxes as they are")]
    spare_requests: Vec<Box<Request>>,
    /// Empty between calls. It is a field so that its allocation is reused.
    events: Vec<TargetEvent>,
    /// A completed TMF that closes the session: TARGET COLD RESET or I_T NEXUS RESET.
    pub closing_tmf: Option<TaskManagementFunction>,
}

fn position_of_tag(commands: &VecDeque<IscsiCommand>, task_tag: u32) -> Option<usize> {
    commands.iter().position(|command| command.header.task_tag.get() == task_tag)
}

fn send_tmf_response(send_queue: &mut SendQueue, task_tag: u32, code: TmfResponseCode) {
    let header = TmfResponseHeader {
        opcode: opcode::TMF_RESPONSE,
        flags: FINAL,
        response: code as u8,
        task_tag: task_tag.into(),
        ..Default::default()
    };
    send_queue.push(header, Vec::new());
}

impl SessionTasks {
    pub fn attach(target: Arc<dyn Target>, nexus: Nexus, connection: Arc<IscsiConnection>) -> Self {
        target.attach(nexus);
        Self {
            target,
            nexus,
            connection,
            waiting: VecDeque::new(),
            running: VecDeque::new(),
            memory_len: 0,
            pending_tmfs: Vec::new(),
            last_transfer_tag: 0,
            last_serial: 0,
            requests_at_target: 0,
            spare_requests: Vec::new(),
            events: Vec::new(),
            closing_tmf: None,
        }
    }

    /// The number of commands that have not completed.
    pub fn len(&self) -> usize {
        self.waiting.len() + self.running.len()
    }

    pub fn on_command(&mut self, pdu: &Pdu, send_queue: &mut SendQueue) {
        let task_tag = pdu.header.task_tag.get();
        if pdu.header.is_immediate()
            && self.len() + send_queue.commands >= MAX_OUTSTANDING_COMMANDS as usize + MAX_IMMEDIATE
        {
            return send_queue.reject(&pdu.header, RejectReason::TooManyImmediate);
        } else if self.has_command(task_tag) {
            return send_queue.reject(&pdu.header, RejectReason::TaskInProgress);
        }
        self.last_serial += 1;
        match IscsiCommand::parse(
            pdu,
            self.last_serial,
            &send_queue.params,
            &mut send_queue.buffer_pool,
        ) {
            Some(command) => self.waiting.push_back(command),
            None => send_queue.reject(&pdu.header, RejectReason::InvalidField),
        }
        if self.waiting.len() == 1 {
            self.dispatch(send_queue);
        }
    }

    /// Handles a Data-Out PDU. Data for an unknown command is ignored, because the command may just have been
    /// aborted.
    pub fn on_data(
        &mut self,
        pdu: &Pdu,
        send_queue: &mut SendQueue,
    ) -> Result<(), ConnectionError> {
        match position_of_tag(&self.waiting, pdu.header.task_tag.get()) {
            Some(index) => self.waiting[index].receive(pdu),
            None => send_queue.window.queue_early_data(pdu),
        }
    }

    /// Allocates buffers in order of arrival, sends R2Ts, and submits the commands that are ready. Returns whether
    /// it queued an R2T or submitted a command.
    pub fn dispatch(&mut self, send_queue: &mut SendQueue) -> bool {
        let (mut index, mut has_memory, mut made_progress) = (0, true, false);
        while let Some(command) =
            self.waiting.get_mut(index).filter(|_| !self.connection.is_shut_down())
        {
            if !command.has_buffers {
                let used = self.memory_len + send_queue.memory_len;
                has_memory &= used == 0 || used + command.memory_len() <= MAX_SESSION_MEMORY;
                if has_memory || command.memory_len() == 0 {
                    self.memory_len += command.memory_len();
                    command.allocate_buffers(&mut send_queue.buffer_pool);
                }
            }
            if command.has_buffers
                && let Some(r2t) = command.next_r2t(&send_queue.params, &mut self.last_transfer_tag)
            {
                send_queue.push(r2t, Vec::new());
                made_progress = true;
            }
            let command = &self.waiting[index];
            let is_ready = command.has_all_data()
                && self.waiting.range(..index).all(|older| command.may_overtake(older));
            match is_ready.then(|| self.waiting.remove(index)).flatten() {
                Some(command) => {
                    self.submit(command, send_queue);
                    made_progress = true;
                }
                None => {
                    self.add_placeholder(index);
                    index += 1;
                }
            }
        }
        made_progress
    }

    /// Lets the target abort a waiting command, whichever initiator asks for that.
    fn add_placeholder(&mut self, index: usize) {
        let command = &mut self.waiting[index];
        if !command.has_placeholder {
            let mut request = Box::new(Request { nexus: self.nexus, ..Request::default() });
            command.fill_request_fields(&mut request);
            command.has_placeholder = true;
            let handler = Arc::new(PlaceholderHandler(self.connection.clone()));
            self.target.add_placeholder(Task::new(request, handler));
        }
    }

    fn submit(&mut self, mut command: IscsiCommand, send_queue: &mut SendQueue) {
        if let Some(failure) = command.failure {
            if command.has_placeholder {
                self.target.withdraw_placeholder(self.nexus, command.header.task_tag.into());
            }
            let completion = Completion {
                sense: Some(failure.to_fixed_format()),
                ..Outcome::Status(ScsiStatus::CheckCondition).into()
            };
            self.memory_len -= command.memory_len();
            return send_queue.push_response(CompletedCommand::new(command, completion));
        }
        let mut request = self.spare_requests.pop().unwrap_or_default();
        (request.nexus, request.allows_partial_write) = (self.nexus, command.header.is_write());
        command.fill_request(&mut request);
        self.running.push_back(command);
        self.requests_at_target += 1;
        self.target.submit_task(Task::new(request, self.connection.clone()));
    }

    /// Handles the completions that the target has posted, and queues their responses.
    pub fn process_events(&mut self, send_queue: &mut SendQueue) {
        let mut events = std::mem::take(&mut self.events);
        self.connection.take_events(&mut events);
        for event in events.drain(..) {
            match event {
                TargetEvent::Completed(mut request, completion) => {
                    self.requests_at_target -= 1;
                    let buffers = (request.data_out.take_vec(), request.data_in.take_vec());
                    if let Some(mut command) = self.remove_command(request.transport_id) {
                        (command.data_out, command.data_in) = buffers;
                        self.on_completed(command, completion, send_queue);
                    }
                    self.spare_requests.push(request);
                }
                TargetEvent::Aborted(serial, completion) => {
                    if let Some(command) = self.remove_command(serial) {
                        self.on_completed(command, completion, send_queue);
                    }
                }
                TargetEvent::TmfCompleted(task_tag, response) => {
                    self.on_tmf_completed(task_tag, response, send_queue)
                }
            }
        }
        self.events = events;
    }

    /// A command that was submitted just after its placeholder was aborted completes twice. The second completion
    /// finds no command, even if the initiator has reused the task tag by then.
    fn remove_command(&mut self, serial: u64) -> Option<IscsiCommand> {
        [&mut self.running, &mut self.waiting].into_iter().find_map(|queue| {
            queue.remove(queue.iter().position(|command| command.serial == serial)?)
        })
    }

    fn on_completed(
        &mut self,
        command: IscsiCommand,
        completion: Completion,
        send_queue: &mut SendQueue,
    ) {
        let task_tag = command.header.task_tag.get();
        self.memory_len -= if command.has_buffers { command.memory_len() } else { 0 };
        match completion.outcome {
            // SAM-5 5.6 leaves an aborted command without a response.
            Outcome::Aborted | Outcome::Reset => send_queue.reopen_window(),
            Outcome::Unreachable => self.connection.shut_down(),
            _ => {
                let aborts = self.pending_tmfs.iter_mut().filter(|tmf| {
                    tmf.function == TaskManagementFunction::AbortTask(task_tag.into())
                });
                aborts.for_each(|abort| abort.is_found = false);
                send_queue.push_response(CompletedCommand::new(command, completion));
            }
        }
    }

    fn has_command(&self, task_tag: u32) -> bool {
        position_of_tag(&self.waiting, task_tag)
            .or(position_of_tag(&self.running, task_tag))
            .is_some()
    }

    /// Handles a Task Management Function Request. The function codes are from 11.5.1 and RFC 7144.
    pub fn on_tmf(&mut self, header: TmfRequestHeader, send_queue: &mut SendQueue) {
        let (task_tag, referenced_tag) = (header.task_tag.get(), header.referenced_task_tag.get());
        let function = match header.function_code() {
            1 => TaskManagementFunction::AbortTask(referenced_tag.into()),
            2 => TaskManagementFunction::AbortTaskSet,
            3 => TaskManagementFunction::ClearAca,
            4 => TaskManagementFunction::ClearTaskSet,
            5 => TaskManagementFunction::LogicalUnitReset,
            6 => TaskManagementFunction::TargetWarmReset,
            7 => TaskManagementFunction::TargetColdReset,
            8 => {
                return send_tmf_response(
                    send_queue,
                    task_tag,
                    TmfResponseCode::ReassignmentNotSupported,
                );
            }
            9 => TaskManagementFunction::QueryTask(referenced_tag.into()),
            10 => TaskManagementFunction::QueryTaskSet,
            11 => TaskManagementFunction::NexusReset,
            12 => TaskManagementFunction::QueryAsynchronousEvent,
            _ => return send_tmf_response(send_queue, task_tag, TmfResponseCode::NotSupported),
        };
        let is_for_target = matches!(
            function,
            TaskManagementFunction::TargetWarmReset
                | TaskManagementFunction::TargetColdReset
                | TaskManagementFunction::NexusReset
        );
        if decode_lun(header.lun) != 0 && !is_for_target {
            return send_tmf_response(send_queue, task_tag, TmfResponseCode::NoSuchLun);
        } else if self.pending_tmfs.len() == MAX_PENDING_TMFS
            || self.pending_tmfs.iter().any(|tmf| tmf.header.task_tag.get() == task_tag)
        {
            return send_tmf_response(send_queue, task_tag, TmfResponseCode::Rejected);
        }
        // The TMF must see every command that was sent before it.
        self.dispatch(send_queue);
        let is_found = self.has_command(referenced_tag);
        self.pending_tmfs.push(PendingTmf { header, function, is_found });
        let connection = self.connection.clone();
        self.target.submit_function(
            self.nexus,
            function,
            Box::new(move |response| {
                connection.post(TargetEvent::TmfCompleted(task_tag, response))
            }),
        );
        self.process_events(send_queue);
    }

    fn on_tmf_completed(
        &mut self,
        task_tag: u32,
        response: TaskManagementResponse,
        send_queue: &mut SendQueue,
    ) {
        let Some(index) =
            self.pending_tmfs.iter().position(|tmf| tmf.header.task_tag.get() == task_tag)
        else {
            return;
        };
        let PendingTmf { header, function, is_found } = self.pending_tmfs.remove(index);
        let (referenced_tag, cmd_sn) = (header.referenced_task_tag.get(), header.cmd_sn.get());
        let code = match (response, function) {
            (TaskManagementResponse::Unreachable, _) => return self.connection.shut_down(),
            (TaskManagementResponse::Rejected, _) => TmfResponseCode::Rejected,
            (TaskManagementResponse::Succeeded, _) => TmfResponseCode::Succeeded,
            (_, TaskManagementFunction::AbortTask(_)) if is_found => TmfResponseCode::Complete,
            // The command was still waiting for a lower CmdSN when the target looked for it.
            (_, TaskManagementFunction::AbortTask(_)) if self.has_command(referenced_tag) => {
                TmfResponseCode::Rejected
            }
            (_, TaskManagementFunction::AbortTask(_)) => {
                match send_queue.window.abort(referenced_tag, header.ref_cmd_sn.get(), cmd_sn) {
                    true => TmfResponseCode::Complete,
                    false => TmfResponseCode::NoSuchTask,
                }
            }
            (
                _,
                TaskManagementFunction::AbortTaskSet
                | TaskManagementFunction::ClearTaskSet
                | TaskManagementFunction::LogicalUnitReset
                | TaskManagementFunction::TargetWarmReset,
            ) => {
                send_queue.window.abort_all(cmd_sn);
                TmfResponseCode::Complete
            }
            (_, TaskManagementFunction::TargetColdReset | TaskManagementFunction::NexusReset) => {
                self.closing_tmf = Some(function);
                TmfResponseCode::Complete
            }
            _ => TmfResponseCode::Complete,
        };
        send_tmf_response(send_queue, task_tag, code);
    }
}

/// At error recovery level 0, closing the connection is an I_T nexus loss. Dropping waits until the target has
/// returned every running command, so that none of them can overlap the nexus's next session.
impl Drop for SessionTasks {
    fn drop(&mut self) {
        self.target.detach(self.nexus);
        loop {
            self.events.clear();
            self.connection.take_events(&mut self.events);
            self.requests_at_target -= self
                .events
                .iter()
                .filter(|event| matches!(event, TargetEvent::Completed(..)))
                .count();
            if self.requests_at_target == 0 {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
}
