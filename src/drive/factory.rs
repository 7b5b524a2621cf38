//! Making a new drive.

use std::path::{Path, PathBuf};

use super::export::Progress;
use super::handle::Drive;
use crate::error::{AtPath, Result, refuse};
use crate::flash::Flash;
use crate::foreign::{Import, Source, SourceFormat};
use crate::image::{Contents, Format, Image, Wait, nonzero_runs};
use crate::new_file::write_new;
use crate::profile::identity::Identity;
use crate::profile::library::of_personality;
use crate::profile::personality::{MIN_CAPACITY, Model, Personality};
use crate::scsi::Extent;
use crate::scsi::field::{fits, size};
use crate::scsi::protection::{self, Protection, Tuple};
use crate::unit::saved::SavedState;

/// What drive to make. The default is the 400 GB SSD400S.B as it is sold.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CreateOptions {
    /// The design.
    pub model: Model,
    /// Makes it smaller than the model, to this many bytes.
    pub capacity: Option<u64>,
    /// How it behaves.
    pub personality: Personality,
    /// The bytes in a logical block, if not 512.
    pub block_size: Option<u16>,
    /// Puts 512-byte blocks on physical blocks of 4096 bytes.
    pub large_physical_blocks: bool,
    /// Claims SPC-5 and not SPC-4, without which Linux uses no command duration limits.
    pub claims_spc5: bool,
    /// The protection type.
    pub protection: Protection,
    /// A disk image to copy onto it: raw, qcow2, VMDK, VDI, VHD or VHDX, perhaps under gzip, xz, zstd
    /// or bzip2. It may be a pipe or a block device, and `-` is standard input. All but raw data and a
    /// fixed VHD need `qemu-img` on the path.
    pub from: Option<PathBuf>,
    /// How to read `from`.
    pub from_format: SourceFormat,
    /// The backing, data and extent files that `from` may name, or folders that hold them.
    pub allow: Vec<PathBuf>,
    /// Its serial number, if not a random one.
    pub serial: Option<String>,
    /// The vendor in INQUIRY, if not the personality's.
    pub vendor: Option<String>,
    /// The product in INQUIRY, if not the model's.
    pub product: Option<String>,
    /// The revision in INQUIRY, if not the personality's.
    pub revision: Option<String>,
}

impl CreateOptions {
    fn medium(&self) -> Result<(u64, Format)> {
        let (profile, most) = (of_personality(self.personality), self.model.capacity());
        let format =
            Format { block_length: self.block_size.unwrap_or(512), protection: self.protection };
        let capacity = self.capacity.unwrap_or(most);
        let name = self.personality.name();
        if !(MIN_CAPACITY..=most).contains(&capacity) {
            refuse!("the capacity of this model is from 1 MiB to {most} bytes, unlike {capacity}");
        } else if !profile.block_lengths.contains(&format.block_length) {
            refuse!(
                "personality {name} has block sizes {:?}, and not {}",
                profile.block_lengths,
                format.block_length
            );
        } else if self.protection as u8 > profile.highest_protection as u8 {
            refuse!("personality {name} has no protection type {}", self.protection as u8);
        } else if self.large_physical_blocks && !profile.block_lengths.contains(&4096) {
            refuse!(
                "personality {name} has no 4096-byte physical blocks; personality standard has"
            );
        } else if self.claims_spc5 && profile.version_descriptors.is_empty() {
            refuse!("personality {name} cannot claim SPC-5; personality standard can");
        }
        Ok((capacity / 512 * 512, format))
    }

    pub(super) fn state(&self, format: Format) -> Result<SavedState> {
        let profile = of_personality(self.personality);
        let text = |what: &str, given: &Option<String>, default: &str, len: usize| {
            let text = given.as_deref().unwrap_or(default);
            if !fits(text, len) {
                refuse!("a {what} has 1 to {len} printable ASCII characters, unlike {text:?}");
            }
            Ok(text.to_owned())
        };
        let random: String = (0..8).map(|_| fastrand::digit(36).to_ascii_uppercase()).collect();
        let identity = Identity {
            personality: self.personality,
            model: self.model,
            vendor: text("vendor", &self.vendor, &profile.vendor, 8)?,
            product: text("product", &self.product, &profile.products[self.model as usize], 16)?,
            serial: text("serial number", &self.serial, &random, 8)?,
            large_physical_blocks: self.large_physical_blocks,
            claims_spc5: self.claims_spc5,
        };
        Ok(SavedState::new(
            identity,
            text("revision", &self.revision, &profile.revision, 4)?,
            format.block_length,
        ))
    }
}

impl Drive {
    /// Makes an image. It never overwrites a file, and leaves none behind if it fails.
    pub fn create(path: impl AsRef<Path>, options: &CreateOptions) -> Result<()> {
        Self::create_showing(path.as_ref(), options, &|_, _| ())
    }

    pub(crate) fn create_showing(
        path: &Path,
        options: &CreateOptions,
        progress: Progress,
    ) -> Result<()> {
        let (capacity, format) = options.medium()?;
        let state = options.state(format)?;
        let room = format.blocks_in(capacity) * u64::from(format.block_length);
        let import = options.from.as_deref().map(|from| Import {
            from,
            format: options.from_format,
            allow: &options.allow,
            image: path,
            room,
            progress,
        });
        write_new(path, |file| {
            let source = import.map(|import| import.open()).transpose()?;
            let contents = Contents { state: Some(state.to_bytes()), flash: None };
            let image = Image::create(file, path, capacity, format, contents)?;
            let Some(source) = source else { return Ok(()) };
            let mut flash = Flash::new(options.model.flash(capacity), state.identity.seed());
            copy(source, &image, &mut flash, progress)?;
            image.save(Contents { state: None, flash: Some(Box::new(flash.changes())) }).at(path)
        })
    }
}

/// Writes what is not zeros in `source` to the same place on the drive.
fn copy(source: Source, image: &Image, flash: &mut Flash, progress: Progress) -> Result<()> {
    let blocks = image.blocks(Wait::Allowed).at(image.path())?;
    let format = blocks.format();
    let block_len = format.block_len();
    let mut store = |offset: u64, data: &[u8]| {
        for run in nonzero_runs(data, 4096usize.next_multiple_of(block_len)) {
            let first = (offset + run.start as u64) / block_len as u64;
            let extent = Extent::new(first, run.len().div_ceil(block_len) as u64);
            let fill = |lba: u64, record: &mut [u8]| {
                let rest = &data[run.start + size(lba - first) * block_len..run.end];
                fill_record(format, lba, rest, record);
                Ok(())
            };
            blocks.write(extent, fill).at(image.path())?;
            flash.write(extent.lba * block_len as u64..extent.end() * block_len as u64);
        }
        Ok(())
    };
    source.copy(block_len, &mut store, progress)
}

/// Makes a record of the first block in `data`, which may end before the block does.
fn fill_record(format: Format, lba: u64, data: &[u8], record: &mut [u8]) {
    let (block, tuple) = record.split_at_mut(format.block_len());
    let len = data.len().min(block.len());
    block[..len].copy_from_slice(&data[..len]);
    block[len..].fill(0);
    if format.is_protected() {
        let guard = protection::guard(block);
        tuple.copy_from_slice(&Tuple::generate(format.protection, lba, guard).to_bytes());
    }
}
