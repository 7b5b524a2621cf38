//! One parameter of a log page, and its encoding (SSD400S.B §16.7.1).

use zerocopy::IntoBytes;

use crate::scsi::field::{put, saturate8};
use crate::scsi::wire::log::LogParameterHeader;

// Values of the parameter control byte. The lowest two bits are FORMAT AND LINKING.
pub const COUNTER: u8 = 0x00;
/// A counter that the drive does not save (TSD), and that keeps counting when another counter reaches its maximum.
pub const VOLATILE_COUNTER: u8 = 0x22;
pub const TEXT: u8 = 0x01;
pub const BINARY: u8 = 0x03;
/// The DS bit. The manual uses it instead of [`TEXT`] or [`BINARY`] for a parameter that cannot be saved.
pub const DISABLE_SAVE: u8 = 0x40;
/// The DU bit: the drive does not update the parameter by itself.
pub const DISABLE_UPDATE: u8 = 0x80;
/// This bit is set in [`TEXT`] and [`BINARY`], and clear in counters.
const LIST_FORMAT: u8 = 0x01;

pub struct LogParameter {
    code: u16,
    /// The control byte that the standards specify.
    control: u8,
    /// The control byte that the SSD400S.B manual specifies.
    manual_control: u8,
    value: Vec<u8>,
}

impl LogParameter {
    pub fn new(code: u16, control: u8, value: impl Into<Vec<u8>>) -> Self {
        Self { code, control, manual_control: control, value: value.into() }
    }

    /// A parameter whose value is one number of `len` bytes. A value that is too large saturates.
    pub fn number(code: u16, control: u8, len: usize, value: u64) -> Self {
        let mut bytes = vec![0; len];
        put(&mut bytes, 0..=len - 1, value);
        Self::new(code, control, bytes)
    }

    /// Sets the control byte for a drive that follows the manual, where that byte differs from the standards.
    pub fn with_manual_control(self, manual_control: u8) -> Self {
        Self { manual_control, ..self }
    }

    /// Encodes the parameter with its header. If LOG SENSE asks for thresholds or defaults instead of cumulative
    /// values, every counter is zero.
    pub fn into_bytes(mut self, follows_manual: bool, is_cumulative: bool) -> Vec<u8> {
        let control = if follows_manual { self.manual_control } else { self.control };
        if !is_cumulative && control & LIST_FORMAT == 0 {
            self.value.fill(0);
        }
        let header = LogParameterHeader {
            parameter_code: self.code.into(),
            control,
            parameter_length: saturate8(self.value.len() as u64),
        };
        [header.as_bytes(), &self.value].concat()
    }
}
