//! Giving back the space that no root needs any more.

use std::io;

use parking_lot::RwLockWriteGuard;

use super::allocator::PageRefCounts;
use super::usage::{UsageScan, pieces_of, pieces_of_root};
use crate::image::bitsets::{ClusterMask, PageSet};
use crate::image::durability::commit::{Contents, Metadata};
use crate::image::format::catalog::{Catalog, with_snapshot_name};
use crate::image::format::head::RowSet;
use crate::image::format::layout::is_damage;
use crate::image::format::piece::MetadataKind;
use crate::image::format::table::Table;
use crate::image::handle::Image;

impl Image {
    /// Gives the host what the roots that have gone were holding. They are gone even if this fails.
    pub fn collect(&self) {
        // What the log has moved stays at its old place too, until that is confirmed.
        let _ = self.flush(self.losses());
        if let Err(error) = self.sweep(false) {
            log::warn!(
                "{:?}: cannot free unused space until the image is next opened: {error}",
                self.path
            );
        }
        // The rows do no harm while there is no room for this.
        let _ = self.drop_deleted_rows();
    }

    fn drop_deleted_rows(&self) -> io::Result<()> {
        let (map, mut metadata) = (self.map.read(), self.metadata.lock());
        if metadata.head.superblock.deleted == RowSet::default() {
            return Ok(());
        }
        let catalog = Catalog::new(self.snapshots());
        metadata.checkpoint_with(
            &self.backing,
            &map,
            Contents::default(),
            |transaction, _, next| transaction.store_catalog(&catalog, next),
        )?;
        *self.snapshots.lock() = catalog.snapshots;
        Ok(())
    }

    /// Works out afresh which clusters are shared, and which pages are not needed.
    pub(in crate::image) fn sweep(&self, is_full_sweep: bool) -> io::Result<()> {
        let (mut map, mut metadata) = (self.map.write(), self.metadata.lock());
        let scanned = self.scan_usage(&mut metadata);
        map.mark_shared(|cluster| metadata.space.is_shared(cluster));
        // Reads go on, and so do writes that need no new place.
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
        metadata.space.sweep(&self.backing, live, is_full_sweep)?;
        metadata.head.superblock.needs_full_sweep = false;
        // Until a sync succeeds the clusters are not used again, but the host has their space.
        let _ = metadata.space.sync(&self.backing);
        Ok(())
    }

    /// Pins what the snapshots hold. Returns that, and the pages of all the other metadata.
    fn scan_usage(&self, metadata: &mut Metadata) -> io::Result<PageSet> {
        metadata.check_current()?;
        if metadata.is_superblock_uncertain {
            return Err(io::Error::other(
                "the host machine failed to write the image's superblock",
            ));
        }
        let (reader, superblock) = (metadata.reader(&self.backing), metadata.head.superblock);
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
