//! The service actions of MAINTENANCE IN and OUT (SSD400S.B §16.30, §16.32, §16.33, §16.41; SPC-6 5.3).

use super::context::Context;
use super::job::{Answer, Next};
use super::row::{Command, CommandTable, Traits};
use crate::profile::quirks::Quirks;
use crate::scsi::field::{get, put, with_length};
use crate::scsi::mode_pages::duration_limits;
use crate::scsi::protection::Protection;
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::{Cdb, Port};
use crate::state::alua::AccessState;
use crate::unit::saved::MAX_DEVICE_IDENTIFIER;

/// The allocation length or the parameter list length.
fn length(context: &Context) -> usize {
    context.cdb.size(6..=9)
}

pub fn report_identifier(context: &mut Context) -> Answer {
    if context.cdb.field(4..=5) != 0 {
        return Err(invalid_cdb(4).into());
    }
    let data = [&[0; 4], &context.unit.persistent().device_identifier.0[..]].concat();
    context.reply(&with_length(data, 0..=3), length(context))
}

pub fn set_identifier(context: &mut Context) -> Answer {
    if length(context) > MAX_DEVICE_IDENTIFIER {
        return Err(invalid_cdb(6).into());
    }
    let identifier = context.read_data_out(length(context))?;
    context.unit.set_device_identifier(identifier, context.nexus);
    Next::save_if(true)
}

pub fn report_commands(context: &mut Context, table: &CommandTable) -> Answer {
    let cdb = context.cdb;
    let timeouts = |command: &Command| cdb.bit(2, 7).then(|| timeouts_descriptor(command));
    let profile = context.unit.profile().clone();
    // A command has duration limits only if the drive has their mode page (SPC-6 5.2).
    let limit_page = |command: &Command| {
        let is_shown =
            |page: &u8| profile.has_mode_page(duration_limits::PAGES[usize::from(*page)]);
        command.limit_page().filter(is_shown)
    };
    let lists_long = (context.unit.has_quirk(Quirks::FIXED_COMMAND_LIST)
        && profile.supports(Protection::Type2))
        || context.unit.medium().format().protection == Protection::Type2;
    // libiscsi asks about each command in the list, and has no room for a usage map of 32 bytes.
    let listed = |opcode| lists_long || opcode != Cdb::VARIABLE_LENGTH;
    let rows: Vec<_> = table
        .with_opcode(cdb[3])
        .iter()
        .filter(|row| lists_long || !row.usage.has_tags())
        .collect();
    let has_actions = rows.first().map(|row| row.has_service_action);
    match (cdb[2] & 0b111, has_actions) {
        (0, _) => {
            let mut data = vec![0; 4];
            for command in table.rows.iter().filter(|row| listed(row.usage.opcode())) {
                let mut descriptor = [0; 8];
                descriptor[0] = command.usage.opcode();
                put(&mut descriptor, 2..=3, command.service_action().unwrap_or(0));
                descriptor[5] = u8::from(cdb.bit(2, 7)) << 1 | u8::from(command.has_service_action);
                // RWCDLP and CDLP.
                descriptor[5] |= limit_page(command).map_or(0, |page| 0x40 | (page + 1) << 2);
                put(&mut descriptor, 6..=7, command.usage.length());
                data.extend(descriptor.into_iter().chain(timeouts(command).into_iter().flatten()));
            }
            return context.reply(&with_length(data, 0..=3), length(context));
        }
        (1, Some(true)) | (2, Some(false)) => return Err(invalid_cdb(3).into()),
        (1 | 2, _) => {}
        (3, _) if !context.unit.has_quirk(Quirks::THREE_REPORTING_OPTIONS) => {}
        _ => return Err(invalid_cdb(2).bit(2).into()),
    }
    let action = if cdb[2] & 0b111 == 1 { 0 } else { cdb.field(4..=5) };
    let data = match rows.iter().find(|row| u64::from(row.service_action().unwrap_or(0)) == action)
    {
        None => vec![0, 0b001, 0, 0],
        Some(command) => {
            let (rwcdlp, cdlp) = limit_page(command).map_or((0, 0), |page| (1, page + 1));
            let header = [rwcdlp, u8::from(cdb.bit(2, 7)) << 7 | cdlp << 3 | 0b011, 0, 0];
            let mut data =
                with_length([&header, &command.usage[..command.usage.length()]].concat(), 2..=3);
            data.extend(timeouts(command).into_iter().flatten());
            data
        }
    };
    context.reply(&data, length(context))
}

/// Table 166. The manual gives no nominal times.
fn timeouts_descriptor(command: &Command) -> [u8; 12] {
    let mut descriptor = [0; 12];
    descriptor[1] = 0x0a;
    // How long a download can keep the drive from answering (§16.59.4).
    descriptor[3] = if command.traits.contains(Traits::DOWNLOADS) { 30 } else { 0 };
    put(&mut descriptor, 8..=11, command.timeout);
    descriptor
}

pub fn report_functions(context: &mut Context) -> Answer {
    if length(context) < 4 {
        return Err(invalid_cdb(6).into());
    }
    // ATS, ATSS, CTSS, LURS and QTS, and CACAS; then QAES, QTSS and ITNRS.
    let mut data = vec![0xdc | u8::from(context.unit.profile().has_aca) << 5, 0x07, 0, 0];
    if context.cdb.bit(2, 7) {
        data.resize(16, 0);
    }
    context.reply(&with_length(data, 3..=3), length(context))
}

pub fn report_port_groups(context: &mut Context) -> Answer {
    let mut data = match context.cdb[1] >> 5 {
        0 => vec![0; 4],
        // The extended header. A transition lasts as long as a tester likes, so no time is given.
        1 => vec![0, 0, 0, 0, 0x10, 0, 0, 0],
        _ => return Err(invalid_cdb(1).bit(7).into()),
    };
    for port in Port::BOTH {
        let (state, change) =
            (context.unit.alua().state(port), context.unit.alua().cause(port) as u8);
        let (id, is_preferred) =
            (port.relative_id(), context.unit.alua().preferred()[port as usize]);
        // T_SUP, U_SUP, S_SUP, AN_SUP and AO_SUP.
        data.extend([
            u8::from(is_preferred) << 7 | state as u8,
            0x8f,
            0,
            id,
            0,
            change,
            0,
            1,
            0,
            0,
            0,
            id,
        ]);
    }
    context.reply(&with_length(data, 0..=3), length(context))
}

pub fn set_port_groups(context: &mut Context) -> Answer {
    use AccessState::{NonOptimized, Optimized, Standby, Unavailable};
    let len = length(context);
    if len == 0 {
        return Ok(Next::Done);
    } else if !len.is_multiple_of(4) || len > 4 + 4 * Port::BOTH.len() {
        return Err(invalid_cdb(6).into());
    }
    let list = context.read_data_out(len)?;
    let mut changes: Vec<(Port, AccessState)> = Vec::new();
    for at in (4..len).step_by(4) {
        let state = [Optimized, NonOptimized, Standby, Unavailable].get(usize::from(list[at]));
        let port = Port::from_relative_id(get(&list, at + 2..=at + 3))
            .filter(|port| changes.iter().all(|(seen, _)| seen != port));
        changes.push((
            port.ok_or(invalid_parameter(at + 2))?,
            *state.ok_or(invalid_parameter(at).bit(3))?,
        ));
    }
    for (port, state) in changes {
        context.unit.set_access_state(port, state, Some(context.nexus));
    }
    Next::save_if(true)
}

pub fn report_timestamp(context: &mut Context) -> Answer {
    let mut data = vec![0; 12];
    data[2] = context.unit.timestamp().origin();
    put(&mut data, 4..=9, context.unit.timestamp().millis(context.unit.now()));
    context.reply(&with_length(data, 0..=1), length(context))
}

pub fn set_timestamp(context: &mut Context) -> Answer {
    let list = match length(context) {
        0 => return Ok(Next::Done),
        12 => context.read_data_out(12)?,
        _ => return Err(sense::PARAMETER_LIST_LENGTH_ERROR.in_cdb(6).into()),
    };
    if list[4] > 0xf0 {
        return Err(invalid_parameter(4).into());
    }
    context.unit.set_timestamp(get(&list, 4..=9), context.nexus);
    Ok(Next::Done)
}
