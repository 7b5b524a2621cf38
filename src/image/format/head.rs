//! The *head*: the first two pages of the file. Each page has one copy of the header and one copy of the superblock.

use std::io;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::layout::{CLUSTER, MAGIC, MAX_CAPACITY, MAX_SNAPSHOTS, PAGE, SECTOR, VERSION};
use super::layout::{is_sealed, seal};
use super::piece::{Piece, PieceRef};
use crate::image::file::image_file::ImageFile;
use crate::scsi::field::{low32, to_usize};

/// The file offsets of the two copies. Version 1 has only the first header and the first superblock.
pub const HEADER_OFFSETS: [usize; 2] = [0, 4096 + SECTOR];
pub const SUPERBLOCK_OFFSETS: [usize; 2] = [4096, SECTOR];

/// The header as it is stored (docs/image-format.md, "Header and superblock").
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct HeaderSector {
    magic: [u8; 8],
    version: U32,
    reserved_12: [u8; 4],
    capacity: U64,
    reserved_24: [u8; 484],
    checksum: U32,
}

/// A [`Superblock`] as it is stored (docs/image-format.md, "Header and superblock"). Version 1 uses only bytes 0 to
/// 31 and the checksum, and has zeros in the other bytes.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct SuperblockSector {
    generation: U64,
    file_len: U64,
    confirmed: U32,
    catalog: PieceRef,
    current: PieceRef,
    sequence: U64,
    flags: u8,
    reserved_61: u8,
    medium_number: U16,
    truncated_len: U64,
    reserved_72: [u8; 56],
    deleted: [u8; MAX_SNAPSHOTS / 8],
    reserved_253: [u8; 255],
    checksum: U32,
}

const _: () =
    assert!(size_of::<HeaderSector>() == SECTOR && size_of::<SuperblockSector>() == SECTOR);

// The bits of `SuperblockSector::flags`.
const FLAG_OPEN: u8 = 0x01;
const FLAG_NEEDS_FULL_SWEEP: u8 = 0x02;

/// The contents of the header and the superblock.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    pub version: u64,
    /// The size of the medium, in bytes of user data.
    pub capacity: u64,
    pub superblock: Superblock,
}

/// The entry point to all metadata. Rewriting the superblock commits a change.
///
/// Deleting a snapshot and reverting to a snapshot change only the superblock, so they need no free space.
#[derive(Clone, Copy, Debug, Default)]
pub struct Superblock {
    /// Increases each time the log is emptied. Log records of another generation are invalid.
    pub generation: u64,
    /// The file is at least this many bytes long.
    pub file_len: u64,
    /// The log is on disk up to this position, in 16-byte slots, and so is the data that it refers to. An invalid
    /// record before this position is damage.
    pub confirmed: u64,
    /// The top piece of the catalog.
    pub catalog: Piece,
    /// The top piece of the current root, to which the log applies. Version 1 has this field in the catalog instead.
    pub current: Piece,
    /// Increases with each write of the superblock, and so identifies the newer copy.
    pub sequence: u64,
    /// A process has the image open, or did not close the image with all its writes on disk.
    pub is_open: bool,
    /// A root has been removed, and some of its pages may not have been punched out of the file yet.
    pub needs_full_sweep: bool,
    /// Increases with each revert and each erase. A journal entry with another medium number is invalid.
    pub medium_number: u16,
    /// If not 0, an unfinished repair found the file truncated to this many bytes. The repair may have extended the
    /// file since.
    pub truncated_len: u64,
    /// The rows of the catalog whose snapshots have been deleted.
    pub deleted: RowSet,
}

/// A set of the catalog's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowSet([u8; MAX_SNAPSHOTS / 8]);

impl Default for RowSet {
    fn default() -> Self {
        Self([0; _])
    }
}

impl RowSet {
    pub fn contains(&self, row: usize) -> bool {
        self.0[row / 8] >> (row % 8) & 1 != 0
    }

    pub fn insert(&mut self, row: usize) {
        self.0[row / 8] |= 1 << (row % 8);
    }
}

impl Superblock {
    /// The file has at least this many clusters.
    pub fn cluster_count(&self) -> u32 {
        low32(self.file_len / CLUSTER)
    }

    pub fn to_bytes(self) -> [u8; SECTOR] {
        let flag = |is_set, bit| if is_set { bit } else { 0 };
        let mut sector: [u8; SECTOR] = zerocopy::transmute!(SuperblockSector {
            generation: self.generation.into(),
            file_len: self.file_len.into(),
            confirmed: low32(self.confirmed).into(),
            catalog: PieceRef::new(self.catalog),
            current: PieceRef::new(self.current),
            sequence: self.sequence.into(),
            flags: flag(self.is_open, FLAG_OPEN)
                | flag(self.needs_full_sweep, FLAG_NEEDS_FULL_SWEEP),
            medium_number: self.medium_number.into(),
            truncated_len: self.truncated_len.into(),
            deleted: self.deleted.0,
            ..SuperblockSector::new_zeroed()
        });
        seal(&mut sector);
        sector
    }

    /// Returns `None` unless `bytes` is one sector with a valid checksum.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let sector = SuperblockSector::ref_from_bytes(bytes).ok()?;
        is_sealed(bytes).then(|| Self {
            generation: sector.generation.get(),
            file_len: sector.file_len.get(),
            confirmed: sector.confirmed.get().into(),
            catalog: sector.catalog.piece(),
            current: sector.current.piece(),
            sequence: sector.sequence.get(),
            is_open: sector.flags & FLAG_OPEN != 0,
            needs_full_sweep: sector.flags & FLAG_NEEDS_FULL_SWEEP != 0,
            medium_number: sector.medium_number.get(),
            truncated_len: sector.truncated_len.get(),
            deleted: RowSet(sector.deleted),
        })
    }
}

impl Head {
    fn header_bytes(&self) -> [u8; SECTOR] {
        let mut sector: [u8; SECTOR] = zerocopy::transmute!(HeaderSector {
            magic: *MAGIC,
            version: low32(self.version).into(),
            capacity: self.capacity.into(),
            ..HeaderSector::new_zeroed()
        });
        seal(&mut sector);
        sector
    }

    /// Writes both copies with the next sequence number, without a sync.
    ///
    /// Writing whole pages also replaces a bad sector. The second page is written even if the first page fails, so
    /// that a caller can use this function to undo a write that partly failed.
    pub fn write(&mut self, file: &ImageFile) -> io::Result<()> {
        if file.is_ephemeral() {
            return Ok(());
        }
        self.superblock.sequence = self.superblock.sequence.wrapping_add(1);
        let mut pages = HeadPages([0; _]);
        for (offsets, sector) in [
            (HEADER_OFFSETS, self.header_bytes()),
            (SUPERBLOCK_OFFSETS, self.superblock.to_bytes()),
        ] {
            offsets
                .into_iter()
                .for_each(|offset| pages.sector_mut(offset).copy_from_slice(&sector));
        }
        let (first, second) = pages.0.split_at(to_usize(PAGE));
        file.write(0, first).and(file.write(PAGE, second))
    }
}

/// The raw bytes of the first two pages.
pub struct HeadPages([u8; 2 * 4096]);

impl HeadPages {
    /// A page that cannot be read is left as zeros. Fails only if neither page can be read.
    pub fn read(file: &ImageFile) -> io::Result<Self> {
        let mut pages = Self([0; _]);
        let (first, second) = pages.0.split_at_mut(to_usize(PAGE));
        file.read_up_to_end(0, first).or(file.read_up_to_end(PAGE, second))?;
        Ok(pages)
    }

    fn sector(&self, offset: usize) -> &[u8; SECTOR] {
        &self.0.as_chunks().0[offset / SECTOR]
    }

    pub fn sector_mut(&mut self, offset: usize) -> &mut [u8] {
        &mut self.0[offset..offset + SECTOR]
    }

    pub fn has_magic(&self) -> bool {
        self.0.starts_with(MAGIC)
    }

    /// Returns the version and the capacity, or a description of the problem that can follow the file's name.
    pub fn header(&self) -> Result<(u64, u64), String> {
        let [first, second] = HEADER_OFFSETS.map(|offset| self.sector(offset));
        let sector = if is_sealed(second) && !is_sealed(first) { second } else { first };
        let header: &HeaderSector = zerocopy::transmute_ref!(sector);
        let (version, capacity) = (header.version.get().into(), header.capacity.get());
        if header.magic != *MAGIC {
            Err("is not a sassd image; to import a disk image, use `sassd create NEW_IMAGE --from FILE`".into())
        } else if version > VERSION {
            Err(format!(
                "has format version {version}, but this sassd supports only up to version {VERSION}; upgrade sassd"
            ))
        } else if !is_sealed(sector) || version == 0 || !(PAGE..=MAX_CAPACITY).contains(&capacity) {
            Err("is damaged: its header fails its checksum or is out of range".into())
        } else {
            Ok((version, capacity))
        }
    }

    /// The valid copy with the highest sequence number. In a version 1 image the second copy is ignored: an
    /// unfinished upgrade may have written it, and version 1 programs do not update it.
    pub fn superblock(&self, version: u64) -> Option<Superblock> {
        let copies = SUPERBLOCK_OFFSETS[..to_usize(version).clamp(1, 2)].iter();
        let valid = copies.filter_map(|&offset| Superblock::parse(self.sector(offset)));
        valid.max_by_key(|superblock| superblock.sequence)
    }

    /// Returns `None` unless the pages have an acceptable header and a valid superblock.
    pub fn head(&self) -> Option<Head> {
        let (version, capacity) = self.header().ok()?;
        Some(Head { version, capacity, superblock: self.superblock(version)? })
    }

    /// Describes the first copy of the header or the superblock that fails its checksum, if any does.
    pub fn damage(&self, version: u64) -> Option<String> {
        let invalid_copy = |offsets: [usize; 2]| {
            let sectors =
                offsets.into_iter().take(to_usize(version)).map(|offset| self.sector(offset));
            sectors.into_iter().find(|&sector| !is_sealed(sector))
        };
        let header = invalid_copy(HEADER_OFFSETS).map(|sector| {
            let header: &HeaderSector = zerocopy::transmute_ref!(sector);
            let version = header.version.get();
            format!("a copy of its header, which says format version {version}, fails its checksum")
        });
        header.or(invalid_copy(SUPERBLOCK_OFFSETS)
            .map(|_| "a copy of its superblock fails its checksum".into()))
    }
}
