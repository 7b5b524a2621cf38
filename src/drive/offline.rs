//! Work on an image without running its drive. What concerns one root needs no other to be sound.

use std::path::Path;

use super::handle::Drive;
use super::report::Info;
use super::snapshot;
use super::snapshot::SnapshotInfo;
use crate::error::{AtPath, Error, Result};
use crate::image::{Access, Image};
use crate::tasks::manager::OpenOptions;
use crate::unit::loaded::LoadedState;

pub fn info(path: &Path) -> Result<Info> {
    Drive::open_unpowered(path, Access::ReadOnly, &OpenOptions::default())?.info()
}

/// Checks all metadata, that of every snapshot included, and returns what is wrong.
pub fn check(path: &Path) -> Result<Vec<String>> {
    let image = match Image::open_damaged(path, Access::ReadOnly) {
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
    Ok(SnapshotInfo::list(&Image::open_damaged(path, Access::ReadOnly)?))
}

pub fn create_snapshot(path: &Path, name: &str) -> Result<()> {
    let drive = Drive::open_unpowered(path, Access::Exclusive, &OpenOptions::default())?;
    drive.create_snapshot(name)?;
    drive.close()
}

pub fn revert_snapshot(path: &Path, name: &str) -> Result<()> {
    let image = Image::open_damaged(path, Access::Exclusive)?;
    snapshot::load(&image, name)?;
    discard_root(&image, || image.revert(name))
}

pub fn delete_snapshot(path: &Path, name: &str) -> Result<()> {
    let image = Image::open_damaged(path, Access::Exclusive)?;
    image.find(name)?;
    discard_root(&image, || image.delete_snapshot(name))
}

fn discard_root(image: &Image, discard: impl FnOnce() -> Result<()>) -> Result<()> {
    image.take_over()?;
    let result = discard().map(|()| {
        image.collect();
        // There may be room for it only now.
        image.finish_upgrade();
        image.shrink();
    });
    image.release();
    result
}
