//! Builds the VPD, mode and log pages from the state of the logical unit. The layouts are in `scsi::wire`.
//!
//! The drive's profile says which pages the drive has. A profile can also give the bytes of a page, and then the drive
//! returns those bytes.

pub mod log;
mod log_parameter;
pub mod mode;
mod phy;
mod standard_logs;
mod vendor_vpd;
pub mod vpd;
