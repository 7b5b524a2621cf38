//! Opening a drive, and what its transports and its clock call.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::clock::{Clock, nanos};
use super::core::Core;
use super::cover::Cover;
use super::pool::Pool;
use crate::error::Result;
use crate::image::{Access, Image, Wait, explain};
use crate::scsi::Task;
use crate::tasks::manager::{Observer, OpenOptions, TaskManager};
use crate::unit::loaded::LoadedState;

/// A running drive. Dropping it saves its state and closes its image.
pub struct Drive {
    pub(super) core: Arc<Core>,
}

impl Drive {
    /// Opens an image and powers its drive on.
    pub fn open(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        let access = match options {
            OpenOptions { ephemeral: true, .. } => Access::Ephemeral,
            OpenOptions { no_sync: true, .. } => Access::Unsynced,
            _ => Access::Exclusive,
        };
        let drive = Self::open_unpowered(path.as_ref(), access, options)?;
        drive.core.with(TaskManager::power_on);
        drive.core.build_reverse_map();
        Ok(drive)
    }

    /// Opens an image to describe it or to take a snapshot, which changes nothing else in it.
    pub(crate) fn open_unpowered(
        path: &Path,
        access: Access,
        options: &OpenOptions,
    ) -> Result<Self> {
        let image = Image::open(path, access)?;
        let loaded = LoadedState::load(&image.saved()).map_err(explain(path))?;
        image.recover()?;
        let core = Arc::new_cyclic(|itself| Core {
            closed: Mutex::new(false),
            saving: Mutex::new(()),
            manager: Mutex::new(TaskManager::new(loaded, options)),
            settled: Condvar::new(),
            image,
            clock: Clock::new(options.simulated_clock),
            pool: Pool::default(),
            cold: Mutex::default(),
            sync_queue: Mutex::default(),
            due: AtomicU64::new(0),
            promised: AtomicU64::new(u64::MAX),
            itself: itself.clone(),
            neighbours: Default::default(),
        });
        Ok(Self { core })
    }

    pub(crate) fn observe(&self, observer: Arc<dyn Observer>) {
        self.core.image.map_reads();
        self.core.with(|manager| manager.observer = Some(observer));
    }

    /// Tells the drive where to find those that its copies can reach.
    pub(crate) fn meet(&self, neighbours: impl Fn() -> Vec<Arc<Self>> + Send + Sync + 'static) {
        let cores = move || neighbours().iter().map(|drive| drive.core.clone()).collect();
        self.core.neighbours.get_or_init(|| Box::new(cores));
    }

    /// Hears of the tasks that this thread is about to hand in.
    pub(crate) fn foresee<'a>(&self, tasks: impl Iterator<Item = &'a Task>) {
        let mut lbas = tasks.filter_map(|task| task.cdb.first_block_read()).peekable();
        if lbas.peek().is_some()
            && let Ok(blocks) = self.core.image.blocks(Wait::Never)
        {
            blocks.foresee(lbas);
        }
    }

    /// Takes a task. The caller then calls [`Drive::attend`] until it has ended, or [`Drive::rearm`].
    pub(crate) fn accept(&self, task: Task, cover: Option<Cover>) {
        let mut manager =
            if task.is_in_burst { self.core.lock_untimed() } else { self.core.lock() };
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
