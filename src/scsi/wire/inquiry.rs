//! Standard INQUIRY data.

use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Standard INQUIRY data (SSD400S.B §16.5.1.1, table 39). The version descriptors are from SPC-4.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct StandardInquiry {
    /// PERIPHERAL QUALIFIER and PERIPHERAL DEVICE TYPE.
    pub peripheral: u8,
    pub removable: u8,
    pub version: u8,
    /// NORMACA, HISUP and RESPONSE DATA FORMAT.
    pub format_flags: u8,
    /// The number of bytes that follow this field.
    pub additional_length: u8,
    /// SCCS, ACC, TPGS, 3PC and PROTECT.
    pub feature_flags: u8,
    /// ENCSERV, the manual's Port bit, and MULTIP.
    pub port_flags: u8,
    /// CMDQUE.
    pub queue_flags: u8,
    pub vendor: [u8; 8],
    pub product: [u8; 16],
    pub revision: [u8; 4],
    /// Vendor specific in SPC.
    pub serial: [u8; 8],
    pub reserved_44: [u8; 14],
    pub version_descriptors: [U16; 8],
    pub reserved_74: [u8; 22],
    /// Vendor specific in SPC.
    pub copyright: [u8; 50],
    pub reserved_146: [u8; 18],
}
const _: () = assert!(size_of::<StandardInquiry>() == 164);

impl StandardInquiry {
    /// The number of bytes up to and including `additional_length`.
    pub const HEADER_LEN: usize = 5;
    /// Every device returns at least the fields up to and including `revision`.
    pub const MIN_LEN: usize = 36;
    pub const MAX_LEN: usize = Self::HEADER_LEN + u8::MAX as usize;

    // In `peripheral`.
    pub const DEVICE_TYPE: u8 = 0x1f;
    // In `format_flags`.
    pub const NORMACA: u8 = 0x20;
    pub const HISUP: u8 = 0x10;
    pub const RESPONSE_DATA_FORMAT: u8 = 0x0f;
    /// The RESPONSE DATA FORMAT of every device since SCSI-2.
    pub const CURRENT_FORMAT: u8 = 0x02;
    // In `feature_flags`.
    pub const SCCS: u8 = 0x80;
    pub const ACC: u8 = 0x40;
    pub const TPGS_EXPLICIT: u8 = 0x20;
    pub const TPGS_IMPLICIT: u8 = 0x10;
    pub const THIRD_PARTY_COPY: u8 = 0x08;
    pub const PROTECT: u8 = 0x01;
    // In `port_flags`.
    pub const ENCSERV: u8 = 0x40;
    /// The INQUIRY command arrived through port B.
    pub const PORT_B: u8 = 0x20;
    pub const MULTIP: u8 = 0x10;
    // In `queue_flags`.
    pub const CMDQUE: u8 = 0x02;

    /// The length of the whole data, according to ADDITIONAL LENGTH.
    pub fn stated_len(&self) -> usize {
        Self::HEADER_LEN + usize::from(self.additional_length)
    }
}
