//! REQUEST SENSE, START STOP UNIT and the commands that only pass the gate (SSD400S.B §16.34, §16.42).

use super::{Answer, Context, Next};
use crate::drive::Nexus;
use crate::drive::pages::mode::Reporting;
use crate::drive::personality::Quirks;
use crate::drive::power::Condition;
use crate::drive::saved;
use crate::drive::self_test::Abort;
use crate::drive::unit::Unit;
use crate::scsi::Sense;
use crate::scsi::sense::{self, invalid_cdb};

/// TEST UNIT READY, whose answer is the gate's, and the commands that the manual defines as doing
/// nothing (§16.14, §16.37 to §16.39).
pub fn nothing(_: &mut Context) -> Answer {
    Ok(Next::Done)
}

pub fn request_sense(context: &mut Context) -> Answer {
    let (allocation_length, descriptor) = (context.cdb.size(4..=4), context.cdb.bit(1, 0));
    // Nothing may be cleared that cannot be delivered.
    if context.task.data_in.len() < allocation_length.min(32) {
        return Err(crate::drive::task::Ending::OVERRUN);
    }
    let sense = match context.task.lun {
        0 => take_sense(context.unit, context.nexus),
        _ => sense::LOGICAL_UNIT_NOT_SUPPORTED,
    };
    let data = if descriptor { sense.descriptor() } else { sense.fixed() };
    context.reply(data.as_bytes(), allocation_length)
}

fn take_sense(unit: &mut Unit, nexus: Nexus) -> Sense {
    let state = unit.nexus(nexus);
    // Sense that showed progress is out of date, and the state's own sense follows anyway.
    let last = state.sense.take().filter(|sense| (sense.key, sense.asc) != (0x2, 0x04));
    let pending = last.or_else(|| state.attentions.take()).or_else(|| state.deferred_error.take());
    let medium = match unit.kept.medium.condition {
        saved::Condition::FormatIncomplete => Some(sense::NOT_READY_FORMAT_CORRUPTED),
        saved::Condition::SanitizeFailed { .. } => Some(sense::SANITIZE_COMMAND_FAILED),
        _ => None,
    };
    let deferred_microcode =
        unit.kept.microcode.deferred.is_some() && !unit.has(Quirks::SEQUENTIAL_MICROCODE);
    pending
        .or(unit.not_ready())
        .or(unit.self_test_progress())
        .or(medium)
        .or(unit.exception().filter(|_| unit.mode.settings.reporting == Reporting::OnRequest))
        .or(unit.power.sense())
        .or(deferred_microcode.then_some(sense::DEFERRED_MICROCODE_IS_PENDING))
        .unwrap_or(sense::NO_ADDITIONAL_SENSE)
}

pub fn start_stop_unit(context: &mut Context) -> Answer {
    let (unit, immediate) = (&mut *context.unit, context.cdb.bit(1, 0));
    unit.abort_self_test(Abort::Reset);
    unit.power.commanded = false;
    if context.cdb.bit(4, 0) {
        unit.enter_power_condition(Condition::Active);
        unit.start_unit((!immediate).then_some(context.id));
        return Ok(if immediate { Next::Done } else { Next::Await });
    }
    unit.stop_unit();
    make_safe(context)
}

/// Puts everything on disk, unless NO_FLUSH says not to.
fn make_safe(context: &mut Context) -> Answer {
    if context.cdb.bit(4, 2) {
        return Ok(Next::Done);
    }
    context.unit.cache.destage(u64::MAX);
    Next::finish_with(|worker| Ok(worker.core.save(true)?))
}

/// START STOP UNIT with its POWER CONDITION field (SBC-2 5.20).
pub fn set_power_condition(context: &mut Context) -> Answer {
    use Condition::{Active, IdleA, IdleB, IdleC, StandbyY, StandbyZ};
    let (code, modifier) = (context.cdb[4] >> 4, usize::from(context.cdb[3]));
    let choices: &[Condition] = match code {
        0x0 | 0x1 | 0x7 => &[Active],
        0x2 | 0xa => &[IdleA, IdleB, IdleC],
        0x3 | 0xb => &[StandbyZ, StandbyY],
        _ => return Err(invalid_cdb(4).bit(7).into()),
    };
    let condition = *choices.get(modifier).ok_or(invalid_cdb(3).bit(3))?;
    let unit = &mut *context.unit;
    match code {
        // The medium cannot be ejected.
        0x0 if context.cdb.bit(4, 1) => return Err(invalid_cdb(4).bit(1).into()),
        0x0 => return start_stop_unit(context),
        0x7 => {
            unit.power.commanded = false;
            return Ok(Next::Done);
        }
        0xa | 0xb if unit.mode.settings.power_timers[condition as usize - 1].is_none() => {
            return Err(invalid_cdb(4).bit(7).into());
        }
        _ => {}
    }
    unit.abort_self_test(Abort::Reset);
    unit.power.commanded = code <= 0x3;
    // A timer only ever lowers the power.
    unit.enter_power_condition(if code <= 0x3 {
        condition
    } else {
        condition.max(unit.power.condition)
    });
    if code <= 0x3 {
        let waits = condition < StandbyY && !context.cdb.bit(1, 0);
        unit.start_unit(waits.then_some(context.id));
        if waits {
            return Ok(Next::Await);
        }
    }
    if condition >= StandbyY { make_safe(context) } else { Ok(Next::Done) }
}
