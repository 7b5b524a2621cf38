//! `sassd vm`, with a script.

use std::fs;
use std::process::Output;

use crate::support::server::TestDir;
use crate::vm::{GUEST_CACHE, guest_file};

/// Runs `sassd vm`, and returns its exit status, its stdout and its stderr.
fn run_vm(dir: &TestDir, arguments: &str) -> (Option<i32>, String, String) {
    let Output { status, stdout, stderr } =
        dir.run(&format!("vm --cache '{GUEST_CACHE}' {arguments}"));
    (status.code(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

#[test]
fn a_script_takes_a_port_down_writes_a_shared_file_and_sets_the_exit_status() {
    let dir = TestDir::with_drive("");
    let script = format!(
        r#"ctl port a down
        until multipath -ll | grep -q '0:0:0:0 .* failed'; do sleep 0.2; done
        ctl status | grep -o 'a down' | tee 'left, by the guest'
        ctl drive add '{}' || echo refused $?
        ctl --drive 1 port c down 2>/dev/null || echo usage $?
        timeout 0.5 ctl trace >/dev/null
        pvcreate -qq $SCRATCH && vgcreate -qq group $SCRATCH && lvcreate -qq -L 8M -n one group && vgchange -qq -an && echo $(lvs --noheadings -o name)
        ctl --drive 1 drive remove; ctl drive add scratch
        nano --version | grep -c 'nano, version' >/dev/stdout; ip route | grep -c 'default via 10.0.2.2'
        sleep 1000 &
        exit 7"#,
        dir.path("disk.sassd").display()
    );
    fs::create_dir(dir.path("my, files")).unwrap();
    fs::write(dir.path("my, files/t.sh"), script).unwrap();
    let (status, output, errors) = run_vm(
        &dir,
        "--share 'my, files' --script ./t.sh --create '--capacity 64M' --serve '--seed 3'",
    );
    assert_eq!(
        (status, &*output),
        (Some(7), "a down\nrefused 1\nusage 2\none\n1\n1\n1\n"),
        "{errors}"
    );
    assert_eq!(
        errors.lines().collect::<Vec<_>>(),
        [
            "sassd: a guest cannot name the host's files; `drive add scratch` brings its scratch drive back"
        ]
    );
    assert_eq!(fs::read_to_string(dir.path("my, files/left, by the guest")).unwrap(), "a down\n");
}

#[test]
fn a_guest_that_panics_or_times_out_fails_and_its_console_is_saved() {
    let dir = TestDir::new();
    for (arguments, expected, words, in_console) in [
        (
            "--script 'echo c >/proc/sysrq-trigger' --append nompath",
            123,
            "has panicked",
            "sysrq triggered crash",
        ),
        ("--script 'sleep 1000' --timeout 4s", 124, "run out of time", "SeaBIOS"),
    ] {
        let (status, _, errors) = run_vm(&dir, arguments);
        assert!(status == Some(expected) && errors.contains(words), "{status:?} {errors}");
        let console = errors.trim_end().rsplit('"').nth(1).unwrap();
        assert!(String::from_utf8_lossy(&fs::read(console).unwrap()).contains(in_console));
        fs::remove_file(console).unwrap();
    }
}

#[test]
fn a_script_file_of_the_host_machine_runs_with_or_without_a_shared_directory() {
    let dir = TestDir::new();
    fs::create_dir(dir.path("shared")).unwrap();
    for name in ["outside.sh", "shared/inside.sh"] {
        fs::write(dir.path(name), "echo \"$0 $*\"; exit 7").unwrap();
    }
    for (name, share, in_guest) in [
        ("outside.sh", "", "/run/host-script/outside.sh"),
        ("shared/inside.sh", "--share shared", "/share/inside.sh"),
    ] {
        let script = format!("{} one two", dir.path(name).display());
        let (status, output, errors) =
            run_vm(&dir, &format!("--append nompath {share} --script '{script}'"));
        assert_eq!((status, output), (Some(7), format!("{in_guest} one two\n")), "{errors}");
    }
}

#[test]
fn a_qemu_that_cannot_start_gives_exit_status_125() {
    let (status, _, errors) = run_vm(&TestDir::new(), "--script true -- -no-such-option");
    assert!(status == Some(125) && errors.contains("-no-such-option"), "{status:?} {errors}");
}

#[test]
fn without_apt_the_error_says_what_is_needed() {
    let dir = TestDir::new();
    fs::create_dir(dir.path("bin")).unwrap();
    for program in fs::read_dir("/usr/bin").unwrap().flatten() {
        if !program.file_name().to_string_lossy().starts_with("apt") {
            std::os::unix::fs::symlink(program.path(), dir.path("bin").join(program.file_name()))
                .unwrap();
        }
    }
    let path = format!("{}:{GUEST_CACHE}/tools/bin", dir.path("bin").display());
    let output = dir.command("vm --cache cache").env("PATH", path).output().unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    assert!(errors.contains("Debian or Ubuntu") && !errors.contains("not found"), "{errors}");
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn invalid_options_are_reported_before_the_guest_boots() {
    let dir = TestDir::new();
    let config = fs::read_to_string(guest_file("linux/.config")).unwrap();
    fs::create_dir(dir.path("linux")).unwrap();
    fs::write(
        dir.path("linux/.config"),
        config.replace("CONFIG_SCSI_VIRTIO=", "# ").replace("CONFIG_9P_FS=", "# "),
    )
    .unwrap();
    for (arguments, words) in [
        ("--kernel linux", "lacks: CONFIG_SCSI_VIRTIO CONFIG_9P_FS\n"),
        ("--kernel ./none", "is no directory"),
        ("--packages 'gdb --evil'", "no name of a package"),
        ("--create --size", "in the options for create"),
        ("--share none", "no folder to share"),
        ("--script ./t.sh", "only in a shared folder"),
    ] {
        let (status, _, errors) = run_vm(&dir, arguments);
        assert!(status == Some(1) && errors.contains(words), "{arguments}: {errors}");
    }
}
