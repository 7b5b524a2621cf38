//! The journal's one entry as it is stored (docs/image-format.md, "The journal").

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::layout::{is_sealed, seal};
use crate::scsi::field::low32;

/// The start of the journal. The block records follow it, and then a checksum of the header and the records.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct JournalHeader {
    medium_number: U16,
    /// A big-endian number of 48 bits.
    lba: [u8; 6],
    /// The total length of the block records.
    len: U32,
}

const CHECKSUM_LEN: usize = size_of::<U32>();

/// Writing this header to the journal invalidates the entry.
pub const EMPTY_HEADER: [u8; size_of::<JournalHeader>()] = [0; _];

/// A copy of a write that is in progress.
pub struct JournalEntry<'a> {
    /// The superblock's medium number at the time of the write.
    pub medium_number: u16,
    pub lba: u64,
    /// The block records in their stored form, with the protection information inverted.
    pub records: &'a [u8],
}

impl<'a> JournalEntry<'a> {
    pub fn to_bytes(&self) -> Vec<u8> {
        let [_, _, lba @ ..] = self.lba.to_be_bytes();
        let len = low32(self.records.len() as u64).into();
        let header = JournalHeader { medium_number: self.medium_number.into(), lba, len };
        let mut bytes = [header.as_bytes(), self.records, &[0; CHECKSUM_LEN]].concat();
        seal(&mut bytes);
        bytes
    }

    /// Returns `None` if the journal is empty, or if its entry is incomplete or fails its checksum.
    pub fn parse(journal: &'a [u8]) -> Option<Self> {
        let (header, rest) = JournalHeader::ref_from_prefix(journal).ok()?;
        let records = rest.get(..header.len.get() as usize)?;
        let entry = journal.get(..size_of::<JournalHeader>() + records.len() + CHECKSUM_LEN)?;
        let lba = header.lba.iter().fold(0, |lba, &byte| lba << 8 | u64::from(byte));
        (!records.is_empty() && is_sealed(entry)).then_some(Self {
            medium_number: header.medium_number.get(),
            lba,
            records,
        })
    }
}
