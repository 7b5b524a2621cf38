//! All the parts of the enclosure, and what a tester can do to them.

use serde::{Deserialize, Serialize};

use super::element::{Condition, DEGREES_OFFSET, Element, EnclosurePart, Lamp};
use crate::error::{Result, refuse};

/// Slots come in rows of this many.
const ROW: usize = 12;
/// The enclosure itself has the last target number.
const MAX_SLOTS: usize = 255;

/// What becomes of a part of an enclosure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum PartChange {
    /// It is there and works, and its fault lamp is out.
    Ok,
    /// It has failed.
    #[serde(alias = "fail")]
    Failed,
    /// A fan, a supply or a sensor has been taken out.
    Missing,
    /// A sensor reads this, in degrees Celsius from -19 to 235.
    Degrees(i16),
    /// A slot gives its drive power.
    On,
    /// A slot cuts its drive's power.
    Off,
    /// Its locate lamp is lit.
    LocateOn,
    /// Its locate lamp is put out.
    LocateOff,
    /// Its fault lamp is lit.
    FaultOn,
    /// Its fault lamp is put out.
    FaultOff,
}

pub struct Chassis {
    /// By [`Part`].
    pub elements: [Vec<Element>; 5],
    /// Counts the changes to how many there are.
    pub generation: u32,
    /// The bits from INFO to UNRECOV that a host has set.
    pub requested_summary: u8,
}

impl Chassis {
    pub fn new() -> Self {
        let elements = EnclosurePart::ALL
            .map(|part| vec![Element::new(part); [ROW, 2, 4, 2, 1][part as usize]]);
        Self { elements, generation: 0, requested_summary: 0 }
    }

    /// Adds rows until there is such a slot, and says whether it had to.
    pub fn make_room(&mut self, slot: u8) -> bool {
        let (slots, needed) = (
            &mut self.elements[EnclosurePart::Slot as usize],
            (usize::from(slot) + 1).next_multiple_of(ROW).min(MAX_SLOTS),
        );
        let grows = needed > slots.len();
        if grows {
            slots.resize(needed, Element::new(EnclosurePart::Slot));
            self.generation += 1;
        }
        grows
    }

    /// What its self-test finds.
    pub fn is_sound(&self) -> bool {
        self.elements[EnclosurePart::Enclosure as usize][0].condition == Condition::Working
    }

    pub fn element(&mut self, part: EnclosurePart, index: u8) -> Result<&mut Element> {
        let (elements, name) = (&mut self.elements[part as usize], part.name().to_lowercase());
        let last = elements.len() - 1;
        match elements.get_mut(usize::from(index)) {
            Some(element) => Ok(element),
            None => refuse!("there is no {name} {index}; the index must be from 0 to {last}"),
        }
    }

    /// The drive in a slot that this switches is the caller's to switch.
    pub fn stage(&mut self, part: EnclosurePart, index: u8, change: PartChange) -> Result<()> {
        use PartChange::*;
        let element = self.element(part, index)?;
        let was_missing = element.condition == Condition::Missing;
        match (change, part) {
            (Ok, _) => {
                element.condition = Condition::Working;
                element.set_lamp(Lamp::Fault, false);
            }
            (Failed, _) => element.condition = Condition::Failed,
            (Missing, EnclosurePart::Slot | EnclosurePart::Enclosure) => {
                refuse!(
                    "a slot or the enclosure cannot be missing; to empty a slot, use `drive remove`"
                )
            }
            (Missing, _) => element.condition = Condition::Missing,
            (Degrees(degrees), EnclosurePart::Sensor)
                if (1..=255).contains(&degrees.saturating_add(DEGREES_OFFSET)) =>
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
            (LocateOn | LocateOff, _) => element.set_lamp(Lamp::Locate, change == LocateOn),
            (FaultOn | FaultOff, _) => element.set_lamp(Lamp::Fault, change == FaultOn),
        }
        element.is_swapped |= was_missing && element.condition != Condition::Missing;
        Result::Ok(())
    }
}
