//! EXTENDED COPY between the drives of a shelf.

use crate::support::cdb::{block10, extended_copy, hex, number, pattern, reserve_out};
use crate::support::initiator::Initiator;
use crate::support::request::{Reply, Request};
use crate::support::server::{Lab, Server, until};

fn to(target: u8, host: &mut Initiator, request: Request) -> Reply {
    while host.execute(Request { target, ..Request::new(&[0; 6]) }).sense_code().is_some() {}
    host.execute(Request { target, ..request })
}

fn name(target: u8, host: &mut Initiator) -> u64 {
    number(&to(target, host, Request::receive(&hex("12 01 83 0010"), 16)).good()[8..])
}

/// A `standard` drive, one with 4096-byte blocks and an `ssd400s`, with their names and block lengths.
fn shelf() -> (Server, Initiator, Vec<(u64, u32)>) {
    let lab = Lab::with_drive("--personality standard");
    lab.ok("create large.sassd --capacity 64M --personality standard --block-size 4096");
    lab.ok("create plain.sassd --capacity 64M");
    let server = lab.serve("disk.sassd large.sassd plain.sassd --hosts 2");
    let mut host = server.host("host0-a");
    let drives =
        (0..).zip([512, 4096, 512]).map(|(at, length)| (name(at, &mut host), length)).collect();
    (server, host, drives)
}

fn copy(drives: &[(u64, u32)], segments: &[[u64; 5]]) -> Request {
    let (cdb, list) = extended_copy(1, drives, segments);
    Request::send(&cdb, &list)
}

#[test]
fn data_goes_round_the_shelf_whatever_the_block_lengths() {
    let ((_server, mut host, drives), data) = (shelf(), pattern(1, 64 << 10));
    host.write(3, &data).good();
    host.execute(copy(&drives, &[[0, 3, 1, 10, 128], [1, 10, 2, 500, 16]])).good();
    assert!(to(2, &mut host, Request::read(500, 128)).good() == data);
    assert!(
        to(1, &mut host, Request::receive(&block10(0x28, 0, 10, 16), data.len())).good() == data
    );
    host.execute(copy(&drives, &[[0, 3, 1, 10, 7]])).check(0xa, 0x26, 0x0a);
}

#[test]
fn a_reservation_a_loss_of_power_or_a_removal_stops_a_copy_to_another_drive() {
    let (server, mut host, drives) = shelf();
    let mut other = server.host("host1-a");
    host.write(0, &[1; 512]).good();
    for (cdb, list) in [reserve_out(0, 0, 0, 0xb, 0), reserve_out(1, 1, 0xb, 0, 0)] {
        to(2, &mut other, Request::send(&cdb, &list)).good();
    }
    let request = || copy(&drives, &[[0, 0, 2, 0, 1]]);
    host.execute(request()).check(0xa, 0x0d, 0x01);
    assert_eq!(to(2, &mut host, Request::read(0, 1)).good(), [0; 512]);
    to(0, &mut other, request()).good();
    assert_eq!(to(2, &mut host, Request::read(0, 1)).good(), [1; 512]);

    server.ctl("--drive 2 power off");
    other.execute(request()).check(0xa, 0x0d, 0x02);
    server.ctl("--drive 2 drive remove");
    other.execute(request()).check(0xa, 0x0d, 0x02);
}

#[test]
fn copies_both_ways_end_among_snapshots_of_both_drives() {
    let (server, mut host, drives) = shelf();
    to(1, &mut host, Request::new(&[0; 6])).good();
    host.write(0, &pattern(1, 64 << 10)).good();
    let there = host.start(copy(&drives, &[[0, 0, 1, 0, 16_384]; 32]));
    let back = host.start(Request { target: 1, ..copy(&drives, &[[1, 0, 0, 0, 2048]; 32]) });
    for round in 0..6 {
        server.ctl(&format!("--drive {} snapshot create {round}", round % 2));
    }
    host.finish(there).good();
    host.finish(back).good();
}

/// SPC-4 5.17.7.4. Whether the event meets a write or falls between two, no data may go missing.
#[test]
fn a_copy_is_aborted_if_a_drive_is_reverted_or_loses_power_meanwhile() {
    for event in ["snapshot revert clean", "power cycle"] {
        // In the second list, only the first segment goes to drive 2.
        for later in [[0, 0, 2, 0, 65_535], [0, 0, 0, 65_536, 65_535]] {
            let lab = Lab::with_drive("--personality standard");
            lab.ok("create unused.sassd --capacity 1M");
            lab.ok("create plain.sassd --capacity 64M");
            let server = lab.serve("disk.sassd unused.sassd plain.sassd --timing drive");
            (0..3).for_each(|drive| drop(server.ctl(&format!("--drive {drive} clock advance 1m"))));
            server.ctl("--drive 2 snapshot create clean");
            let mut host = server.host("host0-a");
            let drives = [0, 1, 2].map(|target| (name(target, &mut host), 512));
            host.write(0, &pattern(1, 64 << 10)).good();
            let mut segments = [later; 64];
            segments[0] = [0, 0, 2, 70_000, 8];
            let copying = host.start(copy(&drives, &segments));
            let status = || Request::receive(&hex("84 00 01 00000000000000 0000000c"), 12);
            until("the second segment", || host.execute(status()).data.get(6) > Some(&1));
            server.ctl(&format!("--drive 2 {event}"));
            // The rest of the copy need not take the real drive's time.
            until("the end of the copy", || {
                server.ctl("clock advance 1s");
                host.execute(status()).data.get(4) != Some(&0)
            });
            let reply = host.finish(copying);
            // None of the first segment's eight blocks can be trusted.
            assert_eq!([3..7, 8..12].map(|field| number(&reply.sense[field])), [8, 0]);
            reply.check(0xa, 0x0d, 0x01);
        }
    }
}

/// SPC-4 table 116. Drive 0 has blocks of 512 bytes, and drive 1 of 4096.
#[test]
fn cat_and_pad_decide_what_becomes_of_partial_blocks() {
    const CAT: u8 = 0x01;
    const DC: u8 = 0x02;
    let ((_server, mut host, drives), data) = (shelf(), pattern(1, 16 << 10));
    let large = |opcode, lba| block10(opcode, 0, lba, 4);
    host.write(0, &data).good();
    to(1, &mut host, Request::send(&large(0x2a, 100), &data)).good();
    let (zeros, ones) = (|len| vec![0; len], |len| vec![1; len]);
    // Each case has the PAD bits of both drives, the segments with their flags, and the result.
    let up = |from, to, blocks| [0, from, 1, to, blocks];
    let down = |from, to, blocks| [1, from, 2, to, blocks];
    for (pads, segments, wanted) in [
        (
            [0, 0],
            vec![(CAT, up(0, 0, 11)), (0, up(11, 1, 5))],
            [&data[..8192], &ones(8192)].concat(),
        ),
        ([0, 0], vec![(CAT, up(0, 0, 11))], [&data[..4096], &ones(12_288)].concat()),
        ([0, 1], vec![(0, up(0, 0, 11))], [&data[..5632], &zeros(2560), &ones(8192)].concat()),
        (
            [1, 0],
            vec![(0, up(0, 0, 11)), (0, up(16, 1, 8))],
            [&data[..4096], &data[8192..12_288], &ones(8192)].concat(),
        ),
        ([0, 0], vec![(CAT | DC, down(100, 0, 3)), (DC, down(101, 3, 29))], data.clone()),
        (
            [0, 1],
            vec![(DC, down(100, 0, 3)), (DC, down(100, 3, 29))],
            [&data[..1536], &data[..14_848]].concat(),
        ),
    ] {
        to(1, &mut host, Request::send(&large(0x2a, 0), &ones(16 << 10))).good();
        let ranges = Vec::from_iter(segments.iter().map(|(_, range)| *range));
        let (cdb, mut list) = extended_copy(1, &drives, &ranges);
        (list[16 + 28], list[48 + 28]) = (pads[0] << 2, pads[1] << 2);
        (0..).zip(&segments).for_each(|(index, (flags, _))| list[113 + 28 * index] = *flags);
        host.execute(Request::send(&cdb, &list)).good();
        let read = match ranges[0][2] {
            1 => to(1, &mut host, Request::receive(&large(0x28, 0), 16 << 10)),
            _ => to(2, &mut host, Request::read(0, 32)),
        };
        assert!(read.good() == wanted, "{pads:?} {segments:?}");
    }
}
