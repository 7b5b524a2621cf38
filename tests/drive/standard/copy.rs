//! EXTENDED COPY within a drive, and RECEIVE COPY RESULTS. The socket tests copy across a shelf.

use sassd::{Attribute, Command, Function, Outcome, Port, Response};

use super::{standard_with, vpd_page};
use crate::cdb::{extended_copy, hex, pattern};
use crate::rig::{BLOCKS, Expect, Host, Rig};
use crate::states::bench::*;

/// A copy of these ranges, each with its source, its destination and its blocks.
fn list(host: Host, ranges: &[[u64; 3]]) -> (Vec<u8>, Vec<u8>) {
    let segments =
        Vec::from_iter(ranges.iter().map(|&[from, to, blocks]| [0, from, 0xffff, to, blocks]));
    extended_copy(1, &[(number(&vpd_page(host, 0x83)[8..16]), 512)], &segments)
}

fn copy(host: Host, ranges: &[[u64; 3]]) -> Command {
    let (cdb, list) = list(host, ranges);
    Command::new(&cdb).data_out(list)
}

fn results(host: Host, action: u8) -> Response {
    host.receive(&hex(&format!("84 {action:02x} 01 00000000000000 00000100")), 256)
}

#[test]
fn segments_are_copied_in_order_and_right_where_they_overlap() {
    let rig = Rig::standard();
    let (host, data) = (rig.host(0, Port::A), pattern(1, 5000 * 512));
    host.write(100, &data).good();
    let ranges = [[100, 20_000, 5000], [20_000, 20_007, 5000], [20_007, 19_990, 5000], [0, 0, 0]];
    host.execute(copy(host, &ranges).attribute(Attribute::Ordered)).good();
    assert!(host.read(19_990, 5000).good() == data);
    results(rig.host(1, Port::A), 0).check(0x5, 0x24, 0x00);
    assert_eq!(results(host, 0).good(), hex(&format!("00000008 01 0004 00 {:08x}", 15_000 * 512)));
    results(host, 0).check(0x5, 0x24, 0x00);
}

#[test]
fn a_copy_of_nothing_but_zeros_takes_no_space() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.write(70_000, &[1; 512]).good();
    host.execute(copy(host, &[[0, 65_536, 30_000]])).good();
    assert!(host.byte_at(70_000) == 0 && rig.bytes_on_disk() < 1 << 20);
}

#[test]
fn a_bad_block_aborts_the_copy_and_names_its_segment() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.write(0, &[1; 512]).good();
    rig.spoil(3000, 1);
    // RC must not let the bad block through, and QERR must not see the copy's own read fail.
    host.select(0x01, 0, false, |page| page[2] = 0x10).good();
    host.set_control(3, 0x02);
    let sense = host.execute(copy(host, &[[0, 9000, 1], [0, 10_000, 4096]])).check(0xa, 0x0d, 0x01);
    assert_eq!((number(&sense[3..7]), number(&sense[8..12]), host.byte_at(9000)), (2048, 1, 1));
    assert_eq!(results(host, 0).good()[4..7], [0x02, 0, 2]);
    assert_eq!(results(host, 4).good()[56..], [&[0x02, 0, 0, 32], &sense[..]].concat());
}

#[test]
fn a_copy_that_is_refused_does_not_inherit_the_result_of_an_earlier_one() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    let (cdb, mut malformed) = list(host, &[[0, 8, 1]]);
    malformed[16] = 0xe0;
    for (refused, key) in
        [(copy(host, &[[0, BLOCKS.into(), 1]]), 0xa), (Command::new(&cdb).data_out(malformed), 0x5)]
    {
        host.execute(copy(host, &[[0, 8, 1]])).good();
        assert_eq!(host.execute(refused).sense[2], key);
        results(host, 0).check(0x5, 0x24, 0x00);
    }
}

#[test]
fn a_bad_list_copies_nothing() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.write(0, &[1; 512]).good();
    let (cdb, sound) = list(host, &[[0, 8, 1], [0, u64::from(BLOCKS) - 1, 1]]);
    // The header is at 0, the CSCD descriptor at 16, and the second segment at 76.
    for (at, byte, wanted) in [
        (1, 0x08, (0x5, 0x26, 0x00)),
        (1, 0x18, (0x5, 0x26, 0x00)),
        (11, 57, (0x5, 0x1a, 0x00)),
        (11, 55, (0x5, 0x26, 0x00)),
        (15, 4, (0x5, 0x26, 0x0b)),
        (16, 0xe0, (0x5, 0x26, 0x07)),
        (17, 0x01, (0x5, 0x26, 0x00)),
        (17, 0x20, (0xa, 0x08, 0x04)),
        (24, 0x60, (0xa, 0x0d, 0x02)),
        (46, 0x10, (0x5, 0x26, 0x00)),
        (76, 0x00, (0x5, 0x26, 0x09)),
        (81, 1, (0xa, 0x08, 0x04)),
        (87, 2, (0xa, 0x00, 0x00)),
    ] {
        let mut list = sound.clone();
        list[at] = byte;
        assert_eq!(host.send(&cdb, &list).sense_code(), Some(wanted), "byte {at}");
    }
    assert_eq!(host.byte_at(8), 0);
    host.command(&hex("83")).good();
}

#[test]
fn the_limits_are_those_that_it_reports() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    let parameters = results(host, 3).good();
    assert_eq!(
        (&parameters[43..], &parameters[8..16]),
        (&[2, 0x02, 0xe4][..], &vpd_page(host, 0x8f)[28..36])
    );
    let [cscds, segments] =
        [8, 10].map(|at| usize::try_from(number(&parameters[at..at + 2])).unwrap());
    for (cscds, segments, code) in [
        (cscds, segments, None),
        (cscds + 1, 1, Some((0x5, 0x26, 0x06))),
        (1, segments + 1, Some((0x5, 0x26, 0x08))),
        (cscds + 1, segments, Some((0x5, 0x1a, 0x00))),
    ] {
        let (cdb, list) =
            extended_copy(1, &vec![(0, 512); cscds], &vec![[0xffff, 0, 0xffff, 1, 1]; segments]);
        assert_eq!(host.send(&cdb, &list).sense_code(), code);
    }
}

#[test]
fn a_snapshot_need_not_wait_for_a_copy_and_an_abort_fences_it() {
    let rig =
        standard_with(|_, options| (options.simulated_clock, options.drive_timing) = (false, true));
    rig.advance(MINUTE);
    let host = rig.host(0, Port::A);
    host.write(0, &pattern(1, 4 << 20)).good();
    // With the drive's timing these 2 GiB take many seconds.
    let written = || host.log_counters(0x02)[5];
    let (before, copying) = (written(), host.submit(copy(host, &[[0, 1, 65_535]; 64]).tag(1)));
    while written() == before {}
    assert_eq!(results(host, 0).good()[4], 0x00);
    host.execute(copy(host, &[])).check(0x5, 0x00, 0x16);
    rig.drive.create_snapshot("meanwhile").unwrap();
    host.complete(Function::AbortTask(1));
    let after = written();
    assert_eq!(copying.wait().outcome, Outcome::Aborted);
    assert_eq!(written(), after);
}
