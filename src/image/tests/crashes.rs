//! A sound disk, whose host may lose its power and whose process may be killed.

use proptest::prelude::*;

use super::fixture::{Bench, FORMATS, Place, Step, fillings, steps, write};
use super::model::Model;
use crate::scsi::Extent;

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn writes_and_snapshots_follow_the_model(format in prop::sample::select(&FORMATS[..]), steps in steps()) {
        let (mut bench, mut model) = (Bench::new(format, 0), Model::new(format));
        for (number, step) in steps.iter().enumerate() {
            let possible = model.end(step, &bench.names());
            prop_assert_eq!(bench.take(step), possible, "step {}", number);
            model.check_current(&bench, &format!("after step {number}"));
        }
        model.check(Bench::after(&bench.host.crash_now().killed), false, "at the end");
        bench.names().into_iter().for_each(|name| bench.take_all(&[Step::Revert(name), Step::Delete(name)]));
        bench.take_all(&[Step::Erase(0), Step::Save(0)]);
        prop_assert!(bench.image.disk_usage().unwrap() < 64 << 10);
    }

    /// A kill leaves every completed write. A power failure leaves each block as it was at the last
    /// flush, or as some write since has made it.
    #[test]
    fn a_crash_at_any_moment_keeps_the_promises(
        format in prop::sample::select(&FORMATS[..]),
        steps in steps(),
        seed: u64,
    ) {
        let (mut bench, mut random) = (Bench::new(format, seed), fastrand::Rng::with_seed(seed));
        let (mut cache, mut disk) = (Model::new(format), Model::new(format));
        for (number, step) in steps.iter().enumerate() {
            let (names, mut during) = (bench.names(), cache.clone());
            during.begin(step, &names);
            disk.begin(step, &names);
            // A new snapshot has the unflushed writes, or is not there.
            bench.host.crash_after(random.usize(..if random.clone().bool() { 6 } else { 40 }));
            let worked = bench.take(step);
            prop_assert_eq!(worked, cache.end(step, &names));
            let crash = bench.host.past_crash();
            if let Some(crash) = &crash {
                during.check(Bench::after(&crash.killed), false, &format!("killed in step {number}"));
                disk.check(Bench::after(&crash.powerless), true, &format!("powerless in step {number}"));
            }
            if worked {
                disk.settle(step, &bench);
            }
            if crash.is_none() {
                let crash = bench.host.crash_now();
                cache.check(Bench::after(&crash.killed), false, &format!("killed after step {number}"));
                disk.check(Bench::after(&crash.powerless), true, &format!("powerless after step {number}"));
            }
        }
    }
}

#[test]
fn a_write_after_a_snapshot_waits_for_no_sync_and_takes_only_its_slices() {
    let mut bench = Bench::new(FORMATS[0], 0);
    bench.take_all(&[Step::Write(Place(0, 2048), 1), Step::Create(0)]);
    let (usage, (_, syncs)) = (bench.image.disk_usage().unwrap(), bench.host.counts());
    for cluster in 0..4 {
        bench.take_all(&[Step::Write(Place(512 * cluster + 11, 512 * cluster + 13), 2)]);
    }
    assert_eq!(bench.host.counts().1, syncs);
    // A page for each, one for the log, and what the file system needs to find them.
    assert!(bench.image.disk_usage().unwrap() - usage <= 6 * 4096);
}

/// The log's own clusters have room for 32,768 slots, and each of these writes takes two.
#[test]
fn a_log_that_outgrows_its_clusters_goes_on_in_others() {
    let mut bench = Bench::new(FORMATS[0], 0);
    bench.take_all(&[Step::Write(Place(0, 2048), 1), Step::Create(0)]);
    let (syncs, mut expected) = (bench.host.counts().1, vec![Some(1); 2048]);
    for (number, byte) in (0..22_000).zip((2..100).cycle()) {
        let lba = number * 7 % 64;
        write(&bench.image, Extent::new(lba as u64, 1), byte).unwrap();
        expected[lba] = Some(byte);
    }
    assert_eq!(
        (bench.host.counts().1, bench.image.metadata.lock().changes.log.clusters().len()),
        (syncs, 2)
    );
    assert_eq!(fillings(&Bench::after(&bench.host.crash_now().killed).image).unwrap(), expected);
    bench.take_all(&[Step::Flush]);
    assert_eq!(fillings(&Bench::after(&bench.host.crash_now().powerless).image).unwrap(), expected);
}
