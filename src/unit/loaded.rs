//! Loads and validates the drive's persistent state from an image.

use std::io;

use super::saved::SavedState;
use super::settings::ModeSettings;
use crate::flash::Flash;
use crate::image::{Format, SavedRoot, damage_error};
use crate::profile::capacity::Capacity;
use crate::profile::document::TomlNode;
use crate::state::alua::Alua;
use crate::state::defects::MediaDefects;
use crate::state::health::HealthMonitor;
use crate::state::medium::Medium;
use crate::state::microcode::MicrocodeState;
use crate::state::mode::ModePages;
use crate::state::reservation::Reservations;
use crate::state::scan::Scan;
use crate::state::self_test::SelfTests;

/// The state machines that have persistent state, validated and ready to be put in a unit.
pub struct LoadedState {
    pub(super) persistent: SavedState,
    pub(super) flash: Flash,
    pub(super) medium: Medium,
    pub(super) defects: MediaDefects,
    pub(super) mode: ModePages<ModeSettings>,
    pub(super) reservations: Reservations,
    pub(super) microcode: MicrocodeState,
    pub(super) alua: Alua,
    pub(super) health: HealthMonitor,
    pub(super) self_tests: SelfTests,
    pub(super) scan: Scan,
}

impl LoadedState {
    pub fn load(saved: &SavedRoot) -> io::Result<Self> {
        Self::new(
            SavedState::parse(&saved.state()?)?,
            saved.format(),
            saved.capacity(),
            saved.flash(),
        )
    }

    /// `capacity` is the image's capacity in bytes. `flash` yields the key and the bytes of each saved leaf of the
    /// flash model.
    pub fn new(
        mut persistent: SavedState,
        format: Format,
        capacity: u64,
        flash: impl Iterator<Item = io::Result<(u32, Vec<u8>)>>,
    ) -> io::Result<Self> {
        let (identity, profile) = (&persistent.identity, persistent.identity.profile().clone());
        let is_valid = capacity <= identity.max_image_bytes()
            && profile.block_lengths.contains(&format.block_length)
            && format.protection as u8 <= profile.highest_protection as u8
            && persistent.medium.clip.is_none_or(|clip| clip <= format.blocks_in(capacity));
        if !is_valid {
            return Err(damage_error("the saved state does not match the drive's size or format"));
        }
        Ok(Self {
            flash: Flash::load(identity.model.flash(capacity), identity.seed(), flash)?,
            defects: MediaDefects::load(
                std::mem::take(&mut persistent.defects),
                std::mem::take(&mut persistent.pending_defects),
                format.blocks_in(capacity),
            )?,
            mode: ModePages::load(profile.clone(), &std::mem::take(&mut persistent.mode_pages))?,
            reservations: Reservations::load(
                &profile.reservation_types,
                persistent.reservations.take(),
            )?,
            medium: Medium::load(
                Capacity::from_image_bytes(capacity, profile.quirks),
                format,
                persistent.medium.clone(),
            ),
            microcode: MicrocodeState::load(persistent.microcode.clone()),
            alua: Alua::load(persistent.access_states, persistent.preferred_ports),
            health: HealthMonitor::load(persistent.health.clone()),
            self_tests: SelfTests::load(std::mem::take(&mut persistent.logs.self_tests)),
            scan: Scan::load(std::mem::take(&mut persistent.logs.scans)),
            persistent,
        })
    }

    /// Runs the checks that are too slow for every load.
    pub fn verify(self) -> io::Result<()> {
        self.flash.verify()
    }

    /// Builds a profile that creates a new drive with the same identity and format as this drive.
    pub fn to_profile(&self) -> TomlNode {
        let (identity, format) = (&self.persistent.identity, self.medium.format());
        let original =
            identity.profile.as_ref().map(|original| TomlNode::clone(&original.document));
        let mut document = TomlNode::empty();
        document.set("base", identity.personality.name());
        let texts = [
            ("vendor", &*identity.vendor),
            ("product", &identity.product),
            ("revision", self.microcode.revision()),
            ("serial", &identity.serial),
        ];
        texts.into_iter().for_each(|(key, text)| document.set(key, text));
        document.set("wwn", &*format!("{:016x}", identity.wwn()));
        document.set("model", [100, 200, 400][identity.model as usize]);
        let (capacity, length) = (self.medium.capacity(), u64::from(format.block_length));
        match capacity.bytes.is_multiple_of(capacity.bytes_per_block(format.block_length)) {
            true => document.set("blocks", capacity.blocks(format.block_length)),
            false => document.set("capacity", capacity.bytes),
        }
        document.set("block-size", length);
        document
            .set("physical-block-size", length << identity.physical_exponent(format.block_length));
        document.set("protection", format.protection as u64);
        document.set("spc", 4 + u64::from(identity.claims_spc5));
        if identity.physical_exponent(format.block_length) == 0 {
            document.remove(|entry| entry.key == "physical-block-size");
        }
        for entry in original.iter().flat_map(|original| original.entries().unwrap_or_default()) {
            let is_set = document.get(&entry.key).is_some() || entry.key == "capacity";
            if !is_set || entry.key == "base" {
                document.set(&entry.key, entry.value.clone());
            }
        }
        document
    }
}
