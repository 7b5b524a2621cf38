//! Sending commands from within the process, with no socket.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::TryRecvError;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::clock::MAX_TIME;
use super::handle::Drive;
use super::inner::Core;
use crate::scsi::target::{BlockingHook, PolledTarget, Target, run_directly};
use crate::scsi::{
    Attribute, Cdb, Completion, Function, FunctionResponse, Nexus, Origin, Outcome, Request,
    Status, Task,
};

/// A command to send.
#[derive(Clone, Debug, Default)]
pub struct Command {
    cdb: Cdb,
    attribute: Attribute,
    tag: Option<u64>,
    lun: u64,
    /// Data out, data in, and protection information out and in.
    buffers: [Vec<u8>; 4],
}

impl Command {
    /// A SIMPLE command to LUN 0 that moves no data. A CDB has up to 32 bytes; more are ignored.
    pub fn new(cdb: &[u8]) -> Self {
        Self { cdb: Cdb::new(cdb), ..Self::default() }
    }

    /// Gives it a Data-Out Buffer.
    pub fn data_out(self, data: impl Into<Vec<u8>>) -> Self {
        self.with_buffer(0, data.into())
    }

    /// Gives it a Data-In Buffer of `len` bytes.
    pub fn data_in(self, len: usize) -> Self {
        self.with_buffer(1, vec![0; len])
    }

    /// Sends protection information apart from the data, not interleaved with it.
    pub fn protection_out(self, protection: impl Into<Vec<u8>>) -> Self {
        self.with_buffer(2, protection.into())
    }

    /// Receives `len` bytes of protection information apart from the data.
    pub fn protection_in(self, len: usize) -> Self {
        self.with_buffer(3, vec![0; len])
    }

    /// Sets its task attribute.
    pub fn attribute(self, attribute: Attribute) -> Self {
        Self { attribute, ..self }
    }

    /// Sets its tag. Without one it gets a tag of its own, at 2⁶³ or above.
    pub fn tag(self, tag: u64) -> Self {
        Self { tag: Some(tag), ..self }
    }

    /// Sends it to another logical unit than 0.
    pub fn lun(self, lun: u64) -> Self {
        Self { lun, ..self }
    }

    /// The task, and where its answer will be.
    pub(crate) fn into_task(self, nexus: Nexus, is_internal: bool) -> (Task, Arc<Exchange>) {
        static NEXT_TAG: AtomicU64 = AtomicU64::new(1 << 63);
        let Self { cdb, attribute, tag, lun, buffers } = self;
        let tag = tag.unwrap_or_else(|| NEXT_TAG.fetch_add(1, Ordering::Relaxed));
        let mut request = Box::new(Request {
            nexus,
            lun,
            tag,
            attribute,
            cdb,
            is_internal,
            ..Request::default()
        });
        let Request { data_out, data_in, protection_out, protection_in, .. } = &mut *request;
        for (buffer, bytes) in
            [data_out, data_in, protection_out, protection_in].into_iter().zip(buffers)
        {
            let len = bytes.len();
            buffer.set_vec(bytes, len);
        }
        let exchange = Arc::new(Exchange::default());
        (Task::new(request, exchange.clone()), exchange)
    }

    fn with_buffer(mut self, index: usize, buffer: Vec<u8>) -> Self {
        self.buffers[index] = buffer;
        self
    }
}

/// What came of a command.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Response {
    /// How it ended.
    pub outcome: Outcome,
    /// The sense data, after CHECK CONDITION or a duration limit with policy Dh.
    pub sense: Vec<u8>,
    /// The scope and the qualifier that came with the status (SAM-5 5.3.2), or zero.
    pub status_qualifier: u16,
    /// As much of the Data-In Buffer as was filled.
    pub data: Vec<u8>,
    /// The buffer for protection information apart from the data.
    pub protection: Vec<u8>,
    /// The bytes of the Data-In and Data-Out Buffers that were not used.
    pub residual: usize,
}

impl Response {
    /// Whether the status is GOOD.
    pub fn is_good(&self) -> bool {
        self.outcome == Outcome::Status(Status::Good)
    }

    /// The sense key, additional sense code and qualifier, in either format of sense data.
    pub fn sense_code(&self) -> Option<(u8, u8, u8)> {
        match self.sense[..] {
            [0x72 | 0x73, key, asc, ascq, ..] => Some((key, asc, ascq)),
            [_, _, key, _, _, _, _, _, _, _, _, _, asc, ascq, ..] => Some((key & 0xf, asc, ascq)),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Exchange {
    response: Mutex<Option<Response>>,
    ended: Condvar,
}

impl Exchange {
    /// Waits for the response, until `deadline` on the drive's clock if there is a deadline. `run_timers` runs the
    /// drive's timers, and returns the time until the next timer.
    pub(super) fn wait_until(
        &self,
        core: &Core,
        deadline: Option<Duration>,
        run_timers: impl Fn() -> Duration,
    ) -> Option<Response> {
        loop {
            if let Some(response) = self.ended() {
                return Some(response);
            }
            let until_timer = run_timers();
            let mut response = self.response.lock();
            let remaining = deadline
                .map_or(Duration::MAX, |deadline| deadline.saturating_sub(core.clock.now()));
            if response.is_some() || remaining.is_zero() {
                return response.take();
            }
            let step = until_timer.min(remaining);
            if core.clock.is_simulated() && (core.has_timer() || deadline.is_some()) {
                core.clock.advance(step);
            } else {
                // Another thread may start a timer or advance the clock, and neither signals the condition variable.
                self.ended.wait_for(&mut response, step.min(Duration::from_millis(10)));
            }
        }
    }

    /// Like [`Self::wait_until`] without a deadline.
    pub(super) fn wait(&self, core: &Core, run_timers: impl Fn() -> Duration) -> Response {
        self.wait_until(core, None, run_timers)
            .expect("only a deadline ends a wait without a response")
    }

    /// Takes the answer to a task that has ended.
    pub fn ended(&self) -> Option<Response> {
        self.response.lock().take()
    }
}

impl Origin for Exchange {
    fn complete(&self, mut request: Box<Request>, completion: &Completion) {
        let Completion { outcome, status_qualifier, transferred, also_received, .. } = *completion;
        let residual = (request.data_out.len() + request.data_in.len())
            .saturating_sub(transferred + also_received);
        let (mut data, protection) = (request.data_in.take_vec(), request.protection_in.take_vec());
        data.truncate(transferred);
        let sense = completion.sense.map(|sense| sense.as_bytes().to_vec()).unwrap_or_default();
        *self.response.lock() =
            Some(Response { outcome, sense, status_qualifier, data, protection, residual });
        self.ended.notify_all();
    }
}

/// A command that has been sent. Dropping this does not abort it.
pub struct Pending<'a> {
    drive: &'a Drive,
    exchange: Arc<Exchange>,
}

impl Pending<'_> {
    /// Whether the command has ended.
    pub fn is_done(&self) -> bool {
        self.drive.run_timers();
        self.exchange.response.lock().is_some()
    }

    /// Waits for the command to end. A simulated clock moves on by itself meanwhile.
    pub fn wait(self) -> Response {
        self.exchange.wait(&self.drive.core, || self.drive.run_timers())
    }

    /// Waits at most `timeout` for the command to end. After a time-out this returns `Err(self)`, and the command
    /// stays in the drive, so you can abort the command or wait again.
    ///
    /// The time is measured on [the drive's clock](Drive::clock). A simulated clock jumps forward until the command
    /// ends or `timeout` has passed, so the call does not sleep. A timeout that goes beyond the clock's range of 400
    /// years, such as [`Duration::MAX`], never expires.
    pub fn wait_timeout(self, timeout: Duration) -> Result<Response, Self> {
        let core = &self.drive.core;
        let deadline =
            core.clock.now().checked_add(timeout).filter(|&deadline| deadline <= MAX_TIME);
        self.exchange.wait_until(core, deadline, || self.drive.run_timers()).ok_or(self)
    }
}

impl fmt::Debug for Pending<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingCommand").finish_non_exhaustive()
    }
}

impl Drive {
    /// Sends a command and waits for its end.
    pub fn execute(&self, nexus: Nexus, command: Command) -> Response {
        // The caller of a write waits for it anyway, and so may as well carry it out.
        let writes = !command.buffers[0].is_empty();
        self.send(nexus, command, writes.then_some(&mut run_directly)).wait()
    }

    /// Sends a command without waiting.
    pub fn submit(&self, nexus: Nexus, command: Command) -> Pending<'_> {
        self.send(nexus, command, None)
    }

    fn send(&self, nexus: Nexus, command: Command, hook: Option<BlockingHook>) -> Pending<'_> {
        let (task, exchange) = command.into_task(nexus, false);
        self.submit_polled(task, hook);
        self.stop_polling();
        Pending { drive: self, exchange }
    }

    /// Sends a task management function, and waits until every command that it aborts has ended.
    pub fn task_management(&self, nexus: Nexus, function: Function) -> FunctionResponse {
        let (answer, answered) = std::sync::mpsc::channel();
        self.submit_function(
            nexus,
            function,
            Box::new(move |response| answer.send(response).unwrap_or(())),
        );
        loop {
            match answered.try_recv() {
                Ok(response) => return response,
                Err(TryRecvError::Disconnected) => return FunctionResponse::Unreachable,
                Err(TryRecvError::Empty) => {}
            }
            let next = self.run_timers();
            if let Ok(response) = answered.recv_timeout(next.min(Duration::from_millis(1))) {
                return response;
            } else if self.core.clock.is_simulated() && self.core.lock().delays_a_function() {
                self.core.clock.advance(next);
            }
        }
    }
}
