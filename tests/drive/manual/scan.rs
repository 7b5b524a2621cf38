//! The background medium scan and the pre-scan (§16.7.12, §16.10.14.1).

use super::*;

const EN_BMS: u8 = 0x01;
const LOWIR: u8 = 0x02;
const S_L_FULL: u8 = 0x04;
/// The idle time, and the two seconds of a scan.
const SCAN_TIME: Duration = Duration::from_secs(3);

fn control(host: Host, flags: u8) {
    host.select(0x1c, 1, true, |page| page[4] = flags).good();
}

/// The BMS status, the number of scans and the progress.
fn status(host: Host) -> (u8, u64, u64) {
    let value = &host.log_values(0x15)[0];
    (value[5], number(&value[6..8]), number(&value[8..10]))
}

fn found(host: Host) -> Vec<u64> {
    host.log_values(0x15)[1..].iter().map(|result| number(&result[12..])).collect()
}

#[test]
fn a_scan_runs_only_when_enabled_and_logs_what_it_finds() {
    let rig = Rig::new();
    let host = rig.first();
    rig.weaken(0x10, 1);
    rig.spoil(0x1_ffff, 1);
    host.command(&block10(0x3f, 0x40, 0x20, 0)).good();
    host.command(&block10(0x3f, 0xc0, 0x30, 0)).good();
    rig.advance(HOUR);
    assert_eq!((status(host), found(host)), ((0, 0, 0), vec![]));

    control(host, EN_BMS);
    rig.advance(SCAN_TIME);
    let wanted = "15 00 0058  0000 03 0c 0000003c 00 08 0001 0000 0000
        0001 03 14 0000003c 01 17 01 0000000000 0000000000000010
        0002 03 14 0000003c 03 11 14 0000000000 0000000000000020
        0003 03 14 0000003c 03 11 00 0000000000 000000000001ffff";
    same(&host.log_page(0x15), &hex(wanted));

    let rig = rig.restart();
    let host = rig.first();
    same(&host.log_page(0x15), &hex(wanted));
    host.ask("4c 02 55 00 000000 0000 00").good();
    assert_eq!((status(host), found(host)), ((8, 0, 0), vec![]));
}

#[test]
fn a_scan_waits_for_the_drive_to_be_idle() {
    let rig = Rig::new();
    let host = rig.first();
    host.select(0x1c, 1, false, |page| page[10..12].copy_from_slice(&5000u16.to_be_bytes())).good();
    control(host, EN_BMS);
    for _ in 0..10 {
        rig.advance(4 * SECOND);
        host.read(0, 1).good();
    }
    assert_eq!(status(host), (8, 0, 0));
    rig.advance(6 * SECOND);
    assert_eq!(status(host), (1, 0, 0x8000));
}

#[test]
fn clearing_en_bms_suspends_a_scan_where_it_is() {
    let rig = Rig::new();
    let host = rig.first();
    control(host, EN_BMS);
    rig.advance(2 * SECOND);
    control(host, 0);
    rig.advance(HOUR);
    assert_eq!(status(host), (0, 0, 0x8000));
    control(host, EN_BMS);
    rig.advance(SECOND * 3 / 2);
    assert_eq!(status(host), (1, 0, 0xc000));
}

#[test]
fn scans_repeat_at_the_interval_and_log_a_block_once() {
    let rig = Rig::new();
    let host = rig.first();
    rig.spoil(7, 1);
    control(host, EN_BMS);
    rig.advance(167 * HOUR);
    assert_eq!(status(host), (8, 1, 0));
    rig.advance(2 * HOUR);
    assert_eq!(status(host), (8, 2, 0));
    host.select(0x1c, 1, false, |page| page[7] = 10).good();
    rig.advance(30 * HOUR);
    assert_eq!((status(host), found(host)), ((8, 5, 0), vec![7]));
}

#[test]
fn lowir_logs_only_unrecovered_errors() {
    let rig = Rig::new();
    rig.weaken(1, 1);
    rig.spoil(2, 1);
    control(rig.first(), EN_BMS | LOWIR);
    rig.advance(SCAN_TIME);
    assert_eq!(found(rig.first()), [2]);
}

#[test]
fn a_full_log_suspends_the_scan_or_loses_its_oldest_entry() {
    for (flags, wanted, first) in [(0, (8, 1), 1), (S_L_FULL, (6, 0), 0)] {
        let rig = Rig::new();
        let host = rig.first();
        rig.spoil(0, 0x800);
        rig.spoil(0x1_0000, 1);
        control(host, EN_BMS | flags);
        rig.advance(HOUR);
        let ((state, scans, _), found) = (status(host), found(host));
        assert_eq!(((state, scans), found.len(), found[0]), (wanted, 0x800, first));
    }
}

#[test]
fn heat_and_a_format_without_the_primary_list_halt_a_scan() {
    let rig = Rig::new();
    let host = rig.first();
    control(host, EN_BMS);
    rig.advance(2 * SECOND);
    rig.drive.set(&[sassd::Setting::Temperature(71)]).unwrap();
    rig.advance(HOUR);
    assert_eq!(status(host), (7, 0, 0x8000));

    host.tell("04 10 00 0000 00", "00 c0 0000").good();
    rig.drive.set(&[sassd::Setting::Temperature(30)]).unwrap();
    rig.advance(HOUR);
    assert_eq!(status(host), (5, 0, 0x8000));
}

#[test]
fn a_halt_shows_even_before_a_scan_has_begun() {
    let rig = Rig::new();
    let host = rig.first();
    rig.drive.set(&[sassd::Setting::Temperature(71)]).unwrap();
    control(host, EN_BMS);
    rig.advance(HOUR);
    assert_eq!(status(host), (7, 0, 0));
}

#[test]
fn a_pre_scan_runs_once_after_the_next_power_on() {
    let enable = |host: Host, on: u8| host.select(0x1c, 1, true, |page| page[5] = on).good();
    let rig = Rig::new();
    rig.spoil(9, 1);
    enable(rig.first(), 1);
    rig.advance(HOUR);
    assert_eq!(status(rig.first()), (0, 0, 0));

    let rig = rig.restart();
    let host = rig.first();
    host.report_exceptions(0x02, 4, 0, 0);
    assert_eq!(status(host), (2, 0, 0));
    rig.advance(SCAN_TIME);
    host.test_unit_ready().check(1, 0x0b, 0x04);
    assert_eq!((status(host), found(host)), ((0, 1, 0), vec![9]));

    let rig = rig.restart();
    assert_eq!(status(rig.first()), (0, 1, 0));
    enable(rig.first(), 0);
    enable(rig.first(), 1);
    let rig = rig.restart();
    assert_eq!(status(rig.first()), (2, 1, 0));
    enable(rig.first(), 0);
    rig.advance(HOUR);
    assert_eq!(status(rig.first()), (0, 1, 0));
}

#[test]
fn a_pre_scan_halts_at_its_time_limit() {
    let rig = Rig::new();
    // A limit of one hour, and an idle time of a minute.
    let change = |page: &mut [u8]| page[5..12].copy_from_slice(&hex("01 00a8 0001 ea60"));
    rig.first().select(0x1c, 1, true, change).good();
    let rig = rig.restart();
    let host = rig.first();
    for _ in 0..71 {
        rig.advance(50 * SECOND);
        assert_eq!(status(host), (2, 0, 0));
    }
    rig.advance(55 * SECOND);
    assert_eq!(status(host), (0, 0, 0));
}

#[test]
fn with_ebackerr_an_unrecovered_error_is_a_warning() {
    for (recoverable, wanted) in [(true, None), (false, Some((6, 0x0b, 0x05)))] {
        let rig = Rig::new();
        let host = rig.first();
        rig.drive.add_bad_blocks(Extent::new(9, 1), recoverable).unwrap();
        host.report_exceptions(0x02, 2, 0, 0);
        control(host, EN_BMS);
        rig.advance(SCAN_TIME);
        assert_eq!(host.test_unit_ready().sense_code(), wanted);
    }
}

#[test]
fn a_scan_reallocates_what_it_recovers() {
    let rig = Rig::new();
    let host = rig.first();
    host.post_errors();
    rig.weaken(7, 1);
    control(host, EN_BMS);
    rig.advance(10 * SECOND);
    assert_eq!((found(host), host.grown_defect_count()), (vec![7], 1));
    host.read(7, 1).good();
}

#[test]
fn a_command_in_the_task_set_keeps_a_scan_waiting() {
    let rig = Rig::new();
    let host = rig.first();
    control(host, EN_BMS);
    let held = host.hold(sassd::Command::new(&block10(0x2f, 0, 0, 1)));
    rig.advance(HOUR);
    assert_eq!(status(host).1, 0);
    held.release().good();
    rig.advance(HOUR);
    assert_eq!(status(host).1, 1);
}
