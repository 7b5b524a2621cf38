//! The parameter data and parameter lists of MAINTENANCE IN and MAINTENANCE OUT: the device identifier, task
//! management functions, target port groups (ALUA) and the timestamp.

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::fields::U48;

/// The header of the data of REPORT DEVICE IDENTIFIER (SSD400S.B table 157). The identifier follows.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DeviceIdentifierHeader {
    pub identifier_length: U32,
}
const _: () = assert!(size_of::<DeviceIdentifierHeader>() == 4);

/// The data of REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS (SSD400S.B §16.33).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SupportedTmfs {
    pub functions: u8,
    pub more_functions: u8,
    pub reserved: u8,
    /// The number of bytes that follow: zero, or [`Self::EXTENDED_LEN`].
    pub additional_length: u8,
}
const _: () = assert!(size_of::<SupportedTmfs>() == 4);

impl SupportedTmfs {
    // In `functions`.
    pub const ABORT_TASK: u8 = 0x80;
    pub const ABORT_TASK_SET: u8 = 0x40;
    pub const CLEAR_ACA: u8 = 0x20;
    pub const CLEAR_TASK_SET: u8 = 0x10;
    pub const LOGICAL_UNIT_RESET: u8 = 0x08;
    pub const QUERY_TASK: u8 = 0x04;
    // In `more_functions`.
    pub const QUERY_ASYNCHRONOUS_EVENT: u8 = 0x04;
    pub const QUERY_TASK_SET: u8 = 0x02;
    pub const I_T_NEXUS_RESET: u8 = 0x01;
    /// The number of bytes that the extended parameter data of SPC-4 adds, for timeouts.
    pub const EXTENDED_LEN: u8 = 12;
}

/// The header of the data of REPORT TARGET PORT GROUPS (SPC-4). In SET TARGET PORT GROUPS it is reserved.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PortGroupsHeader {
    /// The number of bytes that follow this field.
    pub data_length: U32,
}
const _: () = assert!(size_of::<PortGroupsHeader>() == 4);

/// The bytes that follow [`PortGroupsHeader`] in the extended header format.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PortGroupsHeaderExtension {
    pub format_type: u8,
    /// In seconds. Zero means that the time is not specified.
    pub implicit_transition_time: u8,
    pub reserved: [u8; 2],
}
const _: () = assert!(size_of::<PortGroupsHeaderExtension>() == 4);

impl PortGroupsHeaderExtension {
    pub const FORMAT_TYPE: u8 = 0x10;
}

/// One group in the data of REPORT TARGET PORT GROUPS. A [`TargetPortDescriptor`] follows for each of its ports.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PortGroupDescriptor {
    /// PREF and ASYMMETRIC ACCESS STATE.
    pub state: u8,
    pub supported_states: u8,
    pub group: U16,
    pub reserved: u8,
    /// What caused the last change of state.
    pub status_code: u8,
    pub vendor_specific: u8,
    pub port_count: u8,
}
const _: () = assert!(size_of::<PortGroupDescriptor>() == 8);

impl PortGroupDescriptor {
    /// In `state`: this is a preferred group.
    pub const PREF: u8 = 0x80;
    // In `supported_states`: transitioning, unavailable, standby, active/non-optimized and active/optimized.
    pub const T_SUP: u8 = 0x80;
    pub const U_SUP: u8 = 0x08;
    pub const S_SUP: u8 = 0x04;
    pub const AN_SUP: u8 = 0x02;
    pub const AO_SUP: u8 = 0x01;
}

/// One port of a target port group.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TargetPortDescriptor {
    pub obsolete: [u8; 2],
    pub relative_target_port: U16,
}
const _: () = assert!(size_of::<TargetPortDescriptor>() == 4);

/// One group in the parameter list of SET TARGET PORT GROUPS (SPC-4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SetPortGroupDescriptor {
    pub state: u8,
    pub reserved: u8,
    pub group: U16,
}
const _: () = assert!(size_of::<SetPortGroupDescriptor>() == 4);

impl SetPortGroupDescriptor {
    /// In `state`.
    pub const ACCESS_STATE: u8 = 0x0f;
}

/// The data of REPORT TIMESTAMP, and the parameter list of SET TIMESTAMP, which uses only `millis` (SPC-4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TimestampData {
    /// The number of bytes that follow this field.
    pub data_length: U16,
    /// TIMESTAMP ORIGIN: 000b if the timestamp counts from the last power on or hard reset, and 010b if it has been
    /// set.
    pub origin: u8,
    pub reserved_3: u8,
    pub millis: U48,
    pub reserved_10: [u8; 2],
}
const _: () = assert!(size_of::<TimestampData>() == 12);

impl TimestampData {
    /// The highest byte of a new timestamp must not exceed F0h.
    pub const MAX_MILLIS: u64 = 0xf0ff_ffff_ffff;
}
