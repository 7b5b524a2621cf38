//! The ways in which a profile can make a drive deviate from the standards. See docs/quirks.md.
//!
//! Section numbers refer to the SSD400S.B manual. A quirk's key in a profile is derived from the name of its constant,
//! so renaming a constant changes the profile format.

bitflags::bitflags! {
    #[derive(Clone, Copy, Default)]
    pub struct Quirks: u64 {
        /// REQUEST SENSE returns the sense data of the previous command again (§18.1.4).
        const KEEPS_SENSE = 1 << 0;
        /// While the drive is stopped or its format is corrupt, even commands that need no medium fail (§18.1.8).
        const ALL_NEED_MEDIUM = 1 << 1;
        /// A RESERVE reservation survives a nexus loss (§16.35), conflicts with any registration, and still allows its
        /// holder to use PERSISTENT RESERVE IN (§18.1.9).
        const SPC2_RESERVE = 1 << 2;
        /// MODE SELECT raises a unit attention even if it changes nothing (§18.1.4). A change of capacity raises no
        /// unit attention.
        const MODE_SELECT_ATTENTIONS = 1 << 3;
        /// After a miscompare, the INFORMATION field holds an LBA instead of a byte offset (§19.2.5).
        const MISCOMPARE_ADDRESS = 1 << 4;
        /// Microcode segments must arrive in order, in multiples of 4 KiB, with no offset (§16.59.5).
        const SEQUENTIAL_MICROCODE = 1 << 5;
        /// LOG SENSE returns only cumulative values, and marks list parameters as counters (§16.7).
        const PLAIN_LOGS = 1 << 6;
        /// REPORT LUNS fails if the allocation length is too short for the whole response (§16.31).
        const WHOLE_LUN_LIST = 1 << 7;
        /// REPORT SUPPORTED OPERATION CODES does not support reporting option 3 (§16.32).
        const THREE_REPORTING_OPTIONS = 1 << 8;
        /// WRITE SAME accepts a Data-Out Buffer that is longer than one block.
        const LOOSE_DATA_OUT = 1 << 9;
        /// Defect lists have only one format. A request for another format gets a recovered error (§16.23).
        const ONE_DEFECT_FORMAT = 1 << 10;
        /// Reading the echo buffer uses only one byte of the allocation length (§16.20.4).
        const SHORT_ECHO = 1 << 11;
        /// There is no long-LBA block descriptor (§16.10.1.1).
        const SHORT_DESCRIPTOR = 1 << 12;
        /// The target device's designator has protocol identifier 0 instead of SAS (table 44).
        const NO_DEVICE_PROTOCOL = 1 << 13;
        /// Unit attentions and not-ready states are all reported before a reservation conflict (§18.1.1).
        const LATE_CONFLICT = 1 << 14;
        /// RDPROTECT and the other protect fields accept no value above 100b (§16.16).
        const FOUR_PROTECT_CODES = 1 << 15;
        /// Reading a block to which WRITE LONG gave a wrong CRC fails with ABORTED COMMAND instead of MEDIUM ERROR.
        const WRONG_CRC_ABORTS = 1 << 16;
        /// The DPRY bit of FORMAT UNIT makes later reads fail at random (§16.4.1).
        const ERROR_INJECTION = 1 << 17;
        /// WRITE LONG does not ignore its transfer length when WR_UNCOR is set (§16.60).
        const LONG_LENGTH_COUNTS = 1 << 18;
        /// The 32-byte commands are listed as supported even if the current format rejects them (§16.32).
        const FIXED_COMMAND_LIST = 1 << 19;
        /// EWASC controls only the temperature warning, and DEXCPT controls the other warnings (§16.10.14).
        const TEMPERATURE_EWASC = 1 << 20;
        /// If ATO is zero, an application tag of FFFFh does not disable the checks of a block (§16.10.9).
        const IGNORES_UNOWNED_TAG = 1 << 21;
        /// Saving microcode causes a power on reset (§16.59.4).
        const DOWNLOAD_RESETS = 1 << 22;
        /// A hard reset clears the reservation generation (§16.12.2).
        const RESET_CLEARS_GENERATION = 1 << 23;
        /// When MODE SELECT changes the block length, it accepts the block count that MODE SENSE returned, and a count
        /// of zero keeps a reduced capacity (§16.10.1.2).
        const LENIENT_BLOCK_COUNT = 1 << 24;
        /// The power condition timers have minimum values, and a daily limit on transitions (§16.10.13).
        const RESTRAINED_POWER_TIMERS = 1 << 25;
        /// With RDPROTECT 0, a read checks no protection information. A verify with BYTCHK compares only the fields
        /// of the protection information that VRPROTECT selects (§16.16, §16.46).
        const SPARING_CHECKS = 1 << 26;
        /// The data of READ LONG and WRITE LONG contains no protection information (§16.25).
        const LONG_USER_DATA = 1 << 27;
        /// Mode page 01h also controls verifies, and PER reports only read errors (§16.10.3, §16.10.7).
        const ONE_RECOVERY_PAGE = 1 << 28;
        /// The block descriptor shows the current format, not the values that wait for a FORMAT UNIT (§16.10.1.2).
        const DESCRIBES_MEDIUM = 1 << 29;
        /// TEST UNIT READY, INQUIRY, REQUEST SENSE and REPORT LUNS bypass the queue. FORMAT UNIT, SANITIZE and
        /// START STOP UNIT do not follow the usual rules for task attributes (§18.2).
        const LOOSE_ORDER = 1 << 30;
        /// Even a nexus that has no command in the task set gets TASK SET FULL (§18.1.3).
        const ALWAYS_FULL = 1 << 31;
        /// A response that is too long for its length field is truncated, and the command does not fail (§16.23).
        const CUTS_LONG_ANSWERS = 1 << 32;
        /// FORMAT UNIT accepts no initialization pattern and no defect list (§16.4.1).
        const BARE_FORMAT = 1 << 33;
        /// The serial number in VPD page 80h is padded with trailing spaces instead of leading spaces.
        const LEFT_ALIGNED_SERIAL = 1 << 34;
        /// The target device's WWN is the logical unit's WWN with the lowest two bits set.
        const DEVICE_NAME_ENDS_IN_3 = 1 << 35;
        /// The drive has the same number of blocks with 520-byte blocks as with 512-byte blocks.
        const SAME_COUNT_AT_520 = 1 << 36;
        /// The power-on hours in the self-test log wrap around instead of stopping at FFFFh.
        const WRAPPING_HOURS = 1 << 37;
        /// The maximum transfer length does not limit a VERIFY that transfers no data (§16.46).
        const UNLIMITED_VERIFY = 1 << 38;
    }
}
