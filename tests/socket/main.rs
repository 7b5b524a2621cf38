//! The `sassd` program through its command line and its sockets, with no VM.

#[path = "../support/mod.rs"]
mod support;

mod batches;
mod changing_buffers;
mod control;
mod copy;
mod crash;
mod dirty_log;
mod docs;
mod durability;
mod enclosure;
mod failing_disk;
mod faults;
mod fencing;
mod foreign;
mod full_disk;
mod hostile;
mod images;
mod iscsi;
mod lifecycle;
mod memory_slots;
mod migration;
mod odd_hosts;
mod profiles;
mod qemu;
mod repair;
mod restart;
mod rings;
mod snapshots;
mod space;
mod top;
mod upgrade;
