//! What the `standard` personality adds to the drive, and what it changes.

mod aca;
mod alua;
mod atomic;
mod cache;
mod copy;
mod defects;
mod duration_limits;
mod format;
mod identity;
mod logs;
mod medium;
mod microcode;
mod power;
mod protection;
mod provisioning;
mod read_cache;
mod recovery;
mod refusals;
mod reservations;
mod sanitize;
mod sense;
mod task_set;
mod thresholds;
mod timestamps;
mod xor;

use sassd::{CreateOptions, OpenOptions, Personality, Response};

use crate::fixture::{DriveFixture, Expect, Initiator};

fn standard_with_options(
    change: impl FnOnce(&mut CreateOptions, &mut OpenOptions),
) -> DriveFixture {
    DriveFixture::with_options(|create, open| {
        create.personality = Personality::Standard;
        change(create, open);
    })
}

#[track_caller]
fn vpd_page(initiator: Initiator, code: u8) -> Vec<u8> {
    initiator.receive(&[0x12, 1, code, 1, 0, 0], 256).expect_good()
}

#[track_caller]
fn read_capacity_16(initiator: Initiator) -> Vec<u8> {
    initiator.receive(&crate::cdb::block16(0x9e, 0x10, 0, 32), 32).expect_good()
}

/// Sends UNMAP for these extents, each an LBA and a block count.
pub fn unmap(initiator: Initiator, extents: &[(u64, u32)]) -> Response {
    let len = u16::try_from(16 * extents.len()).unwrap();
    let mut list = [(len + 6).to_be_bytes(), len.to_be_bytes(), [0; 2], [0; 2]].concat();
    for (lba, blocks) in extents {
        list.extend([&lba.to_be_bytes()[..], &blocks.to_be_bytes(), &[0; 4]].concat());
    }
    initiator.send(&crate::cdb::block10(0x42, 0, 0, len + 8), &list)
}
