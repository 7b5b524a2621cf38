//! Where things lie in an image file, and its checksums. See docs/image-format.md.

use std::io;

pub const VERSION: u64 = 2;
pub const MAGIC: &[u8; 8] = b"SASSDIMG";

/// The host writes a sector whole or not at all, even as its power fails.
pub const SECTOR: usize = 512;
/// The kernel writes a page whole or not at all, even as the process is killed.
pub const PAGE: u64 = 4096;
/// The unit in which file space is handed out.
pub const CLUSTER: u64 = 256 << 10;

pub const LOG_AT: u64 = CLUSTER;
pub const JOURNAL_AT: u64 = 5 * CLUSTER;
/// The first cluster that is handed out.
pub const FIRST_CLUSTER: u32 = 6;
/// Cluster numbers stay below this, which makes the longest file 256 TiB.
pub const CLUSTER_LIMIT: u32 = 1 << 30;
pub const MAX_CAPACITY: u64 = 1 << 46;
pub const MAX_SNAPSHOTS: usize = 1000;

// The source of a block is a cluster, or one of these.
/// Blocks that are deallocated.
pub const UNMAPPED: u32 = 0;
/// Blocks of zeros with the protection information that the drive generates.
pub const ZEROED: u32 = 1;
/// Blocks that hold the pattern of an overwrite.
pub const PATTERNED: u32 = 2;

/// Whether `source` needs no cluster, or is one that a file of `end` clusters can have handed out.
pub fn is_valid_source(source: u32, end: u32) -> bool {
    source <= PATTERNED || (FIRST_CLUSTER..end.min(CLUSTER_LIMIT)).contains(&source)
}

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

/// The error for metadata that cannot be right.
pub fn damage(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}

pub fn is_damage(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidData
}
