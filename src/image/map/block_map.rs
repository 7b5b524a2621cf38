//! The block map in memory, which gives the source of each block.
//!
//! The map has one *entry* for each range of blocks that fills a cluster. Most entries have one source for all their
//! slices, and are read without a lock. An entry with several sources has one *layer* for each source. For example,
//! a write after a snapshot puts its slices in a new cluster, and the other slices stay in the snapshot's cluster. A
//! slice has the same offset in every cluster.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::Mutex;

use crate::image::bitsets::{ClusterMask, mask};
use crate::image::format::block_format::Format;
use crate::image::format::layout::{FIRST_CLUSTER, PATTERNED, UNMAPPED, ZEROED};
use crate::scsi::Extent;
use crate::scsi::field::{low32, to_usize};
use crate::scsi::protection::PiTuple;

/// A tag bit on a source: another root uses the cluster too, so the cluster must not be written. A value that may
/// have this bit is called a *tagged source*.
const SHARED: u32 = 1 << 31;
/// The value of an entry whose sources are in a [`LayeredEntry`].
const LAYERED: u32 = PATTERNED + 1;
/// Memory for entries is allocated in chunks of this many, when the first entry of a chunk changes.
const ENTRIES_PER_CHUNK: usize = 1 << 12;

pub struct BlockMap {
    pub format: Format,
    pub records_per_cluster: u64,
    /// The data of each block whose source is [`PATTERNED`].
    pub pattern: Vec<u8>,
    /// If not 0, a patterned block whose LBA is a multiple of this number starts with its LBA.
    pub stamp_every: u8,
    /// The number of entries.
    len: usize,
    /// `format.all_slices()`, cached because computing it takes a division.
    all_slices: ClusterMask,
    chunks: Vec<OnceLock<Box<MapChunk>>>,
}

struct MapChunk {
    /// For each entry, a tagged source or [`LAYERED`].
    entries: [AtomicU32; ENTRIES_PER_CHUNK],
    /// The layers of the [`LAYERED`] entries, by the index of the entry.
    layered: Mutex<HashMap<usize, LayeredEntry>>,
}

/// Some slices of an entry, and their source: a cluster number, `UNMAPPED`, `ZEROED` or `PATTERNED`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MapLayer {
    pub source: u32,
    pub slices: ClusterMask,
}

/// A slice that has moved to another cluster, and whose log record is not confirmed yet.
#[derive(Clone, Copy, Debug)]
pub struct TentativeMove {
    pub slice: u32,
    /// The checksum of the slice's bytes.
    pub checksum: u32,
    /// The source that the slice had before the move.
    pub fallback: u32,
    /// The log position of the move's record.
    pub position: u64,
}

#[derive(Default)]
struct LayeredEntry {
    /// The sources in these layers are tagged: they may have the [`SHARED`] bit.
    layers: Vec<MapLayer>,
    tentative: Vec<TentativeMove>,
}

/// The part of an extent that lies in one entry.
#[derive(Clone, Copy, Debug)]
pub struct EntrySpan {
    pub extent: Extent,
    /// The index of the entry.
    pub index: usize,
    /// The number of the span's first record within the entry.
    pub first: u64,
}

/// Consecutive blocks of one entry that have the same source, and are either all tentative or all not.
#[derive(Clone, Copy, Debug)]
pub struct BlockRun {
    pub span: EntrySpan,
    pub source: u32,
    /// The source is a cluster that no other root uses.
    pub is_owned: bool,
    /// The slices have moved to the source, and no flush has confirmed that move yet.
    pub is_tentative: bool,
}

impl EntrySpan {
    /// The slices that the span touches.
    pub fn slices(self, format: Format) -> Range<u32> {
        let per_slice = format.records_per_slice();
        low32(self.first / per_slice)..low32((self.first + self.extent.blocks).div_ceil(per_slice))
    }

    /// The byte range in a cluster from the start of the span's first record to the end of its last record.
    pub fn bytes(self, format: Format) -> Range<usize> {
        let last = format.record_offset(self.first + self.extent.blocks - 1);
        format.record_offset(self.first)..last + format.record_len()
    }

    /// The span of `records` in the same entry.
    pub fn with_records(self, records: Range<u64>) -> Self {
        let base = self.extent.lba - self.first;
        let extent = Extent::between(base + records.start, base + records.end);
        Self { extent, index: self.index, first: records.start }
    }

    pub fn records(self) -> Range<u64> {
        self.first..self.first + self.extent.blocks
    }
}

impl BlockRun {
    #[inline]
    fn new(span: EntrySpan, tagged_source: u32, is_tentative: bool) -> Self {
        Self {
            span,
            source: tagged_source & !SHARED,
            is_owned: is_owned(tagged_source),
            is_tentative,
        }
    }
}

fn is_owned(tagged_source: u32) -> bool {
    (FIRST_CLUSTER..SHARED).contains(&tagged_source)
}

impl BlockMap {
    /// A map in which all blocks hold `pattern`, or are deallocated if `pattern` is empty.
    pub fn erased(format: Format, pattern: &[u8], capacity: u64) -> Self {
        let len = format.clusters_in(capacity);
        Self {
            format,
            records_per_cluster: format.records_per_cluster(),
            pattern: pattern.into(),
            stamp_every: 0,
            len,
            all_slices: format.all_slices(),
            chunks: std::iter::repeat_with(OnceLock::new)
                .take(len.div_ceil(ENTRIES_PER_CHUNK))
                .collect(),
        }
    }

    pub fn with_stamp_every(self, stamp_every: u8) -> Self {
        Self { stamp_every, ..self }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The source of blocks that have not changed since the medium was erased.
    pub fn erased_source(&self) -> u32 {
        if self.pattern.is_empty() { UNMAPPED } else { PATTERNED }
    }

    /// A layer that gives `source` to all slices of an entry.
    pub fn whole_layer(&self, source: u32) -> MapLayer {
        MapLayer { source, slices: self.all_slices }
    }

    /// The bytes that replace the start of the pattern in block `lba`, if that block is stamped.
    pub fn stamp(&self, lba: u64) -> Option<[u8; 4]> {
        (lba.checked_rem(self.stamp_every.into()) == Some(0)).then(|| low32(lba).to_be_bytes())
    }

    /// Generates the record of a block whose source is not a cluster.
    pub fn fill_unstored_record(&self, source: u32, lba: u64, record: &mut [u8]) {
        let (data, tuple) = record.split_at_mut(self.format.block_len());
        data.fill(0);
        tuple.fill(0xff);
        if source == PATTERNED {
            data[..self.pattern.len()].copy_from_slice(&self.pattern);
            if let Some(stamp) = self.stamp(lba) {
                data[..stamp.len()].copy_from_slice(&stamp);
            }
        } else if source == ZEROED && self.format.is_protected() {
            tuple.copy_from_slice(&PiTuple::generate(self.format.protection, lba, 0).to_bytes());
        }
    }

    /// Splits an extent at the boundaries between entries.
    #[inline]
    pub fn spans(&self, mut rest: Extent) -> impl Iterator<Item = EntrySpan> {
        let per_entry = self.records_per_cluster;
        // A division would be a noticeable part of the cost of a small read.
        let (mut index, mut first) = match per_entry.is_power_of_two() {
            true => (to_usize(rest.lba >> per_entry.trailing_zeros()), rest.lba & (per_entry - 1)),
            false => (to_usize(rest.lba / per_entry), rest.lba % per_entry),
        };
        std::iter::from_fn(move || {
            let extent = Extent::new(rest.lba, rest.blocks.min(per_entry - first));
            let span = (extent.blocks > 0).then_some(EntrySpan { extent, index, first })?;
            (rest, index, first) =
                (Extent::new(extent.end(), rest.blocks - extent.blocks), index + 1, 0);
            Some(span)
        })
    }

    /// Whether the map has entries for all of `extent`.
    pub fn covers(&self, extent: Extent) -> bool {
        extent.end() <= self.len as u64 * self.records_per_cluster
    }

    /// The tagged source of entry `index`, or `LAYERED`.
    #[inline]
    fn load(&self, index: usize) -> u32 {
        match self.chunks[index / ENTRIES_PER_CHUNK].get() {
            Some(chunk) => chunk.entries[index % ENTRIES_PER_CHUNK].load(Ordering::Acquire),
            None => self.erased_source(),
        }
    }

    fn store(&self, index: usize, tagged_source: u32) {
        if self.load(index) != tagged_source {
            self.chunk(index).entries[index % ENTRIES_PER_CHUNK]
                .store(tagged_source, Ordering::Release);
        }
    }

    fn chunk(&self, index: usize) -> &MapChunk {
        self.chunks[index / ENTRIES_PER_CHUNK].get_or_init(|| {
            let entries = std::array::from_fn(|_| self.erased_source().into());
            Box::new(MapChunk { entries, layered: Mutex::default() })
        })
    }

    /// Calls `inspect` with the layers of an entry, if the entry has layers. The layers are locked during the call.
    fn with_layers<T>(&self, index: usize, inspect: impl FnOnce(Option<&LayeredEntry>) -> T) -> T {
        let layered =
            self.chunks[index / ENTRIES_PER_CHUNK].get().map(|chunk| chunk.layered.lock());
        inspect(layered.as_ref().and_then(|layered| layered.get(&index)))
    }

    /// The ranges of entries whose chunks are allocated. No other entry has changed since the medium was erased.
    pub fn populated_ranges(&self) -> impl Iterator<Item = Range<usize>> {
        let populated = self.chunks.iter().enumerate().filter(|(_, chunk)| chunk.get().is_some());
        populated.map(|(chunk_index, _)| {
            chunk_index * ENTRIES_PER_CHUNK..self.len.min((chunk_index + 1) * ENTRIES_PER_CHUNK)
        })
    }

    /// Skips chunks that are certainly unmapped. Returns the first entry from `index` on that might be mapped.
    pub fn skip_unmapped(&self, mut index: usize) -> usize {
        while index < self.len
            && self.pattern.is_empty()
            && self.chunks[index / ENTRIES_PER_CHUNK].get().is_none()
        {
            index = (index / ENTRIES_PER_CHUNK + 1) * ENTRIES_PER_CHUNK;
        }
        index
    }

    /// The cluster of an entry, if the whole entry may be written in place.
    #[inline]
    pub fn owned_cluster(&self, index: usize) -> Option<u32> {
        Some(self.load(index)).filter(|&tagged_source| is_owned(tagged_source))
    }

    /// Whether the entry has no layers, and has this source.
    pub fn has_only_source(&self, index: usize, source: u32) -> bool {
        self.load(index) & !SHARED == source
    }

    /// The cluster of a layered entry that no other root uses, if there is one. More slices can move into that
    /// cluster.
    pub fn owned_layer_cluster(&self, index: usize) -> Option<u32> {
        self.with_layers(index, |entry| {
            entry?.layers.iter().map(|layer| layer.source).find(|&source| is_owned(source))
        })
    }

    /// Splits a span into runs. The lookup is lazy, so a run reflects changes that were made after the previous run.
    #[inline]
    pub fn runs(&self, mut rest: EntrySpan) -> impl Iterator<Item = BlockRun> {
        std::iter::from_fn(move || {
            let run = (rest.extent.blocks > 0).then(|| self.first_run(rest))?;
            rest = rest.with_records(run.span.records().end..rest.records().end);
            Some(run)
        })
    }

    #[inline]
    pub fn first_run(&self, span: EntrySpan) -> BlockRun {
        match self.load(span.index) {
            LAYERED => self.first_layered_run(span),
            tagged_source => BlockRun::new(span, tagged_source, false),
        }
    }

    fn first_layered_run(&self, span: EntrySpan) -> BlockRun {
        let slice = span.slices(self.format).start;
        self.with_layers(span.index, |layers| {
            // Another thread may have merged the layers before this thread got the lock.
            let Some((layer, is_tentative)) = layers.and_then(|entry| entry.layer_at(slice)) else {
                return BlockRun::new(span, self.load(span.index), false);
            };
            let end = slice + (layer.slices >> slice).trailing_ones();
            let end = (u64::from(end) * self.format.records_per_slice()).min(span.records().end);
            BlockRun::new(span.with_records(span.first..end), layer.source, is_tentative)
        })
    }

    /// Calls `visit` with each layer of an entry. `visit` must not look up any layers, because their lock is held.
    pub fn for_each_layer(&self, index: usize, mut visit: impl FnMut(MapLayer)) {
        let mut visit =
            |layer: MapLayer| visit(MapLayer { source: layer.source & !SHARED, ..layer });
        match self.load(index) {
            LAYERED => self.with_layers(index, |layers| match layers {
                Some(LayeredEntry { layers, .. }) => layers.iter().copied().for_each(visit),
                None => visit(self.whole_layer(self.load(index))),
            }),
            tagged_source => visit(self.whole_layer(tagged_source)),
        }
    }

    pub fn source_of(&self, index: usize, slice: u32) -> u32 {
        let mut source = UNMAPPED;
        self.for_each_layer(index, |layer| {
            source = if layer.slices >> slice & 1 != 0 { layer.source } else { source }
        });
        source
    }

    pub fn has_source(&self, index: usize, source: u32) -> bool {
        let mut found = false;
        self.for_each_layer(index, |layer| found |= layer.source == source);
        found
    }

    /// Calls `visit` with each layer whose source is a cluster, and with the index of the layer's entry.
    pub fn for_each_stored_layer(&self, mut visit: impl FnMut(usize, MapLayer)) {
        for indexes in self.populated_ranges() {
            let entries = &self.chunk(indexes.start).entries;
            for (index, entry) in indexes.zip(entries) {
                match entry.load(Ordering::Acquire) {
                    ..LAYERED => {}
                    LAYERED => self.for_each_layer(index, |layer| {
                        if layer.source >= FIRST_CLUSTER {
                            visit(index, layer);
                        }
                    }),
                    tagged_source => visit(index, self.whole_layer(tagged_source & !SHARED)),
                }
            }
        }
    }

    /// Gives the slices of `new` its source. Calls `displaced` with each old source and the slices that it loses.
    pub fn assign(&self, index: usize, new: MapLayer, mut displaced: impl FnMut(MapLayer)) {
        let old = self.load(index);
        if old != LAYERED && new.slices == self.all_slices {
            displaced(self.whole_layer(old & !SHARED));
            return self.store(index, new.source);
        }
        self.modify_layers(index, |layers| layers.assign(new, displaced));
    }

    /// Applies the `Move` record at log `position`: moves one slice for each of `checksums` to `cluster`, starting
    /// with slice `first`. A slice that is already tentative in that cluster only gets its new checksum.
    pub fn assign_tentatively(
        &self,
        index: usize,
        (cluster, first): (u32, u32),
        checksums: &[u32],
        position: u64,
        mut displaced: impl FnMut(MapLayer),
    ) {
        self.modify_layers(index, |layers| {
            for (slice, &checksum) in (first..).zip(checksums) {
                let Some((MapLayer { source, .. }, _)) = layers.layer_at(slice) else { continue };
                if source != cluster {
                    layers.assign(MapLayer { source: cluster, slices: 1 << slice }, &mut displaced);
                    let fallback = source & !SHARED;
                    layers.tentative.push(TentativeMove { slice, checksum, fallback, position });
                } else if let Some(earlier_move) =
                    layers.tentative.iter_mut().find(|moved| moved.slice == slice)
                {
                    earlier_move.checksum = checksum;
                }
            }
        });
    }

    pub fn tentative_moves(&self, index: usize) -> Vec<TentativeMove> {
        self.with_layers(index, |layers| {
            layers.map(|entry| entry.tentative.clone()).unwrap_or_default()
        })
    }

    /// Whether `checksum` is right for a slice. Only a tentative slice has a known checksum, so other slices accept
    /// any.
    pub fn accepts_checksum(&self, index: usize, slice: u32, checksum: u32) -> bool {
        self.with_layers(index, |layers| {
            let mut tentative = layers.into_iter().flat_map(|layers| &layers.tentative);
            tentative.all(|moved| moved.slice != slice || moved.checksum == checksum)
        })
    }

    /// Makes the entry's moves permanent if they were logged before `position`.
    pub fn confirm(&self, index: usize, position: u64) {
        if self.load(index) == LAYERED {
            self.modify_layers(index, |layers| {
                layers.tentative.retain(|moved| moved.position >= position)
            });
        }
    }

    /// Calls `change` with the layers of an entry. If one layer and no tentative move remain, the entry goes back to
    /// the form that needs no lock.
    fn modify_layers(&self, index: usize, change: impl FnOnce(&mut LayeredEntry)) {
        let mut layered = self.chunk(index).layered.lock();
        let one_layer = || LayeredEntry {
            layers: vec![self.whole_layer(self.load(index))],
            tentative: Vec::new(),
        };
        let layers = layered.entry(index).or_insert_with(one_layer);
        change(layers);
        if let ([only], []) = (&layers.layers[..], &layers.tentative[..]) {
            self.store(index, only.source);
            layered.remove(&index);
        } else {
            self.store(index, LAYERED);
        }
    }

    /// Replaces the source `from` with `to` in one entry. No other root may use the cluster `from`.
    pub fn relocate(&mut self, index: usize, from: u32, to: u32) {
        self.modify_layers(index, |LayeredEntry { layers, .. }| {
            layers
                .iter_mut()
                .filter(|layer| layer.source == from)
                .for_each(|layer| layer.source = to);
        });
    }

    /// Recomputes the [`SHARED`] bit of every source.
    pub fn mark_shared(&mut self, is_shared: impl Fn(u32) -> bool) {
        let chunks = self.chunks.iter_mut().filter_map(OnceLock::get_mut);
        let sources = chunks.flat_map(|chunk| {
            let layers = chunk.layered.get_mut().values_mut().flat_map(|entry| &mut entry.layers);
            chunk
                .entries
                .iter_mut()
                .map(AtomicU32::get_mut)
                .chain(layers.map(|layer| &mut layer.source))
        });
        for tagged_source in sources {
            let source = *tagged_source & !SHARED;
            if source >= FIRST_CLUSTER {
                *tagged_source = if is_shared(source) { source | SHARED } else { source };
            }
        }
    }
}

impl LayeredEntry {
    /// The slices that have the same source and the same tentative status as `slice`, and that status.
    fn layer_at(&self, slice: u32) -> Option<(MapLayer, bool)> {
        let layer = self.layers.iter().find(|layer| layer.slices >> slice & 1 != 0)?;
        let tentative =
            self.tentative.iter().fold(0, |all, moved| all | mask(moved.slice..moved.slice + 1));
        let is_tentative = tentative >> slice & 1 != 0;
        let same_status = if is_tentative { tentative } else { !tentative };
        Some((MapLayer { slices: layer.slices & same_status, ..*layer }, is_tentative))
    }

    fn assign(&mut self, new: MapLayer, mut displaced: impl FnMut(MapLayer)) {
        self.tentative.retain(|moved| new.slices >> moved.slice & 1 == 0);
        for layer in self.layers.iter_mut().filter(|layer| layer.slices & new.slices != 0) {
            displaced(MapLayer {
                source: layer.source & !SHARED,
                slices: layer.slices & new.slices,
            });
            layer.slices &= !new.slices;
        }
        match self.layers.iter_mut().find(|layer| layer.source & !SHARED == new.source) {
            Some(layer) => layer.slices |= new.slices,
            None => self.layers.push(new),
        }
        self.layers.retain(|layer| layer.slices != 0);
    }
}
