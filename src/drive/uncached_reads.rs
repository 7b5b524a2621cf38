//! Reads that have missed the page cache. The first attempt has started the disk I/O, so a thread that is polling
//! anyway retries them. That is far cheaper than waking a pool thread to wait for each read.

use std::sync::Arc;
use std::time::Duration;

use super::inner::DriveInner;
use crate::commands::job::Job;
use crate::image::Wait;
use crate::scsi::target::run_directly;
use crate::tasks::manager::StartedJob;

/// A read that has not succeeded after this time moves to a pool thread.
const MAX_RETRY_TIME: Duration = Duration::from_millis(1);

impl DriveInner {
    /// Takes over a job that would block. A read is retried later, and any other job moves to a pool thread.
    pub(super) fn defer(self: &Arc<Self>, run: StartedJob) {
        if matches!(run.job, Job::Read(_)) && !self.clock.is_simulated() {
            self.uncached_reads.lock().push((self.clock.now(), run));
        } else {
            self.run_in_background(run);
        }
    }

    fn run_in_background(self: &Arc<Self>, run: StartedJob) {
        self.spawn(|inner| drop(run.execute(inner, Wait::Allowed, &mut run_directly)));
    }

    /// Retries each uncached read. Returns true if there were any. `now` is the time on the drive's clock.
    pub(super) fn retry_uncached_reads(self: &Arc<Self>, now: Duration) -> bool {
        let reads = std::mem::take(&mut *self.uncached_reads.lock());
        let had_reads = !reads.is_empty();
        for (first_try, run) in reads {
            match run.execute(self, Wait::Never, &mut run_directly) {
                Ok(manager) => self.run_ready_work(manager, None),
                Err(run) if now > first_try + MAX_RETRY_TIME => self.run_in_background(run),
                Err(run) => self.uncached_reads.lock().push((first_try, run)),
            }
        }
        had_reads
    }

    /// Moves all uncached reads to pool threads. This is needed when no thread may be polling.
    pub(super) fn move_uncached_reads_to_pool(self: &Arc<Self>) {
        let reads = std::mem::take(&mut *self.uncached_reads.lock());
        reads.into_iter().for_each(|(_, run)| self.run_in_background(run));
    }
}
