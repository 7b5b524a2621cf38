//! *Pieces*, the checksummed units in which metadata is stored, and reading them from an untrusted file.

use std::io::{self, ErrorKind};
use std::ops::Range;

use log::Level;
use serde::{Deserialize, Serialize};
use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::layout::{self, CLUSTER, FIRST_CLUSTER, PAGE, cluster_offset, damage_error};
use crate::image::bitsets::{ClusterMask, mask};
use crate::image::file::image_file::{ImageFile, Wait};
use crate::scsi::field::{low32, to_usize};

/// The second half of a metadata cluster is a mirror of the first half.
pub const HALF_CLUSTER: u64 = CLUSTER / 2;

/// The location, length and checksum of a piece. A piece of length 0 is empty, and has no location.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Piece {
    pub cluster: u32,
    pub len: u32,
    pub crc: u32,
    /// The offset of the piece in its cluster.
    #[serde(default)]
    pub offset: u32,
    /// 0 for a leaf of a tree. For a branch, its level above the leaves.
    #[serde(default)]
    pub height: u8,
    /// The piece has a second copy, half a cluster after the first. A version 1 piece has no second copy, and has a
    /// cluster to itself.
    #[serde(default, rename = "twin")]
    pub is_mirrored: bool,
}

/// A [`Piece`] as a superblock or a branch stores it (docs/image-format.md, "Pieces and trees").
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct PieceRef {
    cluster: U32,
    len: U32,
    crc: U32,
    /// [`PieceRef::MIRRORED`], and the height in the other seven bits.
    flag_and_height: u8,
    /// A big-endian number of 24 bits.
    offset: [u8; 3],
}

const _: () = assert!(size_of::<PieceRef>() == 16);

impl PieceRef {
    const MIRRORED: u8 = 0x80;
    const MAX_OFFSET: u32 = 0xff_ffff;

    pub fn new(piece: Piece) -> Self {
        // A piece from damaged JSON may have any offset. Saturating keeps such an offset invalid.
        let [_, offset @ ..] = piece.offset.min(Self::MAX_OFFSET).to_be_bytes();
        Self {
            cluster: piece.cluster.into(),
            len: piece.len.into(),
            crc: piece.crc.into(),
            flag_and_height: if piece.is_mirrored { Self::MIRRORED } else { 0 } | piece.height,
            offset,
        }
    }

    pub fn piece(&self) -> Piece {
        let [high, middle, low] = self.offset;
        Piece {
            cluster: self.cluster.get(),
            len: self.len.get(),
            crc: self.crc.get(),
            offset: u32::from_be_bytes([0, high, middle, low]),
            height: self.flag_and_height & !Self::MIRRORED,
            is_mirrored: self.flag_and_height & Self::MIRRORED != 0,
        }
    }
}

/// For the fuzzer, which edits the references in a branch.
#[cfg(any(test, fuzzing))]
impl Piece {
    pub const LEN: usize = size_of::<PieceRef>();

    pub fn to_bytes(self) -> [u8; Self::LEN] {
        zerocopy::transmute!(PieceRef::new(self))
    }

    pub fn parse(bytes: &[u8]) -> Self {
        PieceRef::ref_from_bytes(bytes).map(PieceRef::piece).unwrap_or_default()
    }
}

impl Piece {
    pub fn is_empty(self) -> bool {
        self.len == 0
    }

    /// The file offset of each copy.
    pub fn copy_offsets(self) -> impl Iterator<Item = u64> + Clone {
        let first = cluster_offset(self.cluster) + u64::from(self.offset);
        std::iter::once(first).chain(self.is_mirrored.then_some(first + HALF_CLUSTER))
    }

    /// The pages of the piece's cluster that the first copy touches.
    pub fn first_copy_pages(self) -> Range<u32> {
        let (start, len) = (u64::from(self.offset), u64::from(self.len));
        low32(start / PAGE)..low32((start + len).div_ceil(PAGE))
    }

    /// The pages of the piece's cluster that must not be freed while the piece is in use.
    pub fn pages(self) -> ClusterMask {
        if self.is_mirrored {
            with_mirrors(mask(self.first_copy_pages()))
        } else {
            ClusterMask::MAX
        }
    }
}

/// Adds to `pages`, which are in the first half of a cluster, their mirrors in the second half.
pub fn with_mirrors(pages: ClusterMask) -> ClusterMask {
    pages | pages << (HALF_CLUSTER / PAGE)
}

/// The structure that a piece belongs to, for error messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MetadataKind {
    #[error("the catalog")]
    Catalog,
    #[error("a root")]
    Root,
    #[error("a block map")]
    BlockMap,
    #[error("the saved state")]
    State,
    #[error("the flash model")]
    Flash,
}

/// Reads pieces, and verifies their locations and checksums.
#[derive(Clone, Copy)]
pub struct PieceReader<'a> {
    pub file: &'a ImageFile,
    /// Metadata may refer only to clusters below this number.
    pub end: u32,
    /// If set, a bad copy is an error even if the other copy is good.
    pub strict: bool,
}

impl<'a> PieceReader<'a> {
    pub fn new(file: &'a ImageFile, end: u32) -> Self {
        Self { file, end, strict: false }
    }

    /// Fails unless `piece` lies within one valid cluster.
    pub fn check_location(&self, piece: Piece, kind: MetadataKind) -> io::Result<()> {
        let limit = if piece.is_mirrored { HALF_CLUSTER } else { CLUSTER };
        let fits = u64::from(piece.offset) + u64::from(piece.len) <= limit;
        if fits && (FIRST_CLUSTER..self.end).contains(&piece.cluster) {
            return Ok(());
        }
        Err(damage_error(format!("{kind} lies outside the file's clusters")))
    }

    /// Reads the first copy of `piece`, or the second copy if the first is bad.
    pub fn read(&self, piece: Piece, kind: MetadataKind) -> io::Result<Vec<u8>> {
        if piece.is_empty() {
            return Ok(Vec::new());
        }
        self.check_location(piece, kind)?;
        let mut copies = piece.copy_offsets().map(|offset| self.read_copy(piece, offset, kind));
        match copies.next().unwrap_or(Ok(Vec::new())) {
            Ok(bytes) if !self.strict => Ok(bytes),
            Ok(bytes) => copies.next().unwrap_or(Ok(bytes)),
            Err(error) => match copies.next() {
                Some(Ok(bytes)) if !self.strict => {
                    // A process that cannot change the image gives no warning, because it may be `sassd check`
                    // itself.
                    let level = if self.file.is_ephemeral() { Level::Info } else { Level::Warn };
                    log::log!(
                        level,
                        "{error}, so its second copy is used; run `sassd check --repair` to repair the image"
                    );
                    Ok(bytes)
                }
                _ => Err(error),
            },
        }
    }

    /// Reads the copy of `piece` that is at the file offset `offset`, and verifies its checksum.
    pub fn read_copy(&self, piece: Piece, offset: u64, kind: MetadataKind) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; piece.len as usize];
        let problem = match self.file.read(offset, &mut bytes, Wait::Allowed) {
            Ok(()) if layout::crc(&bytes) == piece.crc => return Ok(bytes),
            Ok(()) => "fails its checksum",
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => "is past the end of the file",
            // The host machine's disk has a bad sector.
            Err(error) if error.raw_os_error() == Some(libc::EIO) => "cannot be read",
            Err(error) => return Err(error),
        };
        Err(damage_error(format!("{kind} {problem} in cluster {}", piece.cluster)))
    }
}

/// Reads many small pieces with few system calls, if the pieces are consecutive in the file.
pub struct ReadAhead<'a> {
    reader: PieceReader<'a>,
    /// The file offset at which the previous piece ended.
    end: u64,
    /// The file offset of `bytes`.
    start: u64,
    bytes: Vec<u8>,
}

impl<'a> ReadAhead<'a> {
    pub fn new(reader: PieceReader<'a>) -> Self {
        Self { reader, end: 0, start: 0, bytes: Vec::new() }
    }

    /// Returns the same as [`PieceReader::read`], and falls back to that function on any problem.
    pub fn read(&mut self, piece: Piece, kind: MetadataKind) -> io::Result<Vec<u8>> {
        if self.reader.strict
            || !piece.is_mirrored
            || self.reader.check_location(piece, kind).is_err()
        {
            return self.reader.read(piece, kind);
        }
        let offset = cluster_offset(piece.cluster) + u64::from(piece.offset);
        let is_sequential =
            std::mem::replace(&mut self.end, offset + u64::from(piece.len)) == offset;
        if is_sequential && self.buffered(offset, piece).is_none() {
            self.start = offset;
            self.bytes.resize(to_usize(HALF_CLUSTER - u64::from(piece.offset)), 0);
            // If this read fails, the checksum below fails too.
            let _ = self.reader.file.read(offset, &mut self.bytes, Wait::Allowed);
        }
        match self.buffered(offset, piece) {
            Some(bytes) if layout::crc(bytes) == piece.crc => Ok(bytes.into()),
            _ => self.reader.read(piece, kind),
        }
    }

    fn buffered(&self, offset: u64, piece: Piece) -> Option<&[u8]> {
        self.bytes.get(to_usize(offset.checked_sub(self.start)?)..)?.get(..piece.len as usize)
    }
}
