//! Damaged images: which snapshots and data can still be read, and what `check --repair` recovers.
//!
//! docs/image-format.md defines the terms (cluster, root, piece, catalog) and the byte offsets that these tests use.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use serde_json::{Value, json};

use crate::support::cdb::{SYNCHRONIZE_CACHE, random_bytes};
use crate::support::killed_images::{KILLED_IMAGES, Root};
use crate::support::request::{Reply, Request};
use crate::support::server::{SASSD, Server, TestDir};

const CLUSTER: usize = 256 << 10;
/// The roots of each test image: its two snapshots, and its current data (`None`).
const ROOTS: [Option<&str>; 3] = [Some("first"), Some("second"), None];

/// The bytes of a valid image with the snapshots `first` and `second`, and a copy, `bad.sassd`, for a test to
/// damage.
struct DamagedImage {
    dir: TestDir,
    /// The bytes of the valid image. Damage goes only to the file `bad.sassd`.
    image: Vec<u8>,
    /// The export of each of `ROOTS` from the valid image.
    exports: [Vec<u8>; 3],
}

impl DamagedImage {
    fn new(dir: TestDir, name: &str) -> Self {
        let mut damaged =
            Self { image: fs::read(dir.path(name)).unwrap(), dir, exports: Default::default() };
        damaged.damage(|_| ());
        damaged.exports = ROOTS.map(|root| damaged.export(root).unwrap());
        damaged
    }

    /// A 40 MiB drive, which is large enough for its block map to have two leaves.
    fn of_version_2() -> Self {
        let dir = TestDir::new();
        dir.run_ok("create disk.sassd --capacity 40M");
        let server = dir.serve("disk.sassd");
        let mut initiator = server.initiator("host0-a");
        initiator.write(70_000, &[b'Z'; 4096]).expect_good();
        for (root, byte) in ROOTS.into_iter().zip(b'A'..) {
            initiator.write(u32::from(byte), &[byte; 8192]).expect_good();
            root.inspect(|name| drop(server.ctl(&format!("snapshot create {name}"))));
        }
        Self::new(server.stop(), "disk.sassd")
    }

    fn of_version_1() -> Self {
        Self::new(TestDir::with_fixture("format-1-killed"), KILLED_IMAGES[1].name)
    }

    /// Writes `bad.sassd` from the valid image, with the changes that `damage` makes.
    fn damage(&self, damage: impl FnOnce(&mut Vec<u8>)) {
        let (mut bytes, file) =
            (self.image.clone(), File::create(self.dir.path("bad.sassd")).unwrap());
        damage(&mut bytes);
        file.set_len(bytes.len() as u64).unwrap();
        for (at, page) in
            (0..).step_by(4096).zip(bytes.chunks(4096)).filter(|(_, page)| **page != [0; 4096])
        {
            file.write_all_at(page, at).unwrap();
        }
    }

    /// Returns the offsets of the sectors that hold metadata. The tests' data is recognised as long runs of
    /// one letter.
    fn metadata_sectors(&self) -> Vec<usize> {
        let is_data =
            |sector: &[u8]| sector[0].is_ascii_uppercase() && sector[1..] == sector[..511];
        let clusters = (0..).step_by(CLUSTER).zip(self.image.chunks(CLUSTER));
        let clusters = clusters.filter(|(_, cluster)| !cluster.chunks(512).any(is_data));
        let sectors =
            clusters.flat_map(|(start, cluster)| (start..).step_by(512).zip(cluster.chunks(512)));
        sectors.filter(|(_, sector)| **sector != [0; 512]).map(|(at, _)| at).collect()
    }

    /// Returns the file offset of the piece of metadata that a JSON reference points to.
    fn offset_of(piece: &Value) -> usize {
        let field = |name| usize::try_from(piece[name].as_u64().unwrap_or(0)).unwrap();
        field("cluster") * CLUSTER + field("offset")
    }

    fn json_at(&self, at: usize) -> Value {
        serde_json::Deserializer::from_slice(&self.image[at..]).into_iter().next().unwrap().unwrap()
    }

    /// Returns the file offset of the piece of metadata that the binary reference at `at` points to.
    fn offset_from_binary(&self, at: usize) -> usize {
        let be_uint =
            |field: std::ops::Range<usize>| crate::support::cdb::be_uint(&self.image[at..][field]);
        Self::offset_of(&json!({ "cluster": be_uint(0..4), "offset": be_uint(13..16) }))
    }

    /// Returns the valid image's catalog, which lists the snapshots. The superblock at byte 4096 refers to it.
    fn catalog(&self) -> Value {
        self.json_at(self.offset_from_binary(4096 + 20))
    }

    /// Exports a root of `bad.sassd` as qcow2, which is small and is identical for identical data.
    fn export(&self, root: Option<&str>) -> Option<Vec<u8>> {
        let snapshot = root.map(|name| format!("--snapshot {name}")).unwrap_or_default();
        let output = self.dir.run(&format!("export bad.sassd - --format qcow2 {snapshot}"));
        output.status.success().then_some(output.stdout)
    }

    /// Whether root number `root` of `bad.sassd` still has its original data.
    fn is_intact(&self, root: usize) -> bool {
        self.export(ROOTS[root]).is_some_and(|found| found == self.exports[root])
    }

    /// Overwrites both copies of the piece at `offset`.
    fn destroy_piece(&self, offset: usize) {
        self.damage(|image| {
            [offset, offset + CLUSTER / 2].into_iter().for_each(|at| image[at..at + 20].fill(0))
        });
    }

    /// Returns the letter in the first block of each of the drive's first 17 clusters. Zeros give `0`, and a medium
    /// error gives `?`.
    fn letters(&self) -> String {
        let server = self.dir.serve("bad.sassd");
        let mut initiator = server.initiator("host0-a");
        let letter = |reply: Reply| match reply.sense_code() {
            Some((0x3, ..)) => '?',
            _ => reply.expect_good()[0].max(b'0').into(),
        };
        (0..17).map(|cluster| letter(initiator.read(cluster * 512, 1))).collect()
    }

    /// The letters of the clusters in the snapshot `lost+found`.
    fn lost_and_found(&self) -> String {
        let raw = self.dir.run("export bad.sassd - --snapshot lost+found").stdout;
        let letters = raw.chunks(CLUSTER).filter(|cluster| cluster[0].is_ascii_uppercase());
        letters
            .filter(|cluster| cluster[1..] == cluster[..CLUSTER - 1])
            .map(|cluster| char::from(cluster[0]))
            .collect()
    }

    /// Repairs `bad.sassd`, asserts that it is then valid, and returns the losses that the repair reported.
    #[track_caller]
    fn repair(&self) -> Vec<Value> {
        let mut report = self.dir.run_json("check bad.sassd --repair");
        assert_eq!(report["sound"], true);
        self.dir.run_ok("check bad.sassd");
        serde_json::from_value(report["lost"].take()).unwrap()
    }
}

#[test]
fn any_one_bad_sector_of_metadata_is_repaired_without_loss() {
    let damaged = DamagedImage::of_version_2();
    let sectors = damaged.metadata_sectors();
    assert!(sectors.len() > 20);
    for at in sectors {
        // A disk with 4 KiB sectors loses 4 KiB at a time.
        damaged.damage(|image| {
            image[at / 4096 * 4096..][..4096].copy_from_slice(&random_bytes(1, 4096))
        });
        damaged.dir.assert_fails(1, "check bad.sassd", "check --repair");
        assert!(damaged.is_intact(at / 512 % 3), "sector at {at}");
        assert_eq!(damaged.repair(), [0; 0], "sector at {at}");
        assert!((0..3).all(|root| damaged.is_intact(root)), "sector at {at}");
    }
}

#[test]
fn in_version_1_a_flipped_bit_is_repaired_without_loss() {
    let damaged = DamagedImage::of_version_1();
    for at in damaged.metadata_sectors() {
        damaged.damage(|image| image[at + 11] ^= 4);
        damaged.dir.assert_fails(1, "check bad.sassd", "bad.sassd");
        assert_eq!(damaged.repair(), [0; 0], "sector at {at}");
        assert!((0..3).all(|root| damaged.is_intact(root)), "sector at {at}");
    }
}

#[test]
fn in_version_1_a_snapshot_survives_any_bad_sector_and_each_loss_is_reported() {
    let damaged = DamagedImage::of_version_1();
    // Without the header the capacity is not known, so the exports are longer.
    for (at, byte) in
        damaged.metadata_sectors().into_iter().skip(1).flat_map(|at| [(at, 0), (at, 0xa5)])
    {
        damaged.damage(|image| image[at..at + 512].fill(byte));
        let lost = damaged.repair();
        let listed = damaged.dir.run_json("snapshot list bad.sassd");
        let names = listed.as_array().unwrap().iter().map(|snapshot| snapshot["name"].as_str());
        let mut found = names.map(|name| damaged.export(name).unwrap());
        assert!(found.any(|export| damaged.exports[..2].contains(&export)), "sector at {at}");
        for root in (0..3).filter(|&root| !damaged.is_intact(root)) {
            let concerns = |loss: &Value| {
                loss["snapshot"] == json!(ROOTS[root])
                    || loss["what"].as_str().unwrap().contains("names")
            };
            assert!(lost.iter().any(concerns), "sector at {at}, root {root}: {lost:?}");
        }
        damaged.dir.serve("bad.sassd").stop();
    }
}

#[test]
fn a_version_1_image_is_repaired_after_losing_its_first_two_pages() {
    let dir = TestDir::with_fixture("format-1-killed");
    let name = KILLED_IMAGES[0].name;
    File::options().write(true).open(dir.path(name)).unwrap().write_all_at(&[0; 8192], 0).unwrap();
    let report = dir.run_ok(&format!("check {name} --repair"));
    // SSD400S.B §4.1
    assert!(report.contains("100030242816 bytes") && report.contains("lost: the log"), "{report}");
    let server = dir.serve(name);
    server.ctl("snapshot revert second");
    KILLED_IMAGES[0].assert_serves(&server, Root::Second);
}

#[test]
fn damage_to_one_root_leaves_the_other_roots_usable() {
    let damaged = DamagedImage::of_version_1();
    let (dir, catalog) = (&damaged.dir, damaged.catalog());
    let flip_map_of = |root: &Value| {
        let map =
            DamagedImage::offset_of(&damaged.json_at(DamagedImage::offset_of(root))["map"][0]);
        damaged.damage(|image| image[map + 3] ^= 1);
    };

    flip_map_of(&catalog["current"]);
    dir.assert_fails(1, "serve bad.sassd --dir shelf", "a block map fails its checksum");
    assert!(damaged.export(None).is_none() && damaged.is_intact(0) && damaged.is_intact(1));
    assert_eq!(dir.run_json("snapshot list bad.sassd")[1]["name"], "second");
    dir.run_ok("snapshot delete bad.sassd first");
    dir.run_ok("snapshot revert bad.sassd second");
    dir.run_ok("check bad.sassd");
    KILLED_IMAGES[1].assert_serves(&dir.serve("bad.sassd"), Root::Second);

    flip_map_of(&catalog["snapshots"][0]["root"]);
    let server = dir.serve("bad.sassd");
    KILLED_IMAGES[1].assert_serves(&server, Root::Current);
    server.assert_ctl_fails(1, "snapshot revert first", "in snapshot \"first\"");
    server.ctl("snapshot revert second");
    server.ctl("snapshot create third");
    server.stop();
    // None of the damaged snapshot's clusters has been freed.
    fs::copy(dir.path("bad.sassd"), dir.path("copy.sassd")).unwrap();
    assert!(damaged.repair().is_empty() && damaged.is_intact(0));
    dir.run_ok("snapshot delete copy.sassd first");
    dir.run_ok("check copy.sassd");
}

#[test]
fn blocks_whose_map_is_lost_are_reported_and_unreadable_until_written() {
    let damaged = DamagedImage::of_version_2();
    let branch =
        DamagedImage::offset_of(&damaged.json_at(damaged.offset_from_binary(4096 + 36))["map"]);
    // All three roots share the second leaf.
    let leaf = damaged.offset_from_binary(branch + 17 + 1);
    damaged.damage(|image| {
        [leaf, leaf + CLUSTER / 2].into_iter().for_each(|at| image[at..at + 5].fill(0x55))
    });
    let lost: Vec<_> = damaged
        .repair()
        .into_iter()
        .map(|loss| (loss["snapshot"].clone(), loss["blocks"].clone()))
        .collect();
    assert_eq!(lost, ROOTS.map(|root| (json!(root), json!({ "lba": 65_536, "blocks": 16_384 }))));

    let server = damaged.dir.serve("bad.sassd");
    let mut initiator = server.initiator("host0-a");
    assert_eq!(initiator.read(b'C'.into(), 1).expect_good(), [b'C'; 512]);
    assert_eq!(initiator.read(70_000, 1).sense_code().unwrap().0, 0x3);
    initiator.write(70_000, &[1; 512]).expect_good();
    assert_eq!(initiator.read(70_000, 1).expect_good(), [1; 512]);
}

/// The image of a killed server. It has sixteen clusters, each filled with one letter. Only the log records
/// the last eight.
fn killed_image() -> DamagedImage {
    let server = Server::new("");
    let mut initiator = server.initiator("host0-a");
    for number in 0..16 {
        initiator.write(u32::from(number) * 512, &[b'A' + number; CLUSTER]).expect_good();
        if let 3 | 7 = number {
            server.ctl(&format!("snapshot create {}", ROOTS[usize::from(number / 4)].unwrap()));
        }
    }
    initiator.execute(Request::new(&SYNCHRONIZE_CACHE)).expect_good();
    let dir = server.dir.clone();
    drop(server);
    DamagedImage::new(dir, "disk.sassd")
}

#[test]
fn a_truncated_image_keeps_its_remaining_data_even_if_a_repair_is_interrupted() {
    let damaged = killed_image();
    let last =
        damaged.image.chunks(CLUSTER).rposition(|cluster| cluster == [b'P'; CLUSTER]).unwrap();
    for failing in 2..5 {
        damaged.damage(|image| image.truncate(last * CLUSTER + 8192));
        let inject = format!("--inject=fdatasync:error=EIO:when={failing}");
        let mut strace = damaged.dir.program("strace");
        strace.args(["--output=/dev/null", "--trace=fdatasync", &inject, SASSD]);
        let first = strace.args(["check", "bad.sassd", "--repair"]).output().unwrap();
        let second = damaged.dir.run_ok("check bad.sassd --repair");
        let messages =
            String::from_utf8([first.stdout, first.stderr, second.into()].concat()).unwrap();
        assert!(messages.contains("lost: blocks 7696 to 8191 are gone"), "{messages}");
        assert!(damaged.is_intact(0) && damaged.is_intact(1));
    }
}

#[test]
fn a_bad_sector_of_the_log_loses_nothing_that_was_flushed() {
    let damaged = killed_image();
    damaged.damage(|image| image[CLUSTER..][..4096].fill(0));
    damaged.dir.assert_fails(1, "check bad.sassd", "log record 0");
    assert!(damaged.repair().is_empty() && damaged.is_intact(2));
}

#[test]
fn snapshots_are_found_when_both_copies_of_their_list_are_gone() {
    let damaged = killed_image();
    damaged.destroy_piece(damaged.offset_from_binary(4096 + 20));
    assert_eq!(damaged.repair().len(), 1);
    for (root, name) in ["recovered-1", "recovered-2"].into_iter().enumerate() {
        assert!(damaged.export(Some(name)).unwrap() == damaged.exports[root], "{name}");
    }
    assert!(damaged.is_intact(2));
}

#[test]
fn a_repair_does_not_change_a_valid_image_or_a_file_that_is_no_image() {
    let damaged = DamagedImage::of_version_1();
    assert!(damaged.dir.run_ok("check bad.sassd --repair").ends_with("is valid\n"));
    assert!(fs::read(damaged.dir.path("bad.sassd")).unwrap() == damaged.image);
    for bytes in [Vec::new(), random_bytes(1, 4 << 20), damaged.image[..5000].into()] {
        fs::write(damaged.dir.path("bad.sassd"), &bytes).unwrap();
        damaged.dir.assert_fails(1, "check bad.sassd --repair", "cannot be repaired");
        assert!(fs::read(damaged.dir.path("bad.sassd")).unwrap() == bytes);
    }
}

#[test]
fn after_any_truncation_a_repair_refuses_or_keeps_all_data_and_hides_no_loss() {
    let (dir, data) = (TestDir::new(), random_bytes(1, 16 << 20));
    fs::write(dir.path("in.raw"), &data).unwrap();
    dir.run_ok("create disk.sassd --capacity 32M --from in.raw");
    dir.run_ok("snapshot create disk.sassd first");
    dir.run_ok("snapshot create disk.sassd second");
    let damaged = DamagedImage::new(dir, "disk.sassd");
    let pages = |bytes: &[u8]| -> HashSet<Vec<u8>> { bytes.chunks(4096).map(Vec::from).collect() };
    let (data_pages, mut refusals) = (pages(&data), 0);
    for clusters in 1..=16 {
        damaged.damage(|image| image.truncate(image.len() - clusters * CLUSTER));
        let read = || fs::read(damaged.dir.path("bad.sassd")).unwrap();
        let before = read();
        if !damaged.dir.run("check bad.sassd --repair").status.success() {
            assert!(read() == before, "without {clusters} clusters");
            refusals += 1;
            continue;
        }
        let server = damaged.dir.serve("bad.sassd");
        let mut initiator = server.initiator("host0-a");
        for (lba, wanted) in (0..).step_by(512).zip(data.chunks(CLUSTER)) {
            let reply = initiator.read(lba, 512);
            let has_failed = matches!(reply.sense_code(), Some((0x3, ..)));
            assert!(
                has_failed || reply.expect_good() == wanted,
                "without {clusters} clusters, LBA {lba}"
            );
        }
        server.stop();
        assert!((&pages(&before) & &data_pages).is_subset(&pages(&read())), "{clusters} clusters");
    }
    assert!((1..16).contains(&refusals));
}

#[test]
fn after_lost_log_records_blocks_that_may_be_stale_are_unreadable() {
    let damaged = killed_image();
    // The records for the clusters I and J, in both halves of the log.
    damaged.damage(|image| {
        [CLUSTER, 3 * CLUSTER].into_iter().for_each(|at| image[at..at + 32].fill(0))
    });
    damaged.repair();
    assert_eq!(damaged.letters(), "??????????KLMNOP?");
    assert_eq!(damaged.lost_and_found(), "IJ");
    let server = damaged.dir.serve("bad.sassd");
    server.ctl("bad-block remove 0+4096");
    server.stop();
    assert_eq!(damaged.letters(), "ABCDEFGH??KLMNOP?");
}

#[test]
fn a_lost_current_root_is_not_silently_replaced_by_a_snapshot() {
    let server = killed_image().dir.serve("disk.sassd");
    let damaged = DamagedImage::new(server.stop(), "disk.sassd");
    damaged.destroy_piece(damaged.offset_from_binary(4096 + 36));
    assert_eq!(damaged.dir.run_json("check bad.sassd --repair")["kept"], json!(["lost+found"]));
    assert_eq!((damaged.letters(), damaged.lost_and_found()), ("?".repeat(17), "IJKLMNOP".into()));
    let export = damaged.dir.run("export bad.sassd out.raw");
    assert!(String::from_utf8(export.stderr).unwrap().contains("131072 blocks"));
    damaged.dir.run_ok("snapshot revert bad.sassd second");
    assert_eq!(damaged.letters(), "ABCDEFGH000000000");
}

#[test]
fn the_data_of_a_lost_snapshot_is_kept() {
    let server = killed_image().dir.serve("disk.sassd");
    server.ctl("snapshot revert first");
    let damaged = DamagedImage::new(server.stop(), "disk.sassd");
    damaged.destroy_piece(DamagedImage::offset_of(&damaged.catalog()["snapshots"][1]["root"]));
    damaged.repair();
    assert_eq!((&*damaged.letters(), &*damaged.lost_and_found()), ("ABCD0000000000000", "EFGH"));
}

#[test]
fn a_refused_repair_changes_no_byte() {
    let damaged = killed_image();
    damaged.damage(|image| {
        // Without its header a version 2 image has no capacity. One copy of each root is bad too.
        image[..8192].fill(0);
        for at in
            damaged.metadata_sectors().into_iter().filter(|at| at % CLUSTER == CLUSTER / 2 + 512)
        {
            image[at] ^= 1;
        }
    });
    let before = fs::read(damaged.dir.path("bad.sassd")).unwrap();
    damaged.dir.assert_fails(1, "check bad.sassd --repair", "cannot be repaired");
    assert!(fs::read(damaged.dir.path("bad.sassd")).unwrap() == before);
}
