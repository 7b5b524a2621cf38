//! READ LONG and WRITE LONG (SSD400S.B §16.25, §16.60). A long block is a block and its CRC.

use super::context::Context;
use super::job::{Answer, Next};
use super::worker::Durability;
use crate::image::layout::crc;
use crate::profile::definition::Unsupported;
use crate::profile::quirks::Quirks;
use crate::scsi::Ending;
use crate::scsi::field::{get, low32};
use crate::scsi::protection::{self, Tuple};
use crate::scsi::sense::{self, invalid_cdb};
use crate::state::defects::DefectKind;
use crate::unit::defects::BlockOperation;
use crate::unit::recovery::ErrorRecovery;

const CRC_LEN: usize = 4;

/// The manual's CRC is seeded with the address (§9.1). Ours is CRC-32C of the data, XOR the address.
fn block_crc(lba: u64, data: &[u8]) -> u32 {
    crc(data) ^ low32(lba)
}

/// The BYTE TRANSFER LENGTH, which is that of a long block or zero.
fn length(context: &Context) -> Result<usize, Ending> {
    let at = if context.cdb.length() == 10 { 7 } else { 12 };
    let format = context.unit.medium().format();
    let covered = if context.unit.has_quirk(Quirks::LONG_USER_DATA) {
        format.block_len()
    } else {
        format.record_len()
    };
    let (requested, actual) = (context.cdb.size(at..=at + 1), covered + CRC_LEN);
    if requested != 0 && requested != actual {
        return Err(invalid_cdb(at).incorrect_length(requested, actual).into());
    }
    Ok(requested)
}

pub fn read_long(context: &mut Context) -> Answer {
    let extent = context.extent;
    context.check_range(extent)?;
    let len = length(context)?;
    if len == 0 {
        return Ok(Next::Done);
    } else if context.task.data_in.len() < len {
        return Err(Ending::OVERRUN);
    }
    let defect = context.unit.defects().in_extent(extent).next();
    let written_crc = match defect.map(|defect| defect.kind) {
        Some(DefectKind::WrongCrc(crc)) => Some(crc),
        _ => {
            // In SBC-2 5.17 the error recovery page does not apply.
            let is_governed = context.unit.has_quirk(Quirks::ONE_RECOVERY_PAGE);
            let recovery = if is_governed {
                context.unit.settings().read_recovery
            } else {
                ErrorRecovery::DEFAULT
            };
            context.check_readable(BlockOperation::Read, recovery)?;
            None
        }
    };
    context.transferred = len;
    Next::finish_with(move |job| {
        let mut long = job.blocks()?.read_records(extent)?;
        long.truncate(len - CRC_LEN);
        long.extend(written_crc.unwrap_or_else(|| block_crc(extent.lba, &long)).to_be_bytes());
        job.task.data_in.write(0, &long);
        job.drive.unit().count_blocks(BlockOperation::Read, extent);
        Ok(())
    })
}

pub fn write_long(context: &mut Context) -> Answer {
    let (cdb, mut extent, format) = (context.cdb, context.extent, context.unit.medium().format());
    let (correction_disabled, uncorrectable, physical) =
        (cdb.bit(1, 7), cdb.bit(1, 6), cdb.bit(1, 5));
    context.check_range(extent)?;
    let unsupported = context.unit.profile().unsupported;
    if correction_disabled && unsupported.contains(Unsupported::COR_DIS) {
        return Err(invalid_cdb(1).bit(7).into());
    } else if uncorrectable && unsupported.contains(Unsupported::WR_UNCOR) {
        return Err(invalid_cdb(1).bit(6).into());
    } else if physical {
        if context.unit.physical_exponent() == 0 || !uncorrectable {
            return Err(invalid_cdb(1).bit(5).into());
        }
        extent = context.unit.physical_block(extent.lba);
    }
    // SBC-3 sends no data with WR_UNCOR, whatever the length says.
    let sends = !uncorrectable || context.unit.has_quirk(Quirks::LONG_LENGTH_COUNTS);
    let len = if sends { length(context)? } else { 0 };
    context.unit.check_writable()?;
    let mut long = context.read_data_out(len)?;
    let sent_crc = long.split_off(len.saturating_sub(CRC_LEN));
    let sent_crc = low32(get(&sent_crc, 0..=3));
    let defect = match (correction_disabled, uncorrectable) {
        (false, false) if len == 0 => return Ok(Next::Done),
        (true, _) => Some(DefectKind::CorrectionDisabled),
        (false, true) => Some(DefectKind::MarkedUncorrectable),
        (false, false) => {
            (sent_crc != block_crc(extent.lba, &long)).then_some(DefectKind::WrongCrc(sent_crc))
        }
    };
    if defect.is_some() && context.unit.defects().is_full() {
        return Err(sense::INSUFFICIENT_RESOURCES.into());
    }
    Next::finish_with(move |job| {
        if len > 0 {
            if long.len() < format.record_len() {
                long.extend(
                    Tuple::generate(format.protection, extent.lba, protection::guard(&long))
                        .to_bytes(),
                );
            }
            job.write(extent, Durability::Forced, || {
                Ok(job.writer()?.write_records(extent.lba, &long)?)
            })?;
        }
        let Some(kind) = defect else { return Ok(()) };
        job.drive.unit().add_defect(extent, kind);
        Ok(job.drive.save(false)?)
    })
}
