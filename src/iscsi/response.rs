//! The Data-In PDUs and the status of a command that has ended (RFC 7143 11.4, 11.7).

use zerocopy::IntoBytes;
use zerocopy::big_endian::U16;

use super::buffers::drain_sink;
use super::command::Command;
use super::headers::{DataInHeader, FINAL, NO_TAG, ResponseHeader, ScsiResponseHeader, opcode};
use super::terms::Terms;
use crate::scsi::field::{low16, low32};
use crate::scsi::{Completion, Outcome, Status, sense};

/// The flag and the count for a transfer of `moved` bytes.
fn residual(expected: usize, moved: usize) -> (u8, u32) {
    let flag = if moved < expected {
        ScsiResponseHeader::UNDERFLOW
    } else if moved > expected {
        ScsiResponseHeader::OVERFLOW
    } else {
        0
    };
    (flag, low32(expected.abs_diff(moved) as u64))
}

pub struct Response {
    pub command: Command,
    /// The SCSI Response PDU, and its data.
    status: (ScsiResponseHeader, Vec<u8>),
    /// The status can go with the last of the data.
    is_plain: bool,
    len: usize,
    sent: usize,
    next_number: u32,
}

impl Response {
    pub fn new(command: Command, mut completion: Completion) -> Self {
        let is_both = command.header.is_read() && command.header.is_write();
        let (taken, returned) = match command.header.is_write() {
            true if completion.also_received > 0 => {
                (completion.also_received, completion.transferred)
            }
            true => (completion.transferred, 0),
            false => (0, completion.transferred),
        };
        if completion.transferred > command.in_len && (returned > 0 || taken > command.out_len) {
            drain_sink(completion.transferred);
        }
        let status = match completion.outcome {
            Outcome::Status(status) => Some(status),
            Outcome::Overrun => {
                completion.sense = Some(sense::INVALID_FIELD_IN_COMMAND_INFORMATION_UNIT.fixed());

                Some(Status::CheckCondition)
            }
            _ => None,
        };
        let (out, read) = (
            residual(command.out_len, taken.max(completion.wanted)),
            residual(command.in_len, returned),
        );
        let (flag, count) =
            if command.header.is_write() || completion.wanted > 0 { out } else { read };
        let (read_flag, read_count) = if is_both { read } else { (0, 0) };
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
            is_plain: status == Some(Status::Good) && sense.is_none() && !is_both,
            len: if matches!(completion.outcome, Outcome::Status(_)) {
                returned.min(command.in_len)
            } else {
                0
            },
            status: (header, sense.unwrap_or_default()),
            sent: 0,
            next_number: command.solicited,
            command,
        }
    }

    /// The next PDU, and whether it is the last, which has the status.
    pub fn next(&mut self, terms: &Terms) -> (ResponseHeader, &[u8], bool) {
        let (start, (status, sense)) = (self.sent, &self.status);
        if start == self.len {
            let header = ScsiResponseHeader { exp_data_sn: self.next_number.into(), ..*status };
            return (header.into(), sense, true);
        }
        let burst_end = self.len.min((start + 1).next_multiple_of(terms.max_burst));
        self.sent = burst_end.min(start + terms.segment_len);
        let is_last = self.is_plain && self.sent == self.len;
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
            data_sn: self.next_number.into(),
            buffer_offset: low32(start as u64).into(),
            residual: if is_last { status.residual } else { 0.into() },
            ..Default::default()
        };
        self.next_number += 1;
        (header.into(), &self.command.data_in[start..self.sent], is_last)
    }
}
