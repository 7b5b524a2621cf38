//! From a profile's tree to what it says.

mod abilities;
mod claims;
mod consequences;
mod findings;
mod medium;
mod modes;
mod names;
mod pages;

pub use findings::Findings;

use super::definition::{Profile, Unsupported};
use super::document::Node;
use super::text::Parsed;

type Reader = fn(&mut Profile, &Node, &mut Findings) -> Parsed<()>;

/// Each key, in the order in which they count: what given bytes imply comes before what is said outright.
const KEYS: [(&str, Reader); 32] = [
    ("base", |_, _, _| Ok(())),
    ("inquiry", names::inquiry),
    ("vpd", pages::vpd),
    ("log", pages::log),
    ("mode", modes::all),
    ("vendor", |profile, node, findings| {
        names::text(node, 8, findings).map(|it| profile.vendor = it)
    }),
    ("product", names::products),
    ("revision", |profile, node, findings| {
        names::text(node, 4, findings).map(|it| profile.revision = it)
    }),
    ("copyright", |profile, node, findings| {
        names::text(node, 50, findings).map(|it| profile.copyright = it)
    }),
    ("serial", names::serial),
    ("wwn", names::wwn),
    ("name-prefix", |profile, node, _| names::name(node, 5).map(|it| profile.name_prefix = it)),
    ("extra-designators", names::extra_designators),
    ("spc", |profile, node, _| node.one_of(&[4u8, 5]).map(|it| profile.claims_spc5 = it == 5)),
    ("version-descriptors", names::version_descriptors),
    ("quirks", abilities::quirks),
    ("model", medium::model),
    ("block-sizes", medium::block_sizes),
    ("block-size", medium::block_size),
    ("physical-block-size", medium::physical_block_size),
    ("lowest-aligned-lba", medium::lowest_aligned_lba),
    ("blocks", medium::blocks),
    ("capacity", medium::capacity),
    ("highest-protection", |profile, node, _| {
        profile.unsupported -= Unsupported::TYPE_1 | Unsupported::TYPE_2 | Unsupported::TYPE_3;
        medium::protection(node).map(|it| profile.highest_protection = it)
    }),
    ("protection", medium::first_protection),
    ("features", abilities::features),
    ("limits", abilities::limits),
    ("commands", abilities::commands),
    ("reservation-types", abilities::reservation_types),
    ("write-buffer-modes", abilities::write_buffer_modes),
    ("out-of-spares", |profile, node, _| {
        abilities::sense(node).map(|it| profile.out_of_spares = it)
    }),
    ("out-of-space", |profile, node, _| abilities::sense(node).map(|it| profile.out_of_space = it)),
];

/// Changes a profile as a document says. It starts as a copy of `base`, which only a personality lacks.
pub fn apply(
    profile: &mut Profile,
    base: Option<&Profile>,
    document: &Node,
    findings: &mut Findings,
) -> Parsed<()> {
    document.known_entries("key", &KEYS.map(|(key, _)| key))?;
    if let Some((blocks, _)) = document.get("blocks").zip(document.get("capacity")) {
        return Err(blocks.remark("and \"capacity\" both set the drive's size; remove one of them"));
    }
    for (key, read) in KEYS {
        document.get(key).map_or(Ok(()), |node| read(profile, node, findings))?;
        if let ("vpd", Some(base)) = (key, base) {
            claims::adopt(profile, base);
        }
    }
    if !profile.block_lengths.contains(&profile.block_length) {
        profile.block_lengths.push(profile.block_length);
    }
    if let Some(base) = base {
        consequences::draw(profile, base, document, findings);
        claims::reconcile(profile, base, document, findings);
    }
    Ok(())
}
