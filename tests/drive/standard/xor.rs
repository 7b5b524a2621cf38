//! The XOR commands (SBC-2 4.13, 5.41 to 5.48, 6.3.6).

use sassd::{Command, Function, Port, Protection, Response};

use super::standard_with_options;
use crate::cdb::{block10, guard_crc, hex, random_bytes};
use crate::fixture::{DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

// The operation code of the ten-byte form, and the service action of the other.
const XDWRITE: (u8, u8) = (0x50, 4);
const XPWRITE: (u8, u8) = (0x51, 6);
const XDREAD: (u8, u8) = (0x52, 3);
const XDWRITEREAD: (u8, u8) = (0x53, 7);
const DISABLE_WRITE: u8 = 0x04;
const XORPINFO: u8 = 0x01;

type Form = fn((u8, u8), u8, u32, u16) -> Vec<u8>;
const SHORT: Form = |(opcode, _), flags, lba, blocks| block10(opcode, flags, lba, blocks);
const LONG: Form = |(_, action), flags, lba, blocks| {
    hex(&format!(
        "7f 00 00000000 00 18 00{action:02x} {flags:02x} 00 {lba:016x} {:016x} {blocks:08x}",
        0
    ))
};

fn xor(one: &[u8], other: &[u8]) -> Vec<u8> {
    one.iter().zip(other).map(|(one, other)| one ^ other).collect()
}

fn retrieve(initiator: Initiator, lba: u32, blocks: u16) -> Response {
    initiator.receive(&SHORT(XDREAD, 0, lba, blocks), usize::from(blocks) * 512)
}

/// SBC-2 4.13.1.1.2.
#[test]
fn an_update_write_keeps_the_parity_of_a_stripe() {
    for form in [SHORT, LONG] {
        let fixture = DriveFixture::standard();
        let initiator = fixture.initiator(0, Port::A);
        let [old, new, other] = [1, 2, 3].map(|seed| random_bytes(seed, 1024));
        initiator.write(0, &old).expect_good();
        initiator.write(100, &xor(&old, &other)).expect_good();
        initiator.send(&form(XDWRITE, 0, 0, 2), &new).expect_good();
        let change = initiator.receive(&form(XDREAD, 0, 0, 2), 1024).expect_good();
        initiator.send(&form(XPWRITE, 0, 100, 2), &change).expect_good();
        assert_eq!(
            [0, 100].map(|lba| initiator.read(lba, 2).expect_good()),
            [new.clone(), xor(&new, &other)]
        );
    }
}

#[test]
fn xdwriteread_moves_data_both_ways_and_writes_unless_told_not_to() {
    for form in [SHORT, LONG] {
        let fixture = DriveFixture::standard();
        let initiator = fixture.initiator(0, Port::A);
        initiator.write(0, &[0x0f; 512]).expect_good();
        for (flags, left) in [(DISABLE_WRITE, 0x0f), (0, 0x55)] {
            let response = initiator.execute(
                Command::new(&form(XDWRITEREAD, flags, 0, 1)).data_out([0x55; 600]).data_in(700),
            );
            assert_eq!((response.residual, response.expect_good()), (88 + 188, vec![0x5a; 512]));
            assert_eq!(initiator.byte_at(0), left);
        }
        retrieve(initiator, 0, 1).expect_sense(0x5, 0x24, 0x00);
    }
}

#[test]
fn each_block_of_a_result_is_retrieved_once_and_by_its_own_nexus() {
    let fixture = DriveFixture::standard();
    let ([a, b, _], data) = (three_initiators(&fixture), random_bytes(1, 1536));
    a.send(&SHORT(XDWRITE, DISABLE_WRITE, 10, 3), &data).expect_good();
    retrieve(b, 10, 3).expect_sense(0x5, 0x24, 0x00);
    retrieve(a, 10, 4).expect_sense(0x5, 0x24, 0x00);
    for (lba, at) in [(11, 512), (12, 1024), (10, 0)] {
        assert_eq!(retrieve(a, lba, 1).expect_good(), data[at..at + 512]);
        retrieve(a, lba, 1).expect_sense(0x5, 0x24, 0x00);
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
        initiator.send(&SHORT(XDWRITE, 0, 0, 1), &[1; 512]).expect_good();
        let _held =
            initiator.submit_held(Command::new(&SHORT(XDREAD, 0, 0, 1)).data_in(512).tag(1));
        initiator.expect_tmf_complete(function);
        assert_eq!(
            retrieve(fixture.initiator(0, Port::A), 0, 1).is_good(),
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
        initiator.send(&SHORT(XDWRITE, DISABLE_WRITE, 0, 2048), &data).expect_good();
    }
    initiator.send(&SHORT(XDWRITE, 0, 0, 1), &data).expect_sense(0x5, 0x55, 0x01);
    assert_eq!(initiator.byte_at(0), 0);
    retrieve(initiator, 0, 1).expect_good();
    initiator.send(&SHORT(XDWRITE, 0, 0, 1), &data).expect_good();
}

#[test]
fn the_mode_page_limits_them_or_turns_them_off_and_a_bad_block_fails_them() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let send = |command, blocks| {
        initiator
            .execute(Command::new(&SHORT(command, 0, 0, blocks)).data_out([0; 1024]).data_in(1024))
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
fn xorpinfo_brings_the_protection_information_along() {
    let fixture = standard_with_options(|create, _| create.protection = Protection::Type1);
    let initiator = fixture.initiator(0, Port::A);
    let new = [&[7; 512][..], &guard_crc(&[7; 512]).to_be_bytes(), &hex("1234 00000005")].concat();
    let blank = [&[0; 512][..], &[0xff; 8]].concat();
    initiator.send(&SHORT(XDWRITE, 0x20, 6, 1), &new).expect_sense(0xb, 0x10, 0x03);
    initiator.send(&SHORT(XDWRITE, 0x20, 5, 1), &new).expect_good();
    let change = initiator.receive(&SHORT(XDREAD, XORPINFO, 5, 1), 520).expect_good();
    assert_eq!(change, xor(&new, &blank));
    initiator.send(&SHORT(XPWRITE, 0, 9, 1), &change).expect_sense(0x5, 0x24, 0x00);
    initiator.send(&SHORT(XPWRITE, XORPINFO, 9, 1), &change).expect_good();
    assert_eq!(initiator.receive(&block10(0x28, 0x60, 9, 1), 520).expect_good(), new);
    DriveFixture::standard()
        .initiator(0, Port::A)
        .send(&SHORT(XPWRITE, XORPINFO, 9, 1), &change)
        .expect_sense(0x5, 0x24, 0x00);
}
