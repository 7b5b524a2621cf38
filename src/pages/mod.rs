//! The VPD, mode and log pages. Each kind has a table, from which its list of pages follows.

pub mod log;
mod log_parameter;
pub mod mode;
mod phy;
mod standard_logs;
pub mod vpd;
