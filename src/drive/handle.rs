//! The [`Drive`] type, and how a drive is opened.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Condvar, Mutex};

use super::clock::Clock;
use super::inner::DriveInner;
use super::thread_pool::ThreadPool;
use crate::error::Result;
use crate::image::{Image, OpenMode, to_image_error};
use crate::tasks::manager::{DriveEvents, OpenOptions, TaskManager};
use crate::unit::loaded::LoadedState;

/// A running drive. Several threads can share a drive. Dropping the drive saves its state and closes its image.
pub struct Drive {
    pub(super) inner: Arc<DriveInner>,
}

impl Drive {
    /// Opens an image that [`Self::create`] or `sassd create` has made, and turns the drive's power on.
    pub fn open(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        let access = match options {
            OpenOptions { ephemeral: true, .. } => OpenMode::Ephemeral,
            OpenOptions { no_sync: true, .. } => OpenMode::Unsynced,
            _ => OpenMode::Exclusive,
        };
        let drive = Self::open_unpowered(path.as_ref(), access, options)?;
        drive.inner.with_manager(TaskManager::power_on);
        drive.inner.build_reverse_map();
        Ok(drive)
    }

    /// Opens an image and leaves the power off, so that the drive's state does not change. This is enough to
    /// describe the drive or to take a snapshot.
    pub(crate) fn open_unpowered(
        path: &Path,
        access: OpenMode,
        options: &OpenOptions,
    ) -> Result<Self> {
        let image = Image::open(path, access)?;
        let loaded = LoadedState::load(&image.current_root()).map_err(to_image_error(path))?;
        image.recover()?;
        let inner = Arc::new_cyclic(|weak_self| DriveInner {
            closed: Mutex::new(false),
            save_lock: Mutex::new(()),
            manager: Mutex::new(TaskManager::new(loaded, options)),
            idle: Condvar::new(),
            image,
            clock: Clock::new(options.simulated_clock),
            pool: ThreadPool::default(),
            uncached_reads: Mutex::default(),
            sync_queue: Mutex::default(),
            next_timer_nanos: AtomicU64::new(0),
            wakeup_nanos: AtomicU64::new(u64::MAX),
            weak_self: weak_self.clone(),
            shelf_drives: Default::default(),
        });
        Ok(Self { inner })
    }

    /// Registers the server's callbacks, and enables reads through a memory mapping of the image.
    pub(crate) fn set_observer(&self, observer: Arc<dyn DriveEvents>) {
        self.inner.image.enable_mapped_reads();
        self.inner.with_manager(|manager| manager.observer = Some(observer));
    }

    /// Sets the function that lists the drives of the shelf, which EXTENDED COPY can use as sources and
    /// destinations.
    pub(crate) fn set_shelf_drives(
        &self,
        shelf_drives: impl Fn() -> Vec<Arc<Self>> + Send + Sync + 'static,
    ) {
        let list_inner = move || shelf_drives().iter().map(|drive| drive.inner.clone()).collect();
        self.inner.shelf_drives.get_or_init(|| Box::new(list_inner));
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        if let Err(error) = self.shut_down() {
            log::error!("{error}");
        }
    }
}
