//! READ, WRITE (SSD400S.B §16.15 to §16.19, §16.50 to §16.54) and WRITE ATOMIC (SBC-4 4.29).

use super::context::Context;
use super::job::{Answer, Job, Next};
use super::transfer::Transfer;
use super::worker::Durability;
use crate::image::TornWrite;
use crate::scsi::sense::invalid_cdb;
use crate::scsi::{Cdb, Ending};
use crate::state::flaws::Kind;
use crate::unit::flaws::Operation;

const FUA: u8 = 0x08;

pub fn durability(cdb: &Cdb) -> Durability {
    if cdb.flags() & FUA != 0 { Durability::Forced } else { Durability::Cached }
}

pub fn read(context: &mut Context) -> Answer {
    let mut transfer = Transfer::decode(context, Operation::Read)?;
    transfer.check_length(context)?;
    transfer.fit(context, transfer.extent.blocks)?;
    let recovery = context.unit.mode.settings().read_recovery;
    let recovery = if context.task.is_internal { recovery.internal() } else { recovery };
    let encounter = context.unit.encounter(transfer.extent, Operation::Read, recovery);
    if encounter.sense.is_some() {
        transfer.extent.blocks = encounter.blocks;
        (context.transferred, context.report) = (transfer.bytes(encounter.blocks), encounter.sense);
    }
    if durability(&context.cdb) == Durability::Forced && !context.unit.cache.is_empty() {
        return Next::finish_with(move |worker| {
            worker.flush()?;
            transfer.read(&worker.blocks()?, worker.task)?;
            worker.drive.unit().book(Operation::Read, transfer.extent);
            Ok(())
        });
    }
    Ok(Next::Run(Job::Read(transfer)))
}

/// Decodes a command that writes `sent` times the blocks that it names.
pub fn decode_write(context: &mut Context, sent: u64) -> Result<Transfer, Ending> {
    let mut transfer = Transfer::decode(context, Operation::Write)?;
    transfer.check_length(context)?;
    context.unit.check_writable()?;
    transfer.fit(context, transfer.extent.blocks * sent)?;
    Ok(transfer)
}

/// The same, for a command that may stop after the last whole block that it has been sent.
pub fn decode_plain_write(context: &mut Context) -> Result<Transfer, Ending> {
    match decode_write(context, 1) {
        Err(Ending::OVERRUN) if context.task.may_overflow => {
            context.extent.blocks =
                context.extent.blocks * context.task.data_out.len() as u64 / context.wanted as u64;
            decode_write(context, 1)
        }
        decoded => decoded,
    }
}

pub fn write(context: &mut Context) -> Answer {
    let transfer = decode_plain_write(context)?;
    let durability = durability(&context.cdb);
    if context.unit.is_plain_write(transfer.extent) {
        return Ok(Next::Run(Job::Write(transfer, durability)));
    }
    Next::finish_with(move |worker| {
        worker.write(transfer.extent, durability, || transfer.write(&worker.writer()?, worker.task))
    })
}

pub fn write_atomic(context: &mut Context) -> Answer {
    // The drive has no atomic boundaries. That field lies where others have the top of their count.
    if context.cdb.field(10..=11) != 0 {
        return Err(invalid_cdb(10).into());
    }
    context.check_range(context.extent)?;
    if context.extent.blocks > context.unit.max_atomic_blocks() {
        return Err(invalid_cdb(12).into());
    }
    let transfer = decode_write(context, 1)?;
    let (Transfer { extent, format, .. }, durability) = (transfer, durability(&context.cdb));
    context.unit.foresee_write(extent)?;
    Ok(Next::work(move |worker| {
        let mut records = transfer.receive(worker.task, 0, extent)?;
        for (lba, record) in (extent.lba..).zip(records.chunks_mut(format.record_len())) {
            transfer.damage(lba, record);
        }
        if worker.is_aborted() {
            return Err(Ending::ABORTED.into());
        }
        worker.write(extent, durability, || {
            let written = worker.writer()?.write_atomically(extent.lba, &records);
            if let Err(error) = &written
                && error.get_ref().is_some_and(|cause| cause.is::<TornWrite>())
            {
                worker.drive.unit().flaws.add(extent, Kind::MarkedUncorrectable);
                worker.save_change()?;
            }
            Ok(written?)
        })?;
        let ending = worker.report.get().map_or(Ending::GOOD, Ending::Check);
        Ok(Next::Committed(ending, transfer.bytes(extent.blocks)))
    }))
}
