//! Mode parameter headers, block descriptors and mode page headers.
//!
//! The fields inside mode pages are in `scsi::mode_pages`, because profiles and MODE SELECT address them bit by bit.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::scsi::field::{saturate8, saturate16};
use crate::scsi::mode_field::PageCode;

// In the DEVICE-SPECIFIC PARAMETER of both mode parameter headers.
pub const WP: u8 = 0x80;
pub const DPOFUA: u8 = 0x10;

// In the first byte of a mode page: "parameters savable" and "subpage format".
pub const PS: u8 = 0x80;
pub const SPF: u8 = 0x40;

/// The mode parameter header of MODE SENSE (6) and MODE SELECT (6) (SSD400S.B §16.10.1.1).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ModeHeader6 {
    /// The number of bytes that follow this field.
    pub mode_data_length: u8,
    pub medium_type: u8,
    pub device_specific: u8,
    pub block_descriptor_length: u8,
}

/// The mode parameter header of MODE SENSE (10) and MODE SELECT (10) (SSD400S.B §16.10.1.1).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ModeHeader10 {
    /// The number of bytes that follow this field.
    pub mode_data_length: U16,
    pub medium_type: u8,
    pub device_specific: u8,
    pub flags: u8,
    pub reserved: u8,
    pub block_descriptor_length: U16,
}

impl ModeHeader10 {
    /// In `flags`: the block descriptor is a [`LongBlockDescriptor`].
    pub const LONGLBA: u8 = 0x01;
}

/// The short LBA mode parameter block descriptor (SSD400S.B §16.10.1.2).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ShortBlockDescriptor {
    pub blocks: U32,
    pub reserved: u8,
    /// A 24-bit big-endian number.
    pub block_length: [u8; 3],
}

/// The long LBA mode parameter block descriptor (SBC-4 6.5.2.3).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LongBlockDescriptor {
    pub blocks: U64,
    pub reserved: [u8; 4],
    pub block_length: U32,
}

/// The header of a mode page in the page_0 format, without SPF (SSD400S.B §16.10.1.3).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Page0Header {
    /// PS, SPF and PAGE CODE.
    pub page_code: u8,
    pub page_length: u8,
}

/// The header of a mode page in the sub_page format, with SPF (SSD400S.B §16.10.1.3).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SubpageHeader {
    /// PS, SPF and PAGE CODE.
    pub page_code: u8,
    pub subpage_code: u8,
    pub page_length: U16,
}

/// A decoded [`Page0Header`] or [`SubpageHeader`].
#[derive(Clone, Copy)]
pub struct ModePageHeader {
    pub code: PageCode,
    pub has_spf: bool,
    /// The size of the page including the header, according to PAGE LENGTH.
    pub page_size: usize,
}

impl ModePageHeader {
    /// Decodes the header at the start of `page`, in the format that its SPF bit selects. Returns `None` if `page` is
    /// shorter than the header.
    pub fn parse(page: &[u8]) -> Option<Self> {
        Self::parse_as(page, page.first()? & SPF != 0)
    }

    /// Like [`Self::parse`], but the caller selects the format.
    pub fn parse_as(page: &[u8], is_subpage_format: bool) -> Option<Self> {
        let (page_code, subpage_code, page_size) = if is_subpage_format {
            let (header, _) = SubpageHeader::read_from_prefix(page).ok()?;
            let page_size = size_of_val(&header) + usize::from(header.page_length.get());
            (header.page_code, header.subpage_code, page_size)
        } else {
            let (header, _) = Page0Header::read_from_prefix(page).ok()?;
            (header.page_code, 0, size_of_val(&header) + usize::from(header.page_length))
        };
        let code = PageCode::new(page_code & PageCode::PAGE_MASK, subpage_code);
        Some(Self { code, has_spf: page_code & SPF != 0, page_size })
    }
}

/// Makes a savable mode page in which `page_length` zeros follow the header.
pub fn zeroed_page(code: PageCode, page_length: usize) -> Vec<u8> {
    let zeros = vec![0; page_length];
    if code.subpage == 0 {
        let header =
            Page0Header { page_code: PS | code.page, page_length: saturate8(page_length as u64) };
        [header.as_bytes(), &zeros].concat()
    } else {
        let header = SubpageHeader {
            page_code: PS | SPF | code.page,
            subpage_code: code.subpage,
            page_length: saturate16(page_length).into(),
        };
        [header.as_bytes(), &zeros].concat()
    }
}
