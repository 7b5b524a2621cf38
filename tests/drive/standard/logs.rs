//! The log pages that only `standard` has, laid out as sg_logs reads them.

use sassd::Setting::Temperature;
use sassd::{Port, Supply};

use crate::cdb::{be_uint, block10, hex};
use crate::fixture::{DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

fn log_subpage(initiator: Initiator, page: u8, subpage: u8) -> Vec<u8> {
    initiator
        .receive(&[0x4d, 0, 0x40 | page, subpage, 0, 0, 0, 0xff, 0xff, 0], 0xffff)
        .expect_good()
}

#[test]
fn the_subpages_are_listed_with_their_pages() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(log_subpage(initiator, 0x15, 0xff), hex("55 ff 0006 1500 1501 15ff"));
    assert!(
        log_subpage(initiator, 0x00, 0xff)
            .windows(8)
            .any(|codes| codes == hex("0d00 0d01 0dff 0e00"))
    );
    assert!(initiator.log_page(0x00)[4..].is_sorted_by(|previous, next| previous < next));
    initiator.receive(&hex("4d 00 55 02 000000 00ff"), 255).expect_sense(0x5, 0x24, 0x00);
}

/// SBC-4 6.4.8.
#[test]
fn a_defect_is_pending_from_when_it_is_found_until_it_is_repaired() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    fixture.add_unrecoverable_blocks(7, 2);
    fixture.add_recoverable_blocks(20, 1);
    initiator.command(&block10(0x3f, 0x40, 30, 0)).expect_good();
    assert_eq!(log_subpage(initiator, 0x15, 1), hex("55 01 0008  0000 03 04 00000000"));
    fixture.advance(180 * MINUTE);
    initiator.read(8, 1).expect_sense(0x3, 0x11, 0x00);
    fixture.advance(60 * MINUTE);
    initiator.edit_mode_page(0x1c, 1, false, |page| page[4] = 0x01).expect_good();
    fixture.advance(MINUTE);

    let fixture = fixture.restart();
    let initiator = fixture.initiator(0, Port::A);
    let both = "0001 03 0c 00000004 0000000000000007  0002 03 0c 00000003 0000000000000008";
    assert_eq!(log_subpage(initiator, 0x15, 1)[8..], hex(&format!("00000002 {both}")));
    initiator.write(7, &[0; 512]).expect_good();
    assert_eq!(
        log_subpage(initiator, 0x15, 1)[8..],
        hex("00000001 0001 03 0c 00000003 0000000000000008")
    );
    initiator.command(&hex("48 02")).expect_good();
    assert_eq!(log_subpage(initiator, 0x15, 1)[8..], [0; 4]);
}

#[test]
fn the_environment_page_has_the_temperature_extremes_for_the_lifetime_and_since_power_on() {
    let fixture = DriveFixture::standard();
    for degrees in [200, 5, 40] {
        fixture.drive.set(&[Temperature(degrees)]).unwrap();
    }
    fixture.drive.power(Supply::Cycle).unwrap();
    fixture.drive.set(&[Temperature(45)]).unwrap();
    assert_eq!(
        log_subpage(fixture.initiator(0, Port::A), 0x0d, 1),
        hex("4d 01 000c  0000 03 08 00 2d 7f 05 2d 28 0000")
    );
}

#[test]
fn the_statistics_count_commands_blocks_and_time_until_they_are_cleared() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let counted = || Vec::from_iter(initiator.log_values(0x19).concat().chunks(8).map(be_uint));
    initiator.write(0, &[1; 4096]).expect_good();
    initiator.submit_delayed(write(0, 1), 3 * MILLISECOND).wait().expect_good();
    fixture.advance(SECOND);
    fixture.add_unrecoverable_blocks(5, 1);
    initiator.read(0, 8).expect_sense(0x3, 0x11, 0x00);
    // The last value is the time interval parameter: one microsecond.
    assert_eq!(counted(), [1, 2, 9, 5, 0, 3000, 0, 0, 1_000_000, 6 << 32 | 1]);
    initiator.command(&hex("4c 02 59")).expect_good();
    assert_eq!(counted()[..9], [0; 9]);
}
