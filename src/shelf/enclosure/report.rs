//! What `status` says of the enclosure. These types are its JSON.

use serde::{Deserialize, Serialize};

use super::device::Enclosure;
use super::element::{Condition, Element, EnclosurePart, Lamp, Status};
use super::pages::occupant;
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
    pub status: Status,
    pub locate: bool,
    pub fault: bool,
    /// Of a slot, with the SAS addresses of its drive.
    pub power: Option<bool>,
    pub addresses: Vec<String>,
    pub rpm: Option<u32>,
    pub degrees: Option<i16>,
}

impl Enclosure {
    pub(crate) fn report(&self, target: u8) -> EnclosureReport {
        let occupants = self.occupants(Nexus::default());
        let services = self.services.lock();
        let report = |(index, element): (u8, &Element)| {
            let (part, drive) = (element.part, occupant(&occupants, element.part, index));
            let phys = drive.and(occupants.get(&index)).into_iter().flat_map(|drive| drive.phys);
            PartReport {
                part,
                index,
                status: element.status(drive),
                locate: element.is_lit(Lamp::Locate),
                fault: element.is_lit(Lamp::Fault),
                power: (part == EnclosurePart::Slot).then(|| element.has_power(drive)),
                addresses: phys.map(|(address, _)| format!("{address:016x}")).collect(),
                rpm: (part == EnclosurePart::Fan).then(|| element.rpm()),
                degrees: (part == EnclosurePart::Sensor && element.condition == Condition::Working)
                    .then_some(element.degrees),
            }
        };
        let parts = services
            .chassis
            .elements
            .iter()
            .flat_map(|elements| (0..=u8::MAX).zip(elements))
            .map(report)
            .collect();
        EnclosureReport { target, wwn: format!("{:016x}", services.name), parts }
    }
}
