//! Sending commands to a real drive, through Linux's SG_IO.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::ptr::null_mut;

use libc::{c_int, c_uint, c_void};

use super::questions::Reply;
use crate::error::{AtPath, Result, refuse};

const SG_GET_VERSION_NUM: libc::Ioctl = 0x2282;
const SG_IO: libc::Ioctl = 0x2285;
const SG_DXFER_FROM_DEV: c_int = -3;
const TIMEOUT_MILLISECONDS: c_uint = 30_000;
/// A drive that has just been reset has a few unit attentions to tell.
const TRIES: usize = 10;

/// `sg_io_hdr` of `<scsi/sg.h>`.
#[repr(C)]
struct Header {
    interface_id: c_int,
    dxfer_direction: c_int,
    cmd_len: u8,
    mx_sb_len: u8,
    iovec_count: u16,
    dxfer_len: c_uint,
    dxferp: *mut u8,
    cmdp: *const u8,
    sbp: *mut u8,
    timeout: c_uint,
    flags: c_uint,
    pack_id: c_int,
    usr_ptr: *mut c_void,
    status: u8,
    masked_status: u8,
    msg_status: u8,
    sb_len_wr: u8,
    host_status: u16,
    driver_status: u16,
    resid: c_int,
    duration: c_uint,
    info: c_uint,
}

pub struct Device {
    file: File,
    path: PathBuf,
}

impl Device {
    /// It is opened for reading only.
    pub fn open(path: &Path) -> Result<Self> {
        let kind = path.metadata().at(path)?.file_type();
        if kind.is_char_device() || kind.is_block_device() {
            let file = File::options()
                .read(true)
                .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
                .open(path)
                .at(path)?;
            let mut version: c_int = 0;
            // SAFETY: this request writes one int.
            if unsafe { libc::ioctl(file.as_raw_fd(), SG_GET_VERSION_NUM, &raw mut version) } == 0 {
                return Ok(Self { file, path: path.into() });
            }
        }
        refuse!(
            "{path:?} is not a SCSI device such as /dev/sg1 or /dev/sdb; to read a dump, use `sassd profile import`"
        )
    }

    pub fn ask(&self, cdb: &[u8], len: usize) -> Result<Reply> {
        for _ in 0..TRIES {
            let (mut data, mut sense) = (vec![0; len], [0; 32]);
            let header = self.send(cdb, &mut data, &mut sense).at(&self.path)?;
            let [key, asc, ascq] = match sense[0] & 0x7f {
                0x72 | 0x73 => [sense[1] & 0x0f, sense[2], sense[3]],
                _ => [sense[2] & 0x0f, sense[12], sense[13]],
            };
            data.truncate(len.saturating_sub(header.resid.try_into().unwrap_or(0)));
            return Ok(match (header.status, key) {
                (0x00, _) if header.host_status != 0 => {
                    Reply::Failed(format!("adapter status {:#04x}", header.host_status))
                }
                (0x00, _) | (0x02, 0x1) => Reply::Data(data),
                (0x02, 0x5) => Reply::Refused,
                (0x02, 0x6) => continue,
                (0x02, _) => Reply::Failed(format!("sense {key:x}/{asc:02x}/{ascq:02x}")),
                (status, _) => Reply::Failed(format!("status {status:02X}h")),
            });
        }
        Ok(Reply::Failed("repeated unit attentions".into()))
    }

    fn send(&self, cdb: &[u8], data: &mut [u8], sense: &mut [u8; 32]) -> io::Result<Header> {
        let mut header = Header {
            interface_id: b'S'.into(),
            dxfer_direction: SG_DXFER_FROM_DEV,
            cmd_len: cdb.len().try_into().map_err(io::Error::other)?,
            mx_sb_len: 32,
            dxfer_len: data.len().try_into().map_err(io::Error::other)?,
            dxferp: data.as_mut_ptr(),
            cmdp: cdb.as_ptr(),
            sbp: sense.as_mut_ptr(),
            timeout: TIMEOUT_MILLISECONDS,
            usr_ptr: null_mut(),
            // SAFETY: every field is a number or a raw pointer.
            ..unsafe { std::mem::zeroed() }
        };
        // SAFETY: each pointer is valid for its stated length until the call returns.
        if unsafe { libc::ioctl(self.file.as_raw_fd(), SG_IO, &raw mut header) } == 0 {
            return Ok(header);
        }
        Err(io::Error::last_os_error())
    }
}
