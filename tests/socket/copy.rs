//! EXTENDED COPY between the drives of a shelf.

use crate::support::cdb::{block10, extended_copy, hex, number, pattern, reserve_out};
use crate::support::initiator::Initiator;
use crate::support::request::{Reply, Request};
use crate::support::server::{Lab, Server};

fn to(target: u8, host: &mut Initiator, request: Request) -> Reply {
    while host.execute(Request { target, ..Request::new(&[0; 6]) }).sense_code().is_some() {}
    host.execute(Request { target, ..request })
}

/// A `standard` drive, one with 4096-byte blocks and an `ssd400s`, with their names and block lengths.
fn shelf() -> (Server, Initiator, Vec<(u64, u32)>) {
    let lab = Lab::with_drive("--personality standard");
    lab.ok("create large.sassd --capacity 64M --personality standard --block-size 4096");
    lab.ok("create plain.sassd --capacity 64M");
    let server = lab.serve("disk.sassd large.sassd plain.sassd --hosts 2");
    let mut host = server.host("host0-a");
    let mut name = |target| {
        number(&to(target, &mut host, Request::receive(&hex("12 01 83 0010"), 16)).good()[8..])
    };
    let drives = vec![(name(0), 512), (name(1), 4096), (name(2), 512)];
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
    other.execute(request()).check(0xa, 0x0d, 0x01);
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
