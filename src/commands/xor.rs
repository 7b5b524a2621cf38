//! XDWRITE, XDREAD, XDWRITEREAD and XPWRITE (SBC-2 4.13, 5.41 to 5.48). Protection information is
//! combined just as user data is.

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use super::job_context::{Durability, JobContext};
use super::job_error::JobError;
use super::read_write::durability;
use super::transfer::{ProtectionLayout, Transfer};
use crate::scsi::mode_pages::xor_control;
use crate::scsi::sense::{self, invalid_cdb};
use crate::scsi::wire::block_cdbs::{DISABLE_WRITE, XORPINFO};
use crate::scsi::{CommandResult, Task};
use crate::unit::defects::BlockOperation;

/// The most blocks in a command, on a drive that has no XOR Control mode page to say so.
const DEFAULT_LIMIT: u64 = 2048;

/// Decodes the transfer of XOR data. Its protection information is an XOR result too, so it is not checked.
fn decode_xor_data(
    context: &mut HandlerContext,
    operation: BlockOperation,
) -> Result<Transfer, CommandResult> {
    let mut transfer = Transfer::decode(context, operation)?;
    let (is_sent, is_protected) =
        (context.cdb.flags() & XORPINFO != 0, transfer.format.is_protected());
    if is_sent != is_protected && (is_sent || operation == BlockOperation::Write) {
        return Err(invalid_cdb(context.cdb.flags_offset()).highest_bit_of(XORPINFO).into());
    }
    transfer.checks = Default::default();
    transfer.protection_layout =
        if is_sent { ProtectionLayout::Interleaved } else { ProtectionLayout::Absent };
    transfer.check_buffers(context, transfer.extent.blocks)?;
    Ok(transfer)
}

/// Checks that the XOR commands are enabled, and that the command is within their length limit.
fn check_enabled(context: &HandlerContext) -> Result<(), CommandResult> {
    let limit = match context.unit.settings().xor_limit {
        Some(0) if !context.unit.profile().has_mode_page(xor_control::PAGE) => Some(DEFAULT_LIMIT),
        limit => limit,
    };
    if context.extent.blocks > limit.ok_or(sense::INVALID_COMMAND_OPERATION_CODE.in_cdb(0))? {
        return Err(invalid_cdb(*context.cdb.block_fields().1.start()).into());
    }
    Ok(())
}

/// Decodes the transfer of new data. The durability is `None` if DISABLE WRITE is set.
fn decode_new_data(
    context: &mut HandlerContext,
) -> Result<(Transfer, Option<Durability>), CommandResult> {
    let mut transfer = Transfer::decode(context, BlockOperation::Write)?;
    let writes = context.cdb.flags() & DISABLE_WRITE == 0;
    if writes {
        context.unit.check_writable()?;
    }
    transfer.check_buffers(context, transfer.extent.blocks)?;
    context.check_readable(BlockOperation::Read, context.unit.settings().read_recovery)?;
    Ok((transfer, writes.then(|| durability(&context.cdb))))
}

/// Returns the records that the initiator sent, and their XOR with the records on the medium.
fn xor_with_medium(job: &JobContext, transfer: Transfer) -> Result<(Vec<u8>, Vec<u8>), JobError> {
    let sent = transfer.receive(job.task, 0, transfer.extent)?;
    let mut records = job.blocks()?.read_records(transfer.extent)?;
    records.iter_mut().zip(&sent).for_each(|(stored, sent)| *stored ^= sent);
    job.drive.unit().count_blocks(BlockOperation::Read, transfer.extent);
    Ok((sent, records))
}

fn write_unless_disabled(
    job: &JobContext,
    transfer: Transfer,
    records: &[u8],
    durability: Option<Durability>,
) -> Result<(), JobError> {
    durability.map_or(Ok(()), |durability| {
        let extent = transfer.extent;
        job.write(extent, durability, || transfer.write_records(&job.writer()?, extent, records))
    })
}

fn send_records(task: &Task, transfer: Transfer, records: &[u8]) {
    for (index, record) in (0..).zip(records.chunks(transfer.format.record_len())) {
        transfer.copy_to_data_in(task, index, record);
    }
}

pub fn xd_write(context: &mut HandlerContext) -> HandlerResult {
    check_enabled(context)?;
    let (transfer, durability) = decode_new_data(context)?;
    let (nexus, extent) = (context.nexus, transfer.extent);
    NextStep::finish_with(move |job| {
        let (new, records) = xor_with_medium(job, transfer)?;
        let mut unit = job.drive.unit();
        // The event that aborted the command may also have discarded the XOR results, so do not store a new result.
        if job.is_aborted() {
            return Err(CommandResult::ABORTED.into());
        } else if !unit.store_xor_result(nexus, extent, records) {
            return Err(sense::SYSTEM_BUFFER_FULL.into());
        }
        drop(unit);
        write_unless_disabled(job, transfer, &new, durability)
            .inspect_err(|_| job.drive.unit().cancel_xor_result(nexus, extent))
    })
}

pub fn xd_read(context: &mut HandlerContext) -> HandlerResult {
    check_enabled(context)?;
    let transfer = decode_xor_data(context, BlockOperation::Read)?;
    if transfer.extent.blocks == 0 {
        return Ok(NextStep::Done);
    }
    let unmatched = invalid_cdb(*context.cdb.block_fields().0.start());
    let records = context.unit.take_xor_result(context.nexus, transfer.extent).ok_or(unmatched)?;
    NextStep::finish_with(move |job| {
        send_records(job.task, transfer, &records);
        Ok(())
    })
}

pub fn xd_write_read(context: &mut HandlerContext) -> HandlerResult {
    check_enabled(context)?;
    let read_transfer = decode_xor_data(context, BlockOperation::Read)?;
    let sent = std::mem::take(&mut context.transferred);
    let (transfer, durability) = decode_new_data(context)?;
    let received = context.transferred;
    Ok(NextStep::run_job(move |job| {
        let (new, records) = xor_with_medium(job, transfer)?;
        write_unless_disabled(job, transfer, &new, durability)?;
        send_records(job.task, read_transfer, &records);
        Ok(NextStep::Exchanged { received, sent })
    }))
}

pub fn xp_write(context: &mut HandlerContext) -> HandlerResult {
    check_enabled(context)?;
    context.unit.check_writable()?;
    let (transfer, durability) =
        (decode_xor_data(context, BlockOperation::Write)?, durability(&context.cdb));
    context.check_readable(BlockOperation::Read, context.unit.settings().read_recovery)?;
    NextStep::finish_with(move |job| {
        let (_, records) = xor_with_medium(job, transfer)?;
        job.write(transfer.extent, durability, || {
            Ok(job.writer()?.write_records(transfer.extent.lba, &records)?)
        })
    })
}
