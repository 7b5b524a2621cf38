//! File systems and verified I/O, while ports go down, VMs pause and the server restarts.

use std::time::{Duration, Instant};

use crate::support::initiator::TIMEOUT;
use crate::support::server::{Server, TestDir};
use crate::vm::{Paths, Vm};

pub const FIO: &str = "fio --name=load --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite \
    --bsrange=4k-128k --size=16M --verify=crc32c --verify_fatal=1";

/// Runs `events` while fio writes to `file` and verifies it. Asserts that fio sees no error.
pub fn under_load(vm: &mut Vm, file: &str, events: impl FnOnce(&mut Vm)) {
    let options = "--verify_backlog=64 --time_based --runtime=1h --thread";
    vm.try_run(&format!("{FIO} {options} --filename={file} >fio.log 2>&1 &"));
    events(vm);
    let (_, log) = vm.try_run("kill -TERM $! && wait $!; cat fio.log");
    assert!(log.contains("terminating on signal") && log.contains("err= 0"), "{log}");
    assert!(log.contains("READ: bw=") && !log.contains("verify"), "{log}");
}

/// Waits until a drive has received 200 more commands from initiator 0 through port A (0) or port B (1).
#[track_caller]
pub fn wait_for_io(server: &Server, vm: &mut Vm, drive: usize, port: usize) {
    let commands = || {
        let status = server.control_request(r#"{"command":"status"}"#).unwrap();
        status["result"]["drives"][drive]["nexuses"][port]["commands"].as_u64().unwrap()
    };
    let (before, start) = (commands(), Instant::now());
    while commands() < before + 200 {
        let guest =
            "cat fio.log; multipathd show topology; cat /sys/block/*/inflight; dmesg | tail";
        assert!(
            start.elapsed() < TIMEOUT,
            "no I/O\n{}{}",
            server.ctl("status"),
            vm.try_run(guest).1
        );
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn flap_and_pause(server: &Server, vm: &mut Vm) {
    for round in 0..20 {
        let (port, disk) = [("a", "sda"), ("b", "sdb")][round % 2];
        let state = format!("multipathd show paths raw format '%d %t' | grep -q '{disk}");
        // The state that multipathd shows can be out of date, so only I/O proves that a path is back.
        wait_for_io(server, vm, 0, 1 - round % 2);
        wait_for_io(server, vm, 0, round % 2);
        server.ctl(&format!("port {port} down"));
        vm.wait_until(&format!("{state} failed'"));
        wait_for_io(server, vm, 0, 1 - round % 2);
        server.ctl(&format!("port {port} up"));
        vm.wait_until(&format!("{state} active'"));
    }
    for _ in 0..10 {
        wait_for_io(server, vm, 0, 0);
        vm.monitor("stop");
        vm.monitor("cont");
    }
    wait_for_io(server, vm, 0, 1);
}

fn follow_alua_and_trim(server: &Server, vm: &mut Vm) {
    server.dir.run_ok("create standard.sassd --capacity 256M --personality standard");
    server.ctl("drive add standard.sassd");
    vm.wait_until("[ $(multipathd show map mpathb topology | grep -c ' running') = 2 ]");
    vm.wait_until("test -e /dev/mapper/mpathb");
    vm.run("mkfs.ext4 -q /dev/mapper/mpathb; mkdir /thin; mount /dev/mapper/mpathb /thin");
    under_load(vm, "/thin/file", |vm| {
        for (port, last_state) in [(0, "standby"), (1, "unavailable"), (0, "transitioning")] {
            let set = |state| server.ctl(&format!("--drive 1 alua {} {state}", ["a", "b"][port]));
            let shows = |words| {
                format!(
                    "multipathd show paths raw format '%i %p %t %T' | grep -qE '^{port}:0:1:0 {words}'"
                )
            };
            // The path leaves the active group first, or Linux would make its port active again.
            set("non-optimized");
            vm.wait_until(&shows("10 active"));
            vm.wait_until("multipathd show map mpathb topology | grep -q 'prio=10 status=enabled'");
            wait_for_io(server, vm, 1, 1 - port);
            set(last_state);
            match last_state {
                "standby" => vm.wait_until(&shows(".* ghost")),
                "unavailable" => vm.wait_until(&shows(".* failed")),
                _ => {}
            }
            wait_for_io(server, vm, 1, 1 - port);
            set("optimized");
            vm.wait_until(&shows("50 active ready"));
            wait_for_io(server, vm, 1, port);
        }
    });
    vm.run("head -c 64M /dev/zero | tr '\\0' x >/thin/large; sync");
    let full = server.dir.disk_usage("standard.sassd");
    vm.run("rm /thin/large; sync; fstrim /thin; umount /thin");
    assert!(server.dir.disk_usage("standard.sassd") < full - (60 << 20));
}

#[test]
fn files_and_reservations_survive_flaps_pauses_and_a_restart_of_the_server() {
    let dir = TestDir::new();
    dir.run_ok("create disk.sassd");
    let server = dir.serve("disk.sassd");
    let mut vm = Vm::attach(&server, 0, Paths::Multipath);
    vm.run("mkfs.ext4 -q /dev/mapper/mpatha 2G; mount /dev/mapper/mpatha /mnt");
    vm.run(&format!("{FIO} --filename=/mnt/kept; cp -r /usr/sbin /mnt"));
    under_load(&mut vm, "/mnt/busy", |vm| flap_and_pause(&server, vm));
    vm.run("umount /mnt");
    follow_alua_and_trim(&server, &mut vm);
    let persist = "mpathpersist --out /dev/mapper/mpatha";
    vm.run(&format!("{persist} --register --param-sark=0xa --param-aptpl"));
    vm.run(&format!("{persist} --reserve --param-rk=0xa --prout-type=5"));
    drop(vm);

    let server = server.stop().serve("disk.sassd");
    let mut vm = Vm::attach(&server, 0, Paths::Plain);
    vm.run("rmmod virtio_scsi; modprobe virtio_scsi");
    vm.wait_until("test -e /dev/sda -a -e /dev/sdb");
    vm.assert_output(
        "sg_persist -r /dev/sdb",
        "Key=0xa scope: LU_SCOPE, type: Write Exclusive, registrants only",
    );
    vm.run(
        "e2fsck -fn /dev/sda; mount /dev/sdb /mnt; diff -r --no-dereference /usr/sbin /mnt/sbin",
    );
    vm.assert_output(&format!("{FIO} --filename=/mnt/kept --verify_only"), "READ: bw=");
    vm.run("touch /mnt/new; umount /mnt");
}
