//! The `vm` subcommand: boots a ready-made Linux guest from an emulated drive, and opens a shell or runs a script.

mod build_scripts;
mod channel;
mod guest;
mod qemu;
mod relay;
mod run;
mod script;
mod window_size;

pub use relay::RelayArgs;
pub use run::VmArgs;
