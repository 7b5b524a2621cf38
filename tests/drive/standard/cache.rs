//! The volatile write cache.

use sassd::{Function, Port, Protection, Supply};

use super::{standard_with, unmap};
use crate::cdb::{SYNCHRONIZE_CACHE, block10, block16};
use crate::rig::{Expect, Host, Rig};
use crate::states::bench::*;

/// So many that no seed loses all of them or none.
const WRITES: u32 = 64;
const FUA: u8 = 0x08;

fn enable_cache(host: Host, enabled: bool) {
    host.select(0x08, 0, false, |page| page[2] = page[2] & !0x04 | u8::from(enabled) << 2).good();
}

fn write_all(host: Host, byte: u8) {
    (0..WRITES).for_each(|lba| drop(host.execute(write(lba, byte)).good()));
}

/// A host that has old data on the medium, and the cache on.
fn caching(rig: &Rig) -> Host<'_> {
    let host = rig.host(0, Port::A);
    write_all(host, 1);
    enable_cache(host, true);
    host
}

/// What the blocks hold after a power failure.
fn survivors(host: Host) -> Vec<u8> {
    host.drive.power(Supply::Cycle).unwrap();
    host.attentions();
    (0..WRITES).map(|lba| host.byte_at(lba)).collect()
}

fn kinds(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.sort_unstable();
    bytes.dedup();
    bytes
}

#[test]
fn it_is_off_by_default() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    assert_eq!(host.mode_page(0x08, 0)[2] & 0x04, 0);
    write_all(host, 2);
    assert_eq!(kinds(survivors(host)), [2]);
}

#[test]
fn the_ssd400s_loses_nothing_whatever_wce_says() {
    let rig = Rig::new();
    let host = caching(&rig);
    write_all(host, 2);
    assert_eq!(kinds(survivors(host)), [2]);
}

#[test]
fn a_power_failure_loses_the_writes_that_the_seed_picks() {
    let run = |seed| {
        let rig = standard_with(|_, open| open.seed = seed);
        let host = caching(&rig);
        write_all(host, 2);
        assert!((0..WRITES).all(|lba| host.byte_at(lba) == 2));
        let after = survivors(host);
        assert_eq!(survivors(rig.restart().host(0, Port::A)), after);
        after
    };
    assert_eq!(kinds(run(1)), [1, 2]);
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn whatever_flushes_keeps_every_earlier_write() {
    let flushes: [fn(Host); 11] = [
        |host| drop(host.command(&SYNCHRONIZE_CACHE).good()),
        |host| drop(host.command(&block16(0x91, 0, 0, 0)).good()),
        |host| drop(host.command(&block10(0x35, 0x02, 0, 0)).good()),
        |host| drop(host.receive(&block10(0x28, FUA, 0, 64), 64 * 512).good()),
        |host| drop(host.command(&block10(0x2f, 0, 0, 64)).good()),
        |host| drop(host.command(&STOP).good()),
        |host| drop(host.command(&[0x1b, 0, 0, 0, 0x30, 0]).good()),
        |host| enable_cache(host, false),
        |host| host.set_control(4, 0x08),
        // The saved page, to which this goes back, has the cache off.
        |host| host.complete(Function::LogicalUnitReset),
        |host| {
            host.set_power_timers([None, None, None, None, Some(0)]);
            host.drive.advance_clock(2 * MINUTE).unwrap();
        },
    ];
    let rig = Rig::standard();
    for (index, flush) in flushes.into_iter().enumerate() {
        let host = caching(&rig);
        write_all(host, 2);
        flush(host);
        assert_eq!(kinds(survivors(host)), [2], "case {index}");
    }
}

#[test]
fn neither_time_nor_a_stop_with_no_flush_makes_a_write_safe() {
    let rig = Rig::standard();
    let host = caching(&rig);
    write_all(host, 2);
    rig.advance(60 * MINUTE);
    host.command(&[0x1b, 0, 0, 0, 0x04, 0]).good();
    assert_eq!(kinds(survivors(host)), [1, 2]);
}

#[test]
fn closing_the_drive_loses_nothing() {
    let rig = Rig::standard();
    write_all(caching(&rig), 2);
    assert_eq!(kinds(survivors(rig.restart().host(0, Port::A))), [2]);
}

#[test]
fn a_block_goes_back_no_further_than_the_last_flush() {
    for protection in [Protection::Type0, Protection::Type1] {
        let rig = standard_with(|create, _| create.protection = protection);
        let host = caching(&rig);
        write_all(host, 2);
        host.command(&SYNCHRONIZE_CACHE).good();
        write_all(host, 3);
        write_all(host, 4);
        assert_eq!(kinds(survivors(host)), [2, 3, 4]);
        // VERIFY checks the protection information that came back with the data.
        host.command(&block10(0x2f, 0, 0, 64)).good();
    }
}

#[test]
fn a_lost_write_does_not_undo_a_later_one_that_is_safe() {
    let rig = Rig::standard();
    let host = caching(&rig);
    for lba in (0..WRITES).step_by(4) {
        host.write(lba, &[2; 2048]).good();
        host.send(&block10(0x2a, FUA, lba, 1), &[3; 512]).good();
        host.send(&block10(0x2e, 0, lba + 1, 1), &[4; 512]).good();
        unmap(host, &[(u64::from(lba) + 2, 1)]).good();
    }
    let after = survivors(host);
    assert!(after.chunks(4).all(|blocks| blocks[..3] == [3, 4, 0]), "{after:?}");
    assert_eq!(kinds(after.into_iter().skip(3).step_by(4).collect()), [1, 2]);
}

#[test]
fn the_other_commands_that_write_go_through_the_cache_too() {
    let commands: [(u8, Vec<u8>); 3] =
        [(0x93, vec![3; 512]), (0x8b, vec![2; 512]), (0x89, [[1; 512], [3; 512]].concat())];
    let rig = Rig::standard();
    for (opcode, data) in commands {
        let host = caching(&rig);
        for lba in 0..WRITES {
            host.send(&block16(opcode, 0, lba.into(), 1), &data).good();
        }
        assert_eq!(kinds(survivors(host)), [1, 3], "{opcode:02x}h");
    }
}
