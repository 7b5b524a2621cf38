//! The layouts of the PDU headers (RFC 7143 11).
//!
//! Every PDU starts with a Basic Header Segment of 48 bytes. [`InitiatorHeader`] and [`TargetHeader`] name the fields
//! that all PDUs in one direction share. `From` converts between these two and the header of a specific PDU.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

pub const HEADER_LEN: usize = 48;
const _: () = assert!(size_of::<InitiatorHeader>() == HEADER_LEN);
const _: () = assert!(size_of::<TargetHeader>() == HEADER_LEN);

/// The reserved value of a task tag or a transfer tag.
pub const NO_TAG: u32 = u32::MAX;
/// The F flag: this PDU is the last of its sequence.
pub const FINAL: u8 = 0x80;
/// The C flag of Login and Text PDUs: the text continues in the next PDU.
pub const CONTINUE: u8 = 0x40;

/// RFC 7143 11.2.1.2.
pub mod opcode {
    pub const NOP_OUT: u8 = 0x00;
    pub const SCSI_COMMAND: u8 = 0x01;
    pub const TMF_REQUEST: u8 = 0x02;
    pub const LOGIN_REQUEST: u8 = 0x03;
    pub const TEXT_REQUEST: u8 = 0x04;
    pub const DATA_OUT: u8 = 0x05;
    pub const LOGOUT_REQUEST: u8 = 0x06;
    pub const NOP_IN: u8 = 0x20;
    pub const SCSI_RESPONSE: u8 = 0x21;
    pub const TMF_RESPONSE: u8 = 0x22;
    pub const LOGIN_RESPONSE: u8 = 0x23;
    pub const TEXT_RESPONSE: u8 = 0x24;
    pub const DATA_IN: u8 = 0x25;
    pub const LOGOUT_RESPONSE: u8 = 0x26;
    pub const R2T: u8 = 0x31;
    pub const REJECT: u8 = 0x3f;
}

/// TotalAHSLength and DataSegmentLength (11.2.1.5, 11.2.1.6).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SegmentLengths {
    ahs_words: u8,
    data_len: [u8; 3],
}

impl SegmentLengths {
    /// The lengths of a PDU that has no Additional Header Segments. `len` must fit in 24 bits.
    pub fn for_data(len: usize) -> Self {
        let [.., high, middle, low] = len.to_be_bytes();
        Self { ahs_words: 0, data_len: [high, middle, low] }
    }

    /// The total length of the Additional Header Segments, in bytes.
    pub fn ahs_len(self) -> usize {
        4 * usize::from(self.ahs_words)
    }

    /// The length of the data segment in bytes, without its padding.
    pub fn data_len(self) -> usize {
        self.data_len.iter().fold(0, |len, &byte| len << 8 | usize::from(byte))
    }
}

/// The sequence numbers in every PDU from the target (4.2.2). They are filled in when the PDU is encoded.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SequenceNumbers {
    pub stat_sn: U32,
    pub exp_cmd_sn: U32,
    pub max_cmd_sn: U32,
}

/// The header of any PDU from the initiator (11.2.1).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct InitiatorHeader {
    pub immediate_and_opcode: u8,
    pub flags: u8,
    pub opcode_specific_1: [u8; 2],
    pub lengths: SegmentLengths,
    pub lun: U64,
    pub task_tag: U32,
    pub opcode_specific_2: [u8; 4],
    /// Reserved in a Data-Out PDU.
    pub cmd_sn: U32,
    pub exp_stat_sn: U32,
    pub opcode_specific_3: [u8; 16],
}

impl InitiatorHeader {
    const IMMEDIATE: u8 = 0x40;
    const OPCODE_MASK: u8 = 0x3f;

    pub fn opcode(&self) -> u8 {
        self.immediate_and_opcode & Self::OPCODE_MASK
    }

    /// Whether the request is for immediate delivery, and so does not wait for its turn in CmdSN order.
    pub fn is_immediate(&self) -> bool {
        self.immediate_and_opcode & Self::IMMEDIATE != 0
    }
}

/// The header of any PDU from the target (11.2.1).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TargetHeader {
    pub opcode: u8,
    pub flags: u8,
    pub opcode_specific_1: [u8; 2],
    pub lengths: SegmentLengths,
    pub lun: U64,
    pub task_tag: U32,
    pub opcode_specific_2: [u8; 4],
    pub numbers: SequenceNumbers,
    pub opcode_specific_3: [u8; 12],
}

/// The start of an Additional Header Segment (11.2.2).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct AhsHeader {
    /// The number of bytes after `ahs_type`, without padding.
    pub len: U16,
    pub ahs_type: u8,
    pub reserved: u8,
}

impl AhsHeader {
    pub const EXTENDED_CDB: u8 = 1;
    pub const BIDIRECTIONAL_READ_LEN: u8 = 2;
}

/// SCSI Command (11.3).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ScsiCommandHeader {
    pub opcode: u8,
    pub flags: u8,
    pub reserved: [u8; 2],
    pub lengths: SegmentLengths,
    pub lun: U64,
    pub task_tag: U32,
    pub expected_transfer_len: U32,
    pub cmd_sn: U32,
    pub exp_stat_sn: U32,
    pub cdb: [u8; 16],
}

impl ScsiCommandHeader {
    const READ: u8 = 0x40;
    const WRITE: u8 = 0x20;
    pub const ATTRIBUTE_MASK: u8 = 0x07;

    pub fn is_read(&self) -> bool {
        self.flags & Self::READ != 0
    }

    pub fn is_write(&self) -> bool {
        self.flags & Self::WRITE != 0
    }
}

/// SCSI Response (11.4).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ScsiResponseHeader {
    pub opcode: u8,
    pub flags: u8,
    pub response: u8,
    pub status: u8,
    pub lengths: SegmentLengths,
    /// RFC 7144 5.2.1.
    pub status_qualifier: U16,
    pub reserved: [u8; 6],
    pub task_tag: U32,
    pub snack_tag: U32,
    pub numbers: SequenceNumbers,
    pub exp_data_sn: U32,
    pub bidirectional_read_residual: U32,
    pub residual: U32,
}

impl ScsiResponseHeader {
    pub const UNDERFLOW: u8 = 0x02;
    pub const OVERFLOW: u8 = 0x04;
    /// Shifts `UNDERFLOW` or `OVERFLOW` to the flag for the read half of a bidirectional command.
    pub const BIDIRECTIONAL_READ_SHIFT: u8 = 2;
    /// A value of `response`.
    pub const TARGET_FAILURE: u8 = 0x01;
}

/// Task Management Function Request (11.5).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TmfRequestHeader {
    pub opcode: u8,
    pub flags: u8,
    pub reserved_1: [u8; 2],
    pub lengths: SegmentLengths,
    pub lun: U64,
    pub task_tag: U32,
    pub referenced_task_tag: U32,
    pub cmd_sn: U32,
    pub exp_stat_sn: U32,
    pub ref_cmd_sn: U32,
    pub exp_data_sn: U32,
    pub reserved_2: [u8; 8],
}

impl TmfRequestHeader {
    pub fn function_code(&self) -> u8 {
        self.flags & !FINAL
    }
}

/// Task Management Function Response (11.6).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TmfResponseHeader {
    pub opcode: u8,
    pub flags: u8,
    pub response: u8,
    pub reserved_1: u8,
    pub lengths: SegmentLengths,
    pub reserved_2: [u8; 8],
    pub task_tag: U32,
    pub reserved_3: [u8; 4],
    pub numbers: SequenceNumbers,
    pub reserved_4: [u8; 12],
}

/// SCSI Data-Out (11.7).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DataOutHeader {
    pub opcode: u8,
    pub flags: u8,
    pub reserved_1: [u8; 2],
    pub lengths: SegmentLengths,
    pub lun: U64,
    pub task_tag: U32,
    pub transfer_tag: U32,
    pub reserved_2: [u8; 4],
    pub exp_stat_sn: U32,
    pub reserved_3: [u8; 4],
    pub data_sn: U32,
    pub buffer_offset: U32,
    pub reserved_4: [u8; 4],
}

/// SCSI Data-In (11.7).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DataInHeader {
    pub opcode: u8,
    pub flags: u8,
    pub reserved: u8,
    pub status: u8,
    pub lengths: SegmentLengths,
    pub lun: U64,
    pub task_tag: U32,
    pub transfer_tag: U32,
    pub numbers: SequenceNumbers,
    pub data_sn: U32,
    pub buffer_offset: U32,
    pub residual: U32,
}

impl DataInHeader {
    /// The S flag: the PDU carries the status, and no SCSI Response follows.
    pub const HAS_STATUS: u8 = 0x01;
}

/// Ready To Transfer (11.8).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct R2tHeader {
    pub opcode: u8,
    pub flags: u8,
    pub reserved: [u8; 2],
    pub lengths: SegmentLengths,
    pub lun: U64,
    pub task_tag: U32,
    pub transfer_tag: U32,
    pub numbers: SequenceNumbers,
    pub r2t_sn: U32,
    pub buffer_offset: U32,
    pub desired_transfer_len: U32,
}

/// Text Request (11.10).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TextRequestHeader {
    pub opcode: u8,
    pub flags: u8,
    pub reserved_1: [u8; 2],
    pub lengths: SegmentLengths,
    pub lun: U64,
    pub task_tag: U32,
    pub transfer_tag: U32,
    pub cmd_sn: U32,
    pub exp_stat_sn: U32,
    pub reserved_2: [u8; 16],
}

/// Text Response (11.11).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TextResponseHeader {
    pub opcode: u8,
    pub flags: u8,
    pub reserved_1: [u8; 2],
    pub lengths: SegmentLengths,
    pub lun: U64,
    pub task_tag: U32,
    pub transfer_tag: U32,
    pub numbers: SequenceNumbers,
    pub reserved_2: [u8; 12],
}

/// Login Request (11.12).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LoginRequestHeader {
    pub opcode: u8,
    pub flags: u8,
    pub version_max: u8,
    pub version_min: u8,
    pub lengths: SegmentLengths,
    pub isid: [u8; 6],
    pub tsih: U16,
    pub task_tag: U32,
    pub connection_id: U16,
    pub reserved_1: [u8; 2],
    pub cmd_sn: U32,
    pub exp_stat_sn: U32,
    pub reserved_2: [u8; 16],
}

impl LoginRequestHeader {
    /// The T flag: the sender is ready for the next stage. A Login Response has the same flags.
    pub const TRANSIT: u8 = 0x80;
    pub const CURRENT_STAGE_SHIFT: u8 = 2;
    const STAGE_MASK: u8 = 0x03;

    pub fn current_stage(&self) -> u8 {
        self.flags >> Self::CURRENT_STAGE_SHIFT & Self::STAGE_MASK
    }

    pub fn next_stage(&self) -> u8 {
        self.flags & Self::STAGE_MASK
    }

    pub fn wants_transit(&self) -> bool {
        self.flags & Self::TRANSIT != 0
    }

    pub fn is_continued(&self) -> bool {
        self.flags & CONTINUE != 0
    }

    /// The initiator's half of the session ID, as a number.
    pub fn isid(&self) -> u64 {
        self.isid.iter().fold(0, |isid, &byte| isid << 8 | u64::from(byte))
    }
}

/// Login Response (11.13).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LoginResponseHeader {
    pub opcode: u8,
    pub flags: u8,
    pub version_max: u8,
    pub version_active: u8,
    pub lengths: SegmentLengths,
    pub isid: [u8; 6],
    pub tsih: U16,
    pub task_tag: U32,
    pub reserved_1: [u8; 4],
    pub numbers: SequenceNumbers,
    /// Status-Class and Status-Detail.
    pub status: U16,
    pub reserved_2: [u8; 10],
}

/// Logout Request (11.14).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LogoutRequestHeader {
    pub opcode: u8,
    pub flags: u8,
    pub reserved_1: [u8; 2],
    pub lengths: SegmentLengths,
    pub reserved_2: [u8; 8],
    pub task_tag: U32,
    pub connection_id: U16,
    pub reserved_3: [u8; 2],
    pub cmd_sn: U32,
    pub exp_stat_sn: U32,
    pub reserved_4: [u8; 16],
}

impl LogoutRequestHeader {
    pub const CLOSE_SESSION: u8 = 0;
    pub const CLOSE_CONNECTION: u8 = 1;
    pub const REMOVE_FOR_RECOVERY: u8 = 2;

    pub fn reason_code(&self) -> u8 {
        self.flags & !FINAL
    }
}

/// Logout Response (11.15).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LogoutResponseHeader {
    pub opcode: u8,
    pub flags: u8,
    pub response: u8,
    pub reserved_1: u8,
    pub lengths: SegmentLengths,
    pub reserved_2: [u8; 8],
    pub task_tag: U32,
    pub reserved_3: [u8; 4],
    pub numbers: SequenceNumbers,
    pub reserved_4: [u8; 4],
    pub time_to_wait: U16,
    pub time_to_retain: U16,
    pub reserved_5: [u8; 4],
}

impl LogoutResponseHeader {
    pub const SUCCESS: u8 = 0;
    pub const CONNECTION_NOT_FOUND: u8 = 1;
    pub const RECOVERY_NOT_SUPPORTED: u8 = 2;
}

/// Reject (11.17).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RejectHeader {
    pub opcode: u8,
    pub flags: u8,
    pub reason: u8,
    pub reserved_1: u8,
    pub lengths: SegmentLengths,
    pub reserved_2: [u8; 8],
    /// Always [`NO_TAG`].
    pub task_tag: U32,
    pub reserved_3: [u8; 4],
    pub numbers: SequenceNumbers,
    pub data_sn: U32,
    pub reserved_4: [u8; 8],
}

/// NOP-In (11.19). A NOP-Out (11.18) has no struct, because the target reads only its [`InitiatorHeader`] fields.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct NopInHeader {
    pub opcode: u8,
    pub flags: u8,
    pub reserved_1: [u8; 2],
    pub lengths: SegmentLengths,
    pub lun: U64,
    pub task_tag: U32,
    pub transfer_tag: U32,
    pub numbers: SequenceNumbers,
    pub reserved_2: [u8; 12],
}

impl NopInHeader {
    /// A NOP-In that answers no NOP-Out. The initiator must reply unless `transfer_tag` is [`NO_TAG`].
    pub fn unsolicited(transfer_tag: u32) -> Self {
        Self {
            opcode: opcode::NOP_IN,
            flags: FINAL,
            task_tag: NO_TAG.into(),
            transfer_tag: transfer_tag.into(),
            ..Self::default()
        }
    }
}

/// Decodes a LUN field. LUN 0 gives zero with both peripheral device addressing and flat space addressing.
pub fn decode_lun(field: U64) -> u64 {
    const FLAT_SPACE_ADDRESSING: u64 = 1 << 62;
    field.get() & !FLAT_SPACE_ADDRESSING
}

/// Implements `From` between two layouts of the same bytes. It does not compile if their sizes differ.
macro_rules! impl_from {
    ($source:ty => $target:ty) => {
        impl From<$source> for $target {
            fn from(header: $source) -> Self {
                transmute!(header)
            }
        }
    };
}

impl_from!(InitiatorHeader => ScsiCommandHeader);
impl_from!(InitiatorHeader => TmfRequestHeader);
impl_from!(InitiatorHeader => DataOutHeader);
impl_from!(InitiatorHeader => TextRequestHeader);
impl_from!(InitiatorHeader => LoginRequestHeader);
impl_from!(InitiatorHeader => LogoutRequestHeader);
impl_from!(ScsiResponseHeader => TargetHeader);
impl_from!(TmfResponseHeader => TargetHeader);
impl_from!(DataInHeader => TargetHeader);
impl_from!(R2tHeader => TargetHeader);
impl_from!(TextResponseHeader => TargetHeader);
impl_from!(LoginResponseHeader => TargetHeader);
impl_from!(LogoutResponseHeader => TargetHeader);
impl_from!(RejectHeader => TargetHeader);
impl_from!(NopInHeader => TargetHeader);
