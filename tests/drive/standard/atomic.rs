//! COMPARE AND WRITE, ORWRITE and WRITE ATOMIC.

use std::thread;

use sassd::{Extent, Port, Protection, Response};

use super::{standard_with_options, vpd_page};
use crate::cdb::{block10, block16, guard_crc, random_bytes};
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

const THREADS: u8 = 4;

fn compare_and_write(initiator: Initiator, lba: u64, old: &[u8], new: &[u8]) -> Response {
    let blocks = (old.len() / 512).try_into().unwrap();
    initiator.send(&block16(0x89, 0, lba, blocks), &[old, new].concat())
}

fn or_write(initiator: Initiator, lba: u64, data: &[u8]) -> Response {
    initiator.send(&block16(0x8b, 0, lba, (data.len() / 512).try_into().unwrap()), data)
}

/// Runs `task` on a thread for each of several nexuses.
fn run_in_parallel(fixture: &DriveFixture, task: impl Fn(Initiator) + Sync) {
    let initiators = (0..THREADS).map(|host_number| {
        fixture.initiator(host_number, [Port::A, Port::B][usize::from(host_number % 2)])
    });
    thread::scope(|scope| {
        for initiator in initiators {
            let task = &task;
            scope.spawn(move || task(initiator));
        }
    });
}

#[test]
fn compare_and_write_writes_only_if_the_comparison_matches() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let len = usize::from(vpd_page(initiator, 0xb0)[5]) * 512;
    let (first, second) = (random_bytes(1, len), random_bytes(2, len));
    compare_and_write(initiator, 3, &vec![0; len], &first).expect_good();

    let mut wrong = first.clone();
    wrong[1234] ^= 1;
    let sense = compare_and_write(initiator, 3, &wrong, &second).expect_sense(0xe, 0x1d, 0x00);
    // INFORMATION is the offset of the first byte that differs.
    assert_eq!((sense[0], be_uint(&sense[3..7])), (0xf0, 1234));
    assert!(initiator.read(3, (len / 512).try_into().unwrap()).expect_good() == first);
}

#[test]
fn a_bad_compare_and_write_writes_nothing() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    compare_and_write(initiator, 0, &[], &[]).expect_good();
    compare_and_write(initiator, u64::from(BLOCKS) - 1, &[0; 1024], &[1; 1024])
        .expect_sense(0x5, 0x21, 0x00);
    compare_and_write(initiator, 0, &[0; 512], &[]).expect_sense(0x5, 0x24, 0x00);
    compare_and_write(initiator, 0, &[0; 512], &[1; 1024]).expect_sense(0x5, 0x24, 0x00);
    fixture.drive.add_bad_blocks(Extent::new(1, 1), false).unwrap();
    compare_and_write(initiator, 0, &[0; 1024], &[1; 1024]).expect_sense(0x3, 0x11, 0x00);
    or_write(initiator, 0, &[1; 1024]).expect_sense(0x3, 0x11, 0x00);
    assert_eq!(initiator.byte_at(0), 0);
}

#[test]
fn orwrite_ors_the_data_and_updates_the_guard() {
    let fixture = standard_with_options(|create, _| create.protection = Protection::Type1);
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(8, &[0x0c; 512]).expect_good();
    or_write(initiator, 8, &[0x06; 1024]).expect_good();
    assert_eq!([initiator.byte_at(8), initiator.byte_at(9)], [0x0e, 0x06]);
    let record = initiator.receive(&block10(0x28, 0x20, 8, 1), 520).expect_good();
    assert_eq!(record[512..514], guard_crc(&[0x0e; 512]).to_be_bytes());
}

#[test]
fn concurrent_compare_and_writes_lose_no_increment_of_a_counter() {
    const INCREMENTS: u64 = 100;
    let fixture = standard_with_options(|_, open| open.simulated_clock = false);
    // The counter fills 16 blocks, so that a read could see half of a write.
    let blocks = |count: u64| count.to_be_bytes().repeat(16 * 64);
    run_in_parallel(&fixture, |initiator| {
        let mut left = INCREMENTS;
        while left > 0 {
            let seen = initiator.read(0, 16).expect_good();
            let count = be_uint(&seen[..8]);
            assert!(seen == blocks(count), "the read is torn");
            match compare_and_write(initiator, 0, &seen, &blocks(count + 1)) {
                won if won.is_good() => left -= 1,
                lost => drop(lost.expect_sense(0xe, 0x1d, 0x00)),
            }
        }
    });
    assert!(
        fixture.initiator(0, Port::A).read(0, 16).expect_good()
            == blocks(INCREMENTS * u64::from(THREADS))
    );
}

#[test]
fn concurrent_orwrites_lose_no_bit_of_a_bitmap() {
    let fixture = standard_with_options(|_, open| open.simulated_clock = false);
    run_in_parallel(&fixture, |initiator| {
        for byte in 0..256 {
            let mut bitmap = [0; 4096];
            bitmap[byte * 16] = 1 << initiator.nexus.host();
            or_write(initiator, 0, &bitmap).expect_good();
        }
    });
    let bitmap = fixture.initiator(0, Port::A).read(0, 8).expect_good();
    assert!(bitmap.iter().step_by(16).all(|&byte| byte == (1 << THREADS) - 1));
}

#[test]
fn a_plain_write_never_falls_between_the_compare_and_the_write() {
    let fixture = standard_with_options(|_, open| open.simulated_clock = false);
    let [a, b, _] = three_initiators(&fixture);
    let [zeros, ones, twos] = [0, 1, 2].map(|byte| vec![byte; 64 * 512]);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for _ in 0..500 {
                b.write(0, &zeros).expect_good();
                thread::yield_now();
                b.write(0, &twos).expect_good();
                thread::yield_now();
                assert!(
                    b.read(0, 64).expect_good() == twos,
                    "ones have replaced what was not zeros"
                );
            }
        });
        while !writer.is_finished() {
            compare_and_write(a, 0, &zeros, &ones);
        }
    });
}

#[test]
fn an_atomic_write_has_the_limits_of_the_block_limits_page() {
    for (block_size, max_blocks) in [(512, 256), (520, 256), (4096, 32)] {
        let fixture = super::standard_with_options(|create, _| {
            (create.block_size, create.protection) = (Some(block_size), sassd::Protection::Type1)
        });
        let initiator = fixture.initiator(0, Port::A);
        let limits = super::vpd_page(initiator, 0xb0);
        assert_eq!((be_uint(&limits[44..48]), &limits[48..]), (max_blocks.into(), &[0; 16][..]));
        let data = crate::cdb::random_bytes(1, (max_blocks as usize + 1) * usize::from(block_size));
        // One block too many, and an atomic boundary.
        for (length, pointer) in [(max_blocks + 1, 12), (0x1_0001, 10)] {
            assert_eq!(
                initiator.send(&block16(0x9c, 0, 400, length), &data).expect_sense(0x5, 0x24, 0x00)
                    [17],
                pointer
            );
        }
        let fitting = &data[usize::from(block_size)..];
        initiator.send(&block16(0x9c, 0, 440, max_blocks), fitting).expect_good();
        let fixture = fixture.restart();
        assert!(
            fixture
                .initiator(0, Port::A)
                .receive(&block16(0x88, 0, 440, max_blocks), fitting.len())
                .expect_good()
                == fitting
        );
    }
}

#[test]
fn an_atomic_write_that_fails_has_changed_no_block() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    fixture.add_unrecoverable_blocks(3, 1);
    // Clear AWRE, so that the write fails at the bad block.
    initiator.edit_mode_page(0x01, 0, false, |page| page[2] = 0).expect_good();
    initiator.send(&block16(0x9c, 0, 0, 8), &[1; 4096]).expect_sense(0x3, 0x0c, 0x00);
    assert_eq!([0, 7].map(|lba| initiator.byte_at(lba)), [0, 0]);
}
