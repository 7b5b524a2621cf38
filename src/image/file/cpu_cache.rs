//! Prefetches the data of a batch of reads into the CPU's cache.
//!
//! A small read from the page cache spends much of its time on a TLB miss, and on waiting for RAM. Prefetching all the
//! reads of a batch first makes those waits overlap. docs/performance.md says how much that gains.

#![allow(unsafe_code, reason = "uses a CPU intrinsic")]

/// The most addresses that one call prefetches. Further addresses are ignored.
const MAX_READS: usize = 32;

/// Prefetches the cache line at each address. Prefetching more lines gains nothing. The addresses need not be valid.
pub fn prefetch(addresses: impl Iterator<Item = *const u8>) {
    // Find all the addresses first. The TLB misses overlap only if the prefetch instructions are close together.
    let mut starts = [std::ptr::null(); MAX_READS];
    let count = starts.iter_mut().zip(addresses).map(|(slot, address)| *slot = address).count();
    starts[..count].iter().copied().for_each(prefetch_line);
}

#[cfg(target_arch = "x86_64")]
fn prefetch_line(address: *const u8) {
    use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
    // SAFETY: a prefetch is only a hint, and does not fault at any address.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) };
}

#[cfg(not(target_arch = "x86_64"))]
fn prefetch_line(_: *const u8) {}
