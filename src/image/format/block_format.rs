//! The block format of the medium, and the layout of blocks in a cluster.
//!
//! A block with its protection information is a *record*. Records are packed into *slices*. A slice is one page, and
//! no record crosses its end. If a record is longer than a page, a slice is one record instead. A slice is the
//! smallest part of the medium that two roots can share.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::layout::{CLUSTER, PAGE};
use crate::image::bitsets::{ClusterMask, mask, runs};
use crate::scsi::field::{low32, to_usize};
use crate::scsi::protection::{self, ProtectionType};

/// The logical block length and the protection type that the medium is formatted with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Format {
    pub block_length: u16,
    pub protection: ProtectionType,
}

impl Format {
    /// The block lengths that real disks are known to have. With protection information added, none of these lengths
    /// is a power of two.
    pub const BLOCK_LENGTHS: [u16; 12] =
        [512, 520, 524, 528, 1024, 2048, 4096, 4104, 4112, 4160, 4192, 4224];
    pub const MAX_RECORD_LEN: usize = 4224 + protection::LEN;

    pub fn is_valid(self) -> bool {
        Self::BLOCK_LENGTHS.contains(&self.block_length)
    }

    pub fn is_protected(self) -> bool {
        self.protection != ProtectionType::Type0
    }

    pub fn block_len(self) -> usize {
        self.block_length.into()
    }

    pub fn record_len(self) -> usize {
        self.block_len() + if self.is_protected() { protection::LEN } else { 0 }
    }

    /// How many whole blocks fit in `capacity` bytes.
    pub fn blocks_in(self, capacity: u64) -> u64 {
        capacity / u64::from(self.block_length)
    }

    /// How many clusters the blocks of `capacity` bytes would fill. This is the number of entries in the block map.
    pub fn clusters_in(self, capacity: u64) -> usize {
        to_usize(self.blocks_in(capacity).div_ceil(self.records_per_cluster()))
    }

    /// Whether a cluster holds exactly the bytes that the initiator sends, with no protection information or
    /// padding.
    pub fn is_plain(self) -> bool {
        self.record_len().is_power_of_two()
    }

    /// Whether a record is longer than a page, so that writing it needs the journal.
    pub fn needs_journal(self) -> bool {
        self.record_len() as u64 > PAGE
    }

    pub fn slice_len(self) -> usize {
        self.record_len().max(to_usize(PAGE))
    }

    pub fn records_per_slice(self) -> u64 {
        (self.slice_len() / self.record_len()) as u64
    }

    pub fn slices_per_cluster(self) -> u32 {
        low32(CLUSTER / self.slice_len() as u64)
    }

    pub fn records_per_cluster(self) -> u64 {
        self.records_per_slice() * u64::from(self.slices_per_cluster())
    }

    pub fn all_slices(self) -> ClusterMask {
        mask(0..self.slices_per_cluster())
    }

    /// The offset in a cluster of record number `index`.
    pub fn record_offset(self, index: u64) -> usize {
        if self.is_plain() {
            return to_usize(index) * self.record_len();
        }
        let per_slice = self.records_per_slice();
        to_usize(index / per_slice) * self.slice_len()
            + to_usize(index % per_slice) * self.record_len()
    }

    /// The byte range that `slices` occupy in a cluster.
    pub fn bytes_of(self, slices: Range<u32>) -> Range<usize> {
        slices.start as usize * self.slice_len()..slices.end as usize * self.slice_len()
    }

    /// The pages of a cluster that these slices touch.
    pub fn pages_of(self, slices: ClusterMask) -> ClusterMask {
        if !self.needs_journal() {
            return slices;
        }
        let pages = |bytes: Range<usize>| {
            mask(low32(bytes.start as u64 / PAGE)..low32((bytes.end as u64).div_ceil(PAGE)))
        };
        runs(slices).fold(0, |mask_so_far, run| mask_so_far | pages(self.bytes_of(run)))
    }

    /// Converts a record to or from its stored form. Protection information is stored inverted, so that a hole reads
    /// as the FFh bytes that formatting leaves (SSD400S.B §16.4.1).
    pub fn invert_protection(self, record: &mut [u8]) {
        record[self.block_len()..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}
