//! Heuristics that recognise which command a response in a hex dump belongs to.

use std::mem::offset_of;

use super::responses::{log_list_entry_len, mode_page_header, split_mode_pages};
use crate::scsi::PageCode;
use crate::scsi::responses::is_complete_list;
use crate::scsi::wire::capacity::{ReadCapacity10, ReadCapacity16};
use crate::scsi::wire::inquiry::StandardInquiry;
use crate::scsi::wire::log::LogPageHeader;
use crate::scsi::wire::mode::{ModeHeader6, ModeHeader10};
use crate::scsi::wire::{log, read_padded, vpd};

/// Only a single mode page can be shorter than this.
pub const MIN_RESPONSE_LEN: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResponseKind {
    Inquiry,
    Vpd,
    Log,
    /// A whole response to MODE SENSE (10), starting with the mode parameter header.
    ModeSense10,
    /// A whole response to MODE SENSE (6).
    ModeSense6,
    /// A single mode page.
    ModePage,
    Capacity16,
    Capacity10,
}

impl ResponseKind {
    /// If `bytes` could start with a response of this kind, returns the length that its header states.
    pub fn stated_len(self, bytes: &[u8]) -> Option<usize> {
        let is_block_length = |length: u32| (256..=0x1_0000).contains(&length);
        let (is_plausible, len) = match self {
            Self::Inquiry => {
                let inquiry: StandardInquiry = read_padded(bytes);
                let has_product = bytes.len() >= offset_of!(StandardInquiry, revision);
                (has_product && is_plausible_inquiry(&inquiry), inquiry.stated_len())
            }
            Self::Vpd => {
                let header = vpd::header(bytes);
                (header.peripheral == 0, header.stated_len())
            }
            Self::Log => {
                let header = log::header(bytes);
                let has_spf = header.page_code & LogPageHeader::SPF != 0;
                (has_spf == (header.subpage_code != 0), header.stated_len())
            }
            Self::ModeSense10 => {
                let header: ModeHeader10 = read_padded(bytes);
                let len = size_of_val(&header.mode_data_length)
                    + usize::from(header.mode_data_length.get());
                let is_plausible = len >= size_of_val(&header)
                    && header.medium_type == 0
                    && matches!(header.block_descriptor_length.get(), 0 | 8 | 16);
                (is_plausible, len)
            }
            Self::ModeSense6 => {
                let header: ModeHeader6 = read_padded(bytes);
                let len =
                    size_of_val(&header.mode_data_length) + usize::from(header.mode_data_length);
                let is_plausible = len >= size_of_val(&header)
                    && header.medium_type == 0
                    && matches!(header.block_descriptor_length, 0 | 8);
                (is_plausible, len)
            }
            Self::ModePage => return mode_page_header(bytes).map(|header| header.page_size),
            Self::Capacity16 => {
                let data: ReadCapacity16 = read_padded(bytes);
                let is_plausible = bytes.len() >= ReadCapacity16::MIN_LEN
                    && data.last_lba.get() < 1 << 56
                    && is_block_length(data.block_length.get());
                (is_plausible, size_of_val(&data))
            }
            Self::Capacity10 => {
                let data: ReadCapacity10 = read_padded(bytes);
                let len = size_of_val(&data);
                (bytes.len() >= len && is_block_length(data.block_length.get()), len)
            }
        };
        (is_plausible && bytes.len() >= MIN_RESPONSE_LEN).then_some(len)
    }

    /// Whether a complete response is so clearly of this kind that no command line or heading has to confirm it.
    pub fn is_unambiguous(self, response: &[u8]) -> bool {
        match self {
            Self::Inquiry | Self::Capacity16 | Self::Capacity10 => true,
            Self::Vpd => match vpd::header(response).page_code {
                // The list of log pages looks the same, but contains no code as high as 80h.
                vpd::SUPPORTED_PAGES => {
                    let codes = vpd::body(response);
                    codes.iter().any(|&code| code >= vpd::UNIT_SERIAL_NUMBER) && codes.is_sorted()
                }
                code => code == vpd::FIRMWARE_INFORMATION || code >= vpd::UNIT_SERIAL_NUMBER,
            },
            Self::Log => {
                let (code, body) = (log::header(response).code(), log::body(response));
                let is_valid = if code.page == 0 || code.subpage == PageCode::ALL_SUBPAGES {
                    let mut listed = body.iter().step_by(log_list_entry_len(response));
                    listed.all(|&page| page <= PageCode::PAGE_MASK)
                } else {
                    is_complete_list(body)
                };
                is_valid && !body.is_empty()
            }
            Self::ModeSense10 | Self::ModeSense6 => {
                let (pages, is_complete) = split_mode_pages(response, self == Self::ModeSense10);
                is_complete && !pages.is_empty()
            }
            Self::ModePage => false,
        }
    }
}

fn is_plausible_inquiry(inquiry: &StandardInquiry) -> bool {
    let text = inquiry.vendor.iter().chain(&inquiry.product);
    let printable = text.filter(|&&byte| byte.is_ascii_graphic() || byte == b' ').count();
    inquiry.version < 0x10
        && inquiry.format_flags & StandardInquiry::RESPONSE_DATA_FORMAT
            <= StandardInquiry::CURRENT_FORMAT
        && inquiry.stated_len() >= StandardInquiry::MIN_LEN
        && printable >= 8
}
