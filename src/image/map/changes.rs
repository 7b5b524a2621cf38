//! The changes to the block map since the last commit, and which of them are confirmed. [`crate::image::durability`]
//! explains tentative and confirmed changes.

use std::collections::{BTreeSet, VecDeque};
use std::io;

use super::block_map::{BlockMap, MapLayer};
use crate::image::bitsets::{PageSet, mask};
use crate::image::file::image_file::ImageFile;
use crate::image::format::layout::{self, FIRST_CLUSTER, cluster_offset};
use crate::image::format::map_log::{LogRecord, MapLog};
use crate::image::format::root::ENTRIES_PER_LEAF;
use crate::scsi::field::low32;

#[derive(Default)]
pub struct MapChanges {
    pub log: MapLog,
    /// The keys of the block map leaves that the next commit must store.
    pub dirty_leaves: BTreeSet<u32>,
    /// The log position and the entry of each unconfirmed move, in the order of the log.
    tentative: VecDeque<(u64, usize)>,
    /// Pages that the map no longer uses, but would use again if a crash lost the unconfirmed records.
    pub displaced: PageSet,
    /// The log in the file must not be confirmed, because it may have a gap or refer to data that never reached the
    /// disk. The next flush commits instead.
    pub needs_commit: bool,
}

impl MapChanges {
    /// Gives slices a new source, without making them tentative.
    pub fn assign(&mut self, map: &BlockMap, index: usize, layer: MapLayer) {
        map.assign(index, layer, self.begin_entry_change(map, index));
    }

    /// Applies the record at log `position` to `map`. With `is_tentative`, a move into a cluster is tentative.
    pub fn apply(&mut self, map: &BlockMap, record: &LogRecord, position: u64, is_tentative: bool) {
        match *record {
            LogRecord::Fill { ref entries, source } => {
                entries.clone().for_each(|index| self.assign(map, index, map.whole_layer(source)));
            }
            LogRecord::Move { index, ref slices, source, ref checksums }
                if is_tentative && !checksums.is_empty() =>
            {
                let displaced = self.begin_entry_change(map, index);
                map.assign_tentatively(
                    index,
                    (source, slices.start),
                    checksums,
                    position,
                    displaced,
                );
                self.tentative.push_back((position, index));
            }
            LogRecord::Move { index, ref slices, source, .. } => {
                self.assign(map, index, MapLayer { source, slices: mask(slices.clone()) });
            }
            LogRecord::Link(_) => {}
        }
    }

    /// Makes the next commit store the leaf that holds entry `index`.
    pub fn mark_dirty(&mut self, index: usize) {
        self.dirty_leaves.insert(low32((index / ENTRIES_PER_LEAF) as u64));
    }

    /// Marks an entry as dirty, and returns a callback that records the layers that the entry loses.
    pub fn begin_entry_change(
        &mut self,
        map: &BlockMap,
        index: usize,
    ) -> impl FnMut(MapLayer) + use<'_> {
        self.mark_dirty(index);
        let (format, displaced) = (map.format, &mut self.displaced);
        move |layer| {
            if layer.source >= FIRST_CLUSTER {
                displaced.insert(layer.source, format.pages_of(layer.slices));
            }
        }
    }

    /// Whether a slice that moved before `position` is still tentative.
    pub fn awaits_confirmation(&self, position: u64) -> bool {
        self.tentative.front().is_some_and(|&(moved, _)| moved < position)
    }

    /// Updates the map after the log has been confirmed up to `position`.
    pub fn confirm(&mut self, map: &BlockMap, position: u64) {
        while self.awaits_confirmation(position) {
            self.tentative.pop_front().inspect(|&(_, index)| map.confirm(index, position));
        }
        if position >= self.log.position() {
            self.displaced = PageSet::default();
        }
    }

    /// Moves each tentative slice that fails its checksum back to its old source.
    pub fn undo_lost_moves(&mut self, file: &ImageFile, map: &BlockMap) -> io::Result<()> {
        let indexes: BTreeSet<usize> = self.tentative.iter().map(|&(_, index)| index).collect();
        for index in indexes {
            for moved in map.tentative_moves(index) {
                let cluster = map.source_of(index, moved.slice);
                if slice_checksum(file, map, cluster, moved.slice)? != moved.checksum {
                    self.assign(
                        map,
                        index,
                        MapLayer { source: moved.fallback, slices: 1 << moved.slice },
                    );
                }
            }
        }
        Ok(())
    }
}

/// The checksum of a slice as the file has it. Bad sectors and bytes past the end of the file count as zeros.
pub fn slice_checksum(
    file: &ImageFile,
    map: &BlockMap,
    cluster: u32,
    slice: u32,
) -> io::Result<u32> {
    let bytes = map.format.bytes_of(slice..slice + 1);
    let mut stored = vec![0; bytes.len()];
    file.read_around_bad_sectors(cluster_offset(cluster) + bytes.start as u64, &mut stored)?;
    Ok(layout::crc(&stored))
}
