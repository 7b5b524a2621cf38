//! READ DEFECT DATA and REASSIGN BLOCKS (SSD400S.B §16.23, §16.24, §16.26).

use super::context::Context;
use super::failure::Failure;
use super::job::{Answer, Next};
use super::worker::Worker;
use crate::image::Blank;
use crate::profile::quirks::Quirks;
use crate::scsi::field::{get, put, size};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::{Ending, Extent};
use std::ops::RangeInclusive;

const BYTES_FROM_INDEX_FORMAT: u8 = 0b100;
const PHYSICAL_SECTOR_FORMAT: u8 = 0b101;
const PRIMARY: u8 = 0x10;
const GROWN: u8 = 0x08;
/// The most descriptors whose length fits the header of the ten-byte command.
const SHORT_LIST_LIMIT: usize = 8191;
const MAX_REASSIGN_LEN: usize = 0xffff;

pub fn read_defect_data(context: &mut Context) -> Answer {
    let (cdb, short) = (context.cdb, context.cdb.length() == 10);
    let at = if short { 2 } else { 1 };
    let (lists, format) = (cdb[at] & (PRIMARY | GROWN), cdb[at] & 0b111);
    let quirky = context.unit.has_quirk(Quirks::ONE_DEFECT_FORMAT);
    if format == 0b111 && !quirky {
        return Err(invalid_cdb(at).bit(2).into());
    }
    let flash = &context.unit.flash();
    let mut defects = if lists & PRIMARY != 0 { flash.primary_defects() } else { Vec::new() };
    if lists & GROWN != 0 {
        defects.extend(flash.grown_defects());
    }
    defects.sort_unstable();

    let allocation_length = if short { cdb.size(7..=8) } else { cdb.size(6..=9) };
    let mut report = None;
    // A defect has no LBA, but an empty list is right in any format.
    let has_format = !quirky && (defects.is_empty() || format == BYTES_FROM_INDEX_FORMAT);
    let returned_format = if has_format { format } else { PHYSICAL_SECTOR_FORMAT };
    if returned_format != format {
        let mut sense = sense::DEFECT_LIST_NOT_FOUND;
        sense.ascq = if quirky { [0, 2, 1, 1][usize::from(lists >> 3)] } else { 0 };
        report = Some(sense);
    }
    if short && defects.len() > SHORT_LIST_LIMIT {
        if !context.unit.has_quirk(Quirks::CUTS_LONG_ANSWERS) {
            return Err(invalid_cdb(7).into());
        }
        defects.truncate(SHORT_LIST_LIMIT);
        report = Some(sense::PARTIAL_DEFECT_LIST_TRANSFER);
    } else if !short {
        defects.drain(..cdb.size(2..=5).min(defects.len()));
    }
    let mut data = vec![0; if short { 4 } else { 8 }];
    data[1] = lists | returned_format;
    put(&mut data, if short { 2..=3 } else { 4..=7 }, defects.len() * 8);
    let scale = if returned_format == BYTES_FROM_INDEX_FORMAT { 512 } else { 1 };
    for (die, block) in defects {
        data.extend([die, block.saturating_mul(scale)].map(u32::to_be_bytes).as_flattened());
    }
    context.report = report.or(context.report);
    context.reply(&data, allocation_length)
}

/// The addresses in the parameter list of REASSIGN BLOCKS, whose length may be one of `allowed`.
fn addresses(context: &mut Context, allowed: RangeInclusive<usize>) -> Result<Vec<u64>, Ending> {
    let (width, long_list) = (if context.cdb.bit(1, 1) { 8 } else { 4 }, context.cdb.bit(1, 0));
    let header = context.read_data_out(4)?;
    if let Some(at) = header[..2].iter().position(|&reserved| reserved != 0 && !long_list) {
        return Err(invalid_parameter(at).into());
    }
    let len = size(get(&header, 0..=3));
    if !allowed.contains(&len) || !len.is_multiple_of(width) {
        return Err(invalid_parameter(if long_list { 0 } else { 2 }).into());
    }
    let list = context.read_data_out(4 + len)?;
    let all: Vec<u64> =
        list[4..].chunks(width).map(|address| get(address, 0..=width - 1)).collect();
    match all.iter().position(|&lba| lba >= context.unit.medium().blocks()) {
        Some(index) => {
            Err(sense::LBA_OUT_OF_RANGE.information(all[index]).in_list(4 + index * width).into())
        }
        None => Ok(all),
    }
}

/// The manual's REASSIGN BLOCKS, which does no more.
pub fn check_reassignments(context: &mut Context) -> Answer {
    addresses(context, 4..=16).map(|_| Next::Done)
}

/// SBC-2 5.19. Every error names the first block that is not reassigned, or has ones in its place.
pub fn reassign_blocks(context: &mut Context) -> Answer {
    let unnamed = |ending| match ending {
        Ending::Check(sense) => sense.command_specific(u64::MAX).into(),
        ending => ending,
    };
    let addresses = addresses(context, 0..=MAX_REASSIGN_LEN).map_err(unnamed)?;
    if context.unit.settings().write_protect {
        let first = addresses.first().copied().unwrap_or(u64::MAX);
        return Err(sense::SOFTWARE_WRITE_PROTECTED.command_specific(first).into());
    }
    Next::finish_with(move |job| {
        let name = |failure, lba| match failure {
            Failure::Host(error) => {
                job.drive.unit().on_image_error(&error).command_specific(lba).into()
            }
            Failure::Guest(Ending::Check(sense), _) => sense.command_specific(lba).into(),
            failure => failure,
        };
        let reassigned = addresses.into_iter().try_for_each(|lba| {
            job.for_each_chunk(Extent::new(lba, 1), |block| reassign(job, block))
                .map_err(|failure| name(failure, lba))
        });
        job.drive.save(true).map_err(|error| name(error.into(), u64::MAX))?;
        reassigned
    })
}

fn reassign(job: &Worker, block: Extent) -> Result<(), Failure> {
    let keeps_data = job.drive.unit().reassign_block(block.lba)?;
    if keeps_data { Ok(()) } else { job.clear(block, Blank::Deallocated) }
}
