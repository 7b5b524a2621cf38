//! Reading what is left of one damaged root.

use std::io;
use std::ops::Range;

use super::crc_correction::correct_sealed;
use super::drive_state::SalvagedDrive;
use super::piece_recovery::{PieceRecovery, none_if_damaged};
use super::report::DataLoss;
use crate::image::bitsets::{ClusterMask, ClusterSet, mask, runs};
use crate::image::durability::replay::LogReplay;
use crate::image::format::head::Head;
use crate::image::format::layout::{
    CLUSTER, FIRST_CLUSTER, SECTOR, UNMAPPED, cluster_offset, is_valid_source,
};
use crate::image::format::map_log::{CHECKSUM_AT, LogRecord, SLOT, checksummed_bytes};
use crate::image::format::piece::{MetadataKind, Piece};
use crate::image::format::root::{Root, VERSION_1_MAP_ENTRY_LEN};
use crate::image::format::table::{Table, TreeNode};
use crate::image::map::block_map::{BlockMap, MapLayer};
use crate::image::map::changes::MapChanges;
use crate::scsi::Extent;
use crate::scsi::field::{is_zero, low32};

/// A temporary source for slices whose real source is lost. [`SalvagedRoot::unmap_lost_slices`] removes it.
const LOST: u32 = FIRST_CLUSTER - 1;

pub struct SalvagedRoot {
    pub map: BlockMap,
    changes: MapChanges,
    pub drive: SalvagedDrive,
    pub lost: Vec<DataLoss>,
    /// The root differs from what the file has, so it must be rebuilt even if nothing is lost.
    pub is_modified: bool,
    /// Some records of the log are lost.
    pub has_log_gap: bool,
    /// The clusters that hold the root's metadata and its log.
    pub metadata: ClusterSet,
}

impl SalvagedRoot {
    /// Reads the root `snapshot`, or the current root with its log if `snapshot` is `None`. Returns `None` if the
    /// root itself is lost.
    pub fn read(
        recovery: &mut PieceRecovery,
        head: &Head,
        snapshot: Option<Piece>,
    ) -> io::Result<Option<Self>> {
        let (top, capacity) = (snapshot.unwrap_or(head.superblock.current), head.capacity);
        let state = recovery.state_of(top)?;
        let Some(root) = recovery.root(top)?.filter(|root| root.is_valid_for(capacity)) else {
            return Ok(None);
        };
        let mut salvaged = Self {
            map: root.initial_map(capacity),
            changes: MapChanges::default(),
            drive: SalvagedDrive { state, ..SalvagedDrive::without_state(root.format, capacity) },
            lost: Vec::new(),
            is_modified: false,
            has_log_gap: false,
            metadata: metadata_clusters(recovery, &root, top)?,
        };
        salvaged.read_flash(recovery, &root)?;
        salvaged.read_map(
            recovery,
            &root,
            head.superblock.cluster_count().max(recovery.reader.end),
        )?;
        if snapshot.is_none() {
            salvaged.read_log(recovery, head)?;
        }
        salvaged.check_sources(recovery.len, head);
        salvaged.unmap_lost_slices();
        Ok(Some(salvaged))
    }

    pub fn needs_rebuilding(&self) -> bool {
        self.is_modified || !self.lost.is_empty()
    }

    /// The map and the log, which together refer to all of the root's data clusters.
    pub fn in_use(&self) -> (&BlockMap, &MapChanges) {
        (&self.map, &self.changes)
    }

    fn read_flash(&mut self, recovery: &mut PieceRecovery, root: &Root) -> io::Result<()> {
        let (leaves, lost) = recovery.leaves(&root.flash, MetadataKind::Flash)?;
        self.drive.is_flash_complete = lost.is_empty();
        for leaf in leaves {
            let read = recovery
                .read(leaf.piece, MetadataKind::Flash)
                .and_then(|bytes| root.parse_flash(leaf, bytes));
            match none_if_damaged(read)? {
                Some(found) => self.drive.flash.extend(found),
                None => self.drive.is_flash_complete = false,
            }
        }
        Ok(())
    }

    /// Reads the block map. A source is valid only if it is below cluster `end`.
    fn read_map(&mut self, recovery: &mut PieceRecovery, root: &Root, end: u32) -> io::Result<()> {
        let (leaves, lost) = recovery.leaves(&root.map, MetadataKind::BlockMap)?;
        lost.into_iter().for_each(|branch| self.mark_lost(root.entries_of(branch)));
        for leaf in leaves {
            let read = recovery
                .read(leaf.piece, MetadataKind::BlockMap)
                .and_then(|bytes| root.parse_layers(leaf, &bytes));
            match none_if_damaged(read)? {
                Some(layers) => self.apply_layers(layers, end),
                None if root.map.is_list()
                    && recovery
                        .reader
                        .check_location(leaf.piece, MetadataKind::BlockMap)
                        .is_ok() =>
                {
                    self.apply_unverified_leaf(recovery, root, leaf)?;
                }
                None => self.mark_lost(root.entries_of(leaf)),
            }
        }
        Ok(())
    }

    /// Applies `layers` to the map. A layer whose source is impossible in a file of `end` clusters is marked as
    /// lost.
    fn apply_layers(&mut self, layers: Vec<(usize, MapLayer)>, end: u32) {
        for (index, layer) in layers {
            let slices = layer.slices & self.map.format.all_slices();
            let source = if is_valid_source(layer.source, end) { layer.source } else { LOST };
            if index < self.map.len() && slices != 0 {
                self.map.assign(index, MapLayer { source, slices }, |_| ());
            }
            self.is_modified |= index >= self.map.len() || slices == 0 || slices != layer.slices;
        }
    }

    /// Applies a version 1 leaf that fails its checksum, and marks its blocks as unreadable. Such a leaf covers 16
    /// GiB of blocks, and most of its entries are probably right.
    fn apply_unverified_leaf(
        &mut self,
        recovery: &PieceRecovery,
        root: &Root,
        leaf: TreeNode,
    ) -> io::Result<()> {
        let (start, first) = (cluster_offset(leaf.piece.cluster), root.entries_of(leaf).start);
        let bytes = recovery.read_raw(start..start + u64::from(leaf.piece.len))?;
        self.apply_layers(root.parse_layers(leaf, &bytes)?, recovery.reader.end);
        // A version 1 leaf never ends in zeros, so the entries in trailing zero sectors are lost.
        let sectors =
            bytes.chunks(SECTOR).rposition(|sector| !is_zero(sector)).map_or(0, |last| last + 1);
        let nonzero_end = first + bytes.len().min(sectors * SECTOR) / VERSION_1_MAP_ENTRY_LEN;
        self.mark_lost(nonzero_end..first + bytes.len() / VERSION_1_MAP_ENTRY_LEN);
        let suspect = self.extent_of(
            first as u64 * self.map.records_per_cluster
                ..nonzero_end as u64 * self.map.records_per_cluster,
        );
        self.mark_unreadable([suspect], "may be wrong because their block map fails its checksum");
        self.is_modified = true;
        Ok(())
    }

    fn mark_lost(&mut self, entries: Range<usize>) {
        for index in entries.start..entries.end.min(self.map.len()) {
            self.map.assign(index, self.map.whole_layer(LOST), |_| ());
        }
        self.is_modified = true;
    }

    /// Replays the log. A bad record is restored from its second copy, corrected by its checksum, or else skipped.
    fn read_log(&mut self, recovery: &mut PieceRecovery, head: &Head) -> io::Result<()> {
        let mut replay = LogReplay::new(recovery.reader.file, &self.map, &head.superblock);
        let (mut copied, mut skipped) = (0, 0);
        while none_if_damaged(replay.run())?.is_none() {
            self.is_modified = true;
            let position = replay.changes.log.position();
            if replay.restore_from_mirror()? {
                copied += 1;
            } else if correct_log_record(replay.unread()?, head.superblock.generation) {
                recovery
                    .report
                    .repaired
                    .push(format!("log record {position}, corrected using its checksum"));
            } else if replay.skip()? {
                skipped += 1;
            } else {
                skipped += head.superblock.confirmed - position;
                break;
            }
        }
        recovery.report.repaired.extend(
            (copied > 0).then(|| format!("{copied} log records, restored from their other copies")),
        );
        if skipped > 0 {
            self.has_log_gap = true;
            self.lost.push(DataLoss::new(format!("up to {skipped} records of the log")));
        }
        self.metadata.extend(replay.changes.log.clusters().iter().copied());
        self.changes = replay.changes;
        Ok(())
    }

    /// Marks slices as lost if their cluster has another use, or if they lie past the end of a file of `len` bytes.
    fn check_sources(&mut self, len: u64, head: &Head) {
        let (map, mut duplicates, mut bad) = (&self.map, ClusterSet::default(), Vec::new());
        let mut seen = self.metadata.clone();
        map.for_each_stored_layer(|_, layer| {
            duplicates.extend((!seen.insert(layer.source)).then_some(layer.source))
        });
        map.for_each_stored_layer(|index, layer| {
            let start = cluster_offset(layer.source);
            let valid_len = match start {
                _ if duplicates.contains(layer.source) => 0,
                // Beyond the superblock's minimum length, the log may validly refer to missing clusters, which are
                // zeros.
                _ if start >= head.superblock.file_len => CLUSTER,
                _ => len.saturating_sub(start).min(CLUSTER),
            };
            let slices = layer.slices & !mask(0..low32(valid_len / map.format.slice_len() as u64));
            bad.extend((slices != 0).then_some((index, MapLayer { source: LOST, slices })));
        });
        bad.into_iter().for_each(|(index, layer)| map.assign(index, layer, |_| ()));
    }

    fn unmap_lost_slices(&mut self) {
        let mut lost = Vec::new();
        for index in self.map.populated_ranges().flatten() {
            self.map.for_each_layer(index, |layer| {
                lost.extend((layer.source == LOST).then_some((index, layer.slices)))
            });
        }
        for &(index, slices) in &lost {
            self.map.assign(index, MapLayer { source: UNMAPPED, slices }, |_| ());
            self.is_modified = true;
        }
        self.mark_unreadable(self.extents_of(lost), "are gone");
    }

    /// Converts (entry index, slices) pairs, which must be in ascending order, to merged extents of blocks.
    pub fn extents_of(
        &self,
        slices: impl IntoIterator<Item = (usize, ClusterMask)>,
    ) -> Vec<Extent> {
        let (per_slice, per_cluster) =
            (self.map.format.records_per_slice(), self.map.records_per_cluster);
        let mut extents: Vec<Extent> = Vec::new();
        for (index, slices) in slices {
            for run in runs(slices) {
                let lba = |slice: u32| index as u64 * per_cluster + u64::from(slice) * per_slice;
                let extent = self.extent_of(lba(run.start)..lba(run.end));
                match extents.last_mut() {
                    Some(last) if last.end() == extent.lba => last.blocks += extent.blocks,
                    _ => extents.push(extent),
                }
            }
        }
        extents
    }

    /// Makes reads of `extents` fail, and reports each extent with the `reason`.
    pub fn mark_unreadable(&mut self, extents: impl IntoIterator<Item = Extent>, reason: &str) {
        for extent in extents.into_iter().filter(|extent| extent.blocks > 0) {
            let what = format!("{reason}; reading them fails until they are rewritten");
            self.lost.push(DataLoss::of_blocks(extent, &what));
            self.drive.unreadable.push(extent);
        }
    }

    /// The part of `blocks` that lies within the medium.
    fn extent_of(&self, blocks: Range<u64>) -> Extent {
        Extent::between(
            blocks.start,
            blocks.end.min(self.map.format.blocks_in(self.drive.capacity)),
        )
    }
}

/// The clusters that hold the readable leaves of `root`.
fn metadata_clusters(
    recovery: &mut PieceRecovery,
    root: &Root,
    top: Piece,
) -> io::Result<ClusterSet> {
    let mut clusters = ClusterSet::default();
    for (table, kind) in root.tables().into_iter().chain([(&Table::Tree(top), MetadataKind::Root)])
    {
        let (leaves, _) = recovery.leaves(table, kind)?;
        for TreeNode { piece, .. } in leaves {
            // The cluster of a leaf that fails its checksum may have been reused for data.
            if !clusters.contains(piece.cluster)
                && none_if_damaged(recovery.read(piece, kind))?.is_some()
            {
                clusters.insert(piece.cluster);
            }
        }
    }
    Ok(clusters)
}

/// Corrects the log record at the start of `bytes` if it has only one wrong byte, and returns whether it did so.
fn correct_log_record(bytes: &mut [u8], generation: u64) -> bool {
    let len = LogRecord::len_of(bytes);
    let Some(record) = bytes.get_mut(..len) else { return false };
    // `correct_sealed` expects the checksum at the end.
    let checksum = &record[CHECKSUM_AT..SLOT];
    let mut sealed = [&checksummed_bytes(record, generation), checksum].concat();
    if !correct_sealed(&mut sealed) {
        return false;
    }
    let (body, checksum) = sealed[size_of_val(&generation)..].split_at(len - checksum.len());
    let corrected = [&body[..CHECKSUM_AT], checksum, &body[CHECKSUM_AT..]].concat();
    LogRecord::parse(&corrected, generation)
        .inspect(|_| record.copy_from_slice(&corrected))
        .is_some()
}
