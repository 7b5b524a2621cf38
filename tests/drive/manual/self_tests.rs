//! The default, short and extended self-tests (§16.7.10, §16.40, §18.12.2).

use sassd::{Command, Function, Setting, Supply};

use super::*;

const BACKGROUND_SHORT: u8 = 1;
const BACKGROUND_EXTENDED: u8 = 2;
const ABORT: u8 = 4;
const SHORT: u8 = 5;
const EXTENDED: u8 = 6;
const DEFAULT_TEST: &str = "1d 04 00 0000 00";

fn cdb(code: u8) -> [u8; 6] {
    [0x1d, code << 5, 0, 0, 0, 0]
}

fn in_progress(progress: u16) -> String {
    format!("70 00 02 00000000 18 00000000 04 09 00 80 {progress:04x} 0000 f505")
}

/// Compares the newest result with table 66, from its byte 4 on.
#[track_caller]
fn assert_newest(host: Host, text: &str) {
    same(&host.log_values(0x10)[0], &padded(text, 16));
}

#[test]
fn the_default_test_passes_and_is_not_logged() {
    let rig = Rig::new();
    let host = rig.first();
    // With SlfTst, the function code, PF, DevOfl and UntOfl are ignored.
    for cdb in [DEFAULT_TEST, "1d f7 00 0000 00", "1d 00 00 0000 00"] {
        host.ask(cdb).good();
    }
    assert_newest(host, "");
}

#[test]
fn reserved_codes_and_tests_with_a_list_are_refused() {
    let rig = Rig::new();
    let host = rig.first();
    for code in [3, ABORT, 7] {
        host.command(&cdb(code)).refused(CdbBit(1, 7));
    }
    for byte_1 in ["14", "30"] {
        host.tell(&format!("1d {byte_1} 00 0004 00"), "00 00 0000").refused(Cdb(3));
    }
    assert_newest(host, "");
}

#[test]
fn a_background_test_shows_its_progress_and_lets_commands_through() {
    let rig = Rig::new();
    let (host, other) = (rig.first(), rig.second());
    rig.advance(3 * HOUR);
    host.command(&cdb(BACKGROUND_SHORT)).good();
    for progress in [0x0000, 0x4000, 0x8000, 0xc000] {
        assert_newest(other, "2f 00 0000 ffffffffffffffff");
        same(&other.request_sense(), &padded(&in_progress(progress), 32));
        other.test_unit_ready().good();
        other.write(0, &[1; 512]).good();
        other.tell("1d 10 00 0004 00", "00 00 0000").good();
        other.ask(DEFAULT_TEST).sense_is(&in_progress(progress));
        for code in [1, 2, 3, 5, 6, 7] {
            other.command(&cdb(code)).sense_is(&in_progress(progress));
        }
        rig.advance(SECOND / 2);
    }
    assert_eq!(other.request_sense()[2], 0);
    assert_newest(host, "20 00 0003 ffffffffffffffff");
}

#[test]
fn a_foreground_test_keeps_other_commands_out() {
    let rig = Rig::new();
    let (host, other) = (rig.first(), rig.second());
    let test = rig.drive.submit(host.nexus, Command::new(&cdb(EXTENDED)));
    rig.advance(SECOND);
    assert!(!test.is_done());
    same(&other.request_sense(), &padded(&in_progress(0x8000), 32));
    for cdb in ["12 00 00 00ff 00", "a0 0000000000 00000010 00 00"] {
        other.ask(cdb).good();
    }
    for cdb in ["00", "08 00 0000 01", "4d 00 50", "1d 80"] {
        other.ask(cdb).sense_is(&in_progress(0x8000));
    }
    test.wait().good();
    assert_newest(host, "c0 00 0000 ffffffffffffffff");
}

#[test]
fn the_log_says_what_ended_a_background_test() {
    type End = fn(Host);
    let endings: [(End, &str); 5] = [
        (|host| drop(host.command(&cdb(ABORT)).good()), "41"),
        (|host| drop(host.ask("04 00 00 0000 00").good()), "42"),
        (|host| drop(host.ask("1b 00 00 00 01 00").good()), "42"),
        (|host| _ = host.drive.manage(host.nexus, Function::LogicalUnitReset), "42"),
        (|host| host.drive.power(Supply::Cycle).unwrap(), "42"),
    ];
    let rig = Rig::new();
    for (end, result) in endings {
        rig.first().command(&cdb(BACKGROUND_EXTENDED)).good();
        end(rig.first());
        rig.advance(10 * SECOND);
        assert_newest(rig.first(), &format!("{result} 00 0000 ffffffffffffffff"));
    }
}

#[test]
fn aborting_its_command_aborts_a_foreground_test() {
    for function in [Function::AbortTask(7), Function::AbortTaskSet, Function::ClearTaskSet] {
        let rig = Rig::new();
        let host = rig.first();
        let test = rig.drive.submit(host.nexus, Command::new(&cdb(SHORT)).tag(7));
        rig.drive.manage(host.nexus, function);
        assert_eq!(test.wait().outcome, Outcome::Aborted);
        assert_newest(host, "a2 00 0000 ffffffffffffffff");
    }
}

#[test]
fn the_log_keeps_the_last_twenty_results_over_a_restart() {
    let rig = Rig::new();
    for _ in 0..22 {
        rig.advance(HOUR);
        rig.first().command(&cdb(SHORT)).good();
    }
    let results = rig.restart().first().log_values(0x10);
    let hours = results.iter().map(|result| number(&result[2..4]));
    assert_eq!(Vec::from_iter(hours), Vec::from_iter((3..=22).rev()));
}

#[test]
fn a_bad_block_fails_segment_7_until_it_is_written() {
    let rig = Rig::new();
    let host = rig.first();
    rig.weaken(5, 1);
    rig.spoil(0x1234, 2);
    host.command(&cdb(SHORT))
        .sense_is("70 00 04 00000000 18 00000000 3e 03 00 000000 0000 f75d 0000 ffffffffffff");
    assert_newest(host, "a7 07 0000 0000000000001234 03 11 00");

    host.write(0x1234, &[0; 512]).good();
    host.command(&cdb(BACKGROUND_SHORT)).good();
    rig.advance(2 * SECOND);
    host.test_unit_ready().good();
    assert_newest(host, "27 07 0000 0000000000001235 03 11 00");

    host.write(0x1235, &[0; 512]).good();
    host.command(&cdb(SHORT)).good();
}

#[test]
fn a_pseudo_error_fails_a_test_only_with_correction_enabled() {
    let rig = Rig::new();
    let host = rig.first();
    host.command(&block10(0x3f, 0xc0, 8, 0)).good();
    host.command(&cdb(EXTENDED)).good();
    host.command(&block10(0x3f, 0x40, 9, 0)).good();
    host.command(&cdb(EXTENDED)).check(4, 0x3e, 0x03);
    assert_newest(host, "c7 07 0000 0000000000000009 03 11 14");
}

#[test]
fn the_short_test_reads_the_first_300_and_the_last_100_megabytes() {
    let rig = Rig::full_size();
    let host = rig.first();
    let (head, tail) = (300_000_000 / 512, 781_422_768 - 100_000_000 / 512);
    for (lba, passes) in [(head - 1, false), (head + 1, true), (tail - 2, true), (tail, false)] {
        rig.spoil(lba, 1);
        assert_eq!(host.command(&cdb(SHORT)).is_good(), passes, "block {lba}");
        host.command(&cdb(EXTENDED)).check(4, 0x3e, 0x03);
        assert_newest(host, &format!("c7 07 0000 {lba:016x} 03 11 00"));
        rig.drive.remove_bad_blocks(Extent::new(lba, 1)).unwrap();
    }
}

#[test]
fn poor_health_fails_the_segments_of_table_212() {
    for (setting, result) in [
        (Setting::CapacitorFailed(true), "a7 03 0000 ffffffffffffffff 04 44 00"),
        (Setting::Reserve(5), "a7 04 0000 ffffffffffffffff 01 5d 53"),
    ] {
        let rig = Rig::new();
        let host = rig.first();
        rig.drive.set(&[setting]).unwrap();
        host.command(&cdb(SHORT)).check(4, 0x3e, 0x03);
        assert_newest(host, result);
    }
}

#[test]
fn with_ebackerr_a_failed_background_test_is_a_warning() {
    let rig = Rig::new();
    let host = rig.first();
    rig.spoil(1, 1);
    for (flags, wanted) in [(0x10, None), (0x12, Some((1, 0x0b, 0x03)))] {
        host.command(&cdb(BACKGROUND_SHORT)).good();
        rig.advance(2 * SECOND);
        host.report_exceptions(flags, 4, 0, 0);
        assert_eq!(host.test_unit_ready().sense_code(), wanted);
        host.test_unit_ready().good();
    }
}

#[test]
fn wear_and_extreme_heat_fail_the_smart_segment() {
    for (setting, codes) in [(Setting::Wear(100), "0b 06"), (Setting::Temperature(100), "5d 10")] {
        let rig = Rig::new();
        let host = rig.first();
        rig.drive.set(&[setting]).unwrap();
        host.command(&cdb(SHORT)).check(4, 0x3e, 0x03);
        assert_newest(host, &format!("a7 04 0000 ffffffffffffffff 01 {codes}"));
    }
}

#[test]
fn a_failed_capacitor_fails_the_first_command_of_each_initiator_after_power_on() {
    let rig = Rig::new();
    rig.drive.set(&[Setting::CapacitorFailed(true)]).unwrap();
    rig.first().test_unit_ready().good();
    rig.drive.power(Supply::Cycle).unwrap();
    for host in [rig.path(0, Port::A), rig.path(1, Port::B)] {
        host.test_unit_ready().check(6, 0x29, 0x01);
        host.ask("12 00 00 00ff 00").good();
        host.read(0, 1)
            .sense_is("70 00 04 00000000 18 00000000 44 00 00 000000 0000 f140 0000 ffffffffffff");
        host.read(0, 1).good();
    }
    rig.drive.set(&[Setting::CapacitorFailed(false)]).unwrap();
    let rig = rig.restart();
    rig.path(0, Port::A).test_unit_ready().check(6, 0x29, 0x01);
    rig.path(0, Port::A).test_unit_ready().good();
}
