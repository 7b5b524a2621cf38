//! The device clock: REPORT TIMESTAMP and SET TIMESTAMP (SPC-6 5.3).

use sassd::{Function, Link, Port, Response, Supply};

use crate::cdb::hex;
use crate::fixture::{DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

const AT_RESET: u8 = 0b000;
const BY_COMMAND: u8 = 0b010;

/// Returns the timestamp origin, and the timestamp in milliseconds.
fn timestamp(initiator: Initiator) -> (u8, u64) {
    initiator.take_attentions();
    let data = initiator.receive(&hex("a3 0f 00000000 0000000c"), 12).expect_good();
    assert_eq!(data[..2], [0, 0x0a]);
    (data[2], be_uint(&data[4..10]))
}

fn set_timestamp(initiator: Initiator, milliseconds: u64) -> Response {
    let list = [&[0; 4], &milliseconds.to_be_bytes()[2..], &[0; 2]].concat();
    initiator.send(&hex("a4 0f 00000000 0000000c"), &list)
}

#[test]
fn the_timestamp_counts_milliseconds_from_power_on_or_from_set_timestamp() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    fixture.advance(1234 * MILLISECOND);
    assert_eq!(timestamp(a), (AT_RESET, 1234));
    set_timestamp(a, 1_700_000_000_000).expect_good();
    assert_eq!((a.take_attentions(), b.take_attentions()), (vec![], vec![(0x2a, 0x10)]));
    fixture.advance(MINUTE);
    assert_eq!(timestamp(b), (BY_COMMAND, 1_700_000_060_000));
}

#[test]
fn only_power_on_and_a_hard_reset_clear_the_timestamp() {
    type Event = fn(Initiator);
    let cases: [(Event, (u8, u64)); 4] = [
        (|initiator| initiator.expect_tmf_complete(Function::NexusReset), (BY_COMMAND, 6000)),
        (|initiator| initiator.expect_tmf_complete(Function::LogicalUnitReset), (BY_COMMAND, 6000)),
        (|initiator| initiator.drive.link(Port::B, None, Link::Reset).unwrap(), (AT_RESET, 1000)),
        (|initiator| initiator.drive.power(Supply::Cycle).unwrap(), (AT_RESET, 1000)),
    ];
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    for (event, expected) in cases {
        set_timestamp(initiator, 5000).expect_good();
        event(initiator);
        fixture.advance(SECOND);
        assert_eq!(timestamp(initiator), expected);
    }
}

#[test]
fn a_bad_or_empty_list_leaves_the_clock_alone() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    set_timestamp(a, 0xf1 << 40).expect_sense(0x5, 0x26, 0x00);
    a.send(&hex("a4 0f 00000000 00000008"), &[0; 8]).expect_sense(0x5, 0x1a, 0x00);
    a.command(&hex("a4 0f")).expect_good();
    assert_eq!((b.take_attentions(), timestamp(a)), (vec![], (AT_RESET, 0)));
}
