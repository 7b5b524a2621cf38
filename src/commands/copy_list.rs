//! The parameter list of EXTENDED COPY (LID1) (SPC-4 6.4, 6.5).

use std::mem::offset_of;

use zerocopy::IntoBytes;

use crate::scsi::Cdb;
use crate::scsi::field::to_usize;
use crate::scsi::sense::{self, Sense, invalid_parameter};
use crate::scsi::wire::copy::{BlockSegmentDescriptor, CopyListHeader, IdentificationCscd};
use crate::scsi::wire::fields::{get_bits, is_set};
use crate::scsi::wire::primary_cdbs::CopyCdb;
use crate::scsi::wire::read_padded;
use crate::state::copy::ListId;
use crate::unit::constants::{
    BLOCK_TO_BLOCK_SEGMENT, IDENTIFICATION_CSCD, MAX_CSCD_DESCRIPTORS, MAX_DESCRIPTOR_LIST_LEN,
    MAX_SEGMENT_DESCRIPTORS,
};

pub const HEADER_LEN: usize = size_of::<CopyListHeader>();
const CSCD_LEN: usize = size_of::<IdentificationCscd>();
const SEGMENT_LEN: usize = size_of::<BlockSegmentDescriptor>();
/// The peripheral device types that a CSCD descriptor may name: the block, stream and processor devices.
const COPY_DEVICE_TYPES: [u8; 7] = [0x00, 0x01, 0x03, 0x04, 0x05, 0x07, 0x0e];

/// How a list names a copy source or copy destination (CSCD).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cscd {
    /// The logical unit that received the EXTENDED COPY.
    Own,
    /// By a designation descriptor of its VPD page 83h, padded with zeros.
    Named([u8; 24]),
    /// The null device, or a descriptor that the list lacks.
    Missing,
}

/// The source or the destination of a segment.
#[derive(Clone, Copy)]
pub struct CopyEndpoint {
    pub cscd: Cscd,
    /// The field pointer for errors: the offset of the CSCD descriptor, or of the descriptor ID if there is none.
    pub pointer: usize,
    pub is_disk: bool,
    /// The PAD bit. With the segment's CAT bit, it decides what happens to a partial block.
    pub pads: bool,
    /// In bytes. Zero if the list does not say.
    pub block_length: u64,
    pub lba: u64,
}

pub struct CopySegment {
    /// The offset of the segment descriptor in the parameter list.
    pub at: usize,
    pub source: CopyEndpoint,
    pub destination: CopyEndpoint,
    pub blocks: u64,
    /// The DC bit: `blocks` counts the destination's blocks.
    pub counts_destination: bool,
    /// The CAT bit: partial blocks are kept for the next segment.
    pub concatenates: bool,
}

pub struct CopyList {
    pub id: Option<ListId>,
    pub segments: Vec<CopySegment>,
}

/// PARAMETER LIST LENGTH or ALLOCATION LENGTH.
pub fn cdb_length(cdb: &Cdb) -> usize {
    to_usize(read_padded::<CopyCdb>(&cdb.0).length.get().into())
}

/// The length of the whole list according to its header. Fails if that is more than the `sent` bytes.
pub fn announced_len(header: &[u8], sent: usize) -> Result<usize, Sense> {
    let header: CopyListHeader = read_padded(header);
    let descriptors = to_usize(
        u64::from(header.cscd_list_length.get()) + u64::from(header.segment_list_length.get()),
    );
    if descriptors > MAX_DESCRIPTOR_LIST_LEN || HEADER_LEN + descriptors > sent {
        return Err(sense::PARAMETER_LIST_LENGTH_ERROR.in_cdb(offset_of!(CopyCdb, length)));
    }
    Ok(HEADER_LEN + descriptors)
}

/// The list identifier in a list's header. `None` if LIST ID USAGE says that the list has no identifier.
pub fn list_id(header: &[u8]) -> Result<Option<ListId>, Sense> {
    let header: CopyListHeader = read_padded(header);
    match (header.list_id, get_bits(header.flags, CopyListHeader::LIST_ID_USAGE)) {
        (number, CopyListHeader::HOLD_RESULTS) => Ok(Some(ListId { number, is_held: true })),
        (number, CopyListHeader::DISCARD_RESULTS) => Ok(Some(ListId { number, is_held: false })),
        (0, CopyListHeader::NO_LIST_ID) => Ok(None),
        (_, CopyListHeader::NO_LIST_ID) => {
            Err(invalid_parameter(offset_of!(CopyListHeader, list_id)))
        }
        _ => Err(invalid_parameter(offset_of!(CopyListHeader, flags))
            .highest_bit_of(CopyListHeader::LIST_ID_USAGE)),
    }
}

/// Parses a list that has the length that [`announced_len`] returned.
pub fn parse(list: &[u8]) -> Result<CopyList, Sense> {
    let header: CopyListHeader = read_padded(list);
    let segments_at = HEADER_LEN + usize::from(header.cscd_list_length);
    let (cscds, segments) = (&list[HEADER_LEN..segments_at], &list[segments_at..]);
    let id = list_id(list)?;
    if cscds.len() > MAX_CSCD_DESCRIPTORS * CSCD_LEN {
        return Err(sense::TOO_MANY_TARGET_DESCRIPTORS
            .in_parameter_list(offset_of!(CopyListHeader, cscd_list_length)));
    } else if segments.len() > MAX_SEGMENT_DESCRIPTORS * SEGMENT_LEN {
        return Err(sense::TOO_MANY_SEGMENT_DESCRIPTORS
            .in_parameter_list(offset_of!(CopyListHeader, segment_list_length)));
    } else if header.inline_data_length != 0 {
        return Err(sense::INLINE_DATA_LENGTH_EXCEEDED
            .in_parameter_list(offset_of!(CopyListHeader, inline_data_length)));
    }
    let cscds = (HEADER_LEN..).step_by(CSCD_LEN).zip(cscds.chunks(CSCD_LEN));
    let cscds: Vec<CopyEndpoint> =
        cscds.map(|(at, bytes)| parse_cscd(bytes, at)).collect::<Result<_, _>>()?;
    let segments = (segments_at..).step_by(SEGMENT_LEN).zip(segments.chunks(SEGMENT_LEN));
    let segments =
        segments.map(|(at, bytes)| parse_segment(bytes, at, &cscds)).collect::<Result<_, _>>()?;
    Ok(CopyList { id, segments })
}

fn parse_cscd(bytes: &[u8], at: usize) -> Result<CopyEndpoint, Sense> {
    let descriptor: IdentificationCscd = read_padded(bytes);
    if descriptor.type_code != IDENTIFICATION_CSCD {
        return Err(sense::UNSUPPORTED_TARGET_DESCRIPTOR_TYPE.in_parameter_list(at));
    } else if bytes.len() < CSCD_LEN {
        return Err(invalid_parameter(offset_of!(CopyListHeader, cscd_list_length)));
    }
    // LU ID TYPE, in the same byte, is ignored (6.4.5.6).
    let (device_type, len) = (
        descriptor.flags & IdentificationCscd::DEVICE_TYPE,
        usize::from(descriptor.designator_header.designator_length),
    );
    let cscd = if is_set(descriptor.flags, IdentificationCscd::NUL) {
        Cscd::Missing
    } else if !COPY_DEVICE_TYPES.contains(&device_type) {
        return Err(invalid_parameter(at + offset_of!(IdentificationCscd, flags))
            .highest_bit_of(IdentificationCscd::DEVICE_TYPE));
    } else if len > descriptor.designator.len() {
        return Err(invalid_parameter(
            at + offset_of!(IdentificationCscd, designator_header.designator_length),
        ));
    } else {
        Cscd::Named(read_padded(
            &[descriptor.designator_header.as_bytes(), &descriptor.designator[..len]].concat(),
        ))
    };
    Ok(CopyEndpoint {
        cscd,
        pointer: at,
        is_disk: device_type == IdentificationCscd::DISK,
        pads: is_set(descriptor.device_flags, IdentificationCscd::PAD),
        block_length: descriptor.block_length.get(),
        lba: 0,
    })
}

fn parse_segment(bytes: &[u8], at: usize, cscds: &[CopyEndpoint]) -> Result<CopySegment, Sense> {
    let descriptor: BlockSegmentDescriptor = read_padded(bytes);
    if descriptor.type_code != BLOCK_TO_BLOCK_SEGMENT {
        return Err(sense::UNSUPPORTED_SEGMENT_DESCRIPTOR_TYPE.in_parameter_list(at));
    } else if bytes.len() < SEGMENT_LEN {
        return Err(invalid_parameter(offset_of!(CopyListHeader, segment_list_length)));
    } else if descriptor.descriptor_length != BlockSegmentDescriptor::DESCRIPTOR_LENGTH {
        return Err(invalid_parameter(at + offset_of!(BlockSegmentDescriptor, descriptor_length)));
    }
    let end = |id: u16, id_at: usize, lba: u64| {
        let cscd =
            if id == BlockSegmentDescriptor::THIS_LOGICAL_UNIT { Cscd::Own } else { Cscd::Missing };
        let pointer = at + id_at;
        let undescribed =
            CopyEndpoint { cscd, pointer, is_disk: true, pads: false, block_length: 0, lba };
        cscds
            .get(usize::from(id))
            .map_or(undescribed, |described| CopyEndpoint { lba, ..*described })
    };
    Ok(CopySegment {
        at,
        source: end(
            descriptor.source_id.get(),
            offset_of!(BlockSegmentDescriptor, source_id),
            descriptor.source_lba.get(),
        ),
        destination: end(
            descriptor.destination_id.get(),
            offset_of!(BlockSegmentDescriptor, destination_id),
            descriptor.destination_lba.get(),
        ),
        blocks: descriptor.blocks.get().into(),
        counts_destination: is_set(descriptor.flags, BlockSegmentDescriptor::DC),
        concatenates: is_set(descriptor.flags, BlockSegmentDescriptor::CAT),
    })
}
