//! Opens the disk image to import, and decompresses or converts it to raw disk data.

use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

use super::allow_list::AllowList;
use super::chain::BackingChain;
use super::copying::{DataCallback, ProgressCallback, is_stdio};
use super::detect::{ContainerFormat, FileKind};
use super::input::{InputFile, can_seek};
use super::stream::{InputStream, SizeLimit};
use super::{qemu_img, truncation};
use crate::error::{AtPath, Error, Result, refuse};
use crate::image::nonzero_runs;
use crate::new_file::parent_dir;

/// An allowance for the tables and the padding of a container, which matters for a small disk.
const CONTAINER_OVERHEAD: u64 = 64 << 20;

/// How to read the disk image that a new drive is made from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum SourceFormat {
    /// Detect the format from the file's content.
    #[default]
    Auto,
    /// Copy the file byte for byte, without detecting a format.
    Raw,
}

/// The options of an import.
pub struct ImportOptions<'a> {
    pub from: &'a Path,
    pub format: SourceFormat,
    /// The files and directories that a container may refer to.
    pub allow: &'a [PathBuf],
    /// The sassd image that is being created. Temporary files go in its directory.
    pub image: &'a Path,
    /// The capacity of the drive in bytes.
    pub capacity: u64,
    pub progress: ProgressCallback<'a>,
}

/// The raw data of the disk to import, ready to be copied.
pub struct ImportSource {
    data: SourceData,
    format: SourceFormat,
    capacity: u64,
}

enum SourceData {
    File(InputFile),
    Stream(InputStream),
}

impl ImportOptions<'_> {
    /// Opens the input and detects its format. A container is converted to a temporary raw file here.
    pub fn open(&self) -> Result<ImportSource> {
        let allowed = AllowList::new(self.allow)?;
        let data = match (self.open_undecoded()?, self.format) {
            (data, SourceFormat::Raw) => data,
            (SourceData::File(input), SourceFormat::Auto) => self.decode_file(input, &allowed)?,
            (SourceData::Stream(stream), SourceFormat::Auto) => {
                self.decode_stream(stream, &allowed)?
            }
        };
        if let SourceData::File(input) = &data {
            self.check_fits(input.len)?;
        }
        Ok(ImportSource { data, format: self.format, capacity: self.capacity })
    }

    fn name(&self) -> &Path {
        if is_stdio(self.from) { Path::new("standard input") } else { self.from }
    }

    fn open_undecoded(&self) -> Result<SourceData> {
        let (name, mut file) = (self.name(), self.open_file()?);
        // Stdin may be a file that has already been partly read. Such a file is treated as a stream.
        if can_seek(file.metadata().at(name)?.file_type()) && file.stream_position().at(name)? == 0
        {
            InputFile::new(name, file).map(SourceData::File)
        } else {
            InputStream::from_pipe(name, file).map(SourceData::Stream)
        }
    }

    fn open_file(&self) -> Result<File> {
        let name = self.name();
        if !is_stdio(self.from) {
            let file_type = name.metadata().at(name)?.file_type();
            if !can_seek(file_type) && !file_type.is_fifo() {
                refuse!("{name:?} is neither a file, a pipe nor a block device");
            }
            return File::open(name).at(name);
        } else if io::stdin().is_terminal() {
            refuse!("standard input is a terminal; redirect it, or name a file");
        }
        io::stdin().as_fd().try_clone_to_owned().map(File::from).at(name)
    }

    fn decode_file(&self, mut input: InputFile, allowed: &AllowList) -> Result<SourceData> {
        let subject = format!("{:?}", self.name());
        match input.identify()? {
            FileKind::Raw => Ok(SourceData::File(input)),
            FileKind::Compressed(_) => self.decode_stream(InputStream::from_file(input), allowed),
            FileKind::Container(container) => {
                qemu_img::require_installed(&subject, container)?;
                self.convert(input, container, allowed).map(SourceData::File)
            }
            FileKind::Unreadable(what, advice) => Err(unreadable_error(&subject, what, advice)),
        }
    }

    fn decode_stream(&self, mut stream: InputStream, allowed: &AllowList) -> Result<SourceData> {
        match stream.decompress()? {
            FileKind::Raw | FileKind::Compressed(_) => Ok(SourceData::Stream(stream)),
            FileKind::Container(container) => {
                qemu_img::require_installed(&stream.subject(), container)?;
                self.decode_file(self.spool(stream)?, allowed)
            }
            FileKind::Unreadable(what, advice) => {
                Err(unreadable_error(&stream.subject(), what, advice))
            }
        }
    }

    /// Copies a container from a stream to a temporary file, because qemu-img needs to seek.
    fn spool(&self, mut stream: InputStream) -> Result<InputFile> {
        let spool = InputFile::temporary_beside(self.image)?;
        // Snapshots can make a container larger than its disk, but an endless stream must not fill the file system.
        let max_len = self.capacity.saturating_mul(2).saturating_add(CONTAINER_OVERHEAD);
        let message = format!(
            "is far longer than the drive's {} bytes; choose a larger capacity, or decompress it to a file first",
            self.capacity
        );
        let mut write = |offset: u64, data: &[u8]| {
            let mut runs = nonzero_runs(data, 4096).into_iter();
            runs.try_for_each(|run| {
                spool.file.write_all_at(&data[run.clone()], offset + run.start as u64)
            })
            .at(&spool.name)
        };
        let len =
            stream.copy(512, &SizeLimit { max_len, message }, false, &mut write, self.progress)?;
        spool.file.set_len(len).at(&spool.name)?;
        spool.remeasure(self.name())
    }

    /// Checks a container and converts it to a temporary raw file.
    fn convert(
        &self,
        input: InputFile,
        container: ContainerFormat,
        allowed: &AllowList,
    ) -> Result<InputFile> {
        let (name, raw) = (self.name(), InputFile::temporary_beside(self.image)?);
        // A pipe has no meaningful directory, so relative names are resolved against the current directory.
        let is_named = !is_stdio(self.from) && self.from.is_file();
        let folder = if is_named { parent_dir(self.from) } else { Path::new(".") };
        let chain = BackingChain::open(input, container, folder, allowed)?;
        let len = qemu_img::disk_len(&chain, name)?;
        self.check_fits(len)?;
        qemu_img::check(&chain)?;
        truncation::check(&chain)?;
        qemu_img::convert(&chain, name, len, &raw, self.progress)?;
        raw.remeasure(parent_dir(self.image))
    }

    fn check_fits(&self, len: u64) -> Result<()> {
        let (name, room) = (self.name(), self.capacity);
        if len > room {
            refuse!(
                "{name:?} holds a disk of {len} bytes, but the drive has only {room} bytes; choose a larger capacity"
            );
        }
        Ok(())
    }
}

fn unreadable_error(subject: &str, what: &str, advice: &str) -> Error {
    Error::Refused(format!(
        "{subject} is {what}; {advice} (or use --from-format raw to copy the file byte for byte)"
    ))
}

impl ImportSource {
    /// Passes the disk's data to `on_data`, and may skip zeros. Each piece starts at a multiple of `block_len`.
    pub fn copy(
        self,
        block_len: usize,
        on_data: DataCallback,
        progress: ProgressCallback,
    ) -> Result<()> {
        match self.data {
            SourceData::File(input) => input.copy(block_len, on_data, progress),
            SourceData::Stream(mut stream) => {
                let max_len = self.capacity;
                let message =
                    format!("is longer than the drive's {max_len} bytes; choose a larger capacity");
                let has_footer = self.format == SourceFormat::Auto;
                stream
                    .copy(block_len, &SizeLimit { max_len, message }, has_footer, on_data, progress)
                    .map(drop)
            }
        }
    }
}
