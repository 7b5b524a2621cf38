//! Sense codes, and the conversion of an error to sense data in the fixed or the descriptor format.

use std::fmt;
use std::mem::offset_of;

use zerocopy::{Immutable, IntoBytes};

use super::field::{low16, saturate8, saturate32};
use super::wire::sense::{
    BlockCommandsSense, DEFERRED, DESCRIPTOR_FORMAT, DescriptorSenseHeader, FIXED_FORMAT,
    FixedSense, ForwardedSense, ILI, InformationSense, KeySpecificSense, MicrocodeActivationSense,
    SenseDescriptorHeader, SenseKeySpecific, VALID,
};
use super::wire::{bits_if, read_padded};

// Sense keys.
pub const NO_SENSE_KEY: u8 = 0x0;
pub const RECOVERED_ERROR: u8 = 0x1;
pub const MEDIUM_ERROR: u8 = 0x3;
pub const HARDWARE_ERROR: u8 = 0x4;
pub const ILLEGAL_REQUEST: u8 = 0x5;
pub const UNIT_ATTENTION: u8 = 0x6;

/// The longest sense data that the drive sends: every descriptor, plus the forwarded sense data of another drive.
pub const MAX_LEN: usize = 96;

/// An error or other condition that the drive reports, before it is encoded as [`SenseData`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    pub key: u8,
    pub asc: u8,
    pub ascq: u8,
    /// The unit error code: the vendor's more detailed code for the error, or zero if there is none (SSD400S.B §20).
    unit_error: u16,
    deferred: bool,
    incorrect_length: bool,
    information: Option<u64>,
    command_specific: Option<u64>,
    /// A field pointer, a retry count or a progress indication. All zero unless its valid bit, SKSV, is set.
    key_specific: SenseKeySpecific,
    /// The physical error record, which says where in the flash the error is (SSD400S.B §19.2.13).
    location: Option<[u8; 6]>,
}

/// Defines a constant for each sense code, and the table `KNOWN` of all the codes with their names. Messages show
/// these names in lower case.
macro_rules! codes {
    ($($name:ident = $key:literal $asc:literal $ascq:literal $unit_error:literal;)*) => {
        $(pub const $name: Sense = Sense::new($key, $asc, $ascq).unit_error($unit_error);)*
        const KNOWN: &[(Sense, &str)] = &[$(($name, stringify!($name))),*];
    };
}

// The sense key, ASC, ASCQ and unit error code, from SSD400S.B §19.2.8. A code that is not in the manual comes from
// the standards and has no unit error code.
codes! {
    NO_ADDITIONAL_SENSE = 0x0 0x00 0x00 0x0000;
    DEFERRED_MICROCODE_IS_PENDING = 0x0 0x00 0x24 0x0000;
    TEMPERATURE_WARNING = 0x0 0x0b 0x01 0x1a02;
    BACKGROUND_SELF_TEST_FAILED = 0x0 0x0b 0x03 0x1a03;
    BACKGROUND_PRE_SCAN_FOUND_ERROR = 0x0 0x0b 0x04 0x1a04;
    BACKGROUND_MEDIUM_SCAN_FOUND_ERROR = 0x0 0x0b 0x05 0x1a05;
    WEAR_WARNING = 0x0 0x0b 0x06 0x1a06;
    EXTREME_TEMPERATURE = 0x0 0x5d 0x10 0x1afe;
    CAPACITOR_FAILED = 0x0 0x5d 0x28 0x1a28;
    // The spare flash has fallen to the first threshold, or to the second and lower one.
    REMAINING_RESERVE_1 = 0x0 0x5d 0x53 0x1a53;
    REMAINING_RESERVE_2 = 0x0 0x5d 0x54 0x1a54;
    FALSE_FAILURE_PREDICTION = 0x0 0x5d 0xff 0x1aff;
    WRITE_ERROR_RECOVERED_WITH_AUTO_REALLOCATION = 0x1 0x0c 0x01 0x0000;
    RECOVERED_DATA_WITH_RETRIES = 0x1 0x17 0x01 0x172a;
    DEFECT_LIST_NOT_FOUND = 0x1 0x1c 0x00 0x0000;
    PARTIAL_DEFECT_LIST_TRANSFER = 0x1 0x1f 0x00 0x1749;
    BECOMING_READY = 0x2 0x04 0x01 0xf502;
    INITIALIZING_COMMAND_REQUIRED = 0x2 0x04 0x02 0xf503;
    FORMAT_IN_PROGRESS = 0x2 0x04 0x04 0xf504;
    SELF_TEST_IN_PROGRESS = 0x2 0x04 0x09 0xf505;
    ASYMMETRIC_ACCESS_STATE_TRANSITION = 0x2 0x04 0x0a 0x0000;
    TARGET_PORT_IN_STANDBY_STATE = 0x2 0x04 0x0b 0x0000;
    TARGET_PORT_IN_UNAVAILABLE_STATE = 0x2 0x04 0x0c 0x0000;
    NOTIFY_ENABLE_SPINUP_REQUIRED = 0x2 0x04 0x11 0xf553;
    START_STOP_UNIT_IN_PROGRESS = 0x2 0x04 0x1a 0x0000;
    SANITIZE_IN_PROGRESS = 0x2 0x04 0x1b 0x0000;
    MICROCODE_ACTIVATION_REQUIRED = 0x2 0x04 0x1e 0x0000;
    NOT_READY_FORMAT_CORRUPTED = 0x2 0x31 0x00 0xf506;
    FORMAT_COMMAND_FAILED = 0x2 0x31 0x01 0xf507;
    WRITE_ERROR = 0x3 0x0c 0x00 0x0000;
    UNRECOVERED_READ_ERROR = 0x3 0x11 0x00 0xf72d;
    LBA_MARKED_BAD_BY_CLIENT = 0x3 0x11 0x14 0xf7cc;
    MEDIUM_FORMAT_CORRUPTED = 0x3 0x31 0x00 0xf701;
    SANITIZE_COMMAND_FAILED = 0x3 0x31 0x03 0x0000;
    NO_DEFECT_SPARE_LOCATION_AVAILABLE = 0x4 0x32 0x00 0x0000;
    FAILED_SELF_TEST = 0x4 0x3e 0x03 0xf75d;
    INTERNAL_TARGET_FAILURE = 0x4 0x44 0x00 0xf605;
    OPERATION_IN_PROGRESS = 0x5 0x00 0x16 0x0000;
    INVALID_FIELD_IN_COMMAND_INFORMATION_UNIT = 0x5 0x0e 0x03 0x0000;
    PHY_TEST_FUNCTION_IN_PROGRESS = 0x5 0x15 0x00 0xf50d;
    PARAMETER_LIST_LENGTH_ERROR = 0x5 0x1a 0x00 0xf820;
    INVALID_COMMAND_OPERATION_CODE = 0x5 0x20 0x00 0xf821;
    LBA_OUT_OF_RANGE = 0x5 0x21 0x00 0xf822;
    INVALID_FIELD_IN_CDB = 0x5 0x24 0x00 0xf823;
    INVALID_XCDB = 0x5 0x24 0x08 0x0000;
    LOGICAL_UNIT_NOT_SUPPORTED = 0x5 0x25 0x00 0xf824;
    INVALID_FIELD_IN_PARAMETER_LIST = 0x5 0x26 0x00 0xf825;
    PARAMETER_VALUE_INVALID = 0x5 0x26 0x02 0xf127;
    INVALID_RELEASE_OF_PERSISTENT_RESERVATION = 0x5 0x26 0x04 0xf828;
    TOO_MANY_TARGET_DESCRIPTORS = 0x5 0x26 0x06 0x0000;
    UNSUPPORTED_TARGET_DESCRIPTOR_TYPE = 0x5 0x26 0x07 0x0000;
    TOO_MANY_SEGMENT_DESCRIPTORS = 0x5 0x26 0x08 0x0000;
    UNSUPPORTED_SEGMENT_DESCRIPTOR_TYPE = 0x5 0x26 0x09 0x0000;
    INLINE_DATA_LENGTH_EXCEEDED = 0x5 0x26 0x0b 0x0000;
    COMMAND_SEQUENCE_ERROR = 0x5 0x2c 0x00 0xf511;
    UNSUPPORTED_ENCLOSURE_FUNCTION = 0x5 0x35 0x01 0x0000;
    INVALID_MESSAGE_ERROR = 0x5 0x49 0x00 0xf512;
    MEDIUM_REMOVAL_PREVENTED = 0x5 0x53 0x02 0x0000;
    SYSTEM_BUFFER_FULL = 0x5 0x55 0x01 0x0000;
    INSUFFICIENT_RESOURCES = 0x5 0x55 0x03 0x0000;
    INSUFFICIENT_REGISTRATION_RESOURCES = 0x5 0x55 0x04 0xf567;
    NOT_READY_TO_READY_CHANGE = 0x6 0x28 0x00 0xf514;
    POWER_ON_OR_RESET_OCCURRED = 0x6 0x29 0x00 0x0000;
    POWER_ON_OCCURRED = 0x6 0x29 0x01 0xf516;
    SCSI_BUS_RESET_OCCURRED = 0x6 0x29 0x02 0xf517;
    BUS_DEVICE_RESET_FUNCTION_OCCURRED = 0x6 0x29 0x03 0xf518;
    DEVICE_INTERNAL_RESET = 0x6 0x29 0x04 0xf519;
    NEXUS_LOSS_OCCURRED = 0x6 0x29 0x07 0xf554;
    MODE_PARAMETERS_CHANGED = 0x6 0x2a 0x01 0xf51c;
    LOG_PARAMETERS_CHANGED = 0x6 0x2a 0x02 0xf51d;
    RESERVATIONS_PREEMPTED = 0x6 0x2a 0x03 0xf51e;
    RESERVATIONS_RELEASED = 0x6 0x2a 0x04 0xf51f;
    REGISTRATIONS_PREEMPTED = 0x6 0x2a 0x05 0xf520;
    ASYMMETRIC_ACCESS_STATE_CHANGED = 0x6 0x2a 0x06 0x0000;
    CAPACITY_DATA_HAS_CHANGED = 0x6 0x2a 0x09 0x0000;
    TIMESTAMP_CHANGED = 0x6 0x2a 0x10 0x0000;
    PREVIOUS_BUSY_STATUS = 0x6 0x2c 0x07 0x0000;
    PREVIOUS_TASK_SET_FULL_STATUS = 0x6 0x2c 0x08 0x0000;
    PREVIOUS_RESERVATION_CONFLICT_STATUS = 0x6 0x2c 0x09 0x0000;
    COMMANDS_CLEARED_BY_ANOTHER_INITIATOR = 0x6 0x2f 0x00 0xf521;
    COMMANDS_CLEARED_BY_POWER_LOSS_NOTIFICATION = 0x6 0x2f 0x01 0xf573;
    THIN_PROVISIONING_SOFT_THRESHOLD_REACHED = 0x6 0x38 0x07 0x0000;
    TARGET_OPERATING_CONDITIONS_HAVE_CHANGED = 0x6 0x3f 0x00 0x0000;
    MICROCODE_HAS_BEEN_CHANGED = 0x6 0x3f 0x01 0xf522;
    MICROCODE_CHANGED_WITHOUT_RESET = 0x6 0x3f 0x16 0x0000;
    INQUIRY_DATA_HAS_CHANGED = 0x6 0x3f 0x03 0xf523;
    DEVICE_IDENTIFIER_CHANGED = 0x6 0x3f 0x05 0xf537;
    WRITE_PROTECTED = 0x7 0x27 0x00 0x0000;
    SOFTWARE_WRITE_PROTECTED = 0x7 0x27 0x02 0x0000;
    SPACE_ALLOCATION_FAILED = 0x7 0x27 0x07 0x0000;
    COPY_ABORTED = 0xa 0x00 0x00 0x0000;
    UNREACHABLE_COPY_TARGET = 0xa 0x08 0x04 0x0000;
    THIRD_PARTY_DEVICE_FAILURE = 0xa 0x0d 0x01 0x0000;
    COPY_TARGET_DEVICE_NOT_REACHABLE = 0xa 0x0d 0x02 0x0000;
    INCORRECT_COPY_TARGET_DEVICE_TYPE = 0xa 0x0d 0x03 0x0000;
    INVALID_FIELD_IN_COPY_LIST = 0xa 0x26 0x00 0x0000;
    UNEXPECTED_INEXACT_SEGMENT = 0xa 0x26 0x0a 0x0000;
    UNEXPECTED_UNSOLICITED_DATA = 0xb 0x0c 0x0c 0x0000;
    INCORRECT_AMOUNT_OF_DATA = 0xb 0x0c 0x0d 0x0000;
    INCOMPLETE_MULTIPLE_ATOMIC_WRITE_OPERATIONS = 0xb 0x0c 0x10 0x0000;
    GUARD_CHECK_FAILED = 0xb 0x10 0x01 0xf568;
    APPLICATION_TAG_CHECK_FAILED = 0xb 0x10 0x02 0xf569;
    REFERENCE_TAG_CHECK_FAILED = 0xb 0x10 0x03 0xf56a;
    COMMAND_TIMEOUT_BEFORE_PROCESSING = 0xb 0x2e 0x01 0x0000;
    COMMAND_TIMEOUT_DURING_PROCESSING = 0xb 0x2e 0x02 0x0000;
    ABORTED_BY_INTERNAL_FAILURE = 0xb 0x44 0x00 0xf406;
    PROTOCOL_SERVICE_CRC_ERROR = 0xb 0x47 0x05 0x0000;
    OVERLAPPED_COMMANDS_ATTEMPTED = 0xb 0x4e 0x00 0xf534;
    MISCOMPARE_DURING_VERIFY = 0xe 0x1d 0x00 0xf535;
    DATA_CURRENTLY_UNAVAILABLE = 0xf 0x55 0x0a 0x0000;
}

impl Default for Sense {
    fn default() -> Self {
        Self::new(NO_SENSE_KEY, 0, 0)
    }
}

impl Sense {
    /// Whether this informational exception is a failure prediction (ASC 5Dh), as opposed to a warning.
    pub fn is_failure_prediction(&self) -> bool {
        self.asc == 0x5d
    }

    pub const fn new(key: u8, asc: u8, ascq: u8) -> Self {
        Self {
            key,
            asc,
            ascq,
            unit_error: 0,
            deferred: false,
            incorrect_length: false,
            information: None,
            command_specific: None,
            key_specific: SenseKeySpecific::NONE,
            location: None,
        }
    }

    /// The sense with these codes, and with its unit error code if the drive knows one.
    pub fn lookup(key: u8, asc: u8, ascq: u8) -> Self {
        let known = KNOWN.iter().find(|(sense, _)| sense.codes() == [key, asc, ascq]);
        known.map_or(Self::new(key, asc, ascq), |(sense, _)| *sense)
    }

    /// Returns `Err` for an error that fails the command. A recovered error is returned in `Ok`, so that the caller
    /// can finish the command and report the error afterwards.
    pub fn fail_unless_recovered(sense: Option<Self>) -> Result<Option<Self>, Self> {
        sense.filter(|sense| sense.key != RECOVERED_ERROR).map_or(Ok(sense), Err)
    }

    /// The sense key, ASC and ASCQ.
    pub fn codes(&self) -> [u8; 3] {
        [self.key, self.asc, self.ascq]
    }

    /// Sets the unit error code.
    pub const fn unit_error(self, unit_error: u16) -> Self {
        Self { unit_error, ..self }
    }

    pub fn unit_error_code(&self) -> u16 {
        self.unit_error
    }

    /// Changes the sense key of an informational exception. The first digit of the unit error code depends on the key
    /// (SSD400S.B §20).
    pub fn reported_as(self, key: u8) -> Self {
        let digit = match key {
            RECOVERED_ERROR => 0x2000,
            UNIT_ATTENTION => 0x3000,
            _ => 0x1000,
        };
        Self { key, unit_error: self.unit_error & 0x0fff | digit, ..self }
    }

    /// Marks the error as a deferred error, which belongs to an earlier command.
    pub fn deferred(self) -> Self {
        Self { deferred: true, ..self }
    }

    /// Sets the INFORMATION field.
    pub fn information(self, information: u64) -> Self {
        Self { information: Some(information), ..self }
    }

    /// Sets the COMMAND-SPECIFIC INFORMATION field.
    pub fn command_specific(self, information: u64) -> Self {
        Self { command_specific: Some(information), ..self }
    }

    /// Sets the incorrect length indicator (ILI), and puts `requested - actual` in the INFORMATION field in two's
    /// complement.
    pub fn incorrect_length(self, requested: usize, actual: usize) -> Self {
        let difference = (requested as u64).wrapping_sub(actual as u64) & 0xffff_ffff;
        Self { incorrect_length: true, ..self.information(difference) }
    }

    /// Sets the physical error record.
    pub fn location(self, location: [u8; 6]) -> Self {
        Self { location: Some(location), ..self }
    }

    fn with_key_specific(self, flags: u8, value: u16) -> Self {
        let flags = SenseKeySpecific::SKSV | flags;
        Self { key_specific: SenseKeySpecific { flags, value: value.into() }, ..self }
    }

    /// Sets the field pointer to a byte of the CDB (SSD400S.B §19.2.10.1).
    pub fn in_cdb(self, byte: usize) -> Self {
        self.with_key_specific(SenseKeySpecific::IN_CDB, low16(byte as u64))
    }

    /// Sets the field pointer to a byte of the parameter list.
    pub fn in_parameter_list(self, byte: usize) -> Self {
        self.with_key_specific(0, low16(byte as u64))
    }

    /// Adds `offset` to a field pointer into the CDB. The CDB inside an XCDB needs this correction.
    pub fn shift_cdb_pointer(mut self, offset: u8) -> Self {
        if self.key == ILLEGAL_REQUEST && self.key_specific.flags & SenseKeySpecific::IN_CDB != 0 {
            self.key_specific.value += u16::from(offset);
        }
        self
    }

    /// Adds a bit pointer to the field pointer.
    pub fn bit(mut self, bit: u8) -> Self {
        self.key_specific.flags |= SenseKeySpecific::BPV | bit;
        self
    }

    /// Adds a bit pointer that names the highest bit that is set in `bits`.
    pub fn highest_bit_of(self, bits: u8) -> Self {
        self.bit((0..8).rfind(|bit| bits >> bit & 1 != 0).unwrap_or(0))
    }

    /// Reports that the queue of unit attentions has overflowed (SPC-6 4.4.2.4.6).
    pub fn overflowed(self) -> Self {
        self.with_key_specific(SenseKeySpecific::OVERFLOW, 0)
    }

    /// Sets the ACTUAL RETRY COUNT.
    pub fn retries(self, count: u16) -> Self {
        self.with_key_specific(0, count)
    }

    /// Sets the PROGRESS INDICATION, in units of 1/65536.
    pub fn progress(self, progress: u16) -> Self {
        self.with_key_specific(0, progress)
    }

    /// Encodes the sense in the fixed format, with the vendor-specific bytes of SSD400S.B §19.1.
    pub fn to_fixed_format(self) -> SenseData {
        let information = self.information.and_then(|value| u32::try_from(value).ok());
        let physical_error_record = match self.key {
            RECOVERED_ERROR | MEDIUM_ERROR | HARDWARE_ERROR => self.location.unwrap_or([0xff; 6]),
            _ => [0; 6],
        };
        let fixed = FixedSense {
            response_code: bits_if(information.is_some(), VALID)
                | FIXED_FORMAT
                | bits_if(self.deferred, DEFERRED),
            key: bits_if(self.incorrect_length, ILI) | self.key,
            information: information.unwrap_or(0).into(),
            command_specific: saturate32(self.command_specific.unwrap_or(0)).into(),
            asc: self.asc,
            ascq: self.ascq,
            key_specific: self.key_specific,
            unit_error_code: self.unit_error.into(),
            physical_error_record,
            ..Default::default()
        };
        SenseData::new(fixed.as_bytes())
    }

    /// Encodes the sense in the descriptor format (SPC-6 4.4.2).
    pub fn to_descriptor_format(self) -> SenseData {
        let header = DescriptorSenseHeader {
            response_code: DESCRIPTOR_FORMAT | bits_if(self.deferred, DEFERRED),
            key: self.key,
            asc: self.asc,
            ascq: self.ascq,
            ..Default::default()
        };
        let mut data = SenseData::new(header.as_bytes());
        if let Some(value) = self.information {
            let body = InformationSense { flags: VALID, reserved: 0, information: value.into() };
            data.append_descriptor(SenseDescriptorHeader::INFORMATION, &body);
        }
        if let Some(value) = self.command_specific {
            let body = InformationSense { information: value.into(), ..Default::default() };
            data.append_descriptor(SenseDescriptorHeader::COMMAND_SPECIFIC, &body);
        }
        if self.key_specific.flags != 0 {
            let body = KeySpecificSense { key_specific: self.key_specific, ..Default::default() };
            data.append_descriptor(SenseDescriptorHeader::KEY_SPECIFIC, &body);
        }
        if self.codes() == DEFERRED_MICROCODE_IS_PENDING.codes() {
            // Activating the microcode takes at most one second (SPC-6 table 46).
            let body = MicrocodeActivationSense { reserved: [0; 4], activation_seconds: 1.into() };
            data.append_descriptor(SenseDescriptorHeader::MICROCODE_ACTIVATION, &body);
        }
        if self.incorrect_length {
            let body = BlockCommandsSense { reserved: 0, flags: ILI };
            data.append_descriptor(SenseDescriptorHeader::BLOCK_COMMANDS, &body);
        }
        data
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = match self.key {
            0x0 => "no sense",
            0x1 => "recovered error",
            0x2 => "not ready",
            0x3 => "medium error",
            0x4 => "hardware error",
            0x5 => "illegal request",
            0x6 => "unit attention",
            0x7 => "data protect",
            0xa => "copy aborted",
            0xb => "aborted command",
            0xe => "miscompare",
            0xf => "completed",
            _ => "other sense key",
        };
        write!(f, "{:x}/{:02x}/{:02x} {key}", self.key, self.asc, self.ascq)?;
        let same_asc = || KNOWN.iter().filter(|(known, _)| known.codes()[1..] == self.codes()[1..]);
        match same_asc().find(|(known, _)| known.key == self.key).or_else(|| same_asc().next()) {
            Some((_, name)) => write!(f, ": {}", name.to_lowercase().replace('_', " ")),
            None => Ok(()),
        }
    }
}

/// Encoded sense data in either format, as the initiator receives it.
#[derive(Clone, Copy, Debug)]
pub struct SenseData([u8; MAX_LEN]);

impl SenseData {
    /// Both formats start with a header of this length, which ends with ADDITIONAL SENSE LENGTH.
    const HEADER_LEN: usize = size_of::<DescriptorSenseHeader>();
    const LENGTH_OFFSET: usize = offset_of!(DescriptorSenseHeader, additional_length);

    /// Copies `bytes`, which start with a header, and fills in ADDITIONAL SENSE LENGTH.
    fn new(bytes: &[u8]) -> Self {
        let mut data = Self(read_padded(bytes));
        data.set_len(bytes.len());
        data
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0[..Self::HEADER_LEN + usize::from(self.0[Self::LENGTH_OFFSET])]
    }

    fn set_len(&mut self, len: usize) {
        self.0[Self::LENGTH_OFFSET] = saturate8((len - Self::HEADER_LEN) as u64);
    }

    fn append(&mut self, bytes: &[u8]) {
        let start = self.as_bytes().len();
        self.0[start..start + bytes.len()].copy_from_slice(bytes);
        self.set_len(start + bytes.len());
    }

    fn append_descriptor(
        &mut self,
        descriptor_type: u8,
        body: &(impl IntoBytes + Immutable + ?Sized),
    ) {
        let additional_length = saturate8(size_of_val(body) as u64);
        self.append(SenseDescriptorHeader { descriptor_type, additional_length }.as_bytes());
        self.append(body.as_bytes());
    }

    /// Appends the status and the sense data that another drive returned during an EXTENDED COPY. `role` is 1 for the
    /// copy source and 2 for the copy destination (SPC-4 5.17.7.4 d and e, SPC-6 4.4.2.7).
    pub fn with_forwarded(mut self, role: u8, status: u8, sense: &[u8]) -> Self {
        let header: DescriptorSenseHeader = read_padded(&self.0);
        if header.response_code & !DEFERRED == DESCRIPTOR_FORMAT {
            let mut body = [ForwardedSense { source: role, status }.as_bytes(), sense].concat();
            body.resize(size_of::<ForwardedSense>() + sense.len().next_multiple_of(4), 0);
            self.append_descriptor(SenseDescriptorHeader::FORWARDED_SENSE, &body[..]);
        } else {
            // The first byte of COMMAND-SPECIFIC INFORMATION points to the source's data, and the second byte points
            // to the destination's.
            let pointer = offset_of!(FixedSense, command_specific) + usize::from(role) - 1;
            self.0[pointer] = saturate8(self.as_bytes().len() as u64);
            self.append(&[status]);
            self.append(sense);
        }
        self
    }
}

/// INVALID FIELD IN CDB, for the field that starts at `byte`.
pub fn invalid_cdb(byte: usize) -> Sense {
    INVALID_FIELD_IN_CDB.in_cdb(byte)
}

/// INVALID FIELD IN PARAMETER LIST, for the field that starts at `byte`.
pub fn invalid_parameter(byte: usize) -> Sense {
    INVALID_FIELD_IN_PARAMETER_LIST.in_parameter_list(byte)
}
