//! The commands: their table, what their handlers and jobs work with, and a file for each family.

mod buffers;
mod cache;
pub mod context;
mod copy;
mod copy_list;
mod decode;
mod defects;
mod diagnostic;
pub mod failure;
mod format;
mod inquiry;
pub mod job;
mod logs;
mod long;
mod maintenance;
mod modes;
mod provisioning;
mod read_write;
mod reserve;
pub mod row;
mod sanitize;
pub mod table;
pub mod transfer;
mod unit_state;
mod verify;
pub mod worker;
mod xor;
