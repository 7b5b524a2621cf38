//! Taking apart what a drive answers.

use std::ops::Range;

use super::field::get;

/// The text of an ASCII field without its padding. Other bytes become question marks.
pub fn text_of(bytes: &[u8], at: Range<usize>) -> String {
    let field = bytes.iter().take(at.end).skip(at.start);
    let text: String = field.map(|&byte| if byte.is_ascii() { byte.into() } else { '?' }).collect();
    text.trim_end_matches([' ', '\0']).into()
}

/// Where the standard INQUIRY data has the vendor, the product and the revision.
pub const INQUIRY_TEXTS: [Range<usize>; 3] = [8..16, 16..32, 32..36];
pub const MAX_SERIAL_LEN: usize = 251;

/// That of a Unit Serial Number page.
pub fn serial_of(page: &[u8]) -> String {
    text_of(page, 4..4 + MAX_SERIAL_LEN).trim_start_matches(' ').into()
}

/// Log parameters or designation descriptors: each has its length in its fourth byte. The last may be cut short.
pub fn descriptors(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = rest.get(3).map_or(rest.len(), |&len| rest.len().min(4 + usize::from(len)));
        rest.split_off(..len).filter(|one| !one.is_empty())
    })
}

pub fn are_whole(list: &[u8]) -> bool {
    descriptors(list).all(|one| one.get(3).is_some_and(|&len| one.len() == 4 + usize::from(len)))
}

/// The logical unit's NAA name in a Device Identification page, if it has one of eight bytes.
pub fn name_of(page: &[u8]) -> Option<u64> {
    descriptors(page.get(4..)?)
        .find(|one| one.len() == 12 && one[1] & 0x3f == 0x03)
        .map(|one| get(one, 4..=11))
}
