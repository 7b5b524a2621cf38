//! The flash model's saved form: a summary, then the erase counts, then the map.

use std::io;

use serde::{Deserialize, Serialize};

use super::table::{CHUNK, Table};
use super::{Flash, Geometry, State, Totals};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Summary {
    totals: Totals,
    retired: Vec<u32>,
}

fn chunks(entries: u32) -> usize {
    (entries as usize).div_ceil(CHUNK)
}

fn damage() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the flash model contradicts itself")
}

/// Filling a large table in no order is mostly the cost of finding its pages.
fn prefer_huge_pages(table: &mut [u32]) {
    let skipped = table.as_ptr().align_offset(rustix::param::page_size());
    if let Some(table) = table.get_mut(skipped..) {
        // SAFETY: the advice is about memory that is ours, and changes none of its bytes.
        unsafe {
            libc::madvise(table.as_mut_ptr().cast(), size_of_val(table), libc::MADV_HUGEPAGE)
        };
    }
}

impl Flash {
    /// The model as it is now. The parts are made as they are asked for, while the model goes on.
    pub fn save(&self) -> impl Iterator<Item = Vec<u8>> + use<> {
        let summary = Summary { totals: self.totals, retired: self.retired.clone() };
        let mut erases = Table::default();
        if self.block_erases > 0 {
            for (number, block) in (0..).zip(&self.blocks).filter(|(_, block)| block.erases > 0) {
                *erases.entry(number) = block.erases;
            }
        }
        let parts = |table: Table, len| (0..chunks(len)).map(move |chunk| table.save_chunk(chunk));
        std::iter::once(serde_json::to_vec(&summary).unwrap_or_default())
            .chain(parts(erases, self.geometry.blocks))
            .chain(parts(self.map.clone(), self.geometry.logical_pages))
    }

    /// The model that was saved in `parts`. With no parts it is new.
    pub fn load(
        geometry: Geometry,
        seed: u64,
        mut parts: impl Iterator<Item = io::Result<Vec<u8>>>,
    ) -> io::Result<Self> {
        let Some(summary) = parts.next() else { return Ok(Self::new(geometry, seed)) };
        let summary: Summary = serde_json::from_slice(&summary?).map_err(|_| damage())?;
        let mut table = |len| {
            let mut table = Table::default();
            for _ in 0..chunks(len) {
                table.load_chunk(&parts.next().ok_or_else(damage)??);
            }
            io::Result::Ok(table)
        };
        let (erases, map) = (table(geometry.blocks)?, table(geometry.logical_pages)?);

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
        (flash.totals, flash.retired) = (summary.totals, summary.retired);
        flash.list_free_blocks();
        Ok(flash)
    }

    /// Works out the owners and the blocks' states from the map.
    fn adopt(&mut self, map: Table) -> io::Result<()> {
        let pages = self.owners.len();
        if map.iter().nth(pages / 4).is_some() {
            prefer_huge_pages(&mut self.owners);
        }
        let mut taken = vec![0u64; pages.div_ceil(64)];
        let mut sound = true;
        let mut mapped = 0u64;
        // No step waits for the one before, so the misses in the cache overlap.
        map.iter().for_each(|(logical, entry)| match self.owners.get_mut(entry as usize - 1) {
            Some(owner) if logical < self.geometry.logical_pages => {
                *owner = logical;
                taken[(entry as usize - 1) / 64] |= 1 << ((entry - 1) % 64);
                mapped += 1;
            }
            _ => sound = false,
        });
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
        self.map = map;
        // Two logical pages on one flash page leave `mapped` above zero.
        if sound && mapped == 0 { Ok(()) } else { Err(damage()) }
    }
}
