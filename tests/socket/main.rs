//! Tests the `sassd` program through its command line and its sockets, without a VM.

#[path = "../support/mod.rs"]
mod support;

mod batches;
mod broken_drivers;
mod changing_buffers;
mod control;
mod copy;
mod crash;
mod dirty_log;
mod disk_formats;
mod docs;
mod durability;
mod enclosure;
mod failing_disk;
mod faults;
mod fencing;
mod full_disk;
mod images;
mod iscsi;
mod lifecycle;
mod memory_slots;
mod migration;
mod profiles;
mod qemu;
mod repair;
mod restart;
mod rings;
mod slow_file_systems;
mod snapshots;
mod space;
mod top;
mod upgrade;
