//! Records which blocks PRE-FETCH has loaded into the cache, and which nexuses have locked them there (SBC-2 5.4,
//! 5.6). The data itself is in the host machine's page cache.

use std::collections::BTreeMap;

use crate::scsi::{Extent, Nexus, Reset};

/// In blocks.
const CAPACITY: u64 = 1 << 16;

/// Maps the LBA of each cached block to a bitmap of the nexuses that have locked it.
#[derive(Default)]
pub struct ReadCache(BTreeMap<u64, u128>);

impl ReadCache {
    /// The longest prefix of `extent` that fits in the cache beside the locked blocks.
    pub fn fitting(&self, extent: Extent) -> Extent {
        let locked = self.0.iter().filter(|(_, locks)| **locks != 0).map(|(&lba, _)| lba);
        let mut room = CAPACITY - locked.clone().count() as u64;
        // A locked block inside the extent is already cached, so it needs no more room.
        for lba in locked.filter(|&lba| lba >= extent.lba) {
            room += u64::from(lba - extent.lba <= room);
        }
        Extent::new(extent.lba, extent.blocks.min(room))
    }

    /// Adds blocks, and evicts unlocked blocks to make room. `extent` must fit; see [`ReadCache::fitting`].
    pub fn fill(&mut self, extent: Extent) {
        let new_blocks = extent.lba..extent.end();
        new_blocks.clone().for_each(|lba| _ = self.0.entry(lba).or_default());
        let mut excess = (self.0.len() as u64).saturating_sub(CAPACITY);
        if excess > 0 {
            self.0.retain(|lba, locks| {
                let evicts = excess > 0 && *locks == 0 && !new_blocks.contains(lba);
                excess -= u64::from(evicts);
                !evicts
            });
        }
    }

    /// Locks or unlocks those blocks of `extent` that are in the cache.
    pub fn set_locked(&mut self, nexus: Nexus, extent: Extent, is_locked: bool) {
        for (_, locks) in self.0.range_mut(extent.lba..extent.end()) {
            *locks = *locks & !(1 << nexus.index()) | u128::from(is_locked) << nexus.index();
        }
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOn | Reset::Hard(_) | Reset::LogicalUnit => self.0.clear(),
            Reset::NexusLoss(nexus) => self.set_locked(nexus, Extent::new(0, u64::MAX), false),
            Reset::PowerOff | Reset::PowerLossExpected => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_locked_block_takes_room_from_every_extent_but_its_own() {
        let (mut cache, everything) = (ReadCache::default(), Extent::new(0, u64::MAX));
        cache.fill(Extent::new(10, 5));
        cache.set_locked(Nexus::default(), everything, true);
        assert_eq!(cache.fitting(everything).blocks, CAPACITY);
        let beyond = cache.fitting(Extent::new(13, CAPACITY));
        assert_eq!(beyond.blocks, CAPACITY - 3);
        cache.fill(beyond);
        assert_eq!(cache.0.len() as u64, CAPACITY);
    }
}
