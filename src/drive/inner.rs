//! The drive's lock, and what happens under it and around it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::clock::{Clock, nanos};
use super::sync_queue::SyncQueue;
use super::thread_pool::Pool;
use crate::commands::job::Job;
use crate::commands::worker::Backing;
use crate::error::{AtPath, Result};
use crate::image::{Image, Wait};
use crate::scsi::target::{BlockingHook, run_directly};
use crate::tasks::manager::{Run, TaskManager};
use crate::unit::Unit;

/// What the threads that work for a drive share. Its locks are taken in the order of the fields.
pub(super) struct Core {
    /// Holding this also lets one power change, snapshot or close happen at a time.
    pub(super) closed: Mutex<bool>,
    /// Keeps saves in order, so that an older state cannot overwrite a newer.
    pub(super) saving: Mutex<()>,
    pub(super) manager: Mutex<TaskManager>,
    /// Signalled when no job or background job is running.
    pub(super) settled: Condvar,
    pub(super) image: Image,
    pub(super) clock: Clock,
    pub(super) pool: Pool,
    /// The reads that have missed the page cache, each with the time of its first try.
    pub(super) cold: Mutex<Vec<(Duration, Run)>>,
    pub(super) sync_queue: Mutex<SyncQueue>,
    /// When the next timer runs out, and when the observer expects that, in nanoseconds.
    pub(super) due: AtomicU64,
    pub(super) promised: AtomicU64,
    pub(super) itself: Weak<Core>,
    /// Lists the drives of its shelf.
    pub(super) neighbours: OnceLock<Box<dyn Fn() -> Vec<Arc<Core>> + Send + Sync>>,
}

pub(super) type Locked<'a> = MutexGuard<'a, TaskManager>;

impl Core {
    /// Takes the lock, and brings the drive up to the present.
    pub(super) fn lock(&self) -> Locked<'_> {
        let mut manager = self.manager.lock();
        manager.catch_up(self.clock.now());
        manager
    }

    /// Takes the lock without the cost of reading the clock, unless the time matters to someone.
    pub(super) fn lock_untimed(&self) -> Locked<'_> {
        let mut manager = self.manager.lock();
        if manager.minds_the_time() {
            manager.catch_up(self.clock.now());
        }
        manager
    }

    /// Changes the drive, and sets going whatever follows from that.
    pub(super) fn with<T>(self: &Arc<Self>, change: impl FnOnce(&mut TaskManager) -> T) -> T {
        let mut manager = self.lock();
        let result = change(&mut manager);
        self.proceed(manager, None);
        self.rearm();
        result
    }

    pub(super) fn with_unit<T>(self: &Arc<Self>, change: impl FnOnce(&mut Unit) -> T) -> T {
        self.with(|manager| change(&mut manager.unit))
    }

    /// Starts every task and background job that can start. What needs no waiting happens on this thread,
    /// and with `cover` plain writes do too.
    pub(super) fn proceed<'a>(
        self: &'a Arc<Self>,
        mut manager: Locked<'a>,
        mut hook: Option<BlockingHook>,
    ) {
        loop {
            if let Some(run) = manager.dispatch() {
                drop(manager);
                let ended = match (&run.job, &mut hook) {
                    (Job::Write(..), None) => Err(run),
                    (_, None) => run.execute(self, Wait::Never, &mut run_directly),
                    (_, Some(hook)) => run.execute(self, Wait::Never, hook),
                };
                manager = ended.unwrap_or_else(|run| {
                    self.defer(run);
                    self.lock_untimed()
                });
            } else if let Some(job) = manager.start_background_job() {
                drop(manager);
                self.in_background(|core| {
                    core.run_background_job(job);
                    core.lock().end_background_job();
                });
                manager = self.lock_untimed();
            } else if !manager.review_timers() {
                break;
            }
        }
        if self.due.load(Ordering::Relaxed) != nanos(manager.due()) {
            self.due.store(nanos(manager.due()), Ordering::SeqCst);
        }
        if !manager.is_busy() {
            self.settled.notify_all();
        }
    }

    /// Runs `work` on the pool or, so that a simulation repeats exactly, at once.
    pub(super) fn in_background(self: &Arc<Self>, work: impl FnOnce(&Arc<Core>) + Send + 'static) {
        if self.clock.is_simulated() {
            return work(self);
        }
        let core = self.clone();
        self.pool.spawn(Box::new(move || {
            work(&core);
            core.with(|_| ());
        }));
    }

    /// Gets a flash model that has just been loaded ready for writes.
    pub(super) fn build_reverse_map(&self) {
        let builder = self.manager.lock().unit.flash().reverse_map_builder();
        builder.into_iter().for_each(|builder| self.pool.spawn(Box::new(move || builder.run())));
    }

    pub(super) fn rearm(self: &Arc<Self>) {
        self.hand_over_cold_reads();
        let due = self.due.load(Ordering::SeqCst);
        if due < self.promised.load(Ordering::SeqCst) {
            self.promised.store(due, Ordering::SeqCst);
            if let Some(observer) = &self.manager.lock().observer {
                observer.wake();
            }
        }
    }

    pub(super) fn has_timer(&self) -> bool {
        self.due.load(Ordering::SeqCst) != u64::MAX
    }

    /// Waits until no job or background job is running.
    pub(super) fn settle(self: &Arc<Self>) -> Locked<'_> {
        let mut manager = self.lock();
        while manager.is_busy() {
            self.settled.wait_for(&mut manager, Duration::from_millis(1));
            // Nobody polls a drive that has been pulled out.
            MutexGuard::unlocked(&mut manager, || self.hand_over_cold_reads());
        }
        manager
    }

    /// Waits until no background job is left, without waiting for a pause in the commands.
    pub(super) fn finish_background_jobs(self: &Arc<Self>) {
        while self.with(|manager| manager.has_background_jobs()) {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Lets `commit` put the drive's state in the image. The caller holds `saving`.
    pub(super) fn commit<E>(
        &self,
        with_flash: bool,
        commit: impl FnOnce(crate::image::Contents) -> Result<(), E>,
    ) -> Result<(), E> {
        let contents = self.unit().begin_save(with_flash);
        let committed = commit(contents);
        let mut unit = self.unit();
        match committed {
            Ok(()) => unit.on_saved(with_flash),
            Err(_) => unit.on_save_failed(),
        }
        committed
    }

    /// Fails if the host has lost writes that nobody has been told of.
    pub(super) fn check_losses(&self) -> Result<()> {
        let reported = self.unit().unflushed_writes().reported_errors();
        self.telling(self.image.check_losses(reported)).at(self.image.path())
    }

    /// Passes on a result whose failure tells someone of the host's losses.
    pub(super) fn telling<T, E>(&self, result: Result<T, E>) -> Result<T, E> {
        result.inspect_err(|_| self.unit().on_errors_reported(self.image.losses()))
    }
}
