//! Auto contingent allegiance (SAM-5 5.9) and TAS (SAM-5 5.6).

use sassd::Attribute::{Aca, HeadOfQueue};
use sassd::Status::{AcaActive, Busy, TaskAborted};
use sassd::{Command, Function, FunctionResponse, Link, Outcome, Port, Supply};

use crate::cdb::hex;
use crate::rig::{BLOCKS, Expect, Host, Rig};
use crate::states::bench::*;

const TEST_WITH_NACA: [u8; 6] = [0, 0, 0, 0, 0, 0x04];

fn failing(naca: bool) -> Command {
    Command::new(&[0, 0, 0x01, 0, 0, u8::from(naca) << 2])
}

#[track_caller]
fn establish(host: Host) {
    host.at_once(failing(true)).check(0x5, 0x24, 0x00);
}

fn is_in_effect(bystander: Host) -> bool {
    bystander.receive(&INQUIRY, 36).outcome == Outcome::Status(Busy)
}

#[test]
fn it_takes_both_naca_and_a_check_condition() {
    let rig = Rig::standard();
    let [a, b, _] = three_hosts(&rig);
    // CACAS.
    assert_eq!(a.receive(&hex("a3 0d 00000000 00000004"), 4).good()[0] & 0x20, 0x20);
    a.command(&TEST_WITH_NACA).good();
    a.execute(failing(false)).check(0x5, 0x24, 0x00);
    a.execute(read(0).attribute(Aca)).check(0x5, 0x49, 0x00);
    a.complete(Function::ClearAca);
    assert!(!is_in_effect(b));
    establish(a);
    assert!(is_in_effect(b));
}

#[test]
fn new_commands_meet_the_statuses_of_tables_51_and_52() {
    let rig = Rig::standard();
    let [a, b, _] = three_hosts(&rig);
    let _queued = a.hold(read(0).tag(1));
    establish(a);
    for command in [read(0), read(0).tag(1), read(0).attribute(HeadOfQueue), failing(false)] {
        a.at_once(command).status(AcaActive);
    }
    b.at_once(read(0)).status(Busy);
    b.at_once(read(0).attribute(Aca)).status(AcaActive);
    b.command(&TEST_WITH_NACA).status(AcaActive);

    let recovery = a.hold(write(9, 1).attribute(Aca));
    a.at_once(read(9).attribute(Aca)).status(AcaActive);
    recovery.release().good();
    assert_eq!(a.at_once(read(9).attribute(Aca)).good(), [1; 512]);
    assert!(is_in_effect(b));
}

#[test]
fn tmf_only_bars_even_the_aca_attribute() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.set_control(2, 0x10);
    establish(host);
    host.at_once(read(0).attribute(Aca)).status(AcaActive);
    host.complete(Function::ClearAca);
    host.at_once(read(0)).good();
}

#[test]
fn queued_commands_wait_until_the_faulted_nexus_clears_it() {
    let rig = Rig::standard();
    let [a, b, _] = three_hosts(&rig);
    let blocked = [a.delay(write(0, 1), SECOND), b.delay(write(1, 1), SECOND)];
    establish(a);
    rig.advance(MINUTE);
    let recovery = a.hold(read(5).attribute(Aca));
    assert_eq!(b.function(Function::ClearAca), FunctionResponse::Rejected);
    assert!(!blocked.iter().any(|command| command.is_done()));

    a.complete(Function::ClearAca);
    assert_eq!(recovery.outcome(), Outcome::Aborted);
    assert!(blocked.into_iter().all(|command| command.ended().is_good()));
}

#[test]
fn a_command_that_has_started_does_not_end_meanwhile() {
    let endings: [fn(Host); 3] = [
        |host| host.complete(Function::ClearAca),
        |host| host.complete(Function::NexusReset),
        |host| drop(host.at_once(failing(false).attribute(Aca))),
    ];
    for end in endings {
        let rig = Rig::standard();
        let [a, b, _] = three_hosts(&rig);
        let format = b.submit(Command::new(&FORMAT_UNIT));
        a.command(&TEST_WITH_NACA).check(0x2, 0x04, 0x04);
        rig.advance(MINUTE);
        assert!(!format.is_done());
        end(a);
        format.ended().good();
    }
}

#[test]
fn qerr_aborts_what_it_would_block() {
    let rig = Rig::standard();
    rig.host(0, Port::A).set_control(3, 0b01 << 1);
    let [a, b, _] = three_hosts(&rig);
    let queued = b.hold(write(0, 1));
    establish(a);
    assert_eq!(queued.outcome(), Outcome::Aborted);
    assert!(is_in_effect(b));
}

#[test]
fn only_the_events_of_the_standard_clear_it() {
    type Event = fn(Host, Host);
    let cases: [(Event, bool); 11] = [
        (|faulted, _| faulted.complete(Function::NexusReset), true),
        (|_, other| other.complete(Function::LogicalUnitReset), true),
        (|host, _| host.drive.link(Port::B, None, Link::Reset).unwrap(), true),
        (|host, _| host.drive.power(Supply::Cycle).unwrap(), true),
        (|faulted, _| drop(faulted.at_once(failing(false).attribute(Aca))), true),
        (|_, other| drop(other.prout(PREEMPT_AND_ABORT, 1, 0xb, 0xa, 0).good()), true),
        (|_, other| drop(other.prout(PREEMPT_AND_ABORT, 1, 0xb, 0xb, 0).good()), false),
        (|faulted, _| drop(faulted.at_once(failing(true).attribute(Aca))), false),
        (|_, other| other.complete(Function::NexusReset), false),
        (|faulted, _| faulted.complete(Function::ClearTaskSet), false),
        (|host, _| host.drive.power(Supply::LossExpected).unwrap(), false),
    ];
    for (index, (event, clears)) in cases.into_iter().enumerate() {
        let rig = Rig::standard();
        let [a, b, c] = three_hosts(&rig);
        a.register(0xa);
        b.register(0xb);
        establish(a);
        event(a, b);
        assert_eq!(is_in_effect(c), !clears, "case {index}");
    }
}

#[test]
fn with_tas_another_nexus_gets_a_status_in_place_of_a_unit_attention() {
    let causes: [(fn(Host), _, _); 4] = [
        (|host| host.complete(Function::ClearTaskSet), Outcome::Aborted, None),
        (|host| drop(host.read(BLOCKS, 1)), Outcome::Aborted, None),
        (|host| host.complete(Function::LogicalUnitReset), Outcome::Reset, Some((0x29, 0x03))),
        (
            |host| drop(host.prout(PREEMPT_AND_ABORT, 1, 0xa, 0xa, 0).good()),
            Outcome::Aborted,
            Some((0x2a, 0x05)),
        ),
    ];
    for (cause, own_outcome, heard) in causes {
        let rig = Rig::standard();
        // TAS, and QErr 01b for the read that fails.
        let change = |page: &mut [u8]| (page[3], page[5]) = (0x02, 0x40);
        rig.host(0, Port::A).select(0x0a, 0, false, change).good();
        let [a, b, _] = three_hosts(&rig);
        a.register(0xa);
        b.register(0xa);
        let (own, other) = (a.hold(write(0, 1)), b.hold(write(1, 1)));
        cause(a);
        assert_eq!([own.outcome(), other.outcome()], [own_outcome, Outcome::Status(TaskAborted)]);
        assert_eq!(b.attentions(), Vec::from_iter(heard));
    }
}

#[test]
fn a_hard_reset_gives_no_status_even_with_tas() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.set_control(5, 0x40);
    let held = host.hold(write(0, 1));
    rig.drive.link(Port::B, None, Link::Reset).unwrap();
    assert_eq!(held.outcome(), Outcome::Reset);
}
