//! The power condition timers (SSD400S.B §16.7.14, §16.10.13).

use sassd::{Function, Port, Supply};

use super::bench::*;
use crate::rig::{Expect, Host, Rig};

const ACTIVE: (u8, u8, u8) = (0, 0, 0);
const IDLE_A: (u8, u8, u8) = (0, 0x5e, 0x01);
const IDLE_B: (u8, u8, u8) = (0, 0x5e, 0x05);
const IDLE_C: (u8, u8, u8) = (0, 0x5e, 0x07);
const STANDBY_Y: (u8, u8, u8) = (0, 0x5e, 0x09);
const STANDBY_Z: (u8, u8, u8) = (0, 0x5e, 0x02);
const LOW: [(u8, u8, u8); 5] = [IDLE_A, IDLE_B, IDLE_C, STANDBY_Y, STANDBY_Z];

/// To active, idle A, B and C, standby Z and standby Y (table 75).
fn transitions(host: Host) -> Vec<u64> {
    host.log_page(0x1a)[4..].chunks(8).map(|parameter| number(&parameter[4..])).collect()
}

fn only(index: usize, tenths: u32) -> [Option<u32>; 5] {
    std::array::from_fn(|at| (at == index).then_some(tenths))
}

#[test]
fn a_timer_that_is_not_enabled_never_runs() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.select(0x1a, 0, false, |page| page[7] = 10).good();
    rig.advance(24 * 60 * MINUTE);
    assert_eq!((host.polled(), transitions(host)), (ACTIVE, vec![0; 6]));
}

#[test]
fn an_idle_drive_steps_down_through_every_condition() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.set_power_timers([1200, 2400, 3600, 4800, 6000].map(Some));
    let mut current = ACTIVE;
    for next in LOW {
        rig.advance(2 * MINUTE - MILLISECOND);
        assert_eq!(host.polled(), current);
        rig.advance(MILLISECOND);
        assert_eq!(host.polled(), next);
        current = next;
    }
    assert_eq!(transitions(host), [0, 1, 1, 1, 1, 1]);
}

#[test]
fn each_timer_has_a_minimum_and_a_read_wakes_the_drive() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    for (index, condition) in LOW.into_iter().enumerate() {
        host.set_power_timers(only(index, 1));
        rig.advance(if condition == IDLE_A { SECOND } else { 2 * MINUTE } - MILLISECOND);
        assert_eq!(host.polled(), ACTIVE);
        rig.advance(MILLISECOND);
        assert_eq!(host.polled(), condition);
        host.read(0, 1).good();
        assert_eq!(host.polled(), ACTIVE);
    }
    assert_eq!(transitions(host), [5, 1, 1, 1, 1, 1]);
}

#[test]
fn a_timer_never_raises_the_power() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.set_power_timers([Some(3000), Some(1200), None, Some(1200), None]);
    rig.advance(10 * MINUTE);
    assert_eq!((host.polled(), transitions(host)), (STANDBY_Y, vec![0, 0, 0, 0, 0, 1]));
}

#[test]
fn commands_that_need_no_medium_leave_the_drive_asleep() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.set_power_timers(only(4, 0));
    rig.advance(2 * MINUTE);
    host.test_unit_ready().good();
    host.receive(&INQUIRY, 36).good();
    host.mode_page(0x1a, 0);
    assert_eq!(host.polled(), STANDBY_Z);
    host.command(&START).good();
    assert_eq!(host.polled(), ACTIVE);
}

#[test]
fn a_command_from_any_nexus_restarts_the_timers() {
    let rig = Rig::new();
    rig.host(0, Port::A).set_power_timers(only(0, 10));
    let [a, b, _] = three_hosts(&rig);
    for _ in 0..3 {
        rig.advance(900 * MILLISECOND);
        b.test_unit_ready().good();
    }
    assert_eq!(a.polled(), ACTIVE);
    rig.advance(SECOND);
    assert_eq!(a.polled(), IDLE_A);
}

#[test]
fn the_timers_count_from_the_end_of_a_command() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.set_power_timers(only(0, 10));
    for length in [900 * MILLISECOND, 5500 * MILLISECOND] {
        host.delay(read(0), length).wait().good();
        rig.advance(SECOND - MILLISECOND);
        assert_eq!(host.polled(), ACTIVE);
        rig.advance(MILLISECOND);
        assert_eq!(host.polled(), IDLE_A);
    }
}

#[test]
fn the_drive_stays_active_while_a_command_hangs() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.set_power_timers(only(0, 10));
    let _hung = host.hold(read(0));
    rig.advance(5 * 365 * 24 * 60 * MINUTE);
    assert_eq!(host.polled(), ACTIVE);
    host.complete(Function::AbortTaskSet);
    rig.advance(SECOND);
    assert_eq!(host.polled(), IDLE_A);
}

#[test]
fn the_timers_rest_while_the_drive_is_stopped() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.set_power_timers(only(0, 10));
    host.command(&STOP).good();
    rig.advance(MINUTE);
    host.command(&START).good();
    assert_eq!(transitions(host), [0; 6]);
    rig.advance(SECOND);
    assert_eq!(host.polled(), IDLE_A);
}

#[test]
fn timers_take_the_drive_below_idle_a_sixty_times_a_day() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.set_power_timers([Some(10), Some(1200), None, None, None]);
    for _ in 0..60 {
        rig.advance(2 * MINUTE);
        assert_eq!(host.polled(), IDLE_B);
        host.read(0, 1).good();
    }
    // The first of the sixty is a day old after 22 hours and two minutes more.
    rig.advance(22 * 60 * MINUTE + MINUTE);
    assert_eq!(host.polled(), IDLE_A);
    rig.advance(MINUTE);
    assert_eq!(host.polled(), IDLE_B);
}

#[test]
fn the_drive_powers_on_active_and_keeps_its_counts() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.set_power_timers(only(4, 0));
    rig.advance(2 * MINUTE);
    rig.drive.power(Supply::Cycle).unwrap();
    host.attentions();
    assert_eq!(host.polled(), ACTIVE);
    assert_eq!(transitions(rig.restart().host(0, Port::A)), [0, 0, 0, 0, 1, 0]);
}
