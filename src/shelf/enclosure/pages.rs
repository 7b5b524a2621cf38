//! The diagnostic pages (6.1).

use std::collections::BTreeMap;

use super::chassis::Chassis;
use super::element::{
    DEVICE_OFF, DriveCondition, Element, ElementStatusCode, EnclosurePart, SELECT,
};
use crate::drive::Outside;
use crate::scsi::field::{get, low32, put, saturate8, size, with_length};
use crate::scsi::sense::{self, invalid_parameter};
use crate::scsi::{Port, Sense};

/// The vendor, the product and the revision.
pub const IDENTIFICATION: &[u8; 28] = b"SASSD   ENCLOSURE       0100";
const SUPPORTED: [u8; 7] = [0x00, 0x01, 0x02, 0x05, 0x07, 0x0a, 0x0d];
const NON_CRIT: u8 = 0x04;
const CRIT: u8 = 0x02;

/// The drives, by their slots.
pub type SlotDrives = BTreeMap<u8, Outside>;

pub fn drive_condition(
    drives: &SlotDrives,
    part: EnclosurePart,
    index: u8,
) -> Option<DriveCondition> {
    let drive = drives.get(&index).filter(|_| part == EnclosurePart::Slot)?;
    Some(DriveCondition { has_power: drive.has_power, predicts_failure: drive.predicts_failure })
}

pub fn render(
    chassis: &Chassis,
    name: u64,
    drives: &SlotDrives,
    port: Port,
    code: u8,
) -> Option<Vec<u8>> {
    let mut page = [&[code, 0, 0, 0], &chassis.generation.to_be_bytes()[..]].concat();
    // Each type has an overall entry, and then one for each element.
    let mut each = |overall: &dyn Fn(EnclosurePart) -> Vec<u8>,
                    one: &dyn Fn(u8, &Element) -> Vec<u8>| {
        for (part, elements) in EnclosurePart::ALL.into_iter().zip(&chassis.elements) {
            page.extend(overall(part));
            page.extend(
                (0..=u8::MAX).zip(elements).flat_map(|(index, element)| one(index, element)),
            );
        }
    };
    let text = |text: String| with_length([&[0; 4], text.as_bytes()].concat(), 2..=3);
    match code {
        0x00 => drop(page.splice(4.., SUPPORTED)),
        // The list of the enclosure's own pages is padded to whole words.
        0x0d => drop(page.splice(4.., SUPPORTED[1..].iter().copied().chain([0, 0]))),
        0x01 => configuration(chassis, name, &mut page),
        0x02 => {
            each(&|_| vec![0; 4], &|index, element| {
                element.encode(drive_condition(drives, element.part, index)).to_be_bytes().into()
            });
            page[1] = summary(chassis);
        }
        0x05 => each(&|_| vec![0; 4], &|_, element| element.thresholds.into()),
        0x07 => each(&|part| text(part.name().into()), &|index, element| {
            text(format!("{} {index:02}", element.part.name()))
        }),
        0x0a => each(&|_| Vec::new(), &|index, element| {
            if element.part == EnclosurePart::Slot {
                slot_descriptor(index, drives.get(&index), port)
            } else {
                Vec::new()
            }
        }),
        _ => return None,
    }
    Some(with_length(page, 2..=3))
}

/// One enclosure, with one process that serves it.
fn configuration(chassis: &Chassis, name: u64, page: &mut Vec<u8>) {
    let types = saturate8(EnclosurePart::ALL.len() as u64);
    page.extend(with_length(
        [&[0x11, 0, types, 0], &name.to_be_bytes()[..], IDENTIFICATION].concat(),
        3..=3,
    ));
    for (part, elements) in EnclosurePart::ALL.into_iter().zip(&chassis.elements) {
        page.extend([
            part.code(),
            saturate8(elements.len() as u64),
            0,
            saturate8(part.name().len() as u64),
        ]);
    }
    page.extend(EnclosurePart::ALL.into_iter().flat_map(|part| part.name().bytes()));
}

fn summary(chassis: &Chassis) -> u8 {
    let bit = |element: &Element| match element.status(None) {
        ElementStatusCode::Critical => CRIT,
        ElementStatusCode::Noncritical => NON_CRIT,
        _ => 0,
    };
    chassis.elements.iter().flatten().map(bit).fold(chassis.requested_summary, |all, bit| all | bit)
}

/// A SAS descriptor with an element index (6.1.13.3.2).
fn slot_descriptor(slot: u8, drive: Option<&Outside>, port: Port) -> Vec<u8> {
    let mut descriptor = vec![0x16, 0, 0, slot, 2, 0, 0, slot];
    // sg_ses finds a slot only by its first phy, so that is the one on the asker's side.
    for index in [port as usize, 1 - port as usize] {
        let mut phy = [0; 28];
        if let Some((address, host)) =
            drive.filter(|drive| drive.has_power).map(|drive| drive.phys[index])
        {
            // An end device, which is an SSP target.
            (phy[0], phy[3]) = (0x10, 0x08);
            put(&mut phy, 4..=11, host.unwrap_or(0));
            put(&mut phy, 12..=19, address);
            put(&mut phy, 20..=20, index);
        }
        descriptor.extend(phy);
    }
    with_length(descriptor, 1..=1)
}

/// Takes a page from SEND DIAGNOSTIC. Returns each slot that it selects, and whether that is to be on.
pub fn take(chassis: &mut Chassis, page: &[u8]) -> Result<Vec<(u8, bool)>, Sense> {
    let entries: usize = chassis.elements.iter().map(|elements| 1 + elements.len()).sum();
    let len = 4 + size(get(page, 2..=3));
    match *page {
        _ if page.len() < len => return Err(sense::PARAMETER_LIST_LENGTH_ERROR),
        [0x00, _, 0, 0, ..] => return Ok(Vec::new()),
        [0x02 | 0x05, ..] if len < 8 || !len.is_multiple_of(4) || len > 8 + 4 * entries => {
            return Err(invalid_parameter(2));
        }
        [0x02 | 0x05, ..] if get(page, 4..=7) != u64::from(chassis.generation) => {
            return Err(invalid_parameter(4));
        }
        [0x02 | 0x05, ..] => {}
        [0x01..=0x2f, ..] => return Err(sense::UNSUPPORTED_ENCLOSURE_FUNCTION),
        _ => return Err(invalid_parameter(0)),
    }
    let (mut words, mut switches) =
        (page[8..len].chunks(4).map(|word| low32(get(word, 0..=3))), Vec::new());
    for elements in &mut chassis.elements {
        let overall = words.next().unwrap_or(0);
        for (index, element) in (0..=u8::MAX).zip(elements) {
            let own = words.next();
            if page[0] == 0x05 {
                let limits = own
                    .filter(|_| element.part == EnclosurePart::Sensor)
                    .map(|own| if own == 0 { overall } else { own });
                element.thresholds = limits
                    .filter(|&limits| limits != 0)
                    .map_or(element.thresholds, u32::to_be_bytes);
            } else if let Some(control) =
                own.into_iter().chain([overall]).find(|control| control & SELECT != 0)
            {
                element.control(control);
                if element.part == EnclosurePart::Slot {
                    element.is_off = control & DEVICE_OFF != 0;
                    switches.push((index, !element.is_off));
                }
            }
        }
    }
    if page[0] == 0x02 {
        chassis.requested_summary = page[1] & 0x07;
    }
    Ok(switches)
}
