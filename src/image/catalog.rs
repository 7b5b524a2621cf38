//! The metadata of varying size, and reading it from a file that nobody vouches for.

use std::io;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::backing::{Backing, Wait};
use super::layout::{self, CLUSTER, CLUSTER_LIMIT, FIRST_CLUSTER, Format, Piece, offset_of};
use crate::scsi::field::size;

/// The map entries in one piece.
pub const ENTRIES_PER_PIECE: usize = 1 << 16;
/// The most pieces that the drive's saved state may have.
const MAX_STATE_PIECES: usize = 16;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Catalog {
    pub current: Piece,
    pub snapshots: Vec<Snapshot>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Snapshot {
    pub name: String,
    /// Seconds since 1970.
    pub created: u64,
    pub root: Piece,
}

/// A whole drive at one point in time.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Root {
    pub format: Format,
    #[serde(with = "hex")]
    pub pattern: Vec<u8>,
    pub map: Vec<Piece>,
    pub state: Vec<Piece>,
    pub flash: Vec<Piece>,
}

impl Root {
    pub fn empty(format: Format) -> Self {
        let (pattern, map, state, flash) = Default::default();
        Self { format, pattern, map, state, flash }
    }

    pub fn pieces(&self) -> impl Iterator<Item = Piece> {
        self.map.iter().chain(&self.state).chain(&self.flash).copied().filter(|piece| piece.len > 0)
    }
}

/// The error for metadata that cannot be right.
pub fn damage(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}

/// Checks that a root's pieces lie in a file of `end` clusters.
pub fn check_pieces(mut pieces: impl Iterator<Item = Piece>, end: u32) -> io::Result<()> {
    if pieces.any(|piece| piece.cluster >= end) {
        return Err(damage("a root points outside the file"));
    }
    Ok(())
}

/// How many entries the map of such a medium has.
pub fn map_len(format: Format, capacity: u64) -> usize {
    size(format.blocks_in(capacity).div_ceil(format.records_per_cluster()))
}

/// Whether `entry` is a marker, or a cluster below `end` that can be handed out.
pub fn is_valid_entry(entry: u32, end: u32) -> bool {
    entry <= layout::PATTERNED || (FIRST_CLUSTER..end.min(CLUSTER_LIMIT)).contains(&entry)
}

pub fn read_piece(backing: &Backing, piece: Piece, what: &str) -> io::Result<Vec<u8>> {
    if piece == Piece::default() {
        return Ok(Vec::new());
    }
    if u64::from(piece.len) > CLUSTER || !(FIRST_CLUSTER..CLUSTER_LIMIT).contains(&piece.cluster) {
        return Err(damage(format!("{what} lies outside the file's clusters")));
    }
    let mut bytes = vec![0; piece.len as usize];
    match backing.read(offset_of(piece.cluster), &mut bytes, Wait::Allowed) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            Err(damage(format!("{what} lies past the end of the file")))
        }
        Ok(()) if piece.len == 0 || layout::crc(&bytes) != piece.crc => {
            Err(damage(format!("{what} fails its checksum in cluster {}", piece.cluster)))
        }
        read => read.map(|()| bytes),
    }
}

pub fn read_json<T: DeserializeOwned>(
    backing: &Backing,
    piece: Piece,
    what: &str,
) -> io::Result<T> {
    serde_json::from_slice(&read_piece(backing, piece, what)?).map_err(|error| {
        damage(format!("{what} is malformed: {}", error.to_string().escape_debug()))
    })
}

pub fn read_root(backing: &Backing, piece: Piece, capacity: u64) -> io::Result<Root> {
    let root: Root = read_json(backing, piece, "a root")?;
    let sound = root.format.is_valid()
        && root.pattern.len() <= root.format.block_len()
        && root.map.len() == map_len(root.format, capacity).div_ceil(ENTRIES_PER_PIECE)
        && root.state.len() <= MAX_STATE_PIECES;
    if sound { Ok(root) } else { Err(damage("a root does not fit the drive")) }
}

/// The entries of one piece of a map, in a file of `end` clusters.
pub fn read_entries(backing: &Backing, piece: Piece, end: u32) -> io::Result<Vec<u32>> {
    let bytes = read_piece(backing, piece, "a block map")?;
    let (words, rest) = bytes.as_chunks();
    let entries: Vec<u32> = words.iter().map(|word| u32::from_be_bytes(*word)).collect();
    if rest.is_empty() && entries.iter().all(|&entry| is_valid_entry(entry, end)) {
        Ok(entries)
    } else {
        Err(damage("a block map points outside the file"))
    }
}

pub fn read_map(backing: &Backing, root: &Root, capacity: u64, end: u32) -> io::Result<Vec<u32>> {
    let mut map = vec![layout::UNMAPPED; map_len(root.format, capacity)];
    for (&piece, part) in root.map.iter().zip(map.chunks_mut(ENTRIES_PER_PIECE)) {
        let entries = read_entries(backing, piece, end)?;
        let part =
            part.get_mut(..entries.len()).ok_or_else(|| damage("a block map is too long"))?;
        part.copy_from_slice(&entries);
    }
    Ok(map)
}
