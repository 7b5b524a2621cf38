//! The CDBs of the commands that SBC defines for block devices. `Cdb::block_fields` finds the LBA and the length in
//! the CDBs of READ, WRITE and similar commands, which therefore have no struct here.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

// In the flags byte of a block command, which `Cdb::flags` returns. Each command has only some of these fields.
/// RDPROTECT, WRPROTECT or VRPROTECT.
pub const PROTECT: u8 = 0xe0;
pub const DPO: u8 = 0x10;
pub const FUA: u8 = 0x08;
/// VERIFY and WRITE AND VERIFY: what the blocks on the medium are compared with.
pub const BYTCHK: u8 = 0x06;
/// SYNCHRONIZE CACHE and PRE-FETCH: return status before the work is done.
pub const IMMED: u8 = 0x02;
/// SYNCHRONIZE CACHE: a non-volatile cache must be written to the medium too.
pub const SYNC_NV: u8 = 0x04;
/// LOCK UNLOCK CACHE.
pub const LOCK: u8 = 0x02;
/// WRITE SAME: deallocate the blocks if possible.
pub const UNMAP: u8 = 0x08;
/// WRITE SAME: start each block with its LBA.
pub const LBDATA: u8 = 0x02;
/// WRITE SAME: there is no Data-Out Buffer.
pub const NDOB: u8 = 0x01;
/// XDWRITE and XDWRITEREAD: compute the XOR result, but do not write the medium.
pub const DISABLE_WRITE: u8 = 0x04;
/// The XOR commands: the XOR data includes protection information.
pub const XORPINFO: u8 = 0x01;
/// REASSIGN BLOCKS: each LBA in the list has eight bytes instead of four.
pub const LONGLBA: u8 = 0x02;
/// REASSIGN BLOCKS: the length of the list has four bytes instead of two.
pub const LONGLIST: u8 = 0x01;

/// In the byte at `Cdb::group_offset`.
pub const GROUP_NUMBER: u8 = 0x3f;

/// The 32-byte READ, WRITE, VERIFY, WRITE AND VERIFY and WRITE SAME (SSD400S.B §16.19).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BlockCdb32 {
    pub opcode: u8,
    pub control: u8,
    pub reserved_2: [u8; 4],
    pub group_number: u8,
    pub additional_cdb_length: u8,
    pub service_action: U16,
    pub flags: u8,
    pub duration_limit: u8,
    pub lba: U64,
    pub expected_reference_tag: U32,
    pub expected_application_tag: U16,
    pub application_tag_mask: U16,
    pub blocks: U32,
}
const _: () = assert!(size_of::<BlockCdb32>() == 32);

impl BlockCdb32 {
    pub const ADDITIONAL_CDB_LENGTH: u8 = 0x18;
}

/// FORMAT UNIT (SSD400S.B §16.4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct FormatUnitCdb {
    pub opcode: u8,
    pub flags: u8,
    pub vendor_specific: u8,
    pub obsolete: [u8; 2],
    pub control: u8,
}
const _: () = assert!(size_of::<FormatUnitCdb>() == 6);

impl FormatUnitCdb {
    // In `flags`.
    /// Selects the protection type, together with PROTECTION FIELD USAGE in the parameter list.
    pub const FMTPINFO: u8 = 0xc0;
    /// The parameter list has the long header.
    pub const LONGLIST: u8 = 0x20;
    /// There is a parameter list.
    pub const FMTDATA: u8 = 0x10;
    /// The defect list is complete, and replaces the grown defect list.
    pub const CMPLST: u8 = 0x08;
    pub const DEFECT_LIST_FORMAT: u8 = 0x07;
}

/// START STOP UNIT (SSD400S.B §16.42, SBC-2 5.20, and the fields that SBC-3 adds).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct StartStopUnitCdb {
    pub opcode: u8,
    pub immediate: u8,
    pub reserved: u8,
    pub power_condition_modifier: u8,
    pub flags: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<StartStopUnitCdb>() == 6);

impl StartStopUnitCdb {
    /// In `immediate`.
    pub const IMMED: u8 = 0x01;
    /// In `power_condition_modifier`.
    pub const MODIFIER: u8 = 0x0f;
    // In `flags`. LOEJ loads or ejects the medium.
    pub const POWER_CONDITION: u8 = 0xf0;
    pub const NO_FLUSH: u8 = 0x04;
    pub const LOEJ: u8 = 0x02;
    pub const START: u8 = 0x01;
    // Values of POWER CONDITION. With START_VALID, the START and LOEJ bits apply.
    pub const START_VALID: u8 = 0x0;
    pub const ACTIVE: u8 = 0x1;
    pub const IDLE: u8 = 0x2;
    pub const STANDBY: u8 = 0x3;
    pub const LU_CONTROL: u8 = 0x7;
    pub const FORCE_IDLE_0: u8 = 0xa;
    pub const FORCE_STANDBY_0: u8 = 0xb;
}

/// PREVENT ALLOW MEDIUM REMOVAL (SBC-4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PreventAllowCdb {
    pub opcode: u8,
    pub reserved: [u8; 3],
    pub prevent: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<PreventAllowCdb>() == 6);

impl PreventAllowCdb {
    // In `prevent`.
    pub const OBSOLETE: u8 = 0x02;
    pub const PREVENT: u8 = 0x01;
}

/// READ CAPACITY (10) (SSD400S.B §16.21).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReadCapacityCdb10 {
    pub opcode: u8,
    pub reserved_1: u8,
    pub lba: U32,
    pub reserved_6: [u8; 2],
    pub flags: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<ReadCapacityCdb10>() == 10);

impl ReadCapacityCdb10 {
    /// In `flags` of both READ CAPACITY commands: the partial medium indicator.
    pub const PMI: u8 = 0x01;
}

/// READ CAPACITY (16) (SSD400S.B §16.22).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReadCapacityCdb16 {
    pub opcode: u8,
    pub service_action: u8,
    pub lba: U64,
    pub allocation_length: U32,
    pub flags: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<ReadCapacityCdb16>() == 16);

/// READ DEFECT DATA (10) (SSD400S.B §16.23).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReadDefectDataCdb10 {
    pub opcode: u8,
    pub reserved_1: u8,
    pub lists_and_format: u8,
    pub reserved_3: [u8; 4],
    pub allocation_length: U16,
    pub control: u8,
}
const _: () = assert!(size_of::<ReadDefectDataCdb10>() == 10);

/// READ DEFECT DATA (12) (SSD400S.B §16.24, with the index of SBC-3).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReadDefectDataCdb12 {
    pub opcode: u8,
    pub lists_and_format: u8,
    /// The first defect to return.
    pub descriptor_index: U32,
    pub allocation_length: U32,
    pub reserved: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<ReadDefectDataCdb12>() == 12);

/// READ LONG (10) and WRITE LONG (10) (SSD400S.B §16.25, §16.60).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LongCdb10 {
    pub opcode: u8,
    pub flags: u8,
    pub lba: U32,
    pub reserved: u8,
    pub byte_transfer_length: U16,
    pub control: u8,
}
const _: () = assert!(size_of::<LongCdb10>() == 10);

impl LongCdb10 {
    // In `flags` of both WRITE LONG commands.
    /// Mark the block as bad, with error correction disabled.
    pub const COR_DIS: u8 = 0x80;
    /// Mark the block as uncorrectable.
    pub const WR_UNCOR: u8 = 0x40;
    /// Apply the command to the whole physical block.
    pub const PBLOCK: u8 = 0x20;
}

/// READ LONG (16) and WRITE LONG (16) (SBC-2 5.18, 5.37).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LongCdb16 {
    pub opcode: u8,
    /// The flags of WRITE LONG, and SERVICE ACTION.
    pub flags: u8,
    pub lba: U64,
    pub reserved: [u8; 2],
    pub byte_transfer_length: U16,
    /// The flags of READ LONG. sassd does not read this field.
    pub read_flags: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<LongCdb16>() == 16);

/// COMPARE AND WRITE (SBC-4 5.3).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CompareAndWriteCdb {
    pub opcode: u8,
    pub flags: u8,
    pub lba: U64,
    pub reserved: [u8; 3],
    pub blocks: u8,
    pub group_number: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<CompareAndWriteCdb>() == 16);

/// WRITE ATOMIC (16) (SBC-4 5.48).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct WriteAtomicCdb {
    pub opcode: u8,
    pub flags: u8,
    pub lba: U64,
    pub atomic_boundary: U16,
    pub blocks: U16,
    pub group_number: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<WriteAtomicCdb>() == 16);

/// SANITIZE (SBC-4 5.30).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SanitizeCdb {
    pub opcode: u8,
    /// IMMED, ZNR, AUSE and SERVICE ACTION.
    pub flags: u8,
    pub reserved: [u8; 5],
    pub parameter_list_length: U16,
    pub control: u8,
}
const _: () = assert!(size_of::<SanitizeCdb>() == 10);

impl SanitizeCdb {
    // In `flags`.
    pub const IMMED: u8 = 0x80;
    /// "Allow unrestricted sanitize exit": if the operation fails, EXIT FAILURE MODE may clear the failure.
    pub const AUSE: u8 = 0x20;
}

/// UNMAP (SBC-4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct UnmapCdb {
    pub opcode: u8,
    pub flags: u8,
    pub reserved: [u8; 4],
    pub group_number: u8,
    pub parameter_list_length: U16,
    pub control: u8,
}
const _: () = assert!(size_of::<UnmapCdb>() == 10);

/// GET LBA STATUS (SBC-4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct GetLbaStatusCdb {
    pub opcode: u8,
    pub service_action: u8,
    pub starting_lba: U64,
    pub allocation_length: U32,
    pub report_type: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<GetLbaStatusCdb>() == 16);

/// GET STREAM STATUS (SBC-4 table 63).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct GetStreamStatusCdb {
    pub opcode: u8,
    pub service_action: u8,
    pub reserved_2: [u8; 2],
    pub starting_stream: U16,
    pub reserved_6: [u8; 4],
    pub allocation_length: U32,
    pub reserved_14: u8,
    pub control: u8,
}
const _: () = assert!(size_of::<GetStreamStatusCdb>() == 16);
