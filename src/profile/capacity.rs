//! How many blocks of each length a medium holds.

use super::quirks::Quirks;

#[derive(Clone, Copy)]
pub struct Capacity {
    /// The bytes of user data that it is sold with.
    pub bytes: u64,
    same_count_at_520: bool,
}

impl Capacity {
    pub fn new(bytes: u64, quirks: Quirks) -> Self {
        Self { bytes, same_count_at_520: quirks.contains(Quirks::SAME_COUNT_AT_520) }
    }

    /// That of an image with this much [`Self::room`].
    pub fn within(room: u64, quirks: Quirks) -> Self {
        let capacity = Self::new(room, quirks);
        Self { bytes: if capacity.same_count_at_520 { room / 520 * 512 } else { room }, ..capacity }
    }

    /// The bytes that its image must be able to hold.
    pub fn room(self) -> u64 {
        if self.same_count_at_520 { self.bytes / 512 * 520 } else { self.bytes }
    }

    /// The bytes of the capacity that a block of this length takes.
    #[inline]
    pub fn cost_of(self, block_length: u16) -> u64 {
        if self.same_count_at_520 && block_length == 520 { 512 } else { block_length.into() }
    }

    #[inline]
    pub fn blocks(self, block_length: u16) -> u64 {
        self.bytes / self.cost_of(block_length)
    }
}
