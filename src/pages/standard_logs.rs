//! The log pages that the manual lacks.

use super::log_parameter::{BINARY, Parameter, VOLATILE_COUNTER};
use crate::scsi::Nexus;
use crate::scsi::field::put;
use crate::scsi::mode_pages::provisioning::THRESHOLD_EXPONENT;
use crate::unit::Unit;
use std::time::Duration;

/// Every byte is FFh unless the last format succeeded.
pub fn format_status(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let last = unit.persistent().logs.last_format.as_ref().filter(|_| unit.medium().is_valid());
    let grown = unit.flash().grown_defects().len() as u64;
    let number = |code, len, value: Option<u64>| {
        Parameter::number(code, BINARY, len, value.unwrap_or(u64::MAX))
    };
    vec![
        Parameter::new(0, BINARY, last.map_or(vec![0xff; 4], |last| last.parameters.0.clone())),
        // A format does not certify.
        number(1, 8, last.map(|_| 0)),
        number(2, 8, last.map(|last| last.reassigned)),
        number(3, 8, last.map(|last| grown.saturating_sub(last.grown_defects))),
        number(4, 4, last.map(|last| (unit.power_on_seconds() / 60).saturating_sub(last.minutes))),
    ]
}

/// One sensor, whose temperatures are signed.
pub fn environment(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let (record, [highest, lowest]) =
        (unit.health().record(), unit.health().extremes_since_power_on());
    let value = [
        0,
        record.temperature,
        record.highest_temperature,
        record.lowest_temperature,
        highest,
        lowest,
        0,
        0,
    ];
    vec![Parameter::new(0, BINARY, value.map(|degrees| degrees.min(127)))]
}

/// SBC-4 6.4.8.
pub fn pending_defects(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let pending = unit.defects().pending();
    let defects = (1..).zip(pending).map(|(code, (&lba, &hours))| {
        let mut value = [0; 12];
        put(&mut value, 0..=3, hours);
        put(&mut value, 4..=11, lba);
        Parameter::new(code, BINARY, value)
    });
    std::iter::once(Parameter::number(0, BINARY, 4, pending.len() as u64)).chain(defects).collect()
}

/// The times are in microseconds. The drive has no priorities, and so no weighted totals.
pub fn statistics(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let micros = |time: Duration| u64::try_from(time.as_micros()).unwrap_or(u64::MAX);
    let [reads, writes] = unit.statistics().totals();
    let totals = [
        reads.commands,
        writes.commands,
        writes.blocks,
        reads.blocks,
        micros(reads.time),
        micros(writes.time),
        0,
        0,
    ];
    vec![
        Parameter::new(1, VOLATILE_COUNTER, totals.map(u64::to_be_bytes).as_flattened()),
        Parameter::number(2, VOLATILE_COUNTER, 8, micros(unit.statistics().idle_time())),
        Parameter::new(3, BINARY, [0, 0, 0, 6, 0, 0, 0, 1]),
    ]
}

/// SBC-4 6.4.5. The resources are dedicated to this logical unit.
pub fn provisioning(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let parameter = |(code, blocks): (u16, u64)| {
        let mut value = [0, 0, 0, 0, 0b01, 0, 0, 0];
        put(&mut value, 0..=3, blocks >> THRESHOLD_EXPONENT);
        Parameter::new(code, BINARY, value)
    };
    (1..).zip(unit.available_and_used_blocks()).map(parameter).collect()
}
