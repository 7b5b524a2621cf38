//! SANITIZE (SBC-4 4.11, 5.30).

use std::mem::offset_of;

use super::format::erase;
use crate::commands::context::HandlerContext;
use crate::commands::job::HandlerResult;
use crate::scsi::sense::{self, Sense, invalid_cdb, invalid_parameter};
use crate::scsi::wire::block_cdbs::SanitizeCdb;
use crate::scsi::wire::fields::is_set;
use crate::scsi::wire::format::OverwriteHeader;
use crate::scsi::wire::{operation_code, primary_cdbs, read_padded};
use crate::state::medium::{EraseCommand, EraseOperation, MediumCondition};

const HEADER_LEN: usize = size_of::<OverwriteHeader>();

/// A sanitize operation must not start while microcode awaits activation (SBC-4 5.30.2.1).
fn check_microcode(context: &HandlerContext) -> Result<(), Sense> {
    if context.unit.microcode().has_deferred() {
        Err(sense::MICROCODE_ACTIVATION_REQUIRED)
    } else {
        Ok(())
    }
}

pub fn sanitize(context: &mut HandlerContext) -> HandlerResult {
    let cdb: SanitizeCdb = context.cdb_as();
    let (len, unrestricted) =
        (usize::from(cdb.parameter_list_length), is_set(cdb.flags, SanitizeCdb::AUSE));
    let overwrites = context.cdb.service_action() == operation_code::SANITIZE_OVERWRITE;
    let block_len = context.unit.medium().format().block_len();
    if !(if overwrites { HEADER_LEN + 1..=HEADER_LEN + block_len } else { 0..=0 }).contains(&len) {
        return Err(invalid_cdb(offset_of!(SanitizeCdb, parameter_list_length)).into());
    }
    if unrestricted
        && context.unit.medium().condition()
            == (MediumCondition::SanitizeFailed { unrestricted: false })
    {
        return Err(invalid_cdb(offset_of!(SanitizeCdb, flags))
            .highest_bit_of(SanitizeCdb::AUSE)
            .into());
    }
    check_microcode(context)?;
    context.unit.check_writable()?;
    let pattern =
        if overwrites { last_pass(&context.read_data_out(len)?, block_len)? } else { Vec::new() };
    let command = EraseCommand {
        nexus: context.nexus,
        task: context.id,
        immediate: is_set(cdb.flags, SanitizeCdb::IMMED),
    };
    erase(context.unit, EraseOperation::Sanitize { unrestricted, pattern }, command)
}

/// The block that the last pass of an overwrite leaves. With INVERT too, that is the pattern.
fn last_pass(list: &[u8], block_len: usize) -> Result<Vec<u8>, Sense> {
    let header: OverwriteHeader = read_padded(list);
    let pattern_len = usize::from(header.pattern_length);
    if is_set(header.flags, OverwriteHeader::TEST) {
        return Err(invalid_parameter(offset_of!(OverwriteHeader, flags))
            .highest_bit_of(OverwriteHeader::TEST));
    } else if header.flags & OverwriteHeader::OVERWRITE_COUNT == 0 {
        return Err(invalid_parameter(offset_of!(OverwriteHeader, flags))
            .highest_bit_of(OverwriteHeader::OVERWRITE_COUNT));
    } else if header.reserved != 0 {
        return Err(invalid_parameter(offset_of!(OverwriteHeader, reserved)));
    } else if !(1..=block_len).contains(&pattern_len) {
        return Err(invalid_parameter(offset_of!(OverwriteHeader, pattern_length)));
    }
    let truncated =
        sense::PARAMETER_LIST_LENGTH_ERROR.in_cdb(offset_of!(SanitizeCdb, parameter_list_length));
    let pattern = list.get(HEADER_LEN..HEADER_LEN + pattern_len).ok_or(truncated)?;
    Ok(pattern.iter().copied().cycle().take(block_len).collect())
}

pub fn exit_failure_mode(context: &mut HandlerContext) -> HandlerResult {
    if context.cdb_as::<SanitizeCdb>().parameter_list_length != 0 {
        return Err(invalid_cdb(offset_of!(SanitizeCdb, parameter_list_length)).into());
    }
    check_microcode(context)?;
    if context.unit.settings().write_protect {
        return Err(sense::SOFTWARE_WRITE_PROTECTED.into());
    }
    let has_changed = context.unit.exit_sanitize_failure_mode().ok_or(
        invalid_cdb(offset_of!(SanitizeCdb, flags)).highest_bit_of(primary_cdbs::SERVICE_ACTION),
    )?;
    context.save_change_if(has_changed)
}
