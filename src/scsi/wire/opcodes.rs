//! REPORT SUPPORTED OPERATION CODES parameter data.

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The header of the list of all commands (SSD400S.B §16.32.1). A [`CommandDescriptor`] follows for each command.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct AllCommandsHeader {
    /// The number of bytes that follow this field.
    pub data_length: U32,
}

/// One entry in the list of all commands (SSD400S.B table 163). With CTDP, [`CommandTimeouts`] follows.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CommandDescriptor {
    pub opcode: u8,
    pub reserved_1: u8,
    pub service_action: U16,
    pub reserved_4: u8,
    pub flags: u8,
    pub cdb_length: U16,
}

impl CommandDescriptor {
    // In `flags`. RWCDLP and CDLP together name the command's duration limits mode page. CTDP says that a command
    // timeouts descriptor follows, and SERVACTV says that `service_action` is valid.
    pub const RWCDLP: u8 = 0x40;
    pub const CDLP_SHIFT: u8 = 2;
    pub const CTDP: u8 = 0x02;
    pub const SERVACTV: u8 = 0x01;
}

/// The start of the data about one command (SSD400S.B table 164). The CDB usage data follows and then, with CTDP,
/// [`CommandTimeouts`].
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct OneCommandHeader {
    /// RWCDLP.
    pub flags: u8,
    /// CTDP, CDLP and SUPPORT.
    pub support: u8,
    pub cdb_size: U16,
}

impl OneCommandHeader {
    // In `flags`.
    pub const RWCDLP: u8 = 0x01;
    // In `support`.
    pub const CTDP: u8 = 0x80;
    pub const CDLP_SHIFT: u8 = 3;
    pub const NOT_SUPPORTED: u8 = 0b001;
    pub const SUPPORTED: u8 = 0b011;
}

/// The command timeouts descriptor (SSD400S.B §16.32.3). The timeouts are in seconds.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CommandTimeouts {
    /// The number of bytes that follow this field.
    pub descriptor_length: U16,
    pub reserved: u8,
    pub command_specific: u8,
    pub nominal_timeout: U32,
    pub recommended_timeout: U32,
}
const _: () = assert!(size_of::<CommandTimeouts>() == 12);
