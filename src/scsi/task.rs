//! A command on its way through the drive, whatever carried it there.

use std::ops::Deref;
use std::sync::Arc;

use super::cdb::Cdb;
use super::nexus::Nexus;
use super::sense::{Sense, SenseData};
use super::status::{Attribute, Status};
use crate::guest_memory::Buffer;

/// The drive's own name for a task, which it never uses twice.
pub type TaskId = u64;

/// What an initiator asks for. Transports reuse these, so a command allocates nothing.
#[derive(Default)]
pub struct Request {
    pub nexus: Nexus,
    pub lun: u64,
    pub tag: u64,
    pub attribute: Attribute,
    pub cdb: Cdb,
    pub data_out: Buffer,
    pub data_in: Buffer,
    /// Protection information apart from the data. Without these it is interleaved.
    pub protection_out: Buffer,
    pub protection_in: Buffer,
    /// The host adapter adds and strips protection information that the buffers have no room for.
    pub adapter_protects: bool,
    /// A copy manager sends it on behalf of the nexus, which sees nothing of it.
    pub is_internal: bool,
    /// The transport can report that a write has got only as far as its data (RFC 7143 11.4.5.2).
    pub may_overflow: bool,
    /// It was waiting when the one before it was taken, so that one's time of arrival will do.
    pub is_in_burst: bool,
    /// It replaces a placeholder with the same tag, and is aborted if that has been.
    pub has_placeholder: bool,
    /// The transport's own: where its response goes, and its name for the request.
    pub response: Buffer,
    pub token: u16,
}

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The drive answered.
    Status(Status),
    /// A task management function or another command aborted it.
    Aborted,
    /// A reset aborted it.
    Reset,
    /// The port is down, or the drive has no power.
    Unreachable,
    /// The link failed while carrying it.
    TransportFailure,
    /// The CDB needs more data than its buffers hold. Nothing was done.
    Overrun,
}

/// An outcome, or the sense that goes with CHECK CONDITION.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Plain(Outcome),
    Check(Sense),
    /// GOOD, with sense data all the same.
    GoodWith(Sense),
}

impl Ending {
    pub const GOOD: Self = Self::status(Status::Good);
    pub const CONFLICT: Self = Self::status(Status::ReservationConflict);
    pub const OVERRUN: Self = Self::Plain(Outcome::Overrun);
    pub const ABORTED: Self = Self::Plain(Outcome::Aborted);
    pub const RESET: Self = Self::Plain(Outcome::Reset);
    pub const UNREACHABLE: Self = Self::Plain(Outcome::Unreachable);

    #[inline]
    pub fn is_good(&self) -> bool {
        matches!(*self, Self::GOOD)
    }

    pub const fn status(status: Status) -> Self {
        Self::Plain(Outcome::Status(status))
    }
}

impl From<Sense> for Ending {
    fn from(sense: Sense) -> Self {
        Self::Check(sense)
    }
}

/// What goes back to the initiator.
#[derive(Clone, Copy, Debug)]
pub struct Completion {
    pub outcome: Outcome,
    pub sense: Option<SenseData>,
    /// SAM-5 5.3.2. Zero says nothing.
    pub status_qualifier: u16,
    /// The bytes of the Data-In or Data-Out Buffer that were used.
    pub transferred: usize,
    /// Those of the Data-Out Buffer, if the command has used both.
    pub also_received: usize,
    /// The bytes that the command wanted, if its buffer has fewer.
    pub wanted: usize,
}

impl From<Outcome> for Completion {
    fn from(outcome: Outcome) -> Self {
        Self {
            outcome,
            sense: None,
            status_qualifier: 0,
            transferred: 0,
            also_received: 0,
            wanted: 0,
        }
    }
}

/// The transport's side of a task, which receives the task's completion.
pub trait Origin: Send + Sync {
    /// Takes the request back. This runs under the drive's lock, and must not call the drive.
    fn complete(&self, request: Box<Request>, completion: &Completion);
}

/// A request that ends exactly once: completing consumes it, and dropping it fails it.
pub struct Task {
    request: Option<Box<Request>>,
    origin: Arc<dyn Origin>,
}

impl Task {
    pub fn new(request: Box<Request>, origin: Arc<dyn Origin>) -> Self {
        Self { request: Some(request), origin }
    }

    /// Puts the CDB of a sound XCDB in its place, and says whether it has.
    pub fn unextend(&mut self) -> bool {
        self.request
            .as_mut()
            .and_then(|request| request.cdb.unextended().map(|cdb| request.cdb = cdb))
            .is_some()
    }

    /// Whether the data that has been read from the Data-Out Buffer is really the initiator's.
    pub fn is_intact(&self) -> bool {
        self.data_out.is_intact()
    }

    pub fn complete(mut self, completion: &Completion) {
        self.complete_once(completion);
    }

    fn complete_once(&mut self, completion: &Completion) {
        if let Some(request) = self.request.take() {
            self.origin.complete(request, completion);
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
