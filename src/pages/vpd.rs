//! Vital product data (SSD400S.B §16.5.1.2 to §16.5.1.13).

#![expect(clippy::ptr_arg, reason = "the pages share a signature, and some of them grow")]

use crate::profile::definition::Profile;
use crate::profile::limits::Limits;
use crate::profile::quirks::Quirks;
use crate::scsi::answers::descriptors;
use crate::scsi::field::{get, put, put_text, with_length};
use crate::scsi::mode_pages::provisioning::THRESHOLD_EXPONENT;
use crate::scsi::{Port, sense};
use crate::state::copy::MAX_CONCURRENT_COPIES;
use crate::state::power::PowerCondition;
use crate::state::readiness::ReadinessState;
use crate::unit::Unit;
use crate::unit::constants::{
    BLOCK_TO_BLOCK_SEGMENT, COMPONENT_TEXT, FIRMWARE_TEXT, IDENTIFICATION_CSCD,
    MAX_CSCD_DESCRIPTORS, MAX_DESCRIPTOR_LIST_LEN, MAX_SEGMENT_DESCRIPTORS, START_TIMES,
    UNMAP_GRANULARITY_BYTES,
};

/// What fills in a page that starts as its header.
type Fill = fn(&Unit, Port, &mut Vec<u8>);

/// The pages that the drive can make: the code, the least length with the header, and the contents.
const PAGES: [(u8, usize, Fill); 13] = [
    (0x00, 4, |unit, _, page| page.extend(unit.profile().vpd_pages.keys())),
    (0x03, 208, firmware),
    (0x80, 4, serial_number),
    (0x83, 4, device_identification),
    (0x86, 64, extended_inquiry),
    // All mode pages are shared.
    (0x87, 4, |_, _, page| page.extend([0x3f, 0xff, 0x80, 0])),
    (0x88, 4, scsi_ports),
    (0x8a, 18, power_conditions),
    (0x8f, 4, |unit, _, page| page.extend(third_party_copy(unit.profile()))),
    (0x90, 4, protocol_information),
    (0xb0, 64, block_limits),
    (0xb2, 8, provisioning),
    (0xd2, 4, components),
];

pub fn can_make(code: u8) -> bool {
    PAGES.iter().any(|page| page.0 == code)
}

pub fn render(unit: &Unit, port: Port, code: u8) -> Option<Vec<u8>> {
    let Some(mut page) = unit.profile().vpd_pages.get(&code)?.given(port) else {
        let &(_, len, fill) = PAGES.iter().find(|page| page.0 == code)?;
        let mut page = vec![0; len];
        page[1] = code;
        fill(unit, port, &mut page);
        return Some(with_length(page, 2..=3));
    };
    // The profile's atomic lengths are for its own block length, and may be too long for another.
    if code == 0xb0 && unit.medium().format().block_length != unit.profile().block_length {
        let Limits { atomic, atomic_granularity, atomic_boundary, .. } = unit.limits();
        for (at, most) in [(44, atomic), (52, atomic_granularity), (60, atomic_boundary)] {
            if page.len() >= at + 4 && get(&page, at..=at + 3) > most {
                put(&mut page, at..=at + 3, most);
            }
        }
    }
    Some(page)
}

/// Whether page 83h, on either port, has a designator with the code set, association, type and
/// value of this designation descriptor (SPC-4 6.4.5.6).
pub fn has_designator(unit: &Unit, wanted: &[u8]) -> bool {
    let key = |one: &[u8]| {
        let value = one.get(3..4 + usize::from(*one.get(3)?))?;
        Some((one[0] & 0x0f, one[1] & 0x3f, value.to_vec()))
    };
    let mut pages = Port::BOTH.into_iter().filter_map(|port| render(unit, port, 0x83));
    pages.any(|page| {
        descriptors(&page[4..]).any(|one| key(one).is_some_and(|it| Some(it) == key(wanted)))
    })
}

fn serial_number(unit: &Unit, _: Port, page: &mut Vec<u8>) {
    let serial = &unit.persistent().identity.serial;
    let padded = if unit.has_quirk(Quirks::LEFT_ALIGNED_SERIAL) {
        format!("{serial:<16}")
    } else {
        format!("{serial:>16}")
    };
    page.extend(padded.bytes());
}

fn protocol_information(_: &Unit, _: Port, page: &mut Vec<u8>) {
    for port in Port::BOTH {
        page.extend([0, port.relative_id(), 0x06, 0, 0, 0, 0, 4, 0, 0, 0, 0]);
    }
}

/// Table 42.
fn firmware(unit: &Unit, _: Port, page: &mut Vec<u8>) {
    let revision = unit.microcode().revision();
    put_text(page, 24..=35, &format!("SSD400SB{revision}"));
    // The major version, and the build number.
    (page[41], page[51]) = (1, 1);
    for (first, last, text) in FIRMWARE_TEXT {
        put_text(page, first..=last, text);
    }
    page[171] = match unit.readiness().state() {
        ReadinessState::Ready if unit.medium().is_valid() => 5,
        ReadinessState::Ready => 1,
        ReadinessState::Stopped => 7,
        ReadinessState::AwaitingNotify => 8,
        _ => 2,
    };
    // Idle functions are enabled.
    page[173] = 1;
    if page[171] == 1 {
        put(page, 176..=179, 0xf701u16);
    }
    if let Some(failure) = unit.hardware_failure() {
        page[171] = 0;
        put(page, 180..=183, failure.unit_error_code());
    }
    page[187] = if unit.microcode().is_saved_revision_active() { 2 } else { 3 };
    put_text(page, 188..=195, revision);
}

/// A designation descriptor, from its first two bytes and its designator.
fn designator(start: [u8; 2], value: &[u8]) -> Vec<u8> {
    with_length([&start, &[0, 0], value].concat(), 3..=3)
}

fn port_designator(unit: &Unit, port: Port) -> Vec<u8> {
    designator([0x61, 0x93], &unit.persistent().identity.port_address(port).to_be_bytes())
}

/// Table 44.
fn device_identification(unit: &Unit, port: Port, page: &mut Vec<u8>) {
    let (name, id) = (unit.persistent().identity.name(), [0, 0, 0, port.relative_id()]);
    page.extend(designator([0x01, 0x03], &name.to_be_bytes()));
    page.extend(port_designator(unit, port));
    page.extend(designator([0x61, 0x94], &id));
    if unit.profile().alua {
        page.extend(designator([0x61, 0x95], &id));
    }
    // The manual sets PIV here, and names no protocol.
    let protocol = if unit.has_quirk(Quirks::NO_DEVICE_PROTOCOL) { 0x01 } else { 0x61 };
    let name = unit.persistent().identity.device_name();
    page.extend(designator([protocol, 0xa3], &name.to_be_bytes()));
    page.extend(designator([0x03, 0x28], format!("naa.{name:016X}\0\0\0\0").as_bytes()));
    page.extend(&unit.profile().extra_designators);
}

fn scsi_ports(unit: &Unit, _: Port, page: &mut Vec<u8>) {
    for port in Port::BOTH {
        page.extend([0, 0, 0, port.relative_id(), 0, 0, 0, 0, 0, 0, 0, 0x0c]);
        page.extend(port_designator(unit, port));
    }
}

/// Table 46.
fn power_conditions(_: &Unit, _: Port, page: &mut Vec<u8>) {
    (page[4], page[5]) = (0x03, 0x07);
    put(page, 6..=7, START_TIMES.from_stopped.as_millis());
    for (at, condition) in [12, 14, 16, 10, 8].into_iter().zip(PowerCondition::LOW_POWER) {
        put(page, at..=at + 1, condition.recovery_millis());
    }
}

/// Table 50.
fn components(unit: &Unit, _: Port, page: &mut Vec<u8>) {
    for (index, text) in COMPONENT_TEXT.into_iter().enumerate() {
        let serial = format!("C{}{}", index / 3 + 1, unit.persistent().identity.serial);
        let text = match text {
            _ if unit.readiness().state() != ReadinessState::Ready => "",
            "" => &serial,
            text => text,
        };
        page.push(19);
        page.extend(text.bytes().chain([b' '; 18]).take(18).chain([0]));
    }
}

fn extended_inquiry(unit: &Unit, _: Port, page: &mut Vec<u8>) {
    // Microcode is activated before the command ends; the types with all three checks; GROUP_SUP,
    // HEADSUP, ORDSUP and SIMPSUP; WU_SUP, CRD_SUP and V_SUP.
    let types = [0x40, 0x47, 0x4f, 0x7f][unit.profile().highest_protection as usize];
    page[4..=6].copy_from_slice(&[
        types,
        0x17,
        if unit.profile().has_write_long() { 0x0c } else { 0 },
    ]);
    page[6] |= u8::from(unit.profile().volatile_cache);
    put(page, 10..=11, unit.self_test_time(true).as_secs().div_ceil(60));
    // POA_SUP and HRA_SUP, and the longest sense data.
    page[12] = if unit.profile().write_buffer_modes.contains(&0x0d) { 0xc0 } else { 0 };
    put(page, 13..=13, sense::MAX_LEN);
}

/// The fields of a command that the drive lacks are zero.
fn block_limits(unit: &Unit, _: Port, page: &mut Vec<u8>) {
    let (profile, limits) = (unit.profile(), unit.limits());
    let has = |family, form| profile.commands.has(family, form);
    if profile.thin || unit.physical_exponent() > 0 {
        put(page, 6..=7, 1u32 << unit.physical_exponent());
    }
    put(page, 8..=11, limits.transfer);
    put(page, 12..=15, limits.optimal_transfer);
    if has("unmap", "") {
        put(page, 20..=23, limits.unmap);
        put(page, 24..=27, limits.unmap_descriptors);
    }
    if profile.thin {
        let granularity =
            unit.medium().format().blocks_in(UNMAP_GRANULARITY_BYTES).next_power_of_two();
        put(page, 28..=31, granularity);
        // UGAVALID.
        put(page, 32..=35, 1 << 31 | (u64::from(unit.lowest_aligned_lba()) % granularity));
    }
    if ["10", "16", "32"].into_iter().any(|form| has("write-same", form)) {
        page[4] = (!limits.write_same_to_end).into();
        put(page, 36..=43, limits.write_same);
    }
    if has("compare-and-write", "") {
        put(page, 5..=5, limits.compare_and_write);
    }
    if has("write-atomic", "16") {
        put(page, 44..=47, limits.atomic);
    }
}

/// SBC-4 6.6.7.
fn provisioning(unit: &Unit, _: Port, page: &mut Vec<u8>) {
    // LBPU, LBPWS and LBPWS10; LBPRZ; thin provisioning.
    let ways =
        unit.profile().ways_to_unmap().into_iter().fold(0, |bits, way| bits << 1 | u8::from(way));
    let flags = ways << 5 | u8::from(unit.profile().unmapped_reads_zeros) << 2;
    match unit.profile().thin {
        true => page[4..=6].copy_from_slice(&[THRESHOLD_EXPONENT, flags, 0x02]),
        false => page[5] = flags & 0x80,
    }
}

/// SPC-4 7.8.17.
pub fn third_party_copy(profile: &Profile) -> Vec<u8> {
    let results = [
        (0x00, "receive-copy-status", "lid1"),
        (0x03, "receive-copy-operating-parameters", ""),
        (0x04, "receive-copy-failure-details", "lid1"),
    ];
    let actions =
        results.into_iter().filter(|(_, family, form)| profile.commands.has(family, form));
    let actions: Vec<u8> = actions.map(|(action, ..)| action).collect();
    let mut commands = vec![0, 0x83, 1, 0x00];
    if !actions.is_empty() {
        commands.extend(with_length([&[0x84, 0], &actions[..]].concat(), 1..=1));
    }
    let mut commands = with_length(commands, 0..=0);
    commands.resize(commands.len().next_multiple_of(4), 0);
    let (mut limits, mut general) = ([0; 28], [0; 32]);
    put(&mut limits, 4..=5, MAX_CSCD_DESCRIPTORS);
    put(&mut limits, 6..=7, MAX_SEGMENT_DESCRIPTORS);
    put(&mut limits, 8..=11, MAX_DESCRIPTOR_LIST_LEN);
    (general[3], general[7]) = (MAX_CONCURRENT_COPIES, MAX_CONCURRENT_COPIES);
    let descriptors: [(u16, &[u8]); 5] = [
        // The commands with their service actions, the types of descriptor, and the ID of this unit.
        (0x0001, &commands),
        (0x0004, &limits),
        (0x0008, &[2, BLOCK_TO_BLOCK_SEGMENT, IDENTIFICATION_CSCD, 0]),
        (0x000c, &[0, 2, 0xff, 0xff]),
        (0x8001, &general),
    ];
    let encode = |(kind, body): (u16, &[u8])| {
        with_length([&kind.to_be_bytes(), &[0, 0], body].concat(), 2..=3)
    };
    descriptors.into_iter().flat_map(encode).collect()
}
