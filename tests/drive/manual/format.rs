//! FORMAT UNIT, deferred errors and the degraded mode of a failed format (§16.4, §18.1.7, §18.1.8.5).

use sassd::{Command, Function, Link, Setting, Supply};

use super::*;

const FORMAT: &str = "04 00 00 0000 00";
const WITH_LIST: &str = "04 10 00 0000 00";
const IMMEDIATE: &str = "00 02 0000";

/// P_TYPE and PROT_EN.
fn protection(host: Host) -> u8 {
    host.ask("9e 10 0000000000000000 00000020 00 00").good()[12]
}

fn in_progress(progress: u16) -> String {
    format!("70 00 02 00000000 18 00000000 04 04 00 80 {progress:04x} 0000 f504")
}

#[test]
fn a_format_zeroes_the_medium_gives_its_space_back_and_tells_the_others() {
    let rig = Rig::new();
    let (host, other) = (rig.first(), rig.second());
    host.write(0, &pattern(1, 16 << 20)).good();
    assert!(rig.bytes_on_disk() >= 16 << 20);
    host.ask(FORMAT).good();
    assert!(rig.bytes_on_disk() < 1 << 20);
    assert!(host.read(0, 0x8000).good().iter().all(|&byte| byte == 0));
    other.test_unit_ready().sense_is("70 00 06 00000000 18 00000000 28 00 00 000000 0000 f514");
    assert_eq!((host.attentions(), other.attentions()), (vec![], vec![]));
}

#[test]
fn a_format_of_400_gb_takes_no_space_and_two_seconds_on_the_drives_clock() {
    let rig = Rig::full_size();
    let host = rig.first();
    host.select_medium(0, 528).good();
    host.tell("04 90 00 0000 00", IMMEDIATE).good();
    rig.advance(2 * SECOND);
    assert_eq!(host.medium(), (400_088_457_216 / 528, 528));
    assert!(rig.bytes_on_disk() < 8 << 20);
}

#[test]
fn every_block_length_goes_with_every_protection_type() {
    let mut rig = Rig::new();
    for length in [528u16, 520, 512] {
        for (byte_1, wanted) in [("80", 0b001), ("c0", 0b011), ("00", 0b000)] {
            let host = rig.first();
            host.select_medium(0, length.into()).good();
            host.ask(&format!("04 {byte_1} 00 0000 00")).good();
            let (blocks, data) =
                (BLOCKS * 512 / u32::from(length), pattern(2, 3 * usize::from(length)));
            host.send(&block10(0x2a, 0, blocks - 3, 3), &data).good();

            rig = rig.restart();
            let host = rig.first();
            assert_eq!((host.medium(), protection(host)), ((blocks.into(), length.into()), wanted));
            assert_eq!(host.mode_page(0x03, 0)[12..14], length.to_be_bytes());
            assert_eq!(host.receive(&block10(0x28, 0, blocks - 3, 3), 2000).good(), data);
        }
    }
}

#[test]
fn a_new_block_length_waits_for_the_format_and_a_reset_forgets_it() {
    let rig = Rig::new();
    let host = rig.first();
    host.select_medium(1000, 520).good();
    assert_eq!(host.medium(), (BLOCKS.into(), 512));
    same(&host.ask("1a 00 18 00 0c 00").good()[4..], &hex("00020000 00000200"));
    host.ask(FORMAT).good();
    assert_eq!(host.medium(), (1000, 520));

    host.select_medium(0, 528).good();
    rig.drive.manage(host.nexus, Function::LogicalUnitReset);
    rig.first().ask(FORMAT).good();
    assert_eq!(host.medium(), (1000, 520));
}

#[test]
fn an_immediate_format_shows_its_progress() {
    let rig = Rig::new();
    let (host, other) = (rig.first(), rig.second());
    host.tell(WITH_LIST, IMMEDIATE).good();
    for progress in [0x0000, 0x4000, 0x8000, 0xc000] {
        same(&other.request_sense(), &padded(&in_progress(progress), 32));
        host.test_unit_ready().sense_is(&in_progress(progress));
        rig.advance(SECOND / 2);
    }
    assert_eq!(host.request_sense()[2], 0);
    host.test_unit_ready().good();
}

#[test]
fn during_a_format_only_three_commands_work() {
    for list in [IMMEDIATE, "00 00 0000"] {
        let rig = Rig::new();
        let (host, other) = (rig.first(), rig.second());
        let format =
            rig.drive.submit(host.nexus, Command::new(&hex(WITH_LIST)).data_out(hex(list)));
        assert_eq!(format.is_done(), list == IMMEDIATE);
        for cdb in ["12 00 00 00ff 00", "12 01 80 00ff 00", "a0 0000000000 00000010 00 00"] {
            other.ask(cdb).good();
        }
        for cdb in ["00", "08 00 0000 01", "1a 00 3f 00 ff", "1b 00 00 00 01", "25", FORMAT] {
            other.ask(cdb).sense_is(&in_progress(0));
        }
        format.wait().good();
    }
}

#[test]
fn the_options_that_the_manual_ignores_or_allows_all_format() {
    let rig = Rig::new();
    let host = rig.first();
    for (cdb, list) in [
        ("04 0f 00 0000 00", ""),
        ("04 1d 00 0000 00", "00 00 0000"),
        (WITH_LIST, "00 b1 0000"),
        // Security initialize.
        (WITH_LIST, "00 88 0000 20 00 0000"),
    ] {
        host.write(5, &[1; 512]).good();
        let response = host.send(&hex(cdb), &padded(list, 16));
        assert_eq!((response.residual, response.is_good()), (16 - hex(list).len(), true));
        assert_eq!(host.read(5, 1).good(), [0; 512]);
    }
}

#[test]
fn a_refused_format_leaves_the_data() {
    let rig = Rig::new();
    let host = rig.first();
    host.write(5, &[1; 512]).good();
    for (byte_1, list, at) in [
        ("40", "", CdbBit(1, 7)),
        ("50", "00 00 0000", CdbBit(1, 7)),
        ("10", "01 00 0000", ListBit(0, 2)),
        ("90", "01 00 0000", ListBit(0, 2)),
        // Type 3.
        ("d0", "01 00 0000", ListBit(0, 2)),
        ("10", "08 00 0000", ListBit(0, 3)),
        // Each option without FOV.
        ("10", "00 40 0000", ListBit(1, 6)),
        ("10", "00 20 0000", ListBit(1, 5)),
        ("10", "00 10 0000", ListBit(1, 4)),
        ("10", "00 08 0000", ListBit(1, 3)),
        ("10", "00 04 0000", ListBit(1, 2)),
        ("10", "00 00 0004 00000001", List(2)),
        ("10", "00 88 0000 00 00 0000", ListBit(4, 5)),
        ("10", "00 88 0000 a0 00 0000", ListBit(4, 7)),
        ("10", "00 88 0000 20 01 0000", List(5)),
        ("10", "00 88 0000 20 00 0001 ff", List(6)),
    ] {
        host.tell(&format!("04 {byte_1} 00 0000 00"), list).refused(at);
    }
    host.tell(WITH_LIST, "00 00").overrun(2);
    host.tell(WITH_LIST, "00 88 0000 20").overrun(5);
    assert_eq!(host.read(5, 1).good(), [1; 512]);
}

#[test]
fn dsp_decides_whether_a_format_saves_the_mode_pages() {
    for (cdb, list, saves) in [
        (FORMAT, "", true),
        (WITH_LIST, "00 00 0000", false),
        (WITH_LIST, "00 80 0000", true),
        (WITH_LIST, "00 84 0000", false),
    ] {
        let rig = Rig::new();
        let host = rig.first();
        host.post_errors();
        host.tell(cdb, list).good();
        assert_eq!(rig.restart().first().mode_page(0x01, 0)[2] & 0x04 != 0, saves, "{list}");
    }
}

fn failed_reads(host: Host) -> u64 {
    let failures = (0..1000).map(|_| host.read(64, 8)).filter(|read| !read.is_good());
    let addresses = Vec::from_iter(failures.map(|read| information(&read.check(3, 0x11, 0))));
    assert!(addresses.iter().all(|lba| (64..72).contains(lba)));
    addresses.len() as u64
}

#[test]
fn dpry_injects_read_errors_until_the_next_format() {
    let rig = Rig::new();
    rig.first().tell(WITH_LIST, "00 c0 0000").good();
    let rig = rig.restart();
    let host = rig.first();
    assert_eq!(host.mode_page(0x00, 0)[12] & 0x80, 0x80);
    let failures = failed_reads(host);
    assert!((1..100).contains(&failures), "{failures} of 1000 reads failed");
    assert_eq!((host.log_counters(0x03)[6], host.grown_defect_count()), (failures, 0));

    host.ask(FORMAT).good();
    assert_eq!((host.mode_page(0x00, 0)[12] & 0x80, failed_reads(host)), (0, 0));
}

#[test]
fn error_injection_is_no_part_of_the_standards() {
    let rig = Rig::standard();
    rig.first().tell(WITH_LIST, "00 c0 0000").good();
    assert_eq!(failed_reads(rig.first()), 0);
}

// Operating states of VPD page 03h. A drive without spares is broken.
const BROKEN: u64 = 0;
const DEGRADED: u64 = 1;

/// Table 211.
fn assert_degraded(host: Host, operating_state: u64) {
    let not_ready = "70 00 02 00000000 18 00000000 31 00 00 000000 0000 f506";
    host.ask("12 00 00 00ff 00").good();
    same(&host.request_sense(), &padded(not_ready, 32));
    host.test_unit_ready().sense_is(not_ready);
    for cdb in ["08 00 0000 01", "0a 00 0000 01", "1a 00 3f 00 ff", "25", "4d 00 40"] {
        host.ask(cdb)
            .sense_is("70 00 03 00000000 18 00000000 31 00 00 000000 0000 f701 0000 ffffffffffff");
    }
    assert_eq!(number(&host.vital_page(0x03)[168..172]), operating_state);
}

#[test]
fn an_interrupted_format_leaves_the_drive_degraded_until_one_finishes() {
    let interruptions: [fn(&Rig); 4] = [
        |rig| _ = rig.drive.manage(rig.path(1, Port::B).nexus, Function::LogicalUnitReset),
        |rig| rig.drive.link(Port::B, None, Link::Reset).unwrap(),
        |rig| rig.drive.power(Supply::Cycle).unwrap(),
        |_| (),
    ];
    for (index, interrupt) in interruptions.into_iter().enumerate() {
        let rig = Rig::new();
        let host = rig.first();
        host.select_medium(0, 528).good();
        host.tell(WITH_LIST, IMMEDIATE).good();
        rig.advance(SECOND);
        interrupt(&rig);
        // The last is interrupted by the restart alone.
        if index < 3 {
            rig.advance(HOUR);
            assert_degraded(rig.first(), DEGRADED);
        }
        let rig = rig.restart();
        let host = rig.first();
        assert_degraded(host, DEGRADED);

        // The length is that of the last format that finished.
        host.ask(FORMAT).good();
        assert_eq!(host.medium(), (BLOCKS.into(), 512));
        assert_eq!(rig.restart().first().read(0, 1).good(), [0; 512]);
    }
}

#[test]
fn fdd_hides_the_degraded_mode_from_test_unit_ready_alone() {
    let rig = Rig::new();
    let host = rig.first();
    host.select(0x00, 0, true, |page| page[5] |= 0x10).good();
    host.tell(WITH_LIST, IMMEDIATE).good();
    let rig = rig.restart();
    rig.first().test_unit_ready().good();
    rig.first().read(0, 1).check(3, 0x31, 0);
}

#[test]
fn an_immediate_format_that_fails_leaves_its_sender_a_deferred_error() {
    let deferred = "71 00 02 00000000 18 00000000 31 01 00 000000 0000 f507";
    for polls in [false, true] {
        let rig = Rig::new();
        let (host, other) = (rig.first(), rig.second());
        host.tell(WITH_LIST, IMMEDIATE).good();
        rig.drive.set(&[Setting::Reserve(0)]).unwrap();
        rig.advance(2 * SECOND);
        assert_degraded(other, BROKEN);
        host.ask("12 00 00 00ff 00").good();
        if polls {
            same(&host.request_sense(), &padded(deferred, 32));
        } else {
            host.read(0, 1).sense_is(deferred);
        }
        assert_degraded(host, BROKEN);
    }
}

#[test]
fn a_format_that_fails_while_its_sender_waits_is_a_current_error() {
    let rig = Rig::new();
    let format = rig.drive.submit(rig.first().nexus, Command::new(&hex(FORMAT)));
    rig.drive.set(&[Setting::Reserve(0)]).unwrap();
    format.wait().sense_is("70 00 02 00000000 18 00000000 31 01 00 000000 0000 f507");
    assert_degraded(rig.first(), BROKEN);
}

#[test]
fn a_format_waits_for_older_commands_and_closes_the_queue_meanwhile() {
    // With the drive's timing, commands last until the clock moves.
    let rig = Rig::with(|_, options| options.drive_timing = true);
    rig.advance(10 * SECOND);
    let (host, other) = (rig.first(), rig.second());
    let write = Command::new(&block10(0x2a, 0, 0, 2048)).data_out(vec![1; 1 << 20]);
    let write = rig.drive.submit(host.nexus, write);
    let format = rig.drive.submit(host.nexus, Command::new(&hex(FORMAT)));
    other.read(0, 1).status(sassd::Status::TaskSetFull);
    write.wait().good();
    format.wait().good();
    assert_eq!(host.read(0, 1).good(), [0; 512]);
}

#[test]
fn a_format_finishes_on_the_real_clock_too() {
    let rig = Rig::with(|_, options| options.simulated_clock = false);
    let host = rig.first();
    host.write(0, &[1; 512]).good();
    host.select_medium(0, 520).good();
    host.ask(FORMAT).good();
    assert_eq!(host.receive(&block10(0x28, 0, 0, 1), 520).good(), [0; 520]);
}

#[test]
fn the_block_count_of_mode_sense_goes_with_a_longer_block() {
    let rig = Rig::new();
    let host = rig.first();
    host.select_medium(BLOCKS - 1, 520).refused(List(4));
    host.select_medium(BLOCKS, 520).good();
    host.ask("04 00 00 0000 00").good();
    assert_eq!(host.medium(), (u64::from(BLOCKS) * 512 / 520, 520));
}

#[test]
fn a_clip_outlasts_a_count_of_zero_and_a_format_that_is_interrupted() {
    let rig = Rig::new();
    let host = rig.first();
    host.select_medium(1000, 512).good();
    host.select_medium(0, 520).good();
    host.ask("04 00 00 0000 00").good();
    assert_eq!(host.medium(), (1000, 520));

    host.select_medium(2000, 528).good();
    host.begin_format();
    let rig = rig.restart();
    rig.first().ask("04 00 00 0000 00").good();
    assert_eq!(rig.first().medium(), (1000, 520));
}
