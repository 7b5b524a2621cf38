//! Parses and rewrites a VMDK descriptor: the text that names the disk's extents and its parent.

use std::path::{Path, PathBuf};

use super::detect::{ADVICE_USE_DESCRIPTOR, VMDK_EXTENT};
use super::headers::{SECTOR_LEN, VmdkSparseHeader};
use super::input::{InputFile, path_of};
use crate::error::{Result, refuse};
use crate::scsi::field::to_usize;

/// QEMU reads at most this much of a descriptor.
const MAX_DESCRIPTOR_LEN: usize = 1 << 20;
/// The parentCID of a disk that has no parent.
const NO_PARENT: u32 = u32::MAX;

pub struct VmdkDescriptor {
    pub parent: Option<PathBuf>,
    /// `None` for a sparse file that holds the disk's data itself. The extents that such a file lists are ignored.
    pub extents: Option<Vec<VmdkExtent>>,
    /// The CID field, which the parentCID field of a child disk must match.
    content_id: u32,
    parent_content_id: u32,
}

/// One extent line of a descriptor: a part of the disk, and the file that stores it.
pub struct VmdkExtent {
    /// `None` for a ZERO extent.
    pub file: Option<PathBuf>,
    sectors: u64,
    extent_type: ExtentType,
}

enum ExtentType {
    /// Raw data that starts at this sector of the extent's file. A ZERO extent is a flat extent with no file.
    Flat { first_sector: u64 },
    /// A file with grain tables: SPARSE or VMFSSPARSE.
    Sparse,
    /// The space-efficient sparse format of ESXi (SESPARSE).
    SeSparse,
}

impl VmdkDescriptor {
    pub fn read(input: &InputFile) -> Result<Self> {
        let name = &input.name;
        let location = DescriptorLocation::read(input)?;
        let text = input.read(location.text_offset, location.text_len)?;
        let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
        let lines = || text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
        let value = |key: &str| lines().find_map(|line| parse_value(line, key));
        let hex_value = |key| u32::from_str_radix(str::from_utf8(value(key)?).ok()?, 16).ok();
        if value("createType").is_none() {
            refuse!("{name:?} is {VMDK_EXTENT}; {ADVICE_USE_DESCRIPTOR}");
        } else if text.len() == MAX_DESCRIPTOR_LEN {
            refuse!("{name:?} is not a valid VMDK: its descriptor is 1 MiB or larger");
        } else if value("encryption.keySafe").is_some() {
            refuse!("{name:?} is an encrypted VMDK; decrypt it with VMware's tools");
        }
        let parent = value("parentFileNameHint").filter(|hint| !hint.is_empty()).map(path_of);
        let parent_content_id = hex_value("parentCID").unwrap_or(NO_PARENT);
        if parent.is_none() && parent_content_id != NO_PARENT {
            refuse!(
                "{name:?} is a delta disk that does not name its parent; merge it with its parent, using the tool that wrote them"
            );
        }
        // The tools that split a disk write the disk database after the extents, so its absence means truncation.
        let is_split = value("createType").is_some_and(|kind| kind.starts_with(b"twoGbMaxExtent"));
        if is_split && !lines().any(|line| line.starts_with(b"#DDB") || line.starts_with(b"ddb.")) {
            refuse!("{name:?} is cut short, and may have lost some of its extents; copy it again");
        }
        let extents =
            (!location.holds_disk).then(|| VmdkExtent::parse_all(lines(), name)).transpose()?;
        Ok(Self {
            parent,
            extents,
            content_id: hex_value("CID").unwrap_or(NO_PARENT),
            parent_content_id,
        })
    }

    /// Returns a descriptor of the same disk that has `extents` as its extent lines, and names no other file.
    pub fn rewrite(&self, extents: &str) -> String {
        let Self { content_id, parent_content_id, .. } = self;
        format!(
            "version=1\nCID={content_id:08x}\nparentCID={parent_content_id:08x}\ncreateType=\"monolithicFlat\"\n{extents}"
        )
    }
}

/// Returns the value in a line such as `key = "value"`, if the line has this key.
fn parse_value<'a>(line: &'a [u8], key: &str) -> Option<&'a [u8]> {
    let value = line.strip_prefix(key.as_bytes())?.trim_ascii().strip_prefix(b"=")?.trim_ascii();
    Some(value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value))
}

/// Where the descriptor is in a file: embedded in a sparse extent, or the whole file.
struct DescriptorLocation {
    text_offset: u64,
    text_len: usize,
    /// The file is a sparse extent with a nonzero capacity. QEMU then ignores the extents in its descriptor.
    holds_disk: bool,
}

impl DescriptorLocation {
    fn read(input: &InputFile) -> Result<Self> {
        let header: VmdkSparseHeader = input.read_struct(0)?;
        if header.magic != VmdkSparseHeader::MAGIC {
            return Ok(Self { text_offset: 0, text_len: MAX_DESCRIPTOR_LEN, holds_disk: false });
        }
        Ok(Self {
            text_offset: header.descriptor_offset.get().saturating_mul(SECTOR_LEN),
            text_len: to_usize(header.descriptor_size.get().saturating_mul(SECTOR_LEN))
                .min(MAX_DESCRIPTOR_LEN),
            holds_disk: header.capacity != 0,
        })
    }
}

impl VmdkExtent {
    /// Parses every extent line. An unsupported line is an error, because qemu-img would skip it and so shift all
    /// later data.
    fn parse_all<'a>(lines: impl Iterator<Item = &'a [u8]>, name: &Path) -> Result<Vec<Self>> {
        let mut extents = Vec::new();
        for line in lines {
            let access = line.split(u8::is_ascii_whitespace).next();
            if matches!(access, Some(b"RW" | b"RDONLY" | b"NOACCESS")) {
                let Some(extent) = Self::parse(line) else {
                    let line = String::from_utf8_lossy(&line[..line.len().min(200)]);
                    refuse!(
                        "{name:?} has the extent {line:?}, which sassd cannot read; clone the disk with the tool that wrote it"
                    );
                };
                extents.push(extent);
            }
        }
        if extents.is_empty() {
            refuse!("{name:?} is a VMDK descriptor with no extent; copy it again");
        }
        Ok(extents)
    }

    /// Parses a line such as `RW 2048 FLAT "name" 0`.
    fn parse(line: &[u8]) -> Option<Self> {
        let mut parts = line.splitn(3, |&byte| byte == b'"');
        let words: Vec<_> = str::from_utf8(parts.next()?).ok()?.split_whitespace().collect();
        let ["RW" | "RDONLY", sectors, kind] = words[..] else { return None };
        let file = parts.next().map(path_of);
        let extent_type =
            match (kind, &file, str::from_utf8(parts.next().unwrap_or(b"")).ok()?.trim()) {
                ("ZERO", None, _) | ("FLAT" | "VMFS", Some(_), "") => {
                    ExtentType::Flat { first_sector: 0 }
                }
                ("FLAT" | "VMFS", Some(_), first) => {
                    ExtentType::Flat { first_sector: first.parse().ok()? }
                }
                ("SPARSE" | "VMFSSPARSE", Some(_), "") => ExtentType::Sparse,
                ("SESPARSE", Some(_), "") => ExtentType::SeSparse,
                _ => return None,
            };
        Some(Self { file, sectors: sectors.parse().ok().filter(|&count| count > 0)?, extent_type })
    }

    /// The extent's share of the disk, in bytes.
    pub fn len(&self) -> u64 {
        self.sectors.saturating_mul(SECTOR_LEN)
    }

    pub fn is_sparse(&self) -> bool {
        !matches!(self.extent_type, ExtentType::Flat { .. })
    }

    /// Checks the extent's file, and returns a descriptor line that names the file by `proc_path`.
    pub fn descriptor_line(&self, input: &InputFile, proc_path: &str) -> Result<String> {
        let (name, sectors) = (&input.name, self.sectors);
        Ok(match self.extent_type {
            ExtentType::Flat { first_sector } => {
                input.require_len(
                    first_sector.saturating_mul(SECTOR_LEN).saturating_add(self.len()),
                )?;
                format!("RW {sectors} FLAT \"{proc_path}\" {first_sector}\n")
            }
            ExtentType::Sparse
                if input.read(0, 4)? == VmdkSparseHeader::MAGIC
                    && !DescriptorLocation::read(input)?.holds_disk =>
            {
                refuse!("{name:?} is not a valid VMDK extent: it names further extents")
            }
            ExtentType::Sparse => format!("RW {sectors} SPARSE \"{proc_path}\"\n"),
            ExtentType::SeSparse => format!("RW {sectors} SESPARSE \"{proc_path}\"\n"),
        })
    }
}
