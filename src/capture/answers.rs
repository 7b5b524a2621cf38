//! What is known of a drive, as the bytes that it has answered.

use std::collections::BTreeMap;

use crate::scsi::PageCode;
use crate::scsi::field::{get, size};

#[derive(Default)]
pub struct Answers {
    pub inquiry: Option<Vec<u8>>,
    pub vpd: BTreeMap<u8, Vec<u8>>,
    pub logs: BTreeMap<PageCode, Vec<u8>>,
    /// By PAGE CONTROL: the current, changeable, default and saved values.
    pub modes: [BTreeMap<PageCode, Vec<u8>>; 4],
    /// Those are all its mode pages, and all its subpages.
    pub has_all_modes: [bool; 2],
    /// That of READ CAPACITY (16), or else of (10).
    pub capacity: Option<Vec<u8>>,
    /// From REPORT SUPPORTED OPERATION CODES.
    pub commands: Option<Vec<(u8, Option<u16>)>>,
    /// The commands that it has refused, by their names in a profile.
    pub refused: Vec<&'static str>,
    /// The drive itself was asked, so a list that is not here is one that it lacks.
    pub is_firsthand: bool,
    /// What could not be carried over.
    pub notes: Vec<String>,
}

/// The code and the stated size of the mode page at the start of `bytes`.
pub fn mode_header(bytes: &[u8]) -> Option<(PageCode, usize)> {
    Some(match *bytes {
        [first, len, ..] if first & 0x40 == 0 => {
            (PageCode::new(first & 0x3f, 0), 2 + usize::from(len))
        }
        [first, subpage @ 1..=0xfe, _, _, ..] => {
            (PageCode::new(first & 0x3f, subpage), 4 + size(get(bytes, 2..=3)))
        }
        _ => return None,
    })
    .filter(|(code, _)| code.page != 0x3f)
}

/// The whole pages in the answer to MODE SENSE (6) or (10), and whether nothing follows them.
pub fn mode_pages(data: &[u8], is_ten: bool) -> (Vec<(PageCode, &[u8])>, bool) {
    let start = if is_ten { 8 + get(data, 6..=7) } else { 4 + get(data, 3..=3) };
    let (mut rest, mut pages) = (data.get(size(start)..).unwrap_or_default(), Vec::new());
    while let Some((code, page)) =
        mode_header(rest).and_then(|(code, len)| Some((code, rest.split_off(..len)?)))
    {
        pages.push((code, page));
    }
    (pages, rest.is_empty())
}

/// The pages that log page 00h lists, or its subpage FFh.
pub fn listed_logs(list: &[u8]) -> Vec<PageCode> {
    let entries =
        list.get(4..).unwrap_or_default().chunks_exact(1 + usize::from(get(list, 1..=1) == 0xff));
    entries
        .map(|entry| PageCode::new(entry[0] & 0x3f, entry.get(1).copied().unwrap_or(0)))
        .collect()
}
