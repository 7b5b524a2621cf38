//! Microcode with offsets and deferred activation (SPC-6 5.5).

use sassd::{Function, Link, Port, Supply};

use crate::fixture::{DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

// The product revision levels before and after a download.
const OLD: &str = "0100";
const NEW: &str = "0200";
// The ASC and ASCQ of the two MICROCODE HAS BEEN CHANGED unit attentions.
const CHANGED: (u8, u8) = (0x3f, 0x01);
const CHANGED_WITHOUT_RESET: (u8, u8) = (0x3f, 0x16);
/// The WRITE BUFFER mode that activates deferred microcode.
const ACTIVATE: u8 = 0x0f;
// The activation events of WRITE BUFFER mode 0Dh: power on, and hard reset.
const PO_ACT: u8 = 0x80;
const HR_ACT: u8 = 0x40;

type Event = fn(Initiator);
const POWER_ON: Event = |initiator| initiator.drive.power(Supply::Cycle).unwrap();
const HARD_RESET: Event = |initiator| initiator.drive.link(Port::B, None, Link::Reset).unwrap();
const UNIT_RESET: Event = |initiator| initiator.expect_tmf_complete(Function::LogicalUnitReset);

#[track_caller]
fn download_in_parts(initiator: Initiator, mode: u8, revision: &str) {
    for (offset, part) in (0..).step_by(3000).zip(microcode(revision, 8192).chunks(3000)) {
        initiator.write_buffer(mode, offset, part).expect_good();
    }
}

#[test]
fn unsaved_microcode_runs_until_a_hard_reset() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    download_in_parts(a, 0x06, NEW);
    assert_eq!([a, b].map(|initiator| initiator.take_attentions()), [[CHANGED_WITHOUT_RESET]; 2]);
    UNIT_RESET(a);
    assert_eq!(a.running_revision(), NEW);
    HARD_RESET(a);
    assert_eq!(a.running_revision(), OLD);
}

#[test]
fn saved_microcode_runs_at_once_and_survives_a_restart() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    download_in_parts(a, 0x07, NEW);
    assert_eq!((a.take_attentions(), b.take_attentions()), (vec![], vec![CHANGED]));
    assert_eq!(a.running_revision(), NEW);
    assert_eq!(fixture.restart().initiator_with_attentions(0, Port::A).running_revision(), NEW);
}

#[test]
fn deferred_microcode_waits_for_a_command_that_activates_it() {
    let commands: [&[u8]; 3] = [&[0x3b, ACTIVATE], &START, &FORMAT_UNIT];
    for cdb in commands {
        let fixture = DriveFixture::standard();
        let [a, b, _] = three_initiators(&fixture);
        download_in_parts(a, 0x0e, NEW);
        assert_eq!((b.running_revision(), b.request_sense_code()), (OLD.into(), (0, 0x00, 0x24)));
        b.command(cdb).expect_good();
        assert_eq!(
            [a, b].map(|initiator| initiator.take_attentions()[0]),
            [CHANGED_WITHOUT_RESET; 2]
        );
        assert_eq!((a.running_revision(), a.request_sense_code()), (NEW.into(), (0, 0, 0)));
        a.write_buffer(ACTIVATE, 0, &[]).expect_sense(0x5, 0x2c, 0x00);
        assert_eq!(fixture.restart().initiator_with_attentions(0, Port::A).running_revision(), NEW);
    }
}

#[test]
fn the_mode_says_which_resets_activate_deferred_microcode() {
    // Each case has the mode, and the revision after a power on, after a hard reset and after a logical unit reset.
    let cases = [
        (0x0e, [NEW, NEW, OLD]),
        (0x0d, [OLD, OLD, OLD]),
        (0x0d | PO_ACT, [NEW, OLD, OLD]),
        (0x0d | HR_ACT, [OLD, NEW, OLD]),
    ];
    for (mode, revisions) in cases {
        for (event, revision) in [POWER_ON, HARD_RESET, UNIT_RESET].into_iter().zip(revisions) {
            let fixture = DriveFixture::standard();
            let initiator = fixture.initiator(0, Port::A);
            download_in_parts(initiator, mode, NEW);
            event(initiator);
            assert_eq!(initiator.running_revision(), revision, "mode {mode:02x}h");
            initiator.take_attentions();
            assert_eq!(initiator.write_buffer(ACTIVATE, 0, &[]).is_good(), revision == OLD);
        }
    }
}

#[test]
fn newer_saved_microcode_replaces_deferred_microcode() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    download_in_parts(initiator, 0x0e, NEW);
    download_in_parts(initiator, 0x07, "0300");
    POWER_ON(initiator);
    assert_eq!(initiator.running_revision(), "0300");
}

#[test]
fn an_interrupted_download_must_restart_at_offset_zero() {
    let container = microcode(NEW, 8192);
    let (first, second) = container.split_at(4096);
    let interruptions: [Event; 4] = [
        UNIT_RESET,
        |initiator| initiator.expect_tmf_complete(Function::NexusReset),
        |initiator| drop(initiator.write_buffer(0x07, 8, &[0; 8]).expect_sense(0x5, 0x2c, 0x00)),
        |initiator| drop(initiator.write_buffer(0x0e, 4096, &[0; 8]).expect_sense(0x5, 0x2c, 0x00)),
    ];
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    for interrupt in interruptions {
        initiator.write_buffer(0x07, 0, first).expect_good();
        interrupt(initiator);
        initiator.take_attentions();
        initiator.write_buffer(0x07, 4096, second).expect_sense(0x5, 0x2c, 0x00);
    }
    initiator.write_buffer(0x07, 0, first).expect_good();
    initiator.write_buffer(0x07, 4096, &[1; 4096]).expect_sense(0x5, 0x26, 0x02);
    assert_eq!(initiator.running_revision(), OLD);

    initiator.write_buffer(0x07, 0, first).expect_good();
    download_in_parts(initiator, 0x07, NEW);
    assert_eq!(initiator.running_revision(), NEW);
}

#[test]
fn deferred_microcode_has_its_sense_data_descriptor() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    download_in_parts(initiator, 0x0e, NEW);
    let sense = initiator.receive(&[0x03, 0x01, 0, 0, 252, 0], 252).expect_good();
    assert_eq!(sense, crate::cdb::hex("72 00 00 24 000000 08  0f 06 00000000 0001"));
}
