//! Tests on a disk that loses writes or is full.

use std::sync::atomic::{AtomicBool, Ordering};

use proptest::prelude::*;

use super::fixture::{DriveRange, FORMATS, ImageFixture, ImageStep, fill_bytes, steps, write};
use super::model::ReferenceModel;
use crate::image::StateUpdate;
use crate::image::file::simulation::FaultRates;
use crate::scsi::Extent;

const ALL: DriveRange = DriveRange(0, 2048);

fn fault_rates() -> impl Strategy<Value = FaultRates> {
    let probability =
        |some: [f32; 2]| prop_oneof![2 => Just(0.0), 1 => prop::sample::select(some.to_vec())];
    (probability([0.05, 1.0]), probability([0.1, 0.5]), probability([0.1, 1.0])).prop_map(
        |(writeback_error, no_space, eviction)| FaultRates { writeback_error, no_space, eviction },
    )
}

proptest! {
    #![proptest_config(crate::seeded(96))]

    /// Any step may fail. A step that succeeds keeps its guarantees, and flushes succeed again once the disk works.
    #[test]
    fn nothing_relies_on_a_write_that_was_lost(
        format in prop::sample::select(&FORMATS[..]),
        steps in steps(),
        rates_per_step in prop::collection::vec(fault_rates(), 40),
        seed: u64,
    ) {
        let (mut fixture, mut disk) = (ImageFixture::new(format, seed), ReferenceModel::new(format));
        for (number, (step, &rates)) in steps.iter().zip(&rates_per_step).enumerate() {
            // A process that cannot open the image takes no further steps.
            let restarts = matches!(step, ImageStep::Restart);
            fixture.machine.set_fault_rates(if restarts { FaultRates::default() } else { rates });
            disk.allow_partial(step, &fixture.snapshot_names());
            let succeeded = fixture.run(step);
            prop_assert!(succeeded || !restarts);
            if succeeded {
                disk.mark_durable(step, &fixture);
            }
            let recovered = ImageFixture::from_content(&fixture.machine.crash_now().after_power_loss);
            disk.check(recovered, true, &format!("after step {number}"));
        }
        fixture.machine.set_fault_rates(FaultRates::default());
        // The first flush may still receive an earlier write-back error.
        prop_assert!(fixture.run(&ImageStep::Flush) || fixture.run(&ImageStep::Flush));
        disk.mark_durable(&ImageStep::Flush, &fixture);
        disk.check(ImageFixture::from_content(&fixture.machine.crash_now().after_power_loss), true, "at the end");
    }
}

/// Each writer has a block in every slice, and flushes each write as FUA does.
#[test]
fn no_concurrent_writer_gets_a_successful_flush_for_a_lost_write() {
    const WRITERS: usize = 8;
    for seed in 0..12 {
        let mut fixture = ImageFixture::new(FORMATS[0], seed);
        fixture.run_all(&[ImageStep::Write(ALL, 1), ImageStep::Create(0)]);
        fixture.machine.set_fault_rates(FaultRates {
            writeback_error: 0.03,
            no_space: 0.01,
            eviction: if seed % 2 == 0 { 0.0 } else { 0.3 },
        });
        let (image, done) = (&fixture.image, AtomicBool::new(false));
        // Each block is written once, so the block may have its old data unless its flush succeeded.
        let writer = |first: usize| {
            let attempt = |lba: usize| {
                let since = image.error_sequence();
                write(image, Extent::new(lba as u64, 1), 2)
                    .and_then(|()| image.flush(since))
                    .is_ok()
            };
            (first..2048).step_by(5 * WRITERS).map(|lba| (lba, attempt(lba))).collect::<Vec<_>>()
        };
        let attempts: Vec<(usize, bool)> = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    let _ = image.save(StateUpdate::default());
                    let _ = image.create_snapshot(
                        "1",
                        0,
                        StateUpdate::default(),
                        image.error_sequence(),
                    );
                    if image.delete_snapshot("1").is_ok() {
                        image.reclaim_space();
                        image.shrink();
                    }
                    std::thread::sleep(std::time::Duration::from_millis(1));
                }
            });
            let writers: Vec<_> =
                (0..WRITERS).map(|first| scope.spawn(move || writer(first))).collect();
            let attempts: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
            done.store(true, Ordering::Relaxed);
            attempts.into_iter().flat_map(Result::unwrap).collect()
        });
        assert!(
            [true, false].map(|safe| attempts.iter().any(|attempt| attempt.1 == safe)) == [true; 2]
        );

        let recovered = ImageFixture::from_content(&fixture.machine.crash_now().after_power_loss);
        for (lba, found) in fill_bytes(&recovered.image).unwrap().into_iter().enumerate() {
            let allowed: &[u8] = match attempts.iter().find(|(written, _)| *written == lba) {
                Some((_, true)) => &[2],
                Some((_, false)) => &[1, 2],
                None => &[1],
            };
            assert!(
                found.is_some_and(|byte| allowed.contains(&byte)),
                "seed {seed}: {lba} holds {found:?}"
            );
        }
        recovered.image.revert("0").unwrap();
        assert_eq!(fill_bytes(&recovered.image).unwrap(), [Some(1); 2048]);
    }
}

/// The write goes to a page that would be lost again without an error. Then the page cache drops that page, or
/// another caller's repair fails part of the way.
#[test]
fn a_write_after_a_writeback_error_is_durable_if_its_flush_succeeds() {
    let no_faults = FaultRates::default();
    let cases =
        [FaultRates { eviction: 0.5, ..no_faults }, FaultRates { no_space: 0.2, ..no_faults }];
    for (rates, is_shared) in cases.into_iter().flat_map(|rates| [(rates, false), (rates, true)]) {
        let is_flushed = |&seed: &u64| {
            let mut fixture = ImageFixture::new(FORMATS[0], seed);
            if is_shared {
                fixture.run_all(&[ImageStep::Write(ALL, 1), ImageStep::Create(0)]);
            }
            fixture.machine.set_fault_rates(FaultRates { writeback_error: 1.0, ..no_faults });
            assert!(
                fixture.run(&ImageStep::Write(DriveRange(0, 1), 2))
                    && !fixture.run(&ImageStep::Flush)
            );
            let since = fixture.image.error_sequence();
            fixture.machine.set_fault_rates(rates);
            let is_written = fixture.run(&ImageStep::Write(DriveRange(1, 2), 3));
            fixture.run(&ImageStep::Flush);
            fixture.machine.set_fault_rates(no_faults);
            let is_safe = is_written && fixture.image.flush(since).is_ok();
            let found = fill_bytes(
                &ImageFixture::from_content(&fixture.machine.crash_now().after_power_loss).image,
            )
            .unwrap();
            assert!(!is_safe || found[1] == Some(3), "seed {seed} in {rates:?}, {is_shared}");
            is_safe
        };
        assert!((0..24).filter(is_flushed).count() > 0, "{rates:?}");
    }
}

#[test]
fn the_error_of_an_earlier_write_does_not_fail_the_flush_of_a_later_write() {
    let mut fixture = ImageFixture::new(FORMATS[0], 0);
    fixture.machine.set_fault_rates(FaultRates { writeback_error: 1.0, ..FaultRates::default() });
    assert!(fixture.run(&ImageStep::Write(DriveRange(0, 8), 1)) && !fixture.run(&ImageStep::Flush));
    let early = fixture.image.error_sequence();
    fixture.run_all(&[ImageStep::Write(DriveRange(8, 200), 2)]);
    fixture.machine.set_fault_rates(FaultRates::default());
    // The host machine has not yet reported that it lost the previous write.
    fixture.machine.fail_syncs(&[0]);
    let late = fixture.image.error_sequence();
    fixture.run_all(&[ImageStep::Write(DriveRange(200, 201), 3)]);
    assert!(fixture.image.flush(late).is_ok() && fixture.image.flush(early).is_err());
    let found = fill_bytes(
        &ImageFixture::from_content(&fixture.machine.crash_now().after_power_loss).image,
    )
    .unwrap();
    assert_eq!([0, 8, 200].map(|lba| found[lba]), [1, 2, 3].map(Some));
}

#[test]
fn a_sync_that_failed_for_another_caller_fails_the_flush_of_an_earlier_write() {
    let mut fixture = ImageFixture::new(FORMATS[0], 0);
    let since = fixture.image.error_sequence();
    fixture.run_all(&[ImageStep::Write(DriveRange(0, 72), 1)]);
    fixture.machine.fail_syncs(&[0]);
    assert!(!fixture.run(&ImageStep::Save(1)));
    assert_eq!(fixture.image.metadata.lock().head.superblock.confirmed, 0);
    fixture.run_all(&[ImageStep::Flush]);
    assert_eq!(
        fixture.image.metadata.lock().changes.log.position(),
        0,
        "the log is replaced by a commit"
    );
    assert!(fixture.image.flush(since).is_err(), "a later sync that succeeds proves nothing");
}

/// Makes each sync of `step` fail in turn, with and without the syncs that try to undo the step. Then continues
/// writing.
fn fail_each_sync_of(step: &ImageStep) {
    let before = [
        ImageStep::Write(ALL, 1),
        ImageStep::Create(0),
        ImageStep::Write(DriveRange(0, 700), 2),
        ImageStep::Flush,
    ];
    let after = [
        ImageStep::Write(DriveRange(600, 900), 3),
        ImageStep::Flush,
        ImageStep::Write(DriveRange(0, 10), 4),
        ImageStep::Create(2),
    ];
    for (first, count) in (0..6).flat_map(|first| [1, 4].map(|count| (first, count))) {
        let (mut fixture, mut cache) =
            (ImageFixture::new(FORMATS[0], 0), ReferenceModel::new(FORMATS[0]));
        for step in &before {
            assert!(cache.apply(step, &fixture.snapshot_names()) && fixture.run(step));
        }
        let (names, context) =
            (fixture.snapshot_names(), format!("{count} syncs of {step:?} fail from {first} on"));
        fixture.machine.fail_syncs(&Vec::from_iter(first..first + count));
        if fixture.run(step) {
            cache.apply(step, &names);
        }
        fixture.machine.fail_syncs(&[]);
        for step in &after {
            assert!(
                cache.apply(step, &fixture.snapshot_names()) && fixture.run(step),
                "{context}: {step:?}"
            );
            cache.check_current(&fixture, &context);
            let crash = fixture.machine.crash_now();
            if !matches!(step, ImageStep::Write(..)) {
                cache.check(ImageFixture::from_content(&crash.after_power_loss), false, &context);
            }
        }
    }
}

#[test]
fn a_change_that_fails_at_any_sync_has_no_effect() {
    for step in [
        ImageStep::Revert(0),
        ImageStep::Delete(0),
        ImageStep::Create(1),
        ImageStep::Erase(0),
        ImageStep::Save(1),
    ] {
        fail_each_sync_of(&step);
    }
}

#[test]
fn a_retried_snapshot_has_the_writes_that_made_the_first_attempt_fail() {
    let mut fixture = ImageFixture::new(FORMATS[0], 0);
    fixture.run_all(&[ImageStep::Write(ALL, 1), ImageStep::Create(0)]);
    fixture.machine.set_fault_rates(FaultRates { writeback_error: 1.0, ..FaultRates::default() });
    fixture.run_all(&[ImageStep::Write(ALL, 2)]);
    assert!(!fixture.run(&ImageStep::Create(1)));
    fixture.machine.set_fault_rates(FaultRates::default());
    fixture.run_all(&[ImageStep::Create(1)]);
    let mut recovered = ImageFixture::from_content(&fixture.machine.crash_now().after_power_loss);
    recovered.run_all(&[ImageStep::Revert(1)]);
    assert_eq!(fill_bytes(&recovered.image).unwrap(), [Some(2); 2048]);
}

#[test]
fn blocks_beside_a_lost_write_never_read_as_zeros() {
    let mut fixture = ImageFixture::new(FORMATS[0], 0);
    fixture.run_all(&[ImageStep::Write(ALL, 1), ImageStep::Create(0)]);
    fixture.machine.set_fault_rates(FaultRates { writeback_error: 1.0, ..FaultRates::default() });
    fixture.run_all(&[ImageStep::Write(DriveRange(3, 4), 2)]);
    assert!(!fixture.run(&ImageStep::Flush));
    fixture.machine.evict(0..u64::MAX);
    fixture.machine.set_fault_rates(FaultRates::default());
    assert!(fill_bytes(&fixture.image).is_err());
    // The write first attempts a repair, which these failures prevent.
    fixture.machine.fail_syncs(&[0, 1]);
    assert!(!fixture.run(&ImageStep::Write(DriveRange(4, 5), 3)));
    fixture.run_all(&[ImageStep::Flush]);
    assert_eq!(fill_bytes(&fixture.image).unwrap(), [Some(1); 2048]);
}

#[test]
fn the_next_process_does_not_trust_data_that_is_only_in_the_page_cache() {
    let mut fixture = ImageFixture::new(FORMATS[0], 0);
    fixture.run_all(&[ImageStep::Write(ALL, 1), ImageStep::Flush]);
    fixture.machine.set_fault_rates(FaultRates { writeback_error: 1.0, ..FaultRates::default() });
    fixture.run_all(&[ImageStep::Write(ALL, 2)]);
    assert!(!fixture.run(&ImageStep::Flush));
    fixture.image.close();
    fixture.machine.set_fault_rates(FaultRates::default());
    fixture.run_all(&[ImageStep::Restart, ImageStep::Create(0)]);
    let recovered = ImageFixture::from_content(&fixture.machine.crash_now().after_power_loss);
    assert_eq!(fill_bytes(&recovered.image).unwrap(), fill_bytes(&fixture.image).unwrap());
}
