//! Becoming ready, stopping and the degraded modes (SSD400S.B §16.42, §18.1.5, §18.1.8).

use sassd::{BringUp, Command, Function, Port, Response, Setting, Supply};

use super::helpers::*;
use crate::fixture::{DriveFixture, Expect, Initiator};

const START_IMMEDIATELY: [u8; 6] = [0x1b, 1, 0, 0, 1, 0];

fn drive_with_timing() -> DriveFixture {
    DriveFixture::with_options(|_, open| open.drive_timing = true)
}

fn serial_number_page(initiator: Initiator) -> Response {
    initiator.receive(&[0x12, 1, 0x80, 0, 20, 0], 20)
}

/// Asserts the responses that all the degraded modes of tables 207 to 210 have in common.
#[track_caller]
fn assert_degraded(initiator: Initiator, code @ (key, asc, ascq): (u8, u8, u8)) {
    initiator.receive(&INQUIRY, 36).expect_good();
    initiator.receive(&REPORT_LUNS, 16).expect_good();
    assert_eq!(initiator.request_sense_code(), code);
    initiator.test_unit_ready().expect_sense(key, asc, ascq);
    initiator.read(0, 1).expect_sense(key, asc, ascq);
    initiator.prin(0).expect_sense(key, asc, ascq);
    initiator.receive(&[0x1a, 0, 0x3f, 0, 4, 0], 4).expect_sense(key, asc, ascq);
    initiator.command(&FORMAT_UNIT).expect_sense(key, asc, ascq);
}

fn set_bring_up(fixture: &DriveFixture, bring_up: BringUp) {
    fixture.drive.set(&[Setting::BringUp(bring_up)]).unwrap();
}

fn fail_to_start(fixture: &DriveFixture, failure: BringUp) -> Initiator<'_> {
    set_bring_up(fixture, failure);
    fixture.drive.power(Supply::Cycle).unwrap();
    fixture.initiator(0, Port::A)
}

#[test]
fn the_drive_becomes_ready_by_itself_after_power_on() {
    let fixture = drive_with_timing();
    fixture.drive.spinup_notify(false);
    let initiator = fixture.initiator_with_attentions(0, Port::A);
    initiator.test_unit_ready().expect_sense(0x6, 0x29, 0x01);
    assert_degraded(initiator, (0x2, 0x04, 0x01));
    serial_number_page(initiator).expect_sense(0x5, 0x24, 0x00);
    initiator.command(&STOP).expect_sense(0x2, 0x04, 0x01);

    fixture.advance(MINUTE);
    initiator.read(0, 1).expect_good();
    serial_number_page(initiator).expect_good();
}

#[test]
fn every_start_waits_until_the_drive_is_ready() {
    let fixture = drive_with_timing();
    let initiators @ [a, ..] = three_initiators(&fixture);
    let starts = initiators.map(|initiator| {
        let start = initiator.submit(Command::new(&START));
        fixture.advance(100 * MILLISECOND);
        start
    });
    a.command(&START_IMMEDIATELY).expect_good();
    a.test_unit_ready().expect_sense(0x2, 0x04, 0x01);
    assert!(!starts.iter().any(|start| start.is_done()));

    fixture.advance(MINUTE);
    assert!(starts.into_iter().all(|start| start.expect_done().is_good()));
}

#[test]
fn a_start_with_immed_answers_before_the_drive_is_ready() {
    let fixture = drive_with_timing();
    fixture.advance(MINUTE);
    let initiator = fixture.initiator(0, Port::A);
    initiator.command(&STOP).expect_good();
    initiator.command(&START_IMMEDIATELY).expect_good();
    initiator.test_unit_ready().expect_sense(0x2, 0x04, 0x01);
    fixture.advance(MINUTE);
    initiator.test_unit_ready().expect_good();
}

#[test]
fn a_stop_applies_to_every_nexus_until_a_start() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.write(0, &[7; 512]).expect_good();
    a.command(&START).expect_good();
    a.command(&STOP).expect_good();
    a.command(&STOP).expect_good();
    assert_degraded(b, (0x2, 0x04, 0x02));
    serial_number_page(b).expect_good();

    b.command(&START).expect_good();
    assert_eq!(a.byte_at(0), 7);
}

#[test]
fn the_power_condition_fields_are_ignored() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.command(&[0x1b, 0, 0, 0x01, 0x20, 0]).expect_good();
    initiator.test_unit_ready().expect_sense(0x2, 0x04, 0x02);
    initiator.command(&[0x1b, 0, 0, 0x01, 0x31, 0]).expect_good();
    assert_eq!(initiator.request_sense_code(), (0, 0, 0));
    initiator.read(0, 1).expect_good();
}

#[test]
fn leaving_the_stopped_state_takes_a_spinup_notify() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    fixture.drive.spinup_notify(false);
    initiator.command(&START).expect_good();
    initiator.command(&STOP).expect_good();
    initiator.command(&START_IMMEDIATELY).expect_good();
    fixture.advance(MINUTE);
    assert_degraded(initiator, (0x2, 0x04, 0x11));
    initiator.command(&START).expect_sense(0x2, 0x04, 0x11);

    fixture.drive.spinup_notify(true);
    initiator.test_unit_ready().expect_good();
}

#[test]
fn a_spinup_notify_alone_starts_nothing() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    fixture.drive.spinup_notify(false);
    initiator.command(&STOP).expect_good();
    initiator.command(&START_IMMEDIATELY).expect_good();
    initiator.command(&STOP).expect_good();
    fixture.drive.spinup_notify(true);
    initiator.test_unit_ready().expect_sense(0x2, 0x04, 0x02);
}

#[test]
fn a_context_load_failure_lasts_until_a_start_succeeds() {
    let fixture = DriveFixture::new();
    let initiator = fail_to_start(&fixture, BringUp::ContextLoadFailure);
    initiator.command(&STOP).expect_good();
    assert_degraded(initiator, (0x4, 0x44, 0x00));
    serial_number_page(initiator).expect_sense(0x5, 0x24, 0x00);
    initiator.write_buffer(0x05, 0, &microcode("B220", 4096)).expect_sense(0x4, 0x44, 0x00);
    initiator.command(&START).expect_sense(0x4, 0x44, 0x00);

    set_bring_up(&fixture, BringUp::Ok);
    initiator.test_unit_ready().expect_sense(0x4, 0x44, 0x00);
    initiator.command(&START).expect_good();
    initiator.read(0, 1).expect_good();
}

#[test]
fn a_self_configuration_failure_lasts_until_microcode_is_saved() {
    let fixture = DriveFixture::new();
    let initiator = fail_to_start(&fixture, BringUp::SelfConfigurationFailure);
    assert_degraded(initiator, (0x4, 0x40, 0x80));
    serial_number_page(initiator).expect_sense(0x5, 0x24, 0x00);
    initiator.command(&STOP).expect_sense(0x4, 0x40, 0x80);
    initiator.command(&START).expect_sense(0x4, 0x40, 0x80);
    initiator.write_buffer(0x04, 0, &microcode("B220", 4096)).expect_sense(0x4, 0x40, 0x80);

    initiator.write_buffer(0x05, 0, &microcode("B220", 4096)).expect_good();
    assert_eq!(initiator.take_attentions(), [(0x29, 0x01)]);
    initiator.read(0, 1).expect_good();
}

#[test]
fn starting_a_stopped_drive_can_fail_with_either_bring_up_failure() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.command(&STOP).expect_good();
    set_bring_up(&fixture, BringUp::ContextLoadFailure);
    initiator.command(&START).expect_sense(0x4, 0x44, 0x00);
    set_bring_up(&fixture, BringUp::SelfConfigurationFailure);
    initiator.command(&START).expect_sense(0x4, 0x40, 0x80);
}

#[test]
fn a_format_refuses_commands_and_shows_its_progress() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.begin_format();
    assert_degraded(b, (0x2, 0x04, 0x04));
    b.command(&START).expect_sense(0x2, 0x04, 0x04);
    let before = b.request_sense();
    fixture.advance(SECOND);
    let after = b.request_sense();
    assert_eq!([before[15], after[15]], [0x80; 2]);
    assert!(be_uint(&after[16..18]) > be_uint(&before[16..18]));

    fixture.advance(MINUTE);
    a.read(0, 1).expect_good();
}

#[test]
fn an_unfinished_format_degrades_the_drive_until_the_next_format() {
    let fixture = DriveFixture::new();
    fixture.initiator(0, Port::A).begin_format();
    let fixture = fixture.restart();
    let initiator = fixture.initiator(0, Port::A);
    serial_number_page(initiator).expect_good();
    assert_eq!(initiator.request_sense_code(), (0x2, 0x31, 0x00));
    initiator.test_unit_ready().expect_sense(0x2, 0x31, 0x00);
    initiator.read(0, 1).expect_sense(0x3, 0x31, 0x00);
    initiator.prin(0).expect_sense(0x3, 0x31, 0x00);
    initiator.command(&START).expect_sense(0x3, 0x31, 0x00);

    initiator.command(&FORMAT_UNIT).expect_good();
    initiator.read(0, 1).expect_good();
}

#[test]
fn fdd_hides_an_unfinished_format_from_test_unit_ready_alone() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.edit_mode_page(0x00, 0, true, |page| page[5] |= 0x10).expect_good();
    initiator.begin_format();
    initiator.expect_tmf_complete(Function::LogicalUnitReset);
    initiator.take_attentions();
    initiator.test_unit_ready().expect_good();
    initiator.read(0, 1).expect_sense(0x3, 0x31, 0x00);
}

#[test]
fn a_format_with_immed_that_fails_leaves_its_sender_a_deferred_error() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.begin_format();
    fixture.drive.set(&[Setting::Reserve(0)]).unwrap();
    fixture.advance(MINUTE);
    b.test_unit_ready().expect_sense(0x2, 0x31, 0x00);
    a.receive(&INQUIRY, 36).expect_good();
    assert_eq!(a.test_unit_ready().expect_sense(0x2, 0x31, 0x01)[0], 0x71);
    assert_eq!(a.test_unit_ready().expect_sense(0x2, 0x31, 0x00)[0], 0x70);
}
