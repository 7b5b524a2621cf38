//! Where things lie in an image file, and the records of fixed size. See docs/image-format.md.

use serde::{Deserialize, Serialize};

use crate::scsi::field::{get, low32, put, size};
use crate::scsi::protection::{self, Protection};

pub const VERSION: u64 = 1;
pub const MAGIC: &[u8; 8] = b"SASSDIMG";

/// The host writes a sector whole or not at all, even as its power fails.
pub const SECTOR: usize = 512;
/// The kernel writes a page whole or not at all, even as the process is killed.
pub const PAGE: u64 = 4096;
/// The unit in which file space is handed out and shared with snapshots.
pub const CLUSTER: u64 = 256 << 10;

pub const SUPERBLOCK_AT: u64 = PAGE;
pub const LOG_AT: u64 = CLUSTER;
pub const LOG_RECORDS: u64 = 4 * CLUSTER / LogRecord::LEN;
pub const JOURNAL_AT: u64 = 5 * CLUSTER;
/// The first cluster that is handed out.
pub const FIRST_CLUSTER: u32 = 6;
/// Cluster numbers stay below this, which makes the longest file 16 TiB.
pub const CLUSTER_LIMIT: u32 = 1 << 26;
pub const MAX_CAPACITY: u64 = 1 << 40;

/// A map entry for blocks that are deallocated.
pub const UNMAPPED: u32 = 0;
/// A map entry for blocks of zeros with the protection information that the drive generates.
pub const ZEROED: u32 = 1;
/// A map entry for blocks that hold the pattern of an overwrite.
pub const PATTERNED: u32 = 2;

pub fn offset_of(cluster: u32) -> u64 {
    u64::from(cluster) * CLUSTER
}

pub fn crc(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Ends a record with the checksum of the rest of it.
pub fn seal(record: &mut [u8]) {
    let end = record.len() - 4;
    let crc = crc(&record[..end]);
    record[end..].copy_from_slice(&crc.to_be_bytes());
}

pub fn is_sealed(record: &[u8]) -> bool {
    record.split_last_chunk().is_some_and(|(body, end)| crc(body) == u32::from_be_bytes(*end))
}

/// How the medium is formatted. A block with its protection information is a *record*.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Format {
    pub block_length: u16,
    pub protection: Protection,
}

impl Format {
    pub const MAX_RECORD_LEN: usize = 4096 + protection::LEN;

    pub fn is_valid(self) -> bool {
        matches!(self.block_length, 512 | 520 | 528 | 4096)
    }

    pub fn is_protected(self) -> bool {
        self.protection != Protection::Type0
    }

    pub fn block_len(self) -> usize {
        self.block_length.into()
    }

    pub fn record_len(self) -> usize {
        self.block_len() + if self.is_protected() { protection::LEN } else { 0 }
    }

    /// How many whole blocks fit `capacity` bytes.
    pub fn blocks_in(self, capacity: u64) -> u64 {
        capacity / u64::from(self.block_length)
    }

    /// Whether the file holds just what the host sends, block after block.
    pub fn is_plain(self) -> bool {
        self.record_len().is_power_of_two()
    }

    /// Whether a record is longer than a page, so that writing it needs the journal.
    pub fn needs_journal(self) -> bool {
        self.record_len() as u64 > PAGE
    }

    /// Records are packed in groups, which no record straddles: the records and bytes of one.
    pub fn group(self) -> (u64, u64) {
        let bytes = if self.needs_journal() { CLUSTER } else { PAGE };
        (bytes / self.record_len() as u64, bytes)
    }

    pub fn records_per_cluster(self) -> u64 {
        let (records, bytes) = self.group();
        records * (CLUSTER / bytes)
    }

    /// Where record number `index` of a cluster starts.
    pub fn record_at(self, index: u64) -> u64 {
        let (records, bytes) = self.group();
        index / records * bytes + index % records * self.record_len() as u64
    }

    /// Turns a record into its stored form or back. Protection information is stored inverted, so
    /// that a hole reads as the FFh bytes that formatting leaves (SSD400S.B §16.4.1).
    pub fn invert_protection(self, record: &mut [u8]) {
        record[self.block_len()..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}

/// Up to a cluster of checksummed metadata. An empty piece has no cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub cluster: u32,
    pub len: u32,
    pub crc: u32,
}

/// The first sector, which never changes.
pub fn header(capacity: u64) -> [u8; SECTOR] {
    let mut sector = [0; SECTOR];
    sector[..8].copy_from_slice(MAGIC);
    put(&mut sector, 8..=11, VERSION);
    put(&mut sector, 16..=23, capacity);
    seal(&mut sector);
    sector
}

/// The capacity in a header, or what is wrong with the file.
pub fn parse_header(sector: &[u8]) -> Result<u64, String> {
    let (version, capacity) = (get(sector, 8..=11), get(sector, 16..=23));
    if !sector.starts_with(MAGIC) {
        Err("is not a sassd image; `sassd create --from` makes one from a raw disk".into())
    } else if sector.len() < SECTOR {
        Err("is truncated: its header is cut short".into())
    } else if version > VERSION {
        Err(format!(
            "has format version {version}, newer than this sassd's {VERSION}; upgrade sassd"
        ))
    } else if !is_sealed(sector) || version == 0 || !(PAGE..=MAX_CAPACITY).contains(&capacity) {
        Err("is damaged: its header fails its checksum or is out of range".into())
    } else {
        Ok(capacity)
    }
}

/// The one sector whose rewriting commits a change.
#[derive(Clone, Copy, Debug, Default)]
pub struct Superblock {
    /// Counts commits. Log records of another generation are void.
    pub generation: u64,
    /// The file is at least this long.
    pub file_len: u64,
    /// This many log records are on disk for certain, so a bad one among them is damage.
    pub synced_records: u64,
    pub catalog: Piece,
}

impl Superblock {
    /// The file has at least this many clusters.
    pub fn end(self) -> u32 {
        low32(self.file_len / CLUSTER)
    }

    pub fn to_bytes(self) -> [u8; SECTOR] {
        let mut sector = [0; SECTOR];
        put(&mut sector, 0..=7, self.generation);
        put(&mut sector, 8..=15, self.file_len);
        put(&mut sector, 16..=19, self.synced_records);
        put(&mut sector, 20..=23, self.catalog.cluster);
        put(&mut sector, 24..=27, self.catalog.len);
        put(&mut sector, 28..=31, self.catalog.crc);
        seal(&mut sector);
        sector
    }

    pub fn parse(sector: &[u8]) -> Option<Self> {
        let word = |at| low32(get(sector, at));
        is_sealed(sector).then(|| Self {
            generation: get(sector, 0..=7),
            file_len: get(sector, 8..=15),
            synced_records: get(sector, 16..=19),
            catalog: Piece { cluster: word(20..=23), len: word(24..=27), crc: word(28..=31) },
        })
    }
}

/// A change to the map since the last commit: `count` entries from `index` on become `entry`.
#[derive(Clone, Copy, Debug)]
pub struct LogRecord {
    pub index: usize,
    pub count: usize,
    pub entry: u32,
}

impl LogRecord {
    pub const LEN: u64 = 16;

    pub fn to_bytes(self, generation: u64) -> [u8; 16] {
        let mut bytes = [0; 24];
        put(&mut bytes, 0..=7, generation);
        put(&mut bytes, 8..=11, self.index);
        put(&mut bytes, 12..=15, self.count);
        put(&mut bytes, 16..=19, self.entry);
        seal(&mut bytes);
        std::array::from_fn(|index| bytes[8 + index])
    }

    pub fn parse(bytes: &[u8], generation: u64) -> Option<Self> {
        let (index, count) = (size(get(bytes, 0..=3)), size(get(bytes, 4..=7)));
        let record = Self { index, count, entry: low32(get(bytes, 8..=11)) };
        (count > 0 && record.to_bytes(generation) == bytes).then_some(record)
    }
}
