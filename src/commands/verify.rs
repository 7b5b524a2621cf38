//! The commands that compare or combine blocks: VERIFY, WRITE AND VERIFY (SSD400S.B §16.46 to §16.49, §16.55 to
//! §16.58), COMPARE AND WRITE and ORWRITE. The task set keeps other commands from using the same blocks meanwhile.

use std::mem::offset_of;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use super::job_context::{Durability, JobContext};
use super::job_error::JobError;
use super::read_write::{decode_plain_write, decode_write, durability, prepare_write};
use super::transfer::Transfer;
use crate::image::Format;
use crate::profile::quirks::Quirks;
use crate::scsi::field::{low32, to_usize};
use crate::scsi::protection::{self, PiChecks, PiField, PiTuple, ProtectionType};
use crate::scsi::sense::{self, invalid_cdb};
use crate::scsi::wire::block_cdbs::{BYTCHK, CompareAndWriteCdb, PROTECT};
use crate::scsi::wire::fields::get_bits;
use crate::scsi::{CommandResult, Extent};
use crate::unit::defects::BlockOperation;

/// WRITE AND VERIFY keeps a copy of this many blocks at a time.
const BLOCKS_PER_COPY: u64 = 256;

/// What each block on the medium is compared with.
#[derive(Clone, Copy, PartialEq, Eq)]
enum CompareMode {
    Nothing,
    /// The corresponding block of the Data-Out Buffer.
    EachBlock,
    /// The single block that the initiator sends for the whole range.
    OneBlock,
}

/// The settings for reading blocks from the medium and comparing them with the data that the initiator sent.
#[derive(Clone, Copy)]
struct Verification {
    transfer: Transfer,
    compare: CompareMode,
    /// A miscompare reports the block's address, and not the byte's offset.
    reports_address: bool,
    /// The bits of the protection information that are compared, if it is sent.
    compared: PiTuple,
    /// An application tag of FFFFh turns that comparison off.
    honours_escape: bool,
}

/// A mask of the bits of protection information that are compared (SSD400S.B §16.46, SBC-4 table 128).
fn compared_bits(context: &HandlerContext, transfer: Transfer) -> PiTuple {
    let (protect, as_in_manual) =
        (get_bits(context.cdb.flags(), PROTECT), context.unit.has_quirk(Quirks::SPARING_CHECKS));
    let initiator_owns_tag = context.unit.settings().application_tag_owner;
    let (guard, application, reference) = match as_in_manual {
        true => (transfer.checks.guard, transfer.checks.application_mask, matches!(protect, 1 | 2)),
        false => (
            protect != 2,
            u16::from(initiator_owns_tag) * u16::MAX,
            protect != 5
                && (initiator_owns_tag || transfer.format.protection != ProtectionType::Type3),
        ),
    };
    PiTuple {
        guard: u16::from(guard) * u16::MAX,
        application,
        reference: u32::from(reference) * u32::MAX,
    }
}

impl Verification {
    fn new(context: &HandlerContext, transfer: Transfer, compare: CompareMode) -> Self {
        Self {
            transfer,
            compare,
            reports_address: context.unit.has_quirk(Quirks::MISCOMPARE_ADDRESS),
            compared: compared_bits(context, transfer),
            honours_escape: !context.unit.has_quirk(Quirks::SPARING_CHECKS),
        }
    }

    /// Verifies `blocks` of the command. `fetch` fills in the record to compare with, given its
    /// number in the Data-Out Buffer and its address.
    fn run(
        &self,
        job: &JobContext,
        blocks: Extent,
        fetch: impl Fn(u64, u64, &mut [u8]) -> Result<(), JobError>,
    ) -> Result<(), JobError> {
        let Transfer { extent, format, .. } = self.transfer;
        let sends_tuples = self.transfer.has_sent_protection();
        let sent = &mut [0; Format::MAX_RECORD_LEN][..format.record_len()];
        if self.compare == CompareMode::OneBlock && blocks.blocks > 0 {
            fetch(0, extent.lba, sent)?;
        }
        job.for_each_chunk(blocks, |part| {
            let blocks = job.blocks()?;
            if self.compare == CompareMode::Nothing
                && blocks.unmapped_prefix(part, true)? == part.blocks
            {
                return Ok(());
            }
            blocks.read(part, |lba, stored| {
                if self.compare == CompareMode::Nothing || !sends_tuples {
                    self.transfer.check_stored(lba, stored)?;
                }
                let index = match self.compare {
                    CompareMode::Nothing => return Ok(()),
                    CompareMode::EachBlock => lba - extent.lba,
                    CompareMode::OneBlock => 0,
                };
                if self.compare == CompareMode::EachBlock {
                    fetch(index, lba, sent)?;
                }
                let len = format.block_len();
                if let Some(at) = sent[..len]
                    .iter()
                    .zip(&*stored)
                    .position(|(sent_byte, stored_byte)| sent_byte != stored_byte)
                {
                    let offset = (self.transfer.buffer_len(index) + at) as u64;
                    let sense = sense::MISCOMPARE_DURING_VERIFY
                        .information(if self.reports_address { lba } else { offset });
                    return Err(JobError::Command(
                        sense.into(),
                        self.transfer.buffer_len(index + 1),
                    ));
                }
                let mut expected = PiTuple::from_bytes(&sent[len..]);
                if self.compare == CompareMode::OneBlock
                    && format.protection != ProtectionType::Type3
                {
                    expected.reference = expected.reference.wrapping_add(low32(lba - extent.lba));
                }
                match self.differing_field(expected, PiTuple::from_bytes(&stored[len..])) {
                    Some(field) if sends_tuples => {
                        let mut sense = field.transfer_error().information(lba);
                        if !self.reports_address {
                            sense.key = sense::MISCOMPARE_DURING_VERIFY.key;
                        }
                        Err(JobError::Command(sense.into(), self.transfer.buffer_len(index + 1)))
                    }
                    _ => Ok(()),
                }
            })
        })
    }

    fn differing_field(&self, sent: PiTuple, stored: PiTuple) -> Option<PiField> {
        let protection = self.transfer.format.protection;
        if self.honours_escape
            && (sent.has_escape_value(protection) || stored.has_escape_value(protection))
        {
            None
        } else if (sent.guard ^ stored.guard) & self.compared.guard != 0 {
            Some(PiField::Guard)
        } else if (sent.application ^ stored.application) & self.compared.application != 0 {
            Some(PiField::Application)
        } else {
            ((sent.reference ^ stored.reference) & self.compared.reference != 0)
                .then_some(PiField::Reference)
        }
    }
}

fn byte_check(context: &HandlerContext) -> Result<CompareMode, CommandResult> {
    match get_bits(context.cdb.flags(), BYTCHK) {
        0b00 => Ok(CompareMode::Nothing),
        0b01 => Ok(CompareMode::EachBlock),
        0b11 => Ok(CompareMode::OneBlock),
        _ => Err(invalid_cdb(context.cdb.flags_offset()).highest_bit_of(BYTCHK).into()),
    }
}

pub fn verify(context: &mut HandlerContext) -> HandlerResult {
    let compare = byte_check(context)?;
    let mut transfer = Transfer::decode(context, BlockOperation::Verify)?;
    // Without the quirk, the limit holds even if no data is transferred (SBC-4 table 33).
    if compare == CompareMode::EachBlock || !context.unit.has_quirk(Quirks::UNLIMITED_VERIFY) {
        transfer.check_length(context)?;
    }
    match compare {
        CompareMode::Nothing => {}
        CompareMode::OneBlock => transfer.check_buffers(context, transfer.extent.blocks.min(1))?,
        CompareMode::EachBlock => transfer.check_buffers(context, transfer.extent.blocks)?,
    }
    let recovery = context.unit.settings().verify_recovery;
    let outcome = context.unit.check_read(transfer.extent, BlockOperation::Verify, recovery);
    transfer.extent.blocks = outcome.blocks;
    context.final_sense = outcome.sense.or(context.final_sense);
    if compare == CompareMode::EachBlock {
        context.transferred = transfer.buffer_len(outcome.blocks);
    }
    let verification = Verification::new(context, transfer, compare);
    // The command implies FUA.
    let flushes = !context.unit.write_cache().is_empty();
    // The number of sent blocks whose protection information is checked (SBC-2 table 60).
    let checked_blocks = match compare {
        _ if context.unit.has_quirk(Quirks::SPARING_CHECKS) => 0,
        CompareMode::Nothing => 0,
        CompareMode::OneBlock => transfer.extent.blocks.min(1),
        CompareMode::EachBlock => transfer.extent.blocks,
    };
    NextStep::finish_with(move |job| {
        transfer.check_sent_protection(job.task, checked_blocks)?;
        if flushes {
            job.flush()?;
        }
        verification.run(job, transfer.extent, |index, lba, record| {
            if index < checked_blocks {
                return transfer.receive_block(job.task, index, lba, record);
            }
            transfer.copy_from_data_out(job.task, index, lba, record);
            Ok(())
        })?;
        job.drive.unit().count_blocks(BlockOperation::Verify, transfer.extent);
        Ok(())
    })
}

pub fn write_and_verify(context: &mut HandlerContext) -> HandlerResult {
    let compare = byte_check(context)?;
    let transfer = decode_plain_write(context)?;
    let verification = Verification::new(context, transfer, compare);
    NextStep::finish_with(move |job| {
        transfer.check_sent_protection(job.task, transfer.extent.blocks)?;
        // A miscompare is reported only once all the blocks have been written.
        let mut verified = Ok(());
        job.write(transfer.extent, Durability::Forced, || {
            transfer.extent.split(BLOCKS_PER_COPY).try_for_each(|part| {
                let sent = transfer.receive(job.task, 0, part)?;
                transfer.write_records(&job.writer()?, part, &sent)?;
                if verified.is_ok() {
                    verified = verification.run(job, part, |_, lba, record| {
                        let start = to_usize(lba.saturating_sub(part.lba)) * record.len();
                        record.copy_from_slice(&sent[start..][..record.len()]);
                        Ok(())
                    });
                }
                Ok(())
            })
        })?;
        verified?;
        job.drive.unit().count_blocks(BlockOperation::Verify, transfer.extent);
        Ok(())
    })
}

pub fn compare_and_write(context: &mut HandlerContext) -> HandlerResult {
    let invalid_count = invalid_cdb(offset_of!(CompareAndWriteCdb, blocks));
    if context.extent.blocks > context.unit.profile().limits.compare_and_write {
        return Err(invalid_count.into());
    }
    // With a buffer of another size, the second half would not start where the initiator thinks.
    let transfer = Transfer::decode(context, BlockOperation::Write)?;
    let transfer = match prepare_write(context, transfer, 2) {
        Ok(_) if context.transferred != context.task.data_out.len() => Err(CommandResult::OVERRUN),
        decoded => decoded,
    };
    let transfer = transfer.map_err(|ending| {
        if ending == CommandResult::OVERRUN { invalid_count.into() } else { ending }
    })?;
    context.check_readable(BlockOperation::Verify, context.unit.settings().read_recovery)?;
    // Only user data is compared (SBC-4 5.3).
    let unchecked = Transfer { checks: PiChecks::default(), ..transfer };
    let verification = Verification {
        compared: PiTuple::from_bytes(&[0; protection::LEN]),
        ..Verification::new(context, unchecked, CompareMode::EachBlock)
    };
    let (extent, durability) = (transfer.extent, durability(&context.cdb));
    NextStep::finish_with(move |job| {
        verification.run(job, extent, |index, lba, record| {
            transfer.copy_from_data_out(job.task, index, lba, record);
            Ok(())
        })?;
        let records = transfer.receive(job.task, extent.blocks, extent)?;
        job.write(extent, durability, || Ok(job.writer()?.write_records(extent.lba, &records)?))
    })
}

pub fn or_write(context: &mut HandlerContext) -> HandlerResult {
    let transfer = decode_write(context)?;
    context.check_readable(BlockOperation::Verify, context.unit.settings().read_recovery)?;
    let (Transfer { extent, format, .. }, durability) = (transfer, durability(&context.cdb));
    NextStep::finish_with(move |job| {
        transfer.check_sent_protection(job.task, extent.blocks)?;
        // The new guard would hide any damage to the old data (SBC-4 table 67).
        if format.is_protected() {
            job.for_each_chunk(extent, |part| {
                job.blocks()?.read(part, |lba, stored| Ok(transfer.check_stored(lba, stored)?))
            })?;
        }
        job.write(extent, durability, || {
            job.for_each_chunk(extent, |part| {
                let blocks = job.writer()?;
                let old = blocks.read_records(part)?;
                blocks.write(part, |lba, record| {
                    transfer.receive_block(job.task, lba - extent.lba, lba, record)?;
                    let (data, tuple) = record.split_at_mut(format.block_len());
                    let old = &old[to_usize(lba - part.lba) * format.record_len()..];
                    data.iter_mut().zip(old).for_each(|(new, old)| *new |= old);
                    if let Some(guard) = tuple.first_chunk_mut() {
                        *guard = protection::guard(data).to_be_bytes();
                    }
                    Ok(())
                })
            })
        })
    })
}
