//! The state that the drive keeps across power cycles, which the image stores as JSON.
//!
//! A field may be added if it has a default. No field may change its serialised name or its meaning.
//! docs/image-format.md lists the fields.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use crate::image::damage_error;
use crate::profile::identity::Identity;
use crate::scsi::IsidBinding;
use crate::scsi::field::{HexBytes, fits_ascii_field};
use crate::scsi::responses::MAX_SERIAL_LEN;
use crate::state::alua::AluaState;
use crate::state::defects::MediaDefect;
use crate::state::health::HealthRecord;
use crate::state::medium::SavedMedium;
use crate::state::microcode::SavedMicrocode;
use crate::state::reservation::SavedReservations;
use crate::state::scan::{MAX_SCAN_RESULTS, ScanLog};
use crate::state::self_test::{MAX_SELF_TESTS, SelfTestResult};

const VERSION: u32 = 1;
/// In bytes.
pub const MAX_DEVICE_IDENTIFIER: usize = 512;
/// The number of parameters in the application client log page (0Fh).
pub const APPLICATION_PARAMETERS: u8 = 64;
pub const APPLICATION_PARAMETER_LEN: usize = 0xfc;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SavedState {
    pub version: u32,
    pub identity: Identity,
    pub microcode: SavedMicrocode,
    pub medium: SavedMedium,
    /// The key is the page code times 256, plus the subpage code. A missing page has its default values.
    pub mode_pages: BTreeMap<u16, HexBytes>,
    pub device_identifier: HexBytes,
    /// Present while APTPL is set.
    pub reservations: Option<SavedReservations>,
    #[serde(rename = "flaws")]
    pub defects: Vec<MediaDefect>,
    /// The defective blocks that a read has failed on. Maps each LBA to the power-on hour of the first failure.
    #[serde(default)]
    pub pending_defects: BTreeMap<u64, u64>,
    pub access_states: [AluaState; 2],
    #[serde(default)]
    pub preferred_ports: [bool; 2],
    pub health: HealthRecord,
    pub logs: SavedLogs,
    /// START STOP UNIT has stopped the drive, so the next power on is quicker.
    #[serde(default)]
    pub stopped: bool,
    /// Oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub isid_bindings: Vec<IsidBinding>,
}

/// The persistent contents of the log pages.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SavedLogs {
    pub power_on_seconds: u64,
    /// For writes, reads and verifies.
    pub errors: [ErrorCounters; 3],
    pub non_medium_errors: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub read_commands: u64,
    pub write_commands: u64,
    /// The number of transitions to active, to idle A, B and C, and to standby Y and Z.
    pub power_transitions: [u64; 6],
    /// Start-stop and load-unload cycles, which only a tester sets.
    #[serde(default)]
    pub cycles: [u64; 2],
    /// The year and week in ASCII, which an initiator sets in log page 0Eh. All spaces until then.
    pub accounting_date: [u8; 6],
    /// The parameters of log page 0Fh, by parameter code.
    pub application_client: BTreeMap<u8, HexBytes>,
    /// Newest first.
    pub self_tests: Vec<SelfTestResult>,
    pub scans: ScanLog,
    pub last_format: Option<FormatStatus>,
}

/// The counters of one error counter log page (02h, 03h or 05h).
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ErrorCounters {
    /// The recovered errors that needed no retry. They are included in `recovered`.
    #[serde(default)]
    pub undelayed: u64,
    pub recovered: u64,
    /// Rewrites or rereads, which only a tester sets.
    #[serde(default)]
    pub repeats: u64,
    /// The number of times that the correction algorithm ran.
    pub retries: u64,
    /// The total bytes processed, with or without errors.
    pub bytes: u64,
    pub unrecovered: u64,
}

impl ErrorCounters {
    pub fn delayed(&self) -> u64 {
        self.recovered.saturating_sub(self.undelayed)
    }

    pub fn set_undelayed(&mut self, value: u64) {
        (self.recovered, self.undelayed) = (self.delayed().saturating_add(value), value);
    }

    pub fn set_delayed(&mut self, value: u64) {
        self.recovered = self.undelayed.saturating_add(value);
    }

    pub fn set_recovered(&mut self, value: u64) {
        (self.recovered, self.undelayed) = (value, self.undelayed.min(value));
    }
}

/// What the format status log page (08h) reports about the last format.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FormatStatus {
    /// The parameter list of the FORMAT UNIT command.
    pub parameters: HexBytes,
    /// The power-on minutes when the format completed.
    pub minutes: u64,
    pub grown_defects: u64,
    /// The number of grown defects that came from the format's own defect list.
    #[serde(default)]
    pub reassigned: u64,
}

impl SavedState {
    /// The state of a new drive.
    pub fn new(identity: Identity, revision: String, block_length: u16) -> Self {
        Self {
            version: VERSION,
            identity,
            microcode: SavedMicrocode::new(revision),
            medium: SavedMedium { block_length, ..SavedMedium::default() },
            mode_pages: BTreeMap::new(),
            device_identifier: HexBytes::default(),
            reservations: None,
            defects: Vec::new(),
            pending_defects: BTreeMap::new(),
            access_states: Default::default(),
            preferred_ports: Default::default(),
            health: HealthRecord::new(),
            logs: SavedLogs { accounting_date: [b' '; 6], ..SavedLogs::default() },
            stopped: false,
            isid_bindings: Vec::new(),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("the saved state has only types that JSON has")
    }

    /// Parses and validates saved state. The bytes come from an image, so they are untrusted.
    pub fn parse(bytes: &[u8]) -> io::Result<Self> {
        let saved: Self = serde_json::from_slice(bytes).map_err(|error| {
            damage_error(format!(
                "the saved state is malformed: {}",
                error.to_string().escape_debug()
            ))
        })?;
        let Self { identity, microcode, logs, .. } = &saved;
        let texts = [&identity.vendor, &identity.product, &identity.serial];
        let is_valid = saved.version == VERSION
            && identity.vendor.len() <= 8
            && identity.product.len() <= 16
            && identity.serial.len() <= MAX_SERIAL_LEN
            && (identity.profile.is_some() || texts.iter().all(|text| fits_ascii_field(text, 16)))
            && identity.profile().personality == identity.personality
            && microcode.is_valid()
            && identity.profile().block_lengths.contains(&saved.medium.block_length)
            && saved.medium.clip != Some(0)
            && saved.device_identifier.0.len() <= MAX_DEVICE_IDENTIFIER
            && logs.power_on_seconds < 1 << 48
            && logs.self_tests.len() <= MAX_SELF_TESTS
            && logs.scans.results.len() <= MAX_SCAN_RESULTS
            && logs.scans.last_start.is_none_or(|start| start < 1 << 48)
            && logs.last_format.as_ref().is_none_or(|format| format.parameters.0.len() <= 0xff)
            && logs.application_client.iter().all(|(&code, value)| {
                code < APPLICATION_PARAMETERS && value.0.len() == APPLICATION_PARAMETER_LEN
            });
        if is_valid { Ok(saved) } else { Err(damage_error("the saved state is out of range")) }
    }
}
