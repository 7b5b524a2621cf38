//! From the name that the user gave to the raw data of a disk.

use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use super::input::{Input, can_seek};
use super::kind::Kind;
use super::stream::{Limit, Stream};
use super::{Progress, Take, is_standard};
use crate::error::{AtPath, Error, Result, refuse};

/// How to read the disk image that a new drive is made from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum SourceFormat {
    /// As its content says.
    #[default]
    Auto,
    /// Byte for byte, whatever it looks like.
    Raw,
}

/// What to import.
pub struct Import<'a> {
    pub from: &'a Path,
    pub format: SourceFormat,
    /// How many bytes the drive has.
    pub room: u64,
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
        let data = match (self.open_bytes()?, self.format) {
            (data, SourceFormat::Raw) => data,
            (Data::File(input), SourceFormat::Auto) => self.decode_file(input)?,
            (Data::Stream(stream), SourceFormat::Auto) => self.decode_stream(stream)?,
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

    fn decode_file(&self, mut input: Input) -> Result<Data> {
        match input.identify()? {
            Kind::Raw => Ok(Data::File(input)),
            Kind::Compressed(_) => self.decode_stream(Stream::from_file(input)?),
            Kind::Container(container) => {
                refuse!("{:?} is a {} image; convert it first", self.name(), container.driver())
            }
            Kind::Unreadable(what, cure) => {
                Err(unreadable(&format!("{:?}", self.name()), what, cure))
            }
        }
    }

    fn decode_stream(&self, mut stream: Stream) -> Result<Data> {
        match stream.unpack()? {
            Kind::Raw | Kind::Compressed(_) => Ok(Data::Stream(stream)),
            Kind::Container(container) => {
                refuse!("{} is a {} image; convert it first", stream.subject(), container.driver())
            }
            Kind::Unreadable(what, cure) => Err(unreadable(&stream.subject(), what, cure)),
        }
    }

    fn check_room(&self, len: u64) -> Result<()> {
        let (name, room) = (self.name(), self.room);
        if len > room {
            refuse!(
                "{name:?} has {len} bytes, and the drive only {room}; choose a larger capacity"
            );
        }
        Ok(())
    }
}

fn unreadable(subject: &str, what: &str, cure: &str) -> Error {
    Error::Refused(format!(
        "{subject} is {what}; {cure} (--from-format raw copies a file as it is)"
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
