//! Finds a SCSI command in a descriptor chain, however the driver has split it, and writes the response.

use std::sync::Arc;

use virtio_bindings::virtio_scsi as virtio;
use virtio_queue::DescriptorChain;
use zerocopy::{FromBytes, IntoBytes};

use super::wire::{
    CdbField, CommandHeader, CommandResponse, ProtectionLengths, ResponseHeader, response_code,
};
use crate::guest_memory::MemoryTable;
use crate::scsi::field::{low32, to_usize};
use crate::scsi::{Buffer, Cdb, Completion, Outcome, Request, TaskAttribute};

const RESPONSE_LEN: usize = size_of::<CommandResponse>();
/// The longest chain that is accepted. QEMU offers guests only 126 segments.
const MAX_DESCRIPTORS: usize = 4096;

/// A descriptor chain that has been read from a ring.
#[derive(Default)]
pub struct Chain {
    /// The index of the first descriptor, which identifies the chain in the used ring.
    pub head: u16,
    /// The buffers that the device may read, and those that it may write.
    pub readable: Buffer,
    pub writable: Buffer,
    /// Why the chain is invalid, as the end of a sentence that starts with "a request".
    pub defect: Option<&'static str>,
}

impl Chain {
    /// Fills this chain from its descriptors. An invalid chain keeps its valid buffers, so that it can get a response.
    pub fn read_from(
        &mut self,
        descriptors: DescriptorChain<&MemoryTable>,
        memory: &Arc<MemoryTable>,
    ) {
        (self.head, self.defect) = (descriptors.head_index(), None);
        self.readable.reset(memory);
        self.writable.reset(memory);
        // The crate ends a broken chain early, on a descriptor that has a next one.
        let (mut is_complete, mut is_writable) = (false, false);
        for descriptor in descriptors.take(MAX_DESCRIPTORS) {
            if is_writable && !descriptor.is_write_only() {
                self.defect = Some("has a readable descriptor after a writable one");
            }
            (is_complete, is_writable) = (!descriptor.has_next(), descriptor.is_write_only());
            let buffer = if is_writable { &mut self.writable } else { &mut self.readable };
            if !buffer.push_guest_range(descriptor.addr().0, to_usize(descriptor.len().into())) {
                self.defect = Some("points outside the guest's memory");
                if is_writable {
                    return;
                }
            }
        }
        if !is_complete {
            self.defect = Some("has a descriptor chain that loops, is incomplete or is too long");
        }
    }

    /// The request at the start of the chain, if the chain is valid and long enough.
    pub fn read_request<T: FromBytes + IntoBytes>(&self) -> Option<T> {
        let is_valid = self.defect.is_none() && self.readable.len() >= size_of::<T>();
        is_valid.then(|| self.readable.read_struct(0))
    }

    /// Writes a response that has only a response code. Returns its length, or `None` if the chain has no room for
    /// it. Such a chain must not be completed, because the driver would read the unwritten response as GOOD.
    pub fn write_error_response(&self, code: u32) -> Option<usize> {
        let header = ResponseHeader { response: response_code(code), ..ResponseHeader::default() };
        self.writable.write(0, header.as_bytes());
        Some(size_of::<ResponseHeader>()).filter(|&len| len <= self.writable.len())
    }
}

/// Fills in `request` from a chain, and returns the target's number if the address is valid. `has_protection` says
/// whether VIRTIO_SCSI_F_T10_PI has been negotiated. The error is the chain's defect.
pub fn parse(
    chain: &Chain,
    has_protection: bool,
    request: &mut Request,
) -> Result<Option<u8>, &'static str> {
    let Chain { head, readable, writable, defect } = chain;
    let header: CommandHeader = readable.read_struct(0);
    let (protection, cdb_offset) = match has_protection {
        true => (
            readable.read_struct(size_of_val(&header)),
            size_of_val(&header) + size_of::<ProtectionLengths>(),
        ),
        false => (ProtectionLengths::default(), size_of_val(&header)),
    };
    let protection_out = cdb_offset + size_of::<CdbField>();
    let data_out = protection_out + to_usize(protection.bytes_out.get().into());
    let data_in = RESPONSE_LEN + to_usize(protection.bytes_in.get().into());
    if let Some(defect) = defect {
        return Err(defect);
    } else if readable.len() < data_out || writable.len() < data_in {
        return Err("is too short for its headers");
    } else if readable.len() > data_out && writable.len() > data_in {
        return Err("has data in both directions");
    }
    request.attribute = match u32::from(header.task_attribute) {
        virtio::VIRTIO_SCSI_S_SIMPLE => TaskAttribute::Simple,
        virtio::VIRTIO_SCSI_S_ORDERED => TaskAttribute::Ordered,
        virtio::VIRTIO_SCSI_S_HEAD => TaskAttribute::HeadOfQueue,
        virtio::VIRTIO_SCSI_S_ACA => TaskAttribute::Aca,
        _ => return Err("has an unknown task attribute"),
    };
    request.protection_out.set_to_part_of(readable, protection_out..data_out);
    request.data_out.set_to_part_of(readable, data_out..readable.len());
    request.response_buffer.set_to_part_of(writable, 0..RESPONSE_LEN);
    request.protection_in.set_to_part_of(writable, RESPONSE_LEN..data_in);
    request.data_in.set_to_part_of(writable, data_in..writable.len());
    // The used length includes this buffer, so all of it must be written (virtio 1.2, 2.7.8.2).
    request.protection_in.zero(0..request.protection_in.len());
    (request.transport_id, request.hba_handles_protection) = ((*head).into(), has_protection);
    (request.tag, request.lun) = (header.tag.get(), header.lun.lun());
    request.cdb = Cdb::new(&readable.read_struct::<CdbField>(cdb_offset));
    Ok(header.lun.target())
}

/// Writes the response, and returns the length for the used ring.
pub fn respond(request: &Request, completion: &Completion) -> usize {
    let (code, status) = match completion.outcome {
        Outcome::Status(status) => (virtio::VIRTIO_SCSI_S_OK, status as u8),
        Outcome::Aborted => (virtio::VIRTIO_SCSI_S_ABORTED, 0),
        Outcome::Reset => (virtio::VIRTIO_SCSI_S_RESET, 0),
        // Of all the codes, this one makes dm-multipath fail over without retrying first.
        Outcome::Unreachable => (virtio::VIRTIO_SCSI_S_BAD_TARGET, 0),
        Outcome::TransportFailure => (virtio::VIRTIO_SCSI_S_TRANSPORT_FAILURE, 0),
        Outcome::Overrun => (virtio::VIRTIO_SCSI_S_OVERRUN, 0),
    };
    let sense = completion.sense.as_ref().map_or(&[][..], |sense| sense.as_bytes());
    let residual =
        (request.data_out.len() + request.data_in.len()).saturating_sub(completion.transferred);
    let header = ResponseHeader {
        sense_len: low32(sense.len() as u64).into(),
        residual: low32(residual as u64).into(),
        status_qualifier: completion.status_qualifier.into(),
        status,
        response: response_code(code),
    };
    let mut response = CommandResponse { header, sense: [0; _] };
    response.sense.iter_mut().zip(sense).for_each(|(to, from)| *to = *from);
    request.response_buffer.write(0, response.as_bytes());
    RESPONSE_LEN + request.protection_in.len() + completion.transferred.min(request.data_in.len())
}
