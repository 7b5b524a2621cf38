//! Drives that are created from the responses of other devices, and compared with those devices by sg3_utils.

use crate::support::server::{SASSD, Server};
use crate::vm::{Paths, Vm, attach_command};

/// The commands whose output must be the same for a device and for its copy.
const COMPARED_COMMANDS: &str = "sg_inq $1; sg_vpd --all $1; sg_readcap --16 $1";

/// Two comma-separated sets of commands that users are commonly asked to run to dump a drive's pages.
const DUMP_COMMANDS: [&str; 2] = [
    "sg_inq -H,sg_vpd --all -H,sg_readcap -l -H,sg_logs -aa -H,sg_modes -aa,sg_modes -aa -H -c 1",
    "sg_inq -HHH,sg_vpd --all -HHHH,sg_readcap -l -HHH,sg_logs -aa -HHH,sg_modes -aa -HHH",
];

#[test]
fn a_captured_or_imported_drive_gives_the_same_output_as_its_original() {
    let server = Server::new("");
    let dir = &server.dir;
    // `sassd` reaches the guest on a disk of its own, and runs there with the host machine's C library.
    let pack = format!(
        "mkdir bin; cp '{SASSD}' $(ldd '{SASSD}' | grep -o '/[^ ]*') bin; strip bin/sassd; tar -cf program.tar bin; truncate -s 64M disk.raw"
    );
    assert!(dir.program("sh").args(["-ec", &pack]).status().unwrap().success());
    let mut command = attach_command(dir, 0, Paths::Plain);
    command.args("-device virtio-scsi-pci,id=own -drive if=none,id=raw,file=disk.raw,format=raw -device scsi-hd,bus=own.0,drive=raw,serial=Q1,wwn=0x5000c50015ea71ac".split(' '));
    command.args("-drive if=none,id=program,file=program.tar,format=raw -device scsi-hd,bus=own.0,drive=program,vendor=TAR".split(' '));
    let mut vm = Vm::start(dir, command);
    vm.try_run("sg() { lsscsi -g | awk \"/$1/ { print \\$NF; exit }\"; }");
    vm.run("modprobe scsi_debug; tar -xf $(lsscsi | awk '/ TAR / { print $NF }')");

    let mut number = 0;
    for original in ["$(sg scsi_debug)", "$(sg 'QEMU  *QEMU')"] {
        vm.wait_until(&format!("sg_turs {original}"));
        let expected = vm.run(&format!("set -- {original}; {COMPARED_COMMANDS}"));
        assert!(expected.contains("Block limits") && expected.contains("Last LBA"), "{expected}");
        let mut profiles = vec![vm.run(&format!(
            "bin/ld-linux* --library-path bin bin/sassd profile capture {original} 2>/dev/null"
        ))];
        for commands in DUMP_COMMANDS {
            let paste = |command| {
                format!("echo \"# {command} {original}\"; {command} {original} || true\n")
            };
            let dump = vm.run(&commands.split(',').map(paste).collect::<String>());
            std::fs::write(dir.path("dump.txt"), &dump).unwrap();
            profiles.push(dir.run_ok("profile import dump.txt"));
            println!("{dump}");
        }
        for profile in profiles {
            number += 1;
            println!("{profile}");
            std::fs::write(dir.path("copy.toml"), profile).unwrap();
            dir.run_ok(&format!("create {number}.sassd --profile copy.toml"));
            server.ctl(&format!("drive add {number}.sassd"));
            let copy = format!("$(sg '^.0:0:{number}:0.* .dev.sg')");
            vm.wait_until(&format!("sg_turs {copy}"));
            assert_eq!(
                vm.run(&format!("set -- {copy}; {COMPARED_COMMANDS}")),
                expected,
                "drive {number}"
            );
        }
    }
}
