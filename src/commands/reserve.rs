//! RESERVE, RELEASE and PERSISTENT RESERVE IN and OUT (SSD400S.B §16.12, §16.13, §16.28, §16.35).

use std::mem::offset_of;

use zerocopy::IntoBytes;

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use super::reserved_bytes::check_reserved;
use crate::profile::quirks::Quirks;
use crate::scsi::field::{saturate16, saturate32, to_usize};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::wire::fields::{be_number, is_set};
use crate::scsi::wire::primary_cdbs::PrOutCdb;
use crate::scsi::wire::reservations::{
    FullStatusDescriptor, ISCSI_DEVICE_ID, ISCSI_PORT_ID, IscsiTransportIdHeader,
    MIN_TRANSPORT_ID_LEN, PrCapabilities, PrInHeader, PrOutParameters, RegisterAndMoveParameters,
    ReservationDescriptor, SAS_ID, SasTransportId,
};
use crate::scsi::wire::{bits_if, primary_cdbs, read_padded};
use crate::scsi::{CommandResult, Port, Sense, TransportProtocol};
use crate::state::reservation::{
    MAX_REGISTRATIONS, NexusPath, Registration, ReservationAccess, ReservationType, Reservations,
};

/// The length of a PERSISTENT RESERVE OUT parameter list that has no TransportIDs.
const BASIC_LEN: usize = size_of::<PrOutParameters>();
/// The size of the length field that precedes a list of TransportIDs.
const LENGTH_FIELD_LEN: usize = size_of::<u32>();
const MAX_LIST_LEN: usize =
    BASIC_LEN + LENGTH_FIELD_LEN + MAX_REGISTRATIONS * size_of::<SasTransportId>();

impl HandlerContext<'_> {
    /// The command's nexus as the reservations identify it: by the initiator's SAS address and the target port.
    fn path(&self) -> NexusPath {
        self.unit.reservations().path(self.nexus)
    }
}

/// The result of RESERVE or RELEASE while any nexus is registered. `None` if there are no registrations.
fn result_if_registered(context: &HandlerContext) -> Option<HandlerResult> {
    let reservations = context.unit.reservations();
    // SPC-3 accepts both commands from a nexus that already has access. They then have no effect.
    let is_no_op = !context.unit.has_quirk(Quirks::SPC2_RESERVE)
        && reservations.kind().is_some()
        && !reservations.conflicts(context.nexus, ReservationAccess::Write);
    (!reservations.registrations().is_empty()).then(|| {
        if is_no_op { Ok(NextStep::Done) } else { Err(CommandResult::RESERVATION_CONFLICT) }
    })
}

pub fn reserve_unit(context: &mut HandlerContext) -> HandlerResult {
    if let Some(answer) = result_if_registered(context) {
        return answer;
    }
    // If another nexus held an earlier RESERVE, admission has already rejected this command.
    context.unit.reserve_unit(context.nexus);
    Ok(NextStep::Done)
}

pub fn release_unit(context: &mut HandlerContext) -> HandlerResult {
    result_if_registered(context).unwrap_or_else(|| {
        context.unit.release_unit(context.nexus);
        Ok(NextStep::Done)
    })
}

/// Even the holder of a RESERVE cannot use persistent reservations.
fn check_unreserved(context: &HandlerContext) -> Result<(), CommandResult> {
    context
        .unit
        .reservations()
        .unit_holder()
        .map_or(Ok(()), |_| Err(CommandResult::RESERVATION_CONFLICT))
}

/// The persistent reservations, for PERSISTENT RESERVE IN.
fn reservations_for_pr_in<'a>(
    context: &'a HandlerContext,
) -> Result<&'a Reservations, CommandResult> {
    if !context.unit.has_quirk(Quirks::SPC2_RESERVE) {
        check_unreserved(context)?;
    }
    Ok(context.unit.reservations())
}

/// Replies with a [`PrInHeader`] and the list that `describe` returns.
fn report(
    context: &mut HandlerContext,
    describe: impl FnOnce(&Reservations) -> Vec<u8>,
) -> HandlerResult {
    let reservations = reservations_for_pr_in(context)?;
    let list = describe(reservations);
    let header = PrInHeader {
        generation: reservations.generation().into(),
        additional_length: saturate32(list.len()).into(),
    };
    context.reply(&[header.as_bytes(), &list].concat(), allocation_length(context))
}

/// The ALLOCATION LENGTH of PERSISTENT RESERVE IN.
fn allocation_length(context: &HandlerContext) -> usize {
    context.cdb.size(7..=8)
}

pub fn read_keys(context: &mut HandlerContext) -> HandlerResult {
    report(context, |reservations| {
        reservations
            .registrations()
            .iter()
            .flat_map(|registration| registration.key.to_be_bytes())
            .collect()
    })
}

pub fn read_reservation(context: &mut HandlerContext) -> HandlerResult {
    report(context, |reservations| {
        let Some(kind) = reservations.kind() else { return Vec::new() };
        let descriptor = ReservationDescriptor {
            key: reservations.holder_key().into(),
            scope_and_type: kind.0,
            ..Default::default()
        };
        descriptor.as_bytes().to_vec()
    })
}

pub fn read_full_status(context: &mut HandlerContext) -> HandlerResult {
    report(context, |reservations| {
        let descriptors = reservations.registrations().iter().flat_map(|registration| {
            let held = reservations.kind().filter(|_| reservations.holds(registration.path));
            let descriptor = FullStatusDescriptor {
                key: registration.key.into(),
                flags: bits_if(held.is_some(), FullStatusDescriptor::R_HOLDER),
                scope_and_type: held.map_or(0, |kind| kind.0),
                relative_target_port: u16::from(registration.path.port.relative_id()).into(),
                transport_id_length: saturate32(size_of::<SasTransportId>()).into(),
                ..Default::default()
            };
            let transport_id = SasTransportId {
                format_and_protocol: SAS_ID,
                sas_address: registration.path.initiator.into(),
                ..Default::default()
            };
            [descriptor.as_bytes(), transport_id.as_bytes()].concat()
        });
        descriptors.collect()
    })
}

pub fn report_capabilities(context: &mut HandlerContext) -> HandlerResult {
    let aptpl = reservations_for_pr_in(context)?.is_persistent();
    let types =
        context.unit.profile().reservation_types.iter().fold(0u16, |mask, kind| mask | 1 << kind);
    let compatible = !context.unit.has_quirk(Quirks::SPC2_RESERVE);
    let allowed = if compatible {
        PrCapabilities::ALLOWS_QUERIES
    } else {
        PrCapabilities::ALLOWS_TEST_UNIT_READY
    };
    let data = PrCapabilities {
        length: saturate16(size_of::<PrCapabilities>()).into(),
        capabilities: bits_if(compatible, PrCapabilities::CRH)
            | PrCapabilities::SIP_C
            | PrCapabilities::ATP_C
            | PrCapabilities::PTPL_C,
        flags: PrCapabilities::TMV | allowed | bits_if(aptpl, PrCapabilities::PTPL_A),
        type_mask: types.into(),
        ..Default::default()
    };
    context.reply(data.as_bytes(), allocation_length(context))
}

/// The checked parameter list of PERSISTENT RESERVE OUT.
struct PrOutRequest {
    key: u64,
    service_action_key: u64,
    flags: u8,
    /// The SAS address of each initiator that SPEC_I_PT names, and the offset of its TransportID in the list.
    initiators: Vec<(u64, usize)>,
}

/// The manual has only the last two bytes of the PARAMETER LIST LENGTH.
fn length_error(context: &HandlerContext) -> CommandResult {
    let unused_bytes = if context.unit.has_quirk(Quirks::SPC2_RESERVE) { 2 } else { 0 };
    sense::PARAMETER_LIST_LENGTH_ERROR
        .in_cdb(offset_of!(PrOutCdb, parameter_list_length) + unused_bytes)
        .into()
}

fn read_list(context: &mut HandlerContext) -> Result<Vec<u8>, CommandResult> {
    check_unreserved(context)?;
    match to_usize(context.cdb_as::<PrOutCdb>().parameter_list_length.get().into()) {
        len @ BASIC_LEN..=MAX_LIST_LEN => context.read_data_out(len),
        _ => Err(length_error(context)),
    }
}

fn parse_parameters(
    context: &mut HandlerContext,
    allows_spec_i_pt: bool,
) -> Result<PrOutRequest, CommandResult> {
    let list = read_list(context)?;
    let basic: PrOutParameters = read_padded(&list);
    let flags = basic.flags;
    let reserved = flags
        & !(PrOutParameters::ALL_TG_PT
            | PrOutParameters::APTPL
            | bits_if(allows_spec_i_pt, PrOutParameters::SPEC_I_PT));
    if reserved != 0 {
        return Err(invalid_parameter(offset_of!(PrOutParameters, flags))
            .highest_bit_of(reserved)
            .into());
    }
    check_reserved(&[basic.reserved], offset_of!(PrOutParameters, reserved))?;
    let initiators = match is_set(flags, PrOutParameters::SPEC_I_PT) {
        false if list.len() == BASIC_LEN => Vec::new(),
        true if list.len() >= BASIC_LEN + LENGTH_FIELD_LEN => {
            transport_ids(&list, BASIC_LEN, context)?
        }
        _ => return Err(length_error(context)),
    };
    Ok(PrOutRequest {
        key: basic.key.get(),
        service_action_key: basic.service_action_key.get(),
        flags,
        initiators,
    })
}

/// Parses the TransportIDs that follow the length field at offset `at`, and returns the SAS address and the offset
/// of each. Only an iSCSI initiator may name other initiators by their iSCSI names.
fn transport_ids(
    list: &[u8],
    at: usize,
    context: &HandlerContext,
) -> Result<Vec<(u64, usize)>, Sense> {
    let sender = context.nexus;
    let start = at + LENGTH_FIELD_LEN;
    let (len, mut found) = (to_usize(be_number(&list[at..start])), Vec::new());
    let mut rest = list[start..].get(..len).ok_or(invalid_parameter(at))?;
    while rest.len() >= MIN_TRANSPORT_ID_LEN {
        let offset = start + len - rest.len();
        let header: IscsiTransportIdHeader = read_padded(rest);
        let (address, used) = match header.format_and_protocol {
            SAS_ID => {
                (read_padded::<SasTransportId>(rest).sas_address.get(), size_of::<SasTransportId>())
            }
            ISCSI_DEVICE_ID | ISCSI_PORT_ID if sender.protocol() == TransportProtocol::Iscsi => {
                let id_len = size_of_val(&header) + usize::from(header.additional_length);
                let text = rest
                    .get(size_of_val(&header)..id_len)
                    .filter(|_| id_len >= MIN_TRANSPORT_ID_LEN && id_len.is_multiple_of(4))
                    .ok_or(invalid_parameter(
                        offset + offset_of!(IscsiTransportIdHeader, additional_length),
                    ))?;
                let name = text.split(|byte| *byte == 0).next().unwrap_or_default();
                (context.unit.iscsi_address(&String::from_utf8_lossy(name), sender), id_len)
            }
            _ => return Err(invalid_parameter(offset)),
        };
        found.push((address, offset));
        rest = &rest[used..];
    }
    if rest.is_empty() { Ok(found) } else { Err(invalid_parameter(at)) }
}

/// The parameters of a service action that only a registered nexus with the right key may send.
fn parse_registrant_parameters(
    context: &mut HandlerContext,
) -> Result<PrOutRequest, CommandResult> {
    let parameters = parse_parameters(context, false)?;
    let registered = context.unit.reservations().key(context.path()) == Some(parameters.key);
    if registered { Ok(parameters) } else { Err(CommandResult::RESERVATION_CONFLICT) }
}

fn requested_type(context: &HandlerContext) -> Result<ReservationType, Sense> {
    let kind = ReservationType(context.cdb_as::<PrOutCdb>().scope_and_type);
    if context.unit.profile().reservation_types.contains(&kind.0) {
        return Ok(kind);
    }
    let field = if is_set(kind.0, PrOutCdb::SCOPE) { PrOutCdb::SCOPE } else { PrOutCdb::TYPE };
    Err(invalid_cdb(offset_of!(PrOutCdb, scope_and_type)).highest_bit_of(field))
}

pub fn register(context: &mut HandlerContext) -> HandlerResult {
    let parameters = parse_parameters(context, true)?;
    register_paths(context, &parameters, Some(parameters.key))
}

pub fn register_and_ignore(context: &mut HandlerContext) -> HandlerResult {
    let parameters = parse_parameters(context, false)?;
    register_paths(context, &parameters, None)
}

/// `expected` is the key that the nexus must currently have, where zero means unregistered. `None` skips that check.
fn register_paths(
    context: &mut HandlerContext,
    parameters: &PrOutRequest,
    expected: Option<u64>,
) -> HandlerResult {
    let (nexus, reservations) = (context.nexus, context.unit.reservations());
    let ports = if is_set(parameters.flags, PrOutParameters::ALL_TG_PT) {
        Port::BOTH.to_vec()
    } else {
        vec![nexus.port()]
    };
    let mut paths: Vec<NexusPath> =
        ports.iter().map(|&port| reservations.path(nexus.via(port))).collect();
    if expected
        .is_some_and(|key| paths.iter().any(|&path| reservations.key(path).unwrap_or(0) != key))
    {
        return Err(CommandResult::RESERVATION_CONFLICT);
    } else if is_set(parameters.flags, PrOutParameters::SPEC_I_PT) && expected != Some(0) {
        return Err(invalid_parameter(offset_of!(PrOutParameters, flags))
            .highest_bit_of(PrOutParameters::SPEC_I_PT)
            .into());
    }
    let registered = paths.iter().any(|&path| reservations.key(path).is_some());
    if !registered && parameters.service_action_key == 0 {
        // The sender has nothing to unregister, so its APTPL bit is ignored.
        context.unit.register_nothing();
        return Ok(NextStep::Done);
    }
    for &(initiator, offset) in &parameters.initiators {
        for path in ports.iter().map(|&port| NexusPath { initiator, port }) {
            if reservations.key(path).is_some() {
                return Err(invalid_parameter(offset).into());
            } else if !paths.contains(&path) {
                paths.push(path);
            }
        }
    }
    let (key, aptpl) =
        (parameters.service_action_key, is_set(parameters.flags, PrOutParameters::APTPL));
    let must_save = context.unit.register(nexus, &paths, key, aptpl)?;
    context.save_change_if(must_save)
}

pub fn reserve(context: &mut HandlerContext) -> HandlerResult {
    check_unreserved(context)?;
    let kind = requested_type(context)?;
    parse_registrant_parameters(context)?;
    let must_save = context.unit.reserve(context.nexus, kind)?;
    context.save_change_if(must_save)
}

pub fn release(context: &mut HandlerContext) -> HandlerResult {
    parse_registrant_parameters(context)?;
    let kind = requested_type(context).ok();
    let must_save = context.unit.release(context.nexus, kind)?;
    context.save_change_if(must_save)
}

pub fn clear(context: &mut HandlerContext) -> HandlerResult {
    parse_registrant_parameters(context)?;
    let must_save = context.unit.clear_reservations(context.nexus)?;
    context.save_change_if(must_save)
}

pub fn preempt(context: &mut HandlerContext) -> HandlerResult {
    preempt_registrations(context, false)
}

pub fn preempt_and_abort(context: &mut HandlerContext) -> HandlerResult {
    preempt_registrations(context, true)
}

fn preempt_registrations(context: &mut HandlerContext, aborts: bool) -> HandlerResult {
    let (key, kind) =
        (parse_registrant_parameters(context)?.service_action_key, requested_type(context));
    let must_save = context.unit.preempt(context.nexus, key, kind, aborts.then_some(context.id))?;
    context.waits_for_aborts |= aborts;
    context.save_change_if(must_save)
}

pub fn register_and_move(context: &mut HandlerContext) -> HandlerResult {
    let list = read_list(context)?;
    let parameters: RegisterAndMoveParameters = read_padded(&list);
    let (sender, reservations) = (context.path(), context.unit.reservations());
    let kind = match reservations.kind() {
        _ if reservations.key(sender) != Some(parameters.key.get()) => {
            return Err(CommandResult::RESERVATION_CONFLICT);
        }
        None => {
            return Err(invalid_cdb(offset_of!(PrOutCdb, service_action))
                .highest_bit_of(primary_cdbs::SERVICE_ACTION)
                .into());
        }
        Some(kind) if reservations.holds(sender) && !kind.is_held_by_all() => kind,
        Some(_) => return Err(CommandResult::RESERVATION_CONFLICT),
    };
    let key = Some(parameters.service_action_key.get())
        .filter(|&key| key != 0)
        .ok_or(invalid_parameter(offset_of!(RegisterAndMoveParameters, service_action_key)))?;
    let port = Port::from_relative_id(parameters.relative_target_port.get().into())
        .ok_or(invalid_parameter(offset_of!(RegisterAndMoveParameters, relative_target_port)))?;
    let initiator = match transport_ids(
        &list,
        offset_of!(RegisterAndMoveParameters, transport_id_length),
        context,
    )?[..]
    {
        [(initiator, _)] if initiator != sender.initiator => initiator,
        [_] => return Err(invalid_parameter(size_of::<RegisterAndMoveParameters>()).into()),
        _ => {
            return Err(invalid_parameter(offset_of!(
                RegisterAndMoveParameters,
                transport_id_length
            ))
            .into());
        }
    };
    let new_holder = Registration { path: NexusPath { initiator, port }, key };
    let (unregister, aptpl) = (
        is_set(parameters.flags, RegisterAndMoveParameters::UNREG),
        is_set(parameters.flags, RegisterAndMoveParameters::APTPL),
    );
    let must_save =
        context.unit.register_and_move(context.nexus, new_holder, kind, unregister, aptpl)?;
    context.save_change_if(must_save)
}
