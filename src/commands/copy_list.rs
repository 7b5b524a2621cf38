//! The parameter list of EXTENDED COPY (LID1) (SPC-4 6.4, 6.5).

use crate::scsi::field::{get, size};
use crate::scsi::sense::{self, Sense, invalid_parameter};
use crate::state::copy::ListId;
use crate::unit::constants::{
    BLOCK_TO_BLOCK_SEGMENT, IDENTIFICATION_CSCD, MAX_CSCD_DESCRIPTORS, MAX_DESCRIPTOR_LIST_LEN,
    MAX_SEGMENT_DESCRIPTORS,
};

pub const HEADER_LEN: usize = 16;
const CSCD_LEN: usize = 32;
const SEGMENT_LEN: usize = 28;
/// The CSCD descriptor ID of the logical unit that has the command.
const OWN: u64 = 0xffff;

/// How a list names a copy source or a copy destination.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cscd {
    Own,
    /// By a designation descriptor of its VPD page 83h, padded with zeros.
    Named([u8; 24]),
    /// The null device, or a descriptor that the list lacks.
    Missing,
}

/// The source or the destination of a segment.
#[derive(Clone, Copy)]
pub struct End {
    pub cscd: Cscd,
    /// Where the list has the CSCD descriptor, or else the ID that stands for one.
    pub pointer: usize,
    pub is_disk: bool,
    /// The PAD bit.
    pub pads: bool,
    /// Zero if the list does not say.
    pub block_length: u64,
    pub lba: u64,
}

pub struct Segment {
    /// Where the list has it.
    pub at: usize,
    pub source: End,
    pub destination: End,
    pub blocks: u64,
    /// The DC bit: `blocks` counts the destination's blocks.
    pub counts_destination: bool,
    /// The CAT bit: partial blocks are kept for the next segment.
    pub concatenates: bool,
}

pub struct CopyList {
    pub id: Option<ListId>,
    pub segments: Vec<Segment>,
}

/// The bytes that the header announces, with its own, which must be among the `sent`.
pub fn announced_len(header: &[u8], sent: usize) -> Result<usize, Sense> {
    let descriptors = size(get(header, 2..=3) + get(header, 8..=11));
    if descriptors > MAX_DESCRIPTOR_LIST_LEN || HEADER_LEN + descriptors > sent {
        return Err(sense::PARAMETER_LIST_LENGTH_ERROR.in_cdb(10));
    }
    Ok(HEADER_LEN + descriptors)
}

pub fn list_id(header: &[u8]) -> Result<Option<ListId>, Sense> {
    match (header[0], header[1] >> 3 & 0b11) {
        (number, usage @ (0b00 | 0b10)) => Ok(Some(ListId { number, is_held: usage == 0b00 })),
        (0, 0b11) => Ok(None),
        (_, 0b11) => Err(invalid_parameter(0)),
        _ => Err(invalid_parameter(1).bit(4)),
    }
}

pub fn parse(list: &[u8]) -> Result<CopyList, Sense> {
    let segments_at = HEADER_LEN + size(get(list, 2..=3));
    let (cscds, segments) = (&list[HEADER_LEN..segments_at], &list[segments_at..]);
    let id = list_id(list)?;
    if cscds.len() > MAX_CSCD_DESCRIPTORS * CSCD_LEN {
        return Err(sense::TOO_MANY_TARGET_DESCRIPTORS.in_list(2));
    } else if segments.len() > MAX_SEGMENT_DESCRIPTORS * SEGMENT_LEN {
        return Err(sense::TOO_MANY_SEGMENT_DESCRIPTORS.in_list(8));
    } else if get(list, 12..=15) != 0 {
        return Err(sense::INLINE_DATA_LENGTH_EXCEEDED.in_list(12));
    }
    let cscds = (HEADER_LEN..).step_by(CSCD_LEN).zip(cscds.chunks(CSCD_LEN));
    let cscds: Vec<End> =
        cscds.map(|(at, bytes)| parse_cscd(bytes, at)).collect::<Result<_, _>>()?;
    let segments = (segments_at..).step_by(SEGMENT_LEN).zip(segments.chunks(SEGMENT_LEN));
    let segments =
        segments.map(|(at, bytes)| parse_segment(bytes, at, &cscds)).collect::<Result<_, _>>()?;
    Ok(CopyList { id, segments })
}

fn parse_cscd(bytes: &[u8], at: usize) -> Result<End, Sense> {
    const NUL: u8 = 0x20;
    if bytes[0] != IDENTIFICATION_CSCD {
        return Err(sense::UNSUPPORTED_TARGET_DESCRIPTOR_TYPE.in_list(at));
    } else if bytes.len() < CSCD_LEN {
        return Err(invalid_parameter(2));
    }
    // LU ID TYPE, in the same byte, is ignored (6.4.5.6).
    let (device_type, len) = (bytes[1] & 0x1f, usize::from(bytes[7]));
    let cscd = if bytes[1] & NUL != 0 {
        Cscd::Missing
    } else if !matches!(device_type, 0x00 | 0x01 | 0x03..=0x05 | 0x07 | 0x0e) {
        return Err(invalid_parameter(at + 1).bit(4));
    } else if len > 20 {
        return Err(invalid_parameter(at + 7));
    } else {
        let mut designator = [0; 24];
        designator[..4 + len].copy_from_slice(&bytes[4..8 + len]);
        Cscd::Named(designator)
    };
    Ok(End {
        cscd,
        pointer: at,
        is_disk: device_type == 0x00,
        pads: bytes[28] & 0x04 != 0,
        block_length: get(bytes, 29..=31),
        lba: 0,
    })
}

fn parse_segment(bytes: &[u8], at: usize, cscds: &[End]) -> Result<Segment, Sense> {
    if bytes[0] != BLOCK_TO_BLOCK_SEGMENT {
        return Err(sense::UNSUPPORTED_SEGMENT_DESCRIPTOR_TYPE.in_list(at));
    } else if bytes.len() < SEGMENT_LEN {
        return Err(invalid_parameter(8));
    } else if size(get(bytes, 2..=3)) != SEGMENT_LEN - 4 {
        return Err(invalid_parameter(at + 2));
    }
    let end = |id_at: usize, lba_at: usize| {
        let (id, lba) = (get(bytes, id_at..=id_at + 1), get(bytes, lba_at..=lba_at + 7));
        let cscd = if id == OWN { Cscd::Own } else { Cscd::Missing };
        let pointer = at + id_at;
        let undescribed = End { cscd, pointer, is_disk: true, pads: false, block_length: 0, lba };
        cscds.get(size(id)).map_or(undescribed, |described| End { lba, ..*described })
    };
    Ok(Segment {
        at,
        source: end(4, 12),
        destination: end(6, 20),
        blocks: get(bytes, 10..=11),
        counts_destination: bytes[1] & 0x02 != 0,
        concatenates: bytes[1] & 0x01 != 0,
    })
}
