//! Moving blocks between an initiator's buffers and the image, with their protection information.
//!
//! A guest can change its buffers at any moment. So each block is copied first, and that one copy is
//! checked, compared and stored.

use super::job_error::JobError;
use crate::image::{BlockReader, BlockWriter, Format};
use crate::profile::definition::Unsupported;
use crate::scsi::field::to_usize;
use crate::scsi::protection::{self, PiChecks, PiTuple};
use crate::scsi::{CommandResult, Extent, Outcome, Request, Task};
use crate::unit::defects::BlockOperation;

/// Where the protection information (DIF) is in the initiator's buffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProtectionLayout {
    /// The initiator transfers none. For a write, the drive generates it.
    Absent,
    /// It follows each block in the data buffer.
    Interleaved,
    /// It is in a buffer of its own (DIX).
    Separate,
    /// The initiator expects its HBA to insert and strip it, so the buffers have none.
    Adapter,
}

/// A block command's CDB, checked and decoded. A "record" is a block followed by its protection information.
#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    pub operation: BlockOperation,
    pub extent: Extent,
    pub format: Format,
    pub protection_layout: ProtectionLayout,
    pub checks: PiChecks,
    /// The features that the profile turns off. These can include checks of the blocks on the medium.
    pub unsupported: Unsupported,
    /// The block whose data a fault rule corrupts during the transfer.
    pub corrupt_lba: Option<u64>,
}

impl Transfer {
    /// The number of bytes that `blocks` blocks take in the data buffer.
    pub fn buffer_len(&self, blocks: u64) -> usize {
        let interleaved = self.protection_layout == ProtectionLayout::Interleaved;
        to_usize(blocks)
            * if interleaved { self.format.record_len() } else { self.format.block_len() }
    }

    pub fn read(&self, blocks: &BlockReader, request: &Request) -> Result<(), JobError> {
        if self.format.is_plain() && self.corrupt_lba.is_none() {
            return Ok(blocks.read_plain(self.extent, &request.data_in)?);
        }
        blocks.read(self.extent, |lba, record| {
            let index = lba - self.extent.lba;
            self.check_stored(lba, record)
                .map_err(|sense| JobError::Command(sense.into(), self.buffer_len(index)))?;
            self.inject_corruption(lba, record);
            self.copy_to_data_in(request, index, record);
            Ok(())
        })
    }

    /// Copies a record to block number `index` of the Data-In Buffer.
    pub fn copy_to_data_in(&self, request: &Request, index: u64, record: &[u8]) {
        request.data_in.write(self.buffer_len(index), &record[..self.buffer_len(1)]);
        if self.protection_layout == ProtectionLayout::Separate {
            request
                .protection_in
                .write(to_usize(index) * protection::LEN, &record[self.format.block_len()..]);
        }
    }

    /// Checks a record from the medium, unless its tags say not to.
    pub fn check_stored(&self, lba: u64, record: &[u8]) -> Result<(), crate::scsi::Sense> {
        let (data, tuple) = record.split_at(self.format.block_len());
        let tuple = PiTuple::from_bytes(tuple);
        let has = |check| !self.unsupported.contains(check);
        let checks = PiChecks {
            guard: self.checks.guard && has(Unsupported::GUARD_CHECK),
            application_mask: self.checks.application_mask
                * u16::from(has(Unsupported::APPLICATION_TAG_CHECK)),
            reference: self.checks.reference.filter(|_| has(Unsupported::REFERENCE_TAG_CHECK)),
            ..self.checks
        };
        let checks = checks.for_stored_block(tuple, self.format.protection);
        match checks.and_then(|checks| checks.first_failure(lba - self.extent.lba, data, tuple)) {
            Some(field) => Err(field.medium_error().information(lba)),
            None => Ok(()),
        }
    }

    pub fn write(&self, blocks: &BlockWriter, task: &Task) -> Result<(), JobError> {
        // A page fault in guest memory can cut a direct write short at a page boundary. So write directly only if
        // those boundaries fall between blocks.
        if self.format.is_plain()
            && self.corrupt_lba.is_none()
            && task.data_out.is_aligned(self.format.block_len())
        {
            check_intact(task)?;
            return Ok(blocks.write_plain(self.extent, &task.data_out)?);
        }
        // The image writes one cluster at a time. Check all blocks first, so that one bad block prevents the whole
        // write.
        if self.extent.split(self.format.records_per_cluster()).nth(1).is_some() {
            self.check_sent_protection(task, self.extent.blocks)?;
        }
        blocks.write(self.extent, |lba, record| {
            self.receive_block(task, lba - self.extent.lba, lba, record)?;
            self.inject_corruption(lba, record);
            Ok(())
        })
    }

    /// Writes records that [`Transfer::receive`] has returned.
    pub fn write_records(
        &self,
        blocks: &BlockWriter,
        part: Extent,
        records: &[u8],
    ) -> Result<(), JobError> {
        blocks.write(part, |lba, record| {
            record.copy_from_slice(
                &records[to_usize(lba - part.lba) * record.len()..][..record.len()],
            );
            self.inject_corruption(lba, record);
            Ok(())
        })
    }

    /// Whether the initiator's buffers contain protection information.
    pub fn has_sent_protection(&self) -> bool {
        matches!(self.protection_layout, ProtectionLayout::Interleaved | ProtectionLayout::Separate)
    }

    /// Checks the protection information of the first `count` blocks that were sent, so that a command can fail
    /// before it changes anything. No copy is kept, so each block must be checked again when it is used.
    pub fn check_sent_protection(&self, task: &Task, count: u64) -> Result<(), JobError> {
        if !self.has_sent_protection() {
            return Ok(());
        }
        let record = &mut [0; Format::MAX_RECORD_LEN][..self.format.record_len()];
        (0..count)
            .try_for_each(|index| self.receive_block(task, index, self.extent.lba + index, record))
    }

    /// Returns a checked copy of the records for `part`. The data for the command's first LBA is block number `skip`
    /// of the Data-Out Buffer.
    pub fn receive(&self, task: &Task, skip: u64, part: Extent) -> Result<Vec<u8>, JobError> {
        let mut records = vec![0; to_usize(part.blocks) * self.format.record_len()];
        for (lba, record) in (part.lba..).zip(records.chunks_mut(self.format.record_len())) {
            self.receive_block(task, skip + lba - self.extent.lba, lba, record)?;
        }
        Ok(records)
    }

    /// Makes the record for `lba` from block number `index` of the Data-Out Buffer, and checks it.
    pub fn receive_block(
        &self,
        task: &Task,
        index: u64,
        lba: u64,
        record: &mut [u8],
    ) -> Result<(), JobError> {
        self.copy_from_data_out(task, index, lba, record);
        check_intact(task)?;
        let (data, tuple) = record.split_at(self.format.block_len());
        let check =
            || self.checks.first_failure(lba - self.extent.lba, data, PiTuple::from_bytes(tuple));
        match self.has_sent_protection().then(check).flatten() {
            Some(field) => Err(field.transfer_error().information(lba).into()),
            None => Ok(()),
        }
    }

    /// Like [`Transfer::receive_block`], but does not check the record.
    pub fn copy_from_data_out(&self, request: &Request, index: u64, lba: u64, record: &mut [u8]) {
        request.data_out.read(self.buffer_len(index), &mut record[..self.buffer_len(1)]);
        let (data, tuple) = record.split_at_mut(self.format.block_len());
        match self.protection_layout {
            ProtectionLayout::Separate => {
                request.protection_out.read(to_usize(index) * protection::LEN, tuple)
            }
            ProtectionLayout::Absent | ProtectionLayout::Adapter if self.format.is_protected() => {
                let made = PiTuple::generate(self.format.protection, lba, protection::guard(data));
                tuple.copy_from_slice(&made.to_bytes());
            }
            _ => {}
        }
    }

    /// Flips a bit if a fault picks this block.
    pub fn inject_corruption(&self, lba: u64, record: &mut [u8]) {
        if self.corrupt_lba == Some(lba) {
            record[0] ^= 1;
        }
    }
}

/// Fails if guest memory has become inaccessible, because the buffers then read as zeros.
fn check_intact(task: &Task) -> Result<(), JobError> {
    if task.is_data_out_intact() {
        Ok(())
    } else {
        Err(CommandResult::WithoutSense(Outcome::TransportFailure).into())
    }
}
