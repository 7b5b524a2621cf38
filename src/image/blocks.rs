//! Reading and writing blocks.

use std::cell::RefCell;
use std::io::{self, ErrorKind};

use parking_lot::RwLockReadGuard;

use super::Image;
use super::backing::Wait;
use super::layout::{
    CLUSTER, FIRST_CLUSTER, Format, LogRecord, PAGE, PATTERNED, UNMAPPED, ZEROED, offset_of,
};
use super::map::{Map, Span};
use crate::scsi::field::{is_zero, size};
use crate::scsi::{Buffer, Extent};

thread_local! {
    /// Room for one cluster on its way to or from the file.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; size(CLUSTER)]);
}

/// What blocks become when they are cleared. Neither takes file space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blank {
    /// As formatting leaves them.
    Deallocated,
    /// As writing zeros leaves them, with generated protection information.
    Zeroed,
}

/// Access to the blocks. No snapshot or format happens while this is held.
pub struct Blocks<'a> {
    pub(super) image: &'a Image,
    pub(super) map: RwLockReadGuard<'a, Map>,
    pub(super) wait: Wait,
}

impl Blocks<'_> {
    pub fn format(&self) -> Format {
        self.map.format
    }

    fn spans(&self, extent: Extent) -> io::Result<impl Iterator<Item = Span>> {
        if self.map.covers(extent) {
            Ok(self.map.spans(extent))
        } else {
            Err(io::Error::other("a block lies beyond the medium"))
        }
    }

    /// Reads blocks of a plain format straight into `buffer`.
    pub fn read_plain(&self, extent: Extent, buffer: &Buffer) -> io::Result<()> {
        let (block_len, mut done) = (self.format().block_len(), 0);
        for span in self.spans(extent)? {
            let range = done..done + size(span.extent.blocks) * block_len;
            done = range.end;
            match self.map.get(span.index) {
                UNMAPPED | ZEROED => buffer.zero(range),
                PATTERNED => {
                    buffer.zero(range.clone());
                    range.step_by(block_len).for_each(|at| buffer.write(at, &self.map.pattern));
                }
                cluster => {
                    let offset = offset_of(cluster) + span.first * block_len as u64;
                    self.image.backing.read_into(offset, buffer, range, self.wait)?;
                }
            }
        }
        Ok(())
    }

    /// Writes blocks of a plain format straight from `buffer`.
    pub fn write_plain(&self, extent: Extent, buffer: &Buffer) -> io::Result<()> {
        let (block_len, mut done) = (self.format().block_len(), 0);
        for span in self.spans(extent)? {
            let range = done..done + size(span.extent.blocks) * block_len;
            done = range.end;
            let offset = offset_of(self.writable(span.index)?) + span.first * block_len as u64;
            self.image.backing.write_from(offset, buffer, range)?;
        }
        Ok(())
    }

    /// Shows `visit` each record with its address, in order. It must not use the image.
    pub fn read<E: From<io::Error>>(
        &self,
        extent: Extent,
        mut visit: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let format = self.format();
        SCRATCH.with_borrow_mut(|scratch| {
            for span in self.spans(extent)? {
                let (offset, len) = stored_range(format, span);
                let entry = self.map.get(span.index);
                let stored = &mut scratch[..len];
                if entry >= FIRST_CLUSTER {
                    self.image.backing.read(offset_of(entry) + offset, stored, self.wait)?;
                }
                for (lba, record) in records(format, span, stored) {
                    match entry {
                        ..FIRST_CLUSTER => self.map.blank(entry, lba, record),
                        _ => format.invert_protection(record),
                    }
                    visit(lba, record)?;
                }
            }
            Ok(())
        })
    }

    /// Writes the records that `fill` makes, given each one's address. It must not use the image.
    pub fn write(
        &self,
        extent: Extent,
        mut fill: impl FnMut(u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let format = self.format();
        SCRATCH.with_borrow_mut(|scratch| {
            for span in self.spans(extent)? {
                let cluster = self.writable(span.index)?;
                let (offset, len) = stored_range(format, span);
                let stored = &mut scratch[..len];
                stored.fill(0);
                for (lba, record) in records(format, span, stored) {
                    fill(lba, record)?;
                    format.invert_protection(record);
                }
                let write = || self.image.backing.write(offset_of(cluster) + offset, stored);
                if format.needs_journal() {
                    self.image.journalled(span.extent.lba, stored, write)?;
                } else {
                    write()?;
                }
            }
            Ok(())
        })
    }

    /// All the records of `extent`, one after another.
    pub fn read_records(&self, extent: Extent) -> io::Result<Vec<u8>> {
        let mut all = Vec::new();
        self.read(extent, |_, record| {
            all.extend_from_slice(record);
            io::Result::Ok(())
        })?;
        Ok(all)
    }

    /// Writes whole records from `lba` on.
    pub fn write_records(&self, lba: u64, all: &[u8]) -> io::Result<()> {
        let len = self.format().record_len();
        self.write(Extent::new(lba, (all.len() / len) as u64), |at, record| {
            record.copy_from_slice(&all[size(at - lba) * len..][..len]);
            Ok(())
        })
    }

    /// Makes blocks read as zeros, and gives their space back to the host.
    pub fn clear(&self, extent: Extent, blank: Blank) -> io::Result<()> {
        let format = self.format();
        let entry = if blank == Blank::Zeroed && format.is_protected() { ZEROED } else { UNMAPPED };
        // Whole clusters in a row make one log record.
        let mut run: Option<LogRecord> = None;
        for span in self.spans(extent)? {
            let (whole, owned) =
                (span.extent.blocks == self.map.records_per_cluster, self.map.owned(span.index));
            // A cluster of our own stays mapped when it can, because a read may be using it.
            if whole && (owned.is_none() || entry == ZEROED) {
                if run.is_some() || self.map.get(span.index) != entry {
                    run.get_or_insert(LogRecord { index: span.index, count: 0, entry }).count += 1;
                }
                continue;
            }
            self.remap_blank(run.take())?;
            if self.map.get(span.index) == entry {
            } else if entry == ZEROED || (format.needs_journal() && !whole) {
                self.write(span.extent, |lba, record| {
                    self.map.blank(entry, lba, record);
                    Ok(())
                })?;
            } else {
                let (offset, _) = stored_range(format, span);
                let end = format.record_at(span.first + span.extent.blocks);
                let start = offset_of(self.writable(span.index)?);
                self.image.backing.punch(start + offset, end - offset)?;
            }
        }
        self.remap_blank(run)
    }

    fn remap_blank(&self, run: Option<LogRecord>) -> io::Result<()> {
        let Some(run) = run else { return Ok(()) };
        let backing = &self.image.backing;
        let owned: Vec<u32> =
            (run.index..run.index + run.count).filter_map(|index| self.map.owned(index)).collect();
        self.image.metadata.lock().remap(backing, &self.map, run)?;
        if !owned.is_empty() {
            // These stay allocated, as holes, until the next snapshot, format or open.
            backing.sync()?;
            owned.iter().try_for_each(|&cluster| backing.punch(offset_of(cluster), CLUSTER))?;
        }
        Ok(())
    }

    /// How many blocks at the start of `extent` have no cluster, and so are all zeros.
    pub fn unmapped_prefix(&self, extent: Extent, or_zeroed: bool) -> io::Result<u64> {
        let limit = if or_zeroed { ZEROED } else { UNMAPPED };
        let blank = self.spans(extent)?.take_while(|span| self.map.get(span.index) <= limit);
        Ok(blank.map(|span| span.extent.blocks).sum())
    }

    /// Gives every block a cluster.
    #[cfg(feature = "benchmark")]
    pub fn allocate_all(&self) -> io::Result<()> {
        let all = Extent::new(0, self.format().blocks_in(self.image.capacity));
        self.spans(all)?.try_for_each(|span| self.writable(span.index).map(drop))
    }

    /// The cluster of an entry, allocated or copied first if need be.
    fn writable(&self, index: usize) -> io::Result<u32> {
        if let Some(cluster) = self.map.owned(index) {
            return Ok(cluster);
        }
        let Image { backing, metadata, copying, .. } = self.image;
        let turn = &copying[index % copying.len()];
        let _turn = self.acquire(turn)?;
        if let Some(cluster) = self.map.owned(index) {
            return Ok(cluster);
        }
        let old = self.map.get(index);
        let mut metadata = self.acquire(metadata)?;
        if self.wait == Wait::Never && (old != UNMAPPED || metadata.log_is_full()) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let entry = metadata.space.allocate(backing)?;
        let copied = match old {
            UNMAPPED => Ok(()),
            _ => parking_lot::MutexGuard::unlocked(&mut metadata, || self.copy(index, old, entry)),
        };
        copied
            .and_then(|()| metadata.remap(backing, &self.map, LogRecord { index, count: 1, entry }))
            .inspect_err(|_| drop(metadata.space.retire(backing, vec![entry])))?;
        Ok(entry)
    }

    fn acquire<'a, T>(
        &self,
        mutex: &'a parking_lot::Mutex<T>,
    ) -> io::Result<parking_lot::MutexGuard<'a, T>> {
        match self.wait {
            Wait::Allowed => Ok(mutex.lock()),
            Wait::Never => mutex.try_lock().ok_or_else(|| ErrorKind::WouldBlock.into()),
        }
    }

    /// Copies a cluster with its holes. The copy is on disk before the map may point at it, or a
    /// power failure could lose blocks that were flushed long ago.
    fn copy(&self, index: usize, from: u32, to: u32) -> io::Result<()> {
        let (backing, format) = (&self.image.backing, self.format());
        let mut stored = vec![0; size(CLUSTER)];
        if from < FIRST_CLUSTER {
            let count = self.map.records_per_cluster;
            let span = Span { extent: Extent::new(index as u64 * count, count), index, first: 0 };
            for (lba, record) in records(format, span, &mut stored) {
                self.map.blank(from, lba, record);
                format.invert_protection(record);
            }
        } else {
            backing.read(offset_of(from), &mut stored, Wait::Allowed)?;
        }
        for run in nonzero_runs(&stored, size(PAGE)) {
            backing.write(offset_of(to) + run.start as u64, &stored[run])?;
        }
        backing.sync()
    }
}

/// The stretches of `bytes`, in steps of `step`, that are not all zeros.
pub fn nonzero_runs(bytes: &[u8], step: usize) -> Vec<std::ops::Range<usize>> {
    let mut runs: Vec<std::ops::Range<usize>> = Vec::new();
    for (index, chunk) in bytes.chunks(step).enumerate().filter(|(_, chunk)| !is_zero(chunk)) {
        let start = index * step;
        match runs.last_mut() {
            Some(run) if run.end == start => run.end += chunk.len(),
            _ => runs.push(start..start + chunk.len()),
        }
    }
    runs
}

/// The offset in its cluster and the length of the bytes from a span's first record to its last.
fn stored_range(format: Format, span: Span) -> (u64, usize) {
    let start = format.record_at(span.first);
    let last = format.record_at(span.first + span.extent.blocks - 1);
    (start, size(last - start) + format.record_len())
}

/// The records in those bytes, with their addresses.
fn records(
    format: Format,
    span: Span,
    stored: &mut [u8],
) -> impl Iterator<Item = (u64, &mut [u8])> {
    let (per_group, group_len) = format.group();
    let to_next_group = size(group_len) - size(span.first % per_group) * format.record_len();
    let (head, rest) = stored.split_at_mut(to_next_group.min(stored.len()));
    let groups = std::iter::once(head).chain(rest.chunks_mut(size(group_len)));
    (span.extent.lba..span.extent.end())
        .zip(groups.flat_map(move |group| group.chunks_exact_mut(format.record_len())))
}
