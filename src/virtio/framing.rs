//! Finding a SCSI command in a descriptor chain, however it is split, and writing the response.

use virtio_bindings::virtio_scsi as virtio;
use virtio_queue::DescriptorChain;
use zerocopy::{FromBytes, IntoBytes};

use super::wire::{
    CdbField, CommandHeader, CommandResponse, ProtectionLengths, ResponseHeader, response_code,
};
use crate::guest_memory::{MemoryTable, RegionMap};
use crate::scsi::field::{low32, size};
use crate::scsi::{Attribute, Buffer, Cdb, Completion, Outcome, Request};

const RESPONSE_LEN: usize = size_of::<CommandResponse>();
/// QEMU offers guests 126 segments.
const MAX_DESCRIPTORS: usize = 4096;

/// A descriptor chain: what the device may read, and what it may write.
#[derive(Default)]
pub struct Chain {
    pub head: u16,
    pub readable: Buffer,
    pub writable: Buffer,
    pub defect: Option<&'static str>,
}

impl Chain {
    /// Walks the chain from its head. Even with a defect it keeps what it can, to find room for the response.
    ///
    /// # Safety
    /// `memory` must live as long as the buffers, or parts of them, are used.
    pub(super) unsafe fn gather(
        &mut self,
        descriptors: DescriptorChain<&RegionMap>,
        memory: &MemoryTable,
    ) {
        self.head = descriptors.head_index();
        self.readable.clear();
        self.writable.clear();
        self.defect = None;
        // The crate ends a broken chain early, on a descriptor that has a next one.
        let (mut ended, mut writing) = (false, false);
        for descriptor in descriptors.take(MAX_DESCRIPTORS) {
            if writing && !descriptor.is_write_only() {
                self.defect = Some("has a readable descriptor after a writable one");
            }
            (ended, writing) = (!descriptor.has_next(), descriptor.is_write_only());
            let buffer = if writing { &mut self.writable } else { &mut self.readable };
            // SAFETY: the caller keeps `memory` alive.
            if !unsafe { memory.resolve(descriptor.addr().0, descriptor.len().into(), buffer) } {
                self.defect = Some("points outside the guest's memory");
                if writing {
                    return;
                }
            }
        }
        if !ended {
            self.defect = Some("has a descriptor chain that loops, is incomplete or is too long");
        }
    }

    /// The request at the start of the chain, if the chain is valid and long enough.
    pub fn read_request<T: FromBytes + IntoBytes>(&self) -> Option<T> {
        let is_valid = self.defect.is_none() && self.readable.len() >= size_of::<T>();
        is_valid.then(|| self.readable.read_struct(0))
    }

    /// Writes a response with only a code, if there is room, and returns the bytes written. A driver would
    /// take a response that was never written for GOOD.
    pub fn refuse(&self, code: u32) -> Option<usize> {
        let header = ResponseHeader { response: response_code(code), ..ResponseHeader::default() };
        self.writable.write(0, header.as_bytes());
        Some(size_of::<ResponseHeader>()).filter(|&len| len <= self.writable.len())
    }
}

/// Fills in `request`, and returns its target if it names one.
///
/// # Safety
/// The chain's memory must live as long as `request` is used.
pub unsafe fn parse(
    chain: &Chain,
    protected: bool,
    request: &mut Request,
) -> Result<Option<u8>, &'static str> {
    let Chain { head, readable, writable, defect } = chain;
    let header: CommandHeader = readable.read_struct(0);
    let (protection, cdb_offset) = match protected {
        true => (
            readable.read_struct(size_of_val(&header)),
            size_of_val(&header) + size_of::<ProtectionLengths>(),
        ),
        false => (ProtectionLengths::default(), size_of_val(&header)),
    };
    let protection_out = cdb_offset + size_of::<CdbField>();
    let data_out = protection_out + size(protection.bytes_out.get().into());
    let data_in = RESPONSE_LEN + size(protection.bytes_in.get().into());
    if let Some(defect) = defect {
        return Err(defect);
    } else if readable.len() < data_out || writable.len() < data_in {
        return Err("is too short for its headers");
    } else if readable.len() > data_out && writable.len() > data_in {
        return Err("has data in both directions");
    }
    request.attribute = match u32::from(header.task_attribute) {
        virtio::VIRTIO_SCSI_S_SIMPLE => Attribute::Simple,
        virtio::VIRTIO_SCSI_S_ORDERED => Attribute::Ordered,
        virtio::VIRTIO_SCSI_S_HEAD => Attribute::HeadOfQueue,
        virtio::VIRTIO_SCSI_S_ACA => Attribute::Aca,
        _ => return Err("has an unknown task attribute"),
    };
    // SAFETY: the caller keeps the chain's memory alive.
    unsafe {
        request.protection_out.share(readable, protection_out..data_out);
        request.data_out.share(readable, data_out..readable.len());
        request.response.share(writable, 0..RESPONSE_LEN);
        request.protection_in.share(writable, RESPONSE_LEN..data_in);
        request.data_in.share(writable, data_in..writable.len());
    }
    // The used length includes this buffer, so all of it must be written (virtio 1.2, 2.7.8.2).
    request.protection_in.zero(0..request.protection_in.len());
    (request.token, request.adapter_protects) = (*head, protected);
    (request.tag, request.lun) = (header.tag.get(), header.lun.lun());
    request.cdb = Cdb::new(&readable.read_struct::<CdbField>(cdb_offset));
    Ok(header.lun.target())
}

/// Writes the response header, and returns how much of the chain has been written.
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
    request.response.write(0, response.as_bytes());
    RESPONSE_LEN + request.protection_in.len() + completion.transferred.min(request.data_in.len())
}
