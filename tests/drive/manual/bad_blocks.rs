//! Bad blocks, READ LONG, WRITE LONG and the defect lists (§16.23 to §16.26, §16.60, §18.15.3).
//!
//! Bytes 20 and 21 of the expected sense data, such as 172Ah, are the vendor-specific unit error code.

use sassd::Setting;

use super::*;

// The flags of WRITE LONG: correction disabled, and write uncorrectable.
const COR_DIS: u8 = 0x80;
const WR_UNCOR: u8 = 0x40;

/// Builds the data of READ LONG and WRITE LONG: the block, followed by its CRC-32C XORed with the LBA.
fn long_block(lba: u32, data: &[u8]) -> Vec<u8> {
    [data, &(crc32c(data) ^ lba).to_be_bytes()].concat()
}

/// Sends READ LONG (10) for a 512-byte block and its four-byte CRC.
fn read_long(initiator: Initiator, lba: u32) -> Response {
    initiator.receive(&block10(0x3e, 0, lba, 516), 600)
}

fn write_long(initiator: Initiator, flags: u8, lba: u32, long: &[u8]) -> Response {
    initiator.send(&block10(0x3f, flags, lba, long.len().try_into().unwrap()), long)
}

#[test]
fn a_read_stops_at_a_bad_block_and_is_counted() {
    let fixture = DriveFixture::new();
    let (initiator, data) = (fixture.initiator_a(), random_bytes(1, 8 * 512));
    initiator.write(100, &data).expect_good();
    fixture.add_unrecoverable_blocks(103, 2);
    let response = initiator.read(100, 8);
    assert_eq!((&response.data[..], response.residual), (&data[..1536], 2560));
    assert_eq!(information_field(&response.expect_sense(3, 0x11, 0)), 103);
    let response = initiator.read(104, 4);
    assert_eq!(
        (response.residual, information_field(&response.expect_sense(3, 0x11, 0))),
        (2048, 104)
    );
    assert_eq!(initiator.read(105, 3).expect_good(), data[2560..]);
    assert_eq!(initiator.log_counters(0x03), [0, 0, 0, 0, 32, 6 * 512, 2]);
}

#[test]
fn verify_stops_at_a_bad_block_and_has_its_own_counters() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    fixture.add_unrecoverable_blocks(103, 1);
    assert_eq!(
        information_field(&initiator.command(&block10(0x2f, 0, 100, 8)).expect_sense(3, 0x11, 0)),
        103
    );
    let response = initiator.send(&block10(0x2f, 0x02, 101, 4), &[0; 2048]);
    assert_eq!(
        (response.residual, information_field(&response.expect_sense(3, 0x11, 0))),
        (1024, 103)
    );
    assert_eq!(initiator.log_counters(0x05), [0, 0, 0, 0, 32, 5 * 512, 2]);
    assert_eq!(initiator.log_counters(0x03), [0; 7]);
}

#[test]
fn a_recovered_error_is_always_counted_and_reported_only_with_per() {
    let fixture = DriveFixture::new();
    let (initiator, data) = (fixture.initiator_a(), random_bytes(1, 8 * 512));
    initiator.write(0x100, &data).expect_good();
    fixture.add_recoverable_blocks(0x102, 2);
    assert_eq!(initiator.read(0x100, 8).expect_good(), data);
    assert_eq!(initiator.log_counters(0x03), [0, 2, 0, 2, 6, 4096, 0]);
    // VERIFY uses the PER bit of mode page 01h, not the PER bit of page 07h.
    initiator.edit_mode_page(0x07, 0, false, |page| page[2] = 0x04).expect_good();
    fixture.add_recoverable_blocks(0x102, 2);
    initiator.command(&block10(0x2f, 0, 0x100, 8)).expect_good();

    initiator.enable_per();
    fixture.add_recoverable_blocks(0x102, 2);
    let response = initiator.read(0x100, 8);
    assert_eq!((&response.data, response.residual), (&data, 0));
    let sense = response.expect_sense(1, 0x17, 0x01);
    assert_bytes_eq(
        &sense[..24],
        &hex("f0 00 01 00000103 18 00000000 17 01 00 80 0003 0000 172a 0000"),
    );
    fixture.add_recoverable_blocks(0x102, 2);
    initiator.command(&block10(0x2f, 0, 0x100, 8)).expect_sense(1, 0x17, 0x01);
    assert_eq!(initiator.log_counters(0x05), [0, 4, 0, 4, 12, 8192, 0]);

    // No error exceeds the highest reporting threshold.
    initiator.edit_mode_page(0x00, 0, false, |page| page[12] = 23).expect_good();
    fixture.add_recoverable_blocks(0x102, 2);
    initiator.read(0x100, 8).expect_good();
}

#[test]
fn any_command_that_reads_a_recoverable_block_reallocates_it() {
    let readers: [fn(Initiator) -> Response; 3] = [
        |initiator| initiator.read(50, 1),
        |initiator| initiator.command(&block10(0x2f, 0, 50, 1)),
        |initiator| read_long(initiator, 50),
    ];
    let fixture = DriveFixture::new();
    let (initiator, data) = (fixture.initiator_a(), random_bytes(1, 512));
    initiator.write(50, &data).expect_good();
    // Set only PER. The drive ignores AWRE and ARRE (§18.7).
    initiator.edit_mode_page(0x01, 0, true, |page| page[2] = 0x04).expect_good();
    for (grown, read) in (1..).zip(readers) {
        fixture.add_recoverable_blocks(50, 1);
        read(initiator).expect_sense(1, 0x17, 0x01);
        assert_eq!(initiator.grown_defect_count(), grown);
        read(initiator).expect_good();
    }
    assert_eq!(fixture.restart().initiator_a().read(50, 1).expect_good(), data);
}

#[test]
fn an_unrecovered_error_is_reported_instead_of_a_recovered_error() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.enable_per();
    fixture.add_recoverable_blocks(1, 1);
    fixture.add_unrecoverable_blocks(3, 1);
    fixture.add_recoverable_blocks(5, 1);
    assert_eq!(information_field(&initiator.read(0, 8).expect_sense(3, 0x11, 0)), 3);
    assert_eq!(initiator.log_counters(0x03), [0, 1, 0, 1, 19, 1536, 1]);
}

/// Each command that overwrites block 50, and so repairs it.
const REPAIRING_WRITES: [fn(Initiator) -> Response; 6] = [
    |initiator| initiator.write(50, &[1; 512]),
    |initiator| initiator.send(&block10(0x2e, 0x02, 50, 1), &[1; 512]),
    |initiator| initiator.send(&block10(0x41, 0, 49, 3), &[1; 512]),
    |initiator| initiator.send(&block10(0x41, 0, 0, 0), &[0; 512]),
    |initiator| write_long(initiator, 0, 50, &long_block(50, &[1; 512])),
    |initiator| initiator.receive_hex("04 00 00 0000 00"),
];

#[test]
fn any_write_repairs_a_bad_block_and_grows_the_defect_list() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.enable_per();
    let mut grown = 0;
    for repair in REPAIRING_WRITES {
        for recoverable in [false, true] {
            fixture.drive.add_bad_blocks(Extent::new(50, 1), recoverable).unwrap();
            assert!(recoverable || !initiator.read(50, 1).is_good());
            assert_eq!(initiator.grown_defect_count(), grown);
            repair(initiator).expect_good();
            initiator.read(50, 1).expect_good();
            grown += 1;
        }
    }
    assert_eq!(fixture.restart().initiator_a().grown_defect_count(), 12);
}

#[test]
fn a_write_counts_the_bad_blocks_that_it_reallocates() {
    // Every command except FORMAT UNIT.
    for repair in &REPAIRING_WRITES[..5] {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator_a();
        fixture.add_unrecoverable_blocks(50, 1);
        repair(initiator).expect_good();
        assert_eq!(initiator.log_counters(0x02)[..5], [0, 1, 0, 1, 1]);
        write_long(initiator, WR_UNCOR, 50, &[]).expect_good();
        repair(initiator).expect_good();
        assert_eq!(initiator.log_counters(0x02)[..5], [0, 1, 0, 1, 1]);
    }
}

#[test]
fn an_error_from_a_fault_rule_counts_like_any_other() {
    type Send = fn(Initiator) -> Response;
    let commands: [(u8, Send); 3] = [
        (0x02, |initiator| initiator.write(0, &[0; 512])),
        (0x03, |initiator| initiator.read(0, 1)),
        (0x05, |initiator| initiator.command(&block10(0x2f, 0, 0, 1))),
    ];
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for (page, send) in commands {
        for (key, asc, ascq) in
            [(1, 0x17, 0), (1, 0x17, 1), (3, 0x11, 0), (1, 0x5d, 0), (0xb, 0x44, 0)]
        {
            fixture
                .drive
                .add_fault(sassd::Fault::new(sassd::Effect::Sense { key, asc, ascq }))
                .unwrap();
            send(initiator).expect_sense(key, asc, ascq);
            fixture.drive.clear_faults();
        }
        assert_eq!(initiator.log_counters(page), [1, 1, 0, 2, 19, 3 * 512, 1]);
    }
}

#[test]
fn a_write_repairs_only_its_own_blocks_and_other_bad_blocks_survive_a_restart() {
    let fixture = DriveFixture::new();
    fixture.add_unrecoverable_blocks(10, 3);
    fixture.initiator_a().write(11, &[1; 512]).expect_good();
    let fixture = fixture.restart();
    let initiator = fixture.initiator_a();
    assert_eq!([10, 11, 12].map(|lba| initiator.read(lba, 1).is_good()), [false, true, false]);
    // The three bad blocks were in the same erase block, so they count as one defect.
    initiator.write(10, &[1; 1536]).expect_good();
    assert_eq!(initiator.grown_defect_count(), 1);
}

#[test]
fn reassign_blocks_validates_its_list_but_repairs_no_block() {
    const REASSIGN: &str = "07 00 000000 00";
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    fixture.add_unrecoverable_blocks(9, 1);
    for count in 1..=4 {
        let list = format!("0000 {:04x} {}", 4 * count, "00000009".repeat(count));
        let response = initiator.send(&hex(REASSIGN), &hex_padded(&list, 24));
        assert_eq!((response.residual, response.is_good()), (20 - 4 * count, true));
    }
    initiator.read(9, 1).expect_sense(3, 0x11, 0);
    assert_eq!(initiator.grown_defect_count(), 0);

    for (header, at) in [("0000 0000", 2), ("0000 0006", 2), ("0000 0014", 2), ("0001 0004", 1)] {
        initiator.send(&hex(REASSIGN), &hex_padded(header, 24)).expect_invalid_field(List(at));
    }
    initiator
        .send_hex(REASSIGN, "0000 0008 0001ffff 00020000")
        .expect_sense_bytes("f0 00 05 00020000 18 00000000 21 00 00 800008 0000 f822");
    initiator.send_hex(REASSIGN, "0000 0008 00000001").expect_overrun(8);
}

#[test]
fn a_long_block_is_the_data_and_four_bytes_of_crc() {
    let fixture = DriveFixture::new();
    let (initiator, data) = (fixture.initiator_a(), random_bytes(1, 512));
    initiator.write(77, &data).expect_good();
    let response = read_long(initiator, 77);
    assert_eq!((response.residual, response.expect_good()), (84, long_block(77, &data)));
    assert_eq!(
        initiator.receive(&block10(0x3e, 0x02, 77, 516), 516).expect_good(),
        long_block(77, &data)
    );

    write_long(initiator, 0, 78, &long_block(78, &data)).expect_good();
    assert_eq!(initiator.read(78, 1).expect_good(), data);
    // A length of zero transfers nothing.
    write_long(initiator, 0, 78, &[]).expect_good();
    assert_eq!(initiator.receive(&block10(0x3e, 0, 78, 0), 516).expect_good(), [0; 0]);
    assert_eq!(initiator.read(78, 1).expect_good(), data);

    fixture.add_unrecoverable_blocks(77, 1);
    assert_eq!(information_field(&read_long(initiator, 77).expect_sense(3, 0x11, 0)), 77);
    read_long(initiator, BLOCKS).expect_sense(5, 0x21, 0);
    write_long(initiator, WR_UNCOR, BLOCKS, &[]).expect_sense(5, 0x21, 0);
    initiator.receive(&block10(0x3e, 0, 0, 516), 515).expect_overrun(515);
    initiator.send(&block10(0x3f, COR_DIS, 0, 516), &[0; 515]).expect_overrun(515);
    initiator.read(0, 1).expect_good();
}

#[test]
fn a_wrong_long_length_sets_ili_with_the_difference() {
    for (block_size, len, difference) in
        [(512, 520, "00000004"), (512, 512, "fffffffc"), (528, 516, "fffffff0")]
    {
        let fixture = DriveFixture::with_options(|create, _| create.block_size = Some(block_size));
        let initiator = fixture.initiator_a();
        let sense = format!("f0 00 25 {difference} 18 00000000 24 00 00 c00007 0000 f823");
        initiator.receive(&block10(0x3e, 0, 0, len), 600).expect_sense_bytes(&sense);
        for flags in [0, COR_DIS, WR_UNCOR] {
            initiator.send(&block10(0x3f, flags, 0, len), &[0; 600]).expect_sense_bytes(&sense);
        }
        initiator.receive(&block10(0x28, 0, 0, 1), 600).expect_good();
    }
}

#[test]
fn write_long_on_a_protected_medium_stores_a_valid_guard() {
    let fixture =
        DriveFixture::with_options(|create, _| create.protection = sassd::Protection::Type1);
    let (initiator, data) = (fixture.initiator_a(), random_bytes(1, 512));
    write_long(initiator, 0, 5, &long_block(5, &data)).expect_good();
    assert_eq!(read_long(initiator, 5).expect_good(), long_block(5, &data));
    let read = initiator.receive(&block10(0x28, 0x20, 5, 1), 520).expect_good();
    assert_bytes_eq(&read[512..], &hex(&format!("{:04x} ffff 00000005", guard_crc(&data))));
}

#[test]
fn write_long_stores_a_wrong_crc_and_later_reads_are_aborted() {
    let fixture = DriveFixture::new();
    // This CRC belongs to another address.
    let long = long_block(8, &random_bytes(1, 512));
    write_long(fixture.initiator_a(), 0, 9, &long).expect_good();
    let fixture = fixture.restart();
    let initiator = fixture.initiator_a();
    initiator
        .read(8, 2)
        .expect_sense_bytes("f0 00 0b 00000009 18 00000000 44 00 00 000000 0000 f421");
    assert_eq!(read_long(initiator, 9).expect_good(), long);
    assert_eq!(initiator.log_counters(0x03)[6], 1);
    initiator.write(9, &[0; 512]).expect_good();
    initiator.read(8, 2).expect_good();
}

#[test]
fn a_pseudo_error_is_logged_only_with_correction_enabled() {
    let long = long_block(50, &[0; 512]);
    for (flags, sent, retries, logged) in [
        (WR_UNCOR, &[][..], 16, 1),
        (WR_UNCOR, &long, 16, 1),
        (COR_DIS, &[], 0, 0),
        (COR_DIS, &long, 0, 0),
        (COR_DIS | WR_UNCOR, &[], 0, 0),
    ] {
        let fixture = DriveFixture::new();
        let response = write_long(fixture.initiator_a(), flags, 50, sent);
        assert_eq!((response.residual, response.is_good()), (0, true));
        let fixture = fixture.restart();
        let initiator = fixture.initiator_a();
        let wanted = format!("f0 00 03 00000032 18 00000000 11 14 00 80 {retries:04x} 0000 f7cc");
        assert_bytes_eq(&initiator.read(50, 1).expect_sense(3, 0x11, 0x14)[..22], &hex(&wanted));
        assert_eq!(initiator.log_counters(0x03), [0, 0, 0, 0, retries, 0, logged]);
        read_long(initiator, 50).expect_sense(3, 0x11, 0x14);
    }
}

#[test]
fn any_write_clears_a_pseudo_error_without_growing_the_defect_list() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for repair in REPAIRING_WRITES {
        for flags in [COR_DIS, WR_UNCOR] {
            write_long(initiator, flags, 50, &[]).expect_good();
            initiator.send_hex("07 00 000000 00", "0000 0004 00000032").expect_good();
            initiator.read(50, 1).expect_sense(3, 0x11, 0x14);
            repair(initiator).expect_good();
            initiator.read(50, 1).expect_good();
        }
    }
    assert_eq!(initiator.grown_defect_count(), 0);
}

/// Asserts that READ DEFECT DATA (10) and (12) agree, and returns the defects as (die, erase block). `lists`
/// is the CDB byte that selects the lists and their format.
fn read_defect_list(initiator: Initiator, lists: u8) -> Vec<(u64, u64)> {
    let short = initiator.receive_hex(&format!("37 00 {lists:02x} 00000000 ffff 00")).expect_good();
    let long =
        initiator.receive_hex(&format!("b7 {lists:02x} 00000000 00010000 00 00")).expect_good();
    let len = short.len() - 4;
    assert_bytes_eq(&short[..4], &hex(&format!("00 {lists:02x} {len:04x}")));
    assert_bytes_eq(
        &long,
        &[&hex(&format!("00 {lists:02x} 0000 {len:08x}")), &short[4..]].concat(),
    );
    short[4..]
        .chunks(8)
        .map(|descriptor| (be_uint(&descriptor[..4]), be_uint(&descriptor[4..])))
        .collect()
}

#[test]
fn the_primary_and_grown_defect_lists_can_be_read_separately_or_merged() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    let primary = read_defect_list(initiator, 0x15);
    assert!(!primary.is_empty() && primary.is_sorted());
    assert_eq!(
        (read_defect_list(initiator, 0x05), read_defect_list(initiator, 0x0d)),
        (vec![], vec![])
    );

    fixture.add_unrecoverable_blocks(0x8000, 1);
    let die = be_uint(&initiator.read(0x8000, 1).sense[24..26]);
    initiator.write(0x8000, &[0; 512]).expect_good();
    let grown = read_defect_list(initiator, 0x0d);
    assert_eq!((grown.len(), grown[0].0), (1, die));
    let mut both = [primary.clone(), grown].concat();
    both.sort_unstable();
    assert_eq!(read_defect_list(initiator, 0x1d), both);

    initiator.receive_hex("04 00 00 0000 00").expect_good();
    let fixture = fixture.restart();
    assert_eq!(
        (
            read_defect_list(fixture.initiator_a(), 0x15),
            read_defect_list(fixture.initiator_a(), 0x1d)
        ),
        (primary, both)
    );
}

#[test]
fn an_unsupported_defect_format_returns_physical_format_and_a_recovered_error() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    let short = |byte: u8| initiator.receive_hex(&format!("37 00 {byte:02x} 00000000 ffff 00"));
    let long = |byte: u8| initiator.receive_hex(&format!("b7 {byte:02x} 00000000 00010000 00 00"));
    for (lists, qualifier) in [(0x00, 0), (0x10, 1), (0x08, 2), (0x18, 1)] {
        for format in (0..8).filter(|&format| format != 0b101) {
            for read_defects in [&short as &dyn Fn(u8) -> Response, &long] {
                let response = read_defects(lists | format);
                assert_eq!(response.data, read_defects(lists | 0b101).expect_good());
                response.expect_sense(1, 0x1c, qualifier);
            }
        }
    }
}

#[test]
fn read_defect_data_10_returns_at_most_8191_defects() {
    let fixture = DriveFixture::full_size();
    let initiator = fixture.initiator_a();
    // Leave only 12% of the spare flash blocks, which makes a long defect list.
    fixture.drive.set(&[Setting::Reserve(12)]).unwrap();
    let whole = initiator.receive_hex("b7 0d 00000000 00020000 00 00").expect_good();
    assert!(whole.len() > 8 + 0xfff8);
    let response = initiator.receive_hex("37 00 0d 00000000 ffff 00");
    assert!(response.data == [&hex("00 0d fff8"), &whole[8..8 + 0xfff8]].concat());
    response.expect_sense_bytes(
        "70 00 01 00000000 18 00000000 1f 00 00 000000 0000 1749 0000 ffffffffffff",
    );
}
