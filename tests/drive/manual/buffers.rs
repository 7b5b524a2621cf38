//! READ BUFFER, WRITE BUFFER and microcode (§16.20, §16.59).

use sassd::{Function, Supply};

use super::*;

const CAPACITY: usize = 0x10_0000;

fn cdb(opcode: u8, mode: u8, id: u8, offset: usize, len: usize) -> Vec<u8> {
    hex(&format!("{opcode:02x} {mode:02x} {id:02x} {offset:06x} {len:06x} 00"))
}

fn write(host: Host, mode: u8, id: u8, offset: usize, data: &[u8]) -> Response {
    host.send(&cdb(0x3b, mode, id, offset, data.len()), data)
}

fn read(host: Host, mode: u8, id: u8, offset: usize, len: usize) -> Response {
    host.receive(&cdb(0x3c, mode, id, offset, len), len)
}

/// The container of docs/commands.md.
fn microcode(revision: &str, len: usize) -> Vec<u8> {
    let mut bytes = [b"SASSDMCU", revision.as_bytes(), &hex(&format!("{len:08x}"))].concat();
    bytes.extend(pattern(1, len - 20));
    bytes.extend(crc32c(&bytes).to_be_bytes());
    bytes
}

fn revision(host: Host) -> String {
    String::from_utf8(host.ask("12 00 00 0024 00").good().split_off(32)).unwrap()
}

#[test]
fn the_descriptors_are_tables_130_and_131() {
    let rig = Rig::new();
    let host = rig.first();
    same(&read(host, 0x03, 0, 0, 16).good(), &hex("09 100000"));
    same(&read(host, 0x03, 1, 0, 4).good(), &hex("00 000000"));
    same(&read(host, 0x03, 0, 0, 0).good(), &[]);
    same(&read(host, 0x0b, 0, 0, 16).good(), &hex("00 00 00fc"));
}

#[test]
fn the_data_buffer_is_one_for_both_modes_and_apart_from_the_medium() {
    let rig = Rig::new();
    let (host, data) = (rig.first(), pattern(1, CAPACITY));
    write(host, 0x00, 0, 0, &[&[0; 4], &data[..]].concat()).good();
    let whole = read(rig.second(), 0x00, 0, 0, CAPACITY + 100).good();
    assert!(whole == [hex("00 100000"), data.clone()].concat());

    write(host, 0x02, 0, CAPACITY - 512, &[7; 512]).good();
    let end = read(host, 0x02, 0, CAPACITY - 1024, 4096).good();
    assert_eq!(end, [&data[CAPACITY - 1024..CAPACITY - 512], &[7; 512]].concat());
    // Less than a header is no transfer.
    let response = write(host, 0x00, 0, 0, &[1; 3]);
    assert_eq!((response.residual, response.is_good()), (3, true));
    write(host, 0x02, 0, 0, &[]).good();
    assert_eq!(read(host, 0x02, 0, 0, 10).good(), data[..10]);
    assert_eq!(host.read(0, 1).good(), [0; 512]);
}

#[test]
fn the_echo_buffer_returns_what_was_written() {
    let rig = Rig::new();
    let host = rig.first();
    read(host, 0x0a, 0, 0, 4).sense_is("70 00 05 00000000 18 00000000 2c 00 00 000000 0000 f511");
    for (mode, len) in [(0x0a, 252), (0x1a, 8)] {
        let data = pattern(mode.into(), len);
        write(host, mode, 9, 9, &data).good();
        // It is shared, and its id, its offset and two bytes of the length are ignored.
        assert_eq!(read(rig.second(), mode, 7, 7, 255).good(), data);
        assert_eq!(read(host, mode, 0, 0, 0x1_0104).good(), data[..4]);
    }
    assert_eq!(read(host, 0x02, 0, 0, 8).good(), [0; 8]);
}

#[test]
fn fields_out_of_bounds_are_refused() {
    let rig = Rig::new();
    let host = rig.first();
    for (mode, id, offset, len, at) in [
        (0x00, 1, 0, 4, 2),
        (0x00, 0, 512, 4, 3),
        (0x02, 1, 0, 512, 2),
        (0x02, 0, 100, 512, 3),
        (0x02, 0, CAPACITY, 512, 3),
        (0x03, 0, 512, 4, 3),
        (0x03, 0, 0, 3, 6),
        (0x0b, 0, 512, 4, 3),
    ] {
        read(host, mode, id, offset, len).refused(Cdb(at));
    }
    for (mode, id, offset, len, at) in [
        (0x00, 1, 0, 8, 2),
        (0x00, 0, 512, 8, 3),
        (0x00, 0, 0, CAPACITY + 5, 6),
        (0x02, 1, 0, 512, 2),
        (0x02, 0, 100, 512, 3),
        (0x02, 0, CAPACITY, 512, 3),
        (0x02, 0, 0, 100, 6),
        (0x02, 0, CAPACITY - 512, 1024, 6),
        (0x04, 1, 0, 4096, 2),
        (0x04, 0, 4096, 4096, 3),
        (0x05, 1, 0, 4096, 2),
        (0x07, 0, 0, 4000, 6),
        (0x0a, 0, 0, 6, 6),
        (0x0a, 0, 0, 256, 6),
    ] {
        write(host, mode, id, offset, &vec![1; len]).refused(Cdb(at));
    }
    write(host, 0x00, 0, 0, &hex("00000100 ffffffff")).refused(List(2));
    host.send(&cdb(0x3b, 0x02, 0, 0, 1024), &[1; 512]).overrun(512);
    assert!(read(host, 0x02, 0, 0, CAPACITY).good().iter().all(|&byte| byte == 0));
}

#[test]
fn other_modes_are_refused() {
    let rig = Rig::new();
    let host = rig.first();
    for mode in (0..32).filter(|mode| !hex("00 02 03 0a 0b 1a").contains(mode)) {
        read(host, mode, 0, 0, 4).refused(CdbBit(1, 4));
    }
    for mode in (0..32).filter(|mode| !hex("00 02 04 05 07 0a 1a").contains(mode)) {
        write(host, mode, 0, 0, &[]).refused(CdbBit(1, 4));
    }
}

#[test]
fn microcode_that_is_not_saved_runs_until_the_power_goes() {
    let rig = Rig::new();
    let (host, other) = (rig.first(), rig.second());
    write(host, 0x04, 0, 0, &[]).good();
    assert_eq!(other.attentions(), []);
    write(host, 0x04, 0, 0, &microcode("T001", 4096)).good();
    assert_eq!((host.attentions(), other.attentions()), (vec![], vec![(0x3f, 0x01)]));
    // The code mode is "transient".
    assert_eq!((revision(other), host.vital_page(0x03)[187]), ("T001".into(), 3));

    rig.drive.link(Port::A, None, sassd::Link::Reset).unwrap();
    assert_eq!(revision(host), "T001");
    rig.drive.power(Supply::Cycle).unwrap();
    assert_eq!(revision(host), "A110");
}

#[test]
fn saved_microcode_outlasts_a_restart_and_keeps_the_data() {
    let rig = Rig::new();
    let (host, other) = (rig.first(), rig.second());
    host.write(0, &[1; 512]).good();
    write(host, 0x05, 0, 0, &microcode("A120", 65536)).good();
    other.test_unit_ready().check(6, 0x29, 0x01);
    other.test_unit_ready().sense_is("70 00 06 00000000 18 00000000 3f 01 00 000000 0000 f522");
    assert_eq!((host.attentions(), other.attentions()), (vec![(0x29, 0x01)], vec![]));

    let rig = rig.restart();
    let host = rig.first();
    assert_eq!((revision(host), host.read(0, 1).good()), ("A120".into(), vec![1; 512]));
    assert_eq!(&host.vital_page(0x03)[187..192], b"\x02A120");
}

#[test]
fn saving_microcode_ends_in_a_power_on_reset() {
    for mode in [0x05, 0x07] {
        let rig = Rig::with(|_, options| options.drive_timing = true);
        rig.advance(10 * SECOND);
        let (host, other) = (rig.first(), rig.second());
        host.post_errors();
        let (register, list) = crate::cdb::reserve_out(0, 0, 0, 0xa, 0);
        host.send(&register, &list).good();
        other.attentions();
        let mut hang = sassd::Fault::new(sassd::Effect::Hang);
        hang.host = Some(1);
        rig.drive.add_fault(hang).unwrap();
        let held = rig.drive.submit(other.nexus, sassd::Command::new(&block10(0x2f, 0, 0, 1)));

        write(host, mode, 0, 0, &microcode("A120", 4096)).good();
        assert_eq!(held.wait().outcome, Outcome::Reset);
        host.test_unit_ready().check(6, 0x29, 0x01);
        host.test_unit_ready().check(2, 0x04, 0x01);
        rig.advance(10 * SECOND);
        same(&host.ask("5e 00 0000000000 0100 00").good(), &[0; 8]);
        assert_eq!((host.mode_page(0x01, 0)[2], revision(host)), (0xc0, "A120".into()));
    }
}

#[test]
fn segments_take_effect_with_the_last_whatever_their_ids_and_offsets() {
    let rig = Rig::new();
    let (host, other, file) = (rig.first(), rig.second(), microcode("A130", 16384));
    write(host, 0x07, 5, 0x123, &file[..4096]).good();
    write(host, 0x07, 0, 0, &file[4096..12288]).good();
    assert_eq!((revision(host), other.attentions()), ("A110".into(), vec![]));
    write(host, 0x07, 9, 0, &file[12288..]).good();
    assert_eq!(other.attentions(), [(0x29, 0x01), (0x3f, 0x01)]);
    assert_eq!(revision(rig.restart().first()), "A130");
}

#[test]
fn after_a_refused_segment_buffer_id_zero_starts_over() {
    let rig = Rig::new();
    let (host, file) = (rig.first(), microcode("A130", 8192));
    write(host, 0x07, 0, 0, &file[..4096]).good();
    write(host, 0x07, 1, 0, &file[4096..8000]).refused(Cdb(6));
    write(host, 0x07, 1, 0, &file[4096..]).refused(Cdb(2));
    write(host, 0x07, 0, 0, &file[..4096]).good();
    write(host, 0x07, 1, 0, &file[4096..]).good();
    assert_eq!(revision(host), "A130");
}

#[test]
fn any_check_condition_for_a_segment_starts_the_download_over() {
    let interruptions: [fn(Host, &[u8]); 2] = [
        |host, segment| {
            host.drive.attention(0x2a, 0x01, None, None).unwrap();
            write(host, 0x07, 1, 0, segment).check(6, 0x2a, 0x01);
        },
        |host, segment| host.send(&hex("3b 87 01 000000 001000 00"), segment).refused(CdbBit(1, 7)),
    ];
    for interrupt in interruptions {
        let rig = Rig::new();
        let (host, file) = (rig.first(), microcode("A130", 8192));
        write(host, 0x07, 0, 0, &file[..4096]).good();
        interrupt(host, &file[4096..]);
        write(host, 0x07, 1, 0, &file[4096..]).refused(Cdb(2));
        write(host, 0x07, 0, 0, &file[..4096]).good();
        // That of another command does not.
        host.read(BLOCKS, 1).check(5, 0x21, 0);
        write(host, 0x07, 1, 0, &file[4096..]).good();
        assert_eq!(revision(host), "A130");
    }
}

#[test]
fn a_reset_forgets_the_segments_so_far() {
    let rig = Rig::new();
    let (host, file) = (rig.first(), microcode("A130", 8192));
    write(host, 0x07, 0, 0, &file[..4096]).good();
    rig.drive.manage(host.nexus, Function::LogicalUnitReset);
    write(rig.first(), 0x07, 0, 0, &file[4096..]).check(5, 0x26, 0x02);
    assert_eq!(revision(host), "A110");
}

#[test]
fn bad_microcode_is_refused_and_the_old_runs_on() {
    let rig = Rig::new();
    let (host, other, file) = (rig.first(), rig.second(), microcode("A140", 8192));
    let invalid = |code| format!("70 00 05 00000000 18 00000000 26 02 00 000000 0000 {code}");
    let (mut flipped, too_long) = (file.clone(), [file.clone(), vec![0; 4096]].concat());
    flipped[5000] ^= 1;
    for mode in [0x04, 0x05, 0x07] {
        write(host, mode, 0, 0, &pattern(2, 8192)).sense_is(&invalid("f127"));
        write(host, mode, 0, 0, &microcode("\0\0\0\0", 4096)).sense_is(&invalid("f127"));
        write(host, mode, 0, 0, &flipped).sense_is(&invalid("f126"));
    }
    for misfit in [&file[..4096], &file[..100], &too_long] {
        write(host, 0x04, 0, 0, misfit).refused(Cdb(6));
        write(host, 0x05, 0, 0, misfit).sense_is(&invalid("f127"));
    }
    write(host, 0x07, 0, 0, &too_long).refused(Cdb(6));
    assert_eq!((revision(host), other.attentions()), ("A110".into(), vec![]));
}

#[test]
fn a_download_aborts_a_background_self_test() {
    let rig = Rig::new();
    let host = rig.first();
    host.ask("1d 20 00 0000 00").good();
    write(host, 0x02, 0, 0, &[0; 512]).good();
    assert_eq!(host.log_values(0x10)[0][0], 0x2f);
    write(host, 0x05, 0, 0, &microcode("A120", 4096)).good();
    assert_eq!(rig.first().log_values(0x10)[0][0], 0x22);
}

#[test]
fn even_a_download_of_nothing_or_of_the_same_revision_counts() {
    let rig = Rig::new();
    let host = rig.first();
    host.ask("1d 20 00 0000 00").good();
    write(host, 0x04, 0, 0, &[]).good();
    assert_eq!(host.log_values(0x10)[0][0], 0x22);
    write(host, 0x04, 0, 0, &microcode("A110", 4096)).good();
    assert_eq!(host.vital_page(0x03)[187], 3);
}
