//! The image is on a file system that is slow, frozen, or unable to do non-blocking reads.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;

use rustix::fs::{Advice, fadvise};

use crate::support::cdb::{SYNCHRONIZE_CACHE, hex, random_bytes};
use crate::support::mount::{Mount, try_enable_mounts};
use crate::support::request::Request;
use crate::support::server::{Process, Server, TestDir, wait_until};

/// Serves `disk.sassd` under a seccomp filter that makes each `preadv2` with RWF_NOWAIT fail with `errno`. If
/// `errno` is 0, the call returns 0.
fn serve_with_nowait_failing(dir: &TestDir, errno: i32) -> Server {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let instruction = |code: u32, k: i64, jf| libc::sock_filter {
        code: code.try_into().unwrap(),
        jt: 0,
        jf,
        k: k.try_into().unwrap(),
    };
    // In `seccomp_data` the call's number is at 0, and its sixth argument at 56.
    let mut filter = [
        instruction(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        instruction(BPF_JMP | BPF_JEQ, libc::SYS_preadv2, 3),
        instruction(BPF_LD | BPF_W | BPF_ABS, 56, 0),
        instruction(BPF_JMP | BPF_JEQ, libc::RWF_NOWAIT.into(), 1),
        instruction(BPF_RET, i64::from(libc::SECCOMP_RET_ERRNO) | i64::from(errno), 0),
        instruction(BPF_RET, libc::SECCOMP_RET_ALLOW.into(), 0),
    ];
    let install = move || {
        rustix::thread::set_no_new_privs(true)?;
        let program = libc::sock_fprog { len: 6, filter: filter.as_mut_ptr() };
        // SAFETY: `program` points to its six steps.
        match unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) } {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        }
    };
    let mut command = dir.command("serve disk.sassd --dir shelf");
    // SAFETY: the closure makes two system calls, and allocates nothing.
    unsafe { command.pre_exec(install) };
    dir.start_server(command)
}

#[test]
fn reads_are_correct_however_rwf_nowait_fails() {
    for errno in [0, libc::EAGAIN, libc::EOPNOTSUPP] {
        for options in ["", "--protection 1"] {
            let server = serve_with_nowait_failing(&TestDir::with_drive(options), errno);
            let mut initiator = server.initiator("host0-a");
            initiator.write(0, &random_bytes(1, 8192)).expect_good();
            assert!(initiator.read(0, 16).expect_good() == random_bytes(1, 8192));
            // These lie in a hole of the same cluster.
            assert_eq!(initiator.read(300, 8).expect_good(), [0; 4096]);
        }
    }
}

#[test]
fn on_overlayfs_an_uncached_read_blocks_no_other_read() {
    if !try_enable_mounts() {
        return;
    }
    let dir = TestDir::new();
    let _layers = Mount::ext4(&dir, "layers", "device", "256M");
    let _overlay = Mount::overlay(&dir, "mnt", "layers");
    let data = random_bytes(1, 32 << 20);
    fs::write(dir.path("in.raw"), &data).unwrap();
    dir.run_ok("create mnt/disk.sassd --capacity 64M --from in.raw");
    let server = dir.serve("mnt/disk.sassd");
    let mut initiator = server.initiator("host0-a");
    let image = File::open(dir.path("mnt/disk.sassd")).unwrap();

    // The disk is sometimes fast enough to finish first, so try several times. If the cold read blocked the
    // worker, no other read could ever overtake it.
    let overtaken = (0..20).any(|_| {
        fadvise(&image, 0, None, Advice::DontNeed).unwrap();
        let bases = initiator.pause();
        // Only the first of these blocks was written, so the other reads need no disk access.
        let in_flight =
            [40_000, 100_000, 100_008, 100_016].map(|lba| initiator.start(Request::read(lba, 8)));
        initiator.resume(&bases);
        let overtaken = !initiator.completes_next(&in_flight[0]);
        let [cold, ..] = in_flight.map(|pending| initiator.finish(pending).expect_good());
        assert!(cold == data[40_000 * 512..][..4096]);
        overtaken
    });
    assert!(overtaken);
}

/// Serves a new drive from an ext4 file system that the test can freeze. Returns `None` without the permission
/// to mount.
fn serve_from_ext4(options: &str) -> Option<(Server, Mount)> {
    try_enable_mounts().then(|| {
        let dir = TestDir::new();
        let mount = Mount::ext4(&dir, "mnt", "device", "256M");
        dir.run_ok(&format!("create mnt/disk.sassd {options}"));
        (dir.serve("mnt/disk.sassd"), mount)
    })
}

#[test]
fn a_stalled_write_blocks_no_other_command() {
    let Some((server, mount)) = serve_from_ext4("--capacity 64M") else { return };
    let [mut initiator, mut other] = ["host0-a", "host0-b"].map(|nexus| server.initiator(nexus));
    initiator.write(0, &[1; 8192]).expect_good();
    let inquiry = || Request::receive(&hex("12 00 00 00 24"), 36);

    let frozen = mount.freeze();
    // These arrive in one batch: a command before the stalled writes, and four commands behind them.
    let bases = initiator.pause();
    let before = initiator.start(inquiry());
    let stalled = [0, 50_000].map(|lba| initiator.start(Request::write(lba, &[2; 512])));
    let behind = [(); 4].map(|()| initiator.start(inquiry()));
    initiator.resume(&bases);
    for pending in behind.into_iter().chain([before]) {
        initiator.finish(pending).expect_good();
    }
    for initiator in [&mut initiator, &mut other] {
        initiator.execute(inquiry()).expect_good();
        assert_eq!(initiator.read(8, 8).expect_good(), [1; 4096]);
        // QUERY TASK SET.
        assert_ne!(initiator.send_tmf(0, 7, 0), crate::support::request::FAILURE);
    }
    assert!(!stalled.iter().any(|pending| initiator.is_done(pending)));
    drop(frozen);

    stalled.into_iter().for_each(|pending| drop(initiator.finish(pending).expect_good()));
    initiator.execute(Request::new(&SYNCHRONIZE_CACHE)).expect_good();
    assert_eq!(other.read(50_000, 1).expect_good(), [2; 512]);
    server.stop();
}

#[test]
fn a_stalled_save_or_snapshot_blocks_neither_reads_nor_status() {
    let Some((server, mount)) = serve_from_ext4("--capacity 64M") else { return };
    let mut initiator = server.initiator("host0-a");
    initiator.write(0, &[1; 8192]).expect_good();
    server.ctl("snapshot create first");
    initiator.write(0, &[2; 512]).expect_good();

    let mut stalled = Vec::new();
    let frozen = mount.freeze();
    for command in ["clock advance 1m", "snapshot create second"] {
        stalled.push(Process(
            server.dir.command(&format!("ctl --dir shelf {command}")).spawn().unwrap(),
        ));
        for _ in 0..50 {
            assert_eq!(initiator.read(0, 2).expect_good(), [[2; 512], [1; 512]].concat());
            assert_eq!(server.status()["snapshots"].as_array().unwrap().len(), 1);
            std::thread::sleep(std::time::Duration::from_millis(4));
        }
    }
    assert!(stalled.iter_mut().all(|ctl| ctl.0.try_wait().unwrap().is_none()));
    drop(frozen);
    assert!(stalled.iter_mut().all(|ctl| ctl.wait().success()));
}

#[test]
fn write_same_of_a_whole_drive_can_be_aborted() {
    let Some((server, mount)) = serve_from_ext4("--model 100") else { return };
    let [mut initiator, mut other] = ["host0-a", "host0-b"].map(|nexus| server.initiator(nexus));
    let ends = [0, 195_371_567];
    ends.into_iter().for_each(|lba| drop(initiator.write(lba, &[1; 512]).expect_good()));

    // The frozen file system holds WRITE SAME at its first block until the LOGICAL UNIT RESET has arrived.
    let frozen = mount.freeze();
    let pending = initiator.start(Request::send(&hex("41 00 00000000 00 0000 00"), &[0; 512]));
    server.wait_until_queued(1);
    std::thread::scope(|scope| {
        scope.spawn(|| other.send_tmf(0, 5, 0));
        wait_until("the abort", || server.status()["counters"]["aborted"] == 1);
        drop(frozen);
    });
    assert_eq!(initiator.finish(pending).code, crate::support::request::RESET);
    initiator.take_attentions();
    assert_eq!(initiator.read(ends[1], 1).expect_good(), [1; 512]);
}
