//! PRE-FETCH and LOCK UNLOCK CACHE (SBC-2 5.4 to 5.7). The cache has room for 65,536 blocks.

use sassd::Status::{ConditionMet, Good};
use sassd::{Function, Port, Response};

use crate::cdb::{be_uint, block10, block16};
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

const IMMED: u8 = 0x02;
const LOCK: u8 = 0x02;

fn pre_fetch(initiator: Initiator, flags: u8, lba: u64, blocks: u32) -> Response {
    initiator.command(&block16(0x90, flags, lba, blocks))
}

#[test]
fn pre_fetch_returns_condition_met_if_every_block_fits() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    for flags in [0, IMMED] {
        initiator.command(&block10(0x34, flags, 0, 8)).expect_status(ConditionMet);
        for (blocks, status) in [(65_536, ConditionMet), (65_537, Good), (0, Good)] {
            pre_fetch(initiator, flags, 0, blocks).expect_status(status);
        }
    }
}

#[test]
fn a_bad_block_fails_pre_fetch_at_once_or_with_immed_as_a_deferred_error() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    fixture.add_unrecoverable_blocks(5, 1);
    assert_eq!(be_uint(&pre_fetch(initiator, 0, 0, 8).expect_sense(0x3, 0x11, 0x00)[3..7]), 5);
    pre_fetch(initiator, IMMED, 0, 8).expect_status(ConditionMet);
    assert_eq!(
        initiator.test_unit_ready().expect_sense(0x3, 0x11, 0x00)[..7],
        [0xf1, 0, 3, 0, 0, 0, 5]
    );
    assert_eq!(initiator.log_counters(0x03)[6], 2);
}

#[test]
fn locked_blocks_stay_cached_until_every_initiator_has_unlocked_them() {
    let fixture = DriveFixture::standard();
    let [a, b, c] = three_initiators(&fixture);
    let assert_free_blocks = |blocks| {
        pre_fetch(c, 0, 1000, blocks).expect_status(ConditionMet);
        pre_fetch(c, 0, 1000, blocks + 1).expect_status(Good);
    };
    pre_fetch(a, 0, 0, 100).expect_status(ConditionMet);
    a.command(&block10(0x36, LOCK, 0, 0)).expect_good();
    b.command(&block16(0x92, LOCK, 90, 500)).expect_good();
    assert_free_blocks(65_436);
    a.command(&block10(0x36, 0, 0, 100)).expect_good();
    assert_free_blocks(65_526);
    b.expect_tmf_complete(Function::NexusReset);
    assert_free_blocks(65_536);
    a.command(&block10(0x36, LOCK, BLOCKS - 1, 2)).expect_sense(0x5, 0x21, 0x00);
}
