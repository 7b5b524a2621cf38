//! The drive behaves as its profile says.

use std::time::Duration;

use sassd::{Command, CreateOptions, Drive, Port, Setting, Status};

use crate::cdb::{be_uint, block10, block16, hex, random_bytes};
use crate::fixture::{DriveFixture, Expect, Initiator};

/// Creates a drive from the built-in profile `base` with these further TOML lines. The drive is restarted
/// after the profile file is deleted, so it must have kept the profile in its image.
pub fn drive_with_profile(base: &str, lines: &str) -> DriveFixture {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("base = '{base}'\n{lines}")).unwrap();
    let fixture = DriveFixture::with_options(|create, _| {
        (create.profile, create.serial) = (Some(file.path().into()), None);
        create.capacity = create
            .capacity
            .filter(|_| !lines.contains("\nblocks =") && !lines.starts_with("blocks ="));
    });
    drop(file);
    fixture.restart()
}

fn vpd(initiator: Initiator, code: u8) -> Vec<u8> {
    initiator.receive(&[0x12, 1, code, 0xff, 0xff, 0], 0xffff).expect_good()
}

fn capacity(initiator: Initiator) -> Vec<u8> {
    initiator.receive(&hex("9e 10 0000000000000000 00000020 0000"), 32).expect_good()
}

/// Whether REPORT SUPPORTED OPERATION CODES lists this operation code.
fn is_listed(initiator: Initiator, opcode: u8) -> bool {
    initiator.receive(&hex("a3 0c 00 00 0000 00001000 0000"), 4096).expect_good()[4..]
        .chunks(8)
        .any(|descriptor| descriptor[0] == opcode)
}

#[test]
fn the_identity_and_the_pages_are_as_written() {
    let fixture = drive_with_profile(
        "standard",
        r#"vendor = "ACME"
product = "SSD-30T"
revision = "0003"
serial = "Z1234567890123456789"
wwn = "5525400001000040"
blocks = 60011642880
[vpd]
b1 = "00b1003c 1c20 0002"
b2 = false
c0 = ["00c00001 0a", "00c00001 0b"]
[log]
2f = false
"0d,01" = false
31 = "31000009 0001 03 01 aa 0002 03 00"
[mode.caching]
wce = true"#,
    );
    let initiator = fixture.initiator(0, Port::B);
    assert_eq!(
        initiator.receive(&hex("12 00 00 0024 00"), 36).expect_good()[8..],
        *b"ACME    SSD-30T         0003"
    );
    assert_eq!(vpd(initiator, 0x80)[4..], *b"Z1234567890123456789");
    assert_eq!(vpd(initiator, 0x83)[8..28], hex("5525400001000040 61930008 5525400001000042"));
    assert_eq!(vpd(initiator, 0x00)[4..], hex("00 80 83 86 87 88 8a 8f 90 b0 b1 b7 c0"));
    assert_eq!(vpd(initiator, 0xb1), [hex("00b1003c 1c20 0002"), vec![0; 56]].concat());
    assert_eq!(vpd(initiator, 0xc0), hex("00c00001 0b"));
    initiator.receive(&hex("12 01 b2 00ff 00"), 255).expect_sense(5, 0x24, 0);
    assert!(initiator.log_page(0x00).ends_with(&[0x1a, 0x31]));
    assert_eq!(
        initiator.receive(&hex("4d 00 4d ff 00 0000 00ff 00"), 255).expect_good(),
        hex("4dff0004 0d00 0dff")
    );
    assert_eq!(
        initiator.receive(&hex("4d 00 71 00 00 0002 00ff 00"), 255).expect_good(),
        hex("31000004 0002 03 00")
    );
    for missing in ["6f 00", "4d 01"] {
        initiator
            .receive(&hex(&format!("4d 00 {missing} 00 0000 00ff 00")), 255)
            .expect_sense(5, 0x24, 0);
    }
    assert_eq!(initiator.mode_page(0x08, 0)[2], 0x04);
    assert_eq!(be_uint(&capacity(initiator)[..8]), 60_011_642_879);
}

#[test]
fn a_64_tib_drive_works_to_its_last_block_and_handles_32_bit_fields_that_overflow() {
    let fixture = drive_with_profile("standard", "blocks = 0x20_0000_0000");
    let (initiator, last, data) =
        (fixture.initiator(0, Port::A), (1 << 37) - 1, random_bytes(1, 512));
    initiator.send(&block16(0x8a, 0, last, 1), &data).expect_good();
    fixture.drive.create_snapshot("one").unwrap();
    fixture.add_unrecoverable_blocks(last - 1, 1);
    let fixture = fixture.restart();
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(initiator.receive(&block16(0x88, 0, last, 1), 512).expect_good(), data);
    assert_eq!(
        initiator.receive(&block16(0x88, 0, last - 1, 1), 512).expect_sense(3, 0x11, 0)[0],
        0x70
    );
    assert_eq!(
        initiator.receive(&hex("25 00 00000000 0000 00 00"), 8).expect_good(),
        hex("ffffffff 00000200")
    );
    let runs = initiator.receive(&hex("9e 12 0000000000000000 00000028 0000"), 40).expect_good();
    assert_eq!(be_uint(&runs[16..20]), be_uint(&runs[24..32]));
    initiator.command(&hex("04 00 00 0000 00")).expect_good();
    assert_eq!(initiator.receive(&block16(0x88, 0, last, 1), 512).expect_good(), [0; 512]);
    assert!(fixture.bytes_on_disk() < 4 << 20);
}

#[test]
fn every_block_size_holds_its_data_with_and_without_protection() {
    for size in [524, 1024, 2048, 4104, 4112, 4160, 4192, 4224] {
        for protection in 0..2 {
            let fixture = drive_with_profile(
                "standard",
                &format!("blocks = 3001\nblock-size = {size}\nprotection = {protection}"),
            );
            let (initiator, mut data) =
                (fixture.initiator(0, Port::A), random_bytes(7, 601 * size));
            initiator.send(&block10(0x2a, 0, 2400, 601), &data).expect_good();
            fixture.drive.create_snapshot("one").unwrap();
            let max_blocks = be_uint(&vpd(initiator, 0xb0)[44..48]);
            let atomic = &mut data[size..][..usize::try_from(max_blocks).unwrap() * size];
            atomic.fill(9);
            initiator
                .send(&block16(0x9c, 0, 2401, max_blocks.try_into().unwrap()), atomic)
                .expect_good();
            let fixture = fixture.restart();
            let initiator = fixture.initiator(0, Port::A);
            assert!(
                initiator.receive(&block10(0x28, 0, 2400, 601), data.len()).expect_good() == data,
                "{size}"
            );
            assert_eq!(be_uint(&capacity(initiator)[..8]), 3000);
        }
    }
}

#[test]
fn physical_blocks_may_start_at_an_offset() {
    let fixture =
        drive_with_profile("standard", "physical-block-size = 4096\nlowest-aligned-lba = 7");
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(capacity(initiator)[13..16], hex("03 c007"));
    assert_eq!(vpd(initiator, 0xb0)[32..36], hex("80000007"));
    initiator.command(&hex("3f 60 00000009 00 0000 00")).expect_good();
    assert_eq!(
        [6, 7, 14, 15].map(|lba| initiator.read(lba, 1).is_good()),
        [true, false, false, true]
    );
}

#[test]
fn limits_are_enforced_whether_they_are_keys_or_bytes() {
    let keys = "[limits]\ntransfer-blocks = 8\nunmap-blocks = 16\nunmap-descriptors = 1\nwrite-same-blocks = 32\ncompare-and-write-blocks = 1\natomic-blocks = 2";
    let bytes = "00b0003c 01 01 0001 00000008 00000000 00000000 00000010 00000001 00000010 80000000 0000000000000020 00000002";
    for lines in [keys, &format!("vpd.b0 = '{bytes}'")] {
        let fixture = drive_with_profile("standard", lines);
        let initiator = fixture.initiator(0, Port::A);
        assert_eq!(vpd(initiator, 0xb0)[..48], hex(bytes));
        let unmap = |counts: &[u32]| {
            let list: String =
                counts.iter().map(|count| format!("{:016x}{count:08x}00000000", 0)).collect();
            let len = 16 * counts.len();
            initiator.send(
                &hex(&format!("42 00 00000000 00 {:04x} 00", len + 8)),
                &hex(&format!("{:04x}{len:04x}00000000{list}", len + 6)),
            )
        };
        for extra in [0, 1] {
            let more = |blocks: usize| vec![0; 512 * (blocks + usize::from(extra))];
            let answers = [
                initiator.read(0, 8 + extra),
                initiator.write(0, &more(8)),
                initiator.send(&block10(0x41, 0, 0, 32 + extra), &[0; 512]),
                initiator.send(&block16(0x89, 0, 0, 1 + u32::from(extra)), &more(1).repeat(2)),
                initiator.send(&block16(0x9c, 0, 0, 2 + u32::from(extra)), &more(2)),
                unmap(&[16 + u32::from(extra)]),
                unmap(&[1, 1][..=extra.into()]),
            ];
            assert_eq!(
                answers.map(|answer| answer.sense_code().map(|code| code.0)),
                [(extra == 1).then_some(5); 7]
            );
        }
    }
}

#[test]
fn a_small_queue_depth_gives_task_set_full() {
    let fixture = drive_with_profile("standard", "limits.queue-depth = 2");
    let initiator = fixture.initiator(0, Port::A);
    fixture.drive.add_fault(sassd::Fault::new(sassd::Effect::Hang)).unwrap();
    let read = || fixture.drive.submit(initiator.nexus, Command::new(&block10(0x28, 0, 0, 0)));
    assert!(!read().is_done() && !read().is_done());
    read().wait().expect_status(Status::TaskSetFull);
}

#[test]
fn a_removed_command_is_refused_and_no_page_reports_it() {
    let fixture = drive_with_profile(
        "standard",
        "[commands]\nunmap = false\nwrite-same-10 = false\ncompare-and-write = false\nextended-copy = false\nreport-target-port-groups = false\nwrite-atomic = false",
    );
    let initiator = fixture.initiator(0, Port::A);
    for opcode in [0x42, 0x41, 0x89, 0x83, 0x9c] {
        initiator.command(&[opcode]).expect_sense(5, 0x20, 0);
        assert!(!is_listed(initiator, opcode));
        assert_eq!(
            initiator
                .receive(&hex(&format!("a3 0c 01 {opcode:02x} 0000 00000100 0000")), 256)
                .expect_good()[1],
            0b001
        );
    }
    let limits = vpd(initiator, 0xb0);
    assert!(
        is_listed(initiator, 0x93)
            && limits[5] == 0
            && limits[20..28] == [0; 8]
            && limits[44..48] == [0; 4]
    );
    assert_eq!(vpd(initiator, 0xb2)[5], 0x44);
    assert!(!vpd(initiator, 0x00).contains(&0x8f));
    assert_eq!(initiator.receive(&hex("12 00 00 0024 00"), 36).expect_good()[5], 0x01);
    assert!(fixture.drive.prefer(Port::A, true).is_err());
}

#[test]
fn ssd400s_can_gain_a_command_and_a_subpage_and_lose_protection_information() {
    let fixture = drive_with_profile(
        "ssd400s",
        "highest-protection = 0\ncommands.compare-and-write = true\nlog.'0d,01' = true\nquirks.keeps-sense = false",
    );
    let initiator = fixture.initiator(0, Port::A);
    initiator.send(&block16(0x89, 0, 0, 1), &[[0; 512], [5; 512]].concat()).expect_good();
    assert_eq!((initiator.read(0, 1).expect_good()[0], vpd(initiator, 0xb0)[5]), (5, 255));
    assert_eq!(
        initiator.receive(&hex("4d 00 4d 01 00 0000 00ff 00"), 255).expect_good()[..2],
        [0x4d, 1]
    );
    initiator.command(&hex("04 80 00 0000 00")).expect_sense(5, 0x24, 0);
    assert_eq!(initiator.request_sense()[2], 0);
    assert_eq!(initiator.receive(&hex("12 00 00 0024 00"), 36).expect_good()[5], 0);
}

#[test]
fn mode_pages_have_their_defaults_masks_and_lengths() {
    let fixture = drive_with_profile(
        "standard",
        r#"[mode]
power = false
25 = { bytes = "2504 0102", mask = "2504 00 f0" }
control = "8a06 00 00 08"
[mode.caching]
wce = { default = true, changeable = false }
rcd = { changeable = true }"#,
    );
    let initiator = fixture.initiator(0, Port::A);
    initiator.receive(&hex("1a 08 1a 00 ff 00"), 255).expect_sense(5, 0x24, 0);
    assert_eq!(initiator.mode_page(0x0a, 0), hex("8a06 0000 0800 0000"));
    initiator.write(0, &[0; 512]).expect_sense(7, 0x27, 0x02);
    initiator.edit_mode_page(0x0a, 0, false, |page| page[4] = 0).expect_good();
    initiator.write(0, &[0; 512]).expect_good();
    initiator.edit_mode_page(0x08, 0, false, |page| page[2] = 0x00).expect_sense(5, 0x26, 0);
    initiator.edit_mode_page(0x08, 0, true, |page| page[2] = 0x05).expect_good();
    initiator.edit_mode_page(0x25, 0, false, |page| page[3] = 0x03).expect_sense(5, 0x26, 0);
    initiator.edit_mode_page(0x25, 0, true, |page| page[3] = 0x72).expect_good();
    assert_eq!(initiator.mode_page(0x25, 0), hex("2504 0172 0000"));
    let fixture = fixture.restart();
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!((initiator.mode_page(0x08, 0)[2], initiator.mode_page(0x25, 0)[3]), (0x05, 0x02));
}

#[test]
fn a_command_can_wake_the_drive_and_the_hours_of_a_self_test_can_wrap() {
    for (lines, power_asc, hours) in [
        ("", 0x5e, 0xffff),
        ("commands.log-sense = 'wakes'\nquirks.wrapping-hours = true", 0, 4464),
    ] {
        let fixture = drive_with_profile("standard", lines);
        let initiator = fixture.initiator(0, Port::A);
        fixture.drive.set(&[Setting::Hours(70_000)]).unwrap();
        initiator.command(&hex("1d 20 00 0000 00")).expect_good();
        fixture.advance(Duration::from_secs(60));
        initiator.command(&hex("1b 00 00 00 30 00")).expect_good();
        assert_eq!(be_uint(&initiator.log_values(0x10)[0][2..4]), hours);
        assert_eq!(initiator.request_sense()[12], power_asc);
    }
}

#[test]
fn the_ssd400s_field_profile_has_its_own_identity_and_keeps_its_block_count_in_a_format() {
    let fixture =
        DriveFixture::with_options(|create, _| create.profile = Some("ssd400s-field".into()));
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(initiator.receive(&hex("12 00 00 0024 00"), 36).expect_good()[8..16], *b"HITACHI ");
    assert_eq!(vpd(initiator, 0x80)[4..], *b"TEST0001        ");
    let names = vpd(initiator, 0x83);
    assert_eq!((&names[8..13], names[15] & 3, names[47] & 3), (&hex("5000cca013")[..], 0, 3));
    initiator.send(&hex("15 10 00 00 0c 00"), &hex("00000008 00000000 00000208")).expect_good();
    initiator.command(&hex("04 00 00 0000 00")).expect_good();
    let fixture = fixture.restart();
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(capacity(initiator)[..12], hex("000000000001ffff 00000208"));
    initiator.send(&block10(0x2a, 0, 0x1_ffff, 1), &[3; 520]).expect_good();
    assert_eq!(initiator.receive(&block10(0x28, 0, 0x1_ffff, 1), 520).expect_good(), [3; 520]);
}

#[test]
fn an_invalid_profile_is_refused_with_its_line_and_cause_and_creates_no_image() {
    let directory = tempfile::TempDir::new().unwrap();
    let [file, image] = ["bad.toml", "image"].map(|name| directory.path().join(name));
    let mut options = CreateOptions::default();
    options.profile = Some(file.clone());
    for (line, cause) in [
        ("vendr = 'A'", "the nearest is \"vendor\""),
        ("base = 'standrd'", "the nearest is \"standard\""),
        ("commands.unmpa = false", "the nearest is \"unmap\""),
        ("mode.cashing.wce = true", "the nearest is \"caching\""),
        ("mode.caching.wec = true", "the nearest is \"wce\""),
        ("quirks.keep-sense = true", "the nearest is \"keeps-sense\""),
        ("limits.transfer = 1", "the nearest is \"transfer-blocks\""),
        ("vendor = 'NINECHARS'", "has 9 bytes"),
        ("vendor = ACME", "not TOML"),
        ("blocks = 0x20_0000_0001", "64 TiB"),
        ("block-size = 513", "must be one of"),
        ("wwn = '5000'", "16 hexadecimal digits"),
        ("vpd.b1 = '00b1 003'", "left over"),
        ("vpd.b1 = '00b1'", "header"),
        ("vpd.c5 = true", "give its bytes"),
        ("log.40 = false", "is not a log page code"),
        ("mode.exceptions.mrie = 16", "from 0 to 15"),
        ("mode.25 = true", "needs its bytes"),
        ("out-of-space = '0/00/00'", "from 2 to f"),
    ] {
        std::fs::write(&file, format!("# A drive.\n\n{line}\n")).unwrap();
        let error = Drive::create(&image, &options).unwrap_err().to_string();
        assert!(
            error.contains("bad.toml\", line 3: ") && error.contains(cause) && !image.exists(),
            "{line}: {error}"
        );
    }
}

/// SBC-4 4.29.1.
#[test]
fn atomic_writes_keep_the_alignment_granularity_and_boundary_of_a_given_page() {
    let page =
        format!("vpd.b0 = '00b0003c {:080} 00000010 00000008 00000004 00000400 00000020'", 0);
    let fixture = drive_with_profile("standard", &page);
    let initiator = fixture.initiator(0, Port::A);
    for (seed, (lba, boundary, blocks, refused_at)) in (1..).zip([
        (8, 0, 16, None),
        (4, 0, 16, Some(2)),
        (8, 0, 6, Some(12)),
        (8, 0, 20, Some(12)),
        (8, 32, 1024, None),
        (16, 12, 1000, None),
        (8, 32, 1028, Some(12)),
        (8, 36, 72, Some(10)),
        (8, 6, 12, Some(10)),
    ]) {
        let data = random_bytes(seed, usize::from(blocks) * 512);
        let cdb = block16(0x9c, 0, u64::from(lba), boundary << 16 | u32::from(blocks));
        let response = initiator.send(&cdb, &data);
        match refused_at {
            Some(byte) => assert_eq!(response.expect_sense(5, 0x24, 0)[17], byte),
            None => drop(response.expect_good()),
        }
        assert_eq!(initiator.read(lba, blocks).expect_good() == data, refused_at.is_none());
    }
}

/// SPC-6 5.2.
#[test]
fn a_drive_without_the_duration_limit_pages_reports_no_cdlp() {
    let fixture = drive_with_profile(
        "standard",
        "spc = 5\nmode = { duration-limits-a = false, duration-limits-b = false }",
    );
    let read_16 =
        fixture.initiator(0, Port::A).receive(&hex("a3 0c 01 88 0000 00000100"), 256).expect_good();
    assert_eq!(read_16[..2], [0, 0b011]);
}

/// SBC-4 6.6.4.
#[test]
fn the_maximum_transfer_length_caps_the_other_length_limits() {
    let fixture = drive_with_profile("standard", "limits.transfer-blocks = 128");
    let page = vpd(fixture.initiator(0, Port::A), 0xb0);
    assert_eq!((page[5], be_uint(&page[44..48])), (128, 128));
}

/// SBC-4 6.6.4 and 6.6.7.
#[test]
fn an_unmap_count_of_zero_removes_the_command() {
    let fixture = drive_with_profile("standard", "vpd.b0 = '00b0003c'");
    let initiator = fixture.initiator(0, Port::A);
    assert!(vpd(initiator, 0xb2)[5] & 0x80 == 0 && !is_listed(initiator, 0x42));
    initiator.command(&hex("42")).expect_sense(5, 0x20, 0);
}

#[test]
fn ssd400s_can_gain_the_xor_commands() {
    let fixture = drive_with_profile("ssd400s", "commands = { xdwrite = true, xdread = true }");
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(0, &[0b011; 512]).expect_good();
    initiator.send(&block10(0x50, 0, 0, 1), &[0b110; 512]).expect_good();
    assert_eq!(initiator.receive(&block10(0x52, 0, 0, 1), 512).expect_good(), [0b101; 512]);
}
