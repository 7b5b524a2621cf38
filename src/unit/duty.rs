//! What the unit cannot do itself, and leaves to those above it.

use crate::scsi::{Ending, Extent, Nexus, TaskId};
use crate::state::medium::ErasureId;

pub enum Duty {
    /// End the task that waits for an operation, if it is still there.
    Conclude(TaskId, Ending),
    /// End the commands that wait for the drive to start.
    ConcludeStarts(Ending),
    /// Abort the tasks of a nexus whose link has gone.
    Disconnect {
        nexus: Nexus,
        except: Option<TaskId>,
    },
    LoseNexus(Nexus),
    /// End the waiting commands that a sanitize operation does not allow.
    MakeWayForSanitize,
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
    Chore(Chore),
}

/// Work of the drive's own on the image, which waits for a thread.
pub enum Chore {
    Save,
    /// SYNCHRONIZE CACHE with IMMED.
    Flush(Nexus),
    /// PRE-FETCH with IMMED.
    Fetch(Extent),
    /// The steps of a format or a sanitize operation, in their order.
    Wipe(ErasureId),
    Collect(ErasureId),
    MarkSound(ErasureId),
}
