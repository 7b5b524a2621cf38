//! The descriptor of a VMDK: the text that names its extents and its parent.

use std::path::{Path, PathBuf};

use super::headers::{SECTOR_LEN, VmdkSparseHeader};
use super::input::{Input, path_of};
use super::kind::EXTENT;
use crate::error::{Result, refuse};
use crate::scsi::field::size;

/// QEMU reads no more of a descriptor.
const MOST_TEXT: usize = 1 << 20;
const NO_PARENT: u32 = u32::MAX;

pub struct Descriptor {
    pub parent: Option<PathBuf>,
    /// None for a sparse file that holds the disk itself, whatever its descriptor lists.
    pub extents: Option<Vec<Extent>>,
    id: u32,
    parent_id: u32,
}

pub struct Extent {
    /// None for zeros.
    pub file: Option<PathBuf>,
    sectors: u64,
    layout: Layout,
}

enum Layout {
    Flat { first_sector: u64 },
    Sparse,
    SeSparse,
}

impl Descriptor {
    pub fn read(input: &Input) -> Result<Self> {
        let name = &input.name;
        let header = Header::read(input)?;
        let text = input.read(header.text_offset, header.text_len)?;
        let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
        let lines = || text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
        let value = |key: &str| lines().find_map(|line| value(line, key));
        let id = |key| u32::from_str_radix(str::from_utf8(value(key)?).ok()?, 16).ok();
        if value("createType").is_none() {
            refuse!("{name:?} is {}; {}", EXTENT.0, EXTENT.1);
        } else if text.len() == MOST_TEXT {
            refuse!("{name:?} is not a valid VMDK: its descriptor is 1 MiB or larger");
        } else if value("encryption.keySafe").is_some() {
            refuse!("{name:?} is an encrypted VMDK; decrypt it with VMware's tools");
        }
        let parent = value("parentFileNameHint").filter(|hint| !hint.is_empty()).map(path_of);
        let parent_id = id("parentCID").unwrap_or(NO_PARENT);
        if parent.is_none() && parent_id != NO_PARENT {
            refuse!(
                "{name:?} is a delta disk that does not name its parent; merge it with its parent, using the tool that wrote them"
            );
        }
        // The tools that split a disk list their disk database after its extents.
        let is_split = value("createType").is_some_and(|kind| kind.starts_with(b"twoGbMaxExtent"));
        if is_split && !lines().any(|line| line.starts_with(b"#DDB") || line.starts_with(b"ddb.")) {
            refuse!("{name:?} is cut short, and may have lost some of its extents; copy it again");
        }
        let extents = (!header.holds_disk).then(|| Extent::list(lines(), name)).transpose()?;
        Ok(Self { parent, extents, id: id("CID").unwrap_or(NO_PARENT), parent_id })
    }

    /// A descriptor of the same disk, with these lines for its extents and no other file's name.
    pub fn rewrite(&self, extents: &str) -> String {
        let Self { id, parent_id, .. } = self;
        format!(
            "version=1\nCID={id:08x}\nparentCID={parent_id:08x}\ncreateType=\"monolithicFlat\"\n{extents}"
        )
    }
}

/// The value in a line such as `key = "value"`.
fn value<'a>(line: &'a [u8], key: &str) -> Option<&'a [u8]> {
    let value = line.strip_prefix(key.as_bytes())?.trim_ascii().strip_prefix(b"=")?.trim_ascii();
    Some(value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value))
}

/// Where a file has its descriptor.
struct Header {
    text_offset: u64,
    text_len: usize,
    /// QEMU opens the extents of a sparse file's descriptor only if the file has no capacity.
    holds_disk: bool,
}

impl Header {
    fn read(input: &Input) -> Result<Self> {
        let header: VmdkSparseHeader = input.read_struct(0)?;
        if header.magic != VmdkSparseHeader::MAGIC {
            return Ok(Self { text_offset: 0, text_len: MOST_TEXT, holds_disk: false });
        }
        Ok(Self {
            text_offset: header.descriptor_offset.get().saturating_mul(SECTOR_LEN),
            text_len: size(header.descriptor_size.get().saturating_mul(SECTOR_LEN)).min(MOST_TEXT),
            holds_disk: header.capacity != 0,
        })
    }
}

impl Extent {
    /// qemu-img skips a line that it does not know, and so moves all the data after it.
    fn list<'a>(lines: impl Iterator<Item = &'a [u8]>, name: &Path) -> Result<Vec<Self>> {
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
        let layout = match (kind, &file, str::from_utf8(parts.next().unwrap_or(b"")).ok()?.trim()) {
            ("ZERO", None, _) | ("FLAT" | "VMFS", Some(_), "") => Layout::Flat { first_sector: 0 },
            ("FLAT" | "VMFS", Some(_), first) => Layout::Flat { first_sector: first.parse().ok()? },
            ("SPARSE" | "VMFSSPARSE", Some(_), "") => Layout::Sparse,
            ("SESPARSE", Some(_), "") => Layout::SeSparse,
            _ => return None,
        };
        Some(Self { file, sectors: sectors.parse().ok().filter(|&count| count > 0)?, layout })
    }

    pub fn len(&self) -> u64 {
        self.sectors.saturating_mul(SECTOR_LEN)
    }

    pub fn is_sparse(&self) -> bool {
        !matches!(self.layout, Layout::Flat { .. })
    }

    /// Checks the extent's file, and gives the line that calls it `link`.
    pub fn line(&self, input: &Input, link: &str) -> Result<String> {
        let (name, sectors) = (&input.name, self.sectors);
        Ok(match self.layout {
            Layout::Flat { first_sector } => {
                input.must_reach(
                    first_sector.saturating_mul(SECTOR_LEN).saturating_add(self.len()),
                )?;
                format!("RW {sectors} FLAT \"{link}\" {first_sector}\n")
            }
            Layout::Sparse
                if input.read(0, 4)? == VmdkSparseHeader::MAGIC
                    && !Header::read(input)?.holds_disk =>
            {
                refuse!("{name:?} is not a valid VMDK extent: it names further extents")
            }
            Layout::Sparse => format!("RW {sectors} SPARSE \"{link}\"\n"),
            Layout::SeSparse => format!("RW {sectors} SESPARSE \"{link}\"\n"),
        })
    }
}
