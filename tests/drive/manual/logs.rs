//! LOG SENSE, LOG SELECT and the log pages (§16.6, §16.7).

use sassd::{Link, Setting};

use super::*;

const SUPPORTED_PAGES: &str = "00 02 03 05 06 0d 0e 0f 10 11 15 18 1a 2f 30 37";

fn log_select(initiator: Initiator, list: &[u8]) -> Response {
    initiator.send(&hex(&format!("4c 01 40 00 000000 {:04x} 00", list.len())), list)
}

/// Builds the Application Client page (0Fh) with these parameter codes. Each parameter is filled with its code
/// plus one.
fn application_page(codes: &[u8]) -> Vec<u8> {
    let mut page = hex(&format!("0f 00 {:04x}", codes.len() * 0x100));
    for &code in codes {
        page.extend([0, code, 0x80, 0xfc].into_iter().chain([code + 1; 0xfc]));
    }
    page
}

#[test]
fn the_log_pages_of_a_new_drive_match_their_tables() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    let zeros = |codes: &mut dyn Iterator<Item = u16>, control: &str, len: usize| -> String {
        codes.map(|code| format!("{code:04x} {control} {len:02x} {}", "00".repeat(len))).collect()
    };
    let counters = zeros(&mut (0..7), "00", 8);
    let dates = "0001 40 06 323031323430 0002 00 06 202020202020";
    for text in [
        format!("00 00 0010 {SUPPORTED_PAGES}"),
        format!("02 00 0054 {counters}"),
        format!("03 00 0054 {counters}"),
        format!("05 00 0054 {counters}"),
        format!("06 00 000c {}", zeros(&mut (0..1), "00", 8)),
        "0d 00 000c 0000 40 02 00 20 0001 40 02 00 46".into(),
        format!("0e 00 0034 {dates} {}", zeros(&mut (3..7), "40", 4)),
        format!("0f 00 4000 {}", zeros(&mut (0..64), "80", 0xfc)),
        format!("10 00 0190 {}", zeros(&mut (1..21), "03", 0x10)),
        "11 00 0008 0001 03 04 00000000".into(),
        format!("15 00 0010 {}", zeros(&mut (0..1), "03", 12)),
        format!("1a 00 0030 {}", zeros(&mut [1, 2, 3, 4, 8, 9].into_iter(), "03", 4)),
        "2f 00 002c 0000 03 08 00 00 20 46 20 000000  0001 03 04 5d 53 00 00
         0002 03 04 5d 54 00 00  0003 03 04 5d 28 00 00  0004 03 04 0b 06 00 00"
            .into(),
        format!("30 00 0030 {}", zeros(&mut (0..1), "00", 0x2c)),
        format!("37 00 0030 0000 00 2c {} 20 {}", "00".repeat(20), "00".repeat(23)),
    ] {
        let wanted = hex(&text);
        assert_bytes_eq(&initiator.log_page(wanted[0]), &wanted);
    }
}

#[test]
fn page_18_matches_tables_73_and_74() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    let (name, initiator_address) =
        (be_uint(&initiator.vpd_page(0x83)[8..16]), initiator.nexus.initiator_address());
    let events: String = (1..=4).map(|source| format!("{source:08x} 00000000 00000000")).collect();
    let port = |id: u64| {
        format!(
            "{:04x} 03 68 06 00 00 01  00 {id:02x} 00 60 10 0a 08 00 {:x} {initiator_address:x} {id:02x}
             00000000000000 {} 0000 0c 04 {events}",
            id + 1,
            name + id + 1,
            "00".repeat(16),
        )
    };
    assert_bytes_eq(
        &initiator.log_page(0x18),
        &hex(&format!("18 00 00d8 {} {}", port(0), port(1))),
    );
}

#[test]
fn phy_errors_are_cleared_only_for_the_port_that_asks() {
    let fixture = DriveFixture::new();
    for port in [Port::A, Port::B] {
        fixture.drive.link(port, None, Link::Down).unwrap();
        fixture.drive.link(port, None, Link::Up).unwrap();
    }
    let initiator = fixture.initiator_b();
    let losses =
        || Vec::from_iter(initiator.log_values(0x18).iter().map(|port| be_uint(&port[44..48])));
    assert_eq!(losses(), [1, 1]);
    initiator.receive_hex("4c 02 58 00 000000 0000 00").expect_good();
    assert_eq!(losses(), [1, 0]);
}

#[test]
fn log_sense_supports_only_cumulative_values_and_whole_pages() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for control in ["02", "82", "c2"] {
        initiator
            .receive_hex(&format!("4d 00 {control} 00 00 0000 00ff 00"))
            .expect_invalid_field(CdbBit(2, 7));
    }
    for page in (0..0x40).filter(|page| !hex(SUPPORTED_PAGES).contains(page)) {
        initiator
            .receive_hex(&format!("4d 00 {:02x} 00 00 0000 00ff 00", 0x40 | page))
            .expect_invalid_field(CdbBit(2, 5));
    }
    initiator.receive_hex("4d 00 42 00 00 0001 00ff 00").expect_invalid_field(Cdb(5));
    assert_eq!(
        initiator.receive_hex("4d 01 42 00 00 0000 00ff 00").expect_good(),
        initiator.log_page(0x02)
    );
}

/// Writes 7 blocks, reads 3 and verifies 13. Page 37h counts 3 of the write commands and 2 of the read commands.
fn run_some_io(initiator: Initiator) {
    initiator.send(&hex("0a 00 0000 01 00"), &[1; 512]).expect_good();
    initiator.write(1, &[1; 1024]).expect_good();
    initiator.send(&block16(0x8a, 0, 3, 1), &[1; 512]).expect_good();
    initiator.send(&block10(0x2e, 0, 4, 3), &[1; 1536]).expect_good();
    for cdb in ["08 00 0000 01 00", "28 00 00000000 00 0001 00", "a8 00 00000000 00000001 00 00"] {
        initiator.receive_hex(cdb).expect_good();
    }
    initiator.command(&block10(0x2f, 0, 0, 10)).expect_good();
}

/// Returns the bytes processed in the write, read and verify error counter pages.
fn bytes_counted(initiator: Initiator) -> [u64; 3] {
    [0x02, 0x03, 0x05].map(|page| initiator.log_counters(page)[5])
}

/// Returns these fields of page 37h: the hours, the bytes read, the bytes written, the read commands and the
/// write commands.
fn totals(initiator: Initiator) -> [u64; 5] {
    let page = initiator.log_page(0x37);
    [8..12, 12..20, 20..28, 33..41, 41..49].map(|field| be_uint(&page[field]))
}

#[test]
fn the_counters_count_io_and_survive_a_restart() {
    let fixture = DriveFixture::new();
    run_some_io(fixture.initiator_a());
    fixture.advance(5 * HOUR + 90 * SECOND);
    let fixture = fixture.restart();
    let initiator = fixture.initiator_a();
    assert_eq!(bytes_counted(initiator), [7 * 512, 3 * 512, 13 * 512]);
    assert_eq!(totals(initiator), [5, 3 * 512, 7 * 512, 2, 3]);
    assert_eq!(be_uint(&initiator.log_values(0x15)[0][..4]), 301);
}

#[test]
fn log_select_clears_one_page_or_all_and_notifies_other_initiators() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    run_some_io(initiator);
    initiator.receive_hex("4c 00 40 00 000000 0000 00").expect_good();
    assert_eq!((bytes_counted(initiator), other.take_attentions()), ([3584, 1536, 6656], vec![]));

    initiator.receive_hex("4c 02 43 00 000000 0000 00").expect_good();
    assert_eq!(
        (bytes_counted(initiator), other.take_attentions()),
        ([3584, 0, 6656], vec![(0x2a, 0x02)])
    );
    // With the default cumulative values, PCR does not matter.
    initiator.receive_hex("4c 00 c5 00 000000 0000 00").expect_good();
    assert_eq!(bytes_counted(initiator), [3584, 0, 0]);

    initiator.receive_hex("4c 03 40 00 000000 0000 00").expect_good();
    assert_eq!((bytes_counted(initiator), totals(initiator)), ([0; 3], [0, 1536, 3584, 0, 0]));
}

#[test]
fn hardware_errors_are_non_medium_errors() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    fixture.drive.set(&[Setting::Reserve(0)]).unwrap();
    initiator.write(0, &[0; 512]).expect_sense(4, 0x44, 0);
    initiator.read(BLOCKS, 1).expect_sense(5, 0x21, 0);
    assert_eq!(initiator.log_counters(0x06), [1]);
    initiator.receive_hex("4c 02 46 00 000000 0000 00").expect_good();
    assert_eq!(initiator.log_counters(0x06), [0]);
}

#[test]
fn the_accounting_date_can_be_set_and_the_date_of_manufacture_cannot() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    let mut page = initiator.log_page(0x0e);
    page[8..14].copy_from_slice(b"199901");
    page[18..24].copy_from_slice(b"202451");
    // The values of other pages are ignored.
    let list = [hex("06 00 000c 0000 00 08 0000000000000009"), page].concat();
    log_select(initiator, &list).expect_good();
    assert_eq!(other.take_attentions(), [(0x2a, 0x02)]);

    let fixture = fixture.restart();
    assert_eq!(fixture.initiator_a().log_values(0x0e)[..2], [b"201240", b"202451"]);
    assert_eq!(fixture.initiator_a().log_counters(0x06), [0]);
}

#[test]
fn the_application_client_page_keeps_what_it_is_given() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    log_select(initiator, &application_page(&[5, 6])).expect_good();
    assert_eq!(initiator.log_values(0x0f)[4..8], [[0; 0xfc], [6; 0xfc], [7; 0xfc], [0; 0xfc]]);

    let all = application_page(&Vec::from_iter(0..64));
    log_select(initiator, &all).expect_good();
    initiator.receive_hex("4c 03 40 00 000000 0000 00").expect_good();
    assert_eq!(fixture.restart().initiator_a().log_page(0x0f), all);
}

#[test]
fn a_malformed_log_select_changes_nothing() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    let before = [initiator.log_page(0x0e), initiator.log_page(0x0f)];
    let date = "0e 00 000a 0002 00 06 323032343531";
    for (start, at) in [
        ("4c 00 40", CdbBit(1, 0)),
        ("4c 03 40", Cdb(7)),
        ("4c 01 c0", Cdb(7)),
        ("4c 01 00", CdbBit(2, 7)),
        ("4c 01 4e", CdbBit(2, 5)),
    ] {
        initiator.send_hex(&format!("{start} 00 000000 000e 00"), date).expect_invalid_field(at);
    }
    initiator.receive_hex("4c 02 41 00 000000 0000 00").expect_invalid_field(CdbBit(2, 5));
    for (list, at) in [
        (hex(date)[..13].to_vec(), Cdb(7)),
        (hex(&format!("{date} 0f 00")), Cdb(7)),
        (hex_padded("02 00 00fc", 0x100), Cdb(7)),
        (application_page(&Vec::from_iter(0..65)), Cdb(7)),
        (hex(&format!("{date} 06 00 0000")), ListBit(14, 5)),
        (hex("0e 01 0000"), List(1)),
        (hex("0e 00 0008 0002 00 04 32303234"), List(7)),
        (application_page(&[1, 0]), List(0x104)),
        (application_page(&[0, 2]), List(0x104)),
        (application_page(&[63, 64]), List(0x104)),
    ] {
        log_select(initiator, &list).expect_invalid_field(at);
    }
    log_select(initiator, &hex(&format!("{date} 12 00 0000")))
        .expect_sense_bytes("70 00 05 00000000 18 00000000 26 00 00 8d000e 0000 f826");
    initiator.send_hex("4c 01 40 00 000000 000f 00", date).expect_overrun(14);

    assert_eq!([initiator.log_page(0x0e), initiator.log_page(0x0f)], before);
    assert_eq!(other.take_attentions(), []);
}

#[test]
fn page_1a_counts_the_transitions_that_the_timers_make() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    // Idle A after a second, and standby Z after two minutes.
    initiator.edit_mode_page(0x1a, 0, false, |page| page[3] = 0x03).expect_good();
    fixture.advance(2 * SECOND);
    initiator.read(0, 1).expect_good();
    fixture.advance(121 * SECOND);
    assert_eq!(initiator.log_counters(0x1a), [1, 2, 0, 0, 1, 0]);
}

#[test]
fn page_37_counts_commands_that_fail() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_with_attentions(0, Port::A);
    initiator.read(0, 1).expect_sense(6, 0x29, 0x01);
    initiator.send(&block10(0x2a, 0x04, 0, 1), &[0; 512]).expect_invalid_field(CdbBit(1, 2));
    let page = initiator.log_page(0x37);
    assert_eq!([be_uint(&page[33..41]), be_uint(&page[41..49])], [1, 1]);
}
