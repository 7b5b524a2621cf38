//! Detects a file's format from its first bytes.
//!
//! A raw disk may start with anything, so each test checks enough bytes that boot code or a file system does not
//! match by chance.

use super::compression::Compression;
use super::headers::{
    LzmaHeader, Qcow2Header, VdiHeader, VhdFooter, VmdkSparseHeader, byte_sum, parse_padded,
};

/// How many bytes [`detect_format`] needs from the start of a file.
pub const HEAD_LEN: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileKind {
    Raw,
    Compressed(Compression),
    Container(ContainerFormat),
    /// A format that sassd cannot import: a description and advice, for the error message.
    Unreadable(&'static str, &'static str),
}

/// A VM disk image format that qemu-img converts for sassd.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ContainerFormat {
    Qcow2,
    Vmdk,
    Vdi,
    Vhd,
    Vhdx,
}

impl ContainerFormat {
    pub fn name(self) -> &'static str {
        match self {
            Self::Qcow2 => "qcow2",
            Self::Vmdk => "VMDK",
            Self::Vdi => "VDI",
            Self::Vhd => "VHD",
            Self::Vhdx => "VHDX",
        }
    }

    /// The name of QEMU's block driver for the format.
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

const ADVICE_EXTRACT: &str = "extract the disk image from it, and import that";
const ADVICE_DECOMPRESS: &str = "decompress it into a pipe, and import the pipe with --from -";
const ADVICE_CONVERT: &str = "convert it with qemu-img convert -O raw, and import that";
const ADVICE_MAKE_RAW: &str =
    "convert it to a raw image with the tool that wrote it, and import that";
const ADVICE_DECRYPT: &str = "unlock it with cryptsetup open, and import the unlocked device";
const ADVICE_EXPORT: &str = "run `sassd export` on it, and import the result";
pub const ADVICE_USE_DESCRIPTOR: &str = "import the descriptor file that lists the extents";
pub const VMDK_EXTENT: &str = "one extent of a VMDK";

/// Magic numbers at the start of a file. The first match wins.
const MAGICS: &[(&[u8], FileKind)] = &[
    (b"\xfd7zXZ\0", FileKind::Compressed(Compression::Xz)),
    (b"\x28\xb5\x2f\xfd", FileKind::Compressed(Compression::Zstd)),
    (b"QFI\xfb\0\0\0\x01", FileKind::Unreadable("a qcow image of version 1", ADVICE_CONVERT)),
    (&Qcow2Header::MAGIC, FileKind::Container(ContainerFormat::Qcow2)),
    (&VmdkSparseHeader::MAGIC, FileKind::Container(ContainerFormat::Vmdk)),
    (&VhdFooter::COOKIE, FileKind::Container(ContainerFormat::Vhd)),
    (b"vhdxfile", FileKind::Container(ContainerFormat::Vhdx)),
    (crate::image::layout::MAGIC, FileKind::Unreadable("a sassd image", ADVICE_EXPORT)),
    (b"LUKS\xba\xbe", FileKind::Unreadable("encrypted with LUKS", ADVICE_DECRYPT)),
    (b"COWD\x01\0\0\0", FileKind::Unreadable(VMDK_EXTENT, ADVICE_USE_DESCRIPTOR)),
    (b"\xbe\xba\xfe\xca\0\0\0\0", FileKind::Unreadable(VMDK_EXTENT, ADVICE_USE_DESCRIPTOR)),
    (b"QED\0", FileKind::Unreadable("a QED image", ADVICE_CONVERT)),
    (b"WithoutFreeSpace", FileKind::Unreadable("a Parallels image", ADVICE_CONVERT)),
    (b"WithouFreSpacExt", FileKind::Unreadable("a Parallels image", ADVICE_CONVERT)),
    (b"Bochs Virtual HD Image", FileKind::Unreadable("a Bochs image", ADVICE_CONVERT)),
    (b"#!/bin/sh\n#V2.0 Format", FileKind::Unreadable("a cloop image", ADVICE_CONVERT)),
    (
        b"\x3a\xff\x26\xed",
        FileKind::Unreadable("an Android sparse image", "convert it with simg2img"),
    ),
    (b"EVF\t\r\n\xff\0", FileKind::Unreadable("an EWF image", ADVICE_MAKE_RAW)),
    (b"partclone-image", FileKind::Unreadable("a Partclone image", ADVICE_MAKE_RAW)),
    (b"VMA\0\0\0\0\x01", FileKind::Unreadable("a Proxmox backup", ADVICE_EXTRACT)),
    (b"PK\x03\x04", FileKind::Unreadable("a zip archive", ADVICE_EXTRACT)),
    (b"7z\xbc\xaf\x27\x1c", FileKind::Unreadable("a 7z archive", ADVICE_EXTRACT)),
    (b"Rar!\x1a\x07", FileKind::Unreadable("a RAR archive", ADVICE_EXTRACT)),
    (b"070701", FileKind::Unreadable("a cpio archive", ADVICE_EXTRACT)),
    (b"070702", FileKind::Unreadable("a cpio archive", ADVICE_EXTRACT)),
    (b"070707", FileKind::Unreadable("a cpio archive", ADVICE_EXTRACT)),
    (b"\x04\x22\x4d\x18", FileKind::Unreadable("compressed with lz4", ADVICE_DECOMPRESS)),
    (b"\x02\x21\x4c\x18", FileKind::Unreadable("compressed with lz4", ADVICE_DECOMPRESS)),
    (b"LZIP\x01", FileKind::Unreadable("compressed with lzip", ADVICE_DECOMPRESS)),
    (b"\x89LZO\0\r\n", FileKind::Unreadable("compressed with lzop", ADVICE_DECOMPRESS)),
    (b"\x1f\x9d\x90", FileKind::Unreadable("compressed with compress", ADVICE_DECOMPRESS)),
];

pub fn detect_format(head: &[u8]) -> FileKind {
    // Test for tar first, because a tar archive starts with a file name, which could match any magic number.
    if is_tar(head) {
        FileKind::Unreadable("a tar archive or an OVA", ADVICE_EXTRACT)
    } else if let Some(&(_, kind)) = MAGICS.iter().find(|(magic, _)| head.starts_with(magic)) {
        kind
    } else if parse_padded::<VdiHeader>(head).signature == VdiHeader::SIGNATURE {
        FileKind::Container(ContainerFormat::Vdi)
    } else if is_vmdk_descriptor(head) {
        FileKind::Container(ContainerFormat::Vmdk)
    } else if head.starts_with(b"<?xml") && contains(head, b"schemas.dmtf.org/ovf") {
        FileKind::Unreadable("an OVF description", "import the disk image that it names")
    } else {
        detect_compression_by_fields(head)
    }
}

/// Detects the compression formats whose magic number is too short to trust alone, or is partly variable.
fn detect_compression_by_fields(head: &[u8]) -> FileKind {
    const BZIP2_BLOCK_MAGIC: &[u8] = b"\x31\x41\x59\x26\x53\x59";
    const BZIP2_END_MAGIC: &[u8] = b"\x17\x72\x45\x38\x50\x90";
    let lzma: LzmaHeader = parse_padded(head);
    match head {
        [0x1f, 0x8b, 8, ..0x20, ..] => FileKind::Compressed(Compression::Gzip),
        // A skippable frame, which pzstd starts with.
        [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => FileKind::Compressed(Compression::Zstd),
        // The bzip2 header is followed by a block, or by the end marker if the stream is empty.
        [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..]
            if rest.starts_with(BZIP2_BLOCK_MAGIC) || rest.starts_with(BZIP2_END_MAGIC) =>
        {
            FileKind::Compressed(Compression::Bzip2)
        }
        // lzma: the default properties, a dictionary that is a multiple of 64 KiB, and a plausible or unknown size.
        [0x5d, 0, 0, ..]
            if lzma.dictionary_size != 0
                && matches!(lzma.uncompressed_size.get() >> 48, 0 | 0xffff) =>
        {
            FileKind::Unreadable("compressed with lzma", ADVICE_DECOMPRESS)
        }
        _ => FileKind::Raw,
    }
}

/// The oldest tar formats have no magic number, but all have a header checksum. The checksum counts its own field as
/// spaces.
fn is_tar(head: &[u8]) -> bool {
    const HEADER_LEN: usize = 512;
    const CHECKSUM_FIELD: std::ops::Range<usize> = 148..156;
    let Some(header) = head.get(..HEADER_LEN) else { return false };
    let field = &header[CHECKSUM_FIELD];
    let digits = str::from_utf8(field).unwrap_or_default().trim_matches([' ', '\0']);
    u32::from_str_radix(digits, 8) == Ok(byte_sum(header) - byte_sum(field) + byte_sum(&[b' '; 8]))
}

/// Whether `head` is text with a `createType` line, which every VMDK descriptor has.
fn is_vmdk_descriptor(head: &[u8]) -> bool {
    let text = head.split(|&byte| byte == 0).next().unwrap_or_default();
    let mut lines = text.split(|&byte| byte == b'\n');
    lines.any(|line| line.trim_ascii_start().starts_with(b"createType"))
}

fn contains(bytes: &[u8], word: &[u8]) -> bool {
    bytes.windows(word.len()).any(|window| window == word)
}
