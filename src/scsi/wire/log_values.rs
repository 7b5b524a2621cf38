//! The values of the log parameters that have several fields. Each struct describes the bytes that follow the four-byte
//! parameter header. Temperatures are in degrees Celsius.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// A resource count in the Logical Block Provisioning page, 0Ch (SBC-4 6.4.5).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ProvisioningResourceCount {
    /// In units of 2^THRESHOLD_EXPONENT blocks.
    pub count: U32,
    pub scope: u8,
    pub reserved: [u8; 3],
}

impl ProvisioningResourceCount {
    /// A value of `scope`: the resource is not shared with other logical units.
    pub const DEDICATED: u8 = 0b01;
}

/// A temperature report in the Environmental Reporting page, 0Dh subpage 01h (SPC-5).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TemperatureReport {
    pub reserved_4: u8,
    pub current: i8,
    pub lifetime_maximum: i8,
    pub lifetime_minimum: i8,
    pub maximum_since_power_on: i8,
    pub minimum_since_power_on: i8,
    pub maximum_other: i8,
    pub minimum_other: i8,
}

/// An entry of the Self-Test Results page, 10h (SSD400S.B table 66).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SelfTestLogEntry {
    /// The self-test code in bits 7 to 5, and the result in bits 3 to 0.
    pub code_and_result: u8,
    pub segment_number: u8,
    pub power_on_hours: U16,
    /// All ones if no block failed.
    pub first_failure_lba: U64,
    /// The sense key, ASC and ASCQ.
    pub sense: [u8; 3],
    pub vendor_specific: u8,
}
const _: () = assert!(size_of::<SelfTestLogEntry>() == 0x10);

/// The first parameter of the Background Scan Results page, 15h (SSD400S.B §16.7.12).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BackgroundScanStatus {
    pub power_on_minutes: U32,
    pub reserved_8: u8,
    pub status: u8,
    pub scans_performed: U16,
    /// In units of 1/65536.
    pub progress: U16,
    pub reserved_14: [u8; 2],
}
const _: () = assert!(size_of::<BackgroundScanStatus>() == 0x0c);

/// A medium error in the Background Scan Results page, 15h (SSD400S.B §16.7.12).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BackgroundScanEntry {
    pub power_on_minutes: U32,
    /// REASSIGN STATUS in bits 7 to 4, and the sense key in bits 3 to 0.
    pub reassign_status_and_key: u8,
    pub asc: u8,
    pub ascq: u8,
    pub reserved: [u8; 5],
    pub lba: U64,
}
const _: () = assert!(size_of::<BackgroundScanEntry>() == 0x14);

/// An entry of the Pending Defects page, 15h subpage 01h (SBC-4 6.4.8).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PendingDefectEntry {
    pub power_on_hours: U32,
    pub lba: U64,
}

/// The first parameter of the General Statistics and Performance page, 19h (SPC-4). The times are in the unit that
/// [`TimeInterval`] gives.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct GeneralAccessStatistics {
    pub read_commands: U64,
    pub write_commands: U64,
    pub blocks_received: U64,
    pub blocks_transmitted: U64,
    pub read_time: U64,
    pub write_time: U64,
    pub weighted_commands: U64,
    pub weighted_time: U64,
}

/// The unit of time in the General Statistics and Performance page: `integer` × 10^-`exponent` seconds.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TimeInterval {
    pub exponent: U32,
    pub integer: U32,
}

/// The first parameter of the Informational Exceptions page, 2Fh (SSD400S.B table 76).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ExceptionSummary {
    pub asc: u8,
    pub ascq: u8,
    pub temperature: u8,
    pub temperature_threshold: u8,
    pub highest_temperature: u8,
    pub reserved: [u8; 3],
}

/// A SMART attribute in the Informational Exceptions page, 2Fh (SSD400S.B table 77).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SmartAttributeEntry {
    pub asc: u8,
    pub ascq: u8,
    pub percent_of_threshold: u8,
    /// 1 if the attribute has ever exceeded its threshold.
    pub tripped: u8,
}

/// The only parameter of the vendor-specific page 37h (SSD400S.B table 79).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct MiscellaneousCounters {
    pub power_on_hours: U32,
    pub bytes_read: U64,
    pub bytes_written: U64,
    pub highest_temperature: u8,
    pub reserved_29: [u8; 2],
    pub informational_exceptions: u8,
    pub exception_flags: u8,
    pub read_commands: U64,
    pub write_commands: U64,
    pub reserved_49: u8,
    pub flash_corrections: U16,
}
const _: () = assert!(size_of::<MiscellaneousCounters>() == 0x2c);

impl MiscellaneousCounters {
    // In `exception_flags`.
    pub const MEDIA_EXCEPTION: u8 = 0x80;
    pub const HARDWARE_EXCEPTION: u8 = 0x40;
}
