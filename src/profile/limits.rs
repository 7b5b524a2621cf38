//! The limits that the Block Limits page states and the commands enforce (SBC-4 6.6.4).

use crate::scsi::field::get;

/// An atomic write must fit the image's journal. This leaves room for protection information.
const MAX_ATOMIC_BYTES: u64 = 128 << 10;

/// In blocks, unless the name says otherwise.
#[derive(Clone, Copy, Default)]
pub struct Limits {
    /// Zero is no limit.
    pub transfer: u64,
    pub optimal_transfer: u64,
    /// FFFF_FFFFh is no limit.
    pub unmap: u64,
    pub unmap_descriptors: u64,
    /// Zero is no limit.
    pub write_same: u64,
    /// A WRITE SAME of no blocks means the rest of the medium, so WSNZ is zero.
    pub write_same_to_end: bool,
    pub compare_and_write: u64,
    /// The image's journal may allow fewer.
    pub atomic: u64,
    /// The next five have no key, and come only from the bytes of page B0h. Zero means no
    /// restriction, except that an `atomic_boundary` of zero forbids boundaries.
    pub prefetch: u64,
    pub atomic_alignment: u64,
    pub atomic_granularity: u64,
    pub atomic_with_boundary: u64,
    pub atomic_boundary: u64,
    /// The commands that one nexus may queue.
    pub queue_depth: usize,
}

impl Limits {
    /// These, with all that a Block Limits page says.
    pub fn as_stated_in(self, page: &[u8]) -> Self {
        Self {
            write_same_to_end: get(page, 4..=4) & 0x01 == 0,
            compare_and_write: get(page, 5..=5),
            transfer: get(page, 8..=11),
            optimal_transfer: get(page, 12..=15),
            unmap: get(page, 20..=23),
            unmap_descriptors: get(page, 24..=27),
            write_same: get(page, 36..=43),
            atomic: get(page, 44..=47),
            prefetch: get(page, 16..=19),
            atomic_alignment: get(page, 48..=51),
            atomic_granularity: get(page, 52..=55),
            atomic_with_boundary: get(page, 56..=59),
            atomic_boundary: get(page, 60..=63),
            queue_depth: self.queue_depth,
        }
    }

    /// These, with atomic writes that fit the image's journal at this block length.
    pub fn for_block_length(self, block_length: u16) -> Self {
        let room = (MAX_ATOMIC_BYTES / u64::from(block_length)).next_power_of_two();
        let atomic_granularity = self.atomic_granularity.min(room);
        let room = room - room % atomic_granularity.max(1);
        Self {
            atomic_granularity,
            atomic: if self.atomic == 0 { room } else { self.atomic.min(room) },
            atomic_boundary: self.atomic_boundary.min(room),
            ..self
        }
    }

    #[inline]
    pub fn allows_transfer(&self, blocks: u64) -> bool {
        blocks <= self.transfer || self.transfer == 0
    }

    pub fn allows_unmap(&self, blocks: u64) -> bool {
        blocks <= self.unmap || self.unmap == u64::from(u32::MAX)
    }

    pub fn allows_write_same(&self, blocks: u64) -> bool {
        blocks <= self.write_same || self.write_same == 0
    }
}
