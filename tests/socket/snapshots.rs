//! Snapshots of closed images and of running drives.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::cdb::{hex, random_bytes, reserve_out};
use crate::support::initiator::Initiator;
use crate::support::request::Request;
use crate::support::server::{Server, TestDir, wait_until};

/// Returns the drive's persistent state as an initiator can see it, except for counters that keep running.
fn visible_state(initiator: &mut Initiator) -> Vec<Vec<u8>> {
    initiator.take_attentions();
    let reports = [
        ("12 00 00 00 24", 36),
        ("9e 10 0000000000000000 00000020", 32),
        ("5a 00 ff 00 000000 1000", 4096),
        ("5e 01 0000000000 0100", 256),
        ("37 00 0d 00000000 1000", 4096),
        ("4d 00 51 00 00 0000 1000", 4096),
        ("4d 00 43 00 00 0000 1000", 4096),
    ];
    let mut all = Vec::from(
        reports.map(|(cdb, len)| initiator.execute(Request::receive(&hex(cdb), len)).expect_good()),
    );
    // Leave out the reservation generation, which restarts at power on. The reads come after the read error
    // log page, because that page counts them.
    all[3].drain(..4);
    all.push(
        initiator.execute(Request::receive(&hex("28 20 00000000 00 0004"), 4 * 520)).expect_good(),
    );
    all.push(initiator.read(100, 1).sense);
    all
}

#[test]
fn a_snapshot_holds_the_whole_drive_and_a_revert_is_a_power_cycle() {
    let server = Server::new("--protection 1");
    let mut initiator = server.initiator("host0-a");
    initiator.write(0, &random_bytes(1, 2048)).expect_good();
    for (cdb, list) in [reserve_out(0, 0, 0, 0xabc, 1), reserve_out(1, 5, 0xabc, 0, 0)] {
        initiator.execute(Request::send(&cdb, &list)).expect_good();
    }
    server.ctl("bad-block add 100");
    server.ctl("set wear=12");
    server.ctl("snapshot create whole");
    let before = visible_state(&mut initiator);

    let (cdb, list) = reserve_out(3, 0, 0xabc, 0, 0);
    initiator.execute(Request::send(&cdb, &list)).expect_good();
    server.ctl("set wear=50 reserve=50");
    server.dir.run_ok("microcode new.bin --revision B200");
    let microcode = fs::read(server.dir.path("new.bin")).unwrap();
    initiator.execute(Request::send(&hex("3b 05 00 000000 010000"), &microcode)).expect_good();
    initiator.take_attentions();
    let blocks_of_528 = hex("00 00 00 08 00000000 00 000210");
    initiator.execute(Request::send(&hex("15 11 00 00 0c"), &blocks_of_528)).expect_good();
    initiator.execute(Request::new(&hex("04"))).expect_good();
    assert_eq!(server.status()["block_size"], 528);

    server.ctl("snapshot revert whole");
    assert_eq!(initiator.take_attentions(), [(0x29, 0x01)]);
    assert_eq!(visible_state(&mut initiator), before);
}

#[test]
fn a_live_snapshot_is_one_point_in_time() {
    let server = Server::new("");
    let (mut initiator, done) = (server.initiator("host0-a"), AtomicBool::new(false));
    // Each round writes its number to these blocks in order. So at any instant the numbers along the blocks
    // drop at most once, and by one.
    let lbas = || (0..16).map(|n| n * 5000);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (1u32..).take_while(|_| !done.load(Ordering::Relaxed)) {
                lbas().for_each(|lba| {
                    drop(initiator.write(lba, &round.to_be_bytes().repeat(128)).expect_good())
                });
            }
        });
        wait_until("the first round", || server.status()["counters"]["writes"].as_u64() > Some(16));
        let created = (0..10).all(|n| {
            server.dir.run(&format!("ctl --dir shelf snapshot create s{n}")).status.success()
        });
        done.store(true, Ordering::Relaxed);
        assert!(created);
    });
    for n in 0..10 {
        server.ctl(&format!("snapshot revert s{n}"));
        initiator.take_attentions();
        let round =
            |lba| u32::from_be_bytes(initiator.read(lba, 1).expect_good()[..4].try_into().unwrap());
        let rounds: Vec<u32> = lbas().map(round).collect();
        assert!(rounds.iter().rev().is_sorted() && rounds[0] - rounds[15] <= 1, "{rounds:?}");
    }
}

#[test]
fn a_snapshot_copies_no_data_and_deleting_it_gives_the_space_back() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let mebibytes = || server.dir.disk_usage("disk.sassd") >> 20;
    let mut fill = |byte| {
        (0..16).for_each(|n| drop(initiator.write(n * 2048, &vec![byte; 1 << 20]).expect_good()))
    };
    fill(1);
    server.ctl("snapshot create ones");
    assert_eq!(mebibytes(), 16);
    fill(2);
    assert_eq!(mebibytes(), 32);
    server.ctl("snapshot delete ones");
    assert_eq!(mebibytes(), 16);
}

#[test]
fn a_closed_image_and_a_sparse_copy_of_it_have_the_same_snapshots() {
    let dir = TestDir::with_drive("");
    for (byte, name) in [(1, "one"), (2, "two")] {
        let server = dir.serve("disk.sassd");
        server.initiator("host0-a").write(0, &[byte; 512]).expect_good();
        server.stop().run_ok(&format!("snapshot create disk.sassd {name}"));
    }
    dir.assert_fails(1, "snapshot create disk.sassd one", "already has a snapshot");
    dir.assert_fails(1, "snapshot revert disk.sassd three", "no snapshot \"three\"");
    let copied = dir.program("cp").args(["--sparse=always", "disk.sassd", "copy.sassd"]).status();
    assert!(copied.unwrap().success());

    dir.run_ok("export copy.sassd one.raw --snapshot one");
    dir.run_ok("export copy.sassd now.raw");
    dir.run_ok("snapshot revert copy.sassd one");
    dir.run_ok("snapshot delete copy.sassd one");
    dir.run_ok("export copy.sassd reverted.raw");
    let first_byte = |name| fs::read(dir.path(name)).unwrap()[0];
    assert_eq!(["one.raw", "now.raw", "reverted.raw"].map(first_byte), [1, 2, 1]);
    assert_eq!(dir.run_json("snapshot list copy.sassd")[0]["name"], "two");
    assert_eq!(dir.run_ok("snapshot list disk.sassd").matches(['\n']).count(), 2);
}
