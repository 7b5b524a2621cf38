//! Aborts, resets and preemption are final: once one has completed, no write that it aborted reaches the
//! medium (SAM-5 5.6). Each scenario runs on every transport, with the writes in each `Stage`.
//!
//! To add a transport, implement [`Transport`] and add it to `scenarios!` at the end of this file.

mod transports;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::support::cdb::{TEST_UNIT_READY, block10, reserve_out};
use crate::support::initiator::TIMEOUT;
use crate::support::mount::{Mount, try_enable_mounts};
use crate::support::server::{Server, TestDir};
use transports::{Function, Transport};

const GOOD: u8 = 0x00;
const CONFLICT: u8 = 0x18;
/// How long to wait for a response that must never come.
const SHORT_WAIT: Duration = Duration::from_millis(10);

/// Where the victim's two writes are when they are aborted.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    /// The target has asked for the data of both writes, and the initiator has not sent it.
    AwaitingData,
    /// A fault rule holds both.
    Held,
    /// A fault rule holds the first, and the second waits for it in the task set.
    Queued,
    /// The first is in a system call on a frozen file system, and the second waits for it.
    Running,
}

/// A way to abort the victim's writes.
#[derive(Clone, Copy, Debug)]
enum Fence {
    /// The victim aborts each of its writes.
    AbortTask,
    /// The victim sends this task management function.
    Own(Function),
    /// The other initiator sends this task management function.
    Other(Function),
    PreemptAndAbort,
    /// This `sassd ctl` command is run.
    Ctl(&'static str),
}

const FENCES: [Fence; 9] = [
    Fence::AbortTask,
    Fence::Own(Function::AbortTaskSet),
    Fence::Own(Function::LogicalUnitReset),
    Fence::Other(Function::ClearTaskSet),
    Fence::Other(Function::LogicalUnitReset),
    Fence::PreemptAndAbort,
    Fence::Ctl("port a reset"),
    Fence::Ctl("port a down"),
    Fence::Ctl("power loss-expected"),
];

fn serve(dir: &TestDir, personality: &str) -> Server {
    let _ = std::fs::remove_file(dir.path("mnt/disk.sassd"));
    dir.run_ok(&format!(
        "create mnt/disk.sassd --capacity 1M --no-sync --personality {personality}"
    ));
    dir.serve("mnt/disk.sassd --no-sync --hosts 2 --iscsi 127.0.0.1:0")
}

/// Makes a test directory in which `mnt`, where `serve` puts the image, is a plain directory. Only the test that
/// freezes a file system needs a real mount there.
fn dir_without_mount() -> TestDir {
    let dir = TestDir::new();
    std::fs::create_dir(dir.path("mnt")).unwrap();
    dir
}

fn send_reserve_out(
    initiator: &mut impl Transport,
    action: u8,
    kind: u8,
    key: u64,
    action_key: u64,
) {
    let (cdb, list) = reserve_out(action, kind, key, action_key, 0);
    assert_eq!(initiator.execute(&cdb, &list, 0).0, GOOD);
}

fn clear_attentions(initiator: &mut impl Transport) {
    assert!((0..10).any(|_| initiator.execute(&TEST_UNIT_READY, &[], 0).0 == GOOD));
}

/// Starts two writes, brings them to `stage`, and returns their tags. One write would not be enough, because
/// the unit attention from the abort would stop it anyway.
fn start_writes(server: &Server, victim: &mut impl Transport, stage: Stage) -> [u32; 2] {
    match stage {
        Stage::Held => drop(server.ctl("fault add --class write --count 2 --hang")),
        Stage::Queued => drop(server.ctl("fault add --class write --count 1 --hang")),
        Stage::AwaitingData | Stage::Running => {}
    }
    let lbas = if matches!(stage, Stage::Queued | Stage::Running) { [1, 1] } else { [0, 1] };
    let tags = lbas.map(|lba| victim.start_write(lba, stage == Stage::AwaitingData));
    if stage != Stage::AwaitingData {
        server.wait_until_queued(2);
    }
    tags
}

/// Aborts the victim's writes at `stage` with `fence`. Asserts that they do not succeed, and that they do not
/// overwrite a later write from the other initiator. `disk`, if given, is frozen meanwhile. `V` is the transport of
/// the victim, and `O` is the transport of the other initiator.
fn assert_fences<V: Transport, O: Transport>(
    server: &Server,
    disk: Option<&Mount>,
    stage: Stage,
    fence: Fence,
) {
    let (mut victim, mut other) = (V::connect(server, 0), O::connect(server, 1));
    // Without a reservation, only the abort can keep the victim's writes out.
    send_reserve_out(&mut victim, 0, 0, 0, 0xa);
    send_reserve_out(&mut other, 0, 0, 0, 0xb);
    let frozen = disk.map(Mount::freeze);
    let tags = start_writes(server, &mut victim, stage);
    let is_answered = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            match fence {
                Fence::AbortTask => {
                    tags.iter()
                        .rev()
                        .for_each(|&tag| assert!(victim.send_tmf(Function::AbortTask(tag))));
                }
                Fence::Own(function) => assert!(victim.send_tmf(function)),
                Fence::Other(function) => assert!(other.send_tmf(function)),
                Fence::PreemptAndAbort => send_reserve_out(&mut other, 5, 5, 0xb, 0xa),
                Fence::Ctl(command) => drop(server.ctl(command)),
            }
            is_answered.store(true, Ordering::SeqCst);
        });
        if let Some(frozen) = frozen {
            // The function has arrived when it has taken the second write out of the task set.
            crate::support::server::wait_until("the abort", || {
                server.status()["counters"]["aborted"] == 2
            });
            std::thread::sleep(SHORT_WAIT);
            assert!(!is_answered.load(Ordering::SeqCst), "{fence:?} did not wait for the write");
            drop(frozen);
        }
    });
    server.ctl("clock advance 1m");
    clear_attentions(&mut other);
    assert_eq!(other.execute(&block10(0x2a, 0, 0, 2), &[2; 1024], 0).0, GOOD);
    server.ctl("fault clear");
    let succeeded = tags.map(|tag| victim.finish_write(tag, SHORT_WAIT));
    let (_, found) = other.execute(&block10(0x28, 0, 0, 2), &[], 1024);
    assert!(succeeded == [false; 2] && found == [2; 1024], "{fence:?} at {stage:?}: {succeeded:?}");
}

/// Returns the stages that transport `V` can reach without a frozen file system.
fn stages<V: Transport>() -> impl Iterator<Item = Stage> {
    [Stage::Held, Stage::Queued]
        .into_iter()
        .chain(V::CAN_WITHHOLD_DATA.then_some(Stage::AwaitingData))
}

fn waiting_writes_are_aborted<V: Transport, O: Transport>() {
    let dir = dir_without_mount();
    for personality in ["ssd400s", "standard"] {
        for stage in stages::<V>() {
            FENCES.into_iter().for_each(|fence| {
                assert_fences::<V, O>(&serve(&dir, personality), None, stage, fence)
            });
        }
    }
}

fn an_abort_waits_for_a_running_write<V: Transport, O: Transport>() {
    if try_enable_mounts() {
        let dir = TestDir::new();
        let disk = Mount::ext4(&dir, "mnt", "device", "32M");
        for personality in ["ssd400s", "standard"] {
            for fence in FENCES {
                assert_fences::<V, O>(
                    &serve(&dir, personality),
                    Some(&disk),
                    Stage::Running,
                    fence,
                );
            }
        }
    }
}

fn a_rejected_function_aborts_nothing<V: Transport>() {
    let dir = dir_without_mount();
    for stage in stages::<V>() {
        let server = serve(&dir, "standard");
        let mut victim = V::connect(&server, 0);
        let tags = start_writes(&server, &mut victim, stage);
        server.ctl("fault add --function abort-task --reject");
        server.ctl("fault add --function lun-reset --reject");
        assert!(
            !victim.send_tmf(Function::AbortTask(tags[0]))
                && !victim.send_tmf(Function::LogicalUnitReset)
        );
        server.ctl("fault clear");
        assert_eq!(tags.map(|tag| victim.finish_write(tag, TIMEOUT)), [true; 2], "{stage:?}");
    }
}

/// SPC-4 5.13.1: the reservation is checked when a command starts, not when it arrives.
fn a_new_reservation_keeps_waiting_writes_out<V: Transport, O: Transport>() {
    let dir = dir_without_mount();
    for stage in stages::<V>() {
        let server = serve(&dir, "standard");
        let (mut victim, mut other) = (V::connect(&server, 0), O::connect(&server, 1));
        let tags = start_writes(&server, &mut victim, stage);
        send_reserve_out(&mut other, 0, 0, 0, 0xb);
        send_reserve_out(&mut other, 1, 1, 0xb, 0);
        server.ctl("fault clear");
        assert_eq!(tags.map(|tag| victim.finish_write(tag, TIMEOUT)), [false; 2], "{stage:?}");
        assert_eq!(victim.execute(&block10(0x2a, 0, 0, 1), &[1; 512], 0).0, CONFLICT);
        assert!(other.execute(&block10(0x28, 0, 0, 2), &[], 1024).1 == [0; 1024]);
    }
}

/// Makes the tests for a victim on one transport, and another initiator on a second.
macro_rules! scenarios {
    ($($name:ident: $victim:ident, $other:ident;)*) => {$(
        mod $name {
            use super::transports::*;

            #[test]
            fn waiting_writes_are_aborted() {
                super::waiting_writes_are_aborted::<$victim, $other>();
            }

            #[test]
            fn an_abort_waits_for_a_running_write() {
                super::an_abort_waits_for_a_running_write::<$victim, $other>();
            }

            #[test]
            fn a_rejected_function_aborts_nothing() {
                super::a_rejected_function_aborts_nothing::<$victim>();
            }

            #[test]
            fn a_new_reservation_keeps_waiting_writes_out() {
                super::a_new_reservation_keeps_waiting_writes_out::<$victim, $other>();
            }
        }
    )*};
}

scenarios! {
    virtio_by_virtio: Virtio, Virtio;
    virtio_by_iscsi: Virtio, Iscsi;
    iscsi_by_iscsi: Iscsi, Iscsi;
    iscsi_by_virtio: Iscsi, Virtio;
}
