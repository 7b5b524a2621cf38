//! The background medium scan and the pre-scan (§16.7.12, §16.10.14.1).

use super::*;

// The flags in byte 4 of the Background Control mode page: enable the background medium scan (BMS), log only when
// intervention is required, and suspend when the log is full.
const EN_BMS: u8 = 0x01;
const LOWIR: u8 = 0x02;
const S_L_FULL: u8 = 0x04;
/// The idle time before a scan starts, plus the two seconds that the scan takes.
const SCAN_TIME: Duration = Duration::from_secs(3);

/// Sets and saves byte 4 of the Background Control mode page.
fn set_scan_flags(initiator: Initiator, flags: u8) {
    initiator.edit_mode_page(0x1c, 1, true, |page| page[4] = flags).expect_good();
}

/// The BMS status, the number of scans and the progress.
fn scan_status(initiator: Initiator) -> (u8, u64, u64) {
    let value = &initiator.log_values(0x15)[0];
    (value[5], be_uint(&value[6..8]), be_uint(&value[8..10]))
}

/// Returns the LBAs in the Background Scan Results log page.
fn logged_lbas(initiator: Initiator) -> Vec<u64> {
    initiator.log_values(0x15)[1..].iter().map(|result| be_uint(&result[12..])).collect()
}

#[test]
fn a_scan_runs_only_when_enabled_and_logs_what_it_finds() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    fixture.add_recoverable_blocks(0x10, 1);
    fixture.add_unrecoverable_blocks(0x1_ffff, 1);
    initiator.command(&block10(0x3f, 0x40, 0x20, 0)).expect_good();
    initiator.command(&block10(0x3f, 0xc0, 0x30, 0)).expect_good();
    fixture.advance(HOUR);
    assert_eq!((scan_status(initiator), logged_lbas(initiator)), ((0, 0, 0), vec![]));

    set_scan_flags(initiator, EN_BMS);
    fixture.advance(SCAN_TIME);
    let wanted = "15 00 0058  0000 03 0c 0000003c 00 08 0001 0000 0000
        0001 03 14 0000003c 01 17 01 0000000000 0000000000000010
        0002 03 14 0000003c 03 11 14 0000000000 0000000000000020
        0003 03 14 0000003c 03 11 00 0000000000 000000000001ffff";
    assert_bytes_eq(&initiator.log_page(0x15), &hex(wanted));

    let fixture = fixture.restart();
    let initiator = fixture.initiator_a();
    assert_bytes_eq(&initiator.log_page(0x15), &hex(wanted));
    initiator.receive_hex("4c 02 55 00 000000 0000 00").expect_good();
    assert_eq!((scan_status(initiator), logged_lbas(initiator)), ((8, 0, 0), vec![]));
}

#[test]
fn a_scan_waits_for_the_drive_to_be_idle() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator
        .edit_mode_page(0x1c, 1, false, |page| page[10..12].copy_from_slice(&5000u16.to_be_bytes()))
        .expect_good();
    set_scan_flags(initiator, EN_BMS);
    for _ in 0..10 {
        fixture.advance(4 * SECOND);
        initiator.read(0, 1).expect_good();
    }
    assert_eq!(scan_status(initiator), (8, 0, 0));
    fixture.advance(6 * SECOND);
    assert_eq!(scan_status(initiator), (1, 0, 0x8000));
}

#[test]
fn clearing_en_bms_suspends_a_scan_where_it_is() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    set_scan_flags(initiator, EN_BMS);
    fixture.advance(2 * SECOND);
    set_scan_flags(initiator, 0);
    fixture.advance(HOUR);
    assert_eq!(scan_status(initiator), (0, 0, 0x8000));
    set_scan_flags(initiator, EN_BMS);
    fixture.advance(SECOND * 3 / 2);
    assert_eq!(scan_status(initiator), (1, 0, 0xc000));
}

#[test]
fn scans_repeat_at_the_interval_and_log_a_block_once() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    fixture.add_unrecoverable_blocks(7, 1);
    set_scan_flags(initiator, EN_BMS);
    fixture.advance(167 * HOUR);
    assert_eq!(scan_status(initiator), (8, 1, 0));
    fixture.advance(2 * HOUR);
    assert_eq!(scan_status(initiator), (8, 2, 0));
    initiator.edit_mode_page(0x1c, 1, false, |page| page[7] = 10).expect_good();
    fixture.advance(30 * HOUR);
    assert_eq!((scan_status(initiator), logged_lbas(initiator)), ((8, 5, 0), vec![7]));
}

#[test]
fn lowir_logs_only_unrecovered_errors() {
    let fixture = DriveFixture::new();
    fixture.add_recoverable_blocks(1, 1);
    fixture.add_unrecoverable_blocks(2, 1);
    set_scan_flags(fixture.initiator_a(), EN_BMS | LOWIR);
    fixture.advance(SCAN_TIME);
    assert_eq!(logged_lbas(fixture.initiator_a()), [2]);
}

#[test]
fn a_full_log_suspends_the_scan_or_loses_its_oldest_entry() {
    for (flags, wanted, first) in [(0, (8, 1), 1), (S_L_FULL, (6, 0), 0)] {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator_a();
        fixture.add_unrecoverable_blocks(0, 0x800);
        fixture.add_unrecoverable_blocks(0x1_0000, 1);
        set_scan_flags(initiator, EN_BMS | flags);
        fixture.advance(HOUR);
        let ((state, scans, _), found) = (scan_status(initiator), logged_lbas(initiator));
        assert_eq!(((state, scans), found.len(), found[0]), (wanted, 0x800, first));
    }
}

#[test]
fn high_temperature_or_a_format_with_dpry_halts_a_scan() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    set_scan_flags(initiator, EN_BMS);
    fixture.advance(2 * SECOND);
    fixture.drive.set(&[sassd::Setting::Temperature(71)]).unwrap();
    fixture.advance(HOUR);
    assert_eq!(scan_status(initiator), (7, 0, 0x8000));

    initiator.send_hex("04 10 00 0000 00", "00 c0 0000").expect_good();
    fixture.drive.set(&[sassd::Setting::Temperature(30)]).unwrap();
    fixture.advance(HOUR);
    assert_eq!(scan_status(initiator), (5, 0, 0x8000));
}

#[test]
fn the_status_shows_a_halt_even_before_a_scan_has_begun() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    fixture.drive.set(&[sassd::Setting::Temperature(71)]).unwrap();
    set_scan_flags(initiator, EN_BMS);
    fixture.advance(HOUR);
    assert_eq!(scan_status(initiator), (7, 0, 0));
}

#[test]
fn a_pre_scan_runs_once_after_the_next_power_on() {
    let enable = |initiator: Initiator, on: u8| {
        initiator.edit_mode_page(0x1c, 1, true, |page| page[5] = on).expect_good()
    };
    let fixture = DriveFixture::new();
    fixture.add_unrecoverable_blocks(9, 1);
    enable(fixture.initiator_a(), 1);
    fixture.advance(HOUR);
    assert_eq!(scan_status(fixture.initiator_a()), (0, 0, 0));

    let fixture = fixture.restart();
    let initiator = fixture.initiator_a();
    initiator.set_exception_control(0x02, 4, 0, 0);
    assert_eq!(scan_status(initiator), (2, 0, 0));
    fixture.advance(SCAN_TIME);
    initiator.test_unit_ready().expect_sense(1, 0x0b, 0x04);
    assert_eq!((scan_status(initiator), logged_lbas(initiator)), ((0, 1, 0), vec![9]));

    let fixture = fixture.restart();
    assert_eq!(scan_status(fixture.initiator_a()), (0, 1, 0));
    enable(fixture.initiator_a(), 0);
    enable(fixture.initiator_a(), 1);
    let fixture = fixture.restart();
    assert_eq!(scan_status(fixture.initiator_a()), (2, 1, 0));
    enable(fixture.initiator_a(), 0);
    fixture.advance(HOUR);
    assert_eq!(scan_status(fixture.initiator_a()), (0, 1, 0));
}

#[test]
fn a_pre_scan_halts_at_its_time_limit() {
    let fixture = DriveFixture::new();
    // A limit of one hour, and an idle time of a minute.
    let change = |page: &mut [u8]| page[5..12].copy_from_slice(&hex("01 00a8 0001 ea60"));
    fixture.initiator_a().edit_mode_page(0x1c, 1, true, change).expect_good();
    let fixture = fixture.restart();
    let initiator = fixture.initiator_a();
    for _ in 0..71 {
        fixture.advance(50 * SECOND);
        assert_eq!(scan_status(initiator), (2, 0, 0));
    }
    fixture.advance(55 * SECOND);
    assert_eq!(scan_status(initiator), (0, 0, 0));
}

#[test]
fn with_ebackerr_an_unrecovered_error_is_a_warning() {
    for (recoverable, wanted) in [(true, None), (false, Some((6, 0x0b, 0x05)))] {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator_a();
        fixture.drive.add_bad_blocks(Extent::new(9, 1), recoverable).unwrap();
        initiator.set_exception_control(0x02, 2, 0, 0);
        set_scan_flags(initiator, EN_BMS);
        fixture.advance(SCAN_TIME);
        assert_eq!(initiator.test_unit_ready().sense_code(), wanted);
    }
}

#[test]
fn a_scan_reallocates_what_it_recovers() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.enable_per();
    fixture.add_recoverable_blocks(7, 1);
    set_scan_flags(initiator, EN_BMS);
    fixture.advance(10 * SECOND);
    assert_eq!((logged_lbas(initiator), initiator.grown_defect_count()), (vec![7], 1));
    initiator.read(7, 1).expect_good();
}

#[test]
fn a_command_in_the_task_set_keeps_a_scan_waiting() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    set_scan_flags(initiator, EN_BMS);
    let held = initiator.submit_held(sassd::Command::new(&block10(0x2f, 0, 0, 1)));
    fixture.advance(HOUR);
    assert_eq!(scan_status(initiator).1, 0);
    held.release().expect_good();
    fixture.advance(HOUR);
    assert_eq!(scan_status(initiator).1, 1);
}
