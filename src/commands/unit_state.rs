//! REQUEST SENSE, START STOP UNIT and the commands that only pass the gate (SSD400S.B §16.34, §16.42).

use super::context::Context;
use super::job::{Answer, Next};
use crate::scsi::Ending;
use crate::scsi::sense::{self, invalid_cdb};
use crate::state::power::PowerCondition;
use crate::state::self_test::SelfTestAbort;

/// TEST UNIT READY, whose answer is the gate's, and the commands that the manual defines as doing
/// nothing (§16.37 to §16.39).
pub fn no_op(_: &mut Context) -> Answer {
    Ok(Next::Done)
}

pub fn request_sense(context: &mut Context) -> Answer {
    let (allocation_length, descriptor) = (context.cdb.size(4..=4), context.cdb.bit(1, 0));
    // Nothing may be cleared that cannot be delivered.
    if context.task.data_in.len() < allocation_length.min(32) {
        return Err(Ending::OVERRUN);
    }
    let sense = match context.task.lun {
        0 => context.unit.take_sense(context.nexus),
        _ => sense::LOGICAL_UNIT_NOT_SUPPORTED,
    };
    let data = if descriptor { sense.descriptor() } else { sense.fixed() };
    context.reply(data.as_bytes(), allocation_length)
}

pub fn start_stop_unit(context: &mut Context) -> Answer {
    let unit = &mut *context.unit;
    unit.abort_self_test(SelfTestAbort::Reset);
    unit.set_power_controlled(false);
    if context.cdb.bit(4, 0) {
        return start(context, PowerCondition::Active);
    }
    unit.stop();
    make_safe(context)
}

/// Makes the drive ready, in this power condition.
fn start(context: &mut Context, condition: PowerCondition) -> Answer {
    let unit = &mut *context.unit;
    unit.start(condition);
    match unit.not_ready_sense() {
        _ if condition >= PowerCondition::StandbyY => make_safe(context),
        _ if context.cdb.bit(1, 0) => Ok(Next::Done),
        _ if unit.readiness().deadline().is_some() => Ok(Next::Await),
        // The command does not wait for a NOTIFY (ENABLE SPINUP) that may never come.
        Some(sense) => Err(sense.into()),
        None => Ok(Next::Done),
    }
}

/// Puts everything on disk, unless NO_FLUSH says not to. With IMMED the command does not wait.
fn make_safe(context: &mut Context) -> Answer {
    if context.cdb.bit(4, 2) {
        return Ok(Next::Done);
    }
    if context.cdb.bit(1, 0) {
        context.unit.flush_and_save_in_background(context.nexus);
        return Ok(Next::Done);
    }
    context.unit.destage_cache();
    Next::finish_with(|job| job.flush().and_then(|()| Ok(job.drive.save(true)?)))
}

/// START STOP UNIT with its POWER CONDITION field (SBC-2 5.20).
pub fn set_power_condition(context: &mut Context) -> Answer {
    use PowerCondition::{Active, IdleA, IdleB, IdleC, StandbyY, StandbyZ};
    let (code, modifier) = (context.cdb[4] >> 4, usize::from(context.cdb[3]));
    let choices: &[PowerCondition] = match code {
        0x0 | 0x1 | 0x7 => &[Active],
        0x2 | 0xa => &[IdleA, IdleB, IdleC],
        0x3 | 0xb => &[StandbyZ, StandbyY],
        _ => return Err(invalid_cdb(4).bit(7).into()),
    };
    let condition = *choices.get(modifier).ok_or(invalid_cdb(3).bit(3))?;
    let unit = &mut *context.unit;
    // The medium cannot be ejected.
    if code == 0x0 && context.cdb[4] & 0b11 == 0b10 && unit.removal().is_prevented() {
        return Err(sense::MEDIUM_REMOVAL_PREVENTED.into());
    } else if code == 0x0 && context.cdb.bit(4, 1) {
        return Err(invalid_cdb(4).bit(1).into());
    } else if code >= 0xa && unit.settings().power_timers[condition as usize - 1].is_none() {
        return Err(invalid_cdb(4).bit(7).into());
    }
    unit.activate_deferred_microcode(context.nexus);
    unit.set_power_controlled(matches!(code, 0x1..=0x3));
    match code {
        0x0 => start_stop_unit(context),
        0x7 => Ok(Next::Done),
        _ => {
            unit.abort_self_test(SelfTestAbort::Reset);
            start(context, condition)
        }
    }
}

pub fn prevent_allow(context: &mut Context) -> Answer {
    if context.cdb.bit(4, 1) {
        return Err(invalid_cdb(4).bit(1).into());
    }
    context.unit.set_removal_prevented(context.nexus, context.cdb.bit(4, 0));
    Ok(Next::Done)
}
