//! [`Profile`], which describes one kind of drive: its identity, format, commands, pages, limits and quirks.
//!
//! A page is "given" if the profile contains its bytes in hex. Otherwise the drive generates the page.

use std::collections::BTreeMap;

use super::commands::CommandSet;
use super::limits::Limits;
use super::mode_page::ModePage;
use super::personality::{Model, Personality};
use super::quirks::Quirks;
use crate::scsi::protection::ProtectionType;
use crate::scsi::wire::vpd;
use crate::scsi::{PageCode, Port, Sense};

/// Where the contents of a VPD page or a log page come from.
#[derive(Clone)]
pub enum PageSource {
    /// The drive generates the page from its state.
    Generated,
    /// The profile gives the bytes of the page, header included, for port A and for port B.
    Given([Vec<u8>; 2]),
}

impl PageSource {
    /// The bytes given for a port, padded with zeros to the length in their header. `None` for a generated page.
    pub fn given(&self, port: Port) -> Option<Vec<u8>> {
        let Self::Given(pages) = self else { return None };
        let mut page = pages[port as usize].clone();
        // A log page has its PAGE LENGTH in the same place as a VPD page.
        page.resize(page.len().max(vpd::header(&page).stated_len()), 0);
        Some(page)
    }
}

bitflags::bitflags! {
    /// The features that are turned off because the bytes given for VPD page 86h report them as unsupported.
    #[derive(Clone, Copy, Debug, Default)]
    pub struct Unsupported: u16 {
        // Protection types. The bit number is the type.
        const TYPE_1 = 1 << 1;
        const TYPE_2 = 1 << 2;
        const TYPE_3 = 1 << 3;
        // Checks of the protection information on the medium.
        const GUARD_CHECK = 1 << 4;
        const APPLICATION_TAG_CHECK = 1 << 5;
        const REFERENCE_TAG_CHECK = 1 << 6;
        // Task attributes.
        const HEAD_OF_QUEUE = 1 << 7;
        const ORDERED = 1 << 8;
        // Bits in the CDB of WRITE LONG.
        const WR_UNCOR = 1 << 9;
        const COR_DIS = 1 << 10;
    }
}

impl Unsupported {
    /// The flag for a protection type. Type 0 is always supported, and has no flag.
    pub fn of_type(protection: ProtectionType) -> Self {
        Self::from_bits_truncate(1 << protection as u8)
    }
}

/// One kind of drive. docs/profiles.md describes the keys that set these fields.
#[derive(Clone, Default)]
pub struct Profile {
    /// Selects the command table, which says which bits of each CDB are valid.
    pub personality: Personality,
    pub vendor: String,
    /// The product name for each [`Model`], in the order of its variants.
    pub products: [String; 3],
    pub revision: String,
    /// The serial number for a new drive. If `None`, the default is a random serial number.
    pub serial: Option<String>,
    pub wwn: Option<u64>,
    /// If `wwn` is `None`, the top 40 bits of the drive's WWNs: the NAA type, the company ID and the block assignment.
    pub name_prefix: u64,
    /// The text for the vendor-specific bytes 96 to 145 of the standard INQUIRY data.
    pub copyright: String,
    pub version_descriptors: Vec<u16>,
    /// INQUIRY claims SPC-5 and SBC-4. The key `spc` sets this field.
    pub claims_spc5: bool,
    /// The bytes given for the standard INQUIRY data. If `None`, the drive generates the data.
    pub inquiry: Option<Vec<u8>>,
    /// Designation descriptors that follow the drive's own descriptors in VPD page 83h.
    pub extra_designators: Vec<u8>,

    pub model: Model,
    /// In bytes. If `None`, the drive has the capacity of its model.
    pub capacity: Option<u64>,
    /// The block length of a new drive.
    pub block_length: u16,
    /// The protection type of a new drive.
    pub protection: ProtectionType,
    /// In bytes. Zero means the length of a logical block.
    pub physical_block_length: u32,
    pub lowest_aligned_lba: u16,
    /// The block lengths that the drive can be formatted with.
    pub block_lengths: Vec<u16>,
    /// The drive supports the protection types up to this one, except those in `unsupported`.
    pub highest_protection: ProtectionType,

    pub commands: CommandSet,
    pub limits: Limits,
    /// The supported TYPE codes of SCSI-3 persistent reservations.
    pub reservation_types: Vec<u8>,
    /// The supported values of the MODE field of WRITE BUFFER.
    pub write_buffer_modes: Vec<u8>,
    pub vpd_pages: BTreeMap<u8, PageSource>,
    pub log_pages: BTreeMap<PageCode, PageSource>,
    /// In the order in which MODE SENSE returns them.
    pub mode_pages: Vec<ModePage>,

    /// The sense for a write when the flash has no spare blocks left.
    pub out_of_spares: Sense,
    /// The sense for a write when the file system of the host machine is full.
    pub out_of_space: Sense,

    /// The drive supports auto contingent allegiance, so a CDB may set NACA.
    pub has_aca: bool,
    /// The drive accepts a CDB inside an extended CDB (XCDB).
    pub has_xcdbs: bool,
    /// The drive supports asymmetric logical unit access.
    pub alua: bool,
    /// The drive is thin provisioned, so blocks can be deallocated (TRIM).
    pub thin: bool,
    /// The drive reports that deallocated blocks read as zeros (LBPRZ). They read as zeros even if this is false.
    pub unmapped_reads_zeros: bool,
    /// WCE enables a write cache whose contents a power failure can lose.
    pub volatile_cache: bool,
    /// Whether WRITE SAME (16) and WRITE SAME (10), in that order, support the UNMAP bit.
    pub write_same_unmaps: [bool; 2],
    pub unsupported: Unsupported,
    pub quirks: Quirks,
}

impl Profile {
    /// The mode pages that MODE SENSE returns.
    pub fn shown_mode_pages(&self) -> impl Iterator<Item = &ModePage> {
        self.mode_pages.iter().filter(|page| page.is_shown)
    }

    pub fn has_write_long(&self) -> bool {
        ["10", "16"].into_iter().any(|form| self.commands.has("write-long", form))
    }

    /// Whether WRITE BUFFER has mode 0Dh, in which the initiator selects the events that activate new microcode.
    pub fn has_microcode_activation_events(&self) -> bool {
        self.write_buffer_modes.contains(&0x0d)
    }

    pub fn has_mode_page(&self, code: PageCode) -> bool {
        self.shown_mode_pages().any(|page| page.code == code)
    }

    /// Whether FORMAT UNIT can select this protection type.
    pub fn supports_protection_type(&self, protection: ProtectionType) -> bool {
        protection as u8 <= self.highest_protection as u8
            && !self.unsupported.intersects(Unsupported::of_type(protection))
    }

    /// The bytes given for a VPD page on port A. `None` if the page is generated or missing.
    pub fn given_vpd_page(&self, code: u8) -> Option<Vec<u8>> {
        self.vpd_pages.get(&code)?.given(Port::A)
    }

    /// Whether UNMAP, WRITE SAME (16) and WRITE SAME (10), in that order, can deallocate blocks if the drive is thin.
    pub fn deallocating_commands(&self) -> [bool; 3] {
        let has = |family, form| self.commands.has(family, form);
        let [unmaps_16, unmaps_10] = self.write_same_unmaps;
        [
            has("unmap", ""),
            unmaps_16 && has("write-same", "16"),
            unmaps_10 && has("write-same", "10"),
        ]
    }
}
