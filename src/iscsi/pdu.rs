//! Protocol data units, and their place in a stream of bytes (RFC 7143 11.2).

use crc_fast::CrcAlgorithm::Crc32Iscsi;

use crate::scsi::field::{get, low32, put, size};

pub const HEADER_LEN: usize = 48;
/// The longest data segment that the target takes or sends.
pub const MAX_SEGMENT_LEN: usize = 256 << 10;
/// The longest of both sides until they say otherwise, and during the login.
pub const DEFAULT_SEGMENT_LEN: usize = 8192;
const MAX_PDU_LEN: usize = HEADER_LEN + 4 * 255 + 4 + MAX_SEGMENT_LEN + 4;

/// A tag that names nothing.
pub const NO_TAG: u32 = u32::MAX;
pub const FINAL: u8 = 0x80;
/// Of a login or a text request: its text goes on in the next.
pub const CONTINUE: u8 = 0x40;

/// RFC 7143 11.2.1.2.
pub mod opcode {
    pub const NOP_OUT: u8 = 0x00;
    pub const COMMAND: u8 = 0x01;
    pub const FUNCTION: u8 = 0x02;
    pub const LOGIN: u8 = 0x03;
    pub const TEXT: u8 = 0x04;
    pub const DATA_OUT: u8 = 0x05;
    pub const LOGOUT: u8 = 0x06;
    pub const NOP_IN: u8 = 0x20;
    pub const RESPONSE: u8 = 0x21;
    pub const FUNCTION_RESPONSE: u8 = 0x22;
    pub const LOGIN_RESPONSE: u8 = 0x23;
    pub const TEXT_RESPONSE: u8 = 0x24;
    pub const DATA_IN: u8 = 0x25;
    pub const LOGOUT_RESPONSE: u8 = 0x26;
    pub const R2T: u8 = 0x31;
    pub const REJECT: u8 = 0x3f;
}

/// Where a header has each of its words. The kind of PDU decides which of them are there.
pub mod at {
    pub const TASK_TAG: usize = 16;
    pub const TRANSFER_TAG: usize = 20;
    pub const EXPECTED_LEN: usize = 20;
    pub const REFERENCED_TAG: usize = 20;
    pub const CMD_SN: usize = 24;
    pub const STAT_SN: usize = 24;
    pub const EXP_STAT_SN: usize = 28;
    pub const EXP_CMD_SN: usize = 28;
    pub const MAX_CMD_SN: usize = 32;
    pub const REF_CMD_SN: usize = 32;
    /// Also R2TSN and ExpDataSN.
    pub const DATA_SN: usize = 36;
    pub const OFFSET: usize = 40;
    pub const READ_RESIDUAL: usize = 40;
    pub const RESIDUAL: usize = 44;
    pub const DESIRED_LEN: usize = 44;
}

/// What ends a connection, since error recovery level 0 has no gentler way.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    Protocol(&'static str),
    #[error("login failed: {0}")]
    Login(&'static str),
    #[error("{0}")]
    Io(#[from] std::io::Error),
    /// Nothing is wrong: one side has ended it.
    #[error("the connection was closed")]
    Closed,
}

/// A Basic Header Segment.
#[derive(Clone, Copy)]
pub struct Header(pub [u8; HEADER_LEN]);

impl Header {
    pub fn new(opcode: u8, flags: u8, task_tag: u32) -> Self {
        let mut bytes = [0; HEADER_LEN];
        (bytes[0], bytes[1]) = (opcode, flags);
        Self(bytes).with(at::TASK_TAG, task_tag)
    }

    pub fn with(mut self, at: usize, word: u32) -> Self {
        self.0[at..at + 4].copy_from_slice(&word.to_be_bytes());
        self
    }

    pub fn with_byte(mut self, at: usize, byte: u8) -> Self {
        self.0[at] = byte;
        self
    }

    /// With the LUN field of `request`, where a login has its ISID and its TSIH.
    pub fn with_lun_of(mut self, request: &Self) -> Self {
        self.0[8..16].copy_from_slice(&request.0[8..16]);
        self
    }

    pub fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes(std::array::from_fn(|index| self.0[at + index]))
    }

    pub fn opcode(&self) -> u8 {
        self.0[0] & 0x3f
    }

    pub fn is_immediate(&self) -> bool {
        self.0[0] & 0x40 != 0
    }

    pub fn flags(&self) -> u8 {
        self.0[1]
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags() & flag != 0
    }

    pub fn task_tag(&self) -> u32 {
        self.word(at::TASK_TAG)
    }

    /// Zero for LUN 0, in either of its usual forms.
    pub fn lun(&self) -> u64 {
        get(&self.0, 8..=15) & !(1 << 62)
    }
}

#[derive(Clone, Copy)]
pub struct Pdu<'a> {
    pub header: Header,
    /// The Additional Header Segments.
    pub additions: &'a [u8],
    pub data: &'a [u8],
    /// The data does not match its digest.
    pub is_damaged: bool,
}

/// A PDU that outlasts the buffer that it came in.
pub struct Kept {
    header: Header,
    additions: Vec<u8>,
    data: Vec<u8>,
    is_damaged: bool,
}

impl Pdu<'_> {
    pub fn keep(&self) -> Kept {
        let Self { header, additions, data, is_damaged } = *self;
        Kept { header, additions: additions.into(), data: data.into(), is_damaged }
    }
}

impl Kept {
    pub fn pdu(&self) -> Pdu<'_> {
        Pdu {
            header: self.header,
            additions: &self.additions,
            data: &self.data,
            is_damaged: self.is_damaged,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

fn digest(bytes: &[u8]) -> [u8; 4] {
    low32(crc_fast::checksum(Crc32Iscsi, bytes)).to_le_bytes()
}

/// Adds a PDU to a stream.
pub fn encode(stream: &mut Vec<u8>, mut header: Header, data: &[u8], digests: Digests) {
    put(&mut header.0, 5..=7, data.len());
    stream.extend_from_slice(&header.0);
    if digests.header {
        stream.extend(digest(&header.0));
    }
    let start = stream.len();
    stream.extend_from_slice(data);
    stream.resize(start + data.len().next_multiple_of(4), 0);
    if digests.data && !data.is_empty() {
        stream.extend(digest(&stream[start..]));
    }
}

/// What has been received, and not yet taken as PDUs.
pub struct Inbox {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    pub digests: Digests,
    pub max_segment_len: usize,
}

impl Inbox {
    pub fn new() -> Self {
        let buffer = vec![0; 2 * MAX_PDU_LEN];
        Self {
            buffer,
            start: 0,
            end: 0,
            digests: Digests::default(),
            max_segment_len: DEFAULT_SEGMENT_LEN,
        }
    }

    /// Lets `receive` add bytes, once every whole PDU has been taken.
    pub fn fill(
        &mut self,
        receive: impl FnOnce(&mut [u8]) -> Result<usize, Problem>,
    ) -> Result<(), Problem> {
        if self.start == self.end || self.start > MAX_PDU_LEN {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        self.end += receive(&mut self.buffer[self.end..])?;
        Ok(())
    }

    pub fn take(&mut self) -> Result<Option<Pdu<'_>>, Problem> {
        let bytes = &self.buffer[self.start..self.end];
        let Some(&header) = bytes.first_chunk() else { return Ok(None) };
        let (headers_len, data_len) =
            (HEADER_LEN + 4 * usize::from(header[4]), size(get(&header, 5..=7)));
        let data_at = headers_len + 4 * usize::from(self.digests.header);
        let data_end = data_at + data_len.next_multiple_of(4);
        let end = data_end + 4 * usize::from(self.digests.data && data_len > 0);
        if data_len > self.max_segment_len {
            return Err(Problem::Protocol(
                "a data segment is longer than MaxRecvDataSegmentLength",
            ));
        } else if bytes.len() < data_at {
            return Ok(None);
        } else if self.digests.header
            && bytes[headers_len..data_at] != digest(&bytes[..headers_len])
        {
            return Err(Problem::Protocol("a header does not match its digest"));
        } else if bytes.len() < end {
            return Ok(None);
        }
        self.start += end;
        Ok(Some(Pdu {
            header: Header(header),
            additions: &bytes[HEADER_LEN..headers_len],
            data: &bytes[data_at..data_at + data_len],
            is_damaged: end > data_end && bytes[data_end..end] != digest(&bytes[data_at..data_end]),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// RFC 7143 A.4.
    #[test]
    fn the_digests_are_those_of_the_examples() {
        assert_eq!(digest(&[0; 32]), [0xaa, 0x36, 0x91, 0x8a]);
        assert_eq!(digest(&Vec::from_iter(0..32)), [0x4e, 0x79, 0xdd, 0x46]);
    }

    #[test]
    fn a_pdu_is_taken_when_its_last_byte_has_come() {
        let (mut stream, mut inbox) = (Vec::new(), Inbox::new());
        inbox.digests = Digests { header: true, data: true };
        encode(&mut stream, Header::new(opcode::NOP_OUT, FINAL, 7), b"hello", inbox.digests);
        assert_eq!(stream.len(), 48 + 4 + 8 + 4);
        for byte in stream {
            assert!(inbox.take().unwrap().is_none());
            inbox
                .fill(|room| {
                    room[0] = byte;
                    Ok(1)
                })
                .unwrap();
        }
        let pdu = inbox.take().unwrap().unwrap();
        assert_eq!((pdu.header.task_tag(), pdu.data, pdu.is_damaged), (7, &b"hello"[..], false));
    }
}
