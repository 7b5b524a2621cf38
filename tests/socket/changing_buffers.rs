//! A guest that changes a command's data while the drive is working on it.

use crate::support::cdb::{block10, block16, guard_crc};
use crate::support::initiator::Initiator;
use crate::support::request::{Reply, Request};
use crate::support::server::TestDir;

/// The length of the header of a virtio-scsi request.
const HEADER_LEN: usize = 51;
const WRPROTECT_1: u8 = 0x20;
const BYTCHK_1: u8 = 0x02;

/// Blocks that are filled with `byte`, each followed by its type 1 protection information.
fn protected_blocks(byte: u8, blocks: u32) -> Vec<u8> {
    let (data, guard) = ([byte; 512], guard_crc(&[byte; 512]).to_be_bytes());
    (0..blocks).flat_map(|lba| [&data[..], &guard, &[0, 0], &lba.to_be_bytes()].concat()).collect()
}

/// Sends a command, and changes the byte at `offset` of its data back and forth until it completes.
fn execute_while_flipping(
    initiator: &mut Initiator,
    cdb: &[u8],
    data: &[u8],
    offset: usize,
) -> Reply {
    let pending = initiator.start(Request::send(cdb, data));
    let address = pending.readable_address() + HEADER_LEN + offset;
    while !initiator.is_done(&pending) {
        for byte in [!data[offset], data[offset]].repeat(100) {
            initiator.memory.write(address, &[byte]);
        }
    }
    initiator.finish(pending)
}

/// SBC-4 4.21.2
#[test]
fn a_protected_write_that_succeeds_has_stored_the_bytes_that_it_checked() {
    let dir = TestDir::with_drive("--personality standard --protection 1");
    let server = dir.serve("disk.sassd --no-sync");
    let mut initiator = server.initiator("host0-a");
    let data = protected_blocks(1, 64);
    for (cdb, sent, offset) in [
        (block10(0x2a, WRPROTECT_1, 0, 64), &data[..], 0),
        (block10(0x2e, WRPROTECT_1, 0, 64), &data, 0),
        (block10(0x50, WRPROTECT_1, 0, 64), &data, 0),
        (block16(0x8b, WRPROTECT_1, 0, 64), &data, 0),
        (block16(0x9c, WRPROTECT_1, 0, 64), &data, 0),
        (block16(0x93, WRPROTECT_1, 0, 64), &data[..520], 0),
        (block16(0x89, WRPROTECT_1, 0, 64), &data.repeat(2), data.len()),
    ] {
        initiator.write(0, &[1; 64 * 512]).expect_good();
        for _ in 0..200 {
            let reply = execute_while_flipping(&mut initiator, &cdb, sent, offset);
            if !reply.is_good() {
                reply.expect_sense(0xb, 0x10, 0x01);
            }
            assert!(initiator.read(0, 1).expect_good() == [1; 512], "{cdb:02x?}");
        }
    }
}

#[test]
fn write_and_verify_compares_with_the_bytes_that_it_wrote() {
    let server = TestDir::with_drive("").serve("disk.sassd --no-sync");
    let mut initiator = server.initiator("host0-a");
    for _ in 0..200 {
        let cdb = block10(0x2e, BYTCHK_1, 0, 64);
        execute_while_flipping(&mut initiator, &cdb, &[1; 64 * 512], 0).expect_good();
    }
}
