//! sg3_utils, sdparm and smartctl on the drive.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::load::FIO;
use crate::support::request::Request;
use crate::support::server::{Server, TestDir};
use crate::vm::{Paths, Vm};

/// Runs each tool that decodes the drive's pages, and asserts that none of them complains.
fn decode_everything(vm: &mut Vm, disk: &str) {
    for tool in [
        "sg_inq -d",
        "sg_vpd -a",
        "sg_modes -a",
        "sg_modes -A",
        "sg_logs -a",
        "sg_opcodes",
        "sdparm -a",
        "smartctl -x",
    ] {
        let (status, output) = vm.try_run(&format!("{tool} {disk} 2>errors"));
        // sdparm exits with the status of the last page that it tries, and a drive may not have that page.
        assert!(status == 0 || (tool, status) == ("sdparm -a", 5), "{tool} {disk}: {status}");
        // SBC-4 6.5.7 gives the page of IO advice hints this length.
        let remark = ">>> page length (1040) > 512 bytes, unlikely, trim\n    Try '-f' option\n";
        assert_eq!(vm.run("cat errors").replacen(remark, "", 1), "", "{tool} {disk}");
        for complaint in ["too short", "too long", "malformed", "unexpected", "mismatch", "failed"]
        {
            assert!(!output.to_lowercase().contains(complaint), "{tool} {disk}:\n{output}");
        }
        assert!(output.lines().count() > 10, "{tool} {disk}:\n{output}");
    }
}

fn download_microcode(dir: &TestDir, vm: &mut Vm) {
    dir.run_ok("microcode new.bin --revision B200 --size 8K");
    let microcode = BASE64_STANDARD.encode(std::fs::read(dir.path("new.bin")).unwrap());
    vm.run(&format!("base64 -d >new.bin <<<{microcode}"));
    vm.run("sg_write_buffer --mode=dmc_offs_save --bpw=4096 --in=new.bin /dev/sda");
    vm.assert_output("sg_inq /dev/sdb", "Product revision level: B200");
}

fn format(vm: &mut Vm, options: &str) {
    vm.wait_until("sg_turs /dev/sg0");
    vm.run(&format!("sg_format --format --quick --wait {options} /dev/sg0"));
    // Linux reads the protection type only when it first scans a disk.
    vm.run("echo 1 | tee /sys/class/scsi_device/*/device/delete");
    for (port, disk) in ["sda", "sdb"].iter().enumerate() {
        vm.run(&format!("echo 0 0 0 >/sys/class/scsi_host/host{port}/scan"));
        vm.wait_until(&format!("test -e /dev/{disk}"));
    }
}

fn use_protection(server: &Server, vm: &mut Vm) {
    for (options, kind, opcode) in [("--fmtpinfo=2", 1, "2a"), ("--fmtpinfo=3", 2, "7f")] {
        format(vm, options);
        vm.assert_output("cat /sys/class/scsi_disk/*/protection_type", &format!("{kind} {kind}"));
        vm.assert_output("cat /sys/block/sda/integrity/format", "T10-DIF-TYPE1-CRC");
        // This rule only counts: it shows which command Linux writes with.
        server.ctl(&format!("fault add --opcode {opcode} --class write --every 1000000000 --hang"));
        vm.run("mkfs.ext4 -qF /dev/sda; mount /dev/sda /mnt");
        vm.run(&format!("{FIO} --filename=/mnt/file; umount /mnt; e2fsck -fn /dev/sdb"));
        assert!(
            server.dir.run_json("ctl --dir shelf fault list")[0]["matches"].as_u64() > Some(100)
        );
        server.ctl("fault clear");
    }
}

/// Wears a small drive by 1%. The guest would take minutes for these writes, so a second initiator sends them.
fn wear_out(server: &Server, vm: &mut Vm) {
    server.dir.run_ok("create small.sassd --capacity 1M");
    server.ctl("drive add small.sassd");
    vm.wait_until("test -e /dev/sdc");
    vm.assert_output("smartctl -l ssd /dev/sdc", "endurance indicator: 0%");
    let (mut initiator, mut random) = (server.initiator("host1-a"), fastrand::Rng::with_seed(1));
    let health =
        || server.dir.run_json("ctl --dir shelf --drive 1 status")["drives"][0]["health"].take();
    while health()["wear_percent"] == 0 {
        for _ in 0..500 {
            let mut write =
                || Request { target: 1, ..Request::write(random.u32(..2048), &[1; 512]) };
            let in_flight: Vec<_> = (0..64).map(|_| initiator.start(write())).collect();
            in_flight.into_iter().for_each(|pending| drop(initiator.finish(pending)));
        }
    }
    // Nearly every write of 512 bytes programs a page of 8 KiB.
    assert!(health()["write_amplification"].as_f64() > Some(15.0));
    vm.assert_output("smartctl -l ssd /dev/sdc", "endurance indicator: 1%");
}

#[test]
fn the_usual_tools_read_test_format_and_update_the_drive() {
    let server = Server::new("");
    let mut vm = Vm::attach(&server, 0, Paths::Plain);
    vm.run("smartctl -t short /dev/sda");
    vm.wait_until("smartctl -l selftest /dev/sdb | grep -q '# 1  Background short  Completed'");
    for disk in ["/dev/sda", "/dev/sdb"] {
        decode_everything(&mut vm, disk);
    }
    download_microcode(&server.dir, &mut vm);
    format(&mut vm, "--size=528");
    vm.assert_output("sg_readcap --brief /dev/sg1", "0x1f07c 0x210");
    format(&mut vm, "--size=512");
    vm.assert_output("blockdev --getsz /dev/sdb", "131072");
    use_protection(&server, &mut vm);
    wear_out(&server, &mut vm);

    server.dir.run_ok("create standard.sassd --capacity 64M --personality standard");
    server.ctl("drive add standard.sassd");
    vm.wait_until("test -e /dev/sde");
    decode_everything(&mut vm, "/dev/sde");
}
