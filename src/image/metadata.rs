//! Changing the metadata so that a crash at any moment leaves the old or the new.

use std::io;

use super::backing::Backing;
use super::catalog::{self, Catalog, Root};
use super::layout::{self, CLUSTER, LOG_AT, LOG_RECORDS, LogRecord, Piece, Superblock, offset_of};
use super::map::Map;
use super::space::{ClusterSet, Space};
use crate::scsi::field::{low32, size};

/// What the drive keeps in an image beside its blocks. The image does not look inside.
#[derive(Default)]
pub struct Contents<'a> {
    /// The saved state, or `None` to keep what is there.
    pub state: Option<Vec<u8>>,
    /// The flash model in parts of up to a cluster, or `None` to keep what is there.
    pub flash: Option<Box<dyn Iterator<Item = Vec<u8>> + 'a>>,
}

pub struct Metadata {
    pub superblock: Superblock,
    pub catalog: Catalog,
    pub root: Root,
    pub space: Space,
    /// The records in the log.
    pub logged: u64,
    /// Writing a superblock failed, so the disk may hold either. Only a commit settles that.
    pub unsettled: bool,
}

impl Metadata {
    /// Logs a change to the map, then makes it.
    pub fn remap(&mut self, backing: &Backing, map: &Map, record: LogRecord) -> io::Result<()> {
        if !backing.is_ephemeral() {
            if self.log_is_full() {
                self.checkpoint(backing, map, Contents::default())?;
            }
            let bytes = record.to_bytes(self.superblock.generation);
            backing.write(LOG_AT + self.logged * LogRecord::LEN, &bytes)?;
            self.logged += 1;
        }
        (record.index..record.index + record.count).for_each(|index| map.set(index, record.entry));
        Ok(())
    }

    /// Whether the next change to the map needs a commit first.
    pub fn log_is_full(&self) -> bool {
        self.logged == LOG_RECORDS || self.unsettled
    }

    /// Commits the map and `contents`, which empties the log.
    pub fn checkpoint(
        &mut self,
        backing: &Backing,
        map: &Map,
        contents: Contents,
    ) -> io::Result<()> {
        self.commit(backing, |transaction, root, catalog| {
            transaction.update(root, map, contents)?;
            catalog.current = transaction.store_json(root)?;
            Ok(())
        })
    }

    /// Lets `change` make a new root and catalog, and switches the image to them in one step.
    pub fn commit(
        &mut self,
        backing: &Backing,
        change: impl FnOnce(&mut Transaction, &mut Root, &mut Catalog) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut root, mut catalog) = (self.root.clone(), self.catalog.clone());
        let mut transaction =
            Transaction { backing, space: &mut self.space, allocated: Vec::new() };
        let stored = change(&mut transaction, &mut root, &mut catalog)
            .and_then(|()| transaction.store_json(&catalog))
            .and_then(|piece| transaction.space.sync(backing).map(|()| piece));
        let allocated = transaction.allocated;
        let catalog_piece = stored.inspect_err(|_| drop(self.space.retire(backing, allocated)))?;

        let superblock = Superblock {
            generation: self.superblock.generation.wrapping_add(1),
            file_len: self.space.file_len(),
            synced_records: 0,
            catalog: catalog_piece,
        };
        self.superblock.generation = superblock.generation;
        self.unsettled = true;
        if !backing.is_ephemeral() {
            backing.write(layout::SUPERBLOCK_AT, &superblock.to_bytes())?;
            backing.sync()?;
        }
        let mut old: Vec<u32> = self.clusters().collect();
        (self.superblock, self.root, self.catalog) = (superblock, root, catalog);
        (self.logged, self.unsettled) = (0, false);

        let mut kept = ClusterSet::default();
        kept.extend(self.clusters());
        old.retain(|&cluster| !kept.contains(cluster));
        // The commit stands even if this fails; the next open gives the space back.
        let _ = self.space.retire(backing, old);
        Ok(())
    }

    /// The clusters of the catalog and of the current root.
    pub fn clusters(&self) -> impl Iterator<Item = u32> {
        let pieces = [self.superblock.catalog, self.catalog.current].into_iter();
        pieces.chain(self.root.pieces()).map(|piece| piece.cluster)
    }

    /// Works out afresh which clusters the snapshots hold.
    pub fn pin_snapshots(&mut self, backing: &Backing, capacity: u64) -> io::Result<()> {
        let end = self.superblock.end();
        let (mut pinned, mut visited) = (ClusterSet::default(), ClusterSet::default());
        for snapshot in &self.catalog.snapshots {
            let mut pin = || {
                let root = catalog::read_root(backing, snapshot.root, capacity)?;
                for &piece in root.map.iter().filter(|piece| piece.len > 0) {
                    if piece.cluster >= end || visited.insert(piece.cluster) {
                        pinned.extend(catalog::read_entries(backing, piece, end)?);
                    }
                }
                let pieces = || root.pieces().chain([snapshot.root]);
                catalog::check_pieces(pieces(), end)?;
                pinned.extend(pieces().map(|piece| piece.cluster));
                Ok(())
            };
            pin().map_err(|error| super::in_snapshot(&snapshot.name, &error))?;
        }
        self.space.pinned = pinned;
        Ok(())
    }

    /// Gives back every cluster that is no longer used. The log must be empty or synced.
    pub fn collect(&mut self, backing: &Backing, map: &Map) -> io::Result<()> {
        let mut live = ClusterSet::default();
        live.extend(self.clusters().chain(map.clusters()));
        self.space.sweep(backing, live)?;
        self.space.sync(backing)
    }
}

/// The pieces that a commit writes, all to free clusters.
pub struct Transaction<'a> {
    backing: &'a Backing,
    space: &'a mut Space,
    allocated: Vec<u32>,
}

impl Transaction<'_> {
    /// Brings `root` up to date.
    pub fn update(&mut self, root: &mut Root, map: &Map, contents: Contents) -> io::Result<()> {
        (root.format, root.pattern) = (map.format, map.pattern.clone());
        root.map = self.store_all(map.to_pieces(), &root.map)?;
        if let Some(state) = contents.state {
            root.state = self.store_all(state.chunks(size(CLUSTER)), &root.state)?;
        }
        if let Some(flash) = contents.flash {
            root.flash = self.store_all(flash, &root.flash)?;
        }
        Ok(())
    }

    pub fn store_json(&mut self, value: &impl serde::Serialize) -> io::Result<Piece> {
        self.store(&serde_json::to_vec(value)?, None)
    }

    fn store_all(
        &mut self,
        parts: impl Iterator<Item = impl AsRef<[u8]>>,
        old: &[Piece],
    ) -> io::Result<Vec<Piece>> {
        parts
            .enumerate()
            .map(|(at, part)| self.store(part.as_ref(), old.get(at).copied()))
            .collect()
    }

    /// Stores `bytes`, unless `old` has them already. That is how snapshots share metadata.
    fn store(&mut self, bytes: &[u8], old: Option<Piece>) -> io::Result<Piece> {
        if bytes.is_empty() {
            return Ok(Piece::default());
        }
        if bytes.len() as u64 > CLUSTER {
            return Err(io::Error::other("the metadata has outgrown a cluster"));
        }
        let (len, crc) = (low32(bytes.len() as u64), layout::crc(bytes));
        if let Some(old) = old.filter(|old| (old.len, old.crc) == (len, crc))
            && catalog::read_piece(self.backing, old, "").is_ok_and(|stored| stored == bytes)
        {
            return Ok(old);
        }
        let cluster = self.space.allocate(self.backing)?;
        self.allocated.push(cluster);
        self.backing.write(offset_of(cluster), bytes)?;
        Ok(Piece { cluster, len, crc })
    }
}
