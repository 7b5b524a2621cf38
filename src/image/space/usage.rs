//! Finding out which pages of the file the roots need.

use std::collections::HashSet;
use std::io;

use crate::image::bitsets::{ClusterSet, PageSet};
use crate::image::format::layout::{FIRST_CLUSTER, damage};
use crate::image::format::piece::{Part, Piece, Reader};
use crate::image::format::root::Root;
use crate::image::format::table::{Node, Table};
use crate::image::map::block_map::Map;

pub struct Survey<'a> {
    reader: Reader<'a>,
    capacity: u64,
    /// What has been read for an earlier root, and so needs no second look.
    visited: HashSet<Piece>,
    pub pages: PageSet,
}

impl<'a> Survey<'a> {
    pub fn new(reader: Reader<'a>, capacity: u64) -> Self {
        Self { reader, capacity, visited: HashSet::new(), pages: PageSet::default() }
    }

    /// Adds a snapshot's metadata and data.
    pub fn add_root(&mut self, top: Piece) -> io::Result<()> {
        let root = Root::read(self.reader, top, self.capacity)?;
        for (table, part) in [(&Table::Tree(top), Part::Root)].into_iter().chain(root.tables()) {
            for leaf in self.add_table(table, part)? {
                if part == Part::Map && self.visited.insert(leaf.piece) {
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

    fn add_table(&mut self, table: &Table, part: Part) -> io::Result<Vec<Node>> {
        let Self { reader, visited, pages, .. } = self;
        let mut add = |piece: Piece| {
            reader.check_place(piece, part).map(|()| pages.insert(piece.cluster, piece.pages()))
        };
        let leaves = table.leaves(part, |Node { piece, .. }| {
            add(piece)?;
            if visited.insert(piece) { reader.read(piece, part) } else { Ok(Vec::new()) }
        })?;
        leaves.iter().try_for_each(|leaf| add(leaf.piece)).map(|()| leaves)
    }
}

/// Every piece of a table.
pub fn pieces_of(reader: Reader, table: &Table, part: Part) -> io::Result<Vec<Piece>> {
    let mut pieces = Vec::new();
    let leaves = table.leaves(part, |Node { piece, .. }| {
        pieces.push(piece);
        reader.read(piece, part)
    })?;
    pieces.extend(leaves.iter().map(|leaf| leaf.piece));
    pieces.iter().try_for_each(|&piece| reader.check_place(piece, part)).map(|()| pieces)
}

/// Every piece of a root, whose own top is `top`.
pub fn pieces_of_root(reader: Reader, root: &Root, top: Piece) -> io::Result<Vec<Piece>> {
    let mut pieces = pieces_of(reader, &Table::Tree(top), Part::Root)?;
    for (table, part) in root.tables() {
        pieces.extend(pieces_of(reader, table, part)?);
    }
    Ok(pieces)
}

/// Checks that no cluster has two uses among a root's pieces, its map and its log.
pub fn check_uses(pieces: &[Piece], map: &Map, log: &[u32]) -> io::Result<()> {
    let (mut seen, mut twice) = (ClusterSet::default(), None);
    // Only pieces with a second copy share their clusters.
    seen.extend(pieces.iter().filter(|piece| piece.twin).map(|piece| piece.cluster));
    let mut see = |cluster| twice = twice.or((!seen.insert(cluster)).then_some(cluster));
    pieces.iter().filter(|piece| !piece.twin).for_each(|piece| see(piece.cluster));
    log.iter().for_each(|&cluster| see(cluster));
    map.visit_clusters(|_, layer| see(layer.source));
    twice.map_or(Ok(()), |cluster| Err(damage(format!("cluster {cluster} is used twice"))))
}
