//! Connects the enclosure's logical unit to the drives in its slots.

use std::sync::Arc;

use parking_lot::Mutex;

use super::pages::SlotDrives;
use super::unit::EnclosureUnit;
use crate::drive::{Drive, PowerAction};
use crate::error::Result;
use crate::flash::stable_hash;
use crate::scsi::Nexus;
use crate::scsi::target::Target;

/// The first 40 bits of the enclosure's WWN. They contain the OUI that QEMU uses for the addresses that it generates.
const WWN_PREFIX: u64 = 0x55_2540_0002;

/// The owner of the drives in an enclosure: a server's shelf, or a list from a user of the library.
pub trait DriveSlots: Send + Sync {
    /// The drives, each with its slot number.
    fn drives(&self) -> Vec<(u8, Arc<Drive>)>;

    /// A slot has switched its drive on or off.
    fn on_power_switched(&self, _slot: u8, _is_on: bool) {}

    /// Whether this initiator number has been assigned to an iSCSI initiator name. A fault rule may use a `--host`
    /// number of `Nexus::HOSTS` or higher only if it has.
    fn has_named_initiator(&self, _initiator: u8) -> bool {
        false
    }
}

impl DriveSlots for Vec<Arc<Drive>> {
    fn drives(&self) -> Vec<(u8, Arc<Drive>)> {
        (0..u8::MAX).zip(self.iter().cloned()).collect()
    }
}

/// Everything that the enclosure's commands read and change.
pub struct EnclosureHardware {
    pub slots: Box<dyn DriveSlots>,
    /// This lock is never held during a call to a drive, so taking it never waits for a disk.
    pub unit: Mutex<EnclosureUnit>,
}

impl EnclosureHardware {
    /// Derives the enclosure's WWN from the WWN of the first drive.
    pub fn new(slots: Box<dyn DriveSlots>) -> Self {
        let drives = slots.drives();
        let hash = drives.first().map_or(0, |(_, drive)| stable_hash(drive.wwn(), 0));
        // The two lowest bits stay free for the addresses of the ports.
        let mut unit = EnclosureUnit::new(WWN_PREFIX << 24 | hash & 0xff_fffc);
        drives.iter().for_each(|&(slot, _)| _ = unit.chassis.ensure_slot(slot));
        Self { slots, unit: unit.into() }
    }

    /// Describes the drives as the initiator of `nexus` sees them.
    pub fn slot_drives(&self, nexus: Nexus) -> SlotDrives {
        self.slots
            .drives()
            .into_iter()
            .map(|(slot, drive)| (slot, drive.slot_info(nexus)))
            .collect()
    }

    /// Switches the drive in a slot, if there is one, on or off. Switching it off waits until its state is saved.
    pub fn switch_drive(&self, slot: u8, is_on: bool) -> Result<()> {
        let drives = self.slots.drives();
        let needs_switch = |(number, drive): &&(u8, Arc<Drive>)| {
            *number == slot && drive.slot_info(Nexus::default()).has_power != is_on
        };
        let Some((_, drive)) = drives.iter().find(needs_switch) else { return Ok(()) };
        let result = drive.power(if is_on { PowerAction::On } else { PowerAction::Off });
        self.slots.on_power_switched(slot, is_on);
        result
    }
}
