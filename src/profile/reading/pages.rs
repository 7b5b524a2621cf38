//! The tables of VPD and log pages.

use super::findings::Findings;
use crate::profile::definition::{PageSource, Profile};
use crate::profile::document::{Node, TomlValue};
use crate::profile::text::Parsed;
use crate::scsi::answers::{is_complete_list, logical_unit_wwn, serial_number};
use crate::scsi::field::{get, size};
use crate::scsi::wire::read_padded;
use crate::scsi::{PageCode, Port};

/// The allocation length has 16 bits.
const MAX_PAGE_LEN: usize = 0xffff;

/// A key such as `0d,01`, `0x2f` or `b1h`.
pub fn page_code(key: &str) -> Option<PageCode> {
    let byte = |text: &str| {
        u8::from_str_radix(text.trim().trim_start_matches("0x").trim_end_matches('h'), 16).ok()
    };
    let (page, subpage) = key.split_once(',').unwrap_or((key, "0"));
    Some(PageCode::new(byte(page)?, byte(subpage)?))
}

/// The bytes that a profile gives of a page, for both ports or as a list for each.
fn given(
    entry: &Node,
    has_code: impl Fn(&[u8]) -> bool,
    findings: &mut Findings,
) -> Parsed<PageSource> {
    let pages =
        entry.items().iter().map(|item| item.bytes(MAX_PAGE_LEN)).collect::<Parsed<Vec<_>>>()?;
    let ([a] | [a, _], [b] | [_, b]) = (&pages[..], &pages[..]) else {
        return Err(entry.remark("must be one page, or a list of two pages (one for each port)"));
    };
    if pages.iter().any(|page| page.len() < 4) {
        return Err(entry.remark("needs at least the four bytes of its header"));
    }
    findings.warn_if(
        !pages.iter().all(|page| has_code(page)),
        entry,
        "has a different page code in its header",
    );
    findings.warn_if(
        pages.iter().any(|page| page.len() > 4 + size(get(page, 2..=3))),
        entry,
        "is longer than its header says",
    );
    Ok(PageSource::Given([a.clone(), b.clone()]))
}

pub fn vpd(profile: &mut Profile, node: &Node, findings: &mut Findings) -> Parsed<()> {
    for entry in node.entries()? {
        let code = page_code(&entry.key).filter(|code| code.subpage == 0);
        let code = code.ok_or_else(|| entry.remark("is not a VPD page code, such as b1"))?.page;
        match entry.value {
            TomlValue::Flag(false) => {
                findings.warn_if(matches!(code, 0x00 | 0x83), entry, "is a mandatory VPD page");
                profile.vpd_pages.remove(&code);
            }
            TomlValue::Flag(true) if profile.vpd_pages.contains_key(&code) => {}
            TomlValue::Flag(true) => {
                findings.vpd_pages.push((code, entry.clone()));
                profile.vpd_pages.insert(code, PageSource::Generated);
            }
            _ => {
                let contents = given(entry, |page| page[1] == code, findings)?;
                heed(profile, code, &contents.given(Port::A).unwrap_or_default());
                findings.given_vpd_pages.push((code, entry.clone()));
                profile.vpd_pages.insert(code, contents);
            }
        }
    }
    Ok(())
}

/// Makes the drive what a page says of it.
fn heed(profile: &mut Profile, code: u8, page: &[u8]) {
    match code {
        0x80 => profile.serial = Some(serial_number(page)),
        0x83 => profile.wwn = logical_unit_wwn(page),
        0xb0 => profile.limits = profile.limits.with_block_limits(&read_padded(page)),
        _ => {}
    }
}

pub fn log(profile: &mut Profile, node: &Node, findings: &mut Findings) -> Parsed<()> {
    for entry in node.entries()? {
        let code = page_code(&entry.key).filter(|code| code.page <= 0x3f);
        let code =
            code.ok_or_else(|| entry.remark("is not a log page code, such as 2f or \"0d,01\""))?;
        match entry.value {
            TomlValue::Flag(false) => _ = profile.log_pages.remove(&code),
            TomlValue::Flag(true) if profile.log_pages.contains_key(&code) => {}
            TomlValue::Flag(true) => {
                findings.log_pages.push((code, entry.clone()));
                profile.log_pages.insert(code, PageSource::Generated);
            }
            _ => {
                let contents =
                    given(entry, |page| PageCode::new(page[0] & 0x3f, page[1]) == code, findings)?;
                let is_list = code.page == 0 || code.subpage == 0xff;
                let is_ragged = |page: Vec<u8>| !is_list && !is_complete_list(&page[4..]);
                findings.warn_if(
                    contents.given(Port::A).is_some_and(is_ragged),
                    entry,
                    "ends in the middle of a log parameter",
                );
                profile.log_pages.insert(code, contents);
            }
        }
    }
    Ok(())
}
