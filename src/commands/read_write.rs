//! READ and WRITE (SSD400S.B §16.15 to §16.19, §16.50 to §16.54).

use super::context::HandlerContext;
use super::job::{HandlerResult, Job, NextStep};
use super::job_context::Durability;
use super::transfer::Transfer;
use crate::scsi::wire::block_cdbs::FUA;
use crate::scsi::{Cdb, CommandResult};
use crate::unit::defects::BlockOperation;

pub fn durability(cdb: &Cdb) -> Durability {
    if cdb.flags() & FUA != 0 { Durability::Forced } else { Durability::Cached }
}

pub fn read(context: &mut HandlerContext) -> HandlerResult {
    let mut transfer = Transfer::decode(context, BlockOperation::Read)?;
    transfer.check_length(context)?;
    transfer.check_buffers(context, transfer.extent.blocks)?;
    let recovery = context.unit.settings().read_recovery;
    let recovery = if context.task.is_internal { recovery.for_internal_read() } else { recovery };
    let outcome = context.unit.check_read(transfer.extent, BlockOperation::Read, recovery);
    if outcome.sense.is_some() {
        transfer.extent.blocks = outcome.blocks;
        (context.transferred, context.final_sense) =
            (transfer.buffer_len(outcome.blocks), outcome.sense);
    }
    // A read with FUA must come from the medium, so the write cache is flushed first.
    if durability(&context.cdb) == Durability::Forced && !context.unit.write_cache().is_empty() {
        return NextStep::finish_with(move |job| {
            job.flush()?;
            transfer.read(&job.blocks()?, job.task)?;
            job.drive.unit().count_blocks(BlockOperation::Read, transfer.extent);
            Ok(())
        });
    }
    Ok(NextStep::RunJob(Job::Read(transfer)))
}

/// Decodes a command that writes the blocks that it is sent.
pub fn decode_write(context: &mut HandlerContext) -> Result<Transfer, CommandResult> {
    let transfer = Transfer::decode(context, BlockOperation::Write)?;
    transfer.check_length(context)?;
    prepare_write(context, transfer, 1)
}

/// Checks that the medium is writable, and that the Data-Out Buffer holds `copies` times the blocks of the command.
/// COMPARE AND WRITE sends two copies.
pub fn prepare_write(
    context: &mut HandlerContext,
    mut transfer: Transfer,
    copies: u64,
) -> Result<Transfer, CommandResult> {
    context.unit.check_writable()?;
    transfer.check_buffers(context, transfer.extent.blocks * copies)?;
    Ok(transfer)
}

/// Like [`decode_write`]. But if the Data-Out Buffer is too short and the transport allows an overflow, the write is
/// shortened to the whole blocks that were sent.
pub fn decode_plain_write(context: &mut HandlerContext) -> Result<Transfer, CommandResult> {
    match decode_write(context) {
        Err(CommandResult::OVERRUN) if context.task.allows_partial_write => {
            context.extent.blocks = context.extent.blocks * context.task.data_out.len() as u64
                / context.required_len as u64;
            decode_write(context)
        }
        decoded => decoded,
    }
}

pub fn write(context: &mut HandlerContext) -> HandlerResult {
    let transfer = decode_plain_write(context)?;
    let durability = durability(&context.cdb);
    if context.unit.is_plain_write(transfer.extent) {
        return Ok(NextStep::RunJob(Job::Write(transfer, durability)));
    }
    NextStep::finish_with(move |job| {
        job.write(transfer.extent, durability, || transfer.write(&job.writer()?, job.task))
    })
}
