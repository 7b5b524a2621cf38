//! Decodes the error recovery mode pages, which say how to handle a defective block (SBC-2 6.3.4, 6.3.5).

use super::constants::{RECOVERABLE_BITS, RETRIES_TO_FAIL, RETRIES_TO_RECOVER};
use crate::profile::quirks::Quirks;
use crate::scsi::ModeField;
use crate::scsi::field::low16;
use crate::scsi::mode_pages::{error_recovery, vendor, verify_recovery};
use crate::state::mode::ModeValues;

/// The error recovery settings for one kind of access: read, write or verify.
#[derive(Clone, Copy)]
pub struct ErrorRecovery {
    /// The number of retries after which the access to a block fails. For the recovery time limit, each retry takes
    /// a millisecond.
    pub retries: u16,
    /// The number of retries that a recoverable block needs. `None` if the settings allow too few retries, or
    /// disable error correction.
    pub retries_needed: Option<u16>,
    /// ARRE or AWRE: reallocate a defective block automatically.
    pub reallocates: bool,
    /// PER: report recovered errors.
    pub reports_recovered: bool,
    /// DTE: stop the transfer after a recovered block.
    pub stops_after_recovery: bool,
    /// TB: transfer an unrecovered block before the command fails.
    pub transfers_bad_block: bool,
    /// RC: read without error recovery, and report no error unless the block is marked as bad.
    pub is_continuous: bool,
}

impl ErrorRecovery {
    /// The settings for a command to which no error recovery page applies.
    pub const DEFAULT: Self = Self {
        retries: RETRIES_TO_FAIL,
        retries_needed: Some(RETRIES_TO_RECOVER),
        reallocates: false,
        reports_recovered: false,
        stops_after_recovery: false,
        transfers_bad_block: false,
        is_continuous: false,
    };

    /// Decodes the fields that the read-write page and the verify page have in common: EER (enable early recovery),
    /// PER, DTE, DCR (disable correction), the retry count and the recovery time limit.
    fn new(values: &ModeValues, [eer, per, dte, dcr, count, limit]: [ModeField; 6]) -> Self {
        let limit = if values.is_set(limit) { values.get(limit) } else { u64::MAX };
        let retries = low16(limit.min(values.get(count) * u64::from(RETRIES_TO_FAIL)));
        let retries_needed = if values.is_set(eer) { 1 } else { RETRIES_TO_RECOVER };
        let threshold = values.get(vendor::READ_REPORTING_THRESHOLD);
        Self {
            retries,
            retries_needed: (retries_needed <= retries && !values.is_set(dcr))
                .then_some(retries_needed),
            reports_recovered: values.is_set(per) && u64::from(RECOVERABLE_BITS) > threshold,
            stops_after_recovery: values.is_set(dte),
            ..Self::DEFAULT
        }
    }

    pub fn for_reads(values: &ModeValues) -> Self {
        use error_recovery::*;
        Self {
            reallocates: values.is_set(ARRE),
            transfers_bad_block: values.is_set(TB),
            is_continuous: values.is_set(RC),
            ..Self::new(values, [EER, PER, DTE, DCR, READ_RETRY_COUNT, RECOVERY_TIME_LIMIT])
        }
    }

    pub fn for_verifies(values: &ModeValues) -> Self {
        use verify_recovery::*;
        if values.has(Quirks::ONE_RECOVERY_PAGE) {
            return Self::for_reads(values);
        }
        Self::new(values, [EER, PER, DTE, DCR, VERIFY_RETRY_COUNT, RECOVERY_TIME_LIMIT])
    }

    pub fn for_writes(values: &ModeValues) -> Self {
        use error_recovery::*;
        Self {
            reallocates: values.is_set(AWRE),
            reports_recovered: values.is_set(PER) && !values.has(Quirks::ONE_RECOVERY_PAGE),
            ..Self::new(values, [EER, PER, DTE, DCR, WRITE_RETRY_COUNT, RECOVERY_TIME_LIMIT])
        }
    }

    /// The settings for blocks that the drive reads for its own use. The drive needs all of those blocks, without
    /// errors.
    pub fn for_internal_read(self) -> Self {
        Self {
            stops_after_recovery: false,
            transfers_bad_block: false,
            is_continuous: false,
            ..self
        }
    }
}
