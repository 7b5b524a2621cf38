//! The open image file. All reads, writes, hole punches and syncs of an image go through here.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::fs::{Advice, FallocateFlags, MemfdFlags, SeekFrom, fadvise, fallocate, memfd_create};
use rustix::io::Errno;
use vm_memory::VolatileSlice;

use super::mapped_reader::MappedReader;
use super::nonblocking::NonblockingReader;
use super::page_cache;
use crate::error::{AtPath, Error, Result, refuse};
use crate::guest_memory::file_io;
use crate::image::bitsets::nonzero_runs;
use crate::image::durability::writeback::{ErrorSequence, WritebackTracker};
use crate::image::format::layout::{CLUSTER, PAGE, cluster_offset};
use crate::scsi::field::{low32, to_usize};
use crate::scsi::{Buffer, Extent};

/// The largest write of data that is not in the page cache yet. That write decides the size of the folio, and the
/// cost of each later write grows with its folio's size. At this size, both small and large writes are nearly at
/// their fastest.
const MAX_UNCACHED_WRITE_LEN: u64 = 16 << 10;

/// Whether a call may wait for the disk. A call that may not wait fails with `WouldBlock` instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Never,
    Allowed,
}

/// How an image is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    /// For reading and writing, by this process alone.
    Exclusive,
    /// Like `Exclusive`, but never synced. A power failure of the host machine may damage the image.
    Unsynced,
    /// Shared with other processes that do not change the image. Changes go to a temporary file.
    Ephemeral,
    /// Like `Ephemeral`, but changes stay in memory. The only change is finishing a write that a kill interrupted.
    ReadOnly,
}

pub struct ImageFile {
    file: File,
    access: OpenMode,
    /// For `Ephemeral` and `ReadOnly`: the image's length, rounded down to a whole cluster, and the temporary file
    /// that holds everything from that offset on.
    overlay: Option<(u64, File)>,
    mapping: OnceLock<MappedReader>,
    nonblocking: NonblockingReader,
    pub writeback: WritebackTracker,
    #[cfg(test)]
    machine: Option<std::sync::Arc<super::simulation::SimulatedMachine>>,
}

impl ImageFile {
    pub fn open(path: &Path, access: OpenMode) -> Result<Self> {
        // Without O_NONBLOCK, opening a FIFO would hang before it could be refused.
        let mut options = File::options();
        let is_writable = matches!(access, OpenMode::Exclusive | OpenMode::Unsynced);
        options.read(true).write(is_writable).custom_flags(libc::O_NONBLOCK);
        Self::new(options.open(path).at(path)?, path, access)
    }

    pub fn new(file: File, path: &Path, access: OpenMode) -> Result<Self> {
        if !file.metadata().at(path)?.is_file() {
            let problem = "is not a sassd image: it is not a regular file".into();
            return Err(Error::BadImage { path: path.into(), problem });
        }
        let overlay = match access {
            OpenMode::Exclusive | OpenMode::Unsynced => None,
            OpenMode::Ephemeral => Some(temporary_file()?),
            OpenMode::ReadOnly => Some(memfd_create("sassd", MemfdFlags::CLOEXEC).at(path)?.into()),
        };
        match if overlay.is_none() { file.try_lock() } else { file.try_lock_shared() } {
            Err(TryLockError::WouldBlock) => return Err(Error::InUse(path.into())),
            locked => locked.at(path)?,
        }
        let end = file.metadata().at(path)?.len() / CLUSTER * CLUSTER;
        Ok(Self {
            nonblocking: NonblockingReader::new(&file),
            file,
            access,
            overlay: overlay.map(|overlay| (end, overlay)),
            mapping: OnceLock::new(),
            writeback: WritebackTracker::default(),
            #[cfg(test)]
            machine: super::simulation::SimulatedMachine::for_path(path),
        })
    }

    /// Releases the file lock now, even though other threads may still hold references to this image.
    pub fn unlock(&self) {
        let _ = self.file.unlock();
    }

    /// Starts to read through a memory mapping. If that fails, reads are only slower. This also turns off the
    /// kernel's read-ahead, which would make large folios. [`NonblockingReader`] reads ahead instead.
    pub fn enable_mapping(&self) {
        let _ = fadvise(&self.file, 0, None, Advice::Random);
        let _ = MappedReader::new(&self.file).map(|mapping| self.mapping.get_or_init(|| mapping));
    }

    /// Forgets which pages have been seen in the page cache. See [`MappedReader`].
    pub fn clear_cached_page_bitmap(&self) {
        self.mapping.get().inspect(|mapping| mapping.clear_bitmap());
    }

    /// Prefetches the bytes at these offsets into the CPU's cache. This reads nothing from the disk.
    pub fn prefetch(&self, offsets: impl Iterator<Item = u64>) {
        self.mapping.get().inspect(|mapping| mapping.prefetch(offsets));
    }

    /// The mapping, if this read should use it. Only a read that may not wait does, and never from the overlay.
    fn mapping_for(&self, offset: u64, wait: Wait) -> Option<&MappedReader> {
        let overlaid = self.overlay.as_ref().is_some_and(|(start, _)| offset >= *start);
        self.mapping.get().filter(|_| wait == Wait::Never && !overlaid)
    }

    /// Whether the image file is never changed, so that nothing has to survive a crash.
    pub fn is_ephemeral(&self) -> bool {
        self.overlay.is_some()
    }

    /// Whether [`Self::sync`] does anything.
    pub fn syncs(&self) -> bool {
        self.access == OpenMode::Exclusive
    }

    /// The bytes below this offset are never changed.
    pub fn read_only_len(&self) -> u64 {
        self.overlay.as_ref().map_or(0, |(end, _)| *end)
    }

    pub fn len(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    /// The bytes that the file occupies on disk. Holes and the overlay do not count.
    pub fn disk_usage(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.blocks() * 512)
    }

    /// The file that holds `offset` of the image, and the offset in that file.
    fn locate(&self, offset: u64) -> (&File, u64) {
        match &self.overlay {
            Some((start, overlay)) if offset >= *start => (overlay, offset - start),
            _ => (&self.file, offset),
        }
    }

    /// Reads from the image file and never from the overlay. Bytes beyond the file's end stay unchanged in `bytes`.
    pub fn read_up_to_end(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let len = to_usize(self.len()?.saturating_sub(offset)).min(bytes.len());
        self.file.read_exact_at(&mut bytes[..len], offset)
    }

    /// Like [`Self::read_up_to_end`], but a page that has a bad sector reads as zeros. Returns the offsets of those
    /// pages.
    pub fn read_around_bad_sectors(&self, offset: u64, bytes: &mut [u8]) -> io::Result<Vec<u64>> {
        let is_bad_sector = |error: &io::Error| error.raw_os_error() == Some(libc::EIO);
        match self.read_up_to_end(offset, bytes) {
            Err(error) if is_bad_sector(&error) => {}
            read => return read.map(|()| Vec::new()),
        }
        let mut bad = Vec::new();
        // This extent counts bytes, not blocks.
        for page in Extent::new(offset, bytes.len() as u64).split(PAGE) {
            let bytes = &mut bytes[to_usize(page.lba - offset)..][..to_usize(page.blocks)];
            match self.read_up_to_end(page.lba, bytes) {
                Err(error) if is_bad_sector(&error) => {
                    bytes.fill(0);
                    bad.push(page.lba);
                }
                read => read?,
            }
        }
        Ok(bad)
    }

    pub fn read(&self, offset: u64, bytes: &mut [u8], wait: Wait) -> io::Result<()> {
        let (file, file_offset) = self.locate(offset);
        if wait == Wait::Allowed {
            return file.read_exact_at(bytes, file_offset);
        }
        let (mapping, len, slice) =
            (self.mapping_for(offset, wait), bytes.len(), VolatileSlice::from(bytes));
        let copy = |source: VolatileSlice| source.copy_to_volatile_slice(slice);
        if mapping.is_some_and(|mapping| mapping.read(offset, len, copy)) {
            return Ok(());
        }
        let preadv2 = |flags| file_io::read_at(file, file_offset, [slice].into_iter(), flags);
        if self.nonblocking.read(file, mapping, file_offset, len, preadv2)? < len {
            return Err(ErrorKind::WouldBlock.into());
        }
        mapping.inspect(|mapping| mapping.update_bitmap(offset, len));
        Ok(())
    }

    /// Reads directly into `range` of `buffer`.
    pub fn read_into(
        &self,
        offset: u64,
        buffer: &Buffer,
        range: Range<usize>,
        wait: Wait,
    ) -> io::Result<()> {
        let range = buffer.stored_part(range);
        let (mapping, len) = (self.mapping_for(offset, wait), range.len());
        let copy = |source: VolatileSlice| buffer.write_volatile(range.start, source);
        if mapping.is_some_and(|mapping| mapping.read(offset, len, copy)) {
            return Ok(());
        }
        let (file, file_offset) = self.locate(offset);
        file_io::transfer_all(file_offset, range, |file_offset, rest| {
            let preadv2 =
                |flags| file_io::read_at(file, file_offset, buffer.slices(rest.clone()), flags);
            match wait {
                Wait::Never => {
                    self.nonblocking.read(file, mapping, file_offset, rest.len(), preadv2)
                }
                Wait::Allowed => preadv2(0),
            }
        })?;
        mapping.inspect(|mapping| mapping.update_bitmap(offset, len));
        Ok(())
    }

    /// The first part of `range` that is not a hole. `range` must lie in one cluster.
    pub fn first_data_range(&self, range: Range<u64>) -> io::Result<Option<Range<u64>>> {
        let (file, file_offset) = self.locate(range.start);
        let seek = |to| rustix::fs::seek(file, to).map(|found| range.start + (found - file_offset));
        match seek(SeekFrom::Data(file_offset)) {
            Ok(start) if start < range.end => {
                let end = seek(SeekFrom::Hole(file_offset + (start - range.start)))?;
                Ok(Some(start..end.min(range.end)))
            }
            Ok(_) | Err(Errno::NXIO) => Ok(None),
            Err(Errno::INVAL) => Ok(Some(range)),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Calls `change` with the file and the file offset of `len` bytes, and records that their clusters have been
    /// written.
    #[inline]
    fn change(
        &self,
        offset: u64,
        len: u64,
        change: impl FnOnce(&File, u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let (file, file_offset) = self.locate(offset);
        #[cfg(test)]
        let change = |file, file_offset| match &self.machine {
            Some(machine) if !self.is_ephemeral() => {
                machine.change(file_offset, len, || change(file, file_offset))
            }
            _ => change(file, file_offset),
        };
        let changed = change(file, file_offset);
        self.writeback
            .record_write(low32(offset / CLUSTER)..low32((offset + len).div_ceil(CLUSTER)));
        changed
    }

    /// Calls `write` for each part of `len` bytes. Data that is not cached yet is split, so that no folio gets
    /// large.
    #[inline]
    fn write_parts(
        &self,
        offset: u64,
        len: usize,
        write: impl Fn(&File, u64, Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        let is_cached = |file: &File, file_offset| match self.mapping_for(offset, Wait::Never) {
            Some(mapping) if mapping.was_seen_cached(offset, len) => true,
            mapping => mapping
                .and_then(|mapping| mapping.is_cached(offset, len))
                .unwrap_or_else(|| page_cache::is_certainly_cached(file, file_offset, len)),
        };
        self.change(offset, len as u64, |file, file_offset| {
            match len as u64 <= MAX_UNCACHED_WRITE_LEN || is_cached(file, file_offset) {
                true => write(file, file_offset, 0..len),
                // This extent counts bytes, not blocks.
                false => Extent::new(file_offset, len as u64)
                    .split(MAX_UNCACHED_WRITE_LEN)
                    .try_for_each(|part| {
                        write(
                            file,
                            part.lba,
                            to_usize(part.lba - file_offset)..to_usize(part.end() - file_offset),
                        )
                    }),
            }
        })
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_parts(offset, bytes.len(), |file, file_offset, part| {
            file.write_all_at(&bytes[part], file_offset)
        })
    }

    /// Writes directly from `range` of `buffer`.
    pub fn write_from(&self, offset: u64, buffer: &Buffer, range: Range<usize>) -> io::Result<()> {
        self.write_parts(offset, range.len(), |file, file_offset, part| {
            file_io::write_all_at(
                file,
                file_offset,
                buffer,
                range.start + part.start..range.start + part.end,
            )
        })
    }

    /// Allocates disk space for a range without changing its bytes, where the file system can.
    pub fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        let (file, file_offset) = self.locate(offset);
        match fallocate(file, FallocateFlags::KEEP_SIZE, file_offset, len) {
            Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Makes a range read as zeros, and frees the disk space of its whole pages.
    pub fn punch_hole(&self, offset: u64, len: u64) -> io::Result<()> {
        self.change(offset, len, |file, file_offset| punch(file, file_offset, len))
    }

    pub fn set_len(&self, len: u64) -> io::Result<()> {
        self.change(len, 0, File::set_len)
    }

    /// Copies a cluster to a free cluster, and keeps its holes.
    pub fn copy_cluster(&self, from: u32, to: u32) -> io::Result<()> {
        let mut bytes = vec![0; to_usize(CLUSTER)];
        self.read(cluster_offset(from), &mut bytes, Wait::Allowed)?;
        let mut runs = nonzero_runs(&bytes, to_usize(PAGE)).into_iter();
        runs.try_for_each(|run| self.write(cluster_offset(to) + run.start as u64, &bytes[run]))
    }

    /// Drops clean pages from the page cache. Returns true if no page of `range` is left there.
    pub fn drop_from_cache(&self, range: Range<u64>) -> io::Result<bool> {
        self.mapping.get().inspect(|mapping| mapping.release_pages());
        #[cfg(test)]
        if let Some(machine) = &self.machine {
            machine.evict(range);
            return Ok(true);
        }
        let len = range.end - range.start;
        fadvise(&self.file, range.start, NonZeroU64::new(len), Advice::DontNeed)?;
        Ok(page_cache::count_cached(&self.file, range.start, to_usize(len)) == Some(0))
    }

    /// Syncs the file. Fails if a write that began at or after `since` may have been lost.
    pub fn sync(&self, since: ErrorSequence) -> io::Result<()> {
        if self.syncs() { self.writeback.sync(since, || self.sync_file()) } else { Ok(()) }
    }

    /// Returns the clusters that may have lost a write. This syncs first, because only clean pages can be dropped
    /// from the cache. A failure of that sync needs no report: the error sequence has already advanced since each of
    /// those writes began.
    pub fn suspect_clusters(&self) -> Vec<u32> {
        self.writeback.suspect_clusters(|| drop(self.sync_file()))
    }

    fn sync_file(&self) -> io::Result<()> {
        #[cfg(test)]
        if let Some(machine) = &self.machine {
            return machine.sync();
        }
        self.file.sync_data()
    }

    /// The page cache may still hold an earlier process's writes that never reached the disk. If the caller suspects
    /// that, or a sync fails, this drops the cache, so that reads return what is really on the disk.
    pub fn drop_cache_if_stale(&self, suspects_lost_writes: bool) -> io::Result<()> {
        if self.sync_file().is_ok() && !suspects_lost_writes {
            return Ok(());
        }
        self.drop_all_from_cache()
    }

    pub fn drop_all_from_cache(&self) -> io::Result<()> {
        #[cfg(test)]
        self.machine.iter().for_each(|machine| machine.evict(0..u64::MAX));
        Ok(fadvise(&self.file, 0, None, Advice::DontNeed)?)
    }
}

impl Drop for ImageFile {
    /// A child process between fork and exec shares the lock, so closing the file may not release the lock.
    fn drop(&mut self) {
        self.unlock();
    }
}

fn punch(file: &File, offset: u64, len: u64) -> io::Result<()> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    fallocate(file, flags, offset, len).map_err(|errno| match errno {
        Errno::OPNOTSUPP => io::Error::other(
            "the file system cannot punch holes; use one that can, such as ext4, XFS, Btrfs or tmpfs",
        ),
        errno => errno.into(),
    })
}

/// Creates the file for the writes to an ephemeral drive, and tests it before any guest depends on it.
fn temporary_file() -> Result<File> {
    // /tmp is often in memory, and a guest can write more than fits there.
    let from_environment = std::env::var_os("TMPDIR").filter(|name| !name.is_empty());
    let directory = PathBuf::from(from_environment.unwrap_or("/var/tmp".into()));
    let tested = tempfile::tempfile_in(&directory).and_then(|file| {
        file.write_all_at(&[1], 0).and_then(|()| punch(&file, 0, PAGE)).map(|()| file)
    });
    tested.or_else(|error| {
        refuse!(
            "an ephemeral drive cannot store its writes in {directory:?}: {error}; set TMPDIR \
             to another directory"
        )
    })
}
