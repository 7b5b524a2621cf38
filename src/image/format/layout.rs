//! The fixed offsets and limits of an image file, and its checksums. See docs/image-format.md.

use std::io;

/// The format version that this program writes.
pub const VERSION: u64 = 2;
pub const MAGIC: &[u8; 8] = b"SASSDIMG";

/// The host machine's disk writes a sector completely or not at all, even if the power fails.
pub const SECTOR: usize = 512;
/// The kernel writes a page completely or not at all, even if the process is killed.
pub const PAGE: u64 = 4096;
/// The unit in which file space is allocated.
pub const CLUSTER: u64 = 256 << 10;

pub const LOG_OFFSET: u64 = CLUSTER;
pub const JOURNAL_OFFSET: u64 = 5 * CLUSTER;
/// The first cluster that can be allocated. Earlier clusters hold the head, the start of the log and the journal.
pub const FIRST_CLUSTER: u32 = 6;
/// Cluster numbers stay below this, which makes the longest file 256 TiB.
pub const CLUSTER_LIMIT: u32 = 1 << 30;
/// The largest drive, in bytes of user data.
pub const MAX_CAPACITY: u64 = 1 << 46;
pub const MAX_SNAPSHOTS: usize = 1000;

// A *source* says where a block's data is. It is a cluster number, or one of the next three values.

/// The blocks are deallocated.
pub const UNMAPPED: u32 = 0;
/// The blocks are zeros, with the protection information that the drive generates.
pub const ZEROED: u32 = 1;
/// The blocks hold the root's pattern, which a format or a sanitize overwrite has set.
pub const PATTERNED: u32 = 2;

/// Whether `source` is one of the three special values, or an allocatable cluster below `end`.
pub fn is_valid_source(source: u32, end: u32) -> bool {
    source <= PATTERNED || (FIRST_CLUSTER..end.min(CLUSTER_LIMIT)).contains(&source)
}

pub fn cluster_offset(cluster: u32) -> u64 {
    u64::from(cluster) * CLUSTER
}

/// CRC-32C.
pub fn crc(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Sets the last four bytes of `record` to the checksum of the bytes before them.
pub fn seal(record: &mut [u8]) {
    let end = record.len() - 4;
    let crc = crc(&record[..end]);
    record[end..].copy_from_slice(&crc.to_be_bytes());
}

/// Whether the last four bytes of `record` are the checksum of the bytes before them.
pub fn is_sealed(record: &[u8]) -> bool {
    record.split_last_chunk().is_some_and(|(body, end)| crc(body) == u32::from_be_bytes(*end))
}

/// The error for corrupt metadata, as opposed to an I/O error of the host machine.
pub fn damage_error(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}

pub fn is_damage(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidData
}
