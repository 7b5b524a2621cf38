//! Snapshots of a whole drive, which may be under load.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::Drive;
use super::operator::check_power;
use super::unit::Stored;
use crate::error::Result;
use crate::image::{Contents, Image};
use crate::scsi::Ending;

/// A snapshot in an image.
#[derive(Clone, Debug, Serialize, Deserialize)]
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
pub(super) fn load(image: &Image, name: &str) -> Result<Stored> {
    Stored::load(&image.saved_in(name)?).map_err(image.explain_in(name))
}

fn give_space_back(image: &Image) {
    image.collect();
    image.shrink();
}

impl Drive {
    /// Does `work` while no command or chore runs. Those that arrive meanwhile wait.
    fn paused<T>(&self, work: impl FnOnce() -> T) -> T {
        self.core.lock().paused = true;
        drop(self.core.settle());
        let result = work();
        self.core.with(|unit| unit.paused = false);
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
            let since = core.lock().unflushed.told();
            let create =
                |contents: Contents| core.image.create_snapshot(name, created, contents, since);
            core.telling(core.commit(true, create))?;
            core.lock().note(format_args!("snapshot {name:?} created"));
            Ok(())
        })
    }

    /// Makes the drive what it was in a snapshot. To its initiators that is a power cycle.
    pub fn revert_snapshot(&self, name: &str) -> Result<()> {
        let (core, _turn) = (&self.core, self.operate()?);
        let image = &core.image;
        let stored = load(image, name)?;
        image.await_host();
        // Commands that arrive meanwhile wait, and then meet the unit attention.
        self.paused(|| {
            let _turn = core.saving.lock();
            image.revert(name)?;
            let mut unit = core.lock();
            let (had_power, old) =
                (check_power(&unit).is_ok(), (unit.medium.format(), unit.medium.blocks()));
            unit.abort(Ending::RESET, |_| true);
            unit.power_off();
            (*unit.chores, unit.cache) = Default::default();
            // The writes that were lost have gone with all the others.
            unit.unflushed = Default::default();
            unit.unflushed.tell(image.losses());
            unit.restore(stored);
            unit.note(format_args!("reverted to snapshot {name:?}"));
            if had_power {
                unit.power_on();
            }
            if old != (unit.medium.format(), unit.medium.blocks()) {
                unit.announce_capacity();
            }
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
