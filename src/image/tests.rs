//! The image against a model in memory: as it runs, and after the host has lost its power.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;

use fastrand::Rng;
use proptest::prelude::*;
use tempfile::TempDir;

use super::backing::Operation;
use super::layout::SECTOR;
use super::{Access, Blank, Contents, Format, Image, Wait};
use crate::scsi::Extent;
use crate::scsi::field::size;
use crate::scsi::protection::Protection;

const CAPACITY: u64 = 1 << 20;
const FORMATS: [Format; 4] = [
    Format { block_length: 512, protection: Protection::Type0 },
    Format { block_length: 528, protection: Protection::Type0 },
    Format { block_length: 512, protection: Protection::Type3 },
    Format { block_length: 4096, protection: Protection::Type3 },
];

#[derive(Clone, Debug)]
enum Step {
    /// The ends are in 256ths of the medium, and the byte fills the blocks.
    Write(u8, u8, u8),
    Clear(u8, u8, Blank),
    Flush,
    Save(u8),
    /// With 1, leaves a pattern of FFh.
    Erase(u8),
    Create(u8),
    Revert(u8),
    Delete(u8),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let end = || prop_oneof![any::<u8>(), (0..4u8).prop_map(|quarter| quarter * 64)];
    let blank = prop::sample::select(vec![Blank::Deallocated, Blank::Zeroed]);
    let step = prop_oneof![
        8 => (end(), end(), 1..=255u8).prop_map(|(one, other, byte)| Step::Write(one, other, byte)),
        3 => (end(), end(), blank).prop_map(|(one, other, blank)| Step::Clear(one, other, blank)),
        2 => Just(Step::Flush),
        1 => any::<u8>().prop_map(Step::Save),
        1 => (0..2u8).prop_map(Step::Erase),
        3 => (0..3u8).prop_map(Step::Create),
        2 => (0..3u8).prop_map(Step::Revert),
        2 => (0..3u8).prop_map(Step::Delete),
    ];
    prop::collection::vec(step, 1..40)
}

/// The byte that fills each block, and the saved state.
#[derive(Clone, Debug, PartialEq)]
struct Drive {
    blocks: Vec<u8>,
    state: Vec<u8>,
}

#[derive(Clone)]
struct Model {
    current: Drive,
    /// The blocks that have changed since they were last made safe.
    unflushed: Vec<bool>,
    snapshots: BTreeMap<String, Drive>,
}

struct Bench {
    image: Image,
    format: Format,
    model: Model,
    directory: TempDir,
}

fn state(bytes: &[u8]) -> Contents<'static> {
    Contents { state: Some(bytes.into()), flash: None }
}

/// The byte that fills each block, or `None` for a block that is not all one byte.
fn fillings(image: &Image) -> Vec<Option<u8>> {
    let (blocks, mut found) = (image.blocks(Wait::Allowed).unwrap(), Vec::new());
    let format = blocks.format();
    let look = |_, record: &mut [u8]| {
        let data = if record[0] == 0 { &record[..format.block_len()] } else { record };
        found.push((data[1..] == data[..data.len() - 1]).then_some(data[0]));
        io::Result::Ok(())
    };
    blocks.read(Extent::new(0, format.blocks_in(CAPACITY)), look).unwrap();
    found
}

fn holds(image: &Image, drive: &Drive) -> bool {
    fillings(image).into_iter().eq(drive.blocks.iter().copied().map(Some))
        && image.saved().state().unwrap() == drive.state
}

fn open(path: &std::path::Path) -> Image {
    let image = Image::open(path, Access::Exclusive).unwrap();
    // Recording turns the syncs off, which no test here needs.
    *image.backing.operations.lock() = Some(Vec::new());
    image.recover().unwrap();
    image
}

impl Bench {
    fn new(format: Format) -> Self {
        let directory = TempDir::new().unwrap();
        let path = directory.path().join("image");
        Image::create(File::create_new(&path).unwrap(), &path, CAPACITY, format, state(&[0]))
            .unwrap();
        let count = size(format.blocks_in(CAPACITY));
        let current = Drive { blocks: vec![0; count], state: vec![0] };
        let model = Model { current, unflushed: vec![false; count], snapshots: BTreeMap::new() };
        Self { image: open(&path), format, model, directory }
    }

    fn fill(&mut self, one: u8, other: u8, byte: u8) -> Extent {
        let Model { current, unflushed, .. } = &mut self.model;
        let [start, end] =
            [one.min(other), one.max(other)].map(|at| usize::from(at) * unflushed.len() / 256);
        current.blocks[start..end].fill(byte);
        unflushed[start..end].fill(true);
        Extent::between(start as u64, end as u64)
    }

    fn take(&mut self, step: &Step) {
        let Model { current, snapshots, .. } = &mut self.model;
        match *step {
            Step::Write(one, other, byte) => {
                let extent = self.fill(one, other, byte);
                let records = vec![byte; size(extent.blocks) * self.format.record_len()];
                return self
                    .image
                    .blocks(Wait::Allowed)
                    .unwrap()
                    .write_records(extent.lba, &records)
                    .unwrap();
            }
            Step::Clear(one, other, blank) => {
                let extent = self.fill(one, other, 0);
                return self.image.blocks(Wait::Allowed).unwrap().clear(extent, blank).unwrap();
            }
            Step::Flush => self.image.flush().unwrap(),
            Step::Save(byte) => {
                current.state = vec![byte];
                self.image.save(state(&current.state)).unwrap();
            }
            Step::Erase(byte) => {
                current.blocks.fill(byte * 0xff);
                let pattern = vec![0xff; usize::from(byte) * self.format.block_len()];
                self.image.erase(self.format, &pattern, Contents::default()).unwrap();
            }
            Step::Create(name) | Step::Revert(name) | Step::Delete(name) => {
                let name = name.to_string();
                let (result, possible) = match step {
                    Step::Create(_) => {
                        let new = !snapshots.contains_key(&name);
                        snapshots.entry(name.clone()).or_insert(current.clone());
                        (self.image.create_snapshot(&name, 0, Contents::default()), new)
                    }
                    Step::Revert(_) => (
                        self.image.revert(&name),
                        snapshots.get(&name).map(|old| current.clone_from(old)).is_some(),
                    ),
                    _ => (self.image.delete_snapshot(&name), snapshots.remove(&name).is_some()),
                };
                assert_eq!(result.is_ok(), possible, "{step:?}: {result:?}");
                if !possible {
                    return;
                }
            }
        }
        self.model.unflushed.fill(false);
    }

    fn operations(&self) -> Vec<Operation> {
        self.image.backing.operations.lock().as_mut().map(std::mem::take).unwrap()
    }
}

fn apply(file: &mut Vec<u8>, operation: &Operation) {
    match operation {
        Operation::Write(offset, bytes) => {
            let (start, end) = (size(*offset), size(*offset) + bytes.len());
            file.resize(file.len().max(end), 0);
            file[start..end].copy_from_slice(bytes);
        }
        Operation::SetLen(len) => file.resize(file.len().max(size(*len)), 0),
        Operation::Sync => {}
    }
}

/// What the disk may hold if the power fails now: some sectors of the `cached` writes, in any order.
fn after_power_loss(disk: &[u8], cached: &[Operation], random: &mut Rng) -> Vec<u8> {
    let mut parts = Vec::new();
    for operation in cached {
        let Operation::Write(offset, bytes) = operation else {
            parts.push(operation.clone());
            continue;
        };
        parts.extend(Extent::new(*offset, bytes.len() as u64).split(SECTOR as u64).map(|part| {
            Operation::Write(part.lba, bytes[size(part.lba - offset)..][..size(part.blocks)].into())
        }));
    }
    random.shuffle(&mut parts);
    let mut file = disk.to_vec();
    parts[..random.usize(..=parts.len())].iter().for_each(|part| apply(&mut file, part));
    file
}

/// Checks an image whose host lost power on the way from `before` to `after`.
fn check_survivor(image: &Image, before: &Model, after: &Model) {
    for (lba, found) in fillings(image).into_iter().enumerate() {
        let allows =
            |model: &Model| model.unflushed[lba] || found == Some(model.current.blocks[lba]);
        assert!(allows(before) || allows(after), "flushed block {lba} holds {found:?}");
    }
    assert!(
        [&before.current.state, &after.current.state].contains(&&image.saved().state().unwrap())
    );
    let names: Vec<String> = image.snapshots().into_iter().map(|snapshot| snapshot.name).collect();
    let fits = |model: &&Model| model.snapshots.len() == names.len();
    for (name, drive) in &[before, after].into_iter().find(fits).unwrap().snapshots {
        image.revert(name).unwrap();
        assert!(holds(image, drive), "snapshot {name} is harmed");
    }
}

proptest! {
    #![proptest_config(crate::seeded(48))]

    #[test]
    fn writes_and_snapshots_follow_the_model(format in prop::sample::select(&FORMATS[..]), steps in steps()) {
        let mut bench = Bench::new(format);
        for (number, step) in steps.iter().enumerate() {
            bench.take(step);
            if number % 7 == 6 {
                bench.image.release();
                bench.image = open(bench.image.path());
            }
            prop_assert!(holds(&bench.image, &bench.model.current), "after step {number}");
        }
        for (name, drive) in &bench.model.snapshots {
            bench.image.revert(name).unwrap();
            bench.image.delete_snapshot(name).unwrap();
            prop_assert!(holds(&bench.image, drive), "snapshot {name}");
        }
        bench.take(&Step::Erase(0));
        prop_assert!(bench.image.disk_usage().unwrap() < 64 << 10);
    }

    #[test]
    fn all_that_was_flushed_survives_the_hosts_power(
        format in prop::sample::select(&FORMATS[..]),
        steps in steps(),
        seed: u64,
    ) {
        let (mut bench, mut random) = (Bench::new(format), Rng::with_seed(seed));
        let (mut disk, mut cached) = (std::fs::read(bench.image.path()).unwrap(), Vec::new());
        let survivor = bench.directory.path().join("survivor");
        for step in &steps {
            let before = bench.model.clone();
            bench.take(step);
            let operations = bench.operations();
            let moment = random.usize(..=operations.len());
            for (number, operation) in operations.iter().map(Some).chain([None]).enumerate() {
                if number == moment {
                    std::fs::write(&survivor, after_power_loss(&disk, &cached, &mut random)).unwrap();
                    let before = if operation.is_some() { &before } else { &bench.model };
                    check_survivor(&open(&survivor), before, &bench.model);
                }
                match operation {
                    Some(Operation::Sync) => cached.drain(..).for_each(|one| apply(&mut disk, &one)),
                    other => cached.extend(other.cloned()),
                }
            }
        }
    }
}

#[test]
fn a_sync_that_failed_for_someone_else_fails_the_next_flush() {
    let mut bench = Bench::new(FORMATS[0]);
    bench.take(&Step::Write(0, 9, 1));
    bench.image.backing.sync_failed.store(true, std::sync::atomic::Ordering::SeqCst);
    assert!(bench.image.flush().is_err());
    assert_eq!(bench.image.metadata.lock().superblock.synced_records, 0);
    bench.take(&Step::Flush);
    assert_eq!(bench.image.metadata.lock().logged, 0, "the log is replaced by a commit");
}

#[test]
fn three_hundred_snapshots_revert_and_go_in_any_order() {
    let (mut bench, mut random) = (Bench::new(FORMATS[0]), Rng::with_seed(1));
    let mut kept = Vec::new();
    for number in 0..300 {
        let at = random.u8(..255);
        bench.take(&Step::Write(at, at + 1, random.u8(1..)));
        bench.image.create_snapshot(&number.to_string(), 0, Contents::default()).unwrap();
        kept.push((number.to_string(), bench.model.current.clone()));
        bench.operations();
    }
    random.shuffle(&mut kept);
    while let Some((name, _)) = kept.pop() {
        bench.image.delete_snapshot(&name).unwrap();
        if let Some((name, drive)) = random.choice(&kept) {
            bench.image.revert(name).unwrap();
            assert!(holds(&bench.image, drive), "snapshot {name}");
        }
        bench.operations();
    }
    assert!(bench.image.disk_usage().unwrap() < CAPACITY + (64 << 10));
}
