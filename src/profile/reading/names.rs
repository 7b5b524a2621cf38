//! The keys that say who a drive is.

use super::findings::Findings;
use crate::profile::definition::Profile;
use crate::profile::document::{Node, TomlValue};
use crate::profile::text::Parsed;
use crate::scsi::answers::{
    INQUIRY_TEXTS, MAX_SERIAL_LEN, is_complete_list, logical_unit_wwn, serial_number, text_of,
};
use crate::scsi::field::{fits, get, parse_hex, size};

pub fn text(node: &Node, len: usize, findings: &mut Findings) -> Parsed<String> {
    let text = node.text()?;
    if text.len() > len {
        return Err(
            node.remark(format_args!("has {} bytes, but its field holds only {len}", text.len()))
        );
    }
    findings.warn_if(text.trim().is_empty(), node, "is blank");
    findings.warn_if(
        !text.is_empty() && !fits(text, len),
        node,
        "has characters that are not printable ASCII",
    );
    Ok(text.into())
}

pub fn inquiry(profile: &mut Profile, node: &Node, findings: &mut Findings) -> Parsed<()> {
    let mut data = node.bytes(260)?;
    let stated = 5 + size(get(&data, 4..=4));
    findings.warn_if(data.len() > stated, node, "is longer than its ADDITIONAL LENGTH says");
    data.resize(data.len().max(stated), 0);
    findings.warn_if(data.len() < 36, node, "has fewer than 36 bytes");
    findings.warn_if(
        data[0] != 0,
        node,
        "does not start with 00, the peripheral device type of a disk",
    );
    let [vendor, product, revision] = INQUIRY_TEXTS.map(|at| text_of(&data, at));
    (profile.vendor, profile.revision) = (vendor, revision);
    profile.products.fill(product);
    profile.inquiry = Some(data);
    Ok(())
}

pub fn products(profile: &mut Profile, node: &Node, findings: &mut Findings) -> Parsed<()> {
    let products =
        node.items().iter().map(|item| text(item, 16, findings)).collect::<Parsed<Vec<_>>>()?;
    match &products[..] {
        [one] => profile.products.fill(one.clone()),
        [_, _, _] => profile.products.clone_from_slice(&products),
        _ => {
            return Err(
                node.remark("must be one string, or a list of three strings (one for each model)")
            );
        }
    }
    Ok(())
}

pub fn serial(profile: &mut Profile, node: &Node, findings: &mut Findings) -> Parsed<()> {
    let serial = text(node, MAX_SERIAL_LEN, findings)?;
    let differs = profile
        .given_vpd_page(0x80)
        .is_some_and(|page| serial_number(&page) != serial.trim_matches(' '));
    findings.warn_if(differs, node, "differs from the serial number in the bytes given for VPD page 80h; initiators will see that page");
    profile.serial = Some(serial);
    Ok(())
}

/// A name of `len` bytes, or its start.
pub fn name(node: &Node, len: usize) -> Parsed<u64> {
    let name = match &node.value {
        TomlValue::Number(number) => Some(*number).filter(|&it| u128::from(it) >> (8 * len) == 0),
        _ => {
            let bytes =
                parse_hex(node.text()?.trim().to_ascii_lowercase().trim_start_matches("naa."));
            bytes.ok().filter(|bytes| bytes.len() == len).map(|bytes| get(&bytes, 0..=len - 1))
        }
    };
    name.ok_or_else(|| {
        node.remark(format_args!(
            "must have {} hexadecimal digits; put a longer name in the bytes of VPD page 83h",
            2 * len
        ))
    })
}

pub fn wwn(profile: &mut Profile, node: &Node, findings: &mut Findings) -> Parsed<()> {
    let wwn = name(node, 8)?;
    findings.warn_if(
        !matches!(wwn >> 60, 2 | 3 | 5),
        node,
        "starts with no NAA type that is valid for an 8-byte name; the first digit should be 2, 3 or 5",
    );
    let differs =
        profile.given_vpd_page(0x83).is_some_and(|page| logical_unit_wwn(&page) != Some(wwn));
    findings.warn_if(
        differs,
        node,
        "differs from the WWN in the bytes given for VPD page 83h; initiators will see that page",
    );
    profile.wwn = Some(wwn);
    Ok(())
}

pub fn extra_designators(
    profile: &mut Profile,
    node: &Node,
    findings: &mut Findings,
) -> Parsed<()> {
    let each = node.items().iter().map(|item| item.bytes(0xff00)).collect::<Parsed<Vec<_>>>()?;
    profile.extra_designators = each.concat();
    if profile.extra_designators.len() > 0xff00 {
        return Err(node.remark("is too long for VPD page 83h"));
    }
    findings.warn_if(
        !each.iter().all(|one| is_complete_list(one)),
        node,
        "has a designator whose length does not match its fourth byte (DESIGNATOR LENGTH)",
    );
    findings.warn_if(
        profile.given_vpd_page(0x83).is_some(),
        node,
        "has no effect, because the profile gives the bytes of VPD page 83h",
    );
    Ok(())
}

pub fn version_descriptors(profile: &mut Profile, node: &Node, _: &mut Findings) -> Parsed<()> {
    if node.items().len() > 8 {
        return Err(node.remark("can have at most eight entries"));
    }
    profile.version_descriptors =
        node.items().iter().map(|item| item.number(0..=0xffff)).collect::<Parsed<_>>()?;
    Ok(())
}
