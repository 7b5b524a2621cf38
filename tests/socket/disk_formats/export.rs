//! `export` to standard output, and as qcow2.

use super::{TestDir, assert_script_fails, dir_with_raw_disk, sh};
use crate::support::cdb::random_bytes;

/// Makes a directory with `in.raw`, and with `disk.sassd`, a drive of the same size and contents.
fn dir_with_drive() -> TestDir {
    let dir = dir_with_raw_disk();
    dir.run_ok("create disk.sassd --capacity 6M --from in.raw");
    dir
}

#[test]
fn a_dash_exports_to_stdout_whether_that_is_a_pipe_or_a_file() {
    let dir = dir_with_drive();
    sh(&dir, "sassd export disk.sassd - | cmp - in.raw");
    sh(&dir, "sassd export disk.sassd - >new; cmp new in.raw");
    sh(&dir, "echo a >added; sassd export disk.sassd - >>added; cmp added <(echo a; cat in.raw)");
    sh(&dir, "(echo a; sassd export disk.sassd -; echo z) >amid; cmp amid <(cat added; echo z)");
    for name in ["new", "added", "amid"] {
        assert!(dir.disk_usage(name) < 1 << 20, "{name}");
    }
    // Old bytes must not show through the holes.
    sh(&dir, "head -c 6M /dev/urandom >old; sassd export disk.sassd - 1<>old; cmp old in.raw");
    assert!(!dir.path("-").exists());
    sh(&dir, "sassd export disk.sassd ./-; cmp ./- in.raw");
}

#[test]
fn an_incomplete_export_fails() {
    let dir = dir_with_drive();
    assert_script_fails(&dir, "sassd export disk.sassd - | head -c 1", &["incomplete"]);
    assert_script_fails(
        &dir,
        "sassd export disk.sassd - >/dev/full",
        &["standard output", "No space"],
    );
}

#[test]
fn export_to_a_terminal_is_refused() {
    assert_script_fails(
        &dir_with_drive(),
        "sassd export disk.sassd - >/dev/ptmx",
        &["terminal", "redirect"],
    );
}

#[test]
fn qemu_img_finds_an_exported_qcow2_valid_and_equal_to_the_disk() {
    for options in
        ["", "--block-size 520", "--protection 1", "--personality standard --block-size 4096"]
    {
        let dir = dir_with_raw_disk();
        dir.run_ok(&format!("create disk.sassd --capacity 64M --from in.raw {options}"));
        dir.run_ok("export disk.sassd out.qcow2 --format qcow2");
        sh(&dir, "qemu-img check -f qcow2 out.qcow2; qemu-img compare -f qcow2 out.qcow2 in.raw");
        sh(&dir, "sassd export disk.sassd - --format qcow2 | cmp - out.qcow2");
        assert!(dir.path("out.qcow2").metadata().unwrap().len() < 1 << 20, "{options}");
        assert_script_fails(
            &dir,
            "sassd export disk.sassd out.qcow2 --format qcow2",
            &["never overwrites"],
        );
    }
}

#[test]
fn a_qcow2_keeps_the_end_of_a_drive_that_is_no_whole_number_of_sectors() {
    let dir = TestDir::new();
    std::fs::write(dir.path("in.raw"), random_bytes(1, 2016 * 520)).unwrap();
    dir.run_ok("create disk.sassd --capacity 1M --block-size 520 --from in.raw");
    dir.run_ok("export disk.sassd out.qcow2 --format qcow2");
    sh(&dir, "qemu-img check out.qcow2; qemu-img convert out.qcow2 out.raw");
    sh(&dir, "cmp out.raw <(cat in.raw; head -c 256 /dev/zero)");
}

#[test]
fn a_qcow2_of_400_gb_is_as_small_as_its_data() {
    let dir = TestDir::new();
    sh(
        &dir,
        "for at in 0 536870910 200000000000 400088457212; do
             printf data | dd of=in.raw bs=1 seek=$at conv=notrunc status=none
         done
         sassd create disk.sassd --from in.raw
         sassd export disk.sassd - --format qcow2 | cat >out.qcow2
         qemu-img check out.qcow2
         qemu-img compare -f qcow2 out.qcow2 in.raw
         sassd create empty.sassd
         sassd export empty.sassd empty.qcow2 --format qcow2
         qemu-img check empty.qcow2",
    );
    assert!(dir.path("out.qcow2").metadata().unwrap().len() < 1 << 20);
    assert!(dir.disk_usage("empty.qcow2") < 64 << 10);
    assert!(sh(&dir, "qemu-img info empty.qcow2").contains("(400088457216 bytes)"));
}

#[test]
fn the_name_of_the_file_does_not_choose_its_format() {
    sh(&dir_with_drive(), "sassd export disk.sassd out.qcow2; cmp out.qcow2 in.raw");
}
