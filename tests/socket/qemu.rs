//! What `run` and `qemu-args` tell QEMU.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::lifecycle::names;
use crate::support::server::{Lab, until};

/// Makes `name` a program that prints its arguments, and claims to be this version of QEMU.
fn pretend(lab: &Lab, name: &str, version: &str) {
    let text = format!(
        "#!/bin/sh\n[ $1 = --version ] && echo 'QEMU emulator version {version} (x)' || echo \"$@\"\n"
    );
    fs::write(lab.path("draft"), text).unwrap();
    fs::set_permissions(lab.path("draft"), PermissionsExt::from_mode(0o755)).unwrap();
    // A file that this process has had open for writing may be busy in another test's child.
    assert!(lab.program("cp").args(["draft", name]).status().unwrap().success());
}

#[test]
fn reconnecting_is_turned_on_in_the_words_of_each_version() {
    let lab = Lab::with_drive("");
    for (version, option) in [
        ("7.2.22", ""),
        ("8.2.0", ",reconnect=1"),
        ("9.1.3", ",reconnect=1"),
        ("9.2.0", ",reconnect-ms=250"),
        ("10.0.13", ",reconnect-ms=250"),
    ] {
        pretend(&lab, "qemu-system-x86_64", version);
        let mut on_path = lab.command("qemu-args --dir shelf");
        let on_path =
            String::from_utf8(on_path.env("PATH", lab.path("")).output().unwrap().stdout).unwrap();
        for (output, after) in [
            (on_path, " "),
            (lab.ok("qemu-args --dir shelf --libvirt --qemu ./qemu-system-x86_64"), "'"),
            (lab.ok("run disk.sassd -- ./qemu-system-x86_64"), " "),
            (lab.ok("run disk.sassd -- nice -n 1 ./qemu-system-x86_64"), " "),
        ] {
            assert_eq!(
                output.matches(&format!(".sock{option}{after}")).count(),
                2,
                "{version}: {output}"
            );
        }
    }
    lab.fails(1, "qemu-args --dir shelf --qemu true", "--version");
}

#[test]
fn run_adds_its_arguments_and_ends_with_the_status_of_qemu() {
    let lab = Lab::with_drive("");
    let output =
        lab.run(r#"run disk.sassd --dir a,b -- sh -c 'ls a,b; echo "$@"; exit 7' qemu -m 2G"#);
    assert_eq!(output.status.code(), Some(7));
    let expected = "control.sock\nhost0-a.sock\nhost0-b.sock\n-m 2G \
        -object memory-backend-memfd,id=sassd-memory,size=2097152K,share=on \
        -machine memory-backend=sassd-memory \
        -chardev socket,id=sassd-a,path=a,,b/host0-a.sock -device vhost-user-scsi-pci,chardev=sassd-a \
        -chardev socket,id=sassd-b,path=a,,b/host0-b.sock -device vhost-user-scsi-pci,chardev=sassd-b\n";
    assert_eq!(String::from_utf8(output.stdout).unwrap(), expected);
    assert_eq!(names(&lab, "a,b"), [""; 0]);
    lab.fails(1, "run disk.sassd -- no-such-qemu", "no-such-qemu");
}

#[test]
fn run_ends_a_qemu_that_will_not_go() {
    let lab = Lab::with_drive("");
    let stubborn =
        r#"run disk.sassd --dir shelf -- sh -c 'trap "" TERM; touch deaf; exec sleep 600'"#;
    let mut server = lab.adopt(lab.command(stubborn));
    until("the child", || lab.path("deaf").exists());
    server.ctl("stop");
    assert_eq!(server.process.wait().code(), Some(128 + 9));
}

#[test]
fn an_odd_directory_name_stays_text_for_the_shell_and_for_libvirt() {
    let (lab, name) = (Lab::new(), "it's <a>, \"b\" & $(c)");
    pretend(&lab, "qemu", "7.2.0");
    let arguments =
        format!("qemu-args --qemu ./qemu --host 3 --dir {}", shlex::try_quote(name).unwrap());
    let path = lab.path(name).join("host3-b.sock").display().to_string();
    let socket = format!("socket,id=sassd-b,path={}", path.replace(',', ",,"));
    assert!(shlex::split(&lab.ok(&arguments)).unwrap().contains(&socket));

    let elements = lab.ok(&format!("{arguments} --libvirt"));
    let domain =
        format!("<domain type='qemu'><name>a</name><os><type>hvm</type></os>{elements}</domain>");
    fs::write(lab.path("domain.xml"), domain).unwrap();
    let value = ["--xpath", "string((//*[local-name()='arg'])[6]/@value)", "domain.xml"];
    let parsed = lab.program("xmllint").args(value).output().unwrap();
    assert_eq!(String::from_utf8(parsed.stdout).unwrap().trim_end(), socket);
    for file in ["domain.xml", concat!(env!("CARGO_MANIFEST_DIR"), "/qemu/libvirt.xml")] {
        let validated = lab.program("virt-xml-validate").args([file, "domain"]).output().unwrap();
        assert!(validated.status.success(), "{}", String::from_utf8_lossy(&validated.stderr));
    }
}

/// unix(7): `sun_path` has 108 bytes, with the terminating zero.
#[test]
fn qemu_is_never_given_a_path_too_long_for_a_socket() {
    let lab = Lab::new();
    let dir = |len: usize| format!("/{}", "d".repeat(len - "//host0-a.sock".len()));
    assert!(lab.ok(&format!("qemu-args --dir {}", dir(107))).contains(&dir(107)));
    lab.fails(1, &format!("qemu-args --dir {}", dir(108)), "107 bytes");
    lab.fails(1, &format!("qemu-args --dir {} --host 10", dir(107)), "107 bytes");

    let relative = &dir(107)[1..];
    let arguments = lab.ok(&format!("qemu-args --dir {relative}"));
    assert!(arguments.contains(&format!("path={relative}/host0-b.sock")), "{arguments}");
    lab.fails(1, &format!("qemu-args --dir {relative} --libvirt"), "107 bytes");
}
