//! What a profile says of a drive.

use std::collections::BTreeMap;

use super::commands::CommandSet;
use super::limits::Limits;
use super::mode_page::ModePage;
use super::personality::{Model, Personality};
use super::quirks::Quirks;
use crate::scsi::field::{get, size};
use crate::scsi::protection::Protection;
use crate::scsi::{PageCode, Port, Sense};

/// What a VPD or log page holds.
#[derive(Clone)]
pub enum PageSource {
    /// The drive makes it from its state.
    Made,
    /// These bytes on ports A and B, header included.
    Given([Vec<u8>; 2]),
}

impl PageSource {
    /// With the zeros that its header counts and the profile has left out.
    pub fn given(&self, port: Port) -> Option<Vec<u8>> {
        let Self::Given(pages) = self else { return None };
        let mut page = pages[port as usize].clone();
        page.resize(page.len().max(4 + size(get(&page, 2..=3))), 0);
        Some(page)
    }
}

bitflags::bitflags! {
    /// What the drive lacks because the bytes given for VPD page 86h say so.
    #[derive(Clone, Copy, Debug, Default)]
    pub struct Unsupported: u16 {
        const TYPE_1 = 1 << 1;
        const TYPE_2 = 1 << 2;
        const TYPE_3 = 1 << 3;
        /// The checks of the protection information on the medium.
        const GUARD_CHECK = 1 << 4;
        const APPLICATION_TAG_CHECK = 1 << 5;
        const REFERENCE_TAG_CHECK = 1 << 6;
        const HEAD_OF_QUEUE = 1 << 7;
        const ORDERED = 1 << 8;
        /// Two bits of WRITE LONG.
        const WR_UNCOR = 1 << 9;
        const COR_DIS = 1 << 10;
    }
}

impl Unsupported {
    pub fn of_type(protection: Protection) -> Self {
        Self::from_bits_truncate(1 << protection as u8)
    }
}

#[derive(Clone, Default)]
pub struct Profile {
    /// Which bits of the CDBs count.
    pub personality: Personality,
    pub vendor: String,
    /// The product of each model.
    pub products: [String; 3],
    pub revision: String,
    pub serial: Option<String>,
    pub wwn: Option<u64>,
    /// Without that, the top 40 bits of the drive's names: NAA, company and block assignment.
    pub name_prefix: u64,
    pub copyright: String,
    pub version_descriptors: Vec<u16>,
    pub claims_spc5: bool,
    /// The standard INQUIRY data, unless the drive makes it.
    pub inquiry: Option<Vec<u8>>,
    /// Designation descriptors that follow the drive's own in page 83h.
    pub extra_designators: Vec<u8>,

    pub model: Model,
    /// In bytes, if not the model's.
    pub capacity: Option<u64>,
    /// The format in which it leaves the factory.
    pub block_length: u16,
    pub protection: Protection,
    /// Zero is that of a logical block.
    pub physical_block_length: u32,
    pub lowest_aligned_lba: u16,
    pub block_lengths: Vec<u16>,
    pub highest_protection: Protection,

    pub commands: CommandSet,
    pub limits: Limits,
    pub reservation_types: Vec<u8>,
    pub write_buffer_modes: Vec<u8>,
    pub vpd_pages: BTreeMap<u8, PageSource>,
    pub log_pages: BTreeMap<PageCode, PageSource>,
    /// In the order of MODE SENSE.
    pub mode_pages: Vec<ModePage>,

    /// The sense for a write to a drive without spares, and for a full disk on the host.
    pub out_of_spares: Sense,
    pub out_of_space: Sense,

    /// NACA may be set.
    pub has_aca: bool,
    /// A CDB may come inside an XCDB.
    pub has_xcdbs: bool,
    /// Has asymmetric logical unit access.
    pub alua: bool,
    /// Blocks can be deallocated.
    pub thin: bool,
    /// It promises that those read as zeros, which they do in any case.
    pub unmapped_reads_zeros: bool,
    /// WCE switches a cache that a power failure can lose.
    pub volatile_cache: bool,
    /// WRITE SAME (16) and WRITE SAME (10) have the UNMAP bit.
    pub write_same_unmaps: [bool; 2],
    pub unsupported: Unsupported,
    pub quirks: Quirks,
}

impl Profile {
    pub fn shown_mode_pages(&self) -> impl Iterator<Item = &ModePage> {
        self.mode_pages.iter().filter(|page| page.is_shown)
    }

    pub fn has_write_long(&self) -> bool {
        ["10", "16"].into_iter().any(|form| self.commands.has("write-long", form))
    }

    pub fn has_mode_page(&self, code: PageCode) -> bool {
        self.shown_mode_pages().any(|page| page.code == code)
    }

    /// Whether FORMAT UNIT can choose this type.
    pub fn supports(&self, protection: Protection) -> bool {
        protection as u8 <= self.highest_protection as u8
            && !self.unsupported.intersects(Unsupported::of_type(protection))
    }

    /// The bytes of a VPD page on port A, unless the drive makes the page or lacks it.
    pub fn given_vpd_page(&self, code: u8) -> Option<Vec<u8>> {
        self.vpd_pages.get(&code)?.given(Port::A)
    }

    /// Whether UNMAP, WRITE SAME (16) and WRITE SAME (10) can deallocate on a thin drive.
    pub fn ways_to_unmap(&self) -> [bool; 3] {
        let (has, [long, short]) =
            (|family, form| self.commands.has(family, form), self.write_same_unmaps);
        [has("unmap", ""), long && has("write-same", "16"), short && has("write-same", "10")]
    }
}
