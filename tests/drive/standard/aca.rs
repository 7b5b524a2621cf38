//! Auto contingent allegiance (SAM-5 5.9) and TAS (SAM-5 5.6).

use sassd::Attribute::{Aca, HeadOfQueue};
use sassd::Status::{AcaActive, Busy, TaskAborted};
use sassd::{Command, Function, FunctionResponse, Link, Outcome, Port, Supply};

use crate::cdb::hex;
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

/// TEST UNIT READY with the NACA bit set in its CONTROL byte.
const TEST_WITH_NACA: [u8; 6] = [0, 0, 0, 0, 0, 0x04];

/// A TEST UNIT READY with a reserved bit set, which ends with CHECK CONDITION.
fn invalid_command(naca: bool) -> Command {
    Command::new(&[0, 0, 0x01, 0, 0, u8::from(naca) << 2])
}

#[track_caller]
fn establish_aca(initiator: Initiator) {
    initiator.execute_immediate(invalid_command(true)).expect_sense(0x5, 0x24, 0x00);
}

/// Whether another nexus has an ACA condition, which makes the commands of `bystander` get BUSY.
fn is_aca_active(bystander: Initiator) -> bool {
    bystander.receive(&INQUIRY, 36).outcome == Outcome::Status(Busy)
}

#[test]
fn aca_needs_both_naca_and_a_check_condition() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    // CACAS says that the drive supports CLEAR ACA.
    assert_eq!(a.receive(&hex("a3 0d 00000000 00000004"), 4).expect_good()[0] & 0x20, 0x20);
    a.command(&TEST_WITH_NACA).expect_good();
    a.execute(invalid_command(false)).expect_sense(0x5, 0x24, 0x00);
    a.execute(read(0).attribute(Aca)).expect_sense(0x5, 0x49, 0x00);
    a.expect_tmf_complete(Function::ClearAca);
    assert!(!is_aca_active(b));
    establish_aca(a);
    assert!(is_aca_active(b));
}

#[test]
fn new_commands_get_the_statuses_of_sam5_tables_51_and_52() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    let _queued = a.submit_held(read(0).tag(1));
    establish_aca(a);
    for command in [read(0), read(0).tag(1), read(0).attribute(HeadOfQueue), invalid_command(false)]
    {
        a.execute_immediate(command).expect_status(AcaActive);
    }
    b.execute_immediate(read(0)).expect_status(Busy);
    b.execute_immediate(read(0).attribute(Aca)).expect_status(AcaActive);
    b.command(&TEST_WITH_NACA).expect_status(AcaActive);

    let recovery = a.submit_held(write(9, 1).attribute(Aca));
    a.execute_immediate(read(9).attribute(Aca)).expect_status(AcaActive);
    recovery.release().expect_good();
    assert_eq!(a.execute_immediate(read(9).attribute(Aca)).expect_good(), [1; 512]);
    assert!(is_aca_active(b));
}

#[test]
fn tmf_only_refuses_even_commands_with_the_aca_attribute() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_control_bits(2, 0x10);
    establish_aca(initiator);
    initiator.execute_immediate(read(0).attribute(Aca)).expect_status(AcaActive);
    initiator.expect_tmf_complete(Function::ClearAca);
    initiator.execute_immediate(read(0)).expect_good();
}

#[test]
fn queued_commands_wait_until_the_faulted_nexus_clears_aca() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    let blocked = [a.submit_delayed(write(0, 1), SECOND), b.submit_delayed(write(1, 1), SECOND)];
    establish_aca(a);
    fixture.advance(MINUTE);
    let recovery = a.submit_held(read(5).attribute(Aca));
    assert_eq!(b.send_tmf(Function::ClearAca), FunctionResponse::Rejected);
    assert!(!blocked.iter().any(|command| command.is_done()));

    a.expect_tmf_complete(Function::ClearAca);
    assert_eq!(recovery.outcome(), Outcome::Aborted);
    assert!(blocked.into_iter().all(|command| command.expect_done().is_good()));
}

#[test]
fn a_running_command_does_not_complete_during_aca() {
    let ways_to_clear: [fn(Initiator); 3] = [
        |initiator| initiator.expect_tmf_complete(Function::ClearAca),
        |initiator| initiator.expect_tmf_complete(Function::NexusReset),
        |initiator| drop(initiator.execute_immediate(invalid_command(false).attribute(Aca))),
    ];
    for clear_aca in ways_to_clear {
        let fixture = DriveFixture::standard();
        let [a, b, _] = three_initiators(&fixture);
        let format = b.submit(Command::new(&FORMAT_UNIT));
        a.command(&TEST_WITH_NACA).expect_sense(0x2, 0x04, 0x04);
        fixture.advance(MINUTE);
        assert!(!format.is_done());
        clear_aca(a);
        format.expect_done().expect_good();
    }
}

#[test]
fn qerr_aborts_the_commands_that_aca_would_block() {
    let fixture = DriveFixture::standard();
    fixture.initiator(0, Port::A).set_control_bits(3, 0b01 << 1);
    let [a, b, _] = three_initiators(&fixture);
    let queued = b.submit_held(write(0, 1));
    establish_aca(a);
    assert_eq!(queued.outcome(), Outcome::Aborted);
    assert!(is_aca_active(b));
}

#[test]
fn only_the_events_in_the_standard_clear_aca() {
    type Event = fn(Initiator, Initiator);
    let cases: [(Event, bool); 11] = [
        (|faulted, _| faulted.expect_tmf_complete(Function::NexusReset), true),
        (|_, other| other.expect_tmf_complete(Function::LogicalUnitReset), true),
        (|initiator, _| initiator.drive.link(Port::B, None, Link::Reset).unwrap(), true),
        (|initiator, _| initiator.drive.power(Supply::Cycle).unwrap(), true),
        (|faulted, _| drop(faulted.execute_immediate(invalid_command(false).attribute(Aca))), true),
        (|_, other| drop(other.prout(PREEMPT_AND_ABORT, 1, 0xb, 0xa, 0).expect_good()), true),
        (|_, other| drop(other.prout(PREEMPT_AND_ABORT, 1, 0xb, 0xb, 0).expect_good()), false),
        (|faulted, _| drop(faulted.execute_immediate(invalid_command(true).attribute(Aca))), false),
        (|_, other| other.expect_tmf_complete(Function::NexusReset), false),
        (|faulted, _| faulted.expect_tmf_complete(Function::ClearTaskSet), false),
        (|initiator, _| initiator.drive.power(Supply::LossExpected).unwrap(), false),
    ];
    for (index, (event, clears)) in cases.into_iter().enumerate() {
        let fixture = DriveFixture::standard();
        let [a, b, c] = three_initiators(&fixture);
        a.register(0xa);
        b.register(0xb);
        establish_aca(a);
        event(a, b);
        assert_eq!(is_aca_active(c), !clears, "case {index}");
    }
}

#[test]
fn with_tas_another_nexus_gets_a_status_in_place_of_a_unit_attention() {
    let causes: [(fn(Initiator), _, _); 4] = [
        (|initiator| initiator.expect_tmf_complete(Function::ClearTaskSet), Outcome::Aborted, None),
        (|initiator| drop(initiator.read(BLOCKS, 1)), Outcome::Aborted, None),
        (
            |initiator| initiator.expect_tmf_complete(Function::LogicalUnitReset),
            Outcome::Reset,
            Some((0x29, 0x03)),
        ),
        (
            |initiator| drop(initiator.prout(PREEMPT_AND_ABORT, 1, 0xa, 0xa, 0).expect_good()),
            Outcome::Aborted,
            Some((0x2a, 0x05)),
        ),
    ];
    for (cause, own_outcome, attention) in causes {
        let fixture = DriveFixture::standard();
        // TAS, and QErr 01b for the read that fails.
        let change = |page: &mut [u8]| (page[3], page[5]) = (0x02, 0x40);
        fixture.initiator(0, Port::A).edit_mode_page(0x0a, 0, false, change).expect_good();
        let [a, b, _] = three_initiators(&fixture);
        a.register(0xa);
        b.register(0xa);
        let (own, other) = (a.submit_held(write(0, 1)), b.submit_held(write(1, 1)));
        cause(a);
        assert_eq!([own.outcome(), other.outcome()], [own_outcome, Outcome::Status(TaskAborted)]);
        assert_eq!(b.take_attentions(), Vec::from_iter(attention));
    }
}

#[test]
fn a_hard_reset_gives_no_status_even_with_tas() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_control_bits(5, 0x40);
    let held = initiator.submit_held(write(0, 1));
    fixture.drive.link(Port::B, None, Link::Reset).unwrap();
    assert_eq!(held.outcome(), Outcome::Reset);
}
