//! Opening a drive, and what its transports and its clock call.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Condvar, Mutex};

use super::clock::Clock;
use super::inner::Core;
use super::thread_pool::Pool;
use crate::error::Result;
use crate::image::{Access, Image, explain};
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
}

impl Drop for Drive {
    fn drop(&mut self) {
        if let Err(error) = self.shut_down() {
            log::error!("{error}");
        }
    }
}
