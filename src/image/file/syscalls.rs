//! Moving bytes between a file and scattered memory.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::AsRawFd;

use crate::scsi::Buffer;

/// One `preadv2`.
///
/// # Safety
/// The segments must be valid for writing.
pub unsafe fn read(
    file: &File,
    offset: u64,
    segments: &[libc::iovec],
    flags: libc::c_int,
) -> io::Result<usize> {
    let (count, offset) = arguments(segments, offset)?;
    // SAFETY: the caller vouches for the segments.
    checked(unsafe { libc::preadv2(file.as_raw_fd(), segments.as_ptr(), count, offset, flags) })
}

/// Writes all of `range` of `buffer`.
pub fn write(file: &File, offset: u64, buffer: &Buffer, range: Range<usize>) -> io::Result<()> {
    in_batches(buffer, range, |done, batch| {
        let (count, offset) = arguments(batch, offset + done)?;
        let fd = file.as_raw_fd();
        checked(match batch {
            // SAFETY: the segments of a `Buffer` are valid for reading.
            [only] => unsafe { libc::pwrite(fd, only.iov_base, only.iov_len, offset) },
            // SAFETY: likewise.
            _ => unsafe { libc::pwritev(fd, batch.as_ptr(), count, offset) },
        })
    })
}

/// Calls `transfer` with the bytes done and the next segments, until all of `range` is done.
pub fn in_batches(
    buffer: &Buffer,
    range: Range<usize>,
    mut transfer: impl FnMut(u64, &[libc::iovec]) -> io::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < range.len() {
        let mut batch = [MaybeUninit::<libc::iovec>::uninit(); 128];
        let segments = buffer.segments(range.start + done..range.end);
        let count = batch.iter_mut().zip(segments).map(|(slot, part)| slot.write(part)).count();
        // SAFETY: the first `count` slots were just written.
        let batch = unsafe { std::slice::from_raw_parts(batch.as_ptr().cast(), count) };
        match transfer(done as u64, batch) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => done += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn arguments(segments: &[libc::iovec], offset: u64) -> io::Result<(i32, libc::off_t)> {
    let converted = segments.len().try_into().ok().zip(offset.try_into().ok());
    converted.ok_or_else(|| ErrorKind::InvalidInput.into())
}

fn checked(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
