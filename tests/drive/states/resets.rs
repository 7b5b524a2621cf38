//! What each kind of reset clears and keeps (SSD400S.B §15.4.2, §18.11; SAM-5 6.3).

use sassd::{Command, Function, Link, Outcome, Port, Supply};

use super::helpers::*;
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Reset {
    PowerOn,
    Hard,
    LogicalUnit,
    NexusLoss,
    PowerLossExpected,
}
use Reset::{Hard, LogicalUnit, NexusLoss, PowerLossExpected, PowerOn};

const ALL: [Reset; 5] = [PowerOn, Hard, LogicalUnit, NexusLoss, PowerLossExpected];
const UNIT_RESETS: &[Reset] = &[PowerOn, Hard, LogicalUnit];

impl Reset {
    /// Causes this reset, through initiator 0 on port A.
    fn trigger(self, fixture: &DriveFixture) {
        let initiator = fixture.initiator_with_attentions(0, Port::A);
        match self {
            PowerOn => fixture.drive.power(Supply::Cycle).unwrap(),
            Hard => fixture.drive.link(Port::A, None, Link::Reset).unwrap(),
            LogicalUnit => initiator.expect_tmf_complete(Function::LogicalUnitReset),
            NexusLoss => initiator.expect_tmf_complete(Function::NexusReset),
            PowerLossExpected => fixture.drive.power(Supply::LossExpected).unwrap(),
        }
    }
}

/// For each kind of reset: runs `set_up`, causes the reset, and asks `remains` whether the state from `set_up` is
/// still there. Asserts that exactly the resets in `clearing_resets` clear the state. `remains` gets the initiator
/// of `set_up`, and then another initiator on the other port.
#[track_caller]
fn assert_cleared_by(
    clearing_resets: &[Reset],
    set_up: fn(Initiator),
    remains: fn(Initiator, Initiator) -> bool,
) {
    for reset in ALL {
        let fixture = DriveFixture::new();
        set_up(fixture.initiator(0, Port::A));
        reset.trigger(&fixture);
        let remains = remains(fixture.initiator(0, Port::A), fixture.initiator(1, Port::B));
        assert_eq!(remains, !clearing_resets.contains(&reset), "after {reset:?}");
    }
}

#[test]
fn each_reset_has_its_unit_attention() {
    // The unit attentions of the nexus itself, of another nexus on the same port, and of a nexus on the other port.
    let cases = [
        (PowerOn, [Some((0x29, 0x01)); 3]),
        (Hard, [Some((0x29, 0x02)), Some((0x29, 0x02)), Some((0x29, 0x03))]),
        (LogicalUnit, [Some((0x29, 0x03)); 3]),
        (NexusLoss, [Some((0x29, 0x07)), None, None]),
        (PowerLossExpected, [Some((0x2f, 0x01)); 3]),
    ];
    let fixture = DriveFixture::new();
    let [a, b, c] = three_initiators(&fixture);
    for (reset, codes) in cases {
        reset.trigger(&fixture);
        assert_eq!(
            [a, c, b].map(|initiator| initiator.take_attentions()),
            codes.map(Vec::from_iter),
            "{reset:?}"
        );
    }
}

#[test]
fn each_reset_but_a_nexus_loss_aborts_the_commands_of_both_ports() {
    use Outcome::{Aborted, Unreachable};
    let outcomes = [Unreachable, Outcome::Reset, Outcome::Reset, Outcome::Reset, Aborted];
    for (reset, outcome) in ALL.into_iter().zip(outcomes) {
        let fixture = DriveFixture::new();
        let [a, b, _] = three_initiators(&fixture);
        let (own, other) = (a.submit_held(write(0, 1)), b.submit_held(write(1, 1)));
        reset.trigger(&fixture);
        assert_eq!(own.outcome(), outcome);
        if reset == NexusLoss {
            other.release().expect_good();
        } else {
            assert_eq!(other.outcome(), outcome);
        }
        fixture.drive.clear_faults();
        assert_eq!(fixture.initiator(0, Port::A).byte_at(0), 0, "{reset:?}");
    }
}

#[test]
fn only_power_on_clears_other_unit_attentions() {
    for reset in ALL {
        let fixture = DriveFixture::new();
        let [a, b, _] = three_initiators(&fixture);
        b.edit_mode_page(0x01, 0, false, |_| ()).expect_good();
        reset.trigger(&fixture);
        assert_eq!(a.take_attentions().contains(&(0x2a, 0x01)), reset != PowerOn, "{reset:?}");
    }
}

#[test]
fn every_reset_clears_pending_sense() {
    for reset in ALL {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator(0, Port::A);
        initiator.read(BLOCKS, 1).expect_sense(0x5, 0x21, 0x00);
        reset.trigger(&fixture);
        assert_eq!(initiator.request_sense_code().0, 0x6, "{reset:?}");
    }
}

#[test]
fn data_and_saved_mode_pages_survive_every_reset() {
    let set_up = |initiator: Initiator| {
        initiator.write(0, &[7; 512]).expect_good();
        initiator.edit_mode_page(0x01, 0, true, |page| page[3] = 9).expect_good();
    };
    assert_cleared_by(&[], set_up, |initiator, _| {
        initiator.byte_at(0) == 7 && initiator.mode_page(0x01, 0)[3] == 9
    });
}

#[test]
fn current_mode_pages_go_back_to_the_saved_ones() {
    let set_up = |initiator: Initiator| {
        initiator.edit_mode_page(0x01, 0, true, |page| page[3] = 9).expect_good();
        initiator.edit_mode_page(0x01, 0, false, |page| page[3] = 5).expect_good();
    };
    assert_cleared_by(UNIT_RESETS, set_up, |initiator, _| initiator.mode_page(0x01, 0)[3] != 9);
}

#[test]
fn a_reserve_lasts_until_the_unit_is_reset() {
    let set_up = |initiator: Initiator| drop(initiator.command(&RESERVE_6).expect_good());
    assert_cleared_by(UNIT_RESETS, set_up, |_, other| !other.read(0, 1).is_good());
}

#[test]
fn a_persistent_reservation_without_aptpl_lasts_until_a_power_cycle() {
    let set_up = |initiator: Initiator| initiator.register_and_reserve(0xa, 1);
    assert_cleared_by(&[PowerOn], set_up, |_, other| other.reservation() == Some((0xa, 1)));
    assert_cleared_by(&[PowerOn], set_up, |_, other| other.keys() == [0xa]);
}

#[test]
fn aptpl_keeps_the_reservation_but_not_the_generation() {
    let set_up = |initiator: Initiator| {
        initiator.prout(REGISTER, 0, 0, 0xa, APTPL).expect_good();
        initiator.prout(RESERVE, 1, 0xa, 0, 0).expect_good();
    };
    assert_cleared_by(&[], set_up, |_, other| other.reservation() == Some((0xa, 1)));
    assert_cleared_by(&[PowerOn, Hard], set_up, |_, other| other.generation() != 0);
}

#[test]
fn a_stopped_drive_starts_only_at_power_on() {
    let set_up = |initiator: Initiator| drop(initiator.command(&STOP).expect_good());
    assert_cleared_by(&[PowerOn], set_up, |initiator, _| !initiator.test_unit_ready().is_good());
}

#[test]
fn unsaved_microcode_runs_until_a_power_cycle() {
    let set_up = |initiator: Initiator| {
        drop(initiator.write_buffer(0x04, 0, &microcode("B220", 4096)).expect_good())
    };
    assert_cleared_by(&[PowerOn], set_up, |initiator, _| initiator.running_revision() == "B220");
}

#[test]
fn a_partial_download_is_discarded_by_a_reset_or_a_nexus_loss() {
    let set_up = |initiator: Initiator| {
        drop(initiator.write_buffer(0x07, 0, &microcode("B220", 8192)[..4096]).expect_good())
    };
    assert_cleared_by(&[PowerOn, Hard, LogicalUnit, NexusLoss], set_up, |initiator, _| {
        initiator.write_buffer(0x07, 0, &microcode("B220", 8192)[4096..]).is_good()
    });
}

#[test]
fn the_echo_buffer_lasts_until_the_unit_is_reset() {
    let set_up =
        |initiator: Initiator| drop(initiator.write_buffer(0x0a, 0, b"echo").expect_good());
    assert_cleared_by(UNIT_RESETS, set_up, |initiator, _| {
        initiator.receive(&[0x3c, 0x0a, 0, 0, 0, 0, 0, 0, 4, 0], 4).data == b"echo"
    });
}

#[test]
fn a_reset_of_the_unit_ends_a_self_test() {
    let set_up =
        |initiator: Initiator| drop(initiator.command(&[0x1d, 0x20, 0, 0, 0, 0]).expect_good());
    assert_cleared_by(UNIT_RESETS, set_up, |initiator, _| {
        initiator.drive.advance_clock(MINUTE).unwrap();
        initiator.log_page(0x10)[8] == 0x20
    });
}

#[test]
fn a_reset_of_the_unit_leaves_a_format_unfinished() {
    assert_cleared_by(
        UNIT_RESETS,
        |initiator| initiator.begin_format(),
        |initiator, _| {
            initiator.drive.advance_clock(MINUTE).unwrap();
            initiator.read(0, 1).sense_code() != Some((0x3, 0x31, 0x00))
        },
    );
}

#[test]
fn commands_wait_out_the_power_loss_timeout() {
    for (field, timeout) in [(0u16, 2 * SECOND), (300, 300 * MILLISECOND)] {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator(0, Port::A);
        initiator
            .edit_mode_page(0x19, 2, false, |page| page[6..8].copy_from_slice(&field.to_be_bytes()))
            .expect_good();
        PowerLossExpected.trigger(&fixture);
        fixture.advance(timeout / 2);
        // Each notification restarts the timeout (§16.10.12.4).
        PowerLossExpected.trigger(&fixture);
        let waiting = initiator.submit(Command::new(&INQUIRY).data_in(36));
        fixture.advance(timeout - MILLISECOND);
        assert!(!waiting.is_done());
        fixture.advance(MILLISECOND);
        waiting.expect_done().expect_good();
        assert_eq!(initiator.take_attentions(), [(0x2f, 0x01)]);
    }
}

#[test]
fn a_drive_without_power_is_unreachable() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    fixture.drive.power(Supply::On).unwrap();
    assert_eq!(a.take_attentions(), []);

    fixture.drive.power(Supply::Off).unwrap();
    assert_eq!(
        [a, b].map(|initiator| initiator.receive(&INQUIRY, 36).outcome),
        [Outcome::Unreachable; 2]
    );
    assert!(fixture.drive.link(Port::A, None, Link::Reset).is_err());
    assert!(fixture.drive.power(Supply::LossExpected).is_err());
    fixture.drive.power(Supply::On).unwrap();
    assert_eq!(a.take_attentions(), [(0x29, 0x01)]);
}
