//! The location of a mode page field, in the notation of the docs. `0Ah/05h 16.7-16.6` means page 0Ah, subpage
//! 05h, from bit 7 to bit 6 of byte 16.

use std::fmt;
use std::ops::RangeInclusive;

/// One bit of a mode page. `page` is the page code and the subpage code, and `at` counts bits from the most
/// significant bit of the page's first byte.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bit {
    pub page: (u8, u8),
    pub at: usize,
}

impl fmt::Debug for Bit {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:02X}h/{:02X}h {}.{}", self.page.0, self.page.1, self.at / 8, 7 - self.at % 8)
    }
}

/// A field of a mode page. `page` is the page code and the subpage code, and `span` counts bits as `Bit::at` does.
pub struct Location {
    pub page: (u8, u8),
    span: RangeInclusive<usize>,
}

impl Location {
    pub fn new(text: &str) -> Self {
        let (page, span) = text.split_once(' ').unwrap();
        let (page, subpage) = page.split_once('/').unwrap_or((page, "00h"));
        let code = |text: &str| u8::from_str_radix(text.trim_end_matches('h'), 16).unwrap();
        let position = |text: &str, whole_byte| {
            let (byte, bit) = text.split_once('.').unwrap_or((text, whole_byte));
            8 * byte.parse::<usize>().unwrap() + 7 - bit.parse::<usize>().unwrap()
        };
        let (first, last) = span.split_once('-').unwrap_or((span, span));
        Self { page: (code(page), code(subpage)), span: position(first, "7")..=position(last, "0") }
    }

    pub fn bits(&self) -> impl Iterator<Item = Bit> + use<> {
        let page = self.page;
        self.span.clone().map(move |at| Bit { page, at })
    }

    pub fn set(&self, page: &mut [u8], value: u64) {
        for (weight, at) in self.span.clone().rev().enumerate() {
            let mask = 0x80 >> (at % 8);
            page[at / 8] = page[at / 8] & !mask | if value >> weight & 1 == 1 { mask } else { 0 };
        }
    }
}
