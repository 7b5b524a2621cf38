//! The layouts of the headers of qcow2, VMDK, VDI, VHD, VHDX and lzma files.
//!
//! A struct for a header that is only read may end after the last field that sassd needs.

use zerocopy::{FromBytes, Immutable, IntoBytes, big_endian as be, little_endian as le};

/// The unit in which these formats and QEMU count sectors.
pub const SECTOR_LEN: u64 = 512;

const _: () = assert!(size_of::<Qcow2Header>() == 104);
const _: () = assert!(size_of::<VhdFooter>() == 512);

/// The header of a qcow2 file ("Header" in QEMU's docs/interop/qcow2).
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Qcow2Header {
    pub magic: [u8; 4],
    pub version: be::U32,
    pub backing_file_offset: be::U64,
    pub backing_file_size: be::U32,
    pub cluster_bits: be::U32,
    pub size: be::U64,
    pub crypt_method: be::U32,
    pub l1_size: be::U32,
    pub l1_table_offset: be::U64,
    pub refcount_table_offset: be::U64,
    pub refcount_table_clusters: be::U32,
    pub nb_snapshots: be::U32,
    pub snapshots_offset: be::U64,
    /// Version 2 has neither this field nor the fields after it.
    pub incompatible_features: be::U64,
    pub compatible_features: be::U64,
    pub autoclear_features: be::U64,
    pub refcount_order: be::U32,
    pub header_length: be::U32,
}

impl Qcow2Header {
    pub const MAGIC: [u8; 4] = *b"QFI\xfb";
    // Bits of `incompatible_features`.
    pub const EXTERNAL_DATA_FILE: u64 = 1 << 2;
    pub const ZSTD_COMPRESSION: u64 = 1 << 3;
    pub const EXTENDED_L2: u64 = 1 << 4;

    pub fn has_feature(&self, bit: u64) -> bool {
        self.version != 2 && self.incompatible_features.get() & bit != 0
    }

    /// The `cluster_bits` field, clamped to the range that QEMU supports.
    pub fn clamped_cluster_bits(&self) -> u32 {
        self.cluster_bits.get().clamp(9, 21)
    }

    /// The offset of the first header extension.
    pub fn extensions_offset(&self) -> usize {
        match self.version.get() {
            2 => std::mem::offset_of!(Self, incompatible_features),
            _ => self.header_length.get() as usize,
        }
    }
}

/// The start of a qcow2 header extension. Its data follows, padded to a multiple of 8 bytes.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Qcow2ExtensionHeader {
    pub extension_type: be::U32,
    pub len: be::U32,
}

impl Qcow2ExtensionHeader {
    pub const END: u32 = 0;
    pub const BACKING_FORMAT: u32 = 0xe279_2aca;
    pub const DATA_FILE_NAME: u32 = 0x4441_5441;
}

/// The header of a hosted sparse VMDK extent (SparseExtentHeader in VMware's Virtual Disk Format 5.0).
/// Offsets and sizes are in sectors.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct VmdkSparseHeader {
    pub magic: [u8; 4],
    pub version: le::U32,
    pub flags: le::U32,
    pub capacity: le::U64,
    pub grain_size: le::U64,
    pub descriptor_offset: le::U64,
    pub descriptor_size: le::U64,
    pub entries_per_grain_table: le::U32,
    pub redundant_grain_directory_offset: le::U64,
    pub grain_directory_offset: le::U64,
}

impl VmdkSparseHeader {
    pub const MAGIC: [u8; 4] = *b"KDMV";
    /// The `grain_directory_offset` of a stream-optimized extent, which has the real offset in a footer.
    pub const DIRECTORY_AT_END: u64 = u64::MAX;
}

/// The header of an ESXi sparse VMDK extent (COWDisk_Header in VMware's Virtual Disk Format 5.0).
/// Offsets and sizes are in sectors.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct VmdkCowdHeader {
    pub magic: [u8; 4],
    pub version: le::U32,
    pub flags: le::U32,
    pub capacity: le::U32,
    pub grain_size: le::U32,
    pub grain_directory_offset: le::U32,
    pub grain_directory_entries: le::U32,
}

impl VmdkCowdHeader {
    pub const MAGIC: [u8; 4] = *b"COWD";
    pub const ENTRIES_PER_GRAIN_TABLE: u64 = 4096;
}

/// The header of a SESPARSE VMDK extent, as QEMU's block/vmdk.c reads it. Offsets and sizes are in sectors.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct VmdkSeSparseHeader {
    pub magic: le::U64,
    pub version: le::U64,
    pub capacity: le::U64,
    pub grain_size: le::U64,
    pub grain_table_size: le::U64,
    pub flags: le::U64,
    pub reserved: [u8; 32],
    pub volatile_header_offset: le::U64,
    pub volatile_header_size: le::U64,
    pub journal_header_offset: le::U64,
    pub journal_header_size: le::U64,
    pub journal_offset: le::U64,
    pub journal_size: le::U64,
    pub grain_directory_offset: le::U64,
    pub grain_directory_size: le::U64,
    pub grain_tables_offset: le::U64,
    pub grain_tables_size: le::U64,
}

/// The header of a VirtualBox VDI file, as QEMU's block/vdi.c reads it.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct VdiHeader {
    pub text: [u8; 64],
    pub signature: le::U32,
    pub version: le::U32,
    pub header_size: le::U32,
    pub image_type: le::U32,
    pub image_flags: le::U32,
    pub description: [u8; 256],
    pub block_map_offset: le::U32,
    pub data_offset: le::U32,
}

impl VdiHeader {
    pub const SIGNATURE: u32 = 0xbeda_107f;
    // Values of `image_type`.
    pub const UNDO: u32 = 3;
    pub const DIFFERENCING: u32 = 4;
}

/// The last sector of a VHD ("Hard Disk Footer Format" in Microsoft's VHD specification). A dynamic or
/// differencing VHD also has a copy in its first sector.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct VhdFooter {
    pub cookie: [u8; 8],
    pub features: be::U32,
    pub format_version: be::U32,
    pub data_offset: be::U64,
    pub timestamp: be::U32,
    pub creator_application: [u8; 4],
    pub creator_version: be::U32,
    pub creator_host_os: [u8; 4],
    pub original_size: be::U64,
    pub current_size: be::U64,
    pub geometry: [u8; 4],
    pub disk_type: be::U32,
    pub checksum: be::U32,
    pub unique_id: [u8; 16],
    pub saved_state: u8,
    pub reserved: [u8; 427],
}

impl VhdFooter {
    pub const COOKIE: [u8; 8] = *b"conectix";
    // Values of `disk_type`.
    pub const FIXED: u32 = 2;
    pub const DIFFERENCING: u32 = 4;

    /// Checks the cookie and the checksum, which is the complement of the sum of all other bytes.
    pub fn is_valid(&self) -> bool {
        let sum = byte_sum(self.as_bytes()) - byte_sum(self.checksum.as_bytes());
        self.cookie == Self::COOKIE && self.checksum == !sum
    }
}

/// An entry of the region table of a VHDX file (MS-VHDX, "Region Table Entry").
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct VhdxRegionEntry {
    pub guid: [u8; 16],
    pub file_offset: le::U64,
    pub len: le::U32,
    pub required: le::U32,
}

impl VhdxRegionEntry {
    pub const TABLE_OFFSET: u64 = 192 << 10;
    pub const TABLE_HEADER_LEN: usize = 16;
    pub const METADATA_GUID: [u8; 16] =
        *b"\x06\xa2\x7c\x8b\x90\x47\x9a\x4b\xb8\xfe\x57\x5f\x05\x0f\x88\x6e";
}

/// An entry of the table at the start of the VHDX metadata region (MS-VHDX, "Metadata Table Entry").
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct VhdxMetadataEntry {
    pub item_id: [u8; 16],
    /// Relative to the start of the metadata region.
    pub offset: le::U32,
    pub len: le::U32,
    pub flags: le::U32,
    pub reserved: le::U32,
}

impl VhdxMetadataEntry {
    pub const TABLE_HEADER_LEN: usize = 32;
    pub const FILE_PARAMETERS_GUID: [u8; 16] =
        *b"\x37\x67\xa1\xca\x36\xfa\x43\x4d\xb3\xb6\x33\xf0\xaa\x44\xe7\x6b";
}

/// A metadata item of a VHDX file (MS-VHDX, "File Parameters").
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct VhdxFileParameters {
    pub block_size: le::U32,
    pub flags: le::U32,
}

impl VhdxFileParameters {
    pub const HAS_PARENT: u32 = 1 << 1;
}

/// The header of a file in the legacy .lzma format, which has no magic number.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LzmaHeader {
    pub properties: u8,
    pub dictionary_size: le::U32,
    /// All ones if the size is unknown.
    pub uncompressed_size: le::U64,
}

/// Reads a `T` from the start of `bytes`. Missing bytes read as zeros, as they do in QEMU when a file is truncated.
pub fn parse_padded<T: FromBytes + IntoBytes>(bytes: &[u8]) -> T {
    let mut value = T::new_zeroed();
    let len = bytes.len().min(size_of::<T>());
    value.as_mut_bytes()[..len].copy_from_slice(&bytes[..len]);
    value
}

/// The sum on which the checksums of VHD and tar are based.
pub fn byte_sum(bytes: &[u8]) -> u32 {
    bytes.iter().map(|&byte| u32::from(byte)).sum()
}
