//! An SES-3 enclosure around the shelf's drives. A section that is cited alone is in that standard.

#![expect(dead_code, reason = "no shelf has one yet")]

mod chassis;
mod commands;
mod device;
mod element;
mod pages;

pub use chassis::PartChange;
pub use device::Enclosure;
pub use element::Part;
