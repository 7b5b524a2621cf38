//! The running drive: its lock, its threads, snapshots, and the operations of `sassd ctl`. The drive knows nothing
//! about transports.

mod aliases;
mod background_jobs;
#[cfg(feature = "benchmark")]
mod bench_fill;
mod clock;
mod controls;
mod copy_target;
mod create;
mod create_options;
mod export;
mod handle;
mod inner;
mod job;
mod offline;
mod profile_file;
mod repair;
mod report;
mod snapshot;
mod status;
mod submit;
mod sync_queue;
mod target;
mod thread_pool;
mod trace;
mod uncached_reads;

pub use controls::{LinkAction, PowerAction};
pub use create_options::CreateOptions;
pub use export::{ProgressCallback, export};
pub use handle::Drive;
pub use offline::{check, create_snapshot, delete_snapshot, info, revert_snapshot, snapshots};
pub use profile_file::profile_of;
pub use repair::repair;
pub use report::{DriveReport, ImageReport, IscsiReport, ReservationReport};
pub use snapshot::SnapshotInfo;
pub use status::{
    DrivePowerCondition, DriveState, DriveStatus, HealthStatus, ImageStatus, NexusStatus,
    PortStatus, RegistrationStatus, ReservationStatus,
};
pub use submit::{PendingCommand, ScsiCommand, ScsiResponse};
pub use target::DriveSlotInfo;
pub use trace::{ActivityReport, TraceEntry, TraceLine, TraceReceiver};
