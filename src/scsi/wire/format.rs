//! The parameter lists of FORMAT UNIT and SANITIZE.

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// In `protection` of both FORMAT UNIT headers. The other bits are reserved.
pub const PROTECTION_FIELD_USAGE: u8 = 0x07;

// In `options` of both FORMAT UNIT headers.
/// "Format options valid": without this bit, all of [`FORMAT_OPTIONS`] must be zero.
pub const FOV: u8 = 0x80;
/// DPRY, DCRT, STPF, IP and DSP.
pub const FORMAT_OPTIONS: u8 = 0x7c;
/// Disable the primary defect list.
pub const DPRY: u8 = 0x40;
/// An initialization pattern descriptor follows the header.
pub const IP: u8 = 0x08;
/// Disable saving the mode pages.
pub const DSP: u8 = 0x04;
pub const IMMED: u8 = 0x02;

/// The short parameter list header of FORMAT UNIT (SSD400S.B table 35).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ShortFormatHeader {
    pub protection: u8,
    pub options: u8,
    pub defect_list_length: U16,
}
const _: () = assert!(size_of::<ShortFormatHeader>() == 4);

/// The long parameter list header of FORMAT UNIT (SBC-2 5.3.2).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LongFormatHeader {
    pub protection: u8,
    pub options: u8,
    pub reserved: [u8; 2],
    pub defect_list_length: U32,
}
const _: () = assert!(size_of::<LongFormatHeader>() == 8);

/// The initialization pattern descriptor of FORMAT UNIT (SSD400S.B table 36, SBC-2 5.3.4). The pattern follows.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PatternDescriptor {
    pub flags: u8,
    pub pattern_type: u8,
    pub pattern_length: U16,
}
const _: () = assert!(size_of::<PatternDescriptor>() == 4);

impl PatternDescriptor {
    // In `flags`. SI asks for a security initialize.
    pub const IP_MODIFIER: u8 = 0xc0;
    pub const SI: u8 = 0x20;
    pub const RESERVED: u8 = 0x1f;
    // Values of IP MODIFIER: which blocks start with their LBA.
    pub const NO_LBA: u8 = 0b00;
    pub const LBA_IN_LOGICAL_BLOCKS: u8 = 0b01;
    pub const LBA_IN_PHYSICAL_BLOCKS: u8 = 0b10;
    // Values of `pattern_type`.
    pub const DEFAULT_PATTERN: u8 = 0x00;
    pub const REPEATED_PATTERN: u8 = 0x01;
}

/// The header of the parameter list of SANITIZE (OVERWRITE) (SBC-4 5.30). The pattern follows.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct OverwriteHeader {
    /// INVERT, TEST and OVERWRITE COUNT.
    pub flags: u8,
    pub reserved: u8,
    pub pattern_length: U16,
}
const _: () = assert!(size_of::<OverwriteHeader>() == 4);

impl OverwriteHeader {
    // In `flags`.
    pub const TEST: u8 = 0x60;
    pub const OVERWRITE_COUNT: u8 = 0x1f;
}
