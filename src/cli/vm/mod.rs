//! `vm`: a ready-made guest on the drive, for a shell or for one script.

mod guest;
mod job;
mod qemu;
mod recipe;
mod relay;
mod run;
mod script;
mod window_size;

pub use relay::RelayArgs;
pub use run::VmArgs;
