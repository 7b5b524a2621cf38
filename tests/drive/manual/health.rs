//! Health, and the reporting of informational exceptions (§9.2, §16.7.15, §16.10.14).

use sassd::Setting::{self, CapacitorFailed, Reserve, Temperature, Wear};

use super::*;

// The flags in byte 2 of the Informational Exceptions Control mode page (1Ch).
const EWASC: u8 = 0x10;
const DEXCPT: u8 = 0x08;
const TEST: u8 = 0x04;

fn set(fixture: &DriveFixture, setting: Setting) {
    fixture.drive.set(&[setting]).unwrap();
}

/// Sends TEST UNIT READY every half second, and returns the indexes of the polls that reported an exception.
fn polls_with_a_report(fixture: &DriveFixture, initiator: Initiator, polls: u32) -> Vec<u32> {
    let poll = |_: &u32| {
        let reported = !initiator.test_unit_ready().is_good();
        initiator.test_unit_ready().expect_good();
        fixture.advance(SECOND / 2);
        reported
    };
    (0..polls).filter(poll).collect()
}

/// Returns the ASC and ASCQ in log page 2Fh.
fn logged_exception(initiator: Initiator) -> u64 {
    be_uint(&initiator.log_values(0x2f)[0][..2])
}

#[test]
fn each_exception_has_its_sense_data_under_each_reporting_method() {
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
            let fixture = DriveFixture::new();
            let initiator = fixture.initiator_a();
            initiator.set_exception_control(EWASC, method, 36_000, 0);
            set(&fixture, setting);
            initiator.test_unit_ready().expect_sense_bytes(&format!(
                "70 00 0{key} 00000000 18 00000000 {codes} 00 000000 0000 {digit}{unit_error}
                 0000 {record}"
            ));
            assert_eq!(logged_exception(initiator), be_uint(&hex(codes)));
        }
    }
}

#[test]
fn no_exception_is_logged_just_below_each_threshold() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.set_exception_control(EWASC, 4, 0, 0);
    fixture.drive.set(&[Temperature(70), Wear(99), Reserve(11)]).unwrap();
    assert_eq!(logged_exception(initiator), 0);
    assert_eq!(
        initiator.log_values(0x2f)[1..],
        ["5d536200", "5d545a00", "5d280000", "0b066300"].map(hex)
    );
    assert_eq!(initiator.log_counters(0x11), [99]);
}

#[test]
fn methods_3_4_and_5_report_after_the_command_has_been_executed() {
    for (method, per, key) in [
        (0, true, None),
        (3, false, None),
        (3, true, Some(1)),
        (4, false, Some(1)),
        (5, false, Some(0)),
    ] {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator_a();
        if per {
            initiator.enable_per();
        }
        initiator.set_exception_control(EWASC, method, 0, 0);
        set(&fixture, Temperature(80));
        // Neither INQUIRY nor a command that fails carries the report.
        initiator.receive_hex("12 00 00 00ff 00").expect_good();
        initiator.read(BLOCKS, 1).expect_sense(5, 0x21, 0);
        let response = initiator.write(0, &[1; 512]);
        assert_eq!((response.sense_code(), response.residual), (key.map(|key| (key, 0x0b, 1)), 0));
        assert_eq!(initiator.read(0, 1).expect_good(), [1; 512]);
    }
}

#[test]
fn method_2_gives_every_initiator_one_unit_attention() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    initiator.set_exception_control(EWASC, 2, 0, 0);
    other.take_attentions();
    set(&fixture, Reserve(10));
    initiator.write(0, &[1; 512]).expect_sense(6, 0x5d, 0x53);
    assert_eq!(initiator.read(0, 1).expect_good(), [0; 512]);
    assert_eq!(other.take_attentions(), [(0x5d, 0x53)]);
}

#[test]
fn method_6_reports_only_to_request_sense_and_while_the_cause_holds() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.set_exception_control(EWASC, 6, 10, 0);
    set(&fixture, Temperature(80));
    for _ in 0..2 {
        initiator.test_unit_ready().expect_good();
        let wanted = "70 00 00 00000000 18 00000000 0b 01 00 000000 0000 1a02";
        assert_bytes_eq(&initiator.request_sense(), &hex_padded(wanted, 32));
        fixture.advance(SECOND);
    }
    set(&fixture, Temperature(40));
    assert_eq!(initiator.request_sense()[12], 0);
}

#[test]
fn the_interval_and_the_report_count_limit_reports_through_request_sense() {
    for method in [2, 6] {
        for (tenths, count, wanted) in
            [(0, 5, &[0][..]), (10, 3, &[0, 2, 4]), (15, 0, &[0, 3, 6, 9])]
        {
            let fixture = DriveFixture::new();
            let initiator = fixture.initiator_a();
            initiator.set_exception_control(EWASC, method, tenths, count);
            set(&fixture, Temperature(80));
            fixture.advance(HOUR);
            let poll = |_: &u32| {
                let reported = initiator.request_sense()[12] == 0x0b;
                fixture.advance(SECOND / 2);
                reported
            };
            assert_eq!(Vec::from_iter((0..10).filter(poll)), wanted, "method {method}");
        }
    }
}

#[test]
fn the_interval_and_the_report_count_limit_reports() {
    for method in [2, 4, 5] {
        for (tenths, count, wanted) in
            [(0, 5, &[0][..]), (u32::MAX, 0, &[0]), (10, 3, &[0, 2, 4]), (15, 0, &[0, 3, 6, 9])]
        {
            let fixture = DriveFixture::new();
            let initiator = fixture.initiator_a();
            initiator.set_exception_control(EWASC, method, tenths, count);
            set(&fixture, Temperature(80));
            assert_eq!(polls_with_a_report(&fixture, initiator, 10), wanted, "method {method}");
        }
    }
}

#[test]
fn the_interval_starts_when_a_report_is_delivered() {
    for method in [2, 4] {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator_a();
        initiator.set_exception_control(EWASC, method, 10, 0);
        set(&fixture, Temperature(80));
        fixture.advance(HOUR);
        assert_eq!(polls_with_a_report(&fixture, initiator, 5), [0, 2, 4], "method {method}");
    }
}

#[test]
fn several_exceptions_share_the_interval_and_take_turns() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.set_exception_control(EWASC, 4, 10, 0);
    fixture.drive.set(&[Temperature(80), CapacitorFailed(true)]).unwrap();
    for (asc, ascq) in [(0x5d, 0x28), (0x0b, 0x01), (0x5d, 0x28), (0x0b, 0x01)] {
        initiator.test_unit_ready().expect_sense(1, asc, ascq);
        initiator.test_unit_ready().expect_good();
        fixture.advance(SECOND);
    }
}

#[test]
fn a_new_interval_applies_to_an_exception_that_already_holds() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.set_exception_control(EWASC, 4, 0, 0);
    set(&fixture, Temperature(80));
    assert_eq!(polls_with_a_report(&fixture, initiator, 4), [0]);
    initiator.set_exception_control(EWASC, 4, 10, 0);
    assert_eq!(polls_with_a_report(&fixture, initiator, 4), [0, 2]);
}

#[test]
fn the_test_bit_reports_a_false_failure_at_the_next_command_or_after_the_interval() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.set_exception_control(TEST, 4, 0, 0);
    initiator.test_unit_ready().expect_sense_bytes(
        "70 00 01 00000000 18 00000000 5d ff 00 000000 0000 2aff 0000 ffffffffffff",
    );
    assert_eq!(logged_exception(initiator), 0x5dff);
    initiator.set_exception_control(0, 4, 0, 0);
    assert_eq!(logged_exception(initiator), 0);

    initiator.set_exception_control(TEST, 4, 10, 2);
    assert_eq!(polls_with_a_report(&fixture, initiator, 8), [2, 4]);
    assert_eq!(initiator.log_page(0x37)[31..33], [0, 0]);
}

#[test]
fn ewasc_gates_the_temperature_warning_and_dexcpt_the_rest() {
    for flags in [0, EWASC, DEXCPT, EWASC | DEXCPT] {
        let (warns, predicts) = (flags & EWASC != 0, flags & DEXCPT == 0);
        // In SPC-4, EWASC gates every warning.
        for (make, wear) in
            [(DriveFixture::new as fn() -> DriveFixture, predicts), (DriveFixture::standard, warns)]
        {
            for (setting, wanted) in
                [(Temperature(80), warns), (Wear(100), wear), (Reserve(5), predicts)]
            {
                let fixture = make();
                let initiator = fixture.initiator_a();
                initiator.set_exception_control(flags, 4, 0, 0);
                set(&fixture, setting);
                assert_eq!(!initiator.test_unit_ready().is_good(), wanted, "{flags:x} {setting:?}");
            }
        }
    }
}

#[test]
fn dexcpt_silences_background_errors() {
    const EBACKERR: u8 = 0x02;
    for (flags, wanted) in [(EBACKERR, Some((1, 0x0b, 0x03))), (EBACKERR | DEXCPT, None)] {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator_a();
        initiator.set_exception_control(flags, 4, 0, 0);
        fixture.add_unrecoverable_blocks(0, 1);
        initiator.receive_hex("1d 20 00 0000 00").expect_good();
        fixture.advance(HOUR);
        assert_eq!(initiator.test_unit_ready().sense_code(), wanted);
    }
}

#[test]
fn the_temperature_threshold_is_that_of_mode_page_00() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.set_exception_control(EWASC, 4, 0, 0);
    set(&fixture, Temperature(50));
    initiator.edit_mode_page(0x00, 0, false, |page| page[9] = 45).expect_good();
    initiator.test_unit_ready().expect_sense(1, 0x0b, 0x01);
    set(&fixture, Temperature(41));
    assert_bytes_eq(&initiator.log_values(0x2f)[0], &hex("00 00 29 2d 32 000000"));
    assert_eq!((initiator.log_counters(0x0d), initiator.log_page(0x37)[28]), (vec![41, 70], 50));

    // The warning is reported again each time the temperature crosses the threshold.
    set(&fixture, Temperature(46));
    initiator.test_unit_ready().expect_sense(1, 0x0b, 0x01);
}

#[test]
fn a_smart_trip_stays_logged_after_a_restart_and_a_log_select() {
    let fixture = DriveFixture::new();
    fixture.drive.set(&[Reserve(1), CapacitorFailed(true), Wear(255), Temperature(80)]).unwrap();
    let fixture = fixture.restart();
    let initiator = fixture.initiator_a();
    assert_eq!(
        initiator.log_values(0x2f)[1..],
        ["5d536e01", "5d546501", "5d286401", "0b06ff01"].map(hex)
    );
    assert_eq!((logged_exception(initiator), initiator.log_counters(0x0d)[0]), (0x5d54, 80));
    // Three failure predictions, for the medium and for the hardware. Warnings do not count.
    assert_eq!(initiator.log_page(0x37)[31..33], [3, 0xc0]);

    fixture.drive.set(&[Reserve(100), CapacitorFailed(false), Wear(0), Temperature(30)]).unwrap();
    initiator.receive_hex("4c 02 40 00 000000 0000 00").expect_good();
    assert_eq!(
        initiator.log_values(0x2f)[1..],
        ["5d530001", "5d540001", "5d280001", "0b060001"].map(hex)
    );
    assert_eq!((logged_exception(initiator), &initiator.log_page(0x37)[31..33]), (0, &[3, 0][..]));
}

#[test]
fn a_drive_without_spares_can_only_be_read() {
    let fixture = DriveFixture::new();
    fixture.initiator_a().write(0, &[1; 512]).expect_good();
    set(&fixture, Reserve(0));
    let fixture = fixture.restart();
    let initiator = fixture.initiator_a();
    let writes = [0x2a, 0x2e, 0x41].map(|opcode| block10(opcode, 0, 0, 1));
    for cdb in writes.into_iter().chain([block10(0x3f, 0x40, 0, 0), hex("04")]) {
        assert_eq!(initiator.send(&cdb, &[0; 512]).expect_sense(4, 0x44, 0)[20..22], [0xf6, 0x27]);
    }
    initiator.send_hex("07 00 000000 00", "0000 0004 00000000").expect_good();
    assert_eq!(initiator.read(0, 1).expect_good(), [1; 512]);
    // WP is set in the mode parameter header.
    assert_eq!(initiator.receive_hex("1a 08 18 00 04 00").expect_good()[2], 0x90);

    set(&fixture, Reserve(50));
    initiator.write(0, &[2; 512]).expect_good();
}

#[test]
fn reallocating_a_block_lowers_the_reserve_and_can_predict_a_failure() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.set_exception_control(0, 4, 0, 0);
    set(&fixture, Reserve(11));
    fixture.add_unrecoverable_blocks(0, 1);
    initiator.write(0, &[1; 512]).expect_sense(1, 0x5d, 0x53);
    assert_eq!(initiator.read(0, 1).expect_good(), [1; 512]);
}

#[test]
fn broken_hardware_shows_in_the_firmware_page() {
    for (setting, reason) in [(Reserve(0), 0xf627), (CapacitorFailed(true), 0xf140)] {
        let fixture = DriveFixture::new();
        set(&fixture, setting);
        let page = fixture.initiator_a().vpd_page(0x03);
        assert_eq!((page[171], be_uint(&page[180..184])), (0, reason));
    }
}

#[test]
fn a_recurring_exception_is_counted_each_time() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for count in 1..=2 {
        set(&fixture, CapacitorFailed(true));
        assert_eq!(initiator.log_page(0x37)[31..33], [count, 0x40]);
        set(&fixture, CapacitorFailed(false));
        initiator.receive_hex("4c 02 40 00 000000 0000 00").expect_good();
    }
}

#[test]
fn a_self_test_and_a_scan_each_have_their_warning() {
    const EBACKERR: u8 = 0x02;
    // In `standard`, the interval timer does not apply to these warnings (SBC-4 6.5.8).
    for (fixture, pause) in
        [(DriveFixture::new(), HOUR), (DriveFixture::standard(), Duration::ZERO)]
    {
        let initiator = fixture.initiator_a();
        initiator.set_exception_control(EBACKERR, 4, 10, 1);
        fixture.add_unrecoverable_blocks(0, 1);
        initiator.edit_mode_page(0x1c, 1, false, |page| page[4] = 0x01).expect_good();
        initiator.receive_hex("1d 20 00 0000 00").expect_good();
        fixture.advance(HOUR);
        let first = initiator.test_unit_ready().sense_code();
        fixture.advance(pause);
        let mut both = [first, initiator.test_unit_ready().sense_code()];
        both.sort_unstable();
        assert_eq!(both, [Some((1, 0x0b, 0x03)), Some((1, 0x0b, 0x05))]);
    }
}
