//! GET STREAM STATUS parameter data.

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The header of the stream list (SBC-4 table 64). A [`StreamStatus`] follows for each stream.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct StreamStatusHeader {
    /// The number of bytes that follow the header, not the number that follow this field.
    pub list_length: U32,
    pub reserved: [u8; 2],
    pub open_streams: U16,
}
const _: () = assert!(size_of::<StreamStatusHeader>() == 8);

/// A stream status descriptor (SBC-4 5.9.2). PERM and RELATIVE LIFETIME are from SBC-5.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct StreamStatus {
    pub flags: u8,
    pub reserved_1: u8,
    pub stream_id: U16,
    pub relative_lifetime: u8,
    pub reserved_5: [u8; 3],
}
const _: () = assert!(size_of::<StreamStatus>() == 8);

impl StreamStatus {
    /// In `flags`: the stream is permanent.
    pub const PERM: u8 = 0x80;
}
