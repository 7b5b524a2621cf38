//! SANITIZE (SBC-4 4.11, 5.30).

use sassd::{Command, Function, Link, Port, Response, Setting, Supply};

use crate::cdb::{block10, hex, pattern};
use crate::rig::{BLOCKS, Expect, Host, Rig};
use crate::states::bench::*;

const OVERWRITE: u8 = 0x01;
const BLOCK_ERASE: u8 = 0x02;
const CRYPTOGRAPHIC_ERASE: u8 = 0x03;
const EXIT_FAILURE_MODE: u8 = 0x1f;
const AUSE: u8 = 0x20;
const ZNR: u8 = 0x40;
const IMMED: u8 = 0x80;

fn sanitize(host: Host, action: u8, list: &[u8]) -> Response {
    host.send(&block10(0x48, action, 0, list.len().try_into().unwrap()), list)
}

/// The spares run out during a sanitize operation, and come back after it.
fn fail(rig: &Rig, host: Host, flags: u8) {
    let sanitizing = host.submit(Command::new(&block10(0x48, BLOCK_ERASE | flags, 0, 0)));
    rig.drive.set(&[Setting::Reserve(0)]).unwrap();
    sanitizing.wait().check(0x3, 0x31, 0x03);
    rig.drive.set(&[Setting::Reserve(100)]).unwrap();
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
    let secret = pattern(1, 512);
    for (action, list, left) in kinds {
        let rig = Rig::standard();
        let host = rig.host(0, Port::A);
        let in_image = || std::fs::read(&rig.image).unwrap().chunks(512).any(|one| one == secret);
        host.write(0, &secret).good();
        host.write(BLOCKS - 1, &secret).good();
        assert!(in_image());
        sanitize(host, action, list).good();
        assert_eq!([host.byte_at(0), host.byte_at(BLOCKS - 1)], [left; 2]);
        assert!(!in_image());
    }
}

#[test]
fn the_pattern_of_an_overwrite_stays_beside_later_writes_and_over_a_restart() {
    let rig = Rig::standard();
    sanitize(rig.host(0, Port::A), OVERWRITE | IMMED, &[1, 0, 0, 3, 1, 2, 3]).good();
    let rig = rig.restart();
    rig.advance(MINUTE);
    rig.host(0, Port::A).write(1, &[9; 512]).good();
    let (rig, block) = (rig.restart(), &[1, 2, 3].repeat(171)[..512]);
    let host = rig.host(0, Port::A);
    assert_eq!(host.read(0, 3).good(), [block, &[9; 512], block].concat());
    assert_eq!(host.read(BLOCKS - 2, 2).good(), block.repeat(2));
}

#[test]
fn a_bad_request_erases_nothing() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.write(0, &[1; 512]).good();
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
        sanitize(host, action, list).check(0x5, asc, 0x00);
    }
    sanitize(host, EXIT_FAILURE_MODE, &[]).good();
    assert_eq!(host.byte_at(0), 1);
}

#[test]
fn the_drive_shows_progress_and_refuses_commands_meanwhile() {
    let rig = Rig::standard();
    let [a, b, _] = three_hosts(&rig);
    sanitize(a, BLOCK_ERASE | IMMED, &[]).good();
    b.receive(&INQUIRY, 36).good();
    let before = b.read(0, 1).check(0x2, 0x04, 0x1b);
    b.command(&STOP).check(0x2, 0x04, 0x1b);
    rig.advance(SECOND);
    assert_eq!(b.polled(), (0x2, 0x04, 0x1b));
    assert!(number(&b.request_sense()[16..18]) > number(&before[16..18]));
    rig.advance(MINUTE);
    b.read(0, 1).good();
}

#[test]
fn nothing_stops_it() {
    let attempts: [fn(Host); 4] = [
        |host| host.complete(Function::AbortTaskSet),
        |host| host.complete(Function::LogicalUnitReset),
        |host| host.drive.link(Port::A, None, Link::Reset).unwrap(),
        |host| host.drive.power(Supply::Cycle).unwrap(),
    ];
    let mut rig = Rig::standard();
    for (attempt, restarts) in attempts.into_iter().zip([false, true, false, false]) {
        let host = rig.host(0, Port::A);
        host.write(0, &[1; 512]).good();
        host.submit(Command::new(&block10(0x48, BLOCK_ERASE, 0, 0)));
        attempt(host);
        if restarts {
            rig = rig.restart();
        }
        let host = rig.host(0, Port::A);
        host.test_unit_ready().check(0x2, 0x04, 0x1b);
        rig.advance(MINUTE);
        assert_eq!(host.byte_at(0), 0);
    }
}

#[test]
fn after_a_restricted_failure_only_a_restricted_sanitize_helps() {
    let rig = Rig::standard();
    fail(&rig, rig.host(0, Port::A), 0);
    let rig = rig.restart();
    let host = rig.host(0, Port::A);
    host.read(0, 1).check(0x3, 0x31, 0x03);
    host.command(&FORMAT_UNIT).check(0x3, 0x31, 0x03);
    sanitize(host, EXIT_FAILURE_MODE, &[]).check(0x5, 0x24, 0x00);
    sanitize(host, BLOCK_ERASE | AUSE, &[]).check(0x5, 0x24, 0x00);
    sanitize(host, BLOCK_ERASE, &[]).good();
    host.read(0, 1).good();
}

#[test]
fn exit_failure_mode_ends_an_unrestricted_failure() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    fail(&rig, host, AUSE);
    host.read(0, 1).check(0x3, 0x31, 0x03);
    sanitize(host, EXIT_FAILURE_MODE, &[]).good();
    host.read(0, 1).good();
}

#[test]
fn it_does_not_stand_in_for_an_unfinished_format() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.begin_format();
    host.complete(Function::LogicalUnitReset);
    host.attentions();
    sanitize(host, BLOCK_ERASE, &[]).check(0x3, 0x31, 0x00);
}

#[track_caller]
fn expect_only_the_commands_of_4_11_2(host: Host, refusal: (u8, u8, u8)) {
    let ask = |cdb: &str| host.receive(&hex(cdb), 4096).sense_code();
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
        assert_eq!(ask(&cdb), None, "{cdb}");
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
        assert_eq!(ask(cdb), Some(refusal), "{cdb}");
    }
}

#[test]
fn the_same_few_commands_run_during_it_and_after_it_has_failed() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    sanitize(host, BLOCK_ERASE | IMMED, &[]).good();
    expect_only_the_commands_of_4_11_2(host, (0x2, 0x04, 0x1b));
    rig.advance(MINUTE);
    fail(&rig, host, 0);
    expect_only_the_commands_of_4_11_2(host, (0x3, 0x31, 0x03));
}

#[test]
fn it_heads_the_queue_and_ends_the_commands_that_it_does_not_allow() {
    let rig = Rig::standard();
    let [a, b, _] = three_hosts(&rig);
    let held = b.delay(write(0, 1).attribute(sassd::Attribute::Ordered), MINUTE);
    let allowed = b.submit(Command::new(&hex("25")).data_in(8));
    a.at_once(Command::new(&block10(0x48, BLOCK_ERASE | IMMED, 0, 0))).good();
    assert_eq!(held.ended().check(0x2, 0x04, 0x1b)[15..18], [0x80, 0, 0]);
    allowed.ended().good();
}

#[test]
fn deferred_microcode_must_be_activated_first() {
    let rig = Rig::standard();
    let host = rig.host(0, Port::A);
    host.write(0, &[1; 512]).good();
    host.download(0x0e, 0, &microcode("0200", 4096)).good();
    for action in [BLOCK_ERASE, EXIT_FAILURE_MODE] {
        sanitize(host, action, &[]).check(0x2, 0x04, 0x1e);
    }
    assert_eq!(host.byte_at(0), 1);
}

#[test]
fn it_clears_a_partial_download_the_data_buffer_and_the_findings_of_scans() {
    let rig = Rig::standard();
    let (host, file) = (rig.host(0, Port::A), microcode("0200", 8192));
    rig.spoil(1, 1);
    host.select(0x1c, 1, false, |page| page[4] = 0x01).good();
    rig.advance(MINUTE);
    assert_eq!(host.log_values(0x15).len(), 2);
    host.download(0x02, 0, &[7; 512]).good();
    host.download(0x07, 0, &file[..4096]).good();

    sanitize(host, OVERWRITE, &[1, 0, 0, 1, 0xaa]).good();
    assert_eq!(host.log_values(0x15).len(), 1);
    assert_eq!(host.receive(&hex("3c 02 00 000000 000200"), 512).good(), [0; 512]);
    host.download(0x07, 4096, &file[4096..]).check(0x5, 0x2c, 0x00);
}

/// SBC-4 4.11.3 and 4.11.4.
#[test]
fn an_unfinished_sanitize_refuses_commands_while_the_drive_starts_up() {
    for (has_failed, (key, asc, ascq)) in [(true, (0x3, 0x31, 0x03)), (false, (0x2, 0x04, 0x1b))] {
        let rig = super::standard_with(|_, options| options.drive_timing = true);
        rig.advance(MINUTE);
        let host = rig.host(0, Port::A);
        sanitize(host, BLOCK_ERASE | IMMED, &[]).good();
        if has_failed {
            rig.drive.set(&[Setting::Reserve(0)]).unwrap();
            rig.advance(MINUTE);
        }
        rig.drive.power(Supply::Cycle).unwrap();
        let host = rig.host(0, Port::A);
        host.test_unit_ready().check(0x2, 0x04, 0x01);
        host.command(&STOP).check(key, asc, ascq);
        host.receive(&hex("1a 00 01 00 ff 00"), 255).check(key, asc, ascq);
        host.receive(&INQUIRY, 36).good();
    }
}
