//! Which commands conflict with a reservation (SSD400S.B §18.1.9, §18.2; SBC-2 table 3).

use sassd::{Outcome, Port};

use super::helpers::*;
use crate::cdb::hex;
use crate::fixture::{DriveFixture, Expect, Initiator};

/// When a command from another nexus is allowed, from the least to the most restricted.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Class {
    Always,
    /// Allowed under any persistent reservation, and not under RESERVE.
    UnderPersistent,
    /// Allowed under the Write Exclusive types, and not under the Exclusive Access types.
    Reads,
    /// Allowed only for a holder, or for a registrant under types 5 to 8.
    Writes,
}
use Class::{Always, Reads, UnderPersistent, Writes};

/// The commands of both personalities: each is an operation code, followed by its service action if it has one.
const SHARED: [(Class, &str); 4] = [
    (Always, "00 03 12 17 57 a0"),
    (
        UnderPersistent,
        "16 56 25 4d 5e00 5e01 5e02 5e03 5f00 5f01 5f02 5f03 5f04 5f05 5f06 9e10 a305",
    ),
    (Reads, "08 28 a8 88 7f09 2f af 8f 7f0a 34 1a 5a 1c 37 b7 3c a30c a30d"),
    (Writes, "0a 2a aa 8a 7f0b 2e ae 8e 7f0c 41 93 7f0d 3f 35 91 04 07 15 55 1b 1d 3b 4c a406"),
];
const SSD400S: [(Class, &str); 1] = [(Reads, "01 0b 2b 3e")];
const STANDARD: [(Class, &str); 5] = [
    (Always, "1e a30a"),
    (UnderPersistent, "5f07 a30f"),
    (Reads, "52 7f03 90 9e12 9e16"),
    (Writes, "50 51 53 7f04 7f06 7f07 8300 8400 8403 8404"),
    (Writes, "36 92 3e 42 4801 4802 4803 481f 89 8b 9c 9e11 9f11 a40a a40f"),
];

/// Whether the command gets RESERVATION CONFLICT. `name` is its operation code, and its service action if it has
/// one. Its CONTROL byte has a reserved bit set, so a command that does not conflict fails without any effect
/// (§18.1.1).
fn conflicts(initiator: Initiator, name: &[u8]) -> bool {
    let mut cdb = [0; 32];
    let (action_at, control_at) = match name[0] {
        0x00..=0x1f => (1, 5),
        0x20..=0x5f => (1, 9),
        0x7f => (9, 1),
        0xa0..=0xbf => (1, 11),
        _ => (1, 15),
    };
    (cdb[0], cdb[action_at], cdb[control_at]) = (name[0], *name.get(1).unwrap_or(&0), 0x20);
    let response = initiator.command(&cdb);
    response.outcome == Outcome::Status(CONFLICT) || {
        response.expect_sense(0x5, 0x24, 0x00);
        false
    }
}

/// Checks every supported command under RESERVE and under each persistent reservation type in `types`.
/// `extra_commands` are those that the personality has besides `SHARED`.
fn check_every_command(fixture: &DriveFixture, extra_commands: &[(Class, &str)], types: &[u8]) {
    let rows = SHARED.iter().chain(extra_commands);
    let commands: Vec<(Class, Vec<u8>)> = rows
        .flat_map(|&(class, names)| names.split(' ').map(move |name| (class, hex(name))))
        .collect();
    let [holder, registrant, unregistered] = three_initiators(fixture);

    let reported = holder.receive(&hex("a3 0c 00 00 0000 00001000 00 00"), 0x1000).expect_good();
    let name = |row: &[u8]| if row[5] & 1 == 0 { vec![row[0]] } else { vec![row[0], row[3]] };
    let mut listed: Vec<_> = commands.iter().map(|(_, name)| name.clone()).collect();
    listed.sort();
    assert_eq!(reported[4..].chunks(8).map(name).collect::<Vec<_>>(), listed);

    let assert_access = |initiator: Initiator, allowed: Class, under: &str| {
        for (class, name) in &commands {
            assert_eq!(conflicts(initiator, name), *class > allowed, "{name:02x?} under {under}");
        }
    };
    holder.command(&RESERVE_6).expect_good();
    assert_access(holder, Writes, "its own RESERVE");
    assert_access(unregistered, Always, "RESERVE");
    holder.command(&RELEASE_6).expect_good();

    holder.register(0xa);
    registrant.register(0xb);
    assert_access(unregistered, Writes, "no reservation");
    for &kind in types {
        let outsider = if matches!(kind, 1 | 5 | 7) { Reads } else { UnderPersistent };
        let under = format!("type {kind}");
        holder.prout(RESERVE, kind, 0xa, 0, 0).expect_good();
        assert_access(holder, Writes, &under);
        assert_access(registrant, if kind >= 5 { Writes } else { outsider }, &under);
        assert_access(unregistered, outsider, &under);
        assert_access(fixture.initiator(0, Port::B), outsider, &under);
        holder.prout(RELEASE, kind, 0xa, 0, 0).expect_good();
        registrant.take_attentions();
    }
}

#[test]
fn every_ssd400s_command_conflicts_as_specified() {
    check_every_command(&DriveFixture::new(), &SSD400S, &[1, 3, 5, 6]);
}

#[test]
fn every_standard_command_conflicts_as_specified() {
    // The personality has all its commands only with protection type 2.
    let fixture = DriveFixture::with_options(|create, _| {
        (create.personality, create.protection) =
            (sassd::Personality::Standard, sassd::Protection::Type2);
    });
    check_every_command(&fixture, &STANDARD, &[1, 3, 5, 6, 7, 8]);
}

#[test]
fn anyone_may_start_a_drive_under_a_persistent_reservation() {
    let fixture = DriveFixture::new();
    let [a, b, _] = three_initiators(&fixture);
    a.command(&RESERVE_6).expect_good();
    b.command(&START).expect_status(CONFLICT);
    a.command(&RELEASE_6).expect_good();

    a.register_and_reserve(0xa, 3);
    b.command(&STOP).expect_status(CONFLICT);
    a.command(&STOP).expect_good();
    b.command(&START).expect_good();
    a.read(0, 1).expect_good();
}
