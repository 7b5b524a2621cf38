//! What a profile says of a drive.

use super::mode_page::ModePage;
use super::quirks::Quirks;
use crate::scsi::Sense;
use crate::scsi::protection::Protection;

/// Which commands there are, and which bits of their CDBs count.
#[derive(Clone, Copy)]
pub enum CommandSet {
    Ssd400s,
    Standard,
}

/// A VPD page whose bytes the profile gives.
pub struct FixedPage {
    pub code: u8,
    pub page_length: usize,
    /// What follows the header. The rest is zero.
    pub start: &'static [u8],
}

pub struct Profile {
    pub name: &'static str,
    pub vendor: &'static str,
    /// The product of each model.
    pub products: [&'static str; 3],
    pub revision: &'static str,
    pub copyright: &'static str,
    /// The top 40 bits of the drive's SAS addresses: NAA, company and block assignment.
    pub name_prefix: u64,
    pub version_descriptors: &'static [u16],

    pub command_set: CommandSet,
    /// NACA may be set.
    pub has_aca: bool,
    /// A CDB may come inside an XCDB.
    pub has_xcdbs: bool,
    /// In ascending order. The drive makes those that are not fixed.
    pub vpd_pages: &'static [u8],
    pub fixed_vpd_pages: &'static [FixedPage],
    pub mode_pages: Vec<ModePage>,
    pub log_pages: &'static [u8],
    pub log_subpages: &'static [(u8, u8)],
    pub block_lengths: &'static [u16],
    pub highest_protection: Protection,
    pub reservation_types: &'static [u8],
    pub write_buffer_modes: &'static [u8],

    /// The sense for a write to a drive without spares, and for a full disk on the host.
    pub out_of_spares: Sense,
    pub out_of_space: Sense,

    /// Has asymmetric logical unit access.
    pub alua: bool,
    /// Blocks can be deallocated.
    pub thin: bool,
    /// WCE switches a cache that a power failure can lose.
    pub volatile_cache: bool,
    /// The quirks of the manual, where it and the standards disagree.
    pub quirks: Quirks,
}
