//! The table of mode pages.

use super::findings::Findings;
use super::pages::page_code;
use crate::profile::definition::Profile;
use crate::profile::document::{Node, TomlValue, unknown};
use crate::profile::mode_page::{Changeability, ModePage, PS, SPF, ValueRule};
use crate::profile::text::Parsed;
use crate::scsi::ModeField;
use crate::scsi::field::{get, size};
use crate::scsi::mode_names::{ModePageLayout, layouts};

/// What MODE SENSE (10) has room for, after its header and a block descriptor.
const MAX_LEN: usize = 0xffff - 24;
const RULES: [&str; 6] = ["changeable", "one-of", "range", "with", "unless", "tolerates"];

type Fields = [(String, Vec<ModeField>)];

pub fn all(profile: &mut Profile, node: &Node, findings: &mut Findings) -> Parsed<()> {
    let (layouts, pages) = (layouts(), &mut profile.mode_pages);
    for entry in node.entries()? {
        let code = layouts.iter().find(|layout| layout.name == entry.key).map(|layout| layout.code);
        let code =
            code.or(page_code(&entry.key).filter(|code| code.page < 0x3f && code.subpage < 0xff));
        let code = code.ok_or_else(|| {
            unknown(entry.line, "mode page", &entry.key, layouts.iter().map(|it| &it.name))
        })?;
        let layout = layouts.iter().find(|layout| layout.code == code);
        let place = pages.binary_search_by_key(&code.order(), |page| page.code.order());
        if let TomlValue::Flag(false) = entry.value {
            place.into_iter().for_each(|at| pages[at].is_shown = false);
            continue;
        }
        let at = place.unwrap_or_else(|at| {
            pages.insert(at, ModePage::new(code, layout.map_or(0, |layout| layout.page_length)));
            at
        });
        pages[at].is_shown = true;
        page(&mut pages[at], layout, entry, findings)?;
        if pages.iter().map(ModePage::size).sum::<usize>() > MAX_LEN {
            return Err(entry.remark("makes the mode pages longer than MODE SENSE can return"));
        }
    }
    Ok(())
}

fn page(
    page: &mut ModePage,
    layout: Option<&ModePageLayout>,
    node: &Node,
    findings: &mut Findings,
) -> Parsed<()> {
    let fields = layout.map_or(&[][..], |layout| &layout.fields);
    match node.get("bytes").or(node.text().ok().and(Some(node))) {
        Some(node) => bytes(page, node, findings)?,
        None if layout.is_none() => {
            return Err(node.remark(
                "is a page whose fields sassd does not know, so it needs its bytes in hex",
            ));
        }
        None => {}
    }
    if !matches!(node.value, TomlValue::Flag(true) | TomlValue::Text(_)) {
        let known: Vec<&str> =
            fields.iter().map(|(name, _)| &**name).chain(["bytes", "mask", "savable"]).collect();
        node.known_entries("field of this page", &known)?;
    }
    node.get("mask")
        .map_or(Ok(()), |mask| mask.bytes(page.size()).map(|mask| page.set_mask(mask)))?;
    node.get("savable").map_or(Ok(()), |it| it.flag().map(|flag| page.set_savable(flag)))?;
    for (name, instances) in fields {
        node.get(name).map_or(Ok(()), |entry| field(page, instances, fields, entry))?;
    }
    for (name, instances) in fields {
        let is_odd = page.fields_with_invalid_default().any(|odd| instances.contains(&odd));
        findings.warn_if(
            is_odd,
            node,
            &format!("has a default for {name} that MODE SELECT could not set"),
        );
    }
    Ok(())
}

fn bytes(page: &mut ModePage, node: &Node, findings: &mut Findings) -> Parsed<()> {
    let (mut bytes, header_len) = (node.bytes(MAX_LEN)?, page.code.header_len());
    if bytes.len() < header_len {
        return Err(
            node.remark(format_args!("needs at least the {header_len} bytes of its header"))
        );
    }
    let code = [page.code.page | if header_len == 4 { SPF } else { 0 }, page.code.subpage];
    findings.warn_if(
        [bytes[0] & !PS, bytes[1]][..header_len / 2] != code[..header_len / 2],
        node,
        "has a different page code in its header",
    );
    let stated = header_len + size(get(&bytes, header_len / 2..=header_len - 1));
    findings.warn_if(bytes.len() > stated, node, "is longer than its header says");
    bytes.resize(bytes.len().max(stated), 0);
    page.set_bytes(bytes);
    Ok(())
}

fn field(page: &mut ModePage, instances: &[ModeField], fields: &Fields, node: &Node) -> Parsed<()> {
    if !instances.iter().all(|field| field.fits(page.size())) {
        return Err(node.remark("is beyond the end of this page"));
    } else if node.entries().is_err() {
        return defaults(page, instances, node);
    }
    let entries = node.known_entries("key of a field", &[&["default"], &RULES[..]].concat())?;
    node.get("default").map_or(Ok(()), |default| defaults(page, instances, default))?;
    let is_check = |entry: &&Node| RULES[1..].contains(&&*entry.key);
    let mut checks = entries.iter().filter(is_check);
    let (changeable, rule) = (node.get("changeable"), checks.next());
    if let Some(second) = checks.next() {
        return Err(second.remark("is a second check on this field, but a field can have only one"));
    }
    let change = match (changeable, rule) {
        (Some(Node { value: TomlValue::Text(word), .. }), _)
            if word.eq_ignore_ascii_case("ignored") =>
        {
            Changeability::Ignored
        }
        (Some(flag), _) => {
            match flag.flag().map_err(|_| flag.remark("must be true, false or \"ignored\""))? {
                true => Changeability::Changeable,
                false => Changeability::Fixed,
            }
        }
        (None, Some(rule)) if rule.key == "tolerates" => Changeability::Fixed,
        (None, Some(_)) => Changeability::Changeable,
        (None, None) => return Ok(()),
    };
    for (index, &field) in instances.iter().enumerate() {
        page.set_changeability(
            field,
            change,
            rule.map(|rule| check(rule, field, index, fields)).transpose()?,
        );
    }
    Ok(())
}

/// One value for all the instances, or a list with one for each. Those that it leaves out are zero.
fn defaults(page: &mut ModePage, instances: &[ModeField], node: &Node) -> Parsed<()> {
    if node.items().len() > instances.len() {
        return Err(node.remark(format_args!(
            "has more values than the {} that the page has room for",
            instances.len()
        )));
    }
    for (index, &field) in instances.iter().enumerate() {
        let item =
            if let TomlValue::List(items) = &node.value { items.get(index) } else { Some(node) };
        page.set_default(field, item.map_or(Ok(0), |item| item.number(0..=field.highest()))?);
    }
    Ok(())
}

fn check(rule: &Node, field: ModeField, index: usize, fields: &Fields) -> Parsed<ValueRule> {
    let value = |node: &Node| node.number(0..=field.highest());
    let other = |node: &Node| {
        let name = node.text()?.to_lowercase().replace('_', "-");
        match fields.iter().find(|(known, _)| *known == name) {
            Some((_, instances)) => Ok(instances[index % instances.len()]),
            None => Err(unknown(
                node.line,
                "field of this page",
                &name,
                fields.iter().map(|(name, _)| name),
            )),
        }
    };
    Ok(match (&*rule.key, rule.items()) {
        ("one-of", items) if items.len() <= 256 => {
            ValueRule::OneOf(items.iter().map(value).collect::<Parsed<_>>()?)
        }
        ("range", [low, high]) if low.text().is_ok() => {
            ValueRule::AtLeastField(other(low)?, value(high)?)
        }
        ("range", [low, high]) => ValueRule::Within(value(low)?..=value(high)?),
        ("with", [name]) => ValueRule::With(other(name)?),
        ("unless", [name]) => ValueRule::Unless(other(name)?),
        ("tolerates", [item]) => ValueRule::Tolerates(value(item)?),
        _ => return Err(rule.remark("has the wrong number of values")),
    })
}
