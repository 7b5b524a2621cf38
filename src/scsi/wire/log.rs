//! The headers of log pages and log parameters.

use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{bits_if, read_padded};
use crate::scsi::field::saturate16;
use crate::scsi::mode_field::PageCode;

/// The header of a log page (SSD400S.B §16.7).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LogPageHeader {
    /// DS, SPF and PAGE CODE.
    pub page_code: u8,
    pub subpage_code: u8,
    /// The number of bytes that follow the header.
    pub page_length: U16,
}

impl LogPageHeader {
    /// In `page_code`: the subpage code is not zero.
    pub const SPF: u8 = 0x40;

    pub fn code(&self) -> PageCode {
        PageCode::new(self.page_code & PageCode::PAGE_MASK, self.subpage_code)
    }

    /// The length of the whole page, according to PAGE LENGTH.
    pub fn stated_len(&self) -> usize {
        size_of::<Self>() + usize::from(self.page_length.get())
    }
}

/// The header of a log parameter (SSD400S.B §16.7.1).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LogParameterHeader {
    pub parameter_code: U16,
    pub control: u8,
    /// The number of bytes that follow the header.
    pub parameter_length: u8,
}

/// Makes a log page by putting a header before `body`.
pub fn page(code: PageCode, body: &[u8]) -> Vec<u8> {
    let header = LogPageHeader {
        page_code: code.page | bits_if(code.subpage != 0, LogPageHeader::SPF),
        subpage_code: code.subpage,
        page_length: saturate16(body.len()).into(),
    };
    [header.as_bytes(), body].concat()
}

pub fn header(page: &[u8]) -> LogPageHeader {
    read_padded(page)
}

/// The bytes of a log page that follow its header.
pub fn body(page: &[u8]) -> &[u8] {
    page.get(size_of::<LogPageHeader>()..).unwrap_or_default()
}
