//! The table that maps guest addresses to the memory regions that a VM has shared.

use std::io;
use std::iter::FusedIterator;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use vm_memory::guest_memory::GuestMemorySliceIterator;
use vm_memory::{
    Address, Bytes, GuestAddress, GuestMemory, GuestMemoryBackend, GuestMemoryError,
    GuestMemoryMmap, GuestMemoryRegion, GuestMemoryResult, GuestRegionMmap, Permissions,
    VolatileMemory, VolatileSlice,
};

use super::dirty_log::{DirtyLog, DirtyLogHook};
use super::sigbus::{self, GuardedMapping};

/// To change a region, QEMU removes it and then adds its new parts. It has this long to do so.
const REMAP_TIME: Duration = Duration::from_secs(2);

/// The regions as vhost-user-backend supplies them.
pub type RegionMap = GuestMemoryMmap<DirtyLogHook>;

#[derive(Clone)]
struct Region {
    guest_address: u64,
    mapping: Arc<GuardedMapping<DirtyLogHook>>,
}

/// A range of bytes in one region of a [`MemoryTable`].
#[derive(Clone, Copy)]
pub(super) struct Segment {
    /// The region's index in the table.
    pub region: usize,
    /// The offset in bytes from the start of the region.
    pub offset: usize,
    pub len: usize,
}

/// One version of a VM's memory table. Its regions stay mapped as long as it exists, even if the VM removes them.
#[derive(Default)]
pub struct MemoryTable {
    /// Sorted by guest address.
    regions: Vec<Region>,
    map: Arc<RegionMap>,
    /// The end of [`REMAP_TIME`] after the last removal of a region.
    remap_deadline: Option<Instant>,
    is_superseded: AtomicBool,
    pub dirty_log: Arc<DirtyLog>,
}

impl MemoryTable {
    /// Makes the version that replaces this one.
    pub fn next_version(&self, map: Arc<RegionMap>) -> io::Result<Self> {
        let (mut regions, mut unchanged) = (Vec::new(), 0);
        for region in map.iter() {
            let guest_address = region.start_addr().0;
            let old = self.segment_at(guest_address, 1).map(|start| &self.regions[start.region]);
            if let Some(old) = old.filter(|old| old.mapping.as_ptr() == region.as_ptr()) {
                regions.push(old.clone());
                unchanged += 1;
            } else {
                self.dirty_log.add_region(region, (**region).bitmap());
                let mapping = Arc::new(GuardedMapping::new(region.get_mmap())?);
                regions.push(Region { guest_address, mapping });
            }
        }
        self.dirty_log.set_memory_end(map.last_addr().0);
        let is_removal = unchanged == regions.len() && unchanged < self.regions.len();
        let remap_deadline =
            is_removal.then(|| Instant::now() + REMAP_TIME).or(self.remap_deadline);
        self.is_superseded.store(true, Ordering::Release);
        let dirty_log = self.dirty_log.clone();
        Ok(Self { regions, map, remap_deadline, is_superseded: false.into(), dirty_log })
    }

    /// Makes a copy of this table with one more region, above all the others, which holds `bytes` and is private to
    /// this process. Returns the copy and the region's guest address.
    pub fn with_private_region(&self, bytes: &[u8]) -> Option<(Self, u64)> {
        let address = self.map.last_addr().checked_add(1)?.checked_align_up(8)?;
        let region = GuestRegionMmap::from_range(address, bytes.len(), None).ok()?;
        let mapping = GuardedMapping::new(region.get_mmap()).ok()?.into();
        let regions = [&self.regions[..], &[Region { guest_address: address.0, mapping }]].concat();
        let table = Self { regions, ..Self::default() };
        table.write_slice(bytes, address).ok()?;
        Some((table, address.0))
    }

    /// Whether there is a newer version. New requests may point into regions that only the newer version has.
    #[inline]
    pub fn is_superseded(&self) -> bool {
        self.is_superseded.load(Ordering::Acquire)
    }

    /// Whether a region was removed so recently that an invalid address may be about to become valid again.
    pub fn may_be_remapping(&self) -> bool {
        self.remap_deadline.is_some_and(|deadline| Instant::now() < deadline)
    }

    /// Whether every access so far has reached the VM's memory. See [`sigbus`].
    pub fn is_intact(&self) -> bool {
        sigbus::all_are_intact() || self.regions.iter().all(|region| region.mapping.is_intact())
    }

    /// As many of `len` bytes at a guest address as lie in one region.
    #[inline]
    pub(super) fn segment_at(&self, address: u64, len: usize) -> Option<Segment> {
        let after = self.regions.partition_point(|region| region.guest_address <= address);
        let region = after.checked_sub(1)?;
        let Region { guest_address, mapping } = &self.regions[region];
        let offset = usize::try_from(address - guest_address).ok()?;
        (offset < mapping.size()).then(|| Segment {
            region,
            offset,
            len: len.min(mapping.size() - offset),
        })
    }

    #[inline]
    pub(super) fn slice(&self, segment: Segment) -> Option<VolatileSlice<'_>> {
        self.regions.get(segment.region)?.mapping.get_slice(segment.offset, segment.len).ok()
    }

    pub(super) fn mark_dirty(&self, segment: Segment) {
        let start = self.regions[segment.region].guest_address + segment.offset as u64;
        self.dirty_log.mark(start..start + segment.len as u64);
    }

    /// The device and inode numbers of the file that holds a guest address. They distinguish one VM from another.
    pub fn file_at(&self, address: u64) -> Option<(u64, u64)> {
        let region = self.map.find_region(GuestAddress(address))?;
        let metadata = region.file_offset()?.file().metadata().ok()?;
        Some((metadata.dev(), metadata.ino()))
    }
}

/// Lets virtio-queue, and vm-memory's `Bytes` methods, access guest addresses through the table.
impl GuestMemory for MemoryTable {
    type PhysicalMemory = RegionMap;
    type Bitmap = ();

    fn check_range(&self, address: GuestAddress, len: usize, _: Permissions) -> bool {
        Slices { table: self, address, len }.all(|slice| slice.is_ok())
    }

    #[inline]
    fn get_slices<'a>(
        &'a self,
        address: GuestAddress,
        len: usize,
        _: Permissions,
    ) -> GuestMemoryResult<impl GuestMemorySliceIterator<'a, ()>> {
        Ok(Slices { table: self, address, len })
    }
}

/// The slices that hold a range of guest addresses, one for each region. It ends after the first error.
struct Slices<'a> {
    table: &'a MemoryTable,
    address: GuestAddress,
    len: usize,
}

impl<'a> Iterator for Slices<'a> {
    type Item = GuestMemoryResult<VolatileSlice<'a>>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.len == 0 {
            return None;
        }
        let segment = self.table.segment_at(self.address.0, self.len);
        let Some(slice) = segment.and_then(|segment| self.table.slice(segment)) else {
            self.len = 0;
            return Some(Err(GuestMemoryError::InvalidGuestAddress(self.address)));
        };
        self.address.0 = self.address.0.wrapping_add(slice.len() as u64);
        self.len -= slice.len();
        Some(Ok(slice))
    }
}

impl FusedIterator for Slices<'_> {}

impl<'a> GuestMemorySliceIterator<'a, ()> for Slices<'a> {
    /// Treats an invalid first address like any later one, so that the access is merely short. The trait's own
    /// version looks ahead, which takes longer than reading a descriptor.
    #[inline]
    fn stop_on_error(self) -> GuestMemoryResult<impl Iterator<Item = VolatileSlice<'a>>> {
        Ok(self.map_while(Result::ok))
    }
}
