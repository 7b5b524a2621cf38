//! What an image costs.

use fastrand::Rng;

use super::fixture::{Bench, CAPACITY, FORMATS, Place, Step, fillings, write};
use crate::image::{Contents, Wait};
use crate::scsi::Extent;

#[test]
fn three_hundred_snapshots_revert_and_go_in_any_order() {
    let (mut bench, mut random) = (Bench::new(FORMATS[0], 0), Rng::with_seed(1));
    let (mut kept, mut blocks) = (Vec::new(), vec![Some(0); 2048]);
    for number in 0..300 {
        let (at, byte) = (random.u16(..2040), random.u8(1..));
        bench.take_all(&[Step::Write(Place(at, at + 8), byte)]);
        blocks[at.into()..][..8].fill(Some(byte));
        bench
            .image
            .create_snapshot(&number.to_string(), 0, Contents::default(), bench.image.losses())
            .unwrap();
        kept.push((number.to_string(), blocks.clone()));
    }
    random.shuffle(&mut kept);
    while let Some((name, _)) = kept.pop() {
        bench.image.delete_snapshot(&name).unwrap();
        bench.image.collect();
        if let Some((name, blocks)) = random.choice(&kept) {
            bench.image.revert(name).unwrap();
            assert!(fillings(&bench.image).unwrap() == *blocks, "snapshot {name}");
        }
    }
    assert!(bench.image.disk_usage().unwrap() < CAPACITY + (64 << 10));
}

#[test]
fn an_image_of_64_terabytes_costs_what_is_written_and_a_save_what_has_changed() {
    let (capacity, mut random) = (64_000_000_000_000, Rng::with_seed(1));
    let mut bench = Bench::with_capacity(FORMATS[0], 0, capacity);
    let mut places: Vec<u64> = (0..200).map(|_| random.u64(..capacity / 4096) * 8).collect();
    places.extend([0, capacity / 512 - 8]);
    places.sort_unstable();
    places.iter().for_each(|&lba| write(&bench.image, Extent::new(lba, 8), 1).unwrap());
    bench.take_all(&[Step::Create(0)]);
    assert!(bench.image.disk_usage().unwrap() < 1 << 20);

    write(&bench.image, Extent::new(places[100], 8), 2).unwrap();
    let calls = bench.host.counts().0;
    bench.take_all(&[Step::Save(0)]);
    // Two copies of a leaf, three branches, the root and the head; the file's growth; syncs and punches.
    assert!(bench.host.counts().0 - calls < 24, "{}", bench.host.counts().0 - calls);

    bench.take_all(&[Step::Restart]);
    let (blocks, mut rest) =
        (bench.image.writer(Wait::Allowed).unwrap(), Extent::new(0, capacity / 512));
    for lba in places.iter().copied() {
        let written = blocks.first_written(rest).unwrap().unwrap();
        assert_eq!(written, Extent::new(lba, 8));
        assert_eq!(blocks.read_records(written).unwrap(), [1 + u8::from(lba == places[100]); 4096]);
        rest = Extent::between(written.end(), rest.end());
    }
}

#[test]
fn saves_give_back_what_they_replace() {
    let (mut bench, mut random) = (Bench::new(FORMATS[0], 0), Rng::with_seed(1));
    let mut save = |bench: &mut Bench| {
        let state = Some(vec![random.u8(..); random.usize(..20_000)]);
        let flash = vec![(random.u32(..4) << 9, vec![random.u8(1..); 4096])];
        bench.image.save(Contents { state, flash: Some(Box::new(flash.into_iter())) }).unwrap();
    };
    (0..200).for_each(|_| save(&mut bench));
    // The head, and two copies of the state and of four leaves that each straddle pages.
    assert!(bench.image.disk_usage().unwrap() <= (2 + 2 * (6 + 4 * 3)) * 4096);
    assert!(bench.image.backing.len().unwrap() <= 14 << 18);
}
