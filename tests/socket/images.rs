//! `create`, `info`, `check` and `export`, and damaged or invalid image files.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::support::cdb::{hex, random_bytes, reserve_out};
use crate::support::request::Request;
use crate::support::server::{Server, TestDir};

#[test]
fn each_model_has_its_capacity_and_starts_small() {
    // SSD400S.B §4.1
    for (model, blocks, product) in [
        (100, 195_371_568, "HUSSL4010BSS600"),
        (200, 390_721_968, "HUSSL4020BSS600"),
        (400, 781_422_768, "HUSSL4040BSS600"),
    ] {
        let dir = TestDir::new();
        dir.run_ok(&format!("create disk.sassd --model {model}"));
        assert!(dir.disk_usage("disk.sassd") < 4 << 20);
        let info = dir.run_json("info disk.sassd");
        assert_eq!((&info["blocks"], &info["product"]), (&blocks.into(), &product.into()));
        let server = dir.serve("disk.sassd");
        let mut initiator = server.initiator("host0-a");
        initiator.write(blocks - 1, &[7; 512]).expect_good();
        assert_eq!(initiator.read(blocks - 1, 1).expect_good(), [7; 512]);
        initiator.read(blocks, 1).expect_sense(0x5, 0x21, 0x00);
        assert!(server.process.proc_status("VmRSS") < 32 << 10);
    }
}

#[test]
fn create_refuses_invalid_options_and_leaves_no_file() {
    let dir = TestDir::new();
    fs::write(dir.path("mine"), "text").unwrap();
    fs::write(dir.path("vm.qcow2"), hex("514649fb 00000003")).unwrap();
    File::create(dir.path("large.raw")).unwrap().set_len(3 << 20).unwrap();
    dir.assert_fails(1, "create mine", "never overwrites");
    for (code, options, words) in [
        (1, "--capacity 401GB", "capacity"),
        (1, "--capacity 4K", "capacity"),
        (2, "--capacity lots", "lots"),
        (2, "--model 300", "300"),
        (1, "--block-size 4096", "4096"),
        (1, "--protection 3", "protection type 3"),
        (1, "--serial 123456789", "serial number"),
        (1, "--vendor é", "printable ASCII"),
        (1, "--from vm.qcow2", r#"qemu-img cannot convert "vm.qcow2""#),
        (1, "--from large.raw --capacity 2M", "larger capacity"),
        (1, "--from missing.raw", "missing.raw"),
    ] {
        dir.assert_fails(code, &format!("create disk.sassd {options}"), words);
    }
    assert_eq!(fs::read_dir(dir.path("")).unwrap().count(), 3);
    assert_eq!(fs::read(dir.path("mine")).unwrap(), b"text");
}

#[test]
fn import_and_export_keep_the_bytes_and_the_holes() {
    for options in
        ["", "--block-size 520", "--protection 1", "--personality standard --block-size 4096"]
    {
        let dir = TestDir::new();
        let source = File::create(dir.path("in.raw")).unwrap();
        for (offset, len) in [(0, 100), (5 << 20, 700_000), ((40 << 20) - 3, 1000)] {
            source.write_all_at(&random_bytes(offset, len), offset).unwrap();
        }
        source.write_all_at(&vec![0; 8 << 20], 20 << 20).unwrap();
        dir.run_ok(&format!("create disk.sassd --capacity 64M --from in.raw {options}"));
        dir.run_ok("export disk.sassd out.raw");
        let [mut wanted, found] =
            ["in.raw", "out.raw"].map(|name| fs::read(dir.path(name)).unwrap());
        wanted.resize(if options.contains("520") { (64 << 20) / 520 * 520 } else { 64 << 20 }, 0);
        assert!(found == wanted, "{options}");
        assert!(dir.disk_usage("disk.sassd") < 1 << 20 && dir.disk_usage("out.raw") < 1 << 20);
        dir.assert_fails(1, "export disk.sassd in.raw", "never overwrites");
    }
}

#[test]
fn an_image_in_use_is_refused_with_the_command_that_would_work() {
    let server = Server::new("");
    let dir = &server.dir;
    for command in ["serve disk.sassd --dir other", "serve disk.sassd --dir other --ephemeral"] {
        dir.assert_fails(1, command, "in use");
    }
    for command in ["export disk.sassd out.raw", "check disk.sassd"] {
        dir.assert_fails(
            1,
            command,
            "in use by another process; if a sassd server has it open, stop",
        );
    }
    dir.assert_fails(1, "snapshot create disk.sassd now", "sassd ctl --dir DIR snapshot create");
    server.assert_ctl_fails(1, "drive add disk.sassd", "in use");
}

#[test]
fn the_usual_mistakes_get_advice() {
    let dir = TestDir::with_drive("");
    std::fs::write(dir.path("p.toml"), "base = 'standard'").unwrap();
    for (command, advice) in [
        ("serve disk.sassd ./disk.sassd --dir shelf", "is given twice"),
        ("run disk.sassd -- no-such-qemu", "cannot run the QEMU program"),
        ("profile show p.toml", "is a profile already"),
        ("ctl --dir disk.sassd status", "no server listens"),
        ("create new --block-size 4096", "--personality standard"),
        ("create new --protection 3", "--personality standard"),
    ] {
        dir.assert_fails(1, command, advice);
    }
    dir.run_ok("create new --block-size 4096 --protection 3 --personality standard");
}

/// Makes an image with data, a snapshot, and later changes that are only in the image's log. Returns its
/// directory and its bytes.
fn used_image() -> (TestDir, Vec<u8>) {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    initiator.write(0, &[1; 4096]).expect_good();
    server.ctl("snapshot create first");
    initiator.write(5000, &[2; 4096]).expect_good();
    initiator.execute(Request::new(&crate::support::cdb::SYNCHRONIZE_CACHE)).expect_good();
    let dir = server.dir.clone();
    drop(server);
    let bytes = fs::read(dir.path("disk.sassd")).unwrap();
    (dir, bytes)
}

#[test]
fn an_invalid_image_is_reported_and_left_unchanged() {
    let (dir, image) = used_image();
    let changed = |at: usize, byte: u8| [&image[..at], &[byte], &image[at + 1..]].concat();
    for (bytes, words) in [
        (Vec::new(), "is not a sassd image"),
        (random_bytes(1, 4 << 20), "is not a sassd image"),
        (image[..100].into(), "is truncated"),
        (image[..image.len() - 1].into(), "is truncated"),
        (changed(11, 3), "format version 3"),
        (changed(20, 0xff), "header"),
        (changed(4096 + 7, 0xff), "superblock"),
        (changed((256 << 10) + 3, 0xff), "log record 0"),
    ] {
        fs::write(dir.path("bad.sassd"), &bytes).unwrap();
        for command in ["serve --dir shelf", "info", "check"] {
            dir.assert_fails(1, &format!("{command} bad.sassd"), words);
        }
        assert!(fs::read(dir.path("bad.sassd")).unwrap() == bytes);
    }
    dir.assert_fails(1, "info .", "not a regular file");
    dir.assert_fails(1, "info missing.sassd", "missing.sassd");
}

#[test]
fn check_finds_damage_in_any_cluster_of_metadata() {
    let (dir, image) = used_image();
    assert_eq!(dir.run_json("check disk.sassd")["sound"], true);
    let halves = image.chunks(128 << 10).enumerate().skip(12);
    let is_data = |half: &[u8]| half.windows(9).any(|run| run == [1; 9] || run == [2; 9]);
    let metadata = halves.filter(|(_, half)| !is_data(half) && half.iter().any(|&byte| byte != 0));
    let metadata: Vec<usize> = metadata.map(|(number, _)| number).collect();
    // There are at least the two copies of the snapshot's metadata.
    assert!(metadata.len() >= 2);
    for half in metadata {
        let mut bytes = image.clone();
        bytes[half << 17] ^= 1;
        fs::write(dir.path("bad.sassd"), &bytes).unwrap();
        let output = dir.run("check bad.sassd --json");
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!((output.status.code(), &report["sound"]), (Some(1), &false.into()));
        assert!(report["problems"][0].as_str().unwrap().contains(&format!("cluster {}", half / 2)));
        // The export uses the undamaged copy.
        dir.run_ok(&format!("export bad.sassd {half}.raw"));
        assert_eq!(fs::read(dir.path(&format!("{half}.raw"))).unwrap()[5000 * 512], 2);
        // `check` still exits with 1 if its stdout is closed.
        let closed = std::io::pipe().unwrap().1;
        assert_eq!(
            dir.command("check bad.sassd").stdout(closed).output().unwrap().status.code(),
            Some(1)
        );
    }
}

#[test]
fn ephemeral_servers_share_an_image_and_never_change_it() {
    let (dir, image) = used_image();
    let other = TestDir::new();
    let servers = [&dir, &other]
        .map(|place| place.serve(&format!("--ephemeral {}", dir.path("disk.sassd").display())));
    let mut initiators = servers.each_ref().map(|server| server.initiator("host0-a"));
    for (byte, initiator) in (8..).zip(&mut initiators) {
        initiator.write(1, &[byte; 512]).expect_good();
    }
    servers[0].ctl("power cycle");
    initiators[0].take_attentions();
    for (byte, initiator) in (8..).zip(&mut initiators) {
        assert!(initiator.read(0, 3).expect_good() == [[1; 512], [byte; 512], [1; 512]].concat());
        assert_eq!(initiator.read(5000, 1).expect_good(), [2; 512]);
    }
    servers[1].ctl("snapshot delete first");
    dir.assert_fails(1, "serve disk.sassd --dir third", "in use");
    drop(servers.map(Server::stop));
    assert!(fs::read(dir.path("disk.sassd")).unwrap() == image);
}

#[test]
fn only_an_ephemeral_server_needs_a_temporary_directory_and_checks_it_at_startup() {
    let (dir, _) = used_image();
    let run =
        |arguments: &str| dir.command(arguments).env("TMPDIR", "/nonexistent").output().unwrap();
    // The socket directory is invalid, so that the server exits even if it gets past the temporary directory.
    let refused = run("serve disk.sassd --ephemeral --dir disk.sassd/shelf");
    let error = String::from_utf8(refused.stderr).unwrap();
    assert!(
        refused.status.code() == Some(1)
            && error.contains("/nonexistent")
            && error.contains("TMPDIR"),
        "{error}"
    );
    for command in ["info", "check", "snapshot list", "export --snapshot first"] {
        let target = if command.starts_with("export") { "out.raw" } else { "" };
        assert!(run(&format!("{command} disk.sassd {target}")).status.success(), "{command}");
    }
}

/// Limits the server's files to `current` bytes, which has the same effect on the server as a full disk. `None`
/// removes the limit.
fn limit_file_size(server: &Server, current: Option<u64>) {
    let pid = Some(Pid::from_child(&server.process.0));
    prlimit(pid, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
}

#[test]
fn a_full_disk_is_logged_once_and_writes_work_again_when_there_is_space() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    limit_file_size(&server, Some(8 << 20));
    let fitted = (0..100).take_while(|n| initiator.write(n * 512, &[1; 512]).is_good()).count();
    assert!((1..32).contains(&fitted));
    for n in 50..60 {
        initiator.write(n * 512, &[2; 512]).expect_sense(0x4, 0x44, 0x00);
    }
    assert_eq!(initiator.read(0, 1).expect_good(), [1; 512]);
    server.assert_ctl_fails(1, "snapshot create now", "disk.sassd");
    assert_eq!(server.log().matches("cannot read or write the image").count(), 1);
    let log = server.log();
    let (time, rest) = log.strip_prefix('[').and_then(|line| line.split_once(' ')).unwrap();
    assert!(humantime::parse_rfc3339(time).is_ok() && rest.starts_with("ERROR sassd::"), "{log}");
    assert!(rest.contains("] drive "), "{log}");
    limit_file_size(&server, None);
    initiator.write(50 * 512, &[3; 512]).expect_good();
    let dir = server.stop();
    dir.run_ok("check disk.sassd");
    assert_eq!(
        dir.serve("disk.sassd").initiator("host0-a").read(50 * 512, 1).expect_good(),
        [3; 512]
    );
}

#[test]
fn a_write_to_a_bad_block_fails_until_the_repair_can_be_saved() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    initiator.write(0, &[1; 512]).expect_good();
    server.ctl("bad-block add 0");
    // These writes use up the free clusters. The block can then be overwritten, but no new metadata can be written.
    (1..20).for_each(|n| drop(initiator.write(n * 512, &[9; 512]).expect_good()));
    let image = fs::read(server.dir.path("disk.sassd")).unwrap();
    let block_at = image.chunks(512).rposition(|block| block == [1; 512]).unwrap() as u64 * 512;
    limit_file_size(&server, Some(block_at + 512));
    let answers = [(); 3].map(|()| initiator.write(0, &[2; 512]).is_good());
    assert_eq!(answers, [false; 3]);
    limit_file_size(&server, None);
    initiator.write(0, &[3; 512]).expect_good();
    let dir = server.dir.clone();
    drop(server);
    assert_eq!(dir.serve("disk.sassd").initiator("host0-a").read(0, 1).expect_good(), [3; 512]);
}

#[test]
fn a_retried_command_succeeds_only_once_its_change_is_saved() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let mut register = |key, aptpl| {
        let (cdb, list) = reserve_out(6, 0, 0, key, aptpl);
        initiator.execute(Request::send(&cdb, &list)).is_good()
    };
    assert!(register(1, 1));
    limit_file_size(&server, Some(4096));
    // The first command clears APTPL in memory, but the image still has the old key. So the second must fail too.
    assert_eq!([register(2, 0), register(2, 0)], [false; 2]);
    limit_file_size(&server, None);
    assert!(register(2, 0));
    let dir = server.dir.clone();
    drop(server);
    assert_eq!(
        dir.serve("disk.sassd").status()["reservations"]["registrations"],
        serde_json::json!([])
    );
}

/// SSD400S.B §18.1.6
#[test]
fn a_periodic_save_that_fails_is_an_internal_error_for_each_initiator() {
    let server = Server::new("");
    let mut initiators = ["host0-a", "host1-b"].map(|nexus| server.initiator(nexus));
    initiators[0].write(0, &[1; 512]).expect_good();
    limit_file_size(&server, Some(4096));
    server.ctl("clock advance 10m");
    for initiator in &mut initiators {
        initiator.execute(Request::receive(&hex("12 00 00 00 24"), 36)).expect_good();
        assert_eq!(initiator.test_unit_ready().expect_sense(0x4, 0x44, 0x00)[0], 0x70);
        assert_eq!(initiator.read(0, 1).expect_good(), [1; 512]);
    }
}

#[test]
fn truncating_the_image_under_the_server_fails_commands_and_not_the_process() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    initiator.write(0, &[1; 65_536]).expect_good();
    // Blocks that are read this often come from a mapping of the file.
    for _ in 0..100 {
        assert_eq!(initiator.read(0, 8).expect_good(), [1; 4096]);
    }
    assert!(
        std::fs::read_to_string(format!("/proc/{}/maps", server.process.0.id()))
            .unwrap()
            .contains("disk.sassd")
    );
    File::options().write(true).open(server.dir.path("disk.sassd")).unwrap().set_len(4096).unwrap();
    for _ in 0..3 {
        initiator.read(0, 8).expect_sense(0x4, 0x44, 0x00);
    }
    initiator.test_unit_ready().expect_good();
}
