//! Unit attention conditions (SSD400S.B §18.1.4, SAM-5 5.14).

use sassd::{Function, Nexus, Port, Setting, Supply};

use super::bench::*;
use crate::rig::{BLOCKS, Expect, Host, Rig};

fn stage(rig: &Rig, codes: &[(u8, u8)]) {
    for &(asc, ascq) in codes {
        rig.drive.attention(asc, ascq, Some(0), Some(Port::A)).unwrap();
    }
}

#[test]
fn each_of_the_64_nexuses_hears_of_the_power_on_once() {
    let rig = Rig::new();
    for host in 0..Nexus::HOSTS {
        for port in [Port::A, Port::B] {
            assert_eq!(rig.path(host, port).attentions(), [(0x29, 0x01)]);
        }
    }
}

#[test]
fn a_command_that_reports_a_condition_is_not_carried_out() {
    let rig = Rig::new();
    let host = rig.path(0, Port::A);
    host.write(0, &[1; 512]).check(0x6, 0x29, 0x01);
    assert_eq!(host.byte_at(0), 0);
}

#[test]
fn inquiry_and_report_luns_leave_a_condition_and_request_sense_takes_it() {
    let rig = Rig::new();
    let host = rig.path(0, Port::A);
    host.receive(&INQUIRY, 36).good();
    host.receive(&REPORT_LUNS, 16).good();
    assert_eq!(host.polled(), (0x6, 0x29, 0x01));
    assert_eq!(host.polled(), (0, 0, 0));
    host.test_unit_ready().good();
}

#[test]
fn request_sense_returns_pending_sense_before_a_condition() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    a.read(BLOCKS, 1).check(0x5, 0x21, 0x00);
    b.select(0x01, 0, false, |_| ()).good();
    assert_eq!(b.polled(), (0, 0, 0));
    assert_eq!([a.polled(), a.polled()], [(0x5, 0x21, 0x00), (0x6, 0x2a, 0x01)]);
}

#[test]
fn any_later_command_clears_pending_sense() {
    let rig = Rig::new();
    let [a, ..] = three_hosts(&rig);
    a.read(BLOCKS, 1).check(0x5, 0x21, 0x00);
    a.receive(&INQUIRY, 36).good();
    assert_eq!(a.polled(), (0, 0, 0));
}

#[test]
fn conditions_are_reported_by_precedence() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    stage(&rig, &[(0x2a, 0x02), (0x2f, 0x01), (0x2a, 0x01), (0x29, 0x03), (0x3f, 0x01)]);
    stage(&rig, &[(0x2a, 0x00), (0x29, 0x07), (0x2a, 0x02)]);
    let first = [(0x3f, 0x01), (0x29, 0x03), (0x29, 0x07), (0x2f, 0x01)];
    let lowest = [(0x2a, 0x00), (0x2a, 0x02), (0x2a, 0x01)];
    assert_eq!(host.attentions(), [&first[..], &lowest].concat());
}

#[test]
fn a_reset_replaces_lesser_resets_and_nothing_else() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    stage(&rig, &[(0x2a, 0x05), (0x29, 0x07), (0x29, 0x03), (0x29, 0x02)]);
    assert_eq!(host.attentions(), [(0x29, 0x02), (0x2a, 0x05)]);
}

#[test]
fn a_queue_that_overflows_says_so_and_still_takes_a_reset() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    stage(&rig, &(1..=100).map(|ascq| (0x80, ascq)).collect::<Vec<_>>());
    host.complete(Function::LogicalUnitReset);
    // SKSV and OVERFLOW (SPC-6 table 39).
    assert_eq!(host.test_unit_ready().check(0x6, 0x29, 0x03)[15..18], [0x81, 0, 0]);
    assert_eq!(host.attentions().len(), 63);
}

#[test]
fn a_command_that_changes_the_drive_tells_every_other_nexus() {
    type Cause = fn(Host) -> sassd::Response;
    let causes: [(Cause, (u8, u8)); 6] = [
        (|host| host.select(0x01, 0, false, |page| page[3] = 9), (0x2a, 0x01)),
        (|host| host.select(0x01, 0, false, |_| ()), (0x2a, 0x01)),
        (|host| host.command(&FORMAT_UNIT), (0x28, 0x00)),
        (|host| host.download(0x04, 0, &microcode("B220", 4096)), (0x3f, 0x01)),
        (|host| host.command(&[0x4c, 0x02, 0x40, 0, 0, 0, 0, 0, 0, 0]), (0x2a, 0x02)),
        (|host| host.send(&[0xa4, 0x06, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0], b"id"), (0x3f, 0x05)),
    ];
    let rig = Rig::new();
    let [sender, other, _] = three_hosts(&rig);
    let other_port = rig.host(0, Port::B);
    for (cause, code) in causes {
        cause(sender).good();
        let heard = [sender, other, other_port].map(|host| host.attentions());
        assert_eq!(heard, [vec![], vec![code], vec![code]]);
    }
}

#[test]
fn a_mode_select_that_sets_no_page_tells_no_one() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    a.send(&[0x15, 0x10, 0, 0, 4, 0], &[0; 4]).good();
    a.send(&[0x15, 0x10, 0, 0, 12, 0], &[0, 0, 0, 8, 0, 0, 0, 0, 0, 0, 2, 0]).good();
    a.select(0x0a, 0, false, |page| page[3] = 0x20).check(0x5, 0x26, 0x00);
    assert_eq!(b.attentions(), []);
}

#[test]
fn a_predicted_failure_tells_every_nexus_under_reporting_method_2() {
    let rig = Rig::new();
    let hosts @ [a, ..] = three_hosts(&rig);
    a.select(0x1c, 0, false, |page| page[3] = 2).good();
    hosts.iter().for_each(|host| drop(host.attentions()));
    rig.drive.set(&[Setting::CapacitorFailed(true)]).unwrap();
    assert_eq!(hosts.map(|host| host.attentions()), [[(0x5d, 0x28)]; 3]);
}

#[test]
fn a_predicted_failure_follows_the_power_on_with_no_command_between() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.select(0x1c, 0, true, |page| page[3] = 2).good();
    rig.drive.set(&[Setting::CapacitorFailed(true)]).unwrap();
    rig.drive.power(Supply::Cycle).unwrap();
    host.test_unit_ready().check(0x6, 0x29, 0x01);
    host.test_unit_ready().check(0x6, 0x5d, 0x28);
    // The power on diagnostics.
    host.test_unit_ready().check(0x4, 0x44, 0x00);
    host.test_unit_ready().good();
}

#[test]
fn a_nexus_that_comes_later_hears_only_of_the_power_on() {
    let rig = Rig::new();
    let early = rig.host(0, Port::A);
    early.select(0x01, 0, false, |_| ()).good();
    early.complete(Function::LogicalUnitReset);
    assert_eq!(rig.path(1, Port::A).attentions(), [(0x29, 0x01)]);
}

#[test]
fn a_queued_command_meets_a_condition_that_arose_while_it_waited() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    let held = a.hold(write(0, 1));
    b.select(0x01, 0, false, |_| ()).good();
    held.release().check(0x6, 0x2a, 0x01);
}
