//! What the fixed bytes of the INQUIRY data and of VPD pages claim about the drive.
//!
//! The drive does what such bytes say, unless a key says otherwise or sassd cannot. Then the profile
//! gets a warning. Bytes that come from the base profile follow the keys instead.

use std::ops::RangeInclusive;

use super::abilities::{choice, set_alua};
use super::findings::Findings;
use crate::profile::definition::{PageSource, Profile, Unsupported};
use crate::profile::document::Node;
use crate::scsi::Port;
use crate::scsi::answers::descriptors;
use crate::scsi::field::{get, put};
use crate::scsi::mode_pages::{io_hints, provisioning};
use crate::scsi::protection::Protection::{self, Type0, Type1, Type2, Type3};

/// A field that is nonzero if the drive has a certain ability.
struct Claim {
    name: &'static str,
    /// The VPD page, or none for the standard INQUIRY data.
    page: Option<u8>,
    bytes: RangeInclusive<usize>,
    mask: u64,
    has_ability: fn(&Profile) -> bool,
    /// Gives or removes the ability. If there is no such function, only a nonzero field can be wrong.
    set_ability: Option<fn(&mut Profile, bool)>,
}

impl Claim {
    const fn bits(name: &'static str, page: Option<u8>, byte: usize, mask: u64) -> Self {
        Self { name, page, bytes: byte..=byte, mask, has_ability: |_| false, set_ability: None }
    }

    const fn count(name: &'static str, page: u8, bytes: RangeInclusive<usize>) -> Self {
        Self {
            name,
            page: Some(page),
            bytes,
            mask: u64::MAX,
            has_ability: |_| false,
            set_ability: None,
        }
    }

    const fn needs(mut self, has_ability: fn(&Profile) -> bool) -> Self {
        self.has_ability = has_ability;
        self
    }

    const fn decides(mut self, has: fn(&Profile) -> bool, set: fn(&mut Profile, bool)) -> Self {
        (self.has_ability, self.set_ability) = (has, Some(set));
        self
    }

    fn stated_by(&self, profile: &Profile) -> Option<bool> {
        let bytes =
            self.page.map_or_else(|| profile.inquiry.clone(), |it| profile.given_vpd_page(it))?;
        Some(get(&bytes, self.bytes.clone()) & self.mask != 0)
    }
}

/// A claim that the drive has a command.
macro_rules! command {
    ($claim:expr, $family:literal, $form:literal) => {
        $claim.decides(
            |it| it.commands.has($family, $form),
            |it, on| it.commands.set($family, choice(on)),
        )
    };
}

/// A bit of page 86h. The drive has its ability if `$condition` holds and `$flag` is not set.
macro_rules! supported {
    ($name:literal, $byte:literal, $mask:literal, $flag:ident, $condition:expr) => {
        Claim::bits($name, Some(0x86), $byte, $mask).decides(
            |it| $condition(it) && !it.unsupported.contains(Unsupported::$flag),
            |it, on| it.unsupported.set(Unsupported::$flag, !on),
        )
    };
}

fn protects(profile: &Profile) -> bool {
    profile.highest_protection != Type0
}

#[rustfmt::skip]
const CLAIMS: &[Claim] = &[
    Claim::bits("NORMACA", None, 3, 0x20).decides(|it| it.has_aca, |it, on| it.has_aca = on),
    Claim::bits("TPGS", None, 5, 0x30).decides(|it| it.alua, set_alua),
    command!(Claim::bits("explicit ALUA in TPGS", None, 5, 0x20), "set-target-port-groups", ""),
    command!(Claim::bits("3PC", None, 5, 0x08), "extended-copy", "lid1"),
    Claim::bits("PROTECT", None, 5, 0x01).decides(protects, |it, on| if !on { it.highest_protection = Type0 }),

    Claim::bits("SCCS or ACC", None, 5, 0xc0),
    Claim::bits("ENCSERV", None, 6, 0x40),

    supported!("GRD_CHK", 4, 0x04, GUARD_CHECK, protects),
    supported!("APP_CHK", 4, 0x02, APPLICATION_TAG_CHECK, protects),
    supported!("REF_CHK", 4, 0x01, REFERENCE_TAG_CHECK, protects),
    Claim::bits("PRIOR_SUP", Some(0x86), 5, 0x08),
    supported!("HEADSUP", 5, 0x04, HEAD_OF_QUEUE, (|_| true)),
    supported!("ORDSUP", 5, 0x02, ORDERED, (|_| true)),
    Claim::bits("SIMPSUP", Some(0x86), 5, 0x01).decides(|_| true, |_, _| ()),
    supported!("WU_SUP", 6, 0x08, WR_UNCOR, Profile::has_write_long),
    supported!("CRD_SUP", 6, 0x04, COR_DIS, Profile::has_write_long),
    Claim::bits("V_SUP", Some(0x86), 6, 0x01).decides(|it| it.volatile_cache, |it, on| it.volatile_cache = on),
    Claim::bits("P_I_I_SUP", Some(0x86), 7, 0x10),
    Claim::bits("R_SUP", Some(0x86), 8, 0x10),
    Claim::bits("POA_SUP or HRA_SUP", Some(0x86), 12, 0xc0).needs(|it| it.write_buffer_modes.contains(&0x0d)),

    command!(Claim::count("MAXIMUM COMPARE AND WRITE LENGTH", 0xb0, 5..=5), "compare-and-write", ""),
    command!(Claim::count("MAXIMUM UNMAP LBA COUNT", 0xb0, 20..=23), "unmap", ""),
    command!(Claim::count("MAXIMUM UNMAP BLOCK DESCRIPTOR COUNT", 0xb0, 24..=27), "unmap", ""),
    command!(Claim::count("MAXIMUM ATOMIC TRANSFER LENGTH", 0xb0, 44..=47), "write-atomic", "16"),

    Claim::bits("WABEREQ or WACEREQ to fail reads", Some(0xb1), 7, 0xa0),
    Claim::bits("ZONED or BOCS", Some(0xb1), 8, 0x14),

    command!(Claim::bits("LBPU", Some(0xb2), 5, 0x80), "unmap", ""),
    Claim::bits("LBPWS", Some(0xb2), 5, 0x40).decides(|it| it.thin && it.ways_to_unmap()[1], |it, on| it.write_same_unmaps[0] = on),
    Claim::bits("LBPWS10", Some(0xb2), 5, 0x20).decides(|it| it.thin && it.ways_to_unmap()[2], |it, on| it.write_same_unmaps[1] = on),
    Claim::bits("LBPRZ", Some(0xb2), 5, 0x04).decides(|it| it.thin && it.unmapped_reads_zeros, |it, on| it.unmapped_reads_zeros = on),
    Claim::bits("ANC_SUP", Some(0xb2), 5, 0x02),
    Claim::bits("PROVISIONING TYPE", Some(0xb2), 6, 0x07).needs(|it| it.thin),

    Claim::bits("RSCS", Some(0xb7), 5, 0x01).needs(|it| it.commands.has("get-stream-status", "") && it.has_mode_page(io_hints::PAGE)),
    command!(Claim::count("MAXIMUM NUMBER OF STREAMS", 0xb7, 6..=7), "get-stream-status", ""),
];

/// The protection types for each value of the SPT field of page 86h. The value 110b names none.
const SPT: [&[Protection]; 8] = [
    &[Type1],
    &[Type1, Type2],
    &[Type2],
    &[Type1, Type3],
    &[Type3],
    &[Type2, Type3],
    &[],
    &[Type1, Type2, Type3],
];

fn stated_types(profile: &Profile) -> Option<&'static [Protection]> {
    let types = SPT[usize::from(profile.given_vpd_page(0x86)?.get(4)? >> 3 & 0b111)];
    (protects(profile) && !types.is_empty()).then_some(types)
}

fn supported_types(profile: &Profile) -> Vec<Protection> {
    [Type1, Type2, Type3].into_iter().filter(|&it| profile.supports(it)).collect()
}

/// Gives the drive the abilities that its bytes claim, where they differ from the base's bytes.
pub fn adopt(profile: &mut Profile, base: &Profile) {
    for claim in CLAIMS {
        let stated = claim.stated_by(profile).filter(|&it| Some(it) != claim.stated_by(base));
        claim.set_ability.zip(stated).into_iter().for_each(|(set, on)| set(profile, on));
    }
    if let Some(types) = stated_types(profile) {
        // The highest type never drops, so that an image in any earlier format still opens.
        profile.highest_protection = Type3;
        for protection in [Type1, Type2, Type3] {
            profile.unsupported.set(Unsupported::of_type(protection), !types.contains(&protection));
        }
    }
}

fn patch(profile: &mut Profile, code: u8, bytes: RangeInclusive<usize>, mask: u64, bits: u64) {
    let Some(mut page) = profile.given_vpd_page(code) else { return };
    let value = get(&page, bytes.clone()) & !mask | bits;
    put(&mut page, bytes, value);
    profile.vpd_pages.insert(code, PageSource::Given([page.clone(), page]));
}

/// Finds the claims that are false now that all keys have been read.
pub fn reconcile(profile: &mut Profile, base: &Profile, document: &Node, findings: &mut Findings) {
    for claim in CLAIMS {
        let (Some(stated), actual) = (claim.stated_by(profile), (claim.has_ability)(profile))
        else {
            continue;
        };
        // The manual's own pages are not true in every point.
        let is_as_in_base =
            (claim.stated_by(base), (claim.has_ability)(base)) == (Some(stated), actual);
        if stated == actual || is_as_in_base || (actual && claim.set_ability.is_none()) {
            continue;
        }
        let entry =
            claim.page.map_or(document.get("inquiry").cloned(), |it| findings.vpd_bytes_entry(it));
        match (entry, claim.page) {
            (Some(entry), _) => {
                let (says, does) = if stated { ("sets", "lacks") } else { ("clears", "has") };
                findings.warn(
                    &entry,
                    &format!("{says} {}, but the drive {does} that ability", claim.name),
                );
            }
            (None, Some(code)) => {
                let lowest_bit = claim.mask & claim.mask.wrapping_neg();
                patch(
                    profile,
                    code,
                    claim.bytes.clone(),
                    claim.mask,
                    lowest_bit * u64::from(actual),
                );
            }
            (None, None) => {}
        }
    }
    let types = supported_types(profile);
    if stated_types(profile).is_some_and(|stated| stated != types) {
        match (findings.vpd_bytes_entry(0x86), (0..).zip(SPT).find(|(_, it)| *it == types)) {
            (Some(entry), _) => {
                findings.warn(&entry, "has other protection types in SPT than the drive supports")
            }
            (None, spt) => {
                patch(profile, 0x86, 4..=4, 0x38, spt.map_or(0, |(value, _)| value << 3))
            }
        }
    }
    for (code, entry) in findings.given_vpd_pages.clone() {
        if let Some(words) = other_contradiction(profile, code) {
            findings.warn(&entry, words);
        }
    }
}

/// What else is false in a page whose bytes the profile gives.
fn other_contradiction(profile: &Profile, code: u8) -> Option<&'static str> {
    let (page, limits) = (profile.given_vpd_page(code)?, profile.limits);
    let possible = limits.for_block_length(profile.block_length);
    let lacks_group = |port: Port| {
        let page = profile.vpd_pages.get(&0x83).and_then(|it| it.given(port)).unwrap_or_default();
        let is_group = |one: &[u8]| {
            get(one, 1..=1) & 0x3f == 0x15 && get(one, 6..=7) == u64::from(port.relative_id())
        };
        !descriptors(&page[4..]).any(is_group)
    };
    let is_the_same_on_port_b = profile.vpd_pages.get(&code)?.given(Port::B)? == page;
    let is_whole = |blocks: u64| blocks.is_multiple_of(limits.atomic_granularity.max(1));
    match code {
        0x00 | 0x86 | 0x8f | 0xb0 | 0xb2 | 0xb7 if !is_the_same_on_port_b => {
            Some("differs between the ports, and the drive follows the bytes of port A")
        }
        0x86 if (1..32).contains(&get(&page, 13..=13)) => {
            Some("has a maximum sense data length below the 32 bytes that the drive sends")
        }
        0xb0 if ![limits.atomic, limits.atomic_with_boundary, limits.atomic_boundary]
            .into_iter()
            .all(is_whole) =>
        {
            Some("has an atomic length that is not a multiple of its atomic granularity")
        }
        0xb6 if page.len() > 4 => Some("describes a zoned drive, which sassd cannot emulate"),
        0x00 if !page[4..].iter().eq(profile.vpd_pages.keys()) => {
            Some("does not list exactly the pages that the drive has")
        }
        0x83 if profile.alua && Port::BOTH.into_iter().any(lacks_group) => Some(
            "lacks the target port groups that ALUA needs: group 1 on port A, and group 2 on port B",
        ),
        0x87 if page[4..].chunks(4).any(|one| get(one, 2..=2) & 0x03 != 0) => {
            Some("says that a mode page is not shared, but all the drive's mode pages are")
        }
        0xb0 if limits.atomic > possible.atomic
            || limits.atomic_boundary > possible.atomic_boundary =>
        {
            Some("advertises longer atomic writes than sassd supports")
        }
        0xb2 if profile.thin
            && ![0, provisioning::THRESHOLD_EXPONENT.into()].contains(&get(&page, 4..=4)) =>
        {
            Some("has a THRESHOLD EXPONENT other than 11, which the drive uses")
        }
        0xb2 if get(&page, 5..=5) & 0x1c == 0x08 => {
            Some("says that unmapped blocks read as a pattern, but they read as zeros")
        }
        _ => None,
    }
}
