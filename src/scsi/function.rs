//! Task management functions (SAM-5 clause 7).

/// A task management function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Function {
    /// ABORT TASK, for the command with this tag.
    AbortTask(u64),
    /// ABORT TASK SET.
    AbortTaskSet,
    /// CLEAR ACA.
    ClearAca,
    /// CLEAR TASK SET.
    ClearTaskSet,
    /// I_T NEXUS RESET.
    NexusReset,
    /// LOGICAL UNIT RESET.
    LogicalUnitReset,
    /// QUERY TASK, for the command with this tag.
    QueryTask(u64),
    /// QUERY TASK SET.
    QueryTaskSet,
    /// QUERY ASYNCHRONOUS EVENT.
    QueryAsynchronousEvent,
}

/// The answer to a task management function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FunctionResponse {
    /// FUNCTION COMPLETE.
    Complete,
    /// FUNCTION SUCCEEDED: what was asked about exists.
    Succeeded,
    /// FUNCTION REJECTED.
    Rejected,
    /// The port is down, or the drive has no power.
    Unreachable,
}
