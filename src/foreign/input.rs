//! An open file or block device, which can be read at any place.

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

use super::copying::{BLOCKS_PER_READ, Progress, Take};
use super::detect::{FileKind, HEAD_LEN, detect_format};
use super::footer::{FOOTER_LEN, FooterKind};
use super::headers::parse_padded;
use crate::error::{AtPath, Result, refuse};
use crate::new_file::folder_of;
use crate::scsi::field::size;

pub struct InputFile {
    /// What errors call it.
    pub name: PathBuf,
    pub file: Arc<File>,
    pub len: u64,
    /// Whether it is ours, and may be destroyed as it is read.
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

    /// An empty file in the folder of `image`. It has no name, and so goes with the process.
    pub fn temporary_beside(image: &Path) -> Result<Self> {
        let folder = folder_of(image);
        let file = tempfile::tempfile_in(folder).at(folder)?.into();
        Ok(Self { name: folder.to_owned(), file, len: 0, is_temporary: true })
    }

    /// The same file, measured again now that it has been written.
    pub fn remeasure(self, name: &Path) -> Result<Self> {
        Ok(Self { is_temporary: self.is_temporary, ..Self::new(name, self.file)? })
    }

    /// The name by which a process that inherits the descriptor opens this very file.
    pub fn proc_path(&self) -> String {
        format!("/proc/self/fd/{}", self.file.as_raw_fd())
    }

    pub fn require_len(&self, end: u64) -> Result<()> {
        let Self { name, len, .. } = self;
        if *len < end {
            refuse!("{name:?} is cut short: it has {len} of {end} bytes; copy it again");
        }
        Ok(())
    }

    /// The `len` bytes at `offset`, or as many as there are.
    pub fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len.min(size(self.len.saturating_sub(offset)))];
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

    /// What it is. A fixed VHD counts as raw, and loses its footer.
    pub fn identify(&mut self) -> Result<FileKind> {
        let tail = self.read(self.len.saturating_sub(FOOTER_LEN as u64), FOOTER_LEN)?;
        Ok(match (FooterKind::detect(&tail, self.len), detect_format(&self.read(0, HEAD_LEN)?)) {
            // Its first bytes are a guest's, and prove nothing.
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

    /// Gives `take` all but the holes, in pieces that start at a block.
    pub fn copy(&self, block_len: usize, on_data: Take, progress: Progress) -> Result<()> {
        let mut buffer = vec![0; BLOCKS_PER_READ * block_len];
        let mut offset = self.next_data(0)?;
        while offset < self.len {
            let start = offset - offset % block_len as u64;
            let data = &mut buffer[..size(self.len - start).min(BLOCKS_PER_READ * block_len)];
            self.file.read_exact_at(data, start).at(&self.name)?;
            let end = start + data.len() as u64;
            self.punch_hole_up_to(end);
            on_data(start, data)?;
            offset = self.next_data(end)?;
            progress(offset.min(self.len), self.len);
        }
        Ok(())
    }

    /// Where the next data from `offset` on starts.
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
            // Where the file system cannot, the space comes back at the end.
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
