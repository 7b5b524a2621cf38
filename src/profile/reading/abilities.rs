//! The keys that say what a drive can do.

use super::findings::Findings;
use crate::profile::commands::Choice;
use crate::profile::definition::Profile;
use crate::profile::document::{Node, TomlValue, unknown};
use crate::profile::quirks::Quirks;
use crate::profile::text::Parsed;
use crate::scsi::Sense;
use crate::scsi::mode_names::hyphenated;

pub fn choice(is_present: bool) -> Choice {
    if is_present { Choice::Present } else { Choice::Missing }
}

pub fn set_alua(profile: &mut Profile, has_it: bool) {
    profile.alua = has_it;
    for name in ["report-target-port-groups", "set-target-port-groups"] {
        profile.commands.set(name, choice(has_it));
    }
}

pub fn features(profile: &mut Profile, node: &Node, _: &mut Findings) -> Parsed<()> {
    type Switch = fn(&mut Profile, bool);
    const FEATURES: [(&str, Switch); 6] = [
        ("aca", |profile, on| profile.has_aca = on),
        ("xcdb", |profile, on| profile.has_xcdbs = on),
        ("alua", set_alua),
        ("thin", |profile, on| profile.thin = on),
        ("unmapped-reads-zeros", |profile, on| profile.unmapped_reads_zeros = on),
        ("volatile-cache", |profile, on| profile.volatile_cache = on),
    ];
    node.known_entries("feature", &FEATURES.map(|(name, _)| name))?;
    for (name, switch) in FEATURES {
        node.get(name).map_or(Ok(()), |entry| entry.flag().map(|on| switch(profile, on)))?;
    }
    Ok(())
}

pub fn quirks(profile: &mut Profile, node: &Node, _: &mut Findings) -> Parsed<()> {
    let known = || Quirks::all().iter_names().map(|(name, quirk)| (hyphenated(name), quirk));
    for entry in node.entries()? {
        let Some((_, quirk)) = known().find(|(name, _)| *name == entry.key) else {
            return Err(unknown(entry.line, "quirk", &entry.key, known().map(|(name, _)| name)));
        };
        profile.quirks.set(quirk, entry.flag()?);
    }
    Ok(())
}

pub fn limits(profile: &mut Profile, node: &Node, findings: &mut Findings) -> Parsed<()> {
    const DIFFERS: &str =
        "is enforced, but the bytes given for VPD page B0h report a different limit";
    const WORD: u64 = u32::MAX as u64;
    let (stated, limits) = (profile.given_vpd_page(0xb0), &mut profile.limits);
    let counts = [
        ("transfer-blocks", &mut limits.transfer, WORD),
        ("optimal-transfer-blocks", &mut limits.optimal_transfer, WORD),
        ("unmap-blocks", &mut limits.unmap, WORD),
        ("unmap-descriptors", &mut limits.unmap_descriptors, WORD),
        ("write-same-blocks", &mut limits.write_same, u64::MAX),
        ("compare-and-write-blocks", &mut limits.compare_and_write, 0xff),
        ("atomic-blocks", &mut limits.atomic, 256),
    ];
    let names: Vec<_> =
        counts.iter().map(|count| count.0).chain(["write-same-to-end", "queue-depth"]).collect();
    node.known_entries("limit", &names)?;
    for (name, limit, highest) in counts {
        let Some(entry) = node.get(name) else { continue };
        let before = std::mem::replace(limit, entry.number(0..=highest)?);
        findings.warn_if(stated.is_some() && before != *limit, entry, DIFFERS);
    }
    if let Some(entry) = node.get("write-same-to-end") {
        let before = std::mem::replace(&mut limits.write_same_to_end, entry.flag()?);
        findings.warn_if(stated.is_some() && before != limits.write_same_to_end, entry, DIFFERS);
    }
    limits.queue_depth =
        node.get("queue-depth").map_or(Ok(limits.queue_depth), |it| it.number(1..=256))?;
    Ok(())
}

pub fn commands(profile: &mut Profile, node: &Node, findings: &mut Findings) -> Parsed<()> {
    let mut entries = node.entries()?.to_vec();
    if let Some(entry) = entries.get(1000) {
        return Err(entry.remark("is past the limit of 1000 entries in the commands table"));
    }
    // What is said of one form holds against what is said of its family.
    entries.sort_by_key(|entry| entry.key.len());
    for entry in &mut entries {
        entry.key = entry
            .key
            .split([' ', '-', '(', ')'])
            .filter(|word| !word.is_empty())
            .collect::<Vec<_>>()
            .join("-");
        let chosen = match &entry.value {
            TomlValue::Text(word) if word.eq_ignore_ascii_case("wakes") => Choice::Wakes,
            _ => {
                choice(entry.flag().map_err(|_| entry.remark("must be true, false or \"wakes\""))?)
            }
        };
        let is_mandatory = matches!(
            &*entry.key,
            "inquiry"
                | "test-unit-ready"
                | "report-luns"
                | "request-sense"
                | "read-capacity"
                | "read"
        );
        findings.warn_if(
            is_mandatory && chosen == Choice::Missing,
            entry,
            "is a mandatory command for disks",
        );
        profile.commands.set(&entry.key, chosen);
    }
    findings.commands = entries;
    Ok(())
}

fn some_of(node: &Node, choices: &[u8]) -> Parsed<Vec<u8>> {
    let chosen =
        node.items().iter().map(|item| item.one_of(choices)).collect::<Parsed<Vec<_>>>()?;
    Ok(choices.iter().copied().filter(|choice| chosen.contains(choice)).collect())
}

pub fn reservation_types(profile: &mut Profile, node: &Node, _: &mut Findings) -> Parsed<()> {
    some_of(node, &[1, 3, 5, 6, 7, 8]).map(|types| profile.reservation_types = types)
}

pub fn write_buffer_modes(profile: &mut Profile, node: &Node, _: &mut Findings) -> Parsed<()> {
    let modes = [0x00, 0x02, 0x04, 0x05, 0x06, 0x07, 0x0a, 0x0d, 0x0e, 0x0f, 0x1a];
    some_of(node, &modes).map(|modes| profile.write_buffer_modes = modes)
}

pub fn sense(node: &Node) -> Parsed<Sense> {
    let codes: Option<Vec<u16>> =
        node.text()?.split('/').map(|code| u16::from_str_radix(code.trim(), 16).ok()).collect();
    let low = |code: u16| code.to_be_bytes()[1];
    match codes.as_deref() {
        // Under the keys 0 and 1 a write that has failed would pass for one that has not.
        Some(&[key @ 2..=0xf, asc @ ..=0xff, ascq @ ..=0xff, ref rest @ ..]) if rest.len() <= 1 => {
            let sense = Sense::lookup(low(key), low(asc), low(ascq));
            Ok(rest.first().map_or(sense, |&code| sense.unit_error(code)))
        }
        _ => Err(node.remark("must be KEY/ASC/ASCQ with a key from 2 to f, optionally followed by a unit error code, as in 4/44/00/f627")),
    }
}
