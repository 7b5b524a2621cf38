//! The drive's diagnostic pages, for SEND DIAGNOSTIC and RECEIVE DIAGNOSTIC RESULTS.

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::fields::U24;

// Page codes.
pub const SUPPORTED_PAGES: u8 = 0x00;
pub const PROTOCOL_SPECIFIC: u8 = 0x3f;
pub const TRANSLATE_ADDRESS: u8 = 0x40;

/// The header of a diagnostic page (SSD400S.B table 177).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DiagnosticHeader {
    pub page_code: u8,
    pub page_specific: u8,
    /// The number of bytes that follow the header.
    pub page_length: U16,
}
const _: () = assert!(size_of::<DiagnosticHeader>() == 4);

impl DiagnosticHeader {
    /// The value of `page_specific` in the Protocol Specific page.
    pub const PROTOCOL_SAS: u8 = 0x06;
}

/// The Protocol Specific page for SAS, which starts or stops a phy test (SSD400S.B table 178).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PhyTestPage {
    pub header: DiagnosticHeader,
    pub phy_id: u8,
    pub function: u8,
    pub pattern: u8,
    /// SATA, SSC and PHYSICAL LINK RATE.
    pub link: u8,
    pub reserved_8: [u8; 3],
    pub dwords_control: u8,
    pub first_dword: U32,
    pub second_dword: U32,
    pub reserved_20: [u8; 12],
}
const _: () = assert!(size_of::<PhyTestPage>() == 32);

impl PhyTestPage {
    // Values of `function`.
    pub const STOP: u8 = 0x00;
    pub const TRANSMIT_PATTERN: u8 = 0x01;
    pub const ANALOG_LOOPBACK: u8 = 0xfe;
    pub const RETIME_LOOPBACK: u8 = 0xff;
    // Values of `pattern`.
    pub const JTPAT: u8 = 0x01;
    pub const CJTPAT: u8 = 0x02;
    pub const IDLE: u8 = 0x12;
    pub const SCRAMBLE_0: u8 = 0x13;
    pub const TWO_DWORDS: u8 = 0x40;
    pub const PRBS7: u8 = 0xf0;
    // In `link`.
    pub const RESERVED_AND_SATA: u8 = 0xc0;
    pub const SSC: u8 = 0x30;
    pub const LINK_RATE: u8 = 0x0f;
    // Values of SSC (spread spectrum clocking).
    pub const NO_SSC: u8 = 0b00;
    pub const DOWN_SPREADING: u8 = 0b10;
    // Values of PHYSICAL LINK RATE.
    pub const RATE_1_5_GBPS: u8 = 0x8;
    pub const RATE_6_GBPS: u8 = 0xa;
    // Values of `dwords_control`.
    /// Both dwords contain only data characters.
    pub const ALL_DATA: u8 = 0x00;
    /// Each dword starts with a control character.
    pub const TWO_PRIMITIVES: u8 = 0x88;
}

/// The start of the Translate Address page (SSD400S.B tables 152 and 179). An address follows: the initiator sends
/// eight bytes in the supplied format, and the drive returns the address in the translate format.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TranslateAddressHeader {
    pub header: DiagnosticHeader,
    pub supplied_format: u8,
    pub translate_format: u8,
}
const _: () = assert!(size_of::<TranslateAddressHeader>() == 6);

impl TranslateAddressHeader {
    /// In the returned `translate_format`: the address is in a reserved area, and has no translation.
    pub const RA: u8 = 0x80;
}

/// An address to translate, in the short block format.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ShortBlockAddress {
    pub lba: U32,
    pub reserved: [u8; 4],
}
const _: () = assert!(size_of::<ShortBlockAddress>() == 8);

/// An address in the bytes from index format or the physical sector format (SBC-2 5.3.3.4, 5.3.3.5).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PhysicalAddress {
    pub cylinder: U24,
    pub head: u8,
    /// The sector number, or the number of bytes from the index.
    pub position: U32,
}
const _: () = assert!(size_of::<PhysicalAddress>() == 8);
