//! Running a job, without the drive's lock.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::inner::{Core, Locked};
use super::sync_queue::UnsyncedWrite;
use crate::commands::failure::Failure;
use crate::commands::job::{Job, Next};
use crate::commands::worker::{Backing, Durability, Worker};
use crate::image::Wait;
use crate::scsi::target::BlockingHook;
use crate::tasks::manager::Run;
use crate::unit::defects::BlockOperation;

impl Run {
    /// Runs the job and finishes the task. If that would mean waiting against `wait`, the run comes
    /// back untouched.
    pub(super) fn execute<'a>(
        self,
        core: &'a Arc<Core>,
        wait: Wait,
        hook: BlockingHook,
    ) -> Result<Locked<'a>, Self> {
        let blocks = || core.image.blocks(wait).map_err(Failure::from);
        let writer = || core.image.writer(wait).map_err(Failure::from);
        let losses = (!matches!(self.job, Job::Read(_))).then(|| core.image.losses());
        let moved = match &self.job {
            Job::Read(transfer) => blocks().and_then(|blocks| transfer.read(&blocks, &self.task)),
            Job::Write(transfer, _) => {
                let mut written = Ok(());
                hook(&mut || written = writer().and_then(|it| transfer.write(&it, &self.task)));
                written
            }
            Job::Work(_) if wait == Wait::Never => return Err(self),
            Job::Work(_) => Ok(()),
        };
        if wait == Wait::Never
            && matches!(&moved, Err(Failure::Host(error)) if error.kind() == ErrorKind::WouldBlock)
        {
            return Err(self);
        }
        let Self { id, task, job, cancel, since } = self;
        // After a copy to or from the page cache, the time of the start is near enough.
        let lock = || if wait == Wait::Never { core.lock_untimed() } else { core.lock() };
        let (mut manager, result, written) = match job {
            Job::Work(work) => {
                let (cancel, (report, has_unsynced_writes)) =
                    (cancel.as_deref(), Default::default());
                let worker =
                    Worker { drive: &**core, task: &task, cancel, has_unsynced_writes, report };
                let result = work(&worker).map(|next| match (next, worker.report.get()) {
                    (Next::Done, Some(sense)) => Next::End(sense.into()),
                    (next, _) => next,
                });
                (lock(), result, worker.has_unsynced_writes.get().then_some(Durability::Cached))
            }
            Job::Read(_) | Job::Write(..) if moved.is_err() => {
                (lock(), moved.map(|()| Next::Done), None)
            }
            Job::Read(transfer) => {
                let mut manager = lock();
                manager.unit.count_blocks(BlockOperation::Read, transfer.extent);
                (manager, Ok(Next::Done), None)
            }
            Job::Write(transfer, durability) => {
                let mut manager = lock();
                manager.unit.count_write(transfer.extent, task.cdb.group_number());
                (manager, Ok(Next::Done), Some(durability))
            }
        };
        let Some((durability, losses)) = written.zip(losses) else {
            manager.end_job(id, task, result);
            return Ok(manager);
        };
        // WCE is read only now, because a MODE SELECT may have cleared it during the write.
        let must_sync = durability == Durability::Forced || !manager.unit.allows_unflushed_writes();
        match result {
            Ok(next) if must_sync && core.image.syncs() => {
                drop(manager);
                let needs_thread =
                    core.sync_queue.lock().push(UnsyncedWrite { id, task, next, losses });
                // With a simulated clock, the syncing loop runs on this thread. A copy that the loop
                // has started would wait for it forever, so each write runs the loop itself.
                if needs_thread || core.clock.is_simulated() {
                    core.in_background(|core| while core.sync_queued_writes() {});
                }
                Ok(lock())
            }
            result => {
                manager.unit.on_unflushed_write(task.nexus, since);
                manager.end_job(id, task, result);
                Ok(manager)
            }
        }
    }
}

impl Core {
    /// Syncs once, and completes the writes that were waiting. Returns false if there were none.
    fn sync_queued_writes(self: &Arc<Self>) -> bool {
        let writes = self.sync_queue.lock().take();
        let Some(newest) = writes.iter().map(|write| write.losses).max() else { return false };
        let synced = self.force(newest);
        // An older write may have been lost before the newest began.
        let result_of = |write: &UnsyncedWrite| match &synced {
            Ok(()) => self.telling(self.image.check_losses(write.losses)),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        };
        let results: Vec<io::Result<()>> = writes.iter().map(result_of).collect();
        self.with(|manager| {
            for (UnsyncedWrite { id, task, next, .. }, result) in writes.into_iter().zip(results) {
                manager.end_job(id, task, result.map(|()| next).map_err(Into::into));
            }
        });
        true
    }
}
