//! The drive under QEMU and Linux, judged by the tools that its users have. `make guest` builds the
//! guest. Each test does much in one boot, because a boot without KVM is slow.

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
