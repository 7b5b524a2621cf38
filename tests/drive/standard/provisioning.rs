//! UNMAP, WRITE SAME with UNMAP and GET LBA STATUS.

use sassd::{Extent, Port, Protection};

use super::{read_capacity_16, standard_with_options, unmap, vpd_page};
use crate::cdb::{block10, block16, hex, random_bytes};
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

const END: u64 = BLOCKS as u64;
// The flags of WRITE SAME. NDOB means that the command has no Data-Out buffer.
const UNMAP: u8 = 0x08;
const NDOB: u8 = 0x01;

/// Sends GET LBA STATUS, and returns each extent from `lba` on: its LBA, its length, and whether it is deallocated.
fn lba_status(initiator: Initiator, lba: u64) -> Vec<(u64, u64, bool)> {
    let data = initiator.receive(&block16(0x9e, 0x12, lba, 1024), 1024).expect_good();
    assert_eq!(be_uint(&data[..4]), data.len() as u64 - 4);
    data[8..]
        .chunks(16)
        .map(|run| (be_uint(&run[..8]), be_uint(&run[8..12]), run[12] == 1))
        .collect()
}

#[test]
fn the_drive_reports_thin_provisioning() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    // LBPME and LBPRZ.
    assert_eq!(read_capacity_16(initiator)[14], 0xc0);
    // The threshold exponent; LBPU, LBPWS, LBPWS10 and LBPRZ; thin.
    assert_eq!(vpd_page(initiator, 0xb2), hex("00 b2 0004 0b e4 02 00"));
    assert_eq!(lba_status(initiator, 0), [(0, END, true)]);
}

#[test]
fn unmapped_blocks_read_as_zeros_and_their_neighbours_stay() {
    for protection in [Protection::Type0, Protection::Type1] {
        let fixture = standard_with_options(|create, _| create.protection = protection);
        let initiator = fixture.initiator(0, Port::A);
        let mut data = random_bytes(1, 2048 * 512);
        initiator.write(0, &data).expect_good();
        unmap(initiator, &[(300, 1200), (3, 1), (9, 0), (1400, 101)]).expect_good();
        data[3 * 512..4 * 512].fill(0);
        data[300 * 512..1501 * 512].fill(0);

        let fixture = fixture.restart();
        let initiator = fixture.initiator(0, Port::A);
        assert!(initiator.read(0, 2048).expect_good() == data);
        let runs = [(0, 3, false), (3, 1, true), (4, 296, false), (300, 1201, true)];
        let rest = [(1501, 547, false), (2048, END - 2048, true)];
        assert_eq!(lba_status(initiator, 0), [&runs[..], &rest].concat());
        assert_eq!(lba_status(initiator, 1000)[0], (1000, 501, true));
    }
}

#[test]
fn a_deallocated_block_has_protection_information_that_is_not_checked() {
    let fixture = standard_with_options(|create, _| create.protection = Protection::Type1);
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(0, &[1; 512]).expect_good();
    unmap(initiator, &[(0, 1)]).expect_good();
    let record = initiator.receive(&block10(0x28, 0x20, 0, 1), 520).expect_good();
    assert_eq!(record, [&[0; 512][..], &[0xff; 8]].concat());
}

#[test]
fn each_way_to_unmap_gives_the_space_back() {
    const COUNT: u16 = 16_384;
    let ways: [fn(Initiator) -> sassd::Response; 4] = [
        |initiator| unmap(initiator, &[(0, COUNT.into())]),
        |initiator| initiator.send(&block10(0x41, UNMAP, 0, COUNT), &[0; 512]),
        |initiator| initiator.send(&block16(0x93, UNMAP, 0, COUNT.into()), &[0; 512]),
        |initiator| initiator.command(&block16(0x93, UNMAP | NDOB, 0, COUNT.into())),
    ];
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let data = random_bytes(1, usize::from(COUNT) * 512);
    for way in ways {
        initiator.write(0, &data).expect_good();
        initiator.command(&crate::cdb::SYNCHRONIZE_CACHE).expect_good();
        let full = fixture.bytes_on_disk();
        way(initiator).expect_good();
        assert!(fixture.bytes_on_disk() + data.len() as u64 * 9 / 10 <= full);
        assert_eq!((lba_status(initiator, 0), initiator.byte_at(77)), (vec![(0, END, true)], 0));
    }
}

#[test]
fn write_same_enforces_the_limits_of_the_block_limits_page() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let limits = vpd_page(initiator, 0xb0);
    let limit = u32::try_from(be_uint(&limits[36..44])).unwrap();
    assert_eq!(limits[4] & 1, 1, "WSNZ");
    initiator.send(&block16(0x93, UNMAP, 0, limit), &[0; 512]).expect_good();
    for count in [0, limit + 1] {
        initiator.send(&block16(0x93, UNMAP, 0, count), &[0; 512]).expect_sense(0x5, 0x24, 0x00);
    }
}

#[test]
fn write_same_with_unmap_writes_a_block_that_is_not_zeros() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.send(&block16(0x93, UNMAP, 8, 8), &[7; 512]).expect_good();
    assert_eq!((lba_status(initiator, 8)[0], initiator.byte_at(15)), ((8, 8, false), 7));
}

#[test]
fn a_bad_unmap_unmaps_nothing() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(0, &[1; 512]).expect_good();
    for bad in [(END - 1, 2), (END + 1, 0), (u64::MAX, 2)] {
        unmap(initiator, &[(0, 1), bad]).expect_sense(0x5, 0x21, 0x00);
    }
    let limit = usize::try_from(be_uint(&vpd_page(initiator, 0xb0)[24..28])).unwrap();
    unmap(initiator, &vec![(0, 1); limit + 1]).expect_sense(0x5, 0x26, 0x00);
    initiator.send(&block10(0x42, 0, 0, 7), &[0; 7]).expect_sense(0x5, 0x1a, 0x00);
    // ANCHOR, in both commands.
    initiator.command(&block10(0x42, 0x01, 0, 0)).expect_sense(0x5, 0x24, 0x00);
    initiator.send(&block16(0x93, 0x10 | UNMAP, 0, 1), &[0; 512]).expect_sense(0x5, 0x24, 0x00);
    initiator.command(&block10(0x42, 0, 0, 0)).expect_good();
    unmap(initiator, &[]).expect_good();
    assert_eq!(initiator.byte_at(0), 1);

    unmap(initiator, &vec![(0, 1); limit]).expect_good();
    assert_eq!(initiator.byte_at(0), 0);
}

#[test]
fn get_lba_status_respects_the_capacity_and_the_allocation_length() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(1, &[1; 512]).expect_good();
    let data = initiator.receive(&block16(0x9e, 0x12, 0, 24), 64).expect_good();
    assert_eq!(data, hex("00000014 00000000 0000000000000000 00000001 01 000000"));
    assert_eq!(lba_status(initiator, END - 1), [(END - 1, 1, true)]);
    initiator.receive(&block16(0x9e, 0x12, END, 24), 24).expect_sense(0x5, 0x21, 0x00);
}

#[test]
fn unmapping_repairs_a_bad_block() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    fixture.drive.add_bad_blocks(Extent::new(5, 1), false).unwrap();
    initiator.read(5, 1).expect_sense(0x3, 0x11, 0x00);
    unmap(initiator, &[(5, 1)]).expect_good();
    assert_eq!(initiator.byte_at(5), 0);
}

#[test]
fn unmap_waits_for_an_earlier_write_to_the_same_block() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let _write = initiator.submit_delayed(write(5, 1), SECOND);
    unmap(initiator, &[(5, 1)]).expect_good();
    fixture.advance(SECOND);
    assert_eq!(initiator.byte_at(5), 0);
}
