//! SANITIZE (SBC-4 4.11, 5.30).

use sassd::{Command, Function, Link, Port, Response, Setting, Supply};

use crate::cdb::{block10, hex, random_bytes};
use crate::fixture::{BLOCKS, DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

// Byte 1 of SANITIZE: the service actions, and then the flags. AUSE is "allow unrestricted sanitize exit", and ZNR
// is "zoned no reset".
const OVERWRITE: u8 = 0x01;
const BLOCK_ERASE: u8 = 0x02;
const CRYPTOGRAPHIC_ERASE: u8 = 0x03;
const EXIT_FAILURE_MODE: u8 = 0x1f;
const AUSE: u8 = 0x20;
const ZNR: u8 = 0x40;
const IMMED: u8 = 0x80;

fn sanitize(initiator: Initiator, action: u8, list: &[u8]) -> Response {
    initiator.send(&block10(0x48, action, 0, list.len().try_into().unwrap()), list)
}

/// Makes a sanitize operation fail: the spare blocks run out while it runs, and are restored afterwards.
fn fail_sanitize(fixture: &DriveFixture, initiator: Initiator, flags: u8) {
    let sanitizing = initiator.submit(Command::new(&block10(0x48, BLOCK_ERASE | flags, 0, 0)));
    fixture.drive.set(&[Setting::Reserve(0)]).unwrap();
    sanitizing.wait().expect_sense(0x3, 0x31, 0x03);
    fixture.drive.set(&[Setting::Reserve(100)]).unwrap();
}

#[test]
fn each_kind_leaves_no_data_on_the_drive_or_in_its_image() {
    let kinds = [
        (OVERWRITE, &[1, 0, 0, 1, 0xaa][..], 0xaa),
        // With INVERT, the first of two passes has the inverse.
        (OVERWRITE, &[0x82, 0, 0, 1, 0xaa], 0xaa),
        (BLOCK_ERASE | ZNR, &[], 0),
        (CRYPTOGRAPHIC_ERASE, &[], 0),
    ];
    let secret = random_bytes(1, 512);
    for (action, list, expected_byte) in kinds {
        let fixture = DriveFixture::standard();
        let initiator = fixture.initiator(0, Port::A);
        let in_image =
            || std::fs::read(&fixture.image).unwrap().chunks(512).any(|block| block == secret);
        initiator.write(0, &secret).expect_good();
        initiator.write(BLOCKS - 1, &secret).expect_good();
        assert!(in_image());
        sanitize(initiator, action, list).expect_good();
        assert_eq!([initiator.byte_at(0), initiator.byte_at(BLOCKS - 1)], [expected_byte; 2]);
        assert!(!in_image());
    }
}

#[test]
fn an_overwrite_pattern_survives_nearby_writes_and_a_restart() {
    let fixture = DriveFixture::standard();
    sanitize(fixture.initiator(0, Port::A), OVERWRITE | IMMED, &[1, 0, 0, 3, 1, 2, 3])
        .expect_good();
    let fixture = fixture.restart();
    fixture.advance(MINUTE);
    fixture.initiator(0, Port::A).write(1, &[9; 512]).expect_good();
    let (fixture, block) = (fixture.restart(), &[1, 2, 3].repeat(171)[..512]);
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(initiator.read(0, 3).expect_good(), [block, &[9; 512], block].concat());
    assert_eq!(initiator.read(BLOCKS - 2, 2).expect_good(), block.repeat(2));
}

#[test]
fn a_bad_request_erases_nothing() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(0, &[1; 512]).expect_good();
    let cases: [(u8, &[u8], u8); 10] = [
        (0x00, &[], 0x24),
        (0x04, &[], 0x24),
        (BLOCK_ERASE, &[0; 8], 0x24),
        (EXIT_FAILURE_MODE, &[0; 8], 0x24),
        (OVERWRITE, &[1, 0, 0, 0], 0x24),
        (OVERWRITE, &[1; 517], 0x24),
        (OVERWRITE, &[0, 0, 0, 1, 0xaa], 0x26),
        (OVERWRITE, &[1, 0, 0, 0, 0xaa], 0x26),
        (OVERWRITE, &[1, 0, 2, 1, 0xaa], 0x26),
        (OVERWRITE, &[1, 0, 0, 2, 0xaa], 0x1a),
    ];
    for (action, list, asc) in cases {
        sanitize(initiator, action, list).expect_sense(0x5, asc, 0x00);
    }
    sanitize(initiator, EXIT_FAILURE_MODE, &[]).expect_good();
    assert_eq!(initiator.byte_at(0), 1);
}

#[test]
fn the_drive_shows_progress_and_refuses_commands_meanwhile() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    sanitize(a, BLOCK_ERASE | IMMED, &[]).expect_good();
    b.receive(&INQUIRY, 36).expect_good();
    let before = b.read(0, 1).expect_sense(0x2, 0x04, 0x1b);
    b.command(&STOP).expect_sense(0x2, 0x04, 0x1b);
    fixture.advance(SECOND);
    assert_eq!(b.request_sense_code(), (0x2, 0x04, 0x1b));
    assert!(be_uint(&b.request_sense()[16..18]) > be_uint(&before[16..18]));
    fixture.advance(MINUTE);
    b.read(0, 1).expect_good();
}

#[test]
fn a_sanitize_survives_aborts_resets_and_power_cycles() {
    let attempts: [fn(Initiator); 4] = [
        |initiator| initiator.expect_tmf_complete(Function::AbortTaskSet),
        |initiator| initiator.expect_tmf_complete(Function::LogicalUnitReset),
        |initiator| initiator.drive.link(Port::A, None, Link::Reset).unwrap(),
        |initiator| initiator.drive.power(Supply::Cycle).unwrap(),
    ];
    let mut fixture = DriveFixture::standard();
    for (attempt, restarts) in attempts.into_iter().zip([false, true, false, false]) {
        let initiator = fixture.initiator(0, Port::A);
        initiator.write(0, &[1; 512]).expect_good();
        initiator.submit(Command::new(&block10(0x48, BLOCK_ERASE, 0, 0)));
        attempt(initiator);
        if restarts {
            fixture = fixture.restart();
        }
        let initiator = fixture.initiator(0, Port::A);
        initiator.test_unit_ready().expect_sense(0x2, 0x04, 0x1b);
        fixture.advance(MINUTE);
        assert_eq!(initiator.byte_at(0), 0);
    }
}

#[test]
fn after_a_restricted_failure_only_a_restricted_sanitize_helps() {
    let fixture = DriveFixture::standard();
    fail_sanitize(&fixture, fixture.initiator(0, Port::A), 0);
    let fixture = fixture.restart();
    let initiator = fixture.initiator(0, Port::A);
    initiator.read(0, 1).expect_sense(0x3, 0x31, 0x03);
    initiator.command(&FORMAT_UNIT).expect_sense(0x3, 0x31, 0x03);
    sanitize(initiator, EXIT_FAILURE_MODE, &[]).expect_sense(0x5, 0x24, 0x00);
    sanitize(initiator, BLOCK_ERASE | AUSE, &[]).expect_sense(0x5, 0x24, 0x00);
    sanitize(initiator, BLOCK_ERASE, &[]).expect_good();
    initiator.read(0, 1).expect_good();
}

#[test]
fn exit_failure_mode_ends_an_unrestricted_failure() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    fail_sanitize(&fixture, initiator, AUSE);
    initiator.read(0, 1).expect_sense(0x3, 0x31, 0x03);
    sanitize(initiator, EXIT_FAILURE_MODE, &[]).expect_good();
    initiator.read(0, 1).expect_good();
}

#[test]
fn a_sanitize_does_not_clear_an_unfinished_format() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.begin_format();
    initiator.expect_tmf_complete(Function::LogicalUnitReset);
    initiator.take_attentions();
    sanitize(initiator, BLOCK_ERASE, &[]).expect_sense(0x3, 0x31, 0x00);
}

#[track_caller]
fn assert_only_sbc4_4_11_2_commands_work(initiator: Initiator, refusal: (u8, u8, u8)) {
    let sense_of = |cdb: &str| initiator.receive(&hex(cdb), 4096).sense_code();
    let pages = ["08", "0a", "18", "19", "1c"];
    let allowed = [
        "12 00 00 0024",
        "4d 00 4d 00 000000 00ff",
        "25",
        "9e 10",
        "a0",
        "a3 0c",
        "a3 0d 00000000 00000004",
        "03",
    ];
    let sensed =
        pages.into_iter().flat_map(|page| [format!("1a 00 {page}"), format!("5a 00 {page}")]);
    for cdb in sensed.chain(allowed.map(String::from)) {
        assert_eq!(sense_of(&cdb), None, "{cdb}");
    }
    for cdb in [
        "00",
        "28",
        "4d 00 42",
        "1a 00 01",
        "1a 00 3f",
        "15",
        "1b 00 0000 01",
        "3c 03",
        "5e 00",
        "a3 0a",
        "a3 0f",
    ] {
        assert_eq!(sense_of(cdb), Some(refusal), "{cdb}");
    }
}

#[test]
fn the_same_commands_are_allowed_during_a_sanitize_and_after_it_has_failed() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    sanitize(initiator, BLOCK_ERASE | IMMED, &[]).expect_good();
    assert_only_sbc4_4_11_2_commands_work(initiator, (0x2, 0x04, 0x1b));
    fixture.advance(MINUTE);
    fail_sanitize(&fixture, initiator, 0);
    assert_only_sbc4_4_11_2_commands_work(initiator, (0x3, 0x31, 0x03));
}

#[test]
fn a_sanitize_passes_queued_commands_and_fails_those_that_it_does_not_allow() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    let held = b.submit_delayed(write(0, 1).attribute(sassd::Attribute::Ordered), MINUTE);
    let allowed = b.submit(Command::new(&hex("25")).data_in(8));
    a.execute_immediate(Command::new(&block10(0x48, BLOCK_ERASE | IMMED, 0, 0))).expect_good();
    assert_eq!(held.expect_done().expect_sense(0x2, 0x04, 0x1b)[15..18], [0x80, 0, 0]);
    allowed.expect_done().expect_good();
}

#[test]
fn deferred_microcode_must_be_activated_first() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(0, &[1; 512]).expect_good();
    initiator.write_buffer(0x0e, 0, &microcode("0200", 4096)).expect_good();
    for action in [BLOCK_ERASE, EXIT_FAILURE_MODE] {
        sanitize(initiator, action, &[]).expect_sense(0x2, 0x04, 0x1e);
    }
    assert_eq!(initiator.byte_at(0), 1);
}

#[test]
fn a_sanitize_clears_a_partial_download_the_data_buffer_and_the_scan_results() {
    let fixture = DriveFixture::standard();
    let (initiator, file) = (fixture.initiator(0, Port::A), microcode("0200", 8192));
    fixture.add_unrecoverable_blocks(1, 1);
    initiator.edit_mode_page(0x1c, 1, false, |page| page[4] = 0x01).expect_good();
    fixture.advance(MINUTE);
    assert_eq!(initiator.log_values(0x15).len(), 2);
    initiator.write_buffer(0x02, 0, &[7; 512]).expect_good();
    initiator.write_buffer(0x07, 0, &file[..4096]).expect_good();

    sanitize(initiator, OVERWRITE, &[1, 0, 0, 1, 0xaa]).expect_good();
    assert_eq!(initiator.log_values(0x15).len(), 1);
    assert_eq!(initiator.receive(&hex("3c 02 00 000000 000200"), 512).expect_good(), [0; 512]);
    initiator.write_buffer(0x07, 4096, &file[4096..]).expect_sense(0x5, 0x2c, 0x00);
}

/// SBC-4 4.11.3 and 4.11.4.
#[test]
fn an_unfinished_sanitize_refuses_commands_while_the_drive_starts_up() {
    for (has_failed, (key, asc, ascq)) in [(true, (0x3, 0x31, 0x03)), (false, (0x2, 0x04, 0x1b))] {
        let fixture = super::standard_with_options(|_, options| options.drive_timing = true);
        fixture.advance(MINUTE);
        let initiator = fixture.initiator(0, Port::A);
        sanitize(initiator, BLOCK_ERASE | IMMED, &[]).expect_good();
        if has_failed {
            fixture.drive.set(&[Setting::Reserve(0)]).unwrap();
            fixture.advance(MINUTE);
        }
        fixture.drive.power(Supply::Cycle).unwrap();
        let initiator = fixture.initiator(0, Port::A);
        initiator.test_unit_ready().expect_sense(0x2, 0x04, 0x01);
        initiator.command(&STOP).expect_sense(key, asc, ascq);
        initiator.receive(&hex("1a 00 01 00 ff 00"), 255).expect_sense(key, asc, ascq);
        initiator.receive(&INQUIRY, 36).expect_good();
    }
}
