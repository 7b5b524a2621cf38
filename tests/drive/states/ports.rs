//! The two ports, their phys and the nexus loss timer (SSD400S.B §15.4, §15.6.7, §16.10.12).

use sassd::Outcome::Unreachable;
use sassd::{Link, Port, Supply};

use super::bench::*;
use crate::rig::{Expect, Host, Rig};

fn link(rig: &Rig, port: Port, change: Link) {
    rig.drive.link(port, None, change).unwrap();
}

fn bounce(rig: &Rig, port: Port) {
    link(rig, port, Link::Down);
    link(rig, port, Link::Up);
}

/// A port's descriptor in mode page 19h, subpage 1 (table 103).
fn discovered(host: Host, port: Port) -> Vec<u8> {
    host.mode_page(0x19, 1)[8 + 48 * port as usize..][..48].to_vec()
}

/// A port's parameter in log page 18h (table 74).
fn logged(host: Host, port: Port) -> Vec<u8> {
    host.log_page(0x18)[4 + 108 * port as usize..][..108].to_vec()
}

/// Invalid dwords, disparity errors, losses of synchronization and phy reset problems.
fn counters(host: Host, port: Port) -> [u64; 4] {
    let parameter = logged(host, port);
    let counters = [40, 44, 48, 52].map(|at| number(&parameter[at..at + 4]));
    assert_eq!([64, 76, 88, 100].map(|at| number(&parameter[at..at + 4])), counters);
    counters
}

fn generation_code(host: Host) -> u8 {
    let code = host.mode_page(0x19, 1)[6];
    assert_eq!([host.mode_page(0x19, 3)[6], logged(host, Port::A)[6]], [code; 2]);
    code
}

#[test]
fn a_dead_port_answers_at_once_and_the_other_goes_on() {
    let rig = Rig::new();
    let [a, b] = [Port::A, Port::B].map(|port| rig.host(0, port));
    for (dead, alive) in [(a, b), (b, a)] {
        let (lost, kept) = (dead.hold(write(0, 1)), alive.hold(write(1, 1)));
        link(&rig, dead.nexus.port(), Link::Down);
        assert_eq!(lost.outcome(), Unreachable);
        assert_eq!(dead.at_once(write(0, 1)).outcome, Unreachable);
        assert_eq!(dead.receive(&INQUIRY, 36).outcome, Unreachable);
        kept.release().good();
        link(&rig, dead.nexus.port(), Link::Up);
        assert_eq!([dead.byte_at(0), dead.byte_at(1)], [0, 1]);
    }
}

#[test]
fn a_cable_belongs_to_one_host_and_is_apart_from_its_port() {
    let rig = Rig::new();
    let [a, _, neighbour] = three_hosts(&rig);
    rig.drive.link(Port::A, Some(0), Link::Down).unwrap();
    neighbour.test_unit_ready().good();
    rig.host(0, Port::B).test_unit_ready().good();
    bounce(&rig, Port::A);
    assert_eq!(a.test_unit_ready().outcome, Unreachable);
    assert!(rig.drive.link(Port::A, Some(0), Link::Reset).is_err());

    rig.advance(MINUTE);
    rig.drive.link(Port::A, Some(0), Link::Up).unwrap();
    assert_eq!((a.attentions(), neighbour.attentions()), (vec![(0x29, 0x07)], vec![]));
}

#[test]
fn a_link_that_stays_down_for_the_nexus_loss_time_loses_its_nexuses() {
    for (field, time) in [(0x7d0u16, 2 * SECOND), (0, 2 * SECOND), (50, 50 * MILLISECOND)] {
        let rig = Rig::new();
        rig.host(0, Port::A)
            .select(0x19, 0, false, |page| page[4..6].copy_from_slice(&field.to_be_bytes()))
            .good();
        let hosts = three_hosts(&rig);
        let lost = vec![(0x29, 0x07)];
        let short = (time - MILLISECOND, vec![]);
        for (outage, heard) in [short.clone(), short, (time, lost)] {
            link(&rig, Port::A, Link::Down);
            rig.advance(outage);
            link(&rig, Port::A, Link::Up);
            assert_eq!(hosts.map(|host| host.attentions()), [heard.clone(), vec![], heard]);
        }
    }
}

#[test]
fn a_nexus_loss_time_of_ffffh_never_runs_out() {
    let rig = Rig::new();
    let host = rig.host(0, Port::A);
    host.select(0x19, 0, false, |page| page[4..6].fill(0xff)).good();
    link(&rig, Port::A, Link::Down);
    rig.advance(60 * MINUTE);
    link(&rig, Port::A, Link::Up);
    assert_eq!(host.attentions(), []);
}

#[test]
fn a_reservation_holds_while_its_holder_is_cut_off() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    a.take(0xa, 1);
    link(&rig, Port::A, Link::Down);
    rig.advance(MINUTE);
    b.write(0, &[1; 512]).status(CONFLICT);
    link(&rig, Port::A, Link::Up);
    a.attentions();
    a.write(0, &[1; 512]).good();
}

#[test]
fn a_port_stays_down_across_resets() {
    let rig = Rig::new();
    let [a, ..] = three_hosts(&rig);
    link(&rig, Port::A, Link::Down);
    link(&rig, Port::B, Link::Reset);
    rig.drive.power(Supply::Cycle).unwrap();
    assert_eq!(a.test_unit_ready().outcome, Unreachable);
    assert!(rig.drive.link(Port::A, None, Link::Reset).is_err());
    link(&rig, Port::A, Link::Up);
    assert_eq!(a.attentions(), [(0x29, 0x01)]);
}

#[test]
fn the_phy_pages_follow_the_link() {
    let rig = Rig::new();
    let host = rig.host(3, Port::B);
    // The attached device type, the reason of table 22 with the rate, and the attached address.
    let seen = || {
        let descriptor = discovered(host, Port::A);
        assert_eq!(logged(host, Port::A)[12..33], descriptor[4..25]);
        assert_eq!(host.mode_page(0x19, 3)[8 + 18] & 0x0f, descriptor[5] & 0x0f);
        (descriptor[4] >> 4, descriptor[5], number(&descriptor[16..24]))
    };
    let address = host.nexus.initiator_address();
    assert_eq!(seen(), (1, 0x0a, address));
    link(&rig, Port::A, Link::Down);
    assert_eq!(seen(), (0, 0x00, 0));
    link(&rig, Port::A, Link::Up);
    assert_eq!(seen(), (1, 0x4a, address));
    link(&rig, Port::A, Link::Reset);
    host.attentions();
    assert_eq!(seen(), (1, 0x2a, address));
    assert_eq!(discovered(host, Port::B)[5], 0x0a);
}

#[test]
fn a_programmed_rate_takes_effect_at_the_next_link_reset() {
    let rig = Rig::new();
    let host = rig.host(0, Port::B);
    host.select(0x19, 1, false, |page| page[8 + 33] = 0x9a).good();
    assert_eq!(discovered(host, Port::A)[5] & 0x0f, 0xa);
    bounce(&rig, Port::A);
    assert_eq!([Port::A, Port::B].map(|port| discovered(host, port)[5] & 0x0f), [0x9, 0xa]);
}

#[test]
fn each_outage_counts_on_its_own_phy_until_power_on() {
    let rig = Rig::new();
    let host = rig.host(0, Port::B);
    for _ in 0..3 {
        link(&rig, Port::A, Link::Down);
        bounce(&rig, Port::A);
    }
    link(&rig, Port::A, Link::Reset);
    host.attentions();
    let [invalid, disparity, losses, problems] = counters(host, Port::A);
    assert!(invalid >= losses);
    assert_eq!([disparity, losses, problems], [0, 3, 0]);
    assert_eq!(counters(host, Port::B), [0; 4]);

    rig.drive.power(Supply::Cycle).unwrap();
    host.attentions();
    assert_eq!(counters(host, Port::A), [0; 4]);
}

#[test]
fn the_generation_code_counts_changes_and_wraps_to_one() {
    let rig = Rig::new();
    let host = rig.host(0, Port::B);
    assert_eq!(generation_code(host), 0);
    for (expected, change) in (1..=255).chain([1]).zip([Link::Down, Link::Up].iter().cycle()) {
        link(&rig, Port::A, *change);
        assert_eq!(generation_code(host), expected);
    }
}

#[test]
fn a_phy_under_test_carries_no_commands() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    let test_phy_0 = |function: u8| {
        let page = [&[0x3f, 0x06, 0, 0x1c, 0, function, 0x02, 0x0a][..], &[0; 24]].concat();
        b.send(&[0x1d, 0x10, 0, 0, 32, 0], &page).good();
    };
    test_phy_0(0x01);
    assert_eq!(a.test_unit_ready().outcome, Unreachable);
    test_phy_0(0x00);
    a.test_unit_ready().good();
    assert_eq!((discovered(a, Port::A)[5], counters(a, Port::A)), (0x8a, [0; 4]));
}
