//! EXTENDED COPY (LID1) (SPC-4 5.17, 6.5).

use std::mem::offset_of;

use super::context::HandlerContext;
use super::copy_list::{self, CopyEndpoint, CopyList, Cscd, HEADER_LEN};
use super::copy_manager::CopyManager;
use super::job::{HandlerResult, NextStep};
use crate::image::Format;
use crate::pages::vpd;
use crate::scsi::wire::primary_cdbs::CopyCdb;
use crate::scsi::{CommandResult, Extent, ScsiStatus, Task, sense};
use crate::state::copy::{CopyOutcome, CopyProgress};
use crate::unit::Unit;

pub fn extended_copy(context: &mut HandlerContext) -> HandlerResult {
    let len = copy_list::cdb_length(&context.cdb);
    if len == 0 {
        return Ok(NextStep::Done);
    } else if len < HEADER_LEN {
        return Err(sense::PARAMETER_LIST_LENGTH_ERROR.in_cdb(offset_of!(CopyCdb, length)).into());
    }
    let header = context.read_data_out(HEADER_LEN)?;
    // If this copy is rejected, the initiator must not mistake an earlier copy's result for its result.
    if let Ok(Some(id)) = copy_list::list_id(&header) {
        context.unit.discard_copy_status(context.nexus, id.number);
        context.unit.discard_copy_details(context.nexus, id.number);
    }
    let list = copy_list::parse(&context.read_data_out(copy_list::announced_len(&header, len)?)?)?;
    let task = context.id;
    Ok(NextStep::run_job(move |job| {
        job.drive.unit().begin_copy(task, job.task.nexus, list.id)?;
        let (mut manager, mut result) = (CopyManager::new(job, task), Ok(()));
        job.drive.run_on_peers(&mut || result = manager.copy_all(&list.segments));
        let mut unit = job.drive.unit();
        let (outcome, next) = match result {
            Ok(()) => (CopyOutcome::Completed, NextStep::Done),
            Err(_) if job.is_aborted() => (
                CopyOutcome::Failed(ScsiStatus::TaskAborted, None),
                NextStep::EndWith(CommandResult::ABORTED),
            ),
            Err(failure) => {
                let data = failure.with_forwarded(unit.encode_sense(failure.sense));
                let outcome = CopyOutcome::Failed(ScsiStatus::CheckCondition, Some(data));
                (outcome, NextStep::EndWithSenseData(Box::new((failure.sense, data))))
            }
        };
        unit.update_copy(task, CopyProgress { outcome, ..manager.progress });
        // libiscsi expects no status for a copy whose first segment was refused. SPC-4 6.25 leaves
        // it to the vendor how long a status is kept.
        if let Some(id) = list.id.filter(|_| !manager.has_started && !list.segments.is_empty()) {
            unit.discard_copy_status(job.task.nexus, id.number);
        }
        Ok(next)
    }))
}

/// Parses the list of a command that has not started yet. `None` if the list is invalid.
fn peek(task: &Task) -> Option<CopyList> {
    let sent = copy_list::cdb_length(&task.cdb).min(task.data_out.len());
    if sent < HEADER_LEN {
        return None;
    }
    let mut list = vec![0; HEADER_LEN];
    task.data_out.read(0, &mut list);
    list.resize(copy_list::announced_len(&list, sent).ok()?, 0);
    task.data_out.read(HEADER_LEN, &mut list[HEADER_LEN..]);
    copy_list::parse(&list).ok()
}

/// The blocks of `unit` that a copy may touch, each range with whether the copy writes it. The task
/// set needs them to keep commands in order.
#[cold]
pub fn local_extents(unit: &Unit, task: &Task) -> Vec<(Extent, bool)> {
    // The ranges are upper bounds. This length in bytes stands in for two unknown ones: the block length of another
    // drive if the list does not state it, and the partial block that a segment with the CAT bit leaves for the next.
    const LONGEST_BLOCK: u64 = Format::MAX_RECORD_LEN as u64;
    let segments = peek(task).map(|list| list.segments).unwrap_or_default();
    let own_length = u64::from(unit.medium().format().block_length);
    let is_own = |end: &CopyEndpoint| match &end.cscd {
        Cscd::Named(designator) => vpd::has_designator(unit, designator),
        cscd => *cscd == Cscd::Own,
    };
    let (mut ranges, mut left_over) = (Vec::new(), 0);
    for segment in segments {
        let counted = if segment.counts_destination { segment.destination } else { segment.source };
        let length = match counted.block_length {
            _ if is_own(&counted) => own_length,
            0 => LONGEST_BLOCK,
            stated => stated,
        };
        let blocks = (segment.blocks * length + left_over).div_ceil(own_length);
        for (end, writes) in [(segment.source, false), (segment.destination, true)] {
            ranges.extend(is_own(&end).then(|| (Extent::new(end.lba, blocks), writes)));
        }
        left_over = if segment.concatenates { LONGEST_BLOCK } else { 0 };
    }
    ranges
}
