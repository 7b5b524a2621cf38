//! A dual-port SAS SSD, the HGST Ultrastar SSD400S.B, kept in one sparse image file.
//!
//! The `sassd` program serves such drives to QEMU. This library runs one inside your own tests, with
//! no socket: make an image with [`Drive::create`], open it with [`Drive::open`], and send it
//! [`Command`]s from any [`Nexus`].
//!
//! ```
#![doc = include_str!("../examples/two_hosts.rs")]
//! ```

mod capture;
#[doc(hidden)]
pub mod cli;
mod commands;
mod drive;
mod error;
mod flash;
mod foreign;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod guest_memory;
mod image;
mod iscsi;
mod new_file;
mod pages;
mod profile;
mod scsi;
mod server;
mod shelf;
mod state;
mod tasks;
mod terminal;
mod unit;
mod units;
mod virtio;

pub use drive::{Command, CreateOptions, Drive, Link, Pending, Response, SnapshotInfo, Supply};
pub use drive::{
    CommandCounters, DrivePowerCondition, DriveState, DriveStatus, HealthStatus, ImageStatus,
    NexusStatus, PortStatus, RegistrationStatus, ReservationStatus,
};
pub use drive::{TraceEntry, Tracer as TraceReceiver};
pub use error::{Error, Result};
pub use foreign::SourceFormat;
pub use profile::personality::{Model, Personality};
pub use scsi::protection::Protection;
pub use scsi::{
    Attribute, Extent, Function, FunctionKind, FunctionResponse, Nexus, Outcome, Port, Status,
};
pub use shelf::{Enclosure, Part, PartChange};
pub use state::alua::AccessState;
pub use state::readiness::BringUp;
pub use tasks::alteration::Patch;
pub use tasks::fault::{Class, Effect, Fault};
pub use tasks::faults::Rule;
pub use tasks::manager::OpenOptions;
pub use tasks::pattern::CdbPattern;
pub use unit::staging::Setting;

/// Property tests that try the same cases in every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
