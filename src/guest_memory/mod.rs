//! All access to a VM's memory. Every transport that shares memory with a VM goes through this module.
//!
//! A transport builds a [`MemoryTable`] from the regions that the VM has shared, and gives the drive [`Buffer`]s that
//! point into the table.
//!
//! The guest can change its memory at any time, so no Rust reference to it is ever made. Copy a value first, then check
//! and use the copy. The VM's process can also truncate the memory's file, which [`sigbus`] handles.

mod buffer;
mod dirty_log;
pub mod file_io;
pub mod sigbus;
mod table;

pub use buffer::Buffer;
pub use dirty_log::DirtyLogHook;
pub use table::{MemoryTable, RegionMap};
