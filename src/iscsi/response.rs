//! The Data-In PDUs and the status of a command that has ended (RFC 7143 11.4, 11.7).

use super::buffers::drain_sink;
use super::command::{Command, READS, WRITES};
use super::pdu::{FINAL, Header, NO_TAG, at, opcode};
use super::terms::Terms;
use crate::scsi::field::{low32, with_length};
use crate::scsi::{Completion, Outcome, Status, sense};

const HAS_STATUS: u8 = 0x01;
const UNDERFLOW: u8 = 0x02;
const OVERFLOW: u8 = 0x04;
const TARGET_FAILURE: u8 = 0x01;

/// The flag and the count for a transfer of `moved` bytes.
fn residual(expected: usize, moved: usize) -> (u8, u32) {
    let flag = if moved < expected {
        UNDERFLOW
    } else if moved > expected {
        OVERFLOW
    } else {
        0
    };
    (flag, low32(expected.abs_diff(moved) as u64))
}

pub struct Response {
    pub command: Command,
    /// The SCSI Response PDU, and its data.
    status: (Header, Vec<u8>),
    /// The status can go with the last of the data.
    is_plain: bool,
    len: usize,
    sent: usize,
    next_number: u32,
}

impl Response {
    pub fn new(command: Command, mut completion: Completion) -> Self {
        let is_both = command.header.has(READS) && command.header.has(WRITES);
        let (taken, returned) = match command.header.has(WRITES) {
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
            if command.header.has(WRITES) || completion.wanted > 0 { out } else { read };
        let (read_flag, read_count) = if is_both { read } else { (0, 0) };
        let mut header = Header::new(opcode::RESPONSE, FINAL, command.header.task_tag());
        header = match status {
            Some(status) => header
                .with_byte(1, FINAL | read_flag << 2 | flag)
                .with_byte(3, status as u8)
                .with(at::READ_RESIDUAL, read_count)
                .with(at::RESIDUAL, count),
            None => header.with_byte(2, TARGET_FAILURE),
        };
        // RFC 7144 5.2.1.
        header.0[8..10].copy_from_slice(&completion.status_qualifier.to_be_bytes());
        let sense =
            completion.sense.map(|sense| with_length([&[0, 0], sense.as_bytes()].concat(), 0..=1));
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
    pub fn next(&mut self, terms: &Terms) -> (Header, &[u8], bool) {
        let (start, (status, sense)) = (self.sent, &self.status);
        if start == self.len {
            return (status.with(at::DATA_SN, self.next_number), sense, true);
        }
        let burst_end = self.len.min((start + 1).next_multiple_of(terms.max_burst));
        self.sent = burst_end.min(start + terms.segment_len);
        let is_last = self.is_plain && self.sent == self.len;
        let flags = if is_last {
            status.flags() | HAS_STATUS
        } else if self.sent == burst_end {
            FINAL
        } else {
            0
        };
        let header = Header::new(opcode::DATA_IN, flags, status.task_tag())
            .with(at::TRANSFER_TAG, NO_TAG)
            .with(at::DATA_SN, self.next_number)
            .with(at::OFFSET, low32(start as u64))
            .with(at::RESIDUAL, if is_last { status.word(at::RESIDUAL) } else { 0 });
        self.next_number += 1;
        (header, &self.command.data_in[start..self.sent], is_last)
    }
}
