//! [`Drive::status`] and the public types that it returns.

use std::fmt;
use std::path::PathBuf;

use super::handle::Drive;
use super::snapshot::SnapshotInfo;
use crate::error::{AtPath, Result};
use crate::profile::personality::{Model, Personality};
use crate::scsi::protection::ProtectionType;
use crate::scsi::{Nexus, Port};
use crate::state::alua::AluaState;
use crate::state::medium::MediumCondition;
use crate::state::port::LinkState;
use crate::state::power::PowerCondition;
use crate::state::readiness::ReadinessState;
use crate::tasks::manager::TaskManager;
use crate::unit::{CommandCounters, Unit};

/// A description of a drive at one moment. It has the facts that `sassd ctl status` shows.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct DriveStatus {
    /// The image file that stores the drive.
    pub image: ImageStatus,
    /// The drive's personality, which decides how the drive behaves.
    pub personality: Personality,
    /// The drive's model.
    pub model: Model,
    /// The vendor in the INQUIRY data.
    pub vendor: String,
    /// The product in the INQUIRY data.
    pub product: String,
    /// The revision of the firmware that is running.
    pub revision: String,
    /// The serial number.
    pub serial: String,
    /// The World Wide Name of the logical unit.
    pub wwn: u64,
    /// The number of logical blocks.
    pub blocks: u64,
    /// The size of a logical block in bytes, without protection information.
    pub block_size: u16,
    /// The size of a physical block in bytes.
    pub physical_block_size: u32,
    /// The type of protection information (DIF) that the medium is formatted with.
    pub protection: ProtectionType,
    /// False while a format or sanitize operation has left the medium without valid contents.
    pub medium_usable: bool,
    /// Whether the drive is ready, and if not, why.
    pub state: DriveState,
    /// The SCSI power condition.
    pub power_condition: DrivePowerCondition,
    /// Whether the drive rejects writes, because of the SWP bit or because no spare flash blocks are left.
    pub read_only: bool,
    /// Whether a self-test is running.
    pub self_test_running: bool,
    /// The sense key, ASC and ASCQ of the current informational exception (SMART warning), if there is one.
    pub informational_exception: Option<(u8, u8, u8)>,
    /// The drive's health (SMART) values.
    pub health: HealthStatus,
    /// Port A and port B. See also [`Self::port`].
    pub ports: [PortStatus; 2],
    /// Every nexus, used or not, ordered by initiator and then by port. See also [`Self::nexus`].
    pub nexuses: Vec<NexusStatus>,
    /// The reservation and the registered keys.
    pub reservations: ReservationStatus,
    /// The number of fault rules. [`Drive::faults`] returns the rules themselves.
    pub fault_rule_count: usize,
    /// Counts of commands and bytes.
    pub counters: CommandCounters,
}

impl DriveStatus {
    /// The capacity in bytes, without protection information.
    pub fn capacity_bytes(&self) -> u64 {
        self.blocks * u64::from(self.block_size)
    }

    /// The entry of [`Self::ports`] for `port`.
    pub fn port(&self, port: Port) -> &PortStatus {
        &self.ports[port as usize]
    }

    /// The entry of [`Self::nexuses`] for `nexus`. [`Drive::status`] lists every nexus that [`Nexus::new`] can make.
    pub fn nexus(&self, nexus: Nexus) -> Option<&NexusStatus> {
        self.nexuses.iter().find(|status| status.nexus == nexus)
    }
}

/// The image file of a drive.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ImageStatus {
    /// The path of the file.
    pub path: PathBuf,
    /// The version of the image format.
    pub format_version: u64,
    /// Whether the image contains a profile, in addition to the name of a personality.
    pub has_profile: bool,
    /// The space that the sparse file takes on the host machine's disk.
    pub disk_usage_bytes: u64,
    /// The snapshots, oldest first.
    pub snapshots: Vec<SnapshotInfo>,
}

/// Whether a drive is ready, and if not, why. It is displayed as in `sassd ctl status`, such as `becoming-ready`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DriveState {
    /// The drive has no power.
    Off,
    /// The drive is starting.
    BecomingReady,
    /// The drive cannot start until it receives NOTIFY (ENABLE SPINUP).
    AwaitingSpinupNotify,
    /// The drive accepts commands that access the medium.
    Ready,
    /// The drive is stopped, and needs START STOP UNIT to start.
    Stopped,
    /// Start-up has failed as in SSD400S.B §18.1.8.2.
    ContextLoadFailed,
    /// Start-up has failed as in SSD400S.B §18.1.8.4.
    SelfConfigurationFailed,
    /// FORMAT UNIT is in progress.
    Formatting,
    /// SANITIZE is in progress.
    Sanitizing,
    /// A format did not complete, so the drive needs another FORMAT UNIT.
    FormatCorrupted,
    /// A sanitize operation did not complete.
    SanitizeFailed,
}

impl fmt::Display for DriveState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Off => "off",
            Self::BecomingReady => "becoming-ready",
            Self::AwaitingSpinupNotify => "awaiting-spinup-notify",
            Self::Ready => "ready",
            Self::Stopped => "stopped",
            Self::ContextLoadFailed => "context-load-failed",
            Self::SelfConfigurationFailed => "self-configuration-failed",
            Self::Formatting => "formatting",
            Self::Sanitizing => "sanitizing",
            Self::FormatCorrupted => "format-corrupted",
            Self::SanitizeFailed => "sanitize-failed",
        })
    }
}

/// A SCSI power condition, from the most power to the least. It is displayed as in `sassd ctl status`, such as
/// `idle-a`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DrivePowerCondition {
    /// The active power condition.
    Active,
    /// The idle_a power condition.
    IdleA,
    /// The idle_b power condition.
    IdleB,
    /// The idle_c power condition.
    IdleC,
    /// The standby_y power condition.
    StandbyY,
    /// The standby_z power condition.
    StandbyZ,
}

impl fmt::Display for DrivePowerCondition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["active", "idle-a", "idle-b", "idle-c", "standby-y", "standby-z"][*self as usize])
    }
}

/// A drive's health (SMART) values. [`Drive::set`] can change several of them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HealthStatus {
    /// The temperature in degrees Celsius.
    pub temperature_celsius: u8,
    /// The percentage of the rated endurance that is used. It can exceed 100.
    pub wear_percent: u64,
    /// The percentage of the spare flash blocks that is left.
    pub reserve_percent: u64,
    /// Whether the capacitor that protects the write cache has failed.
    pub capacitor_failed: bool,
    /// The hours for which the drive has had power, over its whole life.
    pub power_on_hours: u64,
    /// The bytes that initiators have written, over the drive's whole life.
    pub host_bytes_written: u64,
    /// The bytes that the drive has programmed into its flash, including those of garbage collection.
    pub flash_bytes_written: u64,
    /// The number of entries in the grown defect list.
    pub grown_defects: usize,
    /// The number of bad logical blocks, recoverable or not.
    pub bad_blocks: u64,
}

impl HealthStatus {
    /// The bytes programmed into the flash for each byte that initiators have written, or `None` before any write.
    pub fn write_amplification(&self) -> Option<f64> {
        (self.host_bytes_written > 0)
            .then(|| self.flash_bytes_written as f64 / self.host_bytes_written as f64)
    }
}

/// One of a drive's two SAS ports.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortStatus {
    /// The port that this entry describes.
    pub port: Port,
    /// The port's SAS address.
    pub sas_address: u64,
    /// Whether the port's link is up.
    pub link_up: bool,
    /// Whether the port's phy is sending a test pattern. The link is not up during the test.
    pub phy_test_running: bool,
    /// The port's ALUA state, or `None` if the drive does not support ALUA.
    pub alua_state: Option<AluaState>,
    /// The ALUA PREF (preferred) bit of the port's group.
    pub alua_preferred: bool,
}

/// One I_T nexus of a drive.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NexusStatus {
    /// The nexus that this entry describes.
    pub nexus: Nexus,
    /// The initiator's SAS address, as READ FULL STATUS reports it.
    pub initiator_address: u64,
    /// Whether the link between the initiator and the port is up.
    pub link_up: bool,
    /// The number of commands that the nexus has sent.
    pub commands: u64,
    /// The number of the nexus's commands that are in the task set.
    pub queued_commands: usize,
    /// The ASC and ASCQ of each pending unit attention.
    pub unit_attentions: Vec<(u8, u8)>,
    /// The initiator's iSCSI name. Only a server has iSCSI initiators.
    pub(super) iscsi_name: Option<String>,
    /// Whether an initiator is connected to the server through this nexus.
    pub(super) attached: bool,
}

/// A drive's reservation, and the keys that are registered for SCSI-3 persistent reservations.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReservationStatus {
    /// The nexus that has reserved the drive with RESERVE (6) or RESERVE (10).
    pub reserved_by: Option<Nexus>,
    /// The TYPE code of the persistent reservation, as in PERSISTENT RESERVE OUT. For example, 1 is Write Exclusive.
    pub persistent_type: Option<u8>,
    /// The PRGENERATION counter.
    pub generation: u32,
    /// The APTPL bit: whether the registrations and the persistent reservation survive a loss of power.
    pub aptpl: bool,
    /// The registered keys.
    pub registrations: Vec<RegistrationStatus>,
}

/// A key that is registered for persistent reservations.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RegistrationStatus {
    /// The registered nexus, or `None` if no known initiator has [`Self::initiator_address`]. For example, SPEC_I_PT
    /// can register any address.
    pub nexus: Option<Nexus>,
    /// The SAS address of the registered initiator.
    pub initiator_address: u64,
    /// The drive's port through which the initiator is registered.
    pub port: Port,
    /// The reservation key.
    pub key: u64,
    /// Whether this registration holds the persistent reservation.
    pub holds_reservation: bool,
}

impl Drive {
    /// Describes the drive, like `sassd ctl status`. This sends no command, so it clears no unit attention, and it
    /// works while the drive has no power.
    ///
    /// Fails only if the host machine cannot report the disk usage of the image file.
    pub fn status(&self) -> Result<DriveStatus> {
        let image = &self.inner.image;
        let disk_usage_bytes = image.disk_usage().at(image.path())?;
        let snapshots = self.snapshots();
        let manager = self.inner.lock();
        let unit = &manager.unit;
        let (identity, medium) = (&unit.persistent().identity, unit.medium());
        let block_size = medium.format().block_length;
        Ok(DriveStatus {
            image: ImageStatus {
                path: image.path().into(),
                format_version: image.version(),
                has_profile: identity.profile.is_some(),
                disk_usage_bytes,
                snapshots,
            },
            personality: identity.personality,
            model: identity.model,
            vendor: identity.vendor.clone(),
            product: identity.product.clone(),
            revision: unit.microcode().revision().into(),
            serial: identity.serial.clone(),
            wwn: identity.wwn(),
            blocks: medium.blocks(),
            block_size,
            physical_block_size: u32::from(block_size) << unit.physical_exponent(),
            protection: medium.format().protection,
            medium_usable: medium.condition() == MediumCondition::Valid,
            state: drive_state(unit),
            power_condition: power_condition(unit),
            read_only: unit.check_writable().is_err(),
            self_test_running: unit.self_test_progress().is_some(),
            informational_exception: unit.current_exception().map(|sense| sense.codes().into()),
            health: health_status(unit),
            ports: Port::BOTH.map(|port| port_status(unit, port)),
            nexuses: Nexus::all()
                .filter(|nexus| {
                    nexus.host() < Nexus::HOSTS || unit.initiator_name(nexus.host()).is_some()
                })
                .map(|nexus| nexus_status(&manager, nexus))
                .collect(),
            reservations: reservation_status(unit),
            fault_rule_count: manager.fault_rules().len(),
            counters: unit.counters(),
        })
    }
}

fn drive_state(unit: &Unit) -> DriveState {
    match unit.readiness().state() {
        ReadinessState::Off => DriveState::Off,
        ReadinessState::BecomingReady { .. } => DriveState::BecomingReady,
        ReadinessState::AwaitingNotify => DriveState::AwaitingSpinupNotify,
        ReadinessState::Stopped => DriveState::Stopped,
        ReadinessState::ContextLoadFailed => DriveState::ContextLoadFailed,
        ReadinessState::SelfConfigurationFailed => DriveState::SelfConfigurationFailed,
        ReadinessState::Erasing if unit.medium().is_formatting() => DriveState::Formatting,
        ReadinessState::Erasing => DriveState::Sanitizing,
        ReadinessState::Ready => match unit.medium().condition() {
            MediumCondition::Valid => DriveState::Ready,
            MediumCondition::FormatIncomplete => DriveState::FormatCorrupted,
            _ => DriveState::SanitizeFailed,
        },
    }
}

fn power_condition(unit: &Unit) -> DrivePowerCondition {
    match unit.power().condition() {
        PowerCondition::Active => DrivePowerCondition::Active,
        PowerCondition::IdleA => DrivePowerCondition::IdleA,
        PowerCondition::IdleB => DrivePowerCondition::IdleB,
        PowerCondition::IdleC => DrivePowerCondition::IdleC,
        PowerCondition::StandbyY => DrivePowerCondition::StandbyY,
        PowerCondition::StandbyZ => DrivePowerCondition::StandbyZ,
    }
}

fn health_status(unit: &Unit) -> HealthStatus {
    let (record, flash) = (unit.health().record(), unit.flash());
    HealthStatus {
        temperature_celsius: record.temperature,
        wear_percent: flash.wear_percent(),
        reserve_percent: flash.reserve_percent(),
        capacitor_failed: record.capacitor_failed,
        power_on_hours: unit.power_on_hours(),
        host_bytes_written: flash.host_bytes(),
        flash_bytes_written: flash.programmed_bytes(),
        grown_defects: flash.grown_defects().len(),
        bad_blocks: unit.defects().block_count(),
    }
}

fn port_status(unit: &Unit, port: Port) -> PortStatus {
    let link = unit.ports().phy(port).state;
    PortStatus {
        port,
        sas_address: unit.persistent().identity.port_address(port),
        link_up: link == LinkState::Up,
        phy_test_running: link == LinkState::Testing,
        alua_state: unit.profile().alua.then_some(unit.alua().state(port)),
        alua_preferred: unit.alua().preferred()[port as usize],
    }
}

fn nexus_status(manager: &TaskManager, nexus: Nexus) -> NexusStatus {
    let (unit, (commands, queued_commands)) = (&manager.unit, manager.command_counts(nexus));
    let attentions = unit.attentions().pending(nexus).iter();
    NexusStatus {
        nexus,
        initiator_address: unit.reservations().path(nexus).initiator,
        link_up: unit.ports().has_link(nexus),
        commands,
        queued_commands,
        unit_attentions: attentions.map(|sense| (sense.asc, sense.ascq)).collect(),
        iscsi_name: unit.initiator_name(nexus.host()).map(Into::into),
        attached: unit.attentions().is_attached(nexus),
    }
}

fn reservation_status(unit: &Unit) -> ReservationStatus {
    let reservations = unit.reservations();
    let registrations =
        reservations.registrations().iter().map(|registration| RegistrationStatus {
            nexus: reservations.nexus(registration.path),
            initiator_address: registration.path.initiator,
            port: registration.path.port,
            key: registration.key,
            holds_reservation: reservations.holds(registration.path),
        });
    ReservationStatus {
        reserved_by: reservations.unit_holder(),
        persistent_type: reservations.kind().map(|kind| kind.0),
        generation: reservations.generation(),
        aptpl: reservations.is_persistent(),
        registrations: registrations.collect(),
    }
}
