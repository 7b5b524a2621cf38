//! Sparse arrays of metadata. Their entries are *leaves*, each a piece with a key.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::ops::Range;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::layout::damage;
use super::piece::{MetadataKind, Piece, PieceReader, PieceRef};
use crate::scsi::field::low32;

/// A branch has up to 256 children, so keys stay below 2²⁴.
pub const MAX_HEIGHT: u8 = 3;
/// Nothing that is stored as one run of bytes is longer.
pub const MAX_BLOB_LEN: usize = 16 << 20;

/// A key with its bytes. No bytes mean no leaf.
pub type KeyedLeaf = (u32, Vec<u8>);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Table {
    /// What version 1 wrote: every leaf, in order.
    List(Vec<Piece>),
    /// The top of a tree. Roots share the subtrees that they have in common.
    Tree(Piece),
}

impl Default for Table {
    fn default() -> Self {
        Self::Tree(Piece::default())
    }
}

/// A leaf or a branch, with the first key below it.
#[derive(Clone, Copy, Debug)]
pub struct TreeNode {
    pub key: u32,
    pub piece: Piece,
}

impl TreeNode {
    pub fn keys(self) -> Range<u32> {
        self.key..self.key + keys_below(self.piece.height)
    }
}

/// How many keys lie below a branch.
pub fn keys_below(height: u8) -> u32 {
    1 << (8 * height.min(MAX_HEIGHT))
}

/// A branch's children by their slots. One that would have only its first child is left out of the
/// tree, so a child may be more than one level down.
pub type BranchChildren = BTreeMap<u8, Piece>;

/// One child of a branch (docs/image-format.md, "Pieces and trees"). A branch is an array of these entries.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct BranchEntry {
    slot: u8,
    child: PieceRef,
}

const _: () = assert!(size_of::<BranchEntry>() == 17);

pub fn parse_branch(branch: Piece, bytes: &[u8], kind: MetadataKind) -> io::Result<BranchChildren> {
    let malformed =
        || damage(format!("{kind} has a malformed branch in cluster {}", branch.cluster));
    let entries = <[BranchEntry]>::ref_from_bytes(bytes).map_err(|_| malformed())?;
    let children: BranchChildren =
        entries.iter().map(|entry| (entry.slot, entry.child.piece())).collect();
    let is_valid =
        |child: &Piece| child.is_mirrored && child.height < branch.height && !child.is_empty();
    if branch.height <= MAX_HEIGHT && children.values().all(is_valid) {
        Ok(children)
    } else {
        Err(malformed())
    }
}

pub fn branch_bytes(children: &BranchChildren) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (&slot, &child) in children {
        bytes.extend(BranchEntry { slot, child: PieceRef::new(child) }.as_bytes());
    }
    bytes
}

impl Table {
    /// The leaves, in order. `open` reads each branch, or gives no bytes to pass it over.
    pub fn leaves(
        &self,
        kind: MetadataKind,
        mut read_branch: impl FnMut(TreeNode) -> io::Result<Vec<u8>>,
    ) -> io::Result<Vec<TreeNode>> {
        let mut stack: Vec<TreeNode> = match self {
            Self::Tree(piece) => vec![TreeNode { key: 0, piece: *piece }],
            Self::List(pieces) => {
                let node = |(key, &piece)| TreeNode { key: low32(key as u64), piece };
                pieces.iter().enumerate().map(node).rev().collect()
            }
        };
        let (mut leaves, mut branches) = (Vec::new(), HashSet::new());
        while let Some(node @ TreeNode { key, piece }) = stack.pop() {
            if piece.height == 0 {
                leaves.extend(Some(node).filter(|_| !piece.is_empty()));
                continue;
            }
            // Otherwise a small file could stand for millions of leaves.
            if !branches.insert(piece) {
                return Err(damage(format!("{kind} uses a branch twice")));
            }
            let step = keys_below(piece.height - 1);
            let children = parse_branch(piece, &read_branch(node)?, kind)?.into_iter().rev();
            stack.extend(
                children.map(|(slot, piece)| TreeNode { key: key + u32::from(slot) * step, piece }),
            );
        }
        Ok(leaves)
    }

    /// The bytes of all the leaves, joined. `read` reads each piece.
    pub fn blob(
        &self,
        kind: MetadataKind,
        mut read: impl FnMut(Piece) -> io::Result<Vec<u8>>,
    ) -> io::Result<Vec<u8>> {
        let mut blob = Vec::new();
        for leaf in self.leaves(kind, |branch| read(branch.piece))? {
            blob.extend(read(leaf.piece)?);
            if blob.len() > MAX_BLOB_LEN {
                return Err(damage(format!("{kind} is too long")));
            }
        }
        Ok(blob)
    }

    pub fn is_list(&self) -> bool {
        matches!(self, Self::List(_))
    }
}

impl PieceReader<'_> {
    pub fn leaves(&self, table: &Table, kind: MetadataKind) -> io::Result<Vec<TreeNode>> {
        table.leaves(kind, |branch| self.read(branch.piece, kind))
    }

    pub fn blob(&self, table: &Table, kind: MetadataKind) -> io::Result<Vec<u8>> {
        table.blob(kind, |piece| self.read(piece, kind))
    }

    pub fn json<T: DeserializeOwned>(&self, top: Piece, kind: MetadataKind) -> io::Result<T> {
        parse_json(&self.blob(&Table::Tree(top), kind)?, kind)
    }
}

pub fn parse_json<T: DeserializeOwned>(bytes: &[u8], kind: MetadataKind) -> io::Result<T> {
    serde_json::from_slice(bytes).map_err(|error| {
        damage(format!("{kind} is malformed: {}", error.to_string().escape_debug()))
    })
}
