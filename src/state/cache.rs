//! The volatile write cache. Writes go to the image at once, as ever; the cache remembers what they
//! replaced, so that a power failure can take some of them back.

use std::collections::VecDeque;

use crate::scsi::Extent;
use crate::scsi::field::size;

/// The cache writes its oldest blocks to the medium when it holds more bytes or writes than this.
pub const CAPACITY: usize = 64 << 20;
const MAX_WRITES: usize = 8192;

struct CachedWrite {
    extent: Extent,
    /// The records that it replaced, unless it went straight to the medium.
    old_records: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct VolatileCache {
    writes: VecDeque<CachedWrite>,
    /// How many writes have left the front of the queue.
    destaged: u64,
    bytes: usize,
}

impl VolatileCache {
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    pub fn record(&mut self, extent: Extent, old_records: Option<Vec<u8>>) {
        if old_records.is_some() || !self.is_empty() {
            self.bytes += old_records.as_ref().map_or(0, Vec::len);
            self.writes.push_back(CachedWrite { extent, old_records });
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
            self.bytes -= write.old_records.map_or(0, |old_records| old_records.len());
            self.destaged += 1;
        }
    }

    /// Takes back each write with even odds, except where a later one that stays covers it. `restore`
    /// puts back one block's record. Returns how many writes were lost.
    pub fn lose<E>(
        self,
        random: &mut fastrand::Rng,
        mut restore: impl FnMut(u64, &[u8]) -> Result<(), E>,
    ) -> Result<usize, E> {
        let (mut surviving, mut lost) = (Vec::<Extent>::new(), 0);
        for CachedWrite { extent, old_records } in self.writes.into_iter().rev() {
            let Some(old_records) = old_records.filter(|_| random.bool()) else {
                surviving.push(extent);
                continue;
            };
            lost += 1;
            let overwrites: Vec<_> =
                surviving.iter().filter(|later| later.overlaps(extent)).collect();
            let len = old_records.len().checked_div(size(extent.blocks)).unwrap_or(1);
            for (lba, record) in (extent.lba..).zip(old_records.chunks(len)) {
                if !overwrites.iter().any(|later| later.overlaps(Extent::new(lba, 1))) {
                    restore(lba, record)?;
                }
            }
        }
        Ok(lost)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_power_failure_undoes_only_writes_that_are_neither_destaged_nor_overwritten() {
        let mut undone = Vec::new();
        for seed in 0..20 {
            let mut cache = VolatileCache::default();
            cache.record(Extent::new(0, 1), Some(vec![0]));
            let flushed = cache.position();
            cache.record(Extent::new(1, 2), Some(vec![1, 2]));
            cache.record(Extent::new(2, 1), None);
            cache.destage(flushed);
            let restore = |lba, record: &[u8]| {
                undone.push((lba, record.to_vec()));
                Ok::<_, ()>(())
            };
            assert!(
                cache
                    .lose(&mut fastrand::Rng::with_seed(seed), restore)
                    .is_ok_and(|lost| lost <= 1)
            );
        }
        assert!(
            (1..20).contains(&undone.len())
                && undone.iter().all(|restored| *restored == (1, vec![1]))
        );
    }
}
