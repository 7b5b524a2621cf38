//! Command duration limits (SPC-6 5.2), laid out as Linux and its cdl-tools have them.

use sassd::{Attribute, Command, Port, Protection};

use super::standard_with_options;
use crate::cdb::{block16, hex};
use crate::fixture::{DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

const READ_SUBPAGE: u8 = 7;
const WRITE_SUBPAGE: u8 = 8;

/// Sets duration limit descriptor `index`, which counts from 1, to these hexadecimal bytes.
fn set_descriptor(initiator: Initiator, subpage: u8, index: u8, descriptor: &str) {
    let (at, bytes) = (8 + 32 * usize::from(index - 1), hex(descriptor));
    initiator
        .edit_mode_page(0x0a, subpage, false, |page| {
            page[at..at + bytes.len()].copy_from_slice(&bytes)
        })
        .expect_good();
}

/// Builds READ (16) or WRITE (16) of block 0, whose DLD bits select descriptor `index`.
fn limited_command(subpage: u8, index: u8) -> Command {
    let mut cdb = block16(if subpage == READ_SUBPAGE { 0x88 } else { 0x8a }, index >> 2, 0, 1);
    cdb[14] = index << 6;
    if subpage == READ_SUBPAGE {
        Command::new(&cdb).data_in(512)
    } else {
        Command::new(&cdb).data_out([1; 512])
    }
}

#[test]
fn the_16_and_32_byte_reads_and_writes_report_their_duration_limit_pages() {
    let fixture = standard_with_options(|create, _| create.protection = Protection::Type2);
    let initiator = fixture.initiator(0, Port::A);
    let all = initiator.receive(&hex("a3 0c 00 00 0000 00001000"), 0x1000).expect_good();
    let with_limits = all[4..].chunks(8).filter(|row| row[5] & 0x4c != 0);
    assert_eq!(
        Vec::from_iter(with_limits.map(|row| (row[0], row[3], row[5] & 0x4c))),
        [(0x7f, 0x09, 0x44), (0x7f, 0x0b, 0x48), (0x88, 0, 0x44), (0x8a, 0, 0x48)]
    );
    for (opcode, header) in [("88", [1, 0x0b]), ("8a", [1, 0x13]), ("28", [0, 0x03])] {
        assert_eq!(
            initiator.receive(&hex(&format!("a3 0c 01 {opcode} 0000 00000002")), 2).expect_good(),
            header
        );
    }

    set_descriptor(initiator, READ_SUBPAGE, 5, "0a 00 0001 0000 f0");
    let long = hex(&format!("7f 00 00000000 00 18 0009 00 05 {} 00000001", "00".repeat(16)));
    initiator
        .submit_delayed(Command::new(&long).data_in(512), SECOND)
        .wait()
        .expect_sense(0xb, 0x2e, 0x01);
}

#[test]
fn a_command_ends_when_the_limit_of_its_own_descriptor_runs_out() {
    for (descriptor, time, qualifier) in [
        ("06 00 4e20 0000 f0", 10 * MILLISECOND, 0x01),
        ("08 00 0000 4e20 0f", 20 * MILLISECOND, 0x02),
        ("0a 00 0009 0003 ff", 30 * MILLISECOND, 0x02),
        ("0e 00 0000 0000 00 00 0000 0002 0000 0f", SECOND, 0x02),
    ] {
        for (subpage, other, index) in
            [(READ_SUBPAGE, WRITE_SUBPAGE, 1), (WRITE_SUBPAGE, READ_SUBPAGE, 6)]
        {
            let fixture = DriveFixture::standard();
            let initiator = fixture.initiator(0, Port::A);
            set_descriptor(initiator, subpage, index, descriptor);
            let slow = initiator.submit_delayed(limited_command(subpage, index), MINUTE);
            fixture.advance(time - MILLISECOND);
            assert!(!slow.is_done());
            fixture.advance(MILLISECOND);
            slow.expect_done().expect_sense(0xb, 0x2e, qualifier);
            assert_eq!(initiator.byte_at(0), 0);
            initiator.execute_immediate(limited_command(subpage, index)).expect_good();
            for unlimited in [
                limited_command(subpage, 0),
                limited_command(subpage, 7),
                limited_command(other, index),
            ] {
                initiator.submit_delayed(unlimited, MINUTE).wait().expect_good();
            }
        }
    }
}

#[test]
fn waiting_for_another_command_is_inactive_time_only() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    set_descriptor(initiator, READ_SUBPAGE, 1, "0a 00 0001 0000 f0");
    set_descriptor(initiator, READ_SUBPAGE, 2, "0a 00 0000 0001 0f");
    let older = initiator.submit_held(read(9).attribute(Attribute::Ordered));
    let [inactive, active] =
        [1, 2].map(|index| initiator.submit(limited_command(READ_SUBPAGE, index)));
    fixture.advance(SECOND);
    inactive.expect_done().expect_sense(0xb, 0x2e, 0x01);
    older.release().expect_good();
    active.expect_done().expect_good();
}

#[test]
fn policy_dh_gives_good_with_sense_data_and_policy_0h_lets_the_command_go_on() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    set_descriptor(initiator, READ_SUBPAGE, 1, "0a 00 0001 0000 d0");
    set_descriptor(initiator, READ_SUBPAGE, 2, "0a 00 0001 0001 00");
    let response = initiator.submit_delayed(limited_command(READ_SUBPAGE, 1), SECOND).wait();
    assert_eq!(
        (response.is_good(), response.sense_code(), response.residual),
        (true, Some((0xf, 0x55, 0x0a)), 512)
    );
    assert_eq!(
        initiator.submit_delayed(limited_command(READ_SUBPAGE, 2), SECOND).wait().expect_good(),
        [0; 512]
    );
    for (byte, reserved) in [(8, 0x01), (14, 0x10), (14, 0x01), (22, 0x03)] {
        initiator
            .edit_mode_page(0x0a, READ_SUBPAGE, false, |page| page[byte] = reserved)
            .expect_sense(0x5, 0x26, 0x00);
    }
}
