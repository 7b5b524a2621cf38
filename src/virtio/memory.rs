//! Guest memory, which the front end can shrink at any time.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use vm_memory::{Address, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

use super::dirty::{DirtyLog, LogHook};
use crate::guard::Guard;
use crate::scsi::Buffer;
use crate::scsi::field::size;

pub type Map = GuestMemoryMmap<LogHook>;

struct Region {
    guest: u64,
    len: u64,
    host: usize,
    guard: Guard,
}

/// One version of the memory table, which stays mapped as long as this lives.
#[derive(Default)]
pub struct Memory {
    regions: Vec<Region>,
    pub map: Arc<Map>,
    pub log: Arc<DirtyLog>,
}

impl Memory {
    pub fn new(map: Arc<Map>, log: Arc<DirtyLog>) -> io::Result<Self> {
        let regions = map.iter().map(|region| {
            log.cover(region, (**region).bitmap());
            let (host, len) = (region.as_ptr(), region.len());
            // SAFETY: the regions are dropped before `map`, and guest memory is used only through pointers.
            let guard = unsafe { Guard::new(host, size(len)) }?;
            Ok(Region {
                guest: region.start_addr().raw_value(),
                len,
                host: host.expose_provenance(),
                guard,
            })
        });
        Ok(Self { regions: regions.collect::<io::Result<_>>()?, map, log })
    }

    pub fn is_intact(&self) -> bool {
        self.regions.iter().all(|region| region.guard.is_intact())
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

    /// The device, the inode and the offset that are behind a guest address.
    pub fn file_at(&self, address: u64) -> Option<[u64; 3]> {
        let (region, offset) = self.map.to_region_addr(GuestAddress(address))?;
        let about = region.file_offset()?.file().metadata().ok()?;
        Some([about.dev(), about.ino(), region.file_offset()?.start().wrapping_add(offset.0)])
    }

    /// Adds a range of guest addresses to `buffer`, and says whether all of it is memory.
    ///
    /// # Safety
    /// `self` must live as long as `buffer` is used.
    pub unsafe fn resolve(&self, mut address: u64, mut len: u64, buffer: &mut Buffer) -> bool {
        while len > 0 {
            let Some(region) =
                self.regions.iter().find(|one| address.wrapping_sub(one.guest) < one.len)
            else {
                return false;
            };
            let offset = address - region.guest;
            let part = len.min(region.len - offset);
            // SAFETY: the range lies in a mapping that `self.map` keeps, for as long as the caller says.
            unsafe {
                buffer.push(
                    std::ptr::with_exposed_provenance_mut(region.host + size(offset)),
                    size(part),
                )
            };
            (address, len) = (address.wrapping_add(part), len - part);
        }
        true
    }
}
