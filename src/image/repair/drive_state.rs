//! The interface through which a repair asks the drive layer about saved state, which the image does not interpret.

use super::report::DataLoss;
use crate::image::format::block_format::Format;
use crate::image::format::table::KeyedLeaf;
use crate::scsi::Extent;

/// The parts of a drive that a repair could read from one root.
pub struct SalvagedDrive {
    pub format: Format,
    /// The capacity in bytes.
    pub capacity: u64,
    /// The saved state, or `None` if it is lost.
    pub state: Option<Vec<u8>>,
    /// The readable parts of the flash wear model, each as a table key and its bytes. They hold no user data.
    pub flash: Vec<KeyedLeaf>,
    /// False if a part of the flash wear model was damaged, and is therefore missing from `flash`.
    pub is_flash_complete: bool,
    /// The blocks that must fail to read, because their data is gone or may be wrong.
    pub unreadable: Vec<Extent>,
}

impl SalvagedDrive {
    pub fn without_state(format: Format, capacity: u64) -> Self {
        let (state, flash, unreadable) = Default::default();
        Self { format, capacity, state, flash, is_flash_complete: true, unreadable }
    }
}

/// The facts that a repair needs from a saved state.
#[derive(Clone, Copy)]
pub struct StateSummary {
    /// The largest capacity that the drive's model can have, in bytes.
    pub largest_capacity: u64,
    /// A number that grows as the drive is used, by which recovered roots are sorted.
    pub age: u64,
}

/// Interprets and restores the saved state and the flash model. The drive layer implements this trait.
pub trait StateRestorer {
    /// Returns `None` if `state` is not a valid saved state.
    fn summarize(&self, state: &[u8]) -> Option<StateSummary>;

    /// Changes `drive` so that it can be served, and returns what was lost. Changes nothing if nothing was lost.
    /// `fallback_state` is the state of another root. Returns `None` if no kind of drive has this capacity and
    /// format.
    fn restore(
        &self,
        drive: &mut SalvagedDrive,
        fallback_state: Option<&[u8]>,
    ) -> Option<Vec<DataLoss>>;
}
