//! PDU framing: splits the received bytes into PDUs, encodes PDUs to send, and handles digests (RFC 7143 11.2).

use crc_fast::CrcAlgorithm::Crc32Iscsi;
use zerocopy::{FromBytes, IntoBytes};

use super::headers::{HEADER_LEN, InitiatorHeader, SegmentLengths, TargetHeader};
use crate::scsi::field::low32;

/// The longest data segment that the target receives or sends.
pub const MAX_SEGMENT_LEN: usize = 256 << 10;
/// The default MaxRecvDataSegmentLength of both sides, which also applies during the login.
pub const DEFAULT_SEGMENT_LEN: usize = 8192;
/// The header, 255 words of Additional Header Segments, the header digest, the data and the data digest.
const MAX_PDU_LEN: usize = HEADER_LEN + 4 * 255 + 4 + MAX_SEGMENT_LEN + 4;

/// Why a connection closes. At error recovery level 0, closing the connection is the only way to recover.
#[derive(Debug, thiserror::Error)]
pub enum ConnectionError {
    #[error("{0}")]
    Protocol(&'static str),
    #[error("login failed: {0}")]
    Login(&'static str),
    #[error("{0}")]
    Io(#[from] std::io::Error),
    /// One side closed the connection normally.
    #[error("the connection was closed")]
    Closed,
}

/// A received PDU, which borrows from the [`ReceiveBuffer`].
#[derive(Clone, Copy)]
pub struct Pdu<'a> {
    pub header: InitiatorHeader,
    /// The Additional Header Segments.
    pub ahs: &'a [u8],
    pub data: &'a [u8],
    /// The data segment does not match its digest.
    pub has_digest_error: bool,
}

/// A copy of a received PDU, for processing later.
pub struct OwnedPdu {
    header: InitiatorHeader,
    ahs: Vec<u8>,
    data: Vec<u8>,
    has_digest_error: bool,
}

impl Pdu<'_> {
    pub fn to_owned_pdu(self) -> OwnedPdu {
        let Self { header, ahs, data, has_digest_error } = self;
        OwnedPdu { header, ahs: ahs.into(), data: data.into(), has_digest_error }
    }
}

impl OwnedPdu {
    pub fn pdu(&self) -> Pdu<'_> {
        Pdu {
            header: self.header,
            ahs: &self.ahs,
            data: &self.data,
            has_digest_error: self.has_digest_error,
        }
    }
}

/// Which CRC32C digests the session uses.
#[derive(Clone, Copy, Default)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

fn digest(bytes: &[u8]) -> [u8; 4] {
    low32(crc_fast::checksum(Crc32Iscsi, bytes)).to_le_bytes()
}

/// Appends a PDU to `stream`, with its padding and its digests.
pub fn encode(stream: &mut Vec<u8>, mut header: TargetHeader, data: &[u8], digests: Digests) {
    header.lengths = SegmentLengths::for_data(data.len());
    stream.extend_from_slice(header.as_bytes());
    if digests.header {
        stream.extend(digest(header.as_bytes()));
    }
    let start = stream.len();
    stream.extend_from_slice(data);
    stream.resize(start + data.len().next_multiple_of(4), 0);
    if digests.data && !data.is_empty() {
        stream.extend(digest(&stream[start..]));
    }
}

/// Received bytes that have not been parsed into PDUs yet.
pub struct ReceiveBuffer {
    buffer: Vec<u8>,
    /// The unparsed bytes are `buffer[start..end]`.
    start: usize,
    end: usize,
    pub digests: Digests,
    pub max_segment_len: usize,
}

impl ReceiveBuffer {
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

    /// Calls `receive` with the free space, and adds as many bytes as it returns. The caller must first have taken
    /// every complete PDU, or there may be no free space.
    pub fn fill(
        &mut self,
        receive: impl FnOnce(&mut [u8]) -> Result<usize, ConnectionError>,
    ) -> Result<(), ConnectionError> {
        if self.start == self.end || self.start > MAX_PDU_LEN {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        self.end += receive(&mut self.buffer[self.end..])?;
        Ok(())
    }

    /// Removes and returns the next PDU, or `None` if the PDU has not arrived completely.
    pub fn take(&mut self) -> Result<Option<Pdu<'_>>, ConnectionError> {
        let bytes = &self.buffer[self.start..self.end];
        let Ok((header, _)) = InitiatorHeader::read_from_prefix(bytes) else { return Ok(None) };
        let (headers_len, data_len) =
            (HEADER_LEN + header.lengths.ahs_len(), header.lengths.data_len());
        let data_start = headers_len + 4 * usize::from(self.digests.header);
        let data_end = data_start + data_len.next_multiple_of(4);
        let end = data_end + 4 * usize::from(self.digests.data && data_len > 0);
        if data_len > self.max_segment_len {
            return Err(ConnectionError::Protocol(
                "a data segment is longer than MaxRecvDataSegmentLength",
            ));
        } else if bytes.len() < data_start {
            return Ok(None);
        } else if self.digests.header
            && bytes[headers_len..data_start] != digest(&bytes[..headers_len])
        {
            return Err(ConnectionError::Protocol("a header does not match its digest"));
        } else if bytes.len() < end {
            return Ok(None);
        }
        self.start += end;
        Ok(Some(Pdu {
            header,
            ahs: &bytes[HEADER_LEN..headers_len],
            data: &bytes[data_start..data_start + data_len],
            has_digest_error: end > data_end
                && bytes[data_end..end] != digest(&bytes[data_start..data_end]),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// RFC 7143 A.4.
    #[test]
    fn digests_match_the_rfc_examples() {
        assert_eq!(digest(&[0; 32]), [0xaa, 0x36, 0x91, 0x8a]);
        assert_eq!(digest(&Vec::from_iter(0..32)), [0x4e, 0x79, 0xdd, 0x46]);
    }

    #[test]
    fn a_pdu_is_returned_once_its_last_byte_has_arrived() {
        let (mut stream, mut receive_buffer) = (Vec::new(), ReceiveBuffer::new());
        receive_buffer.digests = Digests { header: true, data: true };
        let header = TargetHeader { task_tag: 7.into(), ..Default::default() };
        encode(&mut stream, header, b"hello", receive_buffer.digests);
        assert_eq!(stream.len(), 48 + 4 + 8 + 4);
        for byte in stream {
            assert!(receive_buffer.take().unwrap().is_none());
            receive_buffer
                .fill(|buffer| {
                    buffer[0] = byte;
                    Ok(1)
                })
                .unwrap();
        }
        let pdu = receive_buffer.take().unwrap().unwrap();
        assert_eq!(
            (pdu.header.task_tag.get(), pdu.data, pdu.has_digest_error),
            (7, &b"hello"[..], false)
        );
    }
}
