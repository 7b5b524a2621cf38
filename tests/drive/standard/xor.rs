//! The XOR commands (SBC-2 4.13, 5.41 to 5.48, 6.3.6).

use sassd::{Command, Function, Port, Protection, Response};

use super::standard_with_options;
use crate::cdb::{block10, guard_crc, hex, random_bytes};
use crate::fixture::{DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

// Each command's operation code in the ten-byte form, and its service action in the 32-byte form.
const XDWRITE: (u8, u8) = (0x50, 4);
const XPWRITE: (u8, u8) = (0x51, 6);
const XDREAD: (u8, u8) = (0x52, 3);
const XDWRITEREAD: (u8, u8) = (0x53, 7);
const DISABLE_WRITE: u8 = 0x04;
const XORPINFO: u8 = 0x01;

/// Builds a CDB from one of the commands above, the flags, the LBA and the block count.
type CdbBuilder = fn((u8, u8), u8, u32, u16) -> Vec<u8>;
const CDB_10: CdbBuilder = |(opcode, _), flags, lba, blocks| block10(opcode, flags, lba, blocks);
const CDB_32: CdbBuilder = |(_, action), flags, lba, blocks| {
    hex(&format!(
        "7f 00 00000000 00 18 00{action:02x} {flags:02x} 00 {lba:016x} {:016x} {blocks:08x}",
        0
    ))
};

fn xor(left: &[u8], right: &[u8]) -> Vec<u8> {
    left.iter().zip(right).map(|(left, right)| left ^ right).collect()
}

fn xdread(initiator: Initiator, lba: u32, blocks: u16) -> Response {
    initiator.receive(&CDB_10(XDREAD, 0, lba, blocks), usize::from(blocks) * 512)
}

/// SBC-2 4.13.1.1.2.
#[test]
fn an_update_write_keeps_the_parity_of_a_stripe() {
    for build_cdb in [CDB_10, CDB_32] {
        let fixture = DriveFixture::standard();
        let initiator = fixture.initiator(0, Port::A);
        let [old, new, other] = [1, 2, 3].map(|seed| random_bytes(seed, 1024));
        initiator.write(0, &old).expect_good();
        initiator.write(100, &xor(&old, &other)).expect_good();
        initiator.send(&build_cdb(XDWRITE, 0, 0, 2), &new).expect_good();
        let change = initiator.receive(&build_cdb(XDREAD, 0, 0, 2), 1024).expect_good();
        initiator.send(&build_cdb(XPWRITE, 0, 100, 2), &change).expect_good();
        assert_eq!(
            [0, 100].map(|lba| initiator.read(lba, 2).expect_good()),
            [new.clone(), xor(&new, &other)]
        );
    }
}

#[test]
fn xdwriteread_transfers_both_ways_and_writes_unless_disable_write_is_set() {
    for build_cdb in [CDB_10, CDB_32] {
        let fixture = DriveFixture::standard();
        let initiator = fixture.initiator(0, Port::A);
        initiator.write(0, &[0x0f; 512]).expect_good();
        for (flags, left) in [(DISABLE_WRITE, 0x0f), (0, 0x55)] {
            let response = initiator.execute(
                Command::new(&build_cdb(XDWRITEREAD, flags, 0, 1))
                    .data_out([0x55; 600])
                    .data_in(700),
            );
            assert_eq!((response.residual, response.expect_good()), (88 + 188, vec![0x5a; 512]));
            assert_eq!(initiator.byte_at(0), left);
        }
        xdread(initiator, 0, 1).expect_sense(0x5, 0x24, 0x00);
    }
}

#[test]
fn each_block_of_a_result_is_retrieved_once_and_by_its_own_nexus() {
    let fixture = DriveFixture::standard();
    let ([a, b, _], data) = (three_initiators(&fixture), random_bytes(1, 1536));
    a.send(&CDB_10(XDWRITE, DISABLE_WRITE, 10, 3), &data).expect_good();
    xdread(b, 10, 3).expect_sense(0x5, 0x24, 0x00);
    xdread(a, 10, 4).expect_sense(0x5, 0x24, 0x00);
    for (lba, at) in [(11, 512), (12, 1024), (10, 0)] {
        assert_eq!(xdread(a, lba, 1).expect_good(), data[at..at + 512]);
        xdread(a, lba, 1).expect_sense(0x5, 0x24, 0x00);
    }
}

/// SBC-2 4.13.1.4.
#[test]
fn resets_and_aborts_discard_results() {
    use Function::{AbortTask, AbortTaskSet, ClearTaskSet, LogicalUnitReset, NexusReset};
    for (function, discards) in [
        (AbortTask(1), true),
        (AbortTask(2), false),
        (AbortTaskSet, true),
        (ClearTaskSet, true),
        (NexusReset, true),
        (LogicalUnitReset, true),
    ] {
        let fixture = DriveFixture::standard();
        let initiator = fixture.initiator(0, Port::A);
        initiator.send(&CDB_10(XDWRITE, 0, 0, 1), &[1; 512]).expect_good();
        let _held =
            initiator.submit_held(Command::new(&CDB_10(XDREAD, 0, 0, 1)).data_in(512).tag(1));
        initiator.expect_tmf_complete(function);
        assert_eq!(
            xdread(fixture.initiator(0, Port::A), 0, 1).is_good(),
            !discards,
            "{function:?}"
        );
    }
}

#[test]
fn a_full_buffer_refuses_a_write_until_a_result_is_retrieved() {
    let fixture = DriveFixture::standard();
    let (initiator, data) = (fixture.initiator(0, Port::A), vec![1; 1 << 20]);
    for _ in 0..16 {
        initiator.send(&CDB_10(XDWRITE, DISABLE_WRITE, 0, 2048), &data).expect_good();
    }
    initiator.send(&CDB_10(XDWRITE, 0, 0, 1), &data).expect_sense(0x5, 0x55, 0x01);
    assert_eq!(initiator.byte_at(0), 0);
    xdread(initiator, 0, 1).expect_good();
    initiator.send(&CDB_10(XDWRITE, 0, 0, 1), &data).expect_good();
}

#[test]
fn xor_commands_obey_the_xor_control_page_and_fail_on_a_bad_block() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let send = |command, blocks| {
        initiator
            .execute(Command::new(&CDB_10(command, 0, 0, blocks)).data_out([0; 1024]).data_in(1024))
    };
    fixture.add_unrecoverable_blocks(0, 1);
    initiator.edit_mode_page(0x10, 0, false, |page| (page[6], page[7]) = (0, 1)).expect_good();
    for command in [XDWRITE, XPWRITE, XDWRITEREAD] {
        send(command, 1).expect_sense(0x3, 0x11, 0x00);
        send(command, 2).expect_sense(0x5, 0x24, 0x00);
    }
    initiator.edit_mode_page(0x10, 0, false, |page| page[2] = 0x02).expect_good();
    for command in [XDWRITE, XPWRITE, XDREAD, XDWRITEREAD] {
        send(command, 1).expect_sense(0x5, 0x20, 0x00);
    }
}

#[test]
fn xorpinfo_includes_the_protection_information_in_the_xor() {
    let fixture = standard_with_options(|create, _| create.protection = Protection::Type1);
    let initiator = fixture.initiator(0, Port::A);
    let new = [&[7; 512][..], &guard_crc(&[7; 512]).to_be_bytes(), &hex("1234 00000005")].concat();
    let blank = [&[0; 512][..], &[0xff; 8]].concat();
    initiator.send(&CDB_10(XDWRITE, 0x20, 6, 1), &new).expect_sense(0xb, 0x10, 0x03);
    initiator.send(&CDB_10(XDWRITE, 0x20, 5, 1), &new).expect_good();
    let change = initiator.receive(&CDB_10(XDREAD, XORPINFO, 5, 1), 520).expect_good();
    assert_eq!(change, xor(&new, &blank));
    initiator.send(&CDB_10(XPWRITE, 0, 9, 1), &change).expect_sense(0x5, 0x24, 0x00);
    initiator.send(&CDB_10(XPWRITE, XORPINFO, 9, 1), &change).expect_good();
    assert_eq!(initiator.receive(&block10(0x28, 0x60, 9, 1), 520).expect_good(), new);
    DriveFixture::standard()
        .initiator(0, Port::A)
        .send(&CDB_10(XPWRITE, XORPINFO, 9, 1), &change)
        .expect_sense(0x5, 0x24, 0x00);
}
