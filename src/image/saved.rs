//! Reading the drive's saved state and flash model from the current root or from a snapshot's root.

use std::io;

use super::format::block_format::Format;
use super::format::piece::{MetadataKind, Piece, PieceReader};
use super::format::root::Root;
use super::format::table::KeyedLeaf;
use super::map::block_map::BlockMap;
use super::space::usage::{check_no_overlap, pieces_of_root};

/// One committed root, open for reading.
pub struct SavedRoot<'a> {
    pub(super) reader: PieceReader<'a>,
    pub(super) capacity: u64,
    /// The top piece of the root's JSON.
    pub(super) top: Piece,
    pub(super) root: Root,
}

impl<'a> SavedRoot<'a> {
    pub(super) fn read(reader: PieceReader<'a>, top: Piece, capacity: u64) -> io::Result<Self> {
        Ok(Self { reader, capacity, top, root: Root::read(reader, top, capacity)? })
    }

    pub fn format(&self) -> Format {
        self.root.format
    }

    /// The size of the medium, in bytes of user data.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    pub fn state(&self) -> io::Result<Vec<u8>> {
        self.reader.blob(&self.root.state, MetadataKind::State)
    }

    /// The leaves of the flash wear model, decoded and in the order of their keys.
    pub fn flash(&self) -> impl Iterator<Item = io::Result<KeyedLeaf>> {
        self.root.read_flash(self.reader)
    }

    /// Reads the root's block map, and checks that no cluster is used twice.
    pub(super) fn map(&self) -> io::Result<BlockMap> {
        let map = self.root.read_map(self.reader, self.capacity)?;
        check_no_overlap(&pieces_of_root(self.reader, &self.root, self.top)?, &map, &[])
            .map(|()| map)
    }
}
