//! The *log*: the changes to the block map since the last commit, as they are stored in the file.
//!
//! A position in the log counts slots of 16 bytes. The log starts in a fixed area of the file, and continues in
//! clusters that `Link` records name. Records go into the first half of the fixed area and of each linked cluster. A
//! flush mirrors the records into the second half.

use std::io;
use std::ops::Range;

use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::layout::{self, CLUSTER, FIRST_CLUSTER, JOURNAL_OFFSET, LOG_OFFSET, cluster_offset};
use crate::image::file::image_file::ImageFile;
use crate::scsi::field::{low32, to_usize};

/// The length of a slot, in bytes.
pub const SLOT: usize = 16;
const FIXED_SLOTS: u64 = (JOURNAL_OFFSET - LOG_OFFSET) / SLOT as u64;
const CLUSTER_SLOTS: u64 = CLUSTER / SLOT as u64;
/// The limit on linked clusters. They have room for two million small writes, all of which opening may have to read
/// after a crash.
const MAX_CLUSTERS: usize = 508;
/// One slot for the header, and 16 slots for the checksums of 64 slices.
pub const MAX_RECORD_SLOTS: u64 = 17;

/// The first slot of a log record (docs/image-format.md, "The log").
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct LogRecordHeader {
    /// The index of an entry of the block map.
    entry: U32,
    /// The kind of the record in the top two bits. The other bits are the number of entries for [`KIND_FILL`], and
    /// the range of slices for [`KIND_MOVE`].
    kind_and_operand: U32,
    source: U32,
    checksum: U32,
}

const _: () = assert!(size_of::<LogRecordHeader>() == SLOT);

/// The byte offset of the checksum in a log record.
pub const CHECKSUM_AT: usize = std::mem::offset_of!(LogRecordHeader, checksum);

const KIND_SHIFT: u32 = 30;
const KIND_FILL: u32 = 0;
const KIND_MOVE: u32 = 1;
const KIND_LINK: u32 = 2;

impl LogRecordHeader {
    fn kind(&self) -> u32 {
        self.kind_and_operand.get() >> KIND_SHIFT
    }

    fn operand(&self) -> u32 {
        self.kind_and_operand.get() & ((1 << KIND_SHIFT) - 1)
    }

    /// The operand of a [`KIND_MOVE`] record.
    fn slices(&self) -> Range<u32> {
        let [_, _, start, end] = self.kind_and_operand.to_bytes();
        start.into()..end.into()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LogRecord {
    /// Gives whole entries of the block map this source.
    Fill { entries: Range<usize>, source: u32 },
    /// Gives some slices of entry `index` this source. If the source is a cluster, the record has the checksum of
    /// each slice. Until the record is confirmed, replay moves a slice only if the slice matches its checksum.
    Move { index: usize, slices: Range<u32>, source: u32, checksums: Vec<u32> },
    /// The log continues in this cluster.
    Link(u32),
}

impl LogRecord {
    pub fn to_bytes(&self, generation: u64) -> Vec<u8> {
        let (index, kind, operand, source, checksums) = match self {
            Self::Fill { entries, source } => {
                (entries.start, KIND_FILL, low32(entries.len() as u64), *source, &[][..])
            }
            Self::Move { index, slices, source, checksums } => {
                (*index, KIND_MOVE, slices.start << 8 | slices.end, *source, &checksums[..])
            }
            Self::Link(cluster) => (0, KIND_LINK, 0, *cluster, &[][..]),
        };
        let mut header = LogRecordHeader {
            entry: low32(index as u64).into(),
            kind_and_operand: (kind << KIND_SHIFT | operand).into(),
            source: source.into(),
            checksum: U32::ZERO,
        };
        let mut bytes = header.as_bytes().to_vec();
        bytes.extend(checksums.iter().flat_map(|check| check.to_be_bytes()));
        bytes.resize(bytes.len().next_multiple_of(SLOT), 0);
        header.checksum = layout::crc(&checksummed_bytes(&bytes, generation)).into();
        bytes[..SLOT].copy_from_slice(header.as_bytes());
        bytes
    }

    /// Parses the record at the start of `bytes`, and returns it with its length. Returns `None` if it is invalid.
    pub fn parse(bytes: &[u8], generation: u64) -> Option<(Self, usize)> {
        let bytes = bytes.get(..Self::len_of(bytes))?;
        let (header, rest) = LogRecordHeader::ref_from_prefix(bytes).ok()?;
        let (index, source, slices) =
            (header.entry.get() as usize, header.source.get(), header.slices());
        let record = match header.kind() {
            KIND_FILL if header.operand() > 0 => {
                Self::Fill { entries: index..index + header.operand() as usize, source }
            }
            KIND_MOVE if !slices.is_empty() => {
                let stored = <[U32]>::ref_from_bytes(rest).ok()?;
                let checksums = stored.iter().take(slices.len()).map(|check| check.get()).collect();
                Self::Move { index, slices, source, checksums }
            }
            KIND_LINK => Self::Link(source),
            _ => return None,
        };
        // Encoding the record again verifies both its checksum and that its unused bits are zero.
        (record.to_bytes(generation) == bytes).then_some((record, bytes.len()))
    }

    /// The length in bytes that the header at the start of `bytes` implies. The record need not be valid.
    pub fn len_of(bytes: &[u8]) -> usize {
        let Ok((header, _)) = LogRecordHeader::ref_from_prefix(bytes) else { return SLOT };
        let has_checksums = header.kind() == KIND_MOVE && header.source.get() >= FIRST_CLUSTER;
        let checksums = if has_checksums { header.slices().len() } else { 0 };
        SLOT + (checksums * size_of::<U32>()).next_multiple_of(SLOT)
    }
}

/// The bytes that a log record's checksum covers: the generation, and then the record without its checksum.
pub fn checksummed_bytes(record: &[u8], generation: u64) -> Vec<u8> {
    [&generation.to_be_bytes(), &record[..CHECKSUM_AT], &record[SLOT..]].concat()
}

/// The clusters of the log, and the position of its end.
#[derive(Default)]
pub struct MapLog {
    /// The linked clusters, in order.
    clusters: Vec<u32>,
    /// The position of the next record.
    position: u64,
    /// The ranges of the file that have not been mirrored yet, each with the distance to its mirror.
    unmirrored: Vec<(Range<u64>, u64)>,
}

impl MapLog {
    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn clusters(&self) -> &[u32] {
        &self.clusters
    }

    /// The range of the file from the next record to the end of the fixed area or the last linked cluster.
    pub fn remaining_range(&self) -> Range<u64> {
        let (end, slots) = match self.clusters.last() {
            Some(&last) => (cluster_offset(last) + CLUSTER, self.end()),
            None => (JOURNAL_OFFSET, FIXED_SLOTS),
        };
        end - (slots - self.position) * SLOT as u64..end
    }

    /// The position after the last slot that the log has so far.
    fn end(&self) -> u64 {
        FIXED_SLOTS + self.clusters.len() as u64 * CLUSTER_SLOTS
    }

    /// The distance in bytes from the next record to its second copy.
    pub fn mirror_distance(&self) -> u64 {
        if self.clusters.is_empty() { (JOURNAL_OFFSET - LOG_OFFSET) / 2 } else { CLUSTER / 2 }
    }

    /// Whether the log must link a new cluster, because the next record might leave no slot for a link in the first
    /// half.
    pub fn needs_cluster(&self) -> bool {
        self.position + MAX_RECORD_SLOTS + self.mirror_distance() / SLOT as u64 >= self.end()
    }

    /// Writes the second copy of each record that has none yet.
    pub fn write_mirror(&mut self, file: &ImageFile) -> io::Result<()> {
        while let Some((range, distance)) = self.unmirrored.last() {
            let mut bytes = vec![0; to_usize(range.end - range.start)];
            file.read_up_to_end(range.start, &mut bytes)?;
            file.write(range.start + distance, &bytes)?;
            self.unmirrored.pop();
        }
        Ok(())
    }

    /// Whether a commit must empty the log before the next record. A version 1 log may have used its very last slot,
    /// and then has no room for a link.
    pub fn is_full(&self) -> bool {
        self.needs_cluster() && (self.clusters.len() >= MAX_CLUSTERS || self.position == self.end())
    }

    /// Writes a record, and returns its position.
    pub fn append(
        &mut self,
        file: &ImageFile,
        record: &LogRecord,
        generation: u64,
    ) -> io::Result<u64> {
        let (bytes, position) = (record.to_bytes(generation), self.position);
        file.write(self.remaining_range().start, &bytes)?;
        self.advance_past(record, bytes.len());
        Ok(position)
    }

    /// Advances the position past `record`, which is `len` bytes long.
    pub fn advance_past(&mut self, record: &LogRecord, len: usize) {
        let (remaining, distance_to_mirror) = (self.remaining_range(), self.mirror_distance());
        let bytes = remaining.start..remaining.start + len as u64;
        // The least gap before the mirror, in bytes. A link needs none, because replay continues in another cluster.
        let gap = u64::from(!matches!(record, LogRecord::Link(_)));
        match self.unmirrored.last_mut() {
            // A version 1 log may reach into the second half, and then cannot be mirrored. There must also be a gap
            // before the mirror, or replay would take the mirror for the next record.
            _ if bytes.end + distance_to_mirror + gap > remaining.end => self.unmirrored.clear(),
            Some((last, distance))
                if (last.end, *distance) == (bytes.start, distance_to_mirror) =>
            {
                last.end = bytes.end
            }
            _ => self.unmirrored.push((bytes, distance_to_mirror)),
        }
        if let LogRecord::Link(cluster) = record {
            self.position = self.end();
            self.clusters.push(*cluster);
        } else {
            self.skip(len);
        }
    }

    /// Advances the position by `len` bytes, which must be a whole number of slots.
    pub fn skip(&mut self, len: usize) {
        self.position += (len / SLOT) as u64;
    }

    /// Whether a `Link` record may name `cluster`.
    pub fn may_link(&self, cluster: u32) -> bool {
        cluster >= FIRST_CLUSTER
            && self.clusters.len() < MAX_CLUSTERS
            && !self.clusters.contains(&cluster)
    }
}
