//! Task attributes, the statuses of a full task set, and a task set for each nexus (SAM-5 5.3, clause 8).

use sassd::Attribute::{HeadOfQueue, Ordered, Simple};
use sassd::{Command, Function, Outcome, Status};

use super::standard_with;
use crate::cdb::TEST_UNIT_READY;
use crate::rig::{Expect, Rig};
use crate::states::bench::*;

fn priority_commands() -> [Command; 4] {
    [
        Command::new(&TEST_UNIT_READY),
        Command::new(&[0x03, 0, 0, 0, 32, 0]).data_in(32),
        Command::new(&INQUIRY).data_in(36),
        Command::new(&REPORT_LUNS).data_in(16),
    ]
}

#[test]
fn the_commands_that_the_manual_never_queues_heed_the_attributes() {
    let rig = Rig::standard();
    let [a, b, _] = three_hosts(&rig);
    for command in priority_commands() {
        for (older, newer, waits) in [
            (Simple, Simple, false),
            (Simple, Ordered, true),
            (Ordered, Simple, true),
            (Ordered, HeadOfQueue, false),
        ] {
            for (first, second) in [(read(0), command.clone()), (command.clone(), read(0))] {
                let held = a.hold(first.attribute(older));
                let pending = b.submit(second.attribute(newer));
                assert_eq!(pending.is_done(), !waits, "{newer:?} after {older:?}");
                held.release().good();
                pending.ended().good();
            }
        }
    }
}

#[test]
fn a_format_can_head_the_queue() {
    let rig = Rig::standard();
    let [a, b, _] = three_hosts(&rig);
    let older = a.hold(read(0));
    let _format = b.submit(Command::new(&FORMAT_UNIT).attribute(HeadOfQueue));
    older.release().check(0x2, 0x04, 0x04);
}

#[test]
fn an_ordered_start_holds_newer_commands_until_the_drive_is_ready() {
    let rig = standard_with(|_, options| options.drive_timing = true);
    rig.advance(MINUTE);
    let [a, b, _] = three_hosts(&rig);
    a.command(&STOP).good();
    let start = a.submit(Command::new(&START).attribute(Ordered));
    rig.advance(MILLISECOND);
    b.execute(read(0)).good();
    start.ended().good();
}

#[test]
fn a_closed_queue_is_busy_for_a_nexus_that_has_no_command_in_it() {
    let rig = Rig::standard();
    let [a, b, _] = three_hosts(&rig);
    let _older = a.hold(read(0));
    let _format = a.submit(Command::new(&FORMAT_UNIT));
    a.at_once(read(0)).status(Status::TaskSetFull);
    b.at_once(read(0)).status(Status::Busy);
}

/// TST 001b.
fn separate(rig: &Rig) -> [crate::rig::Host<'_>; 3] {
    rig.host(0, sassd::Port::A).set_control(2, 0x20);
    three_hosts(rig)
}

#[test]
fn in_task_sets_of_their_own_nexuses_order_and_clear_only_their_own_commands() {
    let rig = Rig::standard();
    let [a, b, _] = separate(&rig);
    let held = a.hold(write(0, 1).attribute(Ordered));
    let behind = a.submit(read(9));
    b.at_once(read(9).attribute(Ordered)).good();
    b.complete(Function::ClearTaskSet);
    // QERR 01b.
    b.set_control(3, 0x02);
    b.command(&[0xff]).check(0x5, 0x20, 0x00);
    assert!(!held.is_done() && !behind.is_done());
    a.complete(Function::ClearTaskSet);
    assert_eq!([held.outcome(), behind.ended().outcome], [Outcome::Aborted; 2]);
    b.select(0x0a, 0, false, |page| page[2] = 0x40).check(0x5, 0x26, 0x00);
}

#[test]
fn each_task_set_has_an_auto_contingent_allegiance_of_its_own() {
    let rig = Rig::standard();
    let [a, b, c] = separate(&rig);
    for host in [a, b] {
        host.command(&[0, 0, 0x01, 0, 0, 0x04]).check(0x5, 0x24, 0x00);
        host.at_once(read(0)).status(Status::AcaActive);
        c.at_once(read(0)).good();
    }
    c.complete(Function::ClearAca);
    a.complete(Function::ClearAca);
    a.at_once(read(0)).good();
    b.at_once(read(0)).status(Status::AcaActive);
}

#[test]
fn a_fault_sends_its_status_qualifier_with_its_status_and_with_no_other() {
    use sassd::{Effect, Fault};
    let rig = Rig::standard();
    let host = rig.host(0, sassd::Port::A);
    let once = |effect| {
        let mut fault = Fault::new(effect);
        (fault.count, fault.status_qualifier) = (Some(1), Some(0x400a));
        rig.drive.add_fault(fault)
    };
    for effect in [Effect::Busy, Effect::TaskSetFull, Effect::Sense { key: 2, asc: 4, ascq: 1 }] {
        once(effect).unwrap();
        assert_eq!([(); 2].map(|()| host.read(0, 1).status_qualifier), [0x400a, 0]);
    }
    assert!(once(Effect::Hang).is_err());
}
