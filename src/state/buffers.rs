//! The data buffer and the echo buffer of READ BUFFER and WRITE BUFFER (SSD400S.B §16.20, §16.59).

use std::ops::Range;

use crate::scsi::Reset;

/// The sizes of the two buffers, which the manual does not specify.
pub const DATA_LEN: usize = 1 << 20;
pub const ECHO_LEN: usize = 4096;

#[derive(Default)]
pub struct Buffers {
    /// The data buffer, up to the last byte that has been written. The rest reads as zeros.
    data: Vec<u8>,
    echo: Option<Vec<u8>>,
}

impl Buffers {
    /// Reads the part of `range` that lies within the data buffer.
    pub fn read(&self, range: Range<usize>) -> Vec<u8> {
        (range.start..range.end.min(DATA_LEN))
            .map(|at| self.data.get(at).copied().unwrap_or(0))
            .collect()
    }

    /// The caller has checked that `bytes` fit.
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.data.resize(self.data.len().max(offset + bytes.len()), 0);
        self.data[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    pub fn echo(&self) -> Option<&[u8]> {
        self.echo.as_deref()
    }

    pub fn write_echo(&mut self, bytes: Vec<u8>) {
        self.echo = Some(bytes);
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOn => *self = Self::default(),
            Reset::Hard(_) | Reset::LogicalUnit => self.echo = None,
            Reset::PowerOff | Reset::NexusLoss(_) | Reset::PowerLossExpected => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reset_clears_the_echo_buffer_and_only_power_on_clears_the_data_buffer() {
        let mut buffers = Buffers::default();
        buffers.write(2, &[7]);
        buffers.write_echo(vec![1; 4]);
        buffers.reset(Reset::LogicalUnit);
        assert_eq!((buffers.read(0..4), buffers.echo()), (vec![0, 0, 7, 0], None));
        buffers.reset(Reset::PowerOn);
        assert_eq!(buffers.read(2..usize::MAX), vec![0; DATA_LEN - 2]);
    }
}
