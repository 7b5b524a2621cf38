//! RECEIVE COPY RESULTS (SPC-4 6.22, 6.23, 6.25).

use std::mem::offset_of;

use zerocopy::{FromZeros, IntoBytes};

use super::context::HandlerContext;
use super::copy_list::cdb_length;
use super::job::HandlerResult;
use crate::scsi::field::{saturate8, saturate16, saturate32, with_length};
use crate::scsi::sense::invalid_cdb;
use crate::scsi::wire::byte_range;
use crate::scsi::wire::copy::{CopyFailureDetails, CopyOperatingParameters, CopyStatusData};
use crate::scsi::wire::primary_cdbs::CopyCdb;
use crate::state::copy::{CopyOutcome, MAX_CONCURRENT_COPIES};
use crate::unit::constants::{
    BLOCK_TO_BLOCK_SEGMENT, IDENTIFICATION_CSCD, MAX_CSCD_DESCRIPTORS, MAX_DESCRIPTOR_LIST_LEN,
    MAX_SEGMENT_DESCRIPTORS,
};

pub fn copy_status(context: &mut HandlerContext) -> HandlerResult {
    let (nexus, number) = (context.nexus, context.cdb_as::<CopyCdb>().list_id);
    let progress = context
        .unit
        .copies()
        .status(nexus, number)
        .ok_or(invalid_cdb(offset_of!(CopyCdb, list_id)))?;
    let status = match progress.outcome {
        CopyOutcome::Running => CopyStatusData::IN_PROGRESS,
        CopyOutcome::Completed => CopyStatusData::COMPLETED,
        CopyOutcome::Failed(..) => CopyStatusData::FAILED,
    };
    let (transfer_count_units, count) = match u32::try_from(progress.bytes) {
        Ok(bytes) => (CopyStatusData::BYTES, bytes),
        Err(_) => (CopyStatusData::KIBIBYTES, saturate32(progress.bytes / 1024)),
    };
    let data = CopyStatusData {
        status,
        segments_processed: progress.segments.into(),
        transfer_count_units,
        transfer_count: count.into(),
        ..Default::default()
    };
    let data = with_length(data.as_bytes().to_vec(), byte_range!(CopyStatusData, available_data));
    let next = context.reply(&data, cdb_length(&context.cdb))?;
    context.unit.discard_copy_status(nexus, number);
    Ok(next)
}

pub fn failed_segment_details(context: &mut HandlerContext) -> HandlerResult {
    let (nexus, number) = (context.nexus, context.cdb_as::<CopyCdb>().list_id);
    let allocation_length = cdb_length(&context.cdb);
    let data = match context.unit.copies().details(nexus, number) {
        None | Some(CopyOutcome::Running) => {
            return Err(invalid_cdb(offset_of!(CopyCdb, list_id)).into());
        }
        Some(CopyOutcome::Completed) => vec![0; offset_of!(CopyFailureDetails, reserved_4)],
        Some(CopyOutcome::Failed(status, sense)) => {
            let sense = sense.as_ref().map_or(&[][..], |sense| sense.as_bytes());
            let details = CopyFailureDetails {
                status: status as u8,
                sense_length: saturate16(sense.len()).into(),
                ..CopyFailureDetails::new_zeroed()
            };
            with_length(
                [details.as_bytes(), sense].concat(),
                byte_range!(CopyFailureDetails, available_data),
            )
        }
    };
    let next = context.reply(&data, allocation_length)?;
    if allocation_length == 0 || allocation_length >= data.len() {
        context.unit.discard_copy_details(nexus, number);
    }
    Ok(next)
}

pub fn operating_parameters(context: &mut HandlerContext) -> HandlerResult {
    let type_codes = [BLOCK_TO_BLOCK_SEGMENT, IDENTIFICATION_CSCD];
    let parameters = CopyOperatingParameters {
        flags: CopyOperatingParameters::SNLID,
        max_cscd_descriptors: saturate16(MAX_CSCD_DESCRIPTORS).into(),
        max_segment_descriptors: saturate16(MAX_SEGMENT_DESCRIPTORS).into(),
        max_descriptor_list_length: saturate32(MAX_DESCRIPTOR_LIST_LEN).into(),
        total_concurrent_copies: u16::from(MAX_CONCURRENT_COPIES).into(),
        max_concurrent_copies: MAX_CONCURRENT_COPIES,
        type_codes_length: saturate8(type_codes.len() as u64),
        ..Default::default()
    };
    let data = [parameters.as_bytes(), &type_codes].concat();
    context.reply(
        &with_length(data, byte_range!(CopyOperatingParameters, available_data)),
        cdb_length(&context.cdb),
    )
}
