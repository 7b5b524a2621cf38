//! Builds the Data-In PDUs and the SCSI Response of a completed command (RFC 7143 11.4, 11.7).

use zerocopy::IntoBytes;
use zerocopy::big_endian::U16;

use super::command::IscsiCommand;
use super::headers::{DataInHeader, FINAL, NO_TAG, ScsiResponseHeader, TargetHeader, opcode};
use super::params::SessionParams;
use crate::scsi::field::{low16, low32};
use crate::scsi::{Completion, Outcome, ScsiStatus, sense};

/// Returns the underflow or overflow flag, and the residual count (11.4.5).
fn residual(expected: usize, transferred: usize) -> (u8, u32) {
    let flag = if transferred < expected {
        ScsiResponseHeader::UNDERFLOW
    } else if transferred > expected {
        ScsiResponseHeader::OVERFLOW
    } else {
        0
    };
    (flag, low32(expected.abs_diff(transferred) as u64))
}

/// A completed command, and how much of its response has been sent.
pub struct CompletedCommand {
    pub command: IscsiCommand,
    /// The header and the data segment of the SCSI Response PDU.
    status: (ScsiResponseHeader, Vec<u8>),
    /// The last Data-In PDU can carry the status, in place of a SCSI Response.
    can_send_status_with_data: bool,
    /// The number of Data-In bytes to send in total.
    len: usize,
    sent: usize,
    next_data_sn: u32,
}

impl CompletedCommand {
    pub fn new(command: IscsiCommand, mut completion: Completion) -> Self {
        let is_bidirectional = command.header.is_read() && command.header.is_write();
        let (bytes_received, bytes_returned) = match command.header.is_write() {
            true if completion.bidirectional_out_len > 0 => {
                (completion.bidirectional_out_len, completion.transferred)
            }
            true => (completion.transferred, 0),
            false => (0, completion.transferred),
        };
        let status = match completion.outcome {
            Outcome::Status(status) => Some(status),
            Outcome::Overrun => {
                completion.sense =
                    Some(sense::INVALID_FIELD_IN_COMMAND_INFORMATION_UNIT.to_fixed_format());

                Some(ScsiStatus::CheckCondition)
            }
            _ => None,
        };
        let (write_residual, read_residual) = (
            residual(command.out_len, bytes_received.max(completion.required_len)),
            residual(command.in_len, bytes_returned),
        );
        let (flag, count) = if command.header.is_write() || completion.required_len > 0 {
            write_residual
        } else {
            read_residual
        };
        let (read_flag, read_count) = if is_bidirectional { read_residual } else { (0, 0) };
        let mut header = ScsiResponseHeader {
            opcode: opcode::SCSI_RESPONSE,
            flags: FINAL,
            status_qualifier: completion.status_qualifier.into(),
            task_tag: command.header.task_tag,
            ..Default::default()
        };
        match status {
            Some(status) => {
                header.flags |= read_flag << ScsiResponseHeader::BIDIRECTIONAL_READ_SHIFT | flag;
                header.status = status as u8;
                header.bidirectional_read_residual = read_count.into();
                header.residual = count.into();
            }
            None => header.response = ScsiResponseHeader::TARGET_FAILURE,
        }
        // The data segment is SenseLength followed by the sense data (11.4.7).
        let sense = completion.sense.map(|sense| {
            let sense_len = U16::new(low16(sense.as_bytes().len() as u64));
            [sense_len.as_bytes(), sense.as_bytes()].concat()
        });
        Self {
            can_send_status_with_data: status == Some(ScsiStatus::Good)
                && sense.is_none()
                && !is_bidirectional,
            len: if matches!(completion.outcome, Outcome::Status(_)) {
                bytes_returned.min(command.in_len)
            } else {
                0
            },
            status: (header, sense.unwrap_or_default()),
            sent: 0,
            next_data_sn: command.r2t_count,
            command,
        }
    }

    /// Returns the header and the data of the next PDU, and whether it is the last PDU, which carries the status.
    pub fn next(&mut self, params: &SessionParams) -> (TargetHeader, &[u8], bool) {
        let (start, (status, sense)) = (self.sent, &self.status);
        if start == self.len {
            let header = ScsiResponseHeader { exp_data_sn: self.next_data_sn.into(), ..*status };
            return (header.into(), sense, true);
        }
        let burst_end = self.len.min((start + 1).next_multiple_of(params.max_burst_len));
        self.sent = burst_end.min(start + params.max_send_segment_len);
        let is_last = self.can_send_status_with_data && self.sent == self.len;
        let flags = if is_last {
            status.flags | DataInHeader::HAS_STATUS
        } else if self.sent == burst_end {
            FINAL
        } else {
            0
        };
        let header = DataInHeader {
            opcode: opcode::DATA_IN,
            flags,
            task_tag: status.task_tag,
            transfer_tag: NO_TAG.into(),
            data_sn: self.next_data_sn.into(),
            buffer_offset: low32(start as u64).into(),
            residual: if is_last { status.residual } else { 0.into() },
            ..Default::default()
        };
        self.next_data_sn += 1;
        (header.into(), &self.command.data_in[start..self.sent], is_last)
    }
}
