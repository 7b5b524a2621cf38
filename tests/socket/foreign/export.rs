//! `export` to standard output, and as qcow2.

use super::{Lab, lab_with_disk, refused, sh};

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
