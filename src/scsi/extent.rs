//! A range of consecutive logical blocks.

use crate::error::{Result, refuse};

/// A range of consecutive logical blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Extent {
    /// The address of the first block.
    pub lba: u64,
    /// The number of blocks.
    pub blocks: u64,
}

impl Extent {
    /// The extent of `blocks` blocks that starts at `lba`.
    pub const fn new(lba: u64, blocks: u64) -> Self {
        Self { lba, blocks }
    }

    /// Checks an extent from the user: it must not be empty, and must lie within a medium of `capacity` blocks.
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

    /// The extent from `lba` up to, but not including, `end`.
    pub(crate) fn between(lba: u64, end: u64) -> Self {
        Self::new(lba, end.saturating_sub(lba))
    }

    /// The address after the last block.
    pub(crate) fn end(self) -> u64 {
        self.lba.saturating_add(self.blocks)
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.lba.max(other.lba) < self.end().min(other.end())
    }

    /// Splits the extent at every multiple of `step`.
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
