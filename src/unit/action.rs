//! Work that the unit needs done, but cannot do itself because it has no access to tasks, threads or the image.

use crate::scsi::{CommandResult, Extent, Nexus, TaskId};
use crate::state::medium::ErasureId;

/// A request from the unit to the task manager.
pub enum Action {
    /// Complete the task that waits for an operation, unless the task is gone.
    CompleteTask(TaskId, CommandResult),
    /// Complete the START STOP UNIT commands that wait for the drive to become ready.
    CompleteStartCommands(CommandResult),
    /// Abort the tasks of a nexus whose link has gone down. `except` is the command that took the link down, if any.
    Disconnect {
        nexus: Nexus,
        except: Option<TaskId>,
    },
    /// Perform an I_T nexus loss, because the nexus loss timer has expired.
    LoseNexus(Nexus),
    /// Fail the queued commands that are not allowed during a sanitize operation.
    FailTasksForSanitize,
    /// Perform a self-initiated power on reset. Only `except`, the command that saved the microcode, is not aborted.
    /// `cause` is that command's nexus.
    Restart {
        cause: Nexus,
        except: TaskId,
    },
    /// Abort the tasks of the nexuses that PREEMPT AND ABORT has preempted. `except` is the PREEMPT AND ABORT
    /// command itself, and `cause` is its nexus.
    Preempt {
        cause: Nexus,
        except: TaskId,
        victims: Vec<Nexus>,
    },
    /// Notify the transports that the capacity has changed.
    AnnounceCapacity,
    StartJob(BackgroundJob),
}

/// Work on the image that belongs to no task, and runs on a pool thread.
pub enum BackgroundJob {
    /// Save the drive's state and the flash model.
    Save,
    /// SYNCHRONIZE CACHE with IMMED.
    Flush(Nexus),
    /// PRE-FETCH with IMMED.
    PreFetch(Extent),
    /// Step 1 of a format or sanitize operation: erase the image, and mark the medium as unusable.
    Erase(ErasureId),
    /// Step 2: free the space that the erased blocks used.
    ReclaimSpace(ErasureId),
    /// Step 3, once the operation's time has passed: mark the medium as valid.
    MarkValid(ErasureId),
}
