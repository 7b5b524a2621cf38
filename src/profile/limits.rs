//! The limits that the Block Limits VPD page reports and that the commands enforce (SBC-4 6.6.4).

use crate::scsi::wire::vpd::BlockLimits;

/// An atomic write must fit in the image's journal. This size leaves room for protection information.
const MAX_ATOMIC_BYTES: u64 = 128 << 10;

/// Each limit is a maximum number of logical blocks, unless its name says otherwise.
#[derive(Clone, Copy, Default)]
pub struct Limits {
    /// Zero means no limit.
    pub transfer: u64,
    pub optimal_transfer: u64,
    /// FFFF_FFFFh means no limit.
    pub unmap: u64,
    pub unmap_descriptors: u64,
    /// Zero means no limit.
    pub write_same: u64,
    /// A WRITE SAME of zero blocks writes to the end of the medium. This is the opposite of the WSNZ bit.
    pub write_same_to_end: bool,
    pub compare_and_write: u64,
    /// The limit for WRITE ATOMIC. The image's journal may allow fewer blocks; see [`Self::for_block_length`].
    pub atomic: u64,
    // The next five limits have no key in a profile, and come only from the bytes given for VPD page B0h. Zero means
    // no restriction, except that an `atomic_boundary` of zero forbids boundaries.
    pub prefetch: u64,
    pub atomic_alignment: u64,
    pub atomic_granularity: u64,
    pub atomic_with_boundary: u64,
    pub atomic_boundary: u64,
    /// The number of commands that one nexus may queue.
    pub queue_depth: usize,
}

impl Limits {
    /// Replaces every limit that the Block Limits page reports.
    pub fn with_block_limits(self, page: &BlockLimits) -> Self {
        Self {
            write_same_to_end: page.flags & BlockLimits::WSNZ == 0,
            compare_and_write: page.max_compare_and_write_len.into(),
            transfer: page.max_transfer_len.into(),
            optimal_transfer: page.optimal_transfer_len.into(),
            unmap: page.max_unmap_lba_count.into(),
            unmap_descriptors: page.max_unmap_descriptors.into(),
            write_same: page.max_write_same_len.into(),
            atomic: page.max_atomic_len.into(),
            prefetch: page.max_prefetch_len.into(),
            atomic_alignment: page.atomic_alignment.into(),
            atomic_granularity: page.atomic_granularity.into(),
            atomic_with_boundary: page.max_atomic_len_with_boundary.into(),
            atomic_boundary: page.max_atomic_boundary_size.into(),
            queue_depth: self.queue_depth,
        }
    }

    /// Lowers the atomic write limits, so that an atomic write of blocks of this length fits in the image's journal.
    pub fn for_block_length(self, block_length: u16) -> Self {
        let max_blocks = (MAX_ATOMIC_BYTES / u64::from(block_length)).next_power_of_two();
        let atomic_granularity = self.atomic_granularity.min(max_blocks);
        let max_blocks = max_blocks - max_blocks % atomic_granularity.max(1);
        Self {
            atomic_granularity,
            atomic: if self.atomic == 0 { max_blocks } else { self.atomic.min(max_blocks) },
            atomic_boundary: self.atomic_boundary.min(max_blocks),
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
