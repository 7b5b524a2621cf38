//! The image is on a file system with no free space.

use std::fs;

use crate::support::cdb::{block10, block16, hex, random_bytes};
use crate::support::initiator::Initiator;
use crate::support::killed_images::{KILLED_IMAGES, Root};
use crate::support::mount::{Mount, try_enable_mounts};
use crate::support::request::Request;
use crate::support::server::{Server, TestDir};

const IMAGE: &str = "mnt/disk.sassd";

/// Runs `test` on each kind of file system, mounted at `mnt`.
fn on_small_disks(test: impl Fn(&TestDir, &Mount)) {
    if try_enable_mounts() {
        let dir = TestDir::new();
        test(&dir, &Mount::tmpfs(&dir, "mnt", "24M"));
        test(&dir, &Mount::ext4(&dir, "mnt", "device", "24M"));
    }
}

/// Writes 128 KiB at a time until the disk is full, and returns the number of writes that succeeded.
fn write_until_full(initiator: &mut Initiator, seed: u64) -> usize {
    (0..512)
        .take_while(|n| initiator.write(n * 256, &random_bytes(seed, 128 << 10)).is_good())
        .count()
}

#[test]
fn snapshot_revert_and_delete_free_space_on_a_full_disk_whether_served_or_not() {
    for (verb, is_served) in
        [("revert", true), ("revert", false), ("delete", true), ("delete", false)]
    {
        on_small_disks(|dir, mount| {
            dir.run_ok(&format!("create {IMAGE} --capacity 64M"));
            let mut server = dir.serve(IMAGE);
            let mut initiator = server.initiator("host0-a");
            (0..32).for_each(|n| {
                drop(initiator.write(n * 256, &random_bytes(1, 128 << 10)).expect_good())
            });
            server.ctl("snapshot create old");
            assert!((32..512).contains(&write_until_full(&mut initiator, 2)));
            let _filler = mount.fill(0);
            if is_served {
                server.ctl(&format!("snapshot {verb} old"));
                initiator.take_attentions();
            } else {
                drop(server);
                dir.run_ok(&format!("snapshot {verb} {IMAGE} old"));
                server = dir.serve(IMAGE);
                initiator = server.initiator("host0-a");
            }
            let seed = if verb == "revert" { 1 } else { 2 };
            (0..32).for_each(|n| {
                assert!(initiator.read(n * 256, 256).expect_good() == random_bytes(seed, 128 << 10))
            });
            initiator.write(100_000, &random_bytes(3, 1 << 20)).expect_good();
            server.stop().run_ok(&format!("check {IMAGE}"));
        });
    }
}

#[test]
fn snapshot_revert_and_delete_work_on_a_full_disk_with_a_version_1_image() {
    for (command, root) in [("revert", Root::First), ("delete", Root::Current)] {
        on_small_disks(|dir, mount| {
            let old = TestDir::with_fixture("format-1-killed");
            let copy =
                ["--sparse=always", old.path(KILLED_IMAGES[0].name).to_str().unwrap(), IMAGE]
                    .map(String::from);
            assert!(dir.program("cp").args(copy).status().unwrap().success());
            let filler = mount.fill(0);
            dir.run_ok(&format!("snapshot {command} {IMAGE} first"));
            dir.run_ok(&format!("check {IMAGE}"));
            drop(filler);
            KILLED_IMAGES[0].assert_serves(&dir.serve(IMAGE), root);
        });
    }
}

#[test]
fn a_format_or_a_sanitize_that_is_refused_leaves_the_drive_as_it_was() {
    let immediate = Request::send(&hex("04 10"), &hex("00 02 0000"));
    for erase in
        [Request::new(&hex("04")), immediate, Request::new(&hex("48 02 0000000000 0000 00"))]
    {
        on_small_disks(|dir, mount| {
            fs::write(dir.path("in.raw"), [7; 4096]).unwrap();
            dir.run_ok(&format!(
                "create {IMAGE} --capacity 64M --personality standard --from in.raw"
            ));
            // A snapshot holds all the data, so erasing the drive frees no space.
            dir.run_ok(&format!("snapshot create {IMAGE} old"));
            let erased = (0..40).position(|pages| {
                let server = dir.serve(IMAGE);
                let (mut initiator, _filler) =
                    (server.initiator("host0-a"), mount.fill(pages * 4096));
                let is_good = initiator.execute(erase.clone()).is_good();
                server.ctl("clock advance 5s");
                assert_eq!(server.status()["state"], "ready", "with room for {pages} pages");
                assert_eq!(initiator.read(0, 1).expect_good(), [if is_good { 0 } else { 7 }; 512]);
                is_good
            });
            assert!(erased > Some(0));
        });
    }
}

/// Tries `write` on a new drive, with one more free page each time, until it succeeds. Runs `check` after each
/// failure. The first 512 KiB of the drive are ones, and the rest is deallocated. `create` has options for `sassd
/// create`, and `prepare` runs before the disk is filled.
fn retry_with_more_space(
    create: &str,
    prepare: impl Fn(&Server, &mut Initiator),
    write: &Request,
    check: impl Fn(&mut Initiator),
) {
    on_small_disks(|dir, mount| {
        fs::write(dir.path("in.raw"), vec![1; 512 << 10]).unwrap();
        fs::write(dir.path("write-back.toml"), "base = 'standard'\nmode.caching.wce = true")
            .unwrap();
        let failures = (0..64).position(|pages| {
            let _ = fs::remove_file(dir.path(IMAGE));
            dir.run_ok(&format!("create {IMAGE} --capacity 64M --from in.raw --no-sync {create}"));
            let server = dir.serve(&format!("{IMAGE} --no-sync"));
            let mut initiator = server.initiator("host0-a");
            prepare(&server, &mut initiator);
            let _filler = mount.fill(pages * 4096);
            let reply = initiator.execute(write.clone());
            if !reply.is_good() {
                reply.expect_sense(0x7, 0x27, 0x07);
                check(&mut initiator);
            }
            initiator.execute(write.clone()).is_good()
        });
        assert!(failures > Some(0), "{failures:?}");
    });
}

/// SBC-4 4.29.1
#[test]
fn an_atomic_write_that_finds_no_room_changes_no_block() {
    // It crosses from the first cluster of 256 KiB into the second.
    let write = Request::send(&block16(0x9c, 0, 504, 16), &[2; 8192]);
    // The write's log records then fall on either side of the end of the log's first page.
    for earlier_writes in [0, 126, 127] {
        let prepare = |server: &Server, initiator: &mut Initiator| {
            server.ctl("snapshot create old");
            (0..earlier_writes).for_each(|_| drop(initiator.write(0, &[1; 512]).expect_good()));
        };
        let is_old =
            |initiator: &mut Initiator| assert!(initiator.read(504, 16).expect_good() == [1; 8192]);
        retry_with_more_space("--profile write-back.toml", prepare, &write, is_old);
    }
}

#[test]
fn a_write_that_finds_no_room_leaves_each_long_block_old_or_new() {
    let write = Request::send(&block10(0x2a, 0, 1000, 4), &[2; 4 * 4096]);
    let is_whole = |initiator: &mut Initiator| {
        let found =
            initiator.execute(Request::receive(&block10(0x28, 0, 1000, 4), 4 * 4096)).expect_good();
        assert!(found.chunks(4096).all(|block| block == [0; 4096] || block == [2; 4096]));
    };
    // This write allocates the journal's pages, so that the later write runs out of space in its data blocks.
    let prepare = |_: &Server, initiator: &mut Initiator| {
        initiator.execute(Request::send(&block10(0x2a, 0, 0, 4), &[1; 4 * 4096])).expect_good();
    };
    let create = "--personality standard --block-size 4096 --protection 1";
    retry_with_more_space(create, prepare, &write, is_whole);
}
