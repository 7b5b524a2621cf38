//! *Tables*: sparse arrays of metadata. Each element is a piece, called a *leaf*, and its index is called its *key*.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::ops::Range;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::layout::damage_error;
use super::piece::{MetadataKind, Piece, PieceReader, PieceRef};
use crate::scsi::field::low32;

/// A branch has up to 256 children, so with this height keys stay below 2²⁴.
pub const MAX_HEIGHT: u8 = 3;
/// The maximum length of a *blob*: a byte string, such as a JSON text, that is split into the leaves of one table.
pub const MAX_BLOB_LEN: usize = 16 << 20;

/// A leaf's key and bytes. Empty bytes mean that the table has no leaf with that key.
pub type KeyedLeaf = (u32, Vec<u8>);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Table {
    /// The form that version 1 wrote: a list of all leaves, in the order of their keys.
    List(Vec<Piece>),
    /// The top piece of a tree. Roots share the subtrees that they have in common.
    Tree(Piece),
}

impl Default for Table {
    fn default() -> Self {
        Self::Tree(Piece::default())
    }
}

/// A leaf or a branch, with the first key that it covers.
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

/// How many keys a node of this height covers.
pub fn keys_below(height: u8) -> u32 {
    1 << (8 * height.min(MAX_HEIGHT))
}

/// A branch's children by slot number. A branch that would have only slot 0 is left out of the tree, so a child may
/// be more than one level below its parent.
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
        || damage_error(format!("{kind} has a malformed branch in cluster {}", branch.cluster));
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
    /// Returns the leaves in the order of their keys. `read_branch` returns the bytes of a branch, or no bytes to
    /// skip the branch.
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
            // Without this check, a small malicious file could expand to millions of leaves.
            if !branches.insert(piece) {
                return Err(damage_error(format!("{kind} uses a branch twice")));
            }
            let step = keys_below(piece.height - 1);
            let children = parse_branch(piece, &read_branch(node)?, kind)?.into_iter().rev();
            stack.extend(
                children.map(|(slot, piece)| TreeNode { key: key + u32::from(slot) * step, piece }),
            );
        }
        Ok(leaves)
    }

    /// Concatenates the bytes of all leaves. `read` reads one piece.
    pub fn blob(
        &self,
        kind: MetadataKind,
        mut read: impl FnMut(Piece) -> io::Result<Vec<u8>>,
    ) -> io::Result<Vec<u8>> {
        let mut blob = Vec::new();
        for leaf in self.leaves(kind, |branch| read(branch.piece))? {
            blob.extend(read(leaf.piece)?);
            if blob.len() > MAX_BLOB_LEN {
                return Err(damage_error(format!("{kind} is too long")));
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

    /// Parses the JSON blob that is stored in the tree whose top piece is `top`.
    pub fn json<T: DeserializeOwned>(&self, top: Piece, kind: MetadataKind) -> io::Result<T> {
        parse_json(&self.blob(&Table::Tree(top), kind)?, kind)
    }
}

pub fn parse_json<T: DeserializeOwned>(bytes: &[u8], kind: MetadataKind) -> io::Result<T> {
    serde_json::from_slice(bytes).map_err(|error| {
        damage_error(format!("{kind} is malformed: {}", error.to_string().escape_debug()))
    })
}
