//! The JSON of `sassd info` and `sassd ctl status`, which is made from a [`DriveStatus`]. The field names are part of
//! the control protocol, so they must not change.

use serde::{Deserialize, Serialize};

use super::handle::Drive;
use super::snapshot::SnapshotInfo;
use super::status::{DriveStatus, HealthStatus, NexusStatus, PortStatus, ReservationStatus};
use crate::error::Result;
use crate::profile::personality::{Model, Personality};
use crate::scsi::{Port, Sense};
use crate::state::alua::AluaState;
use crate::state::reservation::ReservationType;
use crate::unit::CommandCounters;

/// The result of `sassd info`: the facts about a drive that its image stores.
#[derive(Debug, Serialize, Deserialize)]
pub struct ImageReport {
    pub image: String,
    pub format_version: u64,
    pub personality: Personality,
    /// Whether the image contains a profile.
    #[serde(default)]
    pub has_profile: bool,
    pub model: Model,
    pub vendor: String,
    pub product: String,
    pub revision: String,
    pub serial: String,
    pub wwn: String,
    pub capacity_bytes: u64,
    pub blocks: u64,
    pub block_size: u16,
    pub physical_block_size: u32,
    /// The type of protection information (DIF), or 0 for none.
    pub protection: u8,
    pub medium_usable: bool,
    pub disk_usage_bytes: u64,
    pub health: HealthReport,
    pub snapshots: Vec<SnapshotInfo>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HealthReport {
    /// In degrees Celsius.
    pub temperature: u8,
    pub wear_percent: u64,
    pub reserve_percent: u64,
    pub capacitor_failed: bool,
    pub power_on_hours: u64,
    pub host_bytes_written: u64,
    pub flash_bytes_written: u64,
    pub write_amplification: Option<f64>,
    pub grown_defects: usize,
    pub bad_blocks: u64,
}

/// One drive's entry in the result of `sassd ctl status`.
#[derive(Debug, Serialize, Deserialize)]
pub struct DriveReport {
    /// The SCSI target's number.
    pub drive: u8,
    #[serde(flatten)]
    pub info: ImageReport,
    pub state: String,
    pub power_condition: String,
    pub read_only: bool,
    pub self_test_running: bool,
    /// The sense code of the current informational exception (SMART warning), as text.
    pub exception: Option<String>,
    pub ports: Vec<PortReport>,
    pub nexuses: Vec<NexusReport>,
    pub reservations: ReservationReport,
    pub fault_rules: usize,
    pub counters: CommandCounters,
    #[serde(default)]
    pub iscsi: Option<IscsiReport>,
}

/// Where an iSCSI initiator finds a drive.
#[derive(Debug, Serialize, Deserialize)]
pub struct IscsiReport {
    /// The iSCSI name of the drive.
    pub target: String,
    /// The addresses on which ports A and B listen.
    pub portals: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PortReport {
    pub port: Port,
    /// `up`, `down`, or `testing` while the phy sends a test pattern.
    pub link: String,
    pub address: String,
    pub alua: Option<AluaState>,
    #[serde(default)]
    pub preferred: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NexusReport {
    pub name: String,
    /// The initiator's number.
    pub host: u8,
    /// The initiator's iSCSI name, if it has one.
    #[serde(default)]
    pub initiator: Option<String>,
    /// The initiator's SAS address, as READ FULL STATUS reports it.
    #[serde(default)]
    pub address: String,
    pub port: Port,
    /// Whether an initiator is connected to the server through this nexus.
    pub attached: bool,
    pub link_up: bool,
    pub commands: u64,
    pub queued: usize,
    /// The pending unit attentions, each as ASC/ASCQ in hex.
    pub attentions: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ReservationReport {
    /// The nexus that has reserved the drive with RESERVE.
    pub reserved_by: Option<String>,
    /// The TYPE code of the persistent reservation.
    pub r#type: Option<u8>,
    /// The same type in words.
    pub type_name: Option<String>,
    pub generation: u32,
    pub aptpl: bool,
    pub registrations: Vec<RegistrationReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RegistrationReport {
    /// The nexus's name, or `ADDRESS-PORT` if no known initiator has the registered SAS address.
    pub nexus: String,
    pub key: String,
    pub holder: bool,
}

impl Drive {
    pub(crate) fn info(&self) -> Result<ImageReport> {
        self.status().map(|status| image_report(&status))
    }

    /// The report of this drive as SCSI target number `target`. It lists the nexuses of the first `hosts` SAS
    /// initiators, and those of the iSCSI initiators.
    pub(crate) fn report(&self, target: u8, hosts: u8) -> Result<DriveReport> {
        let status = self.status()?;
        let nexuses = status
            .nexuses
            .iter()
            .filter(|entry| entry.nexus.host() < hosts || entry.iscsi_name.is_some());
        Ok(DriveReport {
            drive: target,
            info: image_report(&status),
            state: status.state.to_string(),
            power_condition: status.power_condition.to_string(),
            read_only: status.read_only,
            self_test_running: status.self_test_running,
            exception: status
                .informational_exception
                .map(|(key, asc, ascq)| Sense::lookup(key, asc, ascq).to_string()),
            ports: status.ports.iter().map(port_report).collect(),
            nexuses: nexuses.map(nexus_report).collect(),
            reservations: reservation_report(&status.reservations),
            fault_rules: status.fault_rule_count,
            counters: status.counters,
            iscsi: None,
        })
    }
}

fn image_report(status: &DriveStatus) -> ImageReport {
    ImageReport {
        image: status.image.path.to_string_lossy().into(),
        format_version: status.image.format_version,
        personality: status.personality,
        has_profile: status.image.has_profile,
        model: status.model,
        vendor: status.vendor.clone(),
        product: status.product.clone(),
        revision: status.revision.clone(),
        serial: status.serial.clone(),
        wwn: format!("{:016x}", status.wwn),
        capacity_bytes: status.capacity_bytes(),
        blocks: status.blocks,
        block_size: status.block_size,
        physical_block_size: status.physical_block_size,
        protection: status.protection.into(),
        medium_usable: status.medium_usable,
        disk_usage_bytes: status.image.disk_usage_bytes,
        health: health_report(&status.health),
        snapshots: status.image.snapshots.clone(),
    }
}

fn health_report(health: &HealthStatus) -> HealthReport {
    HealthReport {
        temperature: health.temperature_celsius,
        wear_percent: health.wear_percent,
        reserve_percent: health.reserve_percent,
        capacitor_failed: health.capacitor_failed,
        power_on_hours: health.power_on_hours,
        host_bytes_written: health.host_bytes_written,
        flash_bytes_written: health.flash_bytes_written,
        write_amplification: health.write_amplification(),
        grown_defects: health.grown_defects,
        bad_blocks: health.bad_blocks,
    }
}

fn port_report(status: &PortStatus) -> PortReport {
    let link = match status {
        PortStatus { link_up: true, .. } => "up",
        PortStatus { phy_test_running: true, .. } => "testing",
        _ => "down",
    };
    PortReport {
        port: status.port,
        link: link.into(),
        address: format!("{:016x}", status.sas_address),
        alua: status.alua_state,
        preferred: status.alua_preferred,
    }
}

fn nexus_report(status: &NexusStatus) -> NexusReport {
    let attentions =
        status.unit_attentions.iter().map(|(asc, ascq)| format!("{asc:02x}/{ascq:02x}"));
    NexusReport {
        name: status.nexus.to_string(),
        host: status.nexus.host(),
        initiator: status.iscsi_name.clone(),
        address: format!("{:016x}", status.initiator_address),
        port: status.nexus.port(),
        attached: status.attached,
        link_up: status.link_up,
        commands: status.commands,
        queued: status.queued_commands,
        attentions: attentions.collect(),
    }
}

fn reservation_report(status: &ReservationStatus) -> ReservationReport {
    let registrations = status.registrations.iter().map(|registration| RegistrationReport {
        nexus: match registration.nexus {
            Some(nexus) => nexus.to_string(),
            None => format!("{:016x}-{}", registration.initiator_address, registration.port),
        },
        key: format!("{:#x}", registration.key),
        holder: registration.holds_reservation,
    });
    ReservationReport {
        reserved_by: status.reserved_by.map(|holder| holder.to_string()),
        r#type: status.persistent_type,
        type_name: status.persistent_type.map(|code| ReservationType(code).name()),
        generation: status.generation,
        aptpl: status.aptpl,
        registrations: registrations.collect(),
    }
}
