//! RESERVE, RELEASE and PERSISTENT RESERVE IN and OUT (SSD400S.B §16.12, §16.13, §16.28, §16.35).

use super::context::Context;
use super::job::{Answer, Next};
use crate::profile::quirks::Quirks;
use crate::scsi::field::{get, put, size, with_length};
use crate::scsi::sense::{self, invalid_cdb, invalid_parameter};
use crate::scsi::{Ending, Port, Sense, TransportProtocol};
use crate::state::reservation::{
    MAX_REGISTRATIONS, NexusPath, Registration, ReservationAccess, ReservationType, Reservations,
};

const BASIC_LEN: usize = 24;
const TRANSPORT_ID_LEN: usize = 24;
const SAS: u8 = 0x06;
const ISCSI_DEVICE: u8 = 0x05;
const ISCSI_PORT: u8 = 0x45;
const MAX_LIST_LEN: usize = BASIC_LEN + 4 + MAX_REGISTRATIONS * TRANSPORT_ID_LEN;

// Byte 20 of the parameter list.
const SPEC_I_PT: u8 = 0x08;
const ALL_TG_PT: u8 = 0x04;
const APTPL: u8 = 0x01;

impl Context<'_> {
    fn path(&self) -> NexusPath {
        self.unit.reservations().path(self.nexus)
    }
}

/// How RESERVE and RELEASE end while there are registrations, if they do not go ahead.
fn beside_registrations(context: &Context) -> Option<Answer> {
    let reservations = context.unit.reservations();
    // SPC-3 lets one who has access anyway send them, to no effect.
    let harmless = !context.unit.has_quirk(Quirks::SPC2_RESERVE)
        && reservations.kind().is_some()
        && !reservations.conflicts(context.nexus, ReservationAccess::Write);
    (!reservations.registrations().is_empty())
        .then(|| if harmless { Ok(Next::Done) } else { Err(Ending::CONFLICT) })
}

pub fn reserve_unit(context: &mut Context) -> Answer {
    if let Some(answer) = beside_registrations(context) {
        return answer;
    }
    // The gate has refused anyone but the holder of an earlier RESERVE.
    context.unit.reserve_unit(context.nexus);
    Ok(Next::Done)
}

pub fn release_unit(context: &mut Context) -> Answer {
    beside_registrations(context).unwrap_or_else(|| {
        context.unit.release_unit(context.nexus);
        Ok(Next::Done)
    })
}

/// Even the holder of a RESERVE cannot use persistent reservations.
fn check_unreserved(context: &Context) -> Result<(), Ending> {
    context.unit.reservations().unit_holder().map_or(Ok(()), |_| Err(Ending::CONFLICT))
}

/// The persistent reservations, for PERSISTENT RESERVE IN.
fn persistent<'a>(context: &'a Context) -> Result<&'a Reservations, Ending> {
    if !context.unit.has_quirk(Quirks::SPC2_RESERVE) {
        check_unreserved(context)?;
    }
    Ok(context.unit.reservations())
}

/// Answers with the generation, and the list that `describe` makes.
fn report(context: &mut Context, describe: impl FnOnce(&Reservations) -> Vec<u8>) -> Answer {
    let reservations = persistent(context)?;
    let data =
        [&reservations.generation().to_be_bytes()[..], &[0; 4], &describe(reservations)].concat();
    context.reply(&with_length(data, 4..=7), context.cdb.size(7..=8))
}

pub fn read_keys(context: &mut Context) -> Answer {
    report(context, |all| {
        all.registrations().iter().flat_map(|one| one.key.to_be_bytes()).collect()
    })
}

pub fn read_reservation(context: &mut Context) -> Answer {
    report(context, |all| {
        let descriptor = |kind: ReservationType| {
            [all.holder_key().to_be_bytes(), [0, 0, 0, 0, 0, kind.0, 0, 0]].concat()
        };
        all.kind().map(descriptor).unwrap_or_default()
    })
}

pub fn read_full_status(context: &mut Context) -> Answer {
    report(context, |all| {
        let descriptors = all.registrations().iter().flat_map(|one| {
            let mut descriptor = [0; 24 + TRANSPORT_ID_LEN];
            put(&mut descriptor, 0..=7, one.key);
            if let Some(kind) = all.kind().filter(|_| all.holds(one.path)) {
                descriptor[12..14].copy_from_slice(&[0x01, kind.0]);
            }
            descriptor[19] = one.path.port.relative_id();
            put(&mut descriptor, 20..=23, TRANSPORT_ID_LEN);
            descriptor[24] = SAS;
            put(&mut descriptor, 28..=35, one.path.initiator);
            descriptor
        });
        descriptors.collect()
    })
}

pub fn report_capabilities(context: &mut Context) -> Answer {
    let aptpl = persistent(context)?.is_persistent();
    let types =
        context.unit.profile().reservation_types.iter().fold(0u16, |mask, kind| mask | 1 << kind);
    let compatible = !context.unit.has_quirk(Quirks::SPC2_RESERVE);
    // CRH, SIP_C, ATP_C and PTPL_C; TMV, ALLOW COMMANDS and PTPL_A.
    let flags =
        [u8::from(compatible) << 4 | 0x0d, if compatible { 0xb0 } else { 0x90 } | u8::from(aptpl)];
    context.reply(&[[0, 8], flags, types.to_le_bytes(), [0, 0]].concat(), context.cdb.size(7..=8))
}

/// The parameter list of PERSISTENT RESERVE OUT.
struct Parameters {
    key: u64,
    service_action_key: u64,
    flags: u8,
    /// The initiators that SPEC_I_PT names.
    initiators: Vec<(u64, usize)>,
}

/// The manual has only the last two bytes of the PARAMETER LIST LENGTH.
fn length_error(context: &Context) -> Ending {
    let at = if context.unit.has_quirk(Quirks::SPC2_RESERVE) { 7 } else { 5 };
    sense::PARAMETER_LIST_LENGTH_ERROR.in_cdb(at).into()
}

fn fetch(context: &mut Context) -> Result<Vec<u8>, Ending> {
    check_unreserved(context)?;
    match context.cdb.size(5..=8) {
        len @ BASIC_LEN..=MAX_LIST_LEN => context.read_data_out(len),
        _ => Err(length_error(context)),
    }
}

/// `specifies` says whether the service action takes SPEC_I_PT.
fn parameters(context: &mut Context, specifies: bool) -> Result<Parameters, Ending> {
    let list = fetch(context)?;
    let flags = list[20];
    let reserved = flags & !(ALL_TG_PT | APTPL | if specifies { SPEC_I_PT } else { 0 });
    if reserved != 0 {
        return Err(invalid_parameter(20).highest_of(reserved).into());
    } else if list[21] != 0 {
        return Err(invalid_parameter(21).into());
    }
    let initiators = match flags & SPEC_I_PT {
        0 if list.len() == BASIC_LEN => Vec::new(),
        SPEC_I_PT if list.len() >= BASIC_LEN + 4 => transport_ids(&list, BASIC_LEN, context)?,
        _ => return Err(length_error(context)),
    };
    Ok(Parameters {
        key: get(&list, 0..=7),
        service_action_key: get(&list, 8..=15),
        flags,
        initiators,
    })
}

/// The SAS addresses, and the places, of the TransportIDs that follow a length field at `at`. A host
/// that has a name may give others by theirs.
fn transport_ids(list: &[u8], at: usize, context: &Context) -> Result<Vec<(u64, usize)>, Sense> {
    let sender = context.nexus;
    let (len, mut found) = (size(get(list, at..=at + 3)), Vec::new());
    let mut rest = list[at + 4..].get(..len).ok_or(invalid_parameter(at))?;
    while let Some(id) = rest.get(..TRANSPORT_ID_LEN) {
        let place = at + 4 + len - rest.len();
        let (address, used) = match id[0] {
            SAS => (get(id, 4..=11), TRANSPORT_ID_LEN),
            // SPC-4 7.6.4.6: the name ends in a zero, or is followed by its session's ISID.
            ISCSI_DEVICE | ISCSI_PORT if sender.protocol() == TransportProtocol::Iscsi => {
                let text = rest
                    .get(4..4 + size(get(id, 2..=3)))
                    .filter(|text| text.len() >= 20 && text.len() % 4 == 0)
                    .ok_or(invalid_parameter(place + 2))?;
                let name = text.split(|byte| *byte == 0).next().unwrap_or_default();
                (context.unit.iscsi_address(&String::from_utf8_lossy(name), sender), 4 + text.len())
            }
            _ => return Err(invalid_parameter(place)),
        };
        found.push((address, place));
        rest = &rest[used..];
    }
    if rest.is_empty() { Ok(found) } else { Err(invalid_parameter(at)) }
}

/// The parameters of a service action that only a registered nexus with the right key may send.
fn from_registrant(context: &mut Context) -> Result<Parameters, Ending> {
    let parameters = parameters(context, false)?;
    let registered = context.unit.reservations().key(context.path()) == Some(parameters.key);
    if registered { Ok(parameters) } else { Err(Ending::CONFLICT) }
}

fn kind(context: &Context) -> Result<ReservationType, Sense> {
    let kind = ReservationType(context.cdb[2]);
    if context.unit.profile().reservation_types.contains(&kind.0) {
        return Ok(kind);
    }
    Err(invalid_cdb(2).bit(if kind.0 > 0x0f { 7 } else { 3 }))
}

/// Tells those whom a change concerns. With APTPL, before or after, the change goes to disk first.
pub fn register(context: &mut Context) -> Answer {
    let parameters = parameters(context, true)?;
    register_paths(context, &parameters, Some(parameters.key))
}

pub fn register_and_ignore(context: &mut Context) -> Answer {
    let parameters = parameters(context, false)?;
    register_paths(context, &parameters, None)
}

/// `expected` is the key that the nexus must have so far; zero means none.
fn register_paths(context: &mut Context, parameters: &Parameters, expected: Option<u64>) -> Answer {
    let (nexus, reservations) = (context.nexus, context.unit.reservations());
    let ports =
        if parameters.flags & ALL_TG_PT != 0 { Port::BOTH.to_vec() } else { vec![nexus.port()] };
    let mut paths: Vec<NexusPath> =
        ports.iter().map(|&port| reservations.path(nexus.via(port))).collect();
    if expected
        .is_some_and(|key| paths.iter().any(|&path| reservations.key(path).unwrap_or(0) != key))
    {
        return Err(Ending::CONFLICT);
    } else if parameters.flags & SPEC_I_PT != 0 && expected != Some(0) {
        return Err(invalid_parameter(20).bit(3).into());
    }
    let registered = paths.iter().any(|&path| reservations.key(path).is_some());
    if !registered && parameters.service_action_key == 0 {
        // It has nothing to unregister, and so no say in APTPL.
        context.unit.register_nothing();
        return Ok(Next::Done);
    }
    for &(initiator, place) in &parameters.initiators {
        for path in ports.iter().map(|&port| NexusPath { initiator, port }) {
            if reservations.key(path).is_some() {
                return Err(invalid_parameter(place).into());
            } else if !paths.contains(&path) {
                paths.push(path);
            }
        }
    }
    let (key, aptpl) = (parameters.service_action_key, parameters.flags & APTPL != 0);
    let must_save = context.unit.register(nexus, &paths, key, aptpl)?;
    context.save_change_if(must_save)
}

pub fn reserve(context: &mut Context) -> Answer {
    check_unreserved(context)?;
    let kind = kind(context)?;
    from_registrant(context)?;
    let must_save = context.unit.reserve(context.nexus, kind)?;
    context.save_change_if(must_save)
}

pub fn release(context: &mut Context) -> Answer {
    from_registrant(context)?;
    let kind = kind(context).ok();
    let must_save = context.unit.release(context.nexus, kind)?;
    context.save_change_if(must_save)
}

pub fn clear(context: &mut Context) -> Answer {
    from_registrant(context)?;
    let must_save = context.unit.clear_reservations(context.nexus)?;
    context.save_change_if(must_save)
}

pub fn preempt(context: &mut Context) -> Answer {
    preempt_registrations(context, false)
}

pub fn preempt_and_abort(context: &mut Context) -> Answer {
    preempt_registrations(context, true)
}

fn preempt_registrations(context: &mut Context, aborts: bool) -> Answer {
    let (key, kind) = (from_registrant(context)?.service_action_key, kind(context));
    let must_save = context.unit.preempt(context.nexus, key, kind, aborts.then_some(context.id))?;
    context.fences |= aborts;
    context.save_change_if(must_save)
}

pub fn register_and_move(context: &mut Context) -> Answer {
    let list = fetch(context)?;
    let (asker, reservations) = (context.path(), context.unit.reservations());
    let kind = match reservations.kind() {
        _ if reservations.key(asker) != Some(get(&list, 0..=7)) => return Err(Ending::CONFLICT),
        None => return Err(invalid_cdb(1).bit(4).into()),
        Some(kind) if reservations.holds(asker) && !kind.is_held_by_all() => kind,
        Some(_) => return Err(Ending::CONFLICT),
    };
    let key = Some(get(&list, 8..=15)).filter(|&key| key != 0).ok_or(invalid_parameter(8))?;
    let port = Port::from_relative_id(get(&list, 18..=19)).ok_or(invalid_parameter(18))?;
    let initiator = match transport_ids(&list, 20, context)?[..] {
        [(initiator, _)] if initiator != asker.initiator => initiator,
        [_] => return Err(invalid_parameter(24).into()),
        _ => return Err(invalid_parameter(20).into()),
    };
    let new_holder = Registration { path: NexusPath { initiator, port }, key };
    let (unregister, aptpl) = (list[17] & 0x02 != 0, list[17] & APTPL != 0);
    let must_save =
        context.unit.register_and_move(context.nexus, new_holder, kind, unregister, aptpl)?;
    context.save_change_if(must_save)
}
