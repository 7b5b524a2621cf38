//! FORMAT UNIT's initialization patterns and defect lists (SBC-2 5.3).

use sassd::{Port, Protection, Response};

use super::standard_with_options;
use crate::cdb::{block10, hex};
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};

// The flags in byte 1 of FORMAT UNIT: a parameter list follows, and its defect list replaces the grown list.
const FMTDATA: u8 = 0x10;
const CMPLST: u8 = 0x08;

fn format(initiator: Initiator, flags: u8, list: &str) -> Response {
    initiator.send(&[0x04, FMTDATA | flags, 0, 0, 0, 0], &hex(list))
}

fn grown_list(initiator: Initiator) -> Vec<u8> {
    initiator.receive(&hex("37 00 0d 00000000 1000"), 0x1000).expect_good().split_off(4)
}

#[test]
fn every_block_has_the_pattern_and_the_ip_modifier_adds_the_lba() {
    let repeated = &[1, 2, 3].repeat(171)[..512];
    for (descriptor, pattern, lba_interval) in [
        ("00 01 0003 010203", repeated, None),
        ("60 01 0003 010203", repeated, Some(1)),
        ("80 01 0003 010203", repeated, Some(8)),
        ("40 00 0000", &[0; 512][..], Some(1)),
    ] {
        let fixture = standard_with_options(|create, _| create.large_physical_blocks = true);
        format(fixture.initiator(0, Port::A), 0, &format!("00 88 0000 {descriptor}")).expect_good();
        fixture.drive.create_snapshot("formatted").unwrap();
        // This write must not change the other blocks of the same 4 KiB page.
        fixture.initiator(0, Port::A).write(BLOCKS - 10, &[9; 512]).expect_good();
        let fixture = fixture.restart();
        let read = fixture.initiator(0, Port::A).read(BLOCKS - 9, 9).expect_good();
        for (lba, block) in (BLOCKS - 9..).zip(read.chunks(512)) {
            let start = if lba_interval.is_some_and(|interval| lba % interval == 0) {
                &lba.to_be_bytes()
            } else {
                &pattern[..4]
            };
            assert_eq!(block, [start, &pattern[4..]].concat(), "{descriptor}");
        }
        assert!(fixture.bytes_on_disk() < 1 << 20);
    }
}

#[test]
fn a_pattern_has_protection_information_of_ones_and_lasts_until_the_next_format() {
    let fixture = standard_with_options(|create, _| create.protection = Protection::Type1);
    let initiator = fixture.initiator(0, Port::A);
    format(initiator, 0x80, "00 88 0000 40 01 0001 aa").expect_good();
    let wanted = [&hex("00000007")[..], &[0xaa; 508], &[0xff; 8]].concat();
    assert_eq!(initiator.receive(&block10(0x28, 0x20, 7, 1), 520).expect_good(), wanted);
    initiator.command(&hex("04")).expect_good();
    assert_eq!(initiator.byte_at(7), 0);
}

#[test]
fn a_defect_list_joins_the_grown_list_or_with_cmplst_replaces_it() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    format(initiator, 0b000, "00 00 0008 00001000 00002000").expect_good();
    format(initiator, 0b011, "00 00 0008 0000000000003000").expect_good();
    assert_eq!((initiator.grown_defect_count(), initiator.log_counters(0x08)[2]), (3, 1));

    // FORMAT UNIT accepts the list from READ DEFECT DATA, also after a long header and a pattern.
    let two_defects = grown_list(initiator).split_off(8);
    format(
        initiator,
        0x20 | CMPLST | 0b101,
        &format!("00 88 0000 00000010 00 01 0001 aa {}", ::hex::encode(&two_defects)),
    )
    .expect_good();
    let fixture = fixture.restart();
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!((grown_list(initiator), initiator.byte_at(0)), (two_defects, 0xaa));
    format(initiator, CMPLST, "00 00 0000").expect_good();
    assert_eq!(initiator.grown_defect_count(), 0);
}

#[test]
fn a_bad_pattern_or_defect_list_formats_nothing() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(0, &[1; 512]).expect_good();
    for (flags, list, pointer) in [
        (0, "00 88 0000 c0 01 0001 aa", 4),
        (0, "00 88 0000 01 01 0001 aa", 4),
        (0, "00 88 0000 00 02 0001 aa", 5),
        (0, "00 88 0000 00 00 0001 aa", 6),
        (0, "00 88 0000 00 01 0000", 6),
        (0, "00 88 0000 00 01 0201", 6),
        (0, "00 00 0003 000000", 2),
        (0, "00 00 0008 00000000 00020000", 8),
        (0b101, "00 00 0008 000000ff 00000000", 4),
    ] {
        assert_eq!(
            format(initiator, flags, list).expect_sense(0x5, 0x26, 0x00)[17],
            pointer,
            "{list}"
        );
    }
    format(initiator, 0b001, "00 00 0000").expect_sense(0x5, 0x24, 0x00);
    format(initiator, 0, &format!("00 00 0400 {}", "00".repeat(0x400)))
        .expect_sense(0x4, 0x32, 0x00);
    assert_eq!((initiator.byte_at(0), initiator.grown_defect_count()), (1, 0));
}
