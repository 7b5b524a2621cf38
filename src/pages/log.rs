//! The table of log pages, and the pages that the SSD400S.B manual defines (§16.7.2 to §16.7.17). Table numbers refer
//! to that manual.

use zerocopy::IntoBytes;

use super::log_parameter::{BINARY, COUNTER, DISABLE_SAVE, DISABLE_UPDATE, LogParameter, TEXT};
use super::{phy, standard_logs};
use crate::profile::quirks::Quirks;
use crate::scsi::field::{low16, saturate8, saturate16, saturate32};
use crate::scsi::wire::bits_if;
use crate::scsi::wire::log_values::{
    BackgroundScanEntry, BackgroundScanStatus, ExceptionSummary, MiscellaneousCounters,
    SelfTestLogEntry, SmartAttributeEntry,
};
use crate::scsi::{Nexus, PageCode, Port};
use crate::state::power::PowerCondition;
use crate::state::self_test::{MAX_SELF_TESTS, SelfTestResult};
use crate::unit::Unit;
use crate::unit::constants::MANUFACTURE_DATE;
use crate::unit::defects::BlockOperation;
use crate::unit::saved::{APPLICATION_PARAMETER_LEN, APPLICATION_PARAMETERS};

/// The default threshold of the temperature warning (§16.10.2).
const REFERENCE_TEMPERATURE: u8 = 70;

/// A log page that the drive can generate.
pub struct LogPage {
    code: PageCode,
    /// Builds the page's parameters for the nexus that sent LOG SENSE.
    pub parameters: fn(&Unit, Nexus) -> Vec<LogParameter>,
    /// Resets the parameters that LOG SELECT can reset (§16.6).
    pub reset: fn(&mut Unit, Nexus),
}

impl LogPage {
    const fn new(page: u8, subpage: u8, parameters: fn(&Unit, Nexus) -> Vec<LogParameter>) -> Self {
        Self { code: PageCode::new(page, subpage), parameters, reset: |_, _| () }
    }

    const fn with_reset(self, reset: fn(&mut Unit, Nexus)) -> Self {
        Self { reset, ..self }
    }
}

/// The error counter page for writes, reads or verifies. `OPERATION` is a [`BlockOperation`].
const fn error_counter_page<const OPERATION: usize>(page: u8) -> LogPage {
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
        (0..)
            .zip(values)
            .map(|(code, value)| LogParameter::number(code, COUNTER, 8, value))
            .collect()
    };
    LogPage::new(page, 0, parameters).with_reset(|unit, _| unit.clear_error_counters(OPERATION))
}

static PAGES: [LogPage; 20] = [
    error_counter_page::<{ BlockOperation::Write as usize }>(0x02),
    error_counter_page::<{ BlockOperation::Read as usize }>(0x03),
    error_counter_page::<{ BlockOperation::Verify as usize }>(0x05),
    LogPage::new(0x06, 0, non_medium_errors).with_reset(|unit, _| unit.clear_non_medium_errors()),
    LogPage::new(0x08, 0, standard_logs::format_status),
    LogPage::new(0x0c, 0, standard_logs::provisioning),
    LogPage::new(0x0d, 0, temperature),
    LogPage::new(0x0d, 1, standard_logs::environmental_reporting),
    LogPage::new(0x0e, 0, start_stop_cycles),
    LogPage::new(0x0f, 0, application_client),
    LogPage::new(0x10, 0, self_test_results),
    LogPage::new(0x11, 0, solid_state_media),
    LogPage::new(0x15, 0, background_scan).with_reset(|unit, _| unit.clear_scan_log()),
    LogPage::new(0x15, 1, standard_logs::pending_defects),
    LogPage::new(0x18, 0, sas_ports)
        .with_reset(|unit, nexus| unit.clear_phy_counters(nexus.port())),
    LogPage::new(0x19, 0, standard_logs::statistics).with_reset(|unit, _| unit.clear_statistics()),
    LogPage::new(0x1a, 0, power_transitions),
    LogPage::new(0x2f, 0, informational_exceptions),
    // Table 78 has nothing but reserved bytes.
    LogPage::new(0x30, 0, |_, _| vec![LogParameter::new(0, COUNTER, [0; 0x2c])]),
    LogPage::new(0x37, 0, miscellaneous).with_reset(|unit, _| unit.clear_miscellaneous_log()),
];

/// Looks up a page that the drive can generate. The lists of supported pages are not in the table.
pub fn find_generated(code: PageCode) -> Option<&'static LogPage> {
    PAGES.iter().find(|page| page.code == code)
}

/// Whether the drive can generate this page, so that a profile does not have to give its bytes.
pub fn can_generate(code: PageCode) -> bool {
    is_supported_pages_list(code) || find_generated(code).is_some()
}

/// Whether a page is a list of supported pages or subpages.
pub fn is_supported_pages_list(code: PageCode) -> bool {
    code == PageCode::new(0, 0) || code.subpage == PageCode::ALL_SUBPAGES
}

/// The body of the list of supported pages with the code `requested`. `codes` are the drive's log pages, in order.
pub fn supported_pages(requested: PageCode, codes: impl Iterator<Item = PageCode>) -> Vec<u8> {
    if requested.subpage == 0 {
        return codes.filter(|code| code.subpage == 0).map(|code| code.page).collect();
    }
    let codes: Vec<_> = codes
        .filter(|code| {
            code.subpage != PageCode::ALL_SUBPAGES
                && (requested.page == 0 || requested.page == code.page)
        })
        .collect();
    // Every page also has the subpage FFh, which lists its subpages.
    let entries = |same_page: &[PageCode]| {
        let subpages = same_page.iter().map(|code| code.subpage).chain([PageCode::ALL_SUBPAGES]);
        subpages.flat_map(|subpage| [same_page[0].page, subpage]).collect::<Vec<_>>()
    };
    codes.chunk_by(|code, next| code.page == next.page).flat_map(entries).collect()
}

fn non_medium_errors(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    vec![LogParameter::number(0, COUNTER, 8, unit.persistent().logs.non_medium_errors)]
}

fn temperature(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    let values = (0..).zip([unit.health().record().temperature, REFERENCE_TEMPERATURE]);
    values
        .map(|(code, degrees)| {
            LogParameter::new(code, BINARY, [0, degrees]).with_manual_control(DISABLE_SAVE)
        })
        .collect()
}

fn start_stop_cycles(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    let mut parameters = vec![
        LogParameter::new(1, TEXT, MANUFACTURE_DATE).with_manual_control(DISABLE_SAVE),
        LogParameter::new(2, TEXT, unit.persistent().logs.accounting_date)
            .with_manual_control(COUNTER),
    ];
    let [starts, loads] = unit.persistent().logs.cycles;
    if unit.has_quirk(Quirks::PLAIN_LOGS) || [starts, loads] != [0; 2] {
        let cycles = |(code, value)| {
            LogParameter::number(code, BINARY, 4, value).with_manual_control(DISABLE_SAVE)
        };
        // Parameters 4 and 6 count the start-stop and the load-unload cycles. Parameters 3 and 5 are the numbers of
        // cycles that the drive is specified for.
        parameters.extend((3..).zip([0, starts, 0, loads]).map(cycles));
    }
    parameters
}

fn application_client(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    let parameter = |code: u8| {
        let stored = unit.persistent().logs.application_client.get(&code);
        let value = stored.map_or(vec![0; APPLICATION_PARAMETER_LEN], |value| value.0.clone());
        LogParameter::new(code.into(), DISABLE_UPDATE | BINARY, value)
            .with_manual_control(DISABLE_UPDATE)
    };
    (0..APPLICATION_PARAMETERS).map(parameter).collect()
}

/// The page always has all its parameters. Unused parameters are zero.
fn self_test_results(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    let hours = if unit.has_quirk(Quirks::WRAPPING_HOURS) { low16 } else { saturate16 };
    let encode = |result: &SelfTestResult| SelfTestLogEntry {
        code_and_result: result.code << 5 | result.result & 0xf,
        segment_number: result.segment,
        power_on_hours: hours(result.hours).into(),
        first_failure_lba: result.lba.unwrap_or(u64::MAX).into(),
        sense: result.sense,
        vendor_specific: 0,
    };
    let results = unit.self_tests().results();
    let entries =
        (0..MAX_SELF_TESTS).map(|index| results.get(index).map(encode).unwrap_or_default());
    (1..)
        .zip(entries)
        .map(|(code, entry)| LogParameter::new(code, BINARY, entry.as_bytes()))
        .collect()
}

/// The only parameter is the percentage used endurance indicator (table 71).
fn solid_state_media(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    vec![LogParameter::new(1, BINARY, [0, 0, 0, saturate8(unit.flash().wear_percent())])]
}

fn background_scan(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    let log = unit.scan().log();
    let (status, progress) = unit.scan().status(&unit.scan_context());
    let status = BackgroundScanStatus {
        power_on_minutes: saturate32(unit.power_on_seconds() / 60).into(),
        status,
        scans_performed: saturate16(log.performed).into(),
        progress: progress.into(),
        ..Default::default()
    };
    let mut parameters = vec![LogParameter::new(0, BINARY, status.as_bytes())];
    for (code, result) in (1..).zip(&log.results) {
        let [key, asc, ascq] = result.sense;
        // In the manual, REASSIGN STATUS is always zero.
        let reassign_status =
            bits_if(!unit.has_quirk(Quirks::PLAIN_LOGS), result.reassignment as u8);
        let entry = BackgroundScanEntry {
            power_on_minutes: saturate32(result.minutes).into(),
            reassign_status_and_key: reassign_status << 4 | key,
            asc,
            ascq,
            reserved: [0; 5],
            lba: result.lba.into(),
        };
        parameters.push(LogParameter::new(code, BINARY, entry.as_bytes()));
    }
    parameters
}

fn sas_ports(unit: &Unit, nexus: Nexus) -> Vec<LogParameter> {
    let parameter = |port: Port| {
        let value = phy::log_parameter(unit, nexus, port);
        LogParameter::new(port.relative_id().into(), BINARY, value.as_bytes())
    };
    Port::BOTH.map(parameter).into()
}

/// The number of transitions to each power condition (table 75).
fn power_transitions(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    use PowerCondition::*;
    let counts = unit.persistent().logs.power_transitions;
    [(1, Active), (2, IdleA), (3, IdleB), (4, IdleC), (8, StandbyZ), (9, StandbyY)]
        .map(|(code, condition)| LogParameter::number(code, BINARY, 4, counts[condition as usize]))
        .into()
}

/// The SMART status, followed by one parameter for each SMART attribute.
fn informational_exceptions(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    let health = unit.health().record();
    let exception = unit.current_exception().unwrap_or_default();
    let summary = ExceptionSummary {
        asc: exception.asc,
        ascq: exception.ascq,
        temperature: health.temperature,
        temperature_threshold: unit.settings().temperature_threshold,
        highest_temperature: health.highest_temperature,
        reserved: [0; 3],
    };
    let mut parameters = vec![LogParameter::new(0, BINARY, summary.as_bytes())];
    let attributes = unit.health().attributes(unit.flash_health());
    for ((code, (sense, percent)), tripped) in (1..).zip(attributes).zip(health.tripped) {
        let entry = SmartAttributeEntry {
            asc: sense.asc,
            ascq: sense.ascq,
            percent_of_threshold: saturate8(percent),
            tripped: tripped.into(),
        };
        parameters.push(LogParameter::new(code, BINARY, entry.as_bytes()));
    }
    parameters
}

fn miscellaneous(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    let (logs, health) = (&unit.persistent().logs, unit.health().record());
    let counters = MiscellaneousCounters {
        power_on_hours: saturate32(unit.power_on_hours()).into(),
        bytes_read: logs.bytes_read.into(),
        bytes_written: logs.bytes_written.into(),
        highest_temperature: health.highest_temperature,
        informational_exceptions: saturate8(health.exceptions),
        exception_flags: bits_if(health.media_exception, MiscellaneousCounters::MEDIA_EXCEPTION)
            | bits_if(health.hardware_exception, MiscellaneousCounters::HARDWARE_EXCEPTION),
        read_commands: logs.read_commands.into(),
        write_commands: logs.write_commands.into(),
        ..Default::default()
    };
    vec![LogParameter::new(0, COUNTER, counters.as_bytes())]
}
