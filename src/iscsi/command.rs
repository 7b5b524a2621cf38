//! Parses a SCSI Command PDU and collects the command's Data-Out (RFC 7143 11.3, 11.7, 11.8).

use zerocopy::FromBytes;
use zerocopy::big_endian::U32;

use super::buffers::{BufferPool, MAX_TRANSFER_LEN};
use super::headers::{
    AhsHeader, DataOutHeader, FINAL, NO_TAG, R2tHeader, ScsiCommandHeader, decode_lun, opcode,
};
use super::params::SessionParams;
use super::pdu::{ConnectionError, Pdu};
use crate::scsi::field::{low32, to_usize};
use crate::scsi::wire::operation_code as op;
use crate::scsi::{Cdb, Extent, Request, Sense, TaskAttribute, sense};

/// A sequence of Data-Out PDUs that the target is waiting for: unsolicited data, or the reply to one R2T.
#[derive(Clone, Copy)]
struct DataOutSequence {
    /// [`NO_TAG`] for unsolicited data.
    transfer_tag: u32,
    next_data_sn: u32,
    /// The buffer offset at which the sequence ends.
    end: usize,
}

/// A SCSI command with its data buffers and the state of its data transfer.
pub struct IscsiCommand {
    pub header: ScsiCommandHeader,
    /// Identifies the command in its session. Unlike the task tag, this number is never reused.
    pub serial: u64,
    cdb: Cdb,
    attribute: TaskAttribute,
    /// The number of bytes that the initiator expects to send.
    pub out_len: usize,
    /// The number of bytes that the initiator expects to receive.
    pub in_len: usize,
    pub data_out: Vec<u8>,
    pub data_in: Vec<u8>,
    /// The number of bytes of `data_out` that have arrived.
    received: usize,
    sequence: Option<DataOutSequence>,
    /// The number of R2T (Ready To Transfer) PDUs so far, each of which asks the initiator for one burst of data.
    pub r2t_count: u32,
    /// Set if the data transfer failed. The command then completes with this sense and is not executed.
    pub failure: Option<Sense>,
    /// `allocate_buffers` has run. Until then, the command has room only for unsolicited data.
    pub has_buffers: bool,
    /// The target holds a placeholder for the command, and so can abort the command while it waits.
    pub has_placeholder: bool,
}

/// Parses the Additional Header Segments. Returns the CDB's bytes after the 16th, and the read length of a
/// bidirectional command.
fn parse_ahs(mut rest: &[u8]) -> Option<(&[u8], Option<usize>)> {
    let (mut cdb, mut read_len) = (&[][..], None);
    while let Ok((ahs, _)) = AhsHeader::read_from_prefix(rest) {
        // The length includes the reserved byte, which is part of `AhsHeader`.
        let end = size_of::<AhsHeader>() - 1 + usize::from(ahs.len.get());
        let body = rest.get(size_of::<AhsHeader>()..end)?;
        match ahs.ahs_type {
            AhsHeader::EXTENDED_CDB => cdb = body,
            AhsHeader::BIDIRECTIONAL_READ_LEN => {
                read_len = Some(to_usize(U32::read_from_bytes(body).ok()?.into()))
            }
            _ => return None,
        }
        rest = rest.get(end.next_multiple_of(4)..)?;
    }
    Some((cdb, read_len))
}

impl IscsiCommand {
    /// Returns `None` if the PDU has an invalid field.
    pub fn parse(
        Pdu { header, ahs, data, .. }: &Pdu,
        serial: u64,
        params: &SessionParams,
        buffer_pool: &mut BufferPool,
    ) -> Option<Self> {
        let (rest_of_cdb, read_len) = parse_ahs(ahs)?;
        let header = ScsiCommandHeader::from(*header);
        let mut cdb = Cdb::new(&header.cdb);
        cdb.0[header.cdb.len()..]
            .iter_mut()
            .zip(rest_of_cdb)
            .for_each(|(slot, byte)| *slot = *byte);
        // Indexed by the ATTR field (11.3.1). An untagged command counts as SIMPLE.
        let attributes = [
            TaskAttribute::Simple,
            TaskAttribute::Simple,
            TaskAttribute::Ordered,
            TaskAttribute::HeadOfQueue,
            TaskAttribute::Aca,
        ];
        let expected = to_usize(header.expected_transfer_len.into());
        let (out_len, in_len) = match (header.is_write(), header.is_read()) {
            (true, true) => (expected, read_len?),
            (true, false) => (expected, 0),
            (false, is_read) => (0, if is_read { expected } else { 0 }),
        };
        let unsolicited = out_len.min(params.first_burst_len);
        let mut command =
            Self {
                header,
                serial,
                cdb,
                attribute: *attributes
                    .get(usize::from(header.flags & ScsiCommandHeader::ATTRIBUTE_MASK))?,
                out_len,
                in_len,
                data_out: buffer_pool.take(unsolicited),
                data_in: Vec::new(),
                received: 0,
                sequence: (header.flags & FINAL == 0 && header.is_write()).then_some(
                    DataOutSequence { transfer_tag: NO_TAG, next_data_sn: 0, end: unsolicited },
                ),
                r2t_count: 0,
                failure: None,
                has_buffers: false,
                has_placeholder: false,
            };
        if (!data.is_empty() && !params.immediate_data)
            || (command.sequence.is_some() && params.initial_r2t)
        {
            command.failure = Some(sense::UNEXPECTED_UNSOLICITED_DATA);
        }
        command.store(data, unsolicited);
        command.sequence.take_if(|sequence| sequence.end == data.len());
        (header.task_tag.get() != NO_TAG).then_some(command)
    }

    /// Appends `data` to the Data-Out buffer. Data that goes past the offset `end` fails the command.
    fn store(&mut self, data: &[u8], end: usize) {
        if self.received + data.len() > end {
            self.failure.get_or_insert(sense::INCORRECT_AMOUNT_OF_DATA);
        } else if self.failure.is_none() {
            self.data_out[self.received..][..data.len()].copy_from_slice(data);
            self.received += data.len();
        }
    }

    /// Handles a Data-Out PDU. A gap in the data means that a PDU was lost, which fails the command when the
    /// sequence ends (7.8, 7.9).
    pub fn receive(
        &mut self,
        Pdu { header, data, has_digest_error, .. }: &Pdu,
    ) -> Result<(), ConnectionError> {
        let header = DataOutHeader::from(*header);
        let is_final = header.flags & FINAL != 0;
        let sequence = self
            .sequence
            .filter(|sequence| sequence.transfer_tag == header.transfer_tag.get())
            .ok_or(ConnectionError::Protocol(
                "the initiator sent data that the target did not request",
            ))?;
        if *has_digest_error
            || header.data_sn.get() != sequence.next_data_sn
            || to_usize(header.buffer_offset.into()) != self.received
        {
            self.failure.get_or_insert(sense::PROTOCOL_SERVICE_CRC_ERROR);
        }
        self.store(data, sequence.end);
        self.sequence = (!is_final).then_some(DataOutSequence {
            next_data_sn: sequence.next_data_sn.wrapping_add(1),
            ..sequence
        });
        if is_final && sequence.transfer_tag != NO_TAG && self.received < sequence.end {
            self.failure.get_or_insert(sense::INCORRECT_AMOUNT_OF_DATA);
        }
        Ok(())
    }

    /// The total Data-Out length to wait for. The target requests no more data for a command that has failed, or
    /// whose length is more than any command can use.
    fn len_to_receive(&self) -> usize {
        if self.out_len > MAX_TRANSFER_LEN || self.failure.is_some() {
            self.received
        } else {
            self.out_len
        }
    }

    /// The number of bytes of buffer memory that the command needs.
    pub fn memory_len(&self) -> usize {
        self.out_len.min(MAX_TRANSFER_LEN) + self.in_len.min(MAX_TRANSFER_LEN)
    }

    pub fn allocate_buffers(&mut self, buffer_pool: &mut BufferPool) {
        (self.has_buffers, self.data_in) =
            (true, buffer_pool.take(self.in_len.min(MAX_TRANSFER_LEN)));
        if self.data_out.len() < self.len_to_receive() {
            let mut larger = buffer_pool.take(self.len_to_receive());
            larger[..self.received].copy_from_slice(&self.data_out[..self.received]);
            buffer_pool.put_back(std::mem::replace(&mut self.data_out, larger));
        }
    }

    /// Returns the R2T for the next burst, unless a burst is in progress or all data has arrived. `last_tag` is the
    /// transfer tag that the session used last.
    pub fn next_r2t(&mut self, params: &SessionParams, last_tag: &mut u32) -> Option<R2tHeader> {
        if self.sequence.is_some() || self.received == self.len_to_receive() {
            return None;
        }
        let len = (self.len_to_receive() - self.received).min(params.max_burst_len);
        *last_tag = last_tag.wrapping_add(1) % NO_TAG;
        self.sequence = Some(DataOutSequence {
            transfer_tag: *last_tag,
            next_data_sn: 0,
            end: self.received + len,
        });
        self.r2t_count += 1;
        Some(R2tHeader {
            opcode: opcode::R2T,
            flags: FINAL,
            lun: self.header.lun,
            task_tag: self.header.task_tag,
            transfer_tag: (*last_tag).into(),
            r2t_sn: (self.r2t_count - 1).into(),
            buffer_offset: low32(self.received as u64).into(),
            desired_transfer_len: low32(len as u64).into(),
            ..Default::default()
        })
    }

    pub fn has_all_data(&self) -> bool {
        self.has_buffers && self.sequence.is_none() && self.received == self.len_to_receive()
    }

    /// The blocks that the command accesses, if it is READ or WRITE (10), (12) or (16).
    fn block_range(&self) -> Option<Extent> {
        let (lba, blocks) = self.cdb.block_fields();
        matches!(
            self.cdb.opcode(),
            op::READ_10 | op::READ_12 | op::READ_16 | op::WRITE_10 | op::WRITE_12 | op::WRITE_16
        )
        .then(|| Extent::new(self.cdb.field(lba), self.cdb.field(blocks)))
    }

    /// Whether this command may be submitted before an older command that is still waiting. That is allowed only
    /// where the task set could reorder the two commands too.
    pub fn may_overtake(&self, older: &Self) -> bool {
        let are_disjoint = || {
            self.block_range()
                .zip(older.block_range())
                .is_some_and(|(range, other)| !range.overlaps(other))
        };
        match (self.attribute, older.attribute) {
            (TaskAttribute::HeadOfQueue, _) => true,
            (TaskAttribute::Simple, TaskAttribute::Simple) => {
                matches!(
                    self.cdb.opcode(),
                    op::TEST_UNIT_READY | op::REQUEST_SENSE | op::INQUIRY | op::REPORT_LUNS
                ) || are_disjoint()
            }
            _ => false,
        }
    }

    /// Fills in `request`, except for its buffers.
    pub fn fill_request_fields(&self, request: &mut Request) {
        (request.lun, request.tag) = (decode_lun(self.header.lun), self.header.task_tag.into());
        (request.attribute, request.cdb) = (self.attribute, self.cdb);
        (request.has_placeholder, request.transport_id) = (self.has_placeholder, self.serial);
    }

    /// Fills in `request`, and moves the data buffers into it.
    pub fn fill_request(&mut self, request: &mut Request) {
        self.fill_request_fields(request);
        request.data_out.set_vec(std::mem::take(&mut self.data_out), self.received);
        request
            .data_in
            .set_vec(std::mem::take(&mut self.data_in), self.in_len.min(MAX_TRANSFER_LEN));
        // A command may return more than the initiator expects. That is only an overflow residual (11.4.5).
        request.data_in.extend_with_discarded(MAX_TRANSFER_LEN);
    }
}
