//! A parameter of a log page (SSD400S.B §16.7.1).

use crate::scsi::field::{put, with_length};

// Parameter control bytes.
pub const COUNTER: u8 = 0x00;
/// With TSD, and going on when another counter is full.
pub const VOLATILE_COUNTER: u8 = 0x22;
pub const TEXT: u8 = 0x01;
pub const BINARY: u8 = 0x03;
/// What the manual has in place of TEXT or BINARY, for a parameter that cannot be saved.
pub const UNSAVED: u8 = 0x40;

pub struct Parameter {
    pub code: u16,
    /// The control byte in the manual, and in the standards.
    control: [u8; 2],
    value: Vec<u8>,
}

impl Parameter {
    pub fn new(code: u16, control: u8, value: impl Into<Vec<u8>>) -> Self {
        Self { code, control: [control; 2], value: value.into() }
    }

    pub fn number(code: u16, control: u8, len: usize, value: u64) -> Self {
        let mut bytes = vec![0; len];
        put(&mut bytes, 0..=len - 1, value);
        Self::new(code, control, bytes)
    }

    pub fn in_manual(self, control: u8) -> Self {
        Self { control: [control, self.control[1]], ..self }
    }

    /// A counter has no threshold, and its default is zero.
    pub fn into_bytes(mut self, as_in_manual: bool, cumulative: bool) -> Vec<u8> {
        let control = self.control[usize::from(!as_in_manual)];
        if !cumulative && control & 0x01 == 0 {
            self.value.fill(0);
        }
        with_length([&self.code.to_be_bytes()[..], &[control, 0], &self.value].concat(), 3..=3)
    }
}
