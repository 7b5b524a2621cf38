//! The POWER CONDITION field of START STOP UNIT (SBC-2 4.14, 5.20).

use sassd::{Function, Port, Response};

use crate::rig::{Expect, Host, Rig};
use crate::states::bench::*;

const ACTIVE: u8 = 0x1;
const IDLE: u8 = 0x2;
const STANDBY: u8 = 0x3;
const LU_CONTROL: u8 = 0x7;
const FORCE_IDLE_0: u8 = 0xa;
const FORCE_STANDBY_0: u8 = 0xb;

/// The code, the modifier and the qualifier of 5Eh, in the order of the timers.
const COMMANDED: [(u8, u8, u8); 5] =
    [(IDLE, 0, 0x03), (IDLE, 1, 0x06), (IDLE, 2, 0x08), (STANDBY, 1, 0x0a), (STANDBY, 0, 0x04)];
const FORCED: [(u8, u8, u8); 5] = [
    (FORCE_IDLE_0, 0, 0x01),
    (FORCE_IDLE_0, 1, 0x05),
    (FORCE_IDLE_0, 2, 0x07),
    (FORCE_STANDBY_0, 1, 0x09),
    (FORCE_STANDBY_0, 0, 0x02),
];

fn request(host: Host, code: u8, modifier: u8) -> Response {
    host.command(&[0x1b, 0, 0, modifier, code << 4, 0])
}

#[test]
fn a_command_leads_from_every_condition_to_every_other() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.set_power_timers([Some(36_000); 5]);
    let all = || COMMANDED.into_iter().chain(FORCED);
    for (from, from_modifier, _) in all().chain([(ACTIVE, 0, 0), (0, 0, 0)]) {
        for (code, modifier, qualifier) in all() {
            request(host, from, from_modifier).good();
            request(host, code, modifier).good();
            assert_eq!(host.polled(), (0, 0x5e, qualifier), "from {from:x}h to {code:x}h");
            host.test_unit_ready().good();
        }
        request(host, from, from_modifier).good();
        request(host, ACTIVE, 0).good();
        assert_eq!(host.polled(), (0, 0, 0));
    }
}

#[test]
fn a_commanded_condition_outlasts_the_timers_and_ends_with_media_access() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.set_power_timers([Some(10); 5]);
    for (code, modifier, qualifier) in COMMANDED {
        for access in [read(0), write(0, 1)] {
            request(host, code, modifier).good();
            host.test_unit_ready().good();
            rig.advance(10 * MINUTE);
            assert_eq!(host.polled(), (0, 0x5e, qualifier));
            host.execute(access).good();
            // The host still has control (SBC-4 4.20.5).
            rig.advance(10 * MINUTE);
            assert_eq!(host.polled(), (0, 0, 0));
        }
    }
}

#[test]
fn each_timer_runs_as_set_however_often() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    for (index, (.., qualifier)) in FORCED.into_iter().enumerate() {
        host.set_power_timers(std::array::from_fn(|at| (at == index).then_some(2)));
        for _ in 0..70 {
            host.read(0, 1).good();
            rig.advance(199 * MILLISECOND);
            assert_eq!(host.polled(), (0, 0, 0));
            rig.advance(MILLISECOND);
            assert_eq!(host.polled(), (0, 0x5e, qualifier));
        }
    }
}

#[test]
fn a_timer_of_zero_waits_for_a_self_test() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.set_power_timers([Some(0); 5]);
    host.command(&[0x1d, 0x20, 0, 0, 0, 0]).good();
    assert_eq!(host.polled(), (0x2, 0x04, 0x09));
    rig.advance(MINUTE);
    assert_eq!(host.polled(), (0, 0x5e, 0x02));
}

#[test]
fn lu_control_and_a_reset_give_the_power_back_to_the_drive() {
    let givers: [fn(Host); 2] = [
        |host| drop(request(host, LU_CONTROL, 0).good()),
        |host| host.complete(Function::LogicalUnitReset),
    ];
    for give_back in givers {
        let rig = Rig::standard();
        let host = rig.host(0, Port::A);
        host.select(0x1a, 0, true, |page| (page[3], page[7]) = (0x02, 10)).good();
        request(host, STANDBY, 0).good();
        give_back(host);
        host.attentions();
        assert_eq!(host.polled(), (0, 0x5e, 0x04));
        host.read(0, 1).good();
        assert_eq!(host.polled(), (0, 0, 0));
        rig.advance(SECOND);
        assert_eq!(host.polled(), (0, 0x5e, 0x01));
    }
}

#[test]
fn a_forced_timer_must_be_enabled_and_leaves_the_drive_in_control() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    for (index, (code, modifier, _)) in FORCED.into_iter().enumerate() {
        host.set_power_timers(std::array::from_fn(|at| (at != index).then_some(0)));
        request(host, code, modifier).check(0x5, 0x24, 0x00);
        host.set_power_timers([Some(0); 5]);
        request(host, ACTIVE, 0).good();
        request(host, code, modifier).good();
        rig.advance(2 * MINUTE);
        assert_eq!(host.polled(), (0, 0x5e, 0x02));
        host.read(0, 1).good();
    }
}

#[test]
fn reserved_codes_and_modifiers_and_an_eject_are_refused() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.set_power_timers([Some(36_000); 5]);
    let codes = [0x4, 0x5, 0x6, 0x8, 0x9, 0xc, 0xd, 0xe, 0xf].map(|code| (code, 0));
    let modifiers = [(0, 1), (ACTIVE, 1), (IDLE, 3), (STANDBY, 2), (LU_CONTROL, 1)];
    let forced = [(FORCE_IDLE_0, 3), (FORCE_STANDBY_0, 2)];
    for (code, modifier) in codes.into_iter().chain(modifiers).chain(forced) {
        request(host, code, modifier).check(0x5, 0x24, 0x00);
    }
    host.command(&[0x1b, 0, 0, 0, 0x02, 0]).check(0x5, 0x24, 0x00);
    assert_eq!(host.polled(), (0, 0, 0));
    // With a power condition, START and LOEJ mean nothing.
    host.command(&[0x1b, 0, 0, 0, 0x23, 0]).good();
    assert_eq!(host.polled(), (0, 0x5e, 0x03));
}

#[test]
fn a_stopped_drive_refuses_only_what_needs_the_medium() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.command(&STOP).good();
    host.test_unit_ready().check(0x2, 0x04, 0x02);
    host.read(0, 1).check(0x2, 0x04, 0x02);
    host.register(0xa);
    host.select(0x1a, 0, false, |_| ()).good();
    request(host, LU_CONTROL, 0).good();
    assert_eq!(host.polled(), (0x2, 0x04, 0x02));
}

#[test]
fn any_power_condition_needs_a_spinup_notify_to_leave_the_stopped_state() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    rig.drive.spinup_notify(false);
    host.command(&STOP).good();
    request(host, IDLE, 0).check(0x2, 0x04, 0x11);
    rig.drive.spinup_notify(true);
    assert_eq!(host.polled(), (0, 0x5e, 0x03));
}

#[test]
fn a_prevention_of_removal_lasts_until_its_nexus_allows_it_or_is_dealt_with() {
    let prevent = |host: Host, code| host.command(&[0x1e, 0, 0, 0, code, 0]);
    let enders: [fn(Host, Host); 5] = [
        |own, _| drop(own.command(&[0x1e, 0, 0, 0, 0, 0]).good()),
        |own, _| own.complete(Function::NexusReset),
        |_, other| other.complete(Function::LogicalUnitReset),
        |_, other| {
            other.prout(CLEAR, 0, 0xb, 0, 0).good();
            other.register(0xb);
        },
        |_, other| drop(other.prout(PREEMPT_AND_ABORT, 1, 0xb, 0xa, 0).good()),
    ];
    for end in enders {
        let rig = Rig::standard();
        let [a, b, _] = three_hosts(&rig);
        let eject = || rig.host(1, Port::B).command(&[0x1b, 0, 0, 0, 0x02, 0]);
        a.register(0xa);
        b.register(0xb);
        prevent(a, 2).check(0x5, 0x24, 0x00);
        prevent(a, 1).good();
        prevent(b, 0).good();
        eject().check(0x5, 0x53, 0x02);
        end(a, b);
        eject().check(0x5, 0x24, 0x00);
        rig.host(1, Port::B).prout(RESERVE, 1, 0xb, 0, 0).good();
        prevent(rig.host(2, Port::A), 1).status(CONFLICT);
    }
}

/// SBC-4 4.20.2.
#[test]
fn a_start_in_progress_refuses_a_change_to_another_condition() {
    let rig = super::standard_with(|_, options| options.drive_timing = true);
    rig.advance(MINUTE);
    let [a, b, _] = three_hosts(&rig);
    a.command(&STOP).good();
    let starting = a.submit(sassd::Command::new(&START));
    rig.advance(SECOND);
    b.command(&STOP).check(0x2, 0x04, 0x1a);
    request(b, IDLE, 0).check(0x2, 0x04, 0x1a);
    b.command(&START).good();
    starting.wait().good();
    b.command(&STOP).good();
}
