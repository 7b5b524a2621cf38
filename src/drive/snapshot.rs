//! Snapshots of a whole drive, which may be under load.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::handle::Drive;
use crate::commands::worker::Backing;
use crate::error::Result;
use crate::image::{Contents, Image};
use crate::unit::loaded::LoadedState;

/// A snapshot in an image.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its name.
    pub name: String,
    /// When it was made, in seconds since 1970.
    pub created: u64,
}

impl SnapshotInfo {
    pub(super) fn all_in(image: &Image) -> Vec<Self> {
        image
            .snapshots()
            .into_iter()
            .map(|one| Self { name: one.name, created: one.created })
            .collect()
    }
}

/// The drive in a snapshot, checked and ready for use.
pub(super) fn load(image: &Image, name: &str) -> Result<LoadedState> {
    LoadedState::load(&image.saved_in(name)?).map_err(image.explain_in(name))
}

fn give_space_back(image: &Image) {
    image.collect();
    image.shrink();
}

impl Drive {
    /// Does `work` while no command or background job runs. Those that arrive meanwhile wait.
    fn paused<T>(&self, work: impl FnOnce() -> T) -> T {
        self.core.lock().paused = true;
        drop(self.core.settle());
        let result = work();
        self.core.with(|manager| manager.paused = false);
        result
    }

    /// The snapshots, oldest first.
    pub fn snapshots(&self) -> Vec<SnapshotInfo> {
        SnapshotInfo::all_in(&self.core.image)
    }

    /// Keeps the whole drive, as it is at this moment, under `name`.
    pub fn create_snapshot(&self, name: &str) -> Result<()> {
        let (core, _turn) = (&self.core, self.operate()?);
        // The date is a label for people; the drive never reads it.
        let created = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        core.image.await_host();
        self.paused(|| {
            let _turn = core.saving.lock();
            let since = core.unit().unflushed_writes().reported_errors();
            let create =
                |contents: Contents| core.image.create_snapshot(name, created, contents, since);
            core.telling(core.commit(true, create))?;
            core.unit().log_event(format_args!("snapshot {name:?} created"));
            Ok(())
        })
    }

    /// Makes the drive what it was in a snapshot. To its initiators that is a power cycle.
    pub fn revert_snapshot(&self, name: &str) -> Result<()> {
        let (core, _turn) = (&self.core, self.operate()?);
        let image = &core.image;
        let loaded = load(image, name)?;
        image.await_host();
        // Commands that arrive meanwhile wait, and then meet the unit attention.
        self.paused(|| {
            let _turn = core.saving.lock();
            image.revert(name)?;
            core.lock().revert(name, loaded, image.losses());
            core.build_reverse_map();
            Ok(())
        })
        .map(|()| give_space_back(image))
    }

    /// Deletes a snapshot, and gives back the space that only it used.
    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        let (image, _turn) = (&self.core.image, self.operate()?);
        image.await_host();
        image.delete_snapshot(name).map(|()| give_space_back(image))
    }
}
