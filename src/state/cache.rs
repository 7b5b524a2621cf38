//! Simulates a volatile write cache. Writes still go to the image at once. The cache stores the data that they
//! replaced, so that a simulated power failure can undo some of them.

use std::collections::VecDeque;

use crate::scsi::Extent;
use crate::scsi::field::to_usize;

/// The cache destages its oldest writes when it holds more than this many bytes, or more than `MAX_WRITES` writes.
pub const CAPACITY: usize = 64 << 20;
const MAX_WRITES: usize = 8192;

struct CachedWrite {
    extent: Extent,
    /// The records that the write replaced, or `None` if the write bypassed the cache. A record is one block's data,
    /// with its protection information if the format has any.
    old_records: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct VolatileCache {
    writes: VecDeque<CachedWrite>,
    /// How many writes have left the front of the queue.
    destaged: u64,
    /// The total length of the old records in `writes`.
    bytes: usize,
}

impl VolatileCache {
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// Adds a completed write. A write that bypassed the cache is recorded too if older writes are cached, so that
    /// undoing them cannot overwrite it.
    pub fn record(&mut self, extent: Extent, old_records: Option<Vec<u8>>) {
        if old_records.is_some() || !self.is_empty() {
            self.bytes += old_records.as_ref().map_or(0, Vec::len);
            self.writes.push_back(CachedWrite { extent, old_records });
        }
        while self.bytes > CAPACITY || self.writes.len() > MAX_WRITES {
            self.destage(self.destaged + 1);
        }
    }

    /// The position after the newest write, for [`VolatileCache::destage`].
    pub fn position(&self) -> u64 {
        self.destaged + self.writes.len() as u64
    }

    /// Makes the writes before `position` permanent.
    pub fn destage(&mut self, position: u64) {
        while self.destaged < position
            && let Some(write) = self.writes.pop_front()
        {
            self.bytes -= write.old_records.map_or(0, |old_records| old_records.len());
            self.destaged += 1;
        }
    }

    /// Undoes each write with a probability of one half, except for the blocks that a later, surviving write has
    /// overwritten. `restore` writes one block's old record. Returns the number of writes that were undone.
    pub fn undo_random_writes<E>(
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
            let len = old_records.len().checked_div(to_usize(extent.blocks)).unwrap_or(1);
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
                    .undo_random_writes(&mut fastrand::Rng::with_seed(seed), restore)
                    .is_ok_and(|lost| lost <= 1)
            );
        }
        assert!(
            (1..20).contains(&undone.len())
                && undone.iter().all(|restored| *restored == (1, vec![1]))
        );
    }
}
