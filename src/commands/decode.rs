//! Decodes a block command's CDB into a [`Transfer`], and checks the command's buffers.

use std::mem::offset_of;

use super::context::{HandlerContext, InjectedFault};
use super::transfer::{ProtectionLayout, Transfer};
use crate::profile::quirks::Quirks;
use crate::scsi::field::{low32, to_usize};
use crate::scsi::protection::{self, PiChecks, ProtectionType};
use crate::scsi::sense::{self, invalid_cdb};
use crate::scsi::wire::block_cdbs::{BlockCdb32, PROTECT};
use crate::scsi::wire::fields::get_bits;
use crate::scsi::{Cdb, CommandResult};
use crate::unit::defects::BlockOperation;

impl Transfer {
    /// Decodes the protect field and the addresses. [`Transfer::check_buffers`] then checks the buffers.
    pub fn decode(
        context: &HandlerContext,
        operation: BlockOperation,
    ) -> Result<Self, CommandResult> {
        let HandlerContext { cdb, extent, .. } = *context;
        let (format, settings) = (context.unit.medium().format(), context.unit.settings());
        let (protect, has_expected_tags) =
            (get_bits(cdb.flags(), PROTECT), cdb.has_expected_tags());
        // These fields are meaningful only in a 32-byte command.
        let cdb_32: &BlockCdb32 = zerocopy::transmute_ref!(&cdb.0);
        // SBC-3 adds the code 101b, for which the drive makes the same checks as for 001b.
        let protect = if protect == 5 && !context.unit.has_quirk(Quirks::FOUR_PROTECT_CODES) {
            1
        } else {
            protect
        };
        let type_2 = format.protection == ProtectionType::Type2;
        if has_expected_tags && !type_2 {
            return Err(sense::INVALID_COMMAND_OPERATION_CODE.in_cdb(0).into());
        } else if cdb.opcode() == Cdb::VARIABLE_LENGTH
            && cdb_32.additional_cdb_length != BlockCdb32::ADDITIONAL_CDB_LENGTH
        {
            return Err(invalid_cdb(offset_of!(BlockCdb32, additional_cdb_length)).into());
        } else if protect > 4 || (protect != 0 && !format.is_protected()) {
            return Err(invalid_cdb(cdb.flags_offset()).highest_bit_of(PROTECT).into());
        } else if protect != 0 && type_2 && !has_expected_tags {
            return Err(sense::INVALID_COMMAND_OPERATION_CODE.in_cdb(0).into());
        }
        context.check_range(extent)?;

        // The medium is checked even when no protection information is transferred (SBC-4 tables
        // 67, 79 and 125). A copy must always check, as it gives its destination new guards.
        let checks_medium = operation != BlockOperation::Read
            || !context.unit.has_quirk(Quirks::SPARING_CHECKS)
            || context.task.is_internal;
        let level = if protect == 0 && checks_medium { 1 } else { protect };
        // Protect code 1 checks the guard and the tags, 2 only the tags, 4 only the guard, and 0 and 3 nothing.
        let checks_tags = matches!(level, 1 | 2) && format.is_protected();
        let checks = PiChecks {
            guard: matches!(level, 1 | 4) && format.is_protected(),
            application: cdb_32.expected_application_tag.get(),
            application_mask: match checks_tags
                && has_expected_tags
                && settings.application_tag_owner
            {
                true => cdb_32.application_tag_mask.get(),
                false => 0,
            },
            reference: match format.protection {
                ProtectionType::Type1 if checks_tags => Some(low32(extent.lba)),
                ProtectionType::Type2 if checks_tags && has_expected_tags => {
                    Some(cdb_32.expected_reference_tag.get())
                }
                _ => None,
            },
            ignores_escape: context.unit.has_quirk(Quirks::IGNORES_UNOWNED_TAG)
                && !settings.application_tag_owner,
        };
        let protection_layout =
            if protect == 0 { ProtectionLayout::Absent } else { ProtectionLayout::Interleaved };
        let corrupt_lba = if let Some(InjectedFault::CorruptBlock(lba)) = context.fault {
            Some(lba)
        } else {
            None
        };
        let unsupported = context.unit.profile().unsupported;
        Ok(Self { operation, extent, format, protection_layout, checks, unsupported, corrupt_lba })
    }

    /// Checks MAXIMUM TRANSFER LENGTH, which does not apply to the commands of a copy manager.
    pub fn check_length(&self, context: &HandlerContext) -> Result<(), CommandResult> {
        if !context.unit.profile().limits.allows_transfer(self.extent.blocks)
            && !context.task.is_internal
        {
            return Err(invalid_cdb(*context.cdb.block_fields().1.start()).into());
        }
        Ok(())
    }

    /// Checks that the buffers hold `blocks` blocks, and determines their [`ProtectionLayout`].
    pub fn check_buffers(
        &mut self,
        context: &mut HandlerContext,
        blocks: u64,
    ) -> Result<(), CommandResult> {
        let request = context.task;
        let (data, protection_buffer) = match self.operation {
            BlockOperation::Read => (&request.data_in, &request.protection_in),
            _ => (&request.data_out, &request.protection_out),
        };
        if self.protection_layout != ProtectionLayout::Absent && !protection_buffer.is_empty() {
            self.protection_layout = ProtectionLayout::Separate;
        } else if self.protection_layout != ProtectionLayout::Absent
            && request.hba_handles_protection
            && data.len() == to_usize(blocks) * self.format.block_len()
        {
            self.protection_layout = ProtectionLayout::Adapter;
        }
        let protection_len =
            if self.protection_layout == ProtectionLayout::Separate { protection::LEN } else { 0 };
        if data.len() < self.buffer_len(blocks)
            || protection_buffer.len() < to_usize(blocks) * protection_len
        {
            context.required_len = self.buffer_len(blocks);
            return Err(CommandResult::OVERRUN);
        }
        context.transferred = self.buffer_len(blocks);
        Ok(())
    }
}
