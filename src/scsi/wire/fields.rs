//! Fields that zerocopy has no type for: groups of bits within a byte, and numbers of three or six bytes.

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Whether any bit of `mask` is set in `byte`.
pub const fn is_set(byte: u8, mask: u8) -> bool {
    byte & mask != 0
}

/// The value of the field that occupies the bits of `mask` in `byte`.
pub const fn get_bits(byte: u8, mask: u8) -> u8 {
    (byte & mask) >> mask.trailing_zeros()
}

/// Shifts `value` into the field that occupies the bits of `mask`.
pub const fn to_bits(value: u8, mask: u8) -> u8 {
    (value << mask.trailing_zeros()) & mask
}

/// Reads a big-endian number of up to eight bytes.
pub fn be_number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// A big-endian number of `N` bytes, where `N` is at most 8.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct BigEndianUint<const N: usize>(pub [u8; N]);

pub type U24 = BigEndianUint<3>;
pub type U48 = BigEndianUint<6>;

impl<const N: usize> BigEndianUint<N> {
    /// A value that is too large becomes all ones.
    pub fn saturating(value: impl TryInto<u64>) -> Self {
        let bytes = value.try_into().unwrap_or(u64::MAX).to_be_bytes();
        match bytes.split_last_chunk() {
            Some((high, &low)) if be_number(high) == 0 => Self(low),
            _ => Self([0xff; N]),
        }
    }

    pub fn get(self) -> u64 {
        be_number(&self.0)
    }
}

impl<const N: usize> Default for BigEndianUint<N> {
    fn default() -> Self {
        Self([0; N])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_that_does_not_fit_saturates() {
        assert_eq!(U24::saturating(0x01_0203).0, [1, 2, 3]);
        assert_eq!(U24::saturating(0x100_0000).get(), 0xff_ffff);
        assert_eq!(U48::saturating(u128::MAX).0, [0xff; 6]);
    }

    #[test]
    fn a_mask_gives_the_position_of_its_field() {
        assert_eq!(get_bits(0b1101_0111, 0b0001_1000), 0b10);
        assert_eq!(to_bits(0b10, 0b0001_1000), 0b0001_0000);
    }
}
