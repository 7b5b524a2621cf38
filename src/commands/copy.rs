//! EXTENDED COPY (LID1) and RECEIVE COPY RESULTS (SPC-4 5.17, 6.4, 6.18).

use super::context::Context;
use super::copy_list::{self, CopyList, Cscd, HEADER_LEN, Segment};
use super::job::{Answer, Next};
use super::worker::{Peer, Worker};
use crate::scsi::field::{put, with_length};
use crate::scsi::sense::{self, Sense, invalid_cdb, invalid_parameter};
use crate::scsi::{Extent, Status, TaskId};
use crate::state::copy::{MAX_CONCURRENT_COPIES, Progress};
use crate::unit::constants::{
    BLOCK_TO_BLOCK, IDENTIFICATION, MAX_CSCD_DESCRIPTORS, MAX_DESCRIPTOR_LIST_LEN,
    MAX_SEGMENT_DESCRIPTORS,
};

/// About this many bytes are read and then written.
const STEP: u64 = 1 << 20;

/// One side of a segment that has been checked.
struct Side {
    peer: Box<dyn Peer>,
    name: u64,
    lba: u64,
    block_length: u64,
}

impl Side {
    /// The blocks that hold these bytes of the segment.
    fn blocks(&self, bytes: Extent) -> Extent {
        Extent::new(self.lba + bytes.lba / self.block_length, bytes.blocks / self.block_length)
    }
}

/// A segment's source and destination, and its bytes.
type Plan = (Side, Side, u64);

pub fn extended_copy(context: &mut Context) -> Answer {
    let len = context.cdb.size(10..=13);
    if len == 0 {
        return Ok(Next::Done);
    } else if len < HEADER_LEN {
        return Err(sense::PARAMETER_LIST_LENGTH_ERROR.in_cdb(10).into());
    }
    let header = context.parameters(HEADER_LEN)?;
    // An earlier copy's result must not pass for that of one which is refused.
    if let Ok(Some(id)) = copy_list::list_id(&header) {
        context.unit.copies.forget(context.nexus, id.number);
    }
    let len = copy_list::announced_len(&header, len)?;
    let list = context.parameters(len)?;
    // The initiator may have changed the header meanwhile.
    copy_list::announced_len(&list, len)?;
    let CopyList { id: list_id, segments } = copy_list::parse(&list)?;
    let (task, own) = (context.id, context.unit.kept().identity.name());
    Next::finish_with(move |worker| {
        // Nothing is copied unless every segment can be.
        let plans = (0..).zip(&segments).map(|(number, segment)| {
            plan(worker, own, segment).map_err(|sense| sense.command_specific(number))
        });
        let plans: Vec<Plan> = plans.collect::<Result<_, _>>()?;
        worker.drive.unit().copies.begin(task, worker.task.nexus, list_id)?;
        let (mut progress, mut outcome) = (Progress::default(), Ok(()));
        worker.drive.delegate(&mut || {
            outcome = plans.iter().try_for_each(|plan| copy(worker, task, plan, &mut progress))
        });
        worker.drive.unit().copies.update(task, Progress { outcome: Some(outcome), ..progress });
        Ok(outcome?)
    })
}

fn plan(worker: &Worker, own: u64, segment: &Segment) -> Result<Plan, Sense> {
    let [source, destination] = segment.ends.map(|(cscd, lba)| {
        let (name, (at, claimed)) = match cscd {
            Cscd::Own => (own, (0, 0)),
            Cscd::Named { name, block_length } => (name, block_length),
            Cscd::Unknown => return Err(sense::COPY_TARGET_DEVICE_NOT_REACHABLE),
            Cscd::Missing => return Err(sense::UNREACHABLE_COPY_TARGET),
        };
        let peer = worker.drive.peer(name).ok_or(sense::COPY_TARGET_DEVICE_NOT_REACHABLE)?;
        let (capacity, block_length) = peer.geometry();
        if claimed != 0 && claimed != block_length {
            return Err(invalid_parameter(at));
        }
        Ok((Side { peer, name, lba, block_length }, capacity))
    });
    let sides = [source?, destination?];
    let bytes = segment.blocks * sides[usize::from(segment.counts_destination)].0.block_length;
    for (side, capacity) in &sides {
        if !bytes.is_multiple_of(side.block_length) {
            return Err(sense::UNEXPECTED_INEXACT_SEGMENT);
        } else if side.lba.saturating_add(bytes / side.block_length) > *capacity {
            return Err(sense::COPY_ABORTED);
        }
    }
    let [(source, _), (destination, _)] = sides;
    Ok((source, destination, bytes))
}

fn copy(
    worker: &Worker,
    task: TaskId,
    (source, destination, bytes): &Plan,
    progress: &mut Progress,
) -> Result<(), Sense> {
    let (nexus, number, mut left) = (worker.task.nexus, progress.segments, *bytes);
    progress.segments += 1;
    let common = (1..)
        .map(|blocks| blocks * source.block_length)
        .find(|bytes| bytes.is_multiple_of(destination.block_length));
    let mut steps: Vec<Extent> =
        Extent::new(0, *bytes).split(STEP.next_multiple_of(common.unwrap_or(1))).collect();
    // Where the two overlap, each block is read before it is overwritten.
    if source.name == destination.name
        && (source.lba..source.blocks(Extent::new(0, *bytes)).end()).contains(&destination.lba)
    {
        steps.reverse();
    }
    for step in steps {
        worker.drive.unit().copies.update(task, *progress);
        let data = source
            .peer
            .read(nexus, source.blocks(step), step.blocks)
            .filter(|_| !worker.is_aborted());
        if !data.is_some_and(|data| destination.peer.write(nexus, destination.blocks(step), data)) {
            let residual = left / destination.block_length;
            return Err(sense::THIRD_PARTY_DEVICE_FAILURE
                .information(residual)
                .command_specific(number.into()));
        }
        (left, progress.bytes) = (left - step.blocks, progress.bytes + step.blocks);
    }
    Ok(())
}

/// Answers about the copy that the CDB names. Its result goes once the initiator has all that `ends` it.
fn report(
    context: &mut Context,
    describe: impl FnOnce(&Context, Progress) -> (Vec<u8>, bool),
) -> Answer {
    let (nexus, number, allocation_length) =
        (context.nexus, context.cdb[2], context.cdb.size(10..=13));
    let progress = context.unit.copies.progress(nexus, number).ok_or(invalid_cdb(2))?;
    let (data, ends) = describe(context, progress);
    let is_whole = data.len() <= allocation_length;
    context.reply(&with_length(data, 0..=3), allocation_length)?;
    if ends && is_whole {
        context.unit.copies.forget(nexus, number);
    }
    Ok(Next::Done)
}

pub fn copy_status(context: &mut Context) -> Answer {
    report(context, |_, Progress { segments, bytes, outcome }| {
        let mut data = vec![0; 12];
        data[4] = outcome.map_or(0x00, |outcome| if outcome.is_ok() { 0x01 } else { 0x02 });
        put(&mut data, 5..=6, segments);
        // In bytes, or else in KiB.
        data[7] = (bytes > u32::MAX.into()).into();
        let count = bytes >> (10 * data[7]);
        put(&mut data, 8..=11, count);
        (data, outcome == Some(Ok(())))
    })
}

pub fn failed_segment_details(context: &mut Context) -> Answer {
    report(context, |context, progress| match progress.outcome {
        Some(Err(sense)) => {
            let (mut data, sense) = (vec![0; 60], context.unit.encode(sense));
            data[56] = Status::CheckCondition as u8;
            data.extend(sense.as_bytes());
            (with_length(data, 58..=59), true)
        }
        _ => (vec![0; 4], false),
    })
}

pub fn operating_parameters(context: &mut Context) -> Answer {
    let mut data = vec![0; 44];
    // SNLID.
    data[4] = 0x01;
    put(&mut data, 8..=9, MAX_CSCD_DESCRIPTORS);
    put(&mut data, 10..=11, MAX_SEGMENT_DESCRIPTORS);
    put(&mut data, 12..=15, MAX_DESCRIPTOR_LIST_LEN);
    data[35..=36].fill(MAX_CONCURRENT_COPIES);
    data.extend([BLOCK_TO_BLOCK, IDENTIFICATION]);
    context.reply(&with_length(with_length(data, 43..=43), 0..=3), context.cdb.size(10..=13))
}
