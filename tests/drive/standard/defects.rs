//! REASSIGN BLOCKS and the defect lists (SBC-2 5.15, 5.19).

use sassd::{Port, Response, Setting};

use crate::cdb::{be_uint, block10, hex};
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

fn reassign(initiator: Initiator, addresses: &[u32]) -> Response {
    let len = u32::try_from(4 * addresses.len()).unwrap();
    initiator.send(
        &hex("07"),
        &Vec::from_iter([len].iter().chain(addresses).flat_map(|value| value.to_be_bytes())),
    )
}

#[test]
fn a_reassigned_block_joins_the_grown_list_and_keeps_its_data_if_recoverable() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(0, &[7; 6 * 512]).expect_good();
    fixture.add_recoverable_blocks(2, 1);
    fixture.add_unrecoverable_blocks(3, 2);
    initiator.command(&block10(0x3f, 0x40, 5, 0)).expect_good();
    reassign(initiator, &[1, 2, 3]).expect_good();
    // LONGLBA and LONGLIST.
    initiator.send(&hex("07 03"), &hex("00000008 0000000000000005")).expect_good();

    let fixture = fixture.restart();
    let initiator = fixture.initiator(0, Port::A);
    initiator.edit_mode_page(0x01, 0, false, |page| page[2] |= 0x04).expect_good();
    assert_eq!([0, 1, 2, 3, 5].map(|lba| initiator.byte_at(lba)), [7, 7, 7, 0, 0]);
    initiator.read(4, 1).expect_sense(0x3, 0x11, 0x00);
    assert_eq!(initiator.grown_defect_count(), 4);
}

#[test]
fn when_the_spares_run_out_the_sense_names_the_first_block_not_reassigned() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    // Two of the drive's 100 spare erase blocks.
    fixture.drive.set(&[Setting::Reserve(2)]).unwrap();
    let before = initiator.grown_defect_count();
    let sense = reassign(initiator, &[10, 20, 30, 40]).expect_sense(0x4, 0x32, 0x00);
    assert_eq!((be_uint(&sense[8..12]), initiator.grown_defect_count()), (30, before + 2));

    // Set D_SENSE, for sense data in descriptor format.
    initiator.set_control_bits(2, 0x04);
    assert_eq!(
        reassign(initiator, &[30]).expect_sense(0x4, 0x32, 0x00)[8..],
        hex("01 0a 0000 000000000000001e")
    );
}

#[test]
fn a_list_that_is_refused_names_no_block_and_reassigns_none() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(reassign(initiator, &[1, BLOCKS]).expect_sense(0x5, 0x21, 0x00)[8..12], [0xff; 4]);
    assert_eq!(
        initiator.send(&hex("07"), &hex("00000003 000000")).expect_sense(0x5, 0x26, 0x00)[8..12],
        [0xff; 4]
    );
    assert_eq!(initiator.grown_defect_count(), 0);
}

#[test]
fn the_scan_log_has_the_reassign_status_of_each_block() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    fixture.add_recoverable_blocks(1, 1);
    fixture.add_unrecoverable_blocks(2, 3);
    initiator.edit_mode_page(0x1c, 1, false, |page| page[4] = 0x01).expect_good();
    fixture.advance(MINUTE);
    reassign(initiator, &[2]).expect_good();
    initiator.write(3, &[1; 512]).expect_good();
    let statuses = initiator.log_values(0x15).into_iter().skip(1).map(|result| result[4] >> 4);
    assert_eq!(Vec::from_iter(statuses), [0x2, 0x7, 0x6, 0x1]);
}

#[test]
fn read_defect_data_10_refuses_a_list_too_long_for_its_header() {
    let fixture = super::standard_with_options(|create, _| create.capacity = None);
    fixture.drive.set(&[Setting::Reserve(12)]).unwrap();
    let initiator = fixture.initiator(0, Port::A);
    initiator.receive(&hex("37 00 0d 00000000 ffff"), 0xffff).expect_sense(0x5, 0x24, 0x00);
    assert!(initiator.grown_defect_count() > 8191);
}

/// SBC-4 5.22.1 and 5.23.1.
#[test]
fn a_list_in_another_format_than_requested_comes_with_a_recovered_error() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let grown = |format: u8, index: u32| {
        initiator.receive(&hex(&format!("b7 {:02x} {index:08x} 00001000", 0x08 | format)), 4096)
    };
    assert_eq!(grown(0b000, 0).expect_good(), hex("00 08 0000 00000000"));
    reassign(initiator, &[1, 2]).expect_good();
    for format in [0b100, 0b101] {
        let lengths = [0, 1, 2]
            .map(|index| grown(format, index).expect_good())
            .map(|data| (data[1], data[7]));
        assert_eq!(lengths, [16, 8, 0].map(|len| (0x08 | format, len)));
    }
    let response = grown(0b000, 0);
    assert_eq!(response.data, grown(0b101, 0).expect_good());
    response.expect_sense(0x1, 0x1c, 0x00);
    initiator.receive(&hex("37 00 0b 00000000 1000"), 4096).expect_sense(0x1, 0x1c, 0x00);
}
