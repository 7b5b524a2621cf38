//! READ CAPACITY parameter data.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// READ CAPACITY (10) parameter data (SSD400S.B §16.21).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReadCapacity10 {
    /// FFFF_FFFFh if the last LBA does not fit.
    pub last_lba: U32,
    pub block_length: U32,
}

/// READ CAPACITY (16) parameter data (SSD400S.B §16.22, with the fields that SBC-4 adds).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReadCapacity16 {
    pub last_lba: U64,
    pub block_length: U32,
    /// RC BASIS, P_TYPE and PROT_EN.
    pub protection: u8,
    /// P_I_EXPONENT and LOGICAL BLOCKS PER PHYSICAL BLOCK EXPONENT.
    pub exponents: u8,
    /// LBPME, LBPRZ and LOWEST ALIGNED LOGICAL BLOCK ADDRESS.
    pub provisioning_and_alignment: U16,
    pub reserved: [u8; 16],
}
const _: () = assert!(size_of::<ReadCapacity16>() == 32);

impl ReadCapacity16 {
    /// The number of bytes before `reserved`.
    pub const MIN_LEN: usize = 16;

    // In `protection`. P_TYPE is the protection type minus one.
    pub const P_TYPE: u8 = 0x0e;
    pub const PROT_EN: u8 = 0x01;
    // In `exponents`.
    pub const P_I_EXPONENT: u8 = 0xf0;
    pub const PHYSICAL_EXPONENT: u8 = 0x0f;
    // In `provisioning_and_alignment`.
    pub const LBPME: u16 = 0x8000;
    pub const LBPRZ: u16 = 0x4000;
    pub const LOWEST_ALIGNED_LBA: u16 = 0x3fff;
}
