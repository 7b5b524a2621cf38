//! MODE SENSE, MODE SELECT and the mode pages (§16.8 to §16.11).

use sassd::Function;

use super::*;

/// The length, the default values and the changeable bits of each mode page, except the two subpages about phys.
#[rustfmt::skip]
const PAGES: [(usize, &str, &str); 16] = [
    (12, "81 0a c0 01", "81 0a f7 ff 00000000 ff 00 ffff"),
    (16, "82 0e", "82 0e ff ff ffff 0000 ffff ffff"),
    (24, "03 16 0000 0000 0000 0000 0000 0200 0001 0000 0000 40", "03 16"),
    (24, "04 16 000000 00 000000 000000 0000 000000 00 00 00 0001", "04 16"),
    (12, "87 0a 00 01", "87 0a 07 ff 00 0000000000 ffff"),
    (20, "88 12 04 00 ffff 0000 ffff ffff", "88 12 ff ff ffff ffff ffff ffff e0 ff ffff 00 ffffff"),
    (12, "8a 0a 00 00 00 00 0000 0000 0002", "8a 0a 00 f7 00 80 0000 ffff"),
    (32, "ca 01 001c", "ca 01 001c"),
    (24, "8c 16 80", "8c 16"),
    (8, "18 06 06", "18 06"),
    (16, "99 0e 06 00 07d0 07d0", "99 0e 30 00 ffff ffff"),
    (16, "d9 02 000c 00 06", "d9 02 000c 00 00 ffff"),
    (40, "9a 26", "9a 26 01 0f ffffffff ffffffff ffffffff ffffffff ffffffff"),
    (12, "9c 0a 10 03", "9c 0a bf 0f ffffffff ffffffff"),
    (16, "dc 01 000c 00 00 00a8", "dc 01 000c 07 01 ffff ffff ffff ffff"),
    (16, "80 0e 000000 02 00 00 00 00 0030 16", "80 0e ffffff ff ff ff ff ff ffff 7f ffff f0"),
];

// The page control field of MODE SENSE, in the top two bits of the byte that holds the page code.
const CURRENT: u8 = 0x00;
const CHANGEABLE: u8 = 0x40;
const DEFAULT: u8 = 0x80;
const SAVED: u8 = 0xc0;

/// The page code and subpage code in a page's header.
fn page_code(page: &[u8]) -> (u8, u8) {
    (page[0] & 0x3f, if page[0] & 0x40 != 0 { page[1] } else { 0 })
}

/// Returns the page code and subpage code of each page in `pages`.
fn page_codes_in(mut pages: &[u8]) -> Vec<(u8, u8)> {
    let mut all = Vec::new();
    while !pages.is_empty() {
        all.push(page_code(pages));
        let len = if pages[0] & 0x40 != 0 { 4 + pages[3] } else { 2 + pages[1] };
        pages = &pages[len.into()..];
    }
    all
}

#[test]
fn a_new_drive_has_the_defaults_of_the_tables() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for (len, default, changeable) in PAGES {
        let (page, subpage) = page_code(&hex(default));
        for control in [CURRENT, DEFAULT, SAVED] {
            assert_bytes_eq(
                &initiator.mode_page(control | page, subpage),
                &hex_padded(default, len),
            );
        }
        assert_bytes_eq(
            &initiator.mode_page(CHANGEABLE | page, subpage),
            &hex_padded(changeable, len),
        );
    }
}

#[test]
fn the_phy_subpages_describe_both_links() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    let (name, initiator_address) =
        (be_uint(&initiator.vpd_page(0x83)[8..16]), initiator.nexus.initiator_address());
    // Tables 102 and 103: an end device with an SSP initiator, at 6 Gbps since power on.
    let phy = |id: u64| {
        let start = format!(
            "00 {id:02x} 0000 10 0a 08 00 {:x} {initiator_address:x} {id:02x}",
            name + id + 1
        );
        [hex_padded(&start, 32), hex_padded("88 aa", 16)].concat()
    };
    assert_bytes_eq(
        &initiator.mode_page(0x19, 1),
        &[hex("d9 01 0064 00 06 00 02"), phy(0), phy(1)].concat(),
    );
    let rates = [vec![0; 32], hex_padded("f0 f0", 16)].concat();
    let changeable = [hex_padded("d9 01 0064", 8), rates.clone(), rates].concat();
    assert_bytes_eq(&initiator.mode_page(CHANGEABLE | 0x19, 1), &changeable);

    // Tables 105 and 106, with the capabilities of §15.4.4.
    let phy = |id| format!("00 0{id} 0010 80fc0001 80fc0001 80fc0001 0000 1a 00");
    assert_bytes_eq(
        &initiator.mode_page(0x19, 3),
        &hex(&format!("d9 03 002c 00 06 00 02 {} {}", phy(0), phy(1))),
    );
}

#[test]
fn a_programmed_link_rate_increments_the_generation_code_and_applies_at_the_next_link_reset() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.edit_mode_page(0x19, 1, true, |page| page[41] = 0x9a).expect_good();
    let generations = [initiator.mode_page(0x19, 1)[6], initiator.mode_page(0x19, 3)[6]];
    assert_eq!((generations, initiator.log_values(0x18)[0][2]), ([1, 1], 1));
    assert_eq!(initiator.mode_page(0x19, 1)[13], 0x0a);
    fixture.drive.link(Port::A, None, sassd::Link::Reset).unwrap();
    assert_eq!(fixture.initiator_a().mode_page(0x19, 1)[13], 0x29);
}

#[test]
fn headers_and_block_descriptors_match_tables_84_to_86() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for (cdb, start) in [
        ("1a 00 18 00 ff 00", "13 00 10 08 00020000 00 000200"),
        ("1a 08 18 00 ff 00", "0b 00 10 00"),
        ("5a 00 18 00 000000 00ff 00", "0016 00 10 0000 0008 00020000 00 000200"),
        ("5a 08 18 00 000000 00ff 00", "000e 00 10 0000 0000"),
    ] {
        assert_bytes_eq(
            &initiator.receive_hex(cdb).expect_good(),
            &hex(&format!("{start} 18 06 06 00 00000000")),
        );
    }
}

#[test]
fn all_pages_come_in_order_with_page_00_last() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    let plain = hex("01 02 03 04 07 08 0a 0c 18 19 1a 1c 00").into_iter().map(|page| (page, 0));
    let mut wanted = Vec::from_iter(plain);
    assert_eq!(page_codes_in(&initiator.mode_page(0x3f, 0)), wanted);
    let short = initiator.receive_hex("1a 00 3f 00 ff 00").expect_good();
    assert_eq!(
        (usize::from(short[0]), page_codes_in(&short[12..])),
        (short.len() - 1, wanted.clone())
    );

    wanted.extend([(0x0a, 1), (0x19, 1), (0x19, 2), (0x19, 3), (0x1c, 1)]);
    wanted.sort_by_key(|&codes| (codes.0 == 0, codes));
    assert_eq!(page_codes_in(&initiator.mode_page(0x3f, 0xff)), wanted);
    assert_eq!(
        page_codes_in(&initiator.mode_page(0x19, 0xff)),
        [(0x19, 0), (0x19, 1), (0x19, 2), (0x19, 3)]
    );
}

#[test]
fn mode_sense_refuses_unsupported_pages() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    let known = hex("00 01 02 03 04 07 08 0a 0c 18 19 1a 1c");
    for page in (0..0x3f).filter(|page| !known.contains(page)) {
        initiator
            .receive_hex(&format!("1a 00 {page:02x} 00 ff 00"))
            .expect_invalid_field(CdbBit(2, 5));
    }
    for page in ["08 01", "19 04", "3f 01"] {
        initiator.receive_hex(&format!("5a 00 {page} 000000 00ff 00")).expect_invalid_field(Cdb(3));
    }
}

#[test]
fn mode_select_accepts_all_the_data_from_mode_sense() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    let all = initiator.receive_hex("5a 00 3f ff 000000 1000 00").expect_good();
    let response = initiator.send(&hex(&format!("55 00 0000000000 {:04x} 00", all.len())), &all);
    assert_eq!((response.residual, response.expect_good()), (0, vec![]));
    assert_eq!(initiator.receive_hex("5a 00 3f ff 000000 1000 00").expect_good(), all);
    // The drive raises a unit attention even if nothing has changed (§18.1.4).
    assert_eq!(
        (initiator.take_attentions(), other.take_attentions()),
        (vec![], vec![(0x2a, 0x01)])
    );
}

#[test]
fn a_list_without_pages_raises_no_attention() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    for list in ["", "00 00 00 00", "00 00 00 08 00001000 00000200"] {
        initiator.mode_select_hex(list).expect_good();
    }
    assert_eq!(other.take_attentions(), []);
}

/// The unchangeable fields that have more than one bit. Each is five bytes: the page, the subpage, the first
/// byte, the last byte, and the highest and lowest bit in one nibble each.
#[rustfmt::skip]
const WIDE_FIELDS: [&str; 9] = [
    "02 00 06 07 70  02 00 0e 0f 70",
    "03 00 02 03 70  03 00 04 05 70  03 00 06 07 70  03 00 08 09 70  03 00 0a 0b 70",
    "03 00 0c 0d 70  03 00 0e 0f 70  03 00 10 11 70  03 00 12 13 70",
    "04 00 02 04 70  04 00 05 05 70  04 00 06 08 70  04 00 09 0b 70  04 00 0c 0d 70",
    "04 00 0e 10 70  04 00 11 11 10  04 00 12 12 70  04 00 14 15 70",
    "0a 00 02 02 75  0a 00 04 04 54  0a 00 0a 0b 70  0a 01 05 05 30",
    "0c 00 04 05 70  0c 00 06 07 70  0c 00 08 0b 70  0c 00 0c 0f 70  0c 00 10 17 70",
    "18 00 02 02 30  19 00 02 02 30  19 00 08 09 70",
    "19 02 05 05 30",
];

/// Returns the field pointer for an error in this bit, if the page follows a four-byte header (§19.2.10.1).
fn start_of_field(page: u8, subpage: u8, byte: u16, bit: u8) -> FieldPointer {
    let fields = hex(&WIDE_FIELDS.concat());
    let contains_bit = |field: &&[u8]| {
        field[..2] == [page, subpage]
            && (field[2].into()..=field[3].into()).contains(&byte)
            && (field[4] & 0xf..=field[4] >> 4).contains(&bit)
    };
    match fields.chunks(5).find(contains_bit) {
        Some(field) => ListBit(4 + u16::from(field[2]), field[4] >> 4),
        None => ListBit(4 + byte, bit),
    }
}

#[test]
fn the_field_pointer_gives_the_start_of_a_changed_field_in_a_phy_descriptor() {
    let fixture = DriveFixture::new();
    for (subpage, byte, first) in [(1, 23, 16), (1, 77, 72), (3, 38, 36)] {
        fixture
            .initiator_a()
            .edit_mode_page(0x19, subpage, false, |page| page[byte] ^= 1)
            .expect_invalid_field(ListBit(4 + first, 7));
    }
}

#[test]
fn changing_a_fixed_bit_is_refused_and_changing_a_changeable_byte_works() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    // These bytes do not allow every value. `reserved_values_are_refused` covers them.
    let constrained = [(0x00, 0, 12), (0x0a, 0, 3), (0x1c, 0, 2), (0x1c, 0, 3)];
    for (len, default, changeable) in PAGES {
        let (mask, (page, subpage)) = (hex_padded(changeable, len), page_code(&hex(default)));
        for (byte, pointer) in (0..len).zip(4..).skip(if subpage == 0 { 2 } else { 4 }) {
            for bit in (0..8).filter(|bit| mask[byte] >> bit & 1 == 0) {
                let response =
                    initiator.edit_mode_page(page, subpage, false, |page| page[byte] ^= 1 << bit);
                match (page, byte, bit) {
                    // An interleave of zero is valid too.
                    (0x03, 15, 0) => drop(response.expect_good()),
                    _ => response.expect_invalid_field(start_of_field(
                        page,
                        subpage,
                        pointer - 4,
                        bit,
                    )),
                }
            }
            if !constrained.contains(&(page, subpage, byte)) {
                let mut wanted = hex_padded(default, len);
                wanted[byte] ^= mask[byte];
                initiator
                    .edit_mode_page(page, subpage, false, |page| page[byte] ^= mask[byte])
                    .expect_good();
                assert_bytes_eq(&initiator.mode_page(page, subpage), &wanted);
                initiator
                    .edit_mode_page(page, subpage, false, |page| page[byte] ^= mask[byte])
                    .expect_good();
            }
        }
    }
}

#[test]
fn reserved_values_are_refused() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for (page, subpage, byte, allowed, refused, bit) in [
        (0x00, 0, 12, "03 17", "00 02 18 7f", 6),
        (0x0a, 0, 3, "10 80", "20 70 90 f0", 7),
        (0x0a, 0, 3, "02 06 01", "04", 2),
        (0x19, 1, 40, "98 a8 88", "08 78 b8", 7),
        (0x19, 1, 89, "8a 9a", "7a ba", 7),
        (0x1c, 0, 2, "08 b3", "0c", 2),
        (0x1c, 0, 3, "00 02 03 04 05 06", "01 07 0f", 3),
    ] {
        let select = |value| {
            initiator.edit_mode_page(page, subpage, false, |page| page[usize::from(byte)] = value)
        };
        hex(refused)
            .into_iter()
            .for_each(|value| select(value).expect_invalid_field(ListBit(4 + byte, bit)));
        hex(allowed).into_iter().for_each(|value| drop(select(value).expect_good()));
    }
}

#[test]
fn a_malformed_list_changes_nothing() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    let before = initiator.receive_hex("5a 00 3f ff 000000 1000 00").expect_good();
    // A valid list, which reduces the capacity and changes page 01h.
    let valid = "00 00 00 08 00001000 00000200  01 0a c4 01 0000000000000000";
    for (list, at) in [
        ("00 01 00 00".into(), List(1)),
        ("00 00 00 04 00000000".into(), List(3)),
        (format!("00 00 00 10 {}", "00".repeat(16)), List(3)),
        ("00 00 00 08 00020001 00000200".into(), List(4)),
        ("00 00 00 08 00000000 01000200".into(), List(8)),
        ("00 00 00 08 00000000 00000204".into(), List(9)),
        ("00 00 00 08 00000000 00000218".into(), List(9)),
        ("00 00 00 08 00000000 00001000".into(), List(9)),
        (format!("{valid} 05 02 0000"), ListBit(24, 5)),
        (format!("{valid} 18 04 06 000000"), List(25)),
        (format!("{valid} 59 04 0002 0006"), List(25)),
        (format!("{valid} 59 02 0002 0006"), List(26)),
        (format!("{valid} 18 06 16 00 00000000"), ListBit(26, 4)),
    ] {
        initiator.mode_select_hex(&list).expect_invalid_field(at);
    }
    for list in ["00 00", "00 00 00 08 0000", &format!("{valid} 18"), &format!("{valid} 18 06 06")]
    {
        initiator
            .mode_select_hex(list)
            .expect_sense_bytes("70 00 05 00000000 18 00000000 1a 00 00 c00004 0000 f820");
    }
    initiator
        .send_hex("55 10 0000000000 0008 00", "0000 01 00 0000 0000")
        .expect_invalid_field(List(2));
    initiator
        .send_hex("55 10 0000000000 0008 00", "0000 00 00 0100 0000")
        .expect_invalid_field(List(4));
    initiator
        .send_hex("55 10 0000000000 0008 00", "0000 00 00 0001 0000")
        .expect_invalid_field(List(5));
    initiator
        .send_hex("55 10 0000000000 0008 00", "0000 00 00 0000 0100")
        .expect_invalid_field(List(6));
    initiator.send_hex("15 10 0000 19 00", valid).expect_overrun(24);

    assert_eq!(initiator.receive_hex("5a 00 3f ff 000000 1000 00").expect_good(), before);
    assert_eq!(other.take_attentions(), []);
}

#[test]
fn only_saved_values_survive_a_reset_or_a_restart() {
    let threshold =
        |initiator: Initiator| [CURRENT, SAVED, DEFAULT].map(|pc| initiator.mode_page(pc, 0)[9]);
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.edit_mode_page(0x00, 0, true, |page| page[9] = 60).expect_good();
    initiator.edit_mode_page(0x00, 0, false, |page| page[9] = 50).expect_good();
    assert_eq!(threshold(fixture.initiator_b()), [50, 60, 0]);

    fixture.drive.manage(initiator.nexus, Function::LogicalUnitReset);
    assert_eq!(threshold(fixture.initiator_a()), [60, 60, 0]);
    initiator.edit_mode_page(0x00, 0, false, |page| page[9] = 50).expect_good();
    assert_eq!(threshold(fixture.restart().initiator_a()), [60, 60, 0]);
}

#[test]
fn a_reduced_capacity_applies_at_once_survives_a_restart_and_keeps_the_hidden_data() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.write(1000, &[7; 512]).expect_good();
    initiator.select_block_descriptor(1000, 512).expect_good();
    assert_eq!(information_field(&initiator.read(999, 2).expect_sense(5, 0x21, 0)), 1000);
    assert_bytes_eq(
        &initiator.receive_hex("1a 00 18 00 0c 00").expect_good()[4..],
        &hex("000003e8 00000200"),
    );

    let fixture = fixture.restart();
    let initiator = fixture.initiator_a();
    for (blocks, length, wanted) in
        [(0, 0, 1000), (0, 512, 1000), (BLOCKS, 0, BLOCKS), (1, 0, 1), (u32::MAX, 512, BLOCKS)]
    {
        initiator.select_block_descriptor(blocks, length).expect_good();
        assert_eq!(initiator.read_capacity(), (wanted.into(), 512));
    }
    assert_eq!(initiator.read(1000, 1).expect_good(), [7; 512]);
}

#[test]
fn the_overall_command_timer_counts_in_units_of_50_milliseconds() {
    let fixture = DriveFixture::with_options(|_, options| options.drive_timing = true);
    fixture.advance(10 * SECOND);
    let initiator = fixture.initiator_a();
    initiator.edit_mode_page(0x00, 0, false, |page| page[7] = 1).expect_good();
    initiator.read(0, 8).expect_good();
    // 32 MiB take the drive longer than 50 ms.
    initiator.read(0, 0xffff).expect_sense(0xb, 0x44, 0);
    initiator.edit_mode_page(0x00, 0, false, |page| page[7] = 20).expect_good();
    initiator.read(0, 0xffff).expect_good();
}

#[test]
fn the_overall_command_timer_covers_every_kind_of_command() {
    let fixture = DriveFixture::with_options(|create, options| {
        (create.capacity, options.drive_timing) = (Some(4 << 30), true)
    });
    fixture.advance(10 * SECOND);
    let initiator = fixture.initiator_a();
    initiator.edit_mode_page(0x00, 0, false, |page| page[7] = 1).expect_good();
    for blocks in [200_000, 8_000_000] {
        initiator.command(&block16(0x8f, 0, 0, blocks)).expect_sense(0xb, 0x44, 0);
    }
    fixture.advance(10 * SECOND);
    // The timer aborts a foreground self-test with its command. A start and a format continue.
    initiator.receive_hex("1d a0 00 0000 00").expect_sense(0xb, 0x44, 0);
    assert_eq!(initiator.log_values(0x10)[0][0], 0xa2);
    initiator.receive_hex("1b 00 0000 00 00").expect_good();
    for cdb in ["1b 00 0000 01 00", "04 00 00 0000 00"] {
        initiator.receive_hex(cdb).expect_sense(0xb, 0x44, 0);
        fixture.advance(HOUR);
        initiator.test_unit_ready().expect_good();
    }
}

#[test]
fn the_overall_command_timer_ends_a_verify_that_is_running() {
    let fixture = DriveFixture::with_options(|create, options| {
        (create.capacity, create.protection) = (None, sassd::Protection::Type1);
        options.simulated_clock = false;
    });
    let initiator = fixture.initiator_a();
    initiator
        .edit_mode_page(0x00, 0, false, |page| page[6..8].copy_from_slice(&[0x0f, 0xff]))
        .expect_good();
    // Written zeros have a guard to check, so the VERIFY has to process 400 GB.
    initiator.send(&block16(0x93, 0, 0, 0), &[0; 512]).expect_good();
    let verify = fixture
        .drive
        .submit(initiator.nexus, sassd::Command::new(&block16(0x8f, 0, 0, 781_422_768)));
    fixture.advance(HOUR);
    verify.wait().expect_sense(0xb, 0x44, 0);
}

#[test]
fn a_reset_that_restores_a_link_rate_increments_the_generation_code() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.edit_mode_page(0x19, 1, false, |page| page[41] = 0x9a).expect_good();
    for _ in 0..2 {
        fixture.drive.manage(initiator.nexus, Function::LogicalUnitReset);
        assert_eq!(fixture.initiator_a().mode_page(0x19, 1)[6], 2);
    }
}
