//! Sends commands to a real drive through Linux's SG_IO ioctl. Neither std nor rustix has a safe wrapper for it.

#![allow(unsafe_code, reason = "makes ioctls that have no safe wrapper")]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use libc::{c_int, c_uint, c_void};

use super::query::QueryReply;
use crate::error::{AtPath, Result, refuse};
use crate::scsi::ScsiStatus;
use crate::scsi::sense::{ILLEGAL_REQUEST, RECOVERED_ERROR, UNIT_ATTENTION};
use crate::scsi::wire::sense::sense_codes;

const SG_GET_VERSION_NUM: libc::Ioctl = 0x2282;
const SG_IO: libc::Ioctl = 0x2285;
const SG_DXFER_FROM_DEV: c_int = -3;
const TIMEOUT_MILLISECONDS: c_uint = 30_000;
/// A drive that has just been reset reports several unit attentions before it accepts a command.
const MAX_ATTEMPTS: usize = 10;
const SENSE_BUFFER_LEN: u8 = 32;
const GOOD: u8 = ScsiStatus::Good as u8;
const CHECK_CONDITION: u8 = ScsiStatus::CheckCondition as u8;

/// `sg_io_hdr` of `<scsi/sg.h>`.
#[derive(Default)]
#[repr(C)]
struct SgIoHeader {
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

/// An open SCSI device of the host machine, such as /dev/sg1 or /dev/sdb.
pub struct SgDevice {
    file: File,
    path: PathBuf,
}

impl SgDevice {
    /// Opens the device read-only, and checks that it supports SG_IO.
    pub fn open(path: &Path) -> Result<Self> {
        let kind = path.metadata().at(path)?.file_type();
        if kind.is_char_device() || kind.is_block_device() {
            let file = File::options()
                .read(true)
                .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
                .open(path)
                .at(path)?;
            let mut version: c_int = 0;
            // SAFETY: SG_GET_VERSION_NUM writes one int through the pointer, which points to `version`.
            if unsafe { libc::ioctl(file.as_raw_fd(), SG_GET_VERSION_NUM, &raw mut version) } == 0 {
                return Ok(Self { file, path: path.into() });
            }
        }
        refuse!(
            "{path:?} is not a SCSI device such as /dev/sg1 or /dev/sdb; to read a dump, use `sassd profile import`"
        )
    }

    /// Sends a command that reads up to `len` bytes. The command is retried after a unit attention.
    pub fn send(&self, cdb: &[u8], len: usize) -> Result<QueryReply> {
        for _ in 0..MAX_ATTEMPTS {
            let (mut data, mut sense) = (vec![0; len], [0; SENSE_BUFFER_LEN as usize]);
            let header = self.sg_io(cdb, &mut data, &mut sense).at(&self.path)?;
            let [key, asc, ascq] = sense_codes(&sense);
            data.truncate(len.saturating_sub(header.resid.try_into().unwrap_or(0)));
            return Ok(match (header.status, key) {
                (GOOD, _) if header.host_status != 0 => {
                    QueryReply::Failed(format!("adapter status {:#04x}", header.host_status))
                }
                (GOOD, _) | (CHECK_CONDITION, RECOVERED_ERROR) => QueryReply::Data(data),
                (CHECK_CONDITION, ILLEGAL_REQUEST) => QueryReply::Rejected,
                (CHECK_CONDITION, UNIT_ATTENTION) => continue,
                (CHECK_CONDITION, _) => {
                    QueryReply::Failed(format!("sense {key:x}/{asc:02x}/{ascq:02x}"))
                }
                (status, _) => QueryReply::Failed(format!("status {status:02X}h")),
            });
        }
        Ok(QueryReply::Failed("repeated unit attentions".into()))
    }

    fn sg_io(
        &self,
        cdb: &[u8],
        data: &mut [u8],
        sense: &mut [u8; SENSE_BUFFER_LEN as usize],
    ) -> io::Result<SgIoHeader> {
        let mut header = SgIoHeader {
            interface_id: b'S'.into(),
            dxfer_direction: SG_DXFER_FROM_DEV,
            cmd_len: cdb.len().try_into().map_err(io::Error::other)?,
            mx_sb_len: SENSE_BUFFER_LEN,
            dxfer_len: data.len().try_into().map_err(io::Error::other)?,
            dxferp: data.as_mut_ptr(),
            cmdp: cdb.as_ptr(),
            sbp: sense.as_mut_ptr(),
            timeout: TIMEOUT_MILLISECONDS,
            ..Default::default()
        };
        // SAFETY: each pointer in the header is valid for its stated length, and the kernel uses the pointers only
        // until the call returns.
        if unsafe { libc::ioctl(self.file.as_raw_fd(), SG_IO, &raw mut header) } == 0 {
            return Ok(header);
        }
        Err(io::Error::last_os_error())
    }
}
