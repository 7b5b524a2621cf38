//! The sizes of the modelled flash. The manual gives only the type of flash (SSD400S.B §4.2), so these figures are
//! invented.

use zerocopy::big_endian::U16;
use zerocopy::{IntoBytes, transmute};

use crate::scsi::field::{low16, low32, saturate8};

/// The bytes in a flash page, which is also the unit of the map. Very large drives have larger pages.
pub const PAGE_SIZE: u64 = 8192;
/// A drive that would have more pages than this gets larger pages instead, which limits the model's memory.
const MAX_LOGICAL_PAGES: u64 = 1 << 26;
const MAX_PAGES_PER_BLOCK: u64 = 128;
const CHANNELS: u32 = 10;
/// Bytes of raw flash per 1000 bytes of capacity. The 400 GB model has 512 GiB of flash, and every size keeps that
/// ratio.
const RAW_PER_THOUSAND: u64 = 1374;
/// One erase block in this many is bad from the factory.
const FACTORY_DEFECT_RATE: u64 = 500;
/// The write amplification of sustained 4 KiB random writes, in percent. `tests::rated_writes_use_up_the_endurance`
/// checks that this value matches the model.
const RANDOM_WRITE_AMPLIFICATION: u64 = 405;

/// SSD400S.B §19.2.13: where in the flash an error occurred, as the sense data reports it.
#[derive(IntoBytes)]
#[repr(C)]
struct PhysicalErrorRecord {
    die: U16,
    channel: u8,
    chip_enable: u8,
    /// The 512-byte sector within the erase block.
    sector: U16,
}

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// The base-2 logarithm of the page size in bytes.
    pub page_shift: u32,
    /// The pages that hold user data.
    pub logical_pages: u32,
    pub pages_per_block: u32,
    /// The number of erase blocks.
    pub blocks: u32,
    pub dies: u32,
    /// How many blocks may be retired before the drive turns read-only.
    pub spares: u32,
    /// The total number of erases, over all blocks, that uses 100% of the endurance.
    pub rated_erases: u64,
}

impl Geometry {
    /// Chooses the geometry for a drive of `capacity` bytes whose endurance is `rated_writes` bytes of random
    /// writes.
    pub fn new(capacity: u64, rated_writes: u64) -> Self {
        let page = capacity.div_ceil(MAX_LOGICAL_PAGES).next_power_of_two().max(PAGE_SIZE);
        let logical_pages = capacity.div_ceil(page);
        // A small drive has small erase blocks, so that it has enough of them.
        let pages_per_block =
            (logical_pages / 512).next_power_of_two().clamp(4, MAX_PAGES_PER_BLOCK);
        let needed = logical_pages.div_ceil(pages_per_block);
        let spares = (needed / 40).max(100);
        let blocks = (needed * RAW_PER_THOUSAND / 1000).max(needed + needed / 8 + spares + 16);
        let programmed = u128::from(rated_writes / 100) * u128::from(RANDOM_WRITE_AMPLIFICATION);
        Self {
            page_shift: page.ilog2(),
            logical_pages: low32(logical_pages),
            pages_per_block: low32(pages_per_block),
            blocks: low32(blocks),
            dies: CHANNELS * low32(capacity.div_ceil(50 << 30).clamp(1, 8)),
            spares: low32(spares),
            rated_erases: u64::try_from(programmed / u128::from(PAGE_SIZE * pages_per_block))
                .unwrap_or(u64::MAX)
                .max(1),
        }
    }

    /// The page size in bytes.
    #[inline]
    pub fn page(&self) -> u64 {
        1 << self.page_shift
    }

    /// The number of physical pages.
    pub fn pages(&self) -> usize {
        self.blocks as usize * self.pages_per_block as usize
    }

    /// Returns the die of an erase block, and the block's number on that die. Consecutive blocks are on different
    /// dies.
    pub fn locate(&self, block: u32) -> (u32, u32) {
        (block % self.dies, block / self.dies)
    }

    /// The physical error record for the byte at `offset` in a flash page.
    pub fn error_record(&self, page: u32, offset: u64) -> [u8; 6] {
        let (die, _) = self.locate(page / self.pages_per_block);
        let sector = (u64::from(page % self.pages_per_block) * self.page() + offset) / 512;
        transmute!(PhysicalErrorRecord {
            die: low16(die.into()).into(),
            channel: saturate8((die % CHANNELS).into()),
            chip_enable: saturate8((die / CHANNELS).into()),
            sector: low16(sector).into(),
        })
    }

    /// The primary defect list of the drive whose serial number hashes to `seed`.
    pub fn factory_defects(&self, seed: u64) -> Vec<u32> {
        let stride = low32(FACTORY_DEFECT_RATE).min(self.blocks);
        let pick = |group: u32| {
            group * stride + low32(stable_hash(seed, group.into()) % u64::from(stride))
        };
        (0..self.blocks / stride).map(pick).collect()
    }
}

/// Hashes two numbers. Images depend on the result, so the function must never change.
pub fn stable_hash(seed: u64, value: u64) -> u64 {
    let mut hash = seed ^ value.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    for _ in 0..2 {
        hash = (hash ^ hash >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    }
    hash ^ hash >> 32
}
