//! The descriptors in the Third-party Copy VPD page, 8Fh (SPC-4 7.8.17).

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::scsi::field::saturate16;

// Descriptor types.
pub const SUPPORTED_COMMANDS: u16 = 0x0001;
pub const PARAMETER_DATA: u16 = 0x0004;
pub const SUPPORTED_DESCRIPTORS: u16 = 0x0008;
pub const SUPPORTED_CSCD_IDS: u16 = 0x000c;
pub const GENERAL_COPY_OPERATIONS: u16 = 0x8001;

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ThirdPartyCopyHeader {
    descriptor_type: U16,
    descriptor_length: U16,
}

/// Makes a descriptor from a header and `body`, which is padded to a multiple of four bytes.
pub fn descriptor(descriptor_type: u16, body: &[u8]) -> Vec<u8> {
    let len = body.len().next_multiple_of(4);
    let header = ThirdPartyCopyHeader {
        descriptor_type: descriptor_type.into(),
        descriptor_length: saturate16(len).into(),
    };
    [header.as_bytes(), body, &vec![0; len - body.len()]].concat()
}

/// The body of the Parameter Data descriptor, which gives the limits of an EXTENDED COPY parameter list.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CopyParameterLimits {
    pub reserved_4: [u8; 4],
    pub max_cscd_descriptors: U16,
    pub max_segment_descriptors: U16,
    pub max_descriptor_list_len: U32,
    pub max_inline_data_len: U32,
    pub reserved_20: [u8; 12],
}
const _: () = assert!(size_of::<CopyParameterLimits>() == 28);

/// The body of the General Copy Operations descriptor.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct GeneralCopyOperations {
    pub total_concurrent_copies: U32,
    pub max_identified_concurrent_copies: U32,
    pub max_segment_len: U32,
    pub data_segment_granularity: u8,
    pub inline_data_granularity: u8,
    pub reserved: [u8; 18],
}
const _: () = assert!(size_of::<GeneralCopyOperations>() == 32);
