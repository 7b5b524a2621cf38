//! Reading the busiest parts of the file through a mapping, which spares a system call.
//!
//! Only chunks that were seen to be in the page cache are read this way, so that a read does not
//! wait for the disk.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use vm_memory::{FileOffset, MmapRegion, mmap::MmapRegionBuilder};

use crate::guard::Guard;
use crate::scsi::field::size;

/// The window covers this much of the file.
const LEN: usize = 64 << 30;
/// The kernel maps this much at a fault.
const CHUNK: usize = 64 << 10;
/// Mapped pages count as the process's memory, so a busy set beyond 384 MiB is left to `preadv`.
const MAX_CHUNKS: usize = 6144;
/// Mapping a chunk costs several reads, so only one read in this many asks for it.
const SAMPLING: usize = 8;

pub struct Window {
    guard: Guard,
    region: MmapRegion,
    /// A bit for each chunk that is read through the mapping.
    hot: Vec<AtomicU64>,
    admitted: AtomicUsize,
    misses: AtomicUsize,
}

fn chunks(offset: u64, len: usize) -> Range<usize> {
    size(offset) / CHUNK..size(offset).saturating_add(len).div_ceil(CHUNK)
}

/// Whether the page cache has all of a mapping's `len` bytes from the page at `start` on or, unless
/// `resident`, none of them.
pub fn is_all(start: *mut u8, len: usize, resident: bool) -> bool {
    const PAGES: usize = 64;
    let step = PAGES * rustix::param::page_size();
    (0..len).step_by(step).all(|at| {
        let (start, mut pages) = (start.wrapping_add(at).cast(), [u8::from(resident); PAGES]);
        // SAFETY: the call touches only `pages`, which has a byte for each page that it is asked about.
        let result = unsafe { libc::mincore(start, step.min(len - at), pages.as_mut_ptr()) };
        result == 0 && pages.iter().all(|page| (page & 1 != 0) == resident)
    })
}

impl Window {
    pub fn new(file: &File) -> io::Result<Self> {
        let region = MmapRegionBuilder::new(LEN)
            .with_file_offset(FileOffset::new(file.try_clone()?, 0))
            .with_mmap_prot(libc::PROT_READ)
            .with_mmap_flags(libc::MAP_SHARED)
            .build()
            .map_err(io::Error::other)?;
        // SAFETY: the guard is dropped before the region, which is read only through pointers.
        let guard = unsafe { Guard::new(region.as_ptr(), LEN) }?;
        let hot = std::iter::repeat_with(AtomicU64::default).take(LEN / CHUNK / 64).collect();
        Ok(Self { guard, region, hot, admitted: 0.into(), misses: 0.into() })
    }

    fn is_hot(&self, chunk: usize) -> bool {
        self.hot.get(chunk / 64).is_some_and(|word| word.load(Relaxed) >> (chunk % 64) & 1 != 0)
    }

    /// Lets `copy` read `len` bytes from a pointer, if they are hot. Says whether that gave the file's.
    #[inline]
    pub fn read(&self, offset: u64, len: usize, copy: impl FnOnce(*const u8)) -> bool {
        if len == 0 || !chunks(offset, len).all(|chunk| self.is_hot(chunk)) {
            return false;
        }
        copy(self.region.as_ptr().wrapping_add(size(offset)));
        self.guard.is_intact()
    }

    /// Hears of a read that found its bytes in the page cache.
    pub fn note(&self, offset: u64, len: usize) {
        let misses = self.misses.load(Relaxed).wrapping_add(1);
        self.misses.store(misses, Relaxed);
        if !misses.is_multiple_of(SAMPLING) || self.admitted.load(Relaxed) > MAX_CHUNKS {
            return;
        }
        for chunk in chunks(offset, len).filter(|&at| !self.is_hot(at) && self.is_cached(at)) {
            if self.admitted.fetch_add(1, Relaxed) >= MAX_CHUNKS {
                return self.empty();
            }
            self.hot[chunk / 64].fetch_or(1 << (chunk % 64), Relaxed);
        }
    }

    fn is_cached(&self, chunk: usize) -> bool {
        self.has((chunk * CHUNK) as u64, CHUNK) == Some(true)
    }

    /// Whether the page cache has these bytes, if the window shows them.
    pub fn has(&self, offset: u64, len: usize) -> Option<bool> {
        let (start, end) = (size(offset), size(offset).saturating_add(len));
        let start = start - start % rustix::param::page_size();
        (end <= LEN).then(|| is_all(self.region.as_ptr().wrapping_add(start), end - start, true))
    }

    fn empty(&self) {
        self.hot.iter().for_each(|word| word.store(0, Relaxed));
        // SAFETY: dropping the pages of a shared mapping changes no byte, even under a reader.
        unsafe { libc::madvise(self.region.as_ptr().cast(), LEN, libc::MADV_DONTNEED) };
    }

    /// Starts afresh, since the host may have evicted pages and the guest moved on.
    pub fn forget(&self) {
        if self.admitted.swap(0, Relaxed) > 0 {
            self.empty();
        }
    }
}
