//! The flash model's saved form: leaves with keys. Leaf 0 is a summary, and those of the erase counts and
//! of the map follow.

use std::io;

use serde::{Deserialize, Serialize};

use super::geometry::Geometry;
use super::model::{Flash, State, Totals};
use super::owners::{Owners, prefer_huge_pages};
use super::table::{LEAF, Table};
use crate::scsi::field::low32;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Summary {
    totals: Totals,
    retired: Vec<u32>,
}

/// The keys that a table of so many entries takes, which are a multiple of 64.
fn keys(entries: u32) -> usize {
    (entries as usize).div_ceil(LEAF).next_multiple_of(64)
}

fn damage() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the flash model contradicts itself")
}

impl Flash {
    /// The leaves that have changed since [`Flash::saved`], in order. An empty one has gone.
    pub fn changes(&mut self) -> impl Iterator<Item = (u32, Vec<u8>)> + use<> {
        let summary = Summary { totals: self.totals, retired: self.retired.clone() };
        let from =
            |first: usize| move |(at, bytes): (usize, _)| (low32((first + at) as u64), bytes);
        std::iter::once((0, serde_json::to_vec(&summary).unwrap_or_default()))
            .chain(self.erases.changes().map(from(1)))
            .chain(self.map.changes().map(from(1 + keys(self.geometry.blocks))))
    }

    /// Hears that the latest changes are saved.
    pub fn saved(&mut self) {
        self.erases.saved();
        self.map.saved();
    }

    /// The model that was saved in `leaves`. With none it is new.
    pub fn load(
        geometry: Geometry,
        seed: u64,
        mut leaves: impl Iterator<Item = io::Result<(u32, Vec<u8>)>>,
    ) -> io::Result<Self> {
        let summary: Summary = match leaves.next().transpose()? {
            None => return Ok(Self::new(geometry, seed)),
            Some((0, summary)) => serde_json::from_slice(&summary).map_err(|_| damage())?,
            Some(_) => return Err(damage()),
        };
        let (mut erases, mut map) = (Table::default(), Table::default());
        for leaf in leaves {
            let (key, bytes) = leaf?;
            let at = (key as usize).checked_sub(1).ok_or_else(damage)?;
            match at.checked_sub(keys(geometry.blocks)) {
                None => erases.load(at, &bytes),
                Some(at) if at < keys(geometry.logical_pages) => map.load(at, &bytes),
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
            block.filter(|block| block.state == State::Free).ok_or_else(damage)?.state =
                State::Retired;
        }
        if summary.retired.len() > geometry.spares as usize {
            return Err(damage());
        }
        flash.adopt(map)?;
        (flash.erases, flash.totals, flash.retired) = (erases, summary.totals, summary.retired);
        flash.list_free_blocks();
        Ok(flash)
    }

    /// Works out the blocks' states from the map.
    fn adopt(&mut self, map: Table) -> io::Result<()> {
        let pages = self.geometry.pages();
        let mut taken = vec![0u64; pages.div_ceil(64)];
        prefer_huge_pages(&mut taken);
        let (mut sound, mut mapped) = (true, 0u64);
        map.iter().for_each(|(logical, entry)| {
            let page = entry as usize - 1;
            if page < pages && logical < self.geometry.logical_pages {
                taken[page / 64] |= 1 << (page % 64);
                mapped += 1;
            } else {
                sound = false;
            }
        });
        self.mapped_pages = mapped;
        let per_block = self.geometry.pages_per_block as usize;
        let mask = u64::MAX >> 64usize.saturating_sub(per_block);
        for (number, block) in self.blocks.iter_mut().enumerate() {
            let starts = (number * per_block..(number + 1) * per_block).step_by(64);
            let valid: u32 =
                starts.map(|at| (taken[at / 64] >> (at % 64) & mask).count_ones()).sum();
            if valid > 0 {
                sound &= block.state == State::Free;
                (block.valid, block.state) = (valid.try_into().map_err(|_| damage())?, State::Full);
                mapped -= u64::from(valid);
            }
        }
        (self.owners, self.map) = (Owners::in_map(&map, pages), map);
        // Two logical pages on one flash page leave `mapped` above zero.
        if sound && mapped == 0 { Ok(()) } else { Err(damage()) }
    }
}
