//! The enclosure's command table, and the handlers of its commands (clause 5).

use std::sync::LazyLock;

use zerocopy::{FromZeros, IntoBytes};

use super::pages::{self, PRODUCT, PowerRequest, REVISION, SlotDrives, VENDOR};
use super::unit::EnclosureUnit;
use crate::commands::row::{CommandRow, CommandTable, CommandTraits};
use crate::scsi::field::to_usize;
use crate::scsi::sense::{self, invalid_cdb};
use crate::scsi::wire::fields::is_set;
use crate::scsi::wire::inquiry::StandardInquiry;
use crate::scsi::wire::luns::lun_list;
use crate::scsi::wire::primary_cdbs::{
    InquiryCdb, ReceiveDiagnosticCdb, ReportLunsCdb, RequestSenseCdb, SendDiagnosticCdb,
};
use crate::scsi::wire::vpd::{self, DesignatorHeader, PortDesignator, designation_descriptor};
use crate::scsi::wire::{ascii_field, read_padded, ses};
use crate::scsi::{CommandResult, Outcome, Port, Task};

// PERIPHERAL QUALIFIER and PERIPHERAL DEVICE TYPE.
const ENCLOSURE_SERVICES_DEVICE: u8 = 0x0d;
const NO_LOGICAL_UNIT: u8 = 0x7f;

/// The VERSION in the standard INQUIRY data.
const SPC_4: u8 = 0x06;
/// SAM-5, SPC-4 and SES-3.
const VERSION_DESCRIPTORS: [u16; 8] = [0x00a0, 0x0460, 0x0580, 0, 0, 0, 0, 0];
/// The standard INQUIRY data ends after the version descriptors.
const INQUIRY_LEN: u8 = 74;

/// What a command that has succeeded leaves for its caller.
#[derive(Default)]
pub struct CommandOutput {
    /// The number of bytes that the command has sent or received.
    pub transferred: usize,
    /// The drives that the caller must switch on or off before it completes the command.
    pub power_requests: Vec<PowerRequest>,
}

type EnclosureResult = Result<CommandOutput, CommandResult>;
pub type EnclosureHandler = fn(&mut EnclosureUnit, &Task, &SlotDrives) -> EnclosureResult;

pub static COMMANDS: LazyLock<CommandTable<EnclosureHandler>> = LazyLock::new(|| {
    static UNKNOWN: CommandRow<EnclosureHandler> =
        CommandRow::unknown(|_, _, _| Err(sense::INVALID_COMMAND_OPERATION_CODE.into()));
    static ROWS: LazyLock<[CommandRow<EnclosureHandler>; 6]> = LazyLock::new(|| {
        // The second argument is the CDB USAGE DATA in hex: the operation code, then the bits that are evaluated.
        let row = CommandRow::<EnclosureHandler>::new;
        let always_allowed = CommandTraits::UNCONDITIONAL | CommandTraits::ANY_LUN;
        [
            row("TEST UNIT READY", "00", |_, _, _| Ok(CommandOutput::default())),
            row("REQUEST SENSE", "03 01 0000 ff", request_sense).with_traits(always_allowed),
            row("INQUIRY", "12 01 ff ffff", inquiry).with_traits(always_allowed),
            row("RECEIVE DIAGNOSTIC RESULTS", "1c 01 ff ffff", receive_diagnostic_results),
            row("SEND DIAGNOSTIC", "1d 17 00 ffff", send_diagnostic),
            row("REPORT LUNS", "a0 00 ff 000000 ffffffff", report_luns).with_traits(always_allowed),
        ]
    });
    CommandTable::new(ROWS.iter().collect(), &UNKNOWN, |_, offset, bits| {
        invalid_cdb(offset).highest_bit_of(bits)
    })
});

/// Sends as much of `data` as the allocation length allows.
fn reply(task: &Task, data: &[u8], allocation_length: usize) -> EnclosureResult {
    let data = &data[..data.len().min(allocation_length)];
    if task.data_in.len() < data.len() {
        return Err(CommandResult::OVERRUN);
    }
    task.data_in.write(0, data);
    Ok(CommandOutput { transferred: data.len(), ..CommandOutput::default() })
}

fn request_sense(unit: &mut EnclosureUnit, task: &Task, _: &SlotDrives) -> EnclosureResult {
    let RequestSenseCdb { flags, allocation_length, .. } = read_padded(&task.cdb.0);
    let wants_descriptors = is_set(flags, RequestSenseCdb::DESC);
    let sense = match task.lun {
        0 => unit.take_attention(task.nexus).unwrap_or_default(),
        _ => sense::LOGICAL_UNIT_NOT_SUPPORTED,
    };
    let data =
        if wants_descriptors { sense.to_descriptor_format() } else { sense.to_fixed_format() };
    reply(task, data.as_bytes(), allocation_length.into())
}

fn inquiry(unit: &mut EnclosureUnit, task: &Task, _: &SlotDrives) -> EnclosureResult {
    let InquiryCdb { flags, page_code, allocation_length, .. } = read_padded(&task.cdb.0);
    let mut data = match (is_set(flags, InquiryCdb::EVPD), page_code) {
        (false, 0) => standard_inquiry().as_bytes()[..INQUIRY_LEN.into()].into(),
        (true, vpd::SUPPORTED_PAGES) => vpd::page(
            page_code,
            &[vpd::SUPPORTED_PAGES, vpd::UNIT_SERIAL_NUMBER, vpd::DEVICE_IDENTIFICATION],
        ),
        (true, vpd::UNIT_SERIAL_NUMBER) => {
            vpd::page(page_code, format!("{:016X}", unit.wwn).as_bytes())
        }
        (true, vpd::DEVICE_IDENTIFICATION) => {
            vpd::page(page_code, &designators(unit.wwn, task.nexus.port()))
        }
        _ => return Err(invalid_cdb(2).into()),
    };
    // The standard data and the VPD pages all start with this field.
    data[std::mem::offset_of!(StandardInquiry, peripheral)] =
        if task.lun == 0 { ENCLOSURE_SERVICES_DEVICE } else { NO_LOGICAL_UNIT };
    reply(task, &data, allocation_length.get().into())
}

fn standard_inquiry() -> StandardInquiry {
    StandardInquiry {
        version: SPC_4,
        format_flags: StandardInquiry::HISUP | StandardInquiry::CURRENT_FORMAT,
        // This field does not count the first five bytes.
        additional_length: INQUIRY_LEN - 5,
        port_flags: StandardInquiry::ENCSERV | StandardInquiry::MULTIP,
        queue_flags: StandardInquiry::CMDQUE,
        vendor: ascii_field(VENDOR),
        product: ascii_field(PRODUCT),
        revision: ascii_field(REVISION),
        version_descriptors: VERSION_DESCRIPTORS.map(Into::into),
        ..StandardInquiry::new_zeroed()
    }
}

/// The designation descriptors for the logical unit's WWN, the port's SAS address and the port's relative ID.
fn designators(wwn: u64, port: Port) -> Vec<u8> {
    let of_port = |designator_type, designator: &[u8]| {
        designation_descriptor(
            DesignatorHeader::PROTOCOL_SAS | DesignatorHeader::BINARY,
            DesignatorHeader::PIV | DesignatorHeader::TARGET_PORT | designator_type,
            designator,
        )
    };
    let address = wwn | u64::from(port.relative_id());
    let relative_id = PortDesignator { reserved: [0; 2], id: u16::from(port.relative_id()).into() };
    [
        designation_descriptor(
            DesignatorHeader::BINARY,
            DesignatorHeader::LOGICAL_UNIT | DesignatorHeader::NAA,
            &wwn.to_be_bytes(),
        ),
        of_port(DesignatorHeader::NAA, &address.to_be_bytes()),
        of_port(DesignatorHeader::RELATIVE_TARGET_PORT, relative_id.as_bytes()),
    ]
    .concat()
}

fn receive_diagnostic_results(
    unit: &mut EnclosureUnit,
    task: &Task,
    drives: &SlotDrives,
) -> EnclosureResult {
    let ReceiveDiagnosticCdb { flags, page_code, allocation_length, .. } = read_padded(&task.cdb.0);
    let page_code =
        if is_set(flags, ReceiveDiagnosticCdb::PCV) { page_code } else { ses::SUPPORTED_PAGES };
    let page = pages::render(&unit.chassis, unit.wwn, drives, task.nexus.port(), page_code);
    reply(task, &page.ok_or(invalid_cdb(2))?, allocation_length.get().into())
}

fn send_diagnostic(unit: &mut EnclosureUnit, task: &Task, _: &SlotDrives) -> EnclosureResult {
    let SendDiagnosticCdb { flags, parameter_list_length, .. } = read_padded(&task.cdb.0);
    let is_page_format = is_set(flags, SendDiagnosticCdb::PF);
    let is_self_test = is_set(flags, SendDiagnosticCdb::SELFTEST);
    let len = usize::from(parameter_list_length.get());
    if len == 0 && is_self_test && !unit.chassis.passes_self_test() {
        return Err(sense::FAILED_SELF_TEST.into());
    } else if len == 0 {
        return Ok(CommandOutput::default());
    } else if is_self_test || !is_page_format {
        return Err(invalid_cdb(3).into());
    } else if task.data_out.len() < len {
        return Err(CommandResult::OVERRUN);
    }
    let mut page = vec![0; len];
    task.data_out.read(0, &mut page);
    if !task.is_data_out_intact() {
        return Err(CommandResult::WithoutSense(Outcome::TransportFailure));
    }
    Ok(CommandOutput { transferred: len, power_requests: pages::apply(&mut unit.chassis, &page)? })
}

fn report_luns(_: &mut EnclosureUnit, task: &Task, _: &SlotDrives) -> EnclosureResult {
    let ReportLunsCdb { select_report, allocation_length, .. } = read_padded(&task.cdb.0);
    let has_lun_0 = match select_report {
        ReportLunsCdb::ORDINARY | ReportLunsCdb::ALL => true,
        // The enclosure has no well known logical units.
        ReportLunsCdb::WELL_KNOWN => false,
        _ => return Err(invalid_cdb(2).into()),
    };
    reply(task, &lun_list(has_lun_0), to_usize(allocation_length.get().into()))
}
