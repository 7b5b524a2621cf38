//! `sassd run` with typical QEMU command lines, under the system's QEMU and under QEMU 10.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::server::{TestDir, wait_until};
use crate::vm::{LAUNCH, QEMU_10, Vm};

const QEMUS: [&str; 2] = ["qemu-system-x86_64", QEMU_10];

#[test]
fn the_vm_has_the_memory_that_was_asked_for_and_its_firmware_reads_the_drive() {
    let dir = TestDir::with_drive("");
    fs::write(dir.path("vm.cfg"), "[memory]\n  size = \"1536\"\n").unwrap();
    for qemu in QEMUS {
        for (user_args, mebibytes) in [
            ("-M memory.size=3G", 3072u64),
            ("-readconfig vm.cfg", 1536),
            ("-m 256 -mem-path . -mem-prealloc", 256),
            ("-smp 64", 1024),
            ("-m 256 -global vhost-user-scsi-pci.disable-modern=on", 256),
        ] {
            // The SeaBIOS of QEMU 10 finds no legacy virtio-scsi device, not even QEMU's own.
            if qemu == QEMU_10 && user_args.contains("disable-modern") {
                continue;
            }
            let mut command =
                dir.command(&format!("run disk.sassd --dir shelf -- '{LAUNCH}' {user_args}"));
            command.env("QEMU", qemu);
            let mut vm = Vm::launch(&dir, command);
            let summary = vm.monitor("info memory_size_summary");
            assert!(
                summary.contains(&format!("base memory: {}", mebibytes << 20)),
                "{user_args}: {summary}"
            );
            wait_until(user_args, || {
                dir.run_json("ctl --dir shelf status")["drives"][0]["nexuses"][1]["commands"]
                    .as_u64()
                    > Some(3)
            });
            dir.run_ok("ctl --dir shelf stop");
            vm.process.wait();
        }
    }
}

#[test]
fn bad_options_added_by_a_wrapper_script_cause_an_error_and_not_a_hang() {
    let dir = TestDir::with_drive("");
    for qemu in QEMUS {
        for (hidden, words) in [("-smp 64", "at most 62"), ("-m 2G", "memory size")] {
            fs::write(
                dir.path("vm.sh"),
                format!("#!/bin/sh\nexec '{LAUNCH}' {hidden} \"$@\" # QEMU\n"),
            )
            .unwrap();
            fs::set_permissions(dir.path("vm.sh"), PermissionsExt::from_mode(0o755)).unwrap();
            let output =
                dir.command("run disk.sassd -- ./vm.sh").env("QEMU", qemu).output().unwrap();
            let errors = String::from_utf8_lossy(&output.stderr);
            assert!(
                !output.status.success() && errors.contains(words),
                "{qemu} {hidden}: {errors}"
            );
        }
    }
}
