//! Reads the keys that set a drive's capacity and format. Most functions are named after their key.

use super::findings::Findings;
use crate::image::Format;
use crate::image::layout::MAX_CAPACITY;
use crate::profile::capacity::Capacity;
use crate::profile::definition::{Profile, Unsupported};
use crate::profile::document::{TomlNode, TomlValue};
use crate::profile::personality::{MIN_CAPACITY, Model};
use crate::profile::text::LineResult;
use crate::scsi::protection::ProtectionType;
use crate::scsi::wire::capacity::ReadCapacity16;
use crate::units;

pub fn model(profile: &mut Profile, node: &TomlNode, _: &mut Findings) -> LineResult<()> {
    profile.model = match node.value.to_string().trim_matches('"') {
        "100" => Model::Gb100,
        "200" => Model::Gb200,
        "400" => Model::Gb400,
        _ => return Err(node.message("must be 100, 200 or 400")),
    };
    Ok(())
}

pub fn block_sizes(profile: &mut Profile, node: &TomlNode, _: &mut Findings) -> LineResult<()> {
    profile.block_lengths = node
        .items()
        .iter()
        .map(|item| item.one_of(&Format::BLOCK_LENGTHS))
        .collect::<LineResult<_>>()?;
    profile.block_lengths.sort_unstable();
    profile.block_lengths.dedup();
    Ok(())
}

pub fn block_size(profile: &mut Profile, node: &TomlNode, _: &mut Findings) -> LineResult<()> {
    node.one_of(&Format::BLOCK_LENGTHS).map(|length| profile.block_length = length)
}

pub fn physical_block_size(
    profile: &mut Profile,
    node: &TomlNode,
    findings: &mut Findings,
) -> LineResult<()> {
    const MAX_EXPONENT: u32 = ReadCapacity16::PHYSICAL_EXPONENT as u32;
    let length: u32 = node.number(512..=4224 << MAX_EXPONENT)?;
    let is_multiple = |&logical: &u16| {
        length.is_multiple_of(logical.into()) && (length / u32::from(logical)).is_power_of_two()
    };
    if !Format::BLOCK_LENGTHS.iter().any(is_multiple)
        || length.ilog2() > profile.block_length.ilog2() + MAX_EXPONENT
    {
        return Err(node.message(
            "must be the block size times a power of two, and that factor can be at most 32768",
        ));
    }
    findings.warn_if(
        length < profile.block_length.into(),
        node,
        "is smaller than a logical block, so the logical block size is used",
    );
    profile.physical_block_length = length;
    Ok(())
}

pub fn lowest_aligned_lba(
    profile: &mut Profile,
    node: &TomlNode,
    findings: &mut Findings,
) -> LineResult<()> {
    profile.lowest_aligned_lba = node.number(0..=ReadCapacity16::LOWEST_ALIGNED_LBA.into())?;
    let per_physical = (profile.physical_block_length >> profile.block_length.ilog2()).max(1);
    findings.warn_if(
        u32::from(profile.lowest_aligned_lba) >= per_physical,
        node,
        "is beyond the first physical block",
    );
    Ok(())
}

fn set_capacity(profile: &mut Profile, node: &TomlNode, bytes: u64) -> LineResult<()> {
    if !(MIN_CAPACITY..=MAX_CAPACITY).contains(&bytes)
        || Capacity::new(bytes, profile.quirks).image_bytes() > MAX_CAPACITY
    {
        return Err(node.message(format_args!(
            "gives a capacity of {bytes} bytes, but the capacity must be from 1 MiB to 64 TiB"
        )));
    }
    profile.capacity = Some(bytes);
    Ok(())
}

pub fn blocks(profile: &mut Profile, node: &TomlNode, _: &mut Findings) -> LineResult<()> {
    let blocks: u64 = node.number(0..=u64::MAX)?;
    set_capacity(
        profile,
        node,
        blocks
            .saturating_mul(Capacity::new(0, profile.quirks).bytes_per_block(profile.block_length)),
    )
}

pub fn capacity(profile: &mut Profile, node: &TomlNode, _: &mut Findings) -> LineResult<()> {
    let bytes = match &node.value {
        TomlValue::Text(text) => units::parse_size(text)
            .map_err(|cause| node.message(format_args!("is invalid: {cause}")))?,
        _ => node.number(0..=u64::MAX)?,
    };
    set_capacity(profile, node, bytes)
}

pub fn protection_type(node: &TomlNode) -> LineResult<ProtectionType> {
    use ProtectionType::*;
    Ok([Type0, Type1, Type2, Type3][node.number::<usize>(0..=3)?])
}

/// Reads the `protection` key, the protection type of a new drive. The drive then also supports that type.
pub fn initial_protection(
    profile: &mut Profile,
    node: &TomlNode,
    _: &mut Findings,
) -> LineResult<()> {
    profile.protection = protection_type(node)?;
    profile.unsupported -= Unsupported::of_type(profile.protection);
    if profile.protection as u8 > profile.highest_protection as u8 {
        profile.highest_protection = profile.protection;
    }
    Ok(())
}
