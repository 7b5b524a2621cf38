//! Becoming ready, stopping and the degraded modes (SSD400S.B §16.42, §18.1.5, §18.1.8).

use sassd::{BringUp, Command, Function, Port, Response, Setting, Supply};

use super::bench::*;
use crate::rig::{Expect, Host, Rig};

const START_IMMEDIATELY: [u8; 6] = [0x1b, 1, 0, 0, 1, 0];

fn timed() -> Rig {
    Rig::with(|_, open| open.drive_timing = true)
}

fn vital_data(host: Host) -> Response {
    host.receive(&[0x12, 1, 0x80, 0, 20, 0], 20)
}

/// What tables 207 to 210 have in common.
#[track_caller]
fn assert_degraded(host: Host, code @ (key, asc, ascq): (u8, u8, u8)) {
    host.receive(&INQUIRY, 36).good();
    host.receive(&REPORT_LUNS, 16).good();
    assert_eq!(host.polled(), code);
    host.test_unit_ready().check(key, asc, ascq);
    host.read(0, 1).check(key, asc, ascq);
    host.prin(0).check(key, asc, ascq);
    host.receive(&[0x1a, 0, 0x3f, 0, 4, 0], 4).check(key, asc, ascq);
    host.command(&FORMAT_UNIT).check(key, asc, ascq);
}

fn set_bring_up(rig: &Rig, bring_up: BringUp) {
    rig.drive.set(&[Setting::BringUp(bring_up)]).unwrap();
}

fn fail_to_start(rig: &Rig, failure: BringUp) -> Host<'_> {
    set_bring_up(rig, failure);
    rig.drive.power(Supply::Cycle).unwrap();
    rig.host(0, Port::A)
}

#[test]
fn the_drive_becomes_ready_by_itself_after_power_on() {
    let rig = timed();
    rig.drive.spinup_notify(false);
    let host = rig.path(0, Port::A);
    host.test_unit_ready().check(0x6, 0x29, 0x01);
    assert_degraded(host, (0x2, 0x04, 0x01));
    vital_data(host).check(0x5, 0x24, 0x00);
    host.command(&STOP).check(0x2, 0x04, 0x01);

    rig.advance(MINUTE);
    host.read(0, 1).good();
    vital_data(host).good();
}

#[test]
fn every_start_waits_until_the_drive_is_ready() {
    let rig = timed();
    let hosts @ [a, ..] = three_hosts(&rig);
    let starts = hosts.map(|host| {
        let start = host.submit(Command::new(&START));
        rig.advance(100 * MILLISECOND);
        start
    });
    a.command(&START_IMMEDIATELY).good();
    a.test_unit_ready().check(0x2, 0x04, 0x01);
    assert!(!starts.iter().any(|start| start.is_done()));

    rig.advance(MINUTE);
    assert!(starts.into_iter().all(|start| start.ended().is_good()));
}

#[test]
fn a_start_with_immed_answers_before_the_drive_is_ready() {
    let rig = timed();
    rig.advance(MINUTE);
    let host = rig.host(0, Port::A);
    host.command(&STOP).good();
    host.command(&START_IMMEDIATELY).good();
    host.test_unit_ready().check(0x2, 0x04, 0x01);
    rig.advance(MINUTE);
    host.test_unit_ready().good();
}

#[test]
fn a_stop_holds_for_every_nexus_until_a_start() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    a.write(0, &[7; 512]).good();
    a.command(&START).good();
    a.command(&STOP).good();
    a.command(&STOP).good();
    assert_degraded(b, (0x2, 0x04, 0x02));
    vital_data(b).good();

    b.command(&START).good();
    assert_eq!(a.byte_at(0), 7);
}

#[test]
fn the_power_condition_fields_are_ignored() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.command(&[0x1b, 0, 0, 0x01, 0x20, 0]).good();
    host.test_unit_ready().check(0x2, 0x04, 0x02);
    host.command(&[0x1b, 0, 0, 0x01, 0x31, 0]).good();
    assert_eq!(host.polled(), (0, 0, 0));
    host.read(0, 1).good();
}

#[test]
fn leaving_the_stopped_state_takes_a_spinup_notify() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    rig.drive.spinup_notify(false);
    host.command(&START).good();
    host.command(&STOP).good();
    host.command(&START_IMMEDIATELY).good();
    rig.advance(MINUTE);
    assert_degraded(host, (0x2, 0x04, 0x11));
    host.command(&START).check(0x2, 0x04, 0x11);

    rig.drive.spinup_notify(true);
    host.test_unit_ready().good();
}

#[test]
fn a_spinup_notify_alone_starts_nothing() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    rig.drive.spinup_notify(false);
    host.command(&STOP).good();
    host.command(&START_IMMEDIATELY).good();
    host.command(&STOP).good();
    rig.drive.spinup_notify(true);
    host.test_unit_ready().check(0x2, 0x04, 0x02);
}

#[test]
fn a_context_load_failure_lasts_until_a_start_succeeds() {
    let rig = Rig::new();
    let host = fail_to_start(&rig, BringUp::ContextLoadFailure);
    host.command(&STOP).good();
    assert_degraded(host, (0x4, 0x44, 0x00));
    vital_data(host).check(0x5, 0x24, 0x00);
    host.download(0x05, 0, &microcode("B220", 4096)).check(0x4, 0x44, 0x00);
    host.command(&START).check(0x4, 0x44, 0x00);

    set_bring_up(&rig, BringUp::Ok);
    host.test_unit_ready().check(0x4, 0x44, 0x00);
    host.command(&START).good();
    host.read(0, 1).good();
}

#[test]
fn a_self_configuration_failure_lasts_until_microcode_is_saved() {
    let rig = Rig::new();
    let host = fail_to_start(&rig, BringUp::SelfConfigurationFailure);
    assert_degraded(host, (0x4, 0x40, 0x80));
    vital_data(host).check(0x5, 0x24, 0x00);
    host.command(&STOP).check(0x4, 0x40, 0x80);
    host.command(&START).check(0x4, 0x40, 0x80);
    host.download(0x04, 0, &microcode("B220", 4096)).check(0x4, 0x40, 0x80);

    host.download(0x05, 0, &microcode("B220", 4096)).good();
    assert_eq!(host.attentions(), [(0x29, 0x01)]);
    host.read(0, 1).good();
}

#[test]
fn the_start_of_a_stopped_drive_can_fail_either_way() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.command(&STOP).good();
    set_bring_up(&rig, BringUp::ContextLoadFailure);
    host.command(&START).check(0x4, 0x44, 0x00);
    set_bring_up(&rig, BringUp::SelfConfigurationFailure);
    host.command(&START).check(0x4, 0x40, 0x80);
}

#[test]
fn a_format_refuses_commands_and_shows_its_progress() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    a.begin_format();
    assert_degraded(b, (0x2, 0x04, 0x04));
    b.command(&START).check(0x2, 0x04, 0x04);
    let before = b.request_sense();
    rig.advance(SECOND);
    let after = b.request_sense();
    assert_eq!([before[15], after[15]], [0x80; 2]);
    assert!(number(&after[16..18]) > number(&before[16..18]));

    rig.advance(MINUTE);
    a.read(0, 1).good();
}

#[test]
fn an_unfinished_format_degrades_the_drive_until_the_next() {
    let rig = Rig::new();
    rig.host(0, Port::A).begin_format();
    let rig = rig.restart();
    let host = rig.host(0, Port::A);
    vital_data(host).good();
    assert_eq!(host.polled(), (0x2, 0x31, 0x00));
    host.test_unit_ready().check(0x2, 0x31, 0x00);
    host.read(0, 1).check(0x3, 0x31, 0x00);
    host.prin(0).check(0x3, 0x31, 0x00);
    host.command(&START).check(0x3, 0x31, 0x00);

    host.command(&FORMAT_UNIT).good();
    host.read(0, 1).good();
}

#[test]
fn fdd_hides_an_unfinished_format_from_test_unit_ready_alone() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.select(0x00, 0, true, |page| page[5] |= 0x10).good();
    host.begin_format();
    host.complete(Function::LogicalUnitReset);
    host.attentions();
    host.test_unit_ready().good();
    host.read(0, 1).check(0x3, 0x31, 0x00);
}

#[test]
fn a_format_with_immed_that_fails_leaves_its_sender_a_deferred_error() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    a.begin_format();
    rig.drive.set(&[Setting::Reserve(0)]).unwrap();
    rig.advance(MINUTE);
    b.test_unit_ready().check(0x2, 0x31, 0x00);
    a.receive(&INQUIRY, 36).good();
    assert_eq!(a.test_unit_ready().check(0x2, 0x31, 0x01)[0], 0x71);
    assert_eq!(a.test_unit_ready().check(0x2, 0x31, 0x00)[0], 0x70);
}
