//! Images that earlier releases wrote. tests/fixtures/README.md says what is in them.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use crate::support::cdb::{block10, guard_crc};
use crate::support::killed_images::{KILLED_IMAGES, Root};
use crate::support::request::Request;
use crate::support::server::{SASSD, TestDir};

#[test]
fn an_image_of_format_1_opens_with_all_its_data_and_state() {
    let dir = TestDir::with_fixture("format-1");
    dir.run_ok("check format-1.sassd");
    let server = dir.serve("format-1.sassd");
    let mut initiator = server.initiator("host0-a");
    let read = |lba| Request::receive(&block10(0x28, 0x20, lba, 1), 528);
    for (lba, byte) in [(0u32, b'N'), (1, b'O'), (3000, b'L')] {
        let tuple =
            [&guard_crc(&[byte; 520]).to_be_bytes()[..], &[0xff; 2], &lba.to_be_bytes()].concat();
        assert_eq!(initiator.execute(read(lba)).expect_good(), [&[byte; 520][..], &tuple].concat());
    }
    initiator.execute(read(100)).expect_sense(0x3, 0x11, 0x00);
    let status = server.status();
    assert_eq!((&status["serial"], &status["revision"]), (&"FIXTURE1".into(), &"F001".into()));
    assert_eq!(status["health"]["wear_percent"], 42);
    assert_eq!(status["reservations"]["registrations"][0]["key"], "0xabc");
    assert_eq!(status["reservations"]["type"], 5);

    server.ctl("snapshot revert old");
    initiator.take_attentions();
    assert_eq!(initiator.execute(read(0)).expect_good()[..520], [b'O'; 520]);
    assert_eq!(initiator.execute(read(100)).expect_good()[..520], [0; 520]);
    assert_eq!(server.status()["health"]["wear_percent"], 0);
}

#[test]
fn format_1_images_of_a_killed_server_open_intact_and_are_upgraded() {
    for image in KILLED_IMAGES {
        let (dir, name) = (TestDir::with_fixture("format-1-killed"), image.name);
        let server = dir.serve(name);
        image.assert_serves(&server, Root::Current);
        server.stop();
        assert_eq!(dir.run_json(&format!("info {name}"))["format_version"], 2);
        image.assert_all_roots_intact(&dir);
    }
}

#[test]
fn images_of_format_2_open_intact_with_their_profiles() {
    let dir = TestDir::with_fixture("format-2-killed");
    for image in KILLED_IMAGES {
        image.assert_all_roots_intact(&dir);
        dir.serve(image.name).stop();
        image.assert_all_roots_intact(&dir);
    }
    let profile = dir.run_ok("profile show killed-4096.sassd");
    assert!(profile.contains("vendor = \"FIXTURE\"") && profile.contains("transfer-blocks = 2048"));
}

#[test]
fn commands_that_only_read_and_ephemeral_servers_change_no_byte() {
    for image in KILLED_IMAGES {
        let (dir, name) = (TestDir::with_fixture("format-1-killed"), image.name);
        let before = fs::read(dir.path(name)).unwrap();
        assert_eq!(dir.run_json(&format!("info {name}"))["format_version"], 1);
        assert_eq!(dir.run_json(&format!("snapshot list {name}"))[1]["name"], "second");
        dir.run_ok(&format!("export {name} out.raw --snapshot first"));
        dir.assert_fails(1, &format!("snapshot delete {name} third"), "no snapshot");
        image.assert_all_roots_intact(&dir);

        let server = dir.serve(&format!("{name} --ephemeral"));
        for command in [
            "snapshot create third",
            "snapshot revert first",
            "snapshot delete second",
            "snapshot revert third",
        ] {
            server.ctl(command);
        }
        image.assert_serves(&server, Root::Current);
        server.stop();
        assert!(fs::read(dir.path(name)).unwrap() == before);
    }
}

/// strace kills the program as it enters each of the calls that change the file.
#[test]
fn a_kill_at_any_point_of_the_upgrade_loses_nothing() {
    let (image, mut kills) = (KILLED_IMAGES[1], 0);
    for call in ["pwrite64", "fallocate", "ftruncate", "fdatasync"] {
        for number in 1.. {
            let dir = TestDir::with_fixture("format-1-killed");
            let (trace, inject) =
                (format!("--trace={call}"), format!("--inject={call}:signal=KILL:when={number}"));
            let mut strace = dir.program("strace");
            strace.args([
                "--output=/dev/null",
                &trace,
                &inject,
                SASSD,
                "snapshot",
                "create",
                image.name,
                "third",
            ]);
            let status = strace.status().unwrap();
            if status.success() {
                break;
            }
            assert_eq!(status.signal(), Some(9), "{call} {number}");
            dir.run_ok(&format!("check {}", image.name));
            dir.serve(image.name).stop();
            image.assert_all_roots_intact(&dir);
            kills += 1;
        }
    }
    assert!(kills > 30);
}
