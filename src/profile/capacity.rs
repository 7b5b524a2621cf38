//! Converts a drive's capacity in bytes to a number of blocks, for each block length.

use super::quirks::Quirks;

/// A drive's capacity. With the quirk `SAME_COUNT_AT_520`, the image holds more bytes than the nominal capacity.
#[derive(Clone, Copy)]
pub struct Capacity {
    /// The nominal capacity, in bytes of user data.
    pub bytes: u64,
    same_count_at_520: bool,
}

impl Capacity {
    pub fn new(bytes: u64, quirks: Quirks) -> Self {
        Self { bytes, same_count_at_520: quirks.contains(Quirks::SAME_COUNT_AT_520) }
    }

    /// The capacity of a drive whose image holds `image_bytes` of user data. The inverse of [`Self::image_bytes`].
    pub fn from_image_bytes(image_bytes: u64, quirks: Quirks) -> Self {
        let capacity = Self::new(image_bytes, quirks);
        Self {
            bytes: if capacity.same_count_at_520 { image_bytes / 520 * 512 } else { image_bytes },
            ..capacity
        }
    }

    /// The bytes of user data that the image must be able to hold.
    pub fn image_bytes(self) -> u64 {
        if self.same_count_at_520 { self.bytes / 512 * 520 } else { self.bytes }
    }

    /// How many bytes of the nominal capacity one block of this length uses.
    #[inline]
    pub fn bytes_per_block(self, block_length: u16) -> u64 {
        if self.same_count_at_520 && block_length == 520 { 512 } else { block_length.into() }
    }

    #[inline]
    pub fn blocks(self, block_length: u16) -> u64 {
        self.bytes / self.bytes_per_block(block_length)
    }
}
