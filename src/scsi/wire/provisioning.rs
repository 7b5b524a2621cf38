//! The parameter list of UNMAP, and the parameter data of GET LBA STATUS.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The header of the UNMAP parameter list (SBC-4). [`UnmapDescriptor`]s follow.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct UnmapHeader {
    /// The number of bytes that follow this field.
    pub data_length: U16,
    pub descriptors_length: U16,
    pub reserved: [u8; 4],
}
const _: () = assert!(size_of::<UnmapHeader>() == 8);

/// One range of blocks to deallocate.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct UnmapDescriptor {
    pub lba: U64,
    pub blocks: U32,
    pub reserved: [u8; 4],
}
const _: () = assert!(size_of::<UnmapDescriptor>() == 16);

/// The header of the GET LBA STATUS parameter data (SBC-4). [`LbaStatusDescriptor`]s follow.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LbaStatusHeader {
    /// The number of bytes that follow this field.
    pub data_length: U32,
    pub reserved: [u8; 3],
    /// COMPLETION CONDITION and RTP.
    pub flags: u8,
}
const _: () = assert!(size_of::<LbaStatusHeader>() == 8);

/// A range of blocks that all have the same provisioning status (SBC-4 table 52).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LbaStatusDescriptor {
    pub lba: U64,
    pub blocks: U32,
    pub provisioning_status: u8,
    pub additional_status: u8,
    pub reserved: [u8; 2],
}
const _: () = assert!(size_of::<LbaStatusDescriptor>() == 16);

impl LbaStatusDescriptor {
    /// A value of `provisioning_status`. Zero means mapped.
    pub const DEALLOCATED: u8 = 0x01;
}
