//! Every bit that MODE SELECT can change is obeyed, or the docs say why it is not.

mod obeyed;
mod place;
mod probes;

use std::collections::BTreeSet;

use sassd::{Personality, Port};

use crate::cdb::{be_uint, hex};
use crate::fixture::{DriveFixture, Expect};
use obeyed::Case;
use place::{Bit, Place};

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
        let [_, page, _, places, whose, why, _] = cells[..] else { panic!("{line}") };
        assert!(why.contains("§1") || why.contains("SBC-4 "), "{line}");
        if whose == "both" || whose.trim_matches('`') == personality {
            bits.extend(
                places.split(", ").flat_map(|at| Place::new(&format!("{page} {at}")).bits()),
            );
        }
    }
    bits
}

/// What the probe of a case sees, with or without its own field.
fn transcript(personality: Personality, case: &Case, with_field: bool) -> String {
    let fixture = new_fixture(personality);
    for (place, value) in case.given.iter().chain(with_field.then_some(&case.field)) {
        let (page, subpage) = place.page;
        fixture
            .initiator(0, Port::A)
            .edit_mode_page(page, subpage, true, |page| place.set(page, *value))
            .expect_good();
    }
    (case.probe)(&fixture)
}

fn walk(personality: Personality, name: &str) {
    let mut left = &changeable_bits(personality) - &ignored_bits(name);
    assert!(left.len() > 300, "{} bits", left.len());
    let mut idle = Vec::new();
    for case in obeyed::cases() {
        let place = &case.field.0;
        if place.bits().filter(|bit| left.remove(bit)).count() > 0 {
            let [first, again, changed] =
                [false, false, true].map(|with_field| transcript(personality, &case, with_field));
            assert_eq!(first, again, "the probe of {} does not repeat", case.name);
            idle.extend((first == changed).then_some(case.name));
        }
    }
    assert!(idle.is_empty(), "{name} does not obey {idle:?}");
    assert!(
        left.is_empty(),
        "{name} can change {left:?}, which has no case and is not in the docs"
    );
}

#[test]
fn each_changeable_field_of_ssd400s_is_obeyed_or_excused() {
    walk(Personality::Ssd400s, "ssd400s");
}

#[test]
fn each_changeable_field_of_standard_is_obeyed_or_excused() {
    walk(Personality::Standard, "standard");
}
