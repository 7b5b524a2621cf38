//! Reads a profile's `mode` table, which defines the mode pages.

use super::findings::Findings;
use super::pages::parse_page_code;
use crate::profile::definition::Profile;
use crate::profile::document::{TomlNode, TomlValue, unknown_name};
use crate::profile::mode_page::{Changeability, ModePage, ValueRule};
use crate::profile::text::LineResult;
use crate::scsi::mode_names::{ModePageLayout, layouts};
use crate::scsi::wire::mode::{LongBlockDescriptor, ModeHeader10, ModePageHeader};
use crate::scsi::{ModeField, PageCode};

/// The most bytes of mode pages that MODE SENSE (10) can return after its header and a block descriptor.
const MAX_LEN: usize = 0xffff - size_of::<ModeHeader10>() - size_of::<LongBlockDescriptor>();
/// The keys that give a field a [`ValueRule`].
const RULE_KEYS: [&str; 5] = ["one-of", "range", "with", "unless", "tolerates"];

/// The name and the instances of each field of a page. A field that repeats for each phy or descriptor has several
/// instances.
type NamedFields = [(String, Vec<ModeField>)];

/// Each key is the name or the code of a page. The value `false` hides the page, and any other value defines it.
pub fn mode_pages(
    profile: &mut Profile,
    node: &TomlNode,
    findings: &mut Findings,
) -> LineResult<()> {
    let (layouts, pages) = (layouts(), &mut profile.mode_pages);
    for entry in node.entries()? {
        let code = layouts.iter().find(|layout| layout.name == entry.key).map(|layout| layout.code);
        let code = code.or(parse_page_code(&entry.key).filter(|code| {
            code.page < PageCode::ALL_PAGES && code.subpage < PageCode::ALL_SUBPAGES
        }));
        let code = code.ok_or_else(|| {
            unknown_name(
                entry.line,
                "mode page",
                &entry.key,
                layouts.iter().map(|layout| &layout.name),
            )
        })?;
        let layout = layouts.iter().find(|layout| layout.code == code);
        let position = pages.binary_search_by_key(&code.sort_key(), |page| page.code.sort_key());
        if let TomlValue::Flag(false) = entry.value {
            position.into_iter().for_each(|index| pages[index].is_shown = false);
            continue;
        }
        let index = position.unwrap_or_else(|index| {
            pages.insert(index, ModePage::new(code, layout.map_or(0, |layout| layout.page_length)));
            index
        });
        pages[index].is_shown = true;
        read_page(&mut pages[index], layout, entry, findings)?;
        if pages.iter().map(ModePage::size).sum::<usize>() > MAX_LEN {
            return Err(entry.message("makes the mode pages longer than MODE SENSE can return"));
        }
    }
    Ok(())
}

/// Reads the entry of one page, which is `true`, a string of bytes or a table.
fn read_page(
    page: &mut ModePage,
    layout: Option<&ModePageLayout>,
    node: &TomlNode,
    findings: &mut Findings,
) -> LineResult<()> {
    let fields = layout.map_or(&[][..], |layout| &layout.fields);
    match node.get("bytes").or(node.text().ok().and(Some(node))) {
        Some(node) => read_page_bytes(page, node, findings)?,
        None if layout.is_none() => {
            return Err(node.message(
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
    node.get("savable").map_or(Ok(()), |entry| entry.flag().map(|flag| page.set_savable(flag)))?;
    for (name, instances) in fields {
        node.get(name).map_or(Ok(()), |entry| read_field(page, instances, fields, entry))?;
    }
    for (name, instances) in fields {
        let has_invalid_default =
            page.fields_with_invalid_default().any(|invalid| instances.contains(&invalid));
        findings.warn_if(
            has_invalid_default,
            node,
            &format!("has a default for {name} that MODE SELECT could not set"),
        );
    }
    Ok(())
}

fn read_page_bytes(
    page: &mut ModePage,
    node: &TomlNode,
    findings: &mut Findings,
) -> LineResult<()> {
    let (mut bytes, is_subpage) = (node.bytes(MAX_LEN)?, page.code.subpage != 0);
    let Some(header) = ModePageHeader::parse_as(&bytes, is_subpage) else {
        let header_len = page.code.header_len();
        return Err(
            node.message(format_args!("needs at least the {header_len} bytes of its header"))
        );
    };
    findings.warn_if(
        header.code != page.code || header.has_spf != is_subpage,
        node,
        "has a different page code in its header",
    );
    findings.warn_if(bytes.len() > header.page_size, node, "is longer than its header says");
    bytes.resize(bytes.len().max(header.page_size), 0);
    page.set_bytes(bytes);
    Ok(())
}

/// Reads the entry of one field: its default value, or a table with `default`, `changeable` and at most one rule.
fn read_field(
    page: &mut ModePage,
    instances: &[ModeField],
    fields: &NamedFields,
    node: &TomlNode,
) -> LineResult<()> {
    if !instances.iter().all(|field| field.fits(page.size())) {
        return Err(node.message("is beyond the end of this page"));
    } else if node.entries().is_err() {
        return read_defaults(page, instances, node);
    }
    let entries = node
        .known_entries("key of a field", &[&["default", "changeable"], &RULE_KEYS[..]].concat())?;
    node.get("default").map_or(Ok(()), |default| read_defaults(page, instances, default))?;
    let is_rule = |entry: &&TomlNode| RULE_KEYS.contains(&&*entry.key);
    let mut rules = entries.iter().filter(is_rule);
    let (changeable, rule) = (node.get("changeable"), rules.next());
    if let Some(second) = rules.next() {
        return Err(
            second.message("is a second check on this field, but a field can have only one")
        );
    }
    let changeability = match (changeable, rule) {
        (Some(TomlNode { value: TomlValue::Text(word), .. }), _)
            if word.eq_ignore_ascii_case("ignored") =>
        {
            Changeability::Ignored
        }
        (Some(flag), _) => {
            match flag.flag().map_err(|_| flag.message("must be true, false or \"ignored\""))? {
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
            changeability,
            rule.map(|rule| read_rule(rule, field, index, fields)).transpose()?,
        );
    }
    Ok(())
}

/// Reads a field's default: one value for all instances, or a list with a value for each instance. If the list is too
/// short, the remaining instances are zero.
fn read_defaults(page: &mut ModePage, instances: &[ModeField], node: &TomlNode) -> LineResult<()> {
    if node.items().len() > instances.len() {
        return Err(node.message(format_args!(
            "has more values than the {} that the page has room for",
            instances.len()
        )));
    }
    for (index, &field) in instances.iter().enumerate() {
        let item =
            if let TomlValue::List(items) = &node.value { items.get(index) } else { Some(node) };
        page.set_default(field, item.map_or(Ok(0), |item| item.number(0..=field.max_value()))?);
    }
    Ok(())
}

/// Reads the rule for instance `index` of a field. If the rule names another field, it refers to the corresponding
/// instance of that field.
fn read_rule(
    rule: &TomlNode,
    field: ModeField,
    index: usize,
    fields: &NamedFields,
) -> LineResult<ValueRule> {
    let value = |node: &TomlNode| node.number(0..=field.max_value());
    let other_field = |node: &TomlNode| {
        let name = node.text()?.to_lowercase().replace('_', "-");
        match fields.iter().find(|(known, _)| *known == name) {
            Some((_, instances)) => Ok(instances[index % instances.len()]),
            None => Err(unknown_name(
                node.line,
                "field of this page",
                &name,
                fields.iter().map(|(name, _)| name),
            )),
        }
    };
    Ok(match (&*rule.key, rule.items()) {
        ("one-of", items) if items.len() <= 256 => {
            ValueRule::OneOf(items.iter().map(value).collect::<LineResult<_>>()?)
        }
        ("range", [low, high]) if low.text().is_ok() => {
            ValueRule::AtLeastField(other_field(low)?, value(high)?)
        }
        ("range", [low, high]) => ValueRule::Within(value(low)?..=value(high)?),
        ("with", [name]) => ValueRule::With(other_field(name)?),
        ("unless", [name]) => ValueRule::Unless(other_field(name)?),
        ("tolerates", [item]) => ValueRule::Tolerates(value(item)?),
        _ => return Err(rule.message("has the wrong number of values")),
    })
}
