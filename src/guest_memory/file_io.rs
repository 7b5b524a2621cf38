//! Moves data between a file and scattered memory, with no copy in between.
//!
//! vm-memory can read and write only one slice at a time, and only at the file's current position.

#![allow(unsafe_code, reason = "passes guest memory to system calls")]

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsRawFd;

use vm_memory::VolatileSlice;

use super::buffer::Buffer;

/// The most slices that one system call takes. QEMU offers guests 126 segments for each command.
const MAX_SLICES: usize = 128;

/// Makes one `preadv2` call, and returns the number of bytes read.
pub fn read_at<'a>(
    file: &File,
    offset: u64,
    slices: impl Iterator<Item = VolatileSlice<'a>>,
    flags: libc::c_int,
) -> io::Result<usize> {
    system_call(offset, slices, |iovecs, count, offset| {
        // SAFETY: the first `count` iovecs describe slices that are valid for `'a`.
        unsafe { libc::preadv2(file.as_raw_fd(), iovecs.as_ptr(), count, offset, flags) }
    })
}

/// Writes `range` of `buffer` to the file.
pub fn write_all_at(
    file: &File,
    offset: u64,
    buffer: &Buffer,
    range: Range<usize>,
) -> io::Result<()> {
    transfer_all(offset, range, |offset, rest| {
        // SAFETY: the first `count` iovecs describe slices of `buffer`.
        system_call(offset, buffer.slices(rest), |iovecs, count, offset| unsafe {
            match count {
                1 => libc::pwrite(file.as_raw_fd(), iovecs[0].iov_base, iovecs[0].iov_len, offset),
                _ => libc::pwritev(file.as_raw_fd(), iovecs.as_ptr(), count, offset),
            }
        })
    })
}

/// Calls `transfer` until it has moved all of `range`. It gets the file offset and the part of `range` that is left,
/// and returns the number of bytes that it has moved.
pub fn transfer_all(
    offset: u64,
    range: Range<usize>,
    mut transfer: impl FnMut(u64, Range<usize>) -> io::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < range.len() {
        match transfer(offset + done as u64, range.start + done..range.end) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => done += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Converts the arguments for `call`, and converts its result.
#[inline]
fn system_call<'a>(
    offset: u64,
    slices: impl Iterator<Item = VolatileSlice<'a>>,
    call: impl FnOnce(&[libc::iovec], libc::c_int, libc::off_t) -> isize,
) -> io::Result<usize> {
    let offset = offset.try_into().map_err(|_| ErrorKind::InvalidInput)?;
    let mut iovecs = [libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 }; MAX_SLICES];
    let mut count = 0;
    for (iovec, slice) in iovecs.iter_mut().zip(slices) {
        (iovec.iov_base, iovec.iov_len) = (slice.ptr_guard_mut().as_ptr().cast(), slice.len());
        count += 1;
    }
    usize::try_from(call(&iovecs, count, offset)).map_err(|_| io::Error::last_os_error())
}
