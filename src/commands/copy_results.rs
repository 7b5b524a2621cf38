//! RECEIVE COPY RESULTS (SPC-4 6.22, 6.23, 6.25).

use super::context::Context;
use super::job::Answer;
use crate::scsi::field::{put, with_length};
use crate::scsi::sense::invalid_cdb;
use crate::state::copy::{CopyOutcome, MAX_CONCURRENT_COPIES};
use crate::unit::constants::{
    BLOCK_TO_BLOCK_SEGMENT, IDENTIFICATION_CSCD, MAX_CSCD_DESCRIPTORS, MAX_DESCRIPTOR_LIST_LEN,
    MAX_SEGMENT_DESCRIPTORS,
};

pub fn copy_status(context: &mut Context) -> Answer {
    let (nexus, number) = (context.nexus, context.cdb[2]);
    let progress = context.unit.copies().status(nexus, number).ok_or(invalid_cdb(2))?;
    let mut data = vec![0; 12];
    data[4] = match progress.outcome {
        CopyOutcome::Running => 0x00,
        CopyOutcome::Completed => 0x01,
        CopyOutcome::Failed(..) => 0x02,
    };
    put(&mut data, 5..=6, progress.segments);
    // In bytes, or else in KiB.
    data[7] = (progress.bytes > u32::MAX.into()).into();
    let count = progress.bytes >> (10 * data[7]);
    put(&mut data, 8..=11, count);
    let next = context.reply(&with_length(data, 0..=3), context.cdb.size(10..=13))?;
    context.unit.discard_copy_status(nexus, number);
    Ok(next)
}

pub fn failed_segment_details(context: &mut Context) -> Answer {
    let (nexus, number) = (context.nexus, context.cdb[2]);
    let allocation_length = context.cdb.size(10..=13);
    let data = match context.unit.copies().details(nexus, number) {
        None | Some(CopyOutcome::Running) => return Err(invalid_cdb(2).into()),
        Some(CopyOutcome::Completed) => vec![0; 4],
        Some(CopyOutcome::Failed(status, sense)) => {
            let mut data = vec![0; 60];
            data[56] = status as u8;
            data.extend(sense.iter().flat_map(|sense| sense.as_bytes()));
            with_length(with_length(data, 58..=59), 0..=3)
        }
    };
    let next = context.reply(&data, allocation_length)?;
    if allocation_length == 0 || allocation_length >= data.len() {
        context.unit.discard_copy_details(nexus, number);
    }
    Ok(next)
}

pub fn operating_parameters(context: &mut Context) -> Answer {
    let mut data = vec![0; 44];
    // SNLID.
    data[4] = 0x01;
    put(&mut data, 8..=9, MAX_CSCD_DESCRIPTORS);
    put(&mut data, 10..=11, MAX_SEGMENT_DESCRIPTORS);
    put(&mut data, 12..=15, MAX_DESCRIPTOR_LIST_LEN);
    data[35..=36].fill(MAX_CONCURRENT_COPIES);
    data.extend([BLOCK_TO_BLOCK_SEGMENT, IDENTIFICATION_CSCD]);
    context.reply(&with_length(with_length(data, 43..=43), 0..=3), context.cdb.size(10..=13))
}
