//! `export` to standard output, and as qcow2.

use super::{Lab, lab_with_disk, refused, sh};
use crate::support::cdb::pattern;

/// A lab with `in.raw`, and a drive of its size that holds it.
fn lab_with_drive() -> Lab {
    let lab = lab_with_disk();
    lab.ok("create disk.sassd --capacity 6M --from in.raw");
    lab
}

#[test]
fn a_dash_is_standard_output_whatever_that_leads_to() {
    let lab = lab_with_drive();
    sh(&lab, "sassd export disk.sassd - | cmp - in.raw");
    sh(&lab, "sassd export disk.sassd - >new; cmp new in.raw");
    sh(&lab, "echo a >added; sassd export disk.sassd - >>added; cmp added <(echo a; cat in.raw)");
    sh(&lab, "(echo a; sassd export disk.sassd -; echo z) >amid; cmp amid <(cat added; echo z)");
    for name in ["new", "added", "amid"] {
        assert!(lab.disk_usage(name) < 1 << 20, "{name}");
    }
    // Old bytes must not show through the holes.
    sh(&lab, "head -c 6M /dev/urandom >old; sassd export disk.sassd - 1<>old; cmp old in.raw");
    assert!(!lab.path("-").exists());
    sh(&lab, "sassd export disk.sassd ./-; cmp ./- in.raw");
}

#[test]
fn an_export_that_does_not_arrive_whole_fails() {
    let lab = lab_with_drive();
    refused(&lab, "sassd export disk.sassd - | head -c 1", &["incomplete"]);
    refused(&lab, "sassd export disk.sassd - >/dev/full", &["standard output", "No space"]);
}

#[test]
fn a_terminal_gets_no_disk() {
    refused(&lab_with_drive(), "sassd export disk.sassd - >/dev/ptmx", &["terminal", "redirect"]);
}

#[test]
fn qemu_img_finds_a_qcow2_sound_and_equal_to_the_disk() {
    for options in
        ["", "--block-size 520", "--protection 1", "--personality standard --block-size 4096"]
    {
        let lab = lab_with_disk();
        lab.ok(&format!("create disk.sassd --capacity 64M --from in.raw {options}"));
        lab.ok("export disk.sassd out.qcow2 --format qcow2");
        sh(&lab, "qemu-img check -f qcow2 out.qcow2; qemu-img compare -f qcow2 out.qcow2 in.raw");
        sh(&lab, "sassd export disk.sassd - --format qcow2 | cmp - out.qcow2");
        assert!(lab.path("out.qcow2").metadata().unwrap().len() < 1 << 20, "{options}");
        refused(&lab, "sassd export disk.sassd out.qcow2 --format qcow2", &["never overwrites"]);
    }
}

#[test]
fn a_qcow2_keeps_the_end_of_a_drive_that_is_no_whole_number_of_sectors() {
    let lab = Lab::new();
    std::fs::write(lab.path("in.raw"), pattern(1, 2016 * 520)).unwrap();
    lab.ok("create disk.sassd --capacity 1M --block-size 520 --from in.raw");
    lab.ok("export disk.sassd out.qcow2 --format qcow2");
    sh(&lab, "qemu-img check out.qcow2; qemu-img convert out.qcow2 out.raw");
    sh(&lab, "cmp out.raw <(cat in.raw; head -c 256 /dev/zero)");
}

#[test]
fn a_qcow2_of_400_gb_is_as_small_as_its_data() {
    let lab = Lab::new();
    sh(
        &lab,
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
    assert!(lab.path("out.qcow2").metadata().unwrap().len() < 1 << 20);
    assert!(lab.disk_usage("empty.qcow2") < 64 << 10);
    assert!(sh(&lab, "qemu-img info empty.qcow2").contains("(400088457216 bytes)"));
}

#[test]
fn the_name_of_the_file_does_not_choose_its_format() {
    sh(&lab_with_drive(), "sassd export disk.sassd out.qcow2; cmp out.qcow2 in.raw");
}
