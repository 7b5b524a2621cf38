//! Thin provisioning thresholds (SBC-4 4.7.3.7, 6.4.5, 6.5.9). The drive has 64 threshold sets of 1 MiB.

use sassd::Port;

use super::{unmap, vpd_page};
use crate::fixture::{DriveFixture, Expect, Initiator};
use crate::states::helpers::*;

const THRESHOLD_REACHED: (u8, u8) = (0x38, 0x07);
/// The offsets of the two threshold descriptors in the mode page.
const AVAILABLE: u8 = 16;
const USED: u8 = 24;

/// Enables the threshold at offset `descriptor`, with a count of `sets` threshold sets. With `situa`, only a single
/// initiator gets the unit attention.
fn enable_threshold(initiator: Initiator, descriptor: u8, sets: u8, situa: bool) {
    let at = usize::from(descriptor);
    initiator
        .edit_mode_page(0x1c, 2, false, |page| {
            (page[4], page[at], page[at + 7]) = (situa.into(), page[at] | 0x80, sets)
        })
        .expect_good();
}

fn fill_set(initiator: Initiator, set: u32) {
    initiator.write(set * 2048, &vec![1; 1 << 20]).expect_good();
}

#[test]
fn the_log_page_follows_what_is_written_and_unmapped() {
    let fixture = DriveFixture::standard();
    let initiator = fixture.initiator(0, Port::A);
    assert_eq!(vpd_page(initiator, 0xb2)[4], 11);
    [0, 1, 2, 2].into_iter().for_each(|set| fill_set(initiator, set));
    unmap(initiator, &[(0, 2048)]).expect_good();
    assert_eq!(
        fixture.restart().initiator(0, Port::A).log_values(0x0c),
        [[0, 0, 0, 62, 1, 0, 0, 0], [0, 0, 0, 2, 1, 0, 0, 0]]
    );
}

#[test]
fn each_threshold_crossing_gives_every_nexus_one_unit_attention_that_names_the_descriptor() {
    for (descriptor, sets) in [(AVAILABLE, 62), (USED, 2)] {
        let fixture = DriveFixture::standard();
        enable_threshold(fixture.initiator(0, Port::A), descriptor, sets, false);
        let [a, b, _] = three_initiators(&fixture);
        for _ in 0..2 {
            fill_set(a, 0);
            assert_eq!(b.take_attentions(), []);
            fill_set(a, 1);
            assert_eq!(
                a.test_unit_ready().expect_sense(0x6, 0x38, 0x07)[..7],
                [0xf0, 0, 6, 0, 0, 0, descriptor]
            );
            assert_eq!(b.take_attentions(), [THRESHOLD_REACHED]);
            fill_set(a, 2);
            unmap(a, &[(0, 3 * 2048)]).expect_good();
        }
    }
}

#[test]
fn with_situa_only_one_nexus_is_notified_and_without_lbpere_none() {
    for (lbpere, attentions) in [(0x80, vec![THRESHOLD_REACHED]), (0, vec![])] {
        let fixture = DriveFixture::standard();
        fixture
            .initiator(0, Port::A)
            .edit_mode_page(0x01, 0, false, |page| page[7] = lbpere)
            .expect_good();
        enable_threshold(fixture.initiator(0, Port::A), USED, 1, true);
        let [a, b, c] = three_initiators(&fixture);
        fill_set(a, 0);
        c.receive(&INQUIRY, 36).expect_good();
        assert_eq!(
            [b, a, c].map(|initiator| initiator.take_attentions()),
            [attentions, vec![], vec![]]
        );
    }
}
