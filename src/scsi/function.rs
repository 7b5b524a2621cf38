//! Task management functions (SAM-5 clause 7).

use serde::{Deserialize, Serialize};

/// A task management function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TaskManagementFunction {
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
    /// iSCSI's TARGET WARM RESET, which is a hard reset.
    TargetWarmReset,
    /// iSCSI's TARGET COLD RESET, which is a power on reset.
    TargetColdReset,
}

/// The kind of a task management function, without the tag of the command that it refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "the variants of TaskManagementFunction are documented")]
pub enum TaskManagementKind {
    AbortTask,
    AbortTaskSet,
    ClearAca,
    ClearTaskSet,
    #[cfg_attr(feature = "cli", value(alias = "i-t-nexus-reset", alias = "it-nexus-reset"))]
    NexusReset,
    #[cfg_attr(feature = "cli", value(alias = "logical-unit-reset", alias = "lu-reset"))]
    LunReset,
    QueryTask,
    QueryTaskSet,
    QueryAsynchronousEvent,
    #[cfg_attr(feature = "cli", value(alias = "target-reset"))]
    TargetWarmReset,
    TargetColdReset,
}

impl From<TaskManagementFunction> for TaskManagementKind {
    fn from(function: TaskManagementFunction) -> Self {
        match function {
            TaskManagementFunction::AbortTask(_) => Self::AbortTask,
            TaskManagementFunction::AbortTaskSet => Self::AbortTaskSet,
            TaskManagementFunction::ClearAca => Self::ClearAca,
            TaskManagementFunction::ClearTaskSet => Self::ClearTaskSet,
            TaskManagementFunction::NexusReset => Self::NexusReset,
            TaskManagementFunction::LogicalUnitReset => Self::LunReset,
            TaskManagementFunction::QueryTask(_) => Self::QueryTask,
            TaskManagementFunction::QueryTaskSet => Self::QueryTaskSet,
            TaskManagementFunction::QueryAsynchronousEvent => Self::QueryAsynchronousEvent,
            TaskManagementFunction::TargetWarmReset => Self::TargetWarmReset,
            TaskManagementFunction::TargetColdReset => Self::TargetColdReset,
        }
    }
}

/// The service response to a task management function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TaskManagementResponse {
    /// FUNCTION COMPLETE.
    Complete,
    /// FUNCTION SUCCEEDED: the task or the event that the query asked about exists.
    Succeeded,
    /// FUNCTION REJECTED.
    Rejected,
    /// The port is down, or the drive has no power.
    Unreachable,
}
