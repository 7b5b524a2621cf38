//! Task attributes and the statuses of a full task set (SAM-5 5.3, clause 8).

use sassd::Attribute::{HeadOfQueue, Ordered, Simple};
use sassd::{Command, Status};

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
