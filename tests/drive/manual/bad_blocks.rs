//! Bad blocks, the long commands and the defect lists (§16.23 to §16.26, §16.60, §18.15.3).

use sassd::Setting;

use super::*;

const COR_DIS: u8 = 0x80;
const WR_UNCOR: u8 = 0x40;

/// The data, and its CRC seeded with the address.
fn long_block(lba: u32, data: &[u8]) -> Vec<u8> {
    [data, &(crc32c(data) ^ lba).to_be_bytes()].concat()
}

fn read_long(host: Host, lba: u32) -> Response {
    host.receive(&block10(0x3e, 0, lba, 516), 600)
}

fn write_long(host: Host, flags: u8, lba: u32, long: &[u8]) -> Response {
    host.send(&block10(0x3f, flags, lba, long.len().try_into().unwrap()), long)
}

#[test]
fn a_read_stops_at_a_bad_block_and_is_counted() {
    let rig = Rig::new();
    let (host, data) = (rig.first(), pattern(1, 8 * 512));
    host.write(100, &data).good();
    rig.spoil(103, 2);
    let response = host.read(100, 8);
    assert_eq!((&response.data[..], response.residual), (&data[..1536], 2560));
    assert_eq!(information(&response.check(3, 0x11, 0)), 103);
    let response = host.read(104, 4);
    assert_eq!((response.residual, information(&response.check(3, 0x11, 0))), (2048, 104));
    assert_eq!(host.read(105, 3).good(), data[2560..]);
    assert_eq!(host.log_counters(0x03), [0, 0, 0, 0, 32, 6 * 512, 2]);
}

#[test]
fn verify_stops_at_a_bad_block_and_has_its_own_counters() {
    let rig = Rig::new();
    let host = rig.first();
    rig.spoil(103, 1);
    assert_eq!(information(&host.command(&block10(0x2f, 0, 100, 8)).check(3, 0x11, 0)), 103);
    let response = host.send(&block10(0x2f, 0x02, 101, 4), &[0; 2048]);
    assert_eq!((response.residual, information(&response.check(3, 0x11, 0))), (1024, 103));
    assert_eq!(host.log_counters(0x05), [0, 0, 0, 0, 32, 5 * 512, 2]);
    assert_eq!(host.log_counters(0x03), [0; 7]);
}

#[test]
fn a_recovered_error_is_always_counted_and_reported_only_with_per() {
    let rig = Rig::new();
    let (host, data) = (rig.first(), pattern(1, 8 * 512));
    host.write(0x100, &data).good();
    rig.weaken(0x102, 2);
    assert_eq!(host.read(0x100, 8).good(), data);
    assert_eq!(host.log_counters(0x03), [0, 2, 0, 2, 6, 4096, 0]);
    // VERIFY heeds the PER of page 01h, not that of page 07h.
    host.select(0x07, 0, false, |page| page[2] = 0x04).good();
    rig.weaken(0x102, 2);
    host.command(&block10(0x2f, 0, 0x100, 8)).good();

    host.post_errors();
    rig.weaken(0x102, 2);
    let response = host.read(0x100, 8);
    assert_eq!((&response.data, response.residual), (&data, 0));
    let sense = response.check(1, 0x17, 0x01);
    same(&sense[..24], &hex("f0 00 01 00000103 18 00000000 17 01 00 80 0003 0000 172a 0000"));
    rig.weaken(0x102, 2);
    host.command(&block10(0x2f, 0, 0x100, 8)).check(1, 0x17, 0x01);
    assert_eq!(host.log_counters(0x05), [0, 4, 0, 4, 12, 8192, 0]);

    // No error exceeds the highest reporting threshold.
    host.select(0x00, 0, false, |page| page[12] = 23).good();
    rig.weaken(0x102, 2);
    host.read(0x100, 8).good();
}

#[test]
fn whatever_reads_a_recoverable_block_first_reallocates_it() {
    let readers: [fn(Host) -> Response; 3] = [
        |host| host.read(50, 1),
        |host| host.command(&block10(0x2f, 0, 50, 1)),
        |host| read_long(host, 50),
    ];
    let rig = Rig::new();
    let (host, data) = (rig.first(), pattern(1, 512));
    host.write(50, &data).good();
    // PER alone: AWRE and ARRE are ignored (§18.7).
    host.select(0x01, 0, true, |page| page[2] = 0x04).good();
    for (grown, read) in (1..).zip(readers) {
        rig.weaken(50, 1);
        read(host).check(1, 0x17, 0x01);
        assert_eq!(host.grown_defect_count(), grown);
        read(host).good();
    }
    assert_eq!(rig.restart().first().read(50, 1).good(), data);
}

#[test]
fn an_unrecovered_error_outranks_a_recovered_one() {
    let rig = Rig::new();
    let host = rig.first();
    host.post_errors();
    rig.weaken(1, 1);
    rig.spoil(3, 1);
    rig.weaken(5, 1);
    assert_eq!(information(&host.read(0, 8).check(3, 0x11, 0)), 3);
    assert_eq!(host.log_counters(0x03), [0, 1, 0, 1, 19, 1536, 1]);
}

/// Each way to write block 50.
const CURES: [fn(Host) -> Response; 6] = [
    |host| host.write(50, &[1; 512]),
    |host| host.send(&block10(0x2e, 0x02, 50, 1), &[1; 512]),
    |host| host.send(&block10(0x41, 0, 49, 3), &[1; 512]),
    |host| host.send(&block10(0x41, 0, 0, 0), &[0; 512]),
    |host| write_long(host, 0, 50, &long_block(50, &[1; 512])),
    |host| host.ask("04 00 00 0000 00"),
];

#[test]
fn any_write_cures_a_bad_block_and_grows_the_defect_list() {
    let rig = Rig::new();
    let host = rig.first();
    host.post_errors();
    let mut grown = 0;
    for cure in CURES {
        for recoverable in [false, true] {
            rig.drive.add_bad_blocks(Extent::new(50, 1), recoverable).unwrap();
            assert!(recoverable || !host.read(50, 1).is_good());
            assert_eq!(host.grown_defect_count(), grown);
            cure(host).good();
            host.read(50, 1).good();
            grown += 1;
        }
    }
    assert_eq!(rig.restart().first().grown_defect_count(), 12);
}

#[test]
fn a_write_counts_the_bad_blocks_that_it_reallocates() {
    // All but the format.
    for cure in &CURES[..5] {
        let rig = Rig::new();
        let host = rig.first();
        rig.spoil(50, 1);
        cure(host).good();
        assert_eq!(host.log_counters(0x02)[..5], [0, 1, 0, 1, 1]);
        write_long(host, WR_UNCOR, 50, &[]).good();
        cure(host).good();
        assert_eq!(host.log_counters(0x02)[..5], [0, 1, 0, 1, 1]);
    }
}

#[test]
fn an_error_from_a_fault_rule_counts_like_any_other() {
    type Send = fn(Host) -> Response;
    let commands: [(u8, Send); 3] = [
        (0x02, |host| host.write(0, &[0; 512])),
        (0x03, |host| host.read(0, 1)),
        (0x05, |host| host.command(&block10(0x2f, 0, 0, 1))),
    ];
    let rig = Rig::new();
    let host = rig.first();
    for (page, send) in commands {
        for (key, asc, ascq) in
            [(1, 0x17, 0), (1, 0x17, 1), (3, 0x11, 0), (1, 0x5d, 0), (0xb, 0x44, 0)]
        {
            rig.drive
                .add_fault(sassd::Fault::new(sassd::Effect::Sense { key, asc, ascq }))
                .unwrap();
            send(host).check(key, asc, ascq);
            rig.drive.clear_faults();
        }
        assert_eq!(host.log_counters(page), [1, 1, 0, 2, 19, 3 * 512, 1]);
    }
}

#[test]
fn a_write_cures_only_its_own_blocks_and_the_rest_outlast_a_restart() {
    let rig = Rig::new();
    rig.spoil(10, 3);
    rig.first().write(11, &[1; 512]).good();
    let rig = rig.restart();
    let host = rig.first();
    assert_eq!([10, 11, 12].map(|lba| host.read(lba, 1).is_good()), [false, true, false]);
    // The three lay in one erase block.
    host.write(10, &[1; 1536]).good();
    assert_eq!(host.grown_defect_count(), 1);
}

#[test]
fn reassign_blocks_checks_its_list_and_cures_nothing() {
    const REASSIGN: &str = "07 00 000000 00";
    let rig = Rig::new();
    let host = rig.first();
    rig.spoil(9, 1);
    for count in 1..=4 {
        let list = format!("0000 {:04x} {}", 4 * count, "00000009".repeat(count));
        let response = host.send(&hex(REASSIGN), &padded(&list, 24));
        assert_eq!((response.residual, response.is_good()), (20 - 4 * count, true));
    }
    host.read(9, 1).check(3, 0x11, 0);
    assert_eq!(host.grown_defect_count(), 0);

    for (header, at) in [("0000 0000", 2), ("0000 0006", 2), ("0000 0014", 2), ("0001 0004", 1)] {
        host.send(&hex(REASSIGN), &padded(header, 24)).refused(List(at));
    }
    host.tell(REASSIGN, "0000 0008 0001ffff 00020000")
        .sense_is("f0 00 05 00020000 18 00000000 21 00 00 800008 0000 f822");
    host.tell(REASSIGN, "0000 0008 00000001").overrun(8);
}

#[test]
fn a_long_block_is_the_data_and_four_bytes_of_crc() {
    let rig = Rig::new();
    let (host, data) = (rig.first(), pattern(1, 512));
    host.write(77, &data).good();
    let response = read_long(host, 77);
    assert_eq!((response.residual, response.good()), (84, long_block(77, &data)));
    assert_eq!(host.receive(&block10(0x3e, 0x02, 77, 516), 516).good(), long_block(77, &data));

    write_long(host, 0, 78, &long_block(78, &data)).good();
    assert_eq!(host.read(78, 1).good(), data);
    // A length of zero moves nothing.
    write_long(host, 0, 78, &[]).good();
    assert_eq!(host.receive(&block10(0x3e, 0, 78, 0), 516).good(), [0; 0]);
    assert_eq!(host.read(78, 1).good(), data);

    rig.spoil(77, 1);
    assert_eq!(information(&read_long(host, 77).check(3, 0x11, 0)), 77);
    read_long(host, BLOCKS).check(5, 0x21, 0);
    write_long(host, WR_UNCOR, BLOCKS, &[]).check(5, 0x21, 0);
    host.receive(&block10(0x3e, 0, 0, 516), 515).overrun(515);
    host.send(&block10(0x3f, COR_DIS, 0, 516), &[0; 515]).overrun(515);
    host.read(0, 1).good();
}

#[test]
fn a_wrong_long_length_sets_ili_with_the_difference() {
    for (block_size, len, difference) in
        [(512, 520, "00000004"), (512, 512, "fffffffc"), (528, 516, "fffffff0")]
    {
        let rig = Rig::with(|create, _| create.block_size = Some(block_size));
        let host = rig.first();
        let sense = format!("f0 00 25 {difference} 18 00000000 24 00 00 c00007 0000 f823");
        host.receive(&block10(0x3e, 0, 0, len), 600).sense_is(&sense);
        for flags in [0, COR_DIS, WR_UNCOR] {
            host.send(&block10(0x3f, flags, 0, len), &[0; 600]).sense_is(&sense);
        }
        host.receive(&block10(0x28, 0, 0, 1), 600).good();
    }
}

#[test]
fn write_long_on_a_protected_medium_leaves_a_sound_guard() {
    let rig = Rig::with(|create, _| create.protection = sassd::Protection::Type1);
    let (host, data) = (rig.first(), pattern(1, 512));
    write_long(host, 0, 5, &long_block(5, &data)).good();
    assert_eq!(read_long(host, 5).good(), long_block(5, &data));
    let read = host.receive(&block10(0x28, 0x20, 5, 1), 520).good();
    same(&read[512..], &hex(&format!("{:04x} ffff 00000005", guard(&data))));
}

#[test]
fn a_wrong_crc_is_kept_and_aborts_reads() {
    let rig = Rig::new();
    // This CRC belongs to another address.
    let long = long_block(8, &pattern(1, 512));
    write_long(rig.first(), 0, 9, &long).good();
    let rig = rig.restart();
    let host = rig.first();
    host.read(8, 2).sense_is("f0 00 0b 00000009 18 00000000 44 00 00 000000 0000 f421");
    assert_eq!(read_long(host, 9).good(), long);
    assert_eq!(host.log_counters(0x03)[6], 1);
    host.write(9, &[0; 512]).good();
    host.read(8, 2).good();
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
        let rig = Rig::new();
        let response = write_long(rig.first(), flags, 50, sent);
        assert_eq!((response.residual, response.is_good()), (0, true));
        let rig = rig.restart();
        let host = rig.first();
        let wanted = format!("f0 00 03 00000032 18 00000000 11 14 00 80 {retries:04x} 0000 f7cc");
        same(&host.read(50, 1).check(3, 0x11, 0x14)[..22], &hex(&wanted));
        assert_eq!(host.log_counters(0x03), [0, 0, 0, 0, retries, 0, logged]);
        read_long(host, 50).check(3, 0x11, 0x14);
    }
}

#[test]
fn any_write_cures_a_pseudo_error_and_retires_nothing() {
    let rig = Rig::new();
    let host = rig.first();
    for cure in CURES {
        for flags in [COR_DIS, WR_UNCOR] {
            write_long(host, flags, 50, &[]).good();
            host.tell("07 00 000000 00", "0000 0004 00000032").good();
            host.read(50, 1).check(3, 0x11, 0x14);
            cure(host).good();
            host.read(50, 1).good();
        }
    }
    assert_eq!(host.grown_defect_count(), 0);
}

/// The descriptors that both commands give for byte `lists` of the CDB, as die and erase block.
fn defects(host: Host, lists: u8) -> Vec<(u64, u64)> {
    let short = host.ask(&format!("37 00 {lists:02x} 00000000 ffff 00")).good();
    let long = host.ask(&format!("b7 {lists:02x} 00000000 00010000 00 00")).good();
    let len = short.len() - 4;
    same(&short[..4], &hex(&format!("00 {lists:02x} {len:04x}")));
    same(&long, &[&hex(&format!("00 {lists:02x} 0000 {len:08x}")), &short[4..]].concat());
    short[4..].chunks(8).map(|one| (number(&one[..4]), number(&one[4..]))).collect()
}

#[test]
fn the_defect_lists_come_alone_or_together() {
    let rig = Rig::new();
    let host = rig.first();
    let primary = defects(host, 0x15);
    assert!(!primary.is_empty() && primary.is_sorted());
    assert_eq!((defects(host, 0x05), defects(host, 0x0d)), (vec![], vec![]));

    rig.spoil(0x8000, 1);
    let die = number(&host.read(0x8000, 1).sense[24..26]);
    host.write(0x8000, &[0; 512]).good();
    let grown = defects(host, 0x0d);
    assert_eq!((grown.len(), grown[0].0), (1, die));
    let mut both = [primary.clone(), grown].concat();
    both.sort_unstable();
    assert_eq!(defects(host, 0x1d), both);

    host.ask("04 00 00 0000 00").good();
    let rig = rig.restart();
    assert_eq!((defects(rig.first(), 0x15), defects(rig.first(), 0x1d)), (primary, both));
}

#[test]
fn another_defect_format_gets_the_physical_one_and_a_recovered_error() {
    let rig = Rig::new();
    let host = rig.first();
    let short = |byte: u8| host.ask(&format!("37 00 {byte:02x} 00000000 ffff 00"));
    let long = |byte: u8| host.ask(&format!("b7 {byte:02x} 00000000 00010000 00 00"));
    for (lists, qualifier) in [(0x00, 0), (0x10, 1), (0x08, 2), (0x18, 1)] {
        for format in (0..8).filter(|&format| format != 0b101) {
            for ask in [&short as &dyn Fn(u8) -> Response, &long] {
                let response = ask(lists | format);
                assert_eq!(response.data, ask(lists | 0b101).good());
                response.check(1, 0x1c, qualifier);
            }
        }
    }
}

#[test]
fn the_ten_byte_command_carries_8191_defects_at_most() {
    let rig = Rig::full_size();
    let host = rig.first();
    rig.drive.set(&[Setting::Reserve(12)]).unwrap();
    let whole = host.ask("b7 0d 00000000 00020000 00 00").good();
    assert!(whole.len() > 8 + 0xfff8);
    let response = host.ask("37 00 0d 00000000 ffff 00");
    assert!(response.data == [&hex("00 0d fff8"), &whole[8..8 + 0xfff8]].concat());
    response.sense_is("70 00 01 00000000 18 00000000 1f 00 00 000000 0000 1749 0000 ffffffffffff");
}
