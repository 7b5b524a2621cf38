//! Microcode with offsets and deferred activation (SPC-6 5.5).

use sassd::{Function, Link, Port, Supply};

use crate::rig::{Expect, Host, Rig};
use crate::states::bench::*;

const OLD: &str = "0100";
const NEW: &str = "0200";
const CHANGED: (u8, u8) = (0x3f, 0x01);
const CHANGED_WITHOUT_RESET: (u8, u8) = (0x3f, 0x16);
const ACTIVATE: u8 = 0x0f;
// The activation events of mode 0Dh.
const PO_ACT: u8 = 0x80;
const HR_ACT: u8 = 0x40;

type Event = fn(Host);
const POWER_ON: Event = |host| host.drive.power(Supply::Cycle).unwrap();
const HARD_RESET: Event = |host| host.drive.link(Port::B, None, Link::Reset).unwrap();
const UNIT_RESET: Event = |host| host.complete(Function::LogicalUnitReset);

#[track_caller]
fn download_in_parts(host: Host, mode: u8, revision: &str) {
    for (offset, part) in (0..).step_by(3000).zip(microcode(revision, 8192).chunks(3000)) {
        host.download(mode, offset, part).good();
    }
}

#[test]
fn unsaved_microcode_runs_until_a_hard_reset() {
    let rig = Rig::standard();
    let [a, b, _] = three_hosts(&rig);
    download_in_parts(a, 0x06, NEW);
    assert_eq!([a, b].map(|host| host.attentions()), [[CHANGED_WITHOUT_RESET]; 2]);
    UNIT_RESET(a);
    assert_eq!(a.running_revision(), NEW);
    HARD_RESET(a);
    assert_eq!(a.running_revision(), OLD);
}

#[test]
fn saved_microcode_runs_at_once_and_for_good() {
    let rig = Rig::standard();
    let [a, b, _] = three_hosts(&rig);
    download_in_parts(a, 0x07, NEW);
    assert_eq!((a.attentions(), b.attentions()), (vec![], vec![CHANGED]));
    assert_eq!(a.running_revision(), NEW);
    assert_eq!(rig.restart().path(0, Port::A).running_revision(), NEW);
}

#[test]
fn deferred_microcode_waits_for_a_command_that_activates_it() {
    let commands: [&[u8]; 3] = [&[0x3b, ACTIVATE], &START, &FORMAT_UNIT];
    for cdb in commands {
        let rig = Rig::standard();
        let [a, b, _] = three_hosts(&rig);
        download_in_parts(a, 0x0e, NEW);
        assert_eq!((b.running_revision(), b.polled()), (OLD.into(), (0, 0x00, 0x24)));
        b.command(cdb).good();
        assert_eq!([a, b].map(|host| host.attentions()[0]), [CHANGED_WITHOUT_RESET; 2]);
        assert_eq!((a.running_revision(), a.polled()), (NEW.into(), (0, 0, 0)));
        a.download(ACTIVATE, 0, &[]).check(0x5, 0x2c, 0x00);
        assert_eq!(rig.restart().path(0, Port::A).running_revision(), NEW);
    }
}

#[test]
fn the_mode_says_which_resets_activate_deferred_microcode() {
    // A power on, a hard reset and a logical unit reset.
    let cases = [
        (0x0e, [NEW, NEW, OLD]),
        (0x0d, [OLD, OLD, OLD]),
        (0x0d | PO_ACT, [NEW, OLD, OLD]),
        (0x0d | HR_ACT, [OLD, NEW, OLD]),
    ];
    for (mode, revisions) in cases {
        for (event, revision) in [POWER_ON, HARD_RESET, UNIT_RESET].into_iter().zip(revisions) {
            let rig = Rig::standard();
            let host = rig.host(0, Port::A);
            download_in_parts(host, mode, NEW);
            event(host);
            assert_eq!(host.running_revision(), revision, "mode {mode:02x}h");
            host.attentions();
            assert_eq!(host.download(ACTIVATE, 0, &[]).is_good(), revision == OLD);
        }
    }
}

#[test]
fn newer_saved_microcode_takes_the_place_of_deferred() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    download_in_parts(host, 0x0e, NEW);
    download_in_parts(host, 0x07, "0300");
    POWER_ON(host);
    assert_eq!(host.running_revision(), "0300");
}

#[test]
fn a_sequence_that_is_broken_starts_again_from_zero() {
    let container = microcode(NEW, 8192);
    let (first, second) = container.split_at(4096);
    let breaks: [Event; 4] = [
        UNIT_RESET,
        |host| host.complete(Function::NexusReset),
        |host| drop(host.download(0x07, 8, &[0; 8]).check(0x5, 0x2c, 0x00)),
        |host| drop(host.download(0x0e, 4096, &[0; 8]).check(0x5, 0x2c, 0x00)),
    ];
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    for interrupt in breaks {
        host.download(0x07, 0, first).good();
        interrupt(host);
        host.attentions();
        host.download(0x07, 4096, second).check(0x5, 0x2c, 0x00);
    }
    host.download(0x07, 0, first).good();
    host.download(0x07, 4096, &[1; 4096]).check(0x5, 0x26, 0x02);
    assert_eq!(host.running_revision(), OLD);

    host.download(0x07, 0, first).good();
    download_in_parts(host, 0x07, NEW);
    assert_eq!(host.running_revision(), NEW);
}

#[test]
fn deferred_microcode_has_its_sense_data_descriptor() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    download_in_parts(host, 0x0e, NEW);
    let sense = host.receive(&[0x03, 0x01, 0, 0, 252, 0], 252).good();
    assert_eq!(sense, crate::cdb::hex("72 00 00 24 000000 08  0f 06 00000000 0001"));
}
