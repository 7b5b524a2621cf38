//! Container formats that refer to other files: backing files, data files and extents.

use std::fs;
use std::mem::MaybeUninit;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::{CREATE, TestDir, assert_import_fails, assert_imports, dir_with_raw_disk, sh};

/// Whether any process opens `file` while `action` runs.
fn is_opened_during(dir: &TestDir, file: &str, action: impl FnOnce()) -> bool {
    let watch = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    inotify::add_watch(&watch, dir.path(file), WatchFlags::OPEN).unwrap();
    action();
    inotify::Reader::new(&watch, &mut [MaybeUninit::uninit(); 512]).next().is_ok()
}

/// Asserts that the import fails with an error that names `file` and `--allow`, and that no process opens `file`.
#[track_caller]
fn assert_needs_allow(dir: &TestDir, from: &str, file: &str) {
    let named = format!("{:?}", dir.path(file).canonicalize().unwrap());
    assert!(
        !is_opened_during(dir, file, || assert_import_fails(dir, from, &[&named, "--allow"])),
        "{from}"
    );
}

/// Asserts that importing `image` gives the same data as `qemu-img convert` reads from it.
#[track_caller]
fn assert_imports_like_qemu_img(dir: &TestDir, image: &str, options: &str) {
    sh(dir, &format!("qemu-img convert {image} wanted"));
    assert_imports(dir, &format!("{CREATE} --from {image} {options}"), "wanted");
}

/// Builds a VMDK descriptor file with these extent lines.
fn vmdk_descriptor(extents: &str) -> String {
    format!(
        "# Disk DescriptorFile\r\nversion=1\r\nCID=1\r\nparentCID=ffffffff\r\ncreateType=\"vmfs\"\r\n{extents}\r\n"
    )
}

/// A sparse VMDK with no capacity of its own, whose descriptor QEMU follows.
fn vmdk_with_embedded_descriptor(extents: &str) -> Vec<u8> {
    let mut bytes = vec![0; 512];
    bytes[..5].copy_from_slice(b"KDMV\x01");
    (bytes[28], bytes[36]) = (1, 1);
    bytes.extend(vmdk_descriptor(extents).bytes());
    bytes.resize(2048, 0);
    bytes
}

#[test]
fn every_file_of_a_chain_must_be_allowed() {
    let dir = dir_with_raw_disk();
    sh(
        &dir,
        "mkdir vm vm/old vm2
         qemu-img create -f qcow2 -b ../../in.raw -F raw vm/old/middle
         qemu-io -c 'write -P 1 1M 64k' vm/old/middle
         qemu-img create -f qcow2 -b old/middle -F qcow2 vm/top
         qemu-io -c 'write -P 2 4M 4k' -c 'write -z 2M 64k' vm/top
         gzip -k vm/top",
    );
    for from in ["vm/top", "vm/top.gz", "vm/top --allow in.raw", "vm/top --allow vm2"] {
        assert_needs_allow(&dir, from, "vm/old/middle");
    }
    assert_needs_allow(&dir, "vm/top --allow vm", "in.raw");
    assert_imports_like_qemu_img(&dir, "vm/top", "--allow vm/old/middle --allow in.raw");
    assert!(is_opened_during(&dir, "in.raw", || assert_imports(
        &dir,
        &format!("{CREATE} --from vm/top.gz --allow ."),
        "wanted"
    )));
    let piped = "cd vm; cat top | sassd create ../new.sassd --capacity 8M --from - --allow ..";
    assert_imports(&dir, piped, "wanted");
    assert_import_fails(&dir, "vm/top --allow absent", &["absent"]);
}

#[test]
fn no_symlink_or_similar_name_escapes_an_allowed_directory() {
    let dir = dir_with_raw_disk();
    sh(&dir, "mkdir vm vm2; cp in.raw vm2; ln -s ../vm2/in.raw vm/link; ln -s vm2 other");
    for name in ["link", "../vm2/in.raw", "$PWD/vm2/in.raw"] {
        sh(&dir, &format!("qemu-img create -f qcow2 -b {name} -F raw vm/top"));
        assert_needs_allow(&dir, "vm/top --allow vm", "vm2/in.raw");
        assert_imports(&dir, &format!("{CREATE} --from vm/top --allow other"), "in.raw");
    }
}

#[test]
fn a_name_in_a_container_is_a_file_and_never_a_protocol() {
    let dir = dir_with_raw_disk();
    sh(&dir, "echo secret >secret");
    for name in ["file:secret", r#"json:{"file.filename":"secret"}"#, "nbd:unix:socket"] {
        sh(&dir, &format!("qemu-img create -f qcow2 -u -b '{name}' -F raw top 6M"));
        let is_opened = is_opened_during(&dir, "secret", || {
            assert_import_fails(&dir, "top --allow .", &["backing file", "No such file"]);
            fs::copy(dir.path("in.raw"), dir.path(name)).unwrap();
            assert_imports(&dir, &format!("{CREATE} --from top --allow ."), "in.raw");
        });
        assert!(!is_opened, "{name}");
    }
}

#[test]
fn a_backing_file_has_the_format_that_is_declared_for_it() {
    let dir = dir_with_raw_disk();
    for format in ["qcow2", "vmdk", "vdi", "vpc", "vhdx", "vpc -o subformat=fixed"] {
        let driver = format.split(' ').next().unwrap();
        sh(&dir, &format!("qemu-img convert -O {format} in.raw base"));
        sh(&dir, &format!("qemu-img create -f qcow2 -b base -F {driver} top"));
        assert_imports(&dir, &format!("{CREATE} --from top --allow base"), "in.raw");
    }
    // A guest has written this header to its raw disk.
    sh(
        &dir,
        "qemu-img create -f qcow2 -b in.raw -F raw base; qemu-img create -f qcow2 -b base -F raw top",
    );
    let import = || assert_imports(&dir, &format!("{CREATE} --from top --allow ."), "base");
    assert!(!is_opened_during(&dir, "in.raw", import));
    sh(&dir, "qemu-img rebase -u -b in.raw -F vmdk top");
    assert_import_fails(&dir, "top --allow .", &["in.raw", "\"vmdk\""]);
}

#[test]
fn a_chain_that_cannot_be_read_is_refused() {
    let dir = dir_with_raw_disk();
    for (make, format, words) in [
        ("qemu-img create -f qcow2 -u -b top -F qcow2 base 1M", "qcow2", "its own backing file"),
        ("qemu-img create -f qed base 1M", "qed", "QED"),
        ("qemu-img convert -O qcow2 in.raw base; truncate -s 400K base", "qcow2", "cut short"),
        ("mkfifo base", "raw", "neither a file"),
    ] {
        sh(
            &dir,
            &format!("rm -f base; {make}; qemu-img create -f qcow2 -u -b base -F {format} top 6M"),
        );
        assert_import_fails(&dir, "top --allow .", &[words]);
    }
}

#[test]
fn a_data_file_must_be_allowed() {
    let dir = dir_with_raw_disk();
    sh(&dir, "qemu-img convert -O qcow2 -o data_file=data in.raw top");
    assert_needs_allow(&dir, "top", "data");
    assert_imports(&dir, &format!("{CREATE} --from top --allow data"), "in.raw");
}

#[test]
fn the_extents_and_the_parent_of_a_vmdk_must_be_allowed() {
    let dir = dir_with_raw_disk();
    for (subformat, file) in [
        ("monolithicFlat", "vm/base-flat.vmdk"),
        ("twoGbMaxExtentFlat", "vm/base-f001.vmdk"),
        ("twoGbMaxExtentSparse", "vm/base-s001.vmdk"),
    ] {
        let vmdk = format!("vmdk -o subformat={subformat}");
        sh(&dir, &format!("mkdir -p vm; qemu-img convert -O {vmdk} in.raw vm/base.vmdk"));
        assert_needs_allow(&dir, "vm/base.vmdk", file);
        assert_imports(&dir, &format!("{CREATE} --from vm/base.vmdk --allow {file}"), "in.raw");
    }
    assert_import_fails(&dir, "vm/base-s001.vmdk", &["one extent", "descriptor"]);
    for subformat in ["monolithicSparse", "twoGbMaxExtentSparse"] {
        sh(
            &dir,
            &format!(
                "qemu-img create -f vmdk -o subformat={subformat} -b base.vmdk -F vmdk vm/top.vmdk"
            ),
        );
        sh(&dir, "qemu-io -c 'write -P 1 2M 4k' vm/top.vmdk; touch vm/top-s001.vmdk");
        assert_needs_allow(&dir, "vm/top.vmdk --allow vm/top-s001.vmdk", "vm/base.vmdk");
        assert_imports_like_qemu_img(&dir, "vm/top.vmdk", "--allow vm");
    }
}

#[test]
fn a_descriptor_embedded_in_a_sparse_vmdk_needs_allow_too() {
    let dir = dir_with_raw_disk();
    fs::write(dir.path("inner"), vmdk_with_embedded_descriptor("RW 12288 FLAT \"in.raw\" 0"))
        .unwrap();
    assert!(is_opened_during(&dir, "in.raw", || drop(sh(&dir, "qemu-img info inner"))));
    assert_needs_allow(&dir, "inner", "in.raw");
    assert_imports(&dir, &format!("{CREATE} --from inner --allow in.raw"), "in.raw");
    fs::write(dir.path("outer"), vmdk_descriptor("RW 12288 SPARSE \"inner\"")).unwrap();
    let import = || assert_import_fails(&dir, "outer --allow inner", &["further extents"]);
    assert!(!is_opened_during(&dir, "in.raw", import));
    // QEMU finds an extent that is spread over two lines.
    fs::write(dir.path("split"), vmdk_descriptor("RW\n12288 FLAT \"in.raw\" 0")).unwrap();
    assert!(!is_opened_during(&dir, "in.raw", || assert_import_fails(
        &dir,
        "split",
        &["cannot read"]
    )));
}

#[test]
fn each_vmdk_extent_is_imported_at_its_offset_or_refused() {
    let dir = dir_with_raw_disk();
    let extents = "RDONLY 1 FLAT \"in.raw\" 4096\nRW 3 ZERO\nRW 12288 VMFS \"in.raw\"";
    fs::write(dir.path("it"), vmdk_descriptor(extents)).unwrap();
    sh(&dir, "(dd if=in.raw skip=4096 count=1; head -c 1536 /dev/zero; cat in.raw) >wanted");
    assert_imports(&dir, &format!("{CREATE} --from it --allow ."), "wanted");
    for (extents, words) in [
        ("RW 12289 FLAT \"in.raw\" 0", "cut short"),
        ("RW 1 FLAT \"in.raw\" 18446744073709551615", "cut short"),
        ("RW 8 VMFSRDM \"in.raw\"", "VMFSRDM"),
        ("NOACCESS 8 FLAT \"in.raw\" 0", "NOACCESS"),
        ("RW 8 FLAT \"absent\" 0", "absent"),
        ("", "no extent"),
    ] {
        fs::write(dir.path("it"), vmdk_descriptor(extents)).unwrap();
        assert_import_fails(&dir, "it --allow .", &[words]);
    }
}
