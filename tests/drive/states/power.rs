//! The power condition timers (SSD400S.B §16.7.14, §16.10.13).

use sassd::{Function, Port, Supply};

use super::helpers::*;
use crate::fixture::{DriveFixture, Expect, Initiator};

// The sense key, ASC and ASCQ that REQUEST SENSE returns in each power condition.
const ACTIVE: (u8, u8, u8) = (0, 0, 0);
const IDLE_A: (u8, u8, u8) = (0, 0x5e, 0x01);
const IDLE_B: (u8, u8, u8) = (0, 0x5e, 0x05);
const IDLE_C: (u8, u8, u8) = (0, 0x5e, 0x07);
const STANDBY_Y: (u8, u8, u8) = (0, 0x5e, 0x09);
const STANDBY_Z: (u8, u8, u8) = (0, 0x5e, 0x02);
const LOW_POWER_CONDITIONS: [(u8, u8, u8); 5] = [IDLE_A, IDLE_B, IDLE_C, STANDBY_Y, STANDBY_Z];

/// Returns the counts of transitions to active, idle A, idle B, idle C, standby Z and standby Y (table 75).
fn transitions(initiator: Initiator) -> Vec<u64> {
    initiator.log_page(0x1a)[4..].chunks(8).map(|parameter| be_uint(&parameter[4..])).collect()
}

/// The argument for `set_power_timers` that enables only timer `index`.
fn only_timer(index: usize, tenths: u32) -> [Option<u32>; 5] {
    std::array::from_fn(|at| (at == index).then_some(tenths))
}

#[test]
fn a_timer_that_is_not_enabled_never_runs() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.edit_mode_page(0x1a, 0, false, |page| page[7] = 10).expect_good();
    fixture.advance(24 * 60 * MINUTE);
    assert_eq!((initiator.request_sense_code(), transitions(initiator)), (ACTIVE, vec![0; 6]));
}

#[test]
fn an_idle_drive_steps_down_through_every_condition() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_power_timers([1200, 2400, 3600, 4800, 6000].map(Some));
    let mut current = ACTIVE;
    for next in LOW_POWER_CONDITIONS {
        fixture.advance(2 * MINUTE - MILLISECOND);
        assert_eq!(initiator.request_sense_code(), current);
        fixture.advance(MILLISECOND);
        assert_eq!(initiator.request_sense_code(), next);
        current = next;
    }
    assert_eq!(transitions(initiator), [0, 1, 1, 1, 1, 1]);
}

#[test]
fn each_timer_has_a_minimum_and_a_read_wakes_the_drive() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    for (index, condition) in LOW_POWER_CONDITIONS.into_iter().enumerate() {
        initiator.set_power_timers(only_timer(index, 1));
        fixture.advance(if condition == IDLE_A { SECOND } else { 2 * MINUTE } - MILLISECOND);
        assert_eq!(initiator.request_sense_code(), ACTIVE);
        fixture.advance(MILLISECOND);
        assert_eq!(initiator.request_sense_code(), condition);
        initiator.read(0, 1).expect_good();
        assert_eq!(initiator.request_sense_code(), ACTIVE);
    }
    assert_eq!(transitions(initiator), [5, 1, 1, 1, 1, 1]);
}

#[test]
fn a_timer_never_raises_the_power() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_power_timers([Some(3000), Some(1200), None, Some(1200), None]);
    fixture.advance(10 * MINUTE);
    assert_eq!(
        (initiator.request_sense_code(), transitions(initiator)),
        (STANDBY_Y, vec![0, 0, 0, 0, 0, 1])
    );
}

#[test]
fn commands_that_need_no_medium_leave_the_drive_asleep() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_power_timers(only_timer(4, 0));
    fixture.advance(2 * MINUTE);
    initiator.test_unit_ready().expect_good();
    initiator.receive(&INQUIRY, 36).expect_good();
    initiator.mode_page(0x1a, 0);
    assert_eq!(initiator.request_sense_code(), STANDBY_Z);
    initiator.command(&START).expect_good();
    assert_eq!(initiator.request_sense_code(), ACTIVE);
}

#[test]
fn a_command_from_any_nexus_restarts_the_timers() {
    let fixture = DriveFixture::new();
    fixture.initiator(0, Port::A).set_power_timers(only_timer(0, 10));
    let [a, b, _] = three_initiators(&fixture);
    for _ in 0..3 {
        fixture.advance(900 * MILLISECOND);
        b.test_unit_ready().expect_good();
    }
    assert_eq!(a.request_sense_code(), ACTIVE);
    fixture.advance(SECOND);
    assert_eq!(a.request_sense_code(), IDLE_A);
}

#[test]
fn the_timers_count_from_the_end_of_a_command() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_power_timers(only_timer(0, 10));
    for length in [900 * MILLISECOND, 5500 * MILLISECOND] {
        initiator.submit_delayed(read(0), length).wait().expect_good();
        fixture.advance(SECOND - MILLISECOND);
        assert_eq!(initiator.request_sense_code(), ACTIVE);
        fixture.advance(MILLISECOND);
        assert_eq!(initiator.request_sense_code(), IDLE_A);
    }
}

#[test]
fn the_drive_stays_active_while_a_command_hangs() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_power_timers(only_timer(0, 10));
    let _hung = initiator.submit_held(read(0));
    fixture.advance(5 * 365 * 24 * 60 * MINUTE);
    assert_eq!(initiator.request_sense_code(), ACTIVE);
    initiator.expect_tmf_complete(Function::AbortTaskSet);
    fixture.advance(SECOND);
    assert_eq!(initiator.request_sense_code(), IDLE_A);
}

#[test]
fn the_timers_do_not_run_while_the_drive_is_stopped() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_power_timers(only_timer(0, 10));
    initiator.command(&STOP).expect_good();
    fixture.advance(MINUTE);
    initiator.command(&START).expect_good();
    assert_eq!(transitions(initiator), [0; 6]);
    fixture.advance(SECOND);
    assert_eq!(initiator.request_sense_code(), IDLE_A);
}

#[test]
fn timers_take_the_drive_below_idle_a_at_most_sixty_times_a_day() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_power_timers([Some(10), Some(1200), None, None, None]);
    for _ in 0..60 {
        fixture.advance(2 * MINUTE);
        assert_eq!(initiator.request_sense_code(), IDLE_B);
        initiator.read(0, 1).expect_good();
    }
    // The first of the sixty transitions is a day old after another 22 hours and two minutes.
    fixture.advance(22 * 60 * MINUTE + MINUTE);
    assert_eq!(initiator.request_sense_code(), IDLE_A);
    fixture.advance(MINUTE);
    assert_eq!(initiator.request_sense_code(), IDLE_B);
}

#[test]
fn the_drive_powers_on_active_and_keeps_its_counts() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.set_power_timers(only_timer(4, 0));
    fixture.advance(2 * MINUTE);
    fixture.drive.power(Supply::Cycle).unwrap();
    initiator.take_attentions();
    assert_eq!(initiator.request_sense_code(), ACTIVE);
    assert_eq!(transitions(fixture.restart().initiator(0, Port::A)), [0, 0, 0, 0, 1, 0]);
}
