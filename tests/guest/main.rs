//! Tests the drive under QEMU and Linux, with the usual storage tools. `make guest` builds the guest. Each
//! test checks many things in one boot, because booting without KVM is slow.

#[path = "../support/mod.rs"]
mod support;

mod boot;
mod command_lines;
mod conformance;
mod disk_tools;
mod durability;
mod load;
mod migration;
mod profiles;
mod recipes;
mod script;
mod standard;
mod terminal;
mod vm;
