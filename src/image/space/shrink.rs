//! Making the file shorter, by moving the current root's clusters from the end of the file into free clusters.

use std::collections::BTreeMap;
use std::io;

use crate::image::durability::commit::{Metadata, StateUpdate};
use crate::image::format::head::Superblock;
use crate::image::format::piece::MetadataKind;
use crate::image::format::table::Table;
use crate::image::handle::Image;
use crate::image::map::block_map::BlockMap;

/// Commands have to wait while one batch of this many clusters moves.
const CLUSTERS_PER_BATCH: usize = 64;
/// The length of a sparse file costs no disk space, so shrinking is not worth copying more than 1 GiB.
const MAX_MOVED_CLUSTERS: usize = 4096;

/// For each data cluster, the index of the map entry that uses it.
type ClusterOwners = BTreeMap<u32, usize>;

impl Image {
    /// Shortens the file as far as possible. The clusters of snapshots do not move. A failure is only logged.
    pub fn shrink(&self) {
        if let Err(error) = self.compact() {
            log::warn!("cannot shrink {:?}: {error}", self.path);
        }
    }

    fn compact(&self) -> io::Result<()> {
        if self.is_ephemeral() || self.metadata.lock().damage.is_some() {
            return Ok(());
        }
        let mut owners = ClusterOwners::new();
        self.map.read().for_each_stored_layer(|index, layer| {
            owners.insert(layer.source, index);
            if owners.len() > MAX_MOVED_CLUSTERS {
                owners.pop_first();
            }
        });
        let mut moved = Ok(Some(u32::MAX));
        for _ in 0..MAX_MOVED_CLUSTERS / CLUSTERS_PER_BATCH {
            if let Ok(Some(limit)) = moved {
                // Stop if the limit has not gone down. Otherwise a cluster that stays in use would be tried again
                // and again.
                moved = self.move_batch(&owners).map(|lower| lower.filter(|&lower| lower < limit));
            }
        }
        self.truncate().and(moved.map(drop))
    }

    /// Empties a batch of the last used clusters. Returns the lowest of those clusters, or `None` if none can move.
    fn move_batch(&self, owners: &ClusterOwners) -> io::Result<Option<u32>> {
        let (mut map, mut metadata) = (self.map.write(), self.metadata.lock());
        metadata.space.sync(&self.file)?;
        let last = last_movable(&map, &metadata, owners);
        let Some(&(limit, _)) = last.last() else { return Ok(None) };
        let mut moves = Vec::new();
        let mut move_clusters = || {
            for &(from, index) in &last {
                let Some(index) = index else { continue };
                let to = metadata.space.allocate(&self.file)?;
                moves.push((index, from, to));
                map.relocate(index, from, to);
                metadata.changes.mark_dirty(index);
                self.file.copy_cluster(from, to)?;
            }
            self.commit_below(limit, &map, &mut metadata)
        };
        let result = move_clusters();
        if result.is_err() {
            moves.iter().for_each(|&(index, from, to)| map.relocate(index, to, from));
        }
        if !metadata.is_superblock_uncertain {
            let unused = moves.iter().map(|&(_, from, to)| if result.is_ok() { from } else { to });
            metadata.space.release_clusters(&self.file, unused.collect())?;
        }
        result.map(|()| Some(limit))
    }

    /// Commits the map, and moves all pieces of the catalog and the current root below cluster `limit`.
    fn commit_below(&self, limit: u32, map: &BlockMap, metadata: &mut Metadata) -> io::Result<()> {
        metadata.checkpoint_with(
            &self.file,
            map,
            StateUpdate::default(),
            |transaction, root, next| {
                transaction.set_cluster_limit(limit);
                let tables = [
                    (&mut root.map, MetadataKind::BlockMap),
                    (&mut root.state, MetadataKind::State),
                    (&mut root.flash, MetadataKind::Flash),
                ];
                for (table, kind) in tables {
                    if let Table::Tree(top) = table {
                        *top = transaction.move_below_limit(*top, kind)?;
                    }
                }
                next.current = transaction.store_json(root, next.current, MetadataKind::Root)?;
                if next.catalog.is_mirrored {
                    next.catalog =
                        transaction.move_below_limit(next.catalog, MetadataKind::Catalog)?;
                }
                Ok(())
            },
        )
    }

    fn truncate(&self) -> io::Result<()> {
        let metadata = &mut *self.metadata.lock();
        metadata.space.sync(&self.file)?;
        let file_len = metadata.space.needed_len();
        if file_len < metadata.space.file_len() {
            metadata.switch_superblock(
                &self.file,
                Superblock { file_len, ..metadata.head.superblock },
            )?;
            metadata.space.truncate(&self.file)?;
        }
        Ok(())
    }
}

/// The next batch of clusters that can move to lower free clusters, in descending order. A data cluster comes with
/// the index of its map entry.
fn last_movable(
    map: &BlockMap,
    metadata: &Metadata,
    owners: &ClusterOwners,
) -> Vec<(u32, Option<usize>)> {
    let Metadata { space, changes, .. } = metadata;
    let owner =
        |cluster| owners.get(&cluster).copied().filter(|&index| map.has_source(index, cluster));
    let movable = |cluster| match owner(cluster) {
        Some(index) if !space.is_shared(cluster) => Some((cluster, Some(index))),
        _ if space.has_movable_pieces(cluster) || changes.log.clusters().contains(&cluster) => {
            Some((cluster, None))
        }
        _ => None,
    };
    // Skip one free cluster, because the commit needs a cluster too.
    let above_a_free_cluster =
        space.used().zip(space.free().skip(1)).take_while(|(used, free)| free < used);
    above_a_free_cluster
        .map_while(|(cluster, _)| movable(cluster))
        .take(CLUSTERS_PER_BATCH)
        .collect()
}
