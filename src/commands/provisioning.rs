//! WRITE SAME (SSD400S.B §16.61 to §16.63), UNMAP and GET LBA STATUS.

use std::io;
use std::mem::offset_of;

use zerocopy::IntoBytes;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use super::job_context::Durability;
use super::transfer::{ProtectionLayout, Transfer};
use crate::image::{BlockReader, ClearMode};
use crate::profile::quirks::Quirks;
use crate::scsi::field::{is_zero, low32, saturate32, to_usize, with_length};
use crate::scsi::protection::{PiTuple, ProtectionType};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::wire::block_cdbs::{GetLbaStatusCdb, LBDATA, NDOB, UNMAP, UnmapCdb};
use crate::scsi::wire::provisioning::{
    LbaStatusDescriptor, LbaStatusHeader, UnmapDescriptor, UnmapHeader,
};
use crate::scsi::wire::{bits_if, byte_range, read_padded};
use crate::scsi::{CommandResult, Extent, protection};
use crate::unit::defects::BlockOperation;

/// GET LBA STATUS stops after reading the contents of this many blocks, and reports what it has found so far.
const MAX_STATUS_READ_BLOCKS: u64 = 1 << 16;
const MAX_STATUS_DESCRIPTORS: usize = 256;

pub fn write_same(context: &mut HandlerContext) -> HandlerResult {
    let flags = context.cdb.flags();
    let (_, count_at) = context.cdb.block_fields();
    let (limits, has_count) =
        (context.unit.profile().limits, context.cdb.field(count_at.clone()) != 0);
    let is_allowed =
        (has_count || limits.write_same_to_end) && limits.allows_write_same(context.extent.blocks);
    if !is_allowed && !context.task.is_internal {
        return Err(invalid_cdb(*count_at.start()).into());
    }
    let writes_lba = flags & LBDATA != 0;
    if writes_lba && flags & UNMAP != 0 {
        return Err(invalid_cdb(context.cdb.flags_offset()).highest_bit_of(LBDATA).into());
    }
    let mut transfer = Transfer::decode(context, BlockOperation::Write)?;
    let (Transfer { extent, format, .. }, has_data_out) = (transfer, flags & NDOB == 0);
    context.unit.check_writable()?;
    let buffer_check = if has_data_out { transfer.check_buffers(context, 1) } else { Ok(()) };
    if !context.unit.has_quirk(Quirks::LOOSE_DATA_OUT)
        && (buffer_check.is_err() || context.transferred != context.task.data_out.len())
    {
        return Err(sense::INVALID_FIELD_IN_CDB.into());
    }
    buffer_check?;
    // A drive that does not claim this way to unmap ignores the bit (SBC-4 5.52).
    let profile = context.unit.profile();
    let unmaps = flags & UNMAP != 0
        && profile.thin
        && profile.write_same_unmaps[usize::from(context.cdb.length() == 10)];
    NextStep::finish_with(move |job| {
        // NDOB stands for a block of zeros whose protection information is all ones.
        let mut record = vec![0; format.record_len()];
        record[format.block_len()..].fill(0xff);
        if has_data_out {
            transfer.receive_block(job.task, 0, extent.lba, &mut record)?;
        }
        let (data, tuple) = record.split_at(format.block_len());
        let generated = matches!(
            transfer.protection_layout,
            ProtectionLayout::Absent | ProtectionLayout::Adapter
        );
        let is_all_ones = !generated && tuple.iter().all(|&byte| byte == 0xff);
        if is_zero(data) && unmaps && (generated || is_all_ones) {
            return job.clear(extent, ClearMode::Deallocated);
        } else if is_zero(data) && generated && !writes_lba {
            return job.clear(extent, ClearMode::Zeroed);
        }
        let first = match generated {
            true => PiTuple::generate(format.protection, extent.lba, protection::guard(data)),
            false => PiTuple::from_bytes(tuple),
        };
        // Whether the reference tag goes up by one from each block to the next (SBC-4 5.52).
        let increments_reference = match format.protection {
            ProtectionType::Type1 => !is_all_ones,
            ProtectionType::Type2 => !is_all_ones && !generated,
            _ => false,
        };
        let fill = |lba: u64, to: &mut [u8]| {
            let ((block, tuple), mut block_tuple) = (to.split_at_mut(data.len()), first);
            block.copy_from_slice(data);
            if writes_lba {
                block[..4].copy_from_slice(&low32(lba).to_be_bytes());
                block_tuple.guard = protection::guard(block);
            }
            if increments_reference {
                block_tuple.reference = first.reference.wrapping_add(low32(lba - extent.lba));
            }
            tuple.copy_from_slice(&block_tuple.to_bytes()[..tuple.len()]);
            Ok(())
        };
        job.for_each_chunk(extent, |part| {
            job.write(part, Durability::Cached, || job.writer()?.write(part, fill))
        })
    })
}

pub fn unmap(context: &mut HandlerContext) -> HandlerResult {
    let len = usize::from(context.cdb_as::<UnmapCdb>().parameter_list_length);
    context.unit.check_writable()?;
    if len == 0 {
        return Ok(NextStep::Done);
    } else if len < size_of::<UnmapHeader>() {
        return Err(sense::PARAMETER_LIST_LENGTH_ERROR
            .in_cdb(offset_of!(UnmapCdb, parameter_list_length))
            .into());
    }
    let list = context.read_data_out(len)?;
    let header: UnmapHeader = read_padded(&list);
    let descriptor_offset =
        |index: usize| size_of::<UnmapHeader>() + index * size_of::<UnmapDescriptor>();
    let end = len.min(size_of::<UnmapHeader>() + usize::from(header.descriptors_length));
    let descriptors = list[size_of::<UnmapHeader>()..end]
        .chunks_exact(size_of::<UnmapDescriptor>())
        .map(read_padded::<UnmapDescriptor>);
    if descriptors.len() as u64 > context.unit.profile().limits.unmap_descriptors {
        return Err(invalid_parameter(offset_of!(UnmapHeader, descriptors_length)).into());
    }
    let extents: Vec<Extent> =
        descriptors.map(|range| Extent::new(range.lba.get(), range.blocks.get().into())).collect();
    if !context.unit.profile().limits.allows_unmap(extents.iter().map(|extent| extent.blocks).sum())
    {
        let last_count = descriptor_offset(extents.len()) + offset_of!(UnmapDescriptor, blocks)
            - size_of::<UnmapDescriptor>();
        return Err(invalid_parameter(last_count).into());
    }
    let blocks = context.unit.medium().blocks();
    if let Some(at) = extents.iter().position(|extent| extent.end() > blocks) {
        return Err(sense::LBA_OUT_OF_RANGE
            .information(extents[at].lba.max(blocks))
            .in_parameter_list(descriptor_offset(at))
            .into());
    }
    NextStep::finish_with(move |job| {
        extents.into_iter().try_for_each(|extent| job.clear(extent, ClearMode::Deallocated))
    })
}

pub fn get_lba_status(context: &mut HandlerContext) -> HandlerResult {
    const HEADER_LEN: usize = size_of::<LbaStatusHeader>();
    const DESCRIPTOR_LEN: usize = size_of::<LbaStatusDescriptor>();
    let cdb: GetLbaStatusCdb = context.cdb_as();
    let (lba, allocation_length) =
        (cdb.starting_lba.get(), to_usize(cdb.allocation_length.get().into()));
    context.check_range(Extent::new(lba, 0))?;
    let max_runs = (allocation_length.saturating_sub(HEADER_LEN) / DESCRIPTOR_LEN)
        .clamp(1, MAX_STATUS_DESCRIPTORS);
    if context.task.data_in.len() < allocation_length.min(HEADER_LEN + DESCRIPTOR_LEN * max_runs) {
        return Err(CommandResult::OVERRUN);
    }
    let rest = Extent::between(lba, context.unit.medium().blocks());
    let is_thin = context.unit.profile().thin;
    Ok(NextStep::run_job(move |job| {
        let mut data = vec![0; HEADER_LEN];
        let runs =
            if is_thin { runs(&job.blocks()?, rest, max_runs)? } else { vec![(rest, false)] };
        // A descriptor counts its blocks in 32 bits.
        let parts = |(run, deallocated): (Extent, bool)| {
            Extent::new(0, run.blocks)
                .split(1 << 31)
                .map(move |part| (Extent::new(run.lba + part.lba, part.blocks), deallocated))
        };
        for (extent, deallocated) in runs.into_iter().flat_map(parts).take(max_runs) {
            let descriptor = LbaStatusDescriptor {
                lba: extent.lba.into(),
                blocks: saturate32(extent.blocks).into(),
                provisioning_status: bits_if(deallocated, LbaStatusDescriptor::DEALLOCATED),
                ..Default::default()
            };
            data.extend(descriptor.as_bytes());
        }
        let data = with_length(data, byte_range!(LbaStatusHeader, data_length));
        let sent = &data[..data.len().min(allocation_length)];
        job.task.data_in.write(0, sent);
        Ok(NextStep::Sent(sent.len()))
    }))
}

/// Up to `max_runs` runs of blocks, each with whether it is deallocated. A block with the same contents as a
/// deallocated block is reported as deallocated, which SBC-3 allows.
fn runs(
    blocks: &BlockReader,
    mut rest: Extent,
    max_runs: usize,
) -> io::Result<Vec<(Extent, bool)>> {
    let (mut runs, mut budget) = (Vec::<(Extent, bool)>::new(), MAX_STATUS_READ_BLOCKS);
    let len = blocks.format().block_len();
    while rest.blocks > 0 && runs.len() <= max_runs && budget > 0 {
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
    runs.truncate(max_runs);
    Ok(runs)
}
