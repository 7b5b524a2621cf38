//! REQUEST SENSE, START STOP UNIT (SSD400S.B §16.34, §16.42), PREVENT ALLOW MEDIUM REMOVAL and TEST UNIT READY.

use std::mem::offset_of;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use crate::scsi::CommandResult;
use crate::scsi::sense::{self, invalid_cdb};
use crate::scsi::wire::block_cdbs::{PreventAllowCdb, StartStopUnitCdb};
use crate::scsi::wire::fields::{get_bits, is_set};
use crate::scsi::wire::primary_cdbs::RequestSenseCdb;
use crate::state::power::PowerCondition;
use crate::state::self_test::SelfTestAbort;

/// The handler of TEST UNIT READY, whose status comes from admission, and of the commands that do nothing according
/// to the manual (§16.37 to §16.39).
pub fn no_op(_: &mut HandlerContext) -> HandlerResult {
    Ok(NextStep::Done)
}

pub fn request_sense(context: &mut HandlerContext) -> HandlerResult {
    let cdb: RequestSenseCdb = context.cdb_as();
    let (allocation_length, descriptor) =
        (usize::from(cdb.allocation_length), is_set(cdb.flags, RequestSenseCdb::DESC));
    // Taking the sense data clears it, so first make sure that the buffer can hold the data.
    // The drive's fixed-format sense data is 32 bytes long.
    if context.task.data_in.len() < allocation_length.min(32) {
        return Err(CommandResult::OVERRUN);
    }
    let sense = match context.task.lun {
        0 => context.unit.take_sense(context.nexus),
        _ => sense::LOGICAL_UNIT_NOT_SUPPORTED,
    };
    let data = if descriptor { sense.to_descriptor_format() } else { sense.to_fixed_format() };
    context.reply(data.as_bytes(), allocation_length)
}

/// Whether this bit of the `flags` byte of START STOP UNIT is set.
fn has_flag(context: &HandlerContext, flag: u8) -> bool {
    is_set(context.cdb_as::<StartStopUnitCdb>().flags, flag)
}

fn is_immediate(context: &HandlerContext) -> bool {
    is_set(context.cdb_as::<StartStopUnitCdb>().immediate, StartStopUnitCdb::IMMED)
}

/// START STOP UNIT without a power condition, as the manual has it.
pub fn start_stop_unit(context: &mut HandlerContext) -> HandlerResult {
    context.unit.abort_self_test(SelfTestAbort::Reset);
    context.unit.set_power_controlled(false);
    if has_flag(context, StartStopUnitCdb::START) {
        return start(context, PowerCondition::Active);
    }
    context.unit.stop();
    flush_and_save(context)
}

/// Makes the drive ready, in this power condition.
fn start(context: &mut HandlerContext, condition: PowerCondition) -> HandlerResult {
    let immediate = is_immediate(context);
    let unit = &mut *context.unit;
    unit.start(condition);
    match unit.not_ready_sense() {
        _ if condition >= PowerCondition::StandbyY => flush_and_save(context),
        _ if immediate => Ok(NextStep::Done),
        _ if unit.readiness().deadline().is_some() => Ok(NextStep::AwaitOperation),
        // The command does not wait for a NOTIFY (ENABLE SPINUP) that may never come.
        Some(sense) => Err(sense.into()),
        None => Ok(NextStep::Done),
    }
}

/// Puts everything on disk, unless NO_FLUSH says not to. With IMMED the command does not wait.
fn flush_and_save(context: &mut HandlerContext) -> HandlerResult {
    if has_flag(context, StartStopUnitCdb::NO_FLUSH) {
        return Ok(NextStep::Done);
    }
    if is_immediate(context) {
        context.unit.flush_and_save_in_background(context.nexus);
        return Ok(NextStep::Done);
    }
    context.unit.destage_cache();
    NextStep::finish_with(|job| job.flush().and_then(|()| Ok(job.drive.save(true)?)))
}

/// START STOP UNIT with its POWER CONDITION field (SBC-2 5.20).
pub fn set_power_condition(context: &mut HandlerContext) -> HandlerResult {
    use PowerCondition::{Active, IdleA, IdleB, IdleC, StandbyY, StandbyZ};
    let cdb: StartStopUnitCdb = context.cdb_as();
    let code = get_bits(cdb.flags, StartStopUnitCdb::POWER_CONDITION);
    let invalid_flag = |mask| invalid_cdb(offset_of!(StartStopUnitCdb, flags)).highest_bit_of(mask);
    let choices: &[PowerCondition] = match code {
        StartStopUnitCdb::START_VALID | StartStopUnitCdb::ACTIVE | StartStopUnitCdb::LU_CONTROL => {
            &[Active]
        }
        StartStopUnitCdb::IDLE | StartStopUnitCdb::FORCE_IDLE_0 => &[IdleA, IdleB, IdleC],
        StartStopUnitCdb::STANDBY | StartStopUnitCdb::FORCE_STANDBY_0 => &[StandbyZ, StandbyY],
        _ => return Err(invalid_flag(StartStopUnitCdb::POWER_CONDITION).into()),
    };
    let invalid_modifier = invalid_cdb(offset_of!(StartStopUnitCdb, power_condition_modifier))
        .highest_bit_of(StartStopUnitCdb::MODIFIER);
    let condition =
        *choices.get(usize::from(cdb.power_condition_modifier)).ok_or(invalid_modifier)?;
    let unit = &mut *context.unit;
    let loads_or_ejects =
        code == StartStopUnitCdb::START_VALID && is_set(cdb.flags, StartStopUnitCdb::LOEJ);
    let forces_timer =
        matches!(code, StartStopUnitCdb::FORCE_IDLE_0 | StartStopUnitCdb::FORCE_STANDBY_0);
    // The medium cannot be ejected.
    if loads_or_ejects
        && !is_set(cdb.flags, StartStopUnitCdb::START)
        && unit.removal().is_prevented()
    {
        return Err(sense::MEDIUM_REMOVAL_PREVENTED.into());
    } else if loads_or_ejects {
        return Err(invalid_flag(StartStopUnitCdb::LOEJ).into());
    } else if forces_timer && unit.settings().power_timers[condition as usize - 1].is_none() {
        // A disabled timer cannot be forced to expire. The index is one less because Active has no timer.
        return Err(invalid_flag(StartStopUnitCdb::POWER_CONDITION).into());
    }
    unit.activate_deferred_microcode(context.nexus);
    unit.set_power_controlled(matches!(
        code,
        StartStopUnitCdb::ACTIVE | StartStopUnitCdb::IDLE | StartStopUnitCdb::STANDBY
    ));
    match code {
        StartStopUnitCdb::START_VALID => start_stop_unit(context),
        StartStopUnitCdb::LU_CONTROL => Ok(NextStep::Done),
        _ => {
            unit.abort_self_test(SelfTestAbort::Reset);
            start(context, condition)
        }
    }
}

pub fn prevent_allow(context: &mut HandlerContext) -> HandlerResult {
    let cdb: PreventAllowCdb = context.cdb_as();
    if is_set(cdb.prevent, PreventAllowCdb::OBSOLETE) {
        return Err(invalid_cdb(offset_of!(PreventAllowCdb, prevent))
            .highest_bit_of(PreventAllowCdb::OBSOLETE)
            .into());
    }
    context
        .unit
        .set_removal_prevented(context.nexus, is_set(cdb.prevent, PreventAllowCdb::PREVENT));
    Ok(NextStep::Done)
}
