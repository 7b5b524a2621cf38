//! The flash model's saved form: leaves with keys. Leaf 0 is a summary, and those of the erase counts and
//! of the map follow.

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

/// The keys that a table of so many entries takes, which are a multiple of 64.
fn keys(entries: u32) -> usize {
    (entries as usize).div_ceil(LEAF_ENTRIES).next_multiple_of(64)
}

fn damage() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the flash model is inconsistent")
}

/// How many of the map's pages lie in each block. A byte for each stays in the processor's cache.
struct ValidPageCounts {
    geometry: Geometry,
    /// One more than there are blocks, for the entries that name none.
    counts: Vec<u8>,
    /// The entries that are not zero.
    pages: u64,
}

impl ValidPageCounts {
    fn new(geometry: Geometry) -> Self {
        Self { geometry, counts: vec![0; geometry.blocks as usize + 1], pages: 0 }
    }

    /// Takes in leaf number `at`, while the processor still has that too.
    fn count(&mut self, at: usize, leaf: &[u32; LEAF_ENTRIES]) -> io::Result<()> {
        let within = (self.geometry.logical_pages as usize).saturating_sub(at * LEAF_ENTRIES);
        if leaf.iter().skip(within).any(|&entry| entry != 0) {
            return Err(damage());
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
    /// The leaves that have changed since [`Flash::on_saved`], in order. An empty one has gone.
    pub fn changed_leaves(&mut self) -> impl Iterator<Item = (u32, Vec<u8>)> + use<> {
        let summary = FlashSummary { totals: self.totals, retired: self.retired.clone() };
        let from =
            |first: usize| move |(at, bytes): (usize, _)| (low32((first + at) as u64), bytes);
        std::iter::once((0, serde_json::to_vec(&summary).unwrap_or_default()))
            .chain(self.erases.changed_leaves().map(from(1)))
            .chain(self.map.changed_leaves().map(from(1 + keys(self.geometry.blocks))))
    }

    /// Hears that the latest changes are saved.
    pub fn on_saved(&mut self) {
        self.erases.on_saved();
        self.map.on_saved();
    }

    /// The model that was saved in `leaves`. With none it is new.
    pub fn load(
        geometry: Geometry,
        seed: u64,
        mut leaves: impl Iterator<Item = io::Result<(u32, Vec<u8>)>>,
    ) -> io::Result<Self> {
        let summary: FlashSummary = match leaves.next().transpose()? {
            None => return Ok(Self::new(geometry, seed)),
            Some((0, summary)) => serde_json::from_slice(&summary).map_err(|_| damage())?,
            Some(_) => return Err(damage()),
        };
        let (mut erases, mut map) = (SparseTable::default(), SparseTable::default());
        let mut census = ValidPageCounts::new(geometry);
        for leaf in leaves {
            let (key, bytes) = leaf?;
            let at = (key as usize).checked_sub(1).ok_or_else(damage)?;
            match at.checked_sub(keys(geometry.blocks)) {
                None => _ = erases.load(at, &bytes),
                Some(at) if at < keys(geometry.logical_pages) => {
                    map.load(at, &bytes).map_or(Ok(()), |leaf| census.count(at, leaf))?
                }
                Some(_) => return Err(damage()),
            }
        }

        let mut flash = Self::unlisted(geometry, seed);
        for (number, erases) in erases.iter() {
            flash.blocks.get_mut(number as usize).ok_or_else(damage)?.erases = erases;
            flash.block_erases += u64::from(erases);
        }
        for &number in &summary.retired {
            let block = flash.blocks.get_mut(number as usize);
            block.filter(|block| block.state == BlockState::Free).ok_or_else(damage)?.state =
                BlockState::Retired;
        }
        if summary.retired.len() > geometry.spares as usize {
            return Err(damage());
        }
        flash.adopt(map, census)?;
        (flash.erases, flash.totals, flash.retired) = (erases, summary.totals, summary.retired);
        flash.list_free_blocks();
        Ok(flash)
    }

    /// Gives the blocks the states that follow from the map.
    fn adopt(&mut self, map: SparseTable, census: ValidPageCounts) -> io::Result<()> {
        let pages_per_block = self.geometry.pages_per_block;
        for (block, valid) in
            self.blocks.iter_mut().zip(census.counts).filter(|(_, valid)| *valid > 0)
        {
            if block.state != BlockState::Free || u32::from(valid) > pages_per_block {
                return Err(damage());
            }
            (block.valid, block.state) = (valid.into(), BlockState::Full);
            self.mapped_pages += u64::from(valid);
        }
        // A page beyond the flash shows here, and so does a count that has wrapped.
        if self.mapped_pages != census.pages {
            return Err(damage());
        }
        (self.owners, self.map) = (ReverseMap::in_map(&map, self.geometry.pages()), map);
        Ok(())
    }

    /// Finds what loading has no time for: two logical pages on one flash page. That would only keep a block
    /// from being collected.
    pub fn verify(mut self) -> io::Result<()> {
        let owners = self.owners.table();
        let is_sound =
            self.map.iter().all(|(logical, entry)| owners[entry as usize - 1] == logical);
        if is_sound { Ok(()) } else { Err(damage()) }
    }
}
