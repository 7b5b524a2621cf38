//! Saves and loads the flash model.
//!
//! The saved form is a list of leaves, each with a key. Leaf 0 is a summary in JSON. The leaves of the erase counts
//! follow, and then the leaves of the map.

use std::io;

use serde::{Deserialize, Serialize};

use super::geometry::Geometry;
use super::model::{BlockState, Flash, FlashTotals};
use super::reverse_map::ReverseMap;
use super::table::{LEAF_ENTRIES, SparseTable};
use crate::scsi::field::low32;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct FlashSummary {
    totals: FlashTotals,
    retired: Vec<u32>,
}

/// The number of keys that are reserved for a table with this many entries. It is a multiple of 64.
fn key_count(entries: u32) -> usize {
    (entries as usize).div_ceil(LEAF_ENTRIES).next_multiple_of(64)
}

fn inconsistent() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the flash model is inconsistent")
}

/// Counts the mapped pages in each erase block during loading. Each count is one byte, so that all fit in the CPU
/// cache.
struct ValidPageCounts {
    geometry: Geometry,
    /// One count for each block, and a last one for the entries that are unmapped or out of range.
    counts: Vec<u8>,
    /// The number of map entries that are not zero.
    pages: u64,
}

impl ValidPageCounts {
    fn new(geometry: Geometry) -> Self {
        Self { geometry, counts: vec![0; geometry.blocks as usize + 1], pages: 0 }
    }

    /// Counts the entries of one leaf. Call it right after loading the leaf, while the leaf is still in the CPU
    /// cache.
    fn count(&mut self, leaf_index: usize, leaf: &[u32; LEAF_ENTRIES]) -> io::Result<()> {
        let within =
            (self.geometry.logical_pages as usize).saturating_sub(leaf_index * LEAF_ENTRIES);
        if leaf.iter().skip(within).any(|&entry| entry != 0) {
            return Err(inconsistent());
        }
        self.pages += leaf.iter().filter(|&&entry| entry != 0).count() as u64;
        let (shift, counts) = (self.geometry.pages_per_block.ilog2(), &mut self.counts[..]);
        for entry in leaf {
            let count =
                &mut counts[((entry.wrapping_sub(1) >> shift) as usize).min(counts.len() - 1)];
            *count = count.wrapping_add(1);
        }
        Ok(())
    }
}

impl Flash {
    /// The key and the bytes of each leaf that has changed since [`Flash::on_saved`], in order. Empty bytes mean
    /// that the leaf has been deleted.
    pub fn begin_save(&mut self) -> impl Iterator<Item = (u32, Vec<u8>)> + use<> {
        let summary = FlashSummary { totals: self.totals, retired: self.retired.clone() };
        let from = |first: usize| {
            move |(leaf_index, bytes): (usize, _)| (low32((first + leaf_index) as u64), bytes)
        };
        std::iter::once((0, serde_json::to_vec(&summary).unwrap_or_default()))
            .chain(self.erases.begin_save().map(from(1)))
            .chain(self.map.begin_save().map(from(1 + key_count(self.geometry.blocks))))
    }

    /// Records that the leaves from the last [`Flash::begin_save`] are saved.
    pub fn on_saved(&mut self) {
        self.erases.on_saved();
        self.map.on_saved();
    }

    /// Loads and validates a saved model. If there are no leaves, the flash is unused.
    pub fn load(
        geometry: Geometry,
        seed: u64,
        mut leaves: impl Iterator<Item = io::Result<(u32, Vec<u8>)>>,
    ) -> io::Result<Self> {
        let summary: FlashSummary = match leaves.next().transpose()? {
            None => return Ok(Self::new(geometry, seed)),
            Some((0, summary)) => serde_json::from_slice(&summary).map_err(|_| inconsistent())?,
            Some(_) => return Err(inconsistent()),
        };
        let (mut erases, mut map) = (SparseTable::default(), SparseTable::default());
        let mut valid_counts = ValidPageCounts::new(geometry);
        for leaf in leaves {
            let (key, bytes) = leaf?;
            let leaf_index = (key as usize).checked_sub(1).ok_or_else(inconsistent)?;
            match leaf_index.checked_sub(key_count(geometry.blocks)) {
                None => _ = erases.load(leaf_index, &bytes),
                Some(leaf_index) if leaf_index < key_count(geometry.logical_pages) => map
                    .load(leaf_index, &bytes)
                    .map_or(Ok(()), |leaf| valid_counts.count(leaf_index, leaf))?,
                Some(_) => return Err(inconsistent()),
            }
        }

        let mut flash = Self::without_free_list(geometry, seed);
        for (number, erases) in erases.iter() {
            flash.blocks.get_mut(number as usize).ok_or_else(inconsistent)?.erases = erases;
            flash.block_erases += u64::from(erases);
        }
        for &number in &summary.retired {
            let block = flash.blocks.get_mut(number as usize);
            block.filter(|block| block.state == BlockState::Free).ok_or_else(inconsistent)?.state =
                BlockState::Retired;
        }
        if summary.retired.len() > geometry.spares as usize {
            return Err(inconsistent());
        }
        flash.install_map(map, valid_counts)?;
        (flash.erases, flash.totals, flash.retired) = (erases, summary.totals, summary.retired);
        flash.list_free_blocks();
        Ok(flash)
    }

    /// Installs a loaded map, and sets each block's state and count of valid pages from it.
    fn install_map(&mut self, map: SparseTable, valid_counts: ValidPageCounts) -> io::Result<()> {
        let pages_per_block = self.geometry.pages_per_block;
        for (block, valid) in
            self.blocks.iter_mut().zip(valid_counts.counts).filter(|(_, valid)| *valid > 0)
        {
            if block.state != BlockState::Free || u32::from(valid) > pages_per_block {
                return Err(inconsistent());
            }
            (block.valid, block.state) = (valid.into(), BlockState::Full);
            self.mapped_pages += u64::from(valid);
        }
        // This detects an entry that points beyond the flash, and a count that has wrapped.
        if self.mapped_pages != valid_counts.pages {
            return Err(inconsistent());
        }
        (self.reverse_map, self.map) = (ReverseMap::from_map(&map, self.geometry.pages()), map);
        Ok(())
    }

    /// Checks that no two logical pages map to the same flash page. Loading skips this check because it is slow, and
    /// because such an error only keeps one block from being collected.
    pub fn verify(mut self) -> io::Result<()> {
        let reverse_map = self.reverse_map.entries_mut();
        let is_consistent =
            self.map.iter().all(|(logical, entry)| reverse_map[entry as usize - 1] == logical);
        if is_consistent { Ok(()) } else { Err(inconsistent()) }
    }
}
