//! Aborts fence: once one has answered, no write that it aborted reaches the image.
//!
//! The drive would hold a read back until a running write has ended, so these tests look at the
//! image file itself.

use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;

use sassd::{Command, Function, Link, Pending, Port, Supply};

use super::helpers::*;
use crate::cdb;
use crate::fixture::{DriveFixture, Expect, Initiator};

const ROUNDS: u32 = 8;
const BLOCKS_PER_WRITE: u16 = 1024;
const MARK: &[u8; 4] = b"late";
const QUEUED: u32 = 4;

/// Stops the writes of the first host; the second is a bystander with a key of its own.
type Fence = fn(Initiator, Initiator);

fn threaded() -> DriveFixture {
    let fixture = DriveFixture::with_options(|create, open| {
        (create.capacity, open.simulated_clock) = (Some(4 << 20), false);
    });
    // The shortest power loss timeout, as this clock is real.
    fixture.initiator(0, Port::A).edit_mode_page(0x19, 2, true, |page| page[7] = 1).expect_good();
    fixture
}

/// A write to a place of its own, with a new stamp in every block.
fn stamped(place: u32, flags: u8) -> Command {
    static STAMP: AtomicU32 = AtomicU32::new(0);
    let stamp = [*MARK, STAMP.fetch_add(1, Ordering::Relaxed).to_be_bytes()].concat();
    let cdb = cdb::block10(0x2a, flags, place * u32::from(BLOCKS_PER_WRITE), BLOCKS_PER_WRITE);
    Command::new(&cdb).data_out(stamp.repeat(64 * usize::from(BLOCKS_PER_WRITE)))
}

fn stamps_in_image(fixture: &DriveFixture) -> Vec<u64> {
    let image = std::fs::read(&fixture.image).unwrap();
    image
        .chunks(512)
        .filter(|block| block.starts_with(MARK))
        .map(|one| be_uint(&one[4..8]))
        .collect()
}

/// The victim on both its paths, with key Ah and a reservation, and the bystander with key Bh.
fn cast(fixture: &DriveFixture) -> [Initiator<'_>; 3] {
    let initiators @ [victim, _, bystander] = [(0, Port::A), (0, Port::B), (1, Port::B)]
        .map(|(host_number, port)| fixture.initiator(host_number, port));
    bystander.prout(REGISTER_AND_IGNORE, 0, 0, 0xb, 0).expect_good();
    victim.prout(REGISTER_AND_IGNORE, 0, 0, 0xa, ALL_TG_PT).expect_good();
    if victim.reservation().is_none() {
        victim.prout(RESERVE, 5, 0xa, 0, 0).expect_good();
    }
    initiators
}

/// The fence meets writes that the drive's own threads are carrying out.
fn stops_writes_in_flight(fence: Fence) {
    let fixture = threaded();
    for _ in 0..ROUNDS {
        let [victim, _, bystander] = cast(&fixture);
        // FUA sends each of them to a thread.
        let writes: Vec<_> =
            (0..QUEUED).map(|place| stamped(place, 0x08).tag(place.into())).collect();
        let writes: Vec<_> = writes.into_iter().map(|write| victim.submit(write)).collect();
        fence(victim, bystander);
        assert!(writes.iter().all(Pending::is_done), "a write has outlasted the answer");
        fixture.drive.link(Port::A, None, Link::Up).unwrap();
    }
}

/// The fence meets a thread on each of the victim's first `paths` that writes until it is refused.
fn stops_writers(paths: usize, fence: Fence) {
    let fixture = threaded();
    for _ in 0..ROUNDS {
        let initiators @ [victim, _, bystander] = cast(&fixture);
        let (started, writing) = std::sync::mpsc::channel();
        let at_answer = thread::scope(|scope| {
            for (place, initiator) in (0..).zip(&initiators[..paths]) {
                let started = started.clone();
                scope.spawn(move || {
                    started.send(initiator.execute(stamped(place, 0)).is_good()).unwrap();
                    while initiator.execute(stamped(place, 0)).is_good() {}
                });
            }
            let all_wrote = writing.iter().take(paths).filter(|&good| good).count() == paths;
            fence(victim, bystander);
            assert!(all_wrote);
            stamps_in_image(&fixture)
        });
        assert_eq!(at_answer.len(), paths * usize::from(BLOCKS_PER_WRITE));
        assert!(stamps_in_image(&fixture) == at_answer, "a write has landed after the answer");
        fixture.drive.link(Port::A, None, Link::Up).unwrap();
    }
}

#[test]
fn no_write_lands_after_preempt_and_abort() {
    let fence: Fence =
        |_, fencer| drop(fencer.prout(PREEMPT_AND_ABORT, 5, 0xb, 0xa, 0).expect_good());
    stops_writes_in_flight(fence);
    stops_writers(2, fence);
}

#[test]
fn no_write_lands_after_an_abort() {
    stops_writes_in_flight(|victim, _| {
        (0..QUEUED).for_each(|tag| victim.expect_tmf_complete(Function::AbortTask(tag.into())));
    });
    stops_writes_in_flight(|victim, _| victim.expect_tmf_complete(Function::AbortTaskSet));
    stops_writes_in_flight(|_, bystander| bystander.expect_tmf_complete(Function::ClearTaskSet));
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
        stops_writes_in_flight(fence);
        stops_writers(2, fence);
    }
}

#[test]
fn no_write_lands_after_its_nexus_has_gone() {
    let fences: [Fence; 2] = [
        |victim, _| victim.expect_tmf_complete(Function::NexusReset),
        |victim, _| victim.drive.link(Port::A, None, Link::Down).unwrap(),
    ];
    for fence in fences {
        stops_writes_in_flight(fence);
        stops_writers(1, fence);
    }
}
