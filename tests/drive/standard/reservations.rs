//! Reservation types 7 and 8, REGISTER AND MOVE, and where RESERVE and conflicts differ from `ssd400s`.

use sassd::{Function, Port};

use crate::cdb::hex;
use crate::fixture::{DriveFixture, Expect};
use crate::states::helpers::*;

/// The flag of REGISTER AND MOVE that removes the sender's registration.
const UNREG: u8 = 0x02;

#[test]
fn the_capabilities_have_all_six_types() {
    // CRH is set too, and ALLOW COMMANDS is 011b.
    assert_eq!(
        DriveFixture::standard().initiator(0, Port::A).prin(2).expect_good(),
        hex("0008 1d b0 ea01 0000")
    );
}

#[test]
fn every_registrant_holds_a_reservation_of_type_7_or_8() {
    for kind in [7, 8] {
        let fixture = DriveFixture::standard();
        let [a, b, unregistered] = three_initiators(&fixture);
        a.register_and_reserve(0xa, kind);
        b.register(0xb);
        b.prout(RESERVE, kind, 0xb, 0, 0).expect_good();
        assert!(
            b.prin(3).expect_good()[8..]
                .chunks(48)
                .all(|descriptor| descriptor[12..14] == [0x01, kind])
        );

        a.prout(REGISTER, 0, 0xa, 0, 0).expect_good();
        assert_eq!(b.reservation(), Some((0, kind)));
        b.execute(write(0, 1)).expect_good();
        unregistered.execute(write(0, 2)).expect_status(CONFLICT);
        assert_eq!(unregistered.read(0, 1).is_good(), kind == 7);
        b.prout(REGISTER, 0, 0xb, 0, 0).expect_good();
        assert_eq!(b.reservation(), None);
    }
}

#[test]
fn any_registrant_can_release_an_all_registrants_reservation() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 7);
    b.register(0xb);
    b.prout(RELEASE, 7, 0xb, 0, 0).expect_good();
    assert_eq!((a.take_attentions(), a.reservation()), (vec![(0x2a, 0x04)], None));
}

#[test]
fn an_all_registrants_reservation_is_taken_over_only_by_preempting_key_zero() {
    let fixture = DriveFixture::standard();
    let [a, b, c] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 8);
    b.register(0xb);
    c.register(0xc);
    c.prout(PREEMPT, 1, 0xc, 0xa, 0).expect_good();
    assert_eq!((c.keys(), c.reservation()), (vec![0xb, 0xc], Some((0, 8))));
    c.prout(PREEMPT, 1, 0xc, 0, 0).expect_good();
    assert_eq!((c.keys(), c.reservation()), (vec![0xc], Some((0xc, 1))));
    assert_eq!([a, b].map(|initiator| initiator.take_attentions()), [[(0x2a, 0x05)]; 2]);
}

#[test]
fn a_reservation_moves_to_another_initiator_and_back() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 3);
    a.move_reservation(0xa, b, 0xb, 0).expect_good();
    assert_eq!((a.keys(), a.reservation()), (vec![0xa, 0xb], Some((0xb, 3))));
    b.execute(write(0, 1)).expect_good();
    a.read(0, 1).expect_status(CONFLICT);

    b.move_reservation(0xb, a, 0xc, UNREG | APTPL).expect_good();
    assert_eq!(a.generation(), 3);
    let fixture = fixture.restart();
    let a = fixture.initiator(0, Port::A);
    assert_eq!((a.keys(), a.reservation(), a.byte_at(0)), (vec![0xc], Some((0xc, 3)), 1));
}

#[test]
fn only_a_sole_holder_moves_a_reservation_and_only_to_another_initiator() {
    let fixture = DriveFixture::standard();
    let [a, b, c] = three_initiators(&fixture);
    a.register(0xa);
    b.register(0xb);
    a.move_reservation(0xa, c, 0xc, 0).expect_sense(0x5, 0x24, 0x00);
    a.prout(RESERVE, 1, 0xa, 0, 0).expect_good();
    a.move_reservation(0xb, c, 0xc, 0).expect_status(CONFLICT);
    b.move_reservation(0xb, c, 0xc, 0).expect_status(CONFLICT);
    a.move_reservation(0xa, c, 0, 0).expect_sense(0x5, 0x26, 0x00);
    a.move_reservation(0xa, fixture.initiator_with_attentions(0, Port::B), 0xc, 0)
        .expect_sense(0x5, 0x26, 0x00);
    let head = hex("000000000000000a 000000000000000c 0000");
    for tail in ["0003 00000018", "0001 00000000"] {
        let list = [head.clone(), hex(tail), transport_id(0x5000)].concat();
        a.prout_list(7, &list).expect_sense(0x5, 0x26, 0x00);
    }
    a.prout(PREEMPT, 7, 0xa, 0xa, 0).expect_good();
    a.move_reservation(0xa, c, 0xc, 0).expect_status(CONFLICT);
    assert_eq!(a.keys(), [0xa, 0xb]);
}

#[test]
fn reserve_ends_with_its_nexus_and_conflicts_with_persistent_reserve_in() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    a.command(&RESERVE_6).expect_good();
    a.prin(0).expect_status(CONFLICT);
    b.expect_tmf_complete(Function::NexusReset);
    b.take_attentions();
    b.read(0, 1).expect_status(CONFLICT);
    a.expect_tmf_complete(Function::NexusReset);
    b.read(0, 1).expect_good();
}

#[test]
fn reserve_and_release_do_nothing_for_an_initiator_with_access_under_a_persistent_reservation() {
    let fixture = DriveFixture::standard();
    let [a, b, unregistered] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 5);
    b.register(0xb);
    for cdb in [RESERVE_6, RELEASE_6] {
        a.command(&cdb).expect_good();
        b.command(&cdb).expect_good();
        unregistered.command(&cdb).expect_status(CONFLICT);
        assert_eq!(unregistered.reservation(), Some((0xa, 5)));
    }
}

#[test]
fn a_conflict_is_reported_after_a_reset_attention_and_before_other_conditions() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 1);
    b.register(0xb);
    b.prout(PREEMPT, 1, 0xb, 0xa, 0).expect_good();
    b.command(&STOP).expect_good();
    a.expect_tmf_complete(Function::NexusReset);

    // SAM-5 5.3.3.
    a.execute(write(0, 1)).expect_sense(0x6, 0x29, 0x07);
    a.execute(write(0, 1)).expect_status(CONFLICT);
    a.read(0, 1).expect_sense(0x6, 0x2a, 0x05);
    a.execute(write(0, 1)).expect_status(CONFLICT);
    a.read(0, 1).expect_sense(0x2, 0x04, 0x02);
}
