//! READ BUFFER, WRITE BUFFER and microcode (§16.20, §16.59).

use sassd::{Function, Supply};

use super::*;

const BUFFER_LEN: usize = 0x10_0000;

fn buffer_cdb(opcode: u8, mode: u8, id: u8, offset: usize, len: usize) -> Vec<u8> {
    hex(&format!("{opcode:02x} {mode:02x} {id:02x} {offset:06x} {len:06x} 00"))
}

fn write_buffer(initiator: Initiator, mode: u8, id: u8, offset: usize, data: &[u8]) -> Response {
    initiator.send(&buffer_cdb(0x3b, mode, id, offset, data.len()), data)
}

fn read_buffer(initiator: Initiator, mode: u8, id: u8, offset: usize, len: usize) -> Response {
    initiator.receive(&buffer_cdb(0x3c, mode, id, offset, len), len)
}

/// Builds a microcode file in the format that docs/commands.md describes.
fn microcode(revision: &str, len: usize) -> Vec<u8> {
    let mut bytes = [b"SASSDMCU", revision.as_bytes(), &hex(&format!("{len:08x}"))].concat();
    bytes.extend(random_bytes(1, len - 20));
    bytes.extend(crc32c(&bytes).to_be_bytes());
    bytes
}

fn revision(initiator: Initiator) -> String {
    String::from_utf8(initiator.receive_hex("12 00 00 0024 00").expect_good().split_off(32))
        .unwrap()
}

#[test]
fn the_buffer_descriptors_match_tables_130_and_131() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    assert_bytes_eq(&read_buffer(initiator, 0x03, 0, 0, 16).expect_good(), &hex("09 100000"));
    assert_bytes_eq(&read_buffer(initiator, 0x03, 1, 0, 4).expect_good(), &hex("00 000000"));
    assert_bytes_eq(&read_buffer(initiator, 0x03, 0, 0, 0).expect_good(), &[]);
    assert_bytes_eq(&read_buffer(initiator, 0x0b, 0, 0, 16).expect_good(), &hex("00 00 00fc"));
}

#[test]
fn modes_0_and_2_share_one_data_buffer_that_is_separate_from_the_medium() {
    let fixture = DriveFixture::new();
    let (initiator, data) = (fixture.initiator_a(), random_bytes(1, BUFFER_LEN));
    write_buffer(initiator, 0x00, 0, 0, &[&[0; 4], &data[..]].concat()).expect_good();
    let whole = read_buffer(fixture.initiator_b(), 0x00, 0, 0, BUFFER_LEN + 100).expect_good();
    assert!(whole == [hex("00 100000"), data.clone()].concat());

    write_buffer(initiator, 0x02, 0, BUFFER_LEN - 512, &[7; 512]).expect_good();
    let end = read_buffer(initiator, 0x02, 0, BUFFER_LEN - 1024, 4096).expect_good();
    assert_eq!(end, [&data[BUFFER_LEN - 1024..BUFFER_LEN - 512], &[7; 512]].concat());
    // A length shorter than the header transfers nothing.
    let response = write_buffer(initiator, 0x00, 0, 0, &[1; 3]);
    assert_eq!((response.residual, response.is_good()), (3, true));
    write_buffer(initiator, 0x02, 0, 0, &[]).expect_good();
    assert_eq!(read_buffer(initiator, 0x02, 0, 0, 10).expect_good(), data[..10]);
    assert_eq!(initiator.read(0, 1).expect_good(), [0; 512]);
}

#[test]
fn the_echo_buffer_returns_what_was_written() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    read_buffer(initiator, 0x0a, 0, 0, 4)
        .expect_sense_bytes("70 00 05 00000000 18 00000000 2c 00 00 000000 0000 f511");
    for (mode, len) in [(0x0a, 252), (0x1a, 8)] {
        let data = random_bytes(mode.into(), len);
        write_buffer(initiator, mode, 9, 9, &data).expect_good();
        // All initiators share the echo buffer. The buffer ID, the offset and the top two bytes of the length
        // are ignored.
        assert_eq!(read_buffer(fixture.initiator_b(), mode, 7, 7, 255).expect_good(), data);
        assert_eq!(read_buffer(initiator, mode, 0, 0, 0x1_0104).expect_good(), data[..4]);
    }
    assert_eq!(read_buffer(initiator, 0x02, 0, 0, 8).expect_good(), [0; 8]);
}

#[test]
fn fields_out_of_bounds_are_refused() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for (mode, id, offset, len, at) in [
        (0x00, 1, 0, 4, 2),
        (0x00, 0, 512, 4, 3),
        (0x02, 1, 0, 512, 2),
        (0x02, 0, 100, 512, 3),
        (0x02, 0, BUFFER_LEN, 512, 3),
        (0x03, 0, 512, 4, 3),
        (0x03, 0, 0, 3, 6),
        (0x0b, 0, 512, 4, 3),
    ] {
        read_buffer(initiator, mode, id, offset, len).expect_invalid_field(Cdb(at));
    }
    for (mode, id, offset, len, at) in [
        (0x00, 1, 0, 8, 2),
        (0x00, 0, 512, 8, 3),
        (0x00, 0, 0, BUFFER_LEN + 5, 6),
        (0x02, 1, 0, 512, 2),
        (0x02, 0, 100, 512, 3),
        (0x02, 0, BUFFER_LEN, 512, 3),
        (0x02, 0, 0, 100, 6),
        (0x02, 0, BUFFER_LEN - 512, 1024, 6),
        (0x04, 1, 0, 4096, 2),
        (0x04, 0, 4096, 4096, 3),
        (0x05, 1, 0, 4096, 2),
        (0x07, 0, 0, 4000, 6),
        (0x0a, 0, 0, 6, 6),
        (0x0a, 0, 0, 256, 6),
    ] {
        write_buffer(initiator, mode, id, offset, &vec![1; len]).expect_invalid_field(Cdb(at));
    }
    write_buffer(initiator, 0x00, 0, 0, &hex("00000100 ffffffff")).expect_invalid_field(List(2));
    initiator.send(&buffer_cdb(0x3b, 0x02, 0, 0, 1024), &[1; 512]).expect_overrun(512);
    assert!(
        read_buffer(initiator, 0x02, 0, 0, BUFFER_LEN).expect_good().iter().all(|&byte| byte == 0)
    );
}

#[test]
fn unsupported_buffer_modes_are_refused() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    for mode in (0..32).filter(|mode| !hex("00 02 03 0a 0b 1a").contains(mode)) {
        read_buffer(initiator, mode, 0, 0, 4).expect_invalid_field(CdbBit(1, 4));
    }
    for mode in (0..32).filter(|mode| !hex("00 02 04 05 07 0a 1a").contains(mode)) {
        write_buffer(initiator, mode, 0, 0, &[]).expect_invalid_field(CdbBit(1, 4));
    }
}

#[test]
fn unsaved_microcode_runs_until_a_power_cycle() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    write_buffer(initiator, 0x04, 0, 0, &[]).expect_good();
    assert_eq!(other.take_attentions(), []);
    write_buffer(initiator, 0x04, 0, 0, &microcode("T001", 4096)).expect_good();
    assert_eq!(
        (initiator.take_attentions(), other.take_attentions()),
        (vec![], vec![(0x3f, 0x01)])
    );
    // Byte 187 of VPD page 03h is the code mode, and 3 means "transient".
    assert_eq!((revision(other), initiator.vpd_page(0x03)[187]), ("T001".into(), 3));

    fixture.drive.link(Port::A, None, sassd::Link::Reset).unwrap();
    assert_eq!(revision(initiator), "T001");
    fixture.drive.power(Supply::Cycle).unwrap();
    assert_eq!(revision(initiator), "A110");
}

#[test]
fn saved_microcode_survives_a_restart_and_keeps_the_data() {
    let fixture = DriveFixture::new();
    let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
    initiator.write(0, &[1; 512]).expect_good();
    write_buffer(initiator, 0x05, 0, 0, &microcode("A120", 65536)).expect_good();
    other.test_unit_ready().expect_sense(6, 0x29, 0x01);
    other
        .test_unit_ready()
        .expect_sense_bytes("70 00 06 00000000 18 00000000 3f 01 00 000000 0000 f522");
    assert_eq!(
        (initiator.take_attentions(), other.take_attentions()),
        (vec![(0x29, 0x01)], vec![])
    );

    let fixture = fixture.restart();
    let initiator = fixture.initiator_a();
    assert_eq!(
        (revision(initiator), initiator.read(0, 1).expect_good()),
        ("A120".into(), vec![1; 512])
    );
    assert_eq!(&initiator.vpd_page(0x03)[187..192], b"\x02A120");
}

#[test]
fn saving_microcode_ends_in_a_power_on_reset() {
    for mode in [0x05, 0x07] {
        let fixture = DriveFixture::with_options(|_, options| options.drive_timing = true);
        fixture.advance(10 * SECOND);
        let (initiator, other) = (fixture.initiator_a(), fixture.initiator_b());
        initiator.enable_per();
        let (register, list) = crate::cdb::reserve_out(0, 0, 0, 0xa, 0);
        initiator.send(&register, &list).expect_good();
        other.take_attentions();
        let mut hang = sassd::Fault::new(sassd::Effect::Hang);
        hang.host = Some(1);
        fixture.drive.add_fault(hang).unwrap();
        let held = fixture.drive.submit(other.nexus, sassd::Command::new(&block10(0x2f, 0, 0, 1)));

        write_buffer(initiator, mode, 0, 0, &microcode("A120", 4096)).expect_good();
        assert_eq!(held.wait().outcome, Outcome::Reset);
        initiator.test_unit_ready().expect_sense(6, 0x29, 0x01);
        initiator.test_unit_ready().expect_sense(2, 0x04, 0x01);
        fixture.advance(10 * SECOND);
        assert_bytes_eq(&initiator.receive_hex("5e 00 0000000000 0100 00").expect_good(), &[0; 8]);
        assert_eq!((initiator.mode_page(0x01, 0)[2], revision(initiator)), (0xc0, "A120".into()));
    }
}

#[test]
fn segmented_microcode_activates_with_the_last_segment_and_ignores_ids_and_offsets() {
    let fixture = DriveFixture::new();
    let (initiator, other, file) =
        (fixture.initiator_a(), fixture.initiator_b(), microcode("A130", 16384));
    write_buffer(initiator, 0x07, 5, 0x123, &file[..4096]).expect_good();
    write_buffer(initiator, 0x07, 0, 0, &file[4096..12288]).expect_good();
    assert_eq!((revision(initiator), other.take_attentions()), ("A110".into(), vec![]));
    write_buffer(initiator, 0x07, 9, 0, &file[12288..]).expect_good();
    assert_eq!(other.take_attentions(), [(0x29, 0x01), (0x3f, 0x01)]);
    assert_eq!(revision(fixture.restart().initiator_a()), "A130");
}

#[test]
fn after_a_refused_segment_buffer_id_zero_starts_over() {
    let fixture = DriveFixture::new();
    let (initiator, file) = (fixture.initiator_a(), microcode("A130", 8192));
    write_buffer(initiator, 0x07, 0, 0, &file[..4096]).expect_good();
    write_buffer(initiator, 0x07, 1, 0, &file[4096..8000]).expect_invalid_field(Cdb(6));
    write_buffer(initiator, 0x07, 1, 0, &file[4096..]).expect_invalid_field(Cdb(2));
    write_buffer(initiator, 0x07, 0, 0, &file[..4096]).expect_good();
    write_buffer(initiator, 0x07, 1, 0, &file[4096..]).expect_good();
    assert_eq!(revision(initiator), "A130");
}

#[test]
fn any_check_condition_for_a_segment_starts_the_download_over() {
    let interruptions: [fn(Initiator, &[u8]); 2] = [
        |initiator, segment| {
            initiator.drive.attention(0x2a, 0x01, None, None).unwrap();
            write_buffer(initiator, 0x07, 1, 0, segment).expect_sense(6, 0x2a, 0x01);
        },
        |initiator, segment| {
            initiator
                .send(&hex("3b 87 01 000000 001000 00"), segment)
                .expect_invalid_field(CdbBit(1, 7))
        },
    ];
    for interrupt in interruptions {
        let fixture = DriveFixture::new();
        let (initiator, file) = (fixture.initiator_a(), microcode("A130", 8192));
        write_buffer(initiator, 0x07, 0, 0, &file[..4096]).expect_good();
        interrupt(initiator, &file[4096..]);
        write_buffer(initiator, 0x07, 1, 0, &file[4096..]).expect_invalid_field(Cdb(2));
        write_buffer(initiator, 0x07, 0, 0, &file[..4096]).expect_good();
        // A CHECK CONDITION for another command does not restart the download.
        initiator.read(BLOCKS, 1).expect_sense(5, 0x21, 0);
        write_buffer(initiator, 0x07, 1, 0, &file[4096..]).expect_good();
        assert_eq!(revision(initiator), "A130");
    }
}

#[test]
fn a_reset_discards_a_partial_download() {
    let fixture = DriveFixture::new();
    let (initiator, file) = (fixture.initiator_a(), microcode("A130", 8192));
    write_buffer(initiator, 0x07, 0, 0, &file[..4096]).expect_good();
    fixture.drive.manage(initiator.nexus, Function::LogicalUnitReset);
    write_buffer(fixture.initiator_a(), 0x07, 0, 0, &file[4096..]).expect_sense(5, 0x26, 0x02);
    assert_eq!(revision(initiator), "A110");
}

#[test]
fn invalid_microcode_is_refused_and_the_old_microcode_keeps_running() {
    let fixture = DriveFixture::new();
    let (initiator, other, file) =
        (fixture.initiator_a(), fixture.initiator_b(), microcode("A140", 8192));
    let invalid = |code| format!("70 00 05 00000000 18 00000000 26 02 00 000000 0000 {code}");
    let (mut flipped, too_long) = (file.clone(), [file.clone(), vec![0; 4096]].concat());
    flipped[5000] ^= 1;
    for mode in [0x04, 0x05, 0x07] {
        write_buffer(initiator, mode, 0, 0, &random_bytes(2, 8192))
            .expect_sense_bytes(&invalid("f127"));
        write_buffer(initiator, mode, 0, 0, &microcode("\0\0\0\0", 4096))
            .expect_sense_bytes(&invalid("f127"));
        write_buffer(initiator, mode, 0, 0, &flipped).expect_sense_bytes(&invalid("f126"));
    }
    for wrong_length in [&file[..4096], &file[..100], &too_long] {
        write_buffer(initiator, 0x04, 0, 0, wrong_length).expect_invalid_field(Cdb(6));
        write_buffer(initiator, 0x05, 0, 0, wrong_length).expect_sense_bytes(&invalid("f127"));
    }
    write_buffer(initiator, 0x07, 0, 0, &too_long).expect_invalid_field(Cdb(6));
    assert_eq!((revision(initiator), other.take_attentions()), ("A110".into(), vec![]));
}

#[test]
fn a_download_aborts_a_background_self_test() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.receive_hex("1d 20 00 0000 00").expect_good();
    write_buffer(initiator, 0x02, 0, 0, &[0; 512]).expect_good();
    assert_eq!(initiator.log_values(0x10)[0][0], 0x2f);
    write_buffer(initiator, 0x05, 0, 0, &microcode("A120", 4096)).expect_good();
    assert_eq!(fixture.initiator_a().log_values(0x10)[0][0], 0x22);
}

#[test]
fn an_empty_download_aborts_a_self_test_and_the_same_revision_becomes_transient() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator_a();
    initiator.receive_hex("1d 20 00 0000 00").expect_good();
    write_buffer(initiator, 0x04, 0, 0, &[]).expect_good();
    assert_eq!(initiator.log_values(0x10)[0][0], 0x22);
    write_buffer(initiator, 0x04, 0, 0, &microcode("A110", 4096)).expect_good();
    assert_eq!(initiator.vpd_page(0x03)[187], 3);
}
