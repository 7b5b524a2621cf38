//! MODE SENSE and MODE SELECT (SSD400S.B §16.8 to §16.11).

use super::context::Context;
use super::job::{Answer, Next};
use crate::image::Blank;
use crate::pages::mode;
use crate::profile::quirks::Quirks;
use crate::scsi::field::{get, put, size, with_length};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::{Ending, Sense};
use crate::state::mode::PageControl;
use crate::unit::Unit;

const ALL_PAGES: u8 = 0x3f;
const ALL_SUBPAGES: u8 = 0xff;
const DPOFUA: u8 = 0x10;

/// The header's length, where it has the medium type, and where the CDB has its length.
fn shape(context: &Context) -> (usize, usize, usize) {
    if context.cdb.length() == 6 {
        (4, 1, context.cdb.size(4..=4))
    } else {
        (8, 2, context.cdb.size(7..=8))
    }
}

pub fn mode_sense(context: &mut Context) -> Answer {
    let (cdb, unit, (header_len, medium_at, allocation_length)) =
        (context.cdb, &*context.unit, shape(context));
    let control =
        [PageControl::Current, PageControl::Changeable, PageControl::Default, PageControl::Saved]
            [usize::from(cdb[2] >> 6)];
    let (code, subpage) = (cdb[2] & 0x3f, cdb[3]);
    let table = unit.profile().shown_mode_pages();
    let with_code: Vec<_> =
        table.filter(|page| code == ALL_PAGES || page.code.page == code).collect();
    let pages: Vec<_> = with_code
        .iter()
        .filter(|page| subpage == ALL_SUBPAGES || page.code.subpage == subpage)
        .collect();
    if with_code.is_empty() {
        return Err(invalid_cdb(2).bit(5).into());
    } else if pages.is_empty() || (code == ALL_PAGES && !matches!(subpage, 0 | ALL_SUBPAGES)) {
        return Err(invalid_cdb(3).into());
    }

    let mut data = vec![0; header_len];
    data[medium_at + 1] = u8::from(unit.check_writable().is_err()) << 7 | DPOFUA;
    if !cdb.bit(1, 3) {
        let (long, (blocks, block_length)) = (cdb.bit(1, 4), unit.block_descriptor());
        let mut descriptor = vec![0; if long { 16 } else { 8 }];
        put(&mut descriptor, if long { 0..=7 } else { 0..=3 }, blocks);
        put(&mut descriptor, if long { 12..=15 } else { 5..=7 }, block_length);
        if long {
            data[4] = 0x01;
        }
        put(&mut data, header_len - 1..=header_len - 1, descriptor.len());
        data.extend(descriptor);
    }
    for page in pages {
        data.extend(mode::render(unit, context.nexus, page, control));
    }
    // SPC-6 4.2.5.6.
    if header_len == 4 && data.len() > 0x100 && !unit.has_quirk(Quirks::CUTS_LONG_ANSWERS) {
        return Err(invalid_cdb(4).into());
    }
    context.reply(&with_length(data, 0..=medium_at - 1), allocation_length)
}

/// The block length and the clip that a block descriptor at `at` asks for (§16.10.1.2).
fn parse_descriptor(
    unit: &Unit,
    descriptor: &[u8],
    at: usize,
) -> Result<(u16, Option<u64>), Sense> {
    let (count_end, length_at) = if descriptor.len() == 16 { (7, 12) } else { (3, 5) };
    if let Some(reserved) = (count_end + 1..length_at).find(|&byte| descriptor[byte] != 0) {
        return Err(invalid_parameter(at + reserved));
    }
    let current = unit.medium().format().block_length;
    let block_length = match get(descriptor, length_at..=descriptor.len() - 1) {
        0 => Some(unit.block_descriptor().1),
        length => {
            unit.profile().block_lengths.iter().copied().find(|&known| u64::from(known) == length)
        }
    };
    let block_length = block_length.ok_or(invalid_parameter(at + length_at))?;
    let most = unit.medium().capacity().blocks(block_length);
    let clip = match get(descriptor, 0..=count_end) {
        // In SBC-2 6.3.2.2 a new length brings back the whole medium.
        0 if block_length != current && !unit.has_quirk(Quirks::LENIENT_BLOCK_COUNT) => None,
        0 => unit.medium().clip().filter(|&clip| clip < most),
        blocks if blocks == most || descriptor[..=count_end].iter().all(|&byte| byte == 0xff) => {
            None
        }
        blocks if blocks < most => Some(blocks),
        blocks
            if blocks == unit.medium().blocks() && unit.has_quirk(Quirks::LENIENT_BLOCK_COUNT) =>
        {
            None
        }
        _ => return Err(invalid_parameter(at)),
    };
    Ok((block_length, clip))
}

pub fn mode_select(context: &mut Context) -> Answer {
    let ((header_len, medium_at, len), saves, nexus) =
        (shape(context), context.cdb.bit(1, 0), context.nexus);
    let truncated = sense::PARAMETER_LIST_LENGTH_ERROR.in_cdb(if header_len == 4 { 4 } else { 7 });
    let list = context.read_data_out(len)?;
    let unit = &mut *context.unit;
    let (mut medium, mut pages) = (None, Vec::new());
    if len > 0 {
        let header = list.get(..header_len).ok_or(truncated)?;
        let length_at = if header_len == 4 { 3 } else { 6 };
        let long =
            header_len == 8 && header[4] & 0x01 != 0 && !unit.has_quirk(Quirks::SHORT_DESCRIPTOR);
        let descriptor_len = size(get(header, length_at..=header_len - 1));
        if header[medium_at] != 0 {
            return Err(invalid_parameter(medium_at).into());
        } else if header_len == 8 && header[4..6] != [long.into(), 0] {
            return Err(invalid_parameter(if header[4] == u8::from(long) { 5 } else { 4 }).into());
        } else if descriptor_len != 0 && descriptor_len != if long { 16 } else { 8 } {
            return Err(invalid_parameter(length_at).into());
        }
        let mut at = header_len + descriptor_len;
        let descriptor = list.get(header_len..at).ok_or(truncated)?;
        medium = (descriptor_len > 0)
            .then(|| parse_descriptor(unit, descriptor, header_len))
            .transpose()?;
        while at < len {
            let (code, page) =
                mode::parse(unit, nexus, &list, at).map_err(|sense| sense.unwrap_or(truncated))?;
            at += page.len();
            pages.push((code, page));
        }
    }

    // The whole list is sound, so now it takes effect.
    let regained = medium.and_then(|(block_length, clip)| unit.regained_blocks(block_length, clip));
    let apply = move |unit: &mut Unit| unit.mode_select(nexus, medium, pages, saves);
    let allowed_unflushed_writes = unit.allows_unflushed_writes();
    let Some(regained) = regained else {
        let must_save = apply(unit);
        if !allowed_unflushed_writes || unit.allows_unflushed_writes() {
            return context.save_change_if(must_save);
        }
        let must_save = must_save || unit.must_retry_save();
        return Next::finish_with(move |job| {
            if must_save { job.save_change() } else { Ok(()) }.and(job.flush())
        });
    };
    Next::finish_with(move |job| {
        job.clear(regained, Blank::Deallocated)?;
        let mut unit = job.drive.unit();
        if job.is_aborted() {
            return Err(Ending::ABORTED.into());
        }
        apply(&mut unit);
        drop(unit);
        job.save_change().and(job.flush())
    })
}
