//! The volatile write cache. Writes go to the image at once, as ever; the cache remembers what they
//! replaced, so that a power failure can take some of them back.

use std::collections::VecDeque;
use std::io;

use super::unit::Unit;
use crate::image::Blocks;
use crate::scsi::Extent;
use crate::scsi::field::size;

/// The cache writes its oldest blocks to the medium when it holds more bytes or writes than this.
const CAPACITY: usize = 64 << 20;
const MAX_WRITES: usize = 8192;

struct Write {
    extent: Extent,
    /// The records that it replaced, unless it went straight to the medium.
    before: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct VolatileCache {
    writes: VecDeque<Write>,
    /// How many writes have left the front of the queue.
    destaged: u64,
    bytes: usize,
}

impl VolatileCache {
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    pub fn record(&mut self, extent: Extent, before: Option<Vec<u8>>) {
        if before.is_some() || !self.is_empty() {
            self.bytes += before.as_ref().map_or(0, Vec::len);
            self.writes.push_back(Write { extent, before });
        }
        while self.bytes > CAPACITY || self.writes.len() > MAX_WRITES {
            self.destage(self.destaged + 1);
        }
    }

    /// Names the writes so far, for [`VolatileCache::destage`].
    pub fn position(&self) -> u64 {
        self.destaged + self.writes.len() as u64
    }

    pub fn destage(&mut self, position: u64) {
        while self.destaged < position
            && let Some(write) = self.writes.pop_front()
        {
            self.bytes -= write.before.map_or(0, |before| before.len());
            self.destaged += 1;
        }
    }

    /// Takes back each write with even odds, except where a later one that stays covers it. Returns
    /// how many were lost.
    pub fn lose(self, blocks: &Blocks, random: &mut fastrand::Rng) -> io::Result<usize> {
        let (mut kept, mut lost) = (Vec::<Extent>::new(), 0);
        for Write { extent, before } in self.writes.into_iter().rev() {
            let Some(before) = before.filter(|_| random.bool()) else {
                kept.push(extent);
                continue;
            };
            lost += 1;
            let covers: Vec<_> = kept.iter().filter(|later| later.overlaps(extent)).collect();
            let len = blocks.format().record_len();
            for lba in extent.lba..extent.end() {
                if !covers.iter().any(|later| later.overlaps(Extent::new(lba, 1))) {
                    blocks.write_records(lba, &before[size(lba - extent.lba) * len..][..len])?;
                }
            }
        }
        Ok(lost)
    }
}

impl Unit {
    /// Clearing WCE and setting SWP each promise that the medium has every write.
    fn is_caching(&self) -> bool {
        self.mode.settings.volatile_cache && !self.mode.settings.write_protect
    }

    /// Whether a write of `extent` would stay in the volatile cache.
    pub fn may_lose(&self, extent: Extent) -> bool {
        self.is_caching()
            && extent.blocks <= (CAPACITY / 2 / self.medium.format().record_len()) as u64
    }

    /// Empties the cache if the mode pages no longer allow one.
    pub fn review_cache(&mut self) {
        if !self.is_caching() {
            self.cache.destage(u64::MAX);
        }
    }
}
