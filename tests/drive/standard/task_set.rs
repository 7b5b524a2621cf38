//! Task attributes, the statuses of a full task set, and a task set for each nexus (SAM-5 5.3, clause 8).

use sassd::Attribute::{HeadOfQueue, Ordered, Simple};
use sassd::{Command, Function, Outcome, Status};

use super::standard_with_options;
use crate::cdb::TEST_UNIT_READY;
use crate::fixture::{DriveFixture, Expect};
use crate::states::helpers::*;

/// The commands that `ssd400s` never queues. The `standard` personality queues them like any other.
fn priority_commands() -> [Command; 4] {
    [
        Command::new(&TEST_UNIT_READY),
        Command::new(&[0x03, 0, 0, 0, 32, 0]).data_in(32),
        Command::new(&INQUIRY).data_in(36),
        Command::new(&REPORT_LUNS).data_in(16),
    ]
}

#[test]
fn priority_commands_obey_task_attributes() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    for command in priority_commands() {
        for (older, newer, waits) in [
            (Simple, Simple, false),
            (Simple, Ordered, true),
            (Ordered, Simple, true),
            (Ordered, HeadOfQueue, false),
        ] {
            for (first, second) in [(read(0), command.clone()), (command.clone(), read(0))] {
                let held = a.submit_held(first.attribute(older));
                let pending = b.submit(second.attribute(newer));
                assert_eq!(pending.is_done(), !waits, "{newer:?} after {older:?}");
                held.release().expect_good();
                pending.expect_done().expect_good();
            }
        }
    }
}

#[test]
fn a_format_with_head_of_queue_passes_older_commands() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    let older = a.submit_held(read(0));
    let _format = b.submit(Command::new(&FORMAT_UNIT).attribute(HeadOfQueue));
    older.release().expect_sense(0x2, 0x04, 0x04);
}

#[test]
fn an_ordered_start_holds_newer_commands_until_the_drive_is_ready() {
    let fixture = standard_with_options(|_, options| options.drive_timing = true);
    fixture.advance(MINUTE);
    let [a, b, _] = three_initiators(&fixture);
    a.command(&STOP).expect_good();
    let start = a.submit(Command::new(&START).attribute(Ordered));
    fixture.advance(MILLISECOND);
    b.execute(read(0)).expect_good();
    start.expect_done().expect_good();
}

#[test]
fn behind_a_queued_format_a_nexus_without_commands_gets_busy() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    let _older = a.submit_held(read(0));
    let _format = a.submit(Command::new(&FORMAT_UNIT));
    a.execute_immediate(read(0)).expect_status(Status::TaskSetFull);
    b.execute_immediate(read(0)).expect_status(Status::Busy);
}

/// Sets TST to 001b, which gives each nexus its own task set, and returns three initiators.
fn with_separate_task_sets(fixture: &DriveFixture) -> [crate::fixture::Initiator<'_>; 3] {
    fixture.initiator(0, sassd::Port::A).set_control_bits(2, 0x20);
    three_initiators(fixture)
}

#[test]
fn with_separate_task_sets_ordering_and_clearing_affect_only_one_nexus() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = with_separate_task_sets(&fixture);
    let held = a.submit_held(write(0, 1).attribute(Ordered));
    let behind = a.submit(read(9));
    b.execute_immediate(read(9).attribute(Ordered)).expect_good();
    b.expect_tmf_complete(Function::ClearTaskSet);
    // QERR 01b.
    b.set_control_bits(3, 0x02);
    b.command(&[0xff]).expect_sense(0x5, 0x20, 0x00);
    assert!(!held.is_done() && !behind.is_done());
    a.expect_tmf_complete(Function::ClearTaskSet);
    assert_eq!([held.outcome(), behind.expect_done().outcome], [Outcome::Aborted; 2]);
    b.edit_mode_page(0x0a, 0, false, |page| page[2] = 0x40).expect_sense(0x5, 0x26, 0x00);
}

#[test]
fn each_task_set_has_an_auto_contingent_allegiance_of_its_own() {
    let fixture = DriveFixture::standard();
    let [a, b, c] = with_separate_task_sets(&fixture);
    for initiator in [a, b] {
        initiator.command(&[0, 0, 0x01, 0, 0, 0x04]).expect_sense(0x5, 0x24, 0x00);
        initiator.execute_immediate(read(0)).expect_status(Status::AcaActive);
        c.execute_immediate(read(0)).expect_good();
    }
    c.expect_tmf_complete(Function::ClearAca);
    a.expect_tmf_complete(Function::ClearAca);
    a.execute_immediate(read(0)).expect_good();
    b.execute_immediate(read(0)).expect_status(Status::AcaActive);
}

#[test]
fn a_fault_rule_adds_its_status_qualifier_only_to_the_command_that_it_fails() {
    use sassd::{Effect, Fault};
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, sassd::Port::A);
    let once = |effect| {
        let mut fault = Fault::new(effect);
        (fault.count, fault.status_qualifier) = (Some(1), Some(0x400a));
        fixture.drive.add_fault(fault)
    };
    for effect in [Effect::Busy, Effect::TaskSetFull, Effect::Sense { key: 2, asc: 4, ascq: 1 }] {
        once(effect).unwrap();
        assert_eq!([(); 2].map(|()| initiator.read(0, 1).status_qualifier), [0x400a, 0]);
    }
    assert!(once(Effect::Hang).is_err());
}
