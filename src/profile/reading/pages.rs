//! Reads a profile's `vpd` and `log` tables.

use super::findings::Findings;
use crate::profile::definition::{PageSource, Profile};
use crate::profile::document::{TomlNode, TomlValue};
use crate::profile::text::LineResult;
use crate::scsi::responses::{is_complete_list, logical_unit_wwn, serial_number};
use crate::scsi::wire::vpd::VpdHeader;
use crate::scsi::wire::{log, read_padded, vpd};
use crate::scsi::{PageCode, Port};

/// INQUIRY and LOG SENSE have a 16-bit allocation length, so they cannot return a longer page.
const MAX_PAGE_LEN: usize = 0xffff;

/// Parses a key such as `0d,01`, `0x2f` or `b1h`.
pub fn parse_page_code(key: &str) -> Option<PageCode> {
    let byte = |text: &str| {
        u8::from_str_radix(text.trim().trim_start_matches("0x").trim_end_matches('h'), 16).ok()
    };
    let (page, subpage) = key.split_once(',').unwrap_or((key, "0"));
    Some(PageCode::new(byte(page)?, byte(subpage)?))
}

/// Reads the bytes of a VPD page or a log page: one string for both ports, or a list with a string for each port.
/// `has_code` checks the page code in the header. The rest of the header is the same in both kinds of page.
fn page_bytes(
    entry: &TomlNode,
    has_code: impl Fn(&[u8]) -> bool,
    findings: &mut Findings,
) -> LineResult<PageSource> {
    let pages = entry
        .items()
        .iter()
        .map(|item| item.bytes(MAX_PAGE_LEN))
        .collect::<LineResult<Vec<_>>>()?;
    let ([a] | [a, _], [b] | [_, b]) = (&pages[..], &pages[..]) else {
        return Err(entry.message("must be one page, or a list of two pages (one for each port)"));
    };
    if pages.iter().any(|page| page.len() < size_of::<VpdHeader>()) {
        return Err(entry.message("needs at least the four bytes of its header"));
    }
    findings.warn_if(
        !pages.iter().all(|page| has_code(page)),
        entry,
        "has a different page code in its header",
    );
    findings.warn_if(
        pages.iter().any(|page| page.len() > vpd::header(page).stated_len()),
        entry,
        "is longer than its header says",
    );
    Ok(PageSource::Given([a.clone(), b.clone()]))
}

/// Each key is a page code. The value `false` removes the page, `true` adds a generated page, and any other value gives
/// the bytes of the page.
pub fn vpd_pages(
    profile: &mut Profile,
    node: &TomlNode,
    findings: &mut Findings,
) -> LineResult<()> {
    for entry in node.entries()? {
        let code = parse_page_code(&entry.key).filter(|code| code.subpage == 0);
        let code = code.ok_or_else(|| entry.message("is not a VPD page code, such as b1"))?.page;
        match entry.value {
            TomlValue::Flag(false) => {
                findings.warn_if(
                    matches!(code, vpd::SUPPORTED_PAGES | vpd::DEVICE_IDENTIFICATION),
                    entry,
                    "is a mandatory VPD page",
                );
                profile.vpd_pages.remove(&code);
            }
            TomlValue::Flag(true) if profile.vpd_pages.contains_key(&code) => {}
            TomlValue::Flag(true) => {
                findings.vpd_pages.push((code, entry.clone()));
                profile.vpd_pages.insert(code, PageSource::Generated);
            }
            _ => {
                let source =
                    page_bytes(entry, |page| vpd::header(page).page_code == code, findings)?;
                adopt_values(profile, code, &source.given(Port::A).unwrap_or_default());
                findings.given_vpd_pages.push((code, entry.clone()));
                profile.vpd_pages.insert(code, source);
            }
        }
    }
    Ok(())
}

/// Copies the serial number, the WWN or the limits from a VPD page, so that the drive behaves as the page reports.
fn adopt_values(profile: &mut Profile, code: u8, page: &[u8]) {
    match code {
        vpd::UNIT_SERIAL_NUMBER => profile.serial = Some(serial_number(page)),
        vpd::DEVICE_IDENTIFICATION => profile.wwn = logical_unit_wwn(page),
        vpd::BLOCK_LIMITS => profile.limits = profile.limits.with_block_limits(&read_padded(page)),
        _ => {}
    }
}

/// The values have the same meaning as in [`vpd_pages`].
pub fn log_pages(
    profile: &mut Profile,
    node: &TomlNode,
    findings: &mut Findings,
) -> LineResult<()> {
    for entry in node.entries()? {
        let code = parse_page_code(&entry.key).filter(|code| code.page <= PageCode::PAGE_MASK);
        let code =
            code.ok_or_else(|| entry.message("is not a log page code, such as 2f or \"0d,01\""))?;
        match entry.value {
            TomlValue::Flag(false) => _ = profile.log_pages.remove(&code),
            TomlValue::Flag(true) if profile.log_pages.contains_key(&code) => {}
            TomlValue::Flag(true) => {
                findings.log_pages.push((code, entry.clone()));
                profile.log_pages.insert(code, PageSource::Generated);
            }
            _ => {
                let source = page_bytes(entry, |page| log::header(page).code() == code, findings)?;
                // A list of supported pages contains page codes, not parameters.
                let is_list = code.page == 0 || code.subpage == PageCode::ALL_SUBPAGES;
                let is_truncated = |page: Vec<u8>| !is_list && !is_complete_list(log::body(&page));
                findings.warn_if(
                    source.given(Port::A).is_some_and(is_truncated),
                    entry,
                    "ends in the middle of a log parameter",
                );
                profile.log_pages.insert(code, source);
            }
        }
    }
    Ok(())
}
