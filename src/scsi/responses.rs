//! Helpers that parse a drive's INQUIRY data, VPD pages and log pages.

use zerocopy::FromBytes;
use zerocopy::big_endian::U64;

use super::wire::ascii_text;
use super::wire::log::LogParameterHeader;
use super::wire::vpd::{self, DesignatorHeader};

/// The longest serial number with which VPD page 80h fits in 255 bytes.
pub const MAX_SERIAL_LEN: usize = 251;

/// The serial number in a Unit Serial Number VPD page, without its padding.
pub fn serial_number(page: &[u8]) -> String {
    let field = vpd::body(page);
    ascii_text(&field[..field.len().min(MAX_SERIAL_LEN)]).trim_start_matches(' ').into()
}

/// The length of the log parameter at the start of `list`, according to its header. A designation descriptor has a
/// header of the same size, with its length in the same byte.
fn stated_len(list: &[u8]) -> Option<usize> {
    let (header, _) = LogParameterHeader::read_from_prefix(list).ok()?;
    Some(size_of_val(&header) + usize::from(header.parameter_length))
}

/// Splits a list of log parameters or of designation descriptors into its items. The last item may be truncated.
pub fn split_descriptors(mut list: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = stated_len(list).map_or(list.len(), |len| len.min(list.len()));
        list.split_off(..len).filter(|item| !item.is_empty())
    })
}

/// Whether a list of log parameters or of designation descriptors ends exactly at the end of an item.
pub fn is_complete_list(list: &[u8]) -> bool {
    split_descriptors(list).all(|item| stated_len(item) == Some(item.len()))
}

/// The logical unit's WWN: its first 8-byte NAA designator in a Device Identification VPD page.
pub fn logical_unit_wwn(page: &[u8]) -> Option<u64> {
    split_descriptors(vpd::body(page))
        .filter_map(vpd::split_designator)
        .filter(|(header, _)| {
            header.kind() == DesignatorHeader::LOGICAL_UNIT | DesignatorHeader::NAA
        })
        .find_map(|(_, designator)| Some(U64::read_from_bytes(designator).ok()?.get()))
}
