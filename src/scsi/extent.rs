//! Runs of logical blocks.

use crate::error::{Result, refuse};

/// A run of logical blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Extent {
    /// The first block.
    pub lba: u64,
    /// How many blocks.
    pub blocks: u64,
}

impl Extent {
    /// The extent of `blocks` blocks from `lba` on.
    pub const fn new(lba: u64, blocks: u64) -> Self {
        Self { lba, blocks }
    }

    /// Refuses what a user gave, unless it names some of a medium's `capacity` blocks and no others.
    pub(crate) fn check_within(self, capacity: u64) -> Result<()> {
        if self.blocks == 0 {
            refuse!("the block count must be at least 1");
        } else if self.end() > capacity {
            refuse!(
                "{}+{} goes past the end: the last LBA is {}",
                self.lba,
                self.blocks,
                capacity - 1
            );
        }
        Ok(())
    }

    pub(crate) fn between(lba: u64, end: u64) -> Self {
        Self::new(lba, end.saturating_sub(lba))
    }

    pub(crate) fn end(self) -> u64 {
        self.lba.saturating_add(self.blocks)
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.lba.max(other.lba) < self.end().min(other.end())
    }

    /// Cuts the extent at every multiple of `step`.
    pub(crate) fn split(self, step: u64) -> impl Iterator<Item = Self> {
        let mut lba = self.lba;
        std::iter::from_fn(move || {
            (lba < self.end()).then(|| {
                let part = Self::new(lba, (step - lba % step).min(self.end() - lba));
                lba = part.end();
                part
            })
        })
    }
}
