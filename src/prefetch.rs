//! Asking the processor early for memory that it does not have.

use std::ptr::copy_nonoverlapping;

/// The bytes of a cache line.
pub const LINE: usize = 64;

/// Starts to load a cache line into the L2 cache.
#[inline]
pub fn prefetch(_pointer: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch accesses no memory, and faults at no address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_pointer.cast());
    }
}

/// Where bytes are copied from.
#[derive(Clone, Copy)]
pub struct Source {
    pub bytes: *const u8,
    /// Where the next copy will be from. As much of that is fetched during this one.
    pub next: Option<*const u8>,
}

impl Source {
    /// Copies the first `len` bytes, and moves past them.
    ///
    /// # Safety
    /// As for [`copy_nonoverlapping`]. `next` may point anywhere.
    #[inline]
    pub unsafe fn copy_to(&mut self, to: *mut u8, len: usize) {
        // SAFETY: the caller vouches for both ranges, and the processor has said that it has AVX2.
        unsafe {
            match self.next {
                #[cfg(target_arch = "x86_64")]
                Some(next) if is_x86_feature_detected!("avx2") => {
                    copy_and_fetch(self.bytes, to, len, next)
                }
                _ => copy_nonoverlapping(self.bytes, to, len),
            }
        }
        self.bytes = self.bytes.wrapping_add(len);
        self.next = self.next.map(|next| next.wrapping_add(len));
    }
}

/// A core can wait for only a few lines at once, so it asks for one with each that it copies.
///
/// # Safety
/// As for [`copy_nonoverlapping`].
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
unsafe fn copy_and_fetch(from: *const u8, to: *mut u8, len: usize, next: *const u8) {
    // SAFETY: the parts lie within the ranges that the caller vouches for.
    let copy = |at, len| unsafe { copy_nonoverlapping(from.add(at), to.add(at), len) };
    for line in 0..len / LINE {
        prefetch(next.wrapping_add(line * LINE));
        copy(line * LINE, LINE);
    }
    if !len.is_multiple_of(LINE) {
        copy(len - len % LINE, len % LINE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_in_parts_moves_just_its_bytes_wherever_the_next_is() {
        let from: Vec<u8> = (1..=251).cycle().take(600).collect();
        for next in [None, Some(from.as_ptr()), Some(std::ptr::without_provenance(usize::MAX))] {
            for (first, second) in (0..200).flat_map(|len| [(len, 0), (3, len), (len, 400)]) {
                let (mut to, mut source) = ([0; 602], Source { bytes: from.as_ptr(), next });
                // SAFETY: both have room for the two parts.
                unsafe {
                    source.copy_to(to[1..].as_mut_ptr(), first);
                    source.copy_to(to[1 + first..].as_mut_ptr(), second);
                }
                let mut expected = [0; 602];
                expected[1..][..first + second].copy_from_slice(&from[..first + second]);
                assert_eq!(to, expected);
            }
        }
    }
}
