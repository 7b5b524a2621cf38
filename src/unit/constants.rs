//! Values that the SSD400S.B manual does not specify. They were chosen to be plausible, and are not from a real
//! drive.

use std::time::Duration;

use crate::state::readiness::StartTimes;

/// The year and week of manufacture.
pub const MANUFACTURE_DATE: &str = "201240";

/// A recoverable bad block has one more bit in error than ECC corrects (SSD400S.B §9.1).
pub const RECOVERABLE_BITS: u8 = 23;
/// The number of retries after which a recoverable block is read.
pub const RETRIES_TO_RECOVER: u16 = 3;
/// The number of retries in one full pass of the recovery algorithm.
pub const RETRIES_TO_FAIL: u16 = 16;
/// In error injection mode, one read in this many fails.
pub const INJECTION_RATE: u32 = 64;

/// With the drive's timing: how long the drive takes to become ready, within the limits of §4.5.1 and §18.14.3.
pub const START_TIMES: StartTimes =
    StartTimes { from_power_on: Duration::from_secs(8), from_stopped: Duration::from_secs(4) };
/// With the drive's timing: how long a format of 400 GB takes, within the limit of §18.14.2.
pub const FORMAT_TIME: Duration = Duration::from_secs(50 * 60);
/// With the drive's timing: how long a short self-test takes.
pub const SHORT_SELF_TEST_TIME: Duration = Duration::from_secs(30);
/// The shortest time that a long operation takes, so that an initiator can poll its progress. Without the drive's
/// timing, every long operation takes this time.
pub const MIN_OPERATION_TIME: Duration = Duration::from_secs(2);

/// 6 Gb/s is 600 bytes per microsecond. The framing takes some of that.
pub const LINK_BYTES_PER_MICROSECOND: f64 = 560.0;

/// Unmapping frees whole pages of the flash.
pub const UNMAP_GRANULARITY_BYTES: u64 = crate::flash::PAGE_SIZE;
/// The disk geometry that diagnostic page 40h reports (§16.27.2). It is unrelated to the flash model.
pub const HEADS: u64 = 16;
pub const SECTORS_PER_TRACK: u64 = 2048;

/// The text fields of VPD page 03h, in the order of the page.
pub const FIRMWARE_TEXT: [&str; 7] = [
    "Mon Oct  1 12:00:00 2012",
    "SSD400SB",
    "SAS 6Gb",
    "released",
    "build",
    "build",
    "/build/ssd400sb",
];
/// The text fields of VPD page D2h. The page has the serial number in place of each empty string.
pub const COMPONENT_TEXT: [&str; 6] = ["HDC 1.0", "", "25NM SLC", "0B27396", "", "0B27397"];

/// The limits of an EXTENDED COPY parameter list. A CSCD (copy source or copy destination) descriptor has 32 bytes,
/// and a segment descriptor has 28.
pub const MAX_CSCD_DESCRIPTORS: usize = 16;
pub const MAX_SEGMENT_DESCRIPTORS: usize = 64;
pub const MAX_DESCRIPTOR_LIST_LEN: usize = 32 * MAX_CSCD_DESCRIPTORS + 28 * MAX_SEGMENT_DESCRIPTORS;
/// The type code of the only supported segment descriptor: a copy from block device to block device.
pub const BLOCK_TO_BLOCK_SEGMENT: u8 = 0x02;
/// The type code of the only supported CSCD descriptor, which identifies a device by its designator.
pub const IDENTIFICATION_CSCD: u8 = 0xe4;
