//! The parameter data of PERSISTENT RESERVE IN, the parameter lists of PERSISTENT RESERVE OUT, and TransportIDs.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The header of the data of READ KEYS, READ RESERVATION and READ FULL STATUS (SSD400S.B tables 113 and 114).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PrInHeader {
    pub generation: U32,
    /// The number of bytes that follow the header.
    pub additional_length: U32,
}
const _: () = assert!(size_of::<PrInHeader>() == 8);

/// The reservation in the data of READ RESERVATION (SSD400S.B table 115).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReservationDescriptor {
    pub key: U64,
    pub obsolete_8: [u8; 4],
    pub reserved: u8,
    pub scope_and_type: u8,
    pub obsolete_14: [u8; 2],
}
const _: () = assert!(size_of::<ReservationDescriptor>() == 16);

/// One registration in the data of READ FULL STATUS (SPC-4). The initiator's TransportID follows.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct FullStatusDescriptor {
    pub key: U64,
    pub reserved_8: [u8; 4],
    pub flags: u8,
    /// Valid only with R_HOLDER.
    pub scope_and_type: u8,
    pub reserved_14: [u8; 4],
    pub relative_target_port: U16,
    pub transport_id_length: U32,
}
const _: () = assert!(size_of::<FullStatusDescriptor>() == 24);

impl FullStatusDescriptor {
    /// In `flags`: this nexus holds the reservation.
    pub const R_HOLDER: u8 = 0x01;
}

/// The data of REPORT CAPABILITIES (SPC-4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PrCapabilities {
    /// The size of this whole struct.
    pub length: U16,
    pub capabilities: u8,
    pub flags: u8,
    /// Read as a little-endian number, bit N is set if the drive supports reservation type N.
    pub type_mask: zerocopy::little_endian::U16,
    pub reserved: [u8; 2],
}
const _: () = assert!(size_of::<PrCapabilities>() == 8);

impl PrCapabilities {
    // In `capabilities`.
    /// Compatible reservation handling: RESERVE and RELEASE follow SPC-3.
    pub const CRH: u8 = 0x10;
    // The drive supports SPEC_I_PT, ALL_TG_PT and APTPL.
    pub const SIP_C: u8 = 0x08;
    pub const ATP_C: u8 = 0x04;
    pub const PTPL_C: u8 = 0x01;
    // In `flags`.
    /// `type_mask` is valid.
    pub const TMV: u8 = 0x80;
    /// ALLOW COMMANDS 001b: no reservation blocks TEST UNIT READY.
    pub const ALLOWS_TEST_UNIT_READY: u8 = 0x10;
    /// ALLOW COMMANDS 011b: in addition, Write Exclusive does not block MODE SENSE and similar commands.
    pub const ALLOWS_QUERIES: u8 = 0x30;
    /// APTPL is in effect.
    pub const PTPL_A: u8 = 0x01;
}

/// The basic parameter list of PERSISTENT RESERVE OUT (SSD400S.B table 119). With SPEC_I_PT, a four-byte length and
/// that many bytes of TransportIDs follow.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PrOutParameters {
    pub key: U64,
    pub service_action_key: U64,
    pub obsolete_16: [u8; 4],
    pub flags: u8,
    pub reserved: u8,
    pub obsolete_22: [u8; 2],
}
const _: () = assert!(size_of::<PrOutParameters>() == 24);

impl PrOutParameters {
    // In `flags`.
    /// Also register the initiators whose TransportIDs follow.
    pub const SPEC_I_PT: u8 = 0x08;
    /// Register on all target ports.
    pub const ALL_TG_PT: u8 = 0x04;
    /// Keep the registrations and the reservation through a power loss.
    pub const APTPL: u8 = 0x01;
}

/// The parameter list of REGISTER AND MOVE (SPC-4). The TransportID of the new holder follows.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RegisterAndMoveParameters {
    pub key: U64,
    pub service_action_key: U64,
    pub reserved: u8,
    pub flags: u8,
    pub relative_target_port: U16,
    pub transport_id_length: U32,
}
const _: () = assert!(size_of::<RegisterAndMoveParameters>() == 24);

impl RegisterAndMoveParameters {
    // In `flags`. UNREG unregisters the sender after the move.
    pub const UNREG: u8 = 0x02;
    pub const APTPL: u8 = 0x01;
}

// Values of the first byte of a TransportID, which holds FORMAT CODE and PROTOCOL IDENTIFIER.
pub const SAS_ID: u8 = 0x06;
pub const ISCSI_DEVICE_ID: u8 = 0x05;
pub const ISCSI_PORT_ID: u8 = 0x45;

/// The shortest TransportID of any protocol.
pub const MIN_TRANSPORT_ID_LEN: usize = 24;

/// The TransportID of a SAS initiator port (SPC-4 7.6.4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SasTransportId {
    pub format_and_protocol: u8,
    pub reserved_1: [u8; 3],
    pub sas_address: U64,
    pub reserved_12: [u8; 12],
}
const _: () = assert!(size_of::<SasTransportId>() == 24);

/// The header of an iSCSI TransportID (SPC-4 7.6.4.6). The iSCSI name follows, and for a port also `,i,0x` and the
/// ISID. The text ends with a NUL, and is padded to a multiple of four bytes.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct IscsiTransportIdHeader {
    pub format_and_protocol: u8,
    pub reserved: u8,
    /// The number of bytes that follow the header.
    pub additional_length: U16,
}
const _: () = assert!(size_of::<IscsiTransportIdHeader>() == 4);
