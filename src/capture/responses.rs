//! The responses that have been collected from a drive, and parsers for the responses that contain lists of pages.

use std::collections::BTreeMap;

use crate::scsi::PageCode;
use crate::scsi::wire::mode::{ModeHeader6, ModeHeader10, ModePageHeader};
use crate::scsi::wire::{log, read_padded};

/// An operation code, and the service action if the operation code has service actions.
pub type CommandCode = (u8, Option<u16>);

/// Everything that is known about a drive, mostly as the raw bytes of its responses.
#[derive(Default)]
pub struct DriveResponses {
    pub inquiry: Option<Vec<u8>>,
    pub vpd: BTreeMap<u8, Vec<u8>>,
    pub logs: BTreeMap<PageCode, Vec<u8>>,
    /// The mode pages, indexed by PAGE CONTROL: the current, changeable, default and saved values.
    pub modes: [BTreeMap<PageCode, Vec<u8>>; 4],
    /// `modes` contains every mode page of the drive whose subpage code is zero.
    pub has_all_mode_pages: bool,
    /// `modes` contains every mode subpage of the drive.
    pub has_all_mode_subpages: bool,
    /// The response to READ CAPACITY (16) or, failing that, to READ CAPACITY (10).
    pub capacity: Option<Vec<u8>>,
    /// The commands that REPORT SUPPORTED OPERATION CODES lists.
    pub commands: Option<Vec<CommandCode>>,
    /// The commands that the drive rejected, by their names in a profile.
    pub rejected_commands: Vec<&'static str>,
    /// The responses come from the drive itself and not from a dump. So if a page is missing here, the drive does not
    /// return that page.
    pub is_from_drive: bool,
    /// Warnings for the user about data that could not be collected.
    pub notes: Vec<String>,
}

/// The header at the start of `bytes`, if a real mode page could have that header.
pub fn mode_page_header(bytes: &[u8]) -> Option<ModePageHeader> {
    ModePageHeader::parse(bytes).filter(|&ModePageHeader { code, has_spf, .. }| {
        code.page != PageCode::ALL_PAGES
            && code.subpage != PageCode::ALL_SUBPAGES
            && has_spf == (code.subpage != 0)
    })
}

/// Splits a response to MODE SENSE (6) or (10) into its complete pages. The flag is true if no bytes are left over.
pub fn split_mode_pages(data: &[u8], is_10_byte: bool) -> (Vec<(PageCode, &[u8])>, bool) {
    let start = if is_10_byte {
        let header: ModeHeader10 = read_padded(data);
        size_of_val(&header) + usize::from(header.block_descriptor_length.get())
    } else {
        let header: ModeHeader6 = read_padded(data);
        size_of_val(&header) + usize::from(header.block_descriptor_length)
    };
    let (mut rest, mut pages) = (data.get(start..).unwrap_or_default(), Vec::new());
    while let Some(header) = mode_page_header(rest)
        && let Some(page) = rest.split_off(..header.page_size)
    {
        pages.push((header.code, page));
    }
    (pages, rest.is_empty())
}

/// The size of an entry in a log page that lists other pages: a page code and, in subpage FFh, a subpage code.
pub fn log_list_entry_len(list: &[u8]) -> usize {
    if log::header(list).subpage_code == PageCode::ALL_SUBPAGES { 2 } else { 1 }
}

/// The pages that log page 00h, or its subpage FFh, lists.
pub fn listed_log_pages(list: &[u8]) -> Vec<PageCode> {
    let code = |entry: &[u8]| {
        let [page, subpage]: [u8; 2] = read_padded(entry);
        PageCode::new(page & PageCode::PAGE_MASK, subpage)
    };
    log::body(list).chunks_exact(log_list_entry_len(list)).map(code).collect()
}
