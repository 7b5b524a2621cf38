//! Reads an import's input when it is seekable: a regular file or a block device.

use std::ffi::OsStr;
use std::fs::{File, FileType};
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use zerocopy::{FromBytes, IntoBytes};

use super::copying::{BLOCKS_PER_READ, DataCallback, ProgressCallback};
use super::detect::{FileKind, HEAD_LEN, detect_format};
use super::footer::{FOOTER_LEN, FooterKind};
use super::headers::parse_padded;
use crate::error::{AtPath, Result, refuse};
use crate::new_file::parent_dir;
use crate::scsi::field::to_usize;

/// An open regular file or block device.
pub struct InputFile {
    /// The name to use in error messages.
    pub name: PathBuf,
    pub file: Arc<File>,
    pub len: u64,
    /// sassd created the file, and may free its data once that has been copied.
    is_temporary: bool,
}

pub fn can_seek(file_type: FileType) -> bool {
    file_type.is_file() || file_type.is_block_device()
}

/// Converts a file name that is stored in a disk image to a path.
pub fn path_of(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(bytes).into()
}

impl InputFile {
    pub fn new(name: &Path, file: impl Into<Arc<File>>) -> Result<Self> {
        let mut file = file.into();
        // A block device has no length in its metadata.
        let len = file.seek(SeekFrom::End(0)).at(name)?;
        file.rewind().at(name)?;
        Ok(Self { name: name.to_owned(), file, len, is_temporary: false })
    }

    /// Creates an empty temporary file in the directory of `image`. The file has no name, so it disappears when the
    /// process exits.
    pub fn temporary_beside(image: &Path) -> Result<Self> {
        let folder = parent_dir(image);
        let file = tempfile::tempfile_in(folder).at(folder)?.into();
        Ok(Self { name: folder.to_owned(), file, len: 0, is_temporary: true })
    }

    /// Measures the file's length again after it has been written, and gives it `name` for error messages.
    pub fn remeasure(self, name: &Path) -> Result<Self> {
        Ok(Self { is_temporary: self.is_temporary, ..Self::new(name, self.file)? })
    }

    /// The path by which a child process that inherits the file descriptor can open this same file.
    pub fn proc_path(&self) -> String {
        format!("/proc/self/fd/{}", self.file.as_raw_fd())
    }

    /// Fails if the file is shorter than `end` bytes.
    pub fn require_len(&self, end: u64) -> Result<()> {
        let Self { name, len, .. } = self;
        if *len < end {
            refuse!("{name:?} is cut short: it has {len} of {end} bytes; copy it again");
        }
        Ok(())
    }

    /// Reads `len` bytes at `offset`, or fewer if the file ends first.
    pub fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len.min(to_usize(self.len.saturating_sub(offset)))];
        let mut done = 0;
        while done < bytes.len() {
            match self.file.read_at(&mut bytes[done..], offset + done as u64) {
                Ok(0) => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => done += result.at(&self.name)?,
            }
        }
        bytes.truncate(done);
        Ok(bytes)
    }

    /// Reads a `T` at `offset`. Bytes past the end of the file read as zeros.
    pub fn read_struct<T: FromBytes + IntoBytes>(&self, offset: u64) -> Result<T> {
        Ok(parse_padded(&self.read(offset, size_of::<T>())?))
    }

    /// Detects the file's format. A fixed VHD is reported as raw, and `len` is reduced to exclude its footer.
    pub fn identify(&mut self) -> Result<FileKind> {
        let tail = self.read(self.len.saturating_sub(FOOTER_LEN as u64), FOOTER_LEN)?;
        Ok(match (FooterKind::detect(&tail, self.len), detect_format(&self.read(0, HEAD_LEN)?)) {
            // A guest wrote the first bytes of a fixed VHD, so they say nothing about the format.
            (FooterKind::FixedVhd, _) => {
                self.len -= FOOTER_LEN as u64;
                FileKind::Raw
            }
            (FooterKind::Unreadable(what, advice), FileKind::Raw) => {
                FileKind::Unreadable(what, advice)
            }
            (_, kind) => kind,
        })
    }

    /// Passes the file's data to `on_data`, skipping holes. Each piece starts at a multiple of `block_len`.
    pub fn copy(
        &self,
        block_len: usize,
        on_data: DataCallback,
        progress: ProgressCallback,
    ) -> Result<()> {
        let mut buffer = vec![0; BLOCKS_PER_READ * block_len];
        let mut offset = self.next_data(0)?;
        while offset < self.len {
            let start = offset - offset % block_len as u64;
            let data = &mut buffer[..to_usize(self.len - start).min(BLOCKS_PER_READ * block_len)];
            self.file.read_exact_at(data, start).at(&self.name)?;
            let end = start + data.len() as u64;
            self.punch_hole_up_to(end);
            on_data(start, data)?;
            offset = self.next_data(end)?;
            progress(offset.min(self.len), self.len);
        }
        Ok(())
    }

    /// The offset of the first data at or after `offset`. Without SEEK_DATA, the whole file counts as data.
    fn next_data(&self, offset: u64) -> Result<u64> {
        match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => Ok(self.len),
            Err(Errno::INVAL) => Ok(offset),
            found => found.at(&self.name),
        }
    }

    /// Frees a temporary file up to `end`, so that it shrinks as the image grows.
    fn punch_hole_up_to(&self, end: u64) {
        if self.is_temporary {
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            // If the file system cannot punch holes, the space is freed when the file is closed.
            let _ = rustix::fs::fallocate(&self.file, flags, 0, end);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn a_temporary_file_shrinks_as_it_is_copied() {
        let folder = tempfile::tempdir().unwrap();
        let empty = InputFile::temporary_beside(&folder.path().join("disk.sassd")).unwrap();
        empty.file.write_all_at(&vec![1; 8 << 20], 0).unwrap();
        let input = empty.remeasure(folder.path()).unwrap();
        let mut copied = 0;
        let mut on_data = |_, data: &[u8]| {
            assert!(data.iter().all(|&byte| byte == 1));
            copied += data.len() as u64;
            assert!(copied + input.file.metadata().unwrap().blocks() * 512 < 9 << 20);
            Ok(())
        };
        input.copy(520, &mut on_data, &|_, _| ()).unwrap();
        assert_eq!(copied, 8 << 20);
    }
}
