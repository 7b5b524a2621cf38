//! Writes an export to a new file or to stdout.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use rustix::fs::OFlags;

use super::copying::is_stdio;
use crate::error::{AtPath, Result, refuse};
use crate::new_file::write_new;
use crate::scsi::field::to_usize;

static ZEROS: [u8; 1 << 16] = [0; _];

/// An output that is written sequentially. Gaps become holes if the file can have them, and zeros otherwise.
pub struct ExportOutput<'a> {
    name: &'a Path,
    file: File,
    /// The file offset at which the output starts, if writes extend a regular file. Only then can gaps be holes.
    start: Option<u64>,
    /// The length of the output so far in bytes, including the gaps.
    written: u64,
}

impl ExportOutput<'_> {
    /// Opens a new file, or stdout if `path` is `-`. Calls `fill` to write the content, and then syncs it.
    pub fn create(path: &Path, fill: impl FnOnce(&mut ExportOutput) -> Result<()>) -> Result<()> {
        let write = |name, file| {
            let start = append_offset(&file).at(name)?;
            let mut output = ExportOutput { name, file, start, written: 0 };
            fill(&mut output)?;
            output.sync().at(name)
        };
        if !is_stdio(path) {
            return write_new(path, true, |file| write(path, file));
        } else if io::stdout().is_terminal() {
            refuse!("standard output is a terminal; redirect it, or name a file");
        }
        let name = Path::new("standard output");
        write(name, io::stdout().as_fd().try_clone_to_owned().at(name)?.into())
    }

    /// Writes `bytes` at `offset`, which must not be before the end of the previous write.
    pub fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        match self.skip_to(offset).and_then(|()| self.file.write_all(bytes)) {
            // Other subcommands ignore a closed pipe, but a partial disk image is useless, so report it.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                refuse!(
                    "the export is incomplete: the program reading standard output closed the pipe"
                )
            }
            result => result.at(self.name)?,
        }
        self.written += bytes.len() as u64;
        Ok(())
    }

    /// Extends the output with zeros to `len` bytes.
    pub fn extend_to(&mut self, len: u64) -> Result<()> {
        self.write_at(len, &[])
    }

    fn skip_to(&mut self, offset: u64) -> io::Result<()> {
        if let Some(start) = self.start.filter(|_| offset > self.written) {
            // Set the length as well as the position, because O_APPEND ignores the position.
            self.file.set_len(start + offset)?;
            self.file.seek(SeekFrom::End(0))?;
            self.written = offset;
        }
        while self.written < offset {
            let zeros = &ZEROS[..ZEROS.len().min(to_usize(offset - self.written))];
            self.file.write_all(zeros)?;
            self.written += zeros.len() as u64;
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let file_type = self.file.metadata()?.file_type();
        if file_type.is_file() || file_type.is_block_device() {
            self.file.sync_all()
        } else {
            Ok(())
        }
    }
}

/// Returns the length of `file` if it is a regular file whose next write goes to its end. Any other file either
/// cannot seek, or has old data that must be overwritten with zeros.
fn append_offset(mut file: &File) -> io::Result<Option<u64>> {
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return Ok(None);
    }
    let appends = rustix::fs::fcntl_getfl(file)?.contains(OFlags::APPEND);
    Ok((appends || file.stream_position()? == metadata.len()).then_some(metadata.len()))
}
