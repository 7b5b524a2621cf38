//! Snapshots, and the other changes that replace or share the whole map.

use std::io;

use super::catalog::{self, Root, Snapshot};
use super::layout::{CLUSTER, Format};
use super::map::Map;
use super::metadata::{Contents, Metadata};
use super::{Image, MAX_SNAPSHOTS, Saved, explain};
use crate::error::{Error, Result, refuse};
use crate::scsi::field::low32;

const MAX_NAME_LEN: usize = 64;

impl Image {
    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.metadata.lock().catalog.snapshots.clone()
    }

    /// Keeps the blocks as they are now, with `contents`, under `name`.
    pub fn create_snapshot(&self, name: &str, created: u64, contents: Contents) -> Result<()> {
        let (mut map, mut metadata) = (self.map.write(), self.metadata.lock());
        if name.is_empty() || name.len() > MAX_NAME_LEN || name.chars().any(char::is_control) {
            refuse!("a snapshot name has 1 to {MAX_NAME_LEN} bytes and no control characters");
        } else if self.find(&metadata, name).is_ok() {
            refuse!("{:?} already has a snapshot {name:?}; delete that one first", self.path);
        } else if metadata.catalog.snapshots.len() >= MAX_SNAPSHOTS {
            refuse!("{:?} has {MAX_SNAPSHOTS} snapshots, the limit; delete one first", self.path);
        }
        let committed = metadata.commit(&self.backing, |transaction, root, catalog| {
            transaction.update(root, &map, contents)?;
            catalog.current = transaction.store_json(root)?;
            catalog.snapshots.push(Snapshot { name: name.into(), created, root: catalog.current });
            Ok(())
        });
        if committed.is_ok() || metadata.unsettled {
            // All but the catalog, which comes first.
            let held: Vec<u32> = metadata.clusters().skip(1).collect();
            metadata.space.pinned.extend(held.into_iter().chain(map.clusters()));
            map.mark_shared(&metadata.space);
        }
        committed.map_err(explain(&self.path))
    }

    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        let (mut map, mut metadata) = (self.map.write(), self.metadata.lock());
        let index = self.find(&metadata, name)?;
        let mut delete = || {
            metadata.commit(&self.backing, |transaction, root, catalog| {
                transaction.update(root, &map, Contents::default())?;
                catalog.current = transaction.store_json(root)?;
                catalog.snapshots.remove(index);
                Ok(())
            })?;
            metadata.pin_snapshots(&self.backing, self.capacity)?;
            map.mark_shared(&metadata.space);
            metadata.collect(&self.backing, &map)
        };
        delete().map_err(explain(&self.path))
    }

    /// What the drive kept in a snapshot.
    pub fn saved_in(&self, name: &str) -> Result<Saved<'_>> {
        let metadata = self.metadata.lock();
        self.snapshot(&metadata.catalog.snapshots[self.find(&metadata, name)?])
            .map_err(explain(&self.path))
    }

    pub fn snapshot(&self, snapshot: &Snapshot) -> io::Result<Saved<'_>> {
        Ok(Saved {
            image: self,
            root: catalog::read_root(&self.backing, snapshot.root, self.capacity)?,
        })
    }

    /// Makes a snapshot's root the current one.
    pub fn revert(&self, name: &str) -> Result<()> {
        let root = self.saved_in(name)?.root;
        let entries = self.read_map(&root).map_err(explain(&self.path))?;
        let map = Map::new(root.format, &root.pattern, entries);
        self.replace(map, Some(root), Contents::default()).map_err(explain(&self.path))
    }

    pub(super) fn read_map(&self, root: &Root) -> io::Result<Vec<u32>> {
        let end = low32(self.metadata.lock().space.file_len() / CLUSTER);
        catalog::read_map(&self.backing, root, self.capacity, end)
    }

    /// Drops every block and sets a new format, in the same step as `contents`. The blocks then
    /// read as `pattern`, which is empty or a block long.
    pub fn erase(&self, format: Format, pattern: &[u8], contents: Contents) -> io::Result<()> {
        self.replace(Map::erased(format, pattern, self.capacity), None, contents)
    }

    fn replace(&self, new: Map, base: Option<Root>, contents: Contents) -> io::Result<()> {
        let (mut map, mut metadata) = (self.map.write(), self.metadata.lock());
        metadata.commit(&self.backing, |transaction, root, catalog| {
            if let Some(base) = base {
                *root = base;
            }
            transaction.update(root, &new, contents)?;
            catalog.current = transaction.store_json(root)?;
            Ok(())
        })?;
        *map = new;
        map.mark_shared(&metadata.space);
        // The journal has a copy of the last write, which must go with the blocks.
        let emptied = self.empty_journal();
        if let Err(error) = emptied.and(metadata.collect(&self.backing, &map)) {
            log::warn!("{:?}: unused space stays until the next open: {error}", self.path);
        }
        Ok(())
    }

    fn find(&self, metadata: &Metadata, name: &str) -> Result<usize> {
        let index = metadata.catalog.snapshots.iter().position(|snapshot| snapshot.name == name);
        index.ok_or_else(|| Error::Refused(format!("{:?} has no snapshot {name:?}", self.path)))
    }
}
