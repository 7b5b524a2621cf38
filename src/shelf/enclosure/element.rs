//! One part of the enclosure, which SES calls an element: its state, and its control and status bits.

use serde::{Deserialize, Serialize};

use crate::scsi::wire::ses::{self, ElementBits, TEMPERATURE_OFFSET, ThresholdElement};

/// A kind of part of an enclosure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum EnclosurePart {
    /// A drive slot. Its index is the drive's number.
    Slot,
    /// A power supply.
    Supply,
    /// A fan.
    Fan,
    /// A temperature sensor.
    Sensor,
    /// The enclosure itself, which has its own LEDs.
    Enclosure,
}

/// ELEMENT STATUS CODE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ElementStatusCode {
    Ok = 1,
    Critical = 2,
    Noncritical = 3,
    NotInstalled = 5,
    NotAvailable = 7,
}

/// The physical condition of a part, which a user sets.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum PartCondition {
    #[default]
    Working,
    Failed,
    Missing,
}

/// SES does not say how fast a fan turns at each speed code, so this value is sassd's own choice.
const RPM_PER_SPEED_CODE: u32 = 1500;

/// Critical above 60 and below 0 degrees Celsius, with a warning above 50 and below 5. Each field holds the degrees
/// plus `TEMPERATURE_OFFSET`, which is 20.
const DEFAULT_SENSOR_THRESHOLDS: ThresholdElement =
    ThresholdElement { high_critical: 80, high_warning: 70, low_warning: 25, low_critical: 20 };

impl EnclosurePart {
    /// In the order in which the pages list the types.
    pub(super) const ALL: [Self; 5] =
        [Self::Slot, Self::Supply, Self::Fan, Self::Sensor, Self::Enclosure];

    pub(super) fn element_type(self) -> u8 {
        match self {
            Self::Slot => ses::ARRAY_DEVICE_SLOT,
            Self::Supply => ses::POWER_SUPPLY,
            Self::Fan => ses::COOLING,
            Self::Sensor => ses::TEMPERATURE_SENSOR,
            Self::Enclosure => ses::ENCLOSURE,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        ["Slot", "Supply", "Fan", "Sensor", "Enclosure"][self as usize]
    }

    /// The bit of this type's control element that switches an LED on.
    fn led_bit(self, led: Led) -> u32 {
        match (led, self) {
            (Led::Locate, Self::Slot) => ElementBits::SLOT_IDENT,
            (Led::Locate, _) => ElementBits::IDENT,
            (Led::Fault, Self::Slot) => ElementBits::FAULT_REQSTD,
            (Led::Fault, Self::Supply | Self::Fan) => ElementBits::FAIL,
            (Led::Fault, Self::Sensor) => ElementBits::SENSOR_FAIL,
            (Led::Fault, Self::Enclosure) => ElementBits::FAILURE_REQUESTED,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Led {
    Locate,
    Fault,
}

/// What a slot's status says about the drive in the slot.
#[derive(Clone, Copy)]
pub struct DriveCondition {
    pub has_power: bool,
    pub predicts_failure: bool,
}

/// The state of one part. In the methods, `drive` is `None` unless the part is a slot that holds a drive.
#[derive(Clone)]
pub struct Element {
    pub part: EnclosurePart,
    pub condition: PartCondition,
    /// The bits that initiators have set in the control element, and that the status element repeats.
    requests: u32,
    /// The part has been inserted since an initiator last reset the SWAP bit.
    pub is_swapped: bool,
    /// For a slot: its power is switched off.
    pub is_off: bool,
    /// For a fan: its SES speed code. The fan turns at `RPM_PER_SPEED_CODE` times this code.
    speed_code: u32,
    /// For a sensor: its temperature in degrees Celsius.
    pub degrees: i16,
    /// For a sensor: its limits, in degrees Celsius plus `TEMPERATURE_OFFSET`. Zero means no limit.
    pub thresholds: ThresholdElement,
}

fn flag(is_set: bool, bits: u32) -> u32 {
    if is_set { bits } else { 0 }
}

impl Element {
    pub fn new(part: EnclosurePart) -> Self {
        let thresholds = match part {
            EnclosurePart::Sensor => DEFAULT_SENSOR_THRESHOLDS,
            _ => ThresholdElement::default(),
        };
        Self {
            part,
            condition: PartCondition::Working,
            requests: 0,
            is_swapped: false,
            is_off: false,
            speed_code: 4,
            degrees: 28,
            thresholds,
        }
    }

    pub fn set_led(&mut self, led: Led, is_lit: bool) {
        let bit = self.part.led_bit(led);
        self.requests = self.requests & !bit | flag(is_lit, bit);
    }

    pub fn is_lit(&self, led: Led) -> bool {
        self.requests & self.part.led_bit(led) != 0
            || matches!(led, Led::Fault) && self.condition == PartCondition::Failed
    }

    /// Applies a control element whose SELECT bit is set. An enclosure may ignore a request (6.1.3). This enclosure
    /// ignores requests to bypass a port, to disable a part, or to switch anything but a slot on or off.
    pub fn apply_control(&mut self, control: ElementBits) {
        let control = control.0.get();
        let type_specific = match self.part {
            EnclosurePart::Slot => ElementBits::SLOT_INDICATORS,
            EnclosurePart::Enclosure => ElementBits::WARNING_REQUESTED,
            _ => 0,
        };
        let leds = self.part.led_bit(Led::Locate) | self.part.led_bit(Led::Fault);
        self.requests = control & (ElementBits::PRDFAIL | type_specific | leds);
        self.is_swapped &= control & ElementBits::SWAP == 0;
        let speed_code = control & ElementBits::SPEED_CODE;
        match self.part {
            EnclosurePart::Slot => self.is_off = control & ElementBits::DEVICE_OFF != 0,
            EnclosurePart::Fan if speed_code != 0 => self.speed_code = speed_code,
            _ => {}
        }
    }

    pub fn rpm(&self) -> u32 {
        if self.condition == PartCondition::Working {
            self.speed_code * RPM_PER_SPEED_CODE
        } else {
            0
        }
    }

    /// The status bits for the temperature thresholds that are crossed. Only a sensor has thresholds.
    fn temperature_alarms(&self) -> u32 {
        let reading = self.degrees + TEMPERATURE_OFFSET;
        let is_above = |limit: u8| limit != 0 && reading > limit.into();
        let is_below = |limit: u8| limit != 0 && reading < limit.into();
        flag(is_above(self.thresholds.high_critical), ElementBits::OT_FAILURE)
            | flag(is_above(self.thresholds.high_warning), ElementBits::OT_WARNING)
            | flag(is_below(self.thresholds.low_critical), ElementBits::UT_FAILURE)
            | flag(is_below(self.thresholds.low_warning), ElementBits::UT_WARNING)
    }

    pub fn status(&self, drive: Option<DriveCondition>) -> ElementStatusCode {
        let alarms = self.temperature_alarms();
        match (self.condition, self.part, drive) {
            (PartCondition::Missing, ..) => ElementStatusCode::NotInstalled,
            (PartCondition::Failed, ..) => ElementStatusCode::Critical,
            (_, EnclosurePart::Slot, None) => ElementStatusCode::NotInstalled,
            (_, _, Some(DriveCondition { has_power: false, .. })) => {
                ElementStatusCode::NotAvailable
            }
            _ if alarms & (ElementBits::OT_FAILURE | ElementBits::UT_FAILURE) != 0 => {
                ElementStatusCode::Critical
            }
            _ if alarms != 0 => ElementStatusCode::Noncritical,
            _ => ElementStatusCode::Ok,
        }
    }

    /// Whether a slot has power. For a slot with a drive, that is whether the drive has power.
    pub fn has_power(&self, drive: Option<DriveCondition>) -> bool {
        drive.map_or(!self.is_off, |drive| drive.has_power)
    }

    /// Builds the part's status element (7.3).
    pub fn status_element(&self, drive: Option<DriveCondition>) -> ElementBits {
        let works = self.condition == PartCondition::Working;
        let has_failed = self.condition == PartCondition::Failed;
        let supply_or_fan = ElementBits::HOT_SWAP
            | ElementBits::RQSTED_ON
            | flag(has_failed, ElementBits::FAIL)
            | flag(!works, ElementBits::OFF);
        let type_specific = match self.part {
            EnclosurePart::Slot => {
                flag(has_failed, ElementBits::FAULT_SENSED)
                    | flag(!self.has_power(drive), ElementBits::DEVICE_OFF)
                    | flag(drive.is_some_and(|drive| drive.predicts_failure), ElementBits::PRDFAIL)
            }
            EnclosurePart::Supply => supply_or_fan | flag(has_failed, ElementBits::DC_FAIL),
            EnclosurePart::Fan => {
                let speed = (self.rpm() / 10) << ElementBits::FAN_SPEED_SHIFT | self.speed_code;
                supply_or_fan | flag(works, speed)
            }
            EnclosurePart::Sensor if works => {
                let reading = u32::from((self.degrees + TEMPERATURE_OFFSET).unsigned_abs());
                reading << ElementBits::TEMPERATURE_SHIFT | self.temperature_alarms()
            }
            EnclosurePart::Sensor => flag(has_failed, ElementBits::SENSOR_FAIL),
            EnclosurePart::Enclosure => {
                let warns = self.requests & ElementBits::WARNING_REQUESTED != 0;
                flag(self.is_lit(Led::Fault), ElementBits::FAILURE_INDICATION)
                    | flag(warns, ElementBits::WARNING_INDICATION)
            }
        };
        let common = (self.status(drive) as u32) << ElementBits::STATUS_CODE_SHIFT
            | flag(self.is_swapped, ElementBits::SWAP);
        ElementBits((common | self.requests | type_specific).into())
    }
}
