//! Looking at an image without running its drive, or changing a byte of it.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::factory::write_new;
use super::report::Info;
use super::unit::Stored;
use super::{Drive, OpenOptions, SnapshotInfo};
use crate::error::{AtPath, Error, Result};
use crate::image::{Access, Image, Saved, Wait, explain, in_snapshot, nonzero_runs};
use crate::scsi::Extent;

/// Hears how many bytes of how many are done.
pub type Progress<'a> = &'a dyn Fn(u64, u64);

const BLOCKS_PER_READ: u64 = 2048;

fn look_at(path: &Path) -> Result<Drive> {
    Drive::open_unpowered(path, &OpenOptions { ephemeral: true, ..OpenOptions::default() })
}

pub(super) fn snapshots_of(image: &Image) -> Vec<SnapshotInfo> {
    let snapshots = image.snapshots().into_iter();
    snapshots
        .map(|snapshot| SnapshotInfo { name: snapshot.name, created: snapshot.created })
        .collect()
}

pub fn info(path: &Path) -> Result<Info> {
    look_at(path)?.info()
}

/// Checks all metadata, that of every snapshot included, and returns what is wrong.
pub fn check(path: &Path) -> Result<Vec<String>> {
    let image = match Image::open(path, Access::Ephemeral) {
        Err(Error::BadImage { problem, .. }) => return Ok(vec![problem]),
        opened => opened?,
    };
    let check = |saved: &Saved| {
        saved.check_map().and_then(|()| Stored::load(saved, image.capacity()).map(drop))
    };
    let mut results = vec![check(&image.saved()).map_err(explain(path)), image.recover()];
    for snapshot in image.snapshots() {
        let checked = check(&image.saved_in(&snapshot.name)?);
        results.push(checked.map_err(|error| explain(path)(in_snapshot(&snapshot.name, &error))));
    }
    let problems = results.into_iter().filter_map(Result::err).map(|error| match error {
        Error::BadImage { problem, .. } => Ok(problem),
        other => Err(other),
    });
    problems.collect()
}

/// Writes the user data to a new raw file, with holes for zeros.
pub fn export(path: &Path, raw: &Path, snapshot: Option<&str>, progress: Progress) -> Result<()> {
    let drive = look_at(path)?;
    if let Some(name) = snapshot {
        drive.revert_snapshot(name)?;
    }
    let count = drive.core.lock().blocks();
    let blocks = drive.core.image.blocks(Wait::Allowed).at(path)?;
    let block_len = blocks.format().block_len();
    let bytes = |lba: u64| lba * block_len as u64;
    write_new(raw, |file| {
        file.set_len(bytes(count)).at(raw)?;
        let (mut lba, mut data) = (0, Vec::new());
        while lba < count {
            lba += blocks.unmapped_prefix(Extent::between(lba, count), true).at(path)?;
            let extent = Extent::new(lba, BLOCKS_PER_READ.min(count - lba));
            data.clear();
            let keep = |_, record: &mut [u8]| {
                data.extend_from_slice(&record[..block_len]);
                io::Result::Ok(())
            };
            blocks.read(extent, keep).at(path)?;
            for run in nonzero_runs(&data, 4096) {
                file.write_all_at(&data[run.clone()], bytes(lba) + run.start as u64).at(raw)?;
            }
            lba = extent.end();
            progress(bytes(lba), bytes(count));
        }
        file.sync_all().at(raw)
    })
}
