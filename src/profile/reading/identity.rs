//! Reads the keys that identify a drive, such as its INQUIRY data, serial number and WWN. Most functions are named
//! after their key.

use super::findings::Findings;
use crate::profile::definition::Profile;
use crate::profile::document::{TomlNode, TomlValue};
use crate::profile::text::LineResult;
use crate::scsi::field::{fits_ascii_field, get, parse_hex};
use crate::scsi::responses::{MAX_SERIAL_LEN, is_complete_list, logical_unit_wwn, serial_number};
use crate::scsi::wire::inquiry::StandardInquiry;
use crate::scsi::wire::{ascii_text, read_padded, vpd};

/// This leaves room in VPD page 83h for the drive's own designators.
const MAX_EXTRA_DESIGNATORS_LEN: usize = 0xff00;

/// Reads the text for an ASCII field of `len` bytes.
pub fn text(node: &TomlNode, len: usize, findings: &mut Findings) -> LineResult<String> {
    let text = node.text()?;
    if text.len() > len {
        return Err(
            node.message(format_args!("has {} bytes, but its field holds only {len}", text.len()))
        );
    }
    findings.warn_if(text.trim().is_empty(), node, "is blank");
    findings.warn_if(
        !text.is_empty() && !fits_ascii_field(text, len),
        node,
        "has characters that are not printable ASCII",
    );
    Ok(text.into())
}

pub fn inquiry(profile: &mut Profile, node: &TomlNode, findings: &mut Findings) -> LineResult<()> {
    let mut data = node.bytes(StandardInquiry::MAX_LEN)?;
    let inquiry: StandardInquiry = read_padded(&data);
    let stated_len = inquiry.stated_len();
    findings.warn_if(data.len() > stated_len, node, "is longer than its ADDITIONAL LENGTH says");
    data.resize(data.len().max(stated_len), 0);
    findings.warn_if(data.len() < StandardInquiry::MIN_LEN, node, "has fewer than 36 bytes");
    findings.warn_if(
        inquiry.peripheral != 0,
        node,
        "does not start with 00, the peripheral device type of a disk",
    );
    profile.vendor = ascii_text(&inquiry.vendor);
    profile.products.fill(ascii_text(&inquiry.product));
    profile.revision = ascii_text(&inquiry.revision);
    profile.inquiry = Some(data);
    Ok(())
}

pub fn products(profile: &mut Profile, node: &TomlNode, findings: &mut Findings) -> LineResult<()> {
    let products =
        node.items().iter().map(|item| text(item, 16, findings)).collect::<LineResult<Vec<_>>>()?;
    match &products[..] {
        [product] => profile.products.fill(product.clone()),
        [_, _, _] => profile.products.clone_from_slice(&products),
        _ => {
            return Err(
                node.message("must be one string, or a list of three strings (one for each model)")
            );
        }
    }
    Ok(())
}

pub fn serial(profile: &mut Profile, node: &TomlNode, findings: &mut Findings) -> LineResult<()> {
    let serial = text(node, MAX_SERIAL_LEN, findings)?;
    let differs = profile
        .given_vpd_page(vpd::UNIT_SERIAL_NUMBER)
        .is_some_and(|page| serial_number(&page) != serial.trim_matches(' '));
    findings.warn_if(differs, node, "differs from the serial number in the bytes given for VPD page 80h; initiators will see that page");
    profile.serial = Some(serial);
    Ok(())
}

/// Reads a WWN or a WWN prefix of `len` bytes. The value is a number, or hexadecimal text that may start with `naa.`.
pub fn hex_number(node: &TomlNode, len: usize) -> LineResult<u64> {
    let value = match &node.value {
        TomlValue::Number(number) => {
            Some(*number).filter(|&number| u128::from(number) >> (8 * len) == 0)
        }
        _ => {
            let bytes =
                parse_hex(node.text()?.trim().to_ascii_lowercase().trim_start_matches("naa."));
            bytes.ok().filter(|bytes| bytes.len() == len).map(|bytes| get(&bytes, 0..=len - 1))
        }
    };
    value.ok_or_else(|| {
        node.message(format_args!(
            "must have {} hexadecimal digits; put a longer name in the bytes of VPD page 83h",
            2 * len
        ))
    })
}

pub fn wwn(profile: &mut Profile, node: &TomlNode, findings: &mut Findings) -> LineResult<()> {
    let wwn = hex_number(node, 8)?;
    findings.warn_if(
        !matches!(wwn >> 60, 2 | 3 | 5),
        node,
        "starts with no NAA type that is valid for an 8-byte name; the first digit should be 2, 3 or 5",
    );
    let differs = profile
        .given_vpd_page(vpd::DEVICE_IDENTIFICATION)
        .is_some_and(|page| logical_unit_wwn(&page) != Some(wwn));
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
    node: &TomlNode,
    findings: &mut Findings,
) -> LineResult<()> {
    let lists = node
        .items()
        .iter()
        .map(|item| item.bytes(MAX_EXTRA_DESIGNATORS_LEN))
        .collect::<LineResult<Vec<_>>>()?;
    profile.extra_designators = lists.concat();
    if profile.extra_designators.len() > MAX_EXTRA_DESIGNATORS_LEN {
        return Err(node.message("is too long for VPD page 83h"));
    }
    findings.warn_if(
        !lists.iter().all(|list| is_complete_list(list)),
        node,
        "has a designator whose length does not match its fourth byte (DESIGNATOR LENGTH)",
    );
    findings.warn_if(
        profile.given_vpd_page(vpd::DEVICE_IDENTIFICATION).is_some(),
        node,
        "has no effect, because the profile gives the bytes of VPD page 83h",
    );
    Ok(())
}

pub fn version_descriptors(
    profile: &mut Profile,
    node: &TomlNode,
    _: &mut Findings,
) -> LineResult<()> {
    if node.items().len() > 8 {
        return Err(node.message("can have at most eight entries"));
    }
    profile.version_descriptors =
        node.items().iter().map(|item| item.number(0..=0xffff)).collect::<LineResult<_>>()?;
    Ok(())
}
