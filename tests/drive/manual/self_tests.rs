//! The default, short and extended self-tests (§16.7.10, §16.40, §18.12.2).

use sassd::{Command, Function, Setting, Supply};

use super::*;

// The self-test codes of SEND DIAGNOSTIC.
const BACKGROUND_SHORT: u8 = 1;
const BACKGROUND_EXTENDED: u8 = 2;
const ABORT: u8 = 4;
const SHORT: u8 = 5;
const EXTENDED: u8 = 6;
const DEFAULT_TEST: &str = "1d 04 00 0000 00";

fn self_test_cdb(code: u8) -> [u8; 6] {
    [0x1d, code << 5, 0, 0, 0, 0]
}

/// The sense data of SELF-TEST IN PROGRESS, in hexadecimal.
fn in_progress_sense(progress: u16) -> String {
    format!("70 00 02 00000000 18 00000000 04 09 00 80 {progress:04x} 0000 f505")
}

/// Asserts the newest self-test result parameter (table 66), from its byte 4 on.
#[track_caller]
fn assert_newest_result(initiator: Initiator, text: &str) {
    assert_bytes_eq(&initiator.log_values(0x10)[0], &hex_padded(text, 16));
}

#[test]
fn the_default_test_passes_and_is_not_logged() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    // With SlfTst, the function code, PF, DevOfl and UntOfl are ignored.
    for cdb in [DEFAULT_TEST, "1d f7 00 0000 00", "1d 00 00 0000 00"] {
        initiator.receive_hex(cdb).expect_good();
    }
    assert_newest_result(initiator, "");
}

#[test]
fn reserved_codes_and_tests_with_a_list_are_refused() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for code in [3, ABORT, 7] {
        initiator.command(&self_test_cdb(code)).expect_invalid_field(CdbBit(1, 7));
    }
    for byte_1 in ["14", "30"] {
        initiator
            .send_hex(&format!("1d {byte_1} 00 0004 00"), "00 00 0000")
            .expect_invalid_field(Cdb(3));
    }
    assert_newest_result(initiator, "");
}

#[test]
fn a_background_test_shows_its_progress_and_lets_commands_through() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    fixture.advance(3 * HOUR);
    initiator.command(&self_test_cdb(BACKGROUND_SHORT)).expect_good();
    for progress in [0x0000, 0x4000, 0x8000, 0xc000] {
        assert_newest_result(other, "2f 00 0000 ffffffffffffffff");
        assert_bytes_eq(&other.request_sense(), &hex_padded(&in_progress_sense(progress), 32));
        other.test_unit_ready().expect_good();
        other.write(0, &[1; 512]).expect_good();
        other.send_hex("1d 10 00 0004 00", "00 00 0000").expect_good();
        other.receive_hex(DEFAULT_TEST).expect_sense_bytes(&in_progress_sense(progress));
        for code in [1, 2, 3, 5, 6, 7] {
            other.command(&self_test_cdb(code)).expect_sense_bytes(&in_progress_sense(progress));
        }
        fixture.advance(SECOND / 2);
    }
    assert_eq!(other.request_sense()[2], 0);
    assert_newest_result(initiator, "20 00 0003 ffffffffffffffff");
}

#[test]
fn a_foreground_test_refuses_most_other_commands() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    let test = fixture.drive.submit(initiator.nexus, Command::new(&self_test_cdb(EXTENDED)));
    fixture.advance(SECOND);
    assert!(!test.is_done());
    assert_bytes_eq(&other.request_sense(), &hex_padded(&in_progress_sense(0x8000), 32));
    for cdb in ["12 00 00 00ff 00", "a0 0000000000 00000010 00 00"] {
        other.receive_hex(cdb).expect_good();
    }
    for cdb in ["00", "08 00 0000 01", "4d 00 50", "1d 80"] {
        other.receive_hex(cdb).expect_sense_bytes(&in_progress_sense(0x8000));
    }
    test.wait().expect_good();
    assert_newest_result(initiator, "c0 00 0000 ffffffffffffffff");
}

#[test]
fn the_log_says_what_ended_a_background_test() {
    type Interrupt = fn(Initiator);
    let interruptions: [(Interrupt, &str); 5] = [
        (|initiator| drop(initiator.command(&self_test_cdb(ABORT)).expect_good()), "41"),
        (|initiator| drop(initiator.receive_hex("04 00 00 0000 00").expect_good()), "42"),
        (|initiator| drop(initiator.receive_hex("1b 00 00 00 01 00").expect_good()), "42"),
        (|initiator| _ = initiator.drive.manage(initiator.nexus, Function::LogicalUnitReset), "42"),
        (|initiator| initiator.drive.power(Supply::Cycle).unwrap(), "42"),
    ];
    let fixture = DriveFixture::new();
    for (interrupt, result) in interruptions {
        fixture.initiator_a().command(&self_test_cdb(BACKGROUND_EXTENDED)).expect_good();
        interrupt(fixture.initiator_a());
        fixture.advance(10 * SECOND);
        assert_newest_result(fixture.initiator_a(), &format!("{result} 00 0000 ffffffffffffffff"));
    }
}

#[test]
fn aborting_its_command_aborts_a_foreground_test() {
    for function in [Function::AbortTask(7), Function::AbortTaskSet, Function::ClearTaskSet] {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator_a();
        let test =
            fixture.drive.submit(initiator.nexus, Command::new(&self_test_cdb(SHORT)).tag(7));
        fixture.drive.manage(initiator.nexus, function);
        assert_eq!(test.wait().outcome, Outcome::Aborted);
        assert_newest_result(initiator, "a2 00 0000 ffffffffffffffff");
    }
}

#[test]
fn the_log_keeps_the_last_twenty_results_over_a_restart() {
    let fixture = DriveFixture::new();
    for _ in 0..22 {
        fixture.advance(HOUR);
        fixture.initiator_a().command(&self_test_cdb(SHORT)).expect_good();
    }
    let results = fixture.restart().initiator_a().log_values(0x10);
    let hours = results.iter().map(|result| be_uint(&result[2..4]));
    assert_eq!(Vec::from_iter(hours), Vec::from_iter((3..=22).rev()));
}

#[test]
fn a_bad_block_fails_segment_7_until_it_is_written() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    fixture.add_recoverable_blocks(5, 1);
    fixture.add_unrecoverable_blocks(0x1234, 2);
    initiator.command(&self_test_cdb(SHORT)).expect_sense_bytes(
        "70 00 04 00000000 18 00000000 3e 03 00 000000 0000 f75d 0000 ffffffffffff",
    );
    assert_newest_result(initiator, "a7 07 0000 0000000000001234 03 11 00");

    initiator.write(0x1234, &[0; 512]).expect_good();
    initiator.command(&self_test_cdb(BACKGROUND_SHORT)).expect_good();
    fixture.advance(2 * SECOND);
    initiator.test_unit_ready().expect_good();
    assert_newest_result(initiator, "27 07 0000 0000000000001235 03 11 00");

    initiator.write(0x1235, &[0; 512]).expect_good();
    initiator.command(&self_test_cdb(SHORT)).expect_good();
}

#[test]
fn a_pseudo_error_fails_a_test_only_with_correction_enabled() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.command(&block10(0x3f, 0xc0, 8, 0)).expect_good();
    initiator.command(&self_test_cdb(EXTENDED)).expect_good();
    initiator.command(&block10(0x3f, 0x40, 9, 0)).expect_good();
    initiator.command(&self_test_cdb(EXTENDED)).expect_sense(4, 0x3e, 0x03);
    assert_newest_result(initiator, "c7 07 0000 0000000000000009 03 11 14");
}

#[test]
fn the_short_test_reads_the_first_300_and_the_last_100_megabytes() {
    let fixture = DriveFixture::full_size();
    let initiator = fixture.initiator_a();
    let (head, tail) = (300_000_000 / 512, 781_422_768 - 100_000_000 / 512);
    for (lba, passes) in [(head - 1, false), (head + 1, true), (tail - 2, true), (tail, false)] {
        fixture.add_unrecoverable_blocks(lba, 1);
        assert_eq!(initiator.command(&self_test_cdb(SHORT)).is_good(), passes, "block {lba}");
        initiator.command(&self_test_cdb(EXTENDED)).expect_sense(4, 0x3e, 0x03);
        assert_newest_result(initiator, &format!("c7 07 0000 {lba:016x} 03 11 00"));
        fixture.drive.remove_bad_blocks(Extent::new(lba, 1)).unwrap();
    }
}

#[test]
fn a_failed_capacitor_or_a_low_reserve_fails_its_segment_of_table_212() {
    for (setting, result) in [
        (Setting::CapacitorFailed(true), "a7 03 0000 ffffffffffffffff 04 44 00"),
        (Setting::Reserve(5), "a7 04 0000 ffffffffffffffff 01 5d 53"),
    ] {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator_a();
        fixture.drive.set(&[setting]).unwrap();
        initiator.command(&self_test_cdb(SHORT)).expect_sense(4, 0x3e, 0x03);
        assert_newest_result(initiator, result);
    }
}

#[test]
fn with_ebackerr_a_failed_background_test_is_a_warning() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    fixture.add_unrecoverable_blocks(1, 1);
    for (flags, wanted) in [(0x10, None), (0x12, Some((1, 0x0b, 0x03)))] {
        initiator.command(&self_test_cdb(BACKGROUND_SHORT)).expect_good();
        fixture.advance(2 * SECOND);
        initiator.set_exception_control(flags, 4, 0, 0);
        assert_eq!(initiator.test_unit_ready().sense_code(), wanted);
        initiator.test_unit_ready().expect_good();
    }
}

#[test]
fn wear_and_extreme_heat_fail_the_smart_segment() {
    for (setting, codes) in [(Setting::Wear(100), "0b 06"), (Setting::Temperature(100), "5d 10")] {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator_a();
        fixture.drive.set(&[setting]).unwrap();
        initiator.command(&self_test_cdb(SHORT)).expect_sense(4, 0x3e, 0x03);
        assert_newest_result(initiator, &format!("a7 04 0000 ffffffffffffffff 01 {codes}"));
    }
}

#[test]
fn a_failed_capacitor_fails_the_first_command_of_each_initiator_after_power_on() {
    let fixture = DriveFixture::new();
    fixture.drive.set(&[Setting::CapacitorFailed(true)]).unwrap();
    fixture.initiator_a().test_unit_ready().expect_good();
    fixture.drive.power(Supply::Cycle).unwrap();
    for initiator in [
        fixture.initiator_with_attentions(0, Port::A),
        fixture.initiator_with_attentions(1, Port::B),
    ] {
        initiator.test_unit_ready().expect_sense(6, 0x29, 0x01);
        initiator.receive_hex("12 00 00 00ff 00").expect_good();
        initiator.read(0, 1).expect_sense_bytes(
            "70 00 04 00000000 18 00000000 44 00 00 000000 0000 f140 0000 ffffffffffff",
        );
        initiator.read(0, 1).expect_good();
    }
    fixture.drive.set(&[Setting::CapacitorFailed(false)]).unwrap();
    let fixture = fixture.restart();
    fixture.initiator_with_attentions(0, Port::A).test_unit_ready().expect_sense(6, 0x29, 0x01);
    fixture.initiator_with_attentions(0, Port::A).test_unit_ready().expect_good();
}
