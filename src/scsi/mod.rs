//! SCSI's vocabulary, without state.

mod buffer;
mod cdb;
pub mod field;
pub mod protection;
pub mod sense;

pub use buffer::Buffer;
pub use cdb::Cdb;
pub use sense::{Sense, SenseData};

/// The status of a command (SAM-5 5.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[repr(u8)]
pub enum Status {
    /// The command did its work.
    Good = 0x00,
    /// The sense data says what happened.
    CheckCondition = 0x02,
    /// The drive cannot take a command now.
    Busy = 0x08,
    /// Another nexus has reserved the drive.
    ReservationConflict = 0x18,
    /// The task set has no room.
    TaskSetFull = 0x28,
    /// An auto contingent allegiance is in effect.
    AcaActive = 0x30,
    /// Another nexus aborted the command, and TAS is set.
    TaskAborted = 0x40,
}

/// The task attribute of a command (SAM-5 8.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Attribute {
    /// May be reordered.
    #[default]
    Simple,
    /// Runs after all older commands and before all newer ones.
    Ordered,
    /// Runs at once.
    HeadOfQueue,
    /// Runs during an auto contingent allegiance.
    Aca,
}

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
