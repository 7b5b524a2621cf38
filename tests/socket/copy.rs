//! EXTENDED COPY between the drives of one server.

use crate::support::cdb::{be_uint, block10, extended_copy, hex, random_bytes, reserve_out};
use crate::support::initiator::Initiator;
use crate::support::request::{Reply, Request};
use crate::support::server::{Server, TestDir, wait_until};

/// Clears the unit attentions of drive `target`, and executes `request` on that drive.
fn execute_on(target: u8, initiator: &mut Initiator, request: Request) -> Reply {
    while initiator.execute(Request { target, ..Request::new(&[0; 6]) }).sense_code().is_some() {}
    initiator.execute(Request { target, ..request })
}

/// Returns the NAA name of drive `target`.
fn naa_name(target: u8, initiator: &mut Initiator) -> u64 {
    be_uint(
        &execute_on(target, initiator, Request::receive(&hex("12 01 83 0010"), 16)).expect_good()
            [8..],
    )
}

/// Serves a `standard` drive, a `standard` drive with 4096-byte blocks, and an `ssd400s`. Also returns an
/// initiator, and each drive's NAA name and block length.
fn three_drives() -> (Server, Initiator, Vec<(u64, u32)>) {
    let dir = TestDir::with_drive("--personality standard");
    dir.run_ok("create large.sassd --capacity 64M --personality standard --block-size 4096");
    dir.run_ok("create plain.sassd --capacity 64M");
    let server = dir.serve("disk.sassd large.sassd plain.sassd --hosts 2");
    let mut initiator = server.initiator("host0-a");
    let drives = (0..)
        .zip([512, 4096, 512])
        .map(|(at, length)| (naa_name(at, &mut initiator), length))
        .collect();
    (server, initiator, drives)
}

/// Builds an EXTENDED COPY with list identifier 1. `extended_copy` explains `drives` and `segments`.
fn copy_request(drives: &[(u64, u32)], segments: &[[u64; 5]]) -> Request {
    let (cdb, list) = extended_copy(1, drives, segments);
    Request::send(&cdb, &list)
}

#[test]
fn data_is_copied_between_drives_with_different_block_lengths() {
    let ((_server, mut initiator, drives), data) = (three_drives(), random_bytes(1, 64 << 10));
    initiator.write(3, &data).expect_good();
    initiator
        .execute(copy_request(&drives, &[[0, 3, 1, 10, 128], [1, 10, 2, 500, 16]]))
        .expect_good();
    assert!(execute_on(2, &mut initiator, Request::read(500, 128)).expect_good() == data);
    assert!(
        execute_on(1, &mut initiator, Request::receive(&block10(0x28, 0, 10, 16), data.len()))
            .expect_good()
            == data
    );
    initiator.execute(copy_request(&drives, &[[0, 3, 1, 10, 7]])).expect_sense(0xa, 0x26, 0x0a);
}

#[test]
fn a_reservation_a_loss_of_power_or_a_removal_stops_a_copy_to_another_drive() {
    let (server, mut initiator, drives) = three_drives();
    let mut other = server.initiator("host1-a");
    initiator.write(0, &[1; 512]).expect_good();
    for (cdb, list) in [reserve_out(0, 0, 0, 0xb, 0), reserve_out(1, 1, 0xb, 0, 0)] {
        execute_on(2, &mut other, Request::send(&cdb, &list)).expect_good();
    }
    let request = || copy_request(&drives, &[[0, 0, 2, 0, 1]]);
    initiator.execute(request()).expect_sense(0xa, 0x0d, 0x01);
    assert_eq!(execute_on(2, &mut initiator, Request::read(0, 1)).expect_good(), [0; 512]);
    execute_on(0, &mut other, request()).expect_good();
    assert_eq!(execute_on(2, &mut initiator, Request::read(0, 1)).expect_good(), [1; 512]);

    server.ctl("--drive 2 power off");
    other.execute(request()).expect_sense(0xa, 0x0d, 0x02);
    server.ctl("--drive 2 drive remove");
    other.execute(request()).expect_sense(0xa, 0x0d, 0x02);
}

#[test]
fn copies_in_both_directions_complete_while_both_drives_take_snapshots() {
    let (server, mut initiator, drives) = three_drives();
    execute_on(1, &mut initiator, Request::new(&[0; 6])).expect_good();
    initiator.write(0, &random_bytes(1, 64 << 10)).expect_good();
    let there = initiator.start(copy_request(&drives, &[[0, 0, 1, 0, 16_384]; 32]));
    let back =
        initiator.start(Request { target: 1, ..copy_request(&drives, &[[1, 0, 0, 0, 2048]; 32]) });
    for round in 0..6 {
        server.ctl(&format!("--drive {} snapshot create {round}", round % 2));
    }
    initiator.finish(there).expect_good();
    initiator.finish(back).expect_good();
}

/// SPC-4 5.17.7.4. The copy must report the lost data, whether the event happens during a write or between two.
#[test]
fn a_copy_is_aborted_if_a_drive_is_reverted_or_loses_power_meanwhile() {
    for event in ["snapshot revert clean", "power cycle"] {
        // In the second list, only the first segment goes to drive 2.
        for later in [[0, 0, 2, 0, 65_535], [0, 0, 0, 65_536, 65_535]] {
            let dir = TestDir::with_drive("--personality standard");
            dir.run_ok("create unused.sassd --capacity 1M");
            dir.run_ok("create plain.sassd --capacity 64M");
            let server = dir.serve("disk.sassd unused.sassd plain.sassd --timing drive");
            (0..3).for_each(|drive| drop(server.ctl(&format!("--drive {drive} clock advance 1m"))));
            server.ctl("--drive 2 snapshot create clean");
            let mut initiator = server.initiator("host0-a");
            let drives = [0, 1, 2].map(|target| (naa_name(target, &mut initiator), 512));
            initiator.write(0, &random_bytes(1, 64 << 10)).expect_good();
            let mut segments = [later; 64];
            segments[0] = [0, 0, 2, 70_000, 8];
            let copying = initiator.start(copy_request(&drives, &segments));
            let status = || Request::receive(&hex("84 00 01 00000000000000 0000000c"), 12);
            wait_until("the second segment", || initiator.execute(status()).data.get(6) > Some(&1));
            server.ctl(&format!("--drive 2 {event}"));
            // Advance the clock, so that the rest of the copy does not take as long as on the real drive.
            wait_until("the end of the copy", || {
                server.ctl("clock advance 1s");
                initiator.execute(status()).data.get(4) != Some(&0)
            });
            let reply = initiator.finish(copying);
            // None of the first segment's eight blocks can be trusted.
            assert_eq!([3..7, 8..12].map(|field| be_uint(&reply.sense[field])), [8, 0]);
            reply.expect_sense(0xa, 0x0d, 0x01);
        }
    }
}

/// SPC-4 table 116. Drive 0 has blocks of 512 bytes, and drive 1 of 4096.
#[test]
fn cat_and_pad_decide_what_becomes_of_partial_blocks() {
    const CAT: u8 = 0x01;
    const DC: u8 = 0x02;
    let ((_server, mut initiator, drives), data) = (three_drives(), random_bytes(1, 16 << 10));
    let large = |opcode, lba| block10(opcode, 0, lba, 4);
    initiator.write(0, &data).expect_good();
    execute_on(1, &mut initiator, Request::send(&large(0x2a, 100), &data)).expect_good();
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
        execute_on(1, &mut initiator, Request::send(&large(0x2a, 0), &ones(16 << 10)))
            .expect_good();
        let ranges = Vec::from_iter(segments.iter().map(|(_, range)| *range));
        let (cdb, mut list) = extended_copy(1, &drives, &ranges);
        (list[16 + 28], list[48 + 28]) = (pads[0] << 2, pads[1] << 2);
        (0..).zip(&segments).for_each(|(index, (flags, _))| list[113 + 28 * index] = *flags);
        initiator.execute(Request::send(&cdb, &list)).expect_good();
        let read = match ranges[0][2] {
            1 => execute_on(1, &mut initiator, Request::receive(&large(0x28, 0), 16 << 10)),
            _ => execute_on(2, &mut initiator, Request::read(0, 32)),
        };
        assert!(read.expect_good() == wanted, "{pads:?} {segments:?}");
    }
}
