//! Copying a drive's data out of its image.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::saved::SavedState;
use crate::error::{AtPath, Result};
use crate::image::{Access, Image, Wait, explain, nonzero_runs};
use crate::new_file::write_new;
use crate::scsi::Extent;

/// Hears how many bytes of how many are done.
pub type Progress<'a> = &'a dyn Fn(u64, u64);

/// Writes the user data to a new raw file, with holes for zeros. It needs no other root and no flash
/// model, and so saves the data of an image that is damaged there.
pub fn export(path: &Path, raw: &Path, snapshot: Option<&str>, progress: Progress) -> Result<()> {
    let image = Image::open_damaged(path, Access::ReadOnly)?;
    match snapshot {
        Some(name) => image.revert(name)?,
        None => image.check_current().and_then(|()| image.recover())?,
    }
    let state = image.saved().state().and_then(|bytes| SavedState::parse(&bytes));
    let clip = state.map_err(explain(path))?.medium.clip;
    let blocks = image.blocks(Wait::Allowed).at(path)?;
    let count = blocks.format().blocks_in(image.capacity()).min(clip.unwrap_or(u64::MAX));
    let block_len = blocks.format().block_len();
    let bytes = |lba: u64| lba * block_len as u64;
    write_new(raw, |file| {
        file.set_len(bytes(count)).at(raw)?;
        let (mut lba, mut data) = (0, Vec::new());
        while let Some(extent) = blocks.first_written(Extent::between(lba, count)).at(path)? {
            lba = extent.lba;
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
