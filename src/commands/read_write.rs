//! READ and WRITE (SSD400S.B §16.15 to §16.19, §16.50 to §16.54).

use super::context::Context;
use super::job::{Answer, Job, Next};
use super::transfer::Transfer;
use super::worker::Durability;
use crate::scsi::{Cdb, Ending};
use crate::unit::flaws::Operation;

const FUA: u8 = 0x08;

pub fn durability(cdb: &Cdb) -> Durability {
    if cdb.flags() & FUA != 0 { Durability::Forced } else { Durability::Cached }
}

pub fn read(context: &mut Context) -> Answer {
    let mut transfer = Transfer::decode(context, Operation::Read)?;
    transfer.check_length(&context.cdb)?;
    transfer.fit(context, transfer.extent.blocks)?;
    let recovery = context.unit.mode.settings().read_recovery;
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
    transfer.check_length(&context.cdb)?;
    context.unit.check_writable()?;
    transfer.fit(context, transfer.extent.blocks * sent)?;
    Ok(transfer)
}

pub fn write(context: &mut Context) -> Answer {
    let transfer = decode_write(context, 1)?;
    let durability = durability(&context.cdb);
    if durability == Durability::Cached && context.unit.is_plain_write(transfer.extent) {
        return Ok(Next::Run(Job::Write(transfer)));
    }
    Next::finish_with(move |worker| {
        worker.write(transfer.extent, durability, || transfer.write(&worker.blocks()?, worker.task))
    })
}
