//! The parameter list of EXTENDED COPY (LID1), and the parameter data of RECEIVE COPY RESULTS. A CSCD is a "copy
//! source or copy destination".

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::fields::U24;
use super::vpd::DesignatorHeader;

/// The header of the parameter list (SPC-4 6.5). The CSCD descriptors follow, and then the segment descriptors.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CopyListHeader {
    pub list_id: u8,
    pub flags: u8,
    pub cscd_list_length: U16,
    pub reserved: [u8; 4],
    pub segment_list_length: U32,
    pub inline_data_length: U32,
}
const _: () = assert!(size_of::<CopyListHeader>() == 16);

impl CopyListHeader {
    /// In `flags`.
    pub const LIST_ID_USAGE: u8 = 0x18;
    // Values of LIST ID USAGE.
    pub const HOLD_RESULTS: u8 = 0b00;
    pub const DISCARD_RESULTS: u8 = 0b10;
    pub const NO_LIST_ID: u8 = 0b11;
}

/// A CSCD descriptor that names a block device by a designator from its VPD page 83h (SPC-4 6.4.5.6).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct IdentificationCscd {
    pub type_code: u8,
    /// LU ID TYPE, NUL and PERIPHERAL DEVICE TYPE.
    pub flags: u8,
    pub relative_initiator_port: U16,
    pub designator_header: DesignatorHeader,
    pub designator: [u8; 20],
    pub device_flags: u8,
    pub block_length: U24,
}
const _: () = assert!(size_of::<IdentificationCscd>() == 32);

impl IdentificationCscd {
    // In `flags`. NUL, which is obsolete in SPC-4, marks a descriptor that names no device.
    pub const NUL: u8 = 0x20;
    pub const DEVICE_TYPE: u8 = 0x1f;
    /// The PERIPHERAL DEVICE TYPE of a direct access block device.
    pub const DISK: u8 = 0x00;
    /// In `device_flags`. Together with a segment's CAT bit, this decides what happens to a partial block at the end
    /// of the segment.
    pub const PAD: u8 = 0x04;
}

/// A segment descriptor that copies from one block device to another (SPC-4 6.4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BlockSegmentDescriptor {
    pub type_code: u8,
    pub flags: u8,
    /// The number of bytes that follow this field.
    pub descriptor_length: U16,
    /// An index into the CSCD descriptors, or [`Self::THIS_LOGICAL_UNIT`].
    pub source_id: U16,
    pub destination_id: U16,
    pub reserved: [u8; 2],
    pub blocks: U16,
    pub source_lba: U64,
    pub destination_lba: U64,
}
const _: () = assert!(size_of::<BlockSegmentDescriptor>() == 28);

impl BlockSegmentDescriptor {
    // In `flags`. With DC, `blocks` counts the destination's blocks instead of the source's. With CAT, a partial
    // block is kept for the next segment.
    pub const DC: u8 = 0x02;
    pub const CAT: u8 = 0x01;
    pub const DESCRIPTOR_LENGTH: u16 = 0x18;
    /// The CSCD descriptor ID of the logical unit that received the command.
    pub const THIS_LOGICAL_UNIT: u16 = 0xffff;
}

/// The data of RECEIVE COPY STATUS (LID1) (SPC-4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CopyStatusData {
    /// The number of bytes that follow this field.
    pub available_data: U32,
    pub status: u8,
    pub segments_processed: U16,
    pub transfer_count_units: u8,
    pub transfer_count: U32,
}
const _: () = assert!(size_of::<CopyStatusData>() == 12);

impl CopyStatusData {
    // Values of `status`.
    pub const IN_PROGRESS: u8 = 0x00;
    pub const COMPLETED: u8 = 0x01;
    pub const FAILED: u8 = 0x02;
    // Values of `transfer_count_units`.
    pub const BYTES: u8 = 0x00;
    pub const KIBIBYTES: u8 = 0x01;
}

/// The data of RECEIVE COPY FAILURE DETAILS (LID1) (SPC-4). The sense data follows.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CopyFailureDetails {
    /// The number of bytes that follow this field.
    pub available_data: U32,
    pub reserved_4: [u8; 52],
    pub status: u8,
    pub reserved_57: u8,
    pub sense_length: U16,
}
const _: () = assert!(size_of::<CopyFailureDetails>() == 60);

/// The data of RECEIVE COPY OPERATING PARAMETERS (SPC-4). The supported descriptor type codes follow.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CopyOperatingParameters {
    /// The number of bytes that follow this field.
    pub available_data: U32,
    pub flags: u8,
    pub reserved_5: [u8; 3],
    pub max_cscd_descriptors: U16,
    pub max_segment_descriptors: U16,
    pub max_descriptor_list_length: U32,
    pub max_segment_length: U32,
    pub max_inline_data_length: U32,
    pub held_data_limit: U32,
    pub max_stream_transfer_size: U32,
    pub reserved_32: [u8; 2],
    pub total_concurrent_copies: U16,
    pub max_concurrent_copies: u8,
    pub data_segment_granularity: u8,
    pub inline_data_granularity: u8,
    pub held_data_granularity: u8,
    pub reserved_40: [u8; 3],
    pub type_codes_length: u8,
}
const _: () = assert!(size_of::<CopyOperatingParameters>() == 44);

impl CopyOperatingParameters {
    /// In `flags`: a copy without a list identifier is supported.
    pub const SNLID: u8 = 0x01;
}
