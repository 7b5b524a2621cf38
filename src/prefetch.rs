//! Asking the processor early for memory that another core has.

#[derive(Clone, Copy)]
pub enum Intent {
    Read,
    /// Takes the line from the other cores too, which a store would otherwise wait for.
    Write,
}

#[inline]
#[cfg(target_arch = "x86_64")]
pub fn prefetch(pointer: *const u8, intent: Intent) {
    // SAFETY: a hint touches no byte, and faults at no address.
    unsafe {
        match intent {
            Intent::Read => {
                std::arch::asm!("prefetcht0 [{}]", in(reg) pointer, options(nostack, readonly, preserves_flags))
            }
            Intent::Write => {
                std::arch::asm!("prefetchw [{}]", in(reg) pointer, options(nostack, readonly, preserves_flags))
            }
        }
    }
}

#[cfg(not(target_arch = "x86_64"))]
pub fn prefetch(_: *const u8, _: Intent) {}
