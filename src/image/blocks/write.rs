//! Writing blocks. A write copies no old data except the rest of the slices that it touches.
//!
//! "Writing blocks" in [`crate::image::durability`] explains the order of the steps.

use std::io::{self, ErrorKind};
use std::ops::Deref;

use super::read::{BlockReader, SCRATCH, records, records_in};
use crate::image::durability::commit::Metadata;
use crate::image::file::image_file::Wait;
use crate::image::format::block_format::Format;
use crate::image::format::layout::{self, FIRST_CLUSTER, UNMAPPED, cluster_offset};
use crate::image::format::map_log::LogRecord;
use crate::image::handle::Image;
use crate::image::map::block_map::{BlockRun, EntrySpan};
use crate::image::map::changes::slice_checksum;
use crate::scsi::field::{low32, to_usize};
use crate::scsi::{Buffer, Extent};

/// Read and write access to the blocks.
pub struct BlockWriter<'a>(BlockReader<'a>);

/// The error of an atomic write that failed part of the way, and could not be undone.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0}; an atomic write could not be undone, so reading its blocks fails until they are rewritten"
)]
pub struct TornWrite(io::Error);

impl Image {
    /// Repairs any write-back error first, because new data in a page that was lost could be lost again without an
    /// error. If the repair fails, the writes go ahead and their flush fails.
    #[inline]
    pub fn writer(&self, wait: Wait) -> io::Result<BlockWriter<'_>> {
        match wait {
            Wait::Allowed => drop(self.repair_lost_writes()),
            Wait::Never if self.file.writeback.check_repaired().is_ok() => {}
            Wait::Never => return Err(ErrorKind::WouldBlock.into()),
        }
        self.reader(wait).map(BlockWriter)
    }
}

impl<'a> Deref for BlockWriter<'a> {
    type Target = BlockReader<'a>;

    fn deref(&self) -> &BlockReader<'a> {
        &self.0
    }
}

impl BlockWriter<'_> {
    /// Writes blocks of a plain format from `buffer`, without a copy where the write goes in place. Fails with
    /// EFAULT if the buffer's guest memory has been lost.
    pub fn write_plain(&self, extent: Extent, buffer: &Buffer) -> io::Result<()> {
        let (format, mut done) = (self.format(), 0);
        for span in self.spans(extent)? {
            let range = done..done + to_usize(span.extent.blocks) * format.block_len();
            done = range.end;
            if let Some(cluster) = self.in_place_cluster(span)? {
                let offset = cluster_offset(cluster) + span.first * format.block_len() as u64;
                self.image.file.write_from(offset, buffer, range)?;
                continue;
            }
            SCRATCH.with_borrow_mut(|scratch| {
                buffer.read(range.start, &mut scratch[span.bytes(format)]);
                match buffer.is_intact() {
                    true => self.write_span(span, scratch),
                    false => Err(io::Error::from_raw_os_error(libc::EFAULT)),
                }
            })?;
        }
        Ok(())
    }

    /// Writes `extent`. `fill` gets the LBA of each block and fills in its record. `fill` must not use the image.
    pub fn write<E: From<io::Error>>(
        &self,
        extent: Extent,
        fill: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.write_spans(extent, self.format().needs_journal(), fill)
    }

    fn write_spans<E: From<io::Error>>(
        &self,
        extent: Extent,
        use_journal: bool,
        mut fill: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let format = self.format();
        SCRATCH.with_borrow_mut(|scratch| {
            for span in self.spans(extent)? {
                scratch[format.bytes_of(span.slices(format))].fill(0);
                for (lba, record) in records(format, span, scratch) {
                    fill(lba, record)?;
                    format.invert_protection(record);
                }
                if use_journal {
                    let entry =
                        self.image.journal_entry(span.extent.lba, &scratch[span.bytes(format)]);
                    self.image.with_journal(entry, || self.write_span(span, scratch))?;
                } else {
                    self.write_span(span, scratch)?;
                }
            }
            Ok(())
        })
    }

    /// Writes whole records from `lba` on.
    pub fn write_records(&self, lba: u64, data: &[u8]) -> io::Result<()> {
        self.write_records_with(lba, data, self.format().needs_journal())
    }

    fn write_records_with(&self, lba: u64, data: &[u8], use_journal: bool) -> io::Result<()> {
        let len = self.format().record_len();
        self.write_spans(
            Extent::new(lba, (data.len() / len) as u64),
            use_journal,
            |record_lba, record| {
                record.copy_from_slice(&data[to_usize(record_lba - lba) * len..][..len]);
                Ok(())
            },
        )
    }

    /// Like [`Self::write_records`], but a kill or a failure leaves all of the records or none, unless the error
    /// holds a [`TornWrite`]. The records must fit in the journal.
    pub fn write_atomically(&self, lba: u64, data: &[u8]) -> io::Result<()> {
        let (format, mut stored) = (self.format(), data.to_vec());
        stored
            .chunks_exact_mut(format.record_len())
            .for_each(|record| format.invert_protection(record));
        let extent = Extent::new(lba, (data.len() / format.record_len()) as u64);
        let old = self.read_records(extent)?;
        // Rewriting the old data first allocates all the disk space that the new data needs, and changes no block if
        // it fails. Once that rewrite is confirmed, overwriting the blocks needs no room in the log either.
        self.write_records_with(lba, &old, false)?;
        if self.runs(extent)?.any(|run| run.is_tentative) {
            self.image.confirm()?;
        }
        self.image.with_journal(self.image.journal_entry(lba, &stored), || {
            self.write_records_with(lba, data, false).map_err(|error| {
                match self.write_records_with(lba, &old, false) {
                    Ok(()) => error,
                    Err(_) => io::Error::new(error.kind(), TornWrite(error)),
                }
            })
        })
    }

    /// Gives every block a cluster.
    #[cfg(feature = "benchmark")]
    pub fn allocate_all(&self) -> io::Result<()> {
        let all = Extent::new(0, self.format().blocks_in(self.image.capacity));
        self.spans(all)?.try_for_each(|span| self.in_place_cluster(span).map(drop))
    }

    /// The cluster in which the whole of `span` may be written in place, if there is one. An unmapped entry gets a
    /// new cluster. That is safe even if the write fails, because a free cluster reads the same as unmapped blocks.
    #[inline]
    fn in_place_cluster(&self, span: EntrySpan) -> io::Result<Option<u32>> {
        let (map, file, index) = (&self.map, &self.image.file, span.index);
        if let Some(cluster) = map.owned_cluster(index) {
            return Ok(Some(cluster));
        } else if !map.has_only_source(index, UNMAPPED) {
            let in_place = |run: &BlockRun| {
                run.is_owned && !run.is_tentative && run.span.extent == span.extent
            };
            return Ok(map.runs(span).next().filter(in_place).map(|run| run.source));
        }
        let mut metadata = self.lock_metadata()?;
        if map.has_only_source(index, UNMAPPED) {
            let source = metadata.space.allocate(file)?;
            let mapped = metadata.log_and_apply(
                file,
                map,
                &LogRecord::Fill { entries: index..index + 1, source },
            );
            mapped.inspect_err(|_| drop(metadata.space.release_clusters(file, vec![source])))?;
        }
        Ok(map.owned_cluster(index))
    }

    /// Writes `span`, whose records are at their cluster offsets in `scratch`.
    fn write_span(&self, span: EntrySpan, scratch: &mut [u8]) -> io::Result<()> {
        let in_place = |cluster, span: EntrySpan, scratch: &[u8]| {
            let (file, bytes) = (&self.image.file, span.bytes(self.format()));
            let offset = cluster_offset(cluster) + bytes.start as u64;
            // Reserve the space first. A full disk stops a write between two pages, which could be inside a record.
            if self.format().needs_journal() {
                file.reserve(offset, bytes.len() as u64)?;
            }
            file.write(offset, &scratch[bytes])
        };
        if let Some(cluster) = self.in_place_cluster(span)? {
            return in_place(cluster, span, scratch);
        }
        if self.wait == Wait::Allowed {
            // Bring the old data into the page cache before taking the lock, so that no other thread waits for the
            // disk.
            let mut runs =
                self.map.runs(span).filter(|run| run.source >= FIRST_CLUSTER && !run.is_owned);
            runs.try_for_each(|run| self.fill_partial_slices(run, scratch))?;
        }
        let mut metadata = self.lock_metadata()?;
        for run in self.map.runs(span) {
            if run.is_owned && !run.is_tentative {
                in_place(run.source, run.span, scratch)?;
                continue;
            }
            self.fill_partial_slices(run, scratch)?;
            let slices = &scratch[self.format().bytes_of(run.span.slices(self.format()))];
            match run.is_owned {
                true => self.rewrite_slices(&mut metadata, run, slices)?,
                false => self.move_slices(&mut metadata, run, slices)?,
            }
        }
        Ok(())
    }

    /// Completes the first and last slices of `run` in `scratch` with the old records that the run does not cover.
    fn fill_partial_slices(&self, run: BlockRun, scratch: &mut [u8]) -> io::Result<()> {
        let (format, written) = (self.format(), run.span.records());
        let per_slice = format.records_per_slice();
        let neighbours = [
            written.start - written.start % per_slice..written.start,
            written.end..written.end.next_multiple_of(per_slice),
        ];
        for span in neighbours
            .into_iter()
            .filter(|records| !records.is_empty())
            .map(|records| run.span.with_records(records))
        {
            let old = &mut [0; Format::MAX_RECORD_LEN][..format.slice_len()];
            if run.source >= FIRST_CLUSTER {
                self.read_slices(BlockRun { span, ..run }, old)?;
            }
            for ((lba, new), (_, old)) in
                records(format, span, scratch).zip(records_in(format, span, old))
            {
                if run.source < FIRST_CLUSTER {
                    self.map.fill_unstored_record(run.source, lba, old);
                    format.invert_protection(old);
                }
                new.copy_from_slice(old);
            }
        }
        Ok(())
    }

    /// The log record that moves the slices of `run` to the cluster `source`. `bytes` are those whole slices.
    fn move_record(&self, run: BlockRun, source: u32, bytes: &[u8]) -> LogRecord {
        let (index, slices) = (run.span.index, run.span.slices(self.format()));
        let checksums = bytes.chunks(self.format().slice_len()).map(layout::crc).collect();
        LogRecord::Move { index, slices, source, checksums }
    }

    fn write_slices(&self, run: BlockRun, cluster: u32, bytes: &[u8]) -> io::Result<()> {
        let start = self.format().bytes_of(run.span.slices(self.format())).start;
        self.image.file.write(cluster_offset(cluster) + start as u64, bytes)
    }

    /// Writes slices that are shared or have no cluster to a cluster that belongs to the entry alone, and logs the
    /// move.
    fn move_slices(&self, metadata: &mut Metadata, run: BlockRun, bytes: &[u8]) -> io::Result<()> {
        let (file, existing) = (&self.image.file, self.map.owned_layer_cluster(run.span.index));
        let cluster = existing.map_or_else(|| metadata.space.allocate(file), Ok)?;
        let moved = self.write_slices(run, cluster, bytes).and_then(|()| {
            metadata.log_and_apply(file, &self.map, &self.move_record(run, cluster, bytes))
        });
        if moved.is_err() && existing.is_none() {
            let _ = metadata.space.release_clusters(file, vec![cluster]);
        }
        moved
    }

    /// Overwrites tentative slices. The log record comes first, so that after a kill each slice matches some record.
    fn rewrite_slices(
        &self,
        metadata: &mut Metadata,
        run: BlockRun,
        bytes: &[u8],
    ) -> io::Result<()> {
        let (file, mut record) = (&self.image.file, self.move_record(run, run.source, bytes));
        let position = metadata.append_to_log(file, &self.map, &record)?;
        let written = self.write_slices(run, run.source, bytes);
        if let (Err(_), LogRecord::Move { slices, checksums, .. }) = (&written, &mut record) {
            // After a failure, only the slices that the write has reached get their new checksums.
            let was_written = |(slice, new): &(u32, &u32)| {
                slice_checksum(file, &self.map, run.source, *slice)
                    .is_ok_and(|found| found == **new)
            };
            checksums.truncate(slices.clone().zip(&*checksums).take_while(was_written).count());
            slices.end = slices.start + low32(checksums.len() as u64);
        }
        if !matches!(&record, LogRecord::Move { checksums, .. } if checksums.is_empty()) {
            metadata.changes.apply(&self.map, &record, position, true);
        }
        written
    }
}
