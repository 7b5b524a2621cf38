//! Values that the manual leaves open. They are plausible, and they are ours.

use std::time::Duration;

use crate::state::readiness::StartTimes;

/// The year and week of manufacture.
pub const MANUFACTURE_DATE: &str = "201240";

/// A recoverable bad block has one more bit in error than ECC corrects (SSD400S.B §9.1).
pub const RECOVERABLE_BITS: u8 = 23;
/// The retry steps before a block is recovered, and in one pass of the recovery algorithm.
pub const RETRIES_TO_RECOVER: u16 = 3;
pub const RETRIES_TO_FAIL: u16 = 16;
/// In error injection mode, one read in this many fails.
pub const INJECTION_RATE: u32 = 64;

/// With the drive's timing: the time to ready and from stopped, within §4.5.1 and §18.14.3.
pub const START_TIMES: StartTimes =
    StartTimes { from_power_on: Duration::from_secs(8), from_stopped: Duration::from_secs(4) };
/// With the drive's timing: a format of 400 GB, within §18.14.2, and a short self-test.
pub const FORMAT_TIME: Duration = Duration::from_secs(50 * 60);
pub const SHORT_SELF_TEST_TIME: Duration = Duration::from_secs(30);
/// Without it, each long operation takes this, so that its progress can be polled.
pub const MIN_OPERATION_TIME: Duration = Duration::from_secs(2);

/// 6 Gb/s is 600 bytes in a microsecond, less the frames around the data.
pub const LINK_BYTES_PER_MICROSECOND: f64 = 560.0;

/// Unmapping frees whole pages of the flash.
pub const UNMAP_GRANULARITY_BYTES: u64 = crate::flash::PAGE_SIZE;
/// The geometry of diagnostic page 40h, which is no true place in the flash (§16.27.2).
pub const HEADS: u64 = 16;
pub const SECTORS_PER_TRACK: u64 = 2048;

/// The text of VPD page 03h, by its first and last byte.
pub const FIRMWARE_TEXT: [(usize, usize, &str); 7] = [
    (52, 79, "Mon Oct  1 12:00:00 2012"),
    (84, 91, "SSD400SB"),
    (92, 99, "SAS 6Gb"),
    (100, 107, "released"),
    (108, 119, "build"),
    (120, 135, "build"),
    (136, 167, "/build/ssd400sb"),
];
/// The text of VPD page D2h. The serial number follows each empty one's place.
pub const COMPONENT_TEXT: [&str; 6] = ["HDC 1.0", "", "25NM SLC", "0B27396", "", "0B27397"];

/// The limits of an EXTENDED COPY's parameter list. A CSCD descriptor has 32 bytes, and a segment's 28.
pub const MAX_CSCD_DESCRIPTORS: usize = 16;
pub const MAX_SEGMENT_DESCRIPTORS: usize = 64;
pub const MAX_DESCRIPTOR_LIST_LEN: usize = 32 * MAX_CSCD_DESCRIPTORS + 28 * MAX_SEGMENT_DESCRIPTORS;
/// Its types of descriptor: a copy from block to block, and a CSCD by its designator.
pub const BLOCK_TO_BLOCK_SEGMENT: u8 = 0x02;
pub const IDENTIFICATION_CSCD: u8 = 0xe4;
