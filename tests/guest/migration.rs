//! A VM under QEMU 10 survives restarts of its server, memory hot-plug, migration, and being saved and restored.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::process::Signal;

use crate::load::{under_load, wait_for_io};
use crate::recipes::{read_doc_page, run_transcripts};
use crate::support::server::{Process, Server, TestDir, wait_until};
use crate::vm::{Paths, QEMU_10, Vm, attach_command, guest_file};

const DISK: &str = "/dev/mapper/mpatha";
const PERSIST: &str = "mpathpersist --out /dev/mapper/mpatha";

/// Returns the command for a VM that can migrate, and that has slots for more memory.
fn migratable_vm(dir: &TestDir) -> Command {
    if !dir.path("root.qcow2").exists() {
        let mut create = dir.program("qemu-img");
        create.args(["create", "-qf", "qcow2", "-F", "raw", "-b"]).arg(guest_file("root.ext4"));
        assert!(create.arg("root.qcow2").status().unwrap().success());
    }
    let mut command = attach_command(dir, 0, Paths::Multipath);
    command.env("QEMU", QEMU_10).env("ROOT", "root.qcow2").args(["-m", "slots=32,maxmem=8G"]);
    command
}

fn wait_for_io_on_both_ports(server: &Server, vm: &mut Vm) {
    (0..2).for_each(|port| wait_for_io(server, vm, 0, port));
}

#[track_caller]
fn assert_linux_saw_no_error(vm: &mut Vm) {
    let log = vm.run("dmesg");
    assert!(
        !["not a head", "I/O error", "Failing path"].iter().any(|words| log.contains(words)),
        "{log}"
    );
}

fn restart(server: &mut Server, is_killed: bool) {
    server.process.signal(if is_killed { Signal::KILL } else { Signal::TERM });
    server.process.wait();
    *server = server.dir.serve("disk.sassd");
}

fn plug_memory(server: &Server, vm: &mut Vm) {
    vm.run("echo online >/sys/devices/system/memory/auto_online_blocks");
    for module in 0..12 {
        vm.monitor(&format!("object_add memory-backend-memfd,id=ram{module},size=128M,share=on"));
        vm.monitor(&format!("device_add pc-dimm,memdev=ram{module}"));
    }
    vm.wait_until("awk '/MemTotal/ { exit $2 < 2400000 }' /proc/meminfo");
    wait_for_io_on_both_ports(server, vm);
    // The page cache takes the new memory first.
    vm.run("dd if=/dev/urandom of=data bs=1M count=4; dd if=data of=/dev/sda bs=1M seek=32 oflag=direct");
    vm.run("dd if=/dev/sdb bs=1M skip=32 count=4 | cmp - data");
}

fn reload_the_driver(server: &Server, vm: &mut Vm) {
    let mut trace = Process(
        server.dir.command("ctl --dir shelf trace").stdout(Stdio::piped()).spawn().unwrap(),
    );
    // `multipathd shutdown` fails if the daemon is gone before it has answered.
    vm.run("pkill multipathd");
    vm.wait_until("! pgrep multipathd");
    vm.wait_until("multipath -F; rmmod virtio_scsi");
    vm.run("modprobe virtio_scsi");
    let mut lines = BufReader::new(trace.0.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("host0-a reset by its guest")));
    vm.wait_until("sg_turs /dev/sda");
}

#[test]
fn an_adapter_can_be_deleted_and_added_again_on_the_same_chardev() {
    for qemu in ["qemu-system-x86_64", QEMU_10] {
        let server = TestDir::with_drive("").serve("disk.sassd --hosts 2");
        let mut command = attach_command(&server.dir, 0, Paths::Plain);
        command.env("QEMU", qemu).args(["-device", "pcie-root-port,id=bay,chassis=9"]);
        // With two emulated processors, QEMU 10 can fail an assertion while the guest sets up a bridge.
        command.args(["-smp", "1"]);
        command.args(["-chardev", "socket,id=extra,path=shelf/host1-a.sock"]);
        let mut vm = Vm::start(&server.dir, command);
        for _ in 0..2 {
            vm.monitor("device_add vhost-user-scsi-pci,chardev=extra,id=hba,bus=bay");
            vm.wait_until("dd if=/dev/sdc of=/dev/null count=1");
            vm.monitor("device_del hba");
            vm.wait_until("! test -e /dev/sdc");
            wait_until("the adapter to go", || !vm.monitor("info pci").contains("\"hba\""));
        }
        assert_eq!(server.log(), "");
    }
}

#[test]
fn verified_io_on_both_ports_survives_kills_stops_and_new_memory() {
    let mut server = TestDir::with_drive("").serve("disk.sassd");
    let mut vm = Vm::start(&server.dir, migratable_vm(&server.dir));
    vm.run(&format!("{PERSIST} --register --param-sark=0xa --param-aptpl; {PERSIST} --reserve --param-rk=0xa --prout-type=5"));
    under_load(&mut vm, DISK, |vm| {
        for round in 0..24 {
            // Every third restart does not wait for I/O, so QEMU may still be reconnecting.
            let waits = round % 3 != 2;
            let count = |rule: usize, what: &str| {
                server.dir.run_json("ctl --dir shelf fault list")[rule][what].as_u64()
            };
            // Make commands complete out of order, and hold two writes until the restart. fio may then stop sending.
            server.ctl("fault add --every 5 --delay 3ms");
            wait_until("the load", || !waits || count(0, "matches") > Some(20));
            server.ctl("fault add --class write --count 2 --hang");
            wait_until("a held write", || !waits || count(1, "hits") > Some(0));
            std::thread::sleep(Duration::from_millis(fastrand::u64(..300)));
            restart(&mut server, round % 6 != 0);
        }
        wait_for_io_on_both_ports(&server, vm);
        plug_memory(&server, vm);
    });
    assert_linux_saw_no_error(&mut vm);
    vm.assert_output("sg_persist -r /dev/sdb", "Key=0xa");
    reload_the_driver(&server, &mut vm);
}

fn migrate(source: &mut Vm, address: &str) {
    source.monitor("migrate_set_parameter max-bandwidth 10G");
    source.monitor(&format!("migrate {address}"));
    wait_until("the migration", || source.monitor("info migrate").contains("completed"));
}

#[test]
fn a_vm_under_load_migrates_and_is_saved_with_its_registrations() {
    let server = TestDir::with_drive("").serve("disk.sassd");
    let dir = &server.dir;
    let mut vm = Vm::start(dir, migratable_vm(dir));
    vm.run(&format!(
        "{PERSIST} --register --param-sark=0xa; {PERSIST} --reserve --param-rk=0xa --prout-type=5"
    ));
    let destination = |address: &str| {
        let mut command = migratable_vm(dir);
        command.args(["-incoming", address]);
        Vm::launch(dir, command)
    };
    under_load(&mut vm, DISK, |vm| {
        server.ctl("fault add --every 9 --delay 5ms");
        for round in 0..5 {
            let address = format!("unix:migration{round}");
            let next = destination(&address);
            wait_for_io_on_both_ports(&server, vm);
            migrate(vm, &address);
            let source = std::mem::replace(vm, next);
            wait_for_io_on_both_ports(&server, vm);
            drop(source);
        }
        assert!(!vm.run("dmesg | sed -n '/multipath service-time/,$p'").contains("reset occurred"));
        migrate(vm, "file:saved");
        vm.process.signal(Signal::TERM);
        vm.process.wait();
        *vm = destination("file:saved");
        wait_for_io_on_both_ports(&server, vm);
    });
    assert_linux_saw_no_error(&mut vm);
    vm.assert_output("sg_persist -r /dev/sdb", "Key=0xa");

    server.ctl("fault clear");
    run_transcripts(&read_doc_page("vms"), dir, std::slice::from_mut(&mut vm));
    assert_linux_saw_no_error(&mut vm);
}
