//! The arguments that `run` and `qemu-args` give to QEMU.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use vhost::VhostBackend;

use crate::lifecycle::file_names;
use crate::support::initiator::Initiator;
use crate::support::server::{TestDir, wait_until};

/// Creates a script `name` that prints its arguments, and that answers `--version` like this version of QEMU.
fn install_fake_qemu(dir: &TestDir, name: &str, version: &str) {
    let text = format!(
        "#!/bin/sh\n[ $1 = --version ] && echo 'QEMU emulator version {version} (x)' || echo \"$@\"\n"
    );
    fs::write(dir.path("draft"), text).unwrap();
    fs::set_permissions(dir.path("draft"), PermissionsExt::from_mode(0o755)).unwrap();
    // Copy the script. Another test's child may have inherited the descriptor that wrote it, and running it
    // would then fail with ETXTBSY.
    assert!(dir.program("cp").args(["draft", name]).status().unwrap().success());
}

#[test]
fn reconnecting_is_enabled_with_the_option_of_each_qemu_version() {
    let dir = TestDir::with_drive("");
    for (version, option) in [
        ("7.2.22", ""),
        ("8.2.0", ",reconnect=1"),
        ("9.1.3", ",reconnect=1"),
        ("9.2.0", ",reconnect-ms=250"),
        ("10.0.13", ",reconnect-ms=250"),
    ] {
        install_fake_qemu(&dir, "qemu-system-x86_64", version);
        let mut on_path = dir.command("qemu-args --dir shelf");
        let on_path =
            String::from_utf8(on_path.env("PATH", dir.path("")).output().unwrap().stdout).unwrap();
        for (output, after) in [
            (on_path, " "),
            (dir.run_ok("qemu-args --dir shelf --libvirt --qemu ./qemu-system-x86_64"), "'"),
            (dir.run_ok("run disk.sassd -- ./qemu-system-x86_64"), " "),
            (dir.run_ok("run disk.sassd -- nice -n 1 ./qemu-system-x86_64"), " "),
        ] {
            assert_eq!(
                output.matches(&format!(".sock{option}{after}")).count(),
                2,
                "{version}: {output}"
            );
        }
    }
    dir.assert_fails(1, "qemu-args --dir shelf --qemu true", "--version");
}

#[test]
fn run_adds_its_arguments_and_ends_with_the_status_of_qemu() {
    let dir = TestDir::with_drive("");
    let output =
        dir.run(r#"run disk.sassd --dir a,b -- sh -c 'ls a,b; echo "$@"; exit 7' qemu -m 2G"#);
    assert_eq!(output.status.code(), Some(7));
    let expected = "control.sock\nhost0-a.sock\nhost0-b.sock\n-m 2G \
        -object memory-backend-memfd,id=sassd-memory,size=2097152K,share=on \
        -machine memory-backend=sassd-memory \
        -chardev socket,id=sassd-a,path=a,,b/host0-a.sock -device vhost-user-scsi-pci,chardev=sassd-a \
        -chardev socket,id=sassd-b,path=a,,b/host0-b.sock -device vhost-user-scsi-pci,chardev=sassd-b\n";
    assert_eq!(String::from_utf8(output.stdout).unwrap(), expected);
    assert_eq!(file_names(&dir, "a,b"), [""; 0]);
    dir.assert_fails(1, "run disk.sassd -- no-such-qemu", "no-such-qemu");
}

#[test]
fn run_kills_a_qemu_that_ignores_sigterm() {
    let dir = TestDir::with_drive("");
    let ignores_sigterm =
        r#"run disk.sassd --dir shelf -- sh -c 'trap "" TERM; touch deaf; exec sleep 600'"#;
    let mut server = dir.start_server(dir.command(ignores_sigterm));
    wait_until("the child", || dir.path("deaf").exists());
    server.ctl("stop");
    assert_eq!(server.process.wait().code(), Some(128 + 9));
}

#[test]
fn special_characters_in_a_directory_name_are_quoted_for_the_shell_and_for_libvirt() {
    let (dir, name) = (TestDir::new(), "it's <a>, \"b\" & $(c)");
    install_fake_qemu(&dir, "qemu", "7.2.0");
    let arguments =
        format!("qemu-args --qemu ./qemu --host 3 --dir {}", shlex::try_quote(name).unwrap());
    let path = dir.path(name).join("host3-b.sock").display().to_string();
    let socket = format!("socket,id=sassd-b,path={}", path.replace(',', ",,"));
    assert!(shlex::split(&dir.run_ok(&arguments)).unwrap().contains(&socket));

    let elements = dir.run_ok(&format!("{arguments} --libvirt"));
    let domain =
        format!("<domain type='qemu'><name>a</name><os><type>hvm</type></os>{elements}</domain>");
    fs::write(dir.path("domain.xml"), domain).unwrap();
    let value = ["--xpath", "string((//*[local-name()='arg'])[6]/@value)", "domain.xml"];
    let parsed = dir.program("xmllint").args(value).output().unwrap();
    assert_eq!(String::from_utf8(parsed.stdout).unwrap().trim_end(), socket);
    for file in ["domain.xml", concat!(env!("CARGO_MANIFEST_DIR"), "/qemu/libvirt.xml")] {
        let validated = dir.program("virt-xml-validate").args([file, "domain"]).output().unwrap();
        assert!(validated.status.success(), "{}", String::from_utf8_lossy(&validated.stderr));
    }
}

/// unix(7): `sun_path` has 108 bytes, with the terminating zero.
#[test]
fn qemu_is_never_given_a_path_too_long_for_a_socket() {
    let dir = TestDir::new();
    let path_of_len = |len: usize| format!("/{}", "d".repeat(len - "//host0-a.sock".len()));
    assert!(
        dir.run_ok(&format!("qemu-args --dir {}", path_of_len(107))).contains(&path_of_len(107))
    );
    dir.assert_fails(1, &format!("qemu-args --dir {}", path_of_len(108)), "107 bytes");
    dir.assert_fails(1, &format!("qemu-args --dir {} --host 10", path_of_len(107)), "107 bytes");

    let relative = &path_of_len(107)[1..];
    let arguments = dir.run_ok(&format!("qemu-args --dir {relative}"));
    assert!(arguments.contains(&format!("path={relative}/host0-b.sock")), "{arguments}");
    dir.assert_fails(1, &format!("qemu-args --dir {relative} --libvirt"), "107 bytes");
}

/// Returns the command line that `sassd run` gives to QEMU when the user passes `user_args`.
fn qemu_command_line(dir: &TestDir, user_args: &str) -> String {
    dir.run_ok(&format!("run disk.sassd -- echo {user_args}"))
}

#[test]
fn the_shared_memory_has_the_size_that_qemu_would_have_used() {
    let dir = TestDir::with_drive("");
    fs::write(dir.path("m.cfg"), "# [memory]\n[memory]\n  size = \"1536\"\n").unwrap();
    fs::write(
        dir.path("machine.cfg"),
        "[machine]\r\n  type = \"q35\"\r\n  memory.size = \"2G\"\r\n",
    )
    .unwrap();
    for (user_args, mebibytes) in [
        ("-M q35,memory.size=3G", 3072),
        ("--machine memory.size=268435456", 256),
        ("-M memory.size=0x20000000", 512),
        ("-m 512 -M memory.size=3G", 512),
        ("-m 256 --m slots=2,size=1.5g,maxmem=4G", 1536),
        ("-readconfig m.cfg", 1536),
        ("-readconfig m.cfg -m 64", 64),
        ("-readconfig machine.cfg", 2048),
        ("-append memory-backend=x -name -m -m 128", 128),
        ("-numa node -numa node -m 2G", 2048),
    ] {
        let words = qemu_command_line(&dir, user_args);
        assert!(
            words.starts_with(&format!(
                "{user_args} -object memory-backend-memfd,id=sassd-memory,size={}K,",
                mebibytes << 10
            )),
            "{words}"
        );
    }
    assert!(qemu_command_line(&dir, "-S").starts_with("-S -m 1024M -object"));
    fs::create_dir(dir.path("a,b")).unwrap();
    let words = qemu_command_line(&dir, "-mem-path x -m 64 -mem-path a,b -mem-prealloc");
    assert!(
        words.starts_with("-m 64 -mem-prealloc -object memory-backend-file,")
            && words.contains("share=on,mem-path=a,,b "),
        "{words}"
    );
    let user_args =
        "-object memory-backend-file,id=m,size=1G,mem-path=x,share=on -M memory-backend=m";
    assert!(qemu_command_line(&dir, user_args).starts_with(&format!("{user_args} -chardev")));
}

#[test]
fn the_queue_count_is_limited_to_62_for_vms_with_more_cpus() {
    let dir = TestDir::with_drive("");
    for (user_args, is_limited) in [
        ("-smp 62", false),
        ("-smp 63", true),
        ("-smp 4,maxcpus=128", false),
        ("-smp sockets=2,cores=16,threads=2", true),
        ("-M q35,smp.cpus=100", true),
    ] {
        assert_eq!(
            qemu_command_line(&dir, user_args).matches(",num_queues=62").count(),
            2 * usize::from(is_limited),
            "{user_args}"
        );
    }
    assert!(
        dir.run_ok("qemu-args --dir shelf --queues 8").contains("chardev=sassd-b,num_queues=8")
    );
}

#[test]
fn unsupported_qemu_options_are_refused_with_advice_before_qemu_starts() {
    let dir = TestDir::with_drive("");
    fs::write(
        dir.path("ram.cfg"),
        "[object \"m\"]\nqom-type = \"memory-backend-ram\"\n[machine]\nmemory-backend = \"m\"\n",
    )
    .unwrap();
    for (user_args, advice) in [
        ("-object memory-backend-ram,id=m,size=1G -M memory-backend=m", "share=on"),
        ("-object memory-backend-memfd,id=m,size=1G,share=off -numa node,memdev=m", "share=on"),
        (
            r#"-object '{"qom-type":"memory-backend-file","id":"m"}' -device pc-dimm,memdev=m"#,
            "share=on",
        ),
        ("-readconfig ram.cfg", "share=on"),
        ("-readconfig /dev/zero", "plain file"),
        ("-mem-path disk.sassd", "memory-backend-file"),
        ("-m lots", "2G"),
        ("--daemonize", "background"),
        ("-global virtio-pci.packed=on", "other devices"),
        ("-global driver=vhost-user-scsi-pci,property=iommu_platform,value=true", "other devices"),
        ("-global vhost-user-scsi-pci.num_queues=63", "at most 62"),
    ] {
        dir.assert_fails(1, &format!("run disk.sassd -- touch started {user_args}"), advice);
    }
    assert!(!dir.path("started").exists());
    qemu_command_line(&dir, "-global virtio-net-pci.packed=on -global virtio-pci.packed=off");
}

#[test]
fn run_exits_when_its_own_vm_asks_for_packed_rings_but_not_when_another_vm_does() {
    let dir = TestDir::with_drive("");
    let mut server =
        dir.start_server(dir.command("run disk.sassd --dir shelf -- sh -c 'exec sleep 600'"));
    let request_packed_rings = |initiator: &Initiator| {
        initiator.frontend.set_features(1 << 34).unwrap();
        assert!(initiator.is_closed());
    };
    let mut initiator = server.initiator("host0-a");
    request_packed_rings(&Initiator::connect(&server.socket("host0-a")));
    initiator.test_unit_ready().expect_good();
    assert!(server.status().is_object());
    request_packed_rings(&initiator);
    assert_eq!(server.process.wait().code(), Some(1));
    assert!(
        server.log().contains("sassd: QEMU cannot use the drive")
            && server.log().contains("packed=off")
    );
}
