//! The log pages that the standards define and the SSD400S.B does not have.

use std::time::Duration;

use zerocopy::IntoBytes;

use super::log_parameter::{BINARY, LogParameter, VOLATILE_COUNTER};
use crate::scsi::Nexus;
use crate::scsi::field::saturate32;
use crate::scsi::mode_pages::provisioning::THRESHOLD_EXPONENT;
use crate::scsi::wire::log_values::{
    GeneralAccessStatistics, PendingDefectEntry, ProvisioningResourceCount, TemperatureReport,
    TimeInterval,
};
use crate::unit::Unit;

/// The Format Status page. Every byte of every value is FFh unless the last FORMAT UNIT succeeded.
pub fn format_status(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    let last = unit.persistent().logs.last_format.as_ref().filter(|_| unit.medium().is_valid());
    let grown = unit.flash().grown_defects().len() as u64;
    let number = |code, len, value: Option<u64>| {
        LogParameter::number(code, BINARY, len, value.unwrap_or(u64::MAX))
    };
    vec![
        // The parameter list of the FORMAT UNIT command.
        LogParameter::new(0, BINARY, last.map_or(vec![0xff; 4], |last| last.parameters.0.clone())),
        // The defects found during certification. A format does not certify, so there are none.
        number(1, 8, last.map(|_| 0)),
        // The blocks reassigned during the format, and the blocks reassigned since.
        number(2, 8, last.map(|last| last.reassigned)),
        number(3, 8, last.map(|last| grown.saturating_sub(last.grown_defects))),
        // The power-on minutes since the format.
        number(4, 4, last.map(|last| (unit.power_on_seconds() / 60).saturating_sub(last.minutes))),
    ]
}

/// The Environmental Reporting page, for one temperature sensor.
pub fn environmental_reporting(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    let record = unit.health().record();
    let [highest, lowest] = unit.health().extremes_since_power_on();
    let signed = |degrees: u8| i8::try_from(degrees).unwrap_or(i8::MAX);
    let report = TemperatureReport {
        current: signed(record.temperature),
        lifetime_maximum: signed(record.highest_temperature),
        lifetime_minimum: signed(record.lowest_temperature),
        maximum_since_power_on: signed(highest),
        minimum_since_power_on: signed(lowest),
        ..Default::default()
    };
    vec![LogParameter::new(0, BINARY, report.as_bytes())]
}

/// The Pending Defects page: the number of defects, followed by one parameter for each defect (SBC-4 6.4.8).
pub fn pending_defects(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    let pending = unit.defects().pending();
    let defects = (1..).zip(pending).map(|(code, (&lba, &hours))| {
        let entry =
            PendingDefectEntry { power_on_hours: saturate32(hours).into(), lba: lba.into() };
        LogParameter::new(code, BINARY, entry.as_bytes())
    });
    std::iter::once(LogParameter::number(0, BINARY, 4, pending.len() as u64))
        .chain(defects)
        .collect()
}

/// The General Statistics and Performance page. The drive has no command priorities, so the weighted totals are zero.
pub fn statistics(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    let micros = |time: Duration| u64::try_from(time.as_micros()).unwrap_or(u64::MAX);
    let one_microsecond = TimeInterval { exponent: 6.into(), integer: 1.into() };
    let [reads, writes] = unit.statistics().totals();
    let totals = GeneralAccessStatistics {
        read_commands: reads.commands.into(),
        write_commands: writes.commands.into(),
        blocks_received: writes.blocks.into(),
        blocks_transmitted: reads.blocks.into(),
        read_time: micros(reads.time).into(),
        write_time: micros(writes.time).into(),
        ..Default::default()
    };
    vec![
        LogParameter::new(1, VOLATILE_COUNTER, totals.as_bytes()),
        LogParameter::number(2, VOLATILE_COUNTER, 8, micros(unit.statistics().idle_time())),
        LogParameter::new(3, BINARY, one_microsecond.as_bytes()),
    ]
}

/// The Logical Block Provisioning page: the available and the used resources (SBC-4 6.4.5).
pub fn provisioning(unit: &Unit, _: Nexus) -> Vec<LogParameter> {
    let parameter = |(code, blocks): (u16, u64)| {
        let value = ProvisioningResourceCount {
            count: saturate32(blocks >> THRESHOLD_EXPONENT).into(),
            scope: ProvisioningResourceCount::DEDICATED,
            reserved: [0; 3],
        };
        LogParameter::new(code, BINARY, value.as_bytes())
    };
    (1..).zip(unit.available_and_used_blocks()).map(parameter).collect()
}
