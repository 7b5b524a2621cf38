//! What the error recovery pages say to do about a flawed block (SBC-2 6.3.4, 6.3.5).

use super::constants::{RECOVERABLE_BITS, RETRIES_TO_FAIL, RETRIES_TO_RECOVER};
use crate::profile::quirks::Quirks;
use crate::scsi::ModeField;
use crate::scsi::field::low16;
use crate::scsi::mode_pages::{error_recovery, vendor, verify_recovery};
use crate::state::mode::ModeValues;

#[derive(Clone, Copy)]
pub struct ErrorRecovery {
    /// The retries after which a block is given up. Each takes a millisecond.
    pub retries: u16,
    /// Those that a recoverable block takes, if it may have them and error correction.
    pub retries_needed: Option<u16>,
    pub reallocates: bool,
    pub reports_recovered: bool,
    /// A recovered block is the last of its command.
    pub stops_after_recovery: bool,
    /// So is an unrecovered one, which is otherwise left out.
    pub transfers_bad_block: bool,
    pub is_continuous: bool,
}

impl ErrorRecovery {
    /// For a command that no page governs.
    pub const DEFAULT: Self = Self {
        retries: RETRIES_TO_FAIL,
        retries_needed: Some(RETRIES_TO_RECOVER),
        reallocates: false,
        reports_recovered: false,
        stops_after_recovery: false,
        transfers_bad_block: false,
        is_continuous: false,
    };

    /// From the fields that both pages have.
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

    /// For blocks that the drive reads for its own use, which needs all of them, and sound.
    pub fn for_internal_read(self) -> Self {
        Self {
            stops_after_recovery: false,
            transfers_bad_block: false,
            is_continuous: false,
            ..self
        }
    }
}
