//! The public [`Enclosure`] type.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::chassis::PartChange;
use super::element::EnclosurePart;
use super::hardware::{DriveSlots, EnclosureHardware};
use super::task_manager::EnclosureTaskManager;
use crate::drive::{Drive, ScsiCommand, ScsiResponse, TraceReceiver};
use crate::error::Result;
use crate::scsi::{Nexus, sense};
use crate::tasks::fault::Fault;
use crate::tasks::fault_rules::FaultRule;

/// An SES-3 enclosure, with a slot for each drive, two power supplies, four fans and two temperature sensors.
pub struct Enclosure {
    /// Held while a command runs or a part changes, so that only one change of a slot's power happens at a time. It
    /// is taken before the lock in `hardware`, and before the locks of the drives.
    pub(super) manager: Mutex<EnclosureTaskManager>,
    /// Wakes the callers of [`Self::execute`] whose commands a removed rule may have released.
    rule_removed: Condvar,
    pub(super) hardware: Arc<EnclosureHardware>,
}

impl Enclosure {
    /// Makes an enclosure that has these drives in its first slots.
    pub fn new(drives: Vec<Arc<Drive>>) -> Self {
        Self::with_slots(Box::new(drives), 0)
    }

    /// `seed` decides when the fault rules with a probability fire.
    pub(crate) fn with_slots(slots: Box<dyn DriveSlots>, seed: u64) -> Self {
        let hardware = Arc::new(EnclosureHardware::new(slots));
        let manager = EnclosureTaskManager::new(hardware.clone(), seed).into();
        Self { manager, rule_removed: Condvar::new(), hardware }
    }

    /// Sends a command, and waits for it to complete. If a fault rule hangs the command, this waits until another
    /// thread removes the rule.
    pub fn execute(&self, nexus: Nexus, command: ScsiCommand) -> ScsiResponse {
        let (task, exchange) = command.into_task(nexus, false);
        let mut manager = self.manager.lock();
        manager.submit_task(task);
        loop {
            manager.run_timers();
            if let Some(response) = exchange.take_response() {
                return response;
            }
            let timeout = manager.time_to_next_timer();
            self.rule_removed.wait_for(&mut manager, timeout);
        }
    }

    /// Fails or repairs a part, sets a sensor's temperature, switches a slot's power, or switches an LED.
    pub fn set_part(&self, part: EnclosurePart, index: u8, change: PartChange) -> Result<()> {
        let mut manager = self.manager.lock();
        self.hardware.unit.lock().chassis.set_part(part, index, change)?;
        manager.log_event(format_args!("{} {index:02} set to {change:?}", part.name()));
        match change {
            PartChange::On | PartChange::Off => {
                self.hardware.switch_drive(index, change == PartChange::On)
            }
            _ => Ok(()),
        }
    }

    /// The older name of [`Self::set_part`].
    pub fn stage(&self, part: EnclosurePart, index: u8, change: PartChange) -> Result<()> {
        self.set_part(part, index, change)
    }

    /// Adds a fault rule, and returns its ID. A rule that needs blocks is refused, because an enclosure has none. A
    /// delay passes in real time.
    pub fn add_fault(&self, fault: Fault) -> Result<u64> {
        self.manager.lock().add_fault(fault)
    }

    /// The fault rules, oldest first.
    pub fn faults(&self) -> Vec<FaultRule> {
        self.manager.lock().fault_rules().into()
    }

    /// Removes a fault rule. The commands that the rule has hung continue.
    pub fn remove_fault(&self, id: u64) -> Result<()> {
        self.manager.lock().remove_fault(id)?;
        self.rule_removed.notify_all();
        Ok(())
    }

    /// Removes all fault rules.
    pub fn clear_faults(&self) {
        self.faults().iter().for_each(|rule| drop(self.remove_fault(rule.id)));
    }

    /// Starts a trace of the enclosure, like [`Drive::trace`]. Its times count from when the enclosure was made.
    pub fn trace(&self) -> TraceReceiver {
        self.manager.lock().add_trace_reader()
    }

    /// Prepares a slot for a drive that is about to be inserted. Returns whether the slot has power.
    pub(crate) fn on_drive_inserted(&self, slot: u8) -> bool {
        let mut unit = self.hardware.unit.lock();
        if unit.chassis.ensure_slot(slot) {
            unit.raise_attention(sense::TARGET_OPERATING_CONDITIONS_HAVE_CHANGED, |_| true);
        }
        unit.chassis.element(EnclosurePart::Slot, slot).is_ok_and(|element| {
            element.is_swapped = true;
            !element.is_off
        })
    }
}
