//! The volatile write cache.

use sassd::{Function, Port, Protection, Supply};

use super::{standard_with_options, unmap};
use crate::cdb::{SYNCHRONIZE_CACHE, block10, block16};
use crate::fixture::{DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

/// With this many writes, a power failure loses some but not all of them, whatever the seed.
const WRITES: u32 = 64;
const FUA: u8 = 0x08;

fn enable_cache(initiator: Initiator, enabled: bool) {
    initiator
        .edit_mode_page(0x08, 0, false, |page| page[2] = page[2] & !0x04 | u8::from(enabled) << 2)
        .expect_good();
}

/// Fills the test blocks, which are the first `WRITES` blocks, with `byte`. Each block gets its own command.
fn write_all(initiator: Initiator, byte: u8) {
    (0..WRITES).for_each(|lba| drop(initiator.execute(write(lba, byte)).expect_good()));
}

/// Fills the test blocks with 1 on the medium, turns the write cache on, and returns the initiator.
fn prepare_cache(fixture: &DriveFixture) -> Initiator<'_> {
    let initiator = fixture.initiator(0, Port::A);
    write_all(initiator, 1);
    enable_cache(initiator, true);
    initiator
}

/// Cycles the power, and returns the byte that each test block then holds.
fn bytes_after_power_cycle(initiator: Initiator) -> Vec<u8> {
    initiator.drive.power(Supply::Cycle).unwrap();
    initiator.take_attentions();
    (0..WRITES).map(|lba| initiator.byte_at(lba)).collect()
}

fn distinct(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.sort_unstable();
    bytes.dedup();
    bytes
}

#[test]
fn the_write_cache_is_off_by_default() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(initiator.mode_page(0x08, 0)[2] & 0x04, 0);
    write_all(initiator, 2);
    assert_eq!(distinct(bytes_after_power_cycle(initiator)), [2]);
}

#[test]
fn the_ssd400s_loses_nothing_whatever_wce_says() {
    let fixture = DriveFixture::new();
    let initiator = prepare_cache(&fixture);
    write_all(initiator, 2);
    assert_eq!(distinct(bytes_after_power_cycle(initiator)), [2]);
}

#[test]
fn a_power_failure_loses_the_writes_that_the_seed_picks() {
    let run = |seed| {
        let fixture = standard_with_options(|_, open| open.seed = seed);
        let initiator = prepare_cache(&fixture);
        write_all(initiator, 2);
        assert!((0..WRITES).all(|lba| initiator.byte_at(lba) == 2));
        let after = bytes_after_power_cycle(initiator);
        assert_eq!(bytes_after_power_cycle(fixture.restart().initiator(0, Port::A)), after);
        after
    };
    assert_eq!(distinct(run(1)), [1, 2]);
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn every_kind_of_flush_makes_earlier_writes_durable() {
    let flushes: [fn(Initiator); 11] = [
        |initiator| drop(initiator.command(&SYNCHRONIZE_CACHE).expect_good()),
        |initiator| drop(initiator.command(&block16(0x91, 0, 0, 0)).expect_good()),
        |initiator| drop(initiator.command(&block10(0x35, 0x02, 0, 0)).expect_good()),
        |initiator| drop(initiator.receive(&block10(0x28, FUA, 0, 64), 64 * 512).expect_good()),
        |initiator| drop(initiator.command(&block10(0x2f, 0, 0, 64)).expect_good()),
        |initiator| drop(initiator.command(&STOP).expect_good()),
        |initiator| drop(initiator.command(&[0x1b, 0, 0, 0, 0x30, 0]).expect_good()),
        |initiator| enable_cache(initiator, false),
        |initiator| initiator.set_control_bits(4, 0x08),
        // The reset restores the saved Caching page, in which the cache is off.
        |initiator| initiator.expect_tmf_complete(Function::LogicalUnitReset),
        |initiator| {
            initiator.set_power_timers([None, None, None, None, Some(0)]);
            initiator.drive.advance_clock(2 * MINUTE).unwrap();
        },
    ];
    let fixture = DriveFixture::standard();
    for (index, flush) in flushes.into_iter().enumerate() {
        let initiator = prepare_cache(&fixture);
        write_all(initiator, 2);
        flush(initiator);
        assert_eq!(distinct(bytes_after_power_cycle(initiator)), [2], "case {index}");
    }
}

#[test]
fn neither_time_nor_a_stop_with_no_flush_makes_a_write_durable() {
    let fixture = DriveFixture::standard();
    let initiator = prepare_cache(&fixture);
    write_all(initiator, 2);
    fixture.advance(60 * MINUTE);
    initiator.command(&[0x1b, 0, 0, 0, 0x04, 0]).expect_good();
    assert_eq!(distinct(bytes_after_power_cycle(initiator)), [1, 2]);
}

#[test]
fn closing_the_drive_loses_nothing() {
    let fixture = DriveFixture::standard();
    write_all(prepare_cache(&fixture), 2);
    assert_eq!(distinct(bytes_after_power_cycle(fixture.restart().initiator(0, Port::A))), [2]);
}

#[test]
fn a_power_failure_never_loses_data_from_before_the_last_flush() {
    for protection in [Protection::Type0, Protection::Type1] {
        let fixture = standard_with_options(|create, _| create.protection = protection);
        let initiator = prepare_cache(&fixture);
        write_all(initiator, 2);
        initiator.command(&SYNCHRONIZE_CACHE).expect_good();
        write_all(initiator, 3);
        write_all(initiator, 4);
        assert_eq!(distinct(bytes_after_power_cycle(initiator)), [2, 3, 4]);
        // VERIFY checks the protection information that came back with the data.
        initiator.command(&block10(0x2f, 0, 0, 64)).expect_good();
    }
}

#[test]
fn a_lost_write_does_not_undo_a_later_durable_write() {
    let fixture = DriveFixture::standard();
    let initiator = prepare_cache(&fixture);
    for lba in (0..WRITES).step_by(4) {
        initiator.write(lba, &[2; 2048]).expect_good();
        initiator.send(&block10(0x2a, FUA, lba, 1), &[3; 512]).expect_good();
        initiator.send(&block10(0x2e, 0, lba + 1, 1), &[4; 512]).expect_good();
        unmap(initiator, &[(u64::from(lba) + 2, 1)]).expect_good();
    }
    let after = bytes_after_power_cycle(initiator);
    assert!(after.chunks(4).all(|blocks| blocks[..3] == [3, 4, 0]), "{after:?}");
    assert_eq!(distinct(after.into_iter().skip(3).step_by(4).collect()), [1, 2]);
}

#[test]
fn the_other_commands_that_write_go_through_the_cache_too() {
    let commands: [(u8, Vec<u8>); 3] =
        [(0x93, vec![3; 512]), (0x8b, vec![2; 512]), (0x89, [[1; 512], [3; 512]].concat())];
    let fixture = DriveFixture::standard();
    for (opcode, data) in commands {
        let initiator = prepare_cache(&fixture);
        for lba in 0..WRITES {
            initiator.send(&block16(opcode, 0, lba.into(), 1), &data).expect_good();
        }
        assert_eq!(distinct(bytes_after_power_cycle(initiator)), [1, 3], "{opcode:02x}h");
    }
}
