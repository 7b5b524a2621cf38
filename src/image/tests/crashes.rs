//! Tests of power losses and killed processes, on a disk that works.

use proptest::prelude::*;

use super::fixture::{DriveRange, FORMATS, ImageFixture, ImageStep, fill_bytes, steps, write};
use super::model::ReferenceModel;
use crate::scsi::Extent;

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn writes_and_snapshots_follow_the_model(format in prop::sample::select(&FORMATS[..]), steps in steps()) {
        let (mut fixture, mut model) = (ImageFixture::new(format, 0), ReferenceModel::new(format));
        for (number, step) in steps.iter().enumerate() {
            let possible = model.apply(step, &fixture.snapshot_names());
            prop_assert_eq!(fixture.run(step), possible, "step {}", number);
            model.check_current(&fixture, &format!("after step {number}"));
        }
        model.check(ImageFixture::from_content(&fixture.machine.crash_now().after_kill), false, "at the end");
        for name in fixture.snapshot_names() {
            fixture.run_all(&[ImageStep::Revert(name), ImageStep::Delete(name)]);
        }
        fixture.run_all(&[ImageStep::Erase(0), ImageStep::Save(0)]);
        prop_assert!(fixture.image.disk_usage().unwrap() < 64 << 10);
    }

    /// A kill leaves every completed write. A power failure leaves each block as it was at the last
    /// flush, or as some write since has made it.
    #[test]
    fn a_crash_at_any_moment_leaves_what_the_model_allows(
        format in prop::sample::select(&FORMATS[..]),
        steps in steps(),
        seed: u64,
    ) {
        let (mut fixture, mut random) = (ImageFixture::new(format, seed), fastrand::Rng::with_seed(seed));
        let (mut cache, mut disk) = (ReferenceModel::new(format), ReferenceModel::new(format));
        for (number, step) in steps.iter().enumerate() {
            let (names, mut during) = (fixture.snapshot_names(), cache.clone());
            during.allow_partial(step, &names);
            disk.allow_partial(step, &names);
            // Crash after a random number of calls. Half of the crashes come early, so that they hit short steps
            // too.
            fixture.machine.crash_after(random.usize(..if random.clone().bool() { 6 } else { 40 }));
            let succeeded = fixture.run(step);
            prop_assert_eq!(succeeded, cache.apply(step, &names));
            let crash = fixture.machine.take_crash();
            if let Some(crash) = &crash {
                let recovered = ImageFixture::from_content(&crash.after_kill);
                during.check(recovered, false, &format!("killed in step {number}"));
                let recovered = ImageFixture::from_content(&crash.after_power_loss);
                disk.check(recovered, true, &format!("power loss in step {number}"));
            }
            if succeeded {
                disk.mark_durable(step, &fixture);
            }
            if crash.is_none() {
                let crash = fixture.machine.crash_now();
                let recovered = ImageFixture::from_content(&crash.after_kill);
                cache.check(recovered, false, &format!("killed after step {number}"));
                let recovered = ImageFixture::from_content(&crash.after_power_loss);
                disk.check(recovered, true, &format!("power loss after step {number}"));
            }
        }
    }
}

#[test]
fn a_write_after_a_snapshot_waits_for_no_sync_and_takes_only_its_slices() {
    let mut fixture = ImageFixture::new(FORMATS[0], 0);
    fixture.run_all(&[ImageStep::Write(DriveRange(0, 2048), 1), ImageStep::Create(0)]);
    let (usage, (_, syncs)) = (fixture.image.disk_usage().unwrap(), fixture.machine.counts());
    for cluster in 0..4 {
        fixture.run_all(&[ImageStep::Write(DriveRange(512 * cluster + 11, 512 * cluster + 13), 2)]);
    }
    assert_eq!(fixture.machine.counts().1, syncs);
    // One page for each write, one for the log, and one for the file system's own metadata.
    assert!(fixture.image.disk_usage().unwrap() - usage <= 6 * 4096);
}

/// The log's fixed area has room for 32,768 slots, and each of these writes takes two slots.
#[test]
fn a_log_that_outgrows_its_clusters_continues_in_linked_clusters() {
    let mut fixture = ImageFixture::new(FORMATS[0], 0);
    fixture.run_all(&[ImageStep::Write(DriveRange(0, 2048), 1), ImageStep::Create(0)]);
    let (syncs, mut expected) = (fixture.machine.counts().1, vec![Some(1); 2048]);
    for (number, byte) in (0..22_000).zip((2..100).cycle()) {
        let lba = number * 7 % 64;
        write(&fixture.image, Extent::new(lba as u64, 1), byte).unwrap();
        expected[lba] = Some(byte);
    }
    assert_eq!(
        (fixture.machine.counts().1, fixture.image.metadata.lock().changes.log.clusters().len()),
        (syncs, 2)
    );
    assert_eq!(
        fill_bytes(&ImageFixture::from_content(&fixture.machine.crash_now().after_kill).image)
            .unwrap(),
        expected
    );
    fixture.run_all(&[ImageStep::Flush]);
    assert_eq!(
        fill_bytes(
            &ImageFixture::from_content(&fixture.machine.crash_now().after_power_loss).image
        )
        .unwrap(),
        expected
    );
}
