//! Tasks: the SCSI commands that a transport has passed to a target, and their results.

use std::ops::Deref;
use std::sync::Arc;

use super::cdb::Cdb;
use super::nexus::Nexus;
use super::sense::{Sense, SenseData};
use super::status::{ScsiStatus, TaskAttribute};
use crate::guest_memory::Buffer;

/// Identifies a task within a drive. Unlike a tag, an ID is never reused.
pub type TaskId = u64;

/// A command from an initiator, with its buffers. Transports reuse requests, so that a command allocates no memory.
#[derive(Default)]
pub struct Request {
    pub nexus: Nexus,
    pub lun: u64,
    /// The initiator's identifier for the command. ABORT TASK and QUERY TASK refer to the command by this tag.
    pub tag: u64,
    pub attribute: TaskAttribute,
    pub cdb: Cdb,
    pub data_out: Buffer,
    pub data_in: Buffer,
    /// Separate buffers for protection information (DIX). If they are empty, it is interleaved with the data.
    pub protection_out: Buffer,
    pub protection_in: Buffer,
    /// The HBA inserts and strips protection information if the buffers have no room for it.
    pub hba_handles_protection: bool,
    /// A copy command, such as EXTENDED COPY, sent this request on behalf of the nexus. The initiator never sees it.
    pub is_internal: bool,
    /// A write whose buffer is too short may write the whole blocks that it has, because the transport can report a
    /// residual overflow (RFC 7143 11.4.5.2).
    pub allows_partial_write: bool,
    /// The request follows another request of the same batch, so the drive need not read the clock again.
    pub continues_batch: bool,
    /// A placeholder with the same tag stood for this request while its data was arriving. If the placeholder was
    /// aborted, so is the request.
    pub has_placeholder: bool,
    /// The guest's buffer for the virtio-scsi response header. Only the virtio transport uses it.
    pub response_buffer: Buffer,
    /// The transport's own number for the request, such as the head of its descriptor chain. A target ignores it.
    pub transport_id: u64,
}

/// How a command ended: with a SCSI status, or for one of several reasons without a status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The command completed with this status.
    Status(ScsiStatus),
    /// A task management function or another command aborted the command.
    Aborted,
    /// A reset aborted the command.
    Reset,
    /// The port is down, or the drive has no power.
    Unreachable,
    /// The command failed on the link.
    TransportFailure,
    /// The CDB transfers more data than the command's buffers hold. The command was not executed.
    Overrun,
}

/// The result of a command inside the drive: its outcome, and its sense if it has any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommandResult {
    /// Any outcome that has no sense data.
    WithoutSense(Outcome),
    CheckCondition(Sense),
    /// GOOD status with sense data, as for a command that exceeds a duration limit whose policy is Dh.
    GoodWithSense(Sense),
}

impl CommandResult {
    pub const GOOD: Self = Self::status(ScsiStatus::Good);
    pub const RESERVATION_CONFLICT: Self = Self::status(ScsiStatus::ReservationConflict);
    pub const OVERRUN: Self = Self::WithoutSense(Outcome::Overrun);
    pub const ABORTED: Self = Self::WithoutSense(Outcome::Aborted);
    pub const RESET: Self = Self::WithoutSense(Outcome::Reset);
    pub const UNREACHABLE: Self = Self::WithoutSense(Outcome::Unreachable);

    #[inline]
    pub fn is_good(&self) -> bool {
        matches!(*self, Self::GOOD)
    }

    pub const fn status(status: ScsiStatus) -> Self {
        Self::WithoutSense(Outcome::Status(status))
    }
}

impl From<Sense> for CommandResult {
    fn from(sense: Sense) -> Self {
        Self::CheckCondition(sense)
    }
}

/// Everything that the transport needs to send a command's response to the initiator.
#[derive(Clone, Copy, Debug)]
pub struct Completion {
    pub outcome: Outcome,
    pub sense: Option<SenseData>,
    /// The status qualifier (SAM-5 5.3.2), or zero if there is none.
    pub status_qualifier: u16,
    /// The number of bytes transferred in the Data-In or Data-Out Buffer.
    pub transferred: usize,
    /// For a bidirectional command, the number of Data-Out bytes. `transferred` then counts the Data-In bytes.
    pub bidirectional_out_len: usize,
    /// If the buffer was too short, the number of bytes that the command needed. Otherwise zero.
    pub required_len: usize,
}

impl From<Outcome> for Completion {
    fn from(outcome: Outcome) -> Self {
        Self {
            outcome,
            sense: None,
            status_qualifier: 0,
            transferred: 0,
            bidirectional_out_len: 0,
            required_len: 0,
        }
    }
}

/// Receives the completion of a task. Each transport implements this trait.
pub trait CompletionHandler: Send + Sync {
    /// Returns the request to the transport. This runs under the drive's lock, so it must not call the drive.
    fn complete(&self, request: Box<Request>, completion: &Completion);
}

/// A request that completes exactly once. Completing a task consumes it, and dropping a task fails the command.
pub struct Task {
    /// Becomes `None` when the task completes, so that `drop` does not complete it again.
    request: Option<Box<Request>>,
    handler: Arc<dyn CompletionHandler>,
}

impl Task {
    pub fn new(request: Box<Request>, handler: Arc<dyn CompletionHandler>) -> Self {
        Self { request: Some(request), handler }
    }

    /// If the CDB is a valid extended CDB (XCDB), replaces it with the CDB that it contains and returns true.
    pub fn unwrap_extended_cdb(&mut self) -> bool {
        self.request
            .as_mut()
            .and_then(|request| request.cdb.inner_cdb().map(|cdb| request.cdb = cdb))
            .is_some()
    }

    /// Whether the data read so far really came from the initiator. False if the guest's memory file has shrunk.
    pub fn is_data_out_intact(&self) -> bool {
        self.data_out.is_intact()
    }

    pub fn complete(mut self, completion: &Completion) {
        self.complete_once(completion);
    }

    fn complete_once(&mut self, completion: &Completion) {
        if let Some(request) = self.request.take() {
            self.handler.complete(request, completion);
        }
    }
}

impl Deref for Task {
    type Target = Request;

    fn deref(&self) -> &Request {
        self.request.as_deref().expect("only the end of a task takes its request")
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.complete_once(&Outcome::TransportFailure.into());
    }
}
