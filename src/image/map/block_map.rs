//! The map from blocks to the file, as it is kept in memory.
//!
//! It has an entry for each cluster's worth of blocks. Most entries have one source for all their
//! slices, and are read without a lock. After a snapshot an entry has *layers*: the slices that have
//! been written lie in a new cluster, at the same places, and the rest stay where they were.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::Mutex;

use crate::image::bitsets::{Mask, mask};
use crate::image::format::block_format::Format;
use crate::image::format::layout::{FIRST_CLUSTER, PATTERNED, UNMAPPED, ZEROED};
use crate::scsi::Extent;
use crate::scsi::field::{low32, size};
use crate::scsi::protection::Tuple;

/// Marks a cluster that another root holds too, so that it must not be written.
const SHARED: u32 = 1 << 31;
/// Stands in an entry whose sources are in its layers.
const LAYERED: u32 = PATTERNED + 1;
/// Entries take memory this many at a time, once one of them changes.
const CHUNK: usize = 1 << 12;

pub struct Map {
    pub format: Format,
    pub records_per_cluster: u64,
    /// The block that [`PATTERNED`] stands for.
    pub pattern: Vec<u8>,
    /// Unless zero, every so many blocks of the pattern start with their address.
    pub stamp_every: u8,
    len: usize,
    /// Those of the format, which take a division to find.
    all_slices: Mask,
    chunks: Vec<OnceLock<Box<Chunk>>>,
}

struct Chunk {
    entries: [AtomicU32; CHUNK],
    /// The layers of the entries that say [`LAYERED`].
    layered: Mutex<HashMap<usize, Layers>>,
}

/// Some slices of an entry, and where they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layer {
    pub source: u32,
    pub slices: Mask,
}

/// A slice that has moved to a cluster and may not be on disk there yet.
#[derive(Clone, Copy, Debug)]
pub struct Tentative {
    pub slice: u32,
    /// The checksum of its bytes.
    pub check: u32,
    /// Where it was before.
    pub fallback: u32,
    /// Where the log tells of the move.
    pub position: u64,
}

#[derive(Default)]
struct Layers {
    /// Their sources keep the [`SHARED`] mark.
    layers: Vec<Layer>,
    tentative: Vec<Tentative>,
}

/// The part of an extent that lies in one entry.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub extent: Extent,
    /// The entry.
    pub index: usize,
    /// The first record's number within it.
    pub first: u64,
}

/// Blocks of one entry that are all kept alike.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub span: Span,
    pub source: u32,
    /// They lie in a cluster that no other root holds.
    pub is_owned: bool,
    pub is_tentative: bool,
}

impl Span {
    /// The slices that it touches.
    pub fn slices(self, format: Format) -> Range<u32> {
        let per_slice = format.records_per_slice();
        low32(self.first / per_slice)..low32((self.first + self.extent.blocks).div_ceil(per_slice))
    }

    /// The bytes of a cluster from the start of its first record to the end of its last.
    pub fn bytes(self, format: Format) -> Range<usize> {
        let last = format.record_at(self.first + self.extent.blocks - 1);
        format.record_at(self.first)..last + format.record_len()
    }

    /// Other records of the same entry.
    pub fn with(self, records: Range<u64>) -> Self {
        let base = self.extent.lba - self.first;
        let extent = Extent::between(base + records.start, base + records.end);
        Self { extent, index: self.index, first: records.start }
    }

    pub fn records(self) -> Range<u64> {
        self.first..self.first + self.extent.blocks
    }
}

impl Run {
    #[inline]
    fn new(span: Span, marked: u32, is_tentative: bool) -> Self {
        Self { span, source: marked & !SHARED, is_owned: is_owned(marked), is_tentative }
    }
}

fn is_owned(marked: u32) -> bool {
    (FIRST_CLUSTER..SHARED).contains(&marked)
}

impl Map {
    /// A map of blocks that all hold `pattern` or, if that is empty, are deallocated.
    pub fn erased(format: Format, pattern: &[u8], capacity: u64) -> Self {
        let len = format.clusters_in(capacity);
        Self {
            format,
            records_per_cluster: format.records_per_cluster(),
            pattern: pattern.into(),
            stamp_every: 0,
            len,
            all_slices: format.all_slices(),
            chunks: std::iter::repeat_with(OnceLock::new).take(len.div_ceil(CHUNK)).collect(),
        }
    }

    pub fn stamped(self, stamp_every: u8) -> Self {
        Self { stamp_every, ..self }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The source of blocks that have not changed since the medium was erased.
    pub fn erased_source(&self) -> u32 {
        if self.pattern.is_empty() { UNMAPPED } else { PATTERNED }
    }

    /// All of an entry, in `source`.
    pub fn whole(&self, source: u32) -> Layer {
        Layer { source, slices: self.all_slices }
    }

    /// The bytes that replace the first of the pattern in a block.
    pub fn stamp(&self, lba: u64) -> Option<[u8; 4]> {
        (lba.checked_rem(self.stamp_every.into()) == Some(0)).then(|| low32(lba).to_be_bytes())
    }

    /// Fills in the record of a block that takes no file space.
    pub fn blank(&self, source: u32, lba: u64, record: &mut [u8]) {
        let (data, tuple) = record.split_at_mut(self.format.block_len());
        data.fill(0);
        tuple.fill(0xff);
        if source == PATTERNED {
            data[..self.pattern.len()].copy_from_slice(&self.pattern);
            if let Some(stamp) = self.stamp(lba) {
                data[..stamp.len()].copy_from_slice(&stamp);
            }
        } else if source == ZEROED && self.format.is_protected() {
            tuple.copy_from_slice(&Tuple::generate(self.format.protection, lba, 0).to_bytes());
        }
    }

    #[inline]
    pub fn spans(&self, mut rest: Extent) -> impl Iterator<Item = Span> {
        let step = self.records_per_cluster;
        // A division takes as long as many a whole function here.
        let (mut index, mut first) = match step.is_power_of_two() {
            true => (size(rest.lba >> step.trailing_zeros()), rest.lba & (step - 1)),
            false => (size(rest.lba / step), rest.lba % step),
        };
        std::iter::from_fn(move || {
            let extent = Extent::new(rest.lba, rest.blocks.min(step - first));
            let span = (extent.blocks > 0).then_some(Span { extent, index, first })?;
            (rest, index, first) =
                (Extent::new(extent.end(), rest.blocks - extent.blocks), index + 1, 0);
            Some(span)
        })
    }

    /// Whether the map has entries for all of `extent`.
    pub fn covers(&self, extent: Extent) -> bool {
        extent.end() <= self.len as u64 * self.records_per_cluster
    }

    #[inline]
    fn load(&self, index: usize) -> u32 {
        match self.chunks[index / CHUNK].get() {
            Some(chunk) => chunk.entries[index % CHUNK].load(Ordering::Acquire),
            None => self.erased_source(),
        }
    }

    fn store(&self, index: usize, marked: u32) {
        if self.load(index) != marked {
            self.chunk(index).entries[index % CHUNK].store(marked, Ordering::Release);
        }
    }

    fn chunk(&self, index: usize) -> &Chunk {
        self.chunks[index / CHUNK].get_or_init(|| {
            let entries = std::array::from_fn(|_| self.erased_source().into());
            Box::new(Chunk { entries, layered: Mutex::default() })
        })
    }

    /// Shows `look` the layers of an entry, if it has any. They do not change meanwhile.
    fn with_layers<T>(&self, index: usize, look: impl FnOnce(Option<&Layers>) -> T) -> T {
        let layered = self.chunks[index / CHUNK].get().map(|chunk| chunk.layered.lock());
        look(layered.as_ref().and_then(|layered| layered.get(&index)))
    }

    /// The stretches of entries that may have changed since the medium was erased.
    pub fn touched(&self) -> impl Iterator<Item = Range<usize>> {
        let touched = self.chunks.iter().enumerate().filter(|(_, chunk)| chunk.get().is_some());
        touched.map(|(at, _)| at * CHUNK..self.len.min((at + 1) * CHUNK))
    }

    /// The first entry from `index` on that may not be unmapped.
    pub fn skip_unmapped(&self, mut index: usize) -> usize {
        while index < self.len
            && self.pattern.is_empty()
            && self.chunks[index / CHUNK].get().is_none()
        {
            index = (index / CHUNK + 1) * CHUNK;
        }
        index
    }

    /// The cluster of an entry, if all of it may be written in place.
    #[inline]
    pub fn owned(&self, index: usize) -> Option<u32> {
        Some(self.load(index)).filter(|&marked| is_owned(marked))
    }

    /// Whether all of an entry has this source.
    pub fn is_all(&self, index: usize, source: u32) -> bool {
        self.load(index) & !SHARED == source
    }

    /// A cluster that the slices of a layered entry may move to.
    pub fn owned_layer(&self, index: usize) -> Option<u32> {
        self.with_layers(index, |it| it?.layers.iter().map(|it| it.source).find(|&it| is_owned(it)))
    }

    /// The runs of a span. Each is looked up as it is asked for.
    #[inline]
    pub fn runs(&self, mut rest: Span) -> impl Iterator<Item = Run> {
        std::iter::from_fn(move || {
            let run = (rest.extent.blocks > 0).then(|| self.first_run(rest))?;
            rest = rest.with(run.span.records().end..rest.records().end);
            Some(run)
        })
    }

    #[inline]
    pub fn first_run(&self, span: Span) -> Run {
        match self.load(span.index) {
            LAYERED => self.first_layered_run(span),
            marked => Run::new(span, marked, false),
        }
    }

    fn first_layered_run(&self, span: Span) -> Run {
        let slice = span.slices(self.format).start;
        self.with_layers(span.index, |layers| {
            // The layers may have merged meanwhile.
            let Some((layer, is_tentative)) = layers.and_then(|it| it.at(slice)) else {
                return Run::new(span, self.load(span.index), false);
            };
            let end = slice + (layer.slices >> slice).trailing_ones();
            let end = (u64::from(end) * self.format.records_per_slice()).min(span.records().end);
            Run::new(span.with(span.first..end), layer.source, is_tentative)
        })
    }

    /// Shows `visit` the layers of an entry. It must not use the map's layers.
    pub fn visit(&self, index: usize, mut visit: impl FnMut(Layer)) {
        let mut visit = |layer: Layer| visit(Layer { source: layer.source & !SHARED, ..layer });
        match self.load(index) {
            LAYERED => self.with_layers(index, |layers| match layers {
                Some(Layers { layers, .. }) => layers.iter().copied().for_each(visit),
                None => visit(self.whole(self.load(index))),
            }),
            marked => visit(self.whole(marked)),
        }
    }

    pub fn source_of(&self, index: usize, slice: u32) -> u32 {
        let mut source = UNMAPPED;
        self.visit(index, |it| {
            source = if it.slices >> slice & 1 != 0 { it.source } else { source }
        });
        source
    }

    pub fn has_source(&self, index: usize, source: u32) -> bool {
        let mut found = false;
        self.visit(index, |layer| found |= layer.source == source);
        found
    }

    /// Shows `visit` every layer that lies in a cluster, with its entry's index.
    pub fn visit_clusters(&self, mut visit: impl FnMut(usize, Layer)) {
        for indexes in self.touched() {
            let entries = &self.chunk(indexes.start).entries;
            for (index, entry) in indexes.zip(entries) {
                match entry.load(Ordering::Acquire) {
                    ..LAYERED => {}
                    LAYERED => self.visit(index, |layer| {
                        if layer.source >= FIRST_CLUSTER {
                            visit(index, layer);
                        }
                    }),
                    marked => visit(index, self.whole(marked & !SHARED)),
                }
            }
        }
    }

    /// Gives some slices a new source, and shows `displaced` where they were.
    pub fn assign(&self, index: usize, new: Layer, mut displaced: impl FnMut(Layer)) {
        let old = self.load(index);
        if old != LAYERED && new.slices == self.all_slices {
            displaced(self.whole(old & !SHARED));
            return self.store(index, new.source);
        }
        self.change(index, |layers| layers.assign(new, displaced));
    }

    /// Moves slices to `cluster` from `first` on, one for each of `checks`, as the log does at
    /// `position`. Those that are on their way there already only get their new checks.
    pub fn assign_tentatively(
        &self,
        index: usize,
        (cluster, first): (u32, u32),
        checks: &[u32],
        position: u64,
        mut displaced: impl FnMut(Layer),
    ) {
        self.change(index, |layers| {
            for (slice, &check) in (first..).zip(checks) {
                let Some((Layer { source, .. }, _)) = layers.at(slice) else { continue };
                if source != cluster {
                    layers.assign(Layer { source: cluster, slices: 1 << slice }, &mut displaced);
                    let fallback = source & !SHARED;
                    layers.tentative.push(Tentative { slice, check, fallback, position });
                } else if let Some(known) = layers.tentative.iter_mut().find(|it| it.slice == slice)
                {
                    known.check = check;
                }
            }
        });
    }

    pub fn tentative(&self, index: usize) -> Vec<Tentative> {
        self.with_layers(index, |layers| layers.map(|it| it.tentative.clone()).unwrap_or_default())
    }

    /// Whether a slice may hold bytes with this checksum.
    pub fn allows(&self, index: usize, slice: u32, check: u32) -> bool {
        self.with_layers(index, |layers| {
            let mut tentative = layers.into_iter().flat_map(|layers| &layers.tentative);
            tentative.all(|it| it.slice != slice || it.check == check)
        })
    }

    /// Hears that the moves before `position` of the log are on disk.
    pub fn confirm(&self, index: usize, position: u64) {
        if self.load(index) == LAYERED {
            self.change(index, |layers| layers.tentative.retain(|it| it.position >= position));
        }
    }

    /// Changes an entry through its layers, which it keeps only if it needs them.
    fn change(&self, index: usize, change: impl FnOnce(&mut Layers)) {
        let mut layered = self.chunk(index).layered.lock();
        let single =
            || Layers { layers: vec![self.whole(self.load(index))], tentative: Vec::new() };
        let layers = layered.entry(index).or_insert_with(single);
        change(layers);
        if let ([only], []) = (&layers.layers[..], &layers.tentative[..]) {
            self.store(index, only.source);
            layered.remove(&index);
        } else {
            self.store(index, LAYERED);
        }
    }

    /// Makes an entry find in cluster `to` what it has in `from`, which it owns.
    pub fn relocate(&mut self, index: usize, from: u32, to: u32) {
        self.change(index, |Layers { layers, .. }| {
            layers
                .iter_mut()
                .filter(|layer| layer.source == from)
                .for_each(|layer| layer.source = to);
        });
    }

    pub fn mark_shared(&mut self, is_shared: impl Fn(u32) -> bool) {
        let chunks = self.chunks.iter_mut().filter_map(OnceLock::get_mut);
        let sources = chunks.flat_map(|chunk| {
            let layers = chunk.layered.get_mut().values_mut().flat_map(|it| &mut it.layers);
            chunk
                .entries
                .iter_mut()
                .map(AtomicU32::get_mut)
                .chain(layers.map(|layer| &mut layer.source))
        });
        for marked in sources {
            let source = *marked & !SHARED;
            if source >= FIRST_CLUSTER {
                *marked = if is_shared(source) { source | SHARED } else { source };
            }
        }
    }
}

impl Layers {
    /// The slices that are kept just as `slice` is, and whether they are tentative.
    fn at(&self, slice: u32) -> Option<(Layer, bool)> {
        let layer = self.layers.iter().find(|layer| layer.slices >> slice & 1 != 0)?;
        let tentative = self.tentative.iter().fold(0, |all, it| all | mask(it.slice..it.slice + 1));
        let is_tentative = tentative >> slice & 1 != 0;
        let alike = if is_tentative { tentative } else { !tentative };
        Some((Layer { slices: layer.slices & alike, ..*layer }, is_tentative))
    }

    fn assign(&mut self, new: Layer, mut displaced: impl FnMut(Layer)) {
        self.tentative.retain(|it| new.slices >> it.slice & 1 == 0);
        for layer in self.layers.iter_mut().filter(|layer| layer.slices & new.slices != 0) {
            displaced(Layer { source: layer.source & !SHARED, slices: layer.slices & new.slices });
            layer.slices &= !new.slices;
        }
        match self.layers.iter_mut().find(|layer| layer.source & !SHARED == new.source) {
            Some(layer) => layer.slices |= new.slices,
            None => self.layers.push(new),
        }
        self.layers.retain(|layer| layer.slices != 0);
    }
}
