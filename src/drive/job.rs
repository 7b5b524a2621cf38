//! Runs the job of a command, without holding the drive's lock during I/O.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::inner::{DriveInner, ManagerGuard};
use super::sync_queue::UnsyncedWrite;
use crate::commands::job::{Job, NextStep};
use crate::commands::job_context::{DriveAccess, Durability, JobContext};
use crate::commands::job_error::JobError;
use crate::image::Wait;
use crate::scsi::target::BlockingHook;
use crate::tasks::manager::StartedJob;
use crate::unit::defects::BlockOperation;

impl StartedJob {
    /// Runs the job, passes its result to the task manager, and returns with the drive's lock held. If the job would
    /// block and `wait` forbids that, returns `Err(self)` so that the caller can run the job again later.
    pub(super) fn execute<'a>(
        self,
        inner: &'a Arc<DriveInner>,
        wait: Wait,
        hook: BlockingHook,
    ) -> Result<ManagerGuard<'a>, Self> {
        let reader = || inner.image.reader(wait).map_err(JobError::from);
        let writer = || inner.image.writer(wait).map_err(JobError::from);
        // The count of write-back errors before this job writes. `reported_errors` counts only those already reported.
        let errors_before =
            (!matches!(self.job, Job::Read(_))).then(|| inner.image.error_sequence());
        let transfer_result = match &self.job {
            Job::Read(transfer) => reader().and_then(|reader| transfer.read(&reader, &self.task)),
            Job::Write(transfer, _) => {
                let mut written = Ok(());
                hook(&mut || {
                    written = writer().and_then(|writer| transfer.write(&writer, &self.task))
                });
                written
            }
            Job::Closure(_) if wait == Wait::Never => return Err(self),
            Job::Closure(_) => Ok(()),
        };
        if wait == Wait::Never
            && matches!(&transfer_result, Err(JobError::Io(error)) if error.kind() == ErrorKind::WouldBlock)
        {
            return Err(self);
        }
        let Self { id, task, job, cancel, reported_errors } = self;
        // A job that did not wait was quick, so the time at which it started is accurate enough.
        let lock = || if wait == Wait::Never { inner.lock_without_clock() } else { inner.lock() };
        let (mut manager, result, durability) = match job {
            Job::Closure(work) => {
                let (cancel, (recovered_error, has_unsynced_writes)) =
                    (cancel.as_deref(), Default::default());
                let context = JobContext {
                    drive: &**inner,
                    task: &task,
                    cancel,
                    has_unsynced_writes,
                    recovered_error,
                };
                let result =
                    work(&context).map(|next| match (next, context.recovered_error.get()) {
                        (NextStep::Done, Some(sense)) => NextStep::EndWith(sense.into()),
                        (next, _) => next,
                    });
                (lock(), result, context.has_unsynced_writes.get().then_some(Durability::Cached))
            }
            Job::Read(_) | Job::Write(..) if transfer_result.is_err() => {
                (lock(), transfer_result.map(|()| NextStep::Done), None)
            }
            Job::Read(transfer) => {
                let mut manager = lock();
                manager.unit.count_blocks(BlockOperation::Read, transfer.extent);
                (manager, Ok(NextStep::Done), None)
            }
            Job::Write(transfer, durability) => {
                let mut manager = lock();
                manager.unit.count_write(transfer.extent, task.cdb.group_number());
                (manager, Ok(NextStep::Done), Some(durability))
            }
        };
        let Some((durability, errors_before)) = durability.zip(errors_before) else {
            manager.end_job(id, task, result);
            return Ok(manager);
        };
        // WCE is read only now, because a MODE SELECT may have cleared it during the write.
        let must_sync = durability == Durability::Forced || !manager.unit.allows_unflushed_writes();
        match result {
            Ok(next) if must_sync && inner.image.syncs() => {
                drop(manager);
                let needs_thread =
                    inner.sync_queue.lock().push(UnsyncedWrite { id, task, next, errors_before });
                // With a simulated clock, the syncing loop runs on this thread. A copy that the loop
                // has started would wait for it forever, so each write runs the loop itself.
                if needs_thread || inner.clock.is_simulated() {
                    inner.spawn(|inner| while inner.sync_queued_writes() {});
                }
                Ok(lock())
            }
            result => {
                manager.unit.on_unflushed_write(task.nexus, reported_errors);
                manager.end_job(id, task, result);
                Ok(manager)
            }
        }
    }
}

impl DriveInner {
    /// Syncs once, and completes the writes that were waiting. Returns false if there were none.
    fn sync_queued_writes(self: &Arc<Self>) -> bool {
        let writes = self.sync_queue.lock().take();
        let Some(newest_errors) = writes.iter().map(|write| write.errors_before).max() else {
            return false;
        };
        let synced = self.sync_write(newest_errors);
        // An older write may have been lost before the newest began.
        let result_of = |write: &UnsyncedWrite| match &synced {
            Ok(()) => {
                self.mark_errors_reported(self.image.check_writeback_errors(write.errors_before))
            }
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        };
        let results: Vec<io::Result<()>> = writes.iter().map(result_of).collect();
        self.with_manager(|manager| {
            for (UnsyncedWrite { id, task, next, .. }, result) in writes.into_iter().zip(results) {
                manager.end_job(id, task, result.map(|()| next).map_err(Into::into));
            }
        });
        true
    }
}
