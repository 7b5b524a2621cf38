//! The errors that SBC-4 clause 5 requires with the words "shall be terminated", where one command is enough
//! to cause them. A bare section or table number refers to SBC-4.

use sassd::{Port, Protection};

use super::{standard_with_options, vpd_page};
use crate::cdb::{block10, block16, hex};
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

const INVALID_OPCODE: (u8, u8, u8) = (0x5, 0x20, 0x00);
const OUT_OF_RANGE: (u8, u8, u8) = (0x5, 0x21, 0x00);
const INVALID_CDB: (u8, u8, u8) = (0x5, 0x24, 0x00);
const INVALID_PARAMETER: (u8, u8, u8) = (0x5, 0x26, 0x00);

/// A block command of the length that its operation code implies. Codes below 10h stand for the
/// service actions of the 32-byte commands.
fn block_cdb(code: u8, flags: u8, lba: u32, blocks: u32) -> Vec<u8> {
    match code >> 5 {
        0 => hex(&format!(
            "7f 00 00000000 00 18 00{code:02x} {flags:02x} 00 {lba:016x} {:016x} {blocks:08x}",
            0
        )),
        1 | 2 => block10(code, flags, lba, blocks.try_into().unwrap()),
        4 => block16(code, flags, lba.into(), blocks),
        _ => hex(&format!("{code:02x} {flags:02x} {lba:08x} {blocks:08x} 00 00")),
    }
}

/// Operation codes in hexadecimal, the flags in byte 1, the LBA, the block count, and the expected sense code.
type Row<'a> = (&'a str, u8, u32, u32, (u8, u8, u8));

#[track_caller]
fn assert_refused(initiator: Initiator, rows: &[Row]) {
    for &(codes, flags, lba, blocks, wanted) in rows {
        for cdb in hex(codes).into_iter().map(|code| block_cdb(code, flags, lba, blocks)) {
            assert_eq!(initiator.command(&cdb).sense_code(), Some(wanted), "{cdb:02x?}");
        }
    }
}

fn formatted_with(protection: Protection) -> DriveFixture {
    standard_with_options(|create, _| create.protection = protection)
}

#[test]
fn block_commands_check_their_range_their_length_and_their_flags() {
    let (fixture, last) = (DriveFixture::standard(), BLOCKS - 1);
    assert_refused(
        fixture.initiator(0, Port::A),
        &[
            ("28 2a 2e 2f 34 35 41 a8 aa ae af", 0, last, 2, OUT_OF_RANGE),
            ("88 89 8a 8b 8e 8f 90 91 93 9c", 0, last, 2, OUT_OF_RANGE),
            ("35 91", 0x02, BLOCKS, 0, OUT_OF_RANGE),
            ("3f", 0x40, BLOCKS, 0, OUT_OF_RANGE),
            // Table 33.
            ("88 8a 8b 8e 8f a8 aa ae af", 0, 0, 0x1_0001, INVALID_CDB),
            ("8f af", 0x02, 0, 0x1_0001, INVALID_CDB),
            ("8f af", 0x06, 0, 0x1_0001, INVALID_CDB),
            // The protect field, on a drive without protection information.
            ("28 2a 2e 2f 41 88 89 8a 8b 8e 8f 93 9c a8 aa ae af", 0x20, 0, 1, INVALID_CDB),
            // RARC, reserved values of BYTCHK, ANCHOR, and a count of zero despite WSNZ.
            ("28 2f af 8f 2e ae 8e", 0x04, 0, 1, INVALID_CDB),
            ("2e ae 8e", 0x06, 0, 1, INVALID_CDB),
            ("41 93", 0x10, 0, 1, INVALID_CDB),
            ("41 93", 0x18, 0, 1, INVALID_CDB),
            ("41 93", 0, 0, 0, INVALID_CDB),
        ],
    );
}

/// 4.21.2.
#[test]
fn each_protection_type_refuses_the_commands_of_the_others() {
    for protection in [Protection::Type0, Protection::Type1, Protection::Type3] {
        let rows = [
            ("09 0a 0b 0c 0d", 0, 0, 1, INVALID_OPCODE),
            ("28 2a 2e 2f 41 8b 9c", 0xc0, 0, 1, INVALID_CDB),
            ("28 2a 2e 2f 41 8b 9c", 0xe0, 0, 1, INVALID_CDB),
        ];
        assert_refused(formatted_with(protection).initiator(0, Port::A), &rows);
    }
    assert_refused(
        formatted_with(Protection::Type2).initiator(0, Port::A),
        &[
            ("28 2a 2e 2f 41 88 89 8a 8b 8e 8f 93 9c a8 aa ae af", 0x20, 0, 1, INVALID_OPCODE),
            ("09 0a 0b 0c 0d", 0, BLOCKS - 1, 2, OUT_OF_RANGE),
            ("09 0a 0b 0c 0d", 0, 0, 0x1_0001, INVALID_CDB),
            ("0a 0c", 0x04, 0, 1, INVALID_CDB),
            ("0c", 0x06, 0, 1, INVALID_CDB),
            ("0d", 0x10, 0, 1, INVALID_CDB),
            ("0d", 0, 0, 0, INVALID_CDB),
        ],
    );
}

#[test]
fn format_unit_and_read_defect_data_check_their_fields() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(0, &[1; 512]).expect_good();
    for (cdb, list, wanted) in [
        // FMTPINFO or a list format without FMTDATA, a reserved FMTPINFO or list format, and FFMT.
        ("04 80", "", INVALID_CDB),
        ("04 c0", "", INVALID_CDB),
        ("04 05", "", INVALID_CDB),
        ("04 50", "00 00 0000", INVALID_CDB),
        ("04 17", "00 00 0000", INVALID_CDB),
        ("04 00 0000 01", "", INVALID_CDB),
        // Table 44.
        ("04 10", "01 00 0000", INVALID_PARAMETER),
        ("04 90", "01 00 0000", INVALID_PARAMETER),
        ("04 d0", "02 00 0000", INVALID_PARAMETER),
        // Format options without FOV, P_I_INFORMATION, and the protection interval exponent.
        ("04 10", "00 40 0000", INVALID_PARAMETER),
        ("04 10", "00 20 0000", INVALID_PARAMETER),
        ("04 10", "00 10 0000", INVALID_PARAMETER),
        ("04 10", "00 08 0000", INVALID_PARAMETER),
        ("04 30", "00 00 00 10 00000000", INVALID_PARAMETER),
        ("04 30", "00 00 00 01 00000000", INVALID_PARAMETER),
        ("04 b0", "00 00 00 01 00000000", INVALID_PARAMETER),
        ("37 00 0f 00000000 1000", "", INVALID_CDB),
        ("b7 0f 00000000 00001000", "", INVALID_CDB),
        ("48 03 0000000000 0008", "0000000000000000", INVALID_CDB),
    ] {
        assert_eq!(
            initiator.send(&hex(cdb), &hex(list)).sense_code(),
            Some(wanted),
            "{cdb} {list}"
        );
    }
    assert_eq!(initiator.byte_at(0), 1);
}

#[test]
fn commands_are_refused_in_the_states_that_forbid_them() {
    let fixture = DriveFixture::standard();
    let [initiator, other, _] = three_initiators(&fixture);
    let assert_all = |cdbs: &[&str], (key, asc, ascq)| {
        for cdb in cdbs {
            assert_eq!(initiator.command(&hex(cdb)).sense_code(), Some((key, asc, ascq)), "{cdb}");
        }
    };
    // 4.11.1, with SWP.
    initiator.set_control_bits(4, 0x08);
    assert_all(&["04", "48 01 0000000000 0005", "48 02", "48 03", "48 1f"], (0x7, 0x27, 0x02));
    initiator.edit_mode_page(0x0a, 0, false, |page| page[4] = 0).expect_good();
    initiator.command(&STOP).expect_good();
    assert_all(&["04", "07", "34", "48 02", "89", "8b", "9e 12"], (0x2, 0x04, 0x02));
    initiator.command(&START).expect_good();
    // 4.33.
    initiator.begin_format();
    assert_all(&["00", "25", "1a 00 08 00 ff", "48 02", "1b 00 0000 01"], (0x2, 0x04, 0x04));
    other.expect_tmf_complete(sassd::Function::LogicalUnitReset);
    initiator.take_attentions();
    assert_all(&["28", "89", "8b", "90", "9e 12"], (0x3, 0x31, 0x00));
}

/// Table 13.
#[test]
fn only_a_plain_start_is_allowed_under_another_initiators_reservation() {
    let fixture = DriveFixture::standard();
    let [initiator, holder, _] = three_initiators(&fixture);
    holder.register_and_reserve(0xa, 3);
    initiator.command(&START).expect_good();
    for cdb in ["1b 00 0000 00", "1b 00 0000 11", "1b 00 0000 21"] {
        initiator.command(&hex(cdb)).expect_status(CONFLICT);
    }
}

/// 5.36.
#[test]
fn verify_compares_unmapped_blocks_as_zeros_and_reports_a_miscompare() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(vpd_page(initiator, 0xb1)[8] & 0x01, 0x01);
    initiator.send(&block10(0x2f, 0x02, 5, 1), &[0; 512]).expect_good();
    initiator.write(5, &[[1; 512], [1; 512], [2; 512]].concat()).expect_good();
    initiator.send(&block10(0x2f, 0x06, 5, 2), &[1; 512]).expect_good();
    initiator.send(&block10(0x2f, 0x06, 5, 3), &[1; 512]).expect_sense(0xe, 0x1d, 0x00);
    let sense =
        initiator.send(&block10(0x2f, 0x02, 5, 3), &[1; 1536]).expect_sense(0xe, 0x1d, 0x00);
    assert_eq!(sense[3..7], 1024u32.to_be_bytes());
}
