//! The POWER CONDITION field of START STOP UNIT (SBC-2 4.14, 5.20).

use sassd::{Function, Port, Response};

use crate::fixture::{DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

const ACTIVE: u8 = 0x1;
const IDLE: u8 = 0x2;
const STANDBY: u8 = 0x3;
const LU_CONTROL: u8 = 0x7;
const FORCE_IDLE_0: u8 = 0xa;
const FORCE_STANDBY_0: u8 = 0xb;

/// For each power condition, in the order of `set_power_timers`: the POWER CONDITION code, its modifier, and
/// the ASCQ that goes with ASC 5Eh.
const COMMANDED: [(u8, u8, u8); 5] =
    [(IDLE, 0, 0x03), (IDLE, 1, 0x06), (IDLE, 2, 0x08), (STANDBY, 1, 0x0a), (STANDBY, 0, 0x04)];
/// Like `COMMANDED`, but with the codes that force the condition's timer to expire.
const FORCED: [(u8, u8, u8); 5] = [
    (FORCE_IDLE_0, 0, 0x01),
    (FORCE_IDLE_0, 1, 0x05),
    (FORCE_IDLE_0, 2, 0x07),
    (FORCE_STANDBY_0, 1, 0x09),
    (FORCE_STANDBY_0, 0, 0x02),
];

fn set_power_condition(initiator: Initiator, code: u8, modifier: u8) -> Response {
    initiator.command(&[0x1b, 0, 0, modifier, code << 4, 0])
}

#[test]
fn start_stop_unit_moves_from_every_power_condition_to_every_other() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_power_timers([Some(36_000); 5]);
    let all = || COMMANDED.into_iter().chain(FORCED);
    for (from, from_modifier, _) in all().chain([(ACTIVE, 0, 0), (0, 0, 0)]) {
        for (code, modifier, qualifier) in all() {
            set_power_condition(initiator, from, from_modifier).expect_good();
            set_power_condition(initiator, code, modifier).expect_good();
            assert_eq!(
                initiator.request_sense_code(),
                (0, 0x5e, qualifier),
                "from {from:x}h to {code:x}h"
            );
            initiator.test_unit_ready().expect_good();
        }
        set_power_condition(initiator, from, from_modifier).expect_good();
        set_power_condition(initiator, ACTIVE, 0).expect_good();
        assert_eq!(initiator.request_sense_code(), (0, 0, 0));
    }
}

#[test]
fn a_commanded_power_condition_ignores_the_timers_and_ends_with_media_access() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_power_timers([Some(10); 5]);
    for (code, modifier, qualifier) in COMMANDED {
        for access in [read(0), write(0, 1)] {
            set_power_condition(initiator, code, modifier).expect_good();
            initiator.test_unit_ready().expect_good();
            fixture.advance(10 * MINUTE);
            assert_eq!(initiator.request_sense_code(), (0, 0x5e, qualifier));
            initiator.execute(access).expect_good();
            // The initiator still controls the power condition (SBC-4 4.20.5), so no timer runs.
            fixture.advance(10 * MINUTE);
            assert_eq!(initiator.request_sense_code(), (0, 0, 0));
        }
    }
}

#[test]
fn each_timer_expires_exactly_as_set_without_a_daily_limit() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    for (index, (.., qualifier)) in FORCED.into_iter().enumerate() {
        initiator.set_power_timers(std::array::from_fn(|at| (at == index).then_some(2)));
        for _ in 0..70 {
            initiator.read(0, 1).expect_good();
            fixture.advance(199 * MILLISECOND);
            assert_eq!(initiator.request_sense_code(), (0, 0, 0));
            fixture.advance(MILLISECOND);
            assert_eq!(initiator.request_sense_code(), (0, 0x5e, qualifier));
        }
    }
}

#[test]
fn a_timer_of_zero_waits_for_a_self_test() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_power_timers([Some(0); 5]);
    initiator.command(&[0x1d, 0x20, 0, 0, 0, 0]).expect_good();
    assert_eq!(initiator.request_sense_code(), (0x2, 0x04, 0x09));
    fixture.advance(MINUTE);
    assert_eq!(initiator.request_sense_code(), (0, 0x5e, 0x02));
}

#[test]
fn lu_control_and_a_reset_return_power_control_to_the_drive() {
    let ways_to_give_back: [fn(Initiator); 2] = [
        |initiator| drop(set_power_condition(initiator, LU_CONTROL, 0).expect_good()),
        |initiator| initiator.expect_tmf_complete(Function::LogicalUnitReset),
    ];
    for give_back in ways_to_give_back {
        let fixture = DriveFixture::standard();
        let initiator = fixture.initiator(0, Port::A);
        initiator
            .edit_mode_page(0x1a, 0, true, |page| (page[3], page[7]) = (0x02, 10))
            .expect_good();
        set_power_condition(initiator, STANDBY, 0).expect_good();
        give_back(initiator);
        initiator.take_attentions();
        assert_eq!(initiator.request_sense_code(), (0, 0x5e, 0x04));
        initiator.read(0, 1).expect_good();
        assert_eq!(initiator.request_sense_code(), (0, 0, 0));
        fixture.advance(SECOND);
        assert_eq!(initiator.request_sense_code(), (0, 0x5e, 0x01));
    }
}

#[test]
fn a_forced_timer_must_be_enabled_and_leaves_the_drive_in_control() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    for (index, (code, modifier, _)) in FORCED.into_iter().enumerate() {
        initiator.set_power_timers(std::array::from_fn(|at| (at != index).then_some(0)));
        set_power_condition(initiator, code, modifier).expect_sense(0x5, 0x24, 0x00);
        initiator.set_power_timers([Some(0); 5]);
        set_power_condition(initiator, ACTIVE, 0).expect_good();
        set_power_condition(initiator, code, modifier).expect_good();
        fixture.advance(2 * MINUTE);
        assert_eq!(initiator.request_sense_code(), (0, 0x5e, 0x02));
        initiator.read(0, 1).expect_good();
    }
}

#[test]
fn reserved_codes_and_modifiers_and_an_eject_are_refused() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_power_timers([Some(36_000); 5]);
    let codes = [0x4, 0x5, 0x6, 0x8, 0x9, 0xc, 0xd, 0xe, 0xf].map(|code| (code, 0));
    let modifiers = [(0, 1), (ACTIVE, 1), (IDLE, 3), (STANDBY, 2), (LU_CONTROL, 1)];
    let forced = [(FORCE_IDLE_0, 3), (FORCE_STANDBY_0, 2)];
    for (code, modifier) in codes.into_iter().chain(modifiers).chain(forced) {
        set_power_condition(initiator, code, modifier).expect_sense(0x5, 0x24, 0x00);
    }
    initiator.command(&[0x1b, 0, 0, 0, 0x02, 0]).expect_sense(0x5, 0x24, 0x00);
    assert_eq!(initiator.request_sense_code(), (0, 0, 0));
    // With a power condition, START and LOEJ mean nothing.
    initiator.command(&[0x1b, 0, 0, 0, 0x23, 0]).expect_good();
    assert_eq!(initiator.request_sense_code(), (0, 0x5e, 0x03));
}

#[test]
fn a_stopped_drive_refuses_only_what_needs_the_medium() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.command(&STOP).expect_good();
    initiator.test_unit_ready().expect_sense(0x2, 0x04, 0x02);
    initiator.read(0, 1).expect_sense(0x2, 0x04, 0x02);
    initiator.register(0xa);
    initiator.edit_mode_page(0x1a, 0, false, |_| ()).expect_good();
    set_power_condition(initiator, LU_CONTROL, 0).expect_good();
    assert_eq!(initiator.request_sense_code(), (0x2, 0x04, 0x02));
}

#[test]
fn any_power_condition_needs_a_spinup_notify_to_leave_the_stopped_state() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    fixture.drive.spinup_notify(false);
    initiator.command(&STOP).expect_good();
    set_power_condition(initiator, IDLE, 0).expect_sense(0x2, 0x04, 0x11);
    fixture.drive.spinup_notify(true);
    assert_eq!(initiator.request_sense_code(), (0, 0x5e, 0x03));
}

#[test]
fn prevent_medium_removal_lasts_until_allowed_reset_cleared_or_preempted() {
    let prevent = |initiator: Initiator, code| initiator.command(&[0x1e, 0, 0, 0, code, 0]);
    let ways_to_end: [fn(Initiator, Initiator); 5] = [
        |own, _| drop(own.command(&[0x1e, 0, 0, 0, 0, 0]).expect_good()),
        |own, _| own.expect_tmf_complete(Function::NexusReset),
        |_, other| other.expect_tmf_complete(Function::LogicalUnitReset),
        |_, other| {
            other.prout(CLEAR, 0, 0xb, 0, 0).expect_good();
            other.register(0xb);
        },
        |_, other| drop(other.prout(PREEMPT_AND_ABORT, 1, 0xb, 0xa, 0).expect_good()),
    ];
    for end_prevention in ways_to_end {
        let fixture = DriveFixture::standard();
        let [a, b, _] = three_initiators(&fixture);
        let eject = || fixture.initiator(1, Port::B).command(&[0x1b, 0, 0, 0, 0x02, 0]);
        a.register(0xa);
        b.register(0xb);
        prevent(a, 2).expect_sense(0x5, 0x24, 0x00);
        prevent(a, 1).expect_good();
        prevent(b, 0).expect_good();
        eject().expect_sense(0x5, 0x53, 0x02);
        end_prevention(a, b);
        eject().expect_sense(0x5, 0x24, 0x00);
        fixture.initiator(1, Port::B).prout(RESERVE, 1, 0xb, 0, 0).expect_good();
        prevent(fixture.initiator(2, Port::A), 1).expect_status(CONFLICT);
    }
}

/// SBC-4 4.20.2.
#[test]
fn a_start_in_progress_refuses_a_change_to_another_condition() {
    let fixture = super::standard_with_options(|_, options| options.drive_timing = true);
    fixture.advance(MINUTE);
    let [a, b, _] = three_initiators(&fixture);
    a.command(&STOP).expect_good();
    let starting = a.submit(sassd::Command::new(&START));
    fixture.advance(SECOND);
    b.command(&STOP).expect_sense(0x2, 0x04, 0x1a);
    set_power_condition(b, IDLE, 0).expect_sense(0x2, 0x04, 0x1a);
    b.command(&START).expect_good();
    starting.wait().expect_good();
    b.command(&STOP).expect_good();
}
