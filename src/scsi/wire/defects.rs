//! Defect lists: the data of READ DEFECT DATA, and the parameter list of REASSIGN BLOCKS.

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

// In `lists_and_format`, both in the READ DEFECT DATA CDBs and in the headers.
/// The primary defect list.
pub const PLIST: u8 = 0x10;
/// The grown defect list.
pub const GLIST: u8 = 0x08;
pub const ADDRESS_FORMAT: u8 = 0x07;

// The address formats (SBC-2 5.3.3). FORMAT UNIT and the Translate Address diagnostic page use them too.
pub const SHORT_BLOCK_FORMAT: u8 = 0b000;
pub const LONG_BLOCK_FORMAT: u8 = 0b011;
pub const BYTES_FROM_INDEX_FORMAT: u8 = 0b100;
pub const PHYSICAL_SECTOR_FORMAT: u8 = 0b101;
pub const VENDOR_FORMAT: u8 = 0b110;
pub const RESERVED_FORMAT: u8 = 0b111;

/// The header of the data of READ DEFECT DATA (10) (SSD400S.B table 140).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DefectListHeader10 {
    pub reserved: u8,
    pub lists_and_format: u8,
    /// The number of bytes that follow the header.
    pub list_length: U16,
}
const _: () = assert!(size_of::<DefectListHeader10>() == 4);

/// The header of the data of READ DEFECT DATA (12) (SSD400S.B table 144).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DefectListHeader12 {
    pub reserved_0: u8,
    pub lists_and_format: u8,
    pub reserved_2: [u8; 2],
    /// The number of bytes that follow the header.
    pub list_length: U32,
}
const _: () = assert!(size_of::<DefectListHeader12>() == 8);

/// A defect in the physical sector format, as the manual defines that format for flash (SSD400S.B table 142).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct FlashDefectDescriptor {
    pub die: U32,
    pub erase_block: U32,
}
const _: () = assert!(size_of::<FlashDefectDescriptor>() == 8);

/// The header of the parameter list of REASSIGN BLOCKS (SSD400S.B table 149). The LBAs follow. With LONGLIST, the
/// length takes all four bytes (SBC-2 5.19).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReassignHeader {
    pub reserved: [u8; 2],
    /// The number of bytes that follow the header.
    pub list_length: U16,
}
const _: () = assert!(size_of::<ReassignHeader>() == 4);
