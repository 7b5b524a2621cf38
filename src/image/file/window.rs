//! Reading the file through a mapping, which is nearly three times as fast as a system call.
//!
//! Only pages that were seen to be in the page cache are read this way, so that a read does not wait
//! for the disk. They stay the kernel's to reclaim, so what was seen is forgotten from time to time,
//! and as soon as a read is found to have waited.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};

use vm_memory::{FileOffset, MmapRegion, mmap::MmapRegionBuilder};

use crate::guest_memory::sigbus::GuardedMapping;
use crate::prefetch::{LINE, Source, prefetch};
use crate::scsi::field::size;

/// The window covers this much of the file, which bounds its page tables at 128 MiB.
const LEN: usize = 64 << 30;
/// The pages that one word of the bitmap has.
const GROUP: usize = 64;
/// The groups that one page table has.
const TABLE: usize = 8;
/// A thread asks whether it has waited for the disk once in this many reads.
const READS_PER_CHECK: u32 = 128;
/// A read of up to this many bytes is over before the processor has noticed which way it goes.
const SHORT_READ: usize = 8 << 10;
/// A foreseen read has its first lines fetched at once, which also finds its page.
const FIRST_LINES: usize = 4;

thread_local! {
    /// This thread's reads since it last asked, and its major faults at that time.
    static FAULTS: Cell<(u32, i64)> = const { Cell::new((0, 0)) };
    /// Where the reads that this thread expects will start, in order. These are only hints.
    static FORESEEN: RefCell<VecDeque<*const u8>> = const { RefCell::new(VecDeque::new()) };
}

pub struct Window {
    region: GuardedMapping,
    page_shift: u32,
    /// A bit for each page that was seen in the cache. It takes memory only where it is written.
    seen: MmapRegion,
    /// No word from this one on has a bit.
    top: AtomicUsize,
    /// For each page table, a bit for each group that has been mapped. Doing that again is as slow.
    populated: Box<[AtomicU8]>,
}

/// Whether this thread has waited for a page since it last asked.
#[inline]
fn has_waited() -> bool {
    let (reads, before) = FAULTS.get();
    if reads < READS_PER_CHECK {
        FAULTS.set((reads + 1, before));
        return false;
    }
    // SAFETY: the struct has only numbers, and the call only fills it in.
    let faults = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage);
        usage.ru_majflt
    };
    FAULTS.set((0, faults));
    faults != before
}

/// Where the read that is expected after the one at `start` begins.
#[inline]
fn foreseen_after(start: *const u8) -> Option<*const u8> {
    FORESEEN.with_borrow_mut(|starts| {
        starts.drain(..=starts.iter().position(|&other| other == start)?);
        starts.front().copied()
    })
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
        let region = GuardedMapping::new(region.into())?;
        let page_shift = rustix::param::page_size().ilog2();
        let seen = MmapRegion::new((LEN >> page_shift) / 8).map_err(io::Error::other)?;
        let populated = (0..(LEN >> page_shift) / GROUP / TABLE).map(|_| 0.into()).collect();
        Ok(Self { region, page_shift, seen, top: 0.into(), populated })
    }

    #[inline]
    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned, starts as zeros, lives as long as `self` and has no other use.
        unsafe { std::slice::from_raw_parts(self.seen.as_ptr().cast(), self.seen.size() / 8) }
    }

    #[inline]
    fn pages(&self, offset: u64, len: usize) -> Range<usize> {
        let last = size(offset).saturating_add(len.max(1) - 1);
        size(offset) >> self.page_shift..(last >> self.page_shift) + 1
    }

    /// Whether these bytes were seen in the cache.
    #[inline]
    pub fn knows(&self, offset: u64, len: usize) -> bool {
        let is_seen = |page: usize| {
            self.words()
                .get(page / GROUP)
                .is_some_and(|word| word.load(Relaxed) >> (page % GROUP) & 1 != 0)
        };
        self.pages(offset, len).all(is_seen)
    }

    /// Hears where this thread's next reads will start.
    pub fn foresee(&self, offsets: impl Iterator<Item = u64>) {
        let known = offsets.filter(|&offset| self.knows(offset, 1));
        FORESEEN.with_borrow_mut(|starts| {
            starts.clear();
            starts.extend(known.map(|offset| self.pointer_to(offset)));
            for start in starts {
                (0..FIRST_LINES).for_each(|line| prefetch(start.wrapping_add(line * LINE)));
            }
        });
    }

    #[inline]
    fn pointer_to(&self, offset: u64) -> *const u8 {
        self.region.as_ptr().wrapping_add(size(offset))
    }

    /// Lets `copy` read `len` bytes, if they are known. Says whether that gave the file's.
    #[inline]
    pub fn read(&self, offset: u64, len: usize, copy: impl FnOnce(Source)) -> bool {
        if !self.knows(offset, len) {
            return false;
        }
        let bytes = self.pointer_to(offset);
        copy(Source { bytes, next: foreseen_after(bytes).filter(|_| len <= SHORT_READ) });
        if has_waited() {
            self.forget();
        }
        self.region.is_intact()
    }

    /// Looks at which of the pages around these bytes the cache has.
    pub fn look(&self, offset: u64, len: usize) {
        let pages = self.pages(offset, len);
        for group in pages.start / GROUP..pages.end.div_ceil(GROUP).min(self.words().len()) {
            // Where the cache has much, mapping all that in order costs a fraction of the faults.
            let table = group / TABLE * TABLE..(group / TABLE + 1) * TABLE;
            if self.look_at(group) {
                table
                    .filter(|&other| other == group || self.look_at(other))
                    .for_each(|full| self.populate(full));
            }
        }
    }

    /// Says whether the cache has all of a group.
    fn look_at(&self, group: usize) -> bool {
        let ((start, len), mut cached) = (self.bytes_of(group), [0u8; GROUP]);
        // SAFETY: the call touches only `cached`, which has a byte for each page that it is asked about.
        unsafe { libc::mincore(start, len, cached.as_mut_ptr()) };
        let bits = cached.iter().rfold(0, |bits, page| bits << 1 | u64::from(page & 1));
        self.top.fetch_max(group + 1, Relaxed);
        self.words()[group].store(bits, Relaxed);
        bits == u64::MAX
    }

    /// Before Linux 5.14 this fails, and the pages are mapped as they are read.
    fn populate(&self, group: usize) {
        let bit = 1 << (group % TABLE);
        if self.populated[group / TABLE].fetch_or(bit, Relaxed) & bit != 0 {
            return;
        }
        let (start, len) = self.bytes_of(group);
        // SAFETY: the range is in the mapping, and no byte of it changes.
        unsafe { libc::madvise(start, len, libc::MADV_POPULATE_READ) };
    }

    fn bytes_of(&self, group: usize) -> (*mut libc::c_void, usize) {
        let len = GROUP << self.page_shift;
        (self.region.as_ptr().wrapping_add(group * len).cast(), len)
    }

    /// Whether the page cache has these bytes, if the window shows them.
    pub fn has(&self, offset: u64, len: usize) -> Option<bool> {
        let (start, end) = (size(offset), size(offset).saturating_add(len));
        let start = start - start % rustix::param::page_size();
        (end <= LEN).then(|| is_all(self.region.as_ptr().wrapping_add(start), end - start, true))
    }

    /// The host may have evicted pages. Those that it has not stay mapped, and are soon seen again.
    pub fn forget(&self) {
        let words = self.words()[..self.top.load(Relaxed)].iter();
        words.filter(|word| word.load(Relaxed) != 0).for_each(|word| word.store(0, Relaxed));
    }

    /// Lets go of every page, so that it can be dropped from the cache.
    pub fn empty(&self) {
        self.forget();
        self.populated.iter().for_each(|groups| groups.store(0, Relaxed));
        // SAFETY: dropping the pages of a shared mapping changes no byte, even under a reader.
        unsafe { libc::madvise(self.region.as_ptr().cast(), LEN, libc::MADV_DONTNEED) };
    }
}
