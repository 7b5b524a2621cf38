//! Probes exercise a drive, and return what they observed as text, so that two runs can be compared. No probe
//! observes a mode page directly.

use sassd::{Attribute, Command, Function, Link, Port, Setting, Supply};

use crate::cdb::{block10, block16, hex};
use crate::fixture::{DriveFixture, Expect};
use crate::states::helpers::*;

fn describe(what: impl std::fmt::Debug) -> String {
    format!("{what:?}")
}

/// Verifies, reads and writes a recoverable block and an unrecoverable one.
pub fn bad_blocks(fixture: &DriveFixture) -> String {
    let initiator = fixture.initiator(0, Port::A);
    for first in [0, 100, 200] {
        fixture.add_recoverable_blocks(first + 1, 1);
        fixture.add_unrecoverable_blocks(first + 5, 1);
    }
    let both = [4, 8].map(|blocks| {
        [initiator.command(&block10(0x2f, 0, 0, blocks)), initiator.read(100, blocks)]
    });
    describe((
        both,
        initiator.write(200, &[0; 4096]),
        [2, 3, 5].map(|page| initiator.log_counters(page)),
        initiator.grown_defect_count(),
    ))
}

pub fn interrupted_format(fixture: &DriveFixture) -> String {
    fixture.initiator(0, Port::A).begin_format();
    fixture.drive.power(Supply::Cycle).unwrap();
    describe(fixture.initiator(0, Port::A).test_unit_ready())
}

/// Sends a read and a write with each duration limit descriptor. A fault rule delays each command by a second.
pub fn slow_reads_and_writes(fixture: &DriveFixture) -> String {
    let initiator = fixture.initiator(0, Port::A);
    let results = (0..8).map(|limit: u8| {
        [0x88, 0x8a].map(|opcode| {
            let mut cdb = block16(opcode, limit >> 2, 0, 0);
            cdb[14] = limit << 6;
            initiator.submit_delayed(Command::new(&cdb), SECOND).wait().sense_code()
        })
    });
    describe(Vec::from_iter(results))
}

/// Writes 16 blocks and cycles the power. Observes the writes' outcomes, the unit attentions and the data left.
pub fn power_cut(fixture: &DriveFixture) -> String {
    let initiator = fixture.initiator(0, Port::A);
    let written =
        Vec::from_iter((0..16).map(|block| initiator.execute(write(8 * block, 1)).outcome));
    fixture.drive.power(Supply::Cycle).unwrap();
    describe((written, initiator.take_attentions(), initiator.read(0, 128)))
}

pub fn ordered_on_other_nexus(fixture: &DriveFixture) -> String {
    let [a, b, _] = three_initiators(fixture);
    let _older = a.submit_held(read(0).attribute(Attribute::Ordered));
    describe(b.submit(read(8)).is_done())
}

pub fn read_behind_a_write(fixture: &DriveFixture) -> String {
    let initiator = fixture.initiator(0, Port::A);
    let _older = initiator.submit_held(write(0, 1));
    describe(initiator.submit(read(8)).is_done())
}

/// Establishes auto contingent allegiance (ACA), and then sends a read with the ACA task attribute.
pub fn aca_attribute(fixture: &DriveFixture) -> String {
    let initiator = fixture.initiator(0, Port::A);
    initiator.command(&hex("00 00 01 00 00 04")).expect_sense(0x5, 0x24, 0x00);
    describe(initiator.execute_immediate(read(0).attribute(Attribute::Aca)))
}

pub fn error_and_clear_task_set(fixture: &DriveFixture) -> String {
    let [a, b, _] = three_initiators(fixture);
    let held = b.submit_held(read(0));
    a.execute_immediate(Command::new(&hex("00 00 01"))).expect_sense(0x5, 0x24, 0x00);
    let was_aborted = held.is_done();
    a.expect_tmf_complete(Function::ClearTaskSet);
    describe((was_aborted, held.outcome()))
}

pub fn wrong_application_tag(fixture: &DriveFixture) -> String {
    let initiator = fixture.initiator(0, Port::A);
    initiator.send(&hex("04 d0 00 0000 00"), &[0; 4]).expect_good();
    let write_32 =
        hex("7f 00 00000000 00 18 000b 20 00 0000000000000000 00000000 2222 ffff 00000001");
    describe(initiator.send(&write_32, &[vec![0; 512], hex("0000 1111 00000000")].concat()))
}

pub fn xor_write(fixture: &DriveFixture) -> String {
    describe(fixture.initiator(0, Port::A).send(&block10(0x51, 0, 0, 2), &[1; 1024]))
}

pub fn link_down_for_a_second(fixture: &DriveFixture) -> String {
    let initiator = fixture.initiator(0, Port::A);
    fixture.drive.link(Port::A, None, Link::Down).unwrap();
    fixture.advance(SECOND);
    fixture.drive.link(Port::A, None, Link::Up).unwrap();
    describe(initiator.take_attentions())
}

/// Tries to limit each phy to 1.5 Gb/s.
pub fn lowest_rates(fixture: &DriveFixture) -> String {
    describe([41, 89].map(|at| {
        fixture.initiator(0, Port::A).edit_mode_page(0x19, 1, false, |page| page[at] = 0x8a).outcome
    }))
}

pub fn negotiated_rates(fixture: &DriveFixture) -> String {
    fixture.drive.power(Supply::Cycle).unwrap();
    describe(fixture.initiator(0, Port::A).log_page(0x18))
}

pub fn expected_power_loss(fixture: &DriveFixture) -> String {
    let initiator = fixture.initiator(0, Port::A);
    fixture.drive.power(Supply::LossExpected).unwrap();
    fixture.advance(SECOND);
    let pending = initiator.submit(read(0));
    describe(pending.is_done().then(|| pending.wait()))
}

pub fn idle_power_condition(fixture: &DriveFixture) -> String {
    let initiator = fixture.initiator(0, Port::A);
    initiator.read(0, 1).expect_good();
    fixture.advance(4 * MINUTE);
    describe(initiator.request_sense_code())
}

/// A hot drive with a failed capacitor fails a background self-test, and is then polled for 20 seconds.
pub fn exception_reports(fixture: &DriveFixture) -> String {
    let initiator = fixture.initiator(0, Port::A);
    fixture.drive.set(&[Setting::Temperature(80), Setting::CapacitorFailed(true)]).unwrap();
    initiator.command(&hex("1d 20 00 0000 00"));
    let polls = (0..20).map(|_| {
        fixture.advance(SECOND);
        initiator.test_unit_ready().sense_code()
    });
    describe(Vec::from_iter(polls))
}

/// Runs for two hours with more bad blocks than the scan log can hold, and reads the log every 50 seconds.
pub fn scans(fixture: &DriveFixture) -> String {
    fixture.add_recoverable_blocks(0, 1);
    fixture.add_unrecoverable_blocks(1, 0x800);
    fixture.add_unrecoverable_blocks(0x1_0000, 1);
    fixture.drive.power(Supply::Cycle).unwrap();
    let initiator = fixture.initiator(0, Port::A);
    let samples = (0..144).map(|_| {
        let start = initiator.receive(&hex("4d 00 55 00 00 0000 0040 00"), 64).expect_good();
        fixture.advance(50 * SECOND);
        (start, initiator.grown_defect_count())
    });
    describe(Vec::from_iter(samples))
}

pub fn provisioning_thresholds(fixture: &DriveFixture) -> String {
    let [a, b, c] = three_initiators(fixture);
    a.write(0, &vec![1; 2 << 20]).expect_good();
    describe([b, c].map(|initiator| initiator.take_attentions()))
}
