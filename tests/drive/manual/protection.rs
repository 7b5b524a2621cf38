//! Protection information (§16.4.1, §16.16, §16.19, §16.46, §16.49, §16.51, §16.54, §16.58, §16.63).

use sassd::Command;
use sassd::Protection::{self, Type0, Type1, Type2};

use super::*;

const LBA: u32 = 0x100;
/// The application tag.
const TAG: u16 = 0x1234;
/// The initial reference tag in the 32-byte CDBs. The tag of the second block wraps to zero.
const REFERENCE: u32 = 0xffff_ffff;
const BYTE_CHECK: u8 = 0x02;
/// The value of RDPROTECT, WRPROTECT or VRPROTECT that checks no field.
const UNCHECKED: u8 = 3 << 5;

// The service actions of the 32-byte commands.
const READ: u8 = 0x09;
const VERIFY: u8 = 0x0a;
const WRITE: u8 = 0x0b;
const WRITE_AND_VERIFY: u8 = 0x0c;
const WRITE_SAME: u8 = 0x0d;

/// For the guard, the application tag and the reference tag: the ASCQ of a failed check, the offset of one of
/// the field's bytes in a record, and the protect values that check the field.
const FIELDS: [(u8, usize, &[u8]); 3] = [(1, 513, &[1, 4]), (2, 515, &[1, 2]), (3, 519, &[1, 2])];

fn formatted_with(protection: Protection) -> DriveFixture {
    DriveFixture::with_options(|create, _| create.protection = protection)
}

/// Sets ATO (application tag owner) in the Control mode page, so that the initiator owns the application tag.
fn set_ato(initiator: Initiator) {
    initiator.edit_mode_page(0x0a, 0, false, |page| page[5] = 0x80).expect_good();
}

/// Builds a record: a block followed by its protection information.
fn record(data: &[u8], tag: u16, reference: u32) -> Vec<u8> {
    [data, &guard_crc(data).to_be_bytes(), &tag.to_be_bytes(), &reference.to_be_bytes()].concat()
}

/// Builds three valid records with consecutive reference tags.
fn records(first_reference_tag: u32) -> Vec<u8> {
    let nth_record = |index: u32| {
        record(&random_bytes(index.into(), 512), TAG, first_reference_tag.wrapping_add(index))
    };
    (0..3).flat_map(nth_record).collect()
}

/// Like `records`, but flips a bit at offset `byte` of the second record.
fn damaged_records(first_reference_tag: u32, byte: usize) -> Vec<u8> {
    let mut records = records(first_reference_tag);
    records[520 + byte] ^= 1;
    records
}

fn data_of(records: &[u8]) -> Vec<u8> {
    records.chunks(520).flat_map(|record| &record[..512]).copied().collect()
}

/// Returns only the eight bytes of protection information (the DIF tuple) of each record.
fn tuples_of(records: &[u8]) -> Vec<u8> {
    records.chunks(520).flat_map(|record| &record[512..]).copied().collect()
}

/// Builds a 32-byte CDB for three blocks at `LBA`. `tag` and `mask` are the expected application tag and its mask.
fn cdb_32(action: u8, flags: u8, tag: u16, mask: u16) -> Vec<u8> {
    hex(&format!(
        "7f 00 00000000 00 18 00{action:02x} {flags:02x} 00 {LBA:016x}
         {REFERENCE:08x} {tag:04x} {mask:04x} 00000003"
    ))
}

/// A drive with protection type 1 and the ten-byte commands, or with type 2, ATO and the 32-byte commands.
struct ProtectedDrive {
    fixture: DriveFixture,
    uses_32_byte_cdbs: bool,
    /// The reference tag of the first block.
    first_reference_tag: u32,
}

impl ProtectedDrive {
    fn both_types() -> [Self; 2] {
        let long = Self {
            fixture: formatted_with(Type2),
            uses_32_byte_cdbs: true,
            first_reference_tag: REFERENCE,
        };
        set_ato(long.fixture.initiator_a());
        [
            Self {
                fixture: formatted_with(Type1),
                uses_32_byte_cdbs: false,
                first_reference_tag: LBA,
            },
            long,
        ]
    }

    /// Builds a CDB for three blocks at `LBA`. `action` is a 32-byte service action, even if the CDB has ten bytes.
    fn cdb(&self, action: u8, flags: u8) -> Vec<u8> {
        let opcode = [0x28, 0x2f, 0x2a, 0x2e, 0x41][usize::from(action - READ)];
        if self.uses_32_byte_cdbs {
            cdb_32(action, flags, TAG, 0xffff)
        } else {
            block10(opcode, flags, LBA, 3)
        }
    }

    fn send(&self, action: u8, flags: u8, data: &[u8]) -> Response {
        self.fixture.initiator_a().send(&self.cdb(action, flags), data)
    }

    fn read(&self, flags: u8) -> Response {
        self.fixture.initiator_a().receive(&self.cdb(READ, flags), 1560)
    }

    /// If `protect` checks `field`, asserts that the command failed at the second block. Otherwise asserts GOOD.
    /// `field` is an entry of `FIELDS`. `unit_error` is the unit error code of a guard error, and the codes of the
    /// two tags follow it.
    #[track_caller]
    fn assert_checked(
        &self,
        response: Response,
        field: (u8, usize, &[u8]),
        protect: u8,
        unit_error: u16,
    ) {
        let (qualifier, _, checked_by) = field;
        // Only the 32-byte commands say what the application tag should be.
        if checked_by.contains(&protect) && (self.uses_32_byte_cdbs || qualifier != 2) {
            let unit_error = unit_error + u16::from(qualifier) - 1;
            response.expect_sense_bytes(&format!(
                "f0 00 0b 00000101 18 00000000 10 {qualifier:02x} 00 000000 0000 {unit_error:x}"
            ));
        } else {
            response.expect_good();
        }
    }
}

#[test]
fn generated_guards_match_sbc2_table_8() {
    let fixture = formatted_with(Type1);
    let initiator = fixture.initiator_a();
    for (end, wanted) in [
        (vec![0; 32], "0000"),
        (vec![0xff; 32], "a293"),
        (Vec::from_iter(0..0x20), "0224"),
        (hex_padded("ffff", 32), "21b8"),
        (Vec::from_iter((0xe0..=0xff).rev()), "a0b7"),
    ] {
        // Leading zeros do not change this CRC.
        initiator.write(LBA, &[vec![0; 480], end].concat()).expect_good();
        let read = initiator.receive(&block10(0x28, 1 << 5, LBA, 1), 520).expect_good();
        assert_bytes_eq(&read[512..], &hex(&format!("{wanted} ffff 00000100")));
    }
}

#[test]
fn a_format_leaves_protection_information_of_all_ones_that_passes_every_check() {
    for setup in ProtectedDrive::both_types() {
        for protect in 1..=4 {
            let blank = [&[0; 512][..], &[0xff; 8]].concat();
            assert_eq!(setup.read(protect << 5).expect_good(), blank.repeat(3));
            setup.send(VERIFY, protect << 5, &[]).expect_good();
        }
    }
}

#[test]
fn the_drive_generates_protection_information_when_a_write_has_none() {
    for setup in ProtectedDrive::both_types() {
        let with_generated_tuples = |data: &[u8]| -> Vec<u8> {
            let reference = |lba| if setup.uses_32_byte_cdbs { u32::MAX } else { lba };
            let blocks = (LBA..).zip(data.chunks(512));
            blocks.flat_map(|(lba, block)| record(block, 0xffff, reference(lba))).collect()
        };
        let cdbs = [hex("0a 00 0100 03 00"), setup.cdb(WRITE, 0), setup.cdb(WRITE_AND_VERIFY, 2)];
        for (seed, cdb) in (0..).zip(cdbs) {
            let data = random_bytes(seed, 1536);
            setup.fixture.initiator_a().send(&cdb, &data).expect_good();
            assert_eq!(setup.read(1 << 5).expect_good(), with_generated_tuples(&data));
            assert_eq!(setup.read(0).expect_good(), data);
        }
        for block in [[9; 512], [0; 512]] {
            setup.send(WRITE_SAME, 0, &block).expect_good();
            assert_eq!(setup.read(1 << 5).expect_good(), with_generated_tuples(&block.repeat(3)));
        }
    }
}

#[test]
fn each_wrprotect_value_checks_its_fields_before_anything_is_written() {
    for setup in ProtectedDrive::both_types() {
        for action in [WRITE, WRITE_AND_VERIFY] {
            for (field, protect) in
                FIELDS.iter().flat_map(|field| (1..=4).map(move |p| (*field, p)))
            {
                let (old, new) =
                    (vec![0xff; 1560], damaged_records(setup.first_reference_tag, field.1));
                setup.send(WRITE, UNCHECKED, &old).expect_good();
                let response = setup.send(action, protect << 5, &new);
                let wanted = if response.is_good() { new } else { old };
                setup.assert_checked(response, field, protect, 0xf568);
                assert_eq!(setup.read(UNCHECKED).expect_good(), wanted);
            }
        }
    }
}

#[test]
fn each_rdprotect_value_checks_its_fields_and_sends_the_blocks_before_a_bad_one() {
    for setup in ProtectedDrive::both_types() {
        for field in FIELDS {
            let stored = damaged_records(setup.first_reference_tag, field.1);
            setup.send(WRITE, UNCHECKED, &stored).expect_good();
            assert_eq!(setup.read(0).expect_good(), data_of(&stored));
            for protect in 1..=4 {
                let response = setup.read(protect << 5);
                let sent = if response.is_good() { 1560 } else { 520 };
                assert_eq!((&response.data[..], response.residual), (&stored[..sent], 1560 - sent));
                setup.assert_checked(response, field, protect, 0xf529);
            }
        }
    }
}

#[test]
fn each_vrprotect_value_checks_its_fields_and_zero_checks_all() {
    for setup in ProtectedDrive::both_types() {
        for field in FIELDS {
            let stored = damaged_records(setup.first_reference_tag, field.1);
            setup.send(WRITE, UNCHECKED, &stored).expect_good();
            for protect in 0..=4 {
                setup.assert_checked(
                    setup.send(VERIFY, protect << 5, &[]),
                    field,
                    protect.max(1),
                    0xf529,
                );
            }
            setup.assert_checked(
                setup.send(VERIFY, BYTE_CHECK, &data_of(&stored)),
                field,
                1,
                0xf529,
            );
        }
    }
}

#[test]
fn with_byte_check_the_fields_are_compared_and_not_checked() {
    for setup in ProtectedDrive::both_types() {
        for field in FIELDS {
            let stored = damaged_records(setup.first_reference_tag, field.1);
            setup.send(WRITE, UNCHECKED, &stored).expect_good();
            for protect in 1..=4 {
                let flags = protect << 5 | BYTE_CHECK;
                setup.send(VERIFY, flags, &stored).expect_good();
                setup.assert_checked(
                    setup.send(VERIFY, flags, &records(setup.first_reference_tag)),
                    field,
                    protect,
                    0xf568,
                );
            }
        }
        let response = setup.send(
            VERIFY,
            UNCHECKED | BYTE_CHECK,
            &damaged_records(setup.first_reference_tag, 0),
        );
        assert_eq!(information_field(&response.expect_sense(0xe, 0x1d, 0)), 0x101);
    }
}

#[test]
fn the_protect_values_above_four_are_reserved() {
    for setup in ProtectedDrive::both_types() {
        for (action, protect) in
            (READ..=WRITE_SAME).flat_map(|action| (5..8).map(move |p| (action, p)))
        {
            let at = CdbBit(if setup.uses_32_byte_cdbs { 10 } else { 1 }, 7);
            setup
                .send(action, protect << 5, &records(setup.first_reference_tag))
                .expect_invalid_field(at);
        }
    }
}

#[test]
fn with_ato_an_application_tag_of_ones_turns_the_checks_of_a_stored_block_off() {
    for setup in ProtectedDrive::both_types() {
        set_ato(setup.fixture.initiator_a());
        let mut stored = records(setup.first_reference_tag);
        stored[1032..1040].copy_from_slice(&hex("0000 ffff 00000007"));
        setup.send(WRITE, 1 << 5, &stored).expect_sense(0xb, 0x10, 0x01);
        setup.send(WRITE, UNCHECKED, &stored).expect_good();
        assert_eq!(setup.read(1 << 5).expect_good(), stored);
        setup.send(VERIFY, 1 << 5, &[]).expect_good();
    }
}

#[test]
fn the_application_tag_is_checked_under_its_mask_and_only_with_ato() {
    let fixture = formatted_with(Type2);
    let initiator = fixture.initiator_a();
    let read = |tag, mask| initiator.receive(&cdb_32(READ, 1 << 5, tag, mask), 1560);
    initiator.send(&cdb_32(WRITE, 1 << 5, 0, 0xffff), &records(REFERENCE)).expect_good();
    assert_eq!(read(0, 0xffff).expect_good(), records(REFERENCE));

    set_ato(initiator);
    read(0x12ff, 0xff00).expect_good();
    read(0x12ff, 0xff01).expect_sense(0xb, 0x10, 0x02);
}

#[test]
fn write_same_increments_the_reference_tag_for_each_block() {
    for setup in ProtectedDrive::both_types() {
        for block in [random_bytes(1, 512), vec![0; 512]] {
            let nth_record =
                |index: u32| record(&block, TAG, setup.first_reference_tag.wrapping_add(index));
            setup.send(WRITE_SAME, 1 << 5, &nth_record(1)).expect_sense(0xb, 0x10, 0x03);
            setup.send(WRITE_SAME, 1 << 5, &block).expect_overrun(512);
            setup.send(WRITE_SAME, 1 << 5, &nth_record(0)).expect_good();
            assert_eq!(
                setup.read(1 << 5).expect_good(),
                [nth_record(0), nth_record(1), nth_record(2)].concat()
            );
        }
    }
}

#[test]
fn zeroing_a_whole_protected_medium_keeps_the_file_sparse() {
    let fixture = formatted_with(Type1);
    fixture.initiator_a().send(&block16(0x93, 0, 0, 0), &[0; 512]).expect_good();
    assert!(fixture.bytes_on_disk() < 2 << 20);
    let read = fixture
        .restart()
        .initiator_a()
        .receive(&block16(0x88, 1 << 5, 0x1_2345, 1), 520)
        .expect_good();
    assert_eq!(read, record(&[0; 512], 0xffff, 0x1_2345));
}

#[test]
fn separate_protection_buffers_work_like_interleaved_data() {
    for setup in ProtectedDrive::both_types() {
        let initiator = setup.fixture.initiator_a();
        let send_separately = |action, flags, records: &[u8]| {
            let command = Command::new(&setup.cdb(action, flags)).data_out(data_of(records));
            initiator.execute(command.protection_out(tuples_of(records)))
        };
        let valid = records(setup.first_reference_tag);
        send_separately(WRITE, 1 << 5, &damaged_records(setup.first_reference_tag, 519))
            .expect_sense(0xb, 0x10, 0x03);
        let response = send_separately(WRITE, 1 << 5, &valid);
        assert_eq!((response.residual, response.is_good()), (0, true));
        assert_eq!(setup.read(1 << 5).expect_good(), valid);
        send_separately(VERIFY, 1 << 5 | BYTE_CHECK, &valid).expect_good();
        send_separately(
            VERIFY,
            1 << 5 | BYTE_CHECK,
            &damaged_records(setup.first_reference_tag, 513),
        )
        .expect_sense(0xb, 0x10, 0x01);

        let read = Command::new(&setup.cdb(READ, 1 << 5)).data_in(1536);
        let response = initiator.execute(read.clone().protection_in(24));
        assert_eq!((&response.protection, response.residual), (&tuples_of(&valid), 0));
        assert_eq!(response.expect_good(), data_of(&valid));

        initiator.execute(read.clone().protection_in(23)).expect_overrun(1536);
        initiator.execute(read).expect_overrun(1536);
        setup.send(WRITE, 1 << 5, &valid[..1559]).expect_overrun(1559);
    }
}

#[test]
fn the_32_byte_commands_need_type_2_and_type_2_refuses_protect_fields_in_short_cdbs() {
    let no_such_command = "70 00 05 00000000 18 00000000 20 00 00 c00000 0000 f821";
    for fixture in [formatted_with(Type0), formatted_with(Type1)] {
        for action in READ..=WRITE_SAME {
            fixture
                .initiator_a()
                .send(&cdb_32(action, 0, 0, 0), &[0; 1536])
                .expect_sense_bytes(no_such_command);
        }
    }
    let fixture = formatted_with(Type2);
    let initiator = fixture.initiator_a();
    for opcode in [0x28, 0x2a, 0x2e, 0x2f, 0x41] {
        initiator.command(&block10(opcode, 1 << 5, 0, 1)).expect_sense_bytes(no_such_command);
    }
    let mut cdb = cdb_32(READ, 0, 0, 0);
    cdb[7] = 0x10;
    initiator.receive(&cdb, 1536).expect_invalid_field(Cdb(7));
    (cdb[7], cdb[17]) = (0x18, 0x02);
    initiator
        .receive(&cdb, 1536)
        .expect_sense_bytes("f0 00 05 00020100 18 00000000 21 00 00 c0000c 0000 f822");
}

#[test]
fn blocks_of_528_bytes_keep_their_protection_information_over_a_restart() {
    let fixture = DriveFixture::with_options(|create, _| {
        (create.protection, create.block_size) = (Type1, Some(528))
    });
    let nth_record = |lba: u32| record(&random_bytes(lba.into(), 528), TAG, lba);
    let records = Vec::from_iter((0..5000).flat_map(nth_record));
    fixture.initiator_a().send(&block16(0x8a, 1 << 5, 0, 5000), &records).expect_good();
    let read =
        fixture.restart().initiator_a().receive(&block16(0x88, 1 << 5, 0, 5000), records.len());
    assert!(read.expect_good() == records);
}

#[test]
fn without_ato_an_application_tag_of_ones_turns_no_check_off() {
    let fixture = formatted_with(Type1);
    let (initiator, data) = (fixture.initiator_a(), random_bytes(1, 512));
    let mut corrupt = sassd::Fault::new(sassd::Effect::Corrupt);
    (corrupt.class, corrupt.count) = (Some(sassd::Class::Write), Some(1));
    fixture.drive.add_fault(corrupt).unwrap();
    initiator.write(LBA, &data).expect_good();
    initiator.send(&block10(0x2a, UNCHECKED, LBA + 1, 1), &record(&data, 0xffff, 7)).expect_good();
    for (lba, qualifier) in [(LBA, 1), (LBA + 1, 3)] {
        initiator.receive(&block10(0x28, 0x20, lba, 1), 520).expect_sense(0xb, 0x10, qualifier);
        initiator.command(&block10(0x2f, 0, lba, 1)).expect_sense(0xb, 0x10, qualifier);
    }
    set_ato(initiator);
    initiator.command(&block10(0x2f, 0, LBA, 2)).expect_good();

    // With type 2, the drive generates a reference tag of all ones, which is not checked.
    let fixture = formatted_with(Type2);
    fixture.initiator_a().write(LBA, &data).expect_good();
    fixture.initiator_a().receive(&cdb_32(READ, 0x20, 0, 0), 3 * 520).expect_good();
}
