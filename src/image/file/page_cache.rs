//! Asks Linux what the page cache holds, and gives it advice. std and rustix have no safe form of these calls.

#![allow(unsafe_code, reason = "makes system calls that have no safe wrapper")]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use rustix::param::page_size;
use vm_memory::{FileOffset, MmapRegion, mmap::MmapRegionBuilder};

use crate::guest_memory::sigbus::GuardedMapping;
use crate::scsi::field::to_usize;

/// The most pages that [`FileMapping::cached_pages`] reports on: one for each bit of its result.
pub const PAGES_PER_QUERY: usize = 64;

/// A shared, read-only mapping of a file. It may reach beyond the file's end.
pub struct FileMapping(Arc<MmapRegion>);

impl FileMapping {
    /// `offset` must be a multiple of the page size.
    pub fn new(file: &File, offset: u64, len: usize) -> io::Result<Self> {
        let builder = MmapRegionBuilder::new(len)
            .with_file_offset(FileOffset::new(file.try_clone()?, offset))
            .with_mmap_prot(libc::PROT_READ)
            .with_mmap_flags(libc::MAP_SHARED);
        Ok(Self(builder.build().map_err(io::Error::other)?.into()))
    }

    /// The same mapping, for reading the file's data.
    pub fn guarded(&self) -> io::Result<GuardedMapping> {
        GuardedMapping::new(self.0.clone())
    }

    /// The address and the length of the part of `pages` that lies in the mapping.
    fn locate(&self, pages: Range<usize>) -> (*mut libc::c_void, usize) {
        let [start, end] = [pages.start, pages.end]
            .map(|page| page.saturating_mul(page_size()).min(self.0.size()));
        (self.0.as_ptr().wrapping_add(start).cast(), end.saturating_sub(start))
    }

    /// Returns a bit for each of the first [`PAGES_PER_QUERY`] of `pages`, which is set if the page is cached.
    pub fn cached_pages(&self, pages: Range<usize>) -> Option<u64> {
        let (start, len) = self.locate(pages.start..pages.end.min(pages.start + PAGES_PER_QUERY));
        let mut states = [0; PAGES_PER_QUERY];
        // SAFETY: mincore(2) writes only to `states`, which has a byte for each page in the range.
        let result = unsafe { libc::mincore(start, len, states.as_mut_ptr()) };
        (result == 0)
            .then(|| states.iter().rfold(0, |bits, state| bits << 1 | u64::from(state & 1)))
    }

    /// Counts the cached pages among `pages`.
    pub fn count_cached(&self, pages: Range<usize>) -> Option<usize> {
        let count = |first| Some(self.cached_pages(first..pages.end)?.count_ones() as usize);
        pages.clone().step_by(PAGES_PER_QUERY).map(count).sum()
    }

    /// Fills the page table for `pages`. Before Linux 5.14 this does nothing, and each first read has a page fault.
    pub fn populate(&self, pages: Range<usize>) {
        self.advise(pages, libc::MADV_POPULATE_READ);
    }

    /// Empties the page table. Linux does not drop a page from the cache on request while the page is in one.
    pub fn depopulate(&self) {
        self.advise(0..usize::MAX, libc::MADV_DONTNEED);
    }

    fn advise(&self, pages: Range<usize>, advice: libc::c_int) {
        let (start, len) = self.locate(pages);
        // SAFETY: the range is in a shared mapping, where neither kind of advice changes a byte.
        unsafe { libc::madvise(start, len, advice) };
    }
}

/// The numbers of the pages that hold `len` bytes at `offset`, or at least one byte.
#[inline]
pub fn pages_of(offset: u64, len: usize) -> Range<usize> {
    let (last, shift) =
        (to_usize(offset).saturating_add(len.max(1) - 1), page_size().trailing_zeros());
    to_usize(offset) >> shift..(last >> shift) + 1
}

/// Counts the cached pages among those that hold these bytes, through a temporary mapping.
pub fn count_cached(file: &File, offset: u64, len: usize) -> Option<usize> {
    let pages = pages_of(offset, len);
    let mapping =
        FileMapping::new(file, (pages.start * page_size()) as u64, pages.len() * page_size());
    mapping.ok()?.count_cached(0..pages.len())
}

/// Whether these bytes are certainly cached. This is one quick call, but it always returns false before Linux 6.5 and
/// on overlayfs.
pub fn is_certainly_cached(file: &File, offset: u64, len: usize) -> bool {
    /// The libc crate has no name for cachestat(2) on most architectures.
    const CACHESTAT: libc::c_long = libc::SYS_openat2 + 14;
    let (range, mut counts) = ([offset, len as u64], [0u64; 5]);
    // SAFETY: cachestat(2) reads two numbers and writes five.
    let result = unsafe {
        libc::syscall(CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0)
    };
    let [cached_pages, ..] = counts;
    result == 0 && to_usize(cached_pages) == pages_of(offset, len).len()
}

/// The number of this thread's page faults that have waited for the disk.
pub fn major_faults() -> libc::c_long {
    // SAFETY: the struct contains only numbers, and the call only fills it in.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage);
        usage.ru_majflt
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn a_page_that_was_never_written_is_not_certainly_cached() {
        let (file, page) = (tempfile::tempfile().unwrap(), page_size());
        file.set_len(1 << 30).unwrap();
        file.write_all_at(&vec![1; 2 * page], 0).unwrap();
        assert!(!is_certainly_cached(&file, 1 << 29, page));
        assert!(!is_certainly_cached(&file, 0, 1 << 29));
        // Where the call works at all, it counts the pages at both ends.
        assert_eq!(is_certainly_cached(&file, 512, page), is_certainly_cached(&file, 0, page));
    }
}
