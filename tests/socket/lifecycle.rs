//! Starting and stopping the server, and front ends that connect and disconnect.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixListener};

use rustix::process::Signal;

use crate::support::initiator::{Initiator, TIMEOUT};
use crate::support::request::Request;
use crate::support::server::{Process, SASSD, Server, TestDir, wait_until};

pub fn file_names(dir: &TestDir, directory: &str) -> Vec<String> {
    let entries = fs::read_dir(dir.path(directory)).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn the_sockets_are_private_and_are_removed_when_a_signal_stops_the_server() {
    for signal in [Signal::TERM, Signal::INT, Signal::HUP] {
        // The tests themselves may be running under nohup.
        let dir = TestDir::with_drive("");
        let mut command = dir.program("env");
        command.args([
            "--default-signal",
            SASSD,
            "serve",
            "disk.sassd",
            "--dir=shelf",
            "--hosts=2",
        ]);
        let mut server = dir.start_server(command);
        let all = ["control", "host0-a", "host0-b", "host1-a", "host1-b"];
        assert_eq!(file_names(&server.dir, "shelf"), all.map(|name| format!("{name}.sock")));
        for name in all {
            assert_eq!(server.socket(name).metadata().unwrap().permissions().mode() & 0o777, 0o600);
        }
        let mut initiator = server.initiator("host0-a");
        initiator.write(5, &[5; 512]).expect_good();
        server.process.signal(signal);
        assert_eq!(server.process.wait().code(), Some(0));
        assert_eq!(file_names(&server.dir, "shelf"), [""; 0]);
        assert_eq!(
            server.dir.serve("disk.sassd").initiator("host0-b").read(5, 1).expect_good(),
            [5; 512]
        );
    }
}

#[test]
fn stop_answers_once_the_image_is_free_even_with_a_command_hung() {
    let mut server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    server.ctl("fault add --hang");
    let _hung = initiator.start(Request::read(0, 1));
    server.wait_until_queued(1);
    server.ctl("stop");
    server.dir.run_ok("snapshot create disk.sassd after");
    assert!(server.process.wait().success());
}

#[test]
fn a_stale_socket_is_replaced_and_anything_else_is_left_alone() {
    let dir = TestDir::with_drive("");
    dir.run_ok("create other.sassd --capacity 1M");
    drop(dir.serve("disk.sassd"));
    assert!(dir.path("shelf/host0-a.sock").exists());
    let server = dir.serve("disk.sassd");

    dir.assert_fails(1, "serve other.sassd --dir shelf", "in use by a running server");
    dir.assert_fails(
        1,
        "serve other.sassd --socket-path shelf/host0-a.sock",
        "in use by a running server",
    );
    assert_eq!(Initiator::connect(&server.socket("host0-a")).take_attentions(), [(0x29, 0x01)]);

    fs::write(dir.path("notes"), "mine").unwrap();
    dir.assert_fails(1, "serve other.sassd --socket-path notes", "is not a socket");
    assert_eq!(fs::read(dir.path("notes")).unwrap(), b"mine");
    dir.assert_fails(1, &format!("serve other.sassd --dir {}", "d".repeat(100)), "longer than");
    dir.assert_fails(2, "serve other.sassd --dir elsewhere --hosts 33", "33");
    dir.assert_fails(2, "serve other.sassd", "--dir");
}

#[test]
fn disconnected_front_ends_leak_no_threads_descriptors_or_commands() {
    let server = Server::new("");
    let detached = || server.status()["nexuses"][0]["attached"] == false;
    // The baseline is the lowest count, after the first control client has disconnected.
    let lowest_usage = || (0..50).map(|_| server.process.threads_and_descriptors()).min().unwrap();
    std::thread::sleep(std::time::Duration::from_millis(200));
    let before = lowest_usage();
    server.ctl("fault add --lba 9 --hang");
    for round in 0..40 {
        let mut initiator = Initiator::connect(&server.socket("host0-a"));
        // SAM-5 6.3.4: the disconnection of the previous front end was an I_T nexus loss.
        assert_eq!(
            initiator.take_attentions(),
            [if round == 0 { (0x29, 0x01) } else { (0x29, 0x07) }]
        );
        initiator.write(0, &[round; 512]).expect_good();
        let _abandoned = initiator.start(Request::write(9, &[1; 512]));
    }
    wait_until("the last front end to go", detached);
    server.ctl("fault clear");
    wait_until("threads and descriptors to be freed", || lowest_usage() <= before);
    assert_eq!(server.initiator("host0-a").read(9, 1).expect_good(), [0; 512]);
}

#[test]
fn all_64_nexuses_share_the_drive() {
    let server = TestDir::with_drive("").serve("disk.sassd --hosts 32");
    let name = |n: u8| format!("host{}-{}", n / 2, ["a", "b"][usize::from(n % 2)]);
    let mut initiators: Vec<_> = (0..64).map(|n| server.initiator(&name(n))).collect();
    for (n, initiator) in (0..).zip(&mut initiators) {
        initiator.write(n.into(), &[n; 512]).expect_good();
    }
    for (n, initiator) in (0..64).rev().zip(&mut initiators) {
        assert_eq!(initiator.read(n.into(), 1).expect_good(), [n; 512]);
    }
}

#[test]
fn one_socket_is_served_by_path_or_by_descriptor() {
    let dir = TestDir::with_drive("");
    let inherited = UnixListener::bind(dir.path("inherited.sock")).unwrap();
    let mut by_descriptor = dir.command("serve disk.sassd --fd 0");
    by_descriptor.stdin(std::os::fd::OwnedFd::from(inherited));
    let by_path = dir.command("serve disk.sassd --socket-path own.sock");
    for (socket, mut command) in [("inherited.sock", by_descriptor), ("own.sock", by_path)] {
        let systemd = UnixDatagram::bind(dir.path(&format!("{socket}.notify"))).unwrap();
        systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
        command.env("NOTIFY_SOCKET", dir.path(&format!("{socket}.notify")));
        let mut process = Process(command.spawn().unwrap());
        let mut message = [0; 7];
        systemd.recv(&mut message).unwrap();
        assert_eq!(&message, b"READY=1");
        assert_eq!(Initiator::connect(&dir.path(socket)).take_attentions(), [(0x29, 0x01)]);
        process.signal(Signal::TERM);
        assert!(process.wait().success());
    }
    dir.assert_fails(1, "serve disk.sassd --fd 77", "not open");
    dir.assert_fails(1, "serve disk.sassd --fd 0", "not a listening Unix socket");
}

#[test]
fn a_drive_can_be_removed_during_uncached_reads() {
    let server = Server::new("");
    let (mut initiator, image) =
        (server.initiator("host0-a"), fs::File::open(server.dir.path("disk.sassd")).unwrap());
    (0..32).for_each(|n| drop(initiator.write(n * 2048, &vec![1; 1 << 20]).expect_good()));
    std::thread::scope(|scope| {
        let remover = scope.spawn(|| {
            for _ in 0..60 {
                server.ctl("drive remove");
                rustix::fs::fadvise(&image, 0, None, rustix::fs::Advice::DontNeed).unwrap();
                server.ctl("drive add disk.sassd");
            }
        });
        while !remover.is_finished() {
            let in_flight: Vec<_> = (0..64)
                .map(|_| initiator.start(Request::read(fastrand::u32(..8192) * 8, 8)))
                .collect();
            for reply in in_flight.into_iter().map(|pending| initiator.finish(pending)) {
                assert!(!reply.is_good() || reply.data == [1; 4096]);
            }
        }
    });
}

#[test]
fn the_program_prints_its_capabilities_completions_and_man_pages() {
    let dir = TestDir::new();
    let parse = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
    for others in ["", "--socket-path=x --no-such-option", "serve none.sassd --fd 3 --hosts 99"] {
        assert_eq!(parse(&dir.run_ok(&format!("{others} --print-capabilities")))["type"], "scsi");
        assert_eq!(parse(&dir.run_ok(&format!("--print-capabilities {others}")))["type"], "scsi");
    }
    assert_eq!(parse(include_str!("../../qemu/50-sassd.json"))["type"], "scsi");
    for shell in ["bash", "zsh", "fish"] {
        assert!(dir.run_ok(&format!("completions {shell}")).contains("bad-block"));
    }
    assert!(dir.run_ok("man").contains(".TH sassd 1"));
    dir.run_ok("man --dir man1");
    assert!(file_names(&dir, "man1").contains(&"sassd-ctl-fault-add.1".to_owned()));
}

#[test]
fn the_installed_files_name_the_installed_program() {
    let dir = TestDir::new();
    let mut install = dir.program(concat!(env!("CARGO_MANIFEST_DIR"), "/qemu/install.sh"));
    assert!(
        install
            .arg(SASSD)
            .args([dir.path("opt"), dir.path("etc")])
            .output()
            .unwrap()
            .status
            .success()
    );
    let read = |name| fs::read_to_string(dir.path(name)).unwrap();
    let description: serde_json::Value =
        serde_json::from_str(&read("etc/qemu/vhost-user/50-sassd.json")).unwrap();
    let program = description["binary"].as_str().unwrap();
    assert_eq!(program, dir.path("opt/bin/sassd").to_str().unwrap());
    assert!(dir.program(program).arg("--print-capabilities").output().unwrap().status.success());
    assert!(
        read("opt/lib/systemd/system/sassd@.service")
            .contains(&format!("ExecStart={program} serve"))
    );
    // The unit names this page, and `systemd-analyze verify` looks for it.
    assert!(read("opt/share/man/man1/sassd.1").contains(".TH sassd 1"));
    assert!(read("opt/share/man/man1/sassd-ctl-fault-add.1").contains("probability"));
}

#[test]
fn the_version_is_not_that_of_the_earlier_releases() {
    let version = TestDir::new().run_ok("--version");
    assert!(version.starts_with("sassd 0.") && version != "sassd 0.1.0\n", "{version}");
}
