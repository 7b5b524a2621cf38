//! The set of supported commands, their reserved bits, and the commands that need no file of their own (§16.1,
//! §16.14, §16.30, §16.32, §16.33, §16.37 to §16.39, §16.41).

use std::collections::BTreeSet;

use super::*;

/// The commands of §16.4 to §16.63: operation code, service action and length of the CDB.
fn manual_commands() -> BTreeSet<(u8, Option<u64>, u64)> {
    let plain = [
        (6, "00 01 03 04 07 08 0a 0b 12 15 16 17 1a 1b 1c 1d"),
        (10, "25 28 2a 2b 2e 2f 34 35 37 3b 3c 3e 3f 41 4c 4d 55 56 57 5a"),
        (16, "88 8a 8e 8f 91 93"),
        (12, "a0 a8 aa ae af b7"),
    ];
    let with_actions = [
        (0x5e, 10, "00 01 02 03"),
        (0x5f, 10, "00 01 02 03 04 05 06"),
        (0x7f, 32, "09 0a 0b 0c 0d"),
        (0x9e, 16, "10"),
        (0xa3, 12, "05 0c 0d"),
        (0xa4, 12, "06"),
    ];
    let mut all = BTreeSet::new();
    for (len, opcodes) in plain {
        all.extend(hex(opcodes).into_iter().map(|opcode| (opcode, None, len)));
    }
    for (opcode, len, actions) in with_actions {
        all.extend(hex(actions).into_iter().map(|action| (opcode, Some(action.into()), len)));
    }
    all
}

/// The commands that REPORT SUPPORTED OPERATION CODES lists, in the same form as `manual_commands`.
fn reported_commands(initiator: Initiator) -> Vec<(u8, Option<u64>, u64)> {
    let data = initiator.receive_hex("a3 0c 00 00 0000 00010000 00 00").expect_good();
    assert_eq!(be_uint(&data[..4]), data.len() as u64 - 4);
    let is_standard =
        initiator.receive_hex("12 00 00 0024 00").expect_good()[8..].starts_with(b"SASSD");
    let parse = |descriptor: &[u8]| {
        // Only these commands can report duration limits.
        let limits =
            if matches!(descriptor[0], 0x7f | 0x88 | 0x8a) && is_standard { 0x4c } else { 0 };
        assert_eq!((descriptor[1], descriptor[4], descriptor[5] & 0xfe & !limits), (0, 0, 0));
        (
            descriptor[0],
            (descriptor[5] & 1 == 1).then(|| be_uint(&descriptor[2..4])),
            be_uint(&descriptor[6..]),
        )
    };
    data[4..].chunks(8).map(parse).collect()
}

#[test]
fn the_drive_reports_the_commands_of_the_manual() {
    assert_eq!(
        reported_commands(DriveFixture::new().initiator_a()),
        Vec::from_iter(manual_commands())
    );
}

#[test]
fn the_docs_list_the_commands_that_each_personality_reports() {
    let reference = include_str!("../../../docs/commands.md");
    let section = reference.split("\n## ").find(|part| part.starts_with("Commands\n")).unwrap();
    let rows: Vec<Vec<&str>> = (section.lines())
        .filter(|line| line.starts_with("| `"))
        .map(|line| line.split('|').skip(1).map(str::trim).collect())
        .collect();
    let type_2 = DriveFixture::with_options(|create, _| {
        (create.personality, create.protection) =
            (sassd::Personality::Standard, sassd::Protection::Type2);
    });
    assert!(
        reported_commands(DriveFixture::standard().initiator_a())
            .iter()
            .all(|command| command.0 != 0x7f)
    );
    for (fixture, column) in [(DriveFixture::new(), 2), (type_2, 3)] {
        let listed = rows.iter().filter(|row| row[column] == "yes").map(|row| row[0]);
        let reported =
            reported_commands(fixture.initiator_a()).into_iter().map(|command| match command {
                (opcode, None, _) => format!("`{opcode:02X}`"),
                (opcode, Some(action), _) => format!("`{opcode:02X}/{action:02X}`"),
            });
        assert_eq!(Vec::from_iter(listed), Vec::from_iter(reported));
    }
}

#[test]
fn unsupported_operation_codes_are_refused() {
    let fixture = DriveFixture::new();
    let (initiator, known) = (fixture.initiator_a(), manual_commands());
    for opcode in (0..=0xff).filter(|opcode| known.iter().all(|command| command.0 != *opcode)) {
        initiator
            .command(&[opcode])
            .expect_sense_bytes("70 00 05 00000000 18 00000000 20 00 00 c00000 0000 f821");
    }
}

#[test]
fn unsupported_service_actions_are_refused() {
    let fixture = DriveFixture::new();
    let (initiator, known) = (fixture.initiator_a(), manual_commands());
    for opcode in [0x5e, 0x5f, 0x7f, 0x9e, 0xa3, 0xa4] {
        for action in 0..32 {
            if known.iter().any(|command| (command.0, command.1) == (opcode, Some(action.into()))) {
                continue;
            }
            match opcode {
                0x7f => initiator
                    .command(&[0x7f, 0, 0, 0, 0, 0, 0, 0x18, 0, action])
                    .expect_invalid_field(Cdb(8)),
                _ => initiator.command(&[opcode, action]).expect_invalid_field(CdbBit(1, 4)),
            }
        }
    }
}

/// For each command, the start of its CDB, and a mask of the bits that the manual reserves or requires to be zero.
const RESERVED: &[(&str, &str)] = &[
    ("00", "00 ff ffffff fc"),
    ("01", "00 ff ffffff fc"),
    ("03", "00 ff ffff 00 fc"),
    ("04", "00 20 ff ffff fc"),
    ("07", "00 ff ffffff fc"),
    ("08", "00 e0 000000 fc"),
    ("0a", "00 e0 000000 fc"),
    ("0b", "00 e0 0000 ff fc"),
    ("12", "00 fe 000000 fc"),
    ("15", "00 ee ffff 00 fc"),
    ("16", "00 f1 000000 fc"),
    ("17", "00 f1 00 ffff fc"),
    ("1a", "00 f7 000000 fc"),
    ("1b", "00 fe ff f0 0e fc"),
    ("1c", "00 fe 000000 fc"),
    ("1d", "00 08 ff 0000 fc"),
    ("25", "00 fe 00000000 ffff fe fc"),
    ("28", "00 04 00000000 ff 0000 fc"),
    ("2a", "00 04 00000000 ff 0000 fc"),
    ("2b", "00 ff 00000000 ffffff fc"),
    ("2e", "00 0c 00000000 ff 0000 fc"),
    ("2f", "00 0d 00000000 ff 0000 fc"),
    ("34", "00 fd 00000000 ff 0000 fc"),
    ("35", "00 ff 00000000 ff 0000 fc"),
    ("37", "00 ff e0 ffffffff 0000 fc"),
    ("3b", "00 e0 00 000000 000000 fc"),
    ("3c", "00 e0 00 000000 000000 fc"),
    ("3e", "00 fc 00000000 ff 0000 fc"),
    ("3f", "00 3f 00000000 ff 0000 fc"),
    ("41", "00 1f 00000000 ff 0000 fc"),
    ("4c", "00 fc 00 ff ffffff 0000 fc"),
    ("4d", "00 fe 00 ff ff 0000 0000 fc"),
    ("55", "00 ee ffffffffff 0000 fc"),
    ("56", "00 ff 00 00 ffffff 0000 fc"),
    ("57", "00 ff 00 00 ffffffffff fc"),
    ("5a", "00 f7 00 00 ffffff 0000 fc"),
    ("5e 00", "00 e0 ffffffffff 0000 fc"),
    ("5f 00", "00 e0 00 ffff ffff 0000 fc"),
    ("7f 00 00000000 00 18 0009", "00 fc ffffffff ff 00 0000 05 ff"),
    ("7f 00 00000000 00 18 000a", "00 fc ffffffff ff 00 0000 0d ff"),
    ("7f 00 00000000 00 18 000b", "00 fc ffffffff ff 00 0000 05 ff"),
    ("7f 00 00000000 00 18 000c", "00 fc ffffffff ff 00 0000 0d ff"),
    ("7f 00 00000000 00 18 000d", "00 fc ffffffff ff 00 0000 1f ff"),
    ("88", "00 05 0000000000000000 00000000 60 fc"),
    ("8a", "00 05 0000000000000000 00000000 ff fc"),
    ("8e", "00 0c 0000000000000000 00000000 ff fc"),
    ("8f", "00 0d 0000000000000000 00000000 ff fc"),
    ("91", "00 ff 0000000000000000 00000000 ff fc"),
    ("93", "00 1f 0000000000000000 00000000 ff fc"),
    ("9e 10", "00 e0 0000000000000000 00000000 fe fc"),
    ("a0", "00 ff ffffffff 00000000 ff fc"),
    ("a3 05", "00 e0 ffff 0000 00000000 ff fc"),
    ("a3 0c", "00 e0 78 00 0000 00000000 ff fc"),
    ("a3 0d", "00 e0 ffffffff 00000000 ff fc"),
    ("a4 06", "00 e0 ffffffff 00000000 ff fc"),
    ("a8", "00 05 00000000 00000000 ff fc"),
    ("aa", "00 05 00000000 00000000 ff fc"),
    ("ae", "00 0c 00000000 00000000 ff fc"),
    ("af", "00 05 00000000 00000000 ff fc"),
    ("b7", "00 e0 ffffffff 00000000 ff fc"),
];

#[test]
fn every_reserved_bit_is_refused_with_a_pointer_to_it() {
    let fixture =
        DriveFixture::with_options(|create, _| create.protection = sassd::Protection::Type2);
    let initiator = fixture.initiator_a();
    for (start, reserved) in RESERVED {
        println!("{start}");
        for (byte, bits) in (0..).zip(hex(reserved)) {
            for bit in (0..8).filter(|bit| bits >> bit & 1 != 0) {
                let mut cdb = hex_padded(start, 32);
                cdb[usize::from(byte)] |= 1 << bit;
                let control = match cdb[0] {
                    0x00..=0x1f => 5,
                    0x20..=0x5f => 9,
                    0x7f => 1,
                    0xa0..=0xbf => 11,
                    _ => 15,
                };
                // For a named field of several bits, the field pointer gives the start of the field.
                let field = match (cdb[0], byte, bit) {
                    (_, _, 6) if byte == control => CdbBit(byte, 7),
                    (0x04, 3 | 4, _) | (0x4c | 0x4d, 3, _) => Cdb(3),
                    (0x7f, 6, 0..=4) => CdbBit(6, 4),
                    (0xa4, 4 | 5, _) => Cdb(4),
                    _ => CdbBit(byte, bit),
                };
                initiator.command(&cdb).expect_invalid_field(field);
            }
        }
    }
}

#[test]
fn the_flag_and_link_bits_of_the_control_byte_are_ignored() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.receive_hex("00 00 00 00 00 03").expect_good();
    assert_eq!(initiator.receive_hex("28 00 00000000 00 0001 03").expect_good(), [0; 512]);
}

#[test]
fn seeks_and_prefetch_do_nothing_and_check_no_address() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for cdb in [
        "01 00 000000 00",
        "0b 1f ffff 00 00",
        "2b 00 ffffffff 000000 00",
        "34 00 00000000 00 0008 00",
        "34 02 ffffffff 00 ffff 00",
    ] {
        assert_eq!(initiator.receive_hex(cdb).expect_good(), [0; 0], "{cdb}");
    }
}

#[test]
fn the_one_command_report_has_the_cdb_usage_map() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for (request, answer) in [
        ("01 00 0000", "00 03 0006 00 00 00 00 00 00"),
        ("01 12 ffff", "00 03 0006 12 01 ff ffff 00"),
        // DPO and FUA are ignored, so they show as zero (§16.32.2).
        ("01 28 0000", "00 03 000a 28 e0 ffffffff 00 ffff 00"),
        ("02 9e 0010", "00 03 0010 9e 10 ffffffffffffffff ffffffff 01 00"),
        ("02 a3 000c", "00 03 000c a3 0c 87 ff ffff ffffffff 00 00"),
        ("01 42 0000", "00 01 0000"),
        ("02 9e 0012", "00 01 0000"),
    ] {
        assert_bytes_eq(
            &initiator.receive_hex(&format!("a3 0c {request} 00000100 00 00")).expect_good(),
            &hex(answer),
        );
    }
    for (request, at) in [("01 9e 0010", Cdb(3)), ("02 28 0000", Cdb(3))] {
        initiator.receive_hex(&format!("a3 0c {request} 00000100 00 00")).expect_invalid_field(at);
    }
    for option in 3..8 {
        initiator
            .receive_hex(&format!("a3 0c 0{option} 28 0000 00000100 00 00"))
            .expect_invalid_field(CdbBit(2, 2));
    }
}

#[test]
fn the_reported_command_timeouts_match_section_18_14() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    let all = initiator.receive_hex("a3 0c 80 00 0000 00010000 00 00").expect_good();
    assert_eq!(all.len(), 4 + 20 * manual_commands().len());
    for (opcode, specific, seconds) in [
        (0x00, 0, 5),
        (0x04, 0, 3600),
        (0x12, 0, 5),
        (0x1b, 0, 10),
        (0x28, 0, 30),
        (0x35, 0, 5),
        (0x3b, 30, 30),
        (0x41, 0, 30),
    ] {
        let descriptor = hex(&format!("000a 00 {specific:02x} 00000000 {seconds:08x}"));
        let single = initiator
            .receive_hex(&format!("a3 0c 81 {opcode:02x} 0000 00000100 00 00"))
            .expect_good();
        assert_eq!((single[1], &single[4 + usize::from(single[3])..]), (0x83, &descriptor[..]));
        let listed = all[4..].chunks(20).find(|command| command[0] == opcode).unwrap();
        assert_eq!((listed[5], &listed[8..]), (0x02, &descriptor[..]));
    }
}

#[test]
fn the_task_management_functions_are_reported() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    assert_bytes_eq(
        &initiator.receive_hex("a3 0d 00000000 00000004 00 00").expect_good(),
        &hex("dc 07 00 00"),
    );
    initiator.receive_hex("a3 0d 00000000 00000003 00 00").expect_invalid_field(Cdb(6));
}

#[test]
fn the_device_identifier_is_shared_and_survives_a_format_and_a_restart() {
    const REPORT: &str = "a3 05 0000 0000 00001000 00 00";
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    let identifier = random_bytes(1, 512);
    let reported = [&hex("00000200"), &identifier[..]].concat();
    assert_eq!(initiator.receive_hex(REPORT).expect_good(), [0; 4]);

    initiator.send(&hex("a4 06 0000 0000 00000200 00 00"), &identifier).expect_good();
    assert_eq!(
        (initiator.take_attentions(), other.take_attentions()),
        (vec![], vec![(0x3f, 0x05)])
    );
    assert_eq!(other.receive_hex(REPORT).expect_good(), reported);
    initiator.send(&hex("a4 06 0000 0000 00000201 00 00"), &[1; 513]).expect_invalid_field(Cdb(6));
    initiator.send(&hex("a4 06 0000 0000 00000008 00 00"), &[1; 7]).expect_overrun(7);
    initiator.receive_hex("a3 05 0000 0001 00001000 00 00").expect_invalid_field(Cdb(4));
    assert_eq!(other.take_attentions(), []);

    initiator.receive_hex("04 00 00 0000 00").expect_good();
    let fixture = fixture.restart();
    let initiator = fixture.initiator_a();
    assert_eq!(initiator.receive_hex(REPORT).expect_good(), reported);
    initiator.receive_hex("a4 06 0000 0000 00000000 00 00").expect_good();
    assert_eq!(initiator.receive_hex(REPORT).expect_good(), [0; 4]);
}

#[test]
fn every_answer_stops_at_the_allocation_length_and_leaves_an_exact_residual() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    // Each case has the CDB before the allocation length, the hex digits in that length, and the rest of the CDB.
    for (before, digits, after) in [
        ("03 00 0000", 2, "00"),
        ("12 00 00", 4, "00"),
        ("12 01 83", 4, "00"),
        ("1a 00 3f 00", 2, "00"),
        ("1c 01 00", 4, "00"),
        ("37 00 15 00000000", 4, "00"),
        ("3c 0b 00 000000", 6, "00"),
        ("4d 00 43 00 00 0000", 4, "00"),
        ("5a 00 08 00 000000", 4, "00"),
        ("9e 10 0000000000000000", 8, "00 00"),
        ("a3 05 0000 0000", 8, "00 00"),
        ("a3 0c 01 28 0000", 8, "00 00"),
        ("b7 15 00000000", 8, "00 00"),
    ] {
        let cdb = |len: usize| hex(&format!("{before} {len:0digits$x} {after}"));
        let whole = initiator.receive(&cdb(255), 300).expect_good();
        for len in [0, 3, whole.len(), 255] {
            let (response, sent) = (initiator.receive(&cdb(len), 300), len.min(whole.len()));
            assert_eq!(response.residual, 300 - sent, "{before}");
            assert_bytes_eq(&response.expect_good(), &whole[..sent]);
        }
        initiator.receive(&cdb(255), 3).expect_overrun(3);
    }
}
