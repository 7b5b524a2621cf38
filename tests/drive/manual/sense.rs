//! Sense data byte for byte, and REQUEST SENSE (§16.34, §18.1.1, §19).

use super::*;

const NO_SENSE: &str = "70 00 00 00000000 18";

#[test]
fn with_nothing_to_say_request_sense_gives_32_bytes_of_no_sense() {
    same(&Rig::new().first().request_sense(), &padded(NO_SENSE, 32));
}

#[test]
fn power_on_is_a_unit_attention_with_its_unit_error_code() {
    let rig = Rig::new();
    let sense = "70 00 06 00000000 18 00000000 29 01 00 000000 0000 f516";
    rig.path(0, Port::A).test_unit_ready().sense_is(sense);
    same(&rig.path(1, Port::A).request_sense(), &padded(sense, 32));
}

#[test]
fn each_nexus_keeps_its_last_sense_until_its_next_command() {
    let rig = Rig::new();
    let (host, other) = (rig.first(), rig.second());
    let sense = host.read(BLOCKS, 1).check(5, 0x21, 0);
    other.test_unit_ready().good();
    same(&other.request_sense(), &padded(NO_SENSE, 32));
    same(&host.request_sense(), &sense);
    same(&host.request_sense(), &padded(NO_SENSE, 32));

    host.read(BLOCKS, 1).check(5, 0x21, 0);
    host.test_unit_ready().good();
    same(&host.request_sense(), &padded(NO_SENSE, 32));
}

#[test]
fn an_address_out_of_range_is_named_and_pointed_at() {
    let rig = Rig::new();
    let host = rig.first();
    for (cdb, start, pointer) in [
        ("08 02 0005 01 00", "f0 00 05 00020005", "cc0001"),
        ("28 00 0001ffff 00 0002 00", "f0 00 05 00020000", "c00002"),
        ("a8 00 ffffffff 00000001 00 00", "f0 00 05 ffffffff", "c00002"),
        // Four bytes cannot hold this address.
        ("88 00 ffffffffffffffff 00000002 00 00", "70 00 05 00000000", "c00002"),
    ] {
        host.ask(cdb).sense_is(&format!("{start} 18 00000000 21 00 00 {pointer} 0000 f822"));
    }
}

#[test]
fn a_medium_error_has_its_address_retries_and_physical_record() {
    let rig = Rig::new();
    let host = rig.first();
    rig.spoil(0x1234, 1);
    let sense = host.read(0x1230, 8).check(3, 0x11, 0);
    same(&sense[..24], &hex("f0 00 03 00001234 18 00000000 11 00 00 80 0010 0000 f72d 0000"));
    let (die, channel, chip) = (number(&sense[24..26]), sense[26], sense[27]);
    assert!(die < 10 && u64::from(channel) == die && chip == 0, "{sense:02x?}");
    assert_eq!((number(&sense[28..30]) % 16, &sense[30..]), (4, &[0, 0][..]));
}

#[test]
fn an_error_with_no_place_has_a_physical_record_of_ones() {
    let rig = Rig::new();
    let host = rig.first();
    rig.drive.set(&[sassd::Setting::Reserve(0)]).unwrap();
    host.write(0, &[0; 512])
        .sense_is("70 00 04 00000000 18 00000000 44 00 00 000000 0000 f627 0000 ffffffffffff");
}

#[test]
fn conditions_are_reported_in_the_order_of_18_1_1() {
    let rig = Rig::new();
    let (host, other) = (rig.first(), rig.second());
    let (unknown, malformed) = ("42 00 00000000 00 0000 00", "28 04 ffffffff 00 0001 00");
    other.ask("16 00 00 0000 00").good();
    other.tell("04 10 00 0000 00", "00 02 0000").good();
    rig.drive.attention(0x2a, 0x01, Some(0), None).unwrap();

    host.ask(unknown).check(6, 0x2a, 0x01);
    host.ask(unknown).check(2, 0x04, 0x04);
    rig.advance(2 * SECOND);
    host.ask(unknown).check(6, 0x28, 0x00);
    host.ask(unknown).status(sassd::Status::ReservationConflict);
    other.ask("17 00 00 0000 00").good();
    host.ask(unknown).check(5, 0x20, 0x00);
    host.ask(malformed).refused(CdbBit(1, 2));
}
