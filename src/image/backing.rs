//! The system calls on an image's file.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{FallocateFlags, fallocate};

use super::cached::CachedReads;
use super::layout::CLUSTER;
use super::syscalls;
use super::window::Window;
use crate::error::{AtPath, Error, Result};
use crate::scsi::Buffer;

/// Whether a call may wait for the disk. One that may not fails with `WouldBlock` instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Never,
    Allowed,
}

/// Whether an open image may be changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Exclusive,
    /// Shared with other such readers. Changes go to a temporary file.
    Ephemeral,
}

/// What the file is asked to do, for the test that cuts the host's power.
#[cfg(test)]
#[derive(Clone)]
pub enum Operation {
    Write(u64, Vec<u8>),
    SetLen(u64),
    Sync,
}

pub struct Backing {
    file: File,
    /// For ephemeral access: the offset from which a temporary file stands in for the image.
    overlay: Option<(u64, OnceLock<File>)>,
    window: OnceLock<Window>,
    cached: CachedReads,
    /// Linux reports lost writes to one sync only, which may not be the guest's.
    pub sync_failed: AtomicBool,
    #[cfg(test)]
    pub operations: parking_lot::Mutex<Option<Vec<Operation>>>,
}

impl Backing {
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        // Without O_NONBLOCK, opening a FIFO would hang before it could be refused.
        let mut options = File::options();
        options.read(true).write(access == Access::Exclusive).custom_flags(libc::O_NONBLOCK);
        Self::new(options.open(path).at(path)?, path, access)
    }

    pub fn new(file: File, path: &Path, access: Access) -> Result<Self> {
        if !file.metadata().at(path)?.is_file() {
            let problem = "is not a sassd image: it is not a regular file".into();
            return Err(Error::BadImage { path: path.into(), problem });
        }
        let locked = match access {
            Access::Exclusive => file.try_lock(),
            Access::Ephemeral => file.try_lock_shared(),
        };
        match locked {
            Err(TryLockError::WouldBlock) => return Err(Error::InUse(path.into())),
            locked => locked.at(path)?,
        }
        let end = file.metadata().at(path)?.len() / CLUSTER * CLUSTER;
        Ok(Self {
            cached: CachedReads::new(&file),
            file,
            overlay: (access == Access::Ephemeral).then(|| (end, OnceLock::new())),
            window: OnceLock::new(),
            sync_failed: AtomicBool::new(false),
            #[cfg(test)]
            operations: Default::default(),
        })
    }

    /// Lets another process open the image, without waiting for the last reference to this one.
    pub fn unlock(&self) {
        let _ = self.file.unlock();
    }

    /// Without a window, reads are only slower.
    pub fn open_window(&self) {
        let _ = Window::new(&self.file).map(|window| self.window.set(window));
    }

    pub fn forget_hot_chunks(&self) {
        self.window.get().inspect(|window| window.forget());
    }

    /// The window, if it shows `offset` to a read that must not wait.
    fn window_for(&self, offset: u64, wait: Wait) -> Option<&Window> {
        let overlaid = self.overlay.as_ref().is_some_and(|(start, _)| offset >= *start);
        self.window.get().filter(|_| wait == Wait::Never && !overlaid)
    }

    pub fn is_ephemeral(&self) -> bool {
        self.overlay.is_some()
    }

    /// The bytes below this offset are never changed.
    pub fn frozen_len(&self) -> u64 {
        self.overlay.as_ref().map_or(0, |(end, _)| *end)
    }

    pub fn len(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    pub fn disk_usage(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.blocks() * 512)
    }

    /// The file that holds `offset`, and the place in it.
    fn locate(&self, offset: u64) -> io::Result<(&File, u64)> {
        let Some((start, overlay)) = self.overlay.as_ref().filter(|(end, _)| offset >= *end) else {
            return Ok((&self.file, offset));
        };
        let file = match overlay.get() {
            Some(file) => file,
            None => {
                // /tmp is often in memory, and a guest can write more than fits there.
                let directory = std::env::var_os("TMPDIR").unwrap_or("/var/tmp".into());
                let file = tempfile::tempfile_in(&directory).map_err(|error| {
                    io::Error::new(
                        error.kind(),
                        format!("no temporary file in {directory:?}: {error}"),
                    )
                })?;
                overlay.get_or_init(|| file)
            }
        };
        Ok((file, offset - start))
    }

    /// Reads the start of the file, however short that is.
    pub fn read_start(&self, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(bytes, 0)
    }

    pub fn read(&self, offset: u64, bytes: &mut [u8], wait: Wait) -> io::Result<()> {
        let (window, len) = (self.window_for(offset, wait), bytes.len());
        // SAFETY: the window has `len` bytes there, and `bytes` is not part of it.
        let copy =
            |from: *const u8| unsafe { from.copy_to_nonoverlapping(bytes.as_mut_ptr(), len) };
        if window.is_some_and(|window| window.read(offset, len, copy)) {
            return Ok(());
        }
        let (file, place) = self.locate(offset)?;
        if wait == Wait::Allowed {
            return file.read_exact_at(bytes, place);
        }
        let whole = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: len };
        // SAFETY: the one segment is `bytes`, which is borrowed for the call.
        if unsafe { self.cached.read(file, window, place, &[whole]) }? < len {
            return Err(ErrorKind::WouldBlock.into());
        }
        window.inspect(|window| window.note(offset, len));
        Ok(())
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        #[cfg(test)]
        self.record(|| Operation::Write(offset, bytes.to_vec()));
        let (file, offset) = self.locate(offset)?;
        file.write_all_at(bytes, offset)
    }

    /// Reads straight into `range` of `buffer`.
    pub fn read_into(
        &self,
        offset: u64,
        buffer: &Buffer,
        range: Range<usize>,
        wait: Wait,
    ) -> io::Result<()> {
        let (window, len) = (self.window_for(offset, wait), range.len());
        // SAFETY: the window has `len` bytes there, and is no part of a buffer.
        let copy = |from| unsafe { buffer.write_raw(range.clone(), from) };
        if window.is_some_and(|window| window.read(offset, len, copy)) {
            return Ok(());
        }
        let (file, place) = self.locate(offset)?;
        // SAFETY: the segments of a `Buffer` are valid for writing.
        syscalls::in_batches(buffer, range, |done, batch| unsafe {
            match wait {
                Wait::Never => self.cached.read(file, window, place + done, batch),
                Wait::Allowed => syscalls::read(file, place + done, batch, 0),
            }
        })?;
        window.inspect(|window| window.note(offset, len));
        Ok(())
    }

    /// Writes straight from `range` of `buffer`.
    pub fn write_from(&self, offset: u64, buffer: &Buffer, range: Range<usize>) -> io::Result<()> {
        let (file, offset) = self.locate(offset)?;
        syscalls::write(file, offset, buffer, range)
    }

    /// Makes a range read as zeros, and gives its whole pages back to the host.
    pub fn punch(&self, offset: u64, len: u64) -> io::Result<()> {
        #[cfg(test)]
        self.record(|| Operation::Write(offset, vec![0; crate::scsi::field::size(len)]));
        let (file, offset) = self.locate(offset)?;
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fallocate(file, flags, offset, len).map_err(|errno| match errno {
            rustix::io::Errno::OPNOTSUPP => io::Error::other(
                "the file system cannot punch holes; keep images on ext4, XFS, Btrfs or tmpfs",
            ),
            errno => errno.into(),
        })
    }

    pub fn set_len(&self, len: u64) -> io::Result<()> {
        #[cfg(test)]
        self.record(|| Operation::SetLen(len));
        let (file, len) = self.locate(len)?;
        file.set_len(len)
    }

    pub fn sync(&self) -> io::Result<()> {
        #[cfg(test)]
        if self.record(|| Operation::Sync) {
            return Ok(());
        }
        if self.is_ephemeral() {
            return Ok(());
        }
        self.file.sync_data().inspect_err(|_| self.sync_failed.store(true, Ordering::SeqCst))
    }

    #[cfg(test)]
    fn record(&self, operation: impl FnOnce() -> Operation) -> bool {
        self.operations.lock().as_mut().map(|all| all.push(operation())).is_some()
    }
}

impl Drop for Backing {
    /// A child that is between fork and exec shares the lock, so closing alone may not end it.
    fn drop(&mut self) {
        self.unlock();
    }
}
