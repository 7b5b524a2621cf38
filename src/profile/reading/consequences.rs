//! What follows from a profile's keys for the keys that it leaves out.

use super::abilities::choice;
use super::findings::Findings;
use crate::profile::commands::Choice;
use crate::profile::definition::{PageSource, Profile};
use crate::profile::document::Node;
use crate::profile::quirks::Quirks;
use crate::scsi::mode_pages::xor_control;

pub fn draw(profile: &mut Profile, base: &Profile, document: &Node, findings: &mut Findings) {
    drop_commands_with_a_zero_limit(profile, document, findings);
    fit_transfer_limit(profile, base, document, findings);
    settle_provisioning(profile, document, findings);

    profile.alua &= profile.commands.has("report-target-port-groups", "");
    if !profile.alua {
        profile.commands.set("set-target-port-groups", Choice::Missing);
    }
    let copies = profile.commands.has("extended-copy", "lid1");
    for name in ["status", "operating-parameters", "failure-details"] {
        imply(profile, findings, &format!("receive-copy-{name}"), copies);
    }
    if !copies {
        profile
            .vpd_pages
            .retain(|&code, page| code != 0x8f || !matches!(page, PageSource::Generated));
    }
    let xor_page = profile.shown_mode_pages().find(|page| page.code == xor_control::PAGE);
    if xor_page.is_some_and(|page| xor_control::MAXIMUM_XOR_WRITE_SIZE.get(&page.defaults()) == 0) {
        let entry = ["xdwrite", "xpwrite"].into_iter().find_map(|name| named(findings, name));
        if let Some(entry) = entry.filter(|entry| entry.flag().unwrap_or(true)) {
            findings.warn(&entry, "always fails, because maximum-xor-write-size is 0");
        }
    }
}

/// The profile's own entry for a command, or for one of its forms.
fn named(findings: &Findings, family: &str) -> Option<Node> {
    let names_it = |entry: &&Node| {
        entry.key.strip_prefix(family).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    };
    findings.commands.iter().find(names_it).cloned()
}

/// Adds or removes a command, unless the profile names it.
fn imply(profile: &mut Profile, findings: &Findings, family: &str, is_present: bool) {
    if named(findings, family).is_none() {
        profile.commands.set(family, choice(is_present));
    }
}

fn key<'a>(document: &'a Node, table: &str, key: &str) -> Option<&'a Node> {
    document.get(table)?.get(key)
}

/// A limit of zero means that the drive lacks the command (SBC-4 6.6.4).
fn drop_commands_with_a_zero_limit(
    profile: &mut Profile,
    document: &Node,
    findings: &mut Findings,
) {
    let limits = profile.limits;
    for (family, form, name, limit) in [
        ("unmap", "", "unmap-blocks", limits.unmap),
        ("unmap", "", "unmap-descriptors", limits.unmap_descriptors),
        ("compare-and-write", "", "compare-and-write-blocks", limits.compare_and_write),
        ("write-atomic", "16", "atomic-blocks", limits.atomic),
    ] {
        if limit == 0 {
            imply(profile, findings, family, false);
            if let Some(entry) = key(document, "limits", name) {
                let words = format!(
                    "is 0, which says that there is no {family} command, but the commands table has it"
                );
                findings.warn_if(profile.commands.has(family, form), entry, &words);
            }
        }
    }
}

/// No other length may exceed the maximum transfer length (SBC-4 6.6.4).
fn fit_transfer_limit(
    profile: &mut Profile,
    base: &Profile,
    document: &Node,
    findings: &mut Findings,
) {
    let (limits, page) = (&mut profile.limits, findings.vpd_bytes_entry(0xb0));
    if limits.transfer != base.limits.transfer
        && key(document, "quirks", "unlimited-verify").is_none()
    {
        profile.quirks -= Quirks::UNLIMITED_VERIFY;
    }
    let most = if limits.transfer == 0 { u64::MAX } else { limits.transfer };
    for (name, limit) in [
        ("optimal-transfer-blocks", &mut limits.optimal_transfer),
        ("compare-and-write-blocks", &mut limits.compare_and_write),
        ("atomic-blocks", &mut limits.atomic),
    ] {
        match (key(document, "limits", name), &page) {
            _ if *limit <= most => {}
            (Some(entry), _) => findings.warn(entry, "is more than transfer-blocks"),
            (None, Some(page)) => {
                findings.warn(page, &format!("has more {name} than its maximum transfer length"));
            }
            (None, None) => *limit = most,
        }
    }
}

fn settle_provisioning(profile: &mut Profile, document: &Node, findings: &mut Findings) {
    let entry = key(document, "features", "thin");
    let limits_allow_unmap = profile.limits.unmap != 0 && profile.limits.unmap_descriptors != 0;
    // The bytes of page B2h have already decided on UNMAP.
    if entry.is_some() && !(profile.thin && profile.given_vpd_page(0xb2).is_some()) {
        imply(profile, findings, "unmap", profile.thin && limits_allow_unmap);
    }
    let wanted = profile.thin;
    profile.thin = (wanted || entry.is_none()) && profile.ways_to_unmap().contains(&true);
    if let Some(entry) = entry {
        findings.warn_if(
            wanted && !profile.thin,
            entry,
            "has no effect, because the drive has no command that deallocates",
        );
        let contradicts = !profile.thin && profile.commands.has("unmap", "");
        findings.warn_if(contradicts, entry, "is false, but the commands table has unmap");
    }
    // Page B2h tells how a thin drive deallocates.
    let vpd_entries =
        document.get("vpd").and_then(|table| table.entries().ok()).unwrap_or_default();
    let is_b2 =
        |entry: &Node| super::pages::page_code(&entry.key).is_some_and(|it| it.page == 0xb2);
    if profile.thin && !vpd_entries.iter().any(is_b2) {
        profile.vpd_pages.entry(0xb2).or_insert(PageSource::Generated);
    }
}
