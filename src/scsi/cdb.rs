//! The command descriptor block (CDB), and the fields that many commands have in common.

use std::ops::{Deref, RangeInclusive};

use super::field;
use super::wire::operation_code::{READ_10, READ_12, READ_16};

/// A CDB, padded with zeros to 32 bytes, the longest CDB that virtio-scsi carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cdb(pub [u8; 32]);

impl Cdb {
    /// The operation code of the 32-byte commands.
    pub const VARIABLE_LENGTH: u8 = super::wire::operation_code::VARIABLE_LENGTH;
    /// The operation code of an extended CDB, or XCDB (SPC-6 4.2.4).
    pub const EXTENDED: u8 = 0x7e;
    /// The offset of the CDB that an XCDB contains.
    pub const INNER_CDB_OFFSET: u8 = 4;

    /// Copies up to 32 bytes.
    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        if let Some(&all) = bytes.first_chunk() {
            return Self(all);
        }
        let mut cdb = Self::default();
        cdb.0.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
        cdb
    }

    pub fn opcode(&self) -> u8 {
        self[0]
    }

    /// The CDB's length in bytes, from the group code in the top three bits of the operation code (SPC-6 4.2.5.1).
    pub fn length(&self) -> usize {
        match self.opcode() {
            0x00..=0x1f => 6,
            0x20..=0x5f => 10,
            Self::VARIABLE_LENGTH => 32,
            0xa0..=0xbf => 12,
            _ => 16,
        }
    }

    /// The SERVICE ACTION field. The result is meaningful only if the operation code has service actions.
    pub fn service_action(&self) -> u16 {
        match self.opcode() {
            Self::VARIABLE_LENGTH => field::low16(self.field(8..=9)),
            _ => u16::from(self[1] & 0x1f),
        }
    }

    /// The CDB that this XCDB contains. Returns `None` unless the first XCDB descriptor starts within the 32 bytes
    /// and has type 40h, the only type that is not reserved.
    pub fn inner_cdb(&self) -> Option<Self> {
        let start = usize::from(Self::INNER_CDB_OFFSET);
        let inner = Self::new(&self[start..]);
        let len = inner.length();
        let additional_length = self.size(2..=3);
        let has_descriptor = len < additional_length && inner.get(len) == Some(&0x40);
        (self[1] == 0 && inner.opcode() != Self::EXTENDED && has_descriptor)
            .then(|| Self::new(&inner[..len]))
    }

    /// Whether this is one of the 32-byte commands that carry the expected tags for protection type 2.
    pub fn has_expected_tags(&self) -> bool {
        self.opcode() == Self::VARIABLE_LENGTH && self.service_action() >= 0x09
    }

    /// The offset of the CONTROL byte.
    pub fn control_offset(&self) -> usize {
        if self.opcode() == Self::VARIABLE_LENGTH { 1 } else { self.length() - 1 }
    }

    /// The NACA bit of the CONTROL byte.
    pub fn naca(&self) -> bool {
        self.bit(self.control_offset(), 2)
    }

    /// Reads the big-endian field in these bytes.
    pub fn field(&self, range: RangeInclusive<usize>) -> u64 {
        field::get(&self.0, range)
    }

    /// Reads a field that counts bytes, such as ALLOCATION LENGTH.
    pub fn size(&self, range: RangeInclusive<usize>) -> usize {
        field::to_usize(self.field(range))
    }

    pub fn bit(&self, byte: usize, bit: u8) -> bool {
        self[byte] >> bit & 1 != 0
    }

    /// The byte ranges of a block command's LOGICAL BLOCK ADDRESS and TRANSFER LENGTH.
    pub fn block_fields(&self) -> (RangeInclusive<usize>, RangeInclusive<usize>) {
        match self.length() {
            6 => (1..=3, 4..=4),
            10 => (2..=5, 7..=8),
            12 => (2..=5, 6..=9),
            16 => (2..=9, 10..=13),
            _ => (12..=19, 28..=31),
        }
    }

    /// The LOGICAL BLOCK ADDRESS, if the command is READ (10), (12) or (16).
    #[inline]
    pub(crate) fn read_lba(&self) -> Option<u64> {
        matches!(self.opcode(), READ_10 | READ_12 | READ_16)
            .then(|| self.field(self.block_fields().0))
    }

    /// The offset of GROUP NUMBER in a block command of more than six bytes.
    pub fn group_offset(&self) -> usize {
        match self.length() {
            12 => 10,
            16 => 14,
            _ => 6,
        }
    }

    pub fn group_number(&self) -> u8 {
        if self.length() == 6 { 0 } else { self[self.group_offset()] & 0x3f }
    }

    /// The number of the command duration limit descriptor, from the DLD bits of a 16-byte or 32-byte read or write.
    /// Zero means no limit.
    pub fn duration_limit(&self) -> u8 {
        if self.opcode() == Self::VARIABLE_LENGTH {
            self[11] & 0b111
        } else {
            (self[1] & 1) << 2 | self[14] >> 6
        }
    }

    /// The offset of a block command's flags byte, which holds RDPROTECT or WRPROTECT, DPO and FUA.
    pub fn flags_offset(&self) -> usize {
        if self.opcode() == Self::VARIABLE_LENGTH { 10 } else { 1 }
    }

    /// The flags byte of a block command. The six-byte commands have no such byte, and return zero.
    pub fn flags(&self) -> u8 {
        if self.length() == 6 { 0 } else { self[self.flags_offset()] }
    }
}

impl Deref for Cdb {
    type Target = [u8; 32];

    fn deref(&self) -> &[u8; 32] {
        &self.0
    }
}
