//! Detects the formats that can be recognised only by a file's last sector: fixed VHD and DMG.

use zerocopy::{FromBytes, IntoBytes};

use super::headers::VhdFooter;

pub const FOOTER_LEN: usize = size_of::<VhdFooter>();
/// The start of a DMG trailer: its signature, version 4 and its length of 512 bytes.
const DMG_MAGIC: &[u8] = b"koly\0\0\0\x04\0\0\x02\0";

/// What the last sector says about a file.
#[derive(Clone, Copy, PartialEq)]
pub enum FooterKind {
    None,
    /// Everything before the footer is raw disk data.
    FixedVhd,
    /// A format that sassd cannot import: a description and advice, for the error message.
    Unreadable(&'static str, &'static str),
}

impl FooterKind {
    /// Examines a file of `len` bytes whose last bytes are `tail`.
    pub fn detect(tail: &[u8], len: u64) -> Self {
        let Ok((_, footer)) = VhdFooter::read_from_suffix(tail) else { return Self::None };
        let data_len = len.saturating_sub(FOOTER_LEN as u64);
        if footer.as_bytes().starts_with(DMG_MAGIC) {
            return Self::Unreadable(
                "a DMG image",
                "convert it with qemu-img convert -f dmg -O raw",
            );
        } else if !footer.is_valid() {
            return Self::None;
        }
        match (footer.disk_type.get(), footer.current_size.get()) {
            (VhdFooter::FIXED, size) if size == data_len => Self::FixedVhd,
            // A raw disk whose last partition holds a VHD.
            (VhdFooter::FIXED, size) if size < data_len => Self::None,
            _ => Self::Unreadable("a VHD that has lost its start", "copy it again"),
        }
    }
}
