//! virtio-scsi's requests and responses.

use super::cdb;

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

#[derive(Clone, Default)]
pub struct Request {
    pub cdb: Vec<u8>,
    pub target: u8,
    pub lun: u8,
    pub tag: Option<u64>,
    pub attribute: u8,
    pub data_out: Vec<u8>,
    pub data_in: usize,
    pub protection_out: Vec<u8>,
    pub protection_in: usize,
    /// Counts from the first request queue.
    pub queue: usize,
    /// Cuts the chain into descriptors at places that follow from this seed.
    pub scatter: Option<u64>,
}

impl Request {
    pub fn new(cdb: &[u8]) -> Self {
        Self { cdb: cdb.into(), ..Self::default() }
    }

    pub fn receive(cdb: &[u8], data_in: usize) -> Self {
        Self { data_in, ..Self::new(cdb) }
    }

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

#[derive(Debug)]
pub struct Reply {
    pub code: u8,
    pub status: u8,
    pub sense: Vec<u8>,
    pub residual: usize,
    pub protection: Vec<u8>,
    /// The Data-In Buffer, less the residual.
    pub data: Vec<u8>,
}

impl Reply {
    pub fn parse(room: &[u8], written: usize, protection_len: usize) -> Self {
        let word = |at: usize| u32::from_le_bytes(room[at..at + 4].try_into().unwrap()) as usize;
        let (protection, data) = room[RESPONSE_LEN..].split_at(protection_len);
        let filled = if room[11] == FAILURE { 0 } else { data.len().saturating_sub(word(4)) };
        assert!(written <= room.len() && (filled == 0 || written == room.len() - word(4)));
        Self {
            code: room[11],
            status: room[10],
            sense: room[12..][..word(0)].into(),
            residual: word(4),
            protection: protection.into(),
            data: data[..filled].into(),
        }
    }

    pub fn is_good(&self) -> bool {
        (self.code, self.status) == (OK, 0)
    }

    /// The sense key, code and qualifier of fixed-format sense data.
    pub fn sense_code(&self) -> Option<(u8, u8, u8)> {
        (self.status == 2).then(|| (self.sense[2] & 0xf, self.sense[12], self.sense[13]))
    }

    #[track_caller]
    pub fn good(self) -> Vec<u8> {
        let Self { code, status, .. } = self;
        assert!(self.is_good(), "code {code}, status {status:#x}, {:02x?}", self.sense_code());
        self.data
    }

    #[track_caller]
    pub fn check(self, key: u8, asc: u8, ascq: u8) -> Vec<u8> {
        assert_eq!((self.code, self.sense_code()), (OK, Some((key, asc, ascq))));
        self.sense
    }
}
