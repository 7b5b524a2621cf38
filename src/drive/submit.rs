//! Sending commands from within the process, with no socket.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::TryRecvError;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::clock::MAX_TIME;
use super::handle::Drive;
use super::inner::DriveInner;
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
    data_out: Vec<u8>,
    data_in: Vec<u8>,
    protection_out: Vec<u8>,
    protection_in: Vec<u8>,
}

impl Command {
    /// A SIMPLE command to LUN 0 that moves no data. A CDB has up to 32 bytes; more are ignored.
    pub fn new(cdb: &[u8]) -> Self {
        Self { cdb: Cdb::new(cdb), ..Self::default() }
    }

    /// Gives it a Data-Out Buffer.
    pub fn data_out(self, data: impl Into<Vec<u8>>) -> Self {
        Self { data_out: data.into(), ..self }
    }

    /// Gives it a Data-In Buffer of `len` bytes.
    pub fn data_in(self, len: usize) -> Self {
        Self { data_in: vec![0; len], ..self }
    }

    /// Sends protection information apart from the data, not interleaved with it.
    pub fn protection_out(self, protection: impl Into<Vec<u8>>) -> Self {
        Self { protection_out: protection.into(), ..self }
    }

    /// Receives `len` bytes of protection information apart from the data.
    pub fn protection_in(self, len: usize) -> Self {
        Self { protection_in: vec![0; len], ..self }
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
    pub(crate) fn into_task(self, nexus: Nexus, is_internal: bool) -> (Task, Arc<ResponseSlot>) {
        static NEXT_TAG: AtomicU64 = AtomicU64::new(1 << 63);
        let Self { cdb, attribute, tag, lun, .. } = self;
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
        for (buffer, bytes) in [
            (&mut request.data_out, self.data_out),
            (&mut request.data_in, self.data_in),
            (&mut request.protection_out, self.protection_out),
            (&mut request.protection_in, self.protection_in),
        ] {
            let len = bytes.len();
            buffer.set_vec(bytes, len);
        }
        let slot = Arc::new(ResponseSlot::default());
        (Task::new(request, slot.clone()), slot)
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
pub(crate) struct ResponseSlot {
    response: Mutex<Option<Response>>,
    completed: Condvar,
}

impl ResponseSlot {
    /// Waits for the response, until `deadline` on the drive's clock if there is a deadline. `run_timers` runs the
    /// drive's timers, and returns the time until the next timer.
    pub(super) fn wait_until(
        &self,
        inner: &DriveInner,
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
                .map_or(Duration::MAX, |deadline| deadline.saturating_sub(inner.clock.now()));
            if response.is_some() || remaining.is_zero() {
                return response.take();
            }
            let step = until_timer.min(remaining);
            if inner.clock.is_simulated() && (inner.has_timer() || deadline.is_some()) {
                inner.clock.advance(step);
            } else {
                // Another thread may start a timer or advance the clock, and neither signals the condition variable.
                self.completed.wait_for(&mut response, step.min(Duration::from_millis(10)));
            }
        }
    }

    /// Like [`Self::wait_until`] without a deadline.
    pub(super) fn wait(&self, inner: &DriveInner, run_timers: impl Fn() -> Duration) -> Response {
        self.wait_until(inner, None, run_timers)
            .expect("only a deadline ends a wait without a response")
    }

    /// Takes the answer to a task that has ended.
    pub fn ended(&self) -> Option<Response> {
        self.response.lock().take()
    }
}

impl Origin for ResponseSlot {
    fn complete(&self, mut request: Box<Request>, completion: &Completion) {
        let Completion { outcome, status_qualifier, transferred, also_received, .. } = *completion;
        let residual = (request.data_out.len() + request.data_in.len())
            .saturating_sub(transferred + also_received);
        let (mut data, protection) = (request.data_in.take_vec(), request.protection_in.take_vec());
        data.truncate(transferred);
        let sense = completion.sense.map(|sense| sense.as_bytes().to_vec()).unwrap_or_default();
        *self.response.lock() =
            Some(Response { outcome, sense, status_qualifier, data, protection, residual });
        self.completed.notify_all();
    }
}

/// A command that has been sent. Dropping this does not abort it.
pub struct Pending<'a> {
    drive: &'a Drive,
    slot: Arc<ResponseSlot>,
}

impl Pending<'_> {
    /// Whether the command has ended.
    pub fn is_done(&self) -> bool {
        self.drive.run_timers();
        self.slot.response.lock().is_some()
    }

    /// Waits for the command to end. A simulated clock moves on by itself meanwhile.
    pub fn wait(self) -> Response {
        self.slot.wait(&self.drive.inner, || self.drive.run_timers())
    }

    /// Waits at most `timeout` for the command to end. After a time-out this returns `Err(self)`, and the command
    /// stays in the drive, so you can abort the command or wait again.
    ///
    /// The time is measured on [the drive's clock](Drive::clock). A simulated clock jumps forward until the command
    /// ends or `timeout` has passed, so the call does not sleep. A timeout that goes beyond the clock's range of 400
    /// years, such as [`Duration::MAX`], never expires.
    pub fn wait_timeout(self, timeout: Duration) -> Result<Response, Self> {
        let inner = &self.drive.inner;
        let deadline =
            inner.clock.now().checked_add(timeout).filter(|&deadline| deadline <= MAX_TIME);
        self.slot.wait_until(inner, deadline, || self.drive.run_timers()).ok_or(self)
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
        let is_write = !command.data_out.is_empty();
        self.send(nexus, command, is_write.then_some(&mut run_directly)).wait()
    }

    /// Sends a command without waiting.
    pub fn submit(&self, nexus: Nexus, command: Command) -> Pending<'_> {
        self.send(nexus, command, None)
    }

    fn send(&self, nexus: Nexus, command: Command, hook: Option<BlockingHook>) -> Pending<'_> {
        let (task, slot) = command.into_task(nexus, false);
        self.submit_polled(task, hook);
        self.stop_polling();
        Pending { drive: self, slot }
    }

    /// Sends a task management function, and waits until every command that it aborts has ended.
    pub fn task_management(&self, nexus: Nexus, function: Function) -> FunctionResponse {
        let (sender, receiver) = std::sync::mpsc::channel();
        self.submit_function(
            nexus,
            function,
            Box::new(move |response| sender.send(response).unwrap_or(())),
        );
        loop {
            match receiver.try_recv() {
                Ok(response) => return response,
                Err(TryRecvError::Disconnected) => return FunctionResponse::Unreachable,
                Err(TryRecvError::Empty) => {}
            }
            let until_timer = self.run_timers();
            if let Ok(response) = receiver.recv_timeout(until_timer.min(Duration::from_millis(1))) {
                return response;
            } else if self.inner.clock.is_simulated() && self.inner.lock().delays_a_function() {
                self.inner.clock.advance(until_timer);
            }
        }
    }
}
