//! Finding a SCSI command in a descriptor chain, however it is split, and writing the response.

use virtio_bindings::virtio_scsi as virtio;
use virtio_queue::Queue;

use super::descriptors::Descriptors;
use super::memory::Memory;
use crate::scsi::{Attribute, Buffer, Cdb, Completion, Outcome, Request};

/// QEMU fixes the sizes of the CDB and of the sense data, and so of the headers.
const REQUEST_LEN: usize = 51;
/// With VIRTIO_SCSI_F_T10_PI, the lengths of the protection information come before the CDB.
const PROTECTED_REQUEST_LEN: usize = 59;
const RESPONSE_LEN: usize = 108;
/// Where the response header has its response code, and its sense data.
const CODE_AT: usize = 11;
const SENSE_AT: usize = 12;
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
    pub(super) unsafe fn gather(&mut self, queue: &Queue, memory: &Memory) {
        self.readable.clear();
        self.writable.clear();
        self.defect = None;
        let (mut ended, mut writing) = (false, false);
        for descriptor in Descriptors::new(memory, queue, self.head).take(MAX_DESCRIPTORS) {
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

    /// Writes a response with only a code, if there is room, and returns the bytes written. A driver would
    /// take a response that was never written for GOOD.
    pub fn refuse(&self, response_code: u32) -> Option<usize> {
        let mut response = [0; SENSE_AT];
        response[CODE_AT] = code(response_code);
        self.writable.write(0, &response);
        (self.writable.len() >= SENSE_AT).then_some(SENSE_AT)
    }
}

/// A response code, as the byte that it is.
pub fn code(value: u32) -> u8 {
    value.to_le_bytes()[0]
}

pub fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// The target and the logical unit in a LUN field, if it has virtio-scsi's form.
pub fn address(field: &[u8]) -> Option<(u8, u64)> {
    // Drivers use the flat address method, whose bit is no part of the number (SAM-5 4.7.7.3).
    let lun = crate::scsi::field::get(field, 2..=7);
    let lun = if lun >> 46 == 1 { lun ^ 1 << 46 } else { lun };
    (field[0] == 1).then_some((field[1], lun))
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
    let mut header = [0; PROTECTED_REQUEST_LEN];
    readable.read(0, &mut header[..REQUEST_LEN]);
    if protected {
        readable.read(REQUEST_LEN, &mut header[REQUEST_LEN..]);
    }
    let header = &header[..if protected { PROTECTED_REQUEST_LEN } else { REQUEST_LEN }];
    let protection_len = |at: usize| {
        if protected { crate::scsi::field::size(little_endian(&header[at..at + 4])) } else { 0 }
    };
    let (data_out, data_in) =
        (header.len() + protection_len(19), RESPONSE_LEN + protection_len(23));
    if let Some(defect) = defect {
        return Err(defect);
    } else if readable.len() < data_out || writable.len() < data_in {
        return Err("is too short for its headers");
    } else if readable.len() > data_out && writable.len() > data_in {
        return Err("has data in both directions");
    }
    request.attribute = match u32::from(header[16]) {
        virtio::VIRTIO_SCSI_S_SIMPLE => Attribute::Simple,
        virtio::VIRTIO_SCSI_S_ORDERED => Attribute::Ordered,
        virtio::VIRTIO_SCSI_S_HEAD => Attribute::HeadOfQueue,
        virtio::VIRTIO_SCSI_S_ACA => Attribute::Aca,
        _ => return Err("has an unknown task attribute"),
    };
    // SAFETY: the caller keeps the chain's memory alive.
    unsafe {
        request.protection_out.share(readable, header.len()..data_out);
        request.data_out.share(readable, data_out..readable.len());
        request.response.share(writable, 0..RESPONSE_LEN);
        request.protection_in.share(writable, RESPONSE_LEN..data_in);
        request.data_in.share(writable, data_in..writable.len());
    }
    // The used length includes this buffer, so all of it must be written (virtio 1.2, 2.7.8.2).
    request.protection_in.zero(0..request.protection_in.len());
    let address = address(&header[..8]);
    (request.token, request.adapter_protects) = (*head, protected);
    (request.tag, request.lun) = (little_endian(&header[8..16]), address.map_or(0, |(_, lun)| lun));
    request.cdb = Cdb::new(&header[header.len() - 32..]);
    Ok(address.map(|(target, _)| target))
}

/// Writes the response header, and returns how much of the chain has been written.
pub fn respond(request: &Request, completion: &Completion) -> usize {
    let (response, status) = match completion.outcome {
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
    let mut header = [0; RESPONSE_LEN];
    header[..4].copy_from_slice(&sense.len().to_le_bytes()[..4]);
    header[4..8].copy_from_slice(&residual.to_le_bytes()[..4]);
    header[8..10].copy_from_slice(&completion.status_qualifier.to_le_bytes());
    (header[10], header[CODE_AT]) = (status, code(response));
    header[SENSE_AT..].iter_mut().zip(sense).for_each(|(to, from)| *to = *from);
    request.response.write(0, &header);
    RESPONSE_LEN + request.protection_in.len() + completion.transferred.min(request.data_in.len())
}
