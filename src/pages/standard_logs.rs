//! The log pages that the manual lacks.

use super::log_parameter::{BINARY, Parameter};
use crate::scsi::Nexus;
use crate::scsi::field::put;
use crate::unit::Unit;

/// Every byte is FFh unless the last format succeeded.
pub fn format_status(unit: &Unit, _: Nexus) -> Vec<Parameter> {
    let last = unit.kept().logs.last_format.as_ref().filter(|_| unit.medium.is_sound());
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
    let (record, [highest, lowest]) = (unit.health.record(), unit.health.extremes_since_power_on());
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
    let pending = unit.flaws.pending();
    let defects = (1..).zip(pending).map(|(code, (&lba, &hours))| {
        let mut value = [0; 12];
        put(&mut value, 0..=3, hours);
        put(&mut value, 4..=11, lba);
        Parameter::new(code, BINARY, value)
    });
    std::iter::once(Parameter::number(0, BINARY, 4, pending.len() as u64)).chain(defects).collect()
}
