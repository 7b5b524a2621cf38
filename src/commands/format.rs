//! FORMAT UNIT (SSD400S.B §16.4) and SANITIZE.

use super::context::Context;
use super::failure::Failure;
use super::job::{Answer, Next};
use crate::image::Format;
use crate::profile::quirks::Quirks;
use crate::scsi::Ending;
use crate::scsi::field::{get, size};
use crate::scsi::protection::Protection;
use crate::scsi::sense::{self, Sense, invalid_cdb, invalid_parameter};
use crate::state::medium::{Condition, FormatPlan, Operation, Starter};
use crate::unit::Unit;

// Byte 1 of the parameter list header.
const OPTIONS_VALID: u8 = 0x80;
const DISABLE_PRIMARY: u8 = 0x40;
const INITIALIZATION_PATTERN: u8 = 0x08;
const DISABLE_SAVING: u8 = 0x04;
const IMMEDIATE: u8 = 0x02;
/// DPRY, DCRT, STPF, IP and DSP.
const OPTIONS: u8 = 0x7c;

pub fn format_unit(context: &mut Context) -> Answer {
    let (protection_information, has_list) = (context.cdb[1] >> 6, context.cdb.bit(1, 4));
    if protection_information == 0b01 {
        return Err(invalid_cdb(1).bit(7).into());
    }
    context.unit.check_writable()?;
    let parameters = if has_list { parameter_list(context)? } else { Vec::new() };
    let [usage, options] = [0, 1].map(|at| parameters.get(at).copied().unwrap_or(0));
    let protection = match (protection_information, usage) {
        (0b00, 0) => Protection::Type0,
        (0b10, 0) => Protection::Type1,
        (0b11, 0) => Protection::Type2,
        (0b11, 1) if context.unit.profile.highest_protection == Protection::Type3 => {
            Protection::Type3
        }
        _ => return Err(invalid_parameter(0).bit(2).into()),
    };
    let unit = &mut *context.unit;
    unit.activate_deferred_microcode(context.nexus);
    let (block_length, clip) = unit.mode.pending_format().unwrap_or(unit.medium.last_geometry());
    let plan = FormatPlan {
        format: Format { block_length, protection },
        clip,
        error_injection: options & DISABLE_PRIMARY != 0 && unit.has(Quirks::ERROR_INJECTION),
        // DSP is 0 by default without a list, and 1 with a list but no FOV.
        save_pages: !has_list || options & (OPTIONS_VALID | DISABLE_SAVING) == OPTIONS_VALID,
        parameters,
    };
    let starter =
        Starter { nexus: context.nexus, task: context.id, immediate: options & IMMEDIATE != 0 };
    erase(unit, Operation::Format(plan), starter)
}

fn erase(unit: &mut Unit, operation: Operation, starter: Starter) -> Answer {
    let id = unit.begin_erasure(operation, starter);
    Ok(Next::work(move |worker| {
        worker.drive.erase(id).map_err(Failure::Host)?;
        Ok(if starter.immediate { Next::Done } else { Next::Await })
    }))
}

/// Fetches the list and checks it against tables 35 and 36.
fn parameter_list(context: &mut Context) -> Result<Vec<u8>, Ending> {
    let header_len = if context.cdb.bit(1, 5) { 8 } else { 4 };
    let header = context.parameters(header_len)?;
    let length_at = header_len / 2;
    if header[0] & 0xf8 != 0 {
        return Err(invalid_parameter(0).highest_of(header[0]).into());
    } else if header[1] & OPTIONS_VALID == 0 && header[1] & OPTIONS != 0 {
        return Err(invalid_parameter(1).highest_of(header[1] & OPTIONS).into());
    } else if let Some(at) = (2..length_at).find(|&at| header[at] != 0) {
        return Err(invalid_parameter(at).into());
    } else if get(&header, length_at..=header_len - 1) != 0 {
        return Err(invalid_parameter(length_at).into());
    } else if header[1] & INITIALIZATION_PATTERN == 0 {
        return Ok(header);
    }
    // The one descriptor allowed asks for a security initialize, which every format is.
    let list = context.parameters(header_len + 4)?;
    match list[header_len..] {
        [0x20, 0, 0, 0] => Ok(list),
        [0x20, 0, ..] => Err(invalid_parameter(header_len + 2).into()),
        [0x20, ..] => Err(invalid_parameter(header_len + 1).into()),
        // IP MODIFIER.
        [0x40..=0xff, ..] => Err(invalid_parameter(header_len).bit(7).into()),
        _ => Err(invalid_parameter(header_len).highest_of(list[header_len] ^ 0x20).into()),
    }
}

/// SBC-4 5.30.2.1.
fn check_microcode(context: &Context) -> Result<(), Sense> {
    if context.unit.microcode.has_deferred() {
        Err(sense::MICROCODE_ACTIVATION_REQUIRED)
    } else {
        Ok(())
    }
}

pub fn sanitize(context: &mut Context) -> Answer {
    let (cdb, len) = (context.cdb, context.cdb.size(7..=8));
    let (unrestricted, overwrites) = (cdb.bit(1, 5), cdb.service_action() == 0x01);
    let block_len = context.unit.medium.format().block_len();
    if !(if overwrites { 5..=4 + block_len } else { 0..=0 }).contains(&len) {
        return Err(invalid_cdb(7).into());
    }
    if unrestricted
        && context.unit.medium.condition() == (Condition::SanitizeFailed { unrestricted: false })
    {
        return Err(invalid_cdb(1).bit(5).into());
    }
    check_microcode(context)?;
    context.unit.check_writable()?;
    let pattern =
        if overwrites { last_pass(&context.parameters(len)?, block_len)? } else { Vec::new() };
    let starter = Starter { nexus: context.nexus, task: context.id, immediate: cdb.bit(1, 7) };
    erase(context.unit, Operation::Sanitize { unrestricted, pattern }, starter)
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
    let has_changed = context.unit.medium.exit_failure_mode().ok_or(invalid_cdb(1).bit(4))?;
    context.save_change_if(has_changed)
}
