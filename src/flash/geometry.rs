//! The shape of the flash. The manual gives only its kind (SSD400S.B §4.2), so these figures are ours.

use crate::scsi::field::{low16, low32, saturate8};

/// A flash page, which is also the unit of the map.
pub const PAGE_SIZE: u64 = 8192;
/// A drive that would have more has larger pages, so that its model takes no more memory.
const MAX_LOGICAL_PAGES: u64 = 1 << 26;
const MAX_PAGES_PER_BLOCK: u64 = 128;
const CHANNELS: u32 = 10;
/// The 400 GB model has 512 GiB of flash; every size keeps that proportion.
const RAW_PER_THOUSAND: u64 = 1374;
/// One erase block in this many is bad from the factory.
const FACTORY_DEFECT_RATE: u64 = 500;
/// The erases that a steady stream of 4 KiB random writes costs, in hundredths of the erases that
/// its bytes would fill. `tests::rated_writes_use_up_the_endurance` holds it to the model.
const RANDOM_WRITE_AMPLIFICATION: u64 = 405;

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// A page has two to this power bytes.
    pub page_shift: u32,
    /// The pages that hold user data.
    pub logical_pages: u32,
    pub pages_per_block: u32,
    pub blocks: u32,
    pub dies: u32,
    /// How many blocks may be retired before the drive turns read-only.
    pub spares: u32,
    /// The erases, over all blocks, that make 100% of the endurance.
    pub rated_erases: u64,
}

impl Geometry {
    /// The flash for `capacity` bytes that is rated for `rated_writes` bytes of random writes.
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

    #[inline]
    pub fn page(&self) -> u64 {
        1 << self.page_shift
    }

    pub fn pages(&self) -> usize {
        self.blocks as usize * self.pages_per_block as usize
    }

    /// The die of an erase block, and the block's number on it. Neighbours lie on different dies.
    pub fn locate(&self, block: u32) -> (u32, u32) {
        (block % self.dies, block / self.dies)
    }

    /// Die, channel, chip enable and sector of a place in a page (SSD400S.B §19.2.13).
    pub fn error_record(&self, page: u32, offset: u64) -> [u8; 6] {
        let (die, _) = self.locate(page / self.pages_per_block);
        let sector = (u64::from(page % self.pages_per_block) * self.page() + offset) / 512;
        let ([die_high, die_low], [sector_high, sector_low]) =
            (low16(die.into()).to_be_bytes(), low16(sector).to_be_bytes());
        let [channel, chip] = [die % CHANNELS, die / CHANNELS].map(|part| saturate8(part.into()));
        [die_high, die_low, channel, chip, sector_high, sector_low]
    }

    /// The primary defect list of the drive whose serial number hashes to `seed`.
    pub fn factory_defects(&self, seed: u64) -> Vec<u32> {
        let stride = low32(FACTORY_DEFECT_RATE).min(self.blocks);
        let pick = |group: u32| group * stride + low32(mix(seed, group.into()) % u64::from(stride));
        (0..self.blocks / stride).map(pick).collect()
    }
}

/// A fixed hash of two numbers. Images depend on it, so it never changes.
pub fn mix(seed: u64, value: u64) -> u64 {
    let mut hash = seed ^ value.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    for _ in 0..2 {
        hash = (hash ^ hash >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    }
    hash ^ hash >> 32
}
