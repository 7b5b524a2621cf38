//! Writing the pieces of one commit. The pieces are packed into free clusters, so nothing that the superblock on
//! disk refers to changes. See "Commit" in [`super`].

use std::collections::BTreeSet;
use std::io;
use std::iter::Peekable;

use crate::image::file::image_file::ImageFile;
use crate::image::format::catalog::Catalog;
use crate::image::format::head::{RowSet, Superblock};
use crate::image::format::layout::{self, PAGE};
use crate::image::format::piece::{HALF_CLUSTER, MetadataKind, Piece, PieceReader};
use crate::image::format::root::{Root, encode_flash_leaf, encode_map_leaves};
use crate::image::format::table::{
    BranchChildren, KeyedLeaf, MAX_BLOB_LEN, MAX_HEIGHT, Table, branch_bytes, keys_below,
    parse_branch,
};
use crate::image::map::block_map::BlockMap;
use crate::image::space::allocator::ClusterAllocator;
use crate::scsi::field::{low32, to_usize};

pub struct Transaction<'a> {
    file: &'a ImageFile,
    space: &'a mut ClusterAllocator,
    /// The clusters that this transaction has allocated. The next piece goes into the last cluster, if it fits.
    clusters: Vec<u32>,
    /// A piece in this cluster or a later cluster is stored again even if it has not changed.
    cluster_limit: u32,
    /// The pieces that this transaction has written.
    pub stored: Vec<Piece>,
    /// The pieces of the catalog and the current root that the stored pieces replace.
    pub replaced: Vec<Piece>,
}

impl<'a> Transaction<'a> {
    pub fn new(file: &'a ImageFile, space: &'a mut ClusterAllocator) -> Self {
        let (clusters, stored, replaced) = Default::default();
        Self { file, space, clusters, cluster_limit: u32::MAX, stored, replaced }
    }

    pub fn reader(&self) -> PieceReader<'a> {
        PieceReader::new(self.file, self.space.end())
    }

    /// Syncs the file, which makes the pieces and all earlier writes durable.
    pub fn sync(&mut self) -> io::Result<()> {
        self.space.sync(self.file).map(drop)
    }

    /// Releases the clusters that the transaction has allocated.
    pub fn abort(self) {
        // If this fails, the next sweep frees the clusters.
        let _ = self.space.release_clusters(self.file, self.clusters);
    }

    /// Stores `bytes` as a piece that replaces `old`. Returns `old` if that piece already has the same bytes. Empty
    /// `bytes` only remove `old`. `height` is 0 for a leaf.
    fn store(&mut self, bytes: &[u8], old: Piece, height: u8) -> io::Result<Piece> {
        let (len, crc) = (low32(bytes.len() as u64), layout::crc(bytes));
        if (old.len, old.crc, old.height, old.is_mirrored) == (len, crc, height, true)
            && old.cluster < self.cluster_limit
            && self.reader().read(old, MetadataKind::Root).is_ok_and(|stored| stored == bytes)
        {
            return Ok(old);
        }
        self.replaced.extend(Some(old).filter(|old| !old.is_empty()));
        if bytes.is_empty() {
            return Ok(Piece::default());
        } else if bytes.len() as u64 > HALF_CLUSTER {
            return Err(io::Error::other("a piece of metadata is too large for its cluster"));
        }
        let next = self.stored.last().map(|last| (last.cluster, last.offset + last.len));
        let (cluster, offset) =
            match next.filter(|&(_, offset)| u64::from(offset + len) <= HALF_CLUSTER) {
                Some(location) => location,
                None => {
                    let cluster = self.space.allocate(self.file)?;
                    self.clusters.push(cluster);
                    (cluster, 0)
                }
            };
        let piece = Piece { cluster, len, crc, offset, height, is_mirrored: true };
        self.stored.push(piece);
        piece.copy_offsets().try_for_each(|at| self.file.write(at, bytes)).map(|()| piece)
    }

    /// Returns a tree that equals `old` except for `leaves`, which must be sorted by key. A leaf with no bytes
    /// removes its key. Both trees are given by their top pieces.
    pub fn update(
        &mut self,
        old: Piece,
        kind: MetadataKind,
        leaves: impl Iterator<Item = KeyedLeaf>,
    ) -> io::Result<Piece> {
        let mut leaves = leaves.peekable();
        if leaves.peek().is_none() {
            return Ok(old);
        }
        let new = self.update_node(old, kind, (0, MAX_HEIGHT), &mut leaves)?;
        match leaves.next() {
            Some((key, _)) => Err(io::Error::other(format!("{kind} has no room for leaf {key}"))),
            None => Ok(new),
        }
    }

    /// Updates the subtree `old`, whose first key is `first`. Consumes those of `leaves` that belong in the subtree.
    /// `old` may be lower than `height`, because a branch that would have only slot 0 is not stored.
    fn update_node(
        &mut self,
        old: Piece,
        kind: MetadataKind,
        (first, height): (u32, u8),
        leaves: &mut Peekable<impl Iterator<Item = KeyedLeaf>>,
    ) -> io::Result<Piece> {
        let Some(child_height) = height.checked_sub(1) else {
            return self.store(&leaves.next().unwrap_or_default().1, old, 0);
        };
        let (branch, mut children) = match old.height == height {
            true => (old, parse_branch(old, &self.reader().read(old, kind)?, kind)?),
            false => (Piece::default(), BranchChildren::from([(0, old)])),
        };
        while let Some(key) = leaves.peek().and_then(|(key, _)| key.checked_sub(first))
            && let Ok(slot) = u8::try_from(key / keys_below(child_height))
        {
            let child = children.entry(slot).or_default();
            *child = self.update_node(
                *child,
                kind,
                (first + u32::from(slot) * keys_below(child_height), child_height),
                leaves,
            )?;
        }
        children.retain(|_, child| !child.is_empty());
        if children.keys().all(|&slot| slot == 0) {
            self.store(&[], branch, height)?;
            return Ok(children.remove(&0).unwrap_or_default());
        }
        self.store(&branch_bytes(&children), branch, height)
    }

    /// Returns a tree that has only `leaves`. The tree shares its unchanged pieces with `old`.
    pub fn replace(
        &mut self,
        old: &Table,
        kind: MetadataKind,
        leaves: impl Iterator<Item = io::Result<KeyedLeaf>>,
    ) -> io::Result<Piece> {
        let old_leaves = self.reader().leaves(old, kind)?;
        let (top, mut stale) = match old {
            Table::Tree(top) => (*top, old_leaves.iter().map(|leaf| leaf.key).collect()),
            Table::List(_) => {
                self.replaced.extend(old_leaves.iter().map(|leaf| leaf.piece));
                (Piece::default(), BTreeSet::new())
            }
        };
        let mut failure = Ok(());
        let leaves = leaves.map_while(|leaf| leaf.map_err(|error| failure = Err(error)).ok());
        let top = self.update(top, kind, leaves.inspect(|(key, _)| _ = stale.remove(key)))?;
        failure?;
        self.update(top, kind, stale.into_iter().map(|key| (key, Vec::new())))
    }

    /// Stores `bytes` as a tree with one leaf for each 4 KiB.
    pub fn store_blob(
        &mut self,
        bytes: &[u8],
        old: &Table,
        kind: MetadataKind,
    ) -> io::Result<Piece> {
        // Readers reject a longer blob.
        if bytes.len() > MAX_BLOB_LEN {
            return Err(io::Error::other(format!("{kind} is too large to save")));
        }
        self.replace(old, kind, (0..).zip(bytes.chunks(to_usize(PAGE)).map(Vec::from)).map(Ok))
    }

    pub fn store_json(
        &mut self,
        value: &impl serde::Serialize,
        old: Piece,
        kind: MetadataKind,
    ) -> io::Result<Piece> {
        self.store_blob(&serde_json::to_vec(value)?, &Table::Tree(old), kind)
    }

    /// Stores `catalog`, and makes the superblock `next` refer to it, with no rows marked as deleted.
    pub fn store_catalog(&mut self, catalog: &Catalog, next: &mut Superblock) -> io::Result<()> {
        next.catalog = self.store_json(catalog, next.catalog, MetadataKind::Catalog)?;
        next.deleted = RowSet::default();
        Ok(())
    }

    /// Stores the whole of `map`, and makes `root` refer to it.
    pub fn store_map(&mut self, map: &BlockMap, root: &mut Root) -> io::Result<()> {
        (root.format, root.pattern) = (map.format, map.pattern.clone());
        root.stamp_every = map.stamp_every;
        root.map = Table::Tree(self.replace(
            &root.map,
            MetadataKind::BlockMap,
            encode_map_leaves(map).map(Ok),
        )?);
        Ok(())
    }

    pub fn store_flash(
        &mut self,
        leaves: impl Iterator<Item = io::Result<KeyedLeaf>>,
        old: &Table,
    ) -> io::Result<Piece> {
        self.replace(old, MetadataKind::Flash, leaves.map(|leaf| leaf.map(encode_flash_leaf)))
    }

    /// Stores a whole new root, and returns it with its top piece. The new root shares unchanged pieces with `base`.
    /// `base` stays valid, so no piece counts as replaced, and only a sweep can find out what has become unused.
    pub fn rebuild(
        &mut self,
        base: Option<&Root>,
        map: &BlockMap,
        state: &[u8],
        flash: impl Iterator<Item = io::Result<KeyedLeaf>>,
    ) -> io::Result<(Root, Piece)> {
        let mut root = base.cloned().unwrap_or(Root::empty(map.format));
        self.store_map(map, &mut root)?;
        root.state = Table::Tree(self.store_blob(state, &root.state, MetadataKind::State)?);
        root.flash = Table::Tree(self.store_flash(flash, &root.flash)?);
        self.replaced.clear();
        let piece = self.store_json(&root, Piece::default(), MetadataKind::Root)?;
        Ok((root, piece))
    }

    /// Makes the transaction move each piece that it visits out of cluster `cluster_limit` and all later clusters.
    pub fn set_cluster_limit(&mut self, cluster_limit: u32) {
        self.cluster_limit = cluster_limit;
    }

    /// Returns a copy of the tree `top` that has all its pieces below the cluster limit.
    pub fn move_below_limit(&mut self, top: Piece, kind: MetadataKind) -> io::Result<Piece> {
        if top.height == 0 && top.cluster < self.cluster_limit {
            return Ok(top);
        }
        let mut bytes = self.reader().read(top, kind)?;
        if top.height > 0 {
            let mut children = parse_branch(top, &bytes, kind)?;
            for child in children.values_mut() {
                *child = self.move_below_limit(*child, kind)?;
            }
            bytes = branch_bytes(&children);
        }
        self.store(&bytes, top, top.height)
    }
}
