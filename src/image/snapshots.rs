//! Creating, deleting and reverting to snapshots, and erasing the medium. These operations share or replace the
//! whole block map.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::durability::commit::{Metadata, StateUpdate, store_contents};
use super::durability::writeback::ErrorSequence;
use super::format::block_format::Format;
use super::format::catalog::{Catalog, Snapshot, with_snapshot_name};
use super::format::head::Superblock;
use super::format::layout::{CLUSTER, MAX_SNAPSHOTS, PAGE, cluster_offset};
use super::format::piece::{MetadataKind, PieceReader};
use super::format::table::Table;
use super::map::block_map::BlockMap;
use super::saved::SavedRoot;
use super::space::usage::UsageScan;
use super::{Image, to_image_error};
use crate::error::{Error, Result, refuse};
use crate::scsi::field::to_usize;

const MAX_NAME_LEN: usize = 64;

impl Image {
    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.snapshots.lock().clone()
    }

    /// Waits until a stalled disk responds, and writes back most dirty pages. Call this before holding up commands
    /// for a snapshot operation, so that the commands have to wait only briefly.
    pub fn wait_for_disk(&self) {
        let _ = self.metadata.lock().write_superblock_unsynced(&self.file, |_| ());
        let _ = self.flush(self.error_sequence());
    }

    /// Creates the snapshot `name` from the current blocks and `contents`. `created` is in seconds since 1970. Fails
    /// if there has been a write-back error after the sample `since`.
    pub fn create_snapshot(
        &self,
        name: &str,
        created: u64,
        contents: StateUpdate,
        since: ErrorSequence,
    ) -> Result<()> {
        self.repair_lost_writes().map_err(to_image_error(&self.path))?;
        let (mut map, mut metadata) = (self.map.write(), self.metadata.lock());
        self.check_writeback_errors(since).map_err(to_image_error(&self.path))?;
        let mut snapshots = self.snapshots();
        if name.is_empty() || name.len() > MAX_NAME_LEN || name.chars().any(char::is_control) {
            refuse!(
                "a snapshot name must be 1 to {MAX_NAME_LEN} bytes long, with no control characters"
            );
        } else if self.find_snapshot(name).is_ok() {
            refuse!(
                "{:?} already has a snapshot {name:?}; delete it first, or choose another name",
                self.path
            );
        } else if snapshots.len() >= MAX_SNAPSHOTS {
            refuse!(
                "{:?} has reached the limit of {MAX_SNAPSHOTS} snapshots; delete one first",
                self.path
            );
        }
        let (mut catalog, mut scan) = (Catalog::default(), None);
        let committed =
            metadata.checkpoint_with(&self.file, &map, contents, |transaction, _, next| {
                snapshots.push(Snapshot { name: name.into(), created, root: next.current, row: 0 });
                catalog = Catalog::new(snapshots);
                transaction.store_catalog(&catalog, next)?;
                let reader = PieceReader::new(&self.file, transaction.reader().end);
                scan.insert(UsageScan::new(reader, self.capacity)).add_root(next.current)
            });
        // If the superblock is uncertain, the disk may have the snapshot although the commit failed.
        if let Some(scan) = scan.filter(|_| committed.is_ok() || metadata.is_superblock_uncertain) {
            metadata.space.pin(&scan.pages);
            map.mark_shared(|cluster| metadata.space.is_shared(cluster));
        }
        committed
            .map(|()| *self.snapshots.lock() = catalog.snapshots)
            .map_err(to_image_error(&self.path))
    }

    /// Deletes a snapshot. This needs no free space, and works even if the snapshot is damaged.
    /// [`Image::reclaim_space`] frees the snapshot's space.
    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        let (_map, mut metadata) = (self.map.write(), self.metadata.lock());
        let row = self.find_snapshot(name)?.row;
        let mut next = Superblock { needs_full_sweep: true, ..metadata.head.superblock };
        next.deleted.insert(row);
        retry_once(|| metadata.switch_superblock(&self.file, next))
            .map_err(to_image_error(&self.path))?;
        self.snapshots.lock().retain(|snapshot| snapshot.row != row);
        Ok(())
    }

    /// Opens the root of the snapshot `name` for reading.
    pub fn snapshot_root(&self, name: &str) -> Result<SavedRoot<'_>> {
        let (reader, top) =
            (self.metadata.lock().reader(&self.file), self.find_snapshot(name)?.root);
        SavedRoot::read(reader, top, self.capacity).map_err(self.to_snapshot_error(name))
    }

    /// Like [`to_image_error`], for an error in the snapshot `name`.
    pub fn to_snapshot_error(&self, name: &str) -> impl Fn(io::Error) -> Error {
        move |error| to_image_error(&self.path)(with_snapshot_name(name, &error))
    }

    /// Makes a snapshot's root the current root. This needs no free space, and works even if the old current root is
    /// damaged. [`Image::reclaim_space`] frees the old root's space.
    pub fn revert(&self, name: &str) -> Result<()> {
        let saved = self.snapshot_root(name)?;
        let new = saved.map().map_err(self.to_snapshot_error(name))?;
        self.replace_map(new, |metadata, map, next| {
            let next = Superblock { current: saved.top, ..next };
            retry_once(|| metadata.switch_root(&self.file, map, saved.root.clone(), next))
        })
        .map_err(to_image_error(&self.path))
    }

    /// Discards every block and sets a new format, in the same commit that saves the drive's `state`.
    ///
    /// The blocks then read as `pattern`, which is empty or one block long. If `stamp_every` is not 0, each block
    /// whose LBA is a multiple of it starts with its LBA. Fails unless the disk also has room for the next save of
    /// the state. [`Image::reclaim_space`] frees the space of the old blocks.
    pub fn erase(
        &self,
        format: Format,
        pattern: &[u8],
        stamp_every: u8,
        state: Vec<u8>,
    ) -> io::Result<()> {
        self.repair_lost_writes()?;
        let file = &self.file;
        let new = BlockMap::erased(format, pattern, self.capacity).with_stamp_every(stamp_every);
        self.replace_map(new, |metadata, map, base| {
            // Reserve room for two copies of a slightly larger state, and of a root.
            let filler =
                vec![0xff; (2 * (state.len() + to_usize(2 * PAGE))).min(to_usize(CLUSTER))];
            let reserve = metadata.space.allocate(file)?;
            let erased = file.write(cluster_offset(reserve), &filler).and_then(|()| {
                metadata.commit(file, map, |transaction, root, next| {
                    (root.format, root.pattern, root.map) =
                        (format, pattern.into(), Table::default());
                    root.stamp_every = stamp_every;
                    store_contents(
                        transaction,
                        root,
                        StateUpdate { state: Some(state), flash: None },
                    )?;
                    let current = transaction.store_json(root, next.current, MetadataKind::Root)?;
                    *next = Superblock { current, ..base };
                    Ok(())
                })
            });
            let unused = if erased.is_ok() {
                metadata.reserved_cluster.replace(reserve)
            } else {
                Some(reserve)
            };
            let _ = metadata.space.release_clusters(file, unused.into_iter().collect());
            erased
        })
    }

    /// Replaces the block map with `new`, under a new medium number. `switch` must put the new root on disk. It gets
    /// the old map, and a superblock to start from.
    fn replace_map(
        &self,
        mut new: BlockMap,
        switch: impl FnOnce(&mut Metadata, &BlockMap, Superblock) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut map, mut metadata) = (self.map.write(), self.metadata.lock());
        let (old, medium_number) =
            (metadata.head.superblock, self.medium_number.load(Relaxed).wrapping_add(1));
        switch(&mut metadata, &map, Superblock { medium_number, needs_full_sweep: true, ..old })?;
        self.medium_number.store(medium_number, Relaxed);
        new.mark_shared(|cluster| metadata.space.is_shared(cluster));
        *map = new;
        // The new medium number has invalidated the journal, but the journal still has a copy of old user data.
        let _ = self.clear_journal();
        Ok(())
    }

    pub fn find_snapshot(&self, name: &str) -> Result<Snapshot> {
        let found = self.snapshots.lock().iter().find(|snapshot| snapshot.name == name).cloned();
        found.ok_or_else(|| {
            Error::Refused(format!(
                "{:?} has no snapshot {name:?}; `snapshot list` shows the names",
                self.path
            ))
        })
    }
}

/// Tries a change of the superblock twice. The first sync may fail because of unrelated data for which the disk has
/// no room. Linux does not retry that data, and the caller's locks keep new writes away.
fn retry_once(mut switch: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    switch().or_else(|_| switch())
}
