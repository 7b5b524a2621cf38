//! Replaying the log onto the block map when an image is opened. See "Opening and closing" in [`super`].

use std::collections::BTreeSet;
use std::io;

use crate::image::file::image_file::ImageFile;
use crate::image::format::head::Superblock;
use crate::image::format::layout::{damage_error, is_valid_source};
use crate::image::format::map_log::{LogRecord, MAX_RECORD_SLOTS, SLOT};
use crate::image::map::block_map::{BlockMap, MapLayer};
use crate::image::map::changes::{MapChanges, slice_checksum};
use crate::scsi::field::to_usize;

pub struct LogReplay<'a> {
    file: &'a ImageFile,
    map: &'a BlockMap,
    generation: u64,
    /// The superblock's confirmed log position. A record before it is applied without comparing slice checksums.
    confirmed: u64,
    /// Records may refer to clusters below this number. The limit is far beyond the end of the file, because a power
    /// loss can keep a record and lose the growth of the file that came before the record.
    cluster_limit: u32,
    /// The part of the log that has been read from the file, up to the end of the log's last known cluster.
    buffer: Vec<u8>,
    /// How many bytes of `buffer` have been replayed or skipped. A link sets this to `usize::MAX`, so that the
    /// linked cluster is read next.
    consumed: usize,
    /// The slices, as (entry, slice), whose latest `Move` record does not match the data in the file.
    missing: BTreeSet<(usize, u32)>,
    /// The result of the replay: the log's position and clusters, and what the records have changed.
    pub changes: MapChanges,
}

impl<'a> LogReplay<'a> {
    pub fn new(file: &'a ImageFile, map: &'a BlockMap, superblock: &Superblock) -> Self {
        Self {
            file,
            map,
            generation: superblock.generation,
            confirmed: superblock.confirmed,
            cluster_limit: superblock.cluster_count().saturating_add(1 << 25),
            buffer: Vec::new(),
            consumed: 0,
            missing: BTreeSet::new(),
            changes: MapChanges::default(),
        }
    }

    /// Applies the log up to its first invalid record. Fails if that record comes before the confirmed position.
    pub fn run(&mut self) -> io::Result<()> {
        let generation = self.generation;
        while let Some((record, len)) = LogRecord::parse(self.unread()?, generation) {
            let position = self.changes.log.position();
            if !self.is_in_range(&record) {
                return Err(damage_error(format!("log record {position} is out of range")));
            }
            self.apply(&record, position)?;
            self.changes.log.advance_past(&record, len);
            self.consumed =
                if let LogRecord::Link(_) = record { usize::MAX } else { self.consumed + len };
        }
        self.changes.needs_commit = !self.missing.is_empty();
        match self.changes.log.position() {
            end if end < self.confirmed => {
                Err(damage_error(format!("log record {end} fails its checksum")))
            }
            _ => Ok(()),
        }
    }

    /// Replaces the next record with its second copy, if only that copy is valid. Returns whether it did so.
    pub fn restore_from_mirror(&mut self) -> io::Result<bool> {
        let (remaining, generation) = (self.changes.log.remaining_range(), self.generation);
        let (mirror_offset, mut copy) = (
            remaining.start + self.changes.log.mirror_distance(),
            vec![0; to_usize(MAX_RECORD_SLOTS) * SLOT],
        );
        if mirror_offset >= remaining.end || LogRecord::parse(self.unread()?, generation).is_some()
        {
            return Ok(false);
        }
        self.file.read_around_bad_sectors(mirror_offset, &mut copy)?;
        let Some((_, len)) = LogRecord::parse(&copy, generation) else { return Ok(false) };
        self.unread()?[..len].copy_from_slice(&copy[..len]);
        Ok(true)
    }

    /// Skips one slot. Returns false if the log's clusters have no slot left.
    pub fn skip(&mut self) -> io::Result<bool> {
        let has_slot = !self.unread()?.is_empty();
        if has_slot {
            self.changes.log.skip(SLOT);
            self.consumed += SLOT;
        }
        Ok(has_slot)
    }

    /// The bytes of the log from the next record on.
    pub fn unread(&mut self) -> io::Result<&mut [u8]> {
        if self.consumed >= self.buffer.len() {
            let range = self.changes.log.remaining_range();
            (self.buffer, self.consumed) = (vec![0; to_usize(range.end - range.start)], 0);
            // A bad sector reads as zeros, and so shows up as an invalid record.
            self.file.read_around_bad_sectors(range.start, &mut self.buffer)?;
        }
        Ok(&mut self.buffer[self.consumed..])
    }

    fn is_in_range(&self, record: &LogRecord) -> bool {
        let (entries, source) = match record {
            LogRecord::Fill { entries, source } => (entries.end, *source),
            LogRecord::Move { slices, .. } if slices.end > self.map.format.slices_per_cluster() => {
                return false;
            }
            LogRecord::Move { index, source, .. } => (index + 1, *source),
            LogRecord::Link(cluster) if self.changes.log.may_link(*cluster) => (0, *cluster),
            LogRecord::Link(_) => return false,
        };
        entries <= self.map.len() && is_valid_source(source, self.cluster_limit)
    }

    /// Applies one record. An unconfirmed move into a cluster applies only to the slices that match their checksums.
    fn apply(&mut self, record: &LogRecord, position: u64) -> io::Result<()> {
        let Self { file, map, changes, .. } = self;
        match *record {
            LogRecord::Move { index, ref slices, source, ref checksums }
                if position >= self.confirmed && !checksums.is_empty() =>
            {
                for (slice, &checksum) in slices.clone().zip(checksums) {
                    let single_slice = LogRecord::Move {
                        index,
                        slices: slice..slice + 1,
                        source,
                        checksums: vec![checksum],
                    };
                    if slice_checksum(file, map, source, slice)? == checksum {
                        changes.apply(map, &single_slice, position, !file.is_ephemeral());
                        self.missing.remove(&(index, slice));
                    } else if map.source_of(index, slice) != source {
                        // The cluster must not be reused while the record that refers to it is in the log.
                        changes.begin_entry_change(map, index)(MapLayer {
                            source,
                            slices: 1 << slice,
                        });
                        self.missing.insert((index, slice));
                    }
                }
            }
            _ => changes.apply(map, record, position, false),
        }
        Ok(())
    }
}
