//! What the `standard` personality claims to support, and that `ssd400s` supports none of these additions.

use sassd::{Drive, Port, Protection};

use super::vpd_page;
use crate::cdb::hex;
use crate::fixture::{DriveFixture, Expect};
use crate::states::helpers::*;

#[test]
fn inquiry_has_its_own_product_name_and_claims_the_standards() {
    let data = DriveFixture::standard()
        .initiator_with_attentions(0, Port::B)
        .receive(&[0x12, 0, 0, 0, 96, 0], 96)
        .expect_good();
    assert_eq!(&data[8..32], b"SASSD   STANDARD-400    ");
    // SPC-4; NORMACA and HISUP; both kinds of ALUA, 3PC and PROTECT; MULTIP; CMDQUE.
    assert_eq!([data[2], data[3], data[5], data[6] & 0x10, data[7]], [0x06, 0x32, 0x39, 0x10, 2]);
    // SAM-5, SPC-4 and SBC-3.
    assert_eq!(data[58..74], hex("00a0 0460 04c0 0000 0000 0000 0000 0000"));
}

#[test]
fn the_vpd_has_no_vendor_pages_and_claims_every_task_attribute() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(vpd_page(initiator, 0x00)[4..], hex("00 80 83 86 87 88 8a 8f 90 b0 b1 b2 b7"));
    // GROUP_SUP, HEADSUP, ORDSUP and SIMPSUP.
    assert_eq!(vpd_page(initiator, 0x86)[5], 0x17);
}

#[test]
fn report_luns_works_on_a_missing_lun_and_with_a_short_allocation_length() {
    let fixture = DriveFixture::standard();
    let command = sassd::Command::new(&hex("a0 00 00 000000 00000004 00 00")).data_in(4).lun(5);
    assert_eq!(
        fixture.initiator_with_attentions(0, Port::A).execute(command).expect_good(),
        [0, 0, 0, 8]
    );
}

#[test]
fn mode_select_notifies_other_initiators_only_if_a_value_changes() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    a.edit_mode_page(0x08, 0, false, |_| ()).expect_good();
    assert_eq!(b.take_attentions(), []);
    a.edit_mode_page(0x08, 0, false, |page| page[2] |= 0x04).expect_good();
    assert_eq!(b.take_attentions(), [(0x2a, 0x01)]);
}

#[test]
fn the_ssd400s_has_none_of_the_additions() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    for cdb in ["42", "48 02", "89", "8b", "90", "9f 11"] {
        initiator.command(&hex(cdb)).expect_sense(0x5, 0x20, 0x00);
    }
    let service_actions = ["9e 11", "9e 12", "a3 0a", "a4 0a", "a3 0f", "a4 0f"];
    let fields = ["03 01", "41 08", "5a 10 3f", "12 01 b2", "4d 00 48", "3b 0e", "3b 0f"];
    for cdb in service_actions.into_iter().chain(fields) {
        initiator.command(&hex(cdb)).expect_sense(0x5, 0x24, 0x00);
    }
    // D_SENSE, TMF_ONLY, SWP, the interlock and TAS.
    for (byte, bit) in [(2, 0x04), (2, 0x10), (4, 0x08), (4, 0x20), (5, 0x40)] {
        initiator
            .edit_mode_page(0x0a, 0, false, |page| page[byte] |= bit)
            .expect_sense(0x5, 0x26, 0x00);
    }
    assert!(fixture.drive.alua(Port::A, sassd::AccessState::Standby).is_err());
}

#[test]
fn the_ssd400s_has_none_of_the_new_formats() {
    let changes: [fn(&mut sassd::CreateOptions); 3] = [
        |create| create.block_size = Some(4096),
        |create| create.large_physical_blocks = true,
        |create| create.protection = Protection::Type3,
    ];
    let directory = tempfile::tempdir().unwrap();
    for change in changes {
        let mut create = sassd::CreateOptions::default();
        change(&mut create);
        assert!(Drive::create(directory.path().join("drive.sassd"), &create).is_err());
    }
}

#[test]
fn mode_sense_6_refuses_data_too_long_for_its_header() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator.receive(&hex("1a 00 3f ff ff 00"), 255).expect_sense(0x5, 0x24, 0x00);
    let fitting = initiator.receive(&hex("1a 00 3f 00 ff 00"), 255).expect_good();
    assert_eq!(usize::from(fitting[0]) + 1, fitting.len());
}

/// SPC-6 4.2.4.
#[test]
fn an_xcdb_executes_its_cdb_unless_its_descriptor_is_reserved() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    initiator
        .send(&hex("7e 00 000e  2a 00 00000005 00 0001 00  40 000000"), &[7; 512])
        .expect_good();
    assert_eq!(initiator.byte_at(5), 7);
    // The field pointer counts from the start of the XCDB.
    assert_eq!(
        initiator
            .command(&hex("7e 00 000a  00 00 01 00 00 00  40 000000"))
            .expect_sense(0x5, 0x24, 0x00)[17],
        6
    );
    for bad in [
        "7e 00 0006 000000000000 40",
        "7e 00 000a 000000000000 41",
        "7e 00 00ff 7e",
        "7e 00 00ff 7f",
    ] {
        initiator.command(&hex(bad)).expect_sense(0x5, 0x24, 0x08);
    }
    DriveFixture::new()
        .initiator(0, Port::A)
        .command(&hex("7e 00 000a 000000000000 40"))
        .expect_sense(0x5, 0x20, 0x00);
}

/// SBC-4 6.5.7.
#[test]
fn io_advice_hints_are_saved_and_the_first_six_groups_are_permanent_streams() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let page = initiator.mode_page(0x0a, 5);
    assert_eq!((page.len(), &page[..4]), (1040, &[0xca, 0x05, 0x04, 0x0c][..]));
    assert_eq!(
        Vec::from_iter(page[16..].chunks(16).map(|group| group[0])),
        [&[0x44; 6][..], &[0x40; 58]].concat()
    );
    assert_eq!(vpd_page(initiator, 0xb7)[5], 0x01);
    let streams = initiator.receive(&hex("9e 16 0000 0004 00000000 00000100"), 256).expect_good();
    assert_eq!(streams, hex("00000010 0000 0006  80 00 0004 04 000000  80 00 0005 05 000000"));
    // SBC-4 5.9.
    let from = |first: u16| {
        initiator.receive(&hex(&format!("9e 16 0000 {first:04x} 00000000 00000100")), 256)
    };
    assert_eq!([0, 6].map(|first| from(first).expect_good()[3]), [48, 0]);
    from(7).expect_sense(0x5, 0x24, 0x00);

    let hints = hex("00 000000 90 a5 5a");
    initiator
        .edit_mode_page(0x0a, 5, true, |page| page[1024..1031].copy_from_slice(&hints))
        .expect_good();
    // A reserved mode, and IC_ENABLE.
    for bits in [0x80, 0x41] {
        initiator
            .edit_mode_page(0x0a, 5, false, |page| page[1024] = bits)
            .expect_sense(0x5, 0x26, 0x00);
    }
    for group in [3, 63] {
        initiator.send(&[0x2a, 0, 0, 0, 0, 0, group, 0, 1, 0], &[group; 512]).expect_good();
        assert_eq!(
            initiator.receive(&[0x28, 0, 0, 0, 0, 0, group, 0, 1, 0], 512).expect_good(),
            [group; 512]
        );
    }
    assert_eq!(fixture.restart().initiator(0, Port::A).mode_page(0x0a, 5)[1024..1031], hints);
}

#[test]
fn inquiry_claims_spc_5_if_the_drive_was_created_with_that_option() {
    let fixture = super::standard_with_options(|create, _| create.claims_spc5 = true).restart();
    let data = fixture.initiator(0, Port::A).receive(&hex("12 00 00 0060 00"), 96).expect_good();
    assert_eq!((data[2], &data[58..66]), (0x07, &hex("00a0 05c0 0600 0000")[..]));
}
