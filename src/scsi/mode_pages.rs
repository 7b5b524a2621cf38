//! The fields of the mode pages, with one module for each page (SSD400S.B §16.10.2 to §16.10.14).
//!
//! A field that is zero and unchangeable in every profile is not listed. Table numbers refer to the SSD400S.B manual
//! unless another document is named. `mode_names` derives the keys of profiles from the names of these modules and
//! constants, so renaming one changes the profile format.

use super::mode_field::{ModeField, PageCode};

/// The Vendor Unique Parameters page (table 89).
pub mod vendor {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x00, 0);
    /// "Format degraded disable": TEST UNIT READY succeeds even if the medium's format is corrupt.
    pub const FDD: ModeField = PAGE.flag(5, 4);
    /// Enables command aging. This bit and `COMMAND_AGING_LIMIT` have no effect in sassd.
    pub const CAEN: ModeField = PAGE.flag(5, 1);
    /// In units of 50 ms. Zero turns the timer off.
    pub const OVERALL_COMMAND_TIMER: ModeField = PAGE.bits(6, 3, 12);
    /// In degrees Celsius. Zero means 70.
    pub const TEMPERATURE_THRESHOLD: ModeField = PAGE.bytes(9, 1);
    pub const COMMAND_AGING_LIMIT: ModeField = PAGE.bytes(10, 2);
    /// Reports that a FORMAT UNIT has turned on random read errors (the quirk `ERROR_INJECTION`).
    pub const ERROR_INJECTION: ModeField = PAGE.flag(12, 7);
    /// A recovered error is reported only if more than this number of bits had to be corrected.
    pub const READ_REPORTING_THRESHOLD: ModeField = PAGE.bits(12, 6, 7);
    /// The bits that the manual marks as ignored.
    pub const IGNORED: [ModeField; 5] = [
        PAGE.bits(2, 7, 27),
        PAGE.bits(5, 3, 2),
        PAGE.bits(5, 0, 5),
        PAGE.bytes(8, 1),
        PAGE.bits(13, 7, 20),
    ];
}

/// The Read-Write Error Recovery page (table 90).
pub mod error_recovery {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x01, 0);
    pub const AWRE: ModeField = PAGE.flag(2, 7);
    pub const ARRE: ModeField = PAGE.flag(2, 6);
    pub const TB: ModeField = PAGE.flag(2, 5);
    pub const RC: ModeField = PAGE.flag(2, 4);
    pub const EER: ModeField = PAGE.flag(2, 3);
    pub const PER: ModeField = PAGE.flag(2, 2);
    pub const DTE: ModeField = PAGE.flag(2, 1);
    pub const DCR: ModeField = PAGE.flag(2, 0);
    pub const READ_RETRY_COUNT: ModeField = PAGE.bytes(3, 1);
    pub const LBPERE: ModeField = PAGE.flag(7, 7);
    pub const WRITE_RETRY_COUNT: ModeField = PAGE.bytes(8, 1);
    pub const RECOVERY_TIME_LIMIT: ModeField = PAGE.bytes(10, 2);
}

/// The Disconnect-Reconnect page (table 91).
pub mod disconnect {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x02, 0);
    pub const BUFFER_FULL_RATIO: ModeField = PAGE.bytes(2, 1);
    pub const BUFFER_EMPTY_RATIO: ModeField = PAGE.bytes(3, 1);
    pub const BUS_INACTIVITY_LIMIT: ModeField = PAGE.bytes(4, 2);
    pub const MAXIMUM_CONNECT_TIME: ModeField = PAGE.bytes(8, 2);
    pub const MAXIMUM_BURST_SIZE: ModeField = PAGE.bytes(10, 2);
}

/// The Format Device page (table 92).
pub mod format_device {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x03, 0);
    pub const BYTES_PER_SECTOR: ModeField = PAGE.bytes(12, 2);
    pub const INTERLEAVE: ModeField = PAGE.bytes(14, 2);
    pub const HSEC: ModeField = PAGE.flag(20, 6);
}

/// The Rigid Disk Geometry page (table 93).
pub mod geometry {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x04, 0);
    pub const MEDIUM_ROTATION_RATE: ModeField = PAGE.bytes(20, 2);
}

/// The Verify Error Recovery page (table 94).
pub mod verify_recovery {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x07, 0);
    pub const EER: ModeField = PAGE.flag(2, 3);
    pub const PER: ModeField = PAGE.flag(2, 2);
    pub const DTE: ModeField = PAGE.flag(2, 1);
    pub const DCR: ModeField = PAGE.flag(2, 0);
    pub const VERIFY_RETRY_COUNT: ModeField = PAGE.bytes(3, 1);
    pub const RECOVERY_TIME_LIMIT: ModeField = PAGE.bytes(10, 2);
}

/// The Caching page (table 95).
pub mod caching {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x08, 0);
    pub const IC: ModeField = PAGE.flag(2, 7);
    pub const ABPF: ModeField = PAGE.flag(2, 6);
    pub const CAP: ModeField = PAGE.flag(2, 5);
    pub const DISC: ModeField = PAGE.flag(2, 4);
    pub const SIZE: ModeField = PAGE.flag(2, 3);
    pub const WCE: ModeField = PAGE.flag(2, 2);
    pub const MF: ModeField = PAGE.flag(2, 1);
    pub const RCD: ModeField = PAGE.flag(2, 0);
    pub const READ_RETENTION_PRIORITY: ModeField = PAGE.bits(3, 7, 4);
    pub const WRITE_RETENTION_PRIORITY: ModeField = PAGE.bits(3, 3, 4);
    pub const DISABLE_PRE_FETCH_LENGTH: ModeField = PAGE.bytes(4, 2);
    pub const MINIMUM_PRE_FETCH: ModeField = PAGE.bytes(6, 2);
    pub const MAXIMUM_PRE_FETCH: ModeField = PAGE.bytes(8, 2);
    pub const MAXIMUM_PRE_FETCH_CEILING: ModeField = PAGE.bytes(10, 2);
    pub const FSW: ModeField = PAGE.flag(12, 7);
    pub const LBCSS: ModeField = PAGE.flag(12, 6);
    pub const DRA: ModeField = PAGE.flag(12, 5);
    pub const NUMBER_OF_SEGMENTS: ModeField = PAGE.bytes(13, 1);
    pub const SEGMENT_SIZE: ModeField = PAGE.bytes(14, 2);
    pub const NON_CACHE_SEGMENT_SIZE: ModeField = PAGE.bytes(17, 3);
}

/// The Control page (table 96).
pub mod control {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x0a, 0);
    pub const TST: ModeField = PAGE.bits(2, 7, 3);
    pub const TMF_ONLY: ModeField = PAGE.flag(2, 4);
    pub const D_SENSE: ModeField = PAGE.flag(2, 2);
    pub const QUEUE_ALGORITHM_MODIFIER: ModeField = PAGE.bits(3, 7, 4);
    pub const QERR: ModeField = PAGE.bits(3, 2, 2);
    pub const DQUE: ModeField = PAGE.flag(3, 0);
    pub const UA_INTLCK_CTRL: ModeField = PAGE.bits(4, 5, 2);
    pub const SWP: ModeField = PAGE.flag(4, 3);
    pub const ATO: ModeField = PAGE.flag(5, 7);
    pub const TAS: ModeField = PAGE.flag(5, 6);
    pub const BUSY_TIMEOUT_PERIOD: ModeField = PAGE.bytes(8, 2);
    /// In seconds.
    pub const EXTENDED_SELF_TEST_TIME: ModeField = PAGE.bytes(10, 2);
}

/// The Control Extension page (table 97).
pub mod control_extension {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x0a, 1);
    pub const SCSIP: ModeField = PAGE.flag(4, 1);
    pub const IALUAE: ModeField = PAGE.flag(4, 0);
}

/// The IO Advice Hints Grouping page (SBC-4 6.5.7, 6.8; ST_ENBLE is from SBC-5).
pub mod io_hints {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x0a, 5);
    pub const GROUPS: usize = 64;

    /// The fields for one value of the GROUP NUMBER in a CDB.
    pub struct HintsDescriptor {
        pub mode: ModeField,
        pub stream_enable: ModeField,
        /// ACDLU, RLBSR, the access pattern, and the class with its two hints.
        pub markup: [ModeField; 4],
    }

    pub const fn descriptor(group: usize) -> HintsDescriptor {
        let start = 16 + 16 * group;
        HintsDescriptor {
            mode: PAGE.bits(start, 7, 2),
            stream_enable: PAGE.flag(start, 2),
            markup: [
                PAGE.flag(start + 4, 7),
                PAGE.bits(start + 4, 5, 2),
                PAGE.bytes(start + 5, 1),
                PAGE.bytes(start + 6, 1),
            ],
        }
    }
}

/// The Command Duration Limit T2A and T2B pages (SPC-6 7.5.11, 7.5.12).
pub mod duration_limits {
    use super::{ModeField, PageCode};

    /// T2A is for reads, and T2B is for writes.
    pub const PAGES: [PageCode; 2] = [PageCode::new(0x0a, 7), PageCode::new(0x0a, 8)];
    pub const DESCRIPTORS: usize = 7;

    pub struct DurationLimitFields {
        pub units: ModeField,
        /// The time field and the policy field of the inactive limit, the active limit and the guideline.
        pub limits: [(ModeField, ModeField); 3],
    }

    pub const fn descriptor(page: PageCode, index: usize) -> DurationLimitFields {
        let start = 8 + 32 * index;
        DurationLimitFields {
            units: page.bits(start, 3, 4),
            limits: [
                (page.bytes(start + 2, 2), page.bits(start + 6, 7, 4)),
                (page.bytes(start + 4, 2), page.bits(start + 6, 3, 4)),
                (page.bytes(start + 10, 2), page.bits(start + 14, 3, 4)),
            ],
        }
    }
}

/// The Notch page (table 98).
pub mod notch {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x0c, 0);
    pub const ND: ModeField = PAGE.flag(2, 7);
}

/// The XOR Control page (SBC-2 table 110).
pub mod xor_control {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x10, 0);
    pub const XORDIS: ModeField = PAGE.flag(2, 1);
    pub const MAXIMUM_XOR_WRITE_SIZE: ModeField = PAGE.bytes(4, 4);
}

/// The Protocol-Specific Logical Unit page (table 99).
pub mod logical_unit {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x18, 0);
    pub const PROTOCOL_IDENTIFIER: ModeField = PAGE.bits(2, 3, 4);
}

/// The Protocol-Specific Port page (table 100).
pub mod port {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x19, 0);
    pub const BROADCAST_ASYNCHRONOUS_EVENT: ModeField = PAGE.flag(2, 5);
    pub const READY_LED_MEANING: ModeField = PAGE.flag(2, 4);
    pub const PROTOCOL_IDENTIFIER: ModeField = PAGE.bits(2, 3, 4);
    /// In milliseconds. Zero means the default time, and FFFFh means no limit.
    pub const NEXUS_LOSS_TIME: ModeField = PAGE.bytes(4, 2);
    pub const INITIATOR_RESPONSE_TIMEOUT: ModeField = PAGE.bytes(6, 2);
}

/// The Phy Control and Discover page (tables 102 and 103). An array has one field for each phy.
pub mod phy_control {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x19, 1);
    pub const PROTOCOL_IDENTIFIER: ModeField = PAGE.bits(5, 3, 4);
    pub const NUMBER_OF_PHYS: ModeField = PAGE.bytes(7, 1);
    pub const PROGRAMMED_MINIMUM_RATE: [ModeField; 2] = [PAGE.bits(40, 7, 4), PAGE.bits(88, 7, 4)];
    pub const HARDWARE_MINIMUM_RATE: [ModeField; 2] = [PAGE.bits(40, 3, 4), PAGE.bits(88, 3, 4)];
    pub const PROGRAMMED_MAXIMUM_RATE: [ModeField; 2] = [PAGE.bits(41, 7, 4), PAGE.bits(89, 7, 4)];
    pub const HARDWARE_MAXIMUM_RATE: [ModeField; 2] = [PAGE.bits(41, 3, 4), PAGE.bits(89, 3, 4)];
}

/// The Shared Port Control page (table 104).
pub mod shared_port {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x19, 2);
    pub const PROTOCOL_IDENTIFIER: ModeField = PAGE.bits(5, 3, 4);
    /// In milliseconds. Zero means the default time.
    pub const POWER_LOSS_TIMEOUT: ModeField = PAGE.bytes(6, 2);
}

/// The Enhanced Phy Control page (table 105).
pub mod enhanced_phy {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x19, 3);
    pub const PROTOCOL_IDENTIFIER: ModeField = PAGE.bits(5, 3, 4);
    pub const NUMBER_OF_PHYS: ModeField = PAGE.bytes(7, 1);
}

/// The Power Condition page (table 107). Each flag enables the timer of the same name. Timers count in units of 100
/// ms.
pub mod power {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x1a, 0);
    pub const STANDBY_Y: ModeField = PAGE.flag(2, 0);
    pub const IDLE_C: ModeField = PAGE.flag(3, 3);
    pub const IDLE_B: ModeField = PAGE.flag(3, 2);
    pub const IDLE_A: ModeField = PAGE.flag(3, 1);
    pub const STANDBY_Z: ModeField = PAGE.flag(3, 0);
    pub const IDLE_A_TIMER: ModeField = PAGE.bytes(4, 4);
    pub const STANDBY_Z_TIMER: ModeField = PAGE.bytes(8, 4);
    pub const IDLE_B_TIMER: ModeField = PAGE.bytes(12, 4);
    pub const IDLE_C_TIMER: ModeField = PAGE.bytes(16, 4);
    pub const STANDBY_Y_TIMER: ModeField = PAGE.bytes(20, 4);
}

/// The Informational Exceptions Control page (table 108).
pub mod exceptions {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x1c, 0);
    pub const PERF: ModeField = PAGE.flag(2, 7);
    pub const EBF: ModeField = PAGE.flag(2, 5);
    pub const EWASC: ModeField = PAGE.flag(2, 4);
    pub const DEXCPT: ModeField = PAGE.flag(2, 3);
    pub const TEST: ModeField = PAGE.flag(2, 2);
    pub const EBACKERR: ModeField = PAGE.flag(2, 1);
    pub const LOGERR: ModeField = PAGE.flag(2, 0);
    pub const MRIE: ModeField = PAGE.bits(3, 3, 4);
    /// In units of 100 ms.
    pub const INTERVAL_TIMER: ModeField = PAGE.bytes(4, 4);
    pub const REPORT_COUNT: ModeField = PAGE.bytes(8, 4);
}

/// The Background Control page (table 109).
pub mod background {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x1c, 1);
    pub const S_L_FULL: ModeField = PAGE.flag(4, 2);
    pub const LOWIR: ModeField = PAGE.flag(4, 1);
    pub const EN_BMS: ModeField = PAGE.flag(4, 0);
    pub const EN_PS: ModeField = PAGE.flag(5, 0);
    /// In hours.
    pub const SCAN_INTERVAL: ModeField = PAGE.bytes(6, 2);
    /// In hours. Zero means no limit.
    pub const PRE_SCAN_TIME_LIMIT: ModeField = PAGE.bytes(8, 2);
    /// In milliseconds. Zero means one second.
    pub const MINIMUM_IDLE_TIME: ModeField = PAGE.bytes(10, 2);
    pub const MAXIMUM_SUSPEND_TIME: ModeField = PAGE.bytes(12, 2);
}

/// The Logical Block Provisioning page (SBC-4 tables 249 and 250). An array has one field for each threshold: first
/// for the available blocks, then for the used blocks.
pub mod provisioning {
    use super::{ModeField, PageCode};

    pub const PAGE: PageCode = PageCode::new(0x1c, 2);
    pub const SITUA: ModeField = PAGE.flag(4, 0);
    pub const ENABLED: [ModeField; 2] = [PAGE.flag(16, 7), PAGE.flag(24, 7)];
    pub const THRESHOLD_ARMING: [ModeField; 2] = [PAGE.bits(16, 2, 3), PAGE.bits(24, 2, 3)];
    pub const THRESHOLD_RESOURCE: [ModeField; 2] = [PAGE.bytes(17, 1), PAGE.bytes(25, 1)];
    pub const THRESHOLD_COUNT: [ModeField; 2] = [PAGE.bytes(20, 4), PAGE.bytes(28, 4)];
    /// Thresholds are counted in units of 2^THRESHOLD_EXPONENT blocks.
    pub const THRESHOLD_EXPONENT: u8 = 11;
}
