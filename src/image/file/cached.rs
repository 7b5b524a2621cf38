//! Reading a file only if that means no wait for the disk, on file systems that can tell and on
//! those that cannot.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::num::NonZeroU64;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use rustix::fs::{Advice, fadvise, fstatfs};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::syscalls;
use super::window::{Window, is_all};
use crate::image::format::layout::CLUSTER;
use crate::scsi::field::size;

/// How far a stream of reads that misses the cache is read ahead.
const READ_AHEAD: u64 = 2 << 20;

pub struct CachedReads {
    /// The file system refuses RWF_NOWAIT, as overlayfs does.
    cannot_tell: AtomicBool,
    /// On tmpfs there is no disk to wait for, and a hole would never look cached.
    in_memory: bool,
    /// Where the last read ended, and the last reading ahead.
    last_end: AtomicU64,
    ahead: AtomicU64,
}

impl CachedReads {
    pub fn new(file: &File) -> Self {
        let in_memory = fstatfs(file).is_ok_and(|system| system.f_type == libc::TMPFS_MAGIC);
        Self { cannot_tell: AtomicBool::new(false), in_memory, last_end: 0.into(), ahead: 0.into() }
    }

    /// Reads what the page cache has, or sets the disk going and fails with `WouldBlock`.
    ///
    /// # Safety
    /// The segments must be valid for writing.
    pub unsafe fn read(
        &self,
        file: &File,
        window: Option<&Window>,
        offset: u64,
        segments: &[libc::iovec],
    ) -> io::Result<usize> {
        let len: usize = segments.iter().map(|segment| segment.iov_len).sum();
        let end = offset + len as u64;
        let is_in_stream = self.last_end.swap(end, Relaxed) == offset;
        // SAFETY: the caller vouches for the segments.
        let read = unsafe { self.try_read(file, window, offset, segments, len) };
        let is_under_way = self
            .ahead
            .load(Relaxed)
            .checked_sub(end)
            .is_some_and(|left| (READ_AHEAD / 2..=READ_AHEAD).contains(&left));
        if is_in_stream
            && !is_under_way
            && read.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        {
            self.ahead.store(end + READ_AHEAD, Relaxed);
            // Each call reads no more than the disk takes at once.
            for start in (end..end + READ_AHEAD).step_by(size(CLUSTER / 2)) {
                let _ = fadvise(file, start, NonZeroU64::new(CLUSTER / 2), Advice::WillNeed);
            }
        }
        read
    }

    /// # Safety
    /// The segments, of `len` bytes, must be valid for writing.
    unsafe fn try_read(
        &self,
        file: &File,
        window: Option<&Window>,
        offset: u64,
        segments: &[libc::iovec],
        len: usize,
    ) -> io::Result<usize> {
        // SAFETY: the caller vouches for the segments.
        let read = |flags| unsafe { syscalls::read(file, offset, segments, flags) };
        if !self.cannot_tell.load(Relaxed) {
            match read(libc::RWF_NOWAIT) {
                // Linux 5.9 and 5.10 may say so in mid-file (readv(2), BUGS).
                Ok(0) => return Err(ErrorKind::WouldBlock.into()),
                Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
                    self.cannot_tell.store(true, Relaxed);
                }
                result => return result,
            }
        }

        let cached =
            || window.and_then(|it| it.has(offset, len)).or_else(|| has(file, offset, len));
        if self.in_memory || cached().unwrap_or(true) {
            return read(0);
        }
        fadvise(file, offset, NonZeroU64::new(len as u64), Advice::WillNeed)?;
        Err(ErrorKind::WouldBlock.into())
    }
}

/// Whether the page cache surely has these bytes, for the price of one quick call. That came with Linux 6.5, and
/// sees nothing through overlayfs.
pub fn is_known_to_have(file: &File, offset: u64, len: usize) -> bool {
    /// The libc crate has no name for it on most architectures.
    const CACHESTAT: libc::c_long = libc::SYS_openat2 + 14;
    let (range, mut counts, page) =
        ([offset, len as u64], [0u64; 5], rustix::param::page_size() as u64);
    // SAFETY: cachestat(2) reads two numbers and writes five, the first of which counts the cached pages.
    let result = unsafe {
        libc::syscall(CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0)
    };
    result == 0 && counts[0] == (offset + len as u64).div_ceil(page) - offset / page
}

/// Whether the page cache has these bytes, if the file can be mapped to find that out.
fn has(file: &File, offset: u64, len: usize) -> Option<bool> {
    look(file, offset, len, true)
}

/// Likewise, whether it has none of them.
pub fn lacks(file: &File, offset: u64, len: usize) -> Option<bool> {
    look(file, offset, len, false)
}

fn look(file: &File, offset: u64, len: usize, resident: bool) -> Option<bool> {
    let skipped = offset % rustix::param::page_size() as u64;
    let (nowhere, len) = (std::ptr::null_mut(), size(skipped) + len);
    // SAFETY: the mapping is new, nothing reads it, and it is gone before this returns.
    unsafe {
        let start =
            mmap(nowhere, len, ProtFlags::READ, MapFlags::SHARED, file, offset - skipped).ok()?;
        let is_so = is_all(start.cast(), len, resident);
        munmap(start, len).ok().map(|()| is_so)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn the_quick_look_claims_no_page_that_was_never_written() {
        let (file, page) = (tempfile::tempfile().unwrap(), rustix::param::page_size());
        file.set_len(1 << 30).unwrap();
        file.write_all_at(&vec![1; 2 * page], 0).unwrap();
        assert!(!is_known_to_have(&file, 1 << 29, page));
        assert!(!is_known_to_have(&file, 0, 1 << 29));
        // Where the call works at all, it counts the pages at both ends.
        assert_eq!(is_known_to_have(&file, 512, page), is_known_to_have(&file, 0, page));
    }
}
