//! Descriptor sense (SPC-6 4.4) and the unit attention interlock (SAM-5 5.14).

use sassd::{Effect, Extent, Function, Port, Setting, Status};

use crate::cdb::{block10, block16, hex};
use crate::fixture::{DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

fn enable_d_sense(initiator: Initiator) {
    initiator.edit_mode_page(0x0a, 0, true, |page| page[2] |= 0x04).expect_good();
}

#[test]
fn d_sense_turns_each_field_into_a_descriptor() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    enable_d_sense(initiator);
    let sense = initiator.command(&[0, 0, 0x10, 0, 0, 0]).sense;
    assert_eq!(sense, hex("72 05 24 00 000000 08  02 06 0000 cc 0002 00"));

    fixture.drive.add_bad_blocks(Extent::new(0x1234, 1), false).unwrap();
    let sense = initiator.read(0x1230, 8).expect_sense(0x3, 0x11, 0x00);
    assert_eq!(sense[8..20], hex("00 0a 80 00 0000000000001234"));
    assert_eq!(usize::from(sense[7]), sense.len() - 8);

    // ILI goes in the block commands descriptor.
    let sense = initiator.receive(&block10(0x3e, 0, 0, 1000), 1000).expect_sense(0x5, 0x24, 0x00);
    assert!(sense.ends_with(&[0x05, 0x02, 0x00, 0x20]));
}

#[test]
fn only_descriptor_sense_can_report_a_64_bit_lba() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    let beyond =
        || initiator.receive(&block16(0x88, 0, 1 << 40, 1), 512).expect_sense(0x5, 0x21, 0x00);
    assert_eq!(beyond()[0], 0x70);
    enable_d_sense(initiator);
    assert_eq!(beyond()[8..20], hex("00 0a 80 00 0000010000000000"));
}

#[test]
fn resets_and_changed_mode_parameters_keep_the_fixed_format() {
    let fixture = DriveFixture::standard();
    let [a, b, _] = three_initiators(&fixture);
    enable_d_sense(a);
    assert_eq!(b.test_unit_ready().expect_sense(0x6, 0x2a, 0x01)[0], 0x70);
    a.expect_tmf_complete(Function::LogicalUnitReset);
    assert_eq!(b.test_unit_ready().expect_sense(0x6, 0x29, 0x03)[0], 0x70);
    fixture.drive.attention(0x2a, 0x09, None, None).unwrap();
    assert_eq!(b.test_unit_ready().expect_sense(0x6, 0x2a, 0x09)[0], 0x72);
}

#[test]
fn request_sense_follows_its_desc_bit_and_does_not_repeat_earlier_sense() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator_with_attentions(0, Port::A);
    let descriptor_sense = || initiator.receive(&[0x03, 1, 0, 0, 252, 0], 252).expect_good();
    assert_eq!(descriptor_sense(), hex("72 06 29 01 000000 00"));
    enable_d_sense(initiator);
    initiator.command(&[0x02; 6]).expect_sense(0x5, 0x20, 0x00);
    assert_eq!(descriptor_sense(), hex("72 00 00 00 000000 00"));
    assert_eq!(initiator.request_sense()[0], 0x70);
}

#[test]
fn progress_and_deferred_errors_have_their_descriptor_forms() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    enable_d_sense(initiator);
    initiator.begin_format();
    assert_eq!(
        initiator.test_unit_ready().sense,
        hex("72 02 04 04 000000 08  02 06 0000 80 0000 00")
    );
    fixture.drive.set(&[Setting::Reserve(0)]).unwrap();
    fixture.advance(MINUTE);
    assert_eq!(initiator.test_unit_ready().sense[0], 0x73);
}

#[test]
fn under_the_interlock_only_request_sense_clears_a_unit_attention() {
    for interlock in [0b10, 0b11] {
        let fixture = DriveFixture::standard();
        let [a, b, _] = three_initiators(&fixture);
        a.edit_mode_page(0x0a, 0, false, |page| page[4] = 0x10).expect_sense(0x5, 0x26, 0x00);
        a.set_control_bits(4, interlock << 4);
        for _ in 0..3 {
            b.test_unit_ready().expect_sense(0x6, 0x2a, 0x01);
        }
        assert_eq!(b.request_sense_code(), (0x6, 0x2a, 0x01));
        b.test_unit_ready().expect_good();
    }
}

#[test]
fn interlock_11b_raises_a_unit_attention_after_busy_task_set_full_and_conflict() {
    let cases = [
        (Some(Effect::Busy), Status::Busy, 0x07),
        (Some(Effect::TaskSetFull), Status::TaskSetFull, 0x08),
        (None, CONFLICT, 0x09),
    ];
    for interlock in [0b00, 0b10, 0b11] {
        let fixture = DriveFixture::standard();
        fixture.initiator(0, Port::A).set_control_bits(4, interlock << 4);
        let [a, b, _] = three_initiators(&fixture);
        a.register_and_reserve(0xa, 1);
        // Clear the power-on unit attention. Under the interlock, TEST UNIT READY has not cleared it.
        b.request_sense();
        for (effect, status, ascq) in cases {
            if let Some(effect) = effect {
                b.inject_fault_once(effect);
            }
            b.execute(write(0, 1)).expect_status(status);
            let attention = if interlock == 0b11 { (0x6, 0x2c, ascq) } else { (0, 0, 0) };
            assert_eq!([b.request_sense_code(), a.request_sense_code()], [attention, (0, 0, 0)]);
        }
    }
}
