//! The front end's log of the guest's pages that the device has written, for a migration.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use vhost_user_backend::bitmap::{AtomicBitmapMmap, BitmapReplace, MemRegionBitmap, MmapLogReg};
use vm_memory::GuestMemoryRegion;
use vm_memory::bitmap::{Bitmap, NewBitmap, WithBitmapSlice};

use crate::guard::Guard;
use crate::scsi::field::size;

/// The log has a bit for each of these.
const PAGE: u64 = 4096;

/// A log, and how many pages it is known to have bits for.
pub struct Bits {
    _guard: Guard,
    bytes: Arc<MmapLogReg>,
    pages: u64,
}

impl MemRegionBitmap for Bits {
    fn new<R: GuestMemoryRegion>(region: &R, bytes: Arc<MmapLogReg>) -> io::Result<Self> {
        // Only the crate knows the log's length. This fails if it ends before the region does.
        AtomicBitmapMmap::new(region, bytes.clone())?;
        let pages = region.last_addr().0 / PAGE + 1;
        // SAFETY: the guard is dropped before `bytes`, which has that many atomics.
        let guard = unsafe { Guard::new(bytes[0].as_ptr(), size(pages.div_ceil(8))) }?;
        Ok(Self { _guard: guard, bytes, pages })
    }
}

#[derive(Default)]
pub struct DirtyLog {
    is_on: AtomicBool,
    bits: Mutex<Option<Bits>>,
    /// The number of pages up to the end of the guest's memory.
    memory_pages: AtomicU64,
}

impl DirtyLog {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    pub fn set_on(&self, is_on: bool) {
        self.is_on.store(is_on, Ordering::Relaxed);
    }

    pub fn set_memory_end(&self, last_address: u64) {
        self.memory_pages.store(last_address / PAGE + 1, Ordering::Relaxed);
    }

    fn adopt(&self, new: Bits) {
        let mut bits = self.bits.lock();
        if bits
            .as_ref()
            .is_none_or(|old| !Arc::ptr_eq(&old.bytes, &new.bytes) || old.pages < new.pages)
        {
            *bits = Some(new);
        }
    }

    /// Hears of a region of memory, for which the front end may have made room in the log already.
    pub fn hook(self: &Arc<Self>, region: &impl GuestMemoryRegion, hook: &LogHook) {
        hook.0.get_or_init(|| self.clone());
        let bytes = self.bits.lock().as_ref().map(|bits| bits.bytes.clone());
        bytes
            .and_then(|bytes| Bits::new(region, bytes).ok())
            .into_iter()
            .for_each(|bits| self.adopt(bits));
    }

    /// Marks guest addresses, after they have been written.
    pub fn mark(&self, addresses: Range<u64>) {
        let Some(Bits { bytes, pages, .. }) = &*self.bits.lock() else { return };
        for page in addresses.start / PAGE..addresses.end.div_ceil(PAGE).min(*pages) {
            bytes[size(page / 8)].fetch_or(1 << (page % 8), Ordering::Release);
        }
    }
}

/// Stands where vm-memory has a region's bitmap, since that is whom the crate gives the log. It marks
/// nothing itself: most writes go through pointers, and the rest would pay for it with logging off.
#[derive(Clone, Default)]
pub struct LogHook(OnceLock<Arc<DirtyLog>>);

impl BitmapReplace for LogHook {
    type InnerBitmap = Bits;

    /// The crate passes a new log to one region after another. The old log stays in use until the
    /// last of them, which is the first to show that the new log has a bit for every page.
    fn replace(&self, bits: Bits) {
        let covers_all =
            |log: &&Arc<DirtyLog>| bits.pages >= log.memory_pages.load(Ordering::Relaxed);
        self.0.get().filter(covers_all).inspect(|log| log.adopt(bits));
    }
}

impl WithBitmapSlice<'_> for LogHook {
    type S = ();
}

impl Bitmap for LogHook {
    fn mark_dirty(&self, _: usize, _: usize) {}

    fn dirty_at(&self, _: usize) -> bool {
        false
    }

    fn slice_at(&self, _: usize) {}
}

impl NewBitmap for LogHook {
    fn with_len(_: usize) -> Self {
        Self::default()
    }
}
