//! Checks the headers of qcow2, VDI, VHD and VHDX files before qemu-img reads them. Finds the other files that a
//! qcow2 image needs, and refuses encrypted and differencing images.

use std::path::PathBuf;

use zerocopy::{FromBytes, IntoBytes};

use super::headers::{
    Qcow2ExtensionHeader, Qcow2Header, VdiHeader, VhdFooter, VhdxFileParameters, VhdxMetadataEntry,
    VhdxRegionEntry, parse_padded,
};
use super::input::{InputFile, path_of};
use crate::error::{Result, refuse};
use crate::scsi::field::to_usize;

/// The files that a qcow2 image names.
pub struct Qcow2References {
    pub backing: Option<PathBuf>,
    pub backing_format: Option<String>,
    pub data_file: Option<PathBuf>,
}

impl Qcow2References {
    const MAX_BACKING_NAME_LEN: usize = 1023;

    pub fn read(input: &InputFile) -> Result<Self> {
        let name = &input.name;
        let header: Qcow2Header = input.read_struct(0)?;
        if header.crypt_method != 0 {
            refuse!(
                "{name:?} is an encrypted qcow2 image; decrypt it with qemu-img convert --object secret,... and import the result"
            );
        }
        // The header extensions are in the first cluster.
        let cluster = input.read(0, 1 << header.clamped_cluster_bits())?;
        let extension = |extension_type| {
            find_extension(cluster.get(header.extensions_offset()..)?, extension_type)
        };
        let has_data_file = header.has_feature(Qcow2Header::EXTERNAL_DATA_FILE);
        let data_file = match (has_data_file, extension(Qcow2ExtensionHeader::DATA_FILE_NAME)) {
            (false, _) => None,
            (true, Some(file)) => Some(path_of(file)),
            (true, None) => refuse!(
                "{name:?} uses an external data file but does not name it; set data_file with qemu-img amend"
            ),
        };
        let backing =
            match (header.backing_file_offset.get(), to_usize(header.backing_file_size.into())) {
                (0, _) | (_, 0) => None,
                (offset, len) => {
                    Some(path_of(&input.read(offset, len.min(Self::MAX_BACKING_NAME_LEN))?))
                }
            };
        let backing_format = extension(Qcow2ExtensionHeader::BACKING_FORMAT)
            .map(|format| String::from_utf8_lossy(format).into());
        Ok(Self { backing, backing_format, data_file })
    }
}

/// Returns the data of the first qcow2 header extension of the given type.
fn find_extension(mut list: &[u8], extension_type: u32) -> Option<&[u8]> {
    loop {
        let (header, rest) = Qcow2ExtensionHeader::read_from_prefix(list).ok()?;
        let len = to_usize(header.len.into());
        match header.extension_type.get() {
            Qcow2ExtensionHeader::END => return None,
            found if found == extension_type => return rest.get(..len),
            _ => list = rest.get(len.checked_next_multiple_of(8)?..)?,
        }
    }
}

fn refuse_differencing(input: &InputFile, format: &str, tool: &str) -> Result<()> {
    let name = &input.name;
    refuse!(
        "{name:?} is a differencing {format}, which has only the changes to its parent; merge the two with {tool}, and import the result"
    )
}

/// Refuses a VDI that needs a parent, or that ends before its block map does.
pub fn check_vdi(input: &InputFile) -> Result<()> {
    let header: VdiHeader = input.read_struct(0)?;
    if matches!(header.image_type.get(), VdiHeader::UNDO | VdiHeader::DIFFERENCING) {
        return refuse_differencing(input, "VDI", "VBoxManage clonemedium");
    }
    // The block map comes before the data.
    input.require_len(header.data_offset.into())
}

/// Refuses a differencing VHD. qemu-img would treat it as a dynamic VHD, and read zeros for all the parent's data.
pub fn check_vhd(input: &InputFile) -> Result<()> {
    let footer_copy: VhdFooter = input.read_struct(0)?;
    if footer_copy.cookie == VhdFooter::COOKIE && footer_copy.disk_type == VhdFooter::DIFFERENCING {
        return refuse_differencing(
            input,
            "VHD",
            "Hyper-V's Convert-VHD or VBoxManage clonemedium",
        );
    }
    Ok(())
}

/// Refuses a differencing VHDX.
pub fn check_vhdx(input: &InputFile) -> Result<()> {
    // A file without these entries is damaged, and qemu-img reports the details.
    let regions: Vec<VhdxRegionEntry> =
        read_vhdx_table(input, VhdxRegionEntry::TABLE_OFFSET, VhdxRegionEntry::TABLE_HEADER_LEN)?;
    let Some(region) = regions.iter().find(|region| region.guid == VhdxRegionEntry::METADATA_GUID)
    else {
        return Ok(());
    };
    let metadata_offset = region.file_offset.get();
    let items: Vec<VhdxMetadataEntry> =
        read_vhdx_table(input, metadata_offset, VhdxMetadataEntry::TABLE_HEADER_LEN)?;
    let Some(item) =
        items.iter().find(|item| item.item_id == VhdxMetadataEntry::FILE_PARAMETERS_GUID)
    else {
        return Ok(());
    };
    let parameters: VhdxFileParameters =
        input.read_struct(metadata_offset.saturating_add(item.offset.into()))?;
    match parameters.flags.get() & VhdxFileParameters::HAS_PARENT {
        0 => Ok(()),
        _ => refuse_differencing(input, "VHDX", "Hyper-V's Convert-VHD"),
    }
}

/// Reads every entry, used or not, of the VHDX region table or metadata table at `offset`.
fn read_vhdx_table<T: FromBytes + IntoBytes>(
    input: &InputFile,
    offset: u64,
    header_len: usize,
) -> Result<Vec<T>> {
    const TABLE_LEN: usize = 64 << 10;
    let table = input.read(offset, TABLE_LEN)?;
    Ok(table
        .get(header_len..)
        .unwrap_or_default()
        .chunks(size_of::<T>())
        .map(parse_padded)
        .collect())
}
