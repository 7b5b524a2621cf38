//! *Roots*, which each describe the whole drive at one point in time, and the encoding of the leaves of their
//! tables.

use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::block_format::Format;
use super::layout::{CLUSTER, PAGE, UNMAPPED, damage_error, is_valid_source};
use super::piece::{MetadataKind, Piece, PieceReader, ReadAhead};
use super::table::{KeyedLeaf, Table, TreeNode};
use crate::image::bitsets::nonzero_runs;
use crate::image::map::block_map::{BlockMap, MapLayer};
use crate::scsi::field::{low32, to_usize};

/// The number of block map entries in a leaf of a tree, and in a leaf of a version 1 list.
pub const ENTRIES_PER_LEAF: usize = 128;
const ENTRIES_PER_LIST_LEAF: usize = 1 << 16;

/// A version 1 list has the flash model's leaf 0 in its first piece, and this many leaves in each later piece.
const FLASH_PAGES_PER_LIST_LEAF: u32 = 64;
/// Runs of zeros are left out of the flash model's leaves in units of this many bytes.
const ZERO_SCAN_STEP: usize = 32;

/// The start of a layer in a leaf of the block map (docs/image-format.md, "Finding a block").
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct LayerHeader {
    /// [`LayerHeader::HAS_BITMAP`], and the entry's number within the leaf in the other seven bits.
    flag_and_entry: u8,
    source: U32,
}

impl LayerHeader {
    /// A [`SliceBitmap`] follows the header. Without this flag, the layer covers all slices of its entry.
    const HAS_BITMAP: u8 = 0x80;
}

/// One bit for each slice that a layer covers. The lowest bit is slice 0.
type SliceBitmap = U64;

/// An entry of a version 1 block map (docs/image-format.md, "Version 1"). A leaf is an array of these entries.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Version1MapEntry {
    source: U32,
}

impl Version1MapEntry {
    /// If a leaf ends in the middle of an entry, the missing bytes are zeros.
    fn zero_extended(bytes: &[u8]) -> Self {
        let mut entry = Self::new_zeroed();
        entry.as_mut_bytes().iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
        entry
    }
}

pub const VERSION_1_MAP_ENTRY_LEN: usize = size_of::<Version1MapEntry>();

/// The header of a range of bytes in a stored leaf of the flash model (docs/image-format.md, "The flash model"). The
/// bytes of the range follow the header.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct FlashRangeHeader {
    offset: U32,
    len: U32,
}

/// A root as its JSON stores it. [`BlockMap`] documents `pattern` and `stamp_every`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Root {
    pub format: Format,
    #[serde(with = "hex")]
    pub pattern: Vec<u8>,
    #[serde(default)]
    pub stamp_every: u8,
    /// The block map, which says where each block is stored.
    pub map: Table,
    /// The drive's saved state, as a blob that the image does not interpret.
    pub state: Table,
    /// The flash model, which tracks the wear of the emulated flash. User data does not depend on it.
    pub flash: Table,
}

impl Root {
    pub fn empty(format: Format) -> Self {
        let (pattern, map, state, flash) = Default::default();
        Self { format, pattern, stamp_every: 0, map, state, flash }
    }

    pub fn read(reader: PieceReader, piece: Piece, capacity: u64) -> io::Result<Self> {
        let root: Self = reader.json(piece, MetadataKind::Root)?;
        if root.is_valid_for(capacity) {
            Ok(root)
        } else {
            Err(damage_error("a root does not match the drive's size or format"))
        }
    }

    pub fn is_valid_for(&self, capacity: u64) -> bool {
        self.format.is_valid()
            && self.pattern.len() <= self.format.block_len()
            && self.version_1_capacity_range().is_none_or(|range| range.contains(&capacity))
    }

    /// If the block map is a version 1 list, the range of capacities for which the list has the right length.
    pub fn version_1_capacity_range(&self) -> Option<Range<u64>> {
        let Table::List(leaves) = &self.map else { return None };
        let block_len = u64::from(self.format.block_length);
        let per_leaf = ENTRIES_PER_LIST_LEAF as u64 * self.format.records_per_cluster() * block_len;
        let with_one_more_block = |leaves: usize| leaves as u64 * per_leaf + block_len;
        Some(with_one_more_block(leaves.len().saturating_sub(1))..with_one_more_block(leaves.len()))
    }

    pub fn tables(&self) -> [(&Table, MetadataKind); 3] {
        [
            (&self.map, MetadataKind::BlockMap),
            (&self.state, MetadataKind::State),
            (&self.flash, MetadataKind::Flash),
        ]
    }

    /// Whether any of the root's tables is still a version 1 list.
    pub fn has_version_1_tables(&self) -> bool {
        self.tables().iter().any(|(table, _)| table.is_list())
    }

    /// The block map before any leaf has been applied. An entry that no leaf mentions is unmapped in a version 1
    /// list. In a tree, such an entry is as the last erase left it.
    pub fn initial_map(&self, capacity: u64) -> BlockMap {
        let map = BlockMap::erased(self.format, &self.pattern, capacity)
            .with_stamp_every(self.stamp_every);
        if self.map.is_list() && !self.pattern.is_empty() {
            (0..map.len()).for_each(|index| map.assign(index, map.whole_layer(UNMAPPED), |_| ()));
        }
        map
    }

    pub fn read_map(&self, reader: PieceReader, capacity: u64) -> io::Result<BlockMap> {
        let map = self.initial_map(capacity);
        for leaf in reader.leaves(&self.map, MetadataKind::BlockMap)? {
            self.read_layers(reader, leaf, capacity, |index, layer| {
                map.assign(index, layer, |_| ())
            })?;
        }
        Ok(map)
    }

    /// Reads and validates one leaf of the block map. Calls `visit` with each layer and the index of its entry.
    pub fn read_layers(
        &self,
        reader: PieceReader,
        leaf: TreeNode,
        capacity: u64,
        mut visit: impl FnMut(usize, MapLayer),
    ) -> io::Result<()> {
        let (len, all_slices) = (self.format.clusters_in(capacity), self.format.all_slices());
        for (index, layer) in
            self.parse_layers(leaf, &reader.read(leaf.piece, MetadataKind::BlockMap)?)?
        {
            let is_valid = index < len && layer.slices != 0 && layer.slices & !all_slices == 0;
            if !is_valid || !is_valid_source(layer.source, reader.end) {
                return Err(damage_error("a block map points outside the file"));
            }
            visit(index, layer);
        }
        Ok(())
    }

    /// The block map entries that `node` covers.
    pub fn entries_of(&self, node: TreeNode) -> Range<usize> {
        let entries_per_leaf =
            if self.map.is_list() { ENTRIES_PER_LIST_LEAF } else { ENTRIES_PER_LEAF };
        node.keys().start as usize * entries_per_leaf..node.keys().end as usize * entries_per_leaf
    }

    /// Decodes one leaf of the block map into layers and the indexes of their entries, without validating the
    /// values.
    pub fn parse_layers(
        &self,
        leaf: TreeNode,
        mut bytes: &[u8],
    ) -> io::Result<Vec<(usize, MapLayer)>> {
        let (first, all_slices) = (self.entries_of(leaf).start, self.format.all_slices());
        if self.map.is_list() {
            let entries =
                bytes.chunks(VERSION_1_MAP_ENTRY_LEN).map(Version1MapEntry::zero_extended);
            let layers =
                entries.map(|entry| MapLayer { source: entry.source.get(), slices: all_slices });
            return Ok((first..).zip(layers).collect());
        }
        let incomplete = || damage_error("a block map is incomplete");
        let mut layers = Vec::new();
        while !bytes.is_empty() {
            let header: LayerHeader = read_front(&mut bytes).ok_or_else(incomplete)?;
            let slices = match header.flag_and_entry & LayerHeader::HAS_BITMAP {
                0 => all_slices,
                _ => read_front::<SliceBitmap>(&mut bytes).ok_or_else(incomplete)?.get(),
            };
            let index = first + usize::from(header.flag_and_entry & !LayerHeader::HAS_BITMAP);
            layers.push((index, MapLayer { source: header.source.get(), slices }));
        }
        Ok(layers)
    }

    /// Decodes one piece of the flash table. A version 1 piece holds several leaves of the flash model.
    pub fn parse_flash(&self, leaf: TreeNode, bytes: Vec<u8>) -> io::Result<Vec<KeyedLeaf>> {
        if !self.flash.is_list() {
            // Leaf 0 is JSON, and may be longer than a page. Each other leaf is one page of a table.
            return Ok(vec![(
                leaf.key,
                decode_flash_leaf(&bytes, if leaf.key == 0 { CLUSTER } else { PAGE })?,
            )]);
        }
        let Some(pieces_before) = leaf.key.checked_sub(1) else { return Ok(vec![(0, bytes)]) };
        let keys = 1 + pieces_before * FLASH_PAGES_PER_LIST_LEAF..;
        Ok(keys.zip(bytes.chunks(4096).map(Vec::from)).collect())
    }

    pub fn read_flash<'a>(
        &'a self,
        reader: PieceReader<'a>,
    ) -> impl Iterator<Item = io::Result<KeyedLeaf>> + 'a {
        let mut read_ahead = ReadAhead::new(reader);
        let mut read = move |leaf: TreeNode| {
            self.parse_flash(leaf, read_ahead.read(leaf.piece, MetadataKind::Flash)?)
        };
        items_or_error(reader.leaves(&self.flash, MetadataKind::Flash))
            .flat_map(move |leaf| items_or_error(leaf.and_then(&mut read)))
    }
}

/// Reads a `T` from the start of `bytes`, and advances `bytes` past it. Returns `None` if `bytes` is too short.
fn read_front<T: FromBytes>(bytes: &mut &[u8]) -> Option<T> {
    T::read_from_bytes(bytes.split_off(..size_of::<T>())?).ok()
}

/// Yields each item of a successful `result`, or else the one error.
fn items_or_error<T>(result: io::Result<Vec<T>>) -> impl Iterator<Item = io::Result<T>> {
    let (items, error) =
        result.map_or_else(|error| (Vec::new(), Some(error)), |items| (items, None));
    items.into_iter().map(Ok).chain(error.map(Err))
}

/// Encodes the leaf of `map` that has this `key`.
pub fn encode_map_leaf(map: &BlockMap, key: u32) -> KeyedLeaf {
    let (first, mut bytes) = (key as usize * ENTRIES_PER_LEAF, Vec::new());
    let all_slices = map.format.all_slices();
    for (slot, index) in (0..).zip(first..map.len().min(first + ENTRIES_PER_LEAF)) {
        map.for_each_layer(index, |layer| {
            if layer.source != map.erased_source() {
                let has_bitmap = layer.slices != all_slices;
                let flag = if has_bitmap { LayerHeader::HAS_BITMAP } else { 0 };
                let header =
                    LayerHeader { flag_and_entry: flag | slot, source: layer.source.into() };
                bytes.extend(header.as_bytes());
                if has_bitmap {
                    bytes.extend(SliceBitmap::new(layer.slices).as_bytes());
                }
            }
        });
    }
    (key, bytes)
}

/// Encodes every leaf of `map` that may be non-empty.
pub fn encode_map_leaves(map: &BlockMap) -> impl Iterator<Item = KeyedLeaf> {
    let starts = map.populated_ranges().flat_map(|entries| entries.step_by(ENTRIES_PER_LEAF));
    starts.map(|start| encode_map_leaf(map, low32((start / ENTRIES_PER_LEAF) as u64)))
}

/// Encodes a leaf of the flash model as the ranges that are not zeros, each after a [`FlashRangeHeader`].
pub fn encode_flash_leaf((key, bytes): KeyedLeaf) -> KeyedLeaf {
    let mut stored = Vec::new();
    for run in nonzero_runs(&bytes, ZERO_SCAN_STEP) {
        let [offset, len] = [run.start, run.len()].map(|value| low32(value as u64).into());
        stored.extend(FlashRangeHeader { offset, len }.as_bytes());
        stored.extend(&bytes[run]);
    }
    (key, stored)
}

/// Reverses [`encode_flash_leaf`], except that trailing zeros stay off. Each range must start below `limit`.
fn decode_flash_leaf(mut stored: &[u8], limit: u64) -> io::Result<Vec<u8>> {
    let malformed = || damage_error("the flash model has a malformed leaf");
    let mut bytes = Vec::new();
    while !stored.is_empty() {
        let header: FlashRangeHeader = read_front(&mut stored).ok_or_else(malformed)?;
        let (offset, len) = (header.offset.get() as usize, header.len.get() as usize);
        let range = stored.split_off(..len).ok_or_else(malformed)?;
        if !(bytes.len()..to_usize(limit)).contains(&offset) {
            return Err(malformed());
        }
        bytes.resize(offset, 0);
        bytes.extend(range);
    }
    Ok(bytes)
}
