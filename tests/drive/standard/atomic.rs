//! COMPARE AND WRITE and ORWRITE.

use std::thread;

use sassd::{Extent, Port, Protection, Response};

use super::{standard_with, vpd_page};
use crate::cdb::{block10, block16, guard, pattern};
use crate::rig::{BLOCKS, Expect, Host, Rig};
use crate::states::bench::*;

const RACERS: u8 = 4;

fn compare_and_write(host: Host, lba: u64, old: &[u8], new: &[u8]) -> Response {
    let blocks = (old.len() / 512).try_into().unwrap();
    host.send(&block16(0x89, 0, lba, blocks), &[old, new].concat())
}

fn or_write(host: Host, lba: u64, data: &[u8]) -> Response {
    host.send(&block16(0x8b, 0, lba, (data.len() / 512).try_into().unwrap()), data)
}

/// Runs `racer` on a thread for each of several nexuses.
fn race(rig: &Rig, racer: impl Fn(Host) + Sync) {
    let hosts = (0..RACERS).map(|host| rig.host(host, [Port::A, Port::B][usize::from(host % 2)]));
    thread::scope(|scope| {
        for host in hosts {
            let racer = &racer;
            scope.spawn(move || racer(host));
        }
    });
}

#[test]
fn compare_and_write_writes_only_over_what_it_expects() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    let len = usize::from(vpd_page(host, 0xb0)[5]) * 512;
    let (first, second) = (pattern(1, len), pattern(2, len));
    compare_and_write(host, 3, &vec![0; len], &first).good();

    let mut wrong = first.clone();
    wrong[1234] ^= 1;
    let sense = compare_and_write(host, 3, &wrong, &second).check(0xe, 0x1d, 0x00);
    // INFORMATION is the offset of the first byte that differs.
    assert_eq!((sense[0], number(&sense[3..7])), (0xf0, 1234));
    assert!(host.read(3, (len / 512).try_into().unwrap()).good() == first);
}

#[test]
fn a_bad_compare_and_write_writes_nothing() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    compare_and_write(host, 0, &[], &[]).good();
    compare_and_write(host, u64::from(BLOCKS) - 1, &[0; 1024], &[1; 1024]).check(0x5, 0x21, 0x00);
    compare_and_write(host, 0, &[0; 512], &[]).check(0x5, 0x24, 0x00);
    compare_and_write(host, 0, &[0; 512], &[1; 1024]).check(0x5, 0x24, 0x00);
    rig.drive.add_bad_blocks(Extent::new(1, 1), false).unwrap();
    compare_and_write(host, 0, &[0; 1024], &[1; 1024]).check(0x3, 0x11, 0x00);
    or_write(host, 0, &[1; 1024]).check(0x3, 0x11, 0x00);
    assert_eq!(host.byte_at(0), 0);
}

#[test]
fn orwrite_adds_its_bits_and_renews_the_guard() {
    let rig = standard_with(|create, _| create.protection = Protection::Type1);
    let host = rig.host(0, Port::A);
    host.write(8, &[0x0c; 512]).good();
    or_write(host, 8, &[0x06; 1024]).good();
    assert_eq!([host.byte_at(8), host.byte_at(9)], [0x0e, 0x06]);
    let record = host.receive(&block10(0x28, 0x20, 8, 1), 520).good();
    assert_eq!(record[512..514], guard(&[0x0e; 512]).to_be_bytes());
}

#[test]
fn racing_hosts_lose_no_increment_of_a_counter() {
    const INCREMENTS: u64 = 100;
    let rig = standard_with(|_, open| open.simulated_clock = false);
    // The counter fills 16 blocks, so that a read could see half of a write.
    let blocks = |count: u64| count.to_be_bytes().repeat(16 * 64);
    race(&rig, |host| {
        let mut left = INCREMENTS;
        while left > 0 {
            let seen = host.read(0, 16).good();
            let count = number(&seen[..8]);
            assert!(seen == blocks(count), "the read is torn");
            match compare_and_write(host, 0, &seen, &blocks(count + 1)) {
                won if won.is_good() => left -= 1,
                lost => drop(lost.check(0xe, 0x1d, 0x00)),
            }
        }
    });
    assert!(rig.host(0, Port::A).read(0, 16).good() == blocks(INCREMENTS * u64::from(RACERS)));
}

#[test]
fn racing_hosts_lose_no_bit_of_a_bitmap() {
    let rig = standard_with(|_, open| open.simulated_clock = false);
    race(&rig, |host| {
        for byte in 0..256 {
            let mut bitmap = [0; 4096];
            bitmap[byte * 16] = 1 << host.nexus.host();
            or_write(host, 0, &bitmap).good();
        }
    });
    let bitmap = rig.host(0, Port::A).read(0, 8).good();
    assert!(bitmap.iter().step_by(16).all(|&byte| byte == (1 << RACERS) - 1));
}

#[test]
fn a_plain_write_never_falls_between_the_compare_and_the_write() {
    let rig = standard_with(|_, open| open.simulated_clock = false);
    let [a, b, _] = three_hosts(&rig);
    let [zeros, ones, twos] = [0, 1, 2].map(|byte| vec![byte; 64 * 512]);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for _ in 0..500 {
                b.write(0, &zeros).good();
                thread::yield_now();
                b.write(0, &twos).good();
                thread::yield_now();
                assert!(b.read(0, 64).good() == twos, "ones have replaced what was not zeros");
            }
        });
        while !writer.is_finished() {
            compare_and_write(a, 0, &zeros, &ones);
        }
    });
}

#[test]
fn an_atomic_write_has_the_limits_of_the_block_limits_page() {
    for (block_size, most) in [(512, 256), (520, 256), (4096, 32)] {
        let rig = super::standard_with(|create, _| {
            (create.block_size, create.protection) = (Some(block_size), sassd::Protection::Type1)
        });
        let host = rig.host(0, Port::A);
        let limits = super::vpd_page(host, 0xb0);
        assert_eq!((number(&limits[44..48]), &limits[48..]), (most.into(), &[0; 16][..]));
        let data = crate::cdb::pattern(1, (most as usize + 1) * usize::from(block_size));
        // One block too many, and an atomic boundary.
        for (length, pointer) in [(most + 1, 12), (0x1_0001, 10)] {
            assert_eq!(
                host.send(&block16(0x9c, 0, 400, length), &data).check(0x5, 0x24, 0x00)[17],
                pointer
            );
        }
        let fitting = &data[usize::from(block_size)..];
        host.send(&block16(0x9c, 0, 440, most), fitting).good();
        let rig = rig.restart();
        assert!(
            rig.host(0, Port::A).receive(&block16(0x88, 0, 440, most), fitting.len()).good()
                == fitting
        );
    }
}

#[test]
fn an_atomic_write_that_fails_has_changed_no_block() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    rig.spoil(3, 1);
    // AWRE.
    host.select(0x01, 0, false, |page| page[2] = 0).good();
    host.send(&block16(0x9c, 0, 0, 8), &[1; 4096]).check(0x3, 0x0c, 0x00);
    assert_eq!([0, 7].map(|lba| host.byte_at(lba)), [0, 0]);
}
