//! When a write reaches the host machine's disk, and how many syncs that takes.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::cdb::{SYNCHRONIZE_CACHE, block10, block16, extended_copy, hex};
use crate::support::initiator::Initiator;
use crate::support::mount::{Mount, try_enable_mounts};
use crate::support::request::Request;
use crate::support::server::{SASSD, Server, TestDir};

const TRACE_SYNCS: &str = "--follow-forks --seccomp-bpf --output=syncs --trace=fsync,fdatasync,sync_file_range,syncfs,sync";

/// A server that runs under strace, which lists its syncs in the file `syncs`.
struct TracedServer(Server);

impl TracedServer {
    fn serve(dir: &TestDir, strace_options: &str, options: &str) -> Self {
        let mut strace = dir.program("strace");
        strace.args(format!("{TRACE_SYNCS} {strace_options}").split_whitespace()).arg(SASSD);
        strace.args(format!("serve disk.sassd --dir shelf {options}").split_whitespace());
        Self(dir.start_server(strace))
    }
}

impl Drop for TracedServer {
    /// Killing strace would leave the server running.
    fn drop(&mut self) {
        let strace = self.0.process.0.id();
        let children = fs::read_to_string(format!("/proc/{strace}/task/{strace}/children"));
        for child in children.unwrap_or_default().split_whitespace() {
            let _ = kill_process(Pid::from_raw(child.parse().unwrap()).unwrap(), Signal::KILL);
        }
    }
}

fn count_syncs(dir: &TestDir) -> usize {
    fs::read_to_string(dir.path("syncs")).unwrap().matches("sync(").count()
}

#[test]
fn no_sync_and_ephemeral_never_sync() {
    for (option, syncs) in [("--no-sync", false), ("--ephemeral", false), ("", true)] {
        let dir = TestDir::with_drive("--personality standard");
        let TracedServer(server) = &mut TracedServer::serve(&dir, "", option);
        let mut initiator = server.initiator("host0-a");
        initiator.write(0, &[1; 512]).expect_good();
        server.ctl("snapshot create old");
        initiator.execute(Request::send(&block10(0x2a, 0x08, 1, 1), &[2; 512])).expect_good();
        initiator.execute(Request::new(&SYNCHRONIZE_CACHE)).expect_good();
        server.ctl("stop");
        assert!(server.process.wait().success());
        assert_eq!(count_syncs(&dir) > 0, syncs, "{option}");
    }
    let dir = TestDir::new();
    let create = ["create", "disk.sassd", "--no-sync"];
    let mut strace = dir.program("strace");
    assert!(
        strace.args(TRACE_SYNCS.split(' ')).arg(SASSD).args(create).status().unwrap().success()
    );
    assert_eq!(count_syncs(&dir), 0);
}

#[test]
fn with_no_sync_a_killed_server_still_loses_no_completed_write() {
    let dir = TestDir::with_drive("--personality standard");
    let server = dir.serve("disk.sassd --no-sync");
    let mut initiator = server.initiator("host0-a");
    initiator.write(0, &[1; 1024]).expect_good();
    server.ctl("snapshot create old");
    initiator.write(1, &[2; 512]).expect_good();
    drop(server);
    let found = dir.serve("disk.sassd").initiator("host0-a").read(0, 2).expect_good();
    assert_eq!(found, [[1; 512], [2; 512]].concat());
}

#[test]
fn writes_that_are_in_flight_together_share_a_sync() {
    let dir = TestDir::with_drive("--personality standard");
    // All the writes arrive during the first sync.
    let TracedServer(server) =
        &TracedServer::serve(&dir, "--inject=fdatasync:delay_enter=200ms", "");
    let (mut initiator, before) = (server.initiator("host0-a"), count_syncs(&dir));
    let writes =
        Vec::from_iter((0..64).map(|n| initiator.start(Request::write(n * 8, &[1; 4096]))));
    writes.into_iter().for_each(|write| drop(initiator.finish(write).expect_good()));
    let syncs = count_syncs(&dir) - before;
    assert!((1..=8).contains(&syncs), "{syncs} syncs");
}

const IMAGE: &str = "mnt/disk.sassd";

/// Serves a drive from ext4, runs `commands`, simulates a power failure of the host machine, and returns the
/// first byte of block 0. At the start, block 0 is filled with 1 and block 8 with 3.
fn block_0_after_a_power_cut(create: &str, commands: impl FnOnce(&Server)) -> u8 {
    let dir = TestDir::new();
    let disk = Mount::ext4(&dir, "mnt", "device", "32M");
    fs::write(dir.path("old.raw"), [[1; 4096], [3; 4096]].concat()).unwrap();
    fs::write(dir.path("write-through.toml"), "mode.caching.wce = false").unwrap();
    dir.run_ok(&format!("create {IMAGE} --capacity 8M --from old.raw {create}"));
    let server = dir.serve(&format!("{IMAGE} --iscsi 127.0.0.1:0"));
    commands(&server);
    disk.cut_power();
    drop(server);
    disk.remount();
    dir.run_ok(&format!("check {IMAGE}"));
    dir.run(&format!("export {IMAGE} -")).stdout[0]
}

/// Changes WCE with MODE SELECT (6), without saving it.
fn set_wce(initiator: &mut Initiator, is_on: bool) {
    let mut list =
        initiator.execute(Request::receive(&hex("1a 08 08 00 ff 00"), 255)).expect_good();
    list[..4].fill(0);
    list[4] &= 0x7f;
    list[6] = list[6] & !0x04 | u8::from(is_on) << 2;
    let cdb = [0x15, 0x10, 0, 0, list.len().try_into().unwrap(), 0];
    initiator.execute(Request::send(&cdb, &list)).expect_good();
}

/// SBC-2 6.3.3
#[test]
fn with_wce_0_every_command_that_writes_is_on_disk_when_it_completes() {
    if !try_enable_mounts() {
        return;
    }
    let unmap = hex("0016 0010 00000000 0000000000000000 00000008 00000000");
    let compare_and_write = [[1; 512], [3; 512]].concat();
    for (request, byte) in [
        (Request::write(0, &[3; 512]), 3),
        (Request::send(&block16(0x93, 0, 0, 8), &[3; 512]), 3),
        (Request::send(&block16(0x93, 0, 0, 8), &[0; 512]), 0),
        (Request::send(&hex("42 00 00000000 00 0018 00"), &unmap), 0),
        (Request::send(&block16(0x89, 0, 0, 1), &compare_and_write), 3),
        (Request::send(&block16(0x8b, 0, 0, 1), &[2; 512]), 3),
        (Request::send(&block16(0x9c, 0, 0, 1), &[3; 512]), 3),
        (Request::send(&block10(0x50, 0, 0, 1), &[3; 512]), 3),
        (Request::send(&block10(0x51, 0, 0, 1), &[2; 512]), 3),
    ] {
        for after_a_snapshot in [false, true] {
            let found = block_0_after_a_power_cut("--personality standard", |server| {
                if after_a_snapshot {
                    server.ctl("snapshot create old");
                }
                server.initiator("host0-a").execute(request.clone()).expect_good();
            });
            assert_eq!(found, byte, "{:02x?}", request.cdb);
        }
    }
    let copied = block_0_after_a_power_cut("--personality standard", |server| {
        let name = u64::from_str_radix(server.status()["wwn"].as_str().unwrap(), 16).unwrap();
        let (cdb, list) = extended_copy(0, &[(name, 512)], &[[0, 8, 0, 0, 1]]);
        server.initiator("host0-a").execute(Request::send(&cdb, &list)).expect_good();
    });
    assert_eq!(copied, 3);
}

#[test]
fn wce_0_holds_on_every_personality_and_transport() {
    if !try_enable_mounts() {
        return;
    }
    for create in ["--personality standard", "--profile write-through.toml"] {
        let over_iscsi =
            |server: &Server| drop(server.session("one", 0, "").write(0, &[3; 512]).expect_good());
        assert_eq!(block_0_after_a_power_cut(create, over_iscsi), 3, "{create}");
    }
    // The SSD400S.B stores WCE and otherwise ignores it, but Linux still stops flushing.
    let found = block_0_after_a_power_cut("--personality ssd400s", |server| {
        let mut initiator = server.initiator("host0-a");
        set_wce(&mut initiator, false);
        initiator.write(0, &[3; 512]).expect_good();
    });
    assert_eq!(found, 3);
}

#[test]
fn with_wce_1_a_write_is_on_disk_after_fua_a_flush_or_clearing_wce() {
    if !try_enable_mounts() {
        return;
    }
    type Step = fn(&mut Initiator);
    let steps: [(Step, u8); 4] = [
        // This case shows that the test does lose what was not synced.
        (|_| (), 1),
        (
            |initiator| {
                drop(
                    initiator
                        .execute(Request::send(&block10(0x2a, 0x08, 0, 1), &[4; 512]))
                        .expect_good(),
                )
            },
            4,
        ),
        (|initiator| drop(initiator.execute(Request::new(&SYNCHRONIZE_CACHE)).expect_good()), 3),
        (|initiator| set_wce(initiator, false), 3),
    ];
    for personality in ["--personality standard", "--personality ssd400s"] {
        for (index, (step, byte)) in steps.into_iter().enumerate() {
            let found = block_0_after_a_power_cut(personality, |server| {
                let mut initiator = server.initiator("host0-a");
                set_wce(&mut initiator, true);
                initiator.write(0, &[3; 512]).expect_good();
                step(&mut initiator);
            });
            assert_eq!(found, byte, "{personality}, step {index}");
        }
    }
}
