//! Failure prediction (SMART): the temperature, the capacitor and the attributes (SSD400S.B §9.2, §9.5).

use serde::{Deserialize, Serialize};

use crate::scsi::field::add_saturating;
use crate::scsi::{Reset, Sense, sense};

/// In degrees Celsius. The manual does not specify these temperatures or the thresholds below.
const FACTORY_TEMPERATURE: u8 = 32;
const EXTREME_TEMPERATURE: u8 = 100;
/// The percent of spares left at which the two reserve attributes trip.
const RESERVE_THRESHOLDS: [u64; 2] = [10, 2];

/// The persistent part of the drive's health. Temperatures are in degrees Celsius.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HealthRecord {
    pub temperature: u8,
    pub highest_temperature: u8,
    #[serde(default = "factory_temperature")]
    pub lowest_temperature: u8,
    pub capacitor_failed: bool,
    /// Whether each attribute of log page 2Fh has ever passed its threshold.
    pub tripped: [bool; 4],
    /// The number of informational exceptions, for log page 37h.
    pub exceptions: u64,
    /// A flag of log page 37h: a reserve attribute has passed its threshold.
    pub media_exception: bool,
    /// A flag of log page 37h: the capacitor has failed, or the temperature has been extreme.
    pub hardware_exception: bool,
}

fn factory_temperature() -> u8 {
    FACTORY_TEMPERATURE
}

impl HealthRecord {
    pub fn new() -> Self {
        Self {
            temperature: FACTORY_TEMPERATURE,
            highest_temperature: FACTORY_TEMPERATURE,
            lowest_temperature: FACTORY_TEMPERATURE,
            ..Self::default()
        }
    }
}

/// The spare blocks that are left and the endurance that is used, both in percent.
#[derive(Clone, Copy)]
pub struct FlashHealth {
    pub reserve: u64,
    pub wear: u64,
}

pub struct HealthMonitor {
    record: HealthRecord,
    /// Whether the temperature was extreme at the last update, so that each rise to that level is counted once.
    is_overheated: bool,
    /// Which attributes were past their thresholds at the last update.
    is_tripped: [bool; 4],
    /// The highest and the lowest temperature since power on.
    extremes: [u8; 2],
}

impl HealthMonitor {
    pub fn load(record: HealthRecord) -> Self {
        Self {
            is_tripped: record.tripped,
            extremes: [record.temperature; 2],
            record,
            is_overheated: false,
        }
    }

    pub fn record(&self) -> &HealthRecord {
        &self.record
    }

    /// The highest temperature, and then the lowest.
    pub fn extremes_since_power_on(&self) -> [u8; 2] {
        self.extremes
    }

    pub fn set_temperature(&mut self, degrees: u8) {
        self.record.temperature = degrees;
    }

    pub fn set_capacitor_failed(&mut self, has_failed: bool) {
        self.record.capacitor_failed = has_failed;
    }

    pub fn set_exceptions(&mut self, count: u64) {
        self.record.exceptions = count;
    }

    /// Clears the two exception flags of log page 37h.
    pub fn clear_exception_flags(&mut self) {
        (self.record.media_exception, self.record.hardware_exception) = (false, false);
    }

    /// The attributes of log page 2Fh. Each has the sense that it raises, and its value as a percentage of its
    /// threshold.
    pub fn attributes(&self, flash: FlashHealth) -> [(Sense, u64); 4] {
        let [first, second] =
            RESERVE_THRESHOLDS.map(|left| (100 - flash.reserve) * 100 / (100 - left));
        [
            (sense::REMAINING_RESERVE_1, first),
            (sense::REMAINING_RESERVE_2, second),
            (sense::CAPACITOR_FAILED, if self.record.capacitor_failed { 100 } else { 0 }),
            (sense::WEAR_WARNING, flash.wear),
        ]
    }

    /// The sense of the first attribute that is past its threshold, or else the sense for an extreme temperature.
    pub fn exceeded_threshold(&self, flash: FlashHealth) -> Option<Sense> {
        let tripped = self.attributes(flash).into_iter().find(|(_, percent)| *percent >= 100);
        let is_overheated = self.record.temperature >= EXTREME_TEMPERATURE;
        tripped.map(|(sense, _)| sense).or(is_overheated.then_some(sense::EXTREME_TEMPERATURE))
    }

    /// Updates the temperature extremes, and counts each threshold that has just been crossed. Returns the sense of
    /// every condition that is active.
    pub fn update(&mut self, flash: FlashHealth) -> Vec<Sense> {
        let (attributes, record, mut active) =
            (self.attributes(flash), &mut self.record, Vec::new());
        record.highest_temperature = record.highest_temperature.max(record.temperature);
        record.lowest_temperature = record.lowest_temperature.min(record.temperature);
        self.extremes =
            [self.extremes[0].max(record.temperature), self.extremes[1].min(record.temperature)];
        let is_overheated = record.temperature >= EXTREME_TEMPERATURE;
        if !std::mem::replace(&mut self.is_overheated, is_overheated) && is_overheated {
            add_saturating(&mut record.exceptions, 1);
            record.hardware_exception = true;
        }
        for (index, (sense, percent)) in attributes.into_iter().enumerate() {
            let was_tripped = std::mem::replace(&mut self.is_tripped[index], percent >= 100);
            record.tripped[index] |= percent >= 100;
            active.extend((percent >= 100).then_some(sense));
            if percent >= 100 && !was_tripped && sense.is_failure_prediction() {
                add_saturating(&mut record.exceptions, 1);
                record.hardware_exception |= sense == sense::CAPACITOR_FAILED;
                record.media_exception |= sense != sense::CAPACITOR_FAILED;
            }
        }
        active.extend(is_overheated.then_some(sense::EXTREME_TEMPERATURE));
        active
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOff => self.is_overheated = false,
            Reset::PowerOn => self.extremes = [self.record.temperature; 2],
            Reset::Hard(_)
            | Reset::LogicalUnit
            | Reset::NexusLoss(_)
            | Reset::PowerLossExpected => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attribute_is_active_past_its_threshold_and_each_crossing_is_counted() {
        let mut health = HealthMonitor::load(HealthRecord::new());
        for (reserve, is_active) in [(11, false), (10, true), (9, true), (50, false), (10, true)] {
            let active = health.update(FlashHealth { reserve, wear: 0 });
            assert_eq!(active.contains(&sense::REMAINING_RESERVE_1), is_active, "{reserve}%");
        }
        assert_eq!((health.record().exceptions, health.record().media_exception), (2, true));
    }
}
