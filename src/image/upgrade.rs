//! Upgrading an image from format version 1 to version 2.
//!
//! Version 2 can refer to every structure of version 1, so the first step rewrites only the head, and works on a
//! full disk. The second step converts the roots in an ordinary commit, when the disk has room for that.

use std::io;

use super::Image;
use super::durability::transaction::Transaction;
use super::format::catalog::Catalog;
use super::format::layout::{VERSION, is_damage};
use super::format::piece::Piece;
use super::format::root::Root;
use super::map::block_map::BlockMap;
use super::saved::SavedRoot;

impl Image {
    /// Writes the new version number. Both copies of the superblock must be on disk already.
    pub(super) fn upgrade_head(&self) -> io::Result<()> {
        let mut metadata = self.metadata.lock();
        if metadata.head.version == VERSION {
            return Ok(());
        }
        metadata.head.version = VERSION;
        let superblock = metadata.head.superblock;
        metadata.switch_superblock(&self.file, superblock)
    }

    /// Converts the roots. A failure is only logged: the image is valid without this step, and must work on a full
    /// disk.
    pub fn finish_upgrade(&self) {
        match if self.is_ephemeral() { Ok(false) } else { self.upgrade_roots() } {
            Ok(true) => self.reclaim_space(),
            Ok(false) => {}
            Err(error) => {
                log::warn!(
                    "{:?}: the format upgrade is incomplete, and will continue when the image is next opened: {error}",
                    self.path
                )
            }
        }
    }

    /// Stores the catalog and each valid version 1 root in the new form. Returns whether there was anything to
    /// convert.
    fn upgrade_roots(&self) -> io::Result<bool> {
        let (map, mut metadata) = (self.map.write(), self.metadata.lock());
        let (reader, mut snapshots) = (metadata.reader(&self.file), self.snapshots());
        let read_if_version_1 = |top| {
            SavedRoot::read(reader, top, self.capacity)
                .ok()
                .filter(|saved| saved.root.has_version_1_tables())
        };
        let superblock = metadata.head.superblock;
        let needs_upgrade = (!superblock.catalog.is_mirrored && !superblock.catalog.is_empty())
            || metadata.root.has_version_1_tables()
            || snapshots.iter().any(|snapshot| {
                read_if_version_1(snapshot.root).is_some_and(|saved| saved.map().is_ok())
            });
        if !needs_upgrade || metadata.damage.is_some() {
            return Ok(false);
        }
        let mut catalog = Catalog::default();
        let committed = metadata.commit(&self.file, &map, |transaction, root, next| {
            // A root usually has most in common with the previous root, so the two share their pieces.
            let mut last: Option<Root> = None;
            for snapshot in &mut snapshots {
                let Some(saved) = read_if_version_1(snapshot.root) else { continue };
                match saved.map().and_then(|map| rebuild(transaction, last.as_ref(), &saved, &map))
                {
                    Ok((root, top)) => (last, snapshot.root) = (Some(root), top),
                    Err(error) if is_damage(&error) => {}
                    Err(error) => return Err(error),
                }
            }
            let saved = SavedRoot {
                reader,
                capacity: self.capacity,
                top: next.current,
                root: root.clone(),
            };
            let base = if root.has_version_1_tables() { last.as_ref() } else { Some(&saved.root) };
            (*root, next.current) = rebuild(transaction, base, &saved, &map)?;
            catalog = Catalog::new(snapshots);
            transaction.store_catalog(&catalog, next)
        });
        committed?;
        // Protect all clusters from writes until the next sweep has found out which clusters the new roots share.
        metadata.space.pin_all();
        *self.snapshots.lock() = catalog.snapshots;
        Ok(true)
    }
}

fn rebuild(
    transaction: &mut Transaction,
    base: Option<&Root>,
    saved: &SavedRoot,
    map: &BlockMap,
) -> io::Result<(Root, Piece)> {
    transaction.rebuild(base, map, &saved.state()?, saved.flash())
}
