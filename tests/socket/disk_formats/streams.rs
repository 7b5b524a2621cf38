//! Importing raw data from pipes and compressed files, and refusing files that are not disk images.

use std::fs;

use super::{
    CREATE, TestDir, assert_import_fails, assert_imports, assert_imports_from_file_and_pipe,
    assert_script_fails, dir_with_raw_disk, sh,
};
use crate::support::cdb::random_bytes;

const COMPRESSORS: [&str; 4] = ["gzip", "xz -0", "zstd", "bzip2"];

#[test]
fn each_compression_is_detected_by_content_and_read_to_its_last_member() {
    let dir = dir_with_raw_disk();
    for compress in COMPRESSORS {
        sh(&dir, &format!("{compress} <in.raw >packed.raw"));
        assert_imports_from_file_and_pipe(&dir, "packed.raw", "in.raw");
        sh(
            &dir,
            &format!("(: | {compress}; split -b 2100000 --filter '{compress}' in.raw) >packed.raw"),
        );
        assert_imports_from_file_and_pipe(&dir, "packed.raw", "in.raw");
    }
    sh(&dir, "cp in.raw plain.qcow2.gz");
    assert_imports_from_file_and_pipe(&dir, "plain.qcow2.gz", "in.raw");
}

#[test]
fn skippable_frames_long_windows_padding_and_nesting_are_read() {
    let dir = dir_with_raw_disk();
    for compress in ["pzstd", "cat | zstd --long=31", "xz -0; head -c 512 /dev/zero", "gzip | zstd"]
    {
        sh(&dir, &format!("({compress}) <in.raw >packed"));
        assert_imports_from_file_and_pipe(&dir, "packed", "in.raw");
    }
    sh(&dir, "gzip <in.raw | gzip | gzip | gzip | gzip >packed");
    assert_import_fails(&dir, "packed", &["compressed yet again"]);
}

#[test]
fn a_stream_that_is_cut_short_or_damaged_leaves_no_image() {
    let dir = dir_with_raw_disk();
    for compress in COMPRESSORS {
        sh(&dir, &format!("{compress} <in.raw >packed"));
        let valid = fs::read(dir.path("packed")).unwrap();
        let mut flipped = valid.clone();
        flipped[valid.len() / 2] ^= 0x10;
        let second_cut = [&valid[..], &valid[..12]].concat();
        let cut = |len: usize| valid[..len].to_vec();
        for bytes in [cut(12), cut(valid.len() / 2), cut(valid.len() - 1), flipped, second_cut] {
            fs::write(dir.path("packed"), bytes).unwrap();
            assert_import_fails(&dir, "packed", &["packed", "cut short or damaged"]);
        }
    }
}

#[test]
fn standard_input_and_every_kind_of_pipe_are_read() {
    let dir = dir_with_raw_disk();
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
        assert_imports(&dir, &script, "in.raw");
    }
    assert_imports(
        &dir,
        &format!("(head -c 512 >/dev/null; {CREATE} --from -) <in.raw"),
        "rest.raw",
    );
    assert_import_fails(&dir, "<(false)", &["is empty"]);
    assert_import_fails(&dir, "- </dev/ptmx", &["terminal"]);
    assert_import_fails(&dir, ".", &["neither a file"]);
}

#[test]
fn a_stream_may_fill_the_drive_and_not_a_byte_more() {
    let dir = TestDir::new();
    fs::write(dir.path("full"), random_bytes(1, 8 << 20)).unwrap();
    assert_imports_from_file_and_pipe(&dir, "full", "full");
    assert_import_fails(&dir, "<(cat full; head -c 1 /dev/zero)", &["8388608", "larger capacity"]);
    // These streams are endless.
    assert_import_fails(&dir, "- </dev/zero", &["larger capacity"]);
    assert_import_fails(&dir, "<(gzip </dev/zero 2>/dev/null)", &["gzip", "larger capacity"]);
}

#[test]
fn the_footer_of_a_fixed_vhd_is_not_imported_and_needs_no_capacity() {
    let dir = dir_with_raw_disk();
    // The first bytes of a fixed VHD are guest data, so they may look like any other format.
    sh(&dir, "qemu-img create -f qcow2 odd.raw 1M; truncate -s 8M odd.raw");
    let to_vhd = "qemu-img convert -f raw -O vpc -o subformat=fixed,force_size";
    sh(&dir, &format!("{to_vhd} in.raw a.vhd; gzip -k a.vhd; {to_vhd} odd.raw odd.vhd"));
    assert_imports_from_file_and_pipe(&dir, "a.vhd", "in.raw");
    assert_imports(&dir, "sassd create new.sassd --capacity 6M --from a.vhd", "in.raw");
    assert_imports(&dir, "sassd create new.sassd --capacity 6M --from a.vhd.gz", "in.raw");
    assert_imports(&dir, &format!("{CREATE} --from odd.vhd"), "odd.raw");
    sh(&dir, "cat <(head -c 1M /dev/zero) a.vhd >holds.raw; tail -c +513 a.vhd >cut.vhd");
    assert_imports_from_file_and_pipe(&dir, "holds.raw", "holds.raw");
    assert_import_fails(&dir, "cut.vhd", &["VHD that has lost its start"]);
    assert_import_fails(&dir, "<(cat cut.vhd)", &["VHD that has lost its start"]);
}

#[test]
fn a_file_that_is_no_disk_image_is_refused_with_advice_unless_raw_is_forced() {
    let dir = dir_with_raw_disk();
    for (make, what, advice) in [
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
        assert_import_fails(&dir, "it", &[what, advice, "--from-format raw"]);
        assert_import_fails(&dir, "<(zstd <it 2>/dev/null)", &["zstd", advice]);
        assert_imports(&dir, &format!("{CREATE} --from it --from-format raw"), "it");
    }
}

#[test]
fn forcing_raw_neither_unpacks_nor_drops_a_footer() {
    let dir = dir_with_raw_disk();
    sh(&dir, "gzip -k in.raw; qemu-img convert -O vpc -o subformat=fixed in.raw a.vhd");
    for file in ["in.raw.gz", "a.vhd"] {
        assert_imports(&dir, &format!("{CREATE} --from-format raw --from {file}"), file);
        assert_imports(&dir, &format!("{CREATE} --from-format raw --from <(cat {file})"), file);
    }
    dir.assert_fails(2, "create new.sassd --from-format raw", "--from");
}

#[test]
fn real_disks_and_files_that_only_resemble_a_format_are_imported_as_raw() {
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
        assert_imports_from_file_and_pipe(&dir, "it", "it");
    }
}

#[test]
fn the_source_is_not_opened_if_the_image_cannot_be_created() {
    let dir = TestDir::new();
    // Opening this FIFO would block for ever.
    sh(&dir, "mkfifo fifo; touch mine");
    assert_script_fails(&dir, "sassd create mine --from fifo", &["never overwrites"]);
    assert_script_fails(&dir, "sassd create absent/new.sassd --from fifo", &["absent"]);
}
