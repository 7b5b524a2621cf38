//! WRITE ATOMIC (16) (SBC-4 4.29, 5.48).

use std::mem::offset_of;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use super::job_context::{Durability, JobContext};
use super::job_error::JobError;
use super::read_write::{durability, prepare_write};
use super::transfer::Transfer;
use crate::image::TornWrite;
use crate::profile::limits::Limits;
use crate::scsi::sense::{self, Sense, invalid_cdb};
use crate::scsi::wire::block_cdbs::WriteAtomicCdb;
use crate::scsi::{CommandResult, Extent};
use crate::state::defects::DefectKind;
use crate::unit::defects::BlockOperation;

/// Checks the command against the atomic write limits (SBC-4 4.29.1). `boundary` is the CDB's ATOMIC BOUNDARY in
/// blocks. Zero means that the whole command is one atomic operation.
fn check_limits(limits: Limits, extent: Extent, boundary: u64) -> Result<(), Sense> {
    let is_multiple = |value: u64, of: u64| value.is_multiple_of(of.max(1));
    let is_too_long = match (boundary, limits.atomic_with_boundary) {
        (0, _) => extent.blocks > limits.atomic,
        (_, 0) => !limits.allows_transfer(extent.blocks),
        (_, max_blocks) => extent.blocks > max_blocks,
    };
    if boundary > limits.atomic_boundary || !is_multiple(boundary, limits.atomic_granularity) {
        Err(invalid_cdb(offset_of!(WriteAtomicCdb, atomic_boundary)))
    } else if is_too_long || !is_multiple(extent.blocks, limits.atomic_granularity) {
        Err(invalid_cdb(offset_of!(WriteAtomicCdb, blocks)))
    } else if !is_multiple(extent.lba, limits.atomic_alignment) {
        Err(invalid_cdb(offset_of!(WriteAtomicCdb, lba)))
    } else {
        Ok(())
    }
}

pub fn write_atomic(context: &mut HandlerContext) -> HandlerResult {
    let (boundary, extent) =
        (u64::from(context.cdb_as::<WriteAtomicCdb>().atomic_boundary.get()), context.extent);
    let limits = context.unit.limits();
    context.check_range(extent)?;
    check_limits(limits, extent, boundary)?;
    let transfer = Transfer::decode(context, BlockOperation::Write)?;
    let (transfer, durability) = (prepare_write(context, transfer, 1)?, durability(&context.cdb));
    context.unit.precheck_write(extent)?;
    // The command is split into atomic operations. Each is a multiple of the boundary, and as long as the journal
    // allows.
    let max_blocks = limits.atomic.max(limits.atomic_boundary);
    let per_operation = max_blocks - max_blocks % boundary.max(1);
    Ok(NextStep::run_job(move |job| {
        if extent.blocks > per_operation {
            transfer.check_sent_protection(job.task, extent.blocks)?;
        }
        for part in Extent::new(0, extent.blocks).split(per_operation) {
            let blocks = Extent::new(extent.lba + part.lba, part.blocks);
            write_operation(job, transfer, blocks, durability).map_err(
                |failure| match failure {
                    failure if part.lba == 0 => failure,
                    _ => sense::INCOMPLETE_MULTIPLE_ATOMIC_WRITE_OPERATIONS.into(),
                },
            )?;
        }
        let result =
            job.recovered_error.get().map_or(CommandResult::GOOD, CommandResult::CheckCondition);
        Ok(NextStep::Committed(result, transfer.buffer_len(extent.blocks)))
    }))
}

/// Performs one atomic write operation. If the image reports a torn write, the blocks are marked as unreadable.
fn write_operation(
    job: &JobContext,
    transfer: Transfer,
    extent: Extent,
    durability: Durability,
) -> Result<(), JobError> {
    let mut records = transfer.receive(job.task, 0, extent)?;
    for (lba, record) in (extent.lba..).zip(records.chunks_mut(transfer.format.record_len())) {
        transfer.inject_corruption(lba, record);
    }
    if job.is_aborted() {
        return Err(CommandResult::ABORTED.into());
    }
    job.write(extent, durability, || {
        let written = job.writer()?.write_atomically(extent.lba, &records);
        if let Err(error) = &written
            && error.get_ref().is_some_and(|cause| cause.is::<TornWrite>())
        {
            job.drive.unit().add_defect(extent, DefectKind::MarkedUncorrectable);
            job.save_change()?;
        }
        Ok(written?)
    })
}
