//! The log of changes to the map since the last commit, as it lies in the file.
//!
//! Positions count slots of 16 bytes. The log starts in clusters of its own, and goes on in clusters
//! that it names itself. It uses the first half of each of these stretches, and a flush repeats that
//! in the second.

use std::io;
use std::ops::Range;

use super::layout::{self, CLUSTER, FIRST_CLUSTER, JOURNAL_AT, LOG_AT, offset_of};
use crate::image::file::backing::Backing;
use crate::scsi::field::{get, low32, put, size};

pub const SLOT: usize = 16;
const FIXED_SLOTS: u64 = (JOURNAL_AT - LOG_AT) / SLOT as u64;
const CLUSTER_SLOTS: u64 = CLUSTER / SLOT as u64;
/// This is room for two million small writes, all of which opening after a crash may have to read.
const MAX_CLUSTERS: usize = 508;
/// A record's first slot, and the checks of 64 slices.
pub const MAX_RECORD_SLOTS: u64 = 17;

const FILL: u64 = 0;
const MOVE: u64 = 1;
const LINK: u64 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// Whole entries get this source.
    Fill { entries: Range<usize>, source: u32 },
    /// Slices of an entry get this source. For a cluster, each has the checksum of its bytes there,
    /// and until the log is confirmed it moves only if it matches.
    Move { index: usize, slices: Range<u32>, source: u32, checks: Vec<u32> },
    /// The log goes on in this cluster.
    Link(u32),
}

impl Record {
    pub fn to_bytes(&self, generation: u64) -> Vec<u8> {
        let (index, kind, count, source, checks) = match self {
            Self::Fill { entries, source } => {
                (entries.start, FILL, entries.len() as u64, *source, &[][..])
            }
            Self::Move { index, slices, source, checks } => {
                (*index, MOVE, u64::from(slices.start << 8 | slices.end), *source, &checks[..])
            }
            Self::Link(cluster) => (0, LINK, 0, *cluster, &[][..]),
        };
        let mut bytes = vec![0; SLOT];
        put(&mut bytes, 0..=3, index);
        put(&mut bytes, 4..=7, kind << 30 | count);
        put(&mut bytes, 8..=11, source);
        bytes.extend(checks.iter().flat_map(|check| check.to_be_bytes()));
        bytes.resize(bytes.len().next_multiple_of(SLOT), 0);
        let seal = layout::crc(&sealed_part(&bytes, generation));
        put(&mut bytes, 12..=15, seal);
        bytes
    }

    /// The record at the start of `bytes`, and its length.
    pub fn parse(bytes: &[u8], generation: u64) -> Option<(Self, usize)> {
        let bytes = bytes.get(..Self::len_of(bytes))?;
        let (index, word, source) =
            (size(get(bytes, 0..=3)), get(bytes, 4..=7), low32(get(bytes, 8..=11)));
        let slices = u32::from(bytes[6])..u32::from(bytes[7]);
        let record = match word >> 30 {
            FILL if word > 0 => Self::Fill { entries: index..index + size(word), source },
            MOVE if !slices.is_empty() => {
                let checks = bytes[SLOT..].as_chunks().0.iter().take(slices.len());
                Self::Move {
                    index,
                    slices,
                    source,
                    checks: checks.map(|it| u32::from_be_bytes(*it)).collect(),
                }
            }
            LINK => Self::Link(source),
            _ => return None,
        };
        (record.to_bytes(generation) == bytes).then_some((record, bytes.len()))
    }

    /// How long the record at the start of `bytes` says that it is.
    pub fn len_of(bytes: &[u8]) -> usize {
        let is_checked =
            get(bytes, 4..=7) >> 30 == MOVE && get(bytes, 8..=11) >= FIRST_CLUSTER.into();
        let checks =
            if is_checked { get(bytes, 7..=7).saturating_sub(get(bytes, 6..=6)) } else { 0 };
        SLOT + (4 * size(checks)).next_multiple_of(SLOT)
    }
}

/// What the checksum in a record's bytes 12 to 15 covers.
pub fn sealed_part(record: &[u8], generation: u64) -> Vec<u8> {
    [&generation.to_be_bytes(), &record[..12], &record[SLOT..]].concat()
}

#[derive(Default)]
pub struct Log {
    clusters: Vec<u32>,
    /// Where the next record goes.
    position: u64,
    /// Bytes of the file that have no second copy yet, and how far from them that goes.
    single: Vec<(Range<u64>, u64)>,
}

impl Log {
    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn clusters(&self) -> &[u32] {
        &self.clusters
    }

    /// The bytes of the file from the next record's place to the end of its clusters.
    pub fn room(&self) -> Range<u64> {
        let (end, slots) = match self.clusters.last() {
            Some(&last) => (offset_of(last) + CLUSTER, self.end()),
            None => (JOURNAL_AT, FIXED_SLOTS),
        };
        end - (slots - self.position) * SLOT as u64..end
    }

    fn end(&self) -> u64 {
        FIXED_SLOTS + self.clusters.len() as u64 * CLUSTER_SLOTS
    }

    /// How far the second copy of the next record is from the first.
    pub fn half(&self) -> u64 {
        if self.clusters.is_empty() { (JOURNAL_AT - LOG_AT) / 2 } else { CLUSTER / 2 }
    }

    /// Whether the next record might leave no slot for a link in the first half.
    pub fn needs_cluster(&self) -> bool {
        self.position + MAX_RECORD_SLOTS + self.half() / SLOT as u64 >= self.end()
    }

    /// Gives the records so far their second copies.
    pub fn repeat(&mut self, backing: &Backing) -> io::Result<()> {
        while let Some((range, distance)) = self.single.last() {
            let mut bytes = vec![0; size(range.end - range.start)];
            backing.read_some(range.start, &mut bytes)?;
            backing.write(range.start + distance, &bytes)?;
            self.single.pop();
        }
        Ok(())
    }

    /// Whether the next record needs a commit first. Version 1 used the last slot too.
    pub fn is_full(&self) -> bool {
        self.needs_cluster() && (self.clusters.len() >= MAX_CLUSTERS || self.position == self.end())
    }

    /// Writes a record, and returns its position.
    pub fn append(
        &mut self,
        backing: &Backing,
        record: &Record,
        generation: u64,
    ) -> io::Result<u64> {
        let (bytes, position) = (record.to_bytes(generation), self.position);
        backing.write(self.room().start, &bytes)?;
        self.pass(record, bytes.len());
        Ok(position)
    }

    /// Moves past a record of `len` bytes.
    pub fn pass(&mut self, record: &Record, len: usize) {
        let (room, half) = (self.room(), self.half());
        let bytes = room.start..room.start + len as u64;
        let gap = u64::from(!matches!(record, Record::Link(_)));
        match self.single.last_mut() {
            // Version 1 used the second half too, and a copy right behind a record would pass for the next.
            _ if bytes.end + half + gap > room.end => self.single.clear(),
            Some((last, distance)) if (last.end, *distance) == (bytes.start, half) => {
                last.end = bytes.end
            }
            _ => self.single.push((bytes, half)),
        }
        if let Record::Link(cluster) = record {
            self.position = self.end();
            self.clusters.push(*cluster);
        } else {
            self.skip(len);
        }
    }

    pub fn skip(&mut self, len: usize) {
        self.position += (len / SLOT) as u64;
    }

    /// Whether the log may go on in `cluster`.
    pub fn may_link(&self, cluster: u32) -> bool {
        cluster >= FIRST_CLUSTER
            && self.clusters.len() < MAX_CLUSTERS
            && !self.clusters.contains(&cluster)
    }
}
