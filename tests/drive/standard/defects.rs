//! REASSIGN BLOCKS and the defect lists (SBC-2 5.15, 5.19).

use sassd::{Port, Response, Setting};

use crate::cdb::{block10, hex, number};
use crate::rig::{BLOCKS, Expect, Host, Rig};
use crate::states::bench::*;

fn reassign(host: Host, addresses: &[u32]) -> Response {
    let len = u32::try_from(4 * addresses.len()).unwrap();
    host.send(
        &hex("07"),
        &Vec::from_iter([len].iter().chain(addresses).flat_map(|it| it.to_be_bytes())),
    )
}

#[test]
fn a_reassigned_block_joins_the_grown_list_and_keeps_what_data_can_be_read() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.write(0, &[7; 6 * 512]).good();
    rig.weaken(2, 1);
    rig.spoil(3, 2);
    host.command(&block10(0x3f, 0x40, 5, 0)).good();
    reassign(host, &[1, 2, 3]).good();
    // LONGLBA and LONGLIST.
    host.send(&hex("07 03"), &hex("00000008 0000000000000005")).good();

    let rig = rig.restart();
    let host = rig.host(0, Port::A);
    host.select(0x01, 0, false, |page| page[2] |= 0x04).good();
    assert_eq!([0, 1, 2, 3, 5].map(|lba| host.byte_at(lba)), [7, 7, 7, 0, 0]);
    host.read(4, 1).check(0x3, 0x11, 0x00);
    assert_eq!(host.grown_defect_count(), 4);
}

#[test]
fn when_the_spares_run_out_the_first_block_that_is_left_is_named() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    // Two of the drive's 100 spare erase blocks.
    rig.drive.set(&[Setting::Reserve(2)]).unwrap();
    let before = host.grown_defect_count();
    let sense = reassign(host, &[10, 20, 30, 40]).check(0x4, 0x32, 0x00);
    assert_eq!((number(&sense[8..12]), host.grown_defect_count()), (30, before + 2));

    // D_SENSE.
    host.set_control(2, 0x04);
    assert_eq!(
        reassign(host, &[30]).check(0x4, 0x32, 0x00)[8..],
        hex("01 0a 0000 000000000000001e")
    );
}

#[test]
fn a_list_that_is_refused_names_no_block_and_reassigns_none() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    assert_eq!(reassign(host, &[1, BLOCKS]).check(0x5, 0x21, 0x00)[8..12], [0xff; 4]);
    assert_eq!(
        host.send(&hex("07"), &hex("00000003 000000")).check(0x5, 0x26, 0x00)[8..12],
        [0xff; 4]
    );
    assert_eq!(host.grown_defect_count(), 0);
}

#[test]
fn the_scan_log_says_what_has_become_of_each_block() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    rig.weaken(1, 1);
    rig.spoil(2, 3);
    host.select(0x1c, 1, false, |page| page[4] = 0x01).good();
    rig.advance(MINUTE);
    reassign(host, &[2]).good();
    host.write(3, &[1; 512]).good();
    let statuses = host.log_values(0x15).into_iter().skip(1).map(|result| result[4] >> 4);
    assert_eq!(Vec::from_iter(statuses), [0x2, 0x7, 0x6, 0x1]);
}

#[test]
fn the_ten_byte_command_refuses_a_list_that_its_header_cannot_count() {
    let rig = super::standard_with(|create, _| create.capacity = None);
    rig.drive.set(&[Setting::Reserve(12)]).unwrap();
    let host = rig.host(0, Port::A);
    host.receive(&hex("37 00 0d 00000000 ffff"), 0xffff).check(0x5, 0x24, 0x00);
    assert!(host.grown_defect_count() > 8191);
}

/// SBC-4 5.22.1 and 5.23.1.
#[test]
fn a_list_in_another_format_than_requested_comes_with_a_recovered_error() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    let grown = |format: u8, index: u32| {
        host.receive(&hex(&format!("b7 {:02x} {index:08x} 00001000", 0x08 | format)), 4096)
    };
    assert_eq!(grown(0b000, 0).good(), hex("00 08 0000 00000000"));
    reassign(host, &[1, 2]).good();
    for format in [0b100, 0b101] {
        let lengths = [0, 1, 2].map(|index| grown(format, index).good()).map(|it| (it[1], it[7]));
        assert_eq!(lengths, [16, 8, 0].map(|len| (0x08 | format, len)));
    }
    let response = grown(0b000, 0);
    assert_eq!(response.data, grown(0b101, 0).good());
    response.check(0x1, 0x1c, 0x00);
    host.receive(&hex("37 00 0b 00000000 1000"), 4096).check(0x1, 0x1c, 0x00);
}
