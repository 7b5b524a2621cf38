//! Marking blocks whose mapping is readable but may be out of date. These blocks keep their data, but reading them
//! fails until they are rewritten.

use std::collections::HashMap;
use std::io;

use super::piece_recovery::PieceRecovery;
use super::salvage::SalvagedRoot;
use crate::image::bitsets::{ClusterMask, ClusterSet};
use crate::image::map::block_map::{BlockMap, MapLayer};
use crate::scsi::Extent;

impl SalvagedRoot {
    /// Marks every block. This is for an older root that replaces the lost current root.
    pub fn mark_all_stale(&mut self) {
        let all = Extent::new(0, self.map.format.blocks_in(self.drive.capacity));
        self.mark_unreadable([all], "may be out of date");
    }

    /// Marks the entries that lost log records may have changed. That is every entry except those with a cluster
    /// that no snapshot shares, where writes need no record. `shared` has the clusters of all snapshots, if those
    /// are known.
    pub fn mark_logged_entries_stale(&mut self, shared: Option<&ClusterSet>) {
        // With protection information, writing zeros takes an entry's cluster away.
        let shared = shared.filter(|_| !self.map.format.is_protected());
        let is_safe = |index| {
            shared
                .zip(self.map.owned_cluster(index))
                .is_some_and(|(shared, cluster)| !shared.contains(cluster))
        };
        let suspect = (0..self.map.len()).filter(|&index| !is_safe(index));
        let extents = self.extents_of(suspect.map(|index| (index, self.map.format.all_slices())));
        self.mark_unreadable(extents, "may be out of date");
    }

    /// Marks the slices that may have been freed. This is for a root that a search has found, which may have been
    /// deleted long ago. A slice is trusted if the `current` map has the slice in the same cluster. A slice is also
    /// trusted if its pages are not holes and the `current` map has not reused its cluster for another entry.
    pub fn mark_freed_slices_stale(
        &mut self,
        recovery: &PieceRecovery,
        current: Option<&BlockMap>,
    ) -> io::Result<()> {
        let mut users = HashMap::new();
        current.inspect(|map| {
            map.for_each_stored_layer(|index, layer| _ = users.insert(layer.source, (index, layer)))
        });
        let (mut layers, mut suspect) = (Vec::new(), Vec::new());
        self.map.for_each_stored_layer(|index, layer| layers.push((index, layer)));
        for (index, MapLayer { source, slices }) in layers {
            let pages = recovery.data_pages(source)?;
            let has_data = |slice: &u32| self.map.format.pages_of(1 << slice) & !pages == 0;
            let written: ClusterMask = (0..self.map.format.slices_per_cluster())
                .filter(has_data)
                .fold(0, |all, slice| all | 1 << slice);
            let trusted = match users.get(&source) {
                Some(&(user, layer)) if user == index => written | layer.slices,
                None if current.is_some() => written,
                _ => 0,
            };
            suspect.push((index, slices & !trusted));
        }
        self.mark_unreadable(self.extents_of(suspect), "may have been freed");
        Ok(())
    }
}
