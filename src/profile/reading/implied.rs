//! Derives the settings that a profile leaves out from the keys that it sets, and warns about keys that conflict.

use super::findings::Findings;
use super::pages::parse_page_code;
use crate::profile::commands::CommandSupport;
use crate::profile::definition::{PageSource, Profile};
use crate::profile::document::TomlNode;
use crate::profile::quirks::Quirks;
use crate::scsi::mode_pages::xor_control;
use crate::scsi::wire::vpd;

/// Runs after all the keys of the document have been read.
pub fn apply(profile: &mut Profile, base: &Profile, document: &TomlNode, findings: &mut Findings) {
    drop_commands_with_a_zero_limit(profile, document, findings);
    fit_transfer_limit(profile, base, document, findings);
    resolve_provisioning(profile, document, findings);

    // ALUA needs REPORT TARGET PORT GROUPS, and SET TARGET PORT GROUPS needs ALUA.
    profile.alua &= profile.commands.has("report-target-port-groups", "");
    if !profile.alua {
        profile.commands.set("set-target-port-groups", CommandSupport::Missing);
    }

    // The RECEIVE COPY commands and the generated VPD page 8Fh belong to EXTENDED COPY.
    let has_extended_copy = profile.commands.has("extended-copy", "lid1");
    for name in ["status", "operating-parameters", "failure-details"] {
        set_unless_explicit(profile, findings, &format!("receive-copy-{name}"), has_extended_copy);
    }
    if !has_extended_copy {
        profile.vpd_pages.retain(|&code, page| {
            code != vpd::THIRD_PARTY_COPY || !matches!(page, PageSource::Generated)
        });
    }

    let xor_page = profile.shown_mode_pages().find(|page| page.code == xor_control::PAGE);
    if xor_page.is_some_and(|page| xor_control::MAXIMUM_XOR_WRITE_SIZE.get(&page.defaults()) == 0) {
        let entry =
            ["xdwrite", "xpwrite"].into_iter().find_map(|name| command_entry(findings, name));
        if let Some(entry) = entry.filter(|entry| entry.flag().unwrap_or(true)) {
            findings.warn(&entry, "always fails, because maximum-xor-write-size is 0");
        }
    }
}

/// The document's entry for a family of commands, or for one of its forms.
fn command_entry(findings: &Findings, family: &str) -> Option<TomlNode> {
    let matches = |entry: &&TomlNode| {
        entry.key.strip_prefix(family).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    };
    findings.commands.iter().find(matches).cloned()
}

/// Adds or removes a family of commands, unless the document has an entry for the family.
fn set_unless_explicit(profile: &mut Profile, findings: &Findings, family: &str, is_present: bool) {
    if command_entry(findings, family).is_none() {
        profile.commands.set(family, CommandSupport::present_if(is_present));
    }
}

fn table_entry<'a>(document: &'a TomlNode, table: &str, key: &str) -> Option<&'a TomlNode> {
    document.get(table)?.get(key)
}

/// A limit of zero means that the drive does not support the command (SBC-4 6.6.4).
fn drop_commands_with_a_zero_limit(
    profile: &mut Profile,
    document: &TomlNode,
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
            set_unless_explicit(profile, findings, family, false);
            if let Some(entry) = table_entry(document, "limits", name) {
                let warning = format!(
                    "is 0, which says that there is no {family} command, but the commands table has it"
                );
                findings.warn_if(profile.commands.has(family, form), entry, &warning);
            }
        }
    }
}

/// No other length may exceed the maximum transfer length (SBC-4 6.6.4). A limit from the base is lowered, and a limit
/// that the document sets gets a warning.
fn fit_transfer_limit(
    profile: &mut Profile,
    base: &Profile,
    document: &TomlNode,
    findings: &mut Findings,
) {
    let (limits, page) = (&mut profile.limits, findings.vpd_bytes_entry(vpd::BLOCK_LIMITS));
    // A changed limit applies to VERIFY too, unless the document itself sets the quirk.
    if limits.transfer != base.limits.transfer
        && table_entry(document, "quirks", "unlimited-verify").is_none()
    {
        profile.quirks -= Quirks::UNLIMITED_VERIFY;
    }
    let max = if limits.transfer == 0 { u64::MAX } else { limits.transfer };
    for (name, limit) in [
        ("optimal-transfer-blocks", &mut limits.optimal_transfer),
        ("compare-and-write-blocks", &mut limits.compare_and_write),
        ("atomic-blocks", &mut limits.atomic),
    ] {
        match (table_entry(document, "limits", name), &page) {
            _ if *limit <= max => {}
            (Some(entry), _) => findings.warn(entry, "is more than transfer-blocks"),
            (None, Some(page)) => {
                findings.warn(page, &format!("has more {name} than its maximum transfer length"));
            }
            (None, None) => *limit = max,
        }
    }
}

/// Makes `thin`, the UNMAP command and VPD page B2h consistent. A drive is thin only if a command can deallocate.
fn resolve_provisioning(profile: &mut Profile, document: &TomlNode, findings: &mut Findings) {
    let entry = table_entry(document, "features", "thin");
    let limits_allow_unmap = profile.limits.unmap != 0 && profile.limits.unmap_descriptors != 0;
    // If a thin drive has bytes for VPD page B2h, their LBPU bit has already decided whether the drive has UNMAP.
    if entry.is_some()
        && !(profile.thin && profile.given_vpd_page(vpd::LOGICAL_BLOCK_PROVISIONING).is_some())
    {
        set_unless_explicit(profile, findings, "unmap", profile.thin && limits_allow_unmap);
    }
    let wants_thin = profile.thin;
    profile.thin =
        (wants_thin || entry.is_none()) && profile.deallocating_commands().contains(&true);
    if let Some(entry) = entry {
        findings.warn_if(
            wants_thin && !profile.thin,
            entry,
            "has no effect, because the drive has no command that deallocates",
        );
        let contradicts = !profile.thin && profile.commands.has("unmap", "");
        findings.warn_if(contradicts, entry, "is false, but the commands table has unmap");
    }
    // A thin drive needs VPD page B2h to report how it deallocates, so add the page unless the document mentions it.
    let vpd_entries =
        document.get("vpd").and_then(|table| table.entries().ok()).unwrap_or_default();
    let is_b2 = |entry: &TomlNode| {
        parse_page_code(&entry.key).is_some_and(|code| code.page == vpd::LOGICAL_BLOCK_PROVISIONING)
    };
    if profile.thin && !vpd_entries.iter().any(is_b2) {
        profile.vpd_pages.entry(vpd::LOGICAL_BLOCK_PROVISIONING).or_insert(PageSource::Generated);
    }
}
