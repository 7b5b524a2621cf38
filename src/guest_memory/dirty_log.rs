//! The dirty page log, in which a back end marks the guest's pages that it writes during a live migration.

#![allow(unsafe_code, reason = "guards a mapping that vhost-user-backend owns")]

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use vhost_user_backend::bitmap::{AtomicBitmapMmap, BitmapReplace, MemRegionBitmap, MmapLogReg};
use vm_memory::GuestMemoryRegion;
use vm_memory::bitmap::{Bitmap, NewBitmap, WithBitmapSlice};

use super::sigbus::Guard;

/// The log has one bit for each page of this size, whatever the host machine's page size is.
const PAGE_LEN: u64 = 4096;

/// The bitmap that the front end has shared.
pub struct DirtyBitmap {
    /// Keeps the process alive if the front end truncates the bitmap's file. It must be dropped before `bytes`.
    _guard: Guard,
    bytes: Arc<MmapLogReg>,
    /// The bitmap is known to have bits for at least this many pages.
    pages: u64,
}

impl MemRegionBitmap for DirtyBitmap {
    fn new<R: GuestMemoryRegion>(region: &R, bytes: Arc<MmapLogReg>) -> io::Result<Self> {
        // `MmapLogReg` does not reveal its length. But this call fails if the bitmap is too short for the region.
        AtomicBitmapMmap::new(region, bytes.clone())?;
        let pages = region.last_addr().0 / PAGE_LEN + 1;
        let len = pages.div_ceil(8).try_into().map_err(io::Error::other)?;
        // SAFETY: `bytes` is a mapping of at least `len` atomics, and is dropped after the guard.
        let guard = unsafe { Guard::new(bytes[0].as_ptr(), len) }?;
        Ok(Self { _guard: guard, bytes, pages })
    }
}

/// The dirty page log of one connection. All versions of the memory table share it.
#[derive(Default)]
pub struct DirtyLog {
    is_on: AtomicBool,
    bitmap: Mutex<Option<DirtyBitmap>>,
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

    pub(super) fn set_memory_end(&self, last_address: u64) {
        self.memory_pages.store(last_address / PAGE_LEN + 1, Ordering::Relaxed);
    }

    /// Switches to `new`, if it is another bitmap or is known to cover more pages.
    fn update_bitmap(&self, new: DirtyBitmap) {
        let mut bitmap = self.bitmap.lock();
        let is_outdated =
            |old: &DirtyBitmap| !Arc::ptr_eq(&old.bytes, &new.bytes) || old.pages < new.pages;
        if bitmap.as_ref().is_none_or(is_outdated) {
            *bitmap = Some(new);
        }
    }

    /// Connects a new memory region to this log. The current bitmap may already be long enough for the region.
    pub(super) fn add_region(
        self: &Arc<Self>,
        region: &impl GuestMemoryRegion,
        hook: &DirtyLogHook,
    ) {
        hook.0.get_or_init(|| self.clone());
        let bytes = self.bitmap.lock().as_ref().map(|bitmap| bitmap.bytes.clone());
        if let Some(Ok(bitmap)) = bytes.map(|bytes| DirtyBitmap::new(region, bytes)) {
            self.update_bitmap(bitmap);
        }
    }

    /// Marks a range of guest addresses as dirty. Call this after the write, not before.
    pub fn mark(&self, addresses: Range<u64>) {
        let Some(DirtyBitmap { bytes, pages, .. }) = &*self.bitmap.lock() else { return };
        for page in addresses.start / PAGE_LEN..addresses.end.div_ceil(PAGE_LEN).min(*pages) {
            let Ok(index) = usize::try_from(page / 8) else { return };
            bytes[index].fetch_or(1 << (page % 8), Ordering::Release);
        }
    }
}

/// Takes the place of a region's bitmap in vm-memory, because that is where vhost-user-backend delivers the log.
///
/// It only passes the log on to [`DirtyLog`], and marks nothing itself. vm-memory's own marking would miss the data
/// that the kernel writes in `preadv`, and would slow down every access while logging is off.
#[derive(Clone, Default)]
pub struct DirtyLogHook(OnceLock<Arc<DirtyLog>>);

impl BitmapReplace for DirtyLogHook {
    type InnerBitmap = DirtyBitmap;

    /// vhost-user-backend passes a new bitmap to one region after another. The old bitmap stays in use until the
    /// call for the last region, because only that call shows that the new bitmap covers all of the memory.
    fn replace(&self, bitmap: DirtyBitmap) {
        if let Some(log) = self.0.get()
            && bitmap.pages >= log.memory_pages.load(Ordering::Relaxed)
        {
            log.update_bitmap(bitmap);
        }
    }
}

impl WithBitmapSlice<'_> for DirtyLogHook {
    type S = ();
}

impl Bitmap for DirtyLogHook {
    fn mark_dirty(&self, _: usize, _: usize) {}

    fn dirty_at(&self, _: usize) -> bool {
        false
    }

    fn slice_at(&self, _: usize) {}
}

impl NewBitmap for DirtyLogHook {
    fn with_len(_: usize) -> Self {
        Self::default()
    }
}
