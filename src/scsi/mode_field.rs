//! Page codes, and the position of a field within a mode page.

use std::fmt;

use super::field::{get, put};

/// The PAGE CODE and the SUBPAGE CODE of a mode page or a log page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageCode {
    pub page: u8,
    pub subpage: u8,
}

/// The position of a field in a mode page. A field may start and end in the middle of a byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ModeField {
    pub code: PageCode,
    /// The field's first byte, and its highest bit in that byte. The field pointer in sense data reports both.
    pub byte: usize,
    pub bit: u8,
    /// In bits.
    width: u8,
}

impl PageCode {
    /// The bits of the PAGE CODE field within its byte.
    pub const PAGE_MASK: u8 = 0x3f;
    /// The page code that requests all mode pages.
    pub const ALL_PAGES: u8 = 0x3f;
    /// The subpage code that requests all mode subpages, or a list of log subpages.
    pub const ALL_SUBPAGES: u8 = 0xff;

    pub const fn new(page: u8, subpage: u8) -> Self {
        Self { page, subpage }
    }

    /// The field of `width` bits that starts at `bit` of `byte`. Only a field of at most 56 bits can be read or set.
    pub const fn bits(self, byte: usize, bit: u8, width: u8) -> ModeField {
        ModeField { code: self, byte, bit, width }
    }

    /// A field of one bit.
    pub const fn flag(self, byte: usize, bit: u8) -> ModeField {
        self.bits(byte, bit, 1)
    }

    /// A field of whole bytes.
    pub const fn bytes(self, first: usize, count: u8) -> ModeField {
        self.bits(first, 7, 8 * count)
    }

    /// The length of the mode page's header, which is longer for a subpage.
    pub fn header_len(self) -> usize {
        if self.subpage == 0 { 2 } else { 4 }
    }

    /// A key that sorts mode pages as MODE SENSE returns them: in ascending order, but with page 00h last.
    pub fn sort_key(self) -> (bool, u16) {
        (self.page == 0, self.key())
    }

    /// The number that identifies the page in saved state.
    pub fn key(self) -> u16 {
        u16::from_be_bytes([self.page, self.subpage])
    }
}

/// Formats the code as profiles and sg3_utils do: `0d` or `0d,01`.
impl fmt::Display for PageCode {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.subpage {
            0 => write!(out, "{:02x}", self.page),
            subpage => write!(out, "{:02x},{subpage:02x}", self.page),
        }
    }
}

impl ModeField {
    /// The field's last byte, and the number of bits in that byte that are below the field.
    fn end(self) -> (usize, u8) {
        let end_bit = 7 - self.bit + self.width;
        (self.byte + usize::from(end_bit - 1) / 8, end_bit.next_multiple_of(8) - end_bit)
    }

    /// Whether the whole field lies within a page of `size` bytes.
    pub fn fits(self, size: usize) -> bool {
        self.end().0 < size
    }

    pub fn contains(self, byte: usize, bit: u8) -> bool {
        let position = |byte: usize, bit: u8| 8 * byte + usize::from(7 - bit);
        let start = position(self.byte, self.bit);
        (start..start + usize::from(self.width)).contains(&position(byte, bit))
    }

    /// The largest value that the field can hold.
    pub fn max_value(self) -> u64 {
        (1 << self.width) - 1
    }

    pub fn get(self, page: &[u8]) -> u64 {
        let (last, shift) = self.end();
        get(page, self.byte..=last) >> shift & self.max_value()
    }

    /// Writes the field. A value that is too large saturates.
    pub fn set(self, page: &mut [u8], value: u64) {
        let (last, shift) = self.end();
        let other_bits = get(page, self.byte..=last) & !(self.max_value() << shift);
        put(page, self.byte..=last, other_bits | value.min(self.max_value()) << shift);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_may_start_or_end_within_a_byte_and_leaves_its_neighbours_alone() {
        let code = PageCode::new(0, 0);
        let mut page = [0xa5; 4];
        code.bits(1, 3, 12).set(&mut page, 0x123);
        code.bits(0, 2, 2).set(&mut page, 0b01);
        assert_eq!(page, [0xa3, 0xa1, 0x23, 0xa5]);
        assert_eq!(code.bits(1, 3, 12).get(&page), 0x123);
        assert_eq!([7, 6].map(|bit| code.flag(3, bit).get(&page)), [1, 0]);
        code.bytes(1, 2).set(&mut page, 0x1_0000);
        assert_eq!(page, [0xa3, 0xff, 0xff, 0xa5]);
    }
}
