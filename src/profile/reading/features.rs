//! Reads the keys that set a drive's features, quirks, limits and commands. Most functions are named after their key.

use super::findings::Findings;
use crate::profile::commands::CommandSupport;
use crate::profile::definition::Profile;
use crate::profile::document::{TomlNode, TomlValue, unknown_name};
use crate::profile::quirks::Quirks;
use crate::profile::text::LineResult;
use crate::scsi::Sense;
use crate::scsi::mode_names::hyphenated;
use crate::scsi::wire::vpd;

/// Turns ALUA on or off, together with its two commands.
pub fn set_alua(profile: &mut Profile, is_enabled: bool) {
    profile.alua = is_enabled;
    for name in ["report-target-port-groups", "set-target-port-groups"] {
        profile.commands.set(name, CommandSupport::present_if(is_enabled));
    }
}

pub fn features(profile: &mut Profile, node: &TomlNode, _: &mut Findings) -> LineResult<()> {
    type SetFeature = fn(&mut Profile, bool);
    const FEATURES: [(&str, SetFeature); 6] = [
        ("aca", |profile, on| profile.has_aca = on),
        ("xcdb", |profile, on| profile.has_xcdbs = on),
        ("alua", set_alua),
        ("thin", |profile, on| profile.thin = on),
        ("unmapped-reads-zeros", |profile, on| profile.unmapped_reads_zeros = on),
        ("volatile-cache", |profile, on| profile.volatile_cache = on),
    ];
    node.known_entries("feature", &FEATURES.map(|(name, _)| name))?;
    for (name, set_feature) in FEATURES {
        node.get(name).map_or(Ok(()), |entry| entry.flag().map(|on| set_feature(profile, on)))?;
    }
    Ok(())
}

pub fn quirks(profile: &mut Profile, node: &TomlNode, _: &mut Findings) -> LineResult<()> {
    let known = || Quirks::all().iter_names().map(|(name, quirk)| (hyphenated(name), quirk));
    for entry in node.entries()? {
        let Some((_, quirk)) = known().find(|(name, _)| *name == entry.key) else {
            return Err(unknown_name(
                entry.line,
                "quirk",
                &entry.key,
                known().map(|(name, _)| name),
            ));
        };
        profile.quirks.set(quirk, entry.flag()?);
    }
    Ok(())
}

pub fn limits(profile: &mut Profile, node: &TomlNode, findings: &mut Findings) -> LineResult<()> {
    const DIFFERS: &str =
        "is enforced, but the bytes given for VPD page B0h report a different limit";
    const MAX_U32: u64 = u32::MAX as u64;
    let is_page_given = profile.given_vpd_page(vpd::BLOCK_LIMITS).is_some();
    let limits = &mut profile.limits;
    // The key, the field that it sets, and the largest value.
    let counts = [
        ("transfer-blocks", &mut limits.transfer, MAX_U32),
        ("optimal-transfer-blocks", &mut limits.optimal_transfer, MAX_U32),
        ("unmap-blocks", &mut limits.unmap, MAX_U32),
        ("unmap-descriptors", &mut limits.unmap_descriptors, MAX_U32),
        ("write-same-blocks", &mut limits.write_same, u64::MAX),
        ("compare-and-write-blocks", &mut limits.compare_and_write, 0xff),
        ("atomic-blocks", &mut limits.atomic, 256),
    ];
    let names: Vec<_> =
        counts.iter().map(|count| count.0).chain(["write-same-to-end", "queue-depth"]).collect();
    node.known_entries("limit", &names)?;
    for (name, limit, max) in counts {
        let Some(entry) = node.get(name) else { continue };
        let before = std::mem::replace(limit, entry.number(0..=max)?);
        findings.warn_if(is_page_given && before != *limit, entry, DIFFERS);
    }
    if let Some(entry) = node.get("write-same-to-end") {
        let before = std::mem::replace(&mut limits.write_same_to_end, entry.flag()?);
        findings.warn_if(is_page_given && before != limits.write_same_to_end, entry, DIFFERS);
    }
    limits.queue_depth =
        node.get("queue-depth").map_or(Ok(limits.queue_depth), |entry| entry.number(1..=256))?;
    Ok(())
}

pub fn commands(profile: &mut Profile, node: &TomlNode, findings: &mut Findings) -> LineResult<()> {
    let mut entries = node.entries()?.to_vec();
    if let Some(entry) = entries.get(1000) {
        return Err(entry.message("is past the limit of 1000 entries in the commands table"));
    }
    // A form's name is longer than its family's name, so the form is applied later and overrides the family.
    entries.sort_by_key(|entry| entry.key.len());
    for entry in &mut entries {
        // A key may be written as in the standards, such as "write same (16)".
        entry.key = entry
            .key
            .split([' ', '-', '(', ')'])
            .filter(|word| !word.is_empty())
            .collect::<Vec<_>>()
            .join("-");
        let support = match &entry.value {
            TomlValue::Text(word) if word.eq_ignore_ascii_case("wakes") => CommandSupport::Wakes,
            _ => CommandSupport::present_if(
                entry.flag().map_err(|_| entry.message("must be true, false or \"wakes\""))?,
            ),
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
            is_mandatory && support == CommandSupport::Missing,
            entry,
            "is a mandatory command for disks",
        );
        profile.commands.set(&entry.key, support);
    }
    findings.commands = entries;
    Ok(())
}

/// Reads a list of numbers that must be among `choices`. The result has the order of `choices`, and no duplicates.
fn subset_of(node: &TomlNode, choices: &[u8]) -> LineResult<Vec<u8>> {
    let chosen =
        node.items().iter().map(|item| item.one_of(choices)).collect::<LineResult<Vec<_>>>()?;
    Ok(choices.iter().copied().filter(|choice| chosen.contains(choice)).collect())
}

pub fn reservation_types(
    profile: &mut Profile,
    node: &TomlNode,
    _: &mut Findings,
) -> LineResult<()> {
    subset_of(node, &[1, 3, 5, 6, 7, 8]).map(|types| profile.reservation_types = types)
}

pub fn write_buffer_modes(
    profile: &mut Profile,
    node: &TomlNode,
    _: &mut Findings,
) -> LineResult<()> {
    let modes = [0x00, 0x02, 0x04, 0x05, 0x06, 0x07, 0x0a, 0x0d, 0x0e, 0x0f, 0x1a];
    subset_of(node, &modes).map(|modes| profile.write_buffer_modes = modes)
}

/// Reads a sense code such as `4/44/00`, which may be followed by a unit error code (the vendor's more detailed
/// code).
pub fn sense(node: &TomlNode) -> LineResult<Sense> {
    let codes: Option<Vec<u16>> =
        node.text()?.split('/').map(|code| u16::from_str_radix(code.trim(), 16).ok()).collect();
    let low_byte = |code: u16| code.to_be_bytes()[1];
    match codes.as_deref() {
        // With sense key 0 or 1, the initiator would take a failed write for a successful one.
        Some(&[key @ 2..=0xf, asc @ ..=0xff, ascq @ ..=0xff, ref rest @ ..]) if rest.len() <= 1 => {
            let sense = Sense::lookup(low_byte(key), low_byte(asc), low_byte(ascq));
            Ok(rest.first().map_or(sense, |&code| sense.unit_error(code)))
        }
        _ => Err(node.message("must be KEY/ASC/ASCQ with a key from 2 to f, optionally followed by a unit error code, as in 4/44/00/f627")),
    }
}
