//! Reads the keys of a profile's document, and applies them to a [`Profile`].

mod advertised;
mod features;
mod findings;
mod identity;
mod implied;
mod medium;
mod modes;
mod pages;

pub use findings::Findings;

use super::definition::{Profile, Unsupported};
use super::document::TomlNode;
use super::text::LineResult;

/// Applies one top-level key to the profile.
type KeyReader = fn(&mut Profile, &TomlNode, &mut Findings) -> LineResult<()>;

/// The top-level keys, in the order in which they are applied. The keys that give raw bytes come first, so that an
/// explicit key overrides what those bytes imply.
const KEYS: [(&str, KeyReader); 32] = [
    ("base", |_, _, _| Ok(())),
    ("inquiry", identity::inquiry),
    ("vpd", pages::vpd_pages),
    ("log", pages::log_pages),
    ("mode", modes::mode_pages),
    ("vendor", |profile, node, findings| {
        identity::text(node, 8, findings).map(|text| profile.vendor = text)
    }),
    ("product", identity::products),
    ("revision", |profile, node, findings| {
        identity::text(node, 4, findings).map(|text| profile.revision = text)
    }),
    ("copyright", |profile, node, findings| {
        identity::text(node, 50, findings).map(|text| profile.copyright = text)
    }),
    ("serial", identity::serial),
    ("wwn", identity::wwn),
    ("name-prefix", |profile, node, _| {
        identity::hex_number(node, 5).map(|prefix| profile.name_prefix = prefix)
    }),
    ("extra-designators", identity::extra_designators),
    ("spc", |profile, node, _| {
        node.one_of(&[4u8, 5]).map(|version| profile.claims_spc5 = version == 5)
    }),
    ("version-descriptors", identity::version_descriptors),
    ("quirks", features::quirks),
    ("model", medium::model),
    ("block-sizes", medium::block_sizes),
    ("block-size", medium::block_size),
    ("physical-block-size", medium::physical_block_size),
    ("lowest-aligned-lba", medium::lowest_aligned_lba),
    ("blocks", medium::blocks),
    ("capacity", medium::capacity),
    ("highest-protection", |profile, node, _| {
        profile.unsupported -= Unsupported::TYPE_1 | Unsupported::TYPE_2 | Unsupported::TYPE_3;
        medium::protection_type(node).map(|highest| profile.highest_protection = highest)
    }),
    ("protection", medium::initial_protection),
    ("features", features::features),
    ("limits", features::limits),
    ("commands", features::commands),
    ("reservation-types", features::reservation_types),
    ("write-buffer-modes", features::write_buffer_modes),
    ("out-of-spares", |profile, node, _| {
        features::sense(node).map(|sense| profile.out_of_spares = sense)
    }),
    ("out-of-space", |profile, node, _| {
        features::sense(node).map(|sense| profile.out_of_space = sense)
    }),
];

/// Applies a document to `profile`, which starts as a copy of `base`. Only a personality's own profile has no base.
pub fn apply(
    profile: &mut Profile,
    base: Option<&Profile>,
    document: &TomlNode,
    findings: &mut Findings,
) -> LineResult<()> {
    document.known_entries("key", &KEYS.map(|(key, _)| key))?;
    if let Some((blocks, _)) = document.get("blocks").zip(document.get("capacity")) {
        return Err(
            blocks.message("and \"capacity\" both set the drive's size; remove one of them")
        );
    }
    for (key, read) in KEYS {
        document.get(key).map_or(Ok(()), |node| read(profile, node, findings))?;
        if let ("vpd", Some(base)) = (key, base) {
            advertised::adopt_features(profile, base);
        }
    }
    if !profile.block_lengths.contains(&profile.block_length) {
        profile.block_lengths.push(profile.block_length);
    }
    if let Some(base) = base {
        implied::apply(profile, base, document, findings);
        advertised::reconcile(profile, base, document, findings);
    }
    Ok(())
}
