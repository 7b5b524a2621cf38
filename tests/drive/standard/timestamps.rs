//! The device clock (SPC-6 5.3).

use sassd::{Function, Link, Port, Response, Supply};

use crate::cdb::hex;
use crate::rig::{Expect, Host, Rig};
use crate::states::bench::*;

const AT_RESET: u8 = 0b000;
const BY_COMMAND: u8 = 0b010;

/// The origin and the milliseconds.
fn timestamp(host: Host) -> (u8, u64) {
    host.attentions();
    let data = host.receive(&hex("a3 0f 00000000 0000000c"), 12).good();
    assert_eq!(data[..2], [0, 0x0a]);
    (data[2], number(&data[4..10]))
}

fn set(host: Host, milliseconds: u64) -> Response {
    let list = [&[0; 4], &milliseconds.to_be_bytes()[2..], &[0; 2]].concat();
    host.send(&hex("a4 0f 00000000 0000000c"), &list)
}

#[test]
fn the_clock_counts_milliseconds_from_power_on_or_from_what_a_host_sets() {
    let rig = Rig::standard();
    let [a, b, _] = three_hosts(&rig);
    rig.advance(1234 * MILLISECOND);
    assert_eq!(timestamp(a), (AT_RESET, 1234));
    set(a, 1_700_000_000_000).good();
    assert_eq!((a.attentions(), b.attentions()), (vec![], vec![(0x2a, 0x10)]));
    rig.advance(MINUTE);
    assert_eq!(timestamp(b), (BY_COMMAND, 1_700_000_060_000));
}

#[test]
fn only_power_on_and_a_hard_reset_put_it_back_to_zero() {
    type Event = fn(Host);
    let cases: [(Event, (u8, u64)); 4] = [
        (|host| host.complete(Function::NexusReset), (BY_COMMAND, 6000)),
        (|host| host.complete(Function::LogicalUnitReset), (BY_COMMAND, 6000)),
        (|host| host.drive.link(Port::B, None, Link::Reset).unwrap(), (AT_RESET, 1000)),
        (|host| host.drive.power(Supply::Cycle).unwrap(), (AT_RESET, 1000)),
    ];
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    for (event, expected) in cases {
        set(host, 5000).good();
        event(host);
        rig.advance(SECOND);
        assert_eq!(timestamp(host), expected);
    }
}

#[test]
fn a_bad_or_empty_list_leaves_the_clock_alone() {
    let rig = Rig::standard();
    let [a, b, _] = three_hosts(&rig);
    set(a, 0xf1 << 40).check(0x5, 0x26, 0x00);
    a.send(&hex("a4 0f 00000000 00000008"), &[0; 8]).check(0x5, 0x1a, 0x00);
    a.command(&hex("a4 0f")).good();
    assert_eq!((b.attentions(), timestamp(a)), (vec![], (AT_RESET, 0)));
}
