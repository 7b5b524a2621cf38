//! The formats that show only in a file's last sector.

use crate::scsi::field::get;

pub const FOOTER: usize = 512;
const FIXED_VHD: u64 = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum Footer {
    None,
    /// All that comes before it is the disk.
    FixedVhd,
    /// What the file is, and what to do about it.
    Unreadable(&'static str, &'static str),
}

impl Footer {
    /// Judges a file of `len` bytes that ends in `tail`.
    pub fn of(tail: &[u8], len: u64) -> Self {
        let Some(sector) = tail.last_chunk::<FOOTER>() else { return Self::None };
        let before = len.saturating_sub(FOOTER as u64);
        if sector.starts_with(b"koly\0\0\0\x04\0\0\x02\0") {
            return Self::Unreadable(
                "a DMG image",
                "convert it with qemu-img convert -f dmg -O raw",
            );
        } else if !is_vhd(sector) {
            return Self::None;
        }
        match (get(sector, 60..=63), get(sector, 48..=55)) {
            (FIXED_VHD, size) if size == before => Self::FixedVhd,
            // A raw disk whose last partition holds a VHD.
            (FIXED_VHD, size) if size < before => Self::None,
            _ => Self::Unreadable("a VHD that has lost its start", "copy it again"),
        }
    }
}

fn is_vhd(sector: &[u8; FOOTER]) -> bool {
    let sum: u32 = sector[..64].iter().chain(&sector[68..]).map(|&byte| u32::from(byte)).sum();
    sector.starts_with(b"conectix") && get(sector, 64..=67) == u64::from(!sum)
}
