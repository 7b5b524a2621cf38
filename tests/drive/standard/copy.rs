//! EXTENDED COPY within one drive, and RECEIVE COPY RESULTS. tests/socket/copy.rs copies between drives.

use sassd::{Attribute, Command, Function, Outcome, Port, Response};

use super::{standard_with_options, vpd_page};
use crate::cdb::{block10, extended_copy, hex, random_bytes};
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

/// Builds the CDB and the parameter list of a copy. Each range is `[source LBA, destination LBA, blocks]`.
fn copy_cdb_and_list(initiator: Initiator, ranges: &[[u64; 3]]) -> (Vec<u8>, Vec<u8>) {
    // The destination FFFFh means the logical unit that receives the command.
    let segments =
        Vec::from_iter(ranges.iter().map(|&[from, to, blocks]| [0, from, 0xffff, to, blocks]));
    extended_copy(1, &[(be_uint(&vpd_page(initiator, 0x83)[8..16]), 512)], &segments)
}

fn copy_command(initiator: Initiator, ranges: &[[u64; 3]]) -> Command {
    let (cdb, list) = copy_cdb_and_list(initiator, ranges);
    Command::new(&cdb).data_out(list)
}

fn receive_copy_results(initiator: Initiator, action: u8) -> Response {
    initiator.receive(&hex(&format!("84 {action:02x} 01 00000000000000 00000100")), 256)
}

#[test]
fn segments_are_copied_in_order_and_may_overlap() {
    let fixture = DriveFixture::standard();
    let (initiator, data) = (fixture.initiator(0, Port::A), random_bytes(1, 5000 * 512));
    initiator.write(100, &data).expect_good();
    let ranges = [[100, 20_000, 5000], [20_000, 20_007, 5000], [20_007, 19_990, 5000], [0, 0, 0]];
    initiator.execute(copy_command(initiator, &ranges).attribute(Attribute::Ordered)).expect_good();
    assert!(initiator.read(19_990, 5000).expect_good() == data);
    receive_copy_results(fixture.initiator(1, Port::A), 0).expect_sense(0x5, 0x24, 0x00);
    assert_eq!(
        receive_copy_results(initiator, 0).expect_good(),
        hex(&format!("00000008 01 0004 00 {:08x}", 15_000 * 512))
    );
    receive_copy_results(initiator, 0).expect_sense(0x5, 0x24, 0x00);
}

#[test]
fn a_copy_of_nothing_but_zeros_takes_no_space() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(70_000, &[1; 512]).expect_good();
    initiator.execute(copy_command(initiator, &[[0, 65_536, 30_000]])).expect_good();
    assert!(initiator.byte_at(70_000) == 0 && fixture.bytes_on_disk() < 1 << 20);
}

#[test]
fn a_bad_block_aborts_the_copy_and_names_its_segment() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(0, &[1; 512]).expect_good();
    fixture.add_unrecoverable_blocks(3000, 1);
    // RC must not let the bad block through, and QERR must not see the copy's own read fail.
    initiator.edit_mode_page(0x01, 0, false, |page| page[2] = 0x10).expect_good();
    initiator.set_control_bits(3, 0x02);
    let sense = initiator
        .execute(copy_command(initiator, &[[0, 9000, 1], [0, 10_000, 4096]]))
        .expect_sense(0xa, 0x0d, 0x01);
    // SPC-4 5.17.7.4: the residual, the segment, and a pointer to the source's CSCD descriptor.
    assert_eq!((sense[0], be_uint(&sense[3..7]), be_uint(&sense[9..12])), (0xf0, 2048, 1));
    assert_eq!((&sense[15..18], initiator.byte_at(9000)), (&[0x80, 0, 16][..], 1));
    let (status, forwarded) = sense[sense[8].into()..].split_first().unwrap();
    assert_eq!(
        (status, forwarded[2], forwarded[12], be_uint(&forwarded[3..7])),
        (&2, 3, 0x11, 3000)
    );
    assert_eq!(receive_copy_results(initiator, 0).expect_good()[4..7], [0x02, 0, 2]);
    let details = receive_copy_results(initiator, 4).expect_good();
    assert_eq!((details[56], be_uint(&details[58..60])), (0x02, sense.len() as u64));
    assert_eq!(details[60..], sense);
}

/// SPC-4 5.17.7.4 c and e, and SPC-6 4.4.2.7.
#[test]
fn a_copy_that_wrote_nothing_has_no_residual_and_forwards_the_destinations_sense() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    // Set SWP, so that the destination is write-protected.
    initiator.set_control_bits(4, 0x08);
    let sense =
        initiator.execute(copy_command(initiator, &[[0, 8, 1]])).expect_sense(0xa, 0x0d, 0x01);
    // The destination has no CSCD descriptor, so the pointer names its ID in the segment.
    assert_eq!((sense[0], sense[8], &sense[15..18]), (0x70, 0, &[0x80, 0, 48 + 6][..]));
    assert_eq!(sense[sense[9].into()..][..4], [0x02, 0x70, 0, 0x7]);
    // Set D_SENSE, for sense data in descriptor format.
    initiator.set_control_bits(2, 0x04);
    let sense =
        initiator.execute(copy_command(initiator, &[[0, 8, 1]])).expect_sense(0xa, 0x0d, 0x01);
    let descriptors =
        "01 0a 0000 0000000000000000  02 06 0000 800036 00  0c 0a 02 02 72072702 00000000";
    assert_eq!(sense[8..], hex(descriptors));
    assert!(sense.len() <= vpd_page(initiator, 0x86)[13].into());
}

/// SPC-4 5.17.7.4 c, and 6.24.
#[test]
fn a_backward_copy_that_fails_counts_none_of_its_blocks_as_done() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    fixture.add_unrecoverable_blocks(10, 1);
    let sense =
        initiator.execute(copy_command(initiator, &[[0, 100, 6000]])).expect_sense(0xa, 0x0d, 0x01);
    assert_eq!((sense[0], be_uint(&sense[3..7])), (0xf0, 6000));
    assert_eq!(receive_copy_results(initiator, 0).expect_good()[4..], hex("02 0001 00 00000000"));
}

/// SPC-4 6.23 and 6.25.
#[test]
fn the_copy_status_and_the_failed_segment_details_are_discarded_separately() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let details =
        |len: usize| initiator.receive(&hex(&format!("84 04 01 00000000000000 {len:08x}")), len);
    let fail = |usage: u8| {
        let (cdb, mut list) = copy_cdb_and_list(initiator, &[[0, 8, 1], [0, BLOCKS.into(), 1]]);
        list[1] = usage << 3;
        initiator.send(&cdb, &list).expect_sense(0xa, 0x00, 0x00)
    };
    let sense = fail(0b00);
    receive_copy_results(initiator, 0).expect_good();
    receive_copy_results(initiator, 0).expect_sense(0x5, 0x24, 0x00);
    details(8).expect_good();
    assert_eq!(details(256).expect_good()[60..], sense);
    details(256).expect_sense(0x5, 0x24, 0x00);

    fail(0b00);
    details(0).expect_good();
    assert_eq!(details(256).expect_good(), [0; 4]);
    assert_eq!(receive_copy_results(initiator, 0).expect_good()[4], 0x02);

    let sense = fail(0b10);
    assert_eq!(details(256).expect_good()[60..], sense);
}

#[test]
fn a_copy_does_not_give_a_bad_block_a_good_guard() {
    for base in ["standard", "ssd400s"] {
        let fixture = crate::profiles::drive_with_profile(
            base,
            "protection = 1\ncommands.extended-copy = true",
        );
        let initiator = fixture.initiator(0, Port::A);
        let record = [vec![1; 512], hex("0000 1234 00000005")].concat();
        initiator.send(&block10(0x2a, 0x60, 5, 1), &record).expect_good();
        initiator.execute(copy_command(initiator, &[[5, 9, 1]])).expect_sense(0xa, 0x0d, 0x01);
    }
}

/// SPC-4 6.4.5.6.
#[test]
fn any_designator_of_page_83h_names_the_drive() {
    let designators =
        ["01 03 00 10 60014050000000010000000000000002", "02 01 00 0a 41434d4520202020 3432"];
    let page = format!("vpd.83 = '00830022 {}'", designators.join(" "));
    let fixture = crate::profiles::drive_with_profile("standard", &page);
    let initiator = fixture.initiator(0, Port::A);
    for (byte, designator) in (1..).zip(designators.map(hex)) {
        initiator.write(0, &[byte; 512]).expect_good();
        let (cdb, mut list) = extended_copy(1, &[(0, 512)], &[[0, 0, 0, 8, 1]]);
        list[20..20 + designator.len()].copy_from_slice(&designator);
        initiator.send(&cdb, &list).expect_good();
        assert_eq!(initiator.byte_at(8), byte);
        list[19 + designator.len()] ^= 1;
        initiator.send(&cdb, &list).expect_sense(0xa, 0x0d, 0x02);
    }
}

#[test]
fn a_copy_that_is_refused_does_not_inherit_the_result_of_an_earlier_one() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let (cdb, mut malformed) = copy_cdb_and_list(initiator, &[[0, 8, 1]]);
    malformed[16] = 0xe0;
    initiator.execute(copy_command(initiator, &[[0, 8, 1]])).expect_good();
    initiator.send(&cdb, &malformed).expect_sense(0x5, 0x26, 0x07);
    receive_copy_results(initiator, 0).expect_sense(0x5, 0x24, 0x00);
    initiator.execute(copy_command(initiator, &[[0, 8, 1]])).expect_good();
    let sense = initiator
        .execute(copy_command(initiator, &[[0, BLOCKS.into(), 1]]))
        .expect_sense(0xa, 0x00, 0x00);
    receive_copy_results(initiator, 0).expect_sense(0x5, 0x24, 0x00);
    assert_eq!(receive_copy_results(initiator, 4).expect_good()[60..], sense);
}

/// SPC-4 5.17.7.3.
#[test]
fn a_malformed_list_copies_nothing() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(0, &[1; 512]).expect_good();
    let (cdb, valid) = copy_cdb_and_list(initiator, &[[0, 8, 1], [0, 9, 1]]);
    // The header is at 0, the CSCD descriptor at 16, and the second segment at 76.
    for (at, byte, wanted) in [
        (1, 0x08, (0x5, 0x26, 0x00)),
        (1, 0x18, (0x5, 0x26, 0x00)),
        (11, 57, (0x5, 0x1a, 0x00)),
        (11, 55, (0x5, 0x26, 0x00)),
        (15, 4, (0x5, 0x26, 0x0b)),
        (16, 0xe0, (0x5, 0x26, 0x07)),
        (17, 0x02, (0x5, 0x26, 0x00)),
        (23, 21, (0x5, 0x26, 0x00)),
        (76, 0x00, (0x5, 0x26, 0x09)),
    ] {
        let mut list = valid.clone();
        list[at] = byte;
        assert_eq!(initiator.send(&cdb, &list).sense_code(), Some(wanted), "byte {at}");
    }
    assert_eq!(initiator.byte_at(8), 0);
    initiator.command(&hex("83")).expect_good();
}

/// SPC-4 5.17.7.4. An initiator may resume at the segment that the sense data names.
#[test]
fn an_invalid_segment_is_reported_after_the_earlier_segments_are_copied() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let name = be_uint(&vpd_page(initiator, 0x83)[8..16]);
    let segments = [[0xffff, 0, 0xffff, 8, 1], [0, 0, 0xffff, u64::from(BLOCKS) - 1, 1]];
    let (cdb, valid) = extended_copy(1, &[(name, 512)], &segments);
    for (data, (at, byte, (asc, ascq), pointer)) in (1..).zip([
        (17, 0x01, (0x0d, 0x03), 16),
        (17, 0x20, (0x08, 0x04), 16),
        (24, 0x60, (0x0d, 0x02), 16),
        (46, 0x10, (0x26, 0x00), 45),
        (81, 1, (0x08, 0x04), 80),
        (87, 2, (0x00, 0x00), 96),
    ]) {
        initiator.write(0, &[data; 512]).expect_good();
        let mut list = valid.clone();
        list[at] = byte;
        let sense = initiator.send(&cdb, &list).expect_sense(0xa, asc, ascq);
        assert_eq!((sense[0], be_uint(&sense[8..12]), initiator.byte_at(8)), (0x70, 1, data));
        assert_eq!(sense[15..18], [0x80, 0, pointer]);
        assert_eq!(receive_copy_results(initiator, 4).expect_good()[60..], sense);
    }
}

#[test]
fn the_reported_descriptor_limits_are_enforced() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let parameters = receive_copy_results(initiator, 3).expect_good();
    assert_eq!(
        (&parameters[43..], &parameters[8..16]),
        (&[2, 0x02, 0xe4][..], &vpd_page(initiator, 0x8f)[28..36])
    );
    let [cscds, segments] =
        [8, 10].map(|at| usize::try_from(be_uint(&parameters[at..at + 2])).unwrap());
    for (cscds, segments, code) in [
        (cscds, segments, None),
        (cscds + 1, 1, Some((0x5, 0x26, 0x06))),
        (1, segments + 1, Some((0x5, 0x26, 0x08))),
        (cscds + 1, segments, Some((0x5, 0x1a, 0x00))),
    ] {
        let (cdb, list) =
            extended_copy(1, &vec![(0, 512); cscds], &vec![[0xffff, 0, 0xffff, 1, 1]; segments]);
        assert_eq!(initiator.send(&cdb, &list).sense_code(), code);
    }
}

#[test]
fn a_snapshot_does_not_wait_for_a_copy_and_an_aborted_copy_writes_nothing_more() {
    let fixture = standard_with_options(|_, options| {
        (options.simulated_clock, options.drive_timing) = (false, true)
    });
    fixture.advance(MINUTE);
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(0, &random_bytes(1, 4 << 20)).expect_good();
    // With the drive's timing these 2 GiB take many seconds.
    let written = || initiator.log_counters(0x02)[5];
    let (before, copying) =
        (written(), initiator.submit(copy_command(initiator, &[[0, 1, 65_535]; 64]).tag(1)));
    while written() == before {}
    assert_eq!(receive_copy_results(initiator, 0).expect_good()[4], 0x00);
    receive_copy_results(initiator, 4).expect_sense(0x5, 0x24, 0x00);
    initiator.execute(copy_command(initiator, &[])).expect_sense(0x5, 0x00, 0x16);
    fixture.drive.create_snapshot("meanwhile").unwrap();
    initiator.expect_tmf_complete(Function::AbortTask(1));
    let after = written();
    assert_eq!(copying.wait().outcome, Outcome::Aborted);
    assert_eq!(written(), after);
}

/// The default QUEUE ALGORITHM MODIFIER promises restricted reordering (SPC-4 7.5.8).
#[test]
fn a_copy_is_ordered_with_overlapping_commands_from_the_same_nexus() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let block_8_to_16 = || copy_command(initiator, &[[8, 16, 1]]);
    let other_copy = |from, to| {
        let (cdb, list) = extended_copy(2, &[], &[[0xffff, from, 0xffff, to, 1]]);
        Command::new(&cdb).data_out(list)
    };
    let cases = [
        (write(8, 1), true),
        (write(16, 2), true),
        (read(16), true),
        (other_copy(16, 30), true),
        (other_copy(30, 8), true),
        (read(8), false),
        (write(17, 3), false),
        (other_copy(8, 30), false),
    ];
    for (other, collides) in cases {
        for (first, second) in [(block_8_to_16(), other.clone()), (other, block_8_to_16())] {
            let held = initiator.submit_held(first);
            let second = initiator.submit(second);
            assert_eq!(second.is_done(), !collides);
            held.release().expect_good();
            second.wait().expect_good();
        }
    }
}

#[test]
fn a_write_does_not_pass_a_copy_that_is_running() {
    let fixture = standard_with_options(|_, options| {
        (options.simulated_clock, options.drive_timing) = (false, true)
    });
    fixture.advance(MINUTE);
    let initiator = fixture.initiator(0, Port::A);
    let copying = initiator.submit(copy_command(initiator, &[[0, 65_536, 20_000]]));
    let writing = initiator.submit(write(65_536 + 19_999, 7));
    writing.wait().expect_good();
    copying.wait().expect_good();
    assert_eq!(initiator.read(65_536 + 19_999, 1).expect_good(), [7; 512]);
}
