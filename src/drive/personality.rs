//! A personality is data: names, tables and a few switches.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::commands::{self, CommandTable};
use super::pages::{log, vpd};
use crate::profile::built_in::{ssd400s_mode_pages, standard_mode_pages};
use crate::profile::mode_page::ModePage;
use crate::scsi::protection::Protection;
use crate::scsi::{Sense, sense};
use crate::state::reservation::Type;

/// How a drive behaves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Personality {
    /// As the SSD400S.B's manual says, quirks included.
    #[default]
    Ssd400s,
    /// As SPC-4, SBC-3 and SAM-5 say, with what today's guests use.
    Standard,
}

impl Personality {
    pub(crate) fn profile(self) -> &'static Profile {
        match self {
            Self::Ssd400s => &SSD400S,
            Self::Standard => &STANDARD,
        }
    }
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

    pub commands: CommandTable,
    pub vpd_pages: Vec<vpd::Page>,
    pub mode_pages: Vec<ModePage>,
    pub log_pages: Vec<log::Page>,
    pub block_lengths: &'static [u16],
    pub highest_protection: Protection,
    pub reservation_types: &'static [Type],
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

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    pub struct Quirks: u32 {
        /// REQUEST SENSE repeats the last command's sense (§18.1.4).
        const KEEPS_SENSE = 1 << 0;
        /// Even commands that need no medium fail while it is stopped or corrupt (§18.1.8).
        const ALL_NEED_MEDIUM = 1 << 1;
        /// RESERVE outlasts a nexus loss (§16.35), conflicts with any registration, and leaves its
        /// holder PERSISTENT RESERVE IN (§18.1.9).
        const SPC2_RESERVE = 1 << 2;
        /// MODE SELECT raises a unit attention even if it changes nothing (§18.1.4), and a new
        /// capacity raises none.
        const MODE_SELECT_ATTENTIONS = 1 << 3;
        /// INFORMATION is always an address, even after a miscompare (§19.2.5).
        const MISCOMPARE_ADDRESS = 1 << 4;
        /// Microcode segments come in order, in multiples of 4 KiB, with no offset (§16.59.5).
        const SEQUENTIAL_MICROCODE = 1 << 5;
        /// LOG SENSE has only cumulative values, and marks lists as counters (§16.7).
        const PLAIN_LOGS = 1 << 6;
        /// REPORT LUNS wants room for its whole answer (§16.31).
        const WHOLE_LUN_LIST = 1 << 7;
        /// REPORT SUPPORTED OPERATION CODES lacks reporting option 3 (§16.32).
        const THREE_REPORTING_OPTIONS = 1 << 8;
        /// WRITE SAME takes its block from a longer buffer too.
        const LOOSE_DATA_OUT = 1 << 9;
        /// REASSIGN BLOCKS takes at most four addresses (§16.26).
        const FOUR_REASSIGNMENTS = 1 << 10;
        /// Defect lists have one format, and asking for another is a recovered error (§16.23).
        const ONE_DEFECT_FORMAT = 1 << 11;
        /// Reading the echo buffer heeds one byte of the allocation length (§16.20.4).
        const SHORT_ECHO = 1 << 12;
        /// There is no long-LBA block descriptor (§16.10.1.1).
        const SHORT_DESCRIPTOR = 1 << 13;
        /// The device's designator names protocol 0, not SAS (table 44).
        const NO_DEVICE_PROTOCOL = 1 << 14;
        /// A reservation conflict yields to every unit attention and every state (§18.1.1).
        const LATE_CONFLICT = 1 << 15;
        /// The protect fields end at 100b (§16.16).
        const FOUR_PROTECT_CODES = 1 << 16;
        /// A block that WRITE LONG gave a wrong CRC aborts a read, and is no medium error.
        const WRONG_CRC_ABORTS = 1 << 17;
        /// DPRY makes reads fail at random (§16.4.1).
        const ERROR_INJECTION = 1 << 18;
        /// WRITE LONG heeds its length with WR_UNCOR too (§16.60).
        const LONG_LENGTH_COUNTS = 1 << 19;
        /// WRITE SAME has no limit, and a count of zero means the rest of the medium (§16.61).
        const BOUNDLESS_WRITE_SAME = 1 << 20;
        /// The 32-byte commands are listed even under a format that refuses them (§16.32).
        const FIXED_COMMAND_LIST = 1 << 21;
    }
}

static SSD400S: LazyLock<Profile> = LazyLock::new(|| Profile {
    name: "ssd400s",
    vendor: "HGST",
    products: ["HUSSL4010BSS600", "HUSSL4020BSS600", "HUSSL4040BSS600"],
    revision: "A110",
    copyright: "Copyright HGST 2012",
    name_prefix: 0x50_00cc_a001,
    version_descriptors: &[],
    commands: commands::ssd400s(),
    vpd_pages: vpd::ssd400s(),
    mode_pages: ssd400s_mode_pages(),
    log_pages: log::ssd400s(),
    block_lengths: &[512, 520, 528],
    highest_protection: Protection::Type2,
    reservation_types: &Type::ALL[..4],
    write_buffer_modes: &[0x00, 0x02, 0x04, 0x05, 0x07, 0x0a, 0x1a],
    // "Read only" and "no space" in the list of §19.2.8.
    out_of_spares: sense::INTERNAL_TARGET_FAILURE.unit_error(0xf627),
    out_of_space: sense::INTERNAL_TARGET_FAILURE.unit_error(0xf625),
    alua: false,
    thin: false,
    volatile_cache: false,
    quirks: Quirks::all(),
});

static STANDARD: LazyLock<Profile> = LazyLock::new(|| Profile {
    name: "standard",
    vendor: "SASSD",
    products: ["STANDARD-100", "STANDARD-200", "STANDARD-400"],
    revision: "0100",
    copyright: "",
    // The company is the one that QEMU uses for addresses of its own making.
    name_prefix: 0x55_2540_0001,
    // SAM-5, SPC-4 and SBC-3, each with no version claimed.
    version_descriptors: &[0x00a0, 0x0460, 0x04c0],
    commands: commands::standard(),
    vpd_pages: vpd::standard(),
    mode_pages: standard_mode_pages(),
    log_pages: log::standard(),
    block_lengths: &[512, 520, 528, 4096],
    highest_protection: Protection::Type3,
    reservation_types: &Type::ALL,
    write_buffer_modes: &[0x00, 0x02, 0x04, 0x05, 0x06, 0x07, 0x0a, 0x0d, 0x0e, 0x0f, 0x1a],
    out_of_spares: sense::WRITE_PROTECTED,
    out_of_space: sense::SPACE_ALLOCATION_FAILED,
    alua: true,
    thin: true,
    volatile_cache: true,
    quirks: Quirks::empty(),
});
