//! Checks the `ssd400s` personality against chapters 16 to 19 of the SSD400S.B manual. In these tests, a "§"
//! or a "table" without a source refers to that manual. Where the manual leaves a value open, the expected
//! value comes from docs/commands.md.

mod bad_blocks;
mod buffers;
mod command_set;
mod diagnostics;
mod format;
mod health;
mod inquiry;
mod logs;
mod modes;
mod persistence;
mod protection;
mod read_write;
mod scan;
mod self_tests;
mod sense;

use std::time::Duration;

use sassd::{Extent, Outcome, Port, Response};

use crate::cdb::{be_uint, block10, block16, guard_crc, hex, random_bytes};
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};
use FieldPointer::{Cdb, CdbBit, List, ListBit};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

/// The field pointer in the sense data (§19.2.10.1): a byte, or a byte and a bit, of the CDB or the parameter list.
#[derive(Clone, Copy, Debug)]
enum FieldPointer {
    Cdb(u16),
    CdbBit(u16, u8),
    List(u16),
    ListBit(u16, u8),
}

/// Assertions on how a command failed.
trait ExpectFailure {
    /// Asserts that the sense data is these 32 bytes. `text` is hexadecimal, and may omit the trailing zeros.
    fn expect_sense_bytes(self, text: &str);
    /// Asserts the exact sense data of INVALID FIELD IN CDB or INVALID FIELD IN PARAMETER LIST.
    fn expect_invalid_field(self, at: FieldPointer);
    /// Asserts that the command failed because its buffers were too small, and that it transferred nothing.
    fn expect_overrun(self, buffer_len: usize);
}

impl ExpectFailure for Response {
    #[track_caller]
    fn expect_sense_bytes(self, text: &str) {
        assert_bytes_eq(&self.sense, &hex_padded(text, 32));
    }

    #[track_caller]
    fn expect_invalid_field(self, at: FieldPointer) {
        let (asc, flags, byte, unit_error) = match at {
            Cdb(byte) => (0x24, 0xc0, byte, 0xf823),
            CdbBit(byte, bit) => (0x24, 0xc8 | bit, byte, 0xf823),
            List(byte) => (0x26, 0x80, byte, 0xf825),
            ListBit(byte, bit) => (0x26, 0x88 | bit, byte, 0xf825),
        };
        self.expect_sense_bytes(&format!(
            "70 00 05 00000000 18 00000000 {asc:x} 00 00 {flags:x} {byte:04x} 0000 {unit_error:x}"
        ));
    }

    #[track_caller]
    fn expect_overrun(self, buffer_len: usize) {
        assert_eq!((self.outcome, self.residual), (Outcome::Overrun, buffer_len));
    }
}

impl Initiator<'_> {
    /// Sends a CDB that is written in hexadecimal, with a 128 KiB Data-In buffer.
    fn receive_hex(&self, cdb: &str) -> Response {
        self.receive(&hex(cdb), 0x2_0000)
    }

    /// Sends a CDB and its parameter list, both written in hexadecimal.
    fn send_hex(&self, cdb: &str, list: &str) -> Response {
        self.send(&hex(cdb), &hex(list))
    }

    /// Sends MODE SELECT (6) with a parameter list that is written in hexadecimal. It does not save the pages.
    fn mode_select_hex(&self, list: &str) -> Response {
        self.send_hex(&format!("15 10 0000 {:02x} 00", hex(list).len()), list)
    }

    /// Sends MODE SELECT with a block descriptor and no pages.
    fn select_block_descriptor(&self, blocks: u32, block_length: u32) -> Response {
        self.mode_select_hex(&format!("00 00 00 08 {blocks:08x} {block_length:08x}"))
    }

    /// Returns the number of blocks and the block length, from READ CAPACITY (10).
    fn read_capacity(&self) -> (u64, u64) {
        let data = self.receive_hex("25 00 00000000 0000 00 00").expect_good();
        (be_uint(&data[..4]) + 1, be_uint(&data[4..]))
    }

    fn vpd_page(&self, page: u8) -> Vec<u8> {
        self.receive_hex(&format!("12 01 {page:02x} ffff 00")).expect_good()
    }

    /// Sets PER in the Read-Write Error Recovery mode page, so that the drive reports recovered errors.
    fn enable_per(&self) {
        self.edit_mode_page(0x01, 0, false, |page| page[2] |= 0x04).expect_good();
    }

    /// Sets the Informational Exceptions Control mode page: the flags in byte 2, the reporting method (MRIE), the
    /// interval timer in tenths of a second, and the report count.
    fn set_exception_control(&self, flags: u8, method: u8, tenths: u32, count: u32) {
        self.mode_select_hex(&format!(
            "00000000 1c 0a {flags:02x} {method:02x} {tenths:08x} {count:08x}"
        ))
        .expect_good();
    }
}

impl DriveFixture {
    /// Returns initiator 0 on port A, with its unit attentions cleared.
    fn initiator_a(&self) -> Initiator<'_> {
        self.initiator(0, Port::A)
    }

    /// Returns initiator 1 on port B, with its unit attentions cleared.
    fn initiator_b(&self) -> Initiator<'_> {
        self.initiator(1, Port::B)
    }

    /// Creates the 400 GB model at its full capacity.
    fn full_size() -> Self {
        Self::with_options(|create, _| create.capacity = None)
    }
}

/// Like `assert_eq!`, but prints the bytes in hexadecimal.
#[track_caller]
fn assert_bytes_eq(found: &[u8], wanted: &[u8]) {
    assert_eq!(::hex::encode(found), ::hex::encode(wanted));
}

/// Decodes hexadecimal digits, and pads the bytes with zeros to `len`.
fn hex_padded(text: &str, len: usize) -> Vec<u8> {
    let mut bytes = hex(text);
    assert!(bytes.len() <= len, "{text} has more than {len} bytes");
    bytes.resize(len, 0);
    bytes
}

/// Asserts that VALID is set in fixed-format sense data, and returns the INFORMATION field.
#[track_caller]
fn information_field(sense: &[u8]) -> u64 {
    assert_eq!(sense[0], 0xf0, "VALID is not set");
    be_uint(&sense[3..7])
}

/// Computes CRC-32C, bit by bit.
fn crc32c(bytes: &[u8]) -> u32 {
    !bytes.iter().fold(!0, |crc, &byte| {
        (0..8).fold(crc ^ u32::from(byte), |crc, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78))
    })
}
