//! Write-back errors from the real kernel, on a disk that accepts writes and then cannot store them. The disk
//! is ext4 on a loop device, whose sparse backing file is in a full tmpfs. That behaves like a thin pool that
//! has run out of space.

use std::fs;

use crate::support::cdb::{SYNCHRONIZE_CACHE, block10, random_bytes};
use crate::support::initiator::Initiator;
use crate::support::mount::{Mount, try_enable_mounts};
use crate::support::request::Request;
use crate::support::server::{Server, TestDir};

const IMAGE: &str = "mnt/disk.sassd";
/// The capacity of the drive, in bytes.
const LEN: usize = 32 << 20;

/// An image on ext4 (`disk`), which is on a loop device in a tmpfs (`pool`). Filling `pool` makes write-back fail.
struct ThinPool {
    // Fields are dropped in order, and `disk` must be unmounted before `pool`.
    disk: Mount,
    pool: Mount,
    dir: TestDir,
    /// The initial data of the drive and of its snapshot `old`.
    old: Vec<u8>,
}

impl ThinPool {
    fn new() -> Option<Self> {
        try_enable_mounts().then(|| {
            let (dir, old) = (TestDir::new(), random_bytes(1, LEN));
            let pool = Mount::tmpfs(&dir, "pool", "160M");
            let disk = Mount::ext4(&dir, "mnt", "pool/device", "1G");
            fs::write(dir.path("old.raw"), &old).unwrap();
            dir.run_ok(&format!("create {IMAGE} --capacity {LEN} --from old.raw"));
            dir.run_ok(&format!("snapshot create {IMAGE} old"));
            Self { disk, pool, dir, old }
        })
    }

    fn serve(&self) -> Server {
        self.dir.serve(&format!("{IMAGE} --hosts 3"))
    }

    /// Drops the page cache, checks the image, and exports it. `snapshot` is empty or a `--snapshot` option.
    fn export(&self, snapshot: &str) -> Vec<u8> {
        self.disk.remount();
        self.dir.run_ok(&format!("check {IMAGE}"));
        let output = self.dir.run(&format!("export {IMAGE} - {snapshot}"));
        assert!(output.status.success() && output.stdout.len() == LEN);
        output.stdout
    }
}

/// Sends SYNCHRONIZE CACHE, and returns whether it completes with GOOD.
fn flush(initiator: &mut Initiator) -> bool {
    initiator.execute(Request::new(&SYNCHRONIZE_CACHE)).is_good()
}

/// Writes 256 scattered blocks with FUA, 32 at a time. Returns each LBA, and whether its write completed with GOOD.
fn write_at_depth(initiator: &mut Initiator, round: u32) -> Vec<(usize, bool)> {
    let lbas: Vec<u32> = (0..256).map(|n| n * 256 + round * 9).collect();
    let write = |lba| Request::send(&block10(0x2a, 0x08, lba, 1), &[0xaa; 512]);
    let mut answers = Vec::new();
    for batch in lbas.chunks(32) {
        let in_flight: Vec<_> =
            batch.iter().map(|&lba| (lba as usize, initiator.start(write(lba)))).collect();
        answers.extend(
            in_flight.into_iter().map(|(lba, pending)| (lba, initiator.finish(pending).is_good())),
        );
    }
    answers
}

#[test]
fn nothing_is_lost_but_the_writes_that_failed() {
    for (free_bytes, is_killed) in [(0, false), (300 << 10, true), (2 << 20, false)] {
        let Some(pool) = ThinPool::new() else { return };
        let server = pool.serve();
        let mut initiator = server.initiator("host0-a");
        let filler = pool.pool.fill(free_bytes);
        let mut answers: Vec<_> =
            (0..4).flat_map(|round| write_at_depth(&mut initiator, round)).collect();
        assert!(answers.iter().any(|(_, is_good)| !is_good));
        drop(filler);
        if !is_killed {
            let again = write_at_depth(&mut initiator, 4);
            let failed = again.iter().filter(|(_, is_good)| !is_good).count();
            assert_eq!(
                (failed, flush(&mut initiator)),
                (0, true),
                "room {free_bytes}: {}",
                server.log()
            );
            answers.extend(again);
            server.stop();
        } else {
            drop(server);
        }

        for (lba, (found, old)) in pool.export("").chunks(512).zip(pool.old.chunks(512)).enumerate()
        {
            let is_allowed = match answers.iter().find(|(written, _)| *written == lba) {
                Some((_, is_good)) => found == [0xaa; 512] || (found == old && !is_good),
                None => found == old,
            };
            assert!(
                is_allowed,
                "with room for {free_bytes} bytes, block {lba} starts with {:?}",
                &found[..4]
            );
        }
        assert!(pool.export("--snapshot old") == pool.old);
    }
}

#[test]
fn a_lost_write_fails_one_flush_of_each_initiator_with_unflushed_writes() {
    let Some(pool) = ThinPool::new() else { return };
    let server = pool.serve();
    let [mut first, mut second, mut other_port, mut idle] =
        ["host0-a", "host1-a", "host1-b", "host2-a"].map(|nexus| server.initiator(nexus));
    let filler = pool.pool.fill(0);
    first.write(0, &[1; 65_536]).expect_good();
    second.write(8000, &[2; 65_536]).expect_good();
    assert!(!flush(&mut first));
    drop(filler);
    assert_eq!(
        [&mut idle, &mut other_port, &mut second, &mut first].map(flush),
        [true, false, true, true]
    );
    drop(server);
    // The data was still in the page cache, so the flushes that succeeded have written it.
    let found = pool.export("");
    assert!(found[..65_536] == [1; 65_536] && found[8000 * 512..][..65_536] == [2; 65_536]);
}

#[test]
fn a_snapshot_that_is_retried_after_a_failure_is_durable() {
    let Some(pool) = ThinPool::new() else { return };
    let (server, new) = (pool.serve(), random_bytes(2, 1 << 20));
    let filler = pool.pool.fill(0);
    server.initiator("host0-a").write(0, &new).expect_good();
    server.assert_ctl_fails(1, "snapshot create new", "disk.sassd");
    drop(filler);
    server.ctl("snapshot create new");
    drop(server);
    assert!(pool.export("--snapshot new") == [&new, &pool.old[new.len()..]].concat());
}

#[test]
fn stop_fails_if_a_lost_write_was_never_reported() {
    let Some(pool) = ThinPool::new() else { return };
    let server = pool.serve();
    let filler = pool.pool.fill(0);
    server.initiator("host0-a").write(0, &[1; 65_536]).expect_good();
    // Trigger the periodic save, whose sync finds the error.
    server.ctl("clock advance 1m");
    drop(filler);
    server.assert_ctl_fails(1, "stop", "has lost writes");
}

#[test]
fn a_revert_and_a_delete_work_while_the_disk_fails() {
    let Some(pool) = ThinPool::new() else { return };
    let server = pool.serve();
    let mut initiator = server.initiator("host0-a");
    let filler = pool.pool.fill(0);
    for command in ["snapshot revert old", "snapshot delete old"] {
        initiator.write(0, &[1; 65_536]).expect_good();
        server.ctl(command);
        initiator.take_attentions();
    }
    drop((server, filler));
    assert!(pool.export("")[65_536..] == pool.old[65_536..]);
    assert_eq!(pool.dir.run_ok(&format!("snapshot list {IMAGE}")), "");
}
