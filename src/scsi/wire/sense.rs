//! Sense data, in the fixed format and in the descriptor format.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::read_padded;

// In the first byte of both formats.
pub const RESPONSE_CODE: u8 = 0x7f;
pub const FIXED_FORMAT: u8 = 0x70;
pub const DESCRIPTOR_FORMAT: u8 = 0x72;
/// Added to either format's response code for a deferred error.
pub const DEFERRED: u8 = 0x01;

/// The INFORMATION field is valid.
pub const VALID: u8 = 0x80;
/// The incorrect length indicator.
pub const ILI: u8 = 0x20;
pub const SENSE_KEY: u8 = 0x0f;

/// Fixed format sense data, with the vendor-specific bytes of the SSD400S.B (§19.1, table 213).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct FixedSense {
    /// VALID and RESPONSE CODE.
    pub response_code: u8,
    pub obsolete: u8,
    /// ILI and SENSE KEY.
    pub key: u8,
    pub information: U32,
    /// The number of bytes that follow this field.
    pub additional_length: u8,
    pub command_specific: U32,
    pub asc: u8,
    pub ascq: u8,
    pub field_replaceable_unit: u8,
    pub key_specific: SenseKeySpecific,
    pub reserved_18: [u8; 2],
    /// The vendor's more detailed code for the error.
    pub unit_error_code: U16,
    pub vendor_specific_22: [u8; 2],
    /// Where in the flash the error is.
    pub physical_error_record: [u8; 6],
    pub reserved_30: [u8; 2],
}
const _: () = assert!(size_of::<FixedSense>() == 32);

/// The sense-key specific bytes of both formats (SPC-6 4.4.2.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SenseKeySpecific {
    pub flags: u8,
    /// A field pointer, a retry count or a progress indication. The sense key says which.
    pub value: U16,
}

impl SenseKeySpecific {
    pub const NONE: Self = Self { flags: 0, value: U16::ZERO };

    // In `flags`.
    /// The sense-key specific bytes are valid.
    pub const SKSV: u8 = 0x80;
    /// The C/D bit: the field pointer refers to the CDB, not to the parameter list.
    pub const IN_CDB: u8 = 0x40;
    /// The lowest three bits are a valid bit pointer.
    pub const BPV: u8 = 0x08;
    /// The queue of unit attentions has overflowed.
    pub const OVERFLOW: u8 = 0x01;
}

/// The header of descriptor format sense data (SPC-6 4.4.2.1). The sense data descriptors follow.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DescriptorSenseHeader {
    pub response_code: u8,
    pub key: u8,
    pub asc: u8,
    pub ascq: u8,
    pub reserved: [u8; 3],
    /// The number of bytes that follow this field. The fixed format has this field in the same place.
    pub additional_length: u8,
}

/// The header of a sense data descriptor (SPC-6 4.4.2.1). The structs below describe the bytes after this header.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SenseDescriptorHeader {
    pub descriptor_type: u8,
    /// The number of bytes that follow this field.
    pub additional_length: u8,
}

impl SenseDescriptorHeader {
    // Values of `descriptor_type`.
    pub const INFORMATION: u8 = 0x00;
    pub const COMMAND_SPECIFIC: u8 = 0x01;
    pub const KEY_SPECIFIC: u8 = 0x02;
    pub const BLOCK_COMMANDS: u8 = 0x05;
    pub const FORWARDED_SENSE: u8 = 0x0c;
    pub const MICROCODE_ACTIVATION: u8 = 0x0f;
}

/// The information descriptor and the command-specific information descriptor (SPC-6 4.4.2.2, 4.4.2.3).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct InformationSense {
    /// VALID in the information descriptor, and reserved in the command-specific information descriptor.
    pub flags: u8,
    pub reserved: u8,
    pub information: U64,
}

/// The sense key specific descriptor (SPC-6 4.4.2.4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct KeySpecificSense {
    pub reserved_2: [u8; 2],
    pub key_specific: SenseKeySpecific,
    pub reserved_7: u8,
}

/// The block commands descriptor of SBC.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BlockCommandsSense {
    pub reserved: u8,
    /// ILI.
    pub flags: u8,
}

/// The start of the forwarded sense data descriptor (SPC-6 4.4.2.7). The other device's sense data follows, padded to
/// a multiple of four bytes.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ForwardedSense {
    /// 1 if the data comes from the copy source, and 2 if it comes from the copy destination.
    pub source: u8,
    pub status: u8,
}

/// The microcode activation descriptor (SPC-6 4.4.2.9).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct MicrocodeActivationSense {
    pub reserved: [u8; 4],
    pub activation_seconds: U16,
}

/// The sense key, ASC and ASCQ of sense data in either format. Missing bytes read as zero.
pub fn sense_codes(data: &[u8]) -> [u8; 3] {
    let header: DescriptorSenseHeader = read_padded(data);
    if header.response_code & RESPONSE_CODE & !DEFERRED == DESCRIPTOR_FORMAT {
        return [header.key & SENSE_KEY, header.asc, header.ascq];
    }
    let fixed: FixedSense = read_padded(data);
    [fixed.key & SENSE_KEY, fixed.asc, fixed.ascq]
}
