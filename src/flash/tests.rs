//! Tests of the flash model: write amplification, wear, and saving and loading.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::model::BlockState;
use super::{Flash, Geometry, PAGE_SIZE};
use crate::scsi::field::low32;

const CAPACITY: u64 = 1 << 30;
/// How many times the whole capacity can be written. The 400 GB model is rated for 41.3 PB of random writes
/// (SSD400S.B §4.5.5).
const RATED_FILLS: u64 = 41_300_000 / 400;

fn new_flash(capacity: u64) -> Flash {
    Flash::new(Geometry::new(capacity, capacity * RATED_FILLS), 1)
}

fn fill_in_order(flash: &mut Flash, capacity: u64) {
    (0..capacity).step_by(4096).for_each(|start| flash.write(start..start + 4096));
}

fn fill_at_random(flash: &mut Flash, capacity: u64, random: &mut Rng) {
    for _ in 0..capacity / 4096 {
        let start = random.u64(..capacity / 4096) * 4096;
        flash.write(start..start + 4096);
    }
}

fn amplification_of(flash: &mut Flash, work: impl FnOnce(&mut Flash)) -> f64 {
    let before = (flash.programmed_bytes(), flash.host_bytes());
    work(flash);
    (flash.programmed_bytes() - before.0) as f64 / (flash.host_bytes() - before.1) as f64
}

/// Checks that every mapped page is counted once, in a block that may hold data.
fn assert_consistent(flash: &mut Flash) {
    let reverse_map = flash.reverse_map.entries_mut().to_vec();
    let mut valid = vec![0; flash.blocks.len()];
    assert_eq!(flash.map.iter().count() as u64, flash.mapped_pages);
    for (logical, entry) in flash.map.iter() {
        assert_eq!(reverse_map[entry as usize - 1], logical);
        valid[((entry - 1) / flash.geometry.pages_per_block) as usize] += 1;
    }
    for (block, valid) in flash.blocks.iter().zip(valid) {
        assert_eq!(block.valid, valid);
        assert!(valid == 0 || matches!(block.state, BlockState::Open | BlockState::Full));
    }
}

#[test]
fn sequential_fills_amplify_nothing_and_random_ones_do() {
    let (capacity, mut random) = (256 << 20, Rng::with_seed(1));
    let mut flash = new_flash(capacity);
    let sequential =
        amplification_of(&mut flash, |flash| (0..5).for_each(|_| fill_in_order(flash, capacity)));
    assert!((1.0..1.02).contains(&sequential), "{sequential}");
    let scattered =
        amplification_of(&mut flash, |flash| fill_at_random(flash, capacity, &mut random));
    assert!(scattered > 2.5, "{scattered}");
    assert_consistent(&mut flash);
}

#[test]
fn rated_writes_use_up_the_endurance() {
    let (mut flash, mut random) = (new_flash(4 * CAPACITY), Rng::with_seed(1));
    fill_in_order(&mut flash, 4 * CAPACITY);
    fill_at_random(&mut flash, 4 * CAPACITY, &mut random);
    flash.set_wear(0);
    fill_at_random(&mut flash, 4 * CAPACITY, &mut random);
    flash.totals.erases *= RATED_FILLS;
    assert!((97..=103).contains(&flash.wear_percent()), "{}", flash.wear_percent());
}

#[test]
fn wear_levelling_moves_cold_data() {
    let capacity = 8 << 20;
    let mut flash = new_flash(capacity);
    fill_in_order(&mut flash, capacity);
    (0..20_000).for_each(|_| fill_in_order(&mut flash, capacity / 32));
    let good = flash.blocks.iter().filter(|block| block.state != BlockState::FactoryDefect);
    let erases: Vec<u32> = good.map(|block| block.erases).collect();
    let (least, most) = (erases.iter().min().unwrap(), erases.iter().max().unwrap());
    assert!(*most < least * 3 / 2, "from {least} to {most}");
}

#[test]
fn trimmed_pages_are_not_moved() {
    let (capacity, mut random) = (64 << 20, Rng::with_seed(1));
    let [full, trimmed] = [0, capacity / 2].map(|trim| {
        let mut flash = new_flash(capacity);
        fill_at_random(&mut flash, capacity, &mut random);
        fill_in_order(&mut flash, capacity);
        flash.trim(capacity - trim..capacity);
        amplification_of(&mut flash, |flash| {
            (0..4).for_each(|_| fill_at_random(flash, capacity / 2, &mut random))
        })
    });
    assert!(trimmed < full * 0.9, "{trimmed} against {full}");
}

#[test]
fn factory_defects_follow_from_the_seed() {
    let defects = |seed| Flash::new(Geometry::new(CAPACITY, CAPACITY), seed).primary_defects();
    assert!(!defects(1).is_empty() && defects(1) == defects(1) && defects(1) != defects(2));
}

#[test]
fn the_model_stays_consistent_through_random_operations_and_saves() {
    for (seed, capacity) in (0..).zip([1 << 20, 3 << 20, 40 << 20]) {
        let (mut flash, mut random) = (new_flash(capacity), Rng::with_seed(seed));
        let mut disk = BTreeMap::new();
        fill_in_order(&mut flash, capacity);
        for _ in 0..300 {
            let start = random.u64(..capacity);
            match random.u8(..20) {
                0 => flash.trim(start..random.u64(start..capacity)),
                1 => flash.set_reserve(random.u8(..=100)),
                2 => flash.set_wear(random.u8(..)),
                3..6 => flash.retire_block_at(start),
                6 if random.bool() => flash.erase_all(),
                7 => fill_at_random(&mut flash, capacity, &mut random),
                8 => {
                    disk.extend(flash.begin_save());
                    flash.on_saved();
                    let loaded =
                        Flash::load(flash.geometry, 1, disk.clone().into_iter().map(Ok)).unwrap();
                    assert!(
                        loaded.map.iter().eq(flash.map.iter()) && loaded.retired == flash.retired
                    );
                    assert!(
                        loaded
                            .blocks
                            .iter()
                            .map(|block| block.erases)
                            .eq(flash.blocks.iter().map(|block| block.erases))
                    );
                    assert_eq!(loaded.programmed_bytes(), flash.programmed_bytes());
                    if random.bool() {
                        flash = loaded;
                    }
                }
                // A save that fails.
                9 => drop(flash.begin_save()),
                _ => {
                    let end = random.u64(start..capacity) + 1;
                    flash.write(start..end);
                    let pages = low32(start.div_ceil(PAGE_SIZE))..low32(end / PAGE_SIZE);
                    assert!(pages.into_iter().all(|page| flash.map.get(page) != 0));
                }
            }
            assert_consistent(&mut flash);
        }
    }
}

#[test]
fn a_block_with_too_many_pages_is_refused_even_if_their_count_wraps() {
    for pages in [129, 256, 257] {
        let mut flash = new_flash(64 << 20);
        flash.write(0..PAGE_SIZE);
        (1..pages).for_each(|logical| *flash.map.entry(logical) = flash.map.get(0));
        assert!(Flash::load(flash.geometry, 1, flash.begin_save().map(Ok)).is_err(), "{pages}");
    }
}

#[test]
fn a_map_that_contradicts_itself_is_refused() {
    let mut flash = new_flash(1 << 20);
    flash.write(0..2 * PAGE_SIZE);
    for entry in [flash.map.get(0), u32::MAX] {
        *flash.map.entry(1) = entry;
        assert!(
            Flash::load(flash.geometry, 1, flash.begin_save().map(Ok))
                .and_then(Flash::verify)
                .is_err()
        );
    }
}

#[test]
fn a_save_has_only_the_leaves_that_have_changed() {
    let mut flash = new_flash(CAPACITY);
    fill_in_order(&mut flash, CAPACITY);
    assert!(flash.begin_save().count() > 100);
    flash.on_saved();
    flash.write(CAPACITY / 2..CAPACITY / 2 + PAGE_SIZE);
    // The summary, and one leaf of the map.
    assert_eq!(flash.begin_save().count(), 2);
}

#[test]
fn streams_keep_data_that_is_soon_rewritten_from_moving_the_rest() {
    const SMALL: u64 = 64 << 20;
    let [mixed, apart] = [0, 1].map(|hot_group| {
        let (mut flash, mut random) = (new_flash(SMALL), Rng::with_seed(1));
        let amplification = amplification_of(&mut flash, |flash| {
            for cold in (SMALL / 8..SMALL).step_by(8192).cycle().take(20_000) {
                flash.write_in(0, cold..cold + PAGE_SIZE);
                for hot in [(); 3].map(|()| random.u64(..SMALL / 8 / PAGE_SIZE) * PAGE_SIZE) {
                    flash.write_in(hot_group, hot..hot + PAGE_SIZE);
                }
            }
        });
        assert_consistent(&mut flash);
        amplification
    });
    assert!(apart < mixed, "{apart} with streams and {mixed} without");
}

#[test]
fn the_largest_drive_has_as_many_pages_as_one_of_512_gib_and_maps_its_last_byte() {
    let (capacity, small) = (1 << 46, Geometry::new(1 << 39, 1));
    let geometry = Geometry::new(capacity, u64::MAX);
    assert_eq!((small.page(), geometry.page(), geometry.blocks), (8192, 1 << 20, small.blocks));
    let mut flash = Flash::new(geometry, 1);
    flash.write(capacity - 1..capacity);
    flash.set_wear(255);
    let loaded = Flash::load(geometry, 1, flash.begin_save().map(Ok)).unwrap();
    assert_eq!((loaded.mapped_bytes(), loaded.wear_percent()), (1 << 20, 255));
}
