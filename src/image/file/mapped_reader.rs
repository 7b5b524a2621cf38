//! Reads the image file through a memory mapping, which is nearly three times as fast as a system call.
//!
//! A read from a page that is not in the page cache would block the thread in a page fault. So this reads only pages
//! that it has seen in the cache, and keeps a bitmap of them. Linux may evict those pages at any time. So the bitmap is
//! cleared periodically, and also as soon as a read is found to have waited for the disk.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};

use rustix::param::page_size;
use vm_memory::{MmapRegion, VolatileMemory, VolatileSlice};

use super::cpu_cache;
use super::page_cache::{FileMapping, PAGES_PER_QUERY, major_faults, pages_of};
use crate::guest_memory::sigbus::GuardedMapping;
use crate::scsi::field::to_usize;

/// The mapping covers this much of the file, which limits its page tables to 128 MiB.
const MAPPED_LEN: usize = 64 << 30;
/// A group is the pages of one word of the bitmap.
const PAGES_PER_GROUP: usize = PAGES_PER_QUERY;
/// With 4 KiB pages, one of the CPU's page tables maps 512 pages.
const GROUPS_PER_PAGE_TABLE: usize = 8;
/// A thread checks its count of major page faults once in this many reads.
const READS_PER_CHECK: u32 = 128;

pub struct MappedReader {
    mapping: FileMapping,
    /// The same memory as `mapping`, guarded so that a SIGBUS fails the read and does not kill the process.
    data: GuardedMapping,
    /// One bit for each page that was seen in the cache. An anonymous mapping uses memory only where it is written.
    bitmap: MmapRegion,
    /// All the words of the bitmap from this index on are zero.
    bitmap_end: AtomicUsize,
    /// For each page table, one bit for each group that has been populated. Populating a group again is just as slow.
    populated: Box<[AtomicU8]>,
}

impl MappedReader {
    pub fn new(file: &File) -> io::Result<Self> {
        let mapping = FileMapping::new(file, 0, MAPPED_LEN)?;
        let groups = MAPPED_LEN / page_size() / PAGES_PER_GROUP;
        Ok(Self {
            data: mapping.guarded()?,
            mapping,
            bitmap: MmapRegion::new(groups * size_of::<u64>()).map_err(io::Error::other)?,
            bitmap_end: 0.into(),
            populated: (0..groups / GROUPS_PER_PAGE_TABLE).map(|_| 0.into()).collect(),
        })
    }

    /// The bitmap's word for a group, if the mapping includes the group.
    #[inline]
    fn word(&self, group: usize) -> Option<&AtomicU64> {
        self.bitmap.get_atomic_ref(group * size_of::<u64>()).ok()
    }

    /// Whether these bytes have been seen in the cache.
    #[inline]
    pub fn was_seen_cached(&self, offset: u64, len: usize) -> bool {
        pages_of(offset, len).all(|page| {
            let word = self.word(page / PAGES_PER_GROUP);
            word.is_some_and(|word| word.load(Relaxed) >> (page % PAGES_PER_GROUP) & 1 != 0)
        })
    }

    /// Asks Linux whether these bytes are in the cache. Returns `None` if they lie beyond the mapping.
    pub fn is_cached(&self, offset: u64, len: usize) -> Option<bool> {
        let pages = pages_of(offset, len);
        let is_mapped = to_usize(offset).saturating_add(len) <= MAPPED_LEN;
        is_mapped.then(|| self.mapping.count_cached(pages.clone()) == Some(pages.len()))
    }

    /// Passes `len` bytes to `copy`, if they have been seen in the cache. Returns true if `copy` got the file's data.
    #[inline]
    pub fn read(&self, offset: u64, len: usize, copy: impl FnOnce(VolatileSlice)) -> bool {
        let slice = self.data.get_slice(to_usize(offset), len).ok();
        let Some(slice) = slice.filter(|_| self.was_seen_cached(offset, len)) else { return false };
        copy(slice);
        if has_waited_for_disk() {
            self.clear_bitmap();
        }
        self.data.is_intact()
    }

    /// Makes the CPU start to load the first bytes at each offset.
    pub fn prefetch(&self, offsets: impl Iterator<Item = u64>) {
        cpu_cache::prefetch(
            offsets.map(|offset| self.data.as_ptr().wrapping_add(to_usize(offset)).cast_const()),
        );
    }

    /// Updates the bitmap for the pages around these bytes. Call this after a system call has read them.
    pub fn update_bitmap(&self, offset: u64, len: usize) {
        let pages = pages_of(offset, len);
        for group in pages.start / PAGES_PER_GROUP..pages.end.div_ceil(PAGES_PER_GROUP) {
            if !self.update_group(group) {
                continue;
            }
            // Much of this area is cached. Populating its page table at once is far cheaper than a fault for each read.
            let first = group - group % GROUPS_PER_PAGE_TABLE;
            (first..first + GROUPS_PER_PAGE_TABLE)
                .filter(|&other| other == group || self.update_group(other))
                .for_each(|cached_group| self.populate(cached_group));
        }
    }

    /// Returns true if all the pages of the group are cached.
    fn update_group(&self, group: usize) -> bool {
        let Some(word) = self.word(group) else { return false };
        let bits = self.mapping.cached_pages(pages_in(group)).unwrap_or(0);
        self.bitmap_end.fetch_max(group + 1, Relaxed);
        word.store(bits, Relaxed);
        bits == u64::MAX
    }

    fn populate(&self, group: usize) {
        let bit = 1 << (group % GROUPS_PER_PAGE_TABLE);
        if self.populated[group / GROUPS_PER_PAGE_TABLE].fetch_or(bit, Relaxed) & bit == 0 {
            self.mapping.populate(pages_in(group));
        }
    }

    /// Forgets which pages are cached. The pages that Linux has not evicted stay mapped, and are soon seen again.
    pub fn clear_bitmap(&self) {
        let words = (0..self.bitmap_end.load(Relaxed)).filter_map(|group| self.word(group));
        words.filter(|word| word.load(Relaxed) != 0).for_each(|word| word.store(0, Relaxed));
    }

    /// Unmaps every page, so that it can be dropped from the cache.
    pub fn release_pages(&self) {
        self.clear_bitmap();
        self.populated.iter().for_each(|groups| groups.store(0, Relaxed));
        self.mapping.depopulate();
    }
}

fn pages_in(group: usize) -> Range<usize> {
    group * PAGES_PER_GROUP..(group + 1) * PAGES_PER_GROUP
}

/// Counts a read. Once in [`READS_PER_CHECK`] reads, returns true if this thread has had a major page fault since the
/// last check.
#[inline]
fn has_waited_for_disk() -> bool {
    thread_local! {
        static READS: Cell<u32> = const { Cell::new(0) };
        static FAULTS: Cell<libc::c_long> = const { Cell::new(0) };
    }
    READS.set((READS.get() + 1) % READS_PER_CHECK);
    if READS.get() != 0 {
        return false;
    }
    let faults = major_faults();
    FAULTS.replace(faults) != faults
}
