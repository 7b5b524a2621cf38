//! A disk that loses writes, or has no room for them.

use std::sync::atomic::{AtomicBool, Ordering};

use proptest::prelude::*;

use super::fixture::{Bench, FORMATS, Place, Step, fillings, steps, write};
use super::model::Model;
use crate::image::Contents;
use crate::image::file::simulation::Weather;
use crate::scsi::Extent;

const ALL: Place = Place(0, 2048);

fn weather() -> impl Strategy<Value = Weather> {
    let odds =
        |some: [f32; 2]| prop_oneof![2 => Just(0.0), 1 => prop::sample::select(some.to_vec())];
    (odds([0.05, 1.0]), odds([0.1, 0.5]), odds([0.1, 1.0]))
        .prop_map(|(losing, refusing, evicting)| Weather { losing, refusing, evicting })
}

proptest! {
    #![proptest_config(crate::seeded(96))]

    /// Any step may fail. One that works keeps its promise, and all works again once the disk does.
    #[test]
    fn nothing_relies_on_a_write_that_was_lost(
        format in prop::sample::select(&FORMATS[..]),
        steps in steps(),
        weathers in prop::collection::vec(weather(), 40),
        seed: u64,
    ) {
        let (mut bench, mut disk) = (Bench::new(format, seed), Model::new(format));
        for (number, (step, &weather)) in steps.iter().zip(&weathers).enumerate() {
            // A process that cannot open the image takes no further steps.
            let restarts = matches!(step, Step::Restart);
            bench.host.set_weather(if restarts { Weather::default() } else { weather });
            disk.begin(step, &bench.names());
            let worked = bench.take(step);
            prop_assert!(worked || !restarts);
            if worked {
                disk.settle(step, &bench);
            }
            disk.check(Bench::after(&bench.host.crash_now().powerless), true, &format!("after step {number}"));
        }
        bench.host.set_weather(Weather::default());
        // The first may be the one to hear of a loss.
        prop_assert!(bench.take(&Step::Flush) || bench.take(&Step::Flush));
        disk.settle(&Step::Flush, &bench);
        disk.check(Bench::after(&bench.host.crash_now().powerless), true, "at the end");
    }
}

/// Each writer has a block in every slice, and flushes each write as FUA does.
#[test]
fn of_several_writers_at_once_none_is_told_that_a_lost_write_is_safe() {
    const WRITERS: usize = 8;
    for seed in 0..12 {
        let mut bench = Bench::new(FORMATS[0], seed);
        bench.take_all(&[Step::Write(ALL, 1), Step::Create(0)]);
        bench.host.set_weather(Weather {
            losing: 0.03,
            refusing: 0.01,
            evicting: if seed % 2 == 0 { 0.0 } else { 0.3 },
        });
        let (image, done) = (&bench.image, AtomicBool::new(false));
        // Each block is written once, so it may be old unless its write was called safe.
        let writer = |first: usize| {
            let attempt = |lba: usize| {
                let since = image.losses();
                write(image, Extent::new(lba as u64, 1), 2)
                    .and_then(|()| image.flush(since))
                    .is_ok()
            };
            (first..2048).step_by(5 * WRITERS).map(|lba| (lba, attempt(lba))).collect::<Vec<_>>()
        };
        let attempts: Vec<(usize, bool)> = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    let _ = image.save(Contents::default());
                    let _ = image.create_snapshot("1", 0, Contents::default(), image.losses());
                    if image.delete_snapshot("1").is_ok() {
                        image.collect();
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

        let survivor = Bench::after(&bench.host.crash_now().powerless);
        for (lba, found) in fillings(&survivor.image).unwrap().into_iter().enumerate() {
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
        survivor.image.revert("0").unwrap();
        assert_eq!(fillings(&survivor.image).unwrap(), [Some(1); 2048]);
    }
}

/// The write goes to a page that is lost again without a word, and then the cache drops that page, or
/// someone else's attempt to mend it fails half-way.
#[test]
fn a_write_after_a_loss_is_safe_if_its_flush_says_so() {
    let calm = Weather::default();
    let weathers = [Weather { evicting: 0.5, ..calm }, Weather { refusing: 0.2, ..calm }];
    for (weather, is_shared) in
        weathers.into_iter().flat_map(|rates| [(rates, false), (rates, true)])
    {
        let is_called_safe = |&seed: &u64| {
            let mut bench = Bench::new(FORMATS[0], seed);
            if is_shared {
                bench.take_all(&[Step::Write(ALL, 1), Step::Create(0)]);
            }
            bench.host.set_weather(Weather { losing: 1.0, ..calm });
            assert!(bench.take(&Step::Write(Place(0, 1), 2)) && !bench.take(&Step::Flush));
            let since = bench.image.losses();
            bench.host.set_weather(weather);
            let is_written = bench.take(&Step::Write(Place(1, 2), 3));
            bench.take(&Step::Flush);
            bench.host.set_weather(calm);
            let is_safe = is_written && bench.image.flush(since).is_ok();
            let found = fillings(&Bench::after(&bench.host.crash_now().powerless).image).unwrap();
            assert!(!is_safe || found[1] == Some(3), "seed {seed} in {weather:?}, {is_shared}");
            is_safe
        };
        assert!((0..24).filter(is_called_safe).count() > 0, "{weather:?}");
    }
}

#[test]
fn the_first_write_after_the_disk_is_back_does_not_answer_for_the_last_before() {
    let mut bench = Bench::new(FORMATS[0], 0);
    bench.host.set_weather(Weather { losing: 1.0, ..Weather::default() });
    assert!(bench.take(&Step::Write(Place(0, 8), 1)) && !bench.take(&Step::Flush));
    let early = bench.image.losses();
    bench.take_all(&[Step::Write(Place(8, 200), 2)]);
    bench.host.set_weather(Weather::default());
    // The host has yet to report the loss of that write.
    bench.host.fail_syncs(&[0]);
    let late = bench.image.losses();
    bench.take_all(&[Step::Write(Place(200, 201), 3)]);
    assert!(bench.image.flush(late).is_ok() && bench.image.flush(early).is_err());
    let found = fillings(&Bench::after(&bench.host.crash_now().powerless).image).unwrap();
    assert_eq!([0, 8, 200].map(|lba| found[lba]), [1, 2, 3].map(Some));
}

#[test]
fn a_sync_that_failed_for_someone_else_fails_the_flush_of_an_earlier_write() {
    let mut bench = Bench::new(FORMATS[0], 0);
    let since = bench.image.losses();
    bench.take_all(&[Step::Write(Place(0, 72), 1)]);
    bench.host.fail_syncs(&[0]);
    assert!(!bench.take(&Step::Save(1)));
    assert_eq!(bench.image.metadata.lock().head.superblock.confirmed, 0);
    bench.take_all(&[Step::Flush]);
    assert_eq!(
        bench.image.metadata.lock().changes.log.position(),
        0,
        "the log is replaced by a commit"
    );
    assert!(bench.image.flush(since).is_err(), "a later sync that succeeds proves nothing");
}

/// Fails each sync of `step` in turn, with or without those that try to undo it, and goes on writing.
fn fail_each_sync_of(step: &Step) {
    let before = [Step::Write(ALL, 1), Step::Create(0), Step::Write(Place(0, 700), 2), Step::Flush];
    let after = [
        Step::Write(Place(600, 900), 3),
        Step::Flush,
        Step::Write(Place(0, 10), 4),
        Step::Create(2),
    ];
    for (first, count) in (0..6).flat_map(|first| [1, 4].map(|count| (first, count))) {
        let (mut bench, mut cache) = (Bench::new(FORMATS[0], 0), Model::new(FORMATS[0]));
        for step in &before {
            assert!(cache.end(step, &bench.names()) && bench.take(step));
        }
        let (names, what) =
            (bench.names(), format!("{count} syncs of {step:?} fail from {first} on"));
        bench.host.fail_syncs(&Vec::from_iter(first..first + count));
        if bench.take(step) {
            cache.end(step, &names);
        }
        bench.host.fail_syncs(&[]);
        for step in &after {
            assert!(cache.end(step, &bench.names()) && bench.take(step), "{what}: {step:?}");
            cache.check_current(&bench, &what);
            let crash = bench.host.crash_now();
            if !matches!(step, Step::Write(..)) {
                cache.check(Bench::after(&crash.powerless), false, &what);
            }
        }
    }
}

#[test]
fn a_change_that_fails_at_any_sync_has_not_happened() {
    for step in [Step::Revert(0), Step::Delete(0), Step::Create(1), Step::Erase(0), Step::Save(1)] {
        fail_each_sync_of(&step);
    }
}

#[test]
fn a_snapshot_that_is_tried_again_has_the_writes_that_failed_the_first() {
    let mut bench = Bench::new(FORMATS[0], 0);
    bench.take_all(&[Step::Write(ALL, 1), Step::Create(0)]);
    bench.host.set_weather(Weather { losing: 1.0, ..Weather::default() });
    bench.take_all(&[Step::Write(ALL, 2)]);
    assert!(!bench.take(&Step::Create(1)));
    bench.host.set_weather(Weather::default());
    bench.take_all(&[Step::Create(1)]);
    let mut survivor = Bench::after(&bench.host.crash_now().powerless);
    survivor.take_all(&[Step::Revert(1)]);
    assert_eq!(fillings(&survivor.image).unwrap(), [Some(2); 2048]);
}

#[test]
fn blocks_beside_a_lost_write_never_read_as_zeros() {
    let mut bench = Bench::new(FORMATS[0], 0);
    bench.take_all(&[Step::Write(ALL, 1), Step::Create(0)]);
    bench.host.set_weather(Weather { losing: 1.0, ..Weather::default() });
    bench.take_all(&[Step::Write(Place(3, 4), 2)]);
    assert!(!bench.take(&Step::Flush));
    bench.host.evict(0..u64::MAX);
    bench.host.set_weather(Weather::default());
    assert!(fillings(&bench.image).is_err());
    // The write tries to mend them first.
    bench.host.fail_syncs(&[0, 1]);
    assert!(!bench.take(&Step::Write(Place(4, 5), 3)));
    bench.take_all(&[Step::Flush]);
    assert_eq!(fillings(&bench.image).unwrap(), [Some(1); 2048]);
}

#[test]
fn the_next_process_does_not_believe_what_only_the_page_cache_has() {
    let mut bench = Bench::new(FORMATS[0], 0);
    bench.take_all(&[Step::Write(ALL, 1), Step::Flush]);
    bench.host.set_weather(Weather { losing: 1.0, ..Weather::default() });
    bench.take_all(&[Step::Write(ALL, 2)]);
    assert!(!bench.take(&Step::Flush));
    bench.image.release();
    bench.host.set_weather(Weather::default());
    bench.take_all(&[Step::Restart, Step::Create(0)]);
    let survivor = Bench::after(&bench.host.crash_now().powerless);
    assert_eq!(fillings(&survivor.image).unwrap(), fillings(&bench.image).unwrap());
}
