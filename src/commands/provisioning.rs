//! WRITE SAME (SSD400S.B §16.61 to §16.63), UNMAP and GET LBA STATUS.

use std::io;

use super::context::Context;
use super::job::{Answer, Next};
use super::transfer::{ProtectionLayout, Transfer};
use super::worker::Durability;
use crate::image::{Blank, Blocks};
use crate::profile::quirks::Quirks;
use crate::scsi::field::{get, is_zero, low32, put, size, with_length};
use crate::scsi::protection::{Protection, Tuple};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::{Ending, Extent, protection};

use crate::unit::defects::BlockOperation;

/// GET LBA STATUS answers with what it has found after reading this many blocks.
const STATUS_BUDGET: u64 = 1 << 16;
const MAX_STATUS_DESCRIPTORS: usize = 256;

const UNMAP: u8 = 0x08;
const LBDATA: u8 = 0x02;
const NO_DATA_OUT: u8 = 0x01;

pub fn write_same(context: &mut Context) -> Answer {
    let flags = context.cdb.flags();
    let (_, count_at) = context.cdb.block_fields();
    let (limits, is_counted) =
        (context.unit.profile().limits, context.cdb.field(count_at.clone()) != 0);
    let is_allowed =
        (is_counted || limits.write_same_to_end) && limits.allows_write_same(context.extent.blocks);
    if !is_allowed && !context.task.is_internal {
        return Err(invalid_cdb(*count_at.start()).into());
    }
    let stamps = flags & LBDATA != 0;
    if stamps && flags & UNMAP != 0 {
        return Err(invalid_cdb(context.cdb.flags_at()).bit(1).into());
    }
    let mut transfer = Transfer::decode(context, BlockOperation::Write)?;
    let (Transfer { extent, format, .. }, sends) = (transfer, flags & NO_DATA_OUT == 0);
    context.unit.check_writable()?;
    let fitted = if sends { transfer.check_buffers(context, 1) } else { Ok(()) };
    if !context.unit.has_quirk(Quirks::LOOSE_DATA_OUT)
        && (fitted.is_err() || context.transferred != context.task.data_out.len())
    {
        return Err(sense::INVALID_FIELD_IN_CDB.into());
    }
    fitted?;
    // A drive that does not claim this way to unmap ignores the bit (SBC-4 5.52).
    let profile = context.unit.profile();
    let unmaps = flags & UNMAP != 0
        && profile.thin
        && profile.write_same_unmaps[usize::from(context.cdb.length() == 10)];
    Next::finish_with(move |job| {
        // NDOB stands for a block of zeros whose protection information is all ones.
        let mut record = vec![0; format.record_len()];
        record[format.block_len()..].fill(0xff);
        if sends {
            transfer.receive_block(job.task, 0, extent.lba, &mut record)?;
        }
        let (data, tuple) = record.split_at(format.block_len());
        let generated = matches!(
            transfer.protection_layout,
            ProtectionLayout::Absent | ProtectionLayout::Adapter
        );
        let is_all_ones = !generated && tuple.iter().all(|&byte| byte == 0xff);
        if is_zero(data) && unmaps && (generated || is_all_ones) {
            return job.clear(extent, Blank::Deallocated);
        } else if is_zero(data) && generated && !stamps {
            return job.clear(extent, Blank::Zeroed);
        }
        let first = match generated {
            true => Tuple::generate(format.protection, extent.lba, protection::guard(data)),
            false => Tuple::from_bytes(tuple),
        };
        // SBC-4 5.52.
        let counts = match format.protection {
            Protection::Type1 => !is_all_ones,
            Protection::Type2 => !is_all_ones && !generated,
            _ => false,
        };
        let fill = |lba: u64, to: &mut [u8]| {
            let ((block, tuple), mut own) = (to.split_at_mut(data.len()), first);
            block.copy_from_slice(data);
            if stamps {
                block[..4].copy_from_slice(&low32(lba).to_be_bytes());
                own.guard = protection::guard(block);
            }
            if counts {
                own.reference = first.reference.wrapping_add(low32(lba - extent.lba));
            }
            tuple.copy_from_slice(&own.to_bytes()[..tuple.len()]);
            Ok(())
        };
        job.for_each_chunk(extent, |part| {
            job.write(part, Durability::Cached, || job.writer()?.write(part, fill))
        })
    })
}

pub fn unmap(context: &mut Context) -> Answer {
    let len = context.cdb.size(7..=8);
    context.unit.check_writable()?;
    if len == 0 {
        return Ok(Next::Done);
    } else if len < 8 {
        return Err(sense::PARAMETER_LIST_LENGTH_ERROR.in_cdb(7).into());
    }
    let list = context.read_data_out(len)?;
    let descriptors = list[8..len.min(8 + size(get(&list, 2..=3)))].chunks_exact(16);
    if descriptors.len() as u64 > context.unit.profile().limits.unmap_descriptors {
        return Err(invalid_parameter(2).into());
    }
    let extents: Vec<Extent> =
        descriptors.map(|one| Extent::new(get(one, 0..=7), get(one, 8..=11))).collect();
    if !context.unit.profile().limits.allows_unmap(extents.iter().map(|extent| extent.blocks).sum())
    {
        return Err(invalid_parameter(8 + 16 * extents.len() - 8).into());
    }
    let blocks = context.unit.medium().blocks();
    if let Some(at) = extents.iter().position(|extent| extent.end() > blocks) {
        return Err(sense::LBA_OUT_OF_RANGE
            .information(extents[at].lba.max(blocks))
            .in_list(8 + 16 * at)
            .into());
    }
    Next::finish_with(move |job| {
        extents.into_iter().try_for_each(|extent| job.clear(extent, Blank::Deallocated))
    })
}

pub fn get_lba_status(context: &mut Context) -> Answer {
    let (lba, allocation_length) = (context.cdb.field(2..=9), context.cdb.size(10..=13));
    context.check_range(Extent::new(lba, 0))?;
    let wanted = (allocation_length.saturating_sub(8) / 16).clamp(1, MAX_STATUS_DESCRIPTORS);
    if context.task.data_in.len() < allocation_length.min(8 + 16 * wanted) {
        return Err(Ending::OVERRUN);
    }
    let rest = Extent::between(lba, context.unit.medium().blocks());
    let is_thin = context.unit.profile().thin;
    Ok(Next::run_job(move |job| {
        let mut data = vec![0; 8];
        let runs = if is_thin { runs(&job.blocks()?, rest, wanted)? } else { vec![(rest, false)] };
        // A descriptor counts its blocks in 32 bits.
        let parts = |(run, deallocated): (Extent, bool)| {
            Extent::new(0, run.blocks)
                .split(1 << 31)
                .map(move |part| (Extent::new(run.lba + part.lba, part.blocks), deallocated))
        };
        for (extent, deallocated) in runs.into_iter().flat_map(parts).take(wanted) {
            let mut descriptor = [0; 16];
            put(&mut descriptor, 0..=7, extent.lba);
            put(&mut descriptor, 8..=11, extent.blocks);
            descriptor[12] = deallocated.into();
            data.extend(descriptor);
        }
        let data = with_length(data, 0..=3);
        let sent = &data[..data.len().min(allocation_length)];
        job.task.data_in.write(0, sent);
        Ok(Next::Sent(sent.len()))
    }))
}

/// Up to `wanted` runs of blocks, each with whether it is deallocated. A block that reads just as a
/// deallocated one does counts as one, which SBC-3 allows.
fn runs(blocks: &Blocks, mut rest: Extent, wanted: usize) -> io::Result<Vec<(Extent, bool)>> {
    let (mut runs, mut budget) = (Vec::<(Extent, bool)>::new(), STATUS_BUDGET);
    let len = blocks.format().block_len();
    while rest.blocks > 0 && runs.len() <= wanted && budget > 0 {
        let mut add = |extent: Extent, deallocated| match runs.last_mut() {
            Some((last, same)) if *same == deallocated => last.blocks += extent.blocks,
            _ => runs.push((extent, deallocated)),
        };
        let mut step = Extent::new(rest.lba, blocks.unmapped_prefix(rest, false)?);
        if step.blocks > 0 {
            add(step, true);
        } else {
            step.blocks = rest.blocks.min(256);
            budget = budget.saturating_sub(step.blocks);
            blocks.read(step, |lba, record| {
                add(
                    Extent::new(lba, 1),
                    is_zero(&record[..len]) && record[len..].iter().all(|&byte| byte == 0xff),
                );
                io::Result::Ok(())
            })?;
        }
        rest = Extent::between(step.end(), rest.end());
    }
    runs.truncate(wanted);
    Ok(runs)
}
