//! Images that earlier releases wrote. tests/fixtures/README.md says what is in them.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use crate::support::cdb::{block10, guard};
use crate::support::fixture::{KILLED, Root};
use crate::support::request::Request;
use crate::support::server::{Lab, SASSD};

#[test]
fn an_image_of_format_1_opens_whole() {
    let lab = Lab::with_fixture("format-1");
    lab.ok("check format-1.sassd");
    let server = lab.serve("format-1.sassd");
    let mut host = server.host("host0-a");
    let read = |lba| Request::receive(&block10(0x28, 0x20, lba, 1), 528);
    for (lba, byte) in [(0u32, b'N'), (1, b'O'), (3000, b'L')] {
        let tuple =
            [&guard(&[byte; 520]).to_be_bytes()[..], &[0xff; 2], &lba.to_be_bytes()].concat();
        assert_eq!(host.execute(read(lba)).good(), [&[byte; 520][..], &tuple].concat());
    }
    host.execute(read(100)).check(0x3, 0x11, 0x00);
    let status = server.status();
    assert_eq!((&status["serial"], &status["revision"]), (&"FIXTURE1".into(), &"F001".into()));
    assert_eq!(status["health"]["wear_percent"], 42);
    assert_eq!(status["reservations"]["registrations"][0]["key"], "0xabc");
    assert_eq!(status["reservations"]["type"], 5);

    server.ctl("snapshot revert old");
    host.attentions();
    assert_eq!(host.execute(read(0)).good()[..520], [b'O'; 520]);
    assert_eq!(host.execute(read(100)).good()[..520], [0; 520]);
    assert_eq!(server.status()["health"]["wear_percent"], 0);
}

#[test]
fn images_that_a_kill_left_open_whole_and_are_upgraded() {
    for fixture in KILLED {
        let (lab, name) = (Lab::with_fixture("format-1-killed"), fixture.name);
        let server = lab.serve(name);
        fixture.assert_serves(&server, Root::Current);
        server.stop();
        assert_eq!(lab.json(&format!("info {name}"))["format_version"], 2);
        fixture.assert_whole(&lab);
    }
}

#[test]
fn images_of_format_2_open_whole_with_their_profiles() {
    let lab = Lab::with_fixture("format-2-killed");
    for fixture in KILLED {
        fixture.assert_whole(&lab);
        lab.serve(fixture.name).stop();
        fixture.assert_whole(&lab);
    }
    let profile = lab.ok("profile show killed-4096.sassd");
    assert!(profile.contains("vendor = \"FIXTURE\"") && profile.contains("transfer-blocks = 2048"));
}

#[test]
fn commands_that_only_read_and_ephemeral_servers_change_no_byte() {
    for fixture in KILLED {
        let (lab, name) = (Lab::with_fixture("format-1-killed"), fixture.name);
        let before = fs::read(lab.path(name)).unwrap();
        assert_eq!(lab.json(&format!("info {name}"))["format_version"], 1);
        assert_eq!(lab.json(&format!("snapshot list {name}"))[1]["name"], "second");
        lab.ok(&format!("export {name} out.raw --snapshot first"));
        lab.fails(1, &format!("snapshot delete {name} third"), "no snapshot");
        fixture.assert_whole(&lab);

        let server = lab.serve(&format!("{name} --ephemeral"));
        for command in [
            "snapshot create third",
            "snapshot revert first",
            "snapshot delete second",
            "snapshot revert third",
        ] {
            server.ctl(command);
        }
        fixture.assert_serves(&server, Root::Current);
        server.stop();
        assert!(fs::read(lab.path(name)).unwrap() == before);
    }
}

/// strace kills the program as it enters each of the calls that change the file.
#[test]
fn a_kill_at_any_point_of_the_upgrade_loses_nothing() {
    let (fixture, mut kills) = (KILLED[1], 0);
    for call in ["pwrite64", "fallocate", "ftruncate", "fdatasync"] {
        for number in 1.. {
            let lab = Lab::with_fixture("format-1-killed");
            let (trace, inject) =
                (format!("--trace={call}"), format!("--inject={call}:signal=KILL:when={number}"));
            let mut strace = lab.program("strace");
            strace.args([
                "--output=/dev/null",
                &trace,
                &inject,
                SASSD,
                "snapshot",
                "create",
                fixture.name,
                "third",
            ]);
            let status = strace.status().unwrap();
            if status.success() {
                break;
            }
            assert_eq!(status.signal(), Some(9), "{call} {number}");
            lab.ok(&format!("check {}", fixture.name));
            lab.serve(fixture.name).stop();
            fixture.assert_whole(&lab);
            kills += 1;
        }
    }
    assert!(kills > 30);
}
