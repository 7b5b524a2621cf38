//! Where a drive may depart from the standards. Those with a section are the SSD400S.B's manual's.

bitflags::bitflags! {
    #[derive(Clone, Copy, Default)]
    pub struct Quirks: u64 {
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
        /// Defect lists have one format, and asking for another is a recovered error (§16.23).
        const ONE_DEFECT_FORMAT = 1 << 10;
        /// Reading the echo buffer heeds one byte of the allocation length (§16.20.4).
        const SHORT_ECHO = 1 << 11;
        /// There is no long-LBA block descriptor (§16.10.1.1).
        const SHORT_DESCRIPTOR = 1 << 12;
        /// The device's designator names protocol 0, not SAS (table 44).
        const NO_DEVICE_PROTOCOL = 1 << 13;
        /// A reservation conflict yields to every unit attention and every state (§18.1.1).
        const LATE_CONFLICT = 1 << 14;
        /// The protect fields end at 100b (§16.16).
        const FOUR_PROTECT_CODES = 1 << 15;
        /// A block that WRITE LONG gave a wrong CRC aborts a read, and is no medium error.
        const WRONG_CRC_ABORTS = 1 << 16;
        /// DPRY makes reads fail at random (§16.4.1).
        const ERROR_INJECTION = 1 << 17;
        /// WRITE LONG heeds its length with WR_UNCOR too (§16.60).
        const LONG_LENGTH_COUNTS = 1 << 18;
        /// The 32-byte commands are listed even under a format that refuses them (§16.32).
        const FIXED_COMMAND_LIST = 1 << 19;
        /// EWASC governs only the temperature warning, and DEXCPT the others (§16.10.14).
        const TEMPERATURE_EWASC = 1 << 20;
        /// Without ATO, an application tag of ones leaves a block's checks on (§16.10.9).
        const IGNORES_UNOWNED_TAG = 1 << 21;
        /// Saving microcode ends in a power on reset (§16.59.4).
        const DOWNLOAD_RESETS = 1 << 22;
        /// A hard reset clears the reservation generation (§16.12.2).
        const RESET_CLEARS_GENERATION = 1 << 23;
        /// With a new length, the count that MODE SENSE gives is valid and zero keeps a clip (§16.10.1.2).
        const LENIENT_BLOCK_COUNT = 1 << 24;
        /// The power condition timers have floors, and a daily limit (§16.10.13).
        const RESTRAINED_POWER_TIMERS = 1 << 25;
        /// RDPROTECT 0 checks nothing, and BYTCHK only compares what VRPROTECT names (§16.16, §16.46).
        const SPARING_CHECKS = 1 << 26;
        /// A long block has no protection information (§16.25).
        const LONG_USER_DATA = 1 << 27;
        /// Mode page 01h governs verifies too, and PER reports only read errors (§16.10.3, §16.10.7).
        const ONE_RECOVERY_PAGE = 1 << 28;
        /// The block descriptor shows the medium, not what waits for a format (§16.10.1.2).
        const DESCRIBES_MEDIUM = 1 << 29;
        /// Four commands pass all others, and a format or a start heeds no attribute (§18.2).
        const LOOSE_ORDER = 1 << 30;
        /// Even a nexus that has no command in the task set gets TASK SET FULL (§18.1.3).
        const ALWAYS_FULL = 1 << 31;
        /// An answer that is too long for its length field is cut short, and not refused (§16.23).
        const CUTS_LONG_ANSWERS = 1 << 32;
        /// FORMAT UNIT takes no pattern and no defect list (§16.4.1).
        const BARE_FORMAT = 1 << 33;
        /// The serial number in VPD page 80h has its spaces last.
        const LEFT_ALIGNED_SERIAL = 1 << 34;
        /// The target device's name has its lowest two bits set, unlike the logical unit's.
        const DEVICE_NAME_ENDS_IN_3 = 1 << 35;
        /// Formatted to 520 bytes, it has as many blocks as with 512.
        const SAME_COUNT_AT_520 = 1 << 36;
        /// The hours in the self-test log wrap, and do not stop at FFFFh.
        const WRAPPING_HOURS = 1 << 37;
        /// The maximum transfer length does not limit a VERIFY that transfers no data (§16.46).
        const UNLIMITED_VERIFY = 1 << 38;
    }
}
