//! Scatter-gather buffers in memory that someone else may change at any time.

use std::ops::Range;

use vm_memory::VolatileSlice;
use zerocopy::{FromBytes, IntoBytes};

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

    /// The memory that holds `range`, as far as the buffer has it.
    pub fn slices(&self, range: Range<usize>) -> impl Iterator<Item = VolatileSlice<'_>> {
        // SAFETY: the segment is valid by `push`.
        self.segments(range)
            .map(|part| unsafe { VolatileSlice::new(part.iov_base.cast(), part.iov_len) })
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

    /// Copies bytes out of the buffer, from `offset` on. What lies beyond the buffer's end stays unchanged in `bytes`.
    #[inline]
    pub fn read(&self, offset: usize, bytes: &mut [u8]) {
        let mut done = 0;
        for slice in self.slices(offset..offset + bytes.len()) {
            done += slice.copy_to(&mut bytes[done..]);
        }
    }

    /// Copies a struct out of the buffer. Bytes beyond the buffer's end read as zeros.
    #[inline]
    pub fn read_struct<T: FromBytes + IntoBytes>(&self, offset: usize) -> T {
        let mut value = T::new_zeroed();
        self.read(offset, value.as_mut_bytes());
        value
    }

    /// Copies bytes into the buffer, from `offset` on. Bytes beyond the buffer's end are dropped.
    #[inline]
    pub fn write(&self, offset: usize, mut bytes: &[u8]) {
        for slice in self.slices(offset..offset + bytes.len()) {
            slice.copy_from(bytes);
            bytes = &bytes[slice.len()..];
        }
    }

    /// Like [`Self::write`], from memory that another process may change.
    #[inline]
    pub fn write_volatile(&self, offset: usize, mut source: VolatileSlice) {
        for slice in self.slices(offset..offset + source.len()) {
            source.copy_to_volatile_slice(slice);
            let Ok(rest) = source.offset(slice.len()) else { return };
            source = rest;
        }
    }

    /// Sets `range` to zero.
    #[inline]
    pub fn zero(&self, range: Range<usize>) {
        for slice in self.slices(range) {
            // SAFETY: a slice is valid for writing. vm-memory has no way to fill one.
            unsafe { slice.ptr_guard_mut().as_ptr().write_bytes(0, slice.len()) };
        }
    }
}
