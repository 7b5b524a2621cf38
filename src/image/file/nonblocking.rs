//! Reads a file only if the data is in the page cache, so that the thread never waits for the disk.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use rustix::fs::{Advice, fadvise, fstatfs};

use super::mapped_reader::MappedReader;
use super::page_cache::{self, pages_of};
use crate::image::format::layout::CLUSTER;
use crate::scsi::field::to_usize;

/// How many bytes to read ahead of sequential reads that miss the cache.
const READ_AHEAD: u64 = 2 << 20;

pub struct NonblockingReader {
    /// The file system rejects RWF_NOWAIT, as overlayfs does.
    is_nowait_unsupported: AtomicBool,
    /// On tmpfs there is no disk to wait for, and a hole would never look cached.
    is_on_tmpfs: bool,
    /// The file offset at which the previous read ended. A read that starts there is sequential.
    last_read_end: AtomicU64,
    /// The file offset up to which read-ahead has been requested.
    read_ahead_end: AtomicU64,
}

impl NonblockingReader {
    pub fn new(file: &File) -> Self {
        Self {
            is_nowait_unsupported: false.into(),
            is_on_tmpfs: fstatfs(file).is_ok_and(|system| system.f_type == libc::TMPFS_MAGIC),
            last_read_end: 0.into(),
            read_ahead_end: 0.into(),
        }
    }

    /// Calls `preadv2` to read the cached part of `len` bytes at `offset`, and passes it the flags to use. If nothing
    /// is cached, this starts the disk read and fails with `WouldBlock`.
    pub fn read(
        &self,
        file: &File,
        mapping: Option<&MappedReader>,
        offset: u64,
        len: usize,
        mut preadv2: impl FnMut(libc::c_int) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let end = offset + len as u64;
        let is_sequential = self.last_read_end.swap(end, Relaxed) == offset;
        let is_cached = || {
            let count_cached = || page_cache::count_cached(file, offset, len);
            let from_mapping = mapping.and_then(|mapping| mapping.is_cached(offset, len));
            from_mapping.unwrap_or_else(|| {
                count_cached().is_none_or(|count| count == pages_of(offset, len).len())
            })
        };
        let result = match self.read_with_nowait(&mut preadv2) {
            Some(result) => result,
            None if self.is_on_tmpfs || is_cached() => preadv2(0),
            None => {
                fadvise(file, offset, NonZeroU64::new(len as u64), Advice::WillNeed)?;
                Err(ErrorKind::WouldBlock.into())
            }
        };
        if is_sequential
            && result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        {
            self.read_ahead(file, end);
        }
        result
    }

    /// Returns `None` if the file system does not support RWF_NOWAIT.
    fn read_with_nowait(
        &self,
        preadv2: impl FnOnce(libc::c_int) -> io::Result<usize>,
    ) -> Option<io::Result<usize>> {
        if self.is_nowait_unsupported.load(Relaxed) {
            return None;
        }
        match preadv2(libc::RWF_NOWAIT) {
            // Linux 5.9 and 5.10 may return 0 before the end of the file (readv(2), BUGS).
            Ok(0) => Some(Err(ErrorKind::WouldBlock.into())),
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
                self.is_nowait_unsupported.store(true, Relaxed);
                None
            }
            result => Some(result),
        }
    }

    /// Starts to read ahead from `start`, unless at least half of that range has been requested already.
    fn read_ahead(&self, file: &File, start: u64) {
        let requested = self.read_ahead_end.load(Relaxed).checked_sub(start);
        if requested.is_some_and(|len| (READ_AHEAD / 2..=READ_AHEAD).contains(&len)) {
            return;
        }
        self.read_ahead_end.store(start + READ_AHEAD, Relaxed);
        // Linux limits each call to what the disk accepts in one request.
        for offset in (start..start + READ_AHEAD).step_by(to_usize(CLUSTER / 2)) {
            let _ = fadvise(file, offset, NonZeroU64::new(CLUSTER / 2), Advice::WillNeed);
        }
    }
}
