//! The data buffers of a command, which are either scattered over guest memory or held in a `Vec`.

#![allow(unsafe_code, reason = "makes volatile slices")]

use std::cell::UnsafeCell;
use std::ops::Range;
use std::sync::Arc;

use vm_memory::VolatileSlice;
use zerocopy::{FromBytes, IntoBytes};

use super::table::{MemoryTable, Segment};

/// A Data-In or Data-Out Buffer. It keeps its memory alive, and makes no Rust reference to its bytes.
///
/// Transports reuse buffers, so the methods that fill one keep its allocations.
#[derive(Default)]
pub struct Buffer {
    storage: Storage,
    /// The parts of `storage` that make up the buffer, in order. For a vector, `region` is always 0.
    segments: Vec<Segment>,
    /// The total length of `segments`.
    stored_len: usize,
    /// This many bytes follow the stored ones. Writes to them are dropped.
    discarded_len: usize,
}

enum Storage {
    Guest(Arc<MemoryTable>),
    Heap(UnsafeCell<Vec<u8>>),
}

impl Default for Storage {
    fn default() -> Self {
        Self::Heap(Vec::new().into())
    }
}

impl Storage {
    #[inline]
    fn slice(&self, segment: Segment) -> Option<VolatileSlice<'_>> {
        match self {
            Self::Guest(memory) => memory.slice(segment),
            Self::Heap(cell) => {
                // SAFETY: the cell makes a buffer `!Sync`, so nothing else uses the vector during this block. The
                // vector moves or is dropped only through `&mut Buffer`, and the slice borrows the buffer.
                let all = unsafe {
                    let bytes = &mut *cell.get();
                    VolatileSlice::new(bytes.as_mut_ptr(), bytes.len())
                };
                all.subslice(segment.offset, segment.len).ok()
            }
        }
    }
}

impl Buffer {
    /// Makes this an empty buffer in `memory`, to which [`Self::push_guest_range`] can add.
    #[inline]
    pub fn reset(&mut self, memory: &Arc<MemoryTable>) {
        // A reused buffer usually has this table already, which saves two atomic operations.
        if !matches!(&self.storage, Storage::Guest(old) if Arc::ptr_eq(old, memory)) {
            self.storage = Storage::Guest(memory.clone());
        }
        self.clear();
    }

    fn clear(&mut self) {
        self.segments.clear();
        (self.stored_len, self.discarded_len) = (0, 0);
    }

    /// Appends a range of guest addresses. If the range is not all memory, appends the valid start and returns false.
    #[inline]
    pub fn push_guest_range(&mut self, mut address: u64, mut len: usize) -> bool {
        while len > 0 {
            let Storage::Guest(memory) = &self.storage else { return false };
            let Some(segment) = memory.segment_at(address, len) else { return false };
            self.push(segment);
            (address, len) = (address.wrapping_add(segment.len as u64), len - segment.len);
        }
        true
    }

    #[inline]
    fn push(&mut self, segment: Segment) {
        self.stored_len += segment.len;
        match self.segments.last_mut() {
            Some(last)
                if (last.region, last.offset + last.len) == (segment.region, segment.offset) =>
            {
                last.len += segment.len;
            }
            _ => self.segments.push(segment),
        }
    }

    /// Makes this buffer refer to `range` of `other`, which must be in guest memory.
    #[inline]
    pub fn set_to_part_of(&mut self, other: &Self, range: Range<usize>) {
        let Storage::Guest(memory) = &other.storage else { return self.clear() };
        self.reset(memory);
        other.segments(range).for_each(|segment| self.push(segment));
    }

    /// Makes this buffer the first `len` bytes of a vector.
    pub fn set_vec(&mut self, bytes: Vec<u8>, len: usize) {
        self.clear();
        self.push(Segment { region: 0, offset: 0, len: len.min(bytes.len()) });
        self.storage = Storage::Heap(bytes.into());
    }

    /// Takes back the whole vector that [`Self::set_vec`] was given, and leaves the buffer empty.
    pub fn take_vec(&mut self) -> Vec<u8> {
        self.clear();
        match std::mem::take(&mut self.storage) {
            Storage::Heap(cell) => cell.into_inner(),
            Storage::Guest(_) => Vec::new(),
        }
    }

    /// Makes the buffer `len` bytes longer without any memory. What is written there is dropped.
    pub fn extend_with_discarded(&mut self, len: usize) {
        self.discarded_len += len;
    }

    pub fn len(&self) -> usize {
        self.stored_len + self.discarded_len
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The part of `range` that has memory.
    pub fn stored_part(&self, range: Range<usize>) -> Range<usize> {
        range.start.min(self.stored_len)..range.end.min(self.stored_len)
    }

    /// Whether every access so far has reached the initiator's memory. See [`super::sigbus`].
    pub fn is_intact(&self) -> bool {
        match &self.storage {
            Storage::Guest(memory) => memory.is_intact(),
            Storage::Heap(_) => true,
        }
    }

    /// Whether every slice starts and ends at a multiple of `alignment`, which must be a power of two.
    pub fn is_aligned(&self, alignment: usize) -> bool {
        self.slices(0..self.stored_len)
            .all(|slice| (slice.ptr_guard().as_ptr().addr() | slice.len()) & (alignment - 1) == 0)
    }

    /// Marks the whole buffer in the dirty page log, if a migration is in progress.
    #[inline]
    pub fn mark_dirty(&self) {
        if let Storage::Guest(memory) = &self.storage
            && memory.dirty_log.is_on()
        {
            self.segments.iter().for_each(|&segment| memory.mark_dirty(segment));
        }
    }

    /// The segments that hold `range`, cut to fit it.
    #[inline]
    fn segments(&self, range: Range<usize>) -> impl Iterator<Item = Segment> {
        let (mut skip, mut left) = (range.start, range.len());
        let mut segments = self.segments.iter();
        std::iter::from_fn(move || {
            while left > 0 {
                let segment = segments.next()?;
                if skip < segment.len {
                    let (offset, len) = (segment.offset + skip, left.min(segment.len - skip));
                    (skip, left) = (0, left - len);
                    return Some(Segment { offset, len, ..*segment });
                }
                skip -= segment.len;
            }
            None
        })
    }

    /// The memory that holds `range`, or as much of `range` as the buffer stores.
    #[inline]
    pub fn slices(&self, range: Range<usize>) -> impl Iterator<Item = VolatileSlice<'_>> {
        self.segments(range).map_while(|segment| self.storage.slice(segment))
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

#[cfg(test)]
mod tests {
    use vm_memory::{Bytes, GuestAddress};

    use super::*;
    use crate::guest_memory::RegionMap;

    /// Two adjacent regions of one page each.
    fn memory() -> Arc<MemoryTable> {
        let ranges = [(GuestAddress(0x1000), 0x1000), (GuestAddress(0x2000), 0x1000)];
        let map = RegionMap::from_ranges(&ranges).unwrap();
        MemoryTable::default().next_version(map.into()).unwrap().into()
    }

    #[test]
    fn a_buffer_keeps_its_guest_memory_mapped() {
        let (memory, mut buffer) = (memory(), Buffer::default());
        memory.write_slice(b"abcd", GuestAddress(0x1ffe)).unwrap();
        buffer.reset(&memory);
        assert!(buffer.push_guest_range(0x1ffe, 4));
        drop(memory);
        assert_eq!(&buffer.read_struct::<[u8; 6]>(0), b"abcd\0\0");
    }

    #[test]
    fn a_range_that_leaves_the_memory_adds_only_its_valid_start() {
        let mut buffer = Buffer::default();
        buffer.reset(&memory());
        assert!(!buffer.push_guest_range(0x2ff0, 0x20));
        assert!(!buffer.push_guest_range(0xfff, 2));
        assert_eq!(buffer.len(), 0x10);
    }

    #[test]
    fn writes_beyond_the_stored_bytes_of_a_vector_are_dropped() {
        let mut buffer = Buffer::default();
        buffer.set_vec(vec![9; 5], 3);
        buffer.extend_with_discarded(100);
        buffer.write(1, &[1; 50]);
        buffer.zero(2..103);
        assert_eq!((buffer.len(), buffer.take_vec()), (103, vec![9, 1, 0, 9, 9]));
    }
}
