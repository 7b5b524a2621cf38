//! Guest memory. The front end can shrink the files behind it, and the next access then raises
//! SIGBUS. The handler here puts zeros in the region's place and marks the memory as lost, so that
//! the connection fails and the process does not.

use std::ffi::c_void;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use vm_memory::{Address, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

use crate::scsi::Buffer;
use crate::scsi::field::size;

/// A mapping that the handler may replace. It is free while `len` is zero.
struct Watch {
    len: AtomicUsize,
    start: AtomicUsize,
    lost: AtomicBool,
}

/// Room for 64 connections, each with 32 regions and the 32 that they replace.
static WATCHES: [Watch; 4096] = [const {
    Watch { len: AtomicUsize::new(0), start: AtomicUsize::new(0), lost: AtomicBool::new(false) }
}; 4096];

extern "C" fn on_bus_error(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `info`, which for SIGBUS has an address.
    let address = unsafe { (*info).si_addr() }.addr();
    for watch in &WATCHES {
        let (start, len) = (watch.start.load(SeqCst), watch.len.load(SeqCst));
        if start != 0 && (start..start + len).contains(&address) {
            watch.lost.store(true, SeqCst);
            let flags =
                libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
            // SAFETY: the range is guest memory, which no reference points into and which may
            // change at any time anyway.
            let mapped = unsafe {
                libc::mmap(
                    start as *mut c_void,
                    len,
                    libc::PROT_READ | libc::PROT_WRITE,
                    flags,
                    -1,
                    0,
                )
            };
            if mapped != libc::MAP_FAILED {
                return;
            }
        }
    }
    // SAFETY: `signal` may be called here. The access is then repeated, and ends the process.
    unsafe { libc::signal(libc::SIGBUS, libc::SIG_DFL) };
}

struct Region {
    guest: u64,
    len: u64,
    host: usize,
    watch: &'static Watch,
}

/// One version of the memory table, which stays mapped as long as this lives.
#[derive(Default)]
pub struct Memory {
    regions: Vec<Region>,
    pub map: Arc<GuestMemoryMmap>,
}

impl Memory {
    pub fn new(map: Arc<GuestMemoryMmap>) -> io::Result<Self> {
        static HANDLER: OnceLock<bool> = OnceLock::new();
        if !HANDLER.get_or_init(|| {
            vmm_sys_util::signal::register_signal_handler(libc::SIGBUS, on_bus_error).is_ok()
        }) {
            return Err(io::Error::other("SIGBUS cannot be handled"));
        }
        let mut memory = Self { regions: Vec::new(), map: map.clone() };
        for region in map.iter() {
            let claim = |watch: &&Watch| {
                watch.len.compare_exchange(0, size(region.len()), SeqCst, SeqCst).is_ok()
            };
            let watch = WATCHES
                .iter()
                .find(claim)
                .ok_or_else(|| io::Error::other("too many memory regions"))?;
            let host = region.as_ptr().expose_provenance();
            watch.lost.store(false, SeqCst);
            watch.start.store(host, SeqCst);
            memory.regions.push(Region {
                guest: region.start_addr().raw_value(),
                len: region.len(),
                host,
                watch,
            });
        }
        Ok(memory)
    }

    pub fn is_intact(&self) -> bool {
        self.regions.iter().all(|region| !region.watch.lost.load(SeqCst))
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

impl Drop for Memory {
    fn drop(&mut self) {
        for region in &self.regions {
            region.watch.start.store(0, SeqCst);
            region.watch.len.store(0, SeqCst);
        }
    }
}
