//! Builds the VPD pages that are specific to the SSD400S.B.

use zerocopy::IntoBytes;

use crate::scsi::wire::vendor_vpd::{ComponentString, FirmwareInformation};
use crate::scsi::wire::{ascii_field, byte_range, length_after, vpd};
use crate::scsi::{Port, sense};
use crate::state::readiness::ReadinessState;
use crate::unit::Unit;
use crate::unit::constants::{COMPONENT_TEXT, FIRMWARE_TEXT};

/// The body of page 03h.
pub fn firmware_information(unit: &Unit, _: Port) -> Vec<u8> {
    use FirmwareInformation as Page;
    let revision = unit.microcode().revision();
    let [build_date, product_id, interface_id, code_type, user_name, machine_name, directory_name] =
        FIRMWARE_TEXT;
    let state = match unit.readiness().state() {
        ReadinessState::Ready if unit.medium().is_valid() => Page::NORMAL,
        ReadinessState::Ready => Page::DEGRADED,
        ReadinessState::Stopped => Page::STOPPED,
        ReadinessState::AwaitingNotify => Page::AWAITING_NOTIFY,
        _ => Page::INACCESSIBLE,
    };
    let is_saved = unit.microcode().is_saved_revision_active();
    let mut page = Page {
        microcode_identifier: ascii_field(&format!("SSD400SB{revision}")),
        major_version: 1.into(),
        build_number: 1.into(),
        build_date: ascii_field(build_date),
        product_id: ascii_field(product_id),
        interface_id: ascii_field(interface_id),
        code_type: ascii_field(code_type),
        user_name: ascii_field(user_name),
        machine_name: ascii_field(machine_name),
        directory_name: ascii_field(directory_name),
        operating_state: state.into(),
        functional_mode: Page::IDLE_FUNCTIONS_ENABLED.into(),
        code_mode: if is_saved { Page::SAVED_CODE } else { Page::UNSAVED_CODE }.into(),
        microcode_revision: ascii_field(revision),
        ..Default::default()
    };
    if state == Page::DEGRADED {
        page.degraded_reason.set(sense::MEDIUM_FORMAT_CORRUPTED.unit_error_code().into());
    }
    if let Some(failure) = unit.hardware_failure() {
        page.operating_state.set(Page::BROKEN);
        page.broken_reason.set(failure.unit_error_code().into());
    }
    vpd::body(page.as_bytes()).into()
}

/// The body of page D2h. All the strings are blank unless the drive is ready.
pub fn component_versions(unit: &Unit, _: Port) -> Vec<u8> {
    let mut body = Vec::new();
    for (index, text) in COMPONENT_TEXT.into_iter().enumerate() {
        // An empty entry stands for the serial number of a card: of card 1 in the first three entries, then of card 2.
        let card_serial = format!("C{}{}", index / 3 + 1, unit.persistent().identity.serial);
        let text = match text {
            _ if unit.readiness().state() != ReadinessState::Ready => "",
            "" => &card_serial,
            text => text,
        };
        let length = length_after::<ComponentString>(byte_range!(ComponentString, length));
        body.extend(ComponentString { length, text: ascii_field(text), nul: 0 }.as_bytes());
    }
    body
}
