//! Damaged images: the roots that still work, and `check --repair`.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use serde_json::{Value, json};

use crate::support::cdb::{SYNCHRONIZE_CACHE, random_bytes};
use crate::support::killed_images::{KILLED_IMAGES, Root};
use crate::support::request::{Reply, Request};
use crate::support::server::{SASSD, Server, TestDir};

const CLUSTER: usize = 256 << 10;
const ROOTS: [Option<&str>; 3] = [Some("first"), Some("second"), None];

/// An image with the snapshots `first` and `second`, and a copy of it to damage.
struct Patient {
    dir: TestDir,
    image: Vec<u8>,
    exports: [Vec<u8>; 3],
}

impl Patient {
    fn new(dir: TestDir, name: &str) -> Self {
        let mut patient =
            Self { image: fs::read(dir.path(name)).unwrap(), dir, exports: Default::default() };
        patient.harm(|_| ());
        patient.exports = ROOTS.map(|root| patient.export(root).unwrap());
        patient
    }

    /// 40 MiB, whose map has two leaves.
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

    /// Writes `bad.sassd`.
    fn harm(&self, harm: impl FnOnce(&mut Vec<u8>)) {
        let (mut bytes, file) =
            (self.image.clone(), File::create(self.dir.path("bad.sassd")).unwrap());
        harm(&mut bytes);
        file.set_len(bytes.len() as u64).unwrap();
        for (at, page) in
            (0..).step_by(4096).zip(bytes.chunks(4096)).filter(|(_, page)| **page != [0; 4096])
        {
            file.write_all_at(page, at).unwrap();
        }
    }

    /// Where the sectors of metadata start. The tests' data is long runs of one letter.
    fn metadata(&self) -> Vec<usize> {
        let is_data =
            |sector: &[u8]| sector[0].is_ascii_uppercase() && sector[1..] == sector[..511];
        let clusters = (0..).step_by(CLUSTER).zip(self.image.chunks(CLUSTER));
        let clusters = clusters.filter(|(_, cluster)| !cluster.chunks(512).any(is_data));
        let sectors =
            clusters.flat_map(|(start, cluster)| (start..).step_by(512).zip(cluster.chunks(512)));
        sectors.filter(|(_, sector)| **sector != [0; 512]).map(|(at, _)| at).collect()
    }

    /// Where a piece lies that JSON names.
    fn place(piece: &Value) -> usize {
        let field = |name| usize::try_from(piece[name].as_u64().unwrap_or(0)).unwrap();
        field("cluster") * CLUSTER + field("offset")
    }

    fn json_at(&self, at: usize) -> Value {
        serde_json::Deserializer::from_slice(&self.image[at..]).into_iter().next().unwrap().unwrap()
    }

    /// Where the piece lies that is named in binary at `at`.
    fn place_at(&self, at: usize) -> usize {
        let be_uint =
            |field: std::ops::Range<usize>| crate::support::cdb::be_uint(&self.image[at..][field]);
        Self::place(&json!({ "cluster": be_uint(0..4), "offset": be_uint(13..16) }))
    }

    fn catalog(&self) -> Value {
        self.json_at(self.place_at(4096 + 20))
    }

    /// As qcow2, which is small and the same for the same data.
    fn export(&self, root: Option<&str>) -> Option<Vec<u8>> {
        let snapshot = root.map(|name| format!("--snapshot {name}")).unwrap_or_default();
        let output = self.dir.run(&format!("export bad.sassd - --format qcow2 {snapshot}"));
        output.status.success().then_some(output.stdout)
    }

    fn has(&self, root: usize) -> bool {
        self.export(ROOTS[root]).is_some_and(|found| found == self.exports[root])
    }

    /// Overwrites both copies of the piece at `offset`.
    fn destroy_piece(&self, offset: usize) {
        self.harm(|image| {
            [offset, offset + CLUSTER / 2].into_iter().for_each(|at| image[at..at + 20].fill(0))
        });
    }

    /// The letter in the first block of each of the first 17 clusters, or `?` if it fails to read.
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
        let letters = raw.chunks(CLUSTER).filter(|it| it[0].is_ascii_uppercase());
        letters.filter(|it| it[1..] == it[..CLUSTER - 1]).map(|it| char::from(it[0])).collect()
    }

    /// What was lost.
    #[track_caller]
    fn repair(&self) -> Vec<Value> {
        let mut report = self.dir.run_json("check bad.sassd --repair");
        assert_eq!(report["sound"], true);
        self.dir.run_ok("check bad.sassd");
        serde_json::from_value(report["lost"].take()).unwrap()
    }
}

#[test]
fn no_bad_sector_of_metadata_costs_anything() {
    let patient = Patient::of_version_2();
    let sectors = patient.metadata();
    assert!(sectors.len() > 20);
    for at in sectors {
        // Disks with sectors of 4 KiB lose that much.
        patient.harm(|image| {
            image[at / 4096 * 4096..][..4096].copy_from_slice(&random_bytes(1, 4096))
        });
        patient.dir.assert_fails(1, "check bad.sassd", "check --repair");
        assert!(patient.has(at / 512 % 3), "sector at {at}");
        assert_eq!(patient.repair(), [0; 0], "sector at {at}");
        assert!((0..3).all(|root| patient.has(root)), "sector at {at}");
    }
}

#[test]
fn in_version_1_a_flipped_bit_costs_nothing() {
    let patient = Patient::of_version_1();
    for at in patient.metadata() {
        patient.harm(|image| image[at + 11] ^= 4);
        patient.dir.assert_fails(1, "check bad.sassd", "bad.sassd");
        assert_eq!(patient.repair(), [0; 0], "sector at {at}");
        assert!((0..3).all(|root| patient.has(root)), "sector at {at}");
    }
}

#[test]
fn in_version_1_no_bad_sector_costs_every_snapshot_and_each_loss_is_named() {
    let patient = Patient::of_version_1();
    // Without the header the capacity is not known, so the exports are longer.
    for (at, byte) in patient.metadata().into_iter().skip(1).flat_map(|at| [(at, 0), (at, 0xa5)]) {
        patient.harm(|image| image[at..at + 512].fill(byte));
        let lost = patient.repair();
        let listed = patient.dir.run_json("snapshot list bad.sassd");
        let names = listed.as_array().unwrap().iter().map(|snapshot| snapshot["name"].as_str());
        let mut found = names.map(|name| patient.export(name).unwrap());
        assert!(found.any(|it| patient.exports[..2].contains(&it)), "sector at {at}");
        for root in (0..3).filter(|&root| !patient.has(root)) {
            let concerns = |loss: &Value| {
                loss["snapshot"] == json!(ROOTS[root])
                    || loss["what"].as_str().unwrap().contains("names")
            };
            assert!(lost.iter().any(concerns), "sector at {at}, root {root}: {lost:?}");
        }
        patient.dir.serve("bad.sassd").stop();
    }
}

#[test]
fn an_image_of_version_1_outlives_both_pages_of_its_head() {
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
fn damage_to_one_root_locks_up_no_other() {
    let patient = Patient::of_version_1();
    let (dir, catalog) = (&patient.dir, patient.catalog());
    let flip_map_of = |root: &Value| {
        let map = Patient::place(&patient.json_at(Patient::place(root))["map"][0]);
        patient.harm(|image| image[map + 3] ^= 1);
    };

    flip_map_of(&catalog["current"]);
    dir.assert_fails(1, "serve bad.sassd --dir shelf", "a block map fails its checksum");
    assert!(patient.export(None).is_none() && patient.has(0) && patient.has(1));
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
    // Nothing that the damaged one holds has been given back.
    fs::copy(dir.path("bad.sassd"), dir.path("copy.sassd")).unwrap();
    assert!(patient.repair().is_empty() && patient.has(0));
    dir.run_ok("snapshot delete copy.sassd first");
    dir.run_ok("check copy.sassd");
}

#[test]
fn blocks_whose_map_is_gone_are_named_and_fail_to_read_until_they_are_written() {
    let patient = Patient::of_version_2();
    let branch = Patient::place(&patient.json_at(patient.place_at(4096 + 36))["map"]);
    // All three roots share the second leaf.
    let leaf = patient.place_at(branch + 17 + 1);
    patient.harm(|image| {
        [leaf, leaf + CLUSTER / 2].into_iter().for_each(|at| image[at..at + 5].fill(0x55))
    });
    let lost: Vec<_> = patient
        .repair()
        .into_iter()
        .map(|it| (it["snapshot"].clone(), it["blocks"].clone()))
        .collect();
    assert_eq!(lost, ROOTS.map(|root| (json!(root), json!({ "lba": 65_536, "blocks": 16_384 }))));

    let server = patient.dir.serve("bad.sassd");
    let mut initiator = server.initiator("host0-a");
    assert_eq!(initiator.read(b'C'.into(), 1).expect_good(), [b'C'; 512]);
    assert_eq!(initiator.read(70_000, 1).sense_code().unwrap().0, 0x3);
    initiator.write(70_000, &[1; 512]).expect_good();
    assert_eq!(initiator.read(70_000, 1).expect_good(), [1; 512]);
}

/// Sixteen clusters, each of one letter, of which the last eight are only in the log.
fn killed() -> Patient {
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
    Patient::new(dir, "disk.sassd")
}

#[test]
fn a_file_that_was_cut_short_keeps_what_is_left_however_often_the_repair_fails() {
    let patient = killed();
    let last =
        patient.image.chunks(CLUSTER).rposition(|cluster| cluster == [b'P'; CLUSTER]).unwrap();
    for failing in 2..5 {
        patient.harm(|image| image.truncate(last * CLUSTER + 8192));
        let inject = format!("--inject=fdatasync:error=EIO:when={failing}");
        let mut strace = patient.dir.program("strace");
        strace.args(["--output=/dev/null", "--trace=fdatasync", &inject, SASSD]);
        let first = strace.args(["check", "bad.sassd", "--repair"]).output().unwrap();
        let second = patient.dir.run_ok("check bad.sassd --repair");
        let told = String::from_utf8([first.stdout, first.stderr, second.into()].concat()).unwrap();
        assert!(told.contains("lost: blocks 7696 to 8191 are gone"), "{told}");
        assert!(patient.has(0) && patient.has(1));
    }
}

#[test]
fn a_bad_sector_of_the_log_costs_nothing_that_was_flushed() {
    let patient = killed();
    patient.harm(|image| image[CLUSTER..][..4096].fill(0));
    patient.dir.assert_fails(1, "check bad.sassd", "log record 0");
    assert!(patient.repair().is_empty() && patient.has(2));
}

#[test]
fn snapshots_are_found_when_both_copies_of_their_list_are_gone() {
    let patient = killed();
    patient.destroy_piece(patient.place_at(4096 + 20));
    assert_eq!(patient.repair().len(), 1);
    for (root, name) in ["recovered-1", "recovered-2"].into_iter().enumerate() {
        assert!(patient.export(Some(name)).unwrap() == patient.exports[root], "{name}");
    }
    assert!(patient.has(2));
}

#[test]
fn a_repair_leaves_alone_what_is_sound_and_what_is_not_an_image_of_ours() {
    let patient = Patient::of_version_1();
    assert!(patient.dir.run_ok("check bad.sassd --repair").ends_with("is valid\n"));
    assert!(fs::read(patient.dir.path("bad.sassd")).unwrap() == patient.image);
    for bytes in [Vec::new(), random_bytes(1, 4 << 20), patient.image[..5000].into()] {
        fs::write(patient.dir.path("bad.sassd"), &bytes).unwrap();
        patient.dir.assert_fails(1, "check bad.sassd --repair", "cannot be repaired");
        assert!(fs::read(patient.dir.path("bad.sassd")).unwrap() == bytes);
    }
}

#[test]
fn however_much_is_cut_off_a_repair_either_refuses_or_hides_no_loss_and_frees_no_data() {
    let (dir, data) = (TestDir::new(), random_bytes(1, 16 << 20));
    fs::write(dir.path("in.raw"), &data).unwrap();
    dir.run_ok("create disk.sassd --capacity 32M --from in.raw");
    dir.run_ok("snapshot create disk.sassd first");
    dir.run_ok("snapshot create disk.sassd second");
    let patient = Patient::new(dir, "disk.sassd");
    let pages = |bytes: &[u8]| -> HashSet<Vec<u8>> { bytes.chunks(4096).map(Vec::from).collect() };
    let (data_pages, mut refusals) = (pages(&data), 0);
    for clusters in 1..=16 {
        patient.harm(|image| image.truncate(image.len() - clusters * CLUSTER));
        let read = || fs::read(patient.dir.path("bad.sassd")).unwrap();
        let before = read();
        if !patient.dir.run("check bad.sassd --repair").status.success() {
            assert!(read() == before, "without {clusters} clusters");
            refusals += 1;
            continue;
        }
        let server = patient.dir.serve("bad.sassd");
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
fn after_lost_log_records_only_blocks_that_no_record_could_change_still_read() {
    let patient = killed();
    // The records for the clusters I and J, in both halves of the log.
    patient
        .harm(|image| [CLUSTER, 3 * CLUSTER].into_iter().for_each(|at| image[at..at + 32].fill(0)));
    patient.repair();
    assert_eq!(patient.letters(), "??????????KLMNOP?");
    assert_eq!(patient.lost_and_found(), "IJ");
    let server = patient.dir.serve("bad.sassd");
    server.ctl("bad-block remove 0+4096");
    server.stop();
    assert_eq!(patient.letters(), "ABCDEFGH??KLMNOP?");
}

#[test]
fn a_drive_whose_current_root_is_lost_does_not_pass_a_snapshot_off_as_its_data() {
    let server = killed().dir.serve("disk.sassd");
    let patient = Patient::new(server.stop(), "disk.sassd");
    patient.destroy_piece(patient.place_at(4096 + 36));
    assert_eq!(patient.dir.run_json("check bad.sassd --repair")["kept"], json!(["lost+found"]));
    assert_eq!((patient.letters(), patient.lost_and_found()), ("?".repeat(17), "IJKLMNOP".into()));
    let export = patient.dir.run("export bad.sassd out.raw");
    assert!(String::from_utf8(export.stderr).unwrap().contains("131072 blocks"));
    patient.dir.run_ok("snapshot revert bad.sassd second");
    assert_eq!(patient.letters(), "ABCDEFGH000000000");
}

#[test]
fn the_data_of_a_lost_snapshot_is_kept() {
    let server = killed().dir.serve("disk.sassd");
    server.ctl("snapshot revert first");
    let patient = Patient::new(server.stop(), "disk.sassd");
    patient.destroy_piece(Patient::place(&patient.catalog()["snapshots"][1]["root"]));
    patient.repair();
    assert_eq!((&*patient.letters(), &*patient.lost_and_found()), ("ABCD0000000000000", "EFGH"));
}

#[test]
fn a_repair_that_refuses_does_not_even_correct_a_bad_copy() {
    let patient = killed();
    patient.harm(|image| {
        // Without its header a version 2 image has no capacity. One copy of each root is bad too.
        image[..8192].fill(0);
        for at in patient.metadata().into_iter().filter(|at| at % CLUSTER == CLUSTER / 2 + 512) {
            image[at] ^= 1;
        }
    });
    let before = fs::read(patient.dir.path("bad.sassd")).unwrap();
    patient.dir.assert_fails(1, "check bad.sassd --repair", "cannot be repaired");
    assert!(fs::read(patient.dir.path("bad.sassd")).unwrap() == before);
}
