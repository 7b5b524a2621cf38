//! Persistent reservations, RESERVE and RELEASE (SSD400S.B §16.12, §16.13, §16.28, §16.35).

use sassd::{Command, Drive, OpenOptions, Outcome, Port, Supply};

use super::helpers::*;
use crate::cdb::{self, hex};
use crate::fixture::{DriveFixture, Expect, Initiator};

const RESERVE_10: [u8; 10] = [0x56, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const RELEASE_10: [u8; 10] = [0x57, 0, 0, 0, 0, 0, 0, 0, 0, 0];

fn may_write(initiator: Initiator) -> bool {
    let response = initiator.execute(write(0, 1));
    response.is_good() || {
        response.expect_status(CONFLICT);
        false
    }
}

#[test]
fn the_four_persistent_reserve_in_reports_have_the_specified_layouts() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    assert_eq!([0, 1, 3].map(|action| a.prin(action).expect_good()), [[0; 8]; 3]);
    a.register(0xaa);
    b.register_and_reserve(0xbb, 5);

    assert_eq!(a.prin(0).expect_good(), hex("00000002 00000010 00000000000000aa 00000000000000bb"));
    assert_eq!(
        a.prin(1).expect_good(),
        hex("00000002 00000010 00000000000000bb 00000000 00 05 0000")
    );
    // SIP_C, ATP_C and PTPL_C; TMV and ALLOW COMMANDS 001b; types 1, 3, 5 and 6.
    assert_eq!(a.prin(2).expect_good(), hex("0008 0d 90 6a00 0000"));
    let status = [
        hex("00000002 00000060"),
        hex("00000000000000aa 00000000 00 00 00000000 0001 00000018"),
        transport_id(a.nexus.initiator_address()),
        hex("00000000000000bb 00000000 01 05 00000000 0002 00000018"),
        transport_id(b.nexus.initiator_address()),
    ];
    assert_eq!(a.prin(3).expect_good(), status.concat());
}

#[test]
fn a_short_allocation_length_truncates_the_data_but_not_its_length_field() {
    let fixture = DriveFixture::new();
    let [a, ..] = three_initiators(&fixture);
    a.register(0xaa);
    let data = a.receive(&[0x5e, 0, 0, 0, 0, 0, 0, 0, 10, 0], 64).expect_good();
    assert_eq!(data, hex("00000001 00000008 0000"));
}

#[test]
fn bad_requests_change_nothing() {
    let fixture = DriveFixture::new();
    let [a, ..] = three_initiators(&fixture);
    a.register(0xa);
    a.prin(4).expect_sense(0x5, 0x24, 0x00);
    a.prout(7, 0, 0xa, 0xb, 0).expect_sense(0x5, 0x24, 0x00);
    for scope_and_type in [0x00, 0x02, 0x04, 0x07, 0x08, 0x0f, 0x11] {
        a.prout(RESERVE, scope_and_type, 0xa, 0, 0).expect_sense(0x5, 0x24, 0x00);
    }
    for len in [0, 23, 25, 52] {
        a.prout_list(REGISTER_AND_IGNORE, &vec![0; len]).expect_sense(0x5, 0x1a, 0x00);
    }
    for action in 1..=6 {
        a.prout(action, 1, 0xa, 0xa, SPEC_I_PT).expect_sense(0x5, 0x26, 0x00);
    }
    a.prout(REGISTER, 0, 0xa, 0xb, 0x02).expect_sense(0x5, 0x26, 0x00);
    assert_eq!((a.keys(), a.reservation(), a.generation()), (vec![0xa], None, 1));
}

#[test]
fn changing_or_removing_a_registration_needs_the_current_key_unless_ignored() {
    let fixture = DriveFixture::new();
    let [a, ..] = three_initiators(&fixture);
    a.prout(REGISTER, 0, 1, 1, 0).expect_status(CONFLICT);
    a.register_and_reserve(1, 3);
    a.prout(REGISTER, 0, 0, 2, 0).expect_status(CONFLICT);
    a.prout(REGISTER, 0xff, 1, 2, 0).expect_good();
    assert_eq!(a.reservation(), Some((2, 3)));
    a.prout(REGISTER_AND_IGNORE, 0, 9, 3, 0).expect_good();
    assert_eq!(a.reservation(), Some((3, 3)));
    a.prout(REGISTER, 0, 3, 0, 0).expect_good();
    assert_eq!((a.keys(), a.reservation(), a.generation()), (vec![], None, 4));
}

#[test]
fn the_other_service_actions_need_the_senders_own_key() {
    let fixture = DriveFixture::new();
    let [a, b, unregistered] = three_initiators(&fixture);
    a.register(0xa);
    b.register(0xb);
    for action in RESERVE..=PREEMPT_AND_ABORT {
        for (initiator, key) in [(b, 0xa), (unregistered, 0xa), (unregistered, 0)] {
            initiator.prout(action, 1, key, 0xa, 0).expect_status(CONFLICT);
        }
    }
    assert_eq!(a.generation(), 2);
}

#[test]
fn only_the_holder_repeats_or_releases_a_reservation_and_with_its_type() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 1);
    b.register(0xa);
    a.prout(RESERVE, 1, 0xa, 0, 0).expect_good();
    a.prout(RESERVE, 3, 0xa, 0, 0).expect_status(CONFLICT);
    b.prout(RESERVE, 1, 0xa, 0, 0).expect_status(CONFLICT);
    b.prout(RELEASE, 1, 0xa, 0, 0).expect_good();
    a.prout(RELEASE, 3, 0xa, 0, 0).expect_sense(0x5, 0x26, 0x04);
    assert_eq!(a.reservation(), Some((0xa, 1)));
    a.prout(RELEASE, 1, 0xa, 0, 0).expect_good();
    assert_eq!((a.reservation(), a.keys()), (None, vec![0xa, 0xa]));
}

#[test]
fn registrants_are_notified_when_a_registrants_only_reservation_ends() {
    let fixture = DriveFixture::new();
    let initiators @ [a, b, _] = three_initiators(&fixture);
    b.register(0xb);
    for (kind, attention) in
        [(1, None), (3, None), (5, Some((0x2a, 0x04))), (6, Some((0x2a, 0x04)))]
    {
        for action in [RELEASE, REGISTER] {
            a.prout(REGISTER_AND_IGNORE, 0, 0, 0xa, 0).expect_good();
            a.prout(RESERVE, kind, 0xa, 0, 0).expect_good();
            a.prout(action, kind, 0xa, 0, 0).expect_good();
            let expected = [None, attention, None].map(Vec::from_iter);
            assert_eq!(
                initiators.map(|initiator| initiator.take_attentions()),
                expected,
                "type {kind}"
            );
        }
    }
}

#[test]
fn clear_removes_everything_and_notifies_the_other_registrants() {
    let fixture = DriveFixture::new();
    let initiators @ [a, b, _] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 3);
    b.register(0xb);
    b.prout(CLEAR, 0, 0xb, 0, 0).expect_good();
    assert_eq!(
        initiators.map(|initiator| initiator.take_attentions()),
        [vec![(0x2a, 0x03)], vec![], vec![]]
    );
    assert_eq!((a.keys(), a.reservation()), (vec![], None));
}

#[test]
fn preempt_fences_an_initiator_on_both_of_its_paths() {
    let fixture = DriveFixture::new();
    let [a, b, c] = three_initiators(&fixture);
    let a_on_port_b = fixture.initiator(0, Port::B);
    a.prout(REGISTER, 0, 0, 0xa, ALL_TG_PT).expect_good();
    a.prout(RESERVE, 5, 0xa, 0, 0).expect_good();
    b.register(0xb);
    c.register(0xc);
    assert!([a, a_on_port_b, b, c].into_iter().all(may_write));

    b.prout(PREEMPT, 5, 0xb, 0xa, 0).expect_good();
    assert_eq!([a, a_on_port_b].map(|initiator| initiator.take_attentions()), [[(0x2a, 0x05)]; 2]);
    assert_eq!([a, a_on_port_b, b, c].map(may_write), [false, false, true, true]);
    assert_eq!((a.keys(), a.reservation()), (vec![0xb, 0xc], Some((0xb, 5))));
}

#[test]
fn a_holder_changes_the_type_by_preempting_itself() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 5);
    b.register(0xb);
    a.prout(PREEMPT, 2, 0xa, 0xa, 0).expect_sense(0x5, 0x24, 0x00);
    a.prout(PREEMPT, 3, 0xa, 0xa, 0).expect_good();
    assert_eq!(b.take_attentions(), [(0x2a, 0x04)]);
    assert_eq!((a.keys(), a.reservation()), (vec![0xa, 0xb], Some((0xa, 3))));
}

#[test]
fn preempting_a_registrant_that_is_not_the_holder_keeps_the_reservation() {
    let fixture = DriveFixture::new();
    let [a, b, c] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 5);
    b.register(0xb);
    c.register(0xc);
    b.prout(PREEMPT, 1, 0xb, 0, 0).expect_sense(0x5, 0x26, 0x00);
    b.prout(PREEMPT, 1, 0xb, 0xd, 0).expect_status(CONFLICT);
    b.prout(PREEMPT, 0, 0xb, 0xc, 0).expect_good();
    assert_eq!(c.take_attentions(), [(0x2a, 0x05)]);
    assert_eq!((a.keys(), a.reservation()), (vec![0xa, 0xb], Some((0xa, 5))));
}

#[test]
fn preempt_and_abort_aborts_only_the_commands_of_the_preempted_nexus() {
    let fixture = DriveFixture::new();
    let [a, b, c] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 5);
    b.register(0xb);
    c.register(0xc);
    let (victim, bystander) = (a.submit_held(write(0, 1)), c.submit_held(write(1, 1)));
    b.prout(PREEMPT_AND_ABORT, 5, 0xb, 0xa, 0).expect_good();
    assert_eq!(victim.outcome(), Outcome::Aborted);
    bystander.release().expect_good();
    assert_eq!(a.take_attentions(), [(0x2a, 0x05), (0x2f, 0x00)]);
    assert_eq!([a.byte_at(0), a.byte_at(1)], [0, 1]);
}

#[test]
fn a_write_that_was_queued_before_a_preempt_gets_a_conflict() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 1);
    b.register(0xb);
    let queued = a.submit_held(write(0, 1));
    b.prout(PREEMPT, 1, 0xb, 0xa, 0).expect_good();
    a.take_attentions();
    queued.release().expect_status(CONFLICT);
    assert_eq!(b.byte_at(0), 0);
}

#[test]
fn preempt_and_abort_of_its_own_key_does_not_abort_itself() {
    let fixture = DriveFixture::new();
    let [a, ..] = three_initiators(&fixture);
    a.register_and_reserve(0xa, 1);
    let own = a.submit_held(write(0, 1));
    let (cdb, list) = cdb::reserve_out(PREEMPT_AND_ABORT, 1, 0xa, 0xa, 0);
    a.execute_immediate(Command::new(&cdb).data_out(list)).expect_good();
    assert_eq!((own.outcome(), a.take_attentions()), (Outcome::Aborted, vec![]));
}

#[test]
fn spec_i_pt_registers_other_initiators_on_one_port_or_both() {
    for (flags, on_b) in [(0, false), (ALL_TG_PT, true)] {
        let fixture = DriveFixture::new();
        let [a, b, c] = three_initiators(&fixture);
        let b_on_a = fixture.initiator(1, Port::A);
        a.register_others(0, 0xa, flags, &[b.nexus.initiator_address(), 0x5000]).expect_good();
        a.prout(RESERVE, 5, 0xa, 0, 0).expect_good();
        assert_eq!(a.keys().len(), if on_b { 6 } else { 3 });
        assert_eq!([b_on_a, b, c].map(may_write), [true, on_b, false]);
    }
}

#[test]
fn spec_i_pt_registers_all_or_none() {
    let fixture = DriveFixture::new();
    let [a, _, c] = three_initiators(&fixture);
    c.register(0xc);
    a.register_others(0, 0xa, 0, &[0x5000, c.nexus.initiator_address()])
        .expect_sense(0x5, 0x26, 0x00);
    c.register_others(0xc, 0xd, 0, &[0x5000]).expect_sense(0x5, 0x26, 0x00);
    a.register_others(0, 0xa, 0, &Vec::from_iter(1..=127)).expect_sense(0x5, 0x55, 0x04);

    let (_, head) = cdb::reserve_out(REGISTER, 0, 0, 0xa, SPEC_I_PT);
    let (sas, iscsi) = (transport_id(0x5000), [&[0x05][..], &[0; 23]].concat());
    for (len, id) in [(16, &sas[..16]), (48, &sas), (24, &iscsi)] {
        a.prout_list(REGISTER, &[&head[..], &[0, 0, 0, len], id].concat())
            .expect_sense(0x5, 0x26, 0x00);
    }
    assert_eq!((a.keys(), a.generation()), (vec![0xc], 1));
}

#[test]
fn with_aptpl_each_change_is_in_the_image_when_the_command_completes() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    // A copy of the open image is what a crash would leave.
    let after_crash = || {
        let copy = fixture.image.with_extension("copy");
        std::fs::copy(&fixture.image, &copy).unwrap();
        let drive = Drive::open(&copy, &OpenOptions::default()).unwrap();
        let initiator = Initiator { drive: &drive, nexus: a.nexus };
        initiator.take_attentions();
        (
            initiator.keys(),
            initiator.reservation(),
            initiator.prin(2).expect_good()[3] & 1,
            may_write(initiator),
        )
    };
    a.register(0xa);
    assert_eq!(after_crash(), (vec![], None, 0, true));
    b.prout(REGISTER, 0, 0, 0xb, APTPL).expect_good();
    assert_eq!(after_crash(), (vec![0xa, 0xb], None, 1, true));
    a.prout(RESERVE, 1, 0xa, 0, 0).expect_good();
    assert_eq!(after_crash(), (vec![0xa, 0xb], Some((0xa, 1)), 1, true));
    b.prout(PREEMPT_AND_ABORT, 1, 0xb, 0xa, 0).expect_good();
    assert_eq!(after_crash(), (vec![0xb], Some((0xb, 1)), 1, false));
    b.prout(REGISTER, 0, 0xb, 0xb, 0).expect_good();
    assert_eq!(after_crash(), (vec![], None, 0, true));
}

#[test]
fn unregistering_without_a_registration_does_not_clear_aptpl() {
    let fixture = DriveFixture::new();
    let [a, unregistered, _] = three_initiators(&fixture);
    a.prout(REGISTER, 0, 0, 0xa, APTPL).expect_good();
    unregistered.prout(REGISTER_AND_IGNORE, 0, 0, 0, 0).expect_good();
    fixture.drive.power(Supply::Cycle).unwrap();
    assert_eq!(fixture.initiator(0, Port::A).keys(), [0xa]);
}

#[test]
fn reserve_keeps_out_every_other_nexus_until_its_holder_releases_it() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    let a_on_port_b = fixture.initiator(0, Port::B);
    let pairs: [(&[u8], &[u8]); 2] = [(&RESERVE_6, &RELEASE_10), (&RESERVE_10, &RELEASE_6)];
    for (reserve, release) in pairs {
        a.command(release).expect_good();
        a.command(reserve).expect_good();
        a.command(reserve).expect_good();
        b.command(reserve).expect_status(CONFLICT);
        b.command(release).expect_good();
        assert_eq!([a, a_on_port_b, b].map(may_write), [true, false, false]);
        a.command(release).expect_good();
        assert!(may_write(b));
    }
}

#[test]
fn there_are_no_third_party_or_extent_reservations() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    for cdb in [&RESERVE_6[..], &RELEASE_6, &RESERVE_10, &RELEASE_10] {
        for bit in [0x10, 0x01] {
            a.command(&[&[cdb[0], bit], &cdb[2..]].concat()).expect_sense(0x5, 0x24, 0x00);
        }
    }
    assert!(may_write(b));
}

#[test]
fn reserve_and_persistent_reservations_exclude_each_other() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.command(&RESERVE_6).expect_good();
    for action in REGISTER..=REGISTER_AND_IGNORE {
        a.prout(action, 1, 0, 0xa, 0).expect_status(CONFLICT);
    }
    for action in 0..=3 {
        // §18.1.9 allows the holder every command that §16.13 does not forbid.
        a.prin(action).expect_good();
        b.prin(action).expect_status(CONFLICT);
    }

    a.command(&RELEASE_6).expect_good();
    a.register(0xa);
    for cdb in [&RESERVE_6[..], &RELEASE_6, &RESERVE_10, &RELEASE_10] {
        a.command(cdb).expect_status(CONFLICT);
        b.command(cdb).expect_status(CONFLICT);
    }
}
