//! Every mode page bit that MODE SELECT can change has an effect on the drive, or the docs say why it has none.

mod cases;
mod location;
mod probes;

use std::collections::BTreeSet;

use sassd::{Personality, Port};

use crate::cdb::{be_uint, hex};
use crate::fixture::{DriveFixture, Expect};
use cases::Case;
use location::{Bit, Location};

fn new_fixture(personality: Personality) -> DriveFixture {
    DriveFixture::in_memory(|create, _| create.personality = personality)
}

fn changeable_bits(personality: Personality) -> BTreeSet<Bit> {
    let all = hex("5a 08 7f ff 000000 ffff 00");
    let data = new_fixture(personality).initiator(0, Port::A).receive(&all, 0xffff).expect_good();
    let (mut rest, mut bits) = (&data[8..], BTreeSet::new());
    while !rest.is_empty() {
        let (subpage, header) = if rest[0] & 0x40 == 0 { (0, 2) } else { (rest[1], 4) };
        let len = header + usize::try_from(be_uint(&rest[header / 2..header])).unwrap();
        let set = (8 * header..8 * len).filter(|at| rest[at / 8] << (at % 8) & 0x80 != 0);
        bits.extend(set.map(|at| Bit { page: (rest[0] & 0x3f, subpage), at }));
        rest = &rest[len..];
    }
    bits
}

/// The bits in the docs' table of ignored fields. Each row must cite a section.
fn ignored_bits(personality: &str) -> BTreeSet<Bit> {
    let reference = include_str!("../../../docs/commands.md");
    let section =
        reference.split("\n#").find(|part| part.starts_with("## Ignored fields")).unwrap();
    let mut bits = BTreeSet::new();
    for line in section.lines().filter(|line| line.starts_with('|')).skip(2) {
        let cells = Vec::from_iter(line.split('|').map(str::trim));
        let [_, page, _, locations, personalities, why, _] = cells[..] else { panic!("{line}") };
        assert!(why.contains("§1") || why.contains("SBC-4 "), "{line}");
        if personalities == "both" || personalities.trim_matches('`') == personality {
            bits.extend(
                locations.split(", ").flat_map(|at| Location::new(&format!("{page} {at}")).bits()),
            );
        }
    }
    bits
}

/// Runs the probe of `case` on a new drive, with or without the case's field set, and returns what the probe
/// observed.
fn run_probe(personality: Personality, case: &Case, with_field: bool) -> String {
    let fixture = new_fixture(personality);
    for (location, value) in case.given.iter().chain(with_field.then_some(&case.field)) {
        let (page, subpage) = location.page;
        fixture
            .initiator(0, Port::A)
            .edit_mode_page(page, subpage, true, |page| location.set(page, *value))
            .expect_good();
    }
    (case.probe)(&fixture)
}

/// Asserts that each changeable bit is either listed in the docs as ignored, or has a case whose probe shows
/// an effect.
fn check_changeable_bits(personality: Personality, name: &str) {
    let mut unchecked = &changeable_bits(personality) - &ignored_bits(name);
    assert!(unchecked.len() > 300, "{} bits", unchecked.len());
    let mut without_effect = Vec::new();
    for case in cases::cases() {
        let location = &case.field.0;
        if location.bits().filter(|bit| unchecked.remove(bit)).count() > 0 {
            let [first, again, changed] =
                [false, false, true].map(|with_field| run_probe(personality, &case, with_field));
            assert_eq!(first, again, "the probe of {} does not repeat", case.name);
            without_effect.extend((first == changed).then_some(case.name));
        }
    }
    assert!(without_effect.is_empty(), "{name} does not obey {without_effect:?}");
    assert!(
        unchecked.is_empty(),
        "{name} can change {unchecked:?}, which has no case and is not in the docs"
    );
}

#[test]
fn each_changeable_field_of_ssd400s_has_an_effect_or_is_documented_as_ignored() {
    check_changeable_bits(Personality::Ssd400s, "ssd400s");
}

#[test]
fn each_changeable_field_of_standard_has_an_effect_or_is_documented_as_ignored() {
    check_changeable_bits(Personality::Standard, "standard");
}
