//! SCSI definitions that have no state: CDBs, wire formats, mode page fields, sense codes, statuses and tasks.

mod block_guard;
mod cdb;
mod extent;
pub mod field;
pub mod fixed_fields;
mod function;
mod mode_field;
pub mod mode_names;
pub mod mode_pages;
mod nexus;
pub mod protection;
mod reset;
pub mod responses;
pub mod sense;
mod status;
pub mod target;
mod task;
pub mod wire;

pub use crate::guest_memory::Buffer;
pub use cdb::Cdb;
pub use extent::Extent;
pub use function::{TaskManagementFunction, TaskManagementKind, TaskManagementResponse};
pub use mode_field::{ModeField, PageCode};
pub use nexus::{IsidBinding, Nexus, Port, TransportProtocol, named_address};
pub use reset::Reset;
pub use sense::{Sense, SenseData};
pub use status::{ScsiStatus, TaskAttribute};
pub use task::{CommandResult, Completion, CompletionHandler, Outcome, Request, Task, TaskId};
