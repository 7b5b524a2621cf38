//! Reading blocks.

use std::cell::RefCell;
use std::io::{self, ErrorKind};

use parking_lot::{MutexGuard, RwLockReadGuard};

use crate::image::durability::commit::Metadata;
use crate::image::file::image_file::Wait;
use crate::image::format::block_format::Format;
use crate::image::format::layout::{
    self, CLUSTER, FIRST_CLUSTER, PATTERNED, UNMAPPED, ZEROED, cluster_offset,
};
use crate::image::handle::Image;
use crate::image::map::block_map::{BlockMap, BlockRun, EntrySpan};
use crate::scsi::field::to_usize;
use crate::scsi::{Buffer, Extent};

thread_local! {
    /// A buffer for one cluster on its way to or from the file. A record has the same offset here as in its cluster.
    pub(super) static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; to_usize(CLUSTER)]);
}

/// Read access to the blocks. It holds the map's lock, so no snapshot, revert or erase happens while it exists.
pub struct BlockReader<'a> {
    pub(super) image: &'a Image,
    pub(super) map: RwLockReadGuard<'a, BlockMap>,
    pub(super) wait: Wait,
}

impl Image {
    pub fn reader(&self, wait: Wait) -> io::Result<BlockReader<'_>> {
        let map = match wait {
            Wait::Allowed => self.map.read(),
            Wait::Never => self.map.try_read().ok_or(ErrorKind::WouldBlock)?,
        };
        Ok(BlockReader { image: self, map, wait })
    }
}

impl BlockReader<'_> {
    pub fn format(&self) -> Format {
        self.map.format
    }

    /// Splits `extent` at the boundaries between map entries. Fails if `extent` goes beyond the map.
    #[inline]
    pub(super) fn spans(&self, extent: Extent) -> io::Result<impl Iterator<Item = EntrySpan>> {
        if self.map.covers(extent) {
            Ok(self.map.spans(extent))
        } else {
            Err(io::Error::other("a block is beyond the end of the drive"))
        }
    }

    pub(super) fn runs(&self, extent: Extent) -> io::Result<impl Iterator<Item = BlockRun>> {
        Ok(self.spans(extent)?.flat_map(|span| self.map.runs(span)))
    }

    /// Like [`Self::runs`], but faster, because there is no iterator state to keep between runs. Plain reads use
    /// this.
    #[inline]
    fn try_for_each_run(
        &self,
        extent: Extent,
        mut visit: impl FnMut(BlockRun) -> io::Result<()>,
    ) -> io::Result<()> {
        self.spans(extent)?.try_for_each(|span| self.map.runs(span).try_for_each(&mut visit))
    }

    /// Takes the lock that is needed to change the map or to write tentative slices. With `Wait::Never`, this also
    /// fails if the log is full, because the next record would then wait for a commit.
    pub(super) fn lock_metadata(&self) -> io::Result<MutexGuard<'_, Metadata>> {
        match self.wait {
            Wait::Allowed => Ok(self.image.metadata.lock()),
            Wait::Never => {
                let metadata = self.image.metadata.try_lock();
                metadata
                    .filter(|metadata| !metadata.changes.log.is_full())
                    .ok_or(ErrorKind::WouldBlock.into())
            }
        }
    }

    /// Prefetches the blocks at which this thread's next reads will start, so that their CPU cache misses overlap.
    pub fn prefetch(&self, lbas: impl Iterator<Item = u64>) {
        let offset = |lba| {
            let BlockRun { span, source, .. } =
                self.map.first_run(self.spans(Extent::new(lba, 1)).ok()?.next()?);
            (source >= FIRST_CLUSTER)
                .then(|| cluster_offset(source) + self.format().record_offset(span.first) as u64)
        };
        self.image.file.prefetch(lbas.filter_map(offset));
    }

    /// Reads blocks straight into `buffer`. The format must be plain: no protection information and no padding.
    pub fn read_plain(&self, extent: Extent, buffer: &Buffer) -> io::Result<()> {
        let (block_len, mut done) = (self.format().block_len(), 0);
        self.try_for_each_run(extent, |run| {
            let range = done..done + to_usize(run.span.extent.blocks) * block_len;
            done = range.end;
            match run.source {
                UNMAPPED | ZEROED => buffer.zero(range),
                PATTERNED => {
                    buffer.zero(range.clone());
                    for (lba, offset) in (run.span.extent.lba..).zip(range.step_by(block_len)) {
                        buffer.write(offset, &self.map.pattern);
                        self.map.stamp(lba).inspect(|stamp| buffer.write(offset, stamp));
                    }
                }
                _ if run.is_tentative => SCRATCH.with_borrow_mut(|scratch| {
                    self.read_run(run, scratch)?;
                    buffer.write(range.start, &scratch[run.span.bytes(self.format())]);
                    io::Result::Ok(())
                })?,
                cluster => {
                    let offset = cluster_offset(cluster) + run.span.first * block_len as u64;
                    self.image.file.read_into(offset, buffer, range, self.wait)?;
                }
            }
            Ok(())
        })
    }

    /// Calls `visit` with the LBA and the record of each block, in order. `visit` must not use the image.
    pub fn read<E: From<io::Error>>(
        &self,
        extent: Extent,
        mut visit: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let format = self.format();
        SCRATCH.with_borrow_mut(|scratch| {
            for run in self.runs(extent)? {
                if run.source >= FIRST_CLUSTER {
                    self.read_run(run, scratch)?;
                }
                for (lba, record) in records(format, run.span, scratch) {
                    match run.source {
                        ..FIRST_CLUSTER => self.map.fill_unstored_record(run.source, lba, record),
                        _ => format.invert_protection(record),
                    }
                    visit(lba, record)?;
                }
            }
            Ok(())
        })
    }

    /// Reads a run whose source is a cluster into `scratch`.
    fn read_run(&self, run: BlockRun, scratch: &mut [u8]) -> io::Result<()> {
        if !run.is_tentative {
            let bytes = run.span.bytes(self.format());
            let offset = cluster_offset(run.source) + bytes.start as u64;
            return self.image.file.read(offset, &mut scratch[bytes], self.wait);
        }
        let bytes = self.format().bytes_of(run.span.slices(self.format()));
        match self.read_slices(run, &mut scratch[bytes.clone()]) {
            // Another thread may be writing a different block of the same slice, so retry under the lock.
            Err(error) if layout::is_damage(&error) => {
                let _guard = self.lock_metadata()?;
                self.read_slices(run, &mut scratch[bytes])
            }
            read => read,
        }
    }

    /// Reads all the slices that a run touches, and verifies the checksums of tentative slices. If the host machine
    /// has lost a tentative slice, even the blocks in it that no command wrote would otherwise read as zeros.
    pub(super) fn read_slices(&self, run: BlockRun, bytes: &mut [u8]) -> io::Result<()> {
        let (format, slices) = (self.format(), run.span.slices(self.format()));
        let offset = cluster_offset(run.source) + format.bytes_of(slices.clone()).start as u64;
        self.image.file.read(offset, bytes, self.wait)?;
        let matches =
            |(slice, bytes)| self.map.accepts_checksum(run.span.index, slice, layout::crc(bytes));
        if !run.is_tentative || slices.zip(bytes.chunks(format.slice_len())).all(matches) {
            return Ok(());
        }
        Err(layout::damage_error(
            "the host machine's disk has lost a write that was not yet flushed",
        ))
    }

    /// All the records of `extent`, one after another.
    pub fn read_records(&self, extent: Extent) -> io::Result<Vec<u8>> {
        let mut data = Vec::new();
        self.read(extent, |_, record| {
            data.extend_from_slice(record);
            io::Result::Ok(())
        })?;
        Ok(data)
    }

    /// The number of deallocated blocks at the start of `extent`. With `include_zeroed`, blocks whose source is
    /// [`ZEROED`] count too. Holes inside an allocated cluster do not count.
    pub fn unmapped_prefix(&self, extent: Extent, include_zeroed: bool) -> io::Result<u64> {
        let (highest_source, per_entry) =
            (if include_zeroed { ZEROED } else { UNMAPPED }, self.map.records_per_cluster);
        let mut lba = extent.lba;
        loop {
            lba = lba
                .max(self.map.skip_unmapped(to_usize(lba / per_entry)) as u64 * per_entry)
                .min(extent.end());
            match self.runs(Extent::between(lba, extent.end()))?.next() {
                Some(run) if run.source <= highest_source => lba = run.span.extent.end(),
                _ => return Ok(lba - extent.lba),
            }
        }
    }

    /// The first range of blocks in `extent` whose data may not be all zeros. The search reads no data.
    pub fn first_written(&self, mut extent: Extent) -> io::Result<Option<Extent>> {
        let format = self.format();
        loop {
            extent =
                Extent::between(extent.lba + self.unmapped_prefix(extent, true)?, extent.end());
            let Some(BlockRun { span, source, .. }) = self.runs(extent)?.next() else {
                return Ok(None);
            };
            if source == PATTERNED {
                return Ok(Some(span.extent));
            }
            let (start, bytes) = (cluster_offset(source), span.bytes(format));
            let data = self
                .image
                .file
                .first_data_range(start + bytes.start as u64..start + bytes.end as u64)?;
            if let Some(data) = data {
                let (slice_len, per_slice) =
                    (format.slice_len() as u64, format.records_per_slice());
                let first = (data.start - start) / slice_len * per_slice;
                let end = (data.end - start).div_ceil(slice_len) * per_slice;
                return Ok(Some(
                    span.with_records(first.max(span.first)..end.min(span.records().end)).extent,
                ));
            }
            extent = Extent::between(span.extent.end(), extent.end());
        }
    }
}

/// The LBA and the record of each block of `span`, given the bytes of the whole cluster.
pub fn records(
    format: Format,
    span: EntrySpan,
    cluster: &mut [u8],
) -> impl Iterator<Item = (u64, &mut [u8])> {
    records_in(format, span, &mut cluster[format.bytes_of(span.slices(format))])
}

/// Like [`records`], given only the bytes of the slices that `span` touches.
pub fn records_in(
    format: Format,
    span: EntrySpan,
    slices: &mut [u8],
) -> impl Iterator<Item = (u64, &mut [u8])> {
    let all = slices
        .chunks_mut(format.slice_len())
        .flat_map(move |slice| slice.chunks_exact_mut(format.record_len()));
    (span.extent.lba..span.extent.end())
        .zip(all.skip(to_usize(span.first % format.records_per_slice())))
}
