//! The log pages (SSD400S.B §16.7.2 to §16.7.17).

use zerocopy::IntoBytes;

use super::log_parameter::{BINARY, COUNTER, Parameter, TEXT, UNSAVED};
use super::{phy, standard_logs};

use crate::profile::quirks::Quirks;
use crate::scsi::field::{put, saturate8};
use crate::scsi::{Nexus, PageCode, Port};
use crate::state::self_test::{MAX_SELF_TESTS, SelfTestResult};
use crate::unit::Unit;
use crate::unit::constants::MANUFACTURE_DATE;
use crate::unit::defects::BlockOperation;
use crate::unit::saved::{APPLICATION_PARAMETER_LEN, APPLICATION_PARAMETERS};

pub const ALL_SUBPAGES: u8 = 0xff;
/// The default threshold of the temperature warning (§16.10.2).
const REFERENCE_TEMPERATURE: u8 = 70;

#[derive(Clone, Copy)]
pub struct Page {
    pub code: u8,
    pub subpage: u8,
    pub parameters: fn(&Unit, Nexus) -> Vec<Parameter>,
    /// What LOG SELECT clears (§16.6).
    pub reset: fn(&mut Unit, Nexus),
}

const fn page(code: u8, parameters: fn(&Unit, Nexus) -> Vec<Parameter>) -> Page {
    Page { code, subpage: 0, parameters, reset: |_, _| () }
}

const fn errors<const OPERATION: usize>(code: u8) -> Page {
    let parameters = |unit: &Unit, _| {
        let counters = &unit.persistent().logs.errors[OPERATION];
        let values = [
            counters.undelayed,
            counters.delayed(),
            counters.repeats,
            counters.recovered,
            counters.retries,
            counters.bytes,
            counters.unrecovered,
        ];
        (0..).zip(values).map(|(code, value)| Parameter::number(code, COUNTER, 8, value)).collect()
    };
    Page { code, subpage: 0, parameters, reset: |unit, _| unit.clear_error_counters(OPERATION) }
}

/// The pages that the drive can make.
static PAGES: [Page; 20] = [
    errors::<{ BlockOperation::Write as usize }>(0x02),
    errors::<{ BlockOperation::Read as usize }>(0x03),
    errors::<{ BlockOperation::Verify as usize }>(0x05),
    Page {
        code: 0x06,
        subpage: 0,
        parameters: |unit, _| {
            vec![Parameter::number(0, COUNTER, 8, unit.persistent().logs.non_medium_errors)]
        },
        reset: |unit, _| unit.clear_non_medium_errors(),
    },
    page(0x08, standard_logs::format_status),
    page(0x0c, standard_logs::provisioning),
    page(0x0d, temperature),
    Page { subpage: 1, ..page(0x0d, standard_logs::environment) },
    page(0x0e, start_stop_cycles),
    page(0x0f, application_client),
    page(0x10, self_tests),
    page(0x11, |unit, _| {
        vec![Parameter::new(1, BINARY, [0, 0, 0, saturate8(unit.flash().wear_percent())])]
    }),
    Page { code: 0x15, subpage: 0, parameters: background_scan, reset: reset_background_scan },
    Page { subpage: 1, ..page(0x15, standard_logs::pending_defects) },
    Page { code: 0x18, subpage: 0, parameters: ports, reset: reset_port },
    Page { reset: |unit, _| unit.clear_statistics(), ..page(0x19, standard_logs::statistics) },
    page(0x1a, power_transitions),
    page(0x2f, informational_exceptions),
    // Table 78 has nothing but reserved bytes.
    page(0x30, |_, _| vec![Parameter::new(0, COUNTER, [0; 0x2c])]),
    Page { code: 0x37, subpage: 0, parameters: miscellaneous, reset: reset_miscellaneous },
];

/// The page that the drive would make for this code.
pub fn made(code: PageCode) -> Option<&'static Page> {
    PAGES.iter().find(|page| PageCode::new(page.code, page.subpage) == code)
}

pub fn can_make(code: PageCode) -> bool {
    is_list(code) || made(code).is_some()
}

/// Whether a page is one that lists others.
pub fn is_list(code: PageCode) -> bool {
    code == PageCode::new(0, 0) || code.subpage == ALL_SUBPAGES
}

/// The body of such a page, on a drive with these pages in order.
pub fn list(asked: PageCode, codes: impl Iterator<Item = PageCode>) -> Vec<u8> {
    if asked.subpage == 0 {
        return codes.filter(|code| code.subpage == 0).map(|code| code.page).collect();
    }
    let codes: Vec<_> = codes
        .filter(|code| code.subpage != ALL_SUBPAGES && (asked.page == 0 || asked.page == code.page))
        .collect();
    let family = |family: &[PageCode]| {
        let subpages = family.iter().map(|code| code.subpage).chain([ALL_SUBPAGES]);
        subpages.flat_map(|subpage| [family[0].page, subpage]).collect::<Vec<_>>()
    };
    codes.chunk_by(|one, next| one.page == next.page).flat_map(family).collect()
}

fn temperature(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let values = (0..).zip([unit.health().record().temperature, REFERENCE_TEMPERATURE]);
    values
        .map(|(code, degrees)| Parameter::new(code, BINARY, [0, degrees]).in_manual(UNSAVED))
        .collect()
}

fn start_stop_cycles(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let mut parameters = vec![
        Parameter::new(1, TEXT, MANUFACTURE_DATE).in_manual(UNSAVED),
        Parameter::new(2, TEXT, unit.persistent().logs.accounting_date).in_manual(COUNTER),
    ];
    let [starts, loads] = unit.persistent().logs.cycles;
    if unit.has_quirk(Quirks::PLAIN_LOGS) || [starts, loads] != [0; 2] {
        let cycles = |(code, value)| Parameter::number(code, BINARY, 4, value).in_manual(UNSAVED);
        parameters.extend((3..).zip([0, starts, 0, loads]).map(cycles));
    }
    parameters
}

fn application_client(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let parameter = |code: u8| {
        let stored = unit.persistent().logs.application_client.get(&code);
        let value = stored.map_or(vec![0; APPLICATION_PARAMETER_LEN], |value| value.0.clone());
        Parameter::new(code.into(), 0x80 | BINARY, value).in_manual(0x80)
    };
    (0..APPLICATION_PARAMETERS).map(parameter).collect()
}

/// Table 66.
fn self_tests(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let results = (0..MAX_SELF_TESTS).map(|index| unit.self_tests().results().get(index));
    let parameter = |(code, result): (u16, Option<&SelfTestResult>)| {
        let mut value = [0; 16];
        if let Some(result) = result {
            (value[0], value[1]) = (result.code << 5 | result.result & 0xf, result.segment);
            let wraps = unit.has_quirk(Quirks::WRAPPING_HOURS);
            put(&mut value, 2..=3, if wraps { result.hours & 0xffff } else { result.hours });
            put(&mut value, 4..=11, result.lba.unwrap_or(u64::MAX));
            value[12..15].copy_from_slice(&result.sense);
        }
        Parameter::new(code, BINARY, value)
    };
    (1..).zip(results).map(parameter).collect()
}

fn background_scan(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let (scans, (status, progress)) = (unit.scan().log(), unit.scan().status(&unit.scan_context()));
    let mut value = [0; 12];
    put(&mut value, 0..=3, unit.power_on_seconds() / 60);
    value[5] = status;
    put(&mut value, 6..=7, scans.performed);
    put(&mut value, 8..=9, progress);
    let mut parameters = vec![Parameter::new(0, BINARY, value)];
    for (code, result) in (1..).zip(&scans.results) {
        let mut value = [0; 20];
        put(&mut value, 0..=3, result.minutes);
        value[4..7].copy_from_slice(&result.sense);
        if !unit.has_quirk(Quirks::PLAIN_LOGS) {
            value[4] |= (result.reassignment as u8) << 4;
        }
        put(&mut value, 12..=19, result.lba);
        parameters.push(Parameter::new(code, BINARY, value));
    }
    parameters
}

fn reset_background_scan(unit: &mut Unit, _: Nexus) {
    unit.clear_scan_log();
}

fn ports(unit: &Unit, asker: Nexus) -> Vec<Parameter> {
    Port::BOTH
        .map(|port| {
            Parameter::new(
                port.relative_id().into(),
                BINARY,
                phy::log_parameter(unit, asker, port).as_bytes(),
            )
        })
        .into()
}

fn reset_port(unit: &mut Unit, asker: Nexus) {
    unit.clear_phy_counters(asker.port());
}

/// Table 75, which has standby Z before standby Y.
fn power_transitions(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let counts = unit.persistent().logs.power_transitions;
    let order = [(1, 0), (2, 1), (3, 2), (4, 3), (8, 5), (9, 4)];
    order.map(|(code, condition)| Parameter::number(code, BINARY, 4, counts[condition])).into()
}

/// Tables 76 and 77.
fn informational_exceptions(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let (health, threshold) = (unit.health().record(), unit.settings().temperature_threshold);
    let [_, asc, ascq] = unit.current_exception().map_or([0; 3], |sense| sense.codes());
    let summary = [asc, ascq, health.temperature, threshold, health.highest_temperature, 0, 0, 0];
    let attributes = (1..)
        .zip(unit.health().attributes(unit.flash_health()))
        .zip(health.tripped)
        .map(|((code, (sense, percent)), tripped)| {
            Parameter::new(
                code,
                BINARY,
                [sense.asc, sense.ascq, saturate8(percent), tripped.into()],
            )
        });
    std::iter::once(Parameter::new(0, BINARY, summary)).chain(attributes).collect()
}

/// Table 79, whose byte numbers are eight more than these.
fn miscellaneous(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let (logs, health) = (&unit.persistent().logs, unit.health().record());
    let mut value = [0; 0x2c];
    put(&mut value, 0..=3, unit.power_on_hours());
    put(&mut value, 4..=11, logs.bytes_read);
    put(&mut value, 12..=19, logs.bytes_written);
    value[20] = health.highest_temperature;
    value[23] = saturate8(health.exceptions);
    value[24] = u8::from(health.media_exception) << 7 | u8::from(health.hardware_exception) << 6;
    put(&mut value, 25..=32, logs.read_commands);
    put(&mut value, 33..=40, logs.write_commands);
    vec![Parameter::new(0, COUNTER, value)]
}

fn reset_miscellaneous(unit: &mut Unit, _: Nexus) {
    unit.clear_miscellaneous_log();
}
