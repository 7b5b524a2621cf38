//! Personality `ssd400s` against chapters 16 to 19 of its manual. A bare "§" or "table" is the
//! manual's. Where the manual leaves a value open, the expected one is that of docs/commands.md.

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

use crate::cdb::{block10, block16, guard, hex, number, pattern};
use crate::rig::{BLOCKS, Expect, Host, Rig};
use At::{Cdb, CdbBit, List, ListBit};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

/// The field that a refusal points at (§19.2.10.1).
#[derive(Clone, Copy, Debug)]
enum At {
    Cdb(u16),
    CdbBit(u16, u8),
    List(u16),
    ListBit(u16, u8),
}

trait Ends {
    /// CHECK CONDITION with these 32 bytes of sense data, less the zeros at the end.
    fn sense_is(self, text: &str);
    /// INVALID FIELD IN CDB or IN PARAMETER LIST, byte for byte.
    fn refused(self, at: At);
    /// The buffers were too small, and none of them was used.
    fn overrun(self, buffer_len: usize);
}

impl Ends for Response {
    #[track_caller]
    fn sense_is(self, text: &str) {
        same(&self.sense, &padded(text, 32));
    }

    #[track_caller]
    fn refused(self, at: At) {
        let (asc, flags, byte, unit_error) = match at {
            Cdb(byte) => (0x24, 0xc0, byte, 0xf823),
            CdbBit(byte, bit) => (0x24, 0xc8 | bit, byte, 0xf823),
            List(byte) => (0x26, 0x80, byte, 0xf825),
            ListBit(byte, bit) => (0x26, 0x88 | bit, byte, 0xf825),
        };
        self.sense_is(&format!(
            "70 00 05 00000000 18 00000000 {asc:x} 00 00 {flags:x} {byte:04x} 0000 {unit_error:x}"
        ));
    }

    #[track_caller]
    fn overrun(self, buffer_len: usize) {
        assert_eq!((self.outcome, self.residual), (Outcome::Overrun, buffer_len));
    }
}

impl Host<'_> {
    /// Sends a CDB written in hexadecimal, with room for any answer.
    fn ask(&self, cdb: &str) -> Response {
        self.receive(&hex(cdb), 0x2_0000)
    }

    /// Sends a CDB and its parameter list, both written in hexadecimal.
    fn tell(&self, cdb: &str, list: &str) -> Response {
        self.send(&hex(cdb), &hex(list))
    }

    /// MODE SELECT (6) of a whole parameter list, without saving.
    fn select_list(&self, list: &str) -> Response {
        self.tell(&format!("15 10 0000 {:02x} 00", hex(list).len()), list)
    }

    /// MODE SELECT of a block descriptor alone.
    fn select_medium(&self, blocks: u32, block_length: u32) -> Response {
        self.select_list(&format!("00 00 00 08 {blocks:08x} {block_length:08x}"))
    }

    /// The number of blocks and their length, by READ CAPACITY (10).
    fn medium(&self) -> (u64, u64) {
        let data = self.ask("25 00 00000000 0000 00 00").good();
        (number(&data[..4]) + 1, number(&data[4..]))
    }

    fn vital_page(&self, page: u8) -> Vec<u8> {
        self.ask(&format!("12 01 {page:02x} ffff 00")).good()
    }

    /// Sets PER.
    fn post_errors(&self) {
        self.select(0x01, 0, false, |page| page[2] |= 0x04).good();
    }

    /// Sets the flags, method, interval and count of mode page 1Ch.
    fn report_exceptions(&self, flags: u8, method: u8, tenths: u32, count: u32) {
        self.select_list(&format!(
            "00000000 1c 0a {flags:02x} {method:02x} {tenths:08x} {count:08x}"
        ))
        .good();
    }
}

impl Rig {
    /// Host 0 on port A.
    fn first(&self) -> Host<'_> {
        self.host(0, Port::A)
    }

    /// Host 1 on port B.
    fn second(&self) -> Host<'_> {
        self.host(1, Port::B)
    }

    /// The 400 GB model, whole.
    fn full_size() -> Self {
        Self::with(|create, _| create.capacity = None)
    }
}

/// Compares bytes, and shows a difference in hexadecimal.
#[track_caller]
fn same(found: &[u8], wanted: &[u8]) {
    assert_eq!(::hex::encode(found), ::hex::encode(wanted));
}

/// Bytes from hexadecimal digits, with zeros after them up to `len`.
fn padded(text: &str, len: usize) -> Vec<u8> {
    let mut bytes = hex(text);
    assert!(bytes.len() <= len, "{text} has more than {len} bytes");
    bytes.resize(len, 0);
    bytes
}

/// The INFORMATION field, which must be valid.
#[track_caller]
fn information(sense: &[u8]) -> u64 {
    assert_eq!(sense[0], 0xf0, "VALID is not set");
    number(&sense[3..7])
}

/// CRC-32C, worked out bit by bit.
fn crc32c(bytes: &[u8]) -> u32 {
    !bytes.iter().fold(!0, |crc, &byte| {
        (0..8).fold(crc ^ u32::from(byte), |crc, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78))
    })
}
