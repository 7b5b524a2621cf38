//! Reads an import's input when it is not seekable: a pipe, or the output of a decompressor.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::compression::Compression;
use super::copying::{BLOCKS_PER_READ, DataCallback, ProgressCallback};
use super::detect::{FileKind, HEAD_LEN, detect_format};
use super::footer::{FOOTER_LEN, FooterKind};
use super::input::InputFile;
use crate::error::{AtPath, Error, Result, refuse};

/// The limit on nested compression. It stops a file that decompresses to itself.
const MAX_COMPRESSION_LAYERS: usize = 4;

/// An input that can be read only once, from start to end.
pub struct InputStream {
    name: PathBuf,
    reader: Box<dyn Read>,
    /// The layers of compression that `reader` removes, outermost first.
    compressions: Vec<Compression>,
    /// The compressed file and its length, unless the input is a pipe. The file's position measures the progress,
    /// because the decompressed length is unknown.
    compressed_file: Option<(Arc<File>, u64)>,
}

/// The maximum length of a stream, and the error message for a longer stream.
pub struct SizeLimit {
    pub max_len: u64,
    /// The rest of a sentence that starts with the stream's name, such as "is longer than ...".
    pub message: String,
}

impl InputStream {
    /// Refuses an empty pipe, which is what a failed download leaves.
    pub fn from_pipe(name: &Path, pipe: File) -> Result<Self> {
        let mut stream = Self::new(name, pipe, None);
        if stream.peek(1)?.is_empty() {
            refuse!("{name:?} is empty; check the command that writes to it");
        }
        Ok(stream)
    }

    pub fn from_file(input: InputFile) -> Self {
        Self::new(&input.name, input.file.clone(), Some((input.file, input.len)))
    }

    fn new(
        name: &Path,
        file: impl Read + 'static,
        compressed_file: Option<(Arc<File>, u64)>,
    ) -> Self {
        Self {
            name: name.to_owned(),
            reader: Box::new(file),
            compressions: Vec::new(),
            compressed_file,
        }
    }

    /// Adds a decompressor for each layer of compression, and returns the format of the data inside.
    pub fn decompress(&mut self) -> Result<FileKind> {
        loop {
            let kind = detect_format(&self.peek(HEAD_LEN)?);
            let FileKind::Compressed(compression) = kind else { return Ok(kind) };
            if self.compressions.len() == MAX_COMPRESSION_LAYERS {
                refuse!(
                    "{} is compressed yet again; sassd removes at most {MAX_COMPRESSION_LAYERS} layers of compression, so decompress it first",
                    self.subject()
                );
            }
            self.reader = compression.decoder(self.take_reader()).at(&self.name)?;
            self.compressions.push(compression);
        }
    }

    /// Names the stream's content at the start of an error message.
    pub fn subject(&self) -> String {
        match self.compressions[..] {
            [] => format!("{:?}", self.name),
            _ => format!("the {} data in {:?}", self.compression_names(), self.name),
        }
    }

    /// Passes all the data to `on_data`, and returns its length. Each piece starts at a multiple of `block_len`.
    /// With `has_footer`, the last sector is examined, and left out if it is the footer of a fixed VHD.
    pub fn copy(
        &mut self,
        block_len: usize,
        limit: &SizeLimit,
        has_footer: bool,
        on_data: DataCallback,
        progress: ProgressCallback,
    ) -> Result<u64> {
        let chunk_len = BLOCKS_PER_READ * block_len;
        let (mut offset, mut data) = (0, Vec::with_capacity(chunk_len + FOOTER_LEN));
        loop {
            // Read one sector ahead, so that a footer is never passed on before the end of the stream is seen.
            self.fill(&mut data, chunk_len + FOOTER_LEN)?;
            let is_last = data.len() < chunk_len + FOOTER_LEN;
            let len = match (is_last, has_footer) {
                (false, _) => chunk_len,
                (true, false) => data.len(),
                (true, true) => self.len_without_footer(offset, &data)?,
            };
            if offset + len as u64 > limit.max_len {
                refuse!("{} {}", self.subject(), limit.message);
            }
            on_data(offset, &data[..len])?;
            offset += len as u64;
            if is_last {
                return Ok(offset);
            }
            data.drain(..len);
            self.report_progress(offset, progress);
        }
    }

    fn len_without_footer(&self, offset: u64, last: &[u8]) -> Result<usize> {
        match FooterKind::detect(last, offset + last.len() as u64) {
            FooterKind::None => Ok(last.len()),
            FooterKind::FixedVhd => Ok(last.len() - FOOTER_LEN),
            FooterKind::Unreadable(what, advice) => {
                refuse!("{} is {what}; {advice}", self.subject())
            }
        }
    }

    fn report_progress(&mut self, done: u64, progress: ProgressCallback) {
        match &mut self.compressed_file {
            Some((file, len)) => progress(file.stream_position().unwrap_or(0), *len),
            None => progress(done, 0),
        }
    }

    /// Returns up to `len` bytes without consuming them.
    fn peek(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        self.fill(&mut head, len)?;
        self.reader = Box::new(Cursor::new(head.clone()).chain(self.take_reader()));
        Ok(head)
    }

    fn take_reader(&mut self) -> Box<dyn Read> {
        std::mem::replace(&mut self.reader, Box::new(io::empty()))
    }

    /// Reads until `data` has `len` bytes, or the stream ends.
    fn fill(&mut self, data: &mut Vec<u8>, len: usize) -> Result<()> {
        match self.reader.by_ref().take((len - data.len()) as u64).read_to_end(data) {
            // An error without an errno comes from a decompressor.
            Err(error) if error.raw_os_error().is_none() => Err(Error::Refused(format!(
                "{} is cut short or damaged ({error}); copy it again, or give --from-format raw if it is a raw disk",
                self.subject()
            ))),
            result => result.map(drop).at(&self.name),
        }
    }

    fn compression_names(&self) -> String {
        let names: Vec<_> =
            self.compressions.iter().map(|compression| compression.name()).collect();
        names.join(" and ")
    }
}
