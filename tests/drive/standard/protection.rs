//! Where the `standard` personality checks protection information differently from `ssd400s`.

use sassd::{Port, Protection};

use super::standard_with_options;
use crate::cdb::{block10, block16, guard_crc, hex};
use crate::fixture::{DriveFixture, Expect, Initiator};

const LBA: u32 = 5;
/// The value of RDPROTECT, WRPROTECT or VRPROTECT that checks no field.
const UNCHECKED: u8 = 3 << 5;

fn type_1_drive() -> DriveFixture {
    standard_with_options(|create, _| create.protection = Protection::Type1)
}

/// Builds a block filled with `byte`, followed by its protection information. `guard_error` is added to the
/// correct guard, and `tags` has the application tag and the reference tag in hexadecimal.
fn record(byte: u8, guard_error: u16, tags: &str) -> Vec<u8> {
    [&[byte; 512][..], &guard_crc(&[byte; 512]).wrapping_add(guard_error).to_be_bytes(), &hex(tags)]
        .concat()
}

/// Writes `record` at `LBA` without any check.
fn store(initiator: Initiator, record: &[u8]) {
    initiator.send(&block10(0x2a, UNCHECKED, LBA, 1), record).expect_good();
}

/// SBC-2 tables 31 and 33.
#[test]
fn a_read_with_rdprotect_zero_still_checks_the_protection_information() {
    let fixture = type_1_drive();
    let initiator = fixture.initiator(0, Port::A);
    for (guard_error, tags, qualifier) in [
        (0, "1234 00000005", None),
        (1, "1234 00000005", Some(0x01)),
        (0, "1234 00000006", Some(0x03)),
        (1, "ffff 00000006", None),
    ] {
        store(initiator, &record(1, guard_error, tags));
        for response in [initiator.read(LBA, 1), initiator.receive(&hex("08 000005 01 00"), 512)] {
            assert_eq!(response.sense_code(), qualifier.map(|ascq| (0xb, 0x10, ascq)));
        }
    }
}

#[test]
fn compare_and_write_compares_the_user_data_before_it_checks_the_new_data() {
    let fixture = type_1_drive();
    let initiator = fixture.initiator(0, Port::A);
    let (valid, invalid) = (record(2, 0, "0002 00000005"), record(2, 1, "0002 00000005"));
    let compare_and_write = |old: u8, new: &[u8]| {
        initiator.send(
            &block16(0x89, 0x20, LBA.into(), 1),
            &[&record(old, 9, "9999 99999999"), new].concat(),
        )
    };
    store(initiator, &record(1, 0, "0001 00000005"));
    compare_and_write(7, &invalid).expect_sense(0xe, 0x1d, 0x00);
    compare_and_write(1, &invalid).expect_sense(0xb, 0x10, 0x01);
    compare_and_write(1, &valid).expect_good();
    assert_eq!(initiator.receive(&block10(0x28, 0x20, LBA, 1), 520).expect_good(), valid);
}

/// SBC-2 tables 60 and 61.
#[test]
fn verify_checks_the_received_protection_information_before_it_compares() {
    let fixture = type_1_drive();
    let initiator = fixture.initiator(0, Port::A);
    let (aborted, miscompare) = (|ascq| Some((0xb, 0x10, ascq)), |ascq| Some((0xe, 0x10, ascq)));
    store(initiator, &record(1, 0, "0001 00000005"));
    for (guard_error, tags, by_protect_field) in [
        (0, "0002 00000005", [None; 5]),
        (1, "0001 00000005", [aborted(1), None, miscompare(1), aborted(1), aborted(1)]),
        (0, "0001 00000006", [aborted(3), aborted(3), miscompare(3), miscompare(3), aborted(3)]),
    ] {
        for (protect, wanted) in (1..).zip(by_protect_field) {
            let response = initiator
                .send(&block10(0x2f, protect << 5 | 0x02, LBA, 1), &record(1, guard_error, tags));
            assert_eq!(response.sense_code(), wanted, "{protect} {tags}");
        }
    }
    // Set ATO, so that the application tag is compared too.
    initiator.set_control_bits(5, 0x80);
    initiator
        .send(&block10(0x2f, UNCHECKED | 0x02, LBA, 1), &record(1, 0, "0002 00000005"))
        .expect_sense(0xe, 0x10, 0x02);
}

/// SBC-2 5.17.
#[test]
fn a_long_block_carries_the_protection_information() {
    let fixture = type_1_drive();
    let (initiator, stored) = (fixture.initiator(0, Port::A), record(1, 0, "1234 00000005"));
    store(initiator, &stored);
    let long = initiator.receive(&block10(0x3e, 0, LBA, 524), 524).expect_good();
    assert_eq!(long[..520], stored);
    initiator.write(LBA, &[2; 512]).expect_good();
    initiator.send(&block10(0x3f, 0, LBA, 524), &long).expect_good();
    assert_eq!(initiator.receive(&block10(0x28, 0x20, LBA, 1), 520).expect_good(), stored);
}

/// SBC-2 table 79.
#[test]
fn lbdata_starts_each_block_with_its_lba_and_generates_a_matching_guard() {
    const LBDATA: u8 = 0x02;
    let fixture = type_1_drive();
    let initiator = fixture.initiator(0, Port::A);
    for (flags, sent, byte, tag) in [
        (0x20, record(7, 0, "1234 00000005"), 7, "1234"),
        (0, vec![0; 512], 0, "ffff"),
        (0x01, vec![], 0, "ffff"),
    ] {
        initiator.send(&block16(0x93, LBDATA | flags, LBA.into(), 3), &sent).expect_good();
        let read = initiator.receive(&block10(0x28, 0x20, LBA, 3), 1560).expect_good();
        for (lba, record) in (LBA..).zip(read.chunks(520)) {
            let data = [&lba.to_be_bytes()[..], &[byte; 508]].concat();
            assert_eq!(
                record,
                [data.clone(), hex(&format!("{:04x} {tag} {lba:08x}", guard_crc(&data)))].concat()
            );
        }
    }
    // With UNMAP, and with PBDATA.
    for flags in [0x08, 0x04] {
        initiator
            .send(&block10(0x41, LBDATA | flags, LBA, 1), &[0; 512])
            .expect_sense(0x5, 0x24, 0x00);
    }
}

/// SBC-4 table 67.
#[test]
fn orwrite_checks_the_old_block_before_it_gives_it_a_new_guard() {
    let fixture = type_1_drive();
    let initiator = fixture.initiator(0, Port::A);
    let (bad_guard, bad_tag) = (Some((0xb, 0x10, 0x01)), Some((0xb, 0x10, 0x03)));
    for (guard_error, tags, by_protect_field) in [
        (1, "1234 00000005", [bad_guard, bad_guard, None, None, bad_guard, bad_guard]),
        (0, "1234 00000006", [bad_tag, bad_tag, bad_tag, None, None, bad_tag]),
        (1, "ffff 00000006", [None; 6]),
    ] {
        for (protect, wanted) in (0..).zip(by_protect_field) {
            let (old, new) = (record(1, guard_error, tags), record(2, 0, "1234 00000005"));
            store(initiator, &old);
            let sent = &new[..if protect == 0 { 512 } else { 520 }];
            let response = initiator.send(&block16(0x8b, protect << 5, LBA.into(), 1), sent);
            assert_eq!(response.sense_code(), wanted, "{protect} {tags}");
            let stored = initiator.receive(&block10(0x28, UNCHECKED, LBA, 1), 520).expect_good();
            assert!(if wanted.is_some() { stored == old } else { stored[..512] == [3; 512] });
        }
    }
}

/// The guard is linear, so the XOR of two good blocks is good, and that of a bad one stays bad.
#[test]
fn xpwrite_does_not_repair_a_bad_guard() {
    let fixture = type_1_drive();
    let initiator = fixture.initiator(0, Port::A);
    store(initiator, &record(1, 1, "1234 00000005"));
    initiator.send(&block10(0x51, 0x01, LBA, 1), &record(2, 0, "0000 00000000")).expect_good();
    initiator.read(LBA, 1).expect_sense(0xb, 0x10, 0x01);
}

/// SBC-4 table 128, with its notes g and j.
#[test]
fn verify_compares_the_tags_as_sbc4_table_128_says() {
    let fixture = type_1_drive();
    let initiator = fixture.initiator(0, Port::A);
    let sent = record(1, 0, "0001 00000005");
    let verify = |flags, blocks| initiator.send(&block10(0x2f, flags, LBA, blocks), &sent);
    for (second, wanted) in [("0001 00000006", None), ("0001 00000009", Some((0xe, 0x10, 0x03)))] {
        let records = [sent.clone(), record(1, 0, second)].concat();
        initiator.send(&block10(0x2a, UNCHECKED, LBA, 2), &records).expect_good();
        assert_eq!(verify(0x26, 2).sense_code(), wanted);
    }
    store(initiator, &record(1, 0, "0001 00000006"));
    verify(0x22, 1).expect_sense(0xe, 0x10, 0x03);
    verify(0xa2, 1).expect_good();
    store(initiator, &record(1, 1, "ffff 00000006"));
    verify(0x22, 1).expect_good();
}

/// SBC-4 5.52 and 5.53.
#[test]
fn write_same_gives_protection_information_of_all_ones_to_every_block() {
    let fixture = type_1_drive();
    let initiator = fixture.initiator(0, Port::A);
    let with_ones = |byte| [vec![byte; 512], vec![0xff; 8]].concat();
    for (flags, sent, byte) in [(UNCHECKED, with_ones(7), 7), (UNCHECKED | 0x01, vec![], 0)] {
        initiator.send(&block16(0x93, flags, LBA.into(), 3), &sent).expect_good();
        let stored = initiator.receive(&block10(0x28, UNCHECKED, LBA, 3), 1560).expect_good();
        assert_eq!(stored, with_ones(byte).repeat(3));
    }
}

/// SBC-4 tables 68, 125, 126 and 133.
#[test]
fn every_command_checks_the_blocks_that_it_is_sent_or_verifies() {
    let fixture = type_1_drive();
    let initiator = fixture.initiator(0, Port::A);
    for (guard_error, tags, ascq) in [(1, "0001 00000005", 0x01), (0, "0001 00000006", 0x03)] {
        let bad = record(1, guard_error, tags);
        let short = [0x2a, 0x2e, 0x41].map(|opcode| block10(opcode, 0x20, LBA, 1));
        let long = [0x8b, 0x93, 0x9c].map(|opcode| block16(opcode, 0x20, LBA.into(), 1));
        for cdb in short.iter().chain(&long) {
            initiator.send(cdb, &bad).expect_sense(0xb, 0x10, ascq);
        }
        store(initiator, &bad);
        initiator.command(&block10(0x2f, 0, LBA, 1)).expect_sense(0xb, 0x10, ascq);
        initiator.send(&block10(0x2f, 0x02, LBA, 1), &[1; 512]).expect_sense(0xb, 0x10, ascq);
    }
}
