//! PRE-FETCH and LOCK UNLOCK CACHE (SBC-2 5.4 to 5.7). The cache has room for 65,536 blocks.

use sassd::Status::{ConditionMet, Good};
use sassd::{Function, Port, Response};

use crate::cdb::{block10, block16, number};
use crate::rig::{BLOCKS, Expect, Host, Rig};
use crate::states::bench::*;

const IMMED: u8 = 0x02;
const LOCK: u8 = 0x02;

fn pre_fetch(host: Host, flags: u8, lba: u64, blocks: u32) -> Response {
    host.command(&block16(0x90, flags, lba, blocks))
}

#[test]
fn the_condition_is_met_if_every_block_fits() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    for flags in [0, IMMED] {
        host.command(&block10(0x34, flags, 0, 8)).status(ConditionMet);
        for (blocks, status) in [(65_536, ConditionMet), (65_537, Good), (0, Good)] {
            pre_fetch(host, flags, 0, blocks).status(status);
        }
    }
}

#[test]
fn a_bad_block_fails_it_at_once_or_with_immed_as_a_deferred_error() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    rig.spoil(5, 1);
    assert_eq!(number(&pre_fetch(host, 0, 0, 8).check(0x3, 0x11, 0x00)[3..7]), 5);
    pre_fetch(host, IMMED, 0, 8).status(ConditionMet);
    assert_eq!(host.test_unit_ready().check(0x3, 0x11, 0x00)[..7], [0xf1, 0, 3, 0, 0, 0, 5]);
    assert_eq!(host.log_counters(0x03)[6], 2);
}

#[test]
fn blocks_that_are_present_stay_until_each_initiator_has_unlocked_them() {
    let rig = Rig::standard();
    let [a, b, c] = three_hosts(&rig);
    let room_is = |blocks| {
        pre_fetch(c, 0, 1000, blocks).status(ConditionMet);
        pre_fetch(c, 0, 1000, blocks + 1).status(Good);
    };
    pre_fetch(a, 0, 0, 100).status(ConditionMet);
    a.command(&block10(0x36, LOCK, 0, 0)).good();
    b.command(&block16(0x92, LOCK, 90, 500)).good();
    room_is(65_436);
    a.command(&block10(0x36, 0, 0, 100)).good();
    room_is(65_526);
    b.complete(Function::NexusReset);
    room_is(65_536);
    a.command(&block10(0x36, LOCK, BLOCKS - 1, 2)).check(0x5, 0x21, 0x00);
}
