//! What the headers of qcow2, VDI, VHD and VHDX say about other files, and about whether their own
//! data can be read.

use std::path::PathBuf;

use super::bytes::{has, little, path_of};
use super::input::Input;
use crate::error::{Result, refuse};
use crate::scsi::field::{get, size};

/// The files that a qcow2 image names.
pub struct Qcow2 {
    pub backing: Option<PathBuf>,
    pub backing_format: Option<String>,
    pub data_file: Option<PathBuf>,
}

impl Qcow2 {
    const BACKING_FORMAT: u64 = 0xe279_2aca;
    const DATA_FILE: u64 = 0x4441_5441;
    const HAS_DATA_FILE: u64 = 1 << 2;

    pub fn read(input: &Input) -> Result<Self> {
        let name = &input.name;
        // The extensions and the name of the backing file lie in the first cluster.
        let header = input.read(0, 1 << get(&input.read(0, 24)?, 20..=23).clamp(9, 21))?;
        if get(&header, 32..=35) != 0 {
            refuse!(
                "{name:?} is an encrypted qcow2 image; decrypt it with qemu-img convert --object secret,... and import the result"
            );
        }
        let (features, extensions) = match get(&header, 4..=7) {
            2 => (0, 72),
            _ => (get(&header, 72..=79), size(get(&header, 100..=103))),
        };
        let extension = |kind| extension(header.get(extensions..)?, kind);
        let data_file = match (features & Self::HAS_DATA_FILE != 0, extension(Self::DATA_FILE)) {
            (false, _) => None,
            (true, Some(file)) => Some(path_of(file)),
            (true, None) => refuse!(
                "{name:?} uses an external data file but does not name it; set data_file with qemu-img amend"
            ),
        };
        let backing = match (get(&header, 8..=15), size(get(&header, 16..=19))) {
            (0, _) | (_, 0) => None,
            (offset, len) => Some(path_of(&input.read(offset, len.min(1023))?)),
        };
        let backing_format =
            extension(Self::BACKING_FORMAT).map(|format| String::from_utf8_lossy(format).into());
        Ok(Self { backing, backing_format, data_file })
    }
}

/// The data of a qcow2 header extension.
fn extension(mut list: &[u8], kind: u64) -> Option<&[u8]> {
    loop {
        let (rest, len) = (list.get(8..)?, size(get(list, 4..=7)));
        match get(list, 0..=3) {
            0 => return None,
            found if found == kind => return rest.get(..len),
            _ => list = rest.get(len.checked_next_multiple_of(8)?..)?,
        }
    }
}

fn differencing(input: &Input, format: &str, tool: &str) -> Result<()> {
    let name = &input.name;
    refuse!(
        "{name:?} is a differencing {format}, which has only the changes to its parent; merge the two with {tool}, and import the result"
    )
}

pub fn check_vdi(input: &Input) -> Result<()> {
    const UNDO_OR_DIFFERENCING: [u64; 2] = [3, 4];
    let header = input.read(0, 512)?;
    if UNDO_OR_DIFFERENCING.contains(&little(&header, 76..=79)) {
        return differencing(input, "VDI", "VBoxManage clonemedium");
    }
    // The block map lies before the data.
    input.must_reach(little(&header, 344..=347))
}

/// qemu-img takes a differencing VHD for a dynamic one, and reads zeros for all that the parent has.
pub fn check_vhd(input: &Input) -> Result<()> {
    const DIFFERENCING: u64 = 4;
    let header = input.read(0, 512)?;
    if header.starts_with(b"conectix") && get(&header, 60..=63) == DIFFERENCING {
        return differencing(input, "VHD", "Hyper-V's Convert-VHD or VBoxManage clonemedium");
    }
    Ok(())
}

pub fn check_vhdx(input: &Input) -> Result<()> {
    const METADATA: &[u8] = b"\x06\xa2\x7c\x8b\x90\x47\x9a\x4b\xb8\xfe\x57\x5f\x05\x0f\x88\x6e";
    const PARAMETERS: &[u8] = b"\x37\x67\xa1\xca\x36\xfa\x43\x4d\xb3\xb6\x33\xf0\xaa\x44\xe7\x6b";
    const HAS_PARENT: u64 = 1 << 1;
    // Both tables have entries of 32 bytes that start with a GUID.
    let entry = |table: u64, first: usize, guid: &[u8]| -> Result<Option<Vec<u8>>> {
        let table = input.read(table, 64 << 10)?;
        let mut entries = table.get(first..).unwrap_or_default().chunks(32);
        Ok(entries.find(|entry| has(entry, 0, guid)).map(Vec::from))
    };
    // What lacks these is damaged, and qemu-img says how.
    let Some(region) = entry(192 << 10, 16, METADATA)? else { return Ok(()) };
    let region = little(&region, 16..=23);
    let Some(item) = entry(region, 32, PARAMETERS)? else { return Ok(()) };
    let parameters = input.read(region.saturating_add(little(&item, 16..=19)), 8)?;
    match little(&parameters, 4..=7) & HAS_PARENT {
        0 => Ok(()),
        _ => differencing(input, "VHDX", "Hyper-V's Convert-VHD"),
    }
}
