//! An SES-3 enclosure around the shelf's drives. A section that is cited alone is in that standard.

mod chassis;
mod commands;
mod device;
mod element;
mod pages;
mod port;
mod report;

pub use chassis::PartChange;
pub use device::{Bays, Enclosure};
pub use element::EnclosurePart;
pub use port::EnclosureTarget;
pub use report::EnclosureReport;
