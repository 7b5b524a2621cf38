//! Asymmetric logical unit access (ALUA).

use sassd::AccessState::{NonOptimized, Optimized, Standby, Transitioning, Unavailable};
use sassd::{Port, Response};

use super::vpd_page;
use crate::cdb::hex;
use crate::fixture::{DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

/// Sends REPORT TARGET PORT GROUPS. `format` is 0 for the length-only header, or 1 for the extended header.
fn report_port_groups(initiator: Initiator, format: u8) -> Response {
    initiator.receive(&[0xa3, format << 5 | 0x0a, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0], 256)
}

/// Returns the access state and the status code of each target port group.
fn group_states(initiator: Initiator) -> Vec<(u8, u8)> {
    report_port_groups(initiator, 0).expect_good()[4..]
        .chunks(12)
        .map(|group| (group[0], group[5]))
        .collect()
}

/// Sends SET TARGET PORT GROUPS with these (group, state) pairs.
fn set_port_groups(initiator: Initiator, changes: &[(u8, u8)]) -> Response {
    let descriptors = changes.iter().flat_map(|&(group, state)| [state, 0, 0, group]);
    let list: Vec<u8> = [0; 4].into_iter().chain(descriptors).collect();
    initiator.send(&[0xa4, 0x0a, 0, 0, 0, 0, 0, 0, 0, list.len().try_into().unwrap(), 0, 0], &list)
}

#[test]
fn each_port_is_an_optimized_group_of_its_own() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    let groups = "00 8f 0001 00 00 00 01 0000 0001  00 8f 0002 00 00 00 01 0000 0002";
    assert_eq!(report_port_groups(a, 0).expect_good(), hex(&format!("00000018 {groups}")));
    assert_eq!(
        report_port_groups(b, 1).expect_good(),
        hex(&format!("0000001c 10 00 0000 {groups}"))
    );
    report_port_groups(a, 2).expect_sense(0x5, 0x24, 0x00);
    for (initiator, group) in [(a, 1), (b, 2)] {
        let designator = [0x61, 0x95, 0, 4, 0, 0, 0, group];
        assert!(vpd_page(initiator, 0x83).windows(8).any(|bytes| bytes == designator));
    }
}

#[test]
fn each_access_state_allows_only_its_own_commands() {
    // Each case has the state, the ASCQ of sense 2/04 for a read and for MODE SENSE, and byte 0 of INQUIRY.
    let cases = [
        (NonOptimized, None, None, 0x00),
        (Standby, Some(0x0b), None, 0x00),
        (Unavailable, Some(0x0c), Some(0x0c), 0x20),
        (Transitioning, Some(0x0a), Some(0x0a), 0x00),
        (Optimized, None, None, 0x00),
    ];
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    let refusal = |qualifier: Option<u8>| qualifier.map(|ascq| (0x2, 0x04, ascq));
    for (state, media, management, peripheral) in cases {
        fixture.drive.alua(Port::A, state).unwrap();
        a.take_attentions();
        b.take_attentions();
        for response in [a.test_unit_ready(), a.read(0, 1), a.execute(write(0, 1))] {
            assert_eq!(response.sense_code(), refusal(media), "{state:?}");
        }
        for response in [
            a.receive(&[0x1a, 0, 0x0a, 0, 4, 0], 4),
            a.prin(0),
            a.receive(&hex("25"), 8),
            a.command(&hex("9e 10")),
        ] {
            assert_eq!(response.sense_code(), refusal(management), "{state:?}");
        }
        assert_eq!(a.receive(&INQUIRY, 36).expect_good()[0], peripheral);
        a.receive(&REPORT_LUNS, 16).expect_good();
        assert_eq!(group_states(a), [(state as u8, 0x02), (0, 0)]);
        b.execute(write(0, 1)).expect_good();
    }
}

#[test]
fn an_implicit_transition_notifies_every_initiator_when_it_ends() {
    let fixture = DriveFixture::standard();
    let initiators = three_initiators(&fixture);
    let attentions_after = |state| {
        fixture.drive.alua(Port::A, state).unwrap();
        initiators.map(|initiator| initiator.take_attentions())
    };
    assert_eq!(attentions_after(Transitioning), [[]; 3]);
    assert_eq!(attentions_after(Standby), [[(0x2a, 0x06)]; 3]);
    assert_eq!(attentions_after(Standby), [[]; 3]);
}

#[test]
fn an_initiator_fails_over_through_a_port_that_is_not_active() {
    for state in [Standby, Unavailable] {
        let fixture = DriveFixture::standard();
        fixture.drive.alua(Port::B, state).unwrap();
        let initiators @ [a, b, _] = three_initiators(&fixture);
        let queued = a.submit_held(write(0, 1));
        set_port_groups(b, &[(1, 0x2), (2, 0x0)]).expect_good();
        let changed = vec![(0x2a, 0x06)];
        assert_eq!(
            initiators.map(|initiator| initiator.take_attentions()),
            [changed.clone(), vec![], changed]
        );
        queued.release().expect_sense(0x2, 0x04, 0x0b);
        assert_eq!((group_states(b), b.byte_at(0)), (vec![(0x2, 0x01), (0x0, 0x01)], 0));
    }
}

#[test]
fn a_bad_list_changes_no_state() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    for bad in [(3, 0x0), (0, 0x0), (1, 0x1), (2, 0xf), (2, 0x4)] {
        set_port_groups(a, &[(1, 0x2), bad]).expect_sense(0x5, 0x26, 0x00);
    }
    for len in [6, 16] {
        a.send(&[0xa4, 0x0a, 0, 0, 0, 0, 0, 0, 0, len, 0, 0], &[0; 16])
            .expect_sense(0x5, 0x24, 0x00);
    }
    set_port_groups(a, &[]).expect_good();
    assert_eq!((group_states(a), b.take_attentions()), (vec![(0, 0); 2], vec![]));
}

#[test]
fn the_access_states_survive_a_restart() {
    let fixture = DriveFixture::standard();
    set_port_groups(fixture.initiator(0, Port::A), &[(2, 0x1)]).expect_good();
    fixture.drive.alua(Port::A, Standby).unwrap();
    assert_eq!(group_states(fixture.restart().initiator(0, Port::A)), [(0x2, 0), (0x1, 0)]);
}

#[test]
fn a_preferred_port_has_pref_set_in_any_state_and_after_a_restart() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    fixture.drive.prefer(Port::B, true).unwrap();
    assert_eq!(initiator.take_attentions(), [(0x2a, 0x06)]);
    set_port_groups(initiator, &[(2, 0x2)]).expect_good();
    let fixture = fixture.restart();
    assert_eq!(group_states(fixture.initiator(0, Port::A)), [(0x00, 0), (0x82, 0)]);
    fixture.drive.prefer(Port::B, false).unwrap();
    assert_eq!(group_states(fixture.initiator(0, Port::A)), [(0x00, 0), (0x02, 0)]);
    assert!(DriveFixture::new().drive.prefer(Port::A, true).is_err());
}
