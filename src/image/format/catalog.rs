//! The *catalog*: the list of an image's snapshots, which is stored as JSON.

use std::io;

use serde::{Deserialize, Serialize};

use super::head::Superblock;
use super::layout::{MAX_SNAPSHOTS, damage_error};
use super::piece::{MetadataKind, Piece, PieceReader};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Catalog {
    /// The current root, in version 1 only. Version 2 has this field in the superblock.
    #[serde(default, skip_serializing)]
    pub current: Piece,
    pub snapshots: Vec<Snapshot>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Snapshot {
    pub name: String,
    /// The time of creation, in seconds since 1970.
    pub created: u64,
    /// The top piece of the snapshot's root.
    pub root: Piece,
    /// The snapshot's index in the catalog on disk, which may still list deleted snapshots.
    #[serde(skip)]
    pub row: usize,
}

impl Catalog {
    pub fn new(mut snapshots: Vec<Snapshot>) -> Self {
        snapshots.iter_mut().enumerate().for_each(|(row, snapshot)| snapshot.row = row);
        Self { current: Piece::default(), snapshots }
    }

    /// Reads the catalog that `superblock` refers to, without the snapshots that `superblock` marks as deleted.
    pub fn read(reader: PieceReader, superblock: &Superblock) -> io::Result<Self> {
        if superblock.catalog.is_empty() {
            return Ok(Self::default());
        }
        reader.json::<Self>(superblock.catalog, MetadataKind::Catalog)?.without_deleted(superblock)
    }

    /// Validates a catalog that has just been parsed, and removes the rows that `superblock` marks as deleted.
    pub fn without_deleted(self, superblock: &Superblock) -> io::Result<Self> {
        let Self { current, snapshots } = self;
        if snapshots.len() > MAX_SNAPSHOTS {
            return Err(damage_error("the catalog lists too many snapshots"));
        }
        let mut catalog = Self { current, ..Self::new(snapshots) };
        catalog.snapshots.retain(|snapshot| !superblock.deleted.contains(snapshot.row));
        Ok(catalog)
    }
}

/// Adds the name of a snapshot to the message of `error`.
pub fn with_snapshot_name(name: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("in snapshot {name:?}, {error}"))
}
