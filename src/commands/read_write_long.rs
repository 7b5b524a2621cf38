//! READ LONG and WRITE LONG (SSD400S.B §16.25, §16.60). A long block is a block and its CRC.

use std::mem::offset_of;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use super::job_context::Durability;
use crate::image::layout::crc;
use crate::profile::definition::Unsupported;
use crate::profile::quirks::Quirks;
use crate::scsi::CommandResult;
use crate::scsi::field::low32;
use crate::scsi::protection::{self, PiTuple};
use crate::scsi::sense::{self, invalid_cdb};
use crate::scsi::wire::block_cdbs::{LongCdb10, LongCdb16};
use crate::scsi::wire::fields::{be_number, is_set};
use crate::state::defects::DefectKind;
use crate::unit::defects::BlockOperation;
use crate::unit::recovery::ErrorRecovery;

const CRC_LEN: usize = 4;

/// The manual seeds the CRC with the LBA (§9.1). sassd uses the CRC-32C of the data, XORed with the LBA.
fn block_crc(lba: u64, data: &[u8]) -> u32 {
    crc(data) ^ low32(lba)
}

/// The BYTE TRANSFER LENGTH, which is that of a long block or zero.
fn length(context: &HandlerContext) -> Result<usize, CommandResult> {
    let (requested, at) = match context.cdb.length() {
        10 => (
            context.cdb_as::<LongCdb10>().byte_transfer_length,
            offset_of!(LongCdb10, byte_transfer_length),
        ),
        _ => (
            context.cdb_as::<LongCdb16>().byte_transfer_length,
            offset_of!(LongCdb16, byte_transfer_length),
        ),
    };
    let format = context.unit.medium().format();
    let covered_len = if context.unit.has_quirk(Quirks::LONG_USER_DATA) {
        format.block_len()
    } else {
        format.record_len()
    };
    let (requested, actual) = (usize::from(requested), covered_len + CRC_LEN);
    if requested != 0 && requested != actual {
        return Err(invalid_cdb(at).incorrect_length(requested, actual).into());
    }
    Ok(requested)
}

pub fn read_long(context: &mut HandlerContext) -> HandlerResult {
    let extent = context.extent;
    context.check_range(extent)?;
    let len = length(context)?;
    if len == 0 {
        return Ok(NextStep::Done);
    } else if context.task.data_in.len() < len {
        return Err(CommandResult::OVERRUN);
    }
    let defect = context.unit.defects().in_extent(extent).next();
    let written_crc = match defect.map(|defect| defect.kind) {
        Some(DefectKind::WrongCrc(crc)) => Some(crc),
        _ => {
            // In SBC-2 5.17 the error recovery page does not apply.
            let uses_recovery_page = context.unit.has_quirk(Quirks::ONE_RECOVERY_PAGE);
            let recovery = if uses_recovery_page {
                context.unit.settings().read_recovery
            } else {
                ErrorRecovery::DEFAULT
            };
            context.check_readable(BlockOperation::Read, recovery)?;
            None
        }
    };
    context.transferred = len;
    NextStep::finish_with(move |job| {
        let mut long_block = job.blocks()?.read_records(extent)?;
        long_block.truncate(len - CRC_LEN);
        long_block.extend(
            written_crc.unwrap_or_else(|| block_crc(extent.lba, &long_block)).to_be_bytes(),
        );
        job.task.data_in.write(0, &long_block);
        job.drive.unit().count_blocks(BlockOperation::Read, extent);
        Ok(())
    })
}

pub fn write_long(context: &mut HandlerContext) -> HandlerResult {
    let (flags, mut extent, format) =
        (context.cdb.flags(), context.extent, context.unit.medium().format());
    let invalid_flag = |mask| invalid_cdb(offset_of!(LongCdb10, flags)).highest_bit_of(mask);
    let (correction_disabled, uncorrectable, physical) = (
        is_set(flags, LongCdb10::COR_DIS),
        is_set(flags, LongCdb10::WR_UNCOR),
        is_set(flags, LongCdb10::PBLOCK),
    );
    context.check_range(extent)?;
    let unsupported = context.unit.profile().unsupported;
    if correction_disabled && unsupported.contains(Unsupported::COR_DIS) {
        return Err(invalid_flag(LongCdb10::COR_DIS).into());
    } else if uncorrectable && unsupported.contains(Unsupported::WR_UNCOR) {
        return Err(invalid_flag(LongCdb10::WR_UNCOR).into());
    } else if physical {
        if context.unit.physical_exponent() == 0 || !uncorrectable {
            return Err(invalid_flag(LongCdb10::PBLOCK).into());
        }
        extent = context.unit.physical_block(extent.lba);
    }
    // SBC-3 sends no data with WR_UNCOR, whatever the length says.
    let has_data_out = !uncorrectable || context.unit.has_quirk(Quirks::LONG_LENGTH_COUNTS);
    let len = if has_data_out { length(context)? } else { 0 };
    context.unit.check_writable()?;
    let mut long_block = context.read_data_out(len)?;
    let sent_crc = long_block.split_off(len.saturating_sub(CRC_LEN));
    let sent_crc = low32(be_number(&sent_crc));
    let defect = match (correction_disabled, uncorrectable) {
        (false, false) if len == 0 => return Ok(NextStep::Done),
        (true, _) => Some(DefectKind::CorrectionDisabled),
        (false, true) => Some(DefectKind::MarkedUncorrectable),
        (false, false) => (sent_crc != block_crc(extent.lba, &long_block))
            .then_some(DefectKind::WrongCrc(sent_crc)),
    };
    if defect.is_some() && context.unit.defects().is_full() {
        return Err(sense::INSUFFICIENT_RESOURCES.into());
    }
    NextStep::finish_with(move |job| {
        if len > 0 {
            if long_block.len() < format.record_len() {
                long_block.extend(
                    PiTuple::generate(
                        format.protection,
                        extent.lba,
                        protection::guard(&long_block),
                    )
                    .to_bytes(),
                );
            }
            job.write(extent, Durability::Forced, || {
                Ok(job.writer()?.write_records(extent.lba, &long_block)?)
            })?;
        }
        let Some(kind) = defect else { return Ok(()) };
        job.drive.unit().add_defect(extent, kind);
        Ok(job.drive.save(false)?)
    })
}
