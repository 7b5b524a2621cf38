//! The flash translation layer: maps logical pages to flash pages, collects garbage, levels wear and retires blocks.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::geometry::{Geometry, stable_hash};
use super::reverse_map::{ReverseMap, ReverseMapBuilder};
use super::table::SparseTable;
use crate::scsi::field::{low32, to_usize};

/// Garbage collection keeps this many blocks free.
const FREE_TARGET: usize = 4;
/// The number of blocks that garbage collection compares to choose a victim.
const CANDIDATES: u32 = 32;
/// Wear levelling moves the data out of a block that has this many fewer erases than the average.
const LEVELLING_LAG: u64 = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BlockState {
    #[default]
    Free,
    /// A stream is filling the block.
    Open,
    Full,
    FactoryDefect,
    /// The block is on the grown defect list.
    Retired,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct EraseBlock {
    pub erases: u32,
    /// The number of pages in the block that hold current data.
    pub valid: u16,
    pub state: BlockState,
}

/// The number of write streams that initiators can use. Each stream fills its own erase blocks, so that data with
/// the same lifetime stays together.
pub const STREAMS: u8 = 6;
/// The stream for the pages that the drive itself moves, which hold cold data.
const GC_STREAM: usize = STREAMS as usize;

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FlashTotals {
    /// The bytes that initiators have written.
    pub host_bytes: u64,
    pub programmed_pages: u64,
    /// The erases that count as wear. [`Flash::set_wear`] changes this number.
    pub erases: u64,
}

pub struct Flash {
    pub(super) geometry: Geometry,
    seed: u64,
    /// Maps each logical page to its flash page plus one. Zero means unmapped.
    pub(super) map: SparseTable,
    /// The number of entries in `map` that are not zero.
    pub(super) mapped_pages: u64,
    pub(super) reverse_map: ReverseMap,
    pub(super) blocks: Vec<EraseBlock>,
    /// A copy of the blocks' erase counts, in the form that is saved.
    pub(super) erases: SparseTable,
    /// The erase count and the number of each free block, least worn first.
    free: BinaryHeap<Reverse<(u32, u32)>>,
    /// The unwritten pages of each stream's open block.
    open: [Range<u32>; GC_STREAM + 1],
    /// The grown defect list, oldest first.
    pub(super) retired: Vec<u32>,
    pub(super) totals: FlashTotals,
    /// The sum of all blocks' erase counts.
    pub(super) block_erases: u64,
    /// The byte offset at which the last write ended. A write that continues from there does not program the partial
    /// page again, because that page is still in the write buffer.
    last_write_end: u64,
    /// The first of the blocks that garbage collection compares next.
    victim_cursor: u32,
    /// The block that wear levelling checked last.
    levelling_cursor: u32,
}

impl Flash {
    /// Creates unused flash. `seed` determines the factory defects.
    pub fn new(geometry: Geometry, seed: u64) -> Self {
        let mut flash = Self::without_free_list(geometry, seed);
        flash.list_free_blocks();
        flash
    }

    /// Creates flash that cannot allocate blocks until the caller has called `list_free_blocks`.
    pub(super) fn without_free_list(geometry: Geometry, seed: u64) -> Self {
        let mut blocks = vec![EraseBlock::default(); geometry.blocks as usize];
        for block in geometry.factory_defects(seed) {
            blocks[block as usize].state = BlockState::FactoryDefect;
        }
        Self {
            geometry,
            seed,
            map: SparseTable::default(),
            mapped_pages: 0,
            reverse_map: ReverseMap::empty(geometry.pages()),
            blocks,
            erases: SparseTable::default(),
            free: BinaryHeap::new(),
            open: Default::default(),
            retired: Vec::new(),
            totals: FlashTotals::default(),
            block_erases: 0,
            last_write_end: 0,
            victim_cursor: 0,
            levelling_cursor: 0,
        }
    }

    pub(super) fn list_free_blocks(&mut self) {
        let free = (0..).zip(&self.blocks).filter(|(_, block)| block.state == BlockState::Free);
        self.free = free.map(|(number, block)| Reverse((block.erases, number))).collect();
    }

    /// Returns the unfinished work of building the reverse map, for a background thread. The first write must
    /// otherwise do that work itself.
    pub fn reverse_map_builder(&self) -> Option<ReverseMapBuilder> {
        self.reverse_map.builder().filter(|_| self.mapped_pages > 0)
    }

    /// Records a write to these bytes of the medium, in stream 0.
    pub fn write(&mut self, bytes: Range<u64>) {
        self.write_in(0, bytes);
    }

    /// Records a write in the stream that this GROUP NUMBER selects. A group number that is too large selects stream
    /// 0.
    pub fn write_in(&mut self, group: u8, bytes: Range<u64>) {
        let stream = usize::from(if group < STREAMS { group } else { 0 });
        if bytes.is_empty() {
            return;
        }
        self.totals.host_bytes = self.totals.host_bytes.saturating_add(bytes.end - bytes.start);
        let first = match bytes.start == self.last_write_end {
            true => bytes.start.div_ceil(self.geometry.page()),
            false => bytes.start / self.geometry.page(),
        };
        self.last_write_end = bytes.end;
        for logical in low32(first)..low32(bytes.end.div_ceil(self.geometry.page())) {
            if self.open[stream].is_empty() {
                self.collect_garbage();
            }
            self.program(logical, stream);
        }
    }

    /// Frees the pages that lie wholly within these bytes.
    pub fn trim(&mut self, bytes: Range<u64>) {
        let end = low32(bytes.end / self.geometry.page());
        let mut logical =
            self.map.skip_zeros(low32(bytes.start.div_ceil(self.geometry.page())), end);
        while logical < end {
            if self.map.get(logical) != 0 {
                let old = std::mem::take(self.map.entry(logical));
                self.invalidate(old);
            }
            logical = self.map.skip_zeros(logical + 1, end);
        }
        self.last_write_end = 0;
    }

    /// Erases every block that holds data.
    pub fn erase_all(&mut self) {
        self.map.clear();
        (self.open, self.last_write_end, self.mapped_pages) = Default::default();
        self.reverse_map = ReverseMap::empty(self.geometry.pages());
        for number in 0..self.geometry.blocks {
            if matches!(self.blocks[number as usize].state, BlockState::Open | BlockState::Full) {
                self.erase(number);
            }
        }
    }

    /// Writes a logical page to the next free page of a stream, and invalidates its old flash page.
    fn program(&mut self, logical: u32, stream: usize) {
        let per_block = self.geometry.pages_per_block;
        let page = self.open[stream].next().or_else(|| {
            let Reverse((_, number)) = self.free.pop()?;
            self.blocks[number as usize].state = BlockState::Open;
            self.open[stream] = number * per_block + 1..(number + 1) * per_block;
            Some(number * per_block)
        });
        // Only a damaged model can run out of blocks. The logical page then stays unmapped.
        let old = std::mem::replace(self.map.entry(logical), page.map_or(0, |page| page + 1));
        if let Some(page) = page {
            self.mapped_pages += 1;
            self.reverse_map.entries_mut()[page as usize] = logical;
            self.totals.programmed_pages = self.totals.programmed_pages.saturating_add(1);
            let block = &mut self.blocks[(page / per_block) as usize];
            block.valid += 1;
            if self.open[stream].is_empty() {
                block.state = BlockState::Full;
            }
        }
        self.invalidate(old);
    }

    /// Marks the flash page of an old map entry as stale. A full block is erased once all its pages are stale.
    fn invalidate(&mut self, entry: u32) {
        let Some(page) = entry.checked_sub(1) else { return };
        self.mapped_pages -= 1;
        let number = page / self.geometry.pages_per_block;
        let block = &mut self.blocks[number as usize];
        block.valid -= 1;
        if block.valid == 0 && block.state == BlockState::Full {
            self.erase(number);
        }
    }

    fn erase(&mut self, number: u32) {
        self.totals.erases = self.totals.erases.saturating_add(1);
        self.block_erases += 1;
        // Past the rated endurance, one block in a hundred fails for each further 100%.
        let life = 100 + stable_hash(!self.seed, number.into()) % 10_000;
        let worn_out = self.wear_percent() > life && !self.is_out_of_spares();
        let block = &mut self.blocks[number as usize];
        (block.erases, block.valid) = (block.erases.saturating_add(1), 0);
        *self.erases.entry(number) = block.erases;
        if worn_out {
            block.state = BlockState::Retired;
            self.retired.push(number);
        } else {
            block.state = BlockState::Free;
            self.free.push(Reverse((block.erases, number)));
        }
    }

    /// Moves a block's valid pages to other blocks. A full block is erased when its last page has moved.
    fn evacuate(&mut self, number: u32) {
        let per_block = self.geometry.pages_per_block;
        let mut left = self.blocks[number as usize].valid;
        for page in number * per_block..(number + 1) * per_block {
            let logical = self.reverse_map.entries_mut()[page as usize];
            if left > 0 && self.map.get(logical) == page + 1 {
                left -= 1;
                self.program(logical, GC_STREAM);
            }
        }
    }

    fn collect_garbage(&mut self) {
        let count = self.geometry.blocks;
        for _ in 0..count {
            if self.free.len() >= FREE_TARGET {
                break;
            }
            let window = (0..CANDIDATES).map(|step| (self.victim_cursor + step) % count);
            let full =
                window.filter(|&number| self.blocks[number as usize].state == BlockState::Full);
            let victim = full.min_by_key(|&number| self.blocks[number as usize].valid);
            self.victim_cursor = (self.victim_cursor + CANDIDATES) % count;
            let frees_space = |&number: &u32| {
                u32::from(self.blocks[number as usize].valid) < self.geometry.pages_per_block
            };
            if let Some(victim) = victim.filter(frees_space) {
                self.evacuate(victim);
            }
        }
        self.level_wear();
    }

    fn level_wear(&mut self) {
        self.levelling_cursor = (self.levelling_cursor + 1) % self.geometry.blocks;
        let block = self.blocks[self.levelling_cursor as usize];
        let average = self.block_erases / u64::from(self.geometry.blocks);
        if block.state == BlockState::Full && u64::from(block.erases) + LEVELLING_LAG < average {
            self.evacuate(self.levelling_cursor);
        }
    }

    /// Like [`Self::retire_block`], but does not remove the block from `free`.
    fn retire(&mut self, number: u32) {
        let was = self.blocks[number as usize].state;
        if self.is_out_of_spares() || matches!(was, BlockState::FactoryDefect | BlockState::Retired)
        {
            return;
        }
        let per_block = self.geometry.pages_per_block;
        for open in self.open.iter_mut().filter(|open| open.start / per_block == number) {
            *open = 0..0;
        }
        self.blocks[number as usize].state = BlockState::Retired;
        self.retired.push(number);
        self.evacuate(number);
    }

    /// The flash page that holds a byte of the medium. For an unmapped byte, this is the page with the logical
    /// page's number.
    fn page_of(&self, offset: u64) -> u32 {
        let logical = low32(offset / self.geometry.page());
        self.map.get(logical).checked_sub(1).unwrap_or(logical)
    }

    /// Where a byte of the medium is in the flash, as sense data reports it: the die, channel, chip enable and
    /// sector.
    pub fn error_record(&self, offset: u64) -> [u8; 6] {
        self.geometry.error_record(self.page_of(offset), offset % self.geometry.page())
    }

    /// Puts the erase block that holds a byte of the medium on the grown defect list. If that block is already
    /// defective, the next good block is retired instead.
    pub fn retire_block_at(&mut self, offset: u64) {
        self.collect_garbage();
        let (start, count) = (self.block_at(offset), self.geometry.blocks);
        let is_good = |&number: &u32| {
            !matches!(
                self.blocks[number as usize].state,
                BlockState::FactoryDefect | BlockState::Retired
            )
        };
        if let Some(number) = (start..count).chain(0..start).find(is_good) {
            self.retire_block(number);
        }
    }

    /// Puts an erase block on the grown defect list, unless it is already on a defect list.
    pub fn retire_block(&mut self, number: u32) {
        self.retire(number);
        self.free
            .retain(|Reverse((_, free))| self.blocks[*free as usize].state == BlockState::Free);
    }

    /// The erase block that holds a byte of the medium.
    pub fn block_at(&self, offset: u64) -> u32 {
        self.page_of(offset) / self.geometry.pages_per_block
    }

    /// The erase block with this number on a die, if there is one.
    pub fn block_on(&self, die: u32, block: u32) -> Option<u32> {
        let Geometry { dies, blocks, .. } = self.geometry;
        block.checked_mul(dies)?.checked_add(die).filter(|&number| die < dies && number < blocks)
    }

    /// Retires or restores blocks until `percent` of the spares are left.
    pub fn set_reserve(&mut self, percent: u8) {
        let spares = u64::from(self.geometry.spares);
        let target = to_usize(spares - (spares * u64::from(percent.min(100))).div_ceil(100));
        for number in self.retired.split_off(target.min(self.retired.len())) {
            self.blocks[number as usize].state = BlockState::Free;
            self.free.push(Reverse((self.blocks[number as usize].erases, number)));
        }
        while self.retired.len() < target {
            self.collect_garbage();
            let Some(Reverse((_, number))) = self.free.pop() else { break };
            self.retire(number);
        }
    }

    pub fn set_wear(&mut self, percent: u8) {
        self.totals.erases = (self.geometry.rated_erases * u64::from(percent)).div_ceil(100);
    }

    /// The endurance used, in percent.
    pub fn wear_percent(&self) -> u64 {
        self.totals.erases.saturating_mul(100) / self.geometry.rated_erases
    }

    /// The spare blocks left, in percent. The result is zero only if no spare is left.
    pub fn reserve_percent(&self) -> u64 {
        let (spares, left) = (u64::from(self.geometry.spares), self.spares_left());
        (left * 100 / spares).max(left.min(1))
    }

    pub fn spares_left(&self) -> u64 {
        u64::from(self.geometry.spares).saturating_sub(self.retired.len() as u64)
    }

    pub fn is_out_of_spares(&self) -> bool {
        self.spares_left() == 0
    }

    pub fn mapped_bytes(&self) -> u64 {
        self.mapped_pages * self.geometry.page()
    }

    pub fn host_bytes(&self) -> u64 {
        self.totals.host_bytes
    }

    pub fn programmed_bytes(&self) -> u64 {
        self.totals.programmed_pages.saturating_mul(self.geometry.page())
    }

    /// The primary defects, as die and erase block.
    pub fn primary_defects(&self) -> Vec<(u32, u32)> {
        let blocks = self.geometry.factory_defects(self.seed);
        blocks.into_iter().map(|block| self.geometry.locate(block)).collect()
    }

    /// The grown defects, as die and erase block.
    pub fn grown_defects(&self) -> Vec<(u32, u32)> {
        self.retired.iter().map(|&block| self.geometry.locate(block)).collect()
    }
}
