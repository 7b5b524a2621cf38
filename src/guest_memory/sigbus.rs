//! Surviving a mapped file that shrinks or fails. The next access to it raises SIGBUS. The handler
//! here puts zeros in the mapping's place and marks it as lost, so that its user fails and the
//! process does not.

use std::ffi::c_void;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// A mapping that the handler may replace. It is free while `len` is zero.
struct Watch {
    len: AtomicUsize,
    start: AtomicUsize,
    lost: AtomicBool,
}

/// Linux gives a process fewer mappings than this, unless it is told otherwise.
const MAX_WATCHES: usize = 1 << 16;
static WATCHES: [Watch; MAX_WATCHES] = [const {
    Watch { len: AtomicUsize::new(0), start: AtomicUsize::new(0), lost: AtomicBool::new(false) }
}; MAX_WATCHES];
static HAS_LOST: AtomicBool = AtomicBool::new(false);

/// Whether no mapping has ever been lost, which is quicker than to ask each.
#[inline]
pub fn all_are_intact() -> bool {
    std::sync::atomic::compiler_fence(SeqCst);
    !HAS_LOST.load(SeqCst)
}

extern "C" fn on_bus_error(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `info`, which for SIGBUS has room for an address.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr().addr()) };
    // No access has failed: `kill` has sent the signal, or it warns of bad memory that is not in use.
    if code <= libc::SI_USER || code == libc::BUS_MCEERR_AO {
        return;
    }
    for watch in &WATCHES {
        let (start, len) = (watch.start.load(SeqCst), watch.len.load(SeqCst));
        if start != 0 && (start..start + len).contains(&address) {
            watch.lost.store(true, SeqCst);
            HAS_LOST.store(true, SeqCst);
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let flags =
                libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
            // SAFETY: whoever made the guard allows this.
            let mapped = unsafe { libc::mmap(start as *mut c_void, len, access, flags, -1, 0) };
            if mapped != libc::MAP_FAILED {
                return;
            }
        }
    }
    // SAFETY: `signal` may be called here. The access is then repeated, and ends the process.
    unsafe { libc::signal(libc::SIGBUS, libc::SIG_DFL) };
}

pub struct Guard(&'static Watch);

impl Guard {
    /// # Safety
    /// The range must stay mapped as long as the guard lives, with no reference into it but to atomics.
    pub unsafe fn new(start: *mut u8, len: usize) -> io::Result<Self> {
        static HANDLER: OnceLock<bool> = OnceLock::new();
        let install = || vmm_sys_util::signal::register_signal_handler(libc::SIGBUS, on_bus_error);
        if !HANDLER.get_or_init(|| install().is_ok()) {
            return Err(io::Error::other("cannot install a SIGBUS handler"));
        }
        let claim = |watch: &&Watch| watch.len.compare_exchange(0, len, SeqCst, SeqCst).is_ok();
        let watch = WATCHES
            .iter()
            .find(claim)
            .ok_or_else(|| io::Error::other("too many memory mappings"))?;
        watch.lost.store(false, SeqCst);
        watch.start.store(start.expose_provenance(), SeqCst);
        Ok(Self(watch))
    }

    /// Whether every access so far has reached the file.
    pub fn is_intact(&self) -> bool {
        std::sync::atomic::compiler_fence(SeqCst);
        !self.0.lost.load(SeqCst)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.0.start.store(0, SeqCst);
        self.0.len.store(0, SeqCst);
    }
}
