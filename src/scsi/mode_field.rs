//! Where a field of a mode page lies.

use super::field::{get, put};

/// The PAGE CODE and the SUBPAGE CODE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageCode {
    pub page: u8,
    pub subpage: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ModeField {
    pub code: PageCode,
    /// The byte and the bit where it starts, which a field pointer names.
    pub byte: usize,
    pub bit: u8,
    width: u8,
}

impl PageCode {
    /// The bits of the PAGE CODE field within its byte.
    pub const PAGE_MASK: u8 = 0x3f;

    pub const fn new(page: u8, subpage: u8) -> Self {
        Self { page, subpage }
    }

    /// The field of `width` bits whose highest is `bit` of `byte`. One with a value has at most 56.
    pub const fn bits(self, byte: usize, bit: u8, width: u8) -> ModeField {
        ModeField { code: self, byte, bit, width }
    }

    pub const fn flag(self, byte: usize, bit: u8) -> ModeField {
        self.bits(byte, bit, 1)
    }

    pub const fn bytes(self, first: usize, count: u8) -> ModeField {
        self.bits(first, 7, 8 * count)
    }

    pub fn header_len(self) -> usize {
        if self.subpage == 0 { 2 } else { 4 }
    }

    /// Page 00h comes last in MODE SENSE.
    pub fn order(self) -> (bool, u16) {
        (self.page == 0, self.key())
    }

    /// What the saved state calls the page.
    pub fn key(self) -> u16 {
        u16::from_be_bytes([self.page, self.subpage])
    }
}

/// As profiles and sg3_utils write it.
impl std::fmt::Display for PageCode {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.subpage {
            0 => write!(out, "{:02x}", self.page),
            subpage => write!(out, "{:02x},{subpage:02x}", self.page),
        }
    }
}

impl ModeField {
    /// Its last byte, and how many bits of that byte come after it.
    fn end(self) -> (usize, u8) {
        let reach = 7 - self.bit + self.width;
        (self.byte + usize::from(reach - 1) / 8, reach.next_multiple_of(8) - reach)
    }

    /// Whether a page of this size has all of it.
    pub fn fits(self, size: usize) -> bool {
        self.end().0 < size
    }

    pub fn contains(self, byte: usize, bit: u8) -> bool {
        let position = |byte: usize, bit: u8| 8 * byte + usize::from(7 - bit);
        let start = position(self.byte, self.bit);
        (start..start + usize::from(self.width)).contains(&position(byte, bit))
    }

    pub fn highest(self) -> u64 {
        (1 << self.width) - 1
    }

    pub fn get(self, page: &[u8]) -> u64 {
        let (last, shift) = self.end();
        get(page, self.byte..=last) >> shift & self.highest()
    }

    /// A value too large for the field saturates.
    pub fn set(self, page: &mut [u8], value: u64) {
        let (last, shift) = self.end();
        let others = get(page, self.byte..=last) & !(self.highest() << shift);
        put(page, self.byte..=last, others | value.min(self.highest()) << shift);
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
