//! The list of the enclosure's parts, and the changes that a user can make to a part.

use serde::{Deserialize, Serialize};

use super::element::{Element, EnclosurePart, Led, PartCondition};
use crate::error::{Result, refuse};
use crate::scsi::wire::ses::TEMPERATURE_OFFSET;

/// The enclosure starts with one row of slots, and grows by whole rows.
const SLOTS_PER_ROW: usize = 12;
/// Slot N holds target N, and target 255 is the enclosure itself.
const MAX_SLOTS: usize = 255;

/// A change to a part of the enclosure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum PartChange {
    /// The part is installed and works, and its fault LED is off.
    Ok,
    /// The part has failed.
    #[serde(alias = "fail")]
    Failed,
    /// A fan, a power supply or a sensor has been removed.
    Missing,
    /// A sensor reads this temperature, in degrees Celsius from -19 to 235.
    Degrees(i16),
    /// A slot supplies power to its drive.
    On,
    /// A slot cuts its drive's power.
    Off,
    /// Switches the part's locate LED on.
    LocateOn,
    /// Switches the part's locate LED off.
    LocateOff,
    /// Switches the part's fault LED on.
    FaultOn,
    /// Switches the part's fault LED off.
    FaultOff,
}

/// The state of all parts of the enclosure.
pub struct Chassis {
    /// The elements of each type, indexed by [`EnclosurePart`].
    pub elements: [Vec<Element>; 5],
    /// The GENERATION CODE, which increases whenever the number of elements changes.
    pub generation: u32,
    /// The NON-CRIT, CRIT and UNRECOV bits that an initiator has set in the Enclosure Control page.
    pub requested_summary: u8,
}

impl Chassis {
    pub fn new() -> Self {
        let count = |part| match part {
            EnclosurePart::Slot => SLOTS_PER_ROW,
            EnclosurePart::Supply | EnclosurePart::Sensor => 2,
            EnclosurePart::Fan => 4,
            EnclosurePart::Enclosure => 1,
        };
        let elements = EnclosurePart::ALL.map(|part| vec![Element::new(part); count(part)]);
        Self { elements, generation: 0, requested_summary: 0 }
    }

    /// Adds rows of slots until `slot` exists. Returns true if it added any.
    pub fn ensure_slot(&mut self, slot: u8) -> bool {
        let (slots, needed) = (
            &mut self.elements[EnclosurePart::Slot as usize],
            (usize::from(slot) + 1).next_multiple_of(SLOTS_PER_ROW).min(MAX_SLOTS),
        );
        let grows = needed > slots.len();
        if grows {
            slots.resize(needed, Element::new(EnclosurePart::Slot));
            self.generation += 1;
        }
        grows
    }

    pub fn passes_self_test(&self) -> bool {
        self.elements[EnclosurePart::Enclosure as usize][0].condition == PartCondition::Working
    }

    pub fn element(&mut self, part: EnclosurePart, index: u8) -> Result<&mut Element> {
        let (elements, name) = (&mut self.elements[part as usize], part.name().to_lowercase());
        let last = elements.len() - 1;
        match elements.get_mut(usize::from(index)) {
            Some(element) => Ok(element),
            None => refuse!("there is no {name} {index}; the index must be from 0 to {last}"),
        }
    }

    /// Applies a change to a part. If the change switches a slot on or off, the caller must switch the slot's drive.
    pub fn set_part(&mut self, part: EnclosurePart, index: u8, change: PartChange) -> Result<()> {
        use PartChange::*;
        let element = self.element(part, index)?;
        let was_missing = element.condition == PartCondition::Missing;
        match (change, part) {
            (Ok, _) => {
                element.condition = PartCondition::Working;
                element.set_led(Led::Fault, false);
            }
            (Failed, _) => element.condition = PartCondition::Failed,
            (Missing, EnclosurePart::Slot | EnclosurePart::Enclosure) => {
                refuse!(
                    "a slot or the enclosure cannot be missing; to empty a slot, use `drive remove`"
                )
            }
            (Missing, _) => element.condition = PartCondition::Missing,
            (Degrees(degrees), EnclosurePart::Sensor)
                if (1..=255).contains(&degrees.saturating_add(TEMPERATURE_OFFSET)) =>
            {
                element.degrees = degrees
            }
            (Degrees(_), _) => refuse!(
                "only a sensor has a temperature, which must be from -19 to 235 degrees Celsius"
            ),
            (On | Off, EnclosurePart::Slot) => element.is_off = change == Off,
            (On | Off, _) => {
                refuse!("only a slot can be on or off; set other parts to ok, failed or missing")
            }
            (LocateOn | LocateOff, _) => element.set_led(Led::Locate, change == LocateOn),
            (FaultOn | FaultOff, _) => element.set_led(Led::Fault, change == FaultOn),
        }
        element.is_swapped |= was_missing && element.condition != PartCondition::Missing;
        Result::Ok(())
    }
}
