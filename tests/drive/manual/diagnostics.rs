//! The diagnostic pages (§16.27, §16.40).

use super::*;

/// RECEIVE DIAGNOSTIC RESULTS with PCV clear, which asks for the result of the last SEND DIAGNOSTIC.
const RECEIVE_LAST: &str = "1c 00 00 00ff 00";
/// The expected bytes of the Supported Diagnostic Pages page (00h).
const SUPPORTED_PAGES: &str = "00 00 0003 00 3f 40";

fn send_diagnostic(initiator: Initiator, page: &[u8]) -> Response {
    initiator.send(&hex(&format!("1d 10 00 {:04x} 00", page.len())), page)
}

/// Sends the Translate Address page (40h) with `request` from byte 4 on, and returns the drive's answer.
fn translate(initiator: Initiator, request: &str) -> Vec<u8> {
    send_diagnostic(initiator, &hex_padded(&format!("40 00 000a {request}"), 14)).expect_good();
    initiator.receive_hex(RECEIVE_LAST).expect_good()
}

/// Builds the Protocol Specific diagnostic page (3Fh), with `fields` from byte 4 on.
fn phy_test_page(fields: &str) -> Vec<u8> {
    hex_padded(&format!("3f 06 001c {fields}"), 32)
}

#[test]
fn page_00_lists_the_three_pages() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    translate(initiator, "00 05");
    assert_bytes_eq(
        &initiator.receive_hex("1c 01 00 00ff 00").expect_good(),
        &hex(SUPPORTED_PAGES),
    );
    send_diagnostic(initiator, &hex("00 00 0000")).expect_good();
    assert_bytes_eq(&initiator.receive_hex(RECEIVE_LAST).expect_good(), &hex(SUPPORTED_PAGES));
    assert_bytes_eq(&initiator.receive_hex("1c 01 3f 00ff 00").expect_good(), &hex("3f 06 0000"));
    initiator.receive_hex("1c 01 41 00ff 00").expect_invalid_field(Cdb(2));
}

#[test]
fn an_lba_translates_to_a_physical_address_and_back() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    // Cylinder 2, head 3, sector 5.
    for (format, physical) in [("05", "000002 03 00000005"), ("04", "000002 03 00000a00")] {
        let to_physical = translate(initiator, &format!("00 {format} 00011805"));
        assert_bytes_eq(&to_physical, &hex(&format!("40 00 000a 00 {format} {physical}")));
        let to_logical = translate(initiator, &format!("{format} 00 {physical}"));
        assert_bytes_eq(&to_logical, &hex(&format!("40 00 0006 {format} 00 00011805")));
        assert_eq!(initiator.receive_hex("1c 01 40 00ff 00").expect_good(), to_logical);
    }
    // Each nexus has its own translation result.
    fixture.initiator_b().receive_hex("1c 01 40 00ff 00").expect_sense(5, 0x2c, 0);
}

#[test]
fn an_address_beyond_the_medium_translates_as_reserved_area() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    assert_bytes_eq(&translate(initiator, "00 05 00020000"), &hex("40 00 0002 00 85"));
    for physical in ["000004 00 00000000", "000000 10 00000000", "000000 00 00000800"] {
        assert_bytes_eq(
            &translate(initiator, &format!("05 00 {physical}")),
            &hex("40 00 0002 05 80"),
        );
    }
}

#[test]
fn a_malformed_page_is_refused() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for (page, at) in [
        (hex("01 00 0000"), List(0)),
        (hex("00 01 0000"), List(1)),
        (hex("00 00 0001"), List(2)),
        (hex("00 00"), Cdb(3)),
        (hex_padded("40 00 000a 00 05", 16), Cdb(3)),
        (hex_padded("40 00 000a 00 00", 14), ListBit(5, 2)),
        (hex_padded("40 00 000a 04 05", 14), ListBit(5, 2)),
        (hex_padded("40 00 000a 00 06", 14), ListBit(5, 2)),
        (hex_padded("40 00 000a 01 00", 14), ListBit(4, 2)),
        (hex("40 00 000a 00 05 00000000 00000001"), List(6)),
        (hex_padded("3f 00 001c", 32), List(1)),
        (phy_test_page("02 00"), List(4)),
        (phy_test_page("01 02"), List(5)),
        (phy_test_page("01 01 00 0a"), List(6)),
        (phy_test_page("01 01 10 0a"), List(6)),
        (phy_test_page("01 01 11 0a"), List(6)),
        (phy_test_page("01 01 01 4a"), ListBit(7, 6)),
        (phy_test_page("01 01 01 1a"), ListBit(7, 5)),
        (phy_test_page("01 01 01 3a"), ListBit(7, 5)),
        (phy_test_page("01 01 01 07"), ListBit(7, 3)),
        (phy_test_page("01 01 01 0b"), ListBit(7, 3)),
        (phy_test_page("01 01 01 0a 01"), List(8)),
        (phy_test_page("01 01 40 0a 000000 08"), List(11)),
        (phy_test_page("01 01 40 0a 000000 80"), List(11)),
        (phy_test_page("01 01 40 0a 000000 88 bc000000 bc000001"), List(12)),
    ] {
        send_diagnostic(initiator, &page).expect_invalid_field(at);
    }
    initiator.send_hex("1d 00 00 0004 00", "00 00 0000").expect_invalid_field(CdbBit(1, 4));
    initiator.send_hex("1d 10 00 0020 00", "3f 06 001c").expect_overrun(4);
    fixture.initiator_b().test_unit_ready().expect_good();
    assert_bytes_eq(&initiator.receive_hex(RECEIVE_LAST).expect_good(), &hex(SUPPORTED_PAGES));
}

#[test]
fn a_phy_under_test_carries_no_commands_until_it_is_stopped() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    // Stopping a phy that runs no test does nothing.
    send_diagnostic(initiator, &phy_test_page("01 00")).expect_good();
    other.test_unit_ready().expect_good();
    for test in [
        "01 01 08",
        "01 02 29",
        "01 12 0a",
        "01 13 0a",
        "01 f0 0a",
        "01 40 0a 000000 00 01020304 05060708",
        "01 40 0a 000000 88 bc010203 bc010203",
        "fe",
        "ff",
    ] {
        let start = phy_test_page(&format!("01 {test}"));
        send_diagnostic(initiator, &start).expect_good();
        assert_eq!(other.test_unit_ready().outcome, Outcome::Unreachable);
        send_diagnostic(initiator, &start)
            .expect_sense_bytes("70 00 05 00000000 18 00000000 15 00 00 000000 0000 f50d");
        send_diagnostic(initiator, &phy_test_page("01 00")).expect_good();
        other.test_unit_ready().expect_good();
    }
}
