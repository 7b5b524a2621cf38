//! The state that a drive's threads share, and the loop that starts tasks and background jobs.
//!
//! A job is the part of a command that runs without the drive's lock, such as its I/O. A background job is work that
//! runs outside any command, such as a save. The shelf is the set of drives of one server.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::clock::{Clock, to_nanos};
use super::sync_queue::SyncQueue;
use super::thread_pool::ThreadPool;
use crate::commands::job::Job;
use crate::commands::job_context::DriveAccess;
use crate::error::{AtPath, Result};
use crate::image::{Image, Wait};
use crate::scsi::target::{BlockingHook, run_directly};
use crate::tasks::manager::{StartedJob, TaskManager};
use crate::unit::Unit;

/// The state that all threads of a drive share. A thread takes the locks in the order of the fields.
pub(super) struct DriveInner {
    /// Whether the drive is closed. This lock also serialises power changes, snapshots and closing.
    pub(super) closed: Mutex<bool>,
    /// Keeps saves in order, so that an older state cannot overwrite a newer.
    pub(super) save_lock: Mutex<()>,
    /// This is "the drive's lock". It protects the task set and the logical unit.
    pub(super) manager: Mutex<TaskManager>,
    /// Signalled when no job or background job is running.
    pub(super) idle: Condvar,
    pub(super) image: Image,
    pub(super) clock: Clock,
    pub(super) pool: ThreadPool,
    /// The reads that have missed the page cache, each with the time of its first attempt.
    pub(super) uncached_reads: Mutex<Vec<(Duration, StartedJob)>>,
    pub(super) sync_queue: Mutex<SyncQueue>,
    /// When the next timer expires, on the drive's clock. `u64::MAX` means that no timer is running.
    pub(super) next_timer_nanos: AtomicU64,
    /// When the server's event loop plans to run the timers next. If a timer expires earlier, it must be woken.
    pub(super) wakeup_nanos: AtomicU64,
    pub(super) weak_self: Weak<DriveInner>,
    /// Lists the drives of the same shelf, for EXTENDED COPY.
    pub(super) shelf_drives: OnceLock<Box<dyn Fn() -> Vec<Arc<DriveInner>> + Send + Sync>>,
}

pub(super) type ManagerGuard<'a> = MutexGuard<'a, TaskManager>;

impl DriveInner {
    /// Takes the drive's lock, and runs the timers that have expired.
    pub(super) fn lock(&self) -> ManagerGuard<'_> {
        let mut manager = self.manager.lock();
        manager.advance_to(self.clock.now());
        manager
    }

    /// Takes the drive's lock. To save time, this reads the clock only if a trace, a fault rule or the like needs
    /// it.
    pub(super) fn lock_without_clock(&self) -> ManagerGuard<'_> {
        let mut manager = self.manager.lock();
        if manager.needs_exact_time() {
            manager.advance_to(self.clock.now());
        }
        manager
    }

    /// Calls `change` under the drive's lock, and then starts the work that has become ready.
    pub(super) fn with_manager<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut TaskManager) -> T,
    ) -> T {
        let mut manager = self.lock();
        let result = change(&mut manager);
        self.run_ready_work(manager, None);
        self.stop_polling();
        result
    }

    pub(super) fn with_unit<T>(self: &Arc<Self>, change: impl FnOnce(&mut Unit) -> T) -> T {
        self.with_manager(|manager| change(&mut manager.unit))
    }

    /// Starts every task and background job that is ready. A job that does not have to wait runs on this thread. A
    /// plain write runs on this thread only if there is a `hook`.
    pub(super) fn run_ready_work<'a>(
        self: &'a Arc<Self>,
        mut manager: ManagerGuard<'a>,
        mut hook: Option<BlockingHook>,
    ) {
        loop {
            if let Some(run) = manager.dispatch() {
                drop(manager);
                // `Err` returns a job that must be deferred, because it would block this thread.
                let result = match (&run.job, &mut hook) {
                    (Job::Write(..), None) => Err(run),
                    (_, None) => run.execute(self, Wait::Never, &mut run_directly),
                    (_, Some(hook)) => run.execute(self, Wait::Never, hook),
                };
                manager = result.unwrap_or_else(|run| {
                    self.defer(run);
                    self.lock_without_clock()
                });
            } else if let Some(job) = manager.start_background_job() {
                drop(manager);
                self.spawn(|inner| {
                    inner.run_background_job(job);
                    inner.lock().end_background_job();
                });
                manager = self.lock_without_clock();
            } else if !manager.run_timers_if_stale() {
                break;
            }
        }
        if self.next_timer_nanos.load(Ordering::Relaxed) != to_nanos(manager.due()) {
            self.next_timer_nanos.store(to_nanos(manager.due()), Ordering::SeqCst);
        }
        if !manager.is_busy() {
            self.idle.notify_all();
        }
    }

    /// Runs `work` on the thread pool. With a simulated clock, `work` runs on this thread so that runs are
    /// repeatable.
    pub(super) fn spawn(self: &Arc<Self>, work: impl FnOnce(&Arc<DriveInner>) + Send + 'static) {
        if self.clock.is_simulated() {
            return work(self);
        }
        let inner = self.clone();
        self.pool.spawn(Box::new(move || {
            work(&inner);
            // Start the tasks and jobs that the work has made ready.
            inner.with_manager(|_| ());
        }));
    }

    /// Builds the reverse map of a newly loaded flash model on the thread pool. Writes need that map.
    pub(super) fn build_reverse_map(&self) {
        let builder = self.manager.lock().unit.flash().reverse_map_builder();
        builder.into_iter().for_each(|builder| self.pool.spawn(Box::new(move || builder.run())));
    }

    /// Passes on the work that this thread will not poll for. Uncached reads move to the thread pool. The observer,
    /// which is the server's event loop, is woken if the next timer expires earlier than the observer expects.
    pub(super) fn stop_polling(self: &Arc<Self>) {
        self.move_uncached_reads_to_pool();
        let due = self.next_timer_nanos.load(Ordering::SeqCst);
        if due < self.wakeup_nanos.load(Ordering::SeqCst) {
            self.wakeup_nanos.store(due, Ordering::SeqCst);
            if let Some(observer) = &self.manager.lock().observer {
                observer.wake();
            }
        }
    }

    pub(super) fn has_timer(&self) -> bool {
        self.next_timer_nanos.load(Ordering::SeqCst) != u64::MAX
    }

    /// Waits until no job or background job is running.
    pub(super) fn wait_until_idle(self: &Arc<Self>) -> ManagerGuard<'_> {
        let mut manager = self.lock();
        while manager.is_busy() {
            self.idle.wait_for(&mut manager, Duration::from_millis(1));
            // No transport polls a drive that has been removed, so its uncached reads need threads.
            MutexGuard::unlocked(&mut manager, || self.move_uncached_reads_to_pool());
        }
        manager
    }

    /// Waits until no background job is queued or running. Commands may still be running.
    pub(super) fn finish_background_jobs(self: &Arc<Self>) {
        while self.with_manager(|manager| manager.has_background_jobs()) {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Passes the drive's state to `write`, which stores it in the image, and tells the unit whether that worked.
    /// `with_flash` includes the flash wear model. The caller holds `save_lock`.
    pub(super) fn commit_state<E>(
        &self,
        with_flash: bool,
        write: impl FnOnce(crate::image::StateUpdate) -> Result<(), E>,
    ) -> Result<(), E> {
        let contents = self.unit().begin_save(with_flash);
        let result = write(contents);
        let mut unit = self.unit();
        match result {
            Ok(()) => unit.on_saved(with_flash),
            Err(_) => unit.on_save_failed(),
        }
        result
    }

    /// Fails if the host machine has had writeback errors that the drive has not reported yet.
    pub(super) fn check_unreported_errors(&self) -> Result<()> {
        let reported = self.unit().unflushed_writes().reported_errors();
        self.mark_errors_reported(self.image.check_writeback_errors(reported)).at(self.image.path())
    }

    /// Returns `result`, which the caller must report. If it is an error, all writeback errors so far count as
    /// reported.
    pub(super) fn mark_errors_reported<T, E>(&self, result: Result<T, E>) -> Result<T, E> {
        result.inspect_err(|_| self.unit().on_errors_reported(self.image.error_sequence()))
    }
}
