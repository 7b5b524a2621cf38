//! Task management functions (SSD400S.B §15.6.2, SAM-5 clause 7).

use sassd::Function::{
    AbortTask, AbortTaskSet, ClearAca, ClearTaskSet, LogicalUnitReset, NexusReset,
    QueryAsynchronousEvent, QueryTask, QueryTaskSet,
};
use sassd::FunctionResponse::{Complete, Rejected, Succeeded, Unreachable};
use sassd::Outcome::{Aborted, Reset};
use sassd::{Attribute, Command, Link, Port, Setting, Supply};

use super::helpers::*;
use crate::fixture::{DriveFixture, Expect};

#[test]
fn each_function_aborts_the_right_commands_and_notifies_the_right_nexuses() {
    // Each case has the function, the outcomes of three held commands (the sender's tags 1 and 2, and another
    // initiator's tag 1), and the unit attentions of the sender, that initiator and an idle initiator.
    let (cleared, lost, reset) = (Some((0x2f, 0x00)), Some((0x29, 0x07)), Some((0x29, 0x03)));
    let cases = [
        (AbortTask(9), [None; 3], [None; 3]),
        (AbortTask(1), [Some(Aborted), None, None], [None; 3]),
        (AbortTaskSet, [Some(Aborted), Some(Aborted), None], [None; 3]),
        (ClearTaskSet, [Some(Aborted); 3], [None, cleared, None]),
        (NexusReset, [Some(Reset), Some(Reset), None], [lost, None, None]),
        (LogicalUnitReset, [Some(Reset); 3], [reset; 3]),
    ];
    for (function, outcomes, attentions) in cases {
        let fixture = DriveFixture::new();
        let initiators @ [a, b, _] = three_initiators(&fixture);
        let held = [(a, 0, 1), (a, 1, 2), (b, 2, 1)]
            .map(|(initiator, lba, tag)| initiator.submit_held(write(lba, 1).tag(tag)));
        a.expect_tmf_complete(function);

        for (command, outcome) in held.into_iter().zip(outcomes) {
            match outcome {
                Some(outcome) => assert_eq!(command.outcome(), outcome, "{function:?}"),
                None => drop(command.release().expect_good()),
            }
        }
        fixture.drive.clear_faults();
        assert_eq!(
            initiators.map(|initiator| initiator.take_attentions()),
            attentions.map(Vec::from_iter)
        );
        let written = outcomes.map(|outcome| u8::from(outcome.is_none()));
        assert_eq!([0, 1, 2].map(|lba| a.byte_at(lba)), written, "{function:?}");
    }
}

#[test]
fn aborting_an_ordered_command_lets_later_commands_start() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    let barrier = a.submit_held(write(0, 1).tag(1).attribute(Attribute::Ordered));
    let behind = b.submit(read(0));
    a.expect_tmf_complete(AbortTask(1));
    assert_eq!(barrier.outcome(), Aborted);
    assert_eq!(behind.expect_done().expect_good(), [0; 512]);
}

#[test]
fn an_aborted_read_moves_no_data() {
    let fixture = DriveFixture::new();
    let [a, ..] = three_initiators(&fixture);
    let pending = a.submit_delayed(read(0), SECOND);
    a.expect_tmf_complete(AbortTaskSet);
    let response = pending.expect_done();
    assert_eq!((response.outcome, response.residual), (Aborted, 512));
}

#[test]
fn queries_see_the_commands_of_their_own_nexus() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    let queries = [QueryTask(1), QueryTask(2), QueryTaskSet];
    let held = a.submit_held(read(0).tag(1));
    assert_eq!(queries.map(|query| a.send_tmf(query)), [Succeeded, Complete, Succeeded]);
    assert_eq!(queries.map(|query| b.send_tmf(query)), [Complete; 3]);
    held.release().expect_good();
    assert_eq!(queries.map(|query| a.send_tmf(query)), [Complete; 3]);
}

#[test]
fn query_asynchronous_event_sees_a_unit_attention_and_leaves_it() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_with_attentions(0, Port::A);
    assert_eq!(initiator.send_tmf(QueryAsynchronousEvent), Succeeded);
    assert_eq!(initiator.take_attentions(), [(0x29, 0x01)]);
    initiator.expect_tmf_complete(QueryAsynchronousEvent);
}

#[test]
fn query_asynchronous_event_sees_a_deferred_error() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.begin_format();
    fixture.drive.set(&[Setting::Reserve(0)]).unwrap();
    fixture.advance(MINUTE);
    assert_eq!(
        [a, b].map(|initiator| initiator.send_tmf(QueryAsynchronousEvent)),
        [Succeeded, Complete]
    );
    assert_eq!(a.request_sense()[0], 0x71);
    a.expect_tmf_complete(QueryAsynchronousEvent);
}

#[test]
fn clear_aca_is_not_supported() {
    assert_eq!(DriveFixture::new().initiator(0, Port::A).send_tmf(ClearAca), Rejected);
}

#[test]
fn aborts_leave_reservations_and_mode_pages_alone() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.set_control_bits(3, 0x10);
    a.command(&RESERVE_6).expect_good();
    b.take_attentions();
    for function in [AbortTask(1), AbortTaskSet, ClearTaskSet] {
        a.expect_tmf_complete(function);
        b.expect_tmf_complete(function);
        b.read(0, 1).expect_status(CONFLICT);
        assert_eq!(a.mode_page(0x0a, 0)[3], 0x10);
    }
}

#[test]
fn aborting_a_foreground_self_test_ends_the_test() {
    for function in [AbortTask(1), AbortTaskSet, ClearTaskSet] {
        let fixture = DriveFixture::new();
        let [a, b, _] = three_initiators(&fixture);
        let test = a.submit(Command::new(&[0x1d, 0xa0, 0, 0, 0, 0]).tag(1));
        b.test_unit_ready().expect_sense(0x2, 0x04, 0x09);
        a.expect_tmf_complete(function);
        assert_eq!(test.expect_done().outcome, Aborted);
        // The newest result: a short test in the foreground, ended by other than SEND DIAGNOSTIC.
        assert_eq!(b.log_page(0x10)[8], 0xa2);
    }
}

#[test]
fn a_format_continues_after_its_command_is_aborted() {
    let fixture = DriveFixture::new();
    let [a, ..] = three_initiators(&fixture);
    let format = a.submit(Command::new(&FORMAT_UNIT));
    a.expect_tmf_complete(AbortTaskSet);
    assert_eq!(format.expect_done().outcome, Aborted);
    a.test_unit_ready().expect_sense(0x2, 0x04, 0x04);
    fixture.advance(MINUTE);
    a.test_unit_ready().expect_good();
}

#[test]
fn a_function_needs_a_link_and_power() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    fixture.drive.link(Port::A, None, Link::Down).unwrap();
    assert_eq!(a.send_tmf(LogicalUnitReset), Unreachable);
    assert_eq!(b.take_attentions(), []);
    fixture.drive.power(Supply::Off).unwrap();
    assert_eq!(b.send_tmf(QueryTaskSet), Unreachable);
}
