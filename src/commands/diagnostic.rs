//! SEND DIAGNOSTIC and RECEIVE DIAGNOSTIC RESULTS (SSD400S.B §16.27, §16.40).

use std::mem::offset_of;

use zerocopy::IntoBytes;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use super::reserved_bytes::check_reserved;
use crate::scsi::field::{saturate8, saturate32, with_length};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::wire::defects::{
    ADDRESS_FORMAT, BYTES_FROM_INDEX_FORMAT, PHYSICAL_SECTOR_FORMAT, SHORT_BLOCK_FORMAT,
};
use crate::scsi::wire::diagnostic::{
    DiagnosticHeader, PROTOCOL_SPECIFIC, PhyTestPage, PhysicalAddress, SUPPORTED_PAGES,
    ShortBlockAddress, TRANSLATE_ADDRESS, TranslateAddressHeader,
};
use crate::scsi::wire::fields::{U24, get_bits, is_set};
use crate::scsi::wire::primary_cdbs::{ReceiveDiagnosticCdb, SendDiagnosticCdb};
use crate::scsi::wire::{bits_if, byte_range, read_padded};
use crate::scsi::{CommandResult, Port, Sense};
use crate::state::diagnostic::Translation;
use crate::state::port::LinkState;
use crate::state::self_test::SelfTestAbort;
use crate::unit::Unit;
use crate::unit::constants::{HEADS, SECTORS_PER_TRACK};

/// Checks a page that the initiator has sent, and acts on it. Returns the address to translate, if the page has one.
type PageHandler = fn(&mut HandlerContext, &[u8]) -> Result<Option<Translation>, Sense>;

/// The pages that an initiator can send: page code, size and handler.
const PAGES: [(u8, usize, PageHandler); 3] = [
    (SUPPORTED_PAGES, size_of::<DiagnosticHeader>(), |_, _| Ok(None)),
    (PROTOCOL_SPECIFIC, size_of::<PhyTestPage>(), test_phy),
    (
        TRANSLATE_ADDRESS,
        size_of::<TranslateAddressHeader>() + size_of::<PhysicalAddress>(),
        request_translation,
    ),
];

pub fn send_diagnostic(context: &mut HandlerContext) -> HandlerResult {
    let cdb: SendDiagnosticCdb = context.cdb_as();
    let (code, default_test) = (
        get_bits(cdb.flags, SendDiagnosticCdb::SELF_TEST_CODE),
        is_set(cdb.flags, SendDiagnosticCdb::SELFTEST),
    );
    let (len, running) =
        (usize::from(cdb.parameter_list_length), context.unit.self_test_progress());
    if len != 0 && (default_test || code != SendDiagnosticCdb::NO_SELF_TEST) {
        return Err(invalid_cdb(offset_of!(SendDiagnosticCdb, parameter_list_length)).into());
    }
    match (code, running) {
        (SendDiagnosticCdb::ABORT_BACKGROUND, Some(_)) if !default_test => {
            context.unit.abort_self_test(SelfTestAbort::SendDiagnostic)
        }
        (_, Some(in_progress)) if default_test || code != SendDiagnosticCdb::NO_SELF_TEST => {
            return Err(in_progress.into());
        }
        _ if default_test => return default_self_test(),
        (SendDiagnosticCdb::NO_SELF_TEST, _) if len != 0 => send_page(context, len)?,
        (SendDiagnosticCdb::NO_SELF_TEST, _) => {}
        (SendDiagnosticCdb::BACKGROUND_SHORT | SendDiagnosticCdb::BACKGROUND_EXTENDED, _) => {
            context.unit.start_self_test(code, None)
        }
        (SendDiagnosticCdb::FOREGROUND_SHORT | SendDiagnosticCdb::FOREGROUND_EXTENDED, _) => {
            context.unit.start_self_test(code, Some(context.id));
            return Ok(NextStep::AwaitOperation);
        }
        _ => {
            return Err(invalid_cdb(offset_of!(SendDiagnosticCdb, flags))
                .highest_bit_of(SendDiagnosticCdb::SELF_TEST_CODE)
                .into());
        }
    }
    Ok(NextStep::Done)
}

/// The default self-test writes the reserved area and reads it back (§18.12.2.1). Here that area is the saved state.
fn default_self_test() -> HandlerResult {
    NextStep::finish_with(|job| {
        job.drive.save_and_verify().map_err(|error| {
            job.drive.unit().on_image_error(&error);
            sense::FAILED_SELF_TEST.into()
        })
    })
}

fn send_page(context: &mut HandlerContext, len: usize) -> Result<(), CommandResult> {
    if !is_set(context.cdb_as::<SendDiagnosticCdb>().flags, SendDiagnosticCdb::PF) {
        return Err(invalid_cdb(offset_of!(SendDiagnosticCdb, flags))
            .highest_bit_of(SendDiagnosticCdb::PF)
            .into());
    }
    let page = context.read_data_out(len)?;
    let header: DiagnosticHeader = read_padded(&page);
    let &(code, expected, handler) = PAGES
        .iter()
        .find(|(code, ..)| *code == header.page_code)
        .ok_or(invalid_parameter(offset_of!(DiagnosticHeader, page_code)))?;
    if len != expected {
        return Err(invalid_cdb(offset_of!(SendDiagnosticCdb, parameter_list_length)).into());
    } else if header.page_specific != page_header(code).page_specific {
        return Err(invalid_parameter(offset_of!(DiagnosticHeader, page_specific)).into());
    } else if usize::from(header.page_length) != expected - size_of::<DiagnosticHeader>() {
        return Err(invalid_parameter(offset_of!(DiagnosticHeader, page_length)).into());
    }
    let translation = handler(context, &page)?;
    context.unit.on_diagnostic_page(context.nexus, code, translation);
    Ok(())
}

/// The header of a page, with PAGE LENGTH still zero.
fn page_header(page_code: u8) -> DiagnosticHeader {
    let page_specific = bits_if(page_code == PROTOCOL_SPECIFIC, DiagnosticHeader::PROTOCOL_SAS);
    DiagnosticHeader { page_code, page_specific, ..Default::default() }
}

fn test_phy(context: &mut HandlerContext, page: &[u8]) -> Result<Option<Translation>, Sense> {
    let page: PhyTestPage = read_padded(page);
    let port = *Port::BOTH
        .get(usize::from(page.phy_id))
        .ok_or(invalid_parameter(offset_of!(PhyTestPage, phy_id)))?;
    check_reserved(&page.reserved_8, offset_of!(PhyTestPage, reserved_8))?;
    check_reserved(&page.reserved_20, offset_of!(PhyTestPage, reserved_20))?;
    match page.function {
        PhyTestPage::TRANSMIT_PATTERN => check_pattern(&page)?,
        PhyTestPage::STOP | PhyTestPage::ANALOG_LOOPBACK | PhyTestPage::RETIME_LOOPBACK => {}
        _ => return Err(invalid_parameter(offset_of!(PhyTestPage, function))),
    }
    let next = match (context.unit.ports().phy(port).state, page.function) {
        (LinkState::Testing, PhyTestPage::STOP) => LinkState::Up,
        (LinkState::Testing, _) => return Err(sense::PHY_TEST_FUNCTION_IN_PROGRESS),
        (LinkState::Up, function) if function != PhyTestPage::STOP => LinkState::Testing,
        (unchanged, _) => unchanged,
    };
    context.unit.set_link_state(port, next, Some(context.id));
    Ok(None)
}

fn check_pattern(page: &PhyTestPage) -> Result<(), Sense> {
    const PATTERNS: [u8; 6] = [
        PhyTestPage::JTPAT,
        PhyTestPage::CJTPAT,
        PhyTestPage::IDLE,
        PhyTestPage::SCRAMBLE_0,
        PhyTestPage::TWO_DWORDS,
        PhyTestPage::PRBS7,
    ];
    let invalid_link = invalid_parameter(offset_of!(PhyTestPage, link));
    let (ssc, rate) = (get_bits(page.link, PhyTestPage::SSC), page.link & PhyTestPage::LINK_RATE);
    if !PATTERNS.contains(&page.pattern) {
        return Err(invalid_parameter(offset_of!(PhyTestPage, pattern)));
    } else if is_set(page.link, PhyTestPage::RESERVED_AND_SATA) {
        return Err(invalid_link.highest_bit_of(page.link));
    } else if !matches!(ssc, PhyTestPage::NO_SSC | PhyTestPage::DOWN_SPREADING) {
        return Err(invalid_link.highest_bit_of(PhyTestPage::SSC));
    } else if !(PhyTestPage::RATE_1_5_GBPS..=PhyTestPage::RATE_6_GBPS).contains(&rate) {
        return Err(invalid_link.highest_bit_of(PhyTestPage::LINK_RATE));
    }
    match page.dwords_control {
        _ if page.pattern != PhyTestPage::TWO_DWORDS => Ok(()),
        PhyTestPage::ALL_DATA => Ok(()),
        PhyTestPage::TWO_PRIMITIVES if page.first_dword == page.second_dword => Ok(()),
        PhyTestPage::TWO_PRIMITIVES => Err(invalid_parameter(offset_of!(PhyTestPage, first_dword))),
        _ => Err(invalid_parameter(offset_of!(PhyTestPage, dwords_control))),
    }
}

/// The drive translates from an LBA to a physical address, and the other way.
fn request_translation(_: &mut HandlerContext, page: &[u8]) -> Result<Option<Translation>, Sense> {
    let TranslateAddressHeader { supplied_format, translate_format, .. } = read_padded(page);
    let address: [u8; 8] = read_padded(&page[size_of::<TranslateAddressHeader>()..]);
    let invalid_supplied = invalid_parameter(offset_of!(TranslateAddressHeader, supplied_format));
    let invalid_translate = invalid_parameter(offset_of!(TranslateAddressHeader, translate_format));
    let is_physical = |format| matches!(format, BYTES_FROM_INDEX_FORMAT | PHYSICAL_SECTOR_FORMAT);
    let is_from_lba = supplied_format == SHORT_BLOCK_FORMAT;
    let can_translate = if is_from_lba {
        is_physical(translate_format)
    } else {
        translate_format == SHORT_BLOCK_FORMAT
    };
    if is_set(supplied_format, !ADDRESS_FORMAT) {
        Err(invalid_supplied.highest_bit_of(supplied_format))
    } else if is_set(translate_format, !ADDRESS_FORMAT) {
        Err(invalid_translate.highest_bit_of(translate_format))
    } else if !is_from_lba && !is_physical(supplied_format) {
        Err(invalid_supplied.highest_bit_of(ADDRESS_FORMAT))
    } else if !can_translate {
        Err(invalid_translate.highest_bit_of(ADDRESS_FORMAT))
    } else if is_from_lba && read_padded::<ShortBlockAddress>(&address).reserved != [0; 4] {
        Err(invalid_parameter(size_of::<TranslateAddressHeader>()))
    } else {
        Ok(Some(Translation { supplied_format, wanted_format: translate_format, address }))
    }
}

pub fn receive_diagnostic_results(context: &mut HandlerContext) -> HandlerResult {
    let (cdb, nexus, diagnostics) =
        (context.cdb_as::<ReceiveDiagnosticCdb>(), context.nexus, context.unit.diagnostics());
    let code = if is_set(cdb.flags, ReceiveDiagnosticCdb::PCV) {
        cdb.page_code
    } else {
        diagnostics.last_page(nexus)
    };
    let data = match code {
        SUPPORTED_PAGES => [page_header(code).as_bytes(), &PAGES.map(|(code, ..)| code)].concat(),
        // SAS defines nothing to receive for this page, so the page is empty.
        PROTOCOL_SPECIFIC => page_header(code).as_bytes().to_vec(),
        TRANSLATE_ADDRESS => translate(
            context.unit,
            diagnostics.translation(nexus).ok_or(sense::COMMAND_SEQUENCE_ERROR)?,
        ),
        _ => return Err(invalid_cdb(offset_of!(ReceiveDiagnosticCdb, page_code)).into()),
    };
    context.reply(
        &with_length(data, byte_range!(DiagnosticHeader, page_length)),
        cdb.allocation_length.into(),
    )
}

/// Builds the Translate Address page. The cylinders, heads and sectors are not real places in the flash.
fn translate(unit: &Unit, request: Translation) -> Vec<u8> {
    let Translation { supplied_format, wanted_format: translate_format, address } = request;
    let units_per_sector = |format| {
        if format == BYTES_FROM_INDEX_FORMAT {
            unit.medium().format().block_length.into()
        } else {
            1
        }
    };
    let lba = if supplied_format == SHORT_BLOCK_FORMAT {
        Some(read_padded::<ShortBlockAddress>(&address).lba.get().into())
    } else {
        let address: PhysicalAddress = read_padded(&address);
        let head = u64::from(address.head);
        let sector = u64::from(address.position.get()) / units_per_sector(supplied_format);
        let lba = (address.cylinder.get() * HEADS + head) * SECTORS_PER_TRACK + sector;
        (head < HEADS && sector < SECTORS_PER_TRACK).then_some(lba)
    };
    let mut header = TranslateAddressHeader {
        header: page_header(TRANSLATE_ADDRESS),
        supplied_format,
        translate_format,
    };
    match lba.filter(|&lba| lba < unit.medium().blocks()) {
        None => {
            header.translate_format |= TranslateAddressHeader::RA;
            header.as_bytes().to_vec()
        }
        Some(lba) if translate_format == SHORT_BLOCK_FORMAT => {
            [header.as_bytes(), &saturate32(lba).to_be_bytes()].concat()
        }
        Some(lba) => {
            let (track, sector) = (lba / SECTORS_PER_TRACK, lba % SECTORS_PER_TRACK);
            let address = PhysicalAddress {
                cylinder: U24::saturating(track / HEADS),
                head: saturate8(track % HEADS),
                position: saturate32(sector * units_per_sector(translate_format)).into(),
            };
            [header.as_bytes(), address.as_bytes()].concat()
        }
    }
}
