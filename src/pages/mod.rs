//! The VPD, mode and log pages. Each kind has a table, from which its list of pages follows.

pub mod log;
pub mod mode;
mod phy;
pub mod vpd;
