//! Fault rules that match a CDB pattern and make the drive return wrong responses.

use sassd::{Effect, Fault, Patch, Port};

use crate::cdb::hex;
use crate::fixture::{DriveFixture, Expect};

/// Adds `fault` for the commands that match the CDB pattern `cdb`.
fn inject(fixture: &DriveFixture, cdb: &str, mut fault: Fault) {
    fault.cdb = Some(cdb.parse().unwrap());
    fixture.drive.add_fault(fault).unwrap();
}

#[test]
fn a_rule_matches_the_bits_of_its_mask_and_no_others() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    inject(&fixture, "4d000d/ff003f", Fault::new(Effect::Sense { key: 5, asc: 0x24, ascq: 0 }));
    for flags in ["00 4d", "01 0d", "00 cd"] {
        initiator
            .receive(&hex(&format!("4d {flags} 00 000000 0100 00")), 256)
            .expect_sense(5, 0x24, 0);
    }
    assert!(initiator.log_page(0x00).contains(&0x0d));
    initiator.log_page(0x0e);
    for bad in ["", "4", "4d/ffff", "4d00/", "zz", &"00".repeat(33)] {
        assert!(bad.parse::<sassd::CdbPattern>().is_err(), "{bad}");
    }
}

#[test]
fn the_good_effect_skips_the_command_but_reports_a_unit_attention_first() {
    let fixture = DriveFixture::standard();
    for cdb in ["15", "c1", "12"] {
        inject(&fixture, cdb, Fault::new(Effect::Good));
    }
    let initiator = fixture.initiator_with_attentions(0, Port::A);
    initiator.command(&hex("c1")).expect_sense(6, 0x29, 0x01);
    initiator.command(&hex("c1")).expect_good();
    fixture.drive.alua(Port::A, sassd::AccessState::Standby).unwrap();
    initiator.command(&hex("c1")).expect_sense(6, 0x2a, 0x06);
    initiator.command(&hex("c1")).expect_good();
    let selected = initiator.edit_mode_page(0x08, 0, true, |page| page[2] |= 0x04);
    assert_eq!((selected.is_good(), selected.residual), (true, 0));
    assert_eq!(initiator.mode_page(0x08, 0)[2] & 0x04, 0);
    let inquiry = initiator.receive(&hex("12 00 00 0024 00"), 36);
    assert_eq!((inquiry.is_good(), inquiry.residual), (true, 36));
}

#[test]
fn a_patch_changes_the_returned_data_and_never_lengthens_it() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    initiator.write(0, &[7; 1024]).expect_good();
    let mut fault = Fault::new(Effect::Patch);
    assert!(fixture.drive.add_fault(fault.clone()).is_err());
    let patches = [(8, "41"), (35, "424344"), (1023, "00"), (u64::MAX, "01")];
    fault.patches = patches.map(|(offset, bytes)| Patch { offset, bytes: hex(bytes) }).into();
    fault.count = Some(2);
    inject(&fixture, "00/00", fault);
    initiator.write(2, &[1; 512]).expect_good();
    assert_eq!(
        initiator.receive(&hex("12 00 00 0024 00"), 99).expect_good()[8..],
        *b"AGST    HUSSL4040BSS600 A11B"
    );
    let read = initiator.read(0, 2).expect_good();
    assert_eq!((read[8], read[37], read[38], read[1023]), (0x41, 0x44, 7, 0));
    assert_eq!(initiator.read(0, 2).expect_good(), [7; 1024]);
}

#[test]
fn truncated_data_has_the_right_residual_and_its_old_header() {
    let fixture = DriveFixture::new();
    let initiator = fixture.initiator(0, Port::A);
    inject(&fixture, "00/00", Fault::new(Effect::Truncate { bytes: 6 }));
    let page = initiator.receive(&hex("12 01 b1 00fc 00"), 252);
    assert_eq!((page.residual, page.expect_good()), (246, hex("00 b1 003c 0001")));
    assert_eq!(initiator.read(0, 8).residual, 4090);
    assert_eq!(initiator.receive(&hex("12 01 b1 0004 00"), 4).residual, 0);
    assert_eq!(initiator.write(0, &[1; 512]).residual, 0);
}
