//! What `info` and `status` say of a drive. These types are their JSON.

use serde::{Deserialize, Serialize};

use super::handle::Drive;
use super::snapshot::SnapshotInfo;
use crate::commands::worker::Backing;
use crate::error::{AtPath, Result};
use crate::profile::personality::{Model, Personality};
use crate::scsi::{Nexus, Port};
use crate::state::alua::AccessState;
use crate::state::medium::MediumCondition;
use crate::state::port::LinkState;
use crate::state::reservation::NexusPath;
use crate::tasks::manager::TaskManager;
use crate::unit::{Counters, Unit};

/// What an image holds.
#[derive(Debug, Serialize, Deserialize)]
pub struct Info {
    pub image: String,
    pub format_version: u64,
    pub personality: Personality,
    /// The image keeps a profile of its own.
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
    pub protection: u8,
    pub medium_usable: bool,
    pub disk_usage_bytes: u64,
    pub health: Health,
    pub snapshots: Vec<SnapshotInfo>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Health {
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

/// How a running drive stands.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    /// The SCSI target's number.
    pub drive: u8,
    #[serde(flatten)]
    pub info: Info,
    pub state: String,
    pub power_condition: String,
    pub read_only: bool,
    pub self_test_running: bool,
    pub exception: Option<String>,
    pub ports: Vec<PortReport>,
    pub nexuses: Vec<NexusReport>,
    pub reservations: ReservationReport,
    pub fault_rules: usize,
    pub counters: Counters,
    #[serde(default)]
    pub iscsi: Option<IscsiReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct IscsiReport {
    pub target: String,
    /// Where ports A and B listen.
    pub portals: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PortReport {
    pub port: Port,
    pub link: String,
    pub address: String,
    pub alua: Option<AccessState>,
    #[serde(default)]
    pub preferred: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NexusReport {
    pub name: String,
    pub host: u8,
    /// The iSCSI name of the host, if it has one.
    #[serde(default)]
    pub initiator: Option<String>,
    /// The host's SAS address, as READ FULL STATUS reports it.
    #[serde(default)]
    pub address: String,
    pub port: Port,
    pub attached: bool,
    pub link_up: bool,
    pub commands: u64,
    pub queued: usize,
    pub attentions: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ReservationReport {
    /// The nexus that holds a reservation by RESERVE.
    pub reserved_by: Option<String>,
    /// The persistent reservation's type, as a code and in words.
    pub r#type: Option<u8>,
    pub type_name: Option<String>,
    pub generation: u32,
    pub aptpl: bool,
    pub registrations: Vec<RegistrationReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RegistrationReport {
    pub nexus: String,
    pub key: String,
    pub holder: bool,
}

impl Drive {
    pub(crate) fn info(&self) -> Result<Info> {
        let image = &self.core.image;
        let (disk_usage_bytes, snapshots) =
            (image.disk_usage().at(image.path())?, self.snapshots());
        let unit = self.core.unit();
        let identity = unit.persistent().identity.clone();
        Ok(Info {
            image: image.path().to_string_lossy().into(),
            format_version: image.version(),
            wwn: format!("{:016x}", identity.name()),
            personality: identity.personality,
            has_profile: identity.profile.is_some(),
            model: identity.model,
            vendor: identity.vendor,
            product: identity.product,
            revision: unit.microcode().revision().into(),
            serial: identity.serial,
            capacity_bytes: unit.medium().blocks() * u64::from(unit.medium().format().block_length),
            blocks: unit.medium().blocks(),
            block_size: unit.medium().format().block_length,
            physical_block_size: u32::from(unit.medium().format().block_length)
                << unit.physical_exponent(),
            protection: unit.medium().format().protection.into(),
            medium_usable: unit.medium().condition() == MediumCondition::Valid,
            disk_usage_bytes,
            health: health(&unit),
            snapshots,
        })
    }

    /// The report of target `drive`, on a shelf that serves `hosts` hosts.
    pub(crate) fn report(&self, drive: u8, hosts: u8) -> Result<Report> {
        let info = self.info()?;
        let manager = self.core.lock();
        let unit = &manager.unit;
        Ok(Report {
            drive,
            info,
            state: unit.readiness_name().into(),
            power_condition: unit.power().condition().name().into(),
            read_only: unit.check_writable().is_err(),
            self_test_running: unit.self_test_progress().is_some(),
            exception: unit.current_exception().map(|sense| sense.to_string()),
            ports: Port::BOTH.map(|port| port_report(unit, port)).into(),
            nexuses: Nexus::all()
                .filter(|nexus| nexus.host() < hosts || unit.initiator_name(nexus.host()).is_some())
                .map(|nexus| nexus_report(&manager, nexus))
                .collect(),
            reservations: reservation_report(unit),
            fault_rules: manager.fault_rules().len(),
            counters: unit.counters(),
            iscsi: None,
        })
    }
}

fn health(unit: &Unit) -> Health {
    let (host, flash) = (unit.flash().host_bytes(), unit.flash().programmed_bytes());
    Health {
        temperature: unit.health().record().temperature,
        wear_percent: unit.flash().wear_percent(),
        reserve_percent: unit.flash().reserve_percent(),
        capacitor_failed: unit.health().record().capacitor_failed,
        power_on_hours: unit.power_on_hours(),
        host_bytes_written: host,
        flash_bytes_written: flash,
        write_amplification: (host > 0).then(|| flash as f64 / host as f64),
        grown_defects: unit.flash().grown_defects().len(),
        bad_blocks: unit.defects().block_count(),
    }
}

fn port_report(unit: &Unit, port: Port) -> PortReport {
    let link = match unit.ports().phy(port).state {
        LinkState::Up => "up",
        LinkState::Down => "down",
        LinkState::Testing => "testing",
    };
    PortReport {
        port,
        link: link.into(),
        address: format!("{:016x}", unit.persistent().identity.port_address(port)),
        alua: unit.profile().alua.then_some(unit.alua().state(port)),
        preferred: unit.alua().preferred()[port as usize],
    }
}

fn nexus_report(manager: &TaskManager, nexus: Nexus) -> NexusReport {
    let (unit, (commands, queued)) = (&manager.unit, manager.commands_of(nexus));
    let attentions = unit.attentions().pending(nexus).iter();
    NexusReport {
        name: nexus.to_string(),
        host: nexus.host(),
        initiator: unit.initiator_name(nexus.host()).map(Into::into),
        address: format!("{:016x}", unit.reservations().path(nexus).initiator),
        port: nexus.port(),
        attached: unit.attentions().is_attached(nexus),
        link_up: unit.ports().has_link(nexus),
        commands,
        queued,
        attentions: attentions
            .map(|sense| format!("{:02x}/{:02x}", sense.asc, sense.ascq))
            .collect(),
    }
}

fn reservation_report(unit: &Unit) -> ReservationReport {
    let reservations = unit.reservations();
    let name = |path: NexusPath| match reservations.nexus(path) {
        Some(nexus) => nexus.to_string(),
        None => format!("{:016x}-{}", path.initiator, path.port),
    };
    let registrations = reservations.registrations().iter().map(|one| RegistrationReport {
        nexus: name(one.path),
        key: format!("{:#x}", one.key),
        holder: reservations.holds(one.path),
    });
    ReservationReport {
        reserved_by: reservations.unit_holder().map(|holder| holder.to_string()),
        r#type: reservations.kind().map(|kind| kind.0),
        type_name: reservations.kind().map(|kind| kind.name()),
        generation: reservations.generation(),
        aptpl: reservations.is_persistent(),
        registrations: registrations.collect(),
    }
}
