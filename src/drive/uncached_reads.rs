//! Reads that have missed the page cache. The first try has set the disk going, so a thread that polls
//! anyway tries them again, which is far cheaper than waking a thread to wait for each.

use std::sync::Arc;
use std::time::Duration;

use super::inner::DriveInner;
use crate::commands::job::Job;
use crate::image::Wait;
use crate::scsi::target::run_directly;
use crate::tasks::manager::Run;

/// A read that takes longer than this gets a thread after all.
const MAX_RETRY_TIME: Duration = Duration::from_millis(1);

impl DriveInner {
    /// Takes a job that would have had to wait.
    pub(super) fn defer(self: &Arc<Self>, run: Run) {
        if matches!(run.job, Job::Read(_)) && !self.clock.is_simulated() {
            self.uncached_reads.lock().push((self.clock.now(), run));
        } else {
            self.run_in_background(run);
        }
    }

    fn run_in_background(self: &Arc<Self>, run: Run) {
        self.spawn(|inner| drop(run.execute(inner, Wait::Allowed, &mut run_directly)));
    }

    /// Tries each cold read again, and says whether there were any.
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

    /// Gives each cold read a thread, because nobody may be polling.
    pub(super) fn move_uncached_reads_to_pool(self: &Arc<Self>) {
        let reads = std::mem::take(&mut *self.uncached_reads.lock());
        reads.into_iter().for_each(|(_, run)| self.run_in_background(run));
    }
}
