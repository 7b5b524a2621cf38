//! Survives a mapped file that is truncated or has an I/O error. Guest memory and the image file both need this.
//!
//! An access to such a mapping raises SIGBUS. The signal handler replaces the whole mapping with zeros and marks it as
//! lost. The access then succeeds, and the mapping's user checks `is_intact` before it trusts the result.

#![allow(unsafe_code, reason = "handles a signal")]

use std::ffi::c_void;
use std::io;
use std::ops::{Deref, Range};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst, compiler_fence};
use std::sync::{Arc, OnceLock};

use vm_memory::MmapRegion;
use vm_memory::bitmap::Bitmap;

/// An entry in the table of guarded mappings. The signal handler cannot take a lock, so this is a seqlock.
struct Slot {
    is_claimed: AtomicBool,
    /// Odd while `start` and `len` describe a mapping. They change only while this is even.
    sequence: AtomicUsize,
    start: AtomicUsize,
    len: AtomicUsize,
    /// An access has raised SIGBUS, so the handler has replaced the mapping with zeros.
    is_lost: AtomicBool,
}

impl Slot {
    const fn new() -> Self {
        Self {
            is_claimed: AtomicBool::new(false),
            sequence: AtomicUsize::new(0),
            start: AtomicUsize::new(0),
            len: AtomicUsize::new(0),
            is_lost: AtomicBool::new(false),
        }
    }

    /// Stores a mapping in this slot, if the slot is free.
    fn try_claim(&self, addresses: &Range<usize>) -> bool {
        let is_free = !self.is_claimed.swap(true, SeqCst);
        if is_free {
            self.is_lost.store(false, SeqCst);
            self.start.store(addresses.start, SeqCst);
            self.len.store(addresses.len(), SeqCst);
            self.sequence.fetch_add(1, SeqCst);
        }
        is_free
    }

    fn release(&self) {
        self.sequence.fetch_add(1, SeqCst);
        self.is_claimed.store(false, SeqCst);
    }

    /// The addresses of the slot's mapping. Returns `None` if the slot is free or is changing. The slot of the
    /// mapping that has raised the signal cannot be changing, because the interrupted thread is using that mapping.
    fn addresses(&self) -> Option<Range<usize>> {
        let sequence = self.sequence.load(SeqCst);
        let (start, len) = (self.start.load(SeqCst), self.len.load(SeqCst));
        (sequence % 2 == 1 && self.sequence.load(SeqCst) == sequence).then(|| start..start + len)
    }
}

/// By default, Linux allows a process fewer mappings than this.
const MAX_MAPPINGS: usize = 1 << 16;
static SLOTS: [Slot; MAX_MAPPINGS] = [const { Slot::new() }; MAX_MAPPINGS];
static IS_ANY_LOST: AtomicBool = AtomicBool::new(false);

/// Whether no mapping has ever been lost. This is quicker than checking each mapping.
#[inline]
pub(super) fn all_are_intact() -> bool {
    // The handler runs on this thread, so the compiler must not move an earlier access below the check.
    compiler_fence(SeqCst);
    !IS_ANY_LOST.load(SeqCst)
}

extern "C" fn on_sigbus(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `info`, which for SIGBUS includes an address.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr().addr()) };
    // In these cases no access has failed: `kill` sent the signal, or it warns of bad memory that is not in use.
    if code <= libc::SI_USER || code == libc::BUS_MCEERR_AO {
        return;
    }
    for slot in &SLOTS {
        if let Some(addresses) = slot.addresses().filter(|range| range.contains(&address)) {
            slot.is_lost.store(true, SeqCst);
            IS_ANY_LOST.store(true, SeqCst);
            let (start, len) = (addresses.start as *mut c_void, addresses.len());
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let flags =
                libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
            // SAFETY: the contract of `Guard::new` allows the contents of this range to change.
            if unsafe { libc::mmap(start, len, access, flags, -1, 0) } != libc::MAP_FAILED {
                return;
            }
        }
    }
    // SAFETY: `signal` is async-signal-safe. The access is repeated on return, and then kills the process.
    unsafe { libc::signal(libc::SIGBUS, libc::SIG_DFL) };
}

/// Protects a range of addresses until it is dropped.
pub(super) struct Guard(&'static Slot);

impl Guard {
    /// # Safety
    /// The range must stay mapped until the guard is dropped. Only references to atomics may point into it.
    pub(super) unsafe fn new(start: *mut u8, len: usize) -> io::Result<Self> {
        static IS_INSTALLED: OnceLock<bool> = OnceLock::new();
        let install = || vmm_sys_util::signal::register_signal_handler(libc::SIGBUS, on_sigbus);
        if !IS_INSTALLED.get_or_init(|| install().is_ok()) {
            return Err(io::Error::other("cannot install a SIGBUS handler"));
        }
        let addresses = start.expose_provenance()..start.addr() + len;
        let slot = SLOTS.iter().find(|slot| slot.try_claim(&addresses));
        slot.map(Self).ok_or_else(|| io::Error::other("too many memory mappings"))
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.0.release();
    }
}

/// A mapping of a file, which turns into zeros if an access to it fails.
pub struct GuardedMapping<B = ()> {
    guard: Guard,
    mapping: Arc<MmapRegion<B>>,
}

impl<B: Bitmap> GuardedMapping<B> {
    pub fn new(mapping: Arc<MmapRegion<B>>) -> io::Result<Self> {
        // SAFETY: `mapping` is dropped after the guard, and allows only volatile and atomic access.
        let guard = unsafe { Guard::new(mapping.as_ptr(), mapping.size()) }?;
        Ok(Self { guard, mapping })
    }

    /// Whether every access so far has reached the file.
    pub fn is_intact(&self) -> bool {
        all_are_intact() || !self.guard.0.is_lost.load(SeqCst)
    }
}

impl<B> Deref for GuardedMapping<B> {
    type Target = MmapRegion<B>;

    fn deref(&self) -> &MmapRegion<B> {
        &self.mapping
    }
}

#[cfg(test)]
mod tests {
    use vm_memory::{Bytes, FileOffset, VolatileMemory};

    use super::*;

    #[test]
    fn a_slot_never_shows_the_start_of_one_mapping_with_the_length_of_another() {
        let (slot, mappings) = (Slot::new(), [0x1000..0x2000, 0x8000..0xf_0000]);
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for addresses in mappings.iter().cycle().take(1_000_000) {
                    assert!(slot.try_claim(addresses));
                    slot.release();
                }
            });
            while !writer.is_finished() {
                assert!(slot.addresses().is_none_or(|addresses| mappings.contains(&addresses)));
            }
        });
    }

    #[test]
    fn a_truncated_mapping_reads_as_zeros_and_leaves_other_mappings_intact() {
        let [(file, truncated), (_, other)] = [(); 2].map(|()| {
            let file = tempfile::tempfile().unwrap();
            file.set_len(4096).unwrap();
            let offset = FileOffset::new(file.try_clone().unwrap(), 0);
            let mapping = MmapRegion::<()>::from_file(offset, 4096).unwrap();
            mapping.as_volatile_slice().write_obj(7u8, 0).unwrap();
            (file, GuardedMapping::new(Arc::new(mapping)).unwrap())
        });
        file.set_len(0).unwrap();
        let read = |mapping: &GuardedMapping| {
            (mapping.as_volatile_slice().read_obj::<u8>(0).unwrap(), mapping.is_intact())
        };
        assert_eq!([read(&truncated), read(&other)], [(0, false), (7, true)]);
    }
}
