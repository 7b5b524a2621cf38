//! The CDBs of the commands that SPC defines for every type of device.

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::fields::U24;

/// In byte 1 of a command that has service actions.
pub const SERVICE_ACTION: u8 = 0x1f;

// In the `page` byte of the MODE SENSE, LOG SENSE and LOG SELECT CDBs.
pub const PAGE_CONTROL: u8 = 0xc0;
pub const PAGE_CODE: u8 = 0x3f;

/// INQUIRY (SSD400S.B §16.5).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct InquiryCdb {
    pub opcode: u8,
    pub flags: u8,
    pub page_code: u8,
    pub allocation_length: U16,
    pub control: u8,
}
const _: () = assert!(size_of::<InquiryCdb>() == 6);

impl InquiryCdb {
    /// In `flags`: return a VPD page instead of the standard data.
    pub const EVPD: u8 = 0x01;
}

/// REQUEST SENSE (SSD400S.B §16.34, with the DESC bit of SPC-4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RequestSenseCdb {
    pub opcode: u8,
    pub flags: u8,
    pub reserved: [u8; 2],
    pub allocation_length: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<RequestSenseCdb>() == 6);

impl RequestSenseCdb {
    /// In `flags`: return sense data in the descriptor format.
    pub const DESC: u8 = 0x01;
}

/// REPORT LUNS (SSD400S.B §16.31, with the SELECT REPORT field of SPC-4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReportLunsCdb {
    pub opcode: u8,
    pub reserved_1: u8,
    pub select_report: u8,
    pub reserved_3: [u8; 3],
    pub allocation_length: U32,
    pub reserved_10: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<ReportLunsCdb>() == 12);

impl ReportLunsCdb {
    // Values of `select_report`: which logical units to list.
    pub const ORDINARY: u8 = 0x00;
    pub const WELL_KNOWN: u8 = 0x01;
    pub const ALL: u8 = 0x02;
    pub const ADMINISTRATIVE: u8 = 0x10;
    /// The administrative logical units, and those that belong to no conglomerate.
    pub const TOP_LEVEL: u8 = 0x11;
    pub const SUBSIDIARY: u8 = 0x12;
}

/// MODE SENSE (6) and MODE SELECT (6) (SSD400S.B §16.8, §16.10). Only MODE SENSE has `page` and `subpage_code`.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ModeCdb6 {
    pub opcode: u8,
    pub flags: u8,
    pub page: u8,
    pub subpage_code: u8,
    /// ALLOCATION LENGTH or PARAMETER LIST LENGTH.
    pub length: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<ModeCdb6>() == 6);

impl ModeCdb6 {
    /// In `flags` of MODE SENSE: return no block descriptor.
    pub const DBD: u8 = 0x08;
    /// In `flags` of MODE SELECT: save the pages.
    pub const SP: u8 = 0x01;
}

/// MODE SENSE (10) and MODE SELECT (10) (SSD400S.B §16.9, §16.11). The first four bytes are as in [`ModeCdb6`].
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ModeCdb10 {
    pub opcode: u8,
    pub flags: u8,
    pub page: u8,
    pub subpage_code: u8,
    pub reserved: [u8; 3],
    /// ALLOCATION LENGTH or PARAMETER LIST LENGTH.
    pub length: U16,
    pub control: u8,
}
const _: () = assert!(size_of::<ModeCdb10>() == 10);

impl ModeCdb10 {
    /// In `flags` of MODE SENSE: the initiator accepts a long LBA block descriptor.
    pub const LLBAA: u8 = 0x10;
}

/// LOG SELECT and LOG SENSE (SSD400S.B §16.6, §16.7).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LogCdb {
    pub opcode: u8,
    pub flags: u8,
    pub page: u8,
    pub subpage_code: u8,
    pub reserved: u8,
    /// LOG SENSE only: the lowest parameter code to return.
    pub parameter_pointer: U16,
    /// ALLOCATION LENGTH or PARAMETER LIST LENGTH.
    pub length: U16,
    pub control: u8,
}
const _: () = assert!(size_of::<LogCdb>() == 10);

impl LogCdb {
    // In `flags`: "parameter code reset" and "save parameters".
    pub const PCR: u8 = 0x02;
    pub const SP: u8 = 0x01;
    // Values of PAGE CONTROL.
    pub const CUMULATIVE: u8 = 0b01;
    pub const DEFAULT_CUMULATIVE: u8 = 0b11;
}

/// READ BUFFER and WRITE BUFFER (SSD400S.B §16.20, §16.59).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BufferCdb {
    pub opcode: u8,
    /// MODE SPECIFIC and MODE.
    pub mode: u8,
    pub buffer_id: u8,
    pub offset: U24,
    /// ALLOCATION LENGTH or PARAMETER LIST LENGTH.
    pub length: U24,
    pub control: u8,
}
const _: () = assert!(size_of::<BufferCdb>() == 10);

impl BufferCdb {
    // In `mode`. PO_ACT and HR_ACT activate deferred microcode at the next power on and the next hard reset.
    pub const PO_ACT: u8 = 0x80;
    pub const HR_ACT: u8 = 0x40;
    pub const MODE: u8 = 0x1f;
}

/// SEND DIAGNOSTIC (SSD400S.B §16.40).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SendDiagnosticCdb {
    pub opcode: u8,
    pub flags: u8,
    pub reserved: u8,
    pub parameter_list_length: U16,
    pub control: u8,
}
const _: () = assert!(size_of::<SendDiagnosticCdb>() == 6);

impl SendDiagnosticCdb {
    // In `flags`.
    pub const SELF_TEST_CODE: u8 = 0xe0;
    /// The parameter list is a diagnostic page.
    pub const PF: u8 = 0x10;
    /// Run the default self-test.
    pub const SELFTEST: u8 = 0x04;
    // Values of SELF-TEST CODE (table 176).
    pub const NO_SELF_TEST: u8 = 0b000;
    pub const BACKGROUND_SHORT: u8 = 0b001;
    pub const BACKGROUND_EXTENDED: u8 = 0b010;
    pub const ABORT_BACKGROUND: u8 = 0b100;
    pub const FOREGROUND_SHORT: u8 = 0b101;
    pub const FOREGROUND_EXTENDED: u8 = 0b110;
}

/// RECEIVE DIAGNOSTIC RESULTS (SSD400S.B §16.27).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReceiveDiagnosticCdb {
    pub opcode: u8,
    pub flags: u8,
    pub page_code: u8,
    pub allocation_length: U16,
    pub control: u8,
}
const _: () = assert!(size_of::<ReceiveDiagnosticCdb>() == 6);

impl ReceiveDiagnosticCdb {
    /// In `flags`: `page_code` is valid.
    pub const PCV: u8 = 0x01;
}

/// PERSISTENT RESERVE OUT (SSD400S.B §16.13, with the four-byte length of SPC-4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PrOutCdb {
    pub opcode: u8,
    pub service_action: u8,
    pub scope_and_type: u8,
    pub reserved: [u8; 2],
    pub parameter_list_length: U32,
    pub control: u8,
}
const _: () = assert!(size_of::<PrOutCdb>() == 10);

impl PrOutCdb {
    // In `scope_and_type`.
    pub const SCOPE: u8 = 0xf0;
    pub const TYPE: u8 = 0x0f;
}

/// EXTENDED COPY (LID1) and RECEIVE COPY RESULTS (SPC-4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CopyCdb {
    pub opcode: u8,
    pub service_action: u8,
    /// RECEIVE COPY RESULTS only.
    pub list_id: u8,
    pub reserved_3: [u8; 7],
    /// ALLOCATION LENGTH or PARAMETER LIST LENGTH.
    pub length: U32,
    pub reserved_14: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<CopyCdb>() == 16);

/// The fields that the service actions of MAINTENANCE IN and MAINTENANCE OUT use (SSD400S.B §16.30, §16.33, §16.41).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct MaintenanceCdb {
    pub opcode: u8,
    pub service_action: u8,
    pub flags: u8,
    pub reserved_3: u8,
    /// REPORT DEVICE IDENTIFIER only.
    pub lun: U16,
    /// ALLOCATION LENGTH or PARAMETER LIST LENGTH.
    pub length: U32,
    pub reserved_10: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<MaintenanceCdb>() == 12);

impl MaintenanceCdb {
    /// In `service_action` of REPORT TARGET PORT GROUPS.
    pub const PARAMETER_DATA_FORMAT: u8 = 0xe0;
    // Values of PARAMETER DATA FORMAT.
    pub const LENGTH_ONLY_HEADER: u8 = 0b000;
    pub const EXTENDED_HEADER: u8 = 0b001;
    /// In `flags` of REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS: return the extended parameter data.
    pub const REPD: u8 = 0x80;
}

/// REPORT SUPPORTED OPERATION CODES (SSD400S.B §16.32).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReportOpcodesCdb {
    pub opcode: u8,
    pub service_action: u8,
    pub flags: u8,
    pub requested_opcode: u8,
    pub requested_service_action: U16,
    pub allocation_length: U32,
    pub reserved: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<ReportOpcodesCdb>() == 12);

impl ReportOpcodesCdb {
    // In `flags`. RCTD asks for command timeouts descriptors.
    pub const RCTD: u8 = 0x80;
    pub const REPORTING_OPTIONS: u8 = 0x07;
    // Values of REPORTING OPTIONS.
    pub const ALL_COMMANDS: u8 = 0;
    pub const BY_OPCODE: u8 = 1;
    pub const BY_SERVICE_ACTION: u8 = 2;
    /// One command, whether or not its operation code has service actions.
    pub const BY_EITHER: u8 = 3;
}
