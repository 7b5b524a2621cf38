//! The modes and the parameter data of READ BUFFER and WRITE BUFFER.

use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::fields::U24;

// Values of MODE (SSD400S.B §16.20, §16.59, and SPC-6 5.5). The DOWNLOAD modes transfer microcode (firmware).
pub const HEADER_AND_DATA: u8 = 0x00;
pub const DATA: u8 = 0x02;
pub const DESCRIPTOR: u8 = 0x03;
pub const DOWNLOAD: u8 = 0x04;
pub const DOWNLOAD_AND_SAVE: u8 = 0x05;
pub const DOWNLOAD_SEGMENT: u8 = 0x06;
pub const DOWNLOAD_SEGMENT_AND_SAVE: u8 = 0x07;
pub const ECHO: u8 = 0x0a;
pub const ECHO_DESCRIPTOR: u8 = 0x0b;
pub const DOWNLOAD_SEGMENT_AND_SELECT_ACTIVATION: u8 = 0x0d;
pub const DOWNLOAD_SEGMENT_AND_DEFER: u8 = 0x0e;
pub const ACTIVATE_DEFERRED: u8 = 0x0f;
pub const EXPANDER_ECHO: u8 = 0x1a;

/// The header before the data in mode [`HEADER_AND_DATA`] (SSD400S.B table 129). In WRITE BUFFER it is all reserved.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BufferHeader {
    pub reserved: u8,
    pub capacity: U24,
}
const _: () = assert!(size_of::<BufferHeader>() == 4);

/// The data of mode [`DESCRIPTOR`] (SSD400S.B table 130).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DataBufferDescriptor {
    /// Offsets must be multiples of two to this power.
    pub offset_boundary: u8,
    pub capacity: U24,
}
const _: () = assert!(size_of::<DataBufferDescriptor>() == 4);

/// The data of mode [`ECHO_DESCRIPTOR`] (SSD400S.B table 131).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct EchoBufferDescriptor {
    /// EBOS, "echo buffer overwritten supported".
    pub flags: u8,
    pub reserved: u8,
    pub capacity: U16,
}
const _: () = assert!(size_of::<EchoBufferDescriptor>() == 4);
