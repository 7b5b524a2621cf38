//! A guest that changes a command's data while the drive is working on it.

use crate::support::cdb::{block10, block16, guard};
use crate::support::initiator::Initiator;
use crate::support::request::{Reply, Request};
use crate::support::server::Lab;

/// The length of the header of a virtio-scsi request.
const HEADER_LEN: usize = 51;
const WRPROTECT_1: u8 = 0x20;
const BYTCHK_1: u8 = 0x02;

/// Blocks that are filled with `byte`, each followed by its type 1 protection information.
fn protected(byte: u8, blocks: u32) -> Vec<u8> {
    let (data, guard) = ([byte; 512], guard(&[byte; 512]).to_be_bytes());
    (0..blocks).flat_map(|lba| [&data[..], &guard, &[0, 0], &lba.to_be_bytes()].concat()).collect()
}

/// Sends a command, and changes the byte at `offset` of its data back and forth until it completes.
fn execute_while_flipping(host: &mut Initiator, cdb: &[u8], data: &[u8], offset: usize) -> Reply {
    let ticket = host.start(Request::send(cdb, data));
    let address = ticket.sent_at() + HEADER_LEN + offset;
    while !host.is_done(&ticket) {
        for byte in [!data[offset], data[offset]].repeat(100) {
            host.memory.write(address, &[byte]);
        }
    }
    host.finish(ticket)
}

/// SBC-4 4.21.2
#[test]
fn a_protected_write_that_succeeds_has_stored_the_bytes_that_it_checked() {
    let lab = Lab::with_drive("--personality standard --protection 1");
    let server = lab.serve("disk.sassd --no-sync");
    let mut host = server.host("host0-a");
    let data = protected(1, 64);
    for (cdb, sent, offset) in [
        (block10(0x2a, WRPROTECT_1, 0, 64), &data[..], 0),
        (block10(0x2e, WRPROTECT_1, 0, 64), &data, 0),
        (block10(0x50, WRPROTECT_1, 0, 64), &data, 0),
        (block16(0x8b, WRPROTECT_1, 0, 64), &data, 0),
        (block16(0x9c, WRPROTECT_1, 0, 64), &data, 0),
        (block16(0x93, WRPROTECT_1, 0, 64), &data[..520], 0),
        (block16(0x89, WRPROTECT_1, 0, 64), &data.repeat(2), data.len()),
    ] {
        host.write(0, &[1; 64 * 512]).good();
        for _ in 0..200 {
            let reply = execute_while_flipping(&mut host, &cdb, sent, offset);
            if !reply.is_good() {
                reply.check(0xb, 0x10, 0x01);
            }
            assert!(host.read(0, 1).good() == [1; 512], "{cdb:02x?}");
        }
    }
}

#[test]
fn write_and_verify_compares_with_the_bytes_that_it_wrote() {
    let server = Lab::with_drive("").serve("disk.sassd --no-sync");
    let mut host = server.host("host0-a");
    for _ in 0..200 {
        let cdb = block10(0x2e, BYTCHK_1, 0, 64);
        execute_while_flipping(&mut host, &cdb, &[1; 64 * 512], 0).good();
    }
}
