//! Importing qcow2, VMDK, VDI, VHD and VHDX files that refer to no other file.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use super::{
    CREATE, TestDir, assert_import_fails, assert_imports, assert_imports_from_file_and_pipe,
    assert_script_fails, dir_with_raw_disk, list_files, sh, try_sh,
};
use crate::support::mount::skip;
use crate::support::server::{Process, SASSD, wait_until};

/// The names that qemu-img has for the formats. `vpc` is VHD.
const FORMATS: [&str; 5] = ["qcow2", "vmdk", "vdi", "vpc", "vhdx"];

fn patch(dir: &TestDir, name: &str, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(dir.path(name)).unwrap().write_all_at(bytes, offset).unwrap();
}

#[test]
fn each_container_is_imported_from_a_file_from_a_pipe_and_when_compressed() {
    let dir = dir_with_raw_disk();
    for format in FORMATS {
        sh(&dir, &format!("qemu-img convert -O {format} in.raw it.raw; xz -0 <it.raw >packed"));
        assert_imports_from_file_and_pipe(&dir, "it.raw", "in.raw");
        assert_imports_from_file_and_pipe(&dir, "packed", "in.raw");
    }
}

#[test]
fn the_variants_of_each_container_are_read() {
    let dir = dir_with_raw_disk();
    for variant in [
        "qcow2 -c",
        "qcow2 -c -o compression_type=zstd",
        "qcow2 -o compat=0.10,cluster_size=512",
        "qcow2 -o extended_l2=on,cluster_size=2M",
        "qcow2 -o preallocation=metadata,lazy_refcounts=on",
        "vmdk -o subformat=streamOptimized",
        "vdi -o static=on",
        "vpc -o force_size=on",
        "vhdx -o subformat=fixed",
    ] {
        sh(&dir, &format!("qemu-img convert -O {variant} in.raw it"));
        assert_imports(&dir, &format!("{CREATE} --from it"), "in.raw");
    }
    assert_imports(
        &dir,
        &format!("{CREATE} --from - --block-size 520 --protection 2 <it"),
        "in.raw",
    );
}

#[test]
fn a_block_device_is_read_like_a_file() {
    let dir = dir_with_raw_disk();
    if !try_sh(&dir, "losetup --detach $(losetup --find --show --read-only in.raw)")
        .status
        .success()
    {
        return skip("it needs root, to set up a loop device");
    }
    sh(&dir, "qemu-img convert -O qcow2 in.raw it");
    for file in ["in.raw", "it"] {
        let attach = format!("device=$(losetup --find --show --read-only {file})");
        let script =
            format!("{attach}; trap 'losetup --detach $device' EXIT; {CREATE} --from $device");
        assert_imports(&dir, &script, "in.raw");
    }
}

#[test]
fn a_disk_that_looks_like_a_container_is_unpacked_only_once() {
    let dir = TestDir::new();
    sh(&dir, "qemu-img create -f qcow2 inner 1M; qemu-img convert -f raw -O qcow2 inner outer");
    assert_imports_from_file_and_pipe(&dir, "outer", "inner");
    assert_imports(&dir, &format!("{CREATE} --from outer --from-format raw"), "outer");
}

#[test]
fn qemu_img_interprets_no_special_characters_in_file_names() {
    let dir = dir_with_raw_disk();
    sh(&dir, "qemu-img convert -O qcow2 in.raw it");
    for name in ["a:b", "file:it", "a,b=c", "-O", "json:{}", "two\nlines", "\"é\""] {
        fs::copy(dir.path("it"), dir.path(name)).unwrap();
        assert_imports(&dir, &format!("{CREATE} --from='{name}'"), "in.raw");
    }
}

#[test]
fn a_container_that_is_cut_short_is_refused() {
    let dir = dir_with_raw_disk();
    for variant in FORMATS.iter().chain(&["qcow2 -c", "vmdk -o subformat=streamOptimized"]) {
        sh(&dir, &format!("qemu-img convert -O {variant} in.raw whole"));
        let whole = fs::read(dir.path("whole")).unwrap();
        for len in [100, 1024, whole.len() / 2, whole.len() * 3 / 4] {
            fs::write(dir.path("cut"), &whole[..len]).unwrap();
            assert_import_fails(&dir, "cut", &["cut\""]);
        }
    }
}

#[test]
fn a_slightly_truncated_container_is_refused() {
    let dir = dir_with_raw_disk();
    // The last cluster of this disk is compressible, and has few zeros.
    sh(&dir, "seq 20000 >text; dd if=text of=in.raw bs=64K count=1 seek=95 conv=notrunc");
    for (variant, file) in [
        ("qcow2", "it"),
        ("qcow2 -o extended_l2=on", "it"),
        ("qcow2 -o data_file=data", "data"),
        ("qcow2 -o data_file=data", "it"),
        ("qcow2 -o data_file=data,data_file_raw=on", "data"),
        ("qcow2 -c", "it"),
        ("qcow2 -c -o compression_type=zstd", "it"),
        ("vmdk", "it"),
        ("vmdk -o subformat=twoGbMaxExtentSparse", "it-s001"),
        ("vmdk -o subformat=monolithicFlat", "it-flat"),
        ("vdi", "it"),
        ("vpc", "it"),
        ("vhdx -o block_size=1M", "it"),
    ] {
        sh(&dir, &format!("rm -f it* data; qemu-img convert -O {variant} in.raw it"));
        let whole = fs::read(dir.path(file)).unwrap();
        // A compressed cluster is followed by padding, whose loss does no harm.
        let end = match variant.contains(" -c") {
            true => whole.iter().rposition(|&byte| byte != 0).unwrap() - 4,
            false => whole.len(),
        };
        for len in [end - 2, end - 512, end - 4096, end - 40_000, end / 2] {
            fs::write(dir.path(file), &whole[..len]).unwrap();
            assert_import_fails(&dir, "it --allow .", &[]);
        }
        fs::write(dir.path(file), &whole).unwrap();
        assert_imports(&dir, &format!("{CREATE} --from it --allow ."), "in.raw");
    }
}

#[test]
fn a_backing_file_or_a_list_of_extents_that_is_cut_short_is_refused() {
    let dir = dir_with_raw_disk();
    sh(
        &dir,
        "qemu-img convert -O qcow2 in.raw base; qemu-img create -f qcow2 -b base -F qcow2 top",
    );
    sh(&dir, "truncate -s -100 base");
    assert_import_fails(&dir, "top --allow .", &["base", "cut short"]);
    sh(&dir, "qemu-img create -f vmdk -o subformat=twoGbMaxExtentSparse split 3G");
    sh(&dir, "sed -i '/s002/,$d' split");
    assert_import_fails(&dir, "split --allow .", &["split", "cut short"]);
}

#[test]
fn a_disk_larger_than_the_drive_is_refused_before_it_is_converted() {
    let dir = TestDir::new();
    for format in FORMATS {
        sh(&dir, &format!("qemu-img create -f {format} large 1T"));
        // With this limit on file sizes, a conversion would fail with a different error.
        let script = format!("ulimit -f 100000; {CREATE} --from large");
        assert_script_fails(&dir, &script, &["1099", "larger capacity"]);
    }
    sh(&dir, "qemu-img create -f qcow2 small 1M");
    assert_import_fails(
        &dir,
        "<(cat small /dev/zero 2>/dev/null)",
        &["far longer", "larger capacity"],
    );
}

#[test]
fn an_encrypted_or_differencing_container_is_refused_with_advice() {
    let dir = dir_with_raw_disk();
    let secret = "--object secret,id=key,data=word";
    sh(
        &dir,
        &format!(
            "qemu-img create -f qcow2 {secret} -o encrypt.format=aes,encrypt.key-secret=key it 1M"
        ),
    );
    assert_import_fails(&dir, "it", &["encrypted", "decrypt"]);
    // qemu-img cannot create differencing images, so set the type or the flag that each format defines for them.
    for (format, offset, byte) in [("vpc", 63, 4), ("vdi", 76, 4), ("vhdx", 0x31_0004, 2)] {
        sh(&dir, &format!("qemu-img convert -O {format} in.raw it"));
        patch(&dir, "it", offset, &[byte]);
        assert_import_fails(&dir, "it", &["differencing", "merge"]);
        assert_import_fails(&dir, "<(gzip <it)", &["differencing", "merge"]);
    }
}

#[test]
fn only_a_container_needs_qemu_img() {
    let dir = dir_with_raw_disk();
    sh(&dir, "qemu-img convert -O qcow2 in.raw it; gzip -k it; xz -0 -k in.raw");
    let create = format!("PATH=/absent '{SASSD}' create new.sassd --capacity 8M --from");
    for from in ["it", "it.gz"] {
        assert_script_fails(
            &dir,
            &format!("{create} {from}"),
            &["qcow2", "needs qemu-img", "install"],
        );
    }
    assert_imports(&dir, &format!("{create} in.raw.xz"), "in.raw");
}

#[test]
fn a_temporary_file_that_cannot_grow_leaves_no_image() {
    let dir = dir_with_raw_disk();
    sh(&dir, "qemu-img convert -O qcow2 in.raw it");
    let create = format!("ulimit -c 0 -f 4000; TMPDIR=/absent {CREATE} --from");
    assert_script_fails(&dir, &format!("{create} it"), &["qemu-img cannot convert \"it\""]);
    assert_script_fails(
        &dir,
        &format!("{create} <(cat it /dev/urandom 2>/dev/null)"),
        &["File too large"],
    );
    assert_imports(&dir, &format!("TMPDIR=/absent {CREATE} --from <(cat it)"), "in.raw");
}

#[test]
fn a_kill_while_reading_a_container_from_a_pipe_leaves_no_file() {
    let dir = dir_with_raw_disk();
    sh(&dir, "qemu-img convert -O vhdx in.raw it");
    let before = list_files(&dir);
    let mut create = dir.command("create new.sassd --from -");
    let mut create = Process(create.stdin(Stdio::piped()).spawn().unwrap());
    // This is more than a pipe holds, so most of it has been stored.
    create.0.stdin.as_mut().unwrap().write_all(&fs::read(dir.path("it")).unwrap()).unwrap();
    drop(create);
    assert_eq!(list_files(&dir), before);
}

#[test]
fn a_kill_while_converting_ends_qemu_img_and_leaves_no_file() {
    let dir = dir_with_raw_disk();
    sh(
        &dir,
        r#"qemu-img convert -O qcow2 in.raw it; mkdir bin; touch pid
           printf '#!/bin/sh\n[ $1 = convert ] && echo $$ >pid && exec sleep 100\nexec %s "$@"' \
               "$(command -v qemu-img)" >bin/qemu-img
           chmod +x bin/qemu-img"#,
    );
    let before = list_files(&dir);
    let path = format!("{}:{}", dir.path("bin").display(), std::env::var("PATH").unwrap());
    let create =
        Process(dir.command("create new.sassd --from it").env("PATH", path).spawn().unwrap());
    let pid = || fs::read_to_string(dir.path("pid")).unwrap();
    wait_until("the conversion", || pid().ends_with('\n'));
    drop(create);
    // The `exe` link of a process disappears when it exits, even before it is reaped.
    wait_until("its end", || fs::read_link(format!("/proc/{}/exe", pid().trim())).is_err());
    assert_eq!(list_files(&dir), before);
}

#[test]
fn the_library_imports_as_the_program_does() {
    let dir = dir_with_raw_disk();
    sh(&dir, "qemu-img create -f qcow2 -b in.raw -F raw top");
    let mut options = sassd::CreateOptions::default();
    options.capacity = Some(6 << 20);
    options.from = Some(dir.path("top"));
    let create = |name, options: &_| sassd::Drive::create(dir.path(name), options);
    assert!(matches!(create("a.sassd", &options), Err(sassd::Error::Refused(_))));
    options.allow.push(dir.path("in.raw"));
    create("a.sassd", &options).unwrap();
    options.from_format = sassd::SourceFormat::Raw;
    create("b.sassd", &options).unwrap();
    sh(&dir, "sassd export a.sassd - | cmp - in.raw; sassd export b.sassd b; cmp -n 65536 b top");
}
