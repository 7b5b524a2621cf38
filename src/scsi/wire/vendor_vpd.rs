//! The VPD pages that are specific to the SSD400S.B.

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::vpd::VpdHeader;

/// VPD page 03h, which describes the firmware and its state (SSD400S.B §16.5.1.3, table 42). The byte arrays that are
/// not reserved hold ASCII text.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct FirmwareInformation {
    pub header: VpdHeader,
    pub ascii_fields_length: u8,
    pub reserved_5: [u8; 19],
    pub microcode_identifier: [u8; 12],
    pub reserved_36: [u8; 4],
    pub major_version: U16,
    pub minor_version: U16,
    pub user_count: U32,
    pub build_number: U32,
    pub build_date: [u8; 28],
    pub code_id: U16,
    pub compatibility_id: U16,
    pub product_id: [u8; 8],
    pub interface_id: [u8; 8],
    pub code_type: [u8; 8],
    pub user_name: [u8; 12],
    pub machine_name: [u8; 16],
    pub directory_name: [u8; 32],
    pub operating_state: U32,
    pub functional_mode: U32,
    /// A unit error code.
    pub degraded_reason: U32,
    /// A unit error code.
    pub broken_reason: U32,
    pub code_mode: U32,
    pub microcode_revision: [u8; 8],
    pub context_failure_reason: U32,
    pub south_assert_address: U32,
    pub north_assert_code: U16,
    pub reserved_206: [u8; 2],
}
const _: () = assert!(size_of::<FirmwareInformation>() == 208);

impl FirmwareInformation {
    // Values of `operating_state`.
    pub const BROKEN: u32 = 0;
    pub const DEGRADED: u32 = 1;
    pub const INACCESSIBLE: u32 = 2;
    pub const NORMAL: u32 = 5;
    pub const STOPPED: u32 = 7;
    /// The drive is waiting for the SAS primitive NOTIFY (ENABLE SPINUP).
    pub const AWAITING_NOTIFY: u32 = 8;
    // In `functional_mode`.
    pub const IDLE_FUNCTIONS_ENABLED: u32 = 0x1_0000;
    // Values of `code_mode`: whether the microcode that is running is the saved microcode.
    pub const SAVED_CODE: u32 = 2;
    pub const UNSAVED_CODE: u32 = 3;
}

/// One of the six strings in VPD page D2h, which identify the hardware components (SSD400S.B §16.5.1.13, table 50).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ComponentString {
    /// The number of bytes that follow this field.
    pub length: u8,
    pub text: [u8; 18],
    pub nul: u8,
}
