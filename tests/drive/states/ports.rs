//! The two ports, their phys and the nexus loss timer (SSD400S.B §15.4, §15.6.7, §16.10.12).

use sassd::Outcome::Unreachable;
use sassd::{Link, Port, Supply};

use super::helpers::*;
use crate::fixture::{DriveFixture, Expect, Initiator};

fn set_link(fixture: &DriveFixture, port: Port, change: Link) {
    fixture.drive.link(port, None, change).unwrap();
}

fn flap_link(fixture: &DriveFixture, port: Port) {
    set_link(fixture, port, Link::Down);
    set_link(fixture, port, Link::Up);
}

/// A port's descriptor in mode page 19h, subpage 1 (table 103).
fn phy_mode_descriptor(initiator: Initiator, port: Port) -> Vec<u8> {
    initiator.mode_page(0x19, 1)[8 + 48 * port as usize..][..48].to_vec()
}

/// A port's parameter in log page 18h (table 74).
fn phy_log_parameter(initiator: Initiator, port: Port) -> Vec<u8> {
    initiator.log_page(0x18)[4 + 108 * port as usize..][..108].to_vec()
}

/// Invalid dwords, disparity errors, losses of synchronization and phy reset problems.
fn phy_error_counters(initiator: Initiator, port: Port) -> [u64; 4] {
    let parameter = phy_log_parameter(initiator, port);
    let counters = [40, 44, 48, 52].map(|at| be_uint(&parameter[at..at + 4]));
    // The phy event descriptors repeat the four counters.
    assert_eq!([64, 76, 88, 100].map(|at| be_uint(&parameter[at..at + 4])), counters);
    counters
}

/// Returns the phys' GENERATION CODE, and asserts that the two mode subpages and the log page agree on it.
fn generation_code(initiator: Initiator) -> u8 {
    let code = initiator.mode_page(0x19, 1)[6];
    assert_eq!(
        [initiator.mode_page(0x19, 3)[6], phy_log_parameter(initiator, Port::A)[6]],
        [code; 2]
    );
    code
}

#[test]
fn a_port_that_is_down_fails_commands_at_once_and_the_other_port_works() {
    let fixture = DriveFixture::new();
    let [a, b] = [Port::A, Port::B].map(|port| fixture.initiator(0, port));
    for (dead, alive) in [(a, b), (b, a)] {
        let (lost, unaffected) = (dead.submit_held(write(0, 1)), alive.submit_held(write(1, 1)));
        set_link(&fixture, dead.nexus.port(), Link::Down);
        assert_eq!(lost.outcome(), Unreachable);
        assert_eq!(dead.execute_immediate(write(0, 1)).outcome, Unreachable);
        assert_eq!(dead.receive(&INQUIRY, 36).outcome, Unreachable);
        unaffected.release().expect_good();
        set_link(&fixture, dead.nexus.port(), Link::Up);
        assert_eq!([dead.byte_at(0), dead.byte_at(1)], [0, 1]);
    }
}

#[test]
fn one_initiators_link_goes_down_independently_of_the_port() {
    let fixture = DriveFixture::new();
    let [a, _, neighbour] = three_initiators(&fixture);
    fixture.drive.link(Port::A, Some(0), Link::Down).unwrap();
    neighbour.test_unit_ready().expect_good();
    fixture.initiator(0, Port::B).test_unit_ready().expect_good();
    flap_link(&fixture, Port::A);
    assert_eq!(a.test_unit_ready().outcome, Unreachable);
    assert!(fixture.drive.link(Port::A, Some(0), Link::Reset).is_err());

    fixture.advance(MINUTE);
    fixture.drive.link(Port::A, Some(0), Link::Up).unwrap();
    assert_eq!((a.take_attentions(), neighbour.take_attentions()), (vec![(0x29, 0x07)], vec![]));
}

#[test]
fn a_link_that_stays_down_for_the_nexus_loss_time_loses_its_nexuses() {
    for (field, time) in [(0x7d0u16, 2 * SECOND), (0, 2 * SECOND), (50, 50 * MILLISECOND)] {
        let fixture = DriveFixture::new();
        fixture
            .initiator(0, Port::A)
            .edit_mode_page(0x19, 0, false, |page| page[4..6].copy_from_slice(&field.to_be_bytes()))
            .expect_good();
        let initiators = three_initiators(&fixture);
        let lost = vec![(0x29, 0x07)];
        let short = (time - MILLISECOND, vec![]);
        for (outage, attentions) in [short.clone(), short, (time, lost)] {
            set_link(&fixture, Port::A, Link::Down);
            fixture.advance(outage);
            set_link(&fixture, Port::A, Link::Up);
            assert_eq!(
                initiators.map(|initiator| initiator.take_attentions()),
                [attentions.clone(), vec![], attentions]
            );
        }
    }
}

#[test]
fn a_nexus_loss_time_of_ffffh_never_runs_out() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.edit_mode_page(0x19, 0, false, |page| page[4..6].fill(0xff)).expect_good();
    set_link(&fixture, Port::A, Link::Down);
    fixture.advance(60 * MINUTE);
    set_link(&fixture, Port::A, Link::Up);
    assert_eq!(initiator.take_attentions(), []);
}

#[test]
fn a_reservation_persists_while_its_holders_link_is_down() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 1);
    set_link(&fixture, Port::A, Link::Down);
    fixture.advance(MINUTE);
    b.write(0, &[1; 512]).expect_status(CONFLICT);
    set_link(&fixture, Port::A, Link::Up);
    a.take_attentions();
    a.write(0, &[1; 512]).expect_good();
}

#[test]
fn a_port_stays_down_across_resets() {
    let fixture = DriveFixture::new();
    let [a, ..] = three_initiators(&fixture);
    set_link(&fixture, Port::A, Link::Down);
    set_link(&fixture, Port::B, Link::Reset);
    fixture.drive.power(Supply::Cycle).unwrap();
    assert_eq!(a.test_unit_ready().outcome, Unreachable);
    assert!(fixture.drive.link(Port::A, None, Link::Reset).is_err());
    set_link(&fixture, Port::A, Link::Up);
    assert_eq!(a.take_attentions(), [(0x29, 0x01)]);
}

#[test]
fn the_phy_pages_follow_the_link() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(3, Port::B);
    // Returns the attached device type, the byte with the reason (table 22) and the link rate, and the
    // attached address.
    let phy_state = || {
        let descriptor = phy_mode_descriptor(initiator, Port::A);
        assert_eq!(phy_log_parameter(initiator, Port::A)[12..33], descriptor[4..25]);
        assert_eq!(initiator.mode_page(0x19, 3)[8 + 18] & 0x0f, descriptor[5] & 0x0f);
        (descriptor[4] >> 4, descriptor[5], be_uint(&descriptor[16..24]))
    };
    let address = initiator.nexus.initiator_address();
    // The second value has the REASON for the last link reset in its high four bits, and the link rate in the low.
    assert_eq!(phy_state(), (1, 0x0a, address));
    set_link(&fixture, Port::A, Link::Down);
    assert_eq!(phy_state(), (0, 0x00, 0));
    set_link(&fixture, Port::A, Link::Up);
    assert_eq!(phy_state(), (1, 0x4a, address));
    set_link(&fixture, Port::A, Link::Reset);
    initiator.take_attentions();
    assert_eq!(phy_state(), (1, 0x2a, address));
    assert_eq!(phy_mode_descriptor(initiator, Port::B)[5], 0x0a);
}

#[test]
fn a_programmed_rate_takes_effect_at_the_next_link_reset() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::B);
    initiator.edit_mode_page(0x19, 1, false, |page| page[8 + 33] = 0x9a).expect_good();
    assert_eq!(phy_mode_descriptor(initiator, Port::A)[5] & 0x0f, 0xa);
    flap_link(&fixture, Port::A);
    assert_eq!(
        [Port::A, Port::B].map(|port| phy_mode_descriptor(initiator, port)[5] & 0x0f),
        [0x9, 0xa]
    );
}

#[test]
fn each_outage_counts_on_its_own_phy_until_power_on() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::B);
    for _ in 0..3 {
        set_link(&fixture, Port::A, Link::Down);
        flap_link(&fixture, Port::A);
    }
    set_link(&fixture, Port::A, Link::Reset);
    initiator.take_attentions();
    let [invalid, disparity, losses, problems] = phy_error_counters(initiator, Port::A);
    assert!(invalid >= losses);
    assert_eq!([disparity, losses, problems], [0, 3, 0]);
    assert_eq!(phy_error_counters(initiator, Port::B), [0; 4]);

    fixture.drive.power(Supply::Cycle).unwrap();
    initiator.take_attentions();
    assert_eq!(phy_error_counters(initiator, Port::A), [0; 4]);
}

#[test]
fn the_generation_code_counts_changes_and_wraps_to_one() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::B);
    assert_eq!(generation_code(initiator), 0);
    for (expected, change) in (1..=255).chain([1]).zip([Link::Down, Link::Up].iter().cycle()) {
        set_link(&fixture, Port::A, *change);
        assert_eq!(generation_code(initiator), expected);
    }
}

#[test]
fn a_phy_under_test_carries_no_commands() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    let test_phy_0 = |function: u8| {
        let page = [&[0x3f, 0x06, 0, 0x1c, 0, function, 0x02, 0x0a][..], &[0; 24]].concat();
        b.send(&[0x1d, 0x10, 0, 0, 32, 0], &page).expect_good();
    };
    test_phy_0(0x01);
    assert_eq!(a.test_unit_ready().outcome, Unreachable);
    test_phy_0(0x00);
    a.test_unit_ready().expect_good();
    assert_eq!(
        (phy_mode_descriptor(a, Port::A)[5], phy_error_counters(a, Port::A)),
        (0x8a, [0; 4])
    );
}
