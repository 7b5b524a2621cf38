//! SANITIZE (SBC-4 4.11, 5.30).

use crate::commands::context::Context;
use crate::commands::job::Answer;
use crate::scsi::field::{get, size};
use crate::scsi::sense::{self, Sense, invalid_cdb, invalid_parameter};
use crate::state::medium::{EraseCommand, EraseOperation, MediumCondition};

use super::format::erase;

/// SBC-4 5.30.2.1.
fn check_microcode(context: &Context) -> Result<(), Sense> {
    if context.unit.microcode().has_deferred() {
        Err(sense::MICROCODE_ACTIVATION_REQUIRED)
    } else {
        Ok(())
    }
}

pub fn sanitize(context: &mut Context) -> Answer {
    let (cdb, len) = (context.cdb, context.cdb.size(7..=8));
    let (unrestricted, overwrites) = (cdb.bit(1, 5), cdb.service_action() == 0x01);
    let block_len = context.unit.medium().format().block_len();
    if !(if overwrites { 5..=4 + block_len } else { 0..=0 }).contains(&len) {
        return Err(invalid_cdb(7).into());
    }
    if unrestricted
        && context.unit.medium().condition()
            == (MediumCondition::SanitizeFailed { unrestricted: false })
    {
        return Err(invalid_cdb(1).bit(5).into());
    }
    check_microcode(context)?;
    context.unit.check_writable()?;
    let pattern =
        if overwrites { last_pass(&context.read_data_out(len)?, block_len)? } else { Vec::new() };
    let command = EraseCommand { nexus: context.nexus, task: context.id, immediate: cdb.bit(1, 7) };
    erase(context.unit, EraseOperation::Sanitize { unrestricted, pattern }, command)
}

/// The block that the last pass of an overwrite leaves. With INVERT too, that is the pattern.
fn last_pass(list: &[u8], block_len: usize) -> Result<Vec<u8>, Sense> {
    let (passes, pattern_len) = (list[0] & 0x1f, size(get(list, 2..=3)));
    if list[0] & 0x60 != 0 {
        return Err(invalid_parameter(0).bit(6));
    } else if passes == 0 {
        return Err(invalid_parameter(0).bit(4));
    } else if list[1] != 0 {
        return Err(invalid_parameter(1));
    } else if !(1..=block_len).contains(&pattern_len) {
        return Err(invalid_parameter(2));
    }
    let pattern =
        list.get(4..4 + pattern_len).ok_or(sense::PARAMETER_LIST_LENGTH_ERROR.in_cdb(7))?;
    Ok(pattern.iter().copied().cycle().take(block_len).collect())
}

pub fn exit_failure_mode(context: &mut Context) -> Answer {
    if context.cdb.field(7..=8) != 0 {
        return Err(invalid_cdb(7).into());
    }
    check_microcode(context)?;
    if context.unit.settings().write_protect {
        return Err(sense::SOFTWARE_WRITE_PROTECTED.into());
    }
    let has_changed = context.unit.exit_sanitize_failure_mode().ok_or(invalid_cdb(1).bit(4))?;
    context.save_change_if(has_changed)
}
