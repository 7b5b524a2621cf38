//! Unit attention conditions (SSD400S.B §18.1.4, SAM-5 5.14).

use sassd::{Function, Nexus, Port, Setting, Supply};

use super::helpers::*;
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};

fn inject_attentions(fixture: &DriveFixture, codes: &[(u8, u8)]) {
    for &(asc, ascq) in codes {
        fixture.drive.attention(asc, ascq, Some(0), Some(Port::A)).unwrap();
    }
}

#[test]
fn each_of_the_64_nexuses_gets_one_power_on_attention() {
    let fixture = DriveFixture::new();
    for host_number in 0..Nexus::HOSTS {
        for port in [Port::A, Port::B] {
            assert_eq!(
                fixture.initiator_with_attentions(host_number, port).take_attentions(),
                [(0x29, 0x01)]
            );
        }
    }
}

#[test]
fn a_command_that_reports_a_unit_attention_is_not_executed() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_with_attentions(0, Port::A);
    initiator.write(0, &[1; 512]).expect_sense(0x6, 0x29, 0x01);
    assert_eq!(initiator.byte_at(0), 0);
}

#[test]
fn inquiry_and_report_luns_keep_a_unit_attention_and_request_sense_clears_it() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_with_attentions(0, Port::A);
    initiator.receive(&INQUIRY, 36).expect_good();
    initiator.receive(&REPORT_LUNS, 16).expect_good();
    assert_eq!(initiator.request_sense_code(), (0x6, 0x29, 0x01));
    assert_eq!(initiator.request_sense_code(), (0, 0, 0));
    initiator.test_unit_ready().expect_good();
}

#[test]
fn request_sense_returns_pending_sense_before_a_unit_attention() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.read(BLOCKS, 1).expect_sense(0x5, 0x21, 0x00);
    b.edit_mode_page(0x01, 0, false, |_| ()).expect_good();
    assert_eq!(b.request_sense_code(), (0, 0, 0));
    assert_eq!(
        [a.request_sense_code(), a.request_sense_code()],
        [(0x5, 0x21, 0x00), (0x6, 0x2a, 0x01)]
    );
}

#[test]
fn any_later_command_clears_pending_sense() {
    let fixture = DriveFixture::new();
    let [a, ..] = three_initiators(&fixture);
    a.read(BLOCKS, 1).expect_sense(0x5, 0x21, 0x00);
    a.receive(&INQUIRY, 36).expect_good();
    assert_eq!(a.request_sense_code(), (0, 0, 0));
}

#[test]
fn unit_attentions_are_reported_in_order_of_precedence() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    inject_attentions(
        &fixture,
        &[(0x2a, 0x02), (0x2f, 0x01), (0x2a, 0x01), (0x29, 0x03), (0x3f, 0x01)],
    );
    inject_attentions(&fixture, &[(0x2a, 0x00), (0x29, 0x07), (0x2a, 0x02)]);
    let first = [(0x3f, 0x01), (0x29, 0x03), (0x29, 0x07), (0x2f, 0x01)];
    let lowest = [(0x2a, 0x00), (0x2a, 0x02), (0x2a, 0x01)];
    assert_eq!(initiator.take_attentions(), [&first[..], &lowest].concat());
}

#[test]
fn a_reset_attention_replaces_only_reset_attentions_of_lower_precedence() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    inject_attentions(&fixture, &[(0x2a, 0x05), (0x29, 0x07), (0x29, 0x03), (0x29, 0x02)]);
    assert_eq!(initiator.take_attentions(), [(0x29, 0x02), (0x2a, 0x05)]);
}

#[test]
fn a_full_attention_queue_sets_overflow_and_still_accepts_a_reset() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    inject_attentions(&fixture, &(1..=100).map(|ascq| (0x80, ascq)).collect::<Vec<_>>());
    initiator.expect_tmf_complete(Function::LogicalUnitReset);
    // SKSV and OVERFLOW (SPC-6 table 39).
    assert_eq!(initiator.test_unit_ready().expect_sense(0x6, 0x29, 0x03)[15..18], [0x81, 0, 0]);
    assert_eq!(initiator.take_attentions().len(), 63);
}

#[test]
fn a_command_that_changes_the_drive_notifies_every_other_nexus() {
    type Cause = fn(Initiator) -> sassd::Response;
    let causes: [(Cause, (u8, u8)); 6] = [
        (|initiator| initiator.edit_mode_page(0x01, 0, false, |page| page[3] = 9), (0x2a, 0x01)),
        (|initiator| initiator.edit_mode_page(0x01, 0, false, |_| ()), (0x2a, 0x01)),
        (|initiator| initiator.command(&FORMAT_UNIT), (0x28, 0x00)),
        (|initiator| initiator.write_buffer(0x04, 0, &microcode("B220", 4096)), (0x3f, 0x01)),
        (|initiator| initiator.command(&[0x4c, 0x02, 0x40, 0, 0, 0, 0, 0, 0, 0]), (0x2a, 0x02)),
        (
            |initiator| initiator.send(&[0xa4, 0x06, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0], b"id"),
            (0x3f, 0x05),
        ),
    ];
    let fixture = DriveFixture::new();
    let [sender, other, _] = three_initiators(&fixture);
    let other_port = fixture.initiator(0, Port::B);
    for (cause, code) in causes {
        cause(sender).expect_good();
        let attentions = [sender, other, other_port].map(|initiator| initiator.take_attentions());
        assert_eq!(attentions, [vec![], vec![code], vec![code]]);
    }
}

#[test]
fn a_mode_select_that_sets_no_page_raises_no_unit_attention() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.send(&[0x15, 0x10, 0, 0, 4, 0], &[0; 4]).expect_good();
    a.send(&[0x15, 0x10, 0, 0, 12, 0], &[0, 0, 0, 8, 0, 0, 0, 0, 0, 0, 2, 0]).expect_good();
    a.edit_mode_page(0x0a, 0, false, |page| page[3] = 0x20).expect_sense(0x5, 0x26, 0x00);
    assert_eq!(b.take_attentions(), []);
}

#[test]
fn a_predicted_failure_notifies_every_nexus_under_reporting_method_2() {
    let fixture = DriveFixture::new();
    let initiators @ [a, ..] = three_initiators(&fixture);
    a.edit_mode_page(0x1c, 0, false, |page| page[3] = 2).expect_good();
    initiators.iter().for_each(|initiator| drop(initiator.take_attentions()));
    fixture.drive.set(&[Setting::CapacitorFailed(true)]).unwrap();
    assert_eq!(initiators.map(|initiator| initiator.take_attentions()), [[(0x5d, 0x28)]; 3]);
}

#[test]
fn a_predicted_failure_is_reported_directly_after_the_power_on_attention() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.edit_mode_page(0x1c, 0, true, |page| page[3] = 2).expect_good();
    fixture.drive.set(&[Setting::CapacitorFailed(true)]).unwrap();
    fixture.drive.power(Supply::Cycle).unwrap();
    initiator.test_unit_ready().expect_sense(0x6, 0x29, 0x01);
    initiator.test_unit_ready().expect_sense(0x6, 0x5d, 0x28);
    // The power-on self-test fails, because the capacitor has failed.
    initiator.test_unit_ready().expect_sense(0x4, 0x44, 0x00);
    initiator.test_unit_ready().expect_good();
}

#[test]
fn a_new_nexus_gets_only_the_power_on_attention() {
    let fixture = DriveFixture::new();
    let early = fixture.initiator(0, Port::A);
    early.edit_mode_page(0x01, 0, false, |_| ()).expect_good();
    early.expect_tmf_complete(Function::LogicalUnitReset);
    assert_eq!(fixture.initiator_with_attentions(1, Port::A).take_attentions(), [(0x29, 0x01)]);
}

#[test]
fn a_queued_command_reports_a_unit_attention_that_arose_while_it_waited() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    let held = a.submit_held(write(0, 1));
    b.edit_mode_page(0x01, 0, false, |_| ()).expect_good();
    held.release().expect_sense(0x6, 0x2a, 0x01);
}
