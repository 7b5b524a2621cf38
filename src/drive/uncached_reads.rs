//! Reads that have missed the page cache. The first try has set the disk going, so a thread that polls
//! anyway tries them again, which is far cheaper than waking a thread to wait for each.

use std::sync::Arc;
use std::time::Duration;

use super::inner::Core;
use crate::commands::job::Job;
use crate::image::Wait;
use crate::scsi::target::run_directly;
use crate::tasks::manager::Run;

/// A read that takes longer than this gets a thread after all.
const PATIENCE: Duration = Duration::from_millis(1);

impl Core {
    /// Takes a job that would have had to wait.
    pub(super) fn defer(self: &Arc<Self>, run: Run) {
        if matches!(run.job, Job::Read(_)) && !self.clock.is_simulated() {
            self.cold.lock().push((self.clock.now(), run));
        } else {
            self.run_in_background(run);
        }
    }

    fn run_in_background(self: &Arc<Self>, run: Run) {
        self.in_background(|core| drop(run.execute(core, Wait::Allowed, &mut run_directly)));
    }

    /// Tries each cold read again, and says whether there were any.
    pub(super) fn retry_cold_reads(self: &Arc<Self>, now: Duration) -> bool {
        let reads = std::mem::take(&mut *self.cold.lock());
        let any = !reads.is_empty();
        for (since, run) in reads {
            match run.execute(self, Wait::Never, &mut run_directly) {
                Ok(manager) => self.proceed(manager, None),
                Err(run) if now > since + PATIENCE => self.run_in_background(run),
                Err(run) => self.cold.lock().push((since, run)),
            }
        }
        any
    }

    /// Gives each cold read a thread, because nobody may be polling.
    pub(super) fn hand_over_cold_reads(self: &Arc<Self>) {
        let reads = std::mem::take(&mut *self.cold.lock());
        reads.into_iter().for_each(|(_, run)| self.run_in_background(run));
    }
}
