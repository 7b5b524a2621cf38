//! Importing raw data from pipes and from under a compression, and refusing what is no disk.

use std::fs;

use super::{
    CREATE, TestDir, imports, imports_both_ways, lab_with_disk, not_imported, refused, sh,
};
use crate::support::cdb::random_bytes;

const COMPRESSORS: [&str; 4] = ["gzip", "xz -0", "zstd", "bzip2"];

#[test]
fn each_compression_is_known_by_its_content_and_read_to_its_last_member() {
    let dir = lab_with_disk();
    for pack in COMPRESSORS {
        sh(&dir, &format!("{pack} <in.raw >packed.raw"));
        imports_both_ways(&dir, "packed.raw", "in.raw");
        sh(&dir, &format!("(: | {pack}; split -b 2100000 --filter '{pack}' in.raw) >packed.raw"));
        imports_both_ways(&dir, "packed.raw", "in.raw");
    }
    sh(&dir, "cp in.raw plain.qcow2.gz");
    imports_both_ways(&dir, "plain.qcow2.gz", "in.raw");
}

#[test]
fn skippable_frames_long_windows_padding_and_nesting_are_read() {
    let dir = lab_with_disk();
    for pack in ["pzstd", "cat | zstd --long=31", "xz -0; head -c 512 /dev/zero", "gzip | zstd"] {
        sh(&dir, &format!("({pack}) <in.raw >packed"));
        imports_both_ways(&dir, "packed", "in.raw");
    }
    sh(&dir, "gzip <in.raw | gzip | gzip | gzip | gzip >packed");
    not_imported(&dir, "packed", &["compressed yet again"]);
}

#[test]
fn a_stream_that_is_cut_short_or_damaged_leaves_no_image() {
    let dir = lab_with_disk();
    for pack in COMPRESSORS {
        sh(&dir, &format!("{pack} <in.raw >packed"));
        let sound = fs::read(dir.path("packed")).unwrap();
        let mut flipped = sound.clone();
        flipped[sound.len() / 2] ^= 0x10;
        let second_cut = [&sound[..], &sound[..12]].concat();
        let cut = |len: usize| sound[..len].to_vec();
        for bytes in [cut(12), cut(sound.len() / 2), cut(sound.len() - 1), flipped, second_cut] {
            fs::write(dir.path("packed"), bytes).unwrap();
            not_imported(&dir, "packed", &["packed", "cut short or damaged"]);
        }
    }
}

#[test]
fn standard_input_and_every_kind_of_pipe_are_read() {
    let dir = lab_with_disk();
    sh(&dir, "mkfifo fifo; gzip -k in.raw; tail -c +513 in.raw >rest.raw");
    for script in [
        format!("{CREATE} --from - <in.raw"),
        format!("{CREATE} --from - <in.raw.gz"),
        format!("{CREATE} --from <(cat in.raw)"),
        format!("cat in.raw | {CREATE} --from /dev/stdin"),
        format!("cat in.raw.gz >fifo & {CREATE} --from fifo"),
        format!("(head -c 1 in.raw.gz; sleep 0.2; tail -c +2 in.raw.gz) | {CREATE} --from -"),
        format!("cat in.raw | {CREATE} --from - --block-size 520 --protection 1"),
    ] {
        imports(&dir, &script, "in.raw");
    }
    imports(&dir, &format!("(head -c 512 >/dev/null; {CREATE} --from -) <in.raw"), "rest.raw");
    not_imported(&dir, "<(false)", &["is empty"]);
    not_imported(&dir, "- </dev/ptmx", &["terminal"]);
    not_imported(&dir, ".", &["neither a file"]);
}

#[test]
fn a_stream_may_fill_the_drive_and_not_a_byte_more() {
    let dir = TestDir::new();
    fs::write(dir.path("full"), random_bytes(1, 8 << 20)).unwrap();
    imports_both_ways(&dir, "full", "full");
    not_imported(&dir, "<(cat full; head -c 1 /dev/zero)", &["8388608", "larger capacity"]);
    // These never end.
    not_imported(&dir, "- </dev/zero", &["larger capacity"]);
    not_imported(&dir, "<(gzip </dev/zero 2>/dev/null)", &["gzip", "larger capacity"]);
}

#[test]
fn a_fixed_vhd_loses_its_footer_and_needs_no_room_for_it() {
    let dir = lab_with_disk();
    // Its first bytes are the guest's, and may look like anything.
    sh(&dir, "qemu-img create -f qcow2 odd.raw 1M; truncate -s 8M odd.raw");
    let to_vhd = "qemu-img convert -f raw -O vpc -o subformat=fixed,force_size";
    sh(&dir, &format!("{to_vhd} in.raw a.vhd; gzip -k a.vhd; {to_vhd} odd.raw odd.vhd"));
    imports_both_ways(&dir, "a.vhd", "in.raw");
    imports(&dir, "sassd create new.sassd --capacity 6M --from a.vhd", "in.raw");
    imports(&dir, "sassd create new.sassd --capacity 6M --from a.vhd.gz", "in.raw");
    imports(&dir, &format!("{CREATE} --from odd.vhd"), "odd.raw");
    sh(&dir, "cat <(head -c 1M /dev/zero) a.vhd >holds.raw; tail -c +513 a.vhd >cut.vhd");
    imports_both_ways(&dir, "holds.raw", "holds.raw");
    not_imported(&dir, "cut.vhd", &["VHD that has lost its start"]);
    not_imported(&dir, "<(cat cut.vhd)", &["VHD that has lost its start"]);
}

#[test]
fn what_is_no_disk_is_refused_with_its_cure_unless_raw_is_forced() {
    let dir = lab_with_disk();
    for (make, what, cure) in [
        ("tar -cf it in.raw", "tar archive or an OVA", "extract"),
        ("tar --format v7 -cf it in.raw", "tar archive", "extract"),
        ("tar --format posix -czf it in.raw", "gzip data in \"it\" is a tar", "extract"),
        ("zip - in.raw >it", "zip archive", "extract"),
        (r"printf '7z\xbc\xaf\x27\x1c\0\4' >it", "7z archive", "extract"),
        (r"printf 'LUKS\xba\xbe\0\2' >it", "LUKS", "cryptsetup"),
        ("lz4 <in.raw >it", "lz4", "--from -"),
        ("xz -0 --format lzma <in.raw >it", "lzma", "--from -"),
        ("qemu-img create -f qed it 1M", "QED", "qemu-img convert"),
        ("qemu-img create -f qcow it 1M", "version 1", "qemu-img convert"),
        ("qemu-img create -f parallels it 1M", "Parallels", "qemu-img convert"),
        ("sassd create it --capacity 1M", "sassd image", "export"),
    ] {
        sh(&dir, &format!("rm -f it; {make}"));
        not_imported(&dir, "it", &[what, cure, "--from-format raw"]);
        not_imported(&dir, "<(zstd <it 2>/dev/null)", &["zstd", cure]);
        imports(&dir, &format!("{CREATE} --from it --from-format raw"), "it");
    }
}

#[test]
fn forcing_raw_neither_unpacks_nor_drops_a_footer() {
    let dir = lab_with_disk();
    sh(&dir, "gzip -k in.raw; qemu-img convert -O vpc -o subformat=fixed in.raw a.vhd");
    for file in ["in.raw.gz", "a.vhd"] {
        imports(&dir, &format!("{CREATE} --from-format raw --from {file}"), file);
        imports(&dir, &format!("{CREATE} --from-format raw --from <(cat {file})"), file);
    }
    dir.assert_fails(2, "create new.sassd --from-format raw", "--from");
}

#[test]
fn real_disks_and_near_misses_are_raw() {
    let dir = TestDir::new();
    for make in [
        "echo ,,83 | sfdisk -q it",
        "echo , | sfdisk -q --label gpt it",
        "mke2fs -q -t ext4 it",
        "mkfs.vfat it",
        r"printf '\1CD001\1' | dd of=it bs=2048 seek=16 conv=notrunc",
        r"printf '\x1f\x8b\x08\xff' 1<>it",
        "printf 'BZh9 is not bzip2' 1<>it",
        "printf ustar | dd of=it bs=1 seek=257 conv=notrunc",
        "printf conectix | dd of=it bs=512 seek=8191 conv=notrunc",
        "printf ']' 1<>it",
        "printf x >it",
    ] {
        sh(&dir, &format!("rm -f it; truncate -s 4M it; {make}"));
        imports_both_ways(&dir, "it", "it");
    }
}

#[test]
fn nothing_is_read_for_an_image_that_cannot_be_made() {
    let dir = TestDir::new();
    // Opening this would wait for ever.
    sh(&dir, "mkfifo fifo; touch mine");
    refused(&dir, "sassd create mine --from fifo", &["never overwrites"]);
    refused(&dir, "sassd create absent/new.sassd --from fifo", &["absent"]);
}
