//! Booting from the drive through firmware.

use crate::support::server::{TestDir, wait_until};
use crate::vm::{LAUNCH, QEMU_10, Vm, guest_file};

fn assert_root_is_on_both_ports(vm: &mut Vm) {
    assert_eq!(vm.run("lsscsi").matches("HGST     HUSSL4040BSS600").count(), 2);
    vm.wait_until("[ $(multipathd show topology | grep -c 'active ready running') = 2 ]");
    let maps = vm.run("multipath -ll");
    assert_eq!((maps.matches("HGST,").count(), maps.matches(" running").count()), (1, 2), "{maps}");
    vm.assert_output(
        "lsblk --inverse --raw -o type /dev/block/$(mountpoint -d /)",
        "part mpath disk disk",
    );
}

#[test]
fn seabios_and_ovmf_boot_an_imported_qcow2_and_the_files_stay() {
    let dir = TestDir::new();
    let mut convert = dir.program("qemu-img");
    convert.args(["convert", "-c", "-f", "raw", "-O", "qcow2", "-o", "compression_type=zstd"]);
    assert!(convert.arg(guest_file("disk.raw")).arg("cloud.img").status().unwrap().success());
    dir.run_ok("create disk.sassd --from cloud.img");
    let server = dir.serve("disk.sassd --enclosure");
    std::thread::sleep(std::time::Duration::from_millis(200));
    let idle = server.process.threads_and_descriptors();

    let mut qemu = dir.program(LAUNCH);
    qemu.args(shlex::split(&dir.run_ok("qemu-args --dir shelf")).unwrap());
    let mut vm = Vm::start(&dir, qemu);
    vm.run("test ! -e /sys/firmware/efi; echo first >note");
    assert_root_is_on_both_ports(&mut vm);
    vm.shut_down("reboot");
    vm.wait_for_boot();
    vm.run("echo second >>note; sync; (cat /dev/mapper/mpatha >/dev/null &)");
    drop(vm);
    wait_until("the killed VM to leave nothing", || {
        server.process.threads_and_descriptors() <= idle
    });
    assert_eq!(server.log(), "");
    server.stop();

    let qemu =
        format!("run disk.sassd --enclosure -- '{LAUNCH}' -m 768 -bios /usr/share/ovmf/OVMF.fd");
    let mut vm = Vm::start(&dir, dir.command(&qemu));
    vm.assert_output("test -e /sys/firmware/efi; cat note", "first second");
    assert_root_is_on_both_ports(&mut vm);
    vm.shut_down("poweroff");
    assert!(vm.process.wait().success());
    dir.run_ok("check disk.sassd");
}

#[test]
fn qemus_own_iscsi_driver_boots_from_the_drive() {
    let dir = TestDir::new();
    dir.run_ok(&format!(
        "create disk.sassd --personality standard --from '{}'",
        guest_file("disk.raw").display()
    ));
    let server = dir.serve("disk.sassd --iscsi 127.0.0.1:0");
    let drive = format!(
        "if=none,id=root,format=raw,file=iscsi://{}/{}/0",
        server.portal(0),
        server.target_name()
    );
    let mut qemu = dir.program(LAUNCH);
    qemu.env("QEMU", QEMU_10).args(["-m", "768", "-drive", &drive]);
    qemu.args(["-device", "virtio-scsi-pci", "-device", "scsi-block,drive=root,scsi-id=0"]);
    let mut vm = Vm::start(&dir, qemu);
    vm.assert_output("echo kept >note; sync; lsscsi", "SASSD STANDARD-400");
    vm.shut_down("poweroff");
    assert!(vm.process.wait().success());
    assert_eq!(server.log(), "");
    server.stop().run_ok("check disk.sassd");
}
