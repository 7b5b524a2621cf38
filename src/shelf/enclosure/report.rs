//! The enclosure's part of `sassd ctl status`. These types define its JSON, which docs/enclosure.md describes.

use serde::{Deserialize, Serialize};

use super::device::Enclosure;
use super::element::{Element, ElementStatusCode, EnclosurePart, Led, PartCondition};
use super::pages::drive_condition;
use crate::scsi::Nexus;

#[derive(Debug, Serialize, Deserialize)]
pub struct EnclosureReport {
    pub target: u8,
    pub wwn: String,
    pub parts: Vec<PartReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PartReport {
    pub part: EnclosurePart,
    pub index: u8,
    pub status: ElementStatusCode,
    /// The locate LED is on.
    pub locate: bool,
    /// The fault LED is on.
    pub fault: bool,
    /// Whether a slot has power. `None` for other parts.
    pub power: Option<bool>,
    /// The SAS addresses of the drive in a slot.
    pub addresses: Vec<String>,
    pub rpm: Option<u32>,
    /// The temperature of a working sensor, in degrees Celsius. `None` for other parts.
    pub degrees: Option<i16>,
}

impl Enclosure {
    /// Describes the enclosure, whose SCSI target number is `target`.
    pub(crate) fn report(&self, target: u8) -> EnclosureReport {
        let drives = self.hardware.slot_drives(Nexus::default());
        let unit = self.hardware.unit.lock();
        let report = |(index, element): (u8, &Element)| {
            let (part, drive) = (element.part, drive_condition(&drives, element.part, index));
            let phys = drive.and(drives.get(&index)).into_iter().flat_map(|drive| drive.phys);
            PartReport {
                part,
                index,
                status: element.status(drive),
                locate: element.is_lit(Led::Locate),
                fault: element.is_lit(Led::Fault),
                power: (part == EnclosurePart::Slot).then(|| element.has_power(drive)),
                addresses: phys.map(|(address, _)| format!("{address:016x}")).collect(),
                rpm: (part == EnclosurePart::Fan).then(|| element.rpm()),
                degrees: (part == EnclosurePart::Sensor
                    && element.condition == PartCondition::Working)
                    .then_some(element.degrees),
            }
        };
        let parts = unit
            .chassis
            .elements
            .iter()
            .flat_map(|elements| (0..=u8::MAX).zip(elements))
            .map(report)
            .collect();
        EnclosureReport { target, wwn: format!("{:016x}", unit.wwn), parts }
    }
}
