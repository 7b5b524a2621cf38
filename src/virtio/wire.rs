//! The structures that a virtio-scsi driver and device exchange (virtio 1.2, 5.6.6).

use virtio_bindings::virtio_scsi as virtio;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, big_endian};

/// The address of a logical unit.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LunField {
    /// Always 1 in a valid address.
    bus: u8,
    target: u8,
    /// The first six bytes of a SCSI LUN.
    first_level: big_endian::U16,
    other_levels: big_endian::U32,
}

impl LunField {
    /// LUN 0 of a target. The address method is zero, because Linux does not mask it in an event.
    pub fn of_target(target: u8) -> Self {
        Self { bus: 1, target, ..Self::default() }
    }

    /// The target's number, if the address is valid.
    pub fn target(&self) -> Option<u8> {
        (self.bus == 1).then_some(self.target)
    }

    /// Drivers use the flat address method, whose bits are not part of the number (SAM-5 4.7.7.3).
    pub fn lun(&self) -> u64 {
        const METHOD: u16 = 0xc000;
        const FLAT: u16 = 0x4000;
        let first = self.first_level.get();
        let first = if first & METHOD == FLAT { first & !METHOD } else { first };
        u64::from(first) << 32 | u64::from(self.other_levels.get())
    }
}

/// The start of a request on a request queue (5.6.6.1). [`ProtectionLengths`] may follow, and then the CDB.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct CommandHeader {
    pub lun: LunField,
    pub tag: U64,
    pub task_attribute: u8,
    priority: u8,
    command_reference_number: u8,
}

/// Present in each request if VIRTIO_SCSI_F_T10_PI has been negotiated.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct ProtectionLengths {
    pub bytes_out: U32,
    pub bytes_in: U32,
}

/// QEMU does not let the driver change the size of the CDB field, or of the sense data field.
pub type CdbField = [u8; 32];

/// The start of the response to a command (5.6.6.1).
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct ResponseHeader {
    pub sense_len: U32,
    pub residual: U32,
    pub status_qualifier: U16,
    pub status: u8,
    pub response: u8,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct CommandResponse {
    pub header: ResponseHeader,
    pub sense: [u8; 96],
}

/// A task management request on the control queue (5.6.6.2). The response is one byte.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct TmfRequest {
    kind: U32,
    pub subtype: U32,
    pub lun: LunField,
    pub tag: U64,
}

/// A query of, or a subscription to, asynchronous notifications (5.6.6.2).
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct NotificationRequest {
    kind: U32,
    pub lun: LunField,
    events_requested: U32,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct NotificationResponse {
    pub events_supported: U32,
    pub response: u8,
}

/// An entry on the event queue (5.6.6.3).
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct EventRecord {
    pub kind: U32,
    pub lun: LunField,
    pub reason: U32,
}

/// Narrows one of the `VIRTIO_SCSI_S_*` constants to the size of its field.
pub fn response_code(code: u32) -> u8 {
    code.to_le_bytes()[0]
}

const _: () = assert!(size_of::<CommandResponse>() == size_of::<virtio::virtio_scsi_cmd_resp>());
