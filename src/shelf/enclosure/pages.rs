//! Builds the diagnostic pages that initiators read, and applies the pages that they send (6.1).

use std::collections::BTreeMap;

use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, IntoBytes};

use super::chassis::Chassis;
use super::element::{DriveCondition, Element, ElementStatusCode, EnclosurePart};
use crate::drive::DriveSlotInfo;
use crate::scsi::field::{saturate8, saturate16};
use crate::scsi::sense::{self, invalid_parameter};
use crate::scsi::wire::ses::{
    self, ControlPageHeader, ElementBits, ElementDescriptorHeader, EnclosureDescriptor,
    SasSlotDescriptor, SesPageHeader, SlotPhyDescriptor, ThresholdElement, TypeDescriptorHeader,
};
use crate::scsi::wire::{ascii_field, read_padded};
use crate::scsi::{Port, Sense};

pub const VENDOR: &str = "SASSD";
pub const PRODUCT: &str = "ENCLOSURE";
pub const REVISION: &str = "0100";

/// All supported pages but page 00h, which SPC defines.
const SES_PAGES: [u8; 6] = [
    ses::CONFIGURATION,
    ses::CONTROL_OR_STATUS,
    ses::THRESHOLDS,
    ses::ELEMENT_DESCRIPTOR,
    ses::ADDITIONAL_ELEMENT_STATUS,
    ses::SUPPORTED_SES_PAGES,
];

/// The size of a control, status or threshold element.
const ELEMENT_LEN: usize = size_of::<ElementBits>();

/// The drives in the enclosure, by slot number.
pub type SlotDrives = BTreeMap<u8, DriveSlotInfo>;

/// A slot's number, and whether its drive must have power.
pub type PowerRequest = (u8, bool);

/// Returns `None` unless the part is a slot that holds a drive.
pub fn drive_condition(
    drives: &SlotDrives,
    part: EnclosurePart,
    index: u8,
) -> Option<DriveCondition> {
    let drive = drives.get(&index).filter(|_| part == EnclosurePart::Slot)?;
    Some(DriveCondition { has_power: drive.has_power, predicts_failure: drive.predicts_failure })
}

/// Builds a page for an initiator on `port`. Returns `None` if the page is not supported.
pub fn render(
    chassis: &Chassis,
    wwn: u64,
    drives: &SlotDrives,
    port: Port,
    page_code: u8,
) -> Option<Vec<u8>> {
    let with_generation = |rest: Vec<u8>| [U32::new(chassis.generation).as_bytes(), &rest].concat();
    let empty_element = |_| vec![0; ELEMENT_LEN];
    let body = match page_code {
        ses::SUPPORTED_PAGES => [&[ses::SUPPORTED_PAGES], &SES_PAGES[..]].concat(),
        // This list is padded to a multiple of four bytes.
        ses::SUPPORTED_SES_PAGES => [&SES_PAGES[..], &[0, 0]].concat(),
        ses::CONFIGURATION => with_generation(configuration(chassis, wwn)),
        ses::CONTROL_OR_STATUS => {
            with_generation(element_list(chassis, empty_element, |index, element| {
                element
                    .status_element(drive_condition(drives, element.part, index))
                    .as_bytes()
                    .into()
            }))
        }
        ses::THRESHOLDS => with_generation(element_list(chassis, empty_element, |_, element| {
            element.thresholds.as_bytes().into()
        })),
        ses::ELEMENT_DESCRIPTOR => with_generation(element_list(
            chassis,
            |part| text_descriptor(part.name()),
            |index, element| text_descriptor(&format!("{} {index:02}", element.part.name())),
        )),
        ses::ADDITIONAL_ELEMENT_STATUS => {
            let slots = (0..=u8::MAX).take(chassis.elements[EnclosurePart::Slot as usize].len());
            let descriptors: Vec<_> =
                slots.map(|slot| slot_descriptor(slot, drives.get(&slot), port)).collect();
            with_generation(descriptors.as_bytes().into())
        }
        _ => return None,
    };
    let flags = if page_code == ses::CONTROL_OR_STATUS { summary_flags(chassis) } else { 0 };
    let header = SesPageHeader { page_code, flags, page_length: saturate16(body.len()).into() };
    Some([header.as_bytes(), &body].concat())
}

/// Lists, for each element type, the type's overall entry and then an entry for each element of that type.
fn element_list(
    chassis: &Chassis,
    overall: impl Fn(EnclosurePart) -> Vec<u8>,
    individual: impl Fn(u8, &Element) -> Vec<u8>,
) -> Vec<u8> {
    let mut list = Vec::new();
    for (part, elements) in EnclosurePart::ALL.into_iter().zip(&chassis.elements) {
        list.extend(overall(part));
        list.extend(
            (0..=u8::MAX).zip(elements).flat_map(|(index, element)| individual(index, element)),
        );
    }
    list
}

fn text_descriptor(text: &str) -> Vec<u8> {
    let header =
        ElementDescriptorHeader { reserved: [0; 2], text_length: saturate16(text.len()).into() };
    [header.as_bytes(), text.as_bytes()].concat()
}

/// The part of the Configuration page that follows the generation code.
fn configuration(chassis: &Chassis, wwn: u64) -> Vec<u8> {
    let enclosure = EnclosureDescriptor {
        processes: EnclosureDescriptor::ONLY_PROCESS,
        subenclosure_id: 0,
        type_count: saturate8(EnclosurePart::ALL.len() as u64),
        descriptor_length: EnclosureDescriptor::DESCRIPTOR_LENGTH,
        logical_id: wwn.into(),
        vendor: ascii_field(VENDOR),
        product: ascii_field(PRODUCT),
        revision: ascii_field(REVISION),
    };
    let types = EnclosurePart::ALL.map(|part| TypeDescriptorHeader {
        element_type: part.element_type(),
        element_count: saturate8(chassis.elements[part as usize].len() as u64),
        subenclosure_id: 0,
        text_length: saturate8(part.name().len() as u64),
    });
    let texts = EnclosurePart::ALL.map(EnclosurePart::name).concat();
    [enclosure.as_bytes(), types.as_bytes(), texts.as_bytes()].concat()
}

/// The flags in the header of the Enclosure Status page, which summarize the status of all elements.
fn summary_flags(chassis: &Chassis) -> u8 {
    let flag = |element: &Element| match element.status(None) {
        ElementStatusCode::Critical => SesPageHeader::CRIT,
        ElementStatusCode::Noncritical => SesPageHeader::NON_CRIT,
        _ => 0,
    };
    chassis
        .elements
        .iter()
        .flatten()
        .map(flag)
        .fold(chassis.requested_summary, |flags, flag| flags | flag)
}

fn slot_descriptor(slot: u8, drive: Option<&DriveSlotInfo>, port: Port) -> SasSlotDescriptor {
    let phy = |phy_id: u8| {
        let Some(drive) = drive.filter(|drive| drive.has_power) else {
            return SlotPhyDescriptor::default();
        };
        let (address, initiator_address) = drive.phys[usize::from(phy_id)];
        SlotPhyDescriptor {
            device_type: SlotPhyDescriptor::END_DEVICE,
            target_protocols: SlotPhyDescriptor::SSP_TARGET,
            attached_sas_address: initiator_address.unwrap_or(0).into(),
            sas_address: address.into(),
            phy_id,
            ..Default::default()
        }
    };
    SasSlotDescriptor {
        flags: SasSlotDescriptor::EIP | SasSlotDescriptor::PROTOCOL_SAS,
        descriptor_length: SasSlotDescriptor::DESCRIPTOR_LENGTH,
        element_index: slot,
        phy_count: 2,
        slot_number: slot,
        // sg_ses finds a slot only by its first phy, so the phy of the initiator's own port comes first.
        phys: [port as u8, 1 - port as u8].map(phy),
        ..Default::default()
    }
}

/// Applies a page from SEND DIAGNOSTIC. Returns a power request for each slot that the page selects.
pub fn apply(chassis: &mut Chassis, page: &[u8]) -> Result<Vec<PowerRequest>, Sense> {
    let header: SesPageHeader = read_padded(page);
    let len = size_of::<SesPageHeader>() + usize::from(header.page_length.get());
    let page = page.get(..len).ok_or(sense::PARAMETER_LIST_LENGTH_ERROR)?;
    match header.page_code {
        ses::SUPPORTED_PAGES if header.page_length == 0 => Ok(Vec::new()),
        ses::CONTROL_OR_STATUS => {
            let requests = apply_controls(chassis, checked_elements(chassis, page)?);
            chassis.requested_summary = header.flags
                & (SesPageHeader::NON_CRIT | SesPageHeader::CRIT | SesPageHeader::UNRECOV);
            Ok(requests)
        }
        ses::THRESHOLDS => {
            apply_thresholds(chassis, checked_elements(chassis, page)?);
            Ok(Vec::new())
        }
        code if (ses::CONFIGURATION..=ses::LAST_SES_PAGE).contains(&code) => {
            Err(sense::UNSUPPORTED_ENCLOSURE_FUNCTION)
        }
        _ => Err(invalid_parameter(std::mem::offset_of!(SesPageHeader, page_code))),
    }
}

/// Checks the length and the generation code of an Enclosure Control or Threshold Out page, and returns the bytes of
/// its elements. The page may have fewer elements than the enclosure.
fn checked_elements<'a>(chassis: &Chassis, page: &'a [u8]) -> Result<&'a [u8], Sense> {
    let bad_length = invalid_parameter(std::mem::offset_of!(SesPageHeader, page_length));
    let (header, elements) = ControlPageHeader::read_from_prefix(page).map_err(|_| bad_length)?;
    let max_count: usize = chassis.elements.iter().map(|elements| 1 + elements.len()).sum();
    if !elements.len().is_multiple_of(ELEMENT_LEN) || elements.len() > max_count * ELEMENT_LEN {
        Err(bad_length)
    } else if header.expected_generation != chassis.generation {
        Err(invalid_parameter(std::mem::offset_of!(ControlPageHeader, expected_generation)))
    } else {
        Ok(elements)
    }
}

/// Applies each control element that is selected. An element that is not selected gets its type's overall control
/// element instead, if that is selected.
fn apply_controls(chassis: &mut Chassis, bytes: &[u8]) -> Vec<PowerRequest> {
    let mut controls = bytes.chunks(ELEMENT_LEN).map(read_padded::<ElementBits>);
    let is_selected = |control: &ElementBits| control.0.get() & ElementBits::SELECT != 0;
    let mut requests = Vec::new();
    for elements in &mut chassis.elements {
        let overall = controls.next().filter(is_selected);
        for (index, element) in (0..=u8::MAX).zip(elements) {
            if let Some(control) = controls.next().filter(is_selected).or(overall) {
                element.apply_control(control);
                if element.part == EnclosurePart::Slot {
                    requests.push((index, !element.is_off));
                }
            }
        }
    }
    requests
}

/// Sets the sensors' thresholds. A sensor whose element is all zeros gets the overall element instead, and keeps its
/// thresholds if that is all zeros too.
fn apply_thresholds(chassis: &mut Chassis, bytes: &[u8]) {
    let mut sent = bytes.chunks(ELEMENT_LEN).map(read_padded::<ThresholdElement>);
    let is_set = |thresholds: &ThresholdElement| *thresholds != ThresholdElement::default();
    for elements in &mut chassis.elements {
        let overall = sent.next().unwrap_or_default();
        for (element, individual) in elements.iter_mut().zip(&mut sent) {
            if element.part == EnclosurePart::Sensor
                && let Some(thresholds) = [individual, overall].into_iter().find(is_set)
            {
                element.thresholds = thresholds;
            }
        }
    }
}
