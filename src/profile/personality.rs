//! The built-in profiles.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::built_in_modes::{ssd400s_mode_pages, standard_mode_pages};
use super::definition::{CommandSet, FixedPage, Profile};
use super::quirks::Quirks;
use crate::flash::STREAMS;
use crate::scsi::mode_pages::provisioning::THRESHOLD_EXPONENT;
use crate::scsi::protection::Protection;
use crate::scsi::sense;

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

static SSD400S: LazyLock<Profile> = LazyLock::new(|| Profile {
    name: "ssd400s",
    vendor: "HGST",
    products: ["HUSSL4010BSS600", "HUSSL4020BSS600", "HUSSL4040BSS600"],
    revision: "A110",
    copyright: "Copyright HGST 2012",
    name_prefix: 0x50_00cc_a001,
    version_descriptors: &[],
    command_set: CommandSet::Ssd400s,
    has_aca: false,
    has_xcdbs: false,
    vpd_pages: &[0x00, 0x03, 0x80, 0x83, 0x86, 0x87, 0x88, 0x8a, 0x90, 0xb0, 0xb1, 0xd2],
    fixed_vpd_pages: &[
        // Types 1 and 2 with all three checks; SIMPSUP; V_SUP.
        FixedPage { code: 0x86, page_length: 0x3c, start: &[0x0f, 0x01, 0x01] },
        // A solid state drive of 2.5 inches.
        FixedPage { code: 0xb1, page_length: 0x3c, start: &[0, 1, 0, 0x03] },
    ],
    mode_pages: ssd400s_mode_pages(),
    log_pages: &[
        0x00, 0x02, 0x03, 0x05, 0x06, 0x0d, 0x0e, 0x0f, 0x10, 0x11, 0x15, 0x18, 0x1a, 0x2f, 0x30,
        0x37,
    ],
    log_subpages: &[],
    block_lengths: &[512, 520, 528],
    highest_protection: Protection::Type2,
    reservation_types: &[1, 3, 5, 6],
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
    command_set: CommandSet::Standard,
    has_aca: true,
    has_xcdbs: true,
    vpd_pages: &[0x00, 0x80, 0x83, 0x86, 0x87, 0x88, 0x8a, 0x8f, 0x90, 0xb0, 0xb1, 0xb2, 0xb7],
    fixed_vpd_pages: &[
        // A solid state drive of 2.5 inches. WABEREQ and WACEREQ: a sanitized block can be read.
        FixedPage { code: 0xb1, page_length: 0x3c, start: &[0, 1, 0, 0x53] },
        // LBPU, LBPWS, LBPWS10 and LBPRZ; thin provisioning.
        FixedPage { code: 0xb2, page_length: 0x04, start: &[THRESHOLD_EXPONENT, 0xe4, 0x02] },
        // RSCS, and the number of streams.
        FixedPage { code: 0xb7, page_length: 0x1c, start: &[0, 0x01, 0, STREAMS] },
    ],
    mode_pages: standard_mode_pages(),
    log_pages: &[
        0x00, 0x02, 0x03, 0x05, 0x06, 0x08, 0x0c, 0x0d, 0x0e, 0x0f, 0x10, 0x11, 0x15, 0x18, 0x19,
        0x1a, 0x2f,
    ],
    log_subpages: &[(0x0d, 1), (0x15, 1)],
    block_lengths: &[512, 520, 528, 4096],
    highest_protection: Protection::Type3,
    reservation_types: &[1, 3, 5, 6, 7, 8],
    write_buffer_modes: &[0x00, 0x02, 0x04, 0x05, 0x06, 0x07, 0x0a, 0x0d, 0x0e, 0x0f, 0x1a],
    out_of_spares: sense::WRITE_PROTECTED,
    out_of_space: sense::SPACE_ALLOCATION_FAILED,
    alua: true,
    thin: true,
    volatile_cache: true,
    quirks: Quirks::empty(),
});
