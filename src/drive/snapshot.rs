//! Snapshots of a whole drive, which may be under load.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::Drive;
use super::operator::check_power;
use super::task::Ending;
use super::unit::Stored;
use crate::error::{AtPath, Result};
use crate::image::explain;

/// A snapshot in an image.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its name.
    pub name: String,
    /// When it was made, in seconds since 1970.
    pub created: u64,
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
        let snapshots = self.core.image.snapshots().into_iter();
        snapshots.map(|one| SnapshotInfo { name: one.name, created: one.created }).collect()
    }

    /// Keeps the whole drive, as it is at this moment, under `name`.
    pub fn create_snapshot(&self, name: &str) -> Result<()> {
        let (core, _turn) = (&self.core, self.operate()?);
        // The date is a label for people; the drive never reads it.
        let created = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        // Most of the waiting for the disk happens before the commands have to.
        core.image.prepare_commit().at(core.image.path())?;
        self.paused(|| {
            let _turn = core.saving.lock();
            core.commit(true, |contents| core.image.create_snapshot(name, created, contents))?;
            core.lock().note(format_args!("snapshot {name:?} created"));
            Ok(())
        })
    }

    /// Makes the drive what it was in a snapshot. To its initiators that is a power cycle.
    pub fn revert_snapshot(&self, name: &str) -> Result<()> {
        let (core, _turn) = (&self.core, self.operate()?);
        let image = &core.image;
        let stored = Stored::load(&image.saved_in(name)?, image.capacity())
            .map_err(explain(image.path()))?;
        // Commands that arrive meanwhile wait, and then meet the unit attention.
        self.paused(|| {
            let _turn = core.saving.lock();
            image.revert(name)?;
            let mut unit = core.lock();
            let (had_power, old) = (check_power(&unit).is_ok(), (unit.format, unit.blocks()));
            unit.abort(Ending::RESET, |_| true);
            unit.power_off();
            (unit.chores, unit.cache) = Default::default();
            unit.restore(stored);
            unit.note(format_args!("reverted to snapshot {name:?}"));
            if had_power {
                unit.power_on();
            }
            if old != (unit.format, unit.blocks()) {
                unit.announce_capacity();
            }
            Ok(())
        })
    }

    /// Deletes a snapshot, and gives back the space that only it used.
    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        let _turn = self.operate()?;
        self.core.image.delete_snapshot(name)
    }
}
