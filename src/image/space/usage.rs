//! Finding out which pages of the file the roots use.

use std::collections::HashSet;
use std::io;

use crate::image::bitsets::{ClusterSet, PageSet};
use crate::image::format::layout::{FIRST_CLUSTER, damage_error};
use crate::image::format::piece::{MetadataKind, Piece, PieceReader};
use crate::image::format::root::Root;
use crate::image::format::table::{Table, TreeNode};
use crate::image::map::block_map::BlockMap;

/// Collects the pages that a set of roots use.
pub struct UsageScan<'a> {
    reader: PieceReader<'a>,
    capacity: u64,
    /// The pieces that were read for an earlier root. Roots share most of their pieces, and each is read only once.
    visited: HashSet<Piece>,
    pub pages: PageSet,
}

impl<'a> UsageScan<'a> {
    pub fn new(reader: PieceReader<'a>, capacity: u64) -> Self {
        Self { reader, capacity, visited: HashSet::new(), pages: PageSet::default() }
    }

    /// Adds the metadata and the data of the root whose top piece is `top`.
    pub fn add_root(&mut self, top: Piece) -> io::Result<()> {
        let root = Root::read(self.reader, top, self.capacity)?;
        for (table, kind) in
            [(&Table::Tree(top), MetadataKind::Root)].into_iter().chain(root.tables())
        {
            for leaf in self.add_table(table, kind)? {
                if kind == MetadataKind::BlockMap && self.visited.insert(leaf.piece) {
                    root.read_layers(self.reader, leaf, self.capacity, |_, layer| {
                        if layer.source >= FIRST_CLUSTER {
                            self.pages.insert(layer.source, root.format.pages_of(layer.slices));
                        }
                    })?;
                }
            }
        }
        Ok(())
    }

    /// Adds the pieces of `table`, and returns its leaves, except those below a branch that was visited before.
    fn add_table(&mut self, table: &Table, kind: MetadataKind) -> io::Result<Vec<TreeNode>> {
        let Self { reader, visited, pages, .. } = self;
        let mut add = |piece: Piece| {
            reader.check_location(piece, kind).map(|()| pages.insert(piece.cluster, piece.pages()))
        };
        let leaves = table.leaves(kind, |TreeNode { piece, .. }| {
            add(piece)?;
            if visited.insert(piece) { reader.read(piece, kind) } else { Ok(Vec::new()) }
        })?;
        leaves.iter().try_for_each(|leaf| add(leaf.piece)).map(|()| leaves)
    }
}

/// Every piece of a table.
pub fn pieces_of(reader: PieceReader, table: &Table, kind: MetadataKind) -> io::Result<Vec<Piece>> {
    let mut pieces = Vec::new();
    let leaves = table.leaves(kind, |TreeNode { piece, .. }| {
        pieces.push(piece);
        reader.read(piece, kind)
    })?;
    pieces.extend(leaves.iter().map(|leaf| leaf.piece));
    pieces.iter().try_for_each(|&piece| reader.check_location(piece, kind)).map(|()| pieces)
}

/// Every piece of `root` and of its tables. `top` is the top piece of the root's own JSON.
pub fn pieces_of_root(reader: PieceReader, root: &Root, top: Piece) -> io::Result<Vec<Piece>> {
    let mut pieces = pieces_of(reader, &Table::Tree(top), MetadataKind::Root)?;
    for (table, kind) in root.tables() {
        pieces.extend(pieces_of(reader, table, kind)?);
    }
    Ok(pieces)
}

/// Fails if a cluster has more than one use among a root's `pieces`, its `map` and the clusters of its `log`.
pub fn check_no_overlap(pieces: &[Piece], map: &BlockMap, log: &[u32]) -> io::Result<()> {
    let (mut seen, mut duplicate) = (ClusterSet::default(), None);
    // Mirrored pieces may share a cluster with each other. A version 1 piece has a cluster to itself.
    seen.extend(pieces.iter().filter(|piece| piece.is_mirrored).map(|piece| piece.cluster));
    let mut record_use =
        |cluster| duplicate = duplicate.or((!seen.insert(cluster)).then_some(cluster));
    pieces.iter().filter(|piece| !piece.is_mirrored).for_each(|piece| record_use(piece.cluster));
    log.iter().for_each(|&cluster| record_use(cluster));
    map.for_each_stored_layer(|_, layer| record_use(layer.source));
    duplicate
        .map_or(Ok(()), |cluster| Err(damage_error(format!("cluster {cluster} is used twice"))))
}
