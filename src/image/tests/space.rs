//! Tests of how much disk space and how many system calls an image needs.

use fastrand::Rng;

use super::fixture::{CAPACITY, DriveRange, FORMATS, ImageFixture, ImageStep, fill_bytes, write};
use crate::image::{StateUpdate, Wait};
use crate::scsi::Extent;

#[test]
fn three_hundred_snapshots_can_be_reverted_to_and_deleted_in_any_order() {
    let (mut fixture, mut random) = (ImageFixture::new(FORMATS[0], 0), Rng::with_seed(1));
    let (mut snapshots, mut blocks) = (Vec::new(), vec![Some(0); 2048]);
    for number in 0..300 {
        let (start, byte) = (random.u16(..2040), random.u8(1..));
        fixture.run_all(&[ImageStep::Write(DriveRange(start, start + 8), byte)]);
        blocks[start.into()..][..8].fill(Some(byte));
        fixture
            .image
            .create_snapshot(
                &number.to_string(),
                0,
                StateUpdate::default(),
                fixture.image.error_sequence(),
            )
            .unwrap();
        snapshots.push((number.to_string(), blocks.clone()));
    }
    random.shuffle(&mut snapshots);
    while let Some((name, _)) = snapshots.pop() {
        fixture.image.delete_snapshot(&name).unwrap();
        fixture.image.reclaim_space();
        if let Some((name, blocks)) = random.choice(&snapshots) {
            fixture.image.revert(name).unwrap();
            assert!(fill_bytes(&fixture.image).unwrap() == *blocks, "snapshot {name}");
        }
    }
    assert!(fixture.image.disk_usage().unwrap() < CAPACITY + (64 << 10));
}

#[test]
fn a_64_terabyte_image_stores_only_written_data_and_saves_only_changes() {
    let (capacity, mut random) = (64_000_000_000_000, Rng::with_seed(1));
    let mut fixture = ImageFixture::with_capacity(FORMATS[0], 0, capacity);
    let mut lbas: Vec<u64> = (0..200).map(|_| random.u64(..capacity / 4096) * 8).collect();
    lbas.extend([0, capacity / 512 - 8]);
    lbas.sort_unstable();
    lbas.iter().for_each(|&lba| write(&fixture.image, Extent::new(lba, 8), 1).unwrap());
    fixture.run_all(&[ImageStep::Create(0)]);
    assert!(fixture.image.disk_usage().unwrap() < 1 << 20);

    write(&fixture.image, Extent::new(lbas[100], 8), 2).unwrap();
    let calls = fixture.machine.counts().0;
    fixture.run_all(&[ImageStep::Save(0)]);
    // Two copies of a leaf, three branches, the root and the head; the file's growth; syncs and punches.
    assert!(fixture.machine.counts().0 - calls < 24, "{}", fixture.machine.counts().0 - calls);

    fixture.run_all(&[ImageStep::Restart]);
    let (blocks, mut rest) =
        (fixture.image.writer(Wait::Allowed).unwrap(), Extent::new(0, capacity / 512));
    for lba in lbas.iter().copied() {
        let written = blocks.first_written(rest).unwrap().unwrap();
        assert_eq!(written, Extent::new(lba, 8));
        assert_eq!(blocks.read_records(written).unwrap(), [1 + u8::from(lba == lbas[100]); 4096]);
        rest = Extent::between(written.end(), rest.end());
    }
}

#[test]
fn saves_free_the_metadata_that_they_replace() {
    let (mut fixture, mut random) = (ImageFixture::new(FORMATS[0], 0), Rng::with_seed(1));
    let mut save = |fixture: &mut ImageFixture| {
        let state = Some(vec![random.u8(..); random.usize(..20_000)]);
        let flash = vec![(random.u32(..4) << 9, vec![random.u8(1..); 4096])];
        fixture
            .image
            .save(StateUpdate { state, flash: Some(Box::new(flash.into_iter())) })
            .unwrap();
    };
    (0..200).for_each(|_| save(&mut fixture));
    // The head, and two copies of the state and of four leaves that each straddle pages.
    assert!(fixture.image.disk_usage().unwrap() <= (2 + 2 * (6 + 4 * 3)) * 4096);
    assert!(fixture.image.file.len().unwrap() <= 14 << 18);
}
