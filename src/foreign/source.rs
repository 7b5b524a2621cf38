//! From the name that the user gave to the raw data of a disk.

use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

use super::allowed::Allowed;
use super::chain::Chain;
use super::copying::{Progress, Take, is_standard};
use super::input::{Input, can_seek};
use super::kind::{Container, Kind};
use super::stream::{Limit, Stream};
use super::{qemu_img, truncation};
use crate::error::{AtPath, Error, Result, refuse};
use crate::image::nonzero_runs;
use crate::new_file::folder_of;

/// What a container of a small disk may take for its tables and its padding.
const CONTAINER_OVERHEAD: u64 = 64 << 20;

/// How to read the disk image that a new drive is made from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum SourceFormat {
    /// Detect the format from the file's content.
    #[default]
    Auto,
    /// Copy the file byte for byte, without detecting a format.
    Raw,
}

/// What to import.
pub struct Import<'a> {
    pub from: &'a Path,
    pub format: SourceFormat,
    /// The files, and folders of files, that a container may name.
    pub allow: &'a [PathBuf],
    /// The image that is being made. Temporary files go beside it.
    pub image: &'a Path,
    /// How many bytes the drive has.
    pub room: u64,
    pub progress: Progress<'a>,
}

/// The raw data of a disk.
pub struct Source {
    data: Data,
    format: SourceFormat,
    room: u64,
}

enum Data {
    File(Input),
    Stream(Stream),
}

impl Import<'_> {
    pub fn open(&self) -> Result<Source> {
        let allowed = Allowed::new(self.allow)?;
        let data = match (self.open_bytes()?, self.format) {
            (data, SourceFormat::Raw) => data,
            (Data::File(input), SourceFormat::Auto) => self.decode_file(input, &allowed)?,
            (Data::Stream(stream), SourceFormat::Auto) => self.decode_stream(stream, &allowed)?,
        };
        if let Data::File(input) = &data {
            self.check_room(input.len)?;
        }
        Ok(Source { data, format: self.format, room: self.room })
    }

    fn name(&self) -> &Path {
        if is_standard(self.from) { Path::new("standard input") } else { self.from }
    }

    fn open_bytes(&self) -> Result<Data> {
        let (name, mut file) = (self.name(), self.open_file()?);
        // Standard input may be a file of which somebody has read a part.
        if can_seek(file.metadata().at(name)?.file_type()) && file.stream_position().at(name)? == 0
        {
            Input::new(name, file).map(Data::File)
        } else {
            Stream::from_pipe(name, file).map(Data::Stream)
        }
    }

    fn open_file(&self) -> Result<File> {
        let name = self.name();
        if !is_standard(self.from) {
            let kind = name.metadata().at(name)?.file_type();
            if !can_seek(kind) && !kind.is_fifo() {
                refuse!("{name:?} is neither a file, a pipe nor a block device");
            }
            return File::open(name).at(name);
        } else if io::stdin().is_terminal() {
            refuse!("standard input is a terminal; redirect it, or name a file");
        }
        io::stdin().as_fd().try_clone_to_owned().map(File::from).at(name)
    }

    fn decode_file(&self, mut input: Input, allowed: &Allowed) -> Result<Data> {
        let subject = format!("{:?}", self.name());
        match input.identify()? {
            Kind::Raw => Ok(Data::File(input)),
            Kind::Compressed(_) => self.decode_stream(Stream::from_file(input), allowed),
            Kind::Container(container) => {
                qemu_img::require(&subject, container)?;
                self.convert(input, container, allowed).map(Data::File)
            }
            Kind::Unreadable(what, cure) => Err(unreadable(&subject, what, cure)),
        }
    }

    fn decode_stream(&self, mut stream: Stream, allowed: &Allowed) -> Result<Data> {
        match stream.unpack()? {
            Kind::Raw | Kind::Compressed(_) => Ok(Data::Stream(stream)),
            Kind::Container(container) => {
                qemu_img::require(&stream.subject(), container)?;
                self.decode_file(self.spool(stream)?, allowed)
            }
            Kind::Unreadable(what, cure) => Err(unreadable(&stream.subject(), what, cure)),
        }
    }

    /// Puts a container into a temporary file, since it cannot be read in order.
    fn spool(&self, mut stream: Stream) -> Result<Input> {
        let spool = Input::beside(self.image)?;
        // Snapshots make a container larger than its disk, but a stream must end somewhere.
        let bytes = self.room.saturating_mul(2).saturating_add(CONTAINER_OVERHEAD);
        let complaint = format!(
            "is far longer than the drive's {} bytes; choose a larger capacity, or decompress it to a file first",
            self.room
        );
        let mut write = |offset: u64, data: &[u8]| {
            let mut runs = nonzero_runs(data, 4096).into_iter();
            runs.try_for_each(|run| {
                spool.file.write_all_at(&data[run.clone()], offset + run.start as u64)
            })
            .at(&spool.name)
        };
        let len =
            stream.copy(512, &Limit { bytes, complaint }, false, &mut write, self.progress)?;
        spool.file.set_len(len).at(&spool.name)?;
        spool.filled(self.name())
    }

    /// Makes a temporary raw file of a container.
    fn convert(&self, input: Input, container: Container, allowed: &Allowed) -> Result<Input> {
        let (name, raw) = (self.name(), Input::beside(self.image)?);
        // A pipe lies in no folder that means anything.
        let is_named = !is_standard(self.from) && self.from.is_file();
        let folder = if is_named { folder_of(self.from) } else { Path::new(".") };
        let chain = Chain::open(input, container, folder, allowed)?;
        let len = qemu_img::disk_len(&chain, name)?;
        self.check_room(len)?;
        qemu_img::check(&chain)?;
        truncation::check(&chain)?;
        qemu_img::convert(&chain, name, len, &raw, self.progress)?;
        raw.filled(folder_of(self.image))
    }

    fn check_room(&self, len: u64) -> Result<()> {
        let (name, room) = (self.name(), self.room);
        if len > room {
            refuse!(
                "{name:?} holds a disk of {len} bytes, but the drive has only {room} bytes; choose a larger capacity"
            );
        }
        Ok(())
    }
}

fn unreadable(subject: &str, what: &str, cure: &str) -> Error {
    Error::Refused(format!(
        "{subject} is {what}; {cure} (or use --from-format raw to copy the file byte for byte)"
    ))
}

impl Source {
    /// Gives `take` all that may not be zeros, in pieces that start at a block.
    pub fn copy(self, block_len: usize, take: Take, progress: Progress) -> Result<()> {
        match self.data {
            Data::File(input) => input.copy(block_len, take, progress),
            Data::Stream(mut stream) => {
                let bytes = self.room;
                let complaint =
                    format!("is longer than the drive's {bytes} bytes; choose a larger capacity");
                let has_footer = self.format == SourceFormat::Auto;
                stream
                    .copy(block_len, &Limit { bytes, complaint }, has_footer, take, progress)
                    .map(drop)
            }
        }
    }
}
