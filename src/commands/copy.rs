//! EXTENDED COPY (LID1) (SPC-4 5.17, 6.5).

use super::context::Context;
use super::copy_list::{self, HEADER_LEN};
use super::copy_manager::CopyManager;
use super::job::{Answer, Next};
use crate::scsi::{Ending, Status, sense};
use crate::state::copy::{Outcome, Progress};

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
        context.unit.copies.discard_status(context.nexus, id.number);
        context.unit.copies.discard_details(context.nexus, id.number);
    }
    let list = copy_list::parse(&context.parameters(copy_list::announced_len(&header, len)?)?)?;
    let task = context.id;
    Ok(Next::work(move |worker| {
        worker.drive.unit().copies.begin(task, worker.task.nexus, list.id)?;
        let (mut manager, mut result) = (CopyManager::new(worker, task), Ok(()));
        worker.drive.delegate(&mut || result = manager.copy_all(&list.segments));
        let mut unit = worker.drive.unit();
        let (outcome, next) = match result {
            Ok(()) => (Outcome::Completed, Next::Done),
            Err(_) if worker.is_aborted() => {
                (Outcome::Failed(Status::TaskAborted, None), Next::End(Ending::ABORTED))
            }
            Err(failure) => {
                let data = failure.with_forwarded(unit.encode(failure.sense));
                let outcome = Outcome::Failed(Status::CheckCondition, Some(data));
                (outcome, Next::EndWithSenseData(Box::new((failure.sense, data))))
            }
        };
        unit.copies.update(task, Progress { outcome, ..manager.progress });
        Ok(next)
    }))
}
