//! `sassd export`: copies a drive's user data out of its image.

use std::io;
use std::path::Path;

pub use crate::disk_formats::ProgressCallback;
use crate::disk_formats::{DataCallback, ExportFormat, ExportOutput, write_qcow2};
use crate::error::{AtPath, Result};
use crate::image::{BlockReader, Image, OpenMode, Wait, nonzero_runs, to_image_error};
use crate::profile::capacity::Capacity;
use crate::scsi::Extent;
use crate::state::defects::DefectKind;
use crate::unit::saved::SavedState;

/// Writes the user data to a new file, or to stdout if `to` is `-`. This reads neither the other snapshots nor the
/// flash model, so it can rescue the data of an image in which those are damaged.
pub fn export(
    path: &Path,
    to: &Path,
    format: ExportFormat,
    snapshot: Option<&str>,
    progress: ProgressCallback,
) -> Result<()> {
    let image = Image::open_damaged(path, OpenMode::ReadOnly)?;
    match snapshot {
        Some(name) => image.revert(name)?,
        None => image.check_current_root().and_then(|()| image.recover())?,
    }
    let state = image.current_root().state().and_then(|bytes| SavedState::parse(&bytes));
    let SavedState { identity, medium, defects, .. } = state.map_err(to_image_error(path))?;
    let unreadable = defects.iter().filter(|defect| defect.kind != DefectKind::Recoverable);
    if let count @ 1.. =
        unreadable.fold(0, |sum: u64, defect| sum.saturating_add(defect.extent.blocks))
    {
        log::warn!(
            "{count} blocks of {path:?} are unreadable bad blocks; the data exported for them may be wrong"
        );
    }
    let capacity = Capacity::from_image_bytes(image.capacity(), identity.profile().quirks);
    let blocks = image.reader(Wait::Allowed).at(path)?;
    let count = capacity.blocks(blocks.format().block_length).min(medium.clip.unwrap_or(u64::MAX));
    let len = count * blocks.format().block_len() as u64;
    let scan = |on_data: DataCallback| read_nonzero_data(&blocks, count, path, on_data, progress);
    ExportOutput::create(to, |output| match format {
        ExportFormat::Raw => {
            scan(&mut |offset, bytes| output.write_at(offset, bytes))?;
            output.extend_to(len)
        }
        ExportFormat::Qcow2 => write_qcow2(output, len, scan),
    })
}

/// Passes each run of non-zero data in the first `count` blocks to `on_data`, with the run's byte offset.
fn read_nonzero_data(
    blocks: &BlockReader,
    count: u64,
    path: &Path,
    on_data: DataCallback,
    progress: ProgressCallback,
) -> Result<()> {
    let block_len = blocks.format().block_len();
    let offset_of = |lba: u64| lba * block_len as u64;
    let (mut lba, mut data) = (0, Vec::new());
    while let Some(extent) = blocks.first_written(Extent::between(lba, count)).at(path)? {
        data.clear();
        let append_block = |_, record: &mut [u8]| {
            data.extend_from_slice(&record[..block_len]);
            io::Result::Ok(())
        };
        blocks.read(extent, append_block).at(path)?;
        for run in nonzero_runs(&data, 4096) {
            on_data(offset_of(extent.lba) + run.start as u64, &data[run])?;
        }
        lba = extent.end();
        progress(offset_of(lba), offset_of(count));
    }
    Ok(())
}
