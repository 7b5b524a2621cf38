//! The parameter list of EXTENDED COPY (LID1) (SPC-4 6.4, 6.5).

use crate::scsi::field::{get, size};
use crate::scsi::sense::{self, Sense, invalid_parameter};
use crate::state::copy::ListId;
use crate::unit::constants::{
    BLOCK_TO_BLOCK, IDENTIFICATION, MAX_CSCD_DESCRIPTORS, MAX_DESCRIPTOR_LIST_LEN,
    MAX_SEGMENT_DESCRIPTORS,
};

pub const HEADER_LEN: usize = 16;
const CSCD_LEN: usize = 32;
const SEGMENT_LEN: usize = 28;
/// The CSCD descriptor ID of the logical unit that has the command.
const OWN: u64 = 0xffff;

/// A copy source or a copy destination.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cscd {
    Own,
    /// By its NAA name, with where the list gives its block length, and that.
    Named {
        name: u64,
        block_length: (usize, u64),
    },
    /// One whose designator is of a kind that no drive has.
    Unknown,
    /// The null device, or a descriptor that the list lacks.
    Missing,
}

pub struct Segment {
    /// The source and the destination, each with its first block.
    pub ends: [(Cscd, u64); 2],
    pub blocks: u64,
    /// Those are the destination's blocks.
    pub counts_destination: bool,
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
    let cscds: Vec<Cscd> =
        cscds.map(|(at, bytes)| parse_cscd(bytes, at)).collect::<Result<_, _>>()?;
    let segments = (segments_at..).step_by(SEGMENT_LEN).zip(segments.chunks(SEGMENT_LEN));
    let segments =
        segments.map(|(at, bytes)| parse_segment(bytes, at, &cscds)).collect::<Result<_, _>>()?;
    Ok(CopyList { id, segments })
}

fn parse_cscd(bytes: &[u8], at: usize) -> Result<Cscd, Sense> {
    const NUL: u8 = 0x20;
    if bytes[0] != IDENTIFICATION {
        Err(sense::UNSUPPORTED_TARGET_DESCRIPTOR_TYPE.in_list(at))
    } else if bytes.len() < CSCD_LEN {
        Err(invalid_parameter(2))
    } else if bytes[1] & NUL != 0 {
        Ok(Cscd::Missing)
    } else if bytes[1] & 0x1f != 0 {
        // It is no block device. LU ID TYPE, in the same byte, is obsolete.
        Err(invalid_parameter(at + 1).bit(4))
    } else if (bytes[4] & 0x0f, bytes[5] & 0x3f, bytes[7]) == (0x01, 0x03, 8) {
        Ok(Cscd::Named { name: get(bytes, 8..=15), block_length: (at + 29, get(bytes, 29..=31)) })
    } else {
        Ok(Cscd::Unknown)
    }
}

fn parse_segment(bytes: &[u8], at: usize, cscds: &[Cscd]) -> Result<Segment, Sense> {
    if bytes[0] != BLOCK_TO_BLOCK {
        return Err(sense::UNSUPPORTED_SEGMENT_DESCRIPTOR_TYPE.in_list(at));
    } else if bytes.len() < SEGMENT_LEN {
        return Err(invalid_parameter(8));
    } else if size(get(bytes, 2..=3)) != SEGMENT_LEN - 4 {
        return Err(invalid_parameter(at + 2));
    }
    let cscd =
        |id| if id == OWN { Cscd::Own } else { *cscds.get(size(id)).unwrap_or(&Cscd::Missing) };
    Ok(Segment {
        ends: [
            (cscd(get(bytes, 4..=5)), get(bytes, 12..=19)),
            (cscd(get(bytes, 6..=7)), get(bytes, 20..=27)),
        ],
        blocks: get(bytes, 10..=11),
        counts_destination: bytes[1] & 0x02 != 0,
    })
}
