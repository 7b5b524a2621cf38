//! Creates the image of a new drive, and imports a disk image into it.

use std::path::Path;

use super::create_options::{CreateOptions, DriveSpec};
use super::export::ProgressCallback;
use super::handle::Drive;
use crate::disk_formats::{ImportOptions, ImportSource};
use crate::error::{AtPath, Result};
use crate::flash::Flash;
use crate::image::{Format, Image, OpenMode, StateUpdate, Wait, nonzero_runs};
use crate::new_file::write_new;
use crate::scsi::Extent;
use crate::scsi::field::to_usize;
use crate::scsi::protection::{self, PiTuple};

impl Drive {
    /// Creates the image file of a new drive. This never overwrites a file, and leaves no file behind if it fails.
    pub fn create(path: impl AsRef<Path>, options: &CreateOptions) -> Result<()> {
        Self::create_with_callbacks(path.as_ref(), options, &|_, _| (), &|warning| {
            log::warn!("{warning}")
        })
    }

    /// Like [`Self::create`], with callbacks for the progress of an import and for warnings about the profile.
    pub(crate) fn create_with_callbacks(
        path: &Path,
        options: &CreateOptions,
        progress: ProgressCallback,
        warn: &dyn Fn(&str),
    ) -> Result<()> {
        let DriveSpec { capacity, format, state, warnings } = options.to_spec()?;
        warnings.iter().for_each(|warning| warn(warning));
        let capacity_bytes = capacity.blocks(format.block_length) * u64::from(format.block_length);
        let capacity = capacity.image_bytes();
        let import = options.from.as_deref().map(|from| ImportOptions {
            from,
            format: options.from_format,
            allow: &options.allow,
            image: path,
            capacity: capacity_bytes,
            progress,
        });
        let access = if options.no_sync { OpenMode::Unsynced } else { OpenMode::Exclusive };
        write_new(path, !options.no_sync, |file| {
            let source = import.map(|import| import.open()).transpose()?;
            let contents = StateUpdate { state: Some(state.to_bytes()), flash: None };
            let image = Image::create(file, path, access, capacity, format, contents)?;
            let Some(source) = source else { return Ok(()) };
            let mut flash = Flash::new(state.identity.model.flash(capacity), state.identity.seed());
            import_data(source, &image, &mut flash, progress)?;
            image
                .save(StateUpdate { state: None, flash: Some(Box::new(flash.begin_save())) })
                .at(path)
        })
    }
}

/// Copies the non-zero data of `source` to the same offsets on the drive, and records the writes in the flash model.
fn import_data(
    source: ImportSource,
    image: &Image,
    flash: &mut Flash,
    progress: ProgressCallback,
) -> Result<()> {
    let writer = image.writer(Wait::Allowed).at(image.path())?;
    let format = writer.format();
    let block_len = format.block_len();
    let mut store = |offset: u64, data: &[u8]| {
        for run in nonzero_runs(data, 4096usize.next_multiple_of(block_len)) {
            let first_lba = (offset + run.start as u64) / block_len as u64;
            let extent = Extent::new(first_lba, run.len().div_ceil(block_len) as u64);
            let fill = |lba: u64, record: &mut [u8]| {
                let rest = &data[run.start + to_usize(lba - first_lba) * block_len..run.end];
                fill_record(format, lba, rest, record);
                std::io::Result::Ok(())
            };
            writer.write(extent, fill).at(image.path())?;
            flash.write(extent.lba * block_len as u64..extent.end() * block_len as u64);
        }
        Ok(())
    };
    source.copy(block_len, &mut store, progress)
}

/// Fills `record` with the first block of `data` and its protection information. Short data is padded with zeros.
fn fill_record(format: Format, lba: u64, data: &[u8], record: &mut [u8]) {
    let (block, tuple) = record.split_at_mut(format.block_len());
    let len = data.len().min(block.len());
    block[..len].copy_from_slice(&data[..len]);
    block[len..].fill(0);
    if format.is_protected() {
        let guard = protection::guard(block);
        tuple.copy_from_slice(&PiTuple::generate(format.protection, lba, guard).to_bytes());
    }
}
