//! Sends commands and task management functions to a drive from within the process, with no transport.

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
    Cdb, Completion, CompletionHandler, Nexus, Outcome, Request, ScsiStatus, Task, TaskAttribute,
    TaskManagementFunction, TaskManagementResponse,
};

/// A SCSI command with its buffers, to pass to [`Drive::execute`] or [`Drive::submit`].
#[derive(Clone, Debug, Default)]
pub struct ScsiCommand {
    cdb: Cdb,
    attribute: TaskAttribute,
    tag: Option<u64>,
    lun: u64,
    data_out: Vec<u8>,
    data_in: Vec<u8>,
    protection_out: Vec<u8>,
    protection_in: Vec<u8>,
}

impl ScsiCommand {
    /// Makes a command for LUN 0, with the SIMPLE task attribute and no buffers. A short `cdb` is padded with zeros,
    /// and bytes after the first 32 are ignored.
    pub fn new(cdb: &[u8]) -> Self {
        Self { cdb: Cdb::new(cdb), ..Self::default() }
    }

    /// Sets the data to send to the drive (the Data-Out Buffer).
    pub fn data_out(self, data: impl Into<Vec<u8>>) -> Self {
        Self { data_out: data.into(), ..self }
    }

    /// Provides room for `len` bytes of data from the drive (the Data-In Buffer).
    pub fn data_in(self, len: usize) -> Self {
        Self { data_in: vec![0; len], ..self }
    }

    /// Sends protection information in a separate buffer, as with DIX, instead of interleaved with the data.
    pub fn protection_out(self, protection: impl Into<Vec<u8>>) -> Self {
        Self { protection_out: protection.into(), ..self }
    }

    /// Provides a separate buffer for `len` bytes of protection information from the drive, as with DIX.
    pub fn protection_in(self, len: usize) -> Self {
        Self { protection_in: vec![0; len], ..self }
    }

    /// Sets the task attribute.
    pub fn attribute(self, attribute: TaskAttribute) -> Self {
        Self { attribute, ..self }
    }

    /// Sets the tag, by which a task management function can refer to the command. By default, each command gets a
    /// unique tag of 2⁶³ or above.
    pub fn tag(self, tag: u64) -> Self {
        Self { tag: Some(tag), ..self }
    }

    /// Sets the logical unit number. The default is 0.
    pub fn lun(self, lun: u64) -> Self {
        Self { lun, ..self }
    }

    /// Converts the command to a task, and returns the task with the slot that will receive its response.
    /// `is_internal` marks a command that a copy command, such as EXTENDED COPY, sends on behalf of `nexus`.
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

/// The result of a command: its status, its sense data and the data that the drive returned.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ScsiResponse {
    /// The SCSI status, or the reason why the command has no status.
    pub outcome: Outcome,
    /// The sense data. It is empty except after CHECK CONDITION, or after GOOD for a command duration limit with
    /// policy Dh.
    pub sense: Vec<u8>,
    /// The scope and the qualifier that came with the status (SAM-5 5.3.2), or zero.
    pub status_qualifier: u16,
    /// The data that the drive returned. It may be shorter than the Data-In Buffer.
    pub data: Vec<u8>,
    /// The buffer that the command's `protection_in` provided, at its full length.
    pub protection: Vec<u8>,
    /// The number of bytes in the Data-In and Data-Out Buffers that were not transferred.
    pub residual: usize,
}

impl ScsiResponse {
    /// Whether the status is GOOD.
    pub fn is_good(&self) -> bool {
        self.outcome == Outcome::Status(ScsiStatus::Good)
    }

    /// The sense key, ASC and ASCQ, from sense data in fixed or descriptor format. `None` if there is no sense data.
    pub fn sense_code(&self) -> Option<(u8, u8, u8)> {
        match self.sense[..] {
            [0x72 | 0x73, key, asc, ascq, ..] => Some((key, asc, ascq)),
            [_, _, key, _, _, _, _, _, _, _, _, _, asc, ascq, ..] => Some((key & 0xf, asc, ascq)),
            _ => None,
        }
    }
}

/// Holds the response to one command until the sender takes it.
#[derive(Default)]
pub(crate) struct ResponseSlot {
    response: Mutex<Option<ScsiResponse>>,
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
    ) -> Option<ScsiResponse> {
        loop {
            if let Some(response) = self.take_response() {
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
    pub(super) fn wait(
        &self,
        inner: &DriveInner,
        run_timers: impl Fn() -> Duration,
    ) -> ScsiResponse {
        self.wait_until(inner, None, run_timers)
            .expect("only a deadline ends a wait without a response")
    }

    /// Takes the response, if the command has ended.
    pub fn take_response(&self) -> Option<ScsiResponse> {
        self.response.lock().take()
    }
}

impl CompletionHandler for ResponseSlot {
    fn complete(&self, mut request: Box<Request>, completion: &Completion) {
        let Completion { outcome, status_qualifier, transferred, bidirectional_out_len, .. } =
            *completion;
        let residual = (request.data_out.len() + request.data_in.len())
            .saturating_sub(transferred + bidirectional_out_len);
        let (mut data, protection) = (request.data_in.take_vec(), request.protection_in.take_vec());
        data.truncate(transferred);
        let sense = completion.sense.map(|sense| sense.as_bytes().to_vec()).unwrap_or_default();
        *self.response.lock() =
            Some(ScsiResponse { outcome, sense, status_qualifier, data, protection, residual });
        self.completed.notify_all();
    }
}

/// A command that [`Drive::submit`] has sent. Dropping this value does not abort the command.
pub struct PendingCommand<'a> {
    drive: &'a Drive,
    slot: Arc<ResponseSlot>,
}

impl PendingCommand<'_> {
    /// Whether the command has ended.
    pub fn is_done(&self) -> bool {
        self.drive.run_timers();
        self.slot.response.lock().is_some()
    }

    /// Waits for the command to end. Meanwhile, a simulated clock jumps forward from timer to timer. If the command
    /// may hang, use [`Self::wait_timeout`].
    pub fn wait(self) -> ScsiResponse {
        self.slot.wait(&self.drive.inner, || self.drive.run_timers())
    }

    /// Waits at most `timeout` for the command to end. After a time-out this returns `Err(self)`, and the command
    /// stays in the drive, so you can abort the command or wait again.
    ///
    /// The time is measured on [the drive's clock](Drive::clock). A simulated clock jumps forward until the command
    /// ends or `timeout` has passed, so the call does not sleep. A timeout that goes beyond the clock's range of 400
    /// years, such as [`Duration::MAX`], never expires.
    pub fn wait_timeout(self, timeout: Duration) -> Result<ScsiResponse, Self> {
        let inner = &self.drive.inner;
        let deadline =
            inner.clock.now().checked_add(timeout).filter(|&deadline| deadline <= MAX_TIME);
        self.slot.wait_until(inner, deadline, || self.drive.run_timers()).ok_or(self)
    }
}

impl fmt::Debug for PendingCommand<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingCommand").finish_non_exhaustive()
    }
}

impl Drive {
    /// Sends a command through `nexus`, and waits for the command to end.
    pub fn execute(&self, nexus: Nexus, command: ScsiCommand) -> ScsiResponse {
        // The caller waits anyway, so a write runs on the caller's thread and not on a pool thread.
        let is_write = !command.data_out.is_empty();
        self.send(nexus, command, is_write.then_some(&mut run_directly)).wait()
    }

    /// Sends a command through `nexus`, and returns without waiting for the command to end.
    pub fn submit(&self, nexus: Nexus, command: ScsiCommand) -> PendingCommand<'_> {
        self.send(nexus, command, None)
    }

    fn send(
        &self,
        nexus: Nexus,
        command: ScsiCommand,
        hook: Option<BlockingHook>,
    ) -> PendingCommand<'_> {
        let (task, slot) = command.into_task(nexus, false);
        self.submit_polled(task, hook);
        self.stop_polling();
        PendingCommand { drive: self, slot }
    }

    /// Sends a task management function, such as ABORT TASK or LOGICAL UNIT RESET, through `nexus`. Returns when
    /// every command that the function aborts has ended.
    pub fn task_management(
        &self,
        nexus: Nexus,
        function: TaskManagementFunction,
    ) -> TaskManagementResponse {
        let (sender, receiver) = std::sync::mpsc::channel();
        self.submit_function(
            nexus,
            function,
            Box::new(move |response| sender.send(response).unwrap_or(())),
        );
        loop {
            match receiver.try_recv() {
                Ok(response) => return response,
                Err(TryRecvError::Disconnected) => return TaskManagementResponse::Unreachable,
                Err(TryRecvError::Empty) => {}
            }
            let until_timer = self.run_timers();
            if let Ok(response) = receiver.recv_timeout(until_timer.min(Duration::from_millis(1))) {
                return response;
            } else if self.inner.clock.is_simulated() && self.inner.lock().has_delayed_function() {
                self.inner.clock.advance(until_timer);
            }
        }
    }
}
