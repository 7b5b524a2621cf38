//! What the `standard` personality adds, as Linux and the usual tools use it.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::cdb::hex;
use crate::support::mount::skip;
use crate::support::server::{Server, TestDir};
use crate::vm::{Paths, Vm};

/// Options for dd that read 512-byte blocks past the guest's page cache.
const DIRECT: &str = "bs=512 iflag=direct status=none";

fn copy(vm: &mut Vm) {
    vm.run("head -c 4M /dev/urandom >data; dd if=data of=/dev/sda bs=1M oflag=direct");
    vm.run("sg_xcopy if=/dev/sg0 of=/dev/sg0 bs=512 seek=20000 count=8192");
    vm.run("sg_xcopy if=/dev/sg0 of=/dev/sg1 bs=512 skip=20000 seek=7 count=8192");
    vm.run("sg_dd if=/dev/sdb blk_sgio=1 bs=512 skip=7 count=8192 of=copied; cmp data copied");
    vm.assert_output("sg_copy_results --params /dev/sda", "Maximum segment descriptor count: 64");
}

fn write_atomically(vm: &mut Vm) {
    vm.run("sg_write_x --atomic=0 --16 --in=data --lba=40000 --num=16 /dev/sda");
    vm.run(&format!("dd if=/dev/sda {DIRECT} skip=40000 count=16 | cmp -n 8192 - data"));
}

fn reassign(server: &Server, vm: &mut Vm) {
    server.ctl("--drive 0 bad-block add 50000");
    vm.assert_output("! sg_verify --lba=50000 /dev/sda", "medium or hardware error");
    vm.assert_output("sg_logs --page=0x15,1 /dev/sda", "Pending defect 1: 0xc350");
    vm.run("sg_reassign --address=50000 /dev/sda; sg_verify --lba=50000 /dev/sda");
    vm.assert_output("sg_reassign --grown /dev/sda", "grown defect list: 1");
    vm.assert_output("sg_logs --page=0x15,1 /dev/sda", "Pending defect count: 0");
}

fn read_logs(server: &Server, vm: &mut Vm) {
    server.ctl("--drive 0 set temperature=45");
    vm.assert_output("sg_logs --page=0xd,1 /dev/sda", "Lifetime maximum temperature: 45");
    vm.assert_output("sg_logs --page=0x19 /dev/sda", "number of write commands");
    vm.assert_output("sg_logs --page=0xc /dev/sda", "Used LBA mapping threshold resource count: 8");
}

fn wake_from_standby(vm: &mut Vm) {
    vm.run("smartctl -s standby,now /dev/sda");
    vm.assert_output("sg_requests /dev/sda 2>&1", "Standby condition activated by command");
    vm.run(&format!("dd if=/dev/sda {DIRECT} count=16 | cmp -n 8192 - data"));
    assert!(!vm.run("sg_requests /dev/sda").contains("Standby"));
}

/// Checks command duration limits. The first drive claims SPC-5, which Linux requires for them, and the second
/// does not.
fn limit_durations(server: &Server, vm: &mut Vm) {
    vm.assert_output("cat /sys/block/sd[ab]/device/cdl_supported", "1 0");
    vm.assert_output(
        "echo 1 >/sys/block/sda/device/cdl_enable; cat /sys/block/sda/device/cdl_enable",
        "1",
    );
    // The first descriptor for reads aborts one that has waited for 10 ms.
    let mut list = hex("0000000000000000 4a 07 00e4 00000000 0a 00 0001 0000 f0");
    list.resize(240, 0);
    vm.run(&format!("base64 -d >list <<<{}", BASE64_STANDARD.encode(list)));
    vm.run("sg_raw --send=240 --infile=list /dev/sda 55 10 00 00 00 00 00 00 f0 00");
    server.ctl("--drive 0 fault add --opcode 88 --delay 1s");
    // The hint in the I/O priority, from bit 3 up, selects the descriptor.
    let read = |priority: u16| {
        format!(
            "perl -e 'syscall(251, 1, 0, {priority}); exec @ARGV' dd if=/dev/sda {DIRECT} count=1 of=/dev/null 2>&1"
        )
    };
    vm.run(&read(2 << 13 | 2 << 3));
    vm.assert_output(&format!("! {}", read(2 << 13 | 1 << 3)), "Timer expired");
    server.ctl("--drive 0 fault clear");
}

fn use_atomic_writes_and_streams(server: &Server, vm: &mut Vm) {
    vm.assert_output("cat /sys/block/sda/queue/atomic_write_unit_{min,max}_bytes", "512 131072");
    vm.assert_output("dmesg", "[sda] permanent stream count = 6");
    // This rule never fires. It only counts the WRITE ATOMIC commands.
    server.ctl("--drive 0 fault add --opcode 9c --every 1000000000 --hang");
    // pwritev2 of an aligned buffer, with O_DIRECT and RWF_ATOMIC.
    vm.run(r#"perl -e 'sysopen(DISK, "/dev/sda", 0x4002) or die;
        $buffer = syscall(9, 0, 65536, 3, 0x22, -1, 0);
        syscall(328, fileno(DISK), $vector = pack("QQ", $buffer, 65536), 1, 0, 0, 0x40) == 65536 or die $!'"#);
    assert_eq!(server.dir.run_json("ctl --dir shelf --drive 0 fault list")[0]["matches"], 1);
    vm.run(&format!("dd if=/dev/sda {DIRECT} count=128 | cmp -n 65536 - /dev/zero"));
}

#[test]
fn linux_and_the_tools_use_what_the_standards_add() {
    let dir = TestDir::with_drive("--personality standard --spc 5");
    dir.run_ok("create other.sassd --capacity 64M --personality standard");
    let server = dir.serve("disk.sassd other.sassd");
    let mut vm = Vm::attach(&server, 0, Paths::Plain);
    // Port A has the first drive as sda and sg0, and the second as sdb and sg1.
    copy(&mut vm);
    write_atomically(&mut vm);
    reassign(&server, &mut vm);
    read_logs(&server, &mut vm);
    wake_from_standby(&mut vm);
    if vm.try_run("test -e /sys/block/sda/queue/atomic_write_max_bytes").0 != 0 {
        return skip("duration limits and atomic writes need Linux 6.11 or later");
    }
    limit_durations(&server, &mut vm);
    use_atomic_writes_and_streams(&server, &mut vm);
}
