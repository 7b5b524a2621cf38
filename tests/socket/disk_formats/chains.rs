//! Containers that name other files: backing files, data files and extents.

use std::fs;
use std::mem::MaybeUninit;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::{CREATE, TestDir, imports, lab_with_disk, not_imported, sh};

/// Whether any process opens this file during `work`.
fn opens(dir: &TestDir, file: &str, work: impl FnOnce()) -> bool {
    let watch = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    inotify::add_watch(&watch, dir.path(file), WatchFlags::OPEN).unwrap();
    work();
    inotify::Reader::new(&watch, &mut [MaybeUninit::uninit(); 512]).next().is_ok()
}

/// Expects a refusal that names `file` and the option, with nobody having opened it.
#[track_caller]
fn guards(dir: &TestDir, from: &str, file: &str) {
    let named = format!("{:?}", dir.path(file).canonicalize().unwrap());
    assert!(!opens(dir, file, || not_imported(dir, from, &[&named, "--allow"])), "{from}");
}

/// Expects the import to hold what qemu-img, left to itself, finds in `image`.
#[track_caller]
fn imports_as_qemu_reads(dir: &TestDir, image: &str, options: &str) {
    sh(dir, &format!("qemu-img convert {image} wanted"));
    imports(dir, &format!("{CREATE} --from {image} {options}"), "wanted");
}

fn descriptor(extents: &str) -> String {
    format!(
        "# Disk DescriptorFile\r\nversion=1\r\nCID=1\r\nparentCID=ffffffff\r\ncreateType=\"vmfs\"\r\n{extents}\r\n"
    )
}

/// A sparse VMDK with no capacity of its own, whose descriptor QEMU follows.
fn embedded(extents: &str) -> Vec<u8> {
    let mut bytes = vec![0; 512];
    bytes[..5].copy_from_slice(b"KDMV\x01");
    (bytes[28], bytes[36]) = (1, 1);
    bytes.extend(descriptor(extents).bytes());
    bytes.resize(2048, 0);
    bytes
}

#[test]
fn every_file_of_a_chain_must_be_allowed() {
    let dir = lab_with_disk();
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
        guards(&dir, from, "vm/old/middle");
    }
    guards(&dir, "vm/top --allow vm", "in.raw");
    imports_as_qemu_reads(&dir, "vm/top", "--allow vm/old/middle --allow in.raw");
    assert!(opens(&dir, "in.raw", || imports(
        &dir,
        &format!("{CREATE} --from vm/top.gz --allow ."),
        "wanted"
    )));
    let piped = "cd vm; cat top | sassd create ../new.sassd --capacity 8M --from - --allow ..";
    imports(&dir, piped, "wanted");
    not_imported(&dir, "vm/top --allow absent", &["absent"]);
}

#[test]
fn no_link_and_no_like_name_leads_out_of_an_allowed_folder() {
    let dir = lab_with_disk();
    sh(&dir, "mkdir vm vm2; cp in.raw vm2; ln -s ../vm2/in.raw vm/link; ln -s vm2 other");
    for name in ["link", "../vm2/in.raw", "$PWD/vm2/in.raw"] {
        sh(&dir, &format!("qemu-img create -f qcow2 -b {name} -F raw vm/top"));
        guards(&dir, "vm/top --allow vm", "vm2/in.raw");
        imports(&dir, &format!("{CREATE} --from vm/top --allow other"), "in.raw");
    }
}

#[test]
fn a_name_in_a_container_is_a_file_and_never_a_protocol() {
    let dir = lab_with_disk();
    sh(&dir, "echo secret >secret");
    for name in ["file:secret", r#"json:{"file.filename":"secret"}"#, "nbd:unix:socket"] {
        sh(&dir, &format!("qemu-img create -f qcow2 -u -b '{name}' -F raw top 6M"));
        let is_opened = opens(&dir, "secret", || {
            not_imported(&dir, "top --allow .", &["backing file", "No such file"]);
            fs::copy(dir.path("in.raw"), dir.path(name)).unwrap();
            imports(&dir, &format!("{CREATE} --from top --allow ."), "in.raw");
        });
        assert!(!is_opened, "{name}");
    }
}

#[test]
fn a_backing_file_has_the_format_that_is_declared_for_it() {
    let dir = lab_with_disk();
    for format in ["qcow2", "vmdk", "vdi", "vpc", "vhdx", "vpc -o subformat=fixed"] {
        let driver = format.split(' ').next().unwrap();
        sh(&dir, &format!("qemu-img convert -O {format} in.raw base"));
        sh(&dir, &format!("qemu-img create -f qcow2 -b base -F {driver} top"));
        imports(&dir, &format!("{CREATE} --from top --allow base"), "in.raw");
    }
    // A guest has written this header to its raw disk.
    sh(
        &dir,
        "qemu-img create -f qcow2 -b in.raw -F raw base; qemu-img create -f qcow2 -b base -F raw top",
    );
    let import = || imports(&dir, &format!("{CREATE} --from top --allow ."), "base");
    assert!(!opens(&dir, "in.raw", import));
    sh(&dir, "qemu-img rebase -u -b in.raw -F vmdk top");
    not_imported(&dir, "top --allow .", &["in.raw", "\"vmdk\""]);
}

#[test]
fn a_chain_that_cannot_be_read_is_refused() {
    let dir = lab_with_disk();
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
        not_imported(&dir, "top --allow .", &[words]);
    }
}

#[test]
fn a_data_file_must_be_allowed() {
    let dir = lab_with_disk();
    sh(&dir, "qemu-img convert -O qcow2 -o data_file=data in.raw top");
    guards(&dir, "top", "data");
    imports(&dir, &format!("{CREATE} --from top --allow data"), "in.raw");
}

#[test]
fn the_extents_and_the_parent_of_a_vmdk_must_be_allowed() {
    let dir = lab_with_disk();
    for (subformat, file) in [
        ("monolithicFlat", "vm/base-flat.vmdk"),
        ("twoGbMaxExtentFlat", "vm/base-f001.vmdk"),
        ("twoGbMaxExtentSparse", "vm/base-s001.vmdk"),
    ] {
        let vmdk = format!("vmdk -o subformat={subformat}");
        sh(&dir, &format!("mkdir -p vm; qemu-img convert -O {vmdk} in.raw vm/base.vmdk"));
        guards(&dir, "vm/base.vmdk", file);
        imports(&dir, &format!("{CREATE} --from vm/base.vmdk --allow {file}"), "in.raw");
    }
    not_imported(&dir, "vm/base-s001.vmdk", &["one extent", "descriptor"]);
    for subformat in ["monolithicSparse", "twoGbMaxExtentSparse"] {
        sh(
            &dir,
            &format!(
                "qemu-img create -f vmdk -o subformat={subformat} -b base.vmdk -F vmdk vm/top.vmdk"
            ),
        );
        sh(&dir, "qemu-io -c 'write -P 1 2M 4k' vm/top.vmdk; touch vm/top-s001.vmdk");
        guards(&dir, "vm/top.vmdk --allow vm/top-s001.vmdk", "vm/base.vmdk");
        imports_as_qemu_reads(&dir, "vm/top.vmdk", "--allow vm");
    }
}

#[test]
fn a_descriptor_inside_a_sparse_vmdk_gets_no_further_than_any_other() {
    let dir = lab_with_disk();
    fs::write(dir.path("inner"), embedded("RW 12288 FLAT \"in.raw\" 0")).unwrap();
    assert!(opens(&dir, "in.raw", || drop(sh(&dir, "qemu-img info inner"))));
    guards(&dir, "inner", "in.raw");
    imports(&dir, &format!("{CREATE} --from inner --allow in.raw"), "in.raw");
    fs::write(dir.path("outer"), descriptor("RW 12288 SPARSE \"inner\"")).unwrap();
    let import = || not_imported(&dir, "outer --allow inner", &["further extents"]);
    assert!(!opens(&dir, "in.raw", import));
    // QEMU finds an extent that is spread over two lines.
    fs::write(dir.path("split"), descriptor("RW\n12288 FLAT \"in.raw\" 0")).unwrap();
    assert!(!opens(&dir, "in.raw", || not_imported(&dir, "split", &["cannot read"])));
}

#[test]
fn each_extent_of_a_descriptor_lands_in_its_place_or_is_refused() {
    let dir = lab_with_disk();
    let extents = "RDONLY 1 FLAT \"in.raw\" 4096\nRW 3 ZERO\nRW 12288 VMFS \"in.raw\"";
    fs::write(dir.path("it"), descriptor(extents)).unwrap();
    sh(&dir, "(dd if=in.raw skip=4096 count=1; head -c 1536 /dev/zero; cat in.raw) >wanted");
    imports(&dir, &format!("{CREATE} --from it --allow ."), "wanted");
    for (extents, words) in [
        ("RW 12289 FLAT \"in.raw\" 0", "cut short"),
        ("RW 1 FLAT \"in.raw\" 18446744073709551615", "cut short"),
        ("RW 8 VMFSRDM \"in.raw\"", "VMFSRDM"),
        ("NOACCESS 8 FLAT \"in.raw\" 0", "NOACCESS"),
        ("RW 8 FLAT \"absent\" 0", "absent"),
        ("", "no extent"),
    ] {
        fs::write(dir.path("it"), descriptor(extents)).unwrap();
        not_imported(&dir, "it --allow .", &[words]);
    }
}
