//! The operation codes and service actions that the code refers to by name. The command table has all the others.

// Operation codes.
pub const TEST_UNIT_READY: u8 = 0x00;
pub const REQUEST_SENSE: u8 = 0x03;
pub const FORMAT_UNIT: u8 = 0x04;
pub const INQUIRY: u8 = 0x12;
pub const MODE_SENSE_6: u8 = 0x1a;
pub const PREVENT_ALLOW_MEDIUM_REMOVAL: u8 = 0x1e;
pub const READ_CAPACITY_10: u8 = 0x25;
pub const READ_10: u8 = 0x28;
pub const WRITE_10: u8 = 0x2a;
pub const VERIFY_10: u8 = 0x2f;
pub const SYNCHRONIZE_CACHE_10: u8 = 0x35;
pub const WRITE_BUFFER: u8 = 0x3b;
pub const READ_LONG_10: u8 = 0x3e;
pub const WRITE_LONG_10: u8 = 0x3f;
pub const WRITE_SAME_10: u8 = 0x41;
pub const SANITIZE: u8 = 0x48;
pub const LOG_SELECT: u8 = 0x4c;
pub const LOG_SENSE: u8 = 0x4d;
pub const MODE_SENSE_10: u8 = 0x5a;
pub const PERSISTENT_RESERVE_IN: u8 = 0x5e;
pub const PERSISTENT_RESERVE_OUT: u8 = 0x5f;
pub const VARIABLE_LENGTH: u8 = 0x7f;
pub const THIRD_PARTY_COPY_OUT: u8 = 0x83;
pub const THIRD_PARTY_COPY_IN: u8 = 0x84;
pub const READ_16: u8 = 0x88;
pub const WRITE_16: u8 = 0x8a;
pub const VERIFY_16: u8 = 0x8f;
pub const SYNCHRONIZE_CACHE_16: u8 = 0x91;
pub const WRITE_SAME_16: u8 = 0x93;
pub const SERVICE_ACTION_IN_16: u8 = 0x9e;
pub const SERVICE_ACTION_OUT_16: u8 = 0x9f;
pub const REPORT_LUNS: u8 = 0xa0;
pub const MAINTENANCE_IN: u8 = 0xa3;
pub const MAINTENANCE_OUT: u8 = 0xa4;
pub const READ_12: u8 = 0xa8;
pub const WRITE_12: u8 = 0xaa;
pub const VERIFY_12: u8 = 0xaf;
pub const READ_DEFECT_DATA_12: u8 = 0xb7;

// Service actions of the variable length CDB.
pub const READ_32: u16 = 0x09;
pub const VERIFY_32: u16 = 0x0a;
pub const WRITE_32: u16 = 0x0b;
pub const WRITE_SAME_32: u16 = 0x0d;

// Service actions of SERVICE ACTION IN (16).
pub const READ_CAPACITY_16: u16 = 0x10;
pub const READ_LONG_16: u16 = 0x11;

// Service actions of MAINTENANCE IN.
pub const REPORT_SUPPORTED_OPCODES: u16 = 0x0c;
pub const REPORT_SUPPORTED_TMFS: u16 = 0x0d;

/// A service action of MAINTENANCE OUT.
pub const SET_IDENTIFYING_INFORMATION: u16 = 0x06;
/// A service action of SANITIZE.
pub const SANITIZE_OVERWRITE: u16 = 0x01;
