//! The running drive: the lock, the threads, snapshots and the operator's actions. It knows no
//! transport, and reads no clock or randomness but those it is given.

mod aliases;
mod background_jobs;
mod clock;
mod cold;
mod core;
mod design;
mod export;
mod factory;
mod handle;
mod job;
mod local;
mod offline;
mod operator;
mod peer;
mod pool;
#[cfg(feature = "benchmark")]
mod pretence;
mod profiles;
mod repair;
mod report;
mod snapshot;
mod status;
mod sync_queue;
mod target;
mod trace;

pub use design::CreateOptions;
pub use export::{Progress, export};
pub use handle::Drive;
pub use local::{Command, Pending, Response};
pub use offline::{check, create_snapshot, delete_snapshot, info, revert_snapshot, snapshots};
pub use operator::{Link, Supply};
pub use profiles::profile_of;
pub use repair::repair;
pub use report::{Info, IscsiReport, Report, ReservationReport};
pub use snapshot::SnapshotInfo;
pub use status::{
    CommandCounters, DrivePowerCondition, DriveState, DriveStatus, HealthStatus, ImageStatus,
    NexusStatus, PortStatus, RegistrationStatus, ReservationStatus,
};
pub use target::Outside;
pub use trace::{ActivityReport, Line, TraceEntry, Tracer};
