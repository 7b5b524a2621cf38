//! SEND DIAGNOSTIC and RECEIVE DIAGNOSTIC RESULTS (SSD400S.B §16.27, §16.40).

use super::context::Context;
use super::job::{Answer, Next};
use crate::scsi::field::{get, put, size, with_length};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::{Ending, Port, Sense};
use crate::state::diagnostic::Translation;
use crate::state::port::LinkState;
use crate::state::self_test::SelfTestAbort;
use crate::unit::Unit;
use crate::unit::constants::{HEADS, SECTORS_PER_TRACK};

const BLOCK: u8 = 0b000;
const BYTES_FROM_INDEX: u8 = 0b100;
const PHYSICAL_SECTOR: u8 = 0b101;

/// The pages that can be sent: code, length and handler.
type Page = (u8, usize, fn(&mut Context, &[u8]) -> Result<Option<Translation>, Sense>);
const PAGES: [Page; 3] =
    [(0x00, 4, |_, _| Ok(None)), (0x3f, 32, test_phy), (0x40, 14, request_translation)];

pub fn send_diagnostic(context: &mut Context) -> Answer {
    let (cdb, len) = (context.cdb, context.cdb.size(3..=4));
    let (code, default_test, running) =
        (cdb[1] >> 5, cdb.bit(1, 2), context.unit.self_test_progress());
    if len != 0 && (default_test || code != 0) {
        return Err(invalid_cdb(3).into());
    }
    match (code, running) {
        (0b100, Some(_)) if !default_test => {
            context.unit.abort_self_test(SelfTestAbort::SendDiagnostic)
        }
        (_, Some(in_progress)) if default_test || code != 0 => return Err(in_progress.into()),
        _ if default_test => return default_self_test(),
        (0b000, _) if len != 0 => send_page(context, len)?,
        (0b000, _) => {}
        (0b001 | 0b010, _) => context.unit.start_self_test(code, None),
        (0b101 | 0b110, _) => {
            context.unit.start_self_test(code, Some(context.id));
            return Ok(Next::Await);
        }
        _ => return Err(invalid_cdb(1).bit(7).into()),
    }
    Ok(Next::Done)
}

/// Writes the drive's state, which is its reserved area, and reads it back (§18.12.2.1).
fn default_self_test() -> Answer {
    Next::finish_with(|job| {
        job.drive.save_and_verify().map_err(|error| {
            job.drive.unit().on_image_error(&error);
            sense::FAILED_SELF_TEST.into()
        })
    })
}

fn send_page(context: &mut Context, len: usize) -> Result<(), Ending> {
    if !context.cdb.bit(1, 4) {
        return Err(invalid_cdb(1).bit(4).into());
    }
    let page = context.read_data_out(len)?;
    let &(code, expected, handler) =
        PAGES.iter().find(|(code, ..)| *code == page[0]).ok_or(invalid_parameter(0))?;
    if len != expected {
        return Err(invalid_cdb(3).into());
    } else if page[1] != if code == 0x3f { 0x06 } else { 0 } {
        return Err(invalid_parameter(1).into());
    } else if size(get(&page, 2..=3)) != expected - 4 {
        return Err(invalid_parameter(2).into());
    }
    let translation = handler(context, &page)?;
    context.unit.on_diagnostic_page(context.nexus, code, translation);
    Ok(())
}

/// Table 178.
fn test_phy(context: &mut Context, page: &[u8]) -> Result<Option<Translation>, Sense> {
    let port = *Port::BOTH.get(usize::from(page[4])).ok_or(invalid_parameter(4))?;
    if let Some(at) = (8..=10).chain(20..=31).find(|&at| page[at] != 0) {
        return Err(invalid_parameter(at));
    }
    match page[5] {
        0x01 => check_pattern(page)?,
        0x00 | 0xfe | 0xff => {}
        _ => return Err(invalid_parameter(5)),
    }
    let next = match (context.unit.ports().phy(port).state, page[5]) {
        (LinkState::Testing, 0x00) => LinkState::Up,
        (LinkState::Testing, _) => return Err(sense::PHY_TEST_FUNCTION_IN_PROGRESS),
        (LinkState::Up, 0x01..) => LinkState::Testing,
        (unchanged, _) => unchanged,
    };
    context.unit.set_link_state(port, next, Some(context.id));
    Ok(None)
}

fn check_pattern(page: &[u8]) -> Result<(), Sense> {
    const TWO_DWORDS: u8 = 0x40;
    let (pattern, link, control) = (page[6], page[7], page[11]);
    if !matches!(pattern, 0x01 | 0x02 | 0x12 | 0x13 | TWO_DWORDS | 0xf0) {
        Err(invalid_parameter(6))
    } else if link & 0xc0 != 0 {
        Err(invalid_parameter(7).highest_of(link))
    } else if link & 0x10 != 0 {
        Err(invalid_parameter(7).bit(5))
    } else if !(0x8..=0xa).contains(&(link & 0x0f)) {
        Err(invalid_parameter(7).bit(3))
    } else if pattern == TWO_DWORDS && !matches!(control, 0x00 | 0x88) {
        Err(invalid_parameter(11))
    } else if pattern == TWO_DWORDS && control == 0x88 && page[12..16] != page[16..20] {
        Err(invalid_parameter(12))
    } else {
        Ok(())
    }
}

/// Table 179.
fn request_translation(_: &mut Context, page: &[u8]) -> Result<Option<Translation>, Sense> {
    if let Some(at) = (4..=5).find(|&at| page[at] > 0b111) {
        return Err(invalid_parameter(at).highest_of(page[at]));
    }
    match (page[4], page[5]) {
        (BLOCK, BYTES_FROM_INDEX | PHYSICAL_SECTOR) if get(page, 10..=13) != 0 => {
            return Err(invalid_parameter(6));
        }
        (BLOCK, BYTES_FROM_INDEX | PHYSICAL_SECTOR)
        | (BYTES_FROM_INDEX | PHYSICAL_SECTOR, BLOCK) => {}
        (BLOCK | BYTES_FROM_INDEX | PHYSICAL_SECTOR, _) => return Err(invalid_parameter(5).bit(2)),
        _ => return Err(invalid_parameter(4).bit(2)),
    }
    let address = get(page, 6..=13).to_be_bytes();
    Ok(Some(Translation { supplied_format: page[4], wanted_format: page[5], address }))
}

pub fn receive_diagnostic_results(context: &mut Context) -> Answer {
    let (cdb, nexus, diagnostics) = (context.cdb, context.nexus, context.unit.diagnostics());
    let data = match if cdb.bit(1, 0) { cdb[2] } else { diagnostics.last_page(nexus) } {
        0x00 => [0, 0, 0, 0].into_iter().chain(PAGES.map(|(code, ..)| code)).collect(),
        // SAS defines nothing to receive for this page, so it is empty.
        0x3f => vec![0x3f, 0x06, 0, 0],
        0x40 => translate(
            context.unit,
            diagnostics.translation(nexus).ok_or(sense::COMMAND_SEQUENCE_ERROR)?,
        ),
        _ => return Err(invalid_cdb(2).into()),
    };
    context.reply(&with_length(data, 2..=3), cdb.size(3..=4))
}

/// Table 152. A physical address is a cylinder, a head and a sector or its first byte.
fn translate(unit: &Unit, asked: Translation) -> Vec<u8> {
    let Translation { supplied_format: supplied, wanted_format: wanted, address } = asked;
    let scale = |format| {
        if format == BYTES_FROM_INDEX { unit.medium().format().block_length.into() } else { 1 }
    };
    let lba = if supplied == BLOCK {
        Some(get(&address, 0..=3))
    } else {
        let (head, sector) = (get(&address, 3..=3), get(&address, 4..=7) / scale(supplied));
        let lba = (get(&address, 0..=2) * HEADS + head) * SECTORS_PER_TRACK + sector;
        (head < HEADS && sector < SECTORS_PER_TRACK).then_some(lba)
    };
    let mut page = vec![0x40, 0, 0, 0, supplied, wanted];
    match lba.filter(|&lba| lba < unit.medium().blocks()) {
        None => page[5] |= 0x80,
        Some(lba) if wanted == BLOCK => {
            page.resize(10, 0);
            put(&mut page, 6..=9, lba);
        }
        Some(lba) => {
            page.resize(14, 0);
            put(&mut page, 6..=8, lba / SECTORS_PER_TRACK / HEADS);
            put(&mut page, 9..=9, lba / SECTORS_PER_TRACK % HEADS);
            put(&mut page, 10..=13, lba % SECTORS_PER_TRACK * scale(wanted));
        }
    }
    page
}
