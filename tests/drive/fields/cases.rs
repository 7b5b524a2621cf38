//! For each mode page field that has an effect: a value to set, and the probe that shows the effect.

use super::location::Location;
use super::probes::*;
use crate::fixture::DriveFixture;

type Probe = fn(&DriveFixture) -> String;

pub struct Case {
    pub name: String,
    /// The field under test, and the value that must change what the probe observes.
    pub field: (Location, u64),
    /// The other fields that must be set before this field has an effect.
    pub given: Vec<(Location, u64)>,
    pub probe: Probe,
}

fn case(name: &str, location: &str, value: u64, probe: Probe) -> Case {
    Case {
        name: format!("{name} ({location})"),
        field: (Location::new(location), value),
        given: Vec::new(),
        probe,
    }
}

impl Case {
    fn given(mut self, location: &str, value: u64) -> Self {
        self.given.push((Location::new(location), value));
        self
    }
}

pub fn cases() -> impl Iterator<Item = Case> {
    [recovery(), control(), power_timers(), health(), duration_limits()].into_iter().flatten()
}

fn recovery() -> Vec<Case> {
    let mut cases = vec![
        case("read reporting threshold", "00h 12.6-12.0", 23, bad_blocks).given("01h 2.2", 1),
        case("AWRE", "01h 2.7", 0, bad_blocks),
        case("ARRE", "01h 2.6", 0, bad_blocks),
        case("TB", "01h 2.5", 1, bad_blocks),
        case("RC", "01h 2.4", 1, bad_blocks),
        case("write retry count", "01h 8", 2, bad_blocks).given("01h 2.7", 0),
    ];
    for page in ["01h", "07h"] {
        let at = |location| format!("{page} {location}");
        cases.extend([
            case("EER", &at("2.3"), 1, bad_blocks),
            case("PER", &at("2.2"), 1, bad_blocks),
            case("DTE", &at("2.1"), 1, bad_blocks).given(&at("2.2"), 1),
            case("DCR", &at("2.0"), 1, bad_blocks),
            case("retry count", &at("3"), 2, bad_blocks),
            case("recovery time limit", &at("10-11"), 2, bad_blocks),
        ]);
    }
    cases
}

fn control() -> Vec<Case> {
    vec![
        case("FDD", "00h 5.4", 1, interrupted_format),
        case("overall command timer", "00h 6.3-7.0", 1, slow_reads_and_writes),
        case("WCE", "08h 2.2", 1, power_cut),
        case("TST", "0Ah 2.7-2.5", 1, ordered_on_other_nexus),
        case("TMF_ONLY", "0Ah 2.4", 1, aca_attribute),
        case("D_SENSE", "0Ah 2.2", 1, bad_blocks),
        case("queue algorithm modifier", "0Ah 3.7-3.4", 8, read_behind_a_write),
        case("QERR", "0Ah 3.2-3.1", 1, error_and_clear_task_set),
        case("UA_INTLCK_CTRL", "0Ah 4.5-4.4", 2, power_cut),
        case("SWP", "0Ah 4.3", 1, power_cut),
        case("ATO", "0Ah 5.7", 1, wrong_application_tag),
        case("TAS", "0Ah 5.6", 1, error_and_clear_task_set),
        case("XORDIS", "10h 2.1", 1, xor_write),
        case("maximum XOR write size", "10h 4-7", 1, xor_write),
        case("I_T nexus loss time", "19h 4-5", 500, link_down_for_a_second),
        case("minimum rate", "19h/01h 40.7-40.4", 9, lowest_rates),
        case("minimum rate", "19h/01h 88.7-88.4", 9, lowest_rates),
        case("maximum rate", "19h/01h 41.7-41.4", 9, negotiated_rates),
        case("maximum rate", "19h/01h 89.7-89.4", 9, negotiated_rates),
        case("power loss timeout", "19h/02h 6-7", 500, expected_power_loss),
    ]
}

fn power_timers() -> Vec<Case> {
    let timers =
        [("3.1", "4-7"), ("3.0", "8-11"), ("3.2", "12-15"), ("3.3", "16-19"), ("2.0", "20-23")];
    let cases = timers.map(|(enable, timer)| {
        let enable = format!("1Ah {enable}");
        [
            case("enable", &enable, 1, idle_power_condition),
            case("timer", &format!("1Ah {timer}"), 3000, idle_power_condition).given(&enable, 1),
        ]
    });
    cases.into_iter().flatten().collect()
}

fn health() -> Vec<Case> {
    let exception_case = |name, location, value| {
        case(name, location, value, exception_reports).given("1Ch 3.3-3.0", 4)
    };
    let scan_case =
        |name, location, value| case(name, location, value, scans).given("1Ch/01h 4.0", 1);
    let threshold_case = |name, location, value| {
        case(name, location, value, provisioning_thresholds)
            .given("1Ch/02h 28-31", 1)
            .given("1Ch/02h 24.7", 1)
    };
    vec![
        exception_case("temperature threshold", "00h 9", 90),
        exception_case("EWASC", "1Ch 2.4", 0),
        exception_case("DEXCPT", "1Ch 2.3", 1),
        exception_case("TEST", "1Ch 2.2", 1).given("1Ch 4-7", 10),
        exception_case("EBACKERR", "1Ch 2.1", 1),
        exception_case("MRIE", "1Ch 3.3-3.0", 2),
        exception_case("interval timer", "1Ch 4-7", 10),
        exception_case("report count", "1Ch 8-11", 1).given("1Ch 4-7", 10),
        scan_case("S_L_FULL", "1Ch/01h 4.2", 1),
        scan_case("LOWIR", "1Ch/01h 4.1", 1),
        scan_case("EN_BMS", "1Ch/01h 4.0", 0),
        scan_case("EN_PS", "1Ch/01h 5.0", 1),
        scan_case("scan interval", "1Ch/01h 6-7", 1),
        scan_case("pre-scan time limit", "1Ch/01h 8-9", 1)
            .given("1Ch/01h 5.0", 1)
            .given("1Ch/01h 10-11", 60_000),
        scan_case("minimum idle time", "1Ch/01h 10-11", 60_000),
        threshold_case("LBPERE", "01h 7.7", 0),
        threshold_case("SITUA", "1Ch/02h 4.0", 1),
        threshold_case("enabled", "1Ch/02h 24.7", 0),
        threshold_case("threshold count", "1Ch/02h 28-31", 9),
        case("enabled", "1Ch/02h 16.7", 1, provisioning_thresholds).given("1Ch/02h 20-23", 63),
        case("threshold count", "1Ch/02h 20-23", 63, provisioning_thresholds)
            .given("1Ch/02h 16.7", 1),
    ]
}

fn duration_limits() -> Vec<Case> {
    let mut cases = Vec::new();
    for (page, at) in ["0Ah/07h", "0Ah/08h"]
        .into_iter()
        .flat_map(|page| (0..7).map(move |index| (page, 8 + 32 * index)))
    {
        let time = |byte: usize| format!("{page} {}-{}", at + byte, at + byte + 1);
        let nibble = |byte: usize, bit: u8| format!("{page} {0}.{bit}-{0}.{1}", at + byte, bit - 3);
        let limit_case = |name, location: &str, value| {
            case(name, location, value, slow_reads_and_writes).given(&nibble(0, 3), 0xa)
        };
        for (time, policy) in
            [(time(2), nibble(6, 7)), (time(4), nibble(6, 3)), (time(10), nibble(14, 3))]
        {
            cases.push(limit_case("time", &time, 1).given(&policy, 0xf));
            cases.push(limit_case("policy", &policy, 0xf).given(&time, 1));
        }
        cases.push(
            limit_case("units", &nibble(0, 3), 0xe).given(&time(2), 9).given(&nibble(6, 7), 0xf),
        );
    }
    cases
}
