//! Scatter-gather buffers in memory that someone else may change at any time.

use std::ops::Range;
use std::ptr::copy_nonoverlapping;

use zerocopy::{FromBytes, IntoBytes};

use crate::prefetch::Source;

/// A Data-In or Data-Out Buffer. No Rust reference to its bytes is ever made.
#[derive(Debug, Default)]
pub struct Buffer {
    segments: Vec<libc::iovec>,
    len: usize,
}

// SAFETY: `push` demands memory that is valid from any thread while the buffer lists it.
unsafe impl Send for Buffer {}

impl Buffer {
    /// Adds a segment at the end.
    ///
    /// # Safety
    /// The bytes must stay mapped, writable and free of Rust references until the buffer is
    /// cleared or no longer used.
    pub unsafe fn push(&mut self, start: *mut u8, len: usize) {
        if len == 0 {
            return;
        }
        self.len += len;
        match self.segments.last_mut() {
            Some(last) if last.iov_base.addr() + last.iov_len == start.addr() => {
                last.iov_len += len
            }
            _ => self.segments.push(libc::iovec { iov_base: start.cast(), iov_len: len }),
        }
    }

    pub fn clear(&mut self) {
        self.segments.clear();
        self.len = 0;
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether every segment starts and ends on a multiple of `unit`, a power of two.
    pub fn is_aligned(&self, unit: usize) -> bool {
        self.segments.iter().all(|part| (part.iov_base.addr() | part.iov_len) & (unit - 1) == 0)
    }

    /// The segments that hold `range`, as far as the buffer has it.
    pub fn segments(&self, range: Range<usize>) -> impl Iterator<Item = libc::iovec> {
        let (mut skip, mut left) = (range.start, range.len());
        let mut segments = self.segments.iter();
        std::iter::from_fn(move || {
            while left > 0 {
                let segment = segments.next()?;
                if skip < segment.iov_len {
                    let iov_base = segment.iov_base.wrapping_byte_add(skip);
                    let iov_len = left.min(segment.iov_len - skip);
                    (skip, left) = (0, left - iov_len);
                    return Some(libc::iovec { iov_base, iov_len });
                }
                skip -= segment.iov_len;
            }
            None
        })
    }

    /// Where `len` bytes are, if the first segment has them all. Then a copy of a fixed length needs no call.
    #[inline]
    fn in_first_segment(&self, offset: usize, len: usize) -> Option<*mut u8> {
        let first = self.segments.first().filter(|first| offset + len <= first.iov_len)?;
        Some(first.iov_base.cast::<u8>().wrapping_add(offset))
    }

    /// Makes this buffer the part `range` of `other`.
    ///
    /// # Safety
    /// The promise made to `other`'s [`Buffer::push`] must hold for this buffer too.
    #[inline]
    pub unsafe fn share(&mut self, other: &Self, range: Range<usize>) {
        self.clear();
        for segment in other.segments(range) {
            // SAFETY: the caller extends the promise.
            unsafe { self.push(segment.iov_base.cast(), segment.iov_len) };
        }
    }

    /// Copies bytes out of the buffer, from `offset` on.
    #[inline]
    pub fn read(&self, offset: usize, bytes: &mut [u8]) {
        match self.in_first_segment(offset, bytes.len()) {
            // SAFETY: the segment is valid by `push`, and no reference can overlap it.
            Some(from) => unsafe { copy_nonoverlapping(from, bytes.as_mut_ptr(), bytes.len()) },
            None => self.gather(offset, bytes),
        }
    }

    /// Copies a struct out of the buffer. Bytes beyond the buffer's end read as zeros.
    #[inline]
    pub fn read_struct<T: FromBytes + IntoBytes>(&self, offset: usize) -> T {
        let mut value = T::new_zeroed();
        self.read(offset, value.as_mut_bytes());
        value
    }

    fn gather(&self, offset: usize, bytes: &mut [u8]) {
        let mut done = 0;
        for part in self.segments(offset..offset + bytes.len()) {
            let to = &mut bytes[done..done + part.iov_len];
            // SAFETY: the segment is valid by `push`, and no reference can overlap it.
            unsafe { copy_nonoverlapping(part.iov_base.cast(), to.as_mut_ptr(), to.len()) };
            done += part.iov_len;
        }
    }

    /// Copies bytes into the buffer, from `offset` on.
    #[inline]
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let (from, len) = (bytes.as_ptr(), bytes.len());
        // SAFETY: a slice is valid for reading, a segment by `push`, and no reference points into a buffer.
        unsafe {
            match self.in_first_segment(offset, len) {
                Some(to) => copy_nonoverlapping(from, to, len),
                None => self.write_raw(offset..offset + len, Source { bytes: from, next: None }),
            }
        }
    }

    /// Fills `range` from a pointer.
    ///
    /// # Safety
    /// `from` must be valid for reading that many bytes, none of which is in the buffer.
    pub unsafe fn write_raw(&self, range: Range<usize>, mut from: Source) {
        for part in self.segments(range) {
            // SAFETY: the segment is valid by `push`, and the caller vouches for `from`.
            unsafe { from.copy_to(part.iov_base.cast(), part.iov_len) };
        }
    }

    /// Sets `range` to zero.
    pub fn zero(&self, range: Range<usize>) {
        for part in self.segments(range) {
            // SAFETY: the segment is valid by `push`.
            unsafe { part.iov_base.cast::<u8>().write_bytes(0, part.iov_len) };
        }
    }
}
