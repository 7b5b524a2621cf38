//! The SCSI commands: the command table, and one file of handlers for each family of commands.
//!
//! A handler runs under the drive's lock. It checks the command, and then either completes the command or returns a
//! job. The job does the I/O on the image, without the lock.
//!
//! "The manual" is the manual of the SSD400S.B, the real drive that sassd emulates. The § numbers refer to it.

mod buffers;
mod cache;
pub mod context;
pub mod copy;
mod copy_list;
mod copy_manager;
mod copy_results;
mod decode;
mod defects;
mod diagnostic;
mod format;
mod inquiry;
pub mod job;
pub mod job_context;
pub mod job_error;
mod logs;
mod maintenance;
mod modes;
mod provisioning;
mod read_write;
mod read_write_long;
mod reserve;
mod reserved_bytes;
pub mod row;
mod sanitize;
pub mod table;
pub mod transfer;
mod unit_state;
mod verify;
mod write_atomic;
mod xor;
