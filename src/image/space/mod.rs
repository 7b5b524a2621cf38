//! Allocating clusters, and returning unused space to the file system.

pub mod allocator;
mod reclaim;
mod shrink;
pub mod usage;
