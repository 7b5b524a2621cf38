//! Snapshots of a running drive. They can be taken while commands are arriving.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::handle::Drive;
use crate::commands::job_context::DriveAccess;
use crate::error::Result;
use crate::image::{Image, StateUpdate};
use crate::unit::loaded::LoadedState;

/// Describes one snapshot in an image.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// The snapshot's name.
    pub name: String,
    /// When the snapshot was created, in seconds since the Unix epoch.
    pub created: u64,
}

impl SnapshotInfo {
    pub(super) fn list(image: &Image) -> Vec<Self> {
        image
            .snapshots()
            .into_iter()
            .map(|snapshot| Self { name: snapshot.name, created: snapshot.created })
            .collect()
    }
}

/// Loads and checks the drive's state in the snapshot called `name`.
pub(super) fn load(image: &Image, name: &str) -> Result<LoadedState> {
    LoadedState::load(&image.snapshot_root(name)?).map_err(image.to_snapshot_error(name))
}

fn release_unused_space(image: &Image) {
    image.reclaim_space();
    image.shrink();
}

impl Drive {
    /// Runs `work` while no command or background job is running. Commands that arrive meanwhile wait.
    fn while_paused<T>(&self, work: impl FnOnce() -> T) -> T {
        self.inner.lock().paused = true;
        drop(self.inner.wait_until_idle());
        let result = work();
        self.inner.with_manager(|manager| manager.paused = false);
        result
    }

    /// The snapshots, oldest first.
    pub fn snapshots(&self) -> Vec<SnapshotInfo> {
        SnapshotInfo::list(&self.inner.image)
    }

    /// Saves the drive's data and persistent state in the image, as a snapshot called `name`.
    pub fn create_snapshot(&self, name: &str) -> Result<()> {
        let (inner, _guard) = (&self.inner, self.lock_controls()?);
        // The date is only shown to users. The drive's behaviour never depends on it.
        let created = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        inner.image.wait_for_disk();
        self.while_paused(|| {
            let _guard = inner.save_lock.lock();
            let since = inner.unit().unflushed_writes().reported_errors();
            let create =
                |contents: StateUpdate| inner.image.create_snapshot(name, created, contents, since);
            inner.mark_errors_reported(inner.commit_state(true, create))?;
            inner.unit().log_event(format_args!("snapshot {name:?} created"));
            Ok(())
        })
    }

    /// Restores the drive's data and state from a snapshot. Initiators see a power cycle.
    pub fn revert_snapshot(&self, name: &str) -> Result<()> {
        let (inner, _guard) = (&self.inner, self.lock_controls()?);
        let image = &inner.image;
        let loaded = load(image, name)?;
        image.wait_for_disk();
        // Commands that arrive meanwhile wait, and then get the power-on unit attention.
        self.while_paused(|| {
            let _guard = inner.save_lock.lock();
            image.revert(name)?;
            inner.lock().revert(name, loaded, image.error_sequence());
            inner.build_reverse_map();
            Ok(())
        })
        .map(|()| release_unused_space(image))
    }

    /// Deletes a snapshot, and frees the disk space that only this snapshot used.
    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        let (image, _guard) = (&self.inner.image, self.lock_controls()?);
        image.wait_for_disk();
        image.delete_snapshot(name).map(|()| release_unused_space(image))
    }
}
