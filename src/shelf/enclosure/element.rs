//! One part of the enclosure: what hosts have asked of it, what has happened to it, and its status.

use serde::{Deserialize, Serialize};

/// A kind of part of an enclosure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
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

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum PartCondition {
    #[default]
    Working,
    Failed,
    Missing,
}

// The bits of an element's four bytes, in a control element and in a status element alike.
pub const SELECT: u32 = 1 << 31;
const PRDFAIL: u32 = 1 << 30;
const SWAP: u32 = 1 << 28;
/// The indicators of an array, DO NOT REMOVE, READY TO INSERT and RMV.
const SLOT_INDICATORS: u32 = 0x00ff_4c00;
const FAULT_SENSED: u32 = 0x40;
pub const DEVICE_OFF: u32 = 0x10;
const HOT_SWAP: u32 = 0x80;
const RQSTED_ON: u32 = 0x20;
const OFF: u32 = 0x10;
const DC_FAIL: u32 = 0x01;
const SPEED_CODE: u32 = 0x07;
const WARNING_REQUESTED: u32 = 0x01;

/// Temperatures go on the wire with this added.
pub const DEGREES_OFFSET: i16 = 20;
/// The values are ours.
const RPM_PER_SPEED_CODE: u32 = 1500;

impl EnclosurePart {
    pub(super) const ALL: [Self; 5] =
        [Self::Slot, Self::Supply, Self::Fan, Self::Sensor, Self::Enclosure];

    /// ELEMENT TYPE. A slot is an array device slot.
    pub(super) fn element_type(self) -> u8 {
        [0x17, 0x02, 0x03, 0x04, 0x0e][self as usize]
    }

    pub(crate) fn name(self) -> &'static str {
        ["Slot", "Supply", "Fan", "Sensor", "Enclosure"][self as usize]
    }

    /// The bits of the locate lamp and of the fault lamp.
    fn led_bits(self) -> [u32; 2] {
        match self {
            Self::Slot => [1 << 9, 0x20],
            Self::Supply | Self::Fan => [1 << 23, 0x40],
            Self::Sensor => [1 << 23, 1 << 22],
            Self::Enclosure => [1 << 23, 0x02],
        }
    }
}

#[derive(Clone, Copy)]
pub enum Led {
    Locate,
    Fault,
}

/// What a slot holds.
#[derive(Clone, Copy)]
pub struct DriveCondition {
    pub has_power: bool,
    pub predicts_failure: bool,
}

#[derive(Clone)]
pub struct Element {
    pub part: EnclosurePart,
    pub condition: PartCondition,
    /// What hosts have asked for, and the status repeats.
    requests: u32,
    pub is_swapped: bool,
    /// A slot has been switched off.
    pub is_off: bool,
    speed_code: u32,
    pub degrees: i16,
    /// High critical, high warning, low warning and low critical, as on the wire. Zero is none.
    pub thresholds: [u8; 4],
}

impl Element {
    pub fn new(part: EnclosurePart) -> Self {
        let thresholds = if part == EnclosurePart::Sensor { [80, 70, 25, 20] } else { [0; 4] };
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
        let bit = self.part.led_bits()[led as usize];
        self.requests = self.requests & !bit | if is_lit { bit } else { 0 };
    }

    pub fn is_lit(&self, led: Led) -> bool {
        self.requests & self.part.led_bits()[led as usize] != 0
            || matches!(led, Led::Fault) && self.condition == PartCondition::Failed
    }

    /// Takes a control element that is selected. An enclosure may ignore a request (6.1.3), and this one
    /// bypasses no port, disables nothing, and switches nothing but slots.
    pub fn control(&mut self, control: u32) {
        let type_specific = match self.part {
            EnclosurePart::Slot => SLOT_INDICATORS,
            EnclosurePart::Enclosure => WARNING_REQUESTED,
            _ => 0,
        };
        self.requests =
            control & (PRDFAIL | type_specific | self.part.led_bits()[0] | self.part.led_bits()[1]);
        self.is_swapped &= control & SWAP == 0;
        if self.part == EnclosurePart::Fan && control & SPEED_CODE != 0 {
            self.speed_code = control & SPEED_CODE;
        }
    }

    pub fn rpm(&self) -> u32 {
        if self.condition == PartCondition::Working {
            self.speed_code * RPM_PER_SPEED_CODE
        } else {
            0
        }
    }

    /// OT FAILURE, OT WARNING, UT FAILURE and UT WARNING.
    fn alarms(&self) -> [bool; 4] {
        let [too_high, high, low, too_low] =
            self.thresholds.map(|limit| (limit != 0).then(|| i16::from(limit) - DEGREES_OFFSET));
        let (above, below) = (|limit| self.degrees > limit, |limit| self.degrees < limit);
        [
            too_high.is_some_and(above),
            high.is_some_and(above),
            too_low.is_some_and(below),
            low.is_some_and(below),
        ]
    }

    pub fn status(&self, drive: Option<DriveCondition>) -> ElementStatusCode {
        match (self.condition, self.part, drive, self.alarms()) {
            (PartCondition::Missing, ..) => ElementStatusCode::NotInstalled,
            (PartCondition::Failed, ..) => ElementStatusCode::Critical,
            (_, EnclosurePart::Slot, None, _) => ElementStatusCode::NotInstalled,
            (_, _, Some(DriveCondition { has_power: false, .. }), _) => {
                ElementStatusCode::NotAvailable
            }
            (_, EnclosurePart::Sensor, _, [true, ..] | [.., true, _]) => {
                ElementStatusCode::Critical
            }
            (_, EnclosurePart::Sensor, _, [_, true, ..] | [.., true]) => {
                ElementStatusCode::Noncritical
            }
            _ => ElementStatusCode::Ok,
        }
    }

    pub fn has_power(&self, drive: Option<DriveCondition>) -> bool {
        drive.map_or(!self.is_off, |drive| drive.has_power)
    }

    /// Its status element (7.3).
    pub fn encode(&self, drive: Option<DriveCondition>) -> u32 {
        let bit = |is_set: bool, bits: u32| if is_set { bits } else { 0 };
        let (works, has_failed) =
            (self.condition == PartCondition::Working, self.condition == PartCondition::Failed);
        let fail = bit(has_failed, self.part.led_bits()[Led::Fault as usize]);
        let conditions = match self.part {
            EnclosurePart::Slot => {
                bit(has_failed, FAULT_SENSED)
                    | bit(!self.has_power(drive), DEVICE_OFF)
                    | bit(drive.is_some_and(|drive| drive.predicts_failure), PRDFAIL)
            }
            EnclosurePart::Supply => {
                HOT_SWAP | RQSTED_ON | fail | bit(!works, OFF) | bit(has_failed, DC_FAIL)
            }
            EnclosurePart::Fan => {
                HOT_SWAP
                    | RQSTED_ON
                    | fail
                    | if works { (self.rpm() / 10) << 8 | self.speed_code } else { OFF }
            }
            EnclosurePart::Sensor if works => {
                let alarms =
                    self.alarms().into_iter().fold(0, |bits, alarm| bits << 1 | u32::from(alarm));
                u32::from((self.degrees + DEGREES_OFFSET).unsigned_abs()) << 8 | alarms
            }
            EnclosurePart::Sensor => fail,
            // FAILURE INDICATION and WARNING INDICATION.
            EnclosurePart::Enclosure => (self.requests & 0x03 | fail) << 8,
        };
        (self.status(drive) as u32) << 24 | bit(self.is_swapped, SWAP) | self.requests | conditions
    }
}
