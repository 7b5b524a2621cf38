//! Making blocks read as zeros and freeing their space, as UNMAP (TRIM) does.

use std::io;
use std::ops::Range;

use super::write::BlockWriter;
use crate::image::format::layout::{CLUSTER, FIRST_CLUSTER, UNMAPPED, ZEROED, cluster_offset};
use crate::image::format::map_log::LogRecord;
use crate::image::map::block_map::{BlockRun, EntrySpan};
use crate::scsi::Extent;

/// What blocks become when they are cleared. Neither state takes file space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClearMode {
    /// The state that formatting leaves: zeros, with FFh bytes as protection information.
    Deallocated,
    /// The state that writing zeros leaves: zeros, with generated protection information.
    Zeroed,
}

impl BlockWriter<'_> {
    pub fn clear(&self, extent: Extent, mode: ClearMode) -> io::Result<()> {
        let source = if mode == ClearMode::Zeroed && self.format().is_protected() {
            ZEROED
        } else {
            UNMAPPED
        };
        // Consecutive whole entries are collected into one log record.
        let mut pending_entries: Option<Range<usize>> = None;
        for span @ EntrySpan { index, .. } in self.spans(extent)? {
            // A cluster that no other root uses stays mapped if possible, because a concurrent read may be using it.
            let keeps_cluster = source == UNMAPPED && self.map.owned_cluster(index).is_some();
            if span.extent.blocks < self.map.records_per_cluster || keeps_cluster {
                self.fill_entries(pending_entries.take(), source)?;
                self.map.runs(span).try_for_each(|run| self.clear_run(run, source))?;
            } else if pending_entries.is_some() || !self.map.has_only_source(index, source) {
                pending_entries.get_or_insert(index..index).end += 1;
            }
        }
        self.fill_entries(pending_entries, source)
    }

    /// Gives whole entries a source that is not a cluster, and punches the clusters that only those entries used.
    fn fill_entries(&self, entries: Option<Range<usize>>, source: u32) -> io::Result<()> {
        let Some(entries) = entries else { return Ok(()) };
        let (file, mut metadata, mut owned) = (&self.image.file, self.lock_metadata()?, Vec::new());
        entries
            .clone()
            .for_each(|index| self.map.for_each_layer(index, |layer| owned.push(layer.source)));
        owned.retain(|&cluster| cluster >= FIRST_CLUSTER && !metadata.space.is_shared(cluster));
        metadata.log_and_apply(file, &self.map, &LogRecord::Fill { entries, source })?;
        drop(metadata);
        // The clusters stay allocated, as holes, until the next sweep. If the record cannot be confirmed now, that
        // sweep punches them too.
        if !owned.is_empty() && self.image.confirm().is_ok() {
            owned
                .iter()
                .try_for_each(|&cluster| file.punch_hole(cluster_offset(cluster), CLUSTER))?;
        }
        Ok(())
    }

    /// Makes `run` read as `source`, which is `UNMAPPED` or `ZEROED`, by punching a hole, logging a move or writing.
    fn clear_run(&self, run: BlockRun, source: u32) -> io::Result<()> {
        let (format, BlockRun { span, .. }) = (self.format(), run);
        let write = |records: Range<u64>| {
            self.write(span.with_records(records).extent, |lba, record| {
                self.map.fill_unstored_record(source, lba, record);
                Ok(())
            })
        };
        let (cleared, per_slice) = (span.records(), format.records_per_slice());
        let whole_slices =
            cleared.start.next_multiple_of(per_slice)..cleared.end - cleared.end % per_slice;
        let is_whole_entry = span.extent.blocks == self.map.records_per_cluster;
        // A kill during a punch could tear a record that is longer than a page, unless the whole cluster is punched.
        let may_punch = !format.needs_journal() || is_whole_entry;
        if run.source == source {
            Ok(())
        } else if run.is_owned && !run.is_tentative && source == UNMAPPED && may_punch {
            let [start, end] =
                [cleared.start, cleared.end].map(|record| format.record_offset(record) as u64);
            self.image.file.punch_hole(
                cluster_offset(run.source) + start,
                if is_whole_entry { CLUSTER } else { end - start },
            )
        } else if run.is_owned || whole_slices.is_empty() {
            write(cleared)
        } else {
            let (index, slices) =
                (span.index, span.with_records(whole_slices.clone()).slices(format));
            let record = LogRecord::Move { index, slices, source, checksums: Vec::new() };
            self.lock_metadata()?.log_and_apply(&self.image.file, &self.map, &record)?;
            write(cleared.start..whole_slices.start)
                .and_then(|()| write(whole_slices.end..cleared.end))
        }
    }
}
