//! Things to do with a drive. Each gives back what it has seen, and none looks at a mode page.

use sassd::{Attribute, Command, Function, Link, Port, Setting, Supply};

use crate::cdb::{block10, block16, hex};
use crate::rig::{Expect, Rig};
use crate::states::bench::*;

fn seen(what: impl std::fmt::Debug) -> String {
    format!("{what:?}")
}

/// Verifies, reads and writes a recoverable block and an unrecoverable one.
pub fn bad_blocks(rig: &Rig) -> String {
    let host = rig.host(0, Port::A);
    for first in [0, 100, 200] {
        rig.weaken(first + 1, 1);
        rig.spoil(first + 5, 1);
    }
    let both =
        [4, 8].map(|blocks| [host.command(&block10(0x2f, 0, 0, blocks)), host.read(100, blocks)]);
    seen((
        both,
        host.write(200, &[0; 4096]),
        [2, 3, 5].map(|page| host.log_counters(page)),
        host.grown_defect_count(),
    ))
}

pub fn broken_format(rig: &Rig) -> String {
    rig.host(0, Port::A).begin_format();
    rig.drive.power(Supply::Cycle).unwrap();
    seen(rig.host(0, Port::A).test_unit_ready())
}

/// A read and a write under each duration limit, which take a second each.
pub fn slow_reads_and_writes(rig: &Rig) -> String {
    let host = rig.host(0, Port::A);
    let endings = (0..8).map(|limit: u8| {
        [0x88, 0x8a].map(|opcode| {
            let mut cdb = block16(opcode, limit >> 2, 0, 0);
            cdb[14] = limit << 6;
            host.delay(Command::new(&cdb), SECOND).wait().sense_code()
        })
    });
    seen(Vec::from_iter(endings))
}

pub fn power_cut(rig: &Rig) -> String {
    let host = rig.host(0, Port::A);
    let written = Vec::from_iter((0..16).map(|block| host.execute(write(8 * block, 1)).outcome));
    rig.drive.power(Supply::Cycle).unwrap();
    seen((written, host.attentions(), host.read(0, 128)))
}

pub fn ordered_elsewhere(rig: &Rig) -> String {
    let [a, b, _] = three_hosts(rig);
    let _older = a.hold(read(0).attribute(Attribute::Ordered));
    seen(b.submit(read(8)).is_done())
}

pub fn behind_a_write(rig: &Rig) -> String {
    let host = rig.host(0, Port::A);
    let _older = host.hold(write(0, 1));
    seen(host.submit(read(8)).is_done())
}

pub fn allegiance(rig: &Rig) -> String {
    let host = rig.host(0, Port::A);
    host.command(&hex("00 00 01 00 00 04")).check(0x5, 0x24, 0x00);
    seen(host.at_once(read(0).attribute(Attribute::Aca)))
}

pub fn failure_and_clearing(rig: &Rig) -> String {
    let [a, b, _] = three_hosts(rig);
    let held = b.hold(read(0));
    a.at_once(Command::new(&hex("00 00 01"))).check(0x5, 0x24, 0x00);
    let was_aborted = held.is_done();
    a.complete(Function::ClearTaskSet);
    seen((was_aborted, held.outcome()))
}

pub fn wrong_application_tag(rig: &Rig) -> String {
    let host = rig.host(0, Port::A);
    host.send(&hex("04 d0 00 0000 00"), &[0; 4]).good();
    let write_32 =
        hex("7f 00 00000000 00 18 000b 20 00 0000000000000000 00000000 2222 ffff 00000001");
    seen(host.send(&write_32, &[vec![0; 512], hex("0000 1111 00000000")].concat()))
}

pub fn xor_write(rig: &Rig) -> String {
    seen(rig.host(0, Port::A).send(&block10(0x51, 0, 0, 2), &[1; 1024]))
}

pub fn second_without_link(rig: &Rig) -> String {
    let host = rig.host(0, Port::A);
    rig.drive.link(Port::A, None, Link::Down).unwrap();
    rig.advance(SECOND);
    rig.drive.link(Port::A, None, Link::Up).unwrap();
    seen(host.attentions())
}

/// Whether each phy can be held to 1.5 Gb/s.
pub fn lowest_rates(rig: &Rig) -> String {
    seen(
        [41, 89]
            .map(|at| rig.host(0, Port::A).select(0x19, 1, false, |page| page[at] = 0x8a).outcome),
    )
}

pub fn negotiated_rates(rig: &Rig) -> String {
    rig.drive.power(Supply::Cycle).unwrap();
    seen(rig.host(0, Port::A).log_page(0x18))
}

pub fn expected_power_loss(rig: &Rig) -> String {
    let host = rig.host(0, Port::A);
    rig.drive.power(Supply::LossExpected).unwrap();
    rig.advance(SECOND);
    let pending = host.submit(read(0));
    seen(pending.is_done().then(|| pending.wait()))
}

pub fn idleness(rig: &Rig) -> String {
    let host = rig.host(0, Port::A);
    host.read(0, 1).good();
    rig.advance(4 * MINUTE);
    seen(host.polled())
}

/// A hot drive with a failed capacitor fails a background self-test, and is polled for a while.
pub fn troubles(rig: &Rig) -> String {
    let host = rig.host(0, Port::A);
    rig.drive.set(&[Setting::Temperature(80), Setting::CapacitorFailed(true)]).unwrap();
    host.command(&hex("1d 20 00 0000 00"));
    let polls = (0..20).map(|_| {
        rig.advance(SECOND);
        host.test_unit_ready().sense_code()
    });
    seen(Vec::from_iter(polls))
}

/// Two hours with more bad blocks than the scan log holds, and a look at it every 50 seconds.
pub fn scans(rig: &Rig) -> String {
    rig.weaken(0, 1);
    rig.spoil(1, 0x800);
    rig.spoil(0x1_0000, 1);
    rig.drive.power(Supply::Cycle).unwrap();
    let host = rig.host(0, Port::A);
    let looks = (0..144).map(|_| {
        let start = host.receive(&hex("4d 00 55 00 00 0000 0040 00"), 64).good();
        rig.advance(50 * SECOND);
        (start, host.grown_defect_count())
    });
    seen(Vec::from_iter(looks))
}

pub fn filling(rig: &Rig) -> String {
    let [a, b, c] = three_hosts(rig);
    a.write(0, &vec![1; 2 << 20]).good();
    seen([b, c].map(|host| host.attentions()))
}
