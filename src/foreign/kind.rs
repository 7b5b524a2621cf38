//! Telling what a file is from its first bytes.
//!
//! A raw disk may start with anything, so each test takes in enough bytes that boot code or a file
//! system does not pass it by chance.

use super::compression::Compression;
use super::headers::{
    LzmaHeader, Qcow2Header, VdiHeader, VhdFooter, VmdkSparseHeader, byte_sum, parse_padded,
};

/// How many bytes decide.
pub const HEAD: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Raw,
    Compressed(Compression),
    Container(Container),
    /// What it is, and what to do about it.
    Unreadable(&'static str, &'static str),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Container {
    Qcow2,
    Vmdk,
    Vdi,
    Vhd,
    Vhdx,
}

impl Container {
    pub fn name(self) -> &'static str {
        match self {
            Self::Qcow2 => "qcow2",
            Self::Vmdk => "VMDK",
            Self::Vdi => "VDI",
            Self::Vhd => "VHD",
            Self::Vhdx => "VHDX",
        }
    }

    /// What QEMU calls it.
    pub fn driver(self) -> &'static str {
        match self {
            Self::Qcow2 => "qcow2",
            Self::Vmdk => "vmdk",
            Self::Vdi => "vdi",
            Self::Vhd => "vpc",
            Self::Vhdx => "vhdx",
        }
    }
}

const EXTRACT: &str = "extract the disk image from it, and import that";
const UNPACK: &str = "decompress it into a pipe, and import the pipe with --from -";
const CONVERT: &str = "convert it with qemu-img convert -O raw, and import that";
const MAKE_RAW: &str = "convert it to a raw image with the tool that wrote it, and import that";
const DECRYPT: &str = "unlock it with cryptsetup open, and import the unlocked device";
const COPY: &str = "run `sassd export` on it, and import the result";
pub const EXTENT: (&str, &str) =
    ("one extent of a VMDK", "import the descriptor file that lists the extents");

/// What a file that starts with these bytes is. The first match counts.
const MAGICS: &[(&[u8], Kind)] = &[
    (b"\xfd7zXZ\0", Kind::Compressed(Compression::Xz)),
    (b"\x28\xb5\x2f\xfd", Kind::Compressed(Compression::Zstd)),
    (b"QFI\xfb\0\0\0\x01", Kind::Unreadable("a qcow image of version 1", CONVERT)),
    (&Qcow2Header::MAGIC, Kind::Container(Container::Qcow2)),
    (&VmdkSparseHeader::MAGIC, Kind::Container(Container::Vmdk)),
    (&VhdFooter::COOKIE, Kind::Container(Container::Vhd)),
    (b"vhdxfile", Kind::Container(Container::Vhdx)),
    (crate::image::layout::MAGIC, Kind::Unreadable("a sassd image", COPY)),
    (b"LUKS\xba\xbe", Kind::Unreadable("encrypted with LUKS", DECRYPT)),
    (b"COWD\x01\0\0\0", Kind::Unreadable(EXTENT.0, EXTENT.1)),
    (b"\xbe\xba\xfe\xca\0\0\0\0", Kind::Unreadable(EXTENT.0, EXTENT.1)),
    (b"QED\0", Kind::Unreadable("a QED image", CONVERT)),
    (b"WithoutFreeSpace", Kind::Unreadable("a Parallels image", CONVERT)),
    (b"WithouFreSpacExt", Kind::Unreadable("a Parallels image", CONVERT)),
    (b"Bochs Virtual HD Image", Kind::Unreadable("a Bochs image", CONVERT)),
    (b"#!/bin/sh\n#V2.0 Format", Kind::Unreadable("a cloop image", CONVERT)),
    (b"\x3a\xff\x26\xed", Kind::Unreadable("an Android sparse image", "convert it with simg2img")),
    (b"EVF\t\r\n\xff\0", Kind::Unreadable("an EWF image", MAKE_RAW)),
    (b"partclone-image", Kind::Unreadable("a Partclone image", MAKE_RAW)),
    (b"VMA\0\0\0\0\x01", Kind::Unreadable("a Proxmox backup", EXTRACT)),
    (b"PK\x03\x04", Kind::Unreadable("a zip archive", EXTRACT)),
    (b"7z\xbc\xaf\x27\x1c", Kind::Unreadable("a 7z archive", EXTRACT)),
    (b"Rar!\x1a\x07", Kind::Unreadable("a RAR archive", EXTRACT)),
    (b"070701", Kind::Unreadable("a cpio archive", EXTRACT)),
    (b"070702", Kind::Unreadable("a cpio archive", EXTRACT)),
    (b"070707", Kind::Unreadable("a cpio archive", EXTRACT)),
    (b"\x04\x22\x4d\x18", Kind::Unreadable("compressed with lz4", UNPACK)),
    (b"\x02\x21\x4c\x18", Kind::Unreadable("compressed with lz4", UNPACK)),
    (b"LZIP\x01", Kind::Unreadable("compressed with lzip", UNPACK)),
    (b"\x89LZO\0\r\n", Kind::Unreadable("compressed with lzop", UNPACK)),
    (b"\x1f\x9d\x90", Kind::Unreadable("compressed with compress", UNPACK)),
];

pub fn recognise(head: &[u8]) -> Kind {
    // A tar starts with the name of a file, which may look like any magic.
    if is_tar(head) {
        Kind::Unreadable("a tar archive or an OVA", EXTRACT)
    } else if let Some(&(_, kind)) = MAGICS.iter().find(|(magic, _)| head.starts_with(magic)) {
        kind
    } else if parse_padded::<VdiHeader>(head).signature == VdiHeader::SIGNATURE {
        Kind::Container(Container::Vdi)
    } else if is_vmdk_descriptor(head) {
        Kind::Container(Container::Vmdk)
    } else if head.starts_with(b"<?xml") && contains(head, b"schemas.dmtf.org/ovf") {
        Kind::Unreadable("an OVF description", "import the disk image that it names")
    } else {
        by_fields(head)
    }
}

/// The compressions whose magic is too short to trust alone, or has a part that varies.
fn by_fields(head: &[u8]) -> Kind {
    const BZIP2_BLOCK_MAGIC: &[u8] = b"\x31\x41\x59\x26\x53\x59";
    const BZIP2_END_MAGIC: &[u8] = b"\x17\x72\x45\x38\x50\x90";
    let lzma: LzmaHeader = parse_padded(head);
    match head {
        [0x1f, 0x8b, 8, ..0x20, ..] => Kind::Compressed(Compression::Gzip),
        // A skippable frame, which pzstd starts with.
        [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Kind::Compressed(Compression::Zstd),
        // A block follows, or the end of an empty stream.
        [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..]
            if rest.starts_with(BZIP2_BLOCK_MAGIC) || rest.starts_with(BZIP2_END_MAGIC) =>
        {
            Kind::Compressed(Compression::Bzip2)
        }
        // The usual properties, a dictionary in units of 64 KiB, and a length or none.
        [0x5d, 0, 0, ..]
            if lzma.dictionary_size != 0
                && matches!(lzma.uncompressed_size.get() >> 48, 0 | 0xffff) =>
        {
            Kind::Unreadable("compressed with lzma", UNPACK)
        }
        _ => Kind::Raw,
    }
}

/// The oldest tars have no magic, but all have this checksum, in which its own field counts as blanks.
fn is_tar(head: &[u8]) -> bool {
    const HEADER_LEN: usize = 512;
    const CHECKSUM_FIELD: std::ops::Range<usize> = 148..156;
    let Some(header) = head.get(..HEADER_LEN) else { return false };
    let field = &header[CHECKSUM_FIELD];
    let digits = str::from_utf8(field).unwrap_or_default().trim_matches([' ', '\0']);
    u32::from_str_radix(digits, 8) == Ok(byte_sum(header) - byte_sum(field) + byte_sum(&[b' '; 8]))
}

/// Text that has the one line without which it would be no descriptor.
fn is_vmdk_descriptor(head: &[u8]) -> bool {
    let text = head.split(|&byte| byte == 0).next().unwrap_or_default();
    let mut lines = text.split(|&byte| byte == b'\n');
    lines.any(|line| line.trim_ascii_start().starts_with(b"createType"))
}

fn contains(bytes: &[u8], word: &[u8]) -> bool {
    bytes.windows(word.len()).any(|window| window == word)
}
