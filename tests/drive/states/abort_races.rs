//! Once an abort has completed, no write that it aborted reaches the image. These tests race aborts against writes.
//!
//! The drive would delay a read until a running write has finished, so the tests inspect the image file itself.

use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;

use sassd::{Command, Function, Link, Pending, Port, Supply};

use super::helpers::*;
use crate::cdb;
use crate::fixture::{DriveFixture, Expect, Initiator};

const ROUNDS: u32 = 8;
const BLOCKS_PER_WRITE: u16 = 1024;
/// The first bytes of each written block, by which `stamps_in_image` finds the block in the image file.
const MARK: &[u8; 4] = b"late";
/// The number of writes that `assert_stops_writes_in_flight` submits before each abort.
const QUEUED: u32 = 4;

/// Aborts the writes of the first initiator, the victim. The second initiator is a bystander with its own key.
type Fence = fn(Initiator, Initiator);

fn real_clock_drive() -> DriveFixture {
    let fixture = DriveFixture::with_options(|create, open| {
        (create.capacity, open.simulated_clock) = (Some(4 << 20), false);
    });
    // Set the shortest power loss timeout, because this drive uses the real clock.
    fixture.initiator(0, Port::A).edit_mode_page(0x19, 2, true, |page| page[7] = 1).expect_good();
    fixture
}

/// Builds a write to extent number `extent`. Every block holds `MARK` and a stamp that is unique to this write.
fn stamped_write(extent: u32, flags: u8) -> Command {
    static STAMP: AtomicU32 = AtomicU32::new(0);
    let stamp = [*MARK, STAMP.fetch_add(1, Ordering::Relaxed).to_be_bytes()].concat();
    let cdb = cdb::block10(0x2a, flags, extent * u32::from(BLOCKS_PER_WRITE), BLOCKS_PER_WRITE);
    Command::new(&cdb).data_out(stamp.repeat(64 * usize::from(BLOCKS_PER_WRITE)))
}

fn stamps_in_image(fixture: &DriveFixture) -> Vec<u64> {
    let image = std::fs::read(&fixture.image).unwrap();
    image
        .chunks(512)
        .filter(|block| block.starts_with(MARK))
        .map(|block| be_uint(&block[4..8]))
        .collect()
}

/// Returns the victim on both its ports, with key Ah and a reservation, and the bystander with key Bh.
fn victim_and_bystander(fixture: &DriveFixture) -> [Initiator<'_>; 3] {
    let initiators @ [victim, _, bystander] = [(0, Port::A), (0, Port::B), (1, Port::B)]
        .map(|(host_number, port)| fixture.initiator(host_number, port));
    bystander.prout(REGISTER_AND_IGNORE, 0, 0, 0xb, 0).expect_good();
    victim.prout(REGISTER_AND_IGNORE, 0, 0, 0xa, ALL_TG_PT).expect_good();
    if victim.reservation().is_none() {
        victim.prout(RESERVE, 5, 0xa, 0, 0).expect_good();
    }
    initiators
}

/// Runs `fence` while the drive's pool threads execute the victim's writes, and asserts that all the writes
/// have ended.
fn assert_stops_writes_in_flight(fence: Fence) {
    let fixture = real_clock_drive();
    for _ in 0..ROUNDS {
        let [victim, _, bystander] = victim_and_bystander(&fixture);
        // FUA makes each write run on a pool thread.
        let writes: Vec<_> =
            (0..QUEUED).map(|extent| stamped_write(extent, 0x08).tag(extent.into())).collect();
        let writes: Vec<_> = writes.into_iter().map(|write| victim.submit(write)).collect();
        fence(victim, bystander);
        assert!(writes.iter().all(Pending::is_done), "a write has outlasted the answer");
        fixture.drive.link(Port::A, None, Link::Up).unwrap();
    }
}

/// Runs `fence` while one thread on each of the victim's first `paths` paths writes until a write fails.
/// Asserts that the image does not change after `fence` has returned.
fn assert_stops_writer_threads(paths: usize, fence: Fence) {
    let fixture = real_clock_drive();
    for _ in 0..ROUNDS {
        let initiators @ [victim, _, bystander] = victim_and_bystander(&fixture);
        let (started, writing) = std::sync::mpsc::channel();
        let after_fence = thread::scope(|scope| {
            for (extent, initiator) in (0..).zip(&initiators[..paths]) {
                let started = started.clone();
                scope.spawn(move || {
                    started.send(initiator.execute(stamped_write(extent, 0)).is_good()).unwrap();
                    while initiator.execute(stamped_write(extent, 0)).is_good() {}
                });
            }
            let all_wrote = writing.iter().take(paths).filter(|&good| good).count() == paths;
            fence(victim, bystander);
            assert!(all_wrote);
            stamps_in_image(&fixture)
        });
        assert_eq!(after_fence.len(), paths * usize::from(BLOCKS_PER_WRITE));
        assert!(stamps_in_image(&fixture) == after_fence, "a write has landed after the answer");
        fixture.drive.link(Port::A, None, Link::Up).unwrap();
    }
}

#[test]
fn no_write_lands_after_preempt_and_abort() {
    let fence: Fence =
        |_, fencer| drop(fencer.prout(PREEMPT_AND_ABORT, 5, 0xb, 0xa, 0).expect_good());
    assert_stops_writes_in_flight(fence);
    assert_stops_writer_threads(2, fence);
}

#[test]
fn no_write_lands_after_an_abort() {
    assert_stops_writes_in_flight(|victim, _| {
        (0..QUEUED).for_each(|tag| victim.expect_tmf_complete(Function::AbortTask(tag.into())));
    });
    assert_stops_writes_in_flight(|victim, _| victim.expect_tmf_complete(Function::AbortTaskSet));
    assert_stops_writes_in_flight(|_, bystander| {
        bystander.expect_tmf_complete(Function::ClearTaskSet)
    });
}

#[test]
fn no_write_lands_after_a_reset_of_the_unit() {
    let fences: [Fence; 4] = [
        |_, bystander| bystander.expect_tmf_complete(Function::LogicalUnitReset),
        |initiator, _| initiator.drive.link(Port::B, None, Link::Reset).unwrap(),
        |initiator, _| initiator.drive.power(Supply::Cycle).unwrap(),
        |initiator, _| initiator.drive.power(Supply::LossExpected).unwrap(),
    ];
    for fence in fences {
        assert_stops_writes_in_flight(fence);
        assert_stops_writer_threads(2, fence);
    }
}

#[test]
fn no_write_lands_after_its_nexus_has_gone() {
    let fences: [Fence; 2] = [
        |victim, _| victim.expect_tmf_complete(Function::NexusReset),
        |victim, _| victim.drive.link(Port::A, None, Link::Down).unwrap(),
    ];
    for fence in fences {
        assert_stops_writes_in_flight(fence);
        assert_stops_writer_threads(1, fence);
    }
}
