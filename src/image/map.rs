//! The map from blocks to clusters, as it is kept in memory.

use std::sync::atomic::{AtomicU32, Ordering};

use super::catalog::ENTRIES_PER_PIECE;
use super::layout::{FIRST_CLUSTER, Format, UNMAPPED};
use super::space::Space;
use crate::scsi::Extent;
use crate::scsi::field::size;

/// Marks, in memory only, an entry whose cluster must be copied before a write.
const SHARED: u32 = 1 << 31;

pub struct Map {
    pub format: Format,
    pub records_per_cluster: u64,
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
    pub fn new(format: Format, entries: Vec<u32>) -> Self {
        let entries = entries.into_iter().map(AtomicU32::new).collect();
        Self { format, records_per_cluster: format.records_per_cluster(), entries }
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
