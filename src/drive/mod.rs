//! The logical unit. It knows no transport, and reads no clock or randomness but those it is given.

mod accounts;
mod alua;
mod attention;
mod cache;
mod chores;
mod clock;
mod cold;
pub mod commands;
pub mod constants;
pub mod duty;
mod erasure;
mod export;
mod factory;
mod flaws;
mod health;
mod job;
mod local;
mod microcode;
mod nexuses;
mod offline;
mod operator;
mod pages;
mod pool;
mod port;
mod power;
#[cfg(feature = "benchmark")]
mod pretence;
mod readiness;
mod repair;
mod report;
mod reset;
mod saved;
mod scan;
mod self_test;
pub mod settings;
pub mod shelf;
mod snapshot;
pub mod timers;
mod trace;
pub mod tracers;
pub mod unit;
pub mod watched;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

pub use export::{Progress, export};
pub use factory::CreateOptions;
pub use job::Cover;
pub use local::{Command, Pending, Response};
pub use offline::{check, create_snapshot, delete_snapshot, info, revert_snapshot, snapshots};
pub use operator::{Link, Setting, Supply};
pub use repair::repair;
pub use report::{Info, Report};
pub use snapshot::SnapshotInfo;
pub use trace::{Line, Tracer};

use crate::drive::commands::job::Job;
use crate::error::{AtPath, Result};
use crate::image::{Access, Image, Wait, explain};
use crate::scsi::Task;
use crate::tasks::manager::{Observer, OpenOptions, TaskManager};
use clock::{Clock, nanos};
use commands::worker::Backing;
use unit::{Stored, Unit};

/// A running drive. Dropping it saves its state and closes its image.
pub struct Drive {
    core: Arc<Core>,
}

/// What the threads that work for a drive share. Its locks are taken in the order of the fields.
pub(crate) struct Core {
    /// Holding this also lets one power change, snapshot or close happen at a time.
    closed: Mutex<bool>,
    /// Keeps saves in order, so that an older state cannot overwrite a newer.
    saving: Mutex<()>,
    manager: Mutex<TaskManager>,
    /// Signalled when no job or chore is running.
    settled: Condvar,
    image: Image,
    clock: Clock,
    pool: pool::Pool,
    cold: cold::ColdReads,
    /// When the next timer runs out, and when the observer expects that, in nanoseconds.
    due: AtomicU64,
    promised: AtomicU64,
}

type Locked<'a> = MutexGuard<'a, TaskManager>;

impl Drive {
    /// Opens an image and powers its drive on.
    pub fn open(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        let access = if options.ephemeral { Access::Ephemeral } else { Access::Exclusive };
        let drive = Self::open_unpowered(path.as_ref(), access, options)?;
        drive.core.with(TaskManager::power_on);
        Ok(drive)
    }

    /// Opens an image to describe it or to take a snapshot, which changes nothing else in it.
    pub(crate) fn open_unpowered(
        path: &Path,
        access: Access,
        options: &OpenOptions,
    ) -> Result<Self> {
        let image = Image::open(path, access)?;
        let stored = Stored::load(&image.saved()).map_err(explain(path))?;
        image.recover()?;
        let core = Core {
            closed: Mutex::new(false),
            saving: Mutex::new(()),
            manager: Mutex::new(TaskManager::new(stored, image.capacity(), options)),
            settled: Condvar::new(),
            image,
            clock: Clock::new(options.simulated_clock),
            pool: pool::Pool::default(),
            cold: Mutex::default(),
            due: AtomicU64::new(0),
            promised: AtomicU64::new(u64::MAX),
        };
        Ok(Self { core: Arc::new(core) })
    }

    pub(crate) fn observe(&self, observer: Arc<dyn Observer>) {
        self.core.image.map_reads();
        self.core.with(|manager| manager.observer = Some(observer));
    }

    /// Takes a task. The caller then calls [`Drive::attend`] until it has ended, or [`Drive::rearm`].
    pub(crate) fn accept(&self, task: Task, cover: Option<Cover>) {
        let mut manager = self.core.lock();
        manager.receive(task);
        self.core.proceed(manager, cover);
    }

    /// Runs the timers that are due, and says how long it is until the next.
    pub(crate) fn tick(&self) -> Duration {
        self.core.promised.store(u64::MAX, Ordering::SeqCst);
        self.core.proceed(self.core.lock(), None);
        self.core.hand_over_cold_reads();
        let due = self.core.due.load(Ordering::SeqCst);
        self.core.promised.store(due, Ordering::SeqCst);
        Duration::from_nanos(due).saturating_sub(self.core.clock.now())
    }

    /// For a thread that polls anyway: runs the timers that are due, more punctually than a sleeping
    /// thread can, and retries cold reads. Says whether there is more to do within `horizon`.
    pub(crate) fn attend(&self, horizon: Duration, cover: Option<Cover>) -> bool {
        let now = self.core.clock.now();
        if self.core.due.load(Ordering::Relaxed) <= nanos(now) {
            self.core.proceed(self.core.lock(), cover);
        }
        self.core.retry_cold_reads(now)
            || self.core.due.load(Ordering::Relaxed) <= nanos(now + horizon)
    }

    /// Leaves the timers to the observer, and cold reads to other threads.
    pub(crate) fn rearm(&self) {
        self.core.rearm();
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        if let Err(error) = self.shut_down() {
            log::error!("{error}");
        }
    }
}

impl Core {
    /// Takes the lock, and brings the drive up to the present.
    fn lock(&self) -> Locked<'_> {
        let mut manager = self.manager.lock();
        manager.catch_up(self.clock.now());
        manager
    }

    /// Takes the lock without the cost of reading the clock, unless someone watches the time.
    fn lock_untimed(&self) -> Locked<'_> {
        let mut manager = self.manager.lock();
        if manager.unit.tracers.is_watched() {
            manager.catch_up(self.clock.now());
        }
        manager
    }

    /// Changes the drive, and sets going whatever follows from that.
    fn with<T>(self: &Arc<Self>, change: impl FnOnce(&mut TaskManager) -> T) -> T {
        let mut manager = self.lock();
        let result = change(&mut manager);
        self.proceed(manager, None);
        self.rearm();
        result
    }

    fn with_unit<T>(self: &Arc<Self>, change: impl FnOnce(&mut Unit) -> T) -> T {
        self.with(|manager| change(&mut manager.unit))
    }

    /// Starts every task and chore that can start. What needs no waiting happens on this thread,
    /// and with `cover` plain writes do too.
    fn proceed<'a>(self: &'a Arc<Self>, mut manager: Locked<'a>, mut cover: Option<Cover>) {
        loop {
            if let Some(run) = manager.dispatch() {
                drop(manager);
                let ended = match (&run.job, &mut cover) {
                    (Job::Write(_), None) => Err(run),
                    (_, None) => run.execute(self, Wait::Never, &mut job::uncovered),
                    (_, Some(cover)) => run.execute(self, Wait::Never, cover),
                };
                manager = ended.unwrap_or_else(|run| {
                    self.defer(run);
                    self.lock_untimed()
                });
            } else if let Some(chore) = manager.start_chore() {
                drop(manager);
                self.in_background(|core| {
                    core.do_chore(chore);
                    core.lock().end_chore();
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
    fn in_background(self: &Arc<Self>, work: impl FnOnce(&Core) + Send + 'static) {
        if self.clock.is_simulated() {
            return work(self);
        }
        let core = self.clone();
        self.pool.spawn(Box::new(move || {
            work(&core);
            core.with(|_| ());
        }));
    }

    fn rearm(self: &Arc<Self>) {
        self.hand_over_cold_reads();
        let due = self.due.load(Ordering::SeqCst);
        if due < self.promised.load(Ordering::SeqCst) {
            self.promised.store(due, Ordering::SeqCst);
            if let Some(observer) = &self.manager.lock().observer {
                observer.wake();
            }
        }
    }

    /// Waits until no job or chore is running.
    fn settle(self: &Arc<Self>) -> Locked<'_> {
        let mut manager = self.lock();
        while manager.is_busy() {
            self.settled.wait_for(&mut manager, Duration::from_millis(1));
            // Nobody polls a drive that has been pulled out.
            MutexGuard::unlocked(&mut manager, || self.hand_over_cold_reads());
        }
        manager
    }

    /// Waits until no chore is left, without waiting for a pause in the commands.
    fn finish_chores(self: &Arc<Self>) {
        while self.with(|manager| manager.has_chores()) {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Lets `commit` put the drive's state in the image. The caller holds `saving`.
    fn commit<E>(
        &self,
        with_flash: bool,
        commit: impl FnOnce(crate::image::Contents) -> Result<(), E>,
    ) -> Result<(), E> {
        let contents = self.unit().contents(with_flash);
        let committed = commit(contents);
        let mut unit = self.unit();
        match committed {
            Ok(()) => unit.saved(with_flash),
            Err(_) => _ = unit.flash_mut(),
        }
        committed
    }

    /// Fails if the host has lost writes that nobody has been told of.
    fn check_losses(&self) -> Result<()> {
        let told = self.unit().unflushed.told();
        self.telling(self.image.check_losses(told)).at(self.image.path())
    }

    /// Passes on a result whose failure tells someone of the host's losses.
    fn telling<T, E>(&self, result: Result<T, E>) -> Result<T, E> {
        result.inspect_err(|_| self.unit().unflushed.tell(self.image.losses()))
    }
}
