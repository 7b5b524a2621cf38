//! Making a new drive.

use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::SeekFrom;
use rustix::io::Errno;

use super::export::Progress;
use super::identity::{Identity, fits};
use super::saved::SavedState;
use super::{Drive, Model, Personality};
use crate::error::{AtPath, Result, refuse};
use crate::flash::Flash;
use crate::image::{Contents, Format, Image, Wait, nonzero_runs};
use crate::new_file::write_new;
use crate::scsi::Extent;
use crate::scsi::field::size;
use crate::scsi::protection::{self, Protection, Tuple};

const MIN_CAPACITY: u64 = 1 << 20;
const BLOCKS_PER_READ: u64 = 2048;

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
    /// The protection type.
    pub protection: Protection,
    /// A raw disk image to copy onto it.
    pub from: Option<PathBuf>,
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
        let (profile, most) = (self.personality.profile(), self.model.capacity());
        let format =
            Format { block_length: self.block_size.unwrap_or(512), protection: self.protection };
        let capacity = self.capacity.unwrap_or(most);
        let name = profile.name;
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
        }
        Ok((capacity / 512 * 512, format))
    }

    fn state(&self, format: Format) -> Result<SavedState> {
        let profile = self.personality.profile();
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
            vendor: text("vendor", &self.vendor, profile.vendor, 8)?,
            product: text("product", &self.product, profile.products[self.model as usize], 16)?,
            serial: text("serial number", &self.serial, &random, 8)?,
            large_physical_blocks: self.large_physical_blocks,
        };
        Ok(SavedState::new(
            identity,
            text("revision", &self.revision, profile.revision, 4)?,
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
        let source = options.from.as_deref().map(|from| Source::open(from, room)).transpose()?;
        write_new(path, |file| {
            let contents = Contents { state: Some(state.to_bytes()), flash: None };
            let image = Image::create(file, path, capacity, format, contents)?;
            let Some(source) = source else { return Ok(()) };
            let mut flash = Flash::new(options.model.flash(capacity), state.identity.seed());
            source.copy(&image, &mut flash, progress)?;
            image.save(Contents { state: None, flash: Some(Box::new(flash.changes())) }).at(path)
        })
    }
}

/// A raw disk image to import.
struct Source<'a> {
    path: &'a Path,
    file: File,
    len: u64,
}

impl<'a> Source<'a> {
    fn open(path: &'a Path, room: u64) -> Result<Self> {
        let kind = path.metadata().at(path)?.file_type();
        if !kind.is_file() && !std::os::unix::fs::FileTypeExt::is_block_device(&kind) {
            refuse!("{path:?} is neither a file nor a block device");
        }
        let mut file = File::open(path).at(path)?;
        let len = file.seek(io::SeekFrom::End(0)).at(path)?;
        let mut magic = [0; 8];
        file.read_exact_at(&mut magic[..size(len).min(8)], 0).at(path)?;
        let containers: [(&[u8], &str); 3] =
            [(b"QFI\xfb", "qcow2"), (b"KDMV", "vmdk"), (b"vhdxfile", "vhdx")];
        if let Some((_, name)) = containers.iter().find(|(start, _)| magic.starts_with(start)) {
            let raw = path.with_added_extension("raw");
            refuse!(
                "{path:?} is a {name} image; convert it first: qemu-img convert -f {name} -O raw {path:?} {raw:?}"
            );
        } else if &magic == crate::image::layout::MAGIC {
            refuse!(
                "{path:?} is a sassd image; copy it with cp --sparse=always, or export it first"
            );
        } else if len > room {
            refuse!(
                "{path:?} has {len} bytes, and the drive only {room}; choose a larger capacity"
            );
        }
        Ok(Self { path, file, len })
    }

    /// Where the next data from `offset` on starts.
    fn next_data(&self, offset: u64) -> Result<u64> {
        match rustix::fs::seek(&self.file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => Ok(self.len),
            Err(Errno::INVAL) => Ok(offset),
            found => found.at(self.path),
        }
    }

    fn copy(&self, image: &Image, flash: &mut Flash, progress: Progress) -> Result<()> {
        let blocks = image.blocks(Wait::Allowed).at(image.path())?;
        let format = blocks.format();
        let (block_len, mut offset) = (format.block_len(), self.next_data(0)?);
        let mut data = vec![0; size(BLOCKS_PER_READ) * block_len];
        while offset < self.len {
            let first = offset / block_len as u64;
            let start = first * block_len as u64;
            let len = data.len().min(size(self.len - start));
            data[len..].fill(0);
            self.file.read_exact_at(&mut data[..len], start).at(self.path)?;
            for run in nonzero_runs(&data, 4096usize.div_ceil(block_len) * block_len) {
                let extent = Extent::new(
                    first + (run.start / block_len) as u64,
                    (run.end.min(len) - run.start).div_ceil(block_len) as u64,
                );
                let fill = |lba: u64, record: &mut [u8]| {
                    let (block, tuple) = record.split_at_mut(block_len);
                    block.copy_from_slice(&data[size(lba - first) * block_len..][..block_len]);
                    if format.is_protected() {
                        tuple.copy_from_slice(
                            &Tuple::generate(format.protection, lba, protection::guard(block))
                                .to_bytes(),
                        );
                    }
                    Ok(())
                };
                blocks.write(extent, fill).at(image.path())?;
                flash.write(extent.lba * block_len as u64..extent.end() * block_len as u64);
            }
            offset = self.next_data(start + len as u64)?;
            progress(offset, self.len);
        }
        Ok(())
    }
}
