//! How much of the host machine's disk an image uses, and how long its file is.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::support::cdb::{hex, random_bytes};
use crate::support::initiator::Initiator;
use crate::support::request::Request;
use crate::support::server::{Server, TestDir};

#[test]
fn scattered_writes_take_little_more_than_their_size_and_export_reads_no_more() {
    let (dir, mut random) = (TestDir::new(), fastrand::Rng::with_seed(1));
    dir.run_ok("create disk.sassd");
    let server = dir.serve("disk.sassd");
    let mut initiator = server.initiator("host0-a");
    let lbas: Vec<u32> = (0..500).map(|_| random.u32(..781_422_768 / 8) * 8).collect();
    lbas.iter()
        .for_each(|&lba| drop(initiator.write(lba, &random_bytes(lba.into(), 4096)).expect_good()));
    server.stop();
    assert!(dir.disk_usage("disk.sassd") < 3 << 20, "{}", dir.disk_usage("disk.sassd"));

    // The shell's count of bytes read includes those of the children that it has waited for.
    let script = [
        "-c",
        "$0 export disk.sassd out.raw && grep rchar /proc/$$/io",
        crate::support::server::SASSD,
    ];
    let output =
        String::from_utf8(dir.program("sh").args(script).output().unwrap().stdout).unwrap();
    let read: u64 = output.trim().strip_prefix("rchar: ").unwrap().parse().unwrap();
    assert!(read < 4 << 20, "{read}");
    let (raw, mut block) = (fs::File::open(dir.path("out.raw")).unwrap(), [0; 4096]);
    for lba in lbas.into_iter().map(u64::from) {
        raw.read_exact_at(&mut block, lba * 512).unwrap();
        assert!(block[..] == random_bytes(lba, 4096));
    }
}

/// Writes random data to the first 16 MiB of the drive. MiB number `n` uses the seed `seed + n`.
fn fill(initiator: &mut Initiator, seed: u64) {
    (0..16).for_each(|n| {
        drop(initiator.write(n * 2048, &random_bytes(seed + u64::from(n), 1 << 20)).expect_good())
    });
}

#[test]
fn the_file_shrinks_after_a_revert_a_snapshot_delete_or_a_format() {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    let mebibytes = || server.dir.path("disk.sassd").metadata().unwrap().len() >> 20;
    fill(&mut initiator, 100);
    server.ctl("snapshot create old");
    fill(&mut initiator, 200);
    assert!(mebibytes() >= 32);
    server.ctl("snapshot revert old");
    assert!(mebibytes() <= 18, "{}", mebibytes());

    // This time, the clusters that are freed are at the start of the file.
    initiator.take_attentions();
    fill(&mut initiator, 300);
    server.ctl("snapshot delete old");
    assert!(mebibytes() <= 18, "{}", mebibytes());
    (0..16).for_each(|n| {
        assert!(
            initiator.read(n * 2048, 2048).expect_good()
                == random_bytes(300 + u64::from(n), 1 << 20)
        )
    });

    initiator.execute(Request::new(&hex("04"))).expect_good();
    assert!(mebibytes() <= 2, "{}", mebibytes());
    server.stop().run_ok("check disk.sassd");
}
