//! virtio-scsi command requests and their responses.

use super::cdb;

/// The length of `virtio_scsi_resp_cmd` in bytes: 12 bytes of fields, and a sense buffer of 96.
pub const RESPONSE_LEN: usize = 108;

// Response codes.
pub const OK: u8 = 0;
pub const OVERRUN: u8 = 1;
pub const ABORTED: u8 = 2;
pub const BAD_TARGET: u8 = 3;
pub const RESET: u8 = 4;
pub const TRANSPORT_FAILURE: u8 = 6;
pub const FAILURE: u8 = 9;
pub const FUNCTION_SUCCEEDED: u8 = 10;
pub const FUNCTION_REJECTED: u8 = 11;
pub const INCORRECT_LUN: u8 = 12;

/// A SCSI command and its buffers. `data_in` and `protection_in` are buffer lengths in bytes.
#[derive(Clone, Default)]
pub struct Request {
    pub cdb: Vec<u8>,
    pub target: u8,
    pub lun: u8,
    /// The task tag. With `None`, the initiator picks an unused tag.
    pub tag: Option<u64>,
    /// The virtio-scsi task attribute. 0 is SIMPLE.
    pub attribute: u8,
    pub data_out: Vec<u8>,
    pub data_in: usize,
    pub protection_out: Vec<u8>,
    pub protection_in: usize,
    /// The index of the request queue, where 0 is the first request queue.
    pub queue: usize,
    /// If set, the seed from which the buffers are split into descriptors of random lengths.
    pub scatter_seed: Option<u64>,
}

impl Request {
    pub fn new(cdb: &[u8]) -> Self {
        Self { cdb: cdb.into(), ..Self::default() }
    }

    /// Makes a command that receives up to `data_in` bytes.
    pub fn receive(cdb: &[u8], data_in: usize) -> Self {
        Self { data_in, ..Self::new(cdb) }
    }

    /// Makes a command that sends `data`.
    pub fn send(cdb: &[u8], data: &[u8]) -> Self {
        Self { data_out: data.into(), ..Self::new(cdb) }
    }

    /// Reads 512-byte blocks.
    pub fn read(lba: u32, blocks: u16) -> Self {
        Self::receive(&cdb::block10(0x28, 0, lba, blocks), usize::from(blocks) * 512)
    }

    /// Writes 512-byte blocks.
    pub fn write(lba: u32, data: &[u8]) -> Self {
        Self::send(&cdb::block10(0x2a, 0, lba, (data.len() / 512).try_into().unwrap()), data)
    }

    /// Encodes `virtio_scsi_req_cmd`. With `t10_pi`, the header includes the lengths of the protection buffers.
    pub fn header(&self, t10_pi: bool, default_tag: u64) -> Vec<u8> {
        let mut header = vec![1, self.target, 0x40, self.lun, 0, 0, 0, 0];
        header.extend(self.tag.unwrap_or(default_tag).to_le_bytes());
        header.extend([self.attribute, 0, 0]);
        if t10_pi {
            for len in [self.protection_out.len(), self.protection_in] {
                header.extend(u32::try_from(len).unwrap().to_le_bytes());
            }
        }
        header.extend(self.cdb.iter().chain(&[0; 32]).take(32));
        header
    }
}

/// The decoded response to a `Request`.
#[derive(Debug)]
pub struct Reply {
    /// The virtio-scsi response code.
    pub code: u8,
    /// The SCSI status.
    pub status: u8,
    pub sense: Vec<u8>,
    pub residual: usize,
    pub protection: Vec<u8>,
    /// The Data-In buffer, without the residual.
    pub data: Vec<u8>,
}

impl Reply {
    /// Decodes the device-writable bytes of a chain whose used length is `written`.
    pub fn parse(writable: &[u8], written: usize, protection_len: usize) -> Self {
        let word =
            |at: usize| u32::from_le_bytes(writable[at..at + 4].try_into().unwrap()) as usize;
        let (protection, data) = writable[RESPONSE_LEN..].split_at(protection_len);
        let filled = if writable[11] == FAILURE { 0 } else { data.len().saturating_sub(word(4)) };
        assert!(written <= writable.len() && (filled == 0 || written == writable.len() - word(4)));
        Self {
            code: writable[11],
            status: writable[10],
            sense: writable[12..][..word(0)].into(),
            residual: word(4),
            protection: protection.into(),
            data: data[..filled].into(),
        }
    }

    pub fn is_good(&self) -> bool {
        (self.code, self.status) == (OK, 0)
    }

    /// Returns the sense key, ASC and ASCQ of fixed-format sense data, if the status is CHECK CONDITION.
    pub fn sense_code(&self) -> Option<(u8, u8, u8)> {
        (self.status == 2).then(|| (self.sense[2] & 0xf, self.sense[12], self.sense[13]))
    }

    /// Asserts that the status is GOOD, and returns the data.
    #[track_caller]
    pub fn expect_good(self) -> Vec<u8> {
        let Self { code, status, .. } = self;
        assert!(self.is_good(), "code {code}, status {status:#x}, {:02x?}", self.sense_code());
        self.data
    }

    /// Asserts CHECK CONDITION with this sense key, ASC and ASCQ, and returns the sense data.
    #[track_caller]
    pub fn expect_sense(self, key: u8, asc: u8, ascq: u8) -> Vec<u8> {
        assert_eq!((self.code, self.sense_code()), (OK, Some((key, asc, ascq))));
        self.sense
    }
}
