//! The service actions of MAINTENANCE IN and OUT (SSD400S.B §16.30, §16.32, §16.33, §16.41; SPC-6 5.3).

use std::mem::offset_of;

use zerocopy::IntoBytes;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use super::row::{CommandRow, CommandTable, CommandTraits};
use crate::profile::quirks::Quirks;
use crate::scsi::field::{saturate16, saturate32, to_usize, with_length};
use crate::scsi::mode_pages::duration_limits;
use crate::scsi::protection::ProtectionType;
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::wire::fields::{U48, get_bits, is_set};
use crate::scsi::wire::maintenance::{
    DeviceIdentifierHeader, PortGroupDescriptor, PortGroupsHeader, PortGroupsHeaderExtension,
    SetPortGroupDescriptor, SupportedTmfs, TargetPortDescriptor, TimestampData,
};
use crate::scsi::wire::opcodes::{
    AllCommandsHeader, CommandDescriptor, CommandTimeouts, OneCommandHeader,
};
use crate::scsi::wire::primary_cdbs::{MaintenanceCdb, ReportOpcodesCdb};
use crate::scsi::wire::{bits_if, byte_range, read_padded};
use crate::scsi::{Cdb, Port};
use crate::state::alua::AluaState;
use crate::unit::saved::MAX_DEVICE_IDENTIFIER;

/// The allocation length or the parameter list length.
fn length(context: &HandlerContext) -> usize {
    to_usize(context.cdb_as::<MaintenanceCdb>().length.get().into())
}

pub fn report_identifier(context: &mut HandlerContext) -> HandlerResult {
    if context.cdb_as::<MaintenanceCdb>().lun != 0 {
        return Err(invalid_cdb(offset_of!(MaintenanceCdb, lun)).into());
    }
    let identifier = &context.unit.persistent().device_identifier.0;
    let header = DeviceIdentifierHeader { identifier_length: saturate32(identifier.len()).into() };
    let data = [header.as_bytes(), identifier].concat();
    context.reply(&data, length(context))
}

pub fn set_identifier(context: &mut HandlerContext) -> HandlerResult {
    if length(context) > MAX_DEVICE_IDENTIFIER {
        return Err(invalid_cdb(offset_of!(MaintenanceCdb, length)).into());
    }
    let identifier = context.read_data_out(length(context))?;
    context.unit.set_device_identifier(identifier, context.nexus);
    NextStep::save_if(true)
}

pub fn report_commands(context: &mut HandlerContext, table: &CommandTable) -> HandlerResult {
    let cdb: ReportOpcodesCdb = context.cdb_as();
    let (option, has_timeouts) = (
        cdb.flags & ReportOpcodesCdb::REPORTING_OPTIONS,
        is_set(cdb.flags, ReportOpcodesCdb::RCTD),
    );
    let append_timeouts = |data: &mut Vec<u8>, command: &CommandRow| {
        if has_timeouts {
            data.extend(timeouts_descriptor(command).as_bytes());
        }
    };
    let profile = context.unit.profile().clone();
    // A command has duration limits only if the drive has their mode page (SPC-6 5.2).
    let limit_page = |command: &CommandRow| {
        let is_shown =
            |page: &u8| profile.has_mode_page(duration_limits::PAGES[usize::from(*page)]);
        command.duration_limit_page().filter(is_shown)
    };
    let lists_32_byte_commands = (context.unit.has_quirk(Quirks::FIXED_COMMAND_LIST)
        && profile.supports_protection_type(ProtectionType::Type2))
        || context.unit.medium().format().protection == ProtectionType::Type2;
    // libiscsi asks about each command in the list, and has no room for a usage map of 32 bytes.
    let is_listed = |opcode| lists_32_byte_commands || opcode != Cdb::VARIABLE_LENGTH;
    let rows: Vec<_> = table
        .rows_for_opcode(cdb.requested_opcode)
        .iter()
        .filter(|row| lists_32_byte_commands || !row.usage.has_expected_tags())
        .collect();
    let has_actions = rows.first().map(|row| row.has_service_action);
    match (option, has_actions) {
        (ReportOpcodesCdb::ALL_COMMANDS, _) => {
            let mut data = vec![0; size_of::<AllCommandsHeader>()];
            for command in table.rows.iter().filter(|row| is_listed(row.usage.opcode())) {
                let limit_flags = limit_page(command).map_or(0, |page| {
                    CommandDescriptor::RWCDLP | (page + 1) << CommandDescriptor::CDLP_SHIFT
                });
                let descriptor = CommandDescriptor {
                    opcode: command.usage.opcode(),
                    service_action: command.service_action().unwrap_or(0).into(),
                    flags: limit_flags
                        | bits_if(has_timeouts, CommandDescriptor::CTDP)
                        | bits_if(command.has_service_action, CommandDescriptor::SERVACTV),
                    cdb_length: saturate16(command.usage.length()).into(),
                    ..Default::default()
                };
                data.extend(descriptor.as_bytes());
                append_timeouts(&mut data, command);
            }
            let data = with_length(data, byte_range!(AllCommandsHeader, data_length));
            return context.reply(&data, length(context));
        }
        (ReportOpcodesCdb::BY_OPCODE, Some(true))
        | (ReportOpcodesCdb::BY_SERVICE_ACTION, Some(false)) => {
            return Err(invalid_cdb(offset_of!(ReportOpcodesCdb, requested_opcode)).into());
        }
        (ReportOpcodesCdb::BY_OPCODE | ReportOpcodesCdb::BY_SERVICE_ACTION, _) => {}
        (ReportOpcodesCdb::BY_EITHER, _)
            if !context.unit.has_quirk(Quirks::THREE_REPORTING_OPTIONS) => {}
        _ => {
            return Err(invalid_cdb(offset_of!(ReportOpcodesCdb, flags))
                .highest_bit_of(ReportOpcodesCdb::REPORTING_OPTIONS)
                .into());
        }
    }
    let action =
        if option == ReportOpcodesCdb::BY_OPCODE { 0 } else { cdb.requested_service_action.get() };
    let Some(command) = rows.iter().find(|row| row.service_action().unwrap_or(0) == action) else {
        let header =
            OneCommandHeader { support: OneCommandHeader::NOT_SUPPORTED, ..Default::default() };
        return context.reply(header.as_bytes(), length(context));
    };
    let (flags, cdlp) =
        limit_page(command).map_or((0, 0), |page| (OneCommandHeader::RWCDLP, page + 1));
    let usage = &command.usage[..command.usage.length()];
    let header = OneCommandHeader {
        flags,
        support: bits_if(has_timeouts, OneCommandHeader::CTDP)
            | cdlp << OneCommandHeader::CDLP_SHIFT
            | OneCommandHeader::SUPPORTED,
        cdb_size: saturate16(usage.len()).into(),
    };
    let mut data = [header.as_bytes(), usage].concat();
    append_timeouts(&mut data, command);
    context.reply(&data, length(context))
}

/// Table 166. The manual gives no nominal times.
fn timeouts_descriptor(command: &CommandRow) -> CommandTimeouts {
    /// How long a microcode download can keep the drive from answering (§16.59.4).
    const DOWNLOAD_SECONDS: u8 = 30;
    CommandTimeouts {
        descriptor_length: saturate16(
            size_of::<CommandTimeouts>() - offset_of!(CommandTimeouts, reserved),
        )
        .into(),
        command_specific: if command.traits.contains(CommandTraits::DOWNLOADS) {
            DOWNLOAD_SECONDS
        } else {
            0
        },
        recommended_timeout: command.timeout.into(),
        ..Default::default()
    }
}

/// REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS.
pub fn report_functions(context: &mut HandlerContext) -> HandlerResult {
    if length(context) < size_of::<SupportedTmfs>() {
        return Err(invalid_cdb(offset_of!(MaintenanceCdb, length)).into());
    }
    let is_extended = is_set(context.cdb_as::<MaintenanceCdb>().flags, MaintenanceCdb::REPD);
    let supported = SupportedTmfs {
        functions: SupportedTmfs::ABORT_TASK
            | SupportedTmfs::ABORT_TASK_SET
            | bits_if(context.unit.profile().has_aca, SupportedTmfs::CLEAR_ACA)
            | SupportedTmfs::CLEAR_TASK_SET
            | SupportedTmfs::LOGICAL_UNIT_RESET
            | SupportedTmfs::QUERY_TASK,
        more_functions: SupportedTmfs::QUERY_ASYNCHRONOUS_EVENT
            | SupportedTmfs::QUERY_TASK_SET
            | SupportedTmfs::I_T_NEXUS_RESET,
        reserved: 0,
        additional_length: if is_extended { SupportedTmfs::EXTENDED_LEN } else { 0 },
    };
    let mut data = supported.as_bytes().to_vec();
    data.resize(data.len() + usize::from(supported.additional_length), 0);
    context.reply(&data, length(context))
}

/// Each port is a target port group of its own, with the same number as the port.
pub fn report_port_groups(context: &mut HandlerContext) -> HandlerResult {
    let mut data = vec![0; size_of::<PortGroupsHeader>()];
    match get_bits(
        context.cdb_as::<MaintenanceCdb>().service_action,
        MaintenanceCdb::PARAMETER_DATA_FORMAT,
    ) {
        MaintenanceCdb::LENGTH_ONLY_HEADER => {}
        MaintenanceCdb::EXTENDED_HEADER => {
            // The user decides how long a transition lasts, so the header gives no transition time.
            let extension = PortGroupsHeaderExtension {
                format_type: PortGroupsHeaderExtension::FORMAT_TYPE,
                ..Default::default()
            };
            data.extend(extension.as_bytes());
        }
        _ => {
            let sense = invalid_cdb(offset_of!(MaintenanceCdb, service_action));
            return Err(sense.highest_bit_of(MaintenanceCdb::PARAMETER_DATA_FORMAT).into());
        }
    }
    for port in Port::BOTH {
        let (alua, id) = (context.unit.alua(), u16::from(port.relative_id()).into());
        let group = PortGroupDescriptor {
            state: bits_if(alua.preferred()[port as usize], PortGroupDescriptor::PREF)
                | alua.state(port) as u8,
            supported_states: PortGroupDescriptor::T_SUP
                | PortGroupDescriptor::U_SUP
                | PortGroupDescriptor::S_SUP
                | PortGroupDescriptor::AN_SUP
                | PortGroupDescriptor::AO_SUP,
            group: id,
            status_code: alua.cause(port) as u8,
            port_count: 1,
            ..Default::default()
        };
        data.extend(group.as_bytes());
        data.extend(
            TargetPortDescriptor { relative_target_port: id, ..Default::default() }.as_bytes(),
        );
    }
    context.reply(&with_length(data, byte_range!(PortGroupsHeader, data_length)), length(context))
}

pub fn set_port_groups(context: &mut HandlerContext) -> HandlerResult {
    use AluaState::{NonOptimized, Optimized, Standby, Unavailable};
    const HEADER_LEN: usize = size_of::<PortGroupsHeader>();
    const DESCRIPTOR_LEN: usize = size_of::<SetPortGroupDescriptor>();
    let len = length(context);
    if len == 0 {
        return Ok(NextStep::Done);
    } else if !len.is_multiple_of(DESCRIPTOR_LEN)
        || len > HEADER_LEN + DESCRIPTOR_LEN * Port::BOTH.len()
    {
        return Err(invalid_cdb(offset_of!(MaintenanceCdb, length)).into());
    }
    let list = context.read_data_out(len)?;
    let mut changes: Vec<(Port, AluaState)> = Vec::new();
    for at in (HEADER_LEN..len).step_by(DESCRIPTOR_LEN) {
        let descriptor: SetPortGroupDescriptor = read_padded(&list[at..]);
        let state =
            [Optimized, NonOptimized, Standby, Unavailable].get(usize::from(descriptor.state));
        let port = Port::from_relative_id(descriptor.group.get().into())
            .filter(|port| changes.iter().all(|(seen, _)| seen != port));
        changes.push((
            port.ok_or(invalid_parameter(at + offset_of!(SetPortGroupDescriptor, group)))?,
            *state.ok_or(
                invalid_parameter(at).highest_bit_of(SetPortGroupDescriptor::ACCESS_STATE),
            )?,
        ));
    }
    for (port, state) in changes {
        context.unit.set_access_state(port, state, Some(context.nexus));
    }
    NextStep::save_if(true)
}

pub fn report_timestamp(context: &mut HandlerContext) -> HandlerResult {
    let timestamp = context.unit.timestamp();
    let data = TimestampData {
        data_length: saturate16(size_of::<TimestampData>() - offset_of!(TimestampData, origin))
            .into(),
        origin: timestamp.origin(),
        millis: U48::saturating(timestamp.millis(context.unit.now())),
        ..Default::default()
    };
    context.reply(data.as_bytes(), length(context))
}

pub fn set_timestamp(context: &mut HandlerContext) -> HandlerResult {
    let list = match length(context) {
        0 => return Ok(NextStep::Done),
        len if len == size_of::<TimestampData>() => context.read_data_out(len)?,
        _ => {
            return Err(sense::PARAMETER_LIST_LENGTH_ERROR
                .in_cdb(offset_of!(MaintenanceCdb, length))
                .into());
        }
    };
    let millis = read_padded::<TimestampData>(&list).millis.get();
    if millis > TimestampData::MAX_MILLIS {
        return Err(invalid_parameter(offset_of!(TimestampData, millis)).into());
    }
    context.unit.set_timestamp(millis, context.nexus);
    Ok(NextStep::Done)
}
