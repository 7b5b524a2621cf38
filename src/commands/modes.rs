//! MODE SENSE and MODE SELECT (SSD400S.B §16.8 to §16.11).

use std::mem::offset_of;

use zerocopy::IntoBytes;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use super::reserved_bytes::check_reserved;
use crate::image::ClearMode;
use crate::pages::mode;
use crate::profile::quirks::Quirks;
use crate::scsi::PageCode;
use crate::scsi::field::{saturate8, saturate32, with_length};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::wire::fields::{U24, be_number, get_bits, is_set};
use crate::scsi::wire::mode::{
    DPOFUA, LongBlockDescriptor, ModeHeader6, ModeHeader10, ShortBlockDescriptor, WP,
};
use crate::scsi::wire::primary_cdbs::{ModeCdb6, ModeCdb10, PAGE_CODE, PAGE_CONTROL};
use crate::scsi::wire::{bits_if, byte_range, read_padded};
use crate::scsi::{CommandResult, Sense};
use crate::state::mode::PageControl;
use crate::unit::Unit;

/// The CDB in its ten-byte form, and the offset of the length field in the CDB that the initiator sent.
fn decode_cdb(context: &HandlerContext) -> (ModeCdb10, usize) {
    if context.cdb.length() != 6 {
        return (context.cdb_as(), offset_of!(ModeCdb10, length));
    }
    let ModeCdb6 { opcode, flags, page, subpage_code, length, control } = context.cdb_as();
    let length = u16::from(length).into();
    (
        ModeCdb10 { opcode, flags, page, subpage_code, reserved: [0; 3], length, control },
        offset_of!(ModeCdb6, length),
    )
}

fn block_descriptor(unit: &Unit, is_long: bool) -> Vec<u8> {
    let (blocks, block_length) = unit.block_descriptor();
    if is_long {
        let descriptor = LongBlockDescriptor {
            blocks: blocks.into(),
            block_length: u32::from(block_length).into(),
            ..Default::default()
        };
        descriptor.as_bytes().to_vec()
    } else {
        let descriptor = ShortBlockDescriptor {
            blocks: saturate32(blocks).into(),
            block_length: U24::saturating(block_length).0,
            reserved: 0,
        };
        descriptor.as_bytes().to_vec()
    }
}

pub fn mode_sense(context: &mut HandlerContext) -> HandlerResult {
    let (unit, (cdb, length_offset)) = (&*context.unit, decode_cdb(context));
    let control =
        [PageControl::Current, PageControl::Changeable, PageControl::Default, PageControl::Saved]
            [usize::from(get_bits(cdb.page, PAGE_CONTROL))];
    let (code, subpage) = (cdb.page & PAGE_CODE, cdb.subpage_code);
    let table = unit.profile().shown_mode_pages();
    let with_code: Vec<_> =
        table.filter(|page| code == PageCode::ALL_PAGES || page.code.page == code).collect();
    let pages: Vec<_> = with_code
        .iter()
        .filter(|page| subpage == PageCode::ALL_SUBPAGES || page.code.subpage == subpage)
        .collect();
    if with_code.is_empty() {
        return Err(invalid_cdb(offset_of!(ModeCdb10, page)).highest_bit_of(PAGE_CODE).into());
    } else if pages.is_empty()
        || (code == PageCode::ALL_PAGES && !matches!(subpage, 0 | PageCode::ALL_SUBPAGES))
    {
        return Err(invalid_cdb(offset_of!(ModeCdb10, subpage_code)).into());
    }

    let has_descriptor = !is_set(cdb.flags, ModeCdb6::DBD);
    let is_long = has_descriptor && is_set(cdb.flags, ModeCdb10::LLBAA);
    let mut body = if has_descriptor { block_descriptor(unit, is_long) } else { Vec::new() };
    let descriptor_len = saturate8(body.len() as u64);
    for page in pages {
        body.extend(mode::render(unit, context.nexus, page, control));
    }
    let device_specific = bits_if(unit.check_writable().is_err(), WP) | DPOFUA;
    let data = if context.cdb.length() == 6 {
        // The one-byte MODE DATA LENGTH cannot describe more than 256 bytes (SPC-6 4.2.5.6).
        if size_of::<ModeHeader6>() + body.len() > 0x100
            && !unit.has_quirk(Quirks::CUTS_LONG_ANSWERS)
        {
            return Err(invalid_cdb(length_offset).into());
        }
        let header = ModeHeader6 {
            device_specific,
            block_descriptor_length: descriptor_len,
            ..Default::default()
        };
        with_length([header.as_bytes(), &body].concat(), byte_range!(ModeHeader6, mode_data_length))
    } else {
        let header = ModeHeader10 {
            device_specific,
            flags: bits_if(is_long, ModeHeader10::LONGLBA),
            block_descriptor_length: u16::from(descriptor_len).into(),
            ..Default::default()
        };
        with_length(
            [header.as_bytes(), &body].concat(),
            byte_range!(ModeHeader10, mode_data_length),
        )
    };
    context.reply(&data, cdb.length.into())
}

/// Checks the mode parameter header of MODE SELECT, and returns the length of the block descriptor.
fn parse_header(unit: &Unit, header: &[u8]) -> Result<usize, Sense> {
    let (is_long, len, length_offset) = if header.len() == size_of::<ModeHeader6>() {
        let header: ModeHeader6 = read_padded(header);
        check_reserved(&[header.medium_type], offset_of!(ModeHeader6, medium_type))?;
        (
            false,
            header.block_descriptor_length.into(),
            offset_of!(ModeHeader6, block_descriptor_length),
        )
    } else {
        let header: ModeHeader10 = read_padded(header);
        let allowed_flags =
            bits_if(!unit.has_quirk(Quirks::SHORT_DESCRIPTOR), ModeHeader10::LONGLBA);
        check_reserved(&[header.medium_type], offset_of!(ModeHeader10, medium_type))?;
        check_reserved(&[header.flags & !allowed_flags], offset_of!(ModeHeader10, flags))?;
        check_reserved(&[header.reserved], offset_of!(ModeHeader10, reserved))?;
        (
            is_set(header.flags, ModeHeader10::LONGLBA),
            header.block_descriptor_length.into(),
            offset_of!(ModeHeader10, block_descriptor_length),
        )
    };
    let expected_len =
        if is_long { size_of::<LongBlockDescriptor>() } else { size_of::<ShortBlockDescriptor>() };
    if len == 0 || len == expected_len { Ok(len) } else { Err(invalid_parameter(length_offset)) }
}

/// Parses the block descriptor at offset `at` of the list (§16.10.1.2). Returns the block length, and the number of
/// blocks if the initiator asks for less than the full capacity.
fn parse_descriptor(
    unit: &Unit,
    descriptor: &[u8],
    at: usize,
) -> Result<(u16, Option<u64>), Sense> {
    let (blocks, all_ones, length, length_at) =
        if descriptor.len() == size_of::<LongBlockDescriptor>() {
            let long: LongBlockDescriptor = read_padded(descriptor);
            check_reserved(&long.reserved, at + offset_of!(LongBlockDescriptor, reserved))?;
            (
                long.blocks.get(),
                u64::MAX,
                long.block_length.get().into(),
                offset_of!(LongBlockDescriptor, block_length),
            )
        } else {
            let short: ShortBlockDescriptor = read_padded(descriptor);
            check_reserved(&[short.reserved], at + offset_of!(ShortBlockDescriptor, reserved))?;
            (
                short.blocks.get().into(),
                u32::MAX.into(),
                be_number(&short.block_length),
                offset_of!(ShortBlockDescriptor, block_length),
            )
        };
    let current = unit.medium().format().block_length;
    let block_length = match length {
        0 => Some(unit.block_descriptor().1),
        length => {
            unit.profile().block_lengths.iter().copied().find(|&known| u64::from(known) == length)
        }
    };
    let block_length = block_length.ok_or(invalid_parameter(at + length_at))?;
    let max_blocks = unit.medium().capacity().blocks(block_length);
    let clip = match blocks {
        // In SBC-2 6.3.2.2, a new block length restores the full capacity.
        0 if block_length != current && !unit.has_quirk(Quirks::LENIENT_BLOCK_COUNT) => None,
        0 => unit.medium().clip().filter(|&clip| clip < max_blocks),
        blocks if blocks == max_blocks || blocks == all_ones => None,
        blocks if blocks < max_blocks => Some(blocks),
        blocks
            if blocks == unit.medium().blocks() && unit.has_quirk(Quirks::LENIENT_BLOCK_COUNT) =>
        {
            None
        }
        _ => return Err(invalid_parameter(at)),
    };
    Ok((block_length, clip))
}

pub fn mode_select(context: &mut HandlerContext) -> HandlerResult {
    let (cdb, length_offset) = decode_cdb(context);
    let (len, saves, nexus) =
        (usize::from(cdb.length), is_set(cdb.flags, ModeCdb6::SP), context.nexus);
    let header_len = if context.cdb.length() == 6 {
        size_of::<ModeHeader6>()
    } else {
        size_of::<ModeHeader10>()
    };
    let truncated = sense::PARAMETER_LIST_LENGTH_ERROR.in_cdb(length_offset);
    let list = context.read_data_out(len)?;
    let unit = &mut *context.unit;
    let (mut medium, mut pages) = (None, Vec::new());
    if len > 0 {
        let descriptor_len = parse_header(unit, list.get(..header_len).ok_or(truncated)?)?;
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

    // The whole list is valid, so apply it. Blocks that a larger capacity brings back must be deallocated first.
    let regained = medium.and_then(|(block_length, clip)| unit.regained_blocks(block_length, clip));
    let apply = move |unit: &mut Unit| unit.mode_select(nexus, medium, pages, saves);
    let allowed_unflushed_writes = unit.allows_unflushed_writes();
    let Some(regained) = regained else {
        let must_save = apply(unit);
        if !allowed_unflushed_writes || unit.allows_unflushed_writes() {
            return context.save_change_if(must_save);
        }
        // The new settings no longer allow unflushed writes, so flush the earlier ones.
        let must_save = must_save || unit.must_retry_save();
        return NextStep::finish_with(move |job| {
            if must_save { job.save_change() } else { Ok(()) }.and(job.flush())
        });
    };
    NextStep::finish_with(move |job| {
        job.clear(regained, ClearMode::Deallocated)?;
        let mut unit = job.drive.unit();
        if job.is_aborted() {
            return Err(CommandResult::ABORTED.into());
        }
        apply(&mut unit);
        drop(unit);
        job.save_change().and(job.flush())
    })
}
