//! The enclosure as a device among its drives.

use std::sync::Arc;

use parking_lot::Mutex;

use super::chassis::PartChange;
use super::commands::{CommandOutput, EnclosureUnit};
use super::element::EnclosurePart;
use super::pages::SlotDrives;
use crate::drive::{Command, Drive, Response, Supply};
use crate::error::Result;
use crate::flash::mix;
use crate::scsi::target::Target;
use crate::scsi::{Completion, Ending, Nexus, Outcome, Status, Task, sense};

/// The company is the one that QEMU uses for addresses of its own making.
const NAME_PREFIX: u64 = 0x55_2540_0002;

/// Where an enclosure finds its drives.
pub trait DriveSlots: Send + Sync {
    fn drives(&self) -> Vec<(u8, Arc<Drive>)>;

    /// A slot has switched its drive on or off.
    fn on_power_switched(&self, _slot: u8, _is_on: bool) {}
}

impl DriveSlots for Vec<Arc<Drive>> {
    fn drives(&self) -> Vec<(u8, Arc<Drive>)> {
        (0..u8::MAX).zip(self.iter().cloned()).collect()
    }
}

/// An SES-3 enclosure, with a slot for each drive, two power supplies, four fans and two temperature sensors.
pub struct Enclosure {
    slots: Box<dyn DriveSlots>,
    /// Lets one change to the slots' power happen at a time.
    power_changes: Mutex<()>,
    pub(super) unit: Mutex<EnclosureUnit>,
}

impl Enclosure {
    /// One that has these drives in its first slots.
    pub fn new(drives: Vec<Arc<Drive>>) -> Self {
        Self::with_slots(Box::new(drives))
    }

    /// Its name follows from that of its first drive.
    pub(crate) fn with_slots(slots: Box<dyn DriveSlots>) -> Self {
        let drives = slots.drives();
        let seed = drives.first().map_or(0, |(_, drive)| mix(drive.wwn(), 0));
        let mut unit = EnclosureUnit::new(NAME_PREFIX << 24 | seed & 0xff_fffc);
        drives.iter().for_each(|&(slot, _)| _ = unit.chassis.ensure_slot(slot));
        Self { slots, power_changes: Mutex::new(()), unit: unit.into() }
    }

    /// Sends it a command.
    pub fn execute(&self, nexus: Nexus, command: Command) -> Response {
        let (task, exchange) = command.into_task(nexus, false);
        self.serve(task);
        exchange.ended().expect("a task ends before it is dropped")
    }

    /// The older name of [`Self::set_part`].
    pub fn stage(&self, part: EnclosurePart, index: u8, change: PartChange) -> Result<()> {
        self.set_part(part, index, change)
    }

    /// Fails or repairs a part, sets a sensor's temperature, switches a slot's power, or switches an LED.
    pub fn set_part(&self, part: EnclosurePart, index: u8, change: PartChange) -> Result<()> {
        let _guard = self.power_changes.lock();
        self.unit.lock().chassis.set_part(part, index, change)?;
        match change {
            PartChange::On | PartChange::Off => self.switch_drive(index, change == PartChange::On),
            _ => Ok(()),
        }
    }

    fn switch_drive(&self, slot: u8, is_on: bool) -> Result<()> {
        let drives = self.slots.drives();
        let needs_switch = |(number, drive): &&(u8, Arc<Drive>)| {
            *number == slot && drive.outside(Nexus::default()).has_power != is_on
        };
        let Some((_, drive)) = drives.iter().find(needs_switch) else { return Ok(()) };
        let switched = drive.power(if is_on { Supply::On } else { Supply::Off });
        self.slots.on_power_switched(slot, is_on);
        switched
    }

    pub(super) fn slot_drives(&self, nexus: Nexus) -> SlotDrives {
        self.slots.drives().into_iter().map(|(slot, drive)| (slot, drive.outside(nexus))).collect()
    }

    pub(super) fn serve(&self, task: Task) {
        let _guard = self.power_changes.lock();
        let drives = self.slot_drives(task.nexus);
        let done = self.unit.lock().carry_out(&task, &drives);
        let completion = match done {
            Ok(CommandOutput { transferred, switches }) => {
                // The drive has lost its power even if it could not be saved.
                let failures = switches
                    .into_iter()
                    .filter_map(|(slot, is_on)| self.switch_drive(slot, is_on).err());
                failures.for_each(|error| log::error!("{error}"));
                Completion { transferred, ..Outcome::Status(Status::Good).into() }
            }
            Err(Ending::Plain(outcome)) => outcome.into(),
            Err(Ending::Check(sense) | Ending::GoodWith(sense)) => Completion {
                sense: Some(sense.fixed()),
                ..Outcome::Status(Status::CheckCondition).into()
            },
        };
        task.complete(&completion);
    }

    /// A drive is about to go into a slot. Says whether that has power.
    pub(crate) fn on_drive_inserted(&self, slot: u8) -> bool {
        let mut unit = self.unit.lock();
        if unit.chassis.ensure_slot(slot) {
            unit.tell(sense::TARGET_OPERATING_CONDITIONS_HAVE_CHANGED, |_| true);
        }
        unit.chassis.element(EnclosurePart::Slot, slot).is_ok_and(|element| {
            element.is_swapped = true;
            !element.is_off
        })
    }
}
