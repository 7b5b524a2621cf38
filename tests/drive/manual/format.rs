//! FORMAT UNIT, deferred errors and the degraded mode of a failed format (§16.4, §18.1.7, §18.1.8.5).

use sassd::{Command, Function, Link, Setting, Supply};

use super::*;

const FORMAT_CDB: &str = "04 00 00 0000 00";
const FORMAT_WITH_LIST: &str = "04 10 00 0000 00";
/// The parameter list for `FORMAT_WITH_LIST`: a header with only IMMED set.
const IMMED_LIST: &str = "00 02 0000";

/// Returns the byte of READ CAPACITY (16) that has P_TYPE and PROT_EN.
fn protection_byte(initiator: Initiator) -> u8 {
    initiator.receive_hex("9e 10 0000000000000000 00000020 00 00").expect_good()[12]
}

/// The sense data of FORMAT IN PROGRESS, in hexadecimal.
fn in_progress_sense(progress: u16) -> String {
    format!("70 00 02 00000000 18 00000000 04 04 00 80 {progress:04x} 0000 f504")
}

#[test]
fn a_format_zeroes_the_medium_frees_its_space_and_notifies_other_initiators() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    initiator.write(0, &random_bytes(1, 16 << 20)).expect_good();
    assert!(fixture.bytes_on_disk() >= 16 << 20);
    initiator.receive_hex(FORMAT_CDB).expect_good();
    assert!(fixture.bytes_on_disk() < 1 << 20);
    assert!(initiator.read(0, 0x8000).expect_good().iter().all(|&byte| byte == 0));
    other
        .test_unit_ready()
        .expect_sense_bytes("70 00 06 00000000 18 00000000 28 00 00 000000 0000 f514");
    assert_eq!((initiator.take_attentions(), other.take_attentions()), (vec![], vec![]));
}

#[test]
fn a_format_of_400_gb_takes_no_space_and_two_seconds_on_the_drives_clock() {
    let fixture = DriveFixture::full_size();
    let initiator = fixture.initiator_a();
    initiator.select_block_descriptor(0, 528).expect_good();
    initiator.send_hex("04 90 00 0000 00", IMMED_LIST).expect_good();
    fixture.advance(2 * SECOND);
    assert_eq!(initiator.read_capacity(), (400_088_457_216 / 528, 528));
    assert!(fixture.bytes_on_disk() < 8 << 20);
}

#[test]
fn every_block_length_works_with_every_protection_type() {
    let mut fixture = DriveFixture::new();
    for length in [528u16, 520, 512] {
        for (byte_1, wanted) in [("80", 0b001), ("c0", 0b011), ("00", 0b000)] {
            let initiator = fixture.initiator_a();
            initiator.select_block_descriptor(0, length.into()).expect_good();
            initiator.receive_hex(&format!("04 {byte_1} 00 0000 00")).expect_good();
            let (blocks, data) =
                (BLOCKS * 512 / u32::from(length), random_bytes(2, 3 * usize::from(length)));
            initiator.send(&block10(0x2a, 0, blocks - 3, 3), &data).expect_good();

            fixture = fixture.restart();
            let initiator = fixture.initiator_a();
            assert_eq!(
                (initiator.read_capacity(), protection_byte(initiator)),
                ((blocks.into(), length.into()), wanted)
            );
            assert_eq!(initiator.mode_page(0x03, 0)[12..14], length.to_be_bytes());
            assert_eq!(
                initiator.receive(&block10(0x28, 0, blocks - 3, 3), 2000).expect_good(),
                data
            );
        }
    }
}

#[test]
fn a_new_block_length_takes_effect_at_the_next_format_unless_a_reset_discards_it() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.select_block_descriptor(1000, 520).expect_good();
    assert_eq!(initiator.read_capacity(), (BLOCKS.into(), 512));
    assert_bytes_eq(
        &initiator.receive_hex("1a 00 18 00 0c 00").expect_good()[4..],
        &hex("00020000 00000200"),
    );
    initiator.receive_hex(FORMAT_CDB).expect_good();
    assert_eq!(initiator.read_capacity(), (1000, 520));

    initiator.select_block_descriptor(0, 528).expect_good();
    fixture.drive.manage(initiator.nexus, Function::LogicalUnitReset);
    fixture.initiator_a().receive_hex(FORMAT_CDB).expect_good();
    assert_eq!(initiator.read_capacity(), (1000, 520));
}

#[test]
fn an_immediate_format_shows_its_progress() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    initiator.send_hex(FORMAT_WITH_LIST, IMMED_LIST).expect_good();
    for progress in [0x0000, 0x4000, 0x8000, 0xc000] {
        assert_bytes_eq(&other.request_sense(), &hex_padded(&in_progress_sense(progress), 32));
        initiator.test_unit_ready().expect_sense_bytes(&in_progress_sense(progress));
        fixture.advance(SECOND / 2);
    }
    assert_eq!(initiator.request_sense()[2], 0);
    initiator.test_unit_ready().expect_good();
}

#[test]
fn during_a_format_only_three_commands_work() {
    for list in [IMMED_LIST, "00 00 0000"] {
        let fixture = DriveFixture::new();
        let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
        let format = fixture
            .drive
            .submit(initiator.nexus, Command::new(&hex(FORMAT_WITH_LIST)).data_out(hex(list)));
        assert_eq!(format.is_done(), list == IMMED_LIST);
        for cdb in ["12 00 00 00ff 00", "12 01 80 00ff 00", "a0 0000000000 00000010 00 00"] {
            other.receive_hex(cdb).expect_good();
        }
        for cdb in ["00", "08 00 0000 01", "1a 00 3f 00 ff", "1b 00 00 00 01", "25", FORMAT_CDB] {
            other.receive_hex(cdb).expect_sense_bytes(&in_progress_sense(0));
        }
        format.wait().expect_good();
    }
}

#[test]
fn a_format_accepts_the_options_that_the_manual_ignores_or_allows() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for (cdb, list) in [
        ("04 0f 00 0000 00", ""),
        ("04 1d 00 0000 00", "00 00 0000"),
        (FORMAT_WITH_LIST, "00 b1 0000"),
        // Security initialize.
        (FORMAT_WITH_LIST, "00 88 0000 20 00 0000"),
    ] {
        initiator.write(5, &[1; 512]).expect_good();
        let response = initiator.send(&hex(cdb), &hex_padded(list, 16));
        assert_eq!((response.residual, response.is_good()), (16 - hex(list).len(), true));
        assert_eq!(initiator.read(5, 1).expect_good(), [0; 512]);
    }
}

#[test]
fn a_refused_format_leaves_the_data() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.write(5, &[1; 512]).expect_good();
    for (byte_1, list, at) in [
        ("40", "", CdbBit(1, 7)),
        ("50", "00 00 0000", CdbBit(1, 7)),
        ("10", "01 00 0000", ListBit(0, 2)),
        ("90", "01 00 0000", ListBit(0, 2)),
        // Type 3.
        ("d0", "01 00 0000", ListBit(0, 2)),
        ("10", "08 00 0000", ListBit(0, 3)),
        // Each option without FOV.
        ("10", "00 40 0000", ListBit(1, 6)),
        ("10", "00 20 0000", ListBit(1, 5)),
        ("10", "00 10 0000", ListBit(1, 4)),
        ("10", "00 08 0000", ListBit(1, 3)),
        ("10", "00 04 0000", ListBit(1, 2)),
        ("10", "00 00 0004 00000001", List(2)),
        ("10", "00 88 0000 00 00 0000", ListBit(4, 5)),
        ("10", "00 88 0000 a0 00 0000", ListBit(4, 7)),
        ("10", "00 88 0000 20 01 0000", List(5)),
        ("10", "00 88 0000 20 00 0001 ff", List(6)),
    ] {
        initiator.send_hex(&format!("04 {byte_1} 00 0000 00"), list).expect_invalid_field(at);
    }
    initiator.send_hex(FORMAT_WITH_LIST, "00 00").expect_overrun(2);
    initiator.send_hex(FORMAT_WITH_LIST, "00 88 0000 20").expect_overrun(5);
    assert_eq!(initiator.read(5, 1).expect_good(), [1; 512]);
}

#[test]
fn dsp_decides_whether_a_format_saves_the_mode_pages() {
    for (cdb, list, saves) in [
        (FORMAT_CDB, "", true),
        (FORMAT_WITH_LIST, "00 00 0000", false),
        (FORMAT_WITH_LIST, "00 80 0000", true),
        (FORMAT_WITH_LIST, "00 84 0000", false),
    ] {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator_a();
        initiator.enable_per();
        initiator.send_hex(cdb, list).expect_good();
        assert_eq!(
            fixture.restart().initiator_a().mode_page(0x01, 0)[2] & 0x04 != 0,
            saves,
            "{list}"
        );
    }
}

/// Reads the same blocks 1000 times, and returns how many reads fail.
fn count_failed_reads(initiator: Initiator) -> u64 {
    let failures = (0..1000).map(|_| initiator.read(64, 8)).filter(|read| !read.is_good());
    let addresses =
        Vec::from_iter(failures.map(|read| information_field(&read.expect_sense(3, 0x11, 0))));
    assert!(addresses.iter().all(|lba| (64..72).contains(lba)));
    addresses.len() as u64
}

#[test]
fn dpry_injects_read_errors_until_the_next_format() {
    let fixture = DriveFixture::new();
    fixture.initiator_a().send_hex(FORMAT_WITH_LIST, "00 c0 0000").expect_good();
    let fixture = fixture.restart();
    let initiator = fixture.initiator_a();
    assert_eq!(initiator.mode_page(0x00, 0)[12] & 0x80, 0x80);
    let failures = count_failed_reads(initiator);
    assert!((1..100).contains(&failures), "{failures} of 1000 reads failed");
    assert_eq!((initiator.log_counters(0x03)[6], initiator.grown_defect_count()), (failures, 0));

    initiator.receive_hex(FORMAT_CDB).expect_good();
    assert_eq!((initiator.mode_page(0x00, 0)[12] & 0x80, count_failed_reads(initiator)), (0, 0));
}

#[test]
fn dpry_injects_no_errors_on_the_standard_personality() {
    let fixture = DriveFixture::standard();
    fixture.initiator_a().send_hex(FORMAT_WITH_LIST, "00 c0 0000").expect_good();
    assert_eq!(count_failed_reads(fixture.initiator_a()), 0);
}

// Operating states of VPD page 03h. A drive without spares is broken.
const BROKEN: u64 = 0;
const DEGRADED: u64 = 1;

/// Asserts that commands get the responses that table 211 gives for a failed format.
fn assert_degraded(initiator: Initiator, operating_state: u64) {
    let not_ready = "70 00 02 00000000 18 00000000 31 00 00 000000 0000 f506";
    initiator.receive_hex("12 00 00 00ff 00").expect_good();
    assert_bytes_eq(&initiator.request_sense(), &hex_padded(not_ready, 32));
    initiator.test_unit_ready().expect_sense_bytes(not_ready);
    for cdb in ["08 00 0000 01", "0a 00 0000 01", "1a 00 3f 00 ff", "25", "4d 00 40"] {
        initiator.receive_hex(cdb).expect_sense_bytes(
            "70 00 03 00000000 18 00000000 31 00 00 000000 0000 f701 0000 ffffffffffff",
        );
    }
    assert_eq!(be_uint(&initiator.vpd_page(0x03)[168..172]), operating_state);
}

#[test]
fn an_interrupted_format_leaves_the_drive_degraded_until_one_finishes() {
    let interruptions: [fn(&DriveFixture); 4] = [
        |fixture| {
            _ = fixture.drive.manage(
                fixture.initiator_with_attentions(1, Port::B).nexus,
                Function::LogicalUnitReset,
            )
        },
        |fixture| fixture.drive.link(Port::B, None, Link::Reset).unwrap(),
        |fixture| fixture.drive.power(Supply::Cycle).unwrap(),
        |_| (),
    ];
    for (index, interrupt) in interruptions.into_iter().enumerate() {
        let fixture = DriveFixture::new();
        let initiator = fixture.initiator_a();
        initiator.select_block_descriptor(0, 528).expect_good();
        initiator.send_hex(FORMAT_WITH_LIST, IMMED_LIST).expect_good();
        fixture.advance(SECOND);
        interrupt(&fixture);
        // In the last case, only the restart interrupts the format.
        if index < 3 {
            fixture.advance(HOUR);
            assert_degraded(fixture.initiator_a(), DEGRADED);
        }
        let fixture = fixture.restart();
        let initiator = fixture.initiator_a();
        assert_degraded(initiator, DEGRADED);

        // The block length is that of the last format that finished.
        initiator.receive_hex(FORMAT_CDB).expect_good();
        assert_eq!(initiator.read_capacity(), (BLOCKS.into(), 512));
        assert_eq!(fixture.restart().initiator_a().read(0, 1).expect_good(), [0; 512]);
    }
}

#[test]
fn fdd_hides_the_degraded_mode_from_test_unit_ready_alone() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.edit_mode_page(0x00, 0, true, |page| page[5] |= 0x10).expect_good();
    initiator.send_hex(FORMAT_WITH_LIST, IMMED_LIST).expect_good();
    let fixture = fixture.restart();
    fixture.initiator_a().test_unit_ready().expect_good();
    fixture.initiator_a().read(0, 1).expect_sense(3, 0x31, 0);
}

#[test]
fn an_immediate_format_that_fails_leaves_its_sender_a_deferred_error() {
    let deferred = "71 00 02 00000000 18 00000000 31 01 00 000000 0000 f507";
    for polls in [false, true] {
        let fixture = DriveFixture::new();
        let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
        initiator.send_hex(FORMAT_WITH_LIST, IMMED_LIST).expect_good();
        fixture.drive.set(&[Setting::Reserve(0)]).unwrap();
        fixture.advance(2 * SECOND);
        assert_degraded(other, BROKEN);
        initiator.receive_hex("12 00 00 00ff 00").expect_good();
        if polls {
            assert_bytes_eq(&initiator.request_sense(), &hex_padded(deferred, 32));
        } else {
            initiator.read(0, 1).expect_sense_bytes(deferred);
        }
        assert_degraded(initiator, BROKEN);
    }
}

#[test]
fn a_format_that_fails_while_its_sender_waits_is_a_current_error() {
    let fixture = DriveFixture::new();
    let format = fixture.drive.submit(fixture.initiator_a().nexus, Command::new(&hex(FORMAT_CDB)));
    fixture.drive.set(&[Setting::Reserve(0)]).unwrap();
    format.wait().expect_sense_bytes("70 00 02 00000000 18 00000000 31 01 00 000000 0000 f507");
    assert_degraded(fixture.initiator_a(), BROKEN);
}

#[test]
fn a_format_waits_for_older_commands_and_new_commands_get_task_set_full() {
    // With the drive's timing, commands last until the clock moves.
    let fixture = DriveFixture::with_options(|_, options| options.drive_timing = true);
    fixture.advance(10 * SECOND);
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    let write = Command::new(&block10(0x2a, 0, 0, 2048)).data_out(vec![1; 1 << 20]);
    let write = fixture.drive.submit(initiator.nexus, write);
    let format = fixture.drive.submit(initiator.nexus, Command::new(&hex(FORMAT_CDB)));
    other.read(0, 1).expect_status(sassd::Status::TaskSetFull);
    write.wait().expect_good();
    format.wait().expect_good();
    assert_eq!(initiator.read(0, 1).expect_good(), [0; 512]);
}

#[test]
fn a_format_finishes_on_the_real_clock_too() {
    let fixture = DriveFixture::with_options(|_, options| options.simulated_clock = false);
    let initiator = fixture.initiator_a();
    initiator.write(0, &[1; 512]).expect_good();
    initiator.select_block_descriptor(0, 520).expect_good();
    initiator.receive_hex(FORMAT_CDB).expect_good();
    assert_eq!(initiator.receive(&block10(0x28, 0, 0, 1), 520).expect_good(), [0; 520]);
}

#[test]
fn the_current_block_count_is_accepted_with_a_longer_block_length() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.select_block_descriptor(BLOCKS - 1, 520).expect_invalid_field(List(4));
    initiator.select_block_descriptor(BLOCKS, 520).expect_good();
    initiator.receive_hex("04 00 00 0000 00").expect_good();
    assert_eq!(initiator.read_capacity(), (u64::from(BLOCKS) * 512 / 520, 520));
}

#[test]
fn a_reduced_capacity_survives_a_block_count_of_zero_and_an_interrupted_format() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.select_block_descriptor(1000, 512).expect_good();
    initiator.select_block_descriptor(0, 520).expect_good();
    initiator.receive_hex("04 00 00 0000 00").expect_good();
    assert_eq!(initiator.read_capacity(), (1000, 520));

    initiator.select_block_descriptor(2000, 528).expect_good();
    initiator.begin_format();
    let fixture = fixture.restart();
    fixture.initiator_a().receive_hex("04 00 00 0000 00").expect_good();
    assert_eq!(fixture.initiator_a().read_capacity(), (1000, 520));
}
