//! INQUIRY with its VPD pages, READ CAPACITY and REPORT LUNS (§16.5, §16.21, §16.22, §16.31).

use sassd::{Command, Model};

use super::*;

/// Returns the logical unit's NAA name, and asserts that it has the form of table 17 and §4.4.
fn unit_name(initiator: Initiator) -> u64 {
    let name = be_uint(&initiator.vpd_page(0x83)[8..16]);
    assert_eq!((name >> 24, name & 0b11), (0x50_00cc_a001, 0));
    name
}

#[test]
fn standard_inquiry_data_matches_table_39_on_both_ports() {
    let fixture = DriveFixture::new();
    for (initiator, byte_6) in [(fixture.initiator_a(), "10"), (fixture.initiator_b(), "30")] {
        let wanted = [
            &hex(&format!("00 00 06 12 9f 01 {byte_6} 02"))[..],
            b"HGST    HUSSL4040BSS600 A110TEST0001",
            &[0; 52],
            format!("{:50}", "Copyright HGST 2012").as_bytes(),
            &[0; 18],
        ]
        .concat();
        assert_bytes_eq(&initiator.receive_hex("12 00 00 ffff 00").expect_good(), &wanted);
    }
}

#[test]
fn each_model_has_its_product_and_capacity() {
    for (model, product, blocks) in [
        (Model::Gb100, b"HUSSL4010BSS600 ", 0x0ba5_2230),
        (Model::Gb200, b"HUSSL4020BSS600 ", 0x1749_f1b0),
        (Model::Gb400, b"HUSSL4040BSS600 ", 0x2e93_90b0),
    ] {
        let fixture =
            DriveFixture::with_options(|create, _| (create.model, create.capacity) = (model, None));
        let initiator = fixture.initiator_a();
        assert_eq!(&initiator.receive_hex("12 00 00 0024 00").expect_good()[16..32], product);
        assert_eq!(initiator.read_capacity(), (blocks, 512));
    }
}

#[test]
fn inquiry_refuses_the_invalid_cdbs_of_table_38() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.receive_hex("12 00 80 00ff 00").expect_invalid_field(Cdb(2));
    initiator.receive_hex("12 02 00 00ff 00").expect_invalid_field(CdbBit(1, 1));
    let listed = hex("00 03 80 83 86 87 88 8a 90 b0 b1 d2");
    for page in (0..=0xff).filter(|page| !listed.contains(page)) {
        initiator.receive_hex(&format!("12 01 {page:02x} 00ff 00")).expect_invalid_field(Cdb(2));
    }
}

#[test]
fn the_constant_vpd_pages_match_their_tables() {
    let fixture = DriveFixture::new();
    for (page, len, text) in [
        (0x00, 16, "00 00 000c 00 03 80 83 86 87 88 8a 90 b0 b1 d2"),
        (0x80, 20, "00 80 0010 2020202020202020 5445535430303031"),
        (0x86, 64, "00 86 003c 0f 01 01"),
        (0x87, 8, "00 87 0004 3f ff 80 00"),
        (0x8a, 18, "00 8a 000e 03 07 0fa0 03e8 01f4 0001 000a 0032"),
        (0x90, 28, "00 90 0018 0001 06 000000 0004 00000000 0002 06 000000 0004"),
        (0xb0, 64, "00 b0 003c 00 00 0000 00010000"),
        (0xb1, 64, "00 b1 003c 0001 00 03"),
    ] {
        assert_bytes_eq(&fixture.initiator_a().vpd_page(page), &hex_padded(text, len));
        assert_bytes_eq(&fixture.initiator_b().vpd_page(page), &hex_padded(text, len));
    }
}

#[test]
fn page_83_names_the_port_that_was_asked() {
    let fixture = DriveFixture::new();
    let name = unit_name(fixture.initiator_a());
    for (initiator, port) in [(fixture.initiator_a(), 1), (fixture.initiator_b(), 2)] {
        let binary = hex(&format!(
            "00 83 0048  01 03 00 08 {name:x}  61 93 00 08 {:x}  61 94 00 04 {port:08x}
             01 a3 00 08 {name:x}  03 28 00 18",
            name + port
        ));
        let string = format!("naa.{name:X}\0\0\0\0");
        assert_bytes_eq(&initiator.vpd_page(0x83), &[&binary, string.as_bytes()].concat());
    }
}

#[test]
fn page_88_names_both_ports() {
    let fixture = DriveFixture::new();
    let name = unit_name(fixture.initiator_a());
    let port = |id: u64| format!("0000 {id:04x} 0000 0000 0000 000c 61 93 00 08 {:x}", name + id);
    assert_bytes_eq(
        &fixture.initiator_b().vpd_page(0x88),
        &hex(&format!("00 88 0030 {} {}", port(1), port(2))),
    );
}

#[test]
fn the_logical_unit_name_is_derived_from_the_serial_number() {
    let other = DriveFixture::with_options(|create, _| create.serial = Some("TEST0002".into()));
    let fixture = DriveFixture::new();
    let name = unit_name(fixture.initiator_a());
    assert_ne!(unit_name(other.initiator_a()), name);
    assert_eq!(unit_name(fixture.restart().initiator_a()), name);
}

#[test]
fn page_03_describes_the_firmware_and_its_state() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    let page = initiator.vpd_page(0x03);
    assert_bytes_eq(&page[..24], &hex_padded("00 03 00cc", 24));
    assert_eq!(&page[24..40], b"SSD400SBA110\0\0\0\0");
    let mut text = page[52..80].iter().chain(&page[84..168]);
    assert!(text.all(|&byte| byte == b' ' || byte.is_ascii_graphic()));
    // The state is normal, with idle functions enabled, neither degraded nor broken, and the code runs from
    // the NAND.
    assert_bytes_eq(
        &page[168..],
        &hex_padded("00000005 00010000 00000000 00000000 00000002 4131313020202020", 40),
    );

    initiator.receive_hex("1b 00 00 00 00 00").expect_good();
    assert_bytes_eq(&initiator.vpd_page(0x03)[168..172], &hex("00000007"));
}

#[test]
fn page_d2_has_six_text_fields_that_are_blank_while_the_drive_is_stopped() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    let page = initiator.vpd_page(0xd2);
    assert_eq!((&page[..4], page.len()), (&hex("00 d2 0078")[..], 124));
    for field in page[4..].chunks(20) {
        assert_eq!((field[0], field[18], field[19]), (0x13, b' ', 0));
        assert!(field[1].is_ascii_alphanumeric());
    }

    initiator.receive_hex("1b 00 00 00 00 00").expect_good();
    let blank = format!("13 {} 00", "20".repeat(18));
    assert_bytes_eq(&initiator.vpd_page(0xd2), &hex(&format!("00 d2 0078 {}", blank.repeat(6))));
}

#[test]
fn read_capacity_gives_the_last_block() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for (lba, pmi) in [(0, 0), (0, 1), (BLOCKS - 1, 1)] {
        let short = initiator.receive_hex(&format!("25 00 {lba:08x} 0000 {pmi:02x} 00"));
        assert_bytes_eq(&short.expect_good(), &hex("0001ffff 00000200"));
        let long = initiator.receive_hex(&format!("9e 10 {lba:016x} 00000040 {pmi:02x} 00"));
        assert_bytes_eq(&long.expect_good(), &hex_padded("000000000001ffff 00000200", 32));
    }
    for (lba, pmi) in [(1, 0), (BLOCKS, 1)] {
        initiator
            .receive_hex(&format!("25 00 {lba:08x} 0000 {pmi:02x} 00"))
            .expect_invalid_field(Cdb(2));
        initiator
            .receive_hex(&format!("9e 10 {lba:016x} 00000040 {pmi:02x} 00"))
            .expect_invalid_field(Cdb(2));
    }
}

#[test]
fn report_luns_lists_lun_0_and_needs_an_allocation_length_of_16() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    assert_bytes_eq(
        &initiator.receive_hex("a0 0000000000 00000010 00 00").expect_good(),
        &hex_padded("00000008", 16),
    );
    initiator.receive_hex("a0 0000000000 0000000f 00 00").expect_invalid_field(Cdb(6));
    initiator.receive_hex("a0 0002000000 00000010 00 00").expect_invalid_field(CdbBit(2, 1));
}

#[test]
fn a_missing_lun_responds_as_section_18_1_2_says() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    let lun_1 = |cdb| initiator.execute(Command::new(&hex(cdb)).lun(1).data_in(255));
    for cdb in ["12 00 00 00ff 00", "12 01 80 00ff 00"] {
        let (missing, present) =
            (lun_1(cdb).expect_good(), initiator.receive_hex(cdb).expect_good());
        assert_eq!((missing[0], &missing[1..]), (0x7f, &present[1..]));
    }
    let sense = "70 00 05 00000000 18 00000000 25 00 00 000000 0000 f824";
    assert_bytes_eq(&lun_1("03 00 0000 ff 00").expect_good(), &hex_padded(sense, 32));
    lun_1("00 00 00 00 00 00").expect_sense_bytes(sense);
    lun_1("a0 0000000000 00000010 00 00").expect_sense_bytes(sense);
    assert_eq!(initiator.request_sense()[2], 0);
}
