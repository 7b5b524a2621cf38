//! What a guest has fsynced survives a power failure of the host machine.

use crate::support::mount::{Mount, try_enable_mounts};
use crate::support::server::TestDir;
use crate::vm::{Paths, Vm};

#[test]
fn an_fsynced_file_is_on_the_host_machines_disk_with_wce_on_and_off() {
    if !try_enable_mounts() {
        return;
    }
    // Linux names the drives' paths over port A in this order.
    let drives = [
        ("sda", "standard", "write through"),
        ("sdb", "standard", "write back"),
        ("sdc", "ssd400s", "write back"),
        ("sdd", "ssd400s", "write through"),
    ];
    let dir = TestDir::new();
    let disk = Mount::ext4(&dir, "mnt", "device", "256M");
    for (name, personality, _) in drives {
        dir.run_ok(&format!("create mnt/{name} --capacity 16M --personality {personality}"));
    }
    let server = dir.serve("mnt/sda mnt/sdb mnt/sdc mnt/sdd");
    let mut vm = Vm::attach(&server, 0, Paths::Plain);
    for (name, _, cache) in drives {
        vm.wait_until(&format!("test -e /dev/{name}"));
        vm.run(&format!("echo {cache} >/sys/block/{name}/device/scsi_disk/*/cache_type"));
        vm.assert_output(&format!("cat /sys/block/{name}/queue/write_cache"), cache);
        vm.run(&format!("mkfs.ext4 -q /dev/{name}; mkdir /{name}; mount /dev/{name} /{name}"));
    }
    vm.run("for name in sd{a..d}; do echo kept >/$name/note; sync /$name/note /$name; done");
    disk.cut_power();
    drop((vm, server));
    disk.remount();
    for (name, ..) in drives {
        dir.run_ok(&format!("export mnt/{name} {name}.raw"));
        let guests_disk = Mount::image(&dir, "guest", &format!("{name}.raw"));
        assert_eq!(std::fs::read_to_string(dir.path("guest/note")).unwrap(), "kept\n", "{name}");
        drop(guests_disk);
    }
}
