//! Garbage collection: a *sweep* finds the space that no root uses any more, and punches it out of the file.

use std::io;

use parking_lot::RwLockWriteGuard;

use super::allocator::PageRefCounts;
use super::usage::{UsageScan, pieces_of, pieces_of_root};
use crate::image::bitsets::{ClusterMask, PageSet};
use crate::image::durability::commit::{Metadata, StateUpdate};
use crate::image::format::catalog::{Catalog, with_snapshot_name};
use crate::image::format::head::RowSet;
use crate::image::format::layout::is_damage;
use crate::image::format::piece::MetadataKind;
use crate::image::format::table::Table;
use crate::image::handle::Image;

impl Image {
    /// Frees the space of the roots that a delete, a revert or an erase has removed. A failure is only logged,
    /// because the roots are gone in any case.
    pub fn reclaim_space(&self) {
        // The old location of a moved slice cannot be freed until the move is confirmed, so flush first.
        let _ = self.flush(self.error_sequence());
        if let Err(error) = self.sweep(false) {
            log::warn!(
                "{:?}: cannot free unused space until the image is next opened: {error}",
                self.path
            );
        }
        // On a full disk the deleted rows stay in the catalog, which does no harm.
        let _ = self.drop_deleted_rows();
    }

    /// Commits a catalog without the rows that the superblock marks as deleted.
    fn drop_deleted_rows(&self) -> io::Result<()> {
        let (map, mut metadata) = (self.map.read(), self.metadata.lock());
        if metadata.head.superblock.deleted == RowSet::default() {
            return Ok(());
        }
        let catalog = Catalog::new(self.snapshots());
        metadata.checkpoint_with(
            &self.file,
            &map,
            StateUpdate::default(),
            |transaction, _, next| transaction.store_catalog(&catalog, next),
        )?;
        *self.snapshots.lock() = catalog.snapshots;
        Ok(())
    }

    /// Recomputes which clusters are shared, and frees the pages that are not in use. In a partly used cluster, a
    /// full sweep punches every unused page, and an ordinary sweep only the pages that it knows were in use before.
    pub(in crate::image) fn sweep(&self, is_full_sweep: bool) -> io::Result<()> {
        let (mut map, mut metadata) = (self.map.write(), self.metadata.lock());
        let scanned = self.scan_usage(&mut metadata);
        map.mark_shared(|cluster| metadata.space.is_shared(cluster));
        // From here on, reads can proceed, and so can writes that go in place.
        let map = RwLockWriteGuard::downgrade(map);
        let mut live = match scanned {
            Err(error) if is_damage(&error) => {
                log::warn!(
                    "{:?} is damaged: {error}; unused space is not freed until the damaged snapshot \
                     or state is gone, or you run `sassd check --repair`",
                    self.path
                );
                return Ok(());
            }
            scanned => scanned?,
        };
        map.for_each_stored_layer(|_, layer| {
            live.insert(layer.source, map.format.pages_of(layer.slices))
        });
        live.add(&metadata.changes.displaced);
        for &cluster in metadata.changes.log.clusters().iter().chain(&metadata.reserved_cluster) {
            live.insert(cluster, ClusterMask::MAX);
        }
        metadata.space.sweep(&self.file, live, is_full_sweep)?;
        metadata.head.superblock.needs_full_sweep = false;
        // If this sync fails, the clusters cannot be reused yet, but the file system already has their space back.
        let _ = metadata.space.sync(&self.file);
        Ok(())
    }

    /// Pins the clusters of the snapshots. Returns the pages of the snapshots and of all other metadata.
    fn scan_usage(&self, metadata: &mut Metadata) -> io::Result<PageSet> {
        metadata.check_current_root()?;
        if metadata.is_superblock_uncertain {
            return Err(io::Error::other(
                "the host machine failed to write the image's superblock",
            ));
        }
        let (reader, superblock) = (metadata.reader(&self.file), metadata.head.superblock);
        let mut scan = UsageScan::new(reader, self.capacity);
        for snapshot in self.snapshots() {
            scan.add_root(snapshot.root)
                .map_err(|error| with_snapshot_name(&snapshot.name, &error))?;
        }
        let (pinned, mut counts) = (scan.pages.clusters().clone(), PageRefCounts::default());
        let catalog = pieces_of(reader, &Table::Tree(superblock.catalog), MetadataKind::Catalog)?;
        for piece in
            pieces_of_root(reader, &metadata.root, superblock.current)?.into_iter().chain(catalog)
        {
            scan.pages.insert(piece.cluster, piece.pages());
            counts.add(piece);
        }
        metadata.space.reset_pins(pinned, counts);
        Ok(scan.pages)
    }
}
