//! Health, and the reporting of informational exceptions (§9.2, §16.7.15, §16.10.14).

use sassd::Setting::{self, CapacitorFailed, Reserve, Temperature, Wear};

use super::*;

const EWASC: u8 = 0x10;
const DEXCPT: u8 = 0x08;
const TEST: u8 = 0x04;

fn set(rig: &Rig, setting: Setting) {
    rig.drive.set(&[setting]).unwrap();
}

/// Polls every half second, and returns the polls, counted from zero, that got a report.
fn reports(rig: &Rig, host: Host, polls: u32) -> Vec<u32> {
    let poll = |_: &u32| {
        let reported = !host.test_unit_ready().is_good();
        host.test_unit_ready().good();
        rig.advance(SECOND / 2);
        reported
    };
    (0..polls).filter(poll).collect()
}

/// The code and qualifier in log page 2Fh.
fn logged(host: Host) -> u64 {
    number(&host.log_values(0x2f)[0][..2])
}

#[test]
fn each_cause_has_its_codes_under_each_sense_key() {
    for (setting, codes, unit_error) in [
        (Temperature(71), "0b 01", "a02"),
        (Wear(100), "0b 06", "a06"),
        (Temperature(100), "5d 10", "afe"),
        (CapacitorFailed(true), "5d 28", "a28"),
        (Reserve(10), "5d 53", "a53"),
        (Reserve(2), "5d 54", "a54"),
    ] {
        for (method, key, digit, record) in
            [(5, 0, 1, ""), (4, 1, 2, "ffffffffffff"), (2, 6, 3, "")]
        {
            let rig = Rig::new();
            let host = rig.first();
            host.report_exceptions(EWASC, method, 36_000, 0);
            set(&rig, setting);
            host.test_unit_ready().sense_is(&format!(
                "70 00 0{key} 00000000 18 00000000 {codes} 00 000000 0000 {digit}{unit_error}
                 0000 {record}"
            ));
            assert_eq!(logged(host), number(&hex(codes)));
        }
    }
}

#[test]
fn just_short_of_each_threshold_all_is_well() {
    let rig = Rig::new();
    let host = rig.first();
    host.report_exceptions(EWASC, 4, 0, 0);
    rig.drive.set(&[Temperature(70), Wear(99), Reserve(11)]).unwrap();
    assert_eq!(logged(host), 0);
    assert_eq!(
        host.log_values(0x2f)[1..],
        ["5d536200", "5d545a00", "5d280000", "0b066300"].map(hex)
    );
    assert_eq!(host.log_counters(0x11), [99]);
}

#[test]
fn methods_3_4_and_5_report_on_a_command_that_has_done_its_work() {
    for (method, per, key) in [
        (0, true, None),
        (3, false, None),
        (3, true, Some(1)),
        (4, false, Some(1)),
        (5, false, Some(0)),
    ] {
        let rig = Rig::new();
        let host = rig.first();
        if per {
            host.post_errors();
        }
        host.report_exceptions(EWASC, method, 0, 0);
        set(&rig, Temperature(80));
        // Neither INQUIRY nor a command that fails carries the report.
        host.ask("12 00 00 00ff 00").good();
        host.read(BLOCKS, 1).check(5, 0x21, 0);
        let response = host.write(0, &[1; 512]);
        assert_eq!((response.sense_code(), response.residual), (key.map(|key| (key, 0x0b, 1)), 0));
        assert_eq!(host.read(0, 1).good(), [1; 512]);
    }
}

#[test]
fn method_2_stops_one_command_of_every_initiator() {
    let rig = Rig::new();
    let (host, other) = (rig.first(), rig.second());
    host.report_exceptions(EWASC, 2, 0, 0);
    other.attentions();
    set(&rig, Reserve(10));
    host.write(0, &[1; 512]).check(6, 0x5d, 0x53);
    assert_eq!(host.read(0, 1).good(), [0; 512]);
    assert_eq!(other.attentions(), [(0x5d, 0x53)]);
}

#[test]
fn method_6_reports_only_to_request_sense_and_while_the_cause_holds() {
    let rig = Rig::new();
    let host = rig.first();
    host.report_exceptions(EWASC, 6, 10, 0);
    set(&rig, Temperature(80));
    for _ in 0..2 {
        host.test_unit_ready().good();
        let wanted = "70 00 00 00000000 18 00000000 0b 01 00 000000 0000 1a02";
        same(&host.request_sense(), &padded(wanted, 32));
        rig.advance(SECOND);
    }
    set(&rig, Temperature(40));
    assert_eq!(host.request_sense()[12], 0);
}

#[test]
fn the_interval_and_the_count_pace_what_request_sense_reports() {
    for method in [2, 6] {
        for (tenths, count, wanted) in
            [(0, 5, &[0][..]), (10, 3, &[0, 2, 4]), (15, 0, &[0, 3, 6, 9])]
        {
            let rig = Rig::new();
            let host = rig.first();
            host.report_exceptions(EWASC, method, tenths, count);
            set(&rig, Temperature(80));
            rig.advance(HOUR);
            let poll = |_: &u32| {
                let reported = host.request_sense()[12] == 0x0b;
                rig.advance(SECOND / 2);
                reported
            };
            assert_eq!(Vec::from_iter((0..10).filter(poll)), wanted, "method {method}");
        }
    }
}

#[test]
fn the_interval_and_the_count_pace_the_reports() {
    for method in [2, 4, 5] {
        for (tenths, count, wanted) in
            [(0, 5, &[0][..]), (u32::MAX, 0, &[0]), (10, 3, &[0, 2, 4]), (15, 0, &[0, 3, 6, 9])]
        {
            let rig = Rig::new();
            let host = rig.first();
            host.report_exceptions(EWASC, method, tenths, count);
            set(&rig, Temperature(80));
            assert_eq!(reports(&rig, host, 10), wanted, "method {method}");
        }
    }
}

#[test]
fn the_interval_runs_from_a_report_however_late_that_was() {
    for method in [2, 4] {
        let rig = Rig::new();
        let host = rig.first();
        host.report_exceptions(EWASC, method, 10, 0);
        set(&rig, Temperature(80));
        rig.advance(HOUR);
        assert_eq!(reports(&rig, host, 5), [0, 2, 4], "method {method}");
    }
}

#[test]
fn several_exceptions_share_the_interval_and_take_turns() {
    let rig = Rig::new();
    let host = rig.first();
    host.report_exceptions(EWASC, 4, 10, 0);
    rig.drive.set(&[Temperature(80), CapacitorFailed(true)]).unwrap();
    for (asc, ascq) in [(0x5d, 0x28), (0x0b, 0x01), (0x5d, 0x28), (0x0b, 0x01)] {
        host.test_unit_ready().check(1, asc, ascq);
        host.test_unit_ready().good();
        rig.advance(SECOND);
    }
}

#[test]
fn a_new_interval_applies_to_an_exception_that_already_holds() {
    let rig = Rig::new();
    let host = rig.first();
    host.report_exceptions(EWASC, 4, 0, 0);
    set(&rig, Temperature(80));
    assert_eq!(reports(&rig, host, 4), [0]);
    host.report_exceptions(EWASC, 4, 10, 0);
    assert_eq!(reports(&rig, host, 4), [0, 2]);
}

#[test]
fn the_test_bit_fakes_a_failure_from_the_next_command_or_interval_on() {
    let rig = Rig::new();
    let host = rig.first();
    host.report_exceptions(TEST, 4, 0, 0);
    host.test_unit_ready()
        .sense_is("70 00 01 00000000 18 00000000 5d ff 00 000000 0000 2aff 0000 ffffffffffff");
    assert_eq!(logged(host), 0x5dff);
    host.report_exceptions(0, 4, 0, 0);
    assert_eq!(logged(host), 0);

    host.report_exceptions(TEST, 4, 10, 2);
    assert_eq!(reports(&rig, host, 8), [2, 4]);
    assert_eq!(host.log_page(0x37)[31..33], [0, 0]);
}

#[test]
fn ewasc_gates_the_temperature_warning_and_dexcpt_the_rest() {
    for flags in [0, EWASC, DEXCPT, EWASC | DEXCPT] {
        let (warns, predicts) = (flags & EWASC != 0, flags & DEXCPT == 0);
        // In SPC-4, EWASC gates every warning.
        for (make, wear) in [(Rig::new as fn() -> Rig, predicts), (Rig::standard, warns)] {
            for (setting, wanted) in
                [(Temperature(80), warns), (Wear(100), wear), (Reserve(5), predicts)]
            {
                let rig = make();
                let host = rig.first();
                host.report_exceptions(flags, 4, 0, 0);
                set(&rig, setting);
                assert_eq!(!host.test_unit_ready().is_good(), wanted, "{flags:x} {setting:?}");
            }
        }
    }
}

#[test]
fn dexcpt_silences_background_errors() {
    const EBACKERR: u8 = 0x02;
    for (flags, wanted) in [(EBACKERR, Some((1, 0x0b, 0x03))), (EBACKERR | DEXCPT, None)] {
        let rig = Rig::new();
        let host = rig.first();
        host.report_exceptions(flags, 4, 0, 0);
        rig.spoil(0, 1);
        host.ask("1d 20 00 0000 00").good();
        rig.advance(HOUR);
        assert_eq!(host.test_unit_ready().sense_code(), wanted);
    }
}

#[test]
fn the_temperature_threshold_is_that_of_mode_page_00() {
    let rig = Rig::new();
    let host = rig.first();
    host.report_exceptions(EWASC, 4, 0, 0);
    set(&rig, Temperature(50));
    host.select(0x00, 0, false, |page| page[9] = 45).good();
    host.test_unit_ready().check(1, 0x0b, 0x01);
    set(&rig, Temperature(41));
    same(&host.log_values(0x2f)[0], &hex("00 00 29 2d 32 000000"));
    assert_eq!((host.log_counters(0x0d), host.log_page(0x37)[28]), (vec![41, 70], 50));

    // A warning comes anew each time.
    set(&rig, Temperature(46));
    host.test_unit_ready().check(1, 0x0b, 0x01);
}

#[test]
fn a_trip_is_remembered_for_the_life_of_the_drive() {
    let rig = Rig::new();
    rig.drive.set(&[Reserve(1), CapacitorFailed(true), Wear(255), Temperature(80)]).unwrap();
    let rig = rig.restart();
    let host = rig.first();
    assert_eq!(
        host.log_values(0x2f)[1..],
        ["5d536e01", "5d546501", "5d286401", "0b06ff01"].map(hex)
    );
    assert_eq!((logged(host), host.log_counters(0x0d)[0]), (0x5d54, 80));
    // Three predictions, of the medium and of the hardware. Warnings do not count.
    assert_eq!(host.log_page(0x37)[31..33], [3, 0xc0]);

    rig.drive.set(&[Reserve(100), CapacitorFailed(false), Wear(0), Temperature(30)]).unwrap();
    host.ask("4c 02 40 00 000000 0000 00").good();
    assert_eq!(
        host.log_values(0x2f)[1..],
        ["5d530001", "5d540001", "5d280001", "0b060001"].map(hex)
    );
    assert_eq!((logged(host), &host.log_page(0x37)[31..33]), (0, &[3, 0][..]));
}

#[test]
fn a_drive_without_spares_can_only_be_read() {
    let rig = Rig::new();
    rig.first().write(0, &[1; 512]).good();
    set(&rig, Reserve(0));
    let rig = rig.restart();
    let host = rig.first();
    let writes = [0x2a, 0x2e, 0x41].map(|opcode| block10(opcode, 0, 0, 1));
    for cdb in writes.into_iter().chain([block10(0x3f, 0x40, 0, 0), hex("04")]) {
        assert_eq!(host.send(&cdb, &[0; 512]).check(4, 0x44, 0)[20..22], [0xf6, 0x27]);
    }
    host.tell("07 00 000000 00", "0000 0004 00000000").good();
    assert_eq!(host.read(0, 1).good(), [1; 512]); // WP.
    assert_eq!(host.ask("1a 08 18 00 04 00").good()[2], 0x90);

    set(&rig, Reserve(50));
    host.write(0, &[2; 512]).good();
}

#[test]
fn retiring_blocks_uses_up_the_reserve() {
    let rig = Rig::new();
    let host = rig.first();
    host.report_exceptions(0, 4, 0, 0);
    set(&rig, Reserve(11));
    rig.spoil(0, 1);
    host.write(0, &[1; 512]).check(1, 0x5d, 0x53);
    assert_eq!(host.read(0, 1).good(), [1; 512]);
}

#[test]
fn broken_hardware_shows_in_the_firmware_page() {
    for (setting, reason) in [(Reserve(0), 0xf627), (CapacitorFailed(true), 0xf140)] {
        let rig = Rig::new();
        set(&rig, setting);
        let page = rig.first().vital_page(0x03);
        assert_eq!((page[171], number(&page[180..184])), (0, reason));
    }
}

#[test]
fn an_exception_that_comes_again_counts_again() {
    let rig = Rig::new();
    let host = rig.first();
    for count in 1..=2 {
        set(&rig, CapacitorFailed(true));
        assert_eq!(host.log_page(0x37)[31..33], [count, 0x40]);
        set(&rig, CapacitorFailed(false));
        host.ask("4c 02 40 00 000000 0000 00").good();
    }
}

#[test]
fn a_self_test_and_a_scan_each_have_their_warning() {
    const EBACKERR: u8 = 0x02;
    // SBC-4 6.5.8 has the interval not apply to them.
    for (rig, pause) in [(Rig::new(), HOUR), (Rig::standard(), Duration::ZERO)] {
        let host = rig.first();
        host.report_exceptions(EBACKERR, 4, 10, 1);
        rig.spoil(0, 1);
        host.select(0x1c, 1, false, |page| page[4] = 0x01).good();
        host.ask("1d 20 00 0000 00").good();
        rig.advance(HOUR);
        let first = host.test_unit_ready().sense_code();
        rig.advance(pause);
        let mut both = [first, host.test_unit_ready().sense_code()];
        both.sort_unstable();
        assert_eq!(both, [Some((1, 0x0b, 0x03)), Some((1, 0x0b, 0x05))]);
    }
}
