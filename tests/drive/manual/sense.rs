//! Sense data byte for byte, and REQUEST SENSE (§16.34, §18.1.1, §19).

use super::*;

const NO_SENSE: &str = "70 00 00 00000000 18";

#[test]
fn request_sense_returns_32_bytes_of_no_sense_when_nothing_is_pending() {
    assert_bytes_eq(&DriveFixture::new().initiator_a().request_sense(), &hex_padded(NO_SENSE, 32));
}

#[test]
fn power_on_is_a_unit_attention_with_its_unit_error_code() {
    let fixture = DriveFixture::new();
    let sense = "70 00 06 00000000 18 00000000 29 01 00 000000 0000 f516";
    fixture.initiator_with_attentions(0, Port::A).test_unit_ready().expect_sense_bytes(sense);
    assert_bytes_eq(
        &fixture.initiator_with_attentions(1, Port::A).request_sense(),
        &hex_padded(sense, 32),
    );
}

#[test]
fn each_nexus_keeps_its_last_sense_until_its_next_command() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    let sense = initiator.read(BLOCKS, 1).expect_sense(5, 0x21, 0);
    other.test_unit_ready().expect_good();
    assert_bytes_eq(&other.request_sense(), &hex_padded(NO_SENSE, 32));
    assert_bytes_eq(&initiator.request_sense(), &sense);
    assert_bytes_eq(&initiator.request_sense(), &hex_padded(NO_SENSE, 32));

    initiator.read(BLOCKS, 1).expect_sense(5, 0x21, 0);
    initiator.test_unit_ready().expect_good();
    assert_bytes_eq(&initiator.request_sense(), &hex_padded(NO_SENSE, 32));
}

#[test]
fn an_lba_out_of_range_sets_the_information_field_and_the_field_pointer() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for (cdb, start, pointer) in [
        ("08 02 0005 01 00", "f0 00 05 00020005", "cc0001"),
        ("28 00 0001ffff 00 0002 00", "f0 00 05 00020000", "c00002"),
        ("a8 00 ffffffff 00000001 00 00", "f0 00 05 ffffffff", "c00002"),
        // This LBA does not fit in the four bytes of the INFORMATION field.
        ("88 00 ffffffffffffffff 00000002 00 00", "70 00 05 00000000", "c00002"),
    ] {
        initiator
            .receive_hex(cdb)
            .expect_sense_bytes(&format!("{start} 18 00000000 21 00 00 {pointer} 0000 f822"));
    }
}

#[test]
fn a_medium_error_has_its_address_retries_and_physical_record() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    fixture.add_unrecoverable_blocks(0x1234, 1);
    let sense = initiator.read(0x1230, 8).expect_sense(3, 0x11, 0);
    assert_bytes_eq(
        &sense[..24],
        &hex("f0 00 03 00001234 18 00000000 11 00 00 80 0010 0000 f72d 0000"),
    );
    let (die, channel, chip) = (be_uint(&sense[24..26]), sense[26], sense[27]);
    assert!(die < 10 && u64::from(channel) == die && chip == 0, "{sense:02x?}");
    assert_eq!((be_uint(&sense[28..30]) % 16, &sense[30..]), (4, &[0, 0][..]));
}

#[test]
fn an_error_without_an_lba_has_a_physical_record_of_all_ones() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    fixture.drive.set(&[sassd::Setting::Reserve(0)]).unwrap();
    initiator.write(0, &[0; 512]).expect_sense_bytes(
        "70 00 04 00000000 18 00000000 44 00 00 000000 0000 f627 0000 ffffffffffff",
    );
}

#[test]
fn conditions_are_reported_in_the_order_of_section_18_1_1() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    let (unknown, malformed) = ("42 00 00000000 00 0000 00", "28 04 ffffffff 00 0001 00");
    other.receive_hex("16 00 00 0000 00").expect_good();
    other.send_hex("04 10 00 0000 00", "00 02 0000").expect_good();
    fixture.drive.attention(0x2a, 0x01, Some(0), None).unwrap();

    initiator.receive_hex(unknown).expect_sense(6, 0x2a, 0x01);
    initiator.receive_hex(unknown).expect_sense(2, 0x04, 0x04);
    fixture.advance(2 * SECOND);
    initiator.receive_hex(unknown).expect_sense(6, 0x28, 0x00);
    initiator.receive_hex(unknown).expect_status(sassd::Status::ReservationConflict);
    other.receive_hex("17 00 00 0000 00").expect_good();
    initiator.receive_hex(unknown).expect_sense(5, 0x20, 0x00);
    initiator.receive_hex(malformed).expect_invalid_field(CdbBit(1, 2));
}
