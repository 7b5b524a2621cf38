//! An SES-3 (SCSI Enclosure Services) enclosure that holds the shelf's drives. In this directory, a section number
//! without the name of a standard refers to SES-3.

mod chassis;
mod commands;
mod device;
mod element;
mod hardware;
mod pages;
mod report;
mod target;
mod task_manager;
mod unit;

pub use chassis::PartChange;
pub use device::Enclosure;
pub use element::EnclosurePart;
pub use hardware::DriveSlots;
pub use report::EnclosureReport;
pub use target::EnclosureTarget;
