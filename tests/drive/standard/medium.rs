//! Block sizes, protection type 3, the 16-byte commands, write protection and the Format Status page.

use sassd::{Function, Port, Protection, Response};

use super::{read_capacity_16, standard_with_options, unmap, vpd_page};
use crate::cdb::{block10, block16, guard_crc, hex, random_bytes};
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

/// MODE SELECT (10) with a long-LBA block descriptor.
fn select_block_descriptor(initiator: Initiator, blocks: u64, block_length: u32) -> Response {
    let header = [0, 0, 0, 0, 0x01, 0, 0, 16];
    let list = [header, blocks.to_be_bytes(), u64::from(block_length).to_be_bytes()].concat();
    initiator.send(&block10(0x55, 0x10, 0, 24), &list)
}

/// Returns the last LBA, the block length, the protection byte and the physical block exponent.
fn geometry(initiator: Initiator) -> (u64, u64, u8, u8) {
    let data = read_capacity_16(initiator);
    (be_uint(&data[..8]), be_uint(&data[8..12]), data[12], data[13])
}

/// A block with its protection information.
fn record(data: &[u8], tags: &str) -> Vec<u8> {
    [data, &guard_crc(data).to_be_bytes(), &hex(tags)].concat()
}

/// Returns the values of the parameters in the Format Status log page.
fn format_status(initiator: Initiator) -> Vec<Vec<u8>> {
    let page = initiator.log_page(0x08);
    let (mut rest, mut values) = (&page[4..], Vec::new());
    while let [_, code, _, len, tail @ ..] = rest {
        assert_eq!(usize::from(*code), values.len());
        let value;
        (value, rest) = tail.split_at(usize::from(*len));
        values.push(value.to_vec());
    }
    values
}

#[test]
fn a_drive_with_4096_byte_blocks_keeps_its_data() {
    for (protection, byte) in [(Protection::Type0, 0), (Protection::Type1, 1)] {
        let fixture = standard_with_options(|create, _| {
            (create.block_size, create.protection) = (Some(4096), protection);
        });
        let (last, data) = (BLOCKS / 8 - 1, random_bytes(1, 3 * 4096));
        fixture.initiator(0, Port::A).send(&block10(0x2a, 0, last - 2, 3), &data).expect_good();
        let fixture = fixture.restart();
        let initiator = fixture.initiator(0, Port::A);
        assert_eq!(geometry(initiator), (last.into(), 4096, byte, 0));
        assert!(
            initiator.receive(&block10(0x28, 0, last - 2, 3), data.len()).expect_good() == data
        );
        initiator.receive(&block10(0x28, 0, last + 1, 1), 4096).expect_sense(0x5, 0x21, 0x00);
    }
}

#[test]
fn a_large_physical_block_holds_eight_logical_blocks() {
    let fixture = standard_with_options(|create, _| create.large_physical_blocks = true);
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(geometry(initiator), (u64::from(BLOCKS) - 1, 512, 0, 3));
    assert_eq!(vpd_page(initiator, 0xb0)[6..8], [0, 8]);
    initiator.write(8, &[1; 4096]).expect_good();
    initiator.write(11, &[2; 512]).expect_good();
    assert_eq!([10, 11, 12].map(|lba| initiator.byte_at(lba)), [1, 2, 1]);

    // WRITE LONG (16) with WR_UNCOR and PBLOCK.
    initiator.command(&block16(0x9f, 0x71, 11, 0)).expect_good();
    assert_eq!(
        [7, 8, 15, 16].map(|lba| initiator.read(lba, 1).is_good()),
        [true, false, false, true]
    );
}

#[test]
fn a_format_changes_the_block_length() {
    let fixture = standard_with_options(|create, _| create.large_physical_blocks = true);
    let [a, b, _] = three_initiators(&fixture);
    select_block_descriptor(a, 0, 1024).expect_sense(0x5, 0x26, 0x00);
    select_block_descriptor(a, 0, 4096).expect_good();
    assert_eq!(geometry(a).1, 512);
    a.command(&FORMAT_UNIT).expect_good();
    assert_eq!(b.take_attentions(), [(0x2a, 0x01), (0x28, 0x00), (0x2a, 0x09)]);
    assert_eq!(geometry(b), (u64::from(BLOCKS) / 8 - 1, 4096, 0, 0));
}

#[test]
fn the_long_descriptor_shows_and_sets_the_capacity() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    let sensed = |flags| a.receive(&[0x5a, flags, 0x0a, 0, 0, 0, 0, 0, 24, 0], 24).expect_good();
    assert_eq!(sensed(0x10)[4..], hex("01 00 0010 0000000000020000 00000000 00000200"));
    assert_eq!(sensed(0x00)[4..16], hex("00 00 0008 00020000 00000200"));

    select_block_descriptor(a, 1000, 512).expect_good();
    assert_eq!((b.take_attentions(), geometry(b).0), (vec![(0x2a, 0x01), (0x2a, 0x09)], 999));
    select_block_descriptor(a, 1 << 32, 512).expect_sense(0x5, 0x26, 0x00);
    select_block_descriptor(a, u64::MAX, 512).expect_good();
    assert_eq!(geometry(a).0, u64::from(BLOCKS) - 1);
}

#[test]
fn mode_sense_shows_a_pending_block_length_so_that_sending_it_back_keeps_it() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    select_block_descriptor(a, 0, 4096).expect_good();
    assert_eq!(b.take_attentions(), [(0x2a, 0x01)]);
    // Send the page back with its block descriptor, as sdparm does.
    let mut sensed = a.receive(&block10(0x5a, 0, 0x0800_0000, 0xff), 0xff).expect_good();
    assert_eq!(sensed[8..16], hex("00004000 00001000"));
    sensed[..2].fill(0);
    a.send(&block10(0x55, 0x10, 0, sensed.len().try_into().unwrap()), &sensed).expect_good();
    assert_eq!((b.take_attentions(), geometry(a).1), (vec![], 512));
    a.command(&FORMAT_UNIT).expect_good();
    assert_eq!(geometry(a).1, 4096);
}

#[test]
fn blocks_regained_by_raising_the_capacity_are_deallocated() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    for lba in [999, 1000, 1999, 2000, BLOCKS - 1] {
        initiator.write(lba, &[7; 512]).expect_good();
    }
    select_block_descriptor(initiator, 1000, 512).expect_good();
    select_block_descriptor(initiator, 2000, 512).expect_good();
    assert_eq!([999, 1000, 1999].map(|lba| initiator.byte_at(lba)), [7, 0, 0]);
    select_block_descriptor(initiator, u64::MAX, 512).expect_good();
    let fixture = fixture.restart();
    let status =
        fixture.initiator(0, Port::A).receive(&block16(0x9e, 0x12, 1000, 24), 24).expect_good();
    assert_eq!((be_uint(&status[16..20]), status[20]), (u64::from(BLOCKS) - 1000, 1));
}

#[test]
fn type_3_checks_the_guard_and_leaves_both_tags_to_the_initiator() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.send(&[0x04, 0xd0, 0, 0, 0, 0], &[0x01, 0, 0, 0]).expect_good();
    assert_eq!(geometry(initiator).2, 0b101);
    let mut sent = record(&random_bytes(1, 512), "1234 deadbeef");
    initiator.send(&block10(0x2a, 0x20, 5, 1), &sent).expect_good();
    assert_eq!(initiator.receive(&block10(0x28, 0x20, 5, 1), 520).expect_good(), sent);

    sent[0] ^= 1;
    initiator.send(&block10(0x2a, 0x20, 5, 1), &sent).expect_sense(0xb, 0x10, 0x01);
    initiator.write(6, &[1; 512]).expect_good();
    let made = initiator.receive(&block10(0x28, 0x20, 6, 1), 520).expect_good();
    assert_eq!(made, record(&[1; 512], "ffff ffffffff"));
    initiator.command(&hex("7f 00 00000000 00 18 0009")).expect_sense(0x5, 0x20, 0x00);
}

#[test]
fn type_3_skips_its_checks_only_if_both_tags_are_all_ones() {
    let fixture = standard_with_options(|create, _| create.protection = Protection::Type3);
    let initiator = fixture.initiator(0, Port::A);
    for (tags, sense) in [("ffff 00000000", Some((0xb, 0x10, 0x01))), ("ffff ffffffff", None)] {
        let mut sent = record(&[1; 512], tags);
        sent[512] ^= 1;
        // WRPROTECT 011b checks nothing.
        initiator.send(&block10(0x2a, 0x60, 0, 1), &sent).expect_good();
        assert_eq!(initiator.receive(&block10(0x28, 0x20, 0, 1), 520).sense_code(), sense);
    }
}

#[test]
fn protect_code_101b_checks_every_field() {
    let fixture = standard_with_options(|create, _| create.protection = Protection::Type1);
    let initiator = fixture.initiator(0, Port::A);
    let sent = record(&[1; 512], "0000 00000005");
    initiator.send(&block10(0x2a, 0xa0, 5, 1), &sent).expect_good();
    initiator.send(&block10(0x2a, 0xa0, 6, 1), &sent).expect_sense(0xb, 0x10, 0x03);
    assert_eq!(initiator.receive(&block10(0x28, 0xa0, 5, 1), 520).expect_good(), sent);
    initiator.receive(&block10(0x28, 0xc0, 5, 1), 520).expect_sense(0x5, 0x24, 0x00);
}

#[test]
fn pre_fetch_checks_its_range() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let end = u64::from(BLOCKS);
    for (flags, lba, blocks) in [(0, 0, 8), (0x02, end - 8, 8), (0, end - 8, 0)] {
        initiator
            .command(&block16(0x90, flags, lba, blocks))
            .expect_status(sassd::Status::ConditionMet);
    }
    for (lba, blocks) in [(end - 8, 9), (end, 0), (u64::MAX, 2)] {
        initiator.command(&block16(0x90, 0, lba, blocks)).expect_sense(0x5, 0x21, 0x00);
    }
}

#[test]
fn read_long_and_write_long_damage_and_repair_a_block() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(5, &[7; 512]).expect_good();
    // A wrong length sets ILI, and INFORMATION has the difference (SBC-2 4.11).
    let sense =
        initiator.receive(&block16(0x9e, 0x11, 5, 1000), 1000).expect_sense(0x5, 0x24, 0x00);
    assert_eq!(sense[2] & 0x20, 0x20);
    let len = u16::try_from(1000 - be_uint(&sense[3..7])).unwrap();
    let long = initiator.receive(&block16(0x9e, 0x11, 5, len.into()), len.into()).expect_good();
    assert_eq!(long[..512], [7; 512]);

    let damaged = [&[8], &long[1..]].concat();
    initiator.send(&block16(0x9f, 0x11, 5, len.into()), &damaged).expect_good();
    initiator.read(5, 1).expect_sense(0x3, 0x11, 0x00);
    initiator.send(&block16(0x9f, 0x11, 5, len.into()), &long).expect_good();
    assert_eq!(initiator.byte_at(5), 7);
    initiator.send(&block16(0x9f, 0x11, 1 << 32, len.into()), &long).expect_sense(0x5, 0x21, 0x00);
}

#[test]
fn software_write_protect_refuses_all_that_would_change_the_medium() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let protected =
        || initiator.receive(&[0x1a, 0x08, 0x0a, 0, 4, 0], 4).expect_good()[2] & 0x80 != 0;
    initiator.write(0, &[1; 512]).expect_good();
    initiator.set_control_bits(4, 0x08);
    assert!(protected());

    let ten = [0x2a, 0x2e, 0x41].map(|opcode| block10(opcode, 0, 0, 1));
    let sixteen = [0x8a, 0x8b, 0x8e, 0x93].map(|opcode| block16(opcode, 0, 0, 1));
    let others = ["0a 000000 01", "aa 00 00000000 00000001", "3f 40", "9f 51", "04", "48 02"];
    for cdb in ten.into_iter().chain(sixteen).chain(others.map(hex)) {
        initiator.send(&cdb, &[2; 512]).expect_sense(0x7, 0x27, 0x02);
    }
    initiator
        .send(&block16(0x89, 0, 0, 1), &[[1; 512], [2; 512]].concat())
        .expect_sense(0x7, 0x27, 0x02);
    initiator.send(&hex("07"), &hex("0000 0004 00000000")).expect_sense(0x7, 0x27, 0x02);
    unmap(initiator, &[(0, 1)]).expect_sense(0x7, 0x27, 0x02);
    initiator.command(&crate::cdb::SYNCHRONIZE_CACHE).expect_good();
    assert_eq!(initiator.byte_at(0), 1);

    initiator.edit_mode_page(0x0a, 0, false, |page| page[4] = 0).expect_good();
    assert!(!protected());
    initiator.write(0, &[2; 512]).expect_good();
}

#[test]
fn the_format_status_page_describes_the_last_format_if_it_succeeded() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let unknown =
        |initiator: Initiator| format_status(initiator).concat().iter().all(|&byte| byte == 0xff);
    assert!(initiator.log_page(0x00)[4..].contains(&0x08) && unknown(initiator));

    initiator.send(&[0x04, 0x10, 0, 0, 0, 0], &[0, 0xa0, 0, 0]).expect_good();
    fixture.advance(90 * MINUTE);
    let fixture = fixture.restart();
    let initiator = fixture.initiator(0, Port::A);
    let values = format_status(initiator);
    assert_eq!(values[0], [0, 0xa0, 0, 0]);
    assert_eq!(Vec::from_iter(values[1..].iter().map(|value| be_uint(value))), [0, 0, 0, 90]);

    initiator.begin_format();
    initiator.expect_tmf_complete(Function::LogicalUnitReset);
    initiator.take_attentions();
    assert!(unknown(initiator));
}
