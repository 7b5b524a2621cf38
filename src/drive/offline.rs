//! Operations on an image whose drive is not running: `info`, `check` and `snapshot`.
//!
//! A root describes the whole drive at one point in time: the live drive has one, and so does each snapshot.
//! Reverting to a snapshot or deleting a snapshot works even if the image's other roots are damaged.

use std::path::Path;

use super::handle::Drive;
use super::report::ImageReport;
use super::snapshot;
use super::snapshot::SnapshotInfo;
use crate::error::{AtPath, Error, Result};
use crate::image::{Image, OpenMode};
use crate::tasks::manager::OpenOptions;
use crate::unit::loaded::LoadedState;

pub fn info(path: &Path) -> Result<ImageReport> {
    Drive::open_unpowered(path, OpenMode::ReadOnly, &OpenOptions::default())?.info()
}

/// Checks all metadata, including that of every snapshot. Returns a description of each problem, worded to follow
/// the file's name, such as "is damaged: ...".
pub fn check(path: &Path) -> Result<Vec<String>> {
    let image = match Image::open_damaged(path, OpenMode::ReadOnly) {
        Err(Error::BadImage { problem, .. }) => return Ok(vec![problem]),
        opened => opened?,
    };
    let problems = image.check(|saved| LoadedState::load(saved)?.verify()).at(path)?;
    let mut problems: Vec<String> =
        problems.iter().map(|problem| format!("is damaged: {problem}")).collect();
    match image.recover() {
        Err(Error::BadImage { problem, .. }) => problems.push(problem),
        recovered => recovered?,
    }
    Ok(problems)
}

pub fn snapshots(path: &Path) -> Result<Vec<SnapshotInfo>> {
    Ok(SnapshotInfo::list(&Image::open_damaged(path, OpenMode::ReadOnly)?))
}

pub fn create_snapshot(path: &Path, name: &str) -> Result<()> {
    let drive = Drive::open_unpowered(path, OpenMode::Exclusive, &OpenOptions::default())?;
    drive.create_snapshot(name)?;
    drive.close()
}

pub fn revert_snapshot(path: &Path, name: &str) -> Result<()> {
    let image = Image::open_damaged(path, OpenMode::Exclusive)?;
    snapshot::load(&image, name)?;
    discard_root(&image, || image.revert(name))
}

pub fn delete_snapshot(path: &Path, name: &str) -> Result<()> {
    let image = Image::open_damaged(path, OpenMode::Exclusive)?;
    image.find_snapshot(name)?;
    discard_root(&image, || image.delete_snapshot(name))
}

/// Calls `discard`, which drops a snapshot or the current state, and then frees the space that has become unused.
fn discard_root(image: &Image, discard: impl FnOnce() -> Result<()>) -> Result<()> {
    image.prepare_for_changes()?;
    let result = discard().map(|()| {
        image.reclaim_space();
        // An upgrade of the image format may have been waiting for this space.
        image.finish_upgrade();
        image.shrink();
    });
    image.close();
    result
}
