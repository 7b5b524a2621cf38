//! Where the standards check more protection information than the manual, or less.

use sassd::{Port, Protection};

use super::standard_with;
use crate::cdb::{block10, block16, guard, hex};
use crate::rig::{Expect, Host, Rig};

const LBA: u32 = 5;
/// The protect field's value that checks nothing.
const UNCHECKED: u8 = 3 << 5;

fn type_1() -> Rig {
    standard_with(|create, _| create.protection = Protection::Type1)
}

/// A block full of `byte`, with this much added to its guard, and with these tags.
fn record(byte: u8, skew: u16, tags: &str) -> Vec<u8> {
    [&[byte; 512][..], &guard(&[byte; 512]).wrapping_add(skew).to_be_bytes(), &hex(tags)].concat()
}

fn store(host: Host, record: &[u8]) {
    host.send(&block10(0x2a, UNCHECKED, LBA, 1), record).good();
}

/// SBC-2 tables 31 and 33.
#[test]
fn a_read_that_asks_for_no_protection_information_checks_it_all_the_same() {
    let rig = type_1();
    let host = rig.host(0, Port::A);
    for (skew, tags, qualifier) in [
        (0, "1234 00000005", None),
        (1, "1234 00000005", Some(0x01)),
        (0, "1234 00000006", Some(0x03)),
        (1, "ffff 00000006", None),
    ] {
        store(host, &record(1, skew, tags));
        for response in [host.read(LBA, 1), host.receive(&hex("08 000005 01 00"), 512)] {
            assert_eq!(response.sense_code(), qualifier.map(|ascq| (0xb, 0x10, ascq)));
        }
    }
}

#[test]
fn compare_and_write_compares_user_data_and_then_checks_what_it_is_to_write() {
    let rig = type_1();
    let host = rig.host(0, Port::A);
    let (sound, unsound) = (record(2, 0, "0002 00000005"), record(2, 1, "0002 00000005"));
    let swap = |old: u8, new: &[u8]| {
        host.send(
            &block16(0x89, 0x20, LBA.into(), 1),
            &[&record(old, 9, "9999 99999999"), new].concat(),
        )
    };
    store(host, &record(1, 0, "0001 00000005"));
    swap(7, &unsound).check(0xe, 0x1d, 0x00);
    swap(1, &unsound).check(0xb, 0x10, 0x01);
    swap(1, &sound).good();
    assert_eq!(host.receive(&block10(0x28, 0x20, LBA, 1), 520).good(), sound);
}

/// SBC-2 tables 60 and 61.
#[test]
fn verify_checks_what_it_is_sent_and_then_compares_it() {
    let rig = type_1();
    let host = rig.host(0, Port::A);
    let (aborted, differs) = (|ascq| Some((0xb, 0x10, ascq)), |ascq| Some((0xe, 0x10, ascq)));
    store(host, &record(1, 0, "0001 00000005"));
    for (skew, tags, by_protect_field) in [
        (0, "0002 00000005", [None; 5]),
        (1, "0001 00000005", [aborted(1), None, differs(1), aborted(1), aborted(1)]),
        (0, "0001 00000006", [aborted(3), aborted(3), differs(3), differs(3), aborted(3)]),
    ] {
        for (protect, wanted) in (1..).zip(by_protect_field) {
            let response =
                host.send(&block10(0x2f, protect << 5 | 0x02, LBA, 1), &record(1, skew, tags));
            assert_eq!(response.sense_code(), wanted, "{protect} {tags}");
        }
    }
    // ATO.
    host.set_control(5, 0x80);
    host.send(&block10(0x2f, UNCHECKED | 0x02, LBA, 1), &record(1, 0, "0002 00000005"))
        .check(0xe, 0x10, 0x02);
}

/// SBC-2 5.17.
#[test]
fn a_long_block_carries_the_protection_information() {
    let rig = type_1();
    let (host, stored) = (rig.host(0, Port::A), record(1, 0, "1234 00000005"));
    store(host, &stored);
    let long = host.receive(&block10(0x3e, 0, LBA, 524), 524).good();
    assert_eq!(long[..520], stored);
    host.write(LBA, &[2; 512]).good();
    host.send(&block10(0x3f, 0, LBA, 524), &long).good();
    assert_eq!(host.receive(&block10(0x28, 0x20, LBA, 1), 520).good(), stored);
}

/// SBC-2 table 79.
#[test]
fn lbdata_starts_each_block_with_its_address_under_a_guard_that_fits() {
    const LBDATA: u8 = 0x02;
    let rig = type_1();
    let host = rig.host(0, Port::A);
    for (flags, sent, byte, tag) in [
        (0x20, record(7, 0, "1234 00000005"), 7, "1234"),
        (0, vec![0; 512], 0, "ffff"),
        (0x01, vec![], 0, "ffff"),
    ] {
        host.send(&block16(0x93, LBDATA | flags, LBA.into(), 3), &sent).good();
        let read = host.receive(&block10(0x28, 0x20, LBA, 3), 1560).good();
        for (lba, record) in (LBA..).zip(read.chunks(520)) {
            let data = [&lba.to_be_bytes()[..], &[byte; 508]].concat();
            assert_eq!(
                record,
                [data.clone(), hex(&format!("{:04x} {tag} {lba:08x}", guard(&data)))].concat()
            );
        }
    }
    // With UNMAP, and with PBDATA.
    for flags in [0x08, 0x04] {
        host.send(&block10(0x41, LBDATA | flags, LBA, 1), &[0; 512]).check(0x5, 0x24, 0x00);
    }
}

/// SBC-4 table 67.
#[test]
fn orwrite_checks_the_old_block_before_it_gives_it_a_new_guard() {
    let rig = type_1();
    let host = rig.host(0, Port::A);
    let (bad_guard, bad_tag) = (Some((0xb, 0x10, 0x01)), Some((0xb, 0x10, 0x03)));
    for (skew, tags, by_protect_field) in [
        (1, "1234 00000005", [bad_guard, bad_guard, None, None, bad_guard, bad_guard]),
        (0, "1234 00000006", [bad_tag, bad_tag, bad_tag, None, None, bad_tag]),
        (1, "ffff 00000006", [None; 6]),
    ] {
        for (protect, wanted) in (0..).zip(by_protect_field) {
            let (old, new) = (record(1, skew, tags), record(2, 0, "1234 00000005"));
            store(host, &old);
            let sent = &new[..if protect == 0 { 512 } else { 520 }];
            let response = host.send(&block16(0x8b, protect << 5, LBA.into(), 1), sent);
            assert_eq!(response.sense_code(), wanted, "{protect} {tags}");
            let stored = host.receive(&block10(0x28, UNCHECKED, LBA, 1), 520).good();
            assert!(if wanted.is_some() { stored == old } else { stored[..512] == [3; 512] });
        }
    }
}

/// The guard is linear, so the XOR of two good blocks is good, and that of a bad one stays bad.
#[test]
fn xpwrite_does_not_repair_a_bad_guard() {
    let rig = type_1();
    let host = rig.host(0, Port::A);
    store(host, &record(1, 1, "1234 00000005"));
    host.send(&block10(0x51, 0x01, LBA, 1), &record(2, 0, "0000 00000000")).good();
    host.read(LBA, 1).check(0xb, 0x10, 0x01);
}

/// SBC-4 table 128, with its notes g and j.
#[test]
fn verify_compares_the_tags_that_the_table_names() {
    let rig = type_1();
    let host = rig.host(0, Port::A);
    let sent = record(1, 0, "0001 00000005");
    let verify = |flags, blocks| host.send(&block10(0x2f, flags, LBA, blocks), &sent);
    for (second, wanted) in [("0001 00000006", None), ("0001 00000009", Some((0xe, 0x10, 0x03)))] {
        let records = [sent.clone(), record(1, 0, second)].concat();
        host.send(&block10(0x2a, UNCHECKED, LBA, 2), &records).good();
        assert_eq!(verify(0x26, 2).sense_code(), wanted);
    }
    store(host, &record(1, 0, "0001 00000006"));
    verify(0x22, 1).check(0xe, 0x10, 0x03);
    verify(0xa2, 1).good();
    store(host, &record(1, 1, "ffff 00000006"));
    verify(0x22, 1).good();
}

/// SBC-4 5.52 and 5.53.
#[test]
fn write_same_gives_protection_information_of_all_ones_to_every_block() {
    let rig = type_1();
    let host = rig.host(0, Port::A);
    let with_ones = |byte| [vec![byte; 512], vec![0xff; 8]].concat();
    for (flags, sent, byte) in [(UNCHECKED, with_ones(7), 7), (UNCHECKED | 0x01, vec![], 0)] {
        host.send(&block16(0x93, flags, LBA.into(), 3), &sent).good();
        let stored = host.receive(&block10(0x28, UNCHECKED, LBA, 3), 1560).good();
        assert_eq!(stored, with_ones(byte).repeat(3));
    }
}

/// SBC-4 tables 68, 125, 126 and 133.
#[test]
fn every_command_checks_the_blocks_that_it_is_sent_or_verifies() {
    let rig = type_1();
    let host = rig.host(0, Port::A);
    for (skew, tags, ascq) in [(1, "0001 00000005", 0x01), (0, "0001 00000006", 0x03)] {
        let bad = record(1, skew, tags);
        let short = [0x2a, 0x2e, 0x41].map(|opcode| block10(opcode, 0x20, LBA, 1));
        let long = [0x8b, 0x93, 0x9c].map(|opcode| block16(opcode, 0x20, LBA.into(), 1));
        for cdb in short.iter().chain(&long) {
            host.send(cdb, &bad).check(0xb, 0x10, ascq);
        }
        store(host, &bad);
        host.command(&block10(0x2f, 0, LBA, 1)).check(0xb, 0x10, ascq);
        host.send(&block10(0x2f, 0x02, LBA, 1), &[1; 512]).check(0xb, 0x10, ascq);
    }
}
