//! An emulated dual-port SAS SSD, the HGST Ultrastar SSD400S.B, that is stored in one sparse image file.
//!
//! The `sassd` program serves such drives to QEMU and over iSCSI. This library runs a drive inside your own process,
//! for example in a test, with no socket and no VM.
//!
//! 1. Make an image with [`Drive::create`], and open it with [`Drive::open`].
//! 2. Send a [`ScsiCommand`] from any [`Nexus`] with [`Drive::execute`]. If the command may hang, use
//!    [`Drive::submit`] and [`PendingCommand::wait_timeout`].
//! 3. Inject failures with methods such as [`Drive::add_fault`], [`Drive::link`] and [`Drive::power`].
//! 4. Inspect the drive with [`Drive::status`] and [`Drive::trace`].
//!
//! ```
#![doc = include_str!("../examples/two_hosts.rs")]
//! ```

// The few files that need `unsafe` allow it for themselves. The layers that need none forbid it below.
#![deny(unsafe_code)]
// Much of the lower layers is used only by the program.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

#[cfg(feature = "cli")]
mod capture;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[forbid(unsafe_code)]
mod commands;
mod disk_formats;
#[forbid(unsafe_code)]
mod drive;
#[forbid(unsafe_code)]
mod error;
mod flash;
#[cfg(all(feature = "cli", any(test, fuzzing)))]
#[doc(hidden)]
pub mod fuzzing;
mod guest_memory;
mod image;
#[cfg(feature = "cli")]
#[forbid(unsafe_code)]
mod iscsi;
#[forbid(unsafe_code)]
mod new_file;
#[forbid(unsafe_code)]
mod pages;
#[forbid(unsafe_code)]
mod profile;
mod scsi;
#[cfg(feature = "cli")]
mod server;
#[forbid(unsafe_code)]
mod shelf;
#[forbid(unsafe_code)]
mod state;
#[forbid(unsafe_code)]
mod tasks;
#[forbid(unsafe_code)]
mod terminal;
#[forbid(unsafe_code)]
mod unit;
#[forbid(unsafe_code)]
mod units;
#[cfg(feature = "cli")]
mod virtio;

pub use disk_formats::SourceFormat;
pub use drive::{
    CreateOptions, Drive, DrivePowerCondition, DriveState, DriveStatus, HealthStatus, ImageStatus,
    LinkAction, NexusStatus, PendingCommand, PortStatus, PowerAction, RegistrationStatus,
    ReservationStatus, ScsiCommand, ScsiResponse, SnapshotInfo, TraceEntry, TraceReceiver,
};
pub use error::{Error, ErrorKind, Result};
pub use profile::personality::{Model, Personality};
pub use scsi::protection::ProtectionType;
pub use scsi::{
    Extent, Nexus, Outcome, Port, ScsiStatus, TaskAttribute, TaskManagementFunction,
    TaskManagementKind, TaskManagementResponse,
};
pub use shelf::{Enclosure, EnclosurePart, PartChange};
pub use state::alua::AluaState;
pub use state::readiness::StartupOutcome;
pub use tasks::data_in_change::DataPatch;
pub use tasks::fault::{CommandClass, Fault, FaultEffect};
pub use tasks::fault_rules::FaultRule;
pub use tasks::manager::OpenOptions;
pub use tasks::pattern::CdbPattern;
pub use unit::CommandCounters;
pub use unit::inject::HealthSetting;

// The older names of public types. Each is a re-export and not a type alias, so that `use sassd::Supply::*` compiles.

/// Another name for [`AluaState`].
///
#[doc(inline)]
pub use self::AluaState as AccessState;
/// Another name for [`CommandClass`].
///
#[doc(inline)]
pub use self::CommandClass as Class;
/// Another name for [`DataPatch`].
///
#[doc(inline)]
pub use self::DataPatch as Patch;
/// Another name for [`EnclosurePart`].
///
#[doc(inline)]
pub use self::EnclosurePart as Part;
/// Another name for [`FaultEffect`].
///
#[doc(inline)]
pub use self::FaultEffect as Effect;
/// Another name for [`FaultRule`].
///
#[doc(inline)]
pub use self::FaultRule as Rule;
/// Another name for [`HealthSetting`].
///
#[doc(inline)]
pub use self::HealthSetting as Setting;
/// Another name for [`LinkAction`].
///
#[doc(inline)]
pub use self::LinkAction as Link;
/// Another name for [`PendingCommand`].
///
#[doc(inline)]
pub use self::PendingCommand as Pending;
/// Another name for [`PowerAction`].
///
#[doc(inline)]
pub use self::PowerAction as Supply;
/// Another name for [`ProtectionType`].
///
#[doc(inline)]
pub use self::ProtectionType as Protection;
/// Another name for [`ScsiCommand`].
///
#[doc(inline)]
pub use self::ScsiCommand as Command;
/// Another name for [`ScsiResponse`].
///
#[doc(inline)]
pub use self::ScsiResponse as Response;
/// Another name for [`ScsiStatus`].
///
#[doc(inline)]
pub use self::ScsiStatus as Status;
/// Another name for [`StartupOutcome`].
///
#[doc(inline)]
pub use self::StartupOutcome as BringUp;
/// Another name for [`TaskAttribute`].
///
#[doc(inline)]
pub use self::TaskAttribute as Attribute;
/// Another name for [`TaskManagementFunction`].
///
#[doc(inline)]
pub use self::TaskManagementFunction as Function;
/// Another name for [`TaskManagementKind`].
///
#[doc(inline)]
pub use self::TaskManagementKind as FunctionKind;
/// Another name for [`TaskManagementResponse`].
///
#[doc(inline)]
pub use self::TaskManagementResponse as FunctionResponse;

/// The configuration for property tests. Its seed is fixed, so that every run tries the same cases.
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
