//! What has reached the image when a command completes, and what a power cycle discards.

use sassd::{Drive, OpenOptions, Supply};

use super::*;

/// Opens a copy of the image, which is what a crash at this moment would leave, and runs `inspect` on that drive.
fn after_a_crash<T>(fixture: &DriveFixture, inspect: impl FnOnce(Initiator) -> T) -> T {
    let copy = fixture.image.with_extension("copy");
    std::fs::copy(&fixture.image, &copy).unwrap();
    let mut options = OpenOptions::default();
    options.simulated_clock = true;
    let drive = Drive::open(&copy, &options).unwrap();
    let initiator =
        Initiator { drive: &drive, nexus: fixture.initiator_with_attentions(0, Port::A).nexus };
    initiator.take_attentions();
    inspect(initiator)
}

#[test]
fn saved_changes_are_in_the_image_when_the_command_completes() {
    const READ: &str = "28 00 00000005 00 0001 00";
    let block = "5a".repeat(512);
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    // Each case has a command, its parameter list, and a second command whose response shows the change.
    for (cdb, list, query) in [
        ("15 11 0000 10 00", "00000000 01 0a c4 01 0000000000000000", "1a 00 01 00 ff 00"),
        ("15 10 0000 0c 00", "00000008 00001000 00000200", "25"),
        ("a4 06 0000 0000 00000002 00 00", "abcd", "a3 05 0000 0000 00000100"),
        ("4c 01 40 00 000000 000e", "0e 00 000a 0002 00 06 323032343531", "4d 00 4e 000000 00 01"),
        ("1d a0", "", "4d 00 50 000000 00 02"),
        ("2a 00 00000005 00 0001", &block, READ),
        ("3f 40 00000005", "", READ),
        ("2a 00 00000005 00 0001", &block, READ),
        ("04 80", "", "9e 10 0000000000000000 00000020"),
        ("04 10", "00 02 0000", "00"),
    ] {
        let inspect = |initiator: Initiator| {
            let response = initiator.receive_hex(query);
            (response.is_good(), response.data)
        };
        let before = inspect(initiator);
        initiator.send_hex(cdb, list).expect_good();
        assert_ne!(inspect(initiator), before, "{cdb}");
        assert_eq!(after_a_crash(&fixture, inspect), inspect(initiator), "{cdb}");
    }
}

#[test]
fn counters_reach_the_image_on_request_or_in_idle_time() {
    let bytes_read = |initiator: Initiator| initiator.log_counters(0x03)[5];
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.read(0, 1).expect_good();
    initiator.receive_hex("4d 01 43 00 00 0000 0000 00").expect_good();
    assert_eq!(after_a_crash(&fixture, bytes_read), 512);
    initiator.read(0, 1).expect_good();
    fixture.advance(30 * SECOND);
    assert_eq!(after_a_crash(&fixture, bytes_read), 1024);
}

#[test]
fn a_self_test_that_a_crash_ends_is_logged_as_aborted() {
    let fixture = DriveFixture::new();
    fixture.initiator_a().receive_hex("1d 40 00 0000 00").expect_good();
    assert_eq!(after_a_crash(&fixture, |initiator| initiator.log_values(0x10)[0][0]), 0x42);
}

#[test]
fn a_power_cycle_discards_the_buffers_and_a_pending_block_length() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.send_hex("3b 00 00 000000 000008 00", "00000000 01020304").expect_good();
    initiator.send_hex("3b 0a 00 000000 000004 00", "01020304").expect_good();
    initiator.select_block_descriptor(0, 528).expect_good();
    fixture.drive.power(Supply::Cycle).unwrap();

    let initiator = fixture.initiator_a();
    assert_eq!(initiator.receive_hex("3c 02 00 000000 000004 00").expect_good(), [0; 4]);
    initiator.receive_hex("3c 0a 00 000000 000004 00").expect_sense(5, 0x2c, 0);
    initiator.receive_hex("04 00 00 0000 00").expect_good();
    assert_eq!(initiator.read_capacity(), (BLOCKS.into(), 512));
}

#[test]
fn stopping_the_drive_before_a_power_cycle_shortens_the_next_start() {
    // The seconds until the drive is ready, which must be within the limit of §4.5.1.
    let time_to_ready = |fixture: &DriveFixture| {
        let wait = |_: &u32| {
            fixture.advance(SECOND);
            fixture.initiator_a().test_unit_ready().is_good()
        };
        (1..10).find(wait).unwrap()
    };
    let stop = |fixture: &DriveFixture| {
        fixture.initiator_a().receive_hex("1b 00 0000 00 00").expect_good()
    };
    let fixture = DriveFixture::with_options(|_, options| options.drive_timing = true);
    let after_power_loss = time_to_ready(&fixture);
    stop(&fixture);
    fixture.drive.power(sassd::Supply::Cycle).unwrap();
    let after_a_stop = time_to_ready(&fixture);
    assert!(after_a_stop < after_power_loss);

    stop(&fixture);
    let fixture = fixture.restart();
    assert_eq!(time_to_ready(&fixture), after_a_stop);
    assert_eq!(time_to_ready(&fixture.restart()), after_power_loss);
}
