//! Guest memory, which the front end can shrink at any time.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use vm_memory::{
    Address, ByteValued, Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap,
    GuestMemoryRegion,
};

use super::buffer::Buffer;
use super::dirty_log::{DirtyLog, DirtyLogHook};
use super::sigbus::{self, GuardedMapping};

const REARRANGEMENT: Duration = Duration::from_secs(2);

pub type RegionMap = GuestMemoryMmap<DirtyLogHook>;

#[derive(Clone)]
struct Region {
    guest: u64,
    len: u64,
    host: usize,
    guard: Arc<GuardedMapping<DirtyLogHook>>,
}

impl Region {
    /// Where one of its guest addresses is in this process, and how many bytes it has from there on.
    #[inline]
    fn rest_from(&self, address: u64) -> (*mut u8, u64) {
        let offset = address - self.guest;
        (
            std::ptr::with_exposed_provenance_mut(
                self.host + usize::try_from(offset).unwrap_or(usize::MAX),
            ),
            self.len - offset,
        )
    }
}

/// One version of the memory table, which stays mapped as long as this lives.
#[derive(Default)]
pub struct MemoryTable {
    /// In the order of their guest addresses.
    regions: Vec<Region>,
    /// The index of the largest, which has most of what is looked for.
    largest: usize,
    /// Until then, a region that has been removed may be about to come back in other pieces.
    provisional_until: Option<Instant>,
    /// There is a newer version, which requests from now on may rely on.
    is_superseded: AtomicBool,
    pub map: Arc<RegionMap>,
    pub log: Arc<DirtyLog>,
}

impl MemoryTable {
    /// The version that follows this one.
    pub fn with_map(&self, map: Arc<RegionMap>) -> io::Result<Self> {
        let (mut regions, mut kept) = (Vec::new(), 0);
        for region in map.iter() {
            let (guest, len, host) =
                (region.start_addr().raw_value(), region.len(), region.as_ptr());
            if let Some(old) = self.region_at(guest).filter(|old| old.host == host.addr()) {
                regions.push(old.clone());
                kept += 1;
                continue;
            }
            self.log.add_region(region, (**region).bitmap());
            let guard = Arc::new(GuardedMapping::new(region.get_mmap())?);
            regions.push(Region { guest, len, host: host.expose_provenance(), guard });
        }
        self.log.set_memory_end(map.last_addr().0);
        let is_removal = kept == regions.len() && kept < self.regions.len();
        let provisional_until =
            is_removal.then(|| Instant::now() + REARRANGEMENT).or(self.provisional_until);
        self.is_superseded.store(true, Ordering::Release);
        Ok(Self {
            largest: (0..regions.len()).max_by_key(|&index| regions[index].len).unwrap_or(0),
            regions,
            provisional_until,
            is_superseded: false.into(),
            map,
            log: self.log.clone(),
        })
    }

    #[inline]
    pub fn is_superseded(&self) -> bool {
        self.is_superseded.load(Ordering::Acquire)
    }

    pub fn is_provisional(&self) -> bool {
        self.provisional_until.is_some_and(|end| Instant::now() < end)
    }

    #[inline]
    fn region_at(&self, address: u64) -> Option<&Region> {
        let has_it = |region: &&Region| address.wrapping_sub(region.guest) < region.len;
        self.regions.get(self.largest).filter(has_it).or_else(|| {
            self.regions[..self.regions.partition_point(|region| region.guest <= address)]
                .last()
                .filter(has_it)
        })
    }

    /// Where `len` bytes are in this process, if they lie in one region.
    #[inline]
    fn pointer_to(&self, address: u64, len: usize) -> Option<*const u8> {
        let (pointer, room) = self.region_at(address)?.rest_from(address);
        (room >= len as u64).then_some(pointer.cast_const())
    }

    #[inline]
    pub fn load<T: ByteValued>(&self, address: u64) -> Option<T> {
        #[repr(C, packed)]
        struct Unaligned<T>(T);
        match self.pointer_to(address, size_of::<T>()) {
            // SAFETY: the bytes lie in a mapping that `self.map` keeps, and any bytes are a `T`.
            Some(pointer) => Some(unsafe { pointer.cast::<Unaligned<T>>().read_volatile() }.0),
            None => self.map.read_obj(GuestAddress(address)).ok(),
        }
    }

    pub fn is_intact(&self) -> bool {
        sigbus::all_are_intact() || self.regions.iter().all(|region| region.guard.is_intact())
    }

    /// Logs all of a buffer as written.
    pub fn mark(&self, buffer: &Buffer) {
        for segment in buffer.segments(0..buffer.len()) {
            // A segment may run on from one mapping into the next.
            let (start, end) = (segment.iov_base.addr(), segment.iov_base.addr() + segment.iov_len);
            for Region { guest, len, host, .. } in &self.regions {
                let [start, end] =
                    [start, end].map(|at| guest + (at.saturating_sub(*host) as u64).min(*len));
                if start < end {
                    self.log.mark(start..end);
                }
            }
        }
    }

    /// The device and inode numbers of the file that holds a guest address. They distinguish one VM from another.
    pub fn file_at(&self, address: u64) -> Option<(u64, u64)> {
        let region = self.map.find_region(GuestAddress(address))?;
        let metadata = region.file_offset()?.file().metadata().ok()?;
        Some((metadata.dev(), metadata.ino()))
    }

    /// Adds a range of guest addresses to `buffer`, and says whether all of it is memory.
    ///
    /// # Safety
    /// `self` must live as long as `buffer` is used.
    pub unsafe fn resolve(&self, mut address: u64, mut len: u64, buffer: &mut Buffer) -> bool {
        while len > 0 {
            let Some(region) = self.region_at(address) else {
                return false;
            };
            let (pointer, room) = region.rest_from(address);
            let part = len.min(room);
            // SAFETY: the range lies in a mapping that `self.map` keeps, for as long as the caller says.
            unsafe { buffer.push(pointer, usize::try_from(part).unwrap_or(0)) };
            (address, len) = (address.wrapping_add(part), len - part);
        }
        true
    }
}
