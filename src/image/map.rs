//! The map from blocks to clusters, as it is kept in memory.

use std::sync::atomic::{AtomicU32, Ordering};

use super::catalog::{ENTRIES_PER_PIECE, map_len};
use super::layout::{FIRST_CLUSTER, Format, PATTERNED, UNMAPPED, ZEROED};
use super::space::Space;
use crate::scsi::Extent;
use crate::scsi::field::size;
use crate::scsi::protection::Tuple;

/// Marks, in memory only, an entry whose cluster must be copied before a write.
const SHARED: u32 = 1 << 31;

pub struct Map {
    pub format: Format,
    pub records_per_cluster: u64,
    /// The block that [`PATTERNED`] stands for.
    pub pattern: Vec<u8>,
    entries: Vec<AtomicU32>,
}

/// The part of an extent that lies in one cluster.
#[derive(Clone, Copy)]
pub struct Span {
    pub extent: Extent,
    /// The map entry.
    pub index: usize,
    /// The first record's number within the cluster.
    pub first: u64,
}

impl Map {
    pub fn new(format: Format, pattern: &[u8], entries: Vec<u32>) -> Self {
        let entries = entries.into_iter().map(AtomicU32::new).collect();
        Self {
            format,
            records_per_cluster: format.records_per_cluster(),
            pattern: pattern.into(),
            entries,
        }
    }

    /// A map of blocks that all hold `pattern` or, if that is empty, are deallocated.
    pub fn erased(format: Format, pattern: &[u8], capacity: u64) -> Self {
        let entry = if pattern.is_empty() { UNMAPPED } else { PATTERNED };
        Self::new(format, pattern, vec![entry; map_len(format, capacity)])
    }

    /// Fills in the record of a block that takes no file space.
    pub fn blank(&self, entry: u32, lba: u64, record: &mut [u8]) {
        let (data, tuple) = record.split_at_mut(self.format.block_len());
        data.fill(0);
        tuple.fill(0xff);
        if entry == PATTERNED {
            data[..self.pattern.len()].copy_from_slice(&self.pattern);
        } else if entry == ZEROED && self.format.is_protected() {
            tuple.copy_from_slice(&Tuple::generate(self.format.protection, lba, 0).to_bytes());
        }
    }

    pub fn spans(&self, extent: Extent) -> impl Iterator<Item = Span> {
        let step = self.records_per_cluster;
        extent.split(step).map(move |extent| Span {
            extent,
            index: size(extent.lba / step),
            first: extent.lba % step,
        })
    }

    /// Whether the map has entries for all of `extent`.
    pub fn covers(&self, extent: Extent) -> bool {
        extent.end() <= self.entries.len() as u64 * self.records_per_cluster
    }

    pub fn get(&self, index: usize) -> u32 {
        self.entries[index].load(Ordering::Acquire) & !SHARED
    }

    /// The cluster of an entry, if it may be written in place.
    pub fn owned(&self, index: usize) -> Option<u32> {
        let entry = self.entries[index].load(Ordering::Acquire);
        (FIRST_CLUSTER..SHARED).contains(&entry).then_some(entry)
    }

    pub fn set(&self, index: usize, entry: u32) {
        self.entries[index].store(entry, Ordering::Release);
    }

    pub fn clusters(&self) -> impl Iterator<Item = u32> {
        (0..self.entries.len()).map(|index| self.get(index)).filter(|&entry| entry >= FIRST_CLUSTER)
    }

    pub fn mark_shared(&mut self, space: &Space) {
        for entry in self.entries.iter_mut().map(AtomicU32::get_mut) {
            let cluster = *entry & !SHARED;
            if cluster >= FIRST_CLUSTER {
                *entry = if space.is_shared(cluster) { cluster | SHARED } else { cluster };
            }
        }
    }

    /// The map as it is stored, piece by piece, each without its unmapped end.
    pub fn to_pieces(&self) -> impl Iterator<Item = Vec<u8>> {
        self.entries.chunks(ENTRIES_PER_PIECE).map(|part| {
            let load = |entry: &AtomicU32| entry.load(Ordering::Acquire) & !SHARED;
            let len = part.iter().rposition(|entry| load(entry) != UNMAPPED).map_or(0, |at| at + 1);
            part[..len].iter().flat_map(|entry| load(entry).to_be_bytes()).collect()
        })
    }
}
