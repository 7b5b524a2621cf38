//! READ DEFECT DATA and REASSIGN BLOCKS (SSD400S.B §16.23, §16.24, §16.26).

use std::mem::offset_of;
use std::ops::RangeInclusive;

use zerocopy::IntoBytes;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use super::job_context::JobContext;
use super::job_error::JobError;
use super::reserved_bytes::check_reserved;
use crate::image::ClearMode;
use crate::profile::quirks::Quirks;
use crate::scsi::field::{saturate16, saturate32, to_usize};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::wire::block_cdbs::{ReadDefectDataCdb10, ReadDefectDataCdb12};
use crate::scsi::wire::defects::{
    ADDRESS_FORMAT, BYTES_FROM_INDEX_FORMAT, DefectListHeader10, DefectListHeader12,
    FlashDefectDescriptor, GLIST, PHYSICAL_SECTOR_FORMAT, PLIST, RESERVED_FORMAT, ReassignHeader,
};
use crate::scsi::wire::fields::{be_number, is_set};
use crate::scsi::wire::{block_cdbs, read_padded};
use crate::scsi::{CommandResult, Extent};

// The ASCQs of DEFECT LIST NOT FOUND that name one list.
const PRIMARY_LIST_NOT_FOUND: u8 = 0x01;
const GROWN_LIST_NOT_FOUND: u8 = 0x02;
/// The most descriptors whose length fits the header of the ten-byte command.
const SHORT_LIST_LIMIT: usize = 8191;
/// The longest list of LBAs that REASSIGN BLOCKS accepts, in bytes.
const MAX_REASSIGN_LEN: usize = 0xffff;

pub fn read_defect_data(context: &mut HandlerContext) -> HandlerResult {
    let (cdb_10, cdb_12): (ReadDefectDataCdb10, ReadDefectDataCdb12) =
        (context.cdb_as(), context.cdb_as());
    let is_short = context.cdb.length() == 10;
    let (request, request_offset) = match is_short {
        true => (cdb_10.lists_and_format, offset_of!(ReadDefectDataCdb10, lists_and_format)),
        false => (cdb_12.lists_and_format, offset_of!(ReadDefectDataCdb12, lists_and_format)),
    };
    let (lists, format) = (request & (PLIST | GLIST), request & ADDRESS_FORMAT);
    let has_one_format = context.unit.has_quirk(Quirks::ONE_DEFECT_FORMAT);
    if format == RESERVED_FORMAT && !has_one_format {
        return Err(invalid_cdb(request_offset).highest_bit_of(ADDRESS_FORMAT).into());
    }
    let flash = &context.unit.flash();
    let mut defects = if lists & PLIST != 0 { flash.primary_defects() } else { Vec::new() };
    if lists & GLIST != 0 {
        defects.extend(flash.grown_defects());
    }
    defects.sort_unstable();

    let allocation_length = if is_short {
        cdb_10.allocation_length.into()
    } else {
        to_usize(cdb_12.allocation_length.get().into())
    };
    let mut report = None;
    // A defect has no LBA, but an empty list is right in any format.
    let has_format = !has_one_format && (defects.is_empty() || format == BYTES_FROM_INDEX_FORMAT);
    let returned_format = if has_format { format } else { PHYSICAL_SECTOR_FORMAT };
    if returned_format != format {
        let mut sense = sense::DEFECT_LIST_NOT_FOUND;
        sense.ascq = match lists {
            GLIST if has_one_format => GROWN_LIST_NOT_FOUND,
            1.. if has_one_format => PRIMARY_LIST_NOT_FOUND,
            _ => 0,
        };
        report = Some(sense);
    }
    if is_short && defects.len() > SHORT_LIST_LIMIT {
        if !context.unit.has_quirk(Quirks::CUTS_LONG_ANSWERS) {
            return Err(invalid_cdb(offset_of!(ReadDefectDataCdb10, allocation_length)).into());
        }
        defects.truncate(SHORT_LIST_LIMIT);
        report = Some(sense::PARTIAL_DEFECT_LIST_TRANSFER);
    } else if !is_short {
        defects.drain(..to_usize(cdb_12.descriptor_index.get().into()).min(defects.len()));
    }
    let (lists_and_format, len) =
        (lists | returned_format, defects.len() * size_of::<FlashDefectDescriptor>());
    let mut data = if is_short {
        let header = DefectListHeader10 {
            reserved: 0,
            lists_and_format,
            list_length: saturate16(len).into(),
        };
        header.as_bytes().to_vec()
    } else {
        let header = DefectListHeader12 {
            lists_and_format,
            list_length: saturate32(len).into(),
            ..Default::default()
        };
        header.as_bytes().to_vec()
    };
    let scale = if returned_format == BYTES_FROM_INDEX_FORMAT { 512 } else { 1 };
    for (die, block) in defects {
        let descriptor = FlashDefectDescriptor {
            die: die.into(),
            erase_block: block.saturating_mul(scale).into(),
        };
        data.extend(descriptor.as_bytes());
    }
    context.final_sense = report.or(context.final_sense);
    context.reply(&data, allocation_length)
}

/// The LBAs in the parameter list of REASSIGN BLOCKS. `allowed` is the range of valid lengths of the list of LBAs, in
/// bytes.
fn addresses(
    context: &mut HandlerContext,
    allowed: RangeInclusive<usize>,
) -> Result<Vec<u64>, CommandResult> {
    const HEADER_LEN: usize = size_of::<ReassignHeader>();
    let width = if is_set(context.cdb[1], block_cdbs::LONGLBA) { 8 } else { 4 };
    let long_list = is_set(context.cdb[1], block_cdbs::LONGLIST);
    let header: ReassignHeader = read_padded(&context.read_data_out(HEADER_LEN)?);
    let (len, length_offset) = if long_list {
        (to_usize(be_number(header.as_bytes())), 0)
    } else {
        check_reserved(&header.reserved, offset_of!(ReassignHeader, reserved))?;
        (header.list_length.into(), offset_of!(ReassignHeader, list_length))
    };
    if !allowed.contains(&len) || !len.is_multiple_of(width) {
        return Err(invalid_parameter(length_offset).into());
    }
    let list = context.read_data_out(HEADER_LEN + len)?;
    let lbas: Vec<u64> = list[HEADER_LEN..].chunks(width).map(be_number).collect();
    match lbas.iter().position(|&lba| lba >= context.unit.medium().blocks()) {
        Some(index) => Err(sense::LBA_OUT_OF_RANGE
            .information(lbas[index])
            .in_parameter_list(HEADER_LEN + index * width)
            .into()),
        None => Ok(lbas),
    }
}

/// The manual's REASSIGN BLOCKS checks the parameter list, and reassigns nothing.
pub fn check_reassignments(context: &mut HandlerContext) -> HandlerResult {
    addresses(context, 4..=16).map(|_| NextStep::Done)
}

/// SBC-2 5.19. In every error, COMMAND-SPECIFIC INFORMATION is the first LBA that was not reassigned, or all ones.
pub fn reassign_blocks(context: &mut HandlerContext) -> HandlerResult {
    let without_lba = |ending| match ending {
        CommandResult::CheckCondition(sense) => sense.command_specific(u64::MAX).into(),
        ending => ending,
    };
    let addresses = addresses(context, 0..=MAX_REASSIGN_LEN).map_err(without_lba)?;
    if context.unit.settings().write_protect {
        let first = addresses.first().copied().unwrap_or(u64::MAX);
        return Err(sense::SOFTWARE_WRITE_PROTECTED.command_specific(first).into());
    }
    NextStep::finish_with(move |job| {
        let with_lba = |failure, lba| match failure {
            JobError::Io(error) => {
                job.drive.unit().on_image_error(&error).command_specific(lba).into()
            }
            JobError::Command(CommandResult::CheckCondition(sense), _) => {
                sense.command_specific(lba).into()
            }
            failure => failure,
        };
        let reassigned = addresses.into_iter().try_for_each(|lba| {
            job.for_each_chunk(Extent::new(lba, 1), |block| reassign(job, block))
                .map_err(|failure| with_lba(failure, lba))
        });
        job.drive.save(true).map_err(|error| with_lba(error.into(), u64::MAX))?;
        reassigned
    })
}

fn reassign(job: &JobContext, block: Extent) -> Result<(), JobError> {
    let keeps_data = job.drive.unit().reassign_block(block.lba)?;
    if keeps_data { Ok(()) } else { job.clear(block, ClearMode::Deallocated) }
}
