//! What the unit cannot do itself, and leaves to those above it.

use crate::scsi::{Ending, Extent, Nexus, TaskId};
use crate::state::medium::ErasureId;

pub enum Action {
    /// End the task that waits for an operation, if it is still there.
    CompleteTask(TaskId, Ending),
    /// End the commands that wait for the drive to start.
    CompleteStartCommands(Ending),
    /// Abort the tasks of a nexus whose link has gone.
    Disconnect {
        nexus: Nexus,
        except: Option<TaskId>,
    },
    LoseNexus(Nexus),
    /// End the waiting commands that a sanitize operation does not allow.
    FailTasksForSanitize,
    /// A power on reset of the drive's own, which only the command that saved microcode outlasts.
    Restart {
        cause: Nexus,
        except: TaskId,
    },
    /// PREEMPT AND ABORT.
    Preempt {
        cause: Nexus,
        except: TaskId,
        victims: Vec<Nexus>,
    },
    AnnounceCapacity,
    StartJob(BackgroundJob),
}

/// Work of the drive's own on the image, which waits for a thread.
pub enum BackgroundJob {
    Save,
    /// SYNCHRONIZE CACHE with IMMED.
    Flush(Nexus),
    /// PRE-FETCH with IMMED.
    PreFetch(Extent),
    /// The steps of a format or a sanitize operation, in their order.
    Erase(ErasureId),
    ReclaimSpace(ErasureId),
    MarkValid(ErasureId),
}
