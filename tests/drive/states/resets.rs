//! What each kind of reset clears and keeps (SSD400S.B §15.4.2, §18.11; SAM-5 6.3).

use sassd::{Command, Function, Link, Outcome, Port, Supply};

use super::bench::*;
use crate::rig::{BLOCKS, Expect, Host, Rig};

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
const OF_THE_UNIT: &[Reset] = &[PowerOn, Hard, LogicalUnit];

impl Reset {
    /// Happens to host 0's path to port A.
    fn happen(self, rig: &Rig) {
        let host = rig.path(0, Port::A);
        match self {
            PowerOn => rig.drive.power(Supply::Cycle).unwrap(),
            Hard => rig.drive.link(Port::A, None, Link::Reset).unwrap(),
            LogicalUnit => host.complete(Function::LogicalUnitReset),
            NexusLoss => host.complete(Function::NexusReset),
            PowerLossExpected => rig.drive.power(Supply::LossExpected).unwrap(),
        }
    }
}

/// `stage` leaves something that `remains` can see. Just the `clearers` must clear it.
#[track_caller]
fn cleared_by(clearers: &[Reset], stage: fn(Host), remains: fn(Host, Host) -> bool) {
    for reset in ALL {
        let rig = Rig::new();
        stage(rig.host(0, Port::A));
        reset.happen(&rig);
        let remains = remains(rig.host(0, Port::A), rig.host(1, Port::B));
        assert_eq!(remains, !clearers.contains(&reset), "after {reset:?}");
    }
}

#[test]
fn each_reset_has_its_unit_attention() {
    // The nexus itself, another on its port, and one on the other port.
    let cases = [
        (PowerOn, [Some((0x29, 0x01)); 3]),
        (Hard, [Some((0x29, 0x02)), Some((0x29, 0x02)), Some((0x29, 0x03))]),
        (LogicalUnit, [Some((0x29, 0x03)); 3]),
        (NexusLoss, [Some((0x29, 0x07)), None, None]),
        (PowerLossExpected, [Some((0x2f, 0x01)); 3]),
    ];
    let rig = Rig::new();
    let [a, b, c] = three_hosts(&rig);
    for (reset, codes) in cases {
        reset.happen(&rig);
        assert_eq!([a, c, b].map(|host| host.attentions()), codes.map(Vec::from_iter), "{reset:?}");
    }
}

#[test]
fn each_reset_but_a_nexus_loss_aborts_the_commands_of_both_ports() {
    use Outcome::{Aborted, Unreachable};
    let outcomes = [Unreachable, Outcome::Reset, Outcome::Reset, Outcome::Reset, Aborted];
    for (reset, outcome) in ALL.into_iter().zip(outcomes) {
        let rig = Rig::new();
        let [a, b, _] = three_hosts(&rig);
        let (own, other) = (a.hold(write(0, 1)), b.hold(write(1, 1)));
        reset.happen(&rig);
        assert_eq!(own.outcome(), outcome);
        if reset == NexusLoss {
            other.release().good();
        } else {
            assert_eq!(other.outcome(), outcome);
        }
        rig.drive.clear_faults();
        assert_eq!(rig.host(0, Port::A).byte_at(0), 0, "{reset:?}");
    }
}

#[test]
fn only_power_on_clears_other_unit_attentions() {
    for reset in ALL {
        let rig = Rig::new();
        let [a, b, _] = three_hosts(&rig);
        b.select(0x01, 0, false, |_| ()).good();
        reset.happen(&rig);
        assert_eq!(a.attentions().contains(&(0x2a, 0x01)), reset != PowerOn, "{reset:?}");
    }
}

#[test]
fn every_reset_clears_pending_sense() {
    for reset in ALL {
        let rig = Rig::new();
        let host = rig.host(0, Port::A);
        host.read(BLOCKS, 1).check(0x5, 0x21, 0x00);
        reset.happen(&rig);
        assert_eq!(host.polled().0, 0x6, "{reset:?}");
    }
}

#[test]
fn data_and_saved_mode_pages_always_stay() {
    let stage = |host: Host| {
        host.write(0, &[7; 512]).good();
        host.select(0x01, 0, true, |page| page[3] = 9).good();
    };
    cleared_by(&[], stage, |host, _| host.byte_at(0) == 7 && host.mode_page(0x01, 0)[3] == 9);
}

#[test]
fn current_mode_pages_go_back_to_the_saved_ones() {
    let stage = |host: Host| {
        host.select(0x01, 0, true, |page| page[3] = 9).good();
        host.select(0x01, 0, false, |page| page[3] = 5).good();
    };
    cleared_by(OF_THE_UNIT, stage, |host, _| host.mode_page(0x01, 0)[3] != 9);
}

#[test]
fn a_reserve_lasts_until_the_unit_is_reset() {
    let stage = |host: Host| drop(host.command(&RESERVE_6).good());
    cleared_by(OF_THE_UNIT, stage, |_, other| !other.read(0, 1).is_good());
}

#[test]
fn a_persistent_reservation_lasts_until_the_power_goes() {
    let stage = |host: Host| host.take(0xa, 1);
    cleared_by(&[PowerOn], stage, |_, other| other.reservation() == Some((0xa, 1)));
    cleared_by(&[PowerOn], stage, |_, other| other.keys() == [0xa]);
}

#[test]
fn aptpl_keeps_all_but_the_generation() {
    let stage = |host: Host| {
        host.prout(REGISTER, 0, 0, 0xa, APTPL).good();
        host.prout(RESERVE, 1, 0xa, 0, 0).good();
    };
    cleared_by(&[], stage, |_, other| other.reservation() == Some((0xa, 1)));
    cleared_by(&[PowerOn, Hard], stage, |_, other| other.generation() != 0);
}

#[test]
fn a_stopped_drive_starts_only_at_power_on() {
    let stage = |host: Host| drop(host.command(&STOP).good());
    cleared_by(&[PowerOn], stage, |host, _| !host.test_unit_ready().is_good());
}

#[test]
fn unsaved_microcode_runs_until_the_power_goes() {
    let stage = |host: Host| drop(host.download(0x04, 0, &microcode("B220", 4096)).good());
    cleared_by(&[PowerOn], stage, |host, _| host.running_revision() == "B220");
}

#[test]
fn half_a_download_is_dropped_with_its_nexus() {
    let stage = |host: Host| drop(host.download(0x07, 0, &microcode("B220", 8192)[..4096]).good());
    cleared_by(&[PowerOn, Hard, LogicalUnit, NexusLoss], stage, |host, _| {
        host.download(0x07, 0, &microcode("B220", 8192)[4096..]).is_good()
    });
}

#[test]
fn the_echo_buffer_lasts_until_the_unit_is_reset() {
    let stage = |host: Host| drop(host.download(0x0a, 0, b"echo").good());
    cleared_by(OF_THE_UNIT, stage, |host, _| {
        host.receive(&[0x3c, 0x0a, 0, 0, 0, 0, 0, 0, 4, 0], 4).data == b"echo"
    });
}

#[test]
fn a_reset_of_the_unit_ends_a_self_test() {
    let stage = |host: Host| drop(host.command(&[0x1d, 0x20, 0, 0, 0, 0]).good());
    cleared_by(OF_THE_UNIT, stage, |host, _| {
        host.drive.advance_clock(MINUTE).unwrap();
        host.log_page(0x10)[8] == 0x20
    });
}

#[test]
fn a_reset_of_the_unit_leaves_a_format_unfinished() {
    cleared_by(
        OF_THE_UNIT,
        |host| host.begin_format(),
        |host, _| {
            host.drive.advance_clock(MINUTE).unwrap();
            host.read(0, 1).sense_code() != Some((0x3, 0x31, 0x00))
        },
    );
}

#[test]
fn commands_wait_out_the_power_loss_timeout() {
    for (field, timeout) in [(0u16, 2 * SECOND), (300, 300 * MILLISECOND)] {
        let rig = Rig::new();
        let host = rig.host(0, Port::A);
        host.select(0x19, 2, false, |page| page[6..8].copy_from_slice(&field.to_be_bytes())).good();
        PowerLossExpected.happen(&rig);
        rig.advance(timeout / 2);
        // Each notification starts the time anew (§16.10.12.4).
        PowerLossExpected.happen(&rig);
        let waiting = host.submit(Command::new(&INQUIRY).data_in(36));
        rig.advance(timeout - MILLISECOND);
        assert!(!waiting.is_done());
        rig.advance(MILLISECOND);
        waiting.ended().good();
        assert_eq!(host.attentions(), [(0x2f, 0x01)]);
    }
}

#[test]
fn a_drive_without_power_is_not_there() {
    let rig = Rig::new();
    let [a, b, _] = three_hosts(&rig);
    rig.drive.power(Supply::On).unwrap();
    assert_eq!(a.attentions(), []);

    rig.drive.power(Supply::Off).unwrap();
    assert_eq!([a, b].map(|host| host.receive(&INQUIRY, 36).outcome), [Outcome::Unreachable; 2]);
    assert!(rig.drive.link(Port::A, None, Link::Reset).is_err());
    assert!(rig.drive.power(Supply::LossExpected).is_err());
    rig.drive.power(Supply::On).unwrap();
    assert_eq!(a.attentions(), [(0x29, 0x01)]);
}
