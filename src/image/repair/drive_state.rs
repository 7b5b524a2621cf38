//! What a repair needs of the drive, whose state the image does not look into.

use super::report::Loss;
use crate::image::format::block_format::Format;
use crate::image::format::table::KeyedLeaf;
use crate::scsi::Extent;

/// What is left of the drive in a root.
pub struct Remains {
    pub format: Format,
    pub capacity: u64,
    pub state: Option<Vec<u8>>,
    pub flash: Vec<KeyedLeaf>,
    pub is_flash_whole: bool,
    /// The blocks that must fail to read, because their data is gone or may be wrong.
    pub unreadable: Vec<Extent>,
}

impl Remains {
    pub fn without_state(format: Format, capacity: u64) -> Self {
        let (state, flash, unreadable) = Default::default();
        Self { format, capacity, state, flash, is_flash_whole: true, unreadable }
    }
}

/// What a saved state says of its drive.
#[derive(Clone, Copy)]
pub struct Appraisal {
    pub largest_capacity: u64,
    /// Grows as the drive is used.
    pub age: u64,
}

/// Whoever knows what the state and the flash model mean.
pub trait Keeper {
    /// `None` if it is no saved state.
    fn appraise(&self, state: &[u8]) -> Option<Appraisal>;

    /// Makes a drive that can be served of `remains`, and says what is lost. It changes nothing if
    /// nothing is. `spare` is the state of another root. `None` if no drive has such a medium.
    fn restore(&self, drive: &mut Remains, fallback_state: Option<&[u8]>) -> Option<Vec<Loss>>;
}
