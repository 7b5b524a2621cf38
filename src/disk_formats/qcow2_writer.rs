//! Writes a qcow2 version 3 file sequentially, so that the output can be a pipe.
//!
//! The tables that locate the data come before the data. So the disk is read twice: once to find the clusters that
//! have data, and once to copy them.

use std::ops::Range;

use zerocopy::{FromZeros, IntoBytes};

use super::copying::DataCallback;
use super::headers::{Qcow2Header, SECTOR_LEN};
use super::output::ExportOutput;
use crate::error::{Result, refuse};
use crate::image::nonzero_runs;
use crate::scsi::field::to_usize;

const CLUSTER_BITS: u32 = 16;
const CLUSTER_LEN: u64 = 1 << CLUSTER_BITS;
/// How many table entries fit in a cluster.
const ENTRIES_PER_CLUSTER: u64 = CLUSTER_LEN / 8;
/// How many 16-bit reference counts fit in a cluster.
const REFCOUNTS_PER_CLUSTER: u64 = CLUSTER_LEN / 2;
/// QCOW_OFLAG_COPIED: marks an L1 or L2 entry whose cluster has a reference count of exactly one.
const FLAG_COPIED: u64 = 1 << 63;

/// Writes a disk of `len` bytes. `scan` passes the disk's data to its callback, and must pass the same data each
/// time. The rest of the disk is zeros.
pub fn write_qcow2(
    output: &mut ExportOutput,
    len: u64,
    scan: impl Fn(DataCallback) -> Result<()>,
) -> Result<()> {
    let mut allocated = AllocatedClusters::default();
    scan(&mut |offset, bytes| {
        allocated.add(offset / CLUSTER_LEN..(offset + bytes.len() as u64).div_ceil(CLUSTER_LEN));
        Ok(())
    })?;
    // QEMU rounds the size down to whole sectors, which would lose data of a drive with 520-byte blocks.
    let layout = Qcow2Layout::new(len.next_multiple_of(SECTOR_LEN), &allocated);
    output.write_at(0, layout.header().as_bytes())?;
    layout.write_l1(output, &allocated)?;
    layout.write_refcounts(output)?;
    layout.write_l2(output, &allocated)?;
    scan(&mut |offset, bytes| match allocated.data_offset(offset, bytes.len() as u64) {
        Some(data_offset) => output.write_at(layout.data * CLUSTER_LEN + data_offset, bytes),
        None => refuse!("the image has changed during the export"),
    })?;
    output.extend_to(layout.end * CLUSTER_LEN)
}

/// The disk's clusters that have data. The qcow2 file stores them in ascending order, with no gaps.
#[derive(Default)]
struct AllocatedClusters {
    runs: Vec<ClusterRun>,
}

/// Consecutive clusters of the disk that have data.
struct ClusterRun {
    clusters: Range<u64>,
    /// The total number of clusters in all earlier runs.
    clusters_before: u64,
}

impl AllocatedClusters {
    fn add(&mut self, clusters: Range<u64>) {
        let clusters_before = self.count();
        match self.runs.last_mut() {
            Some(last) if clusters.start <= last.clusters.end => last.clusters.end = clusters.end,
            _ => self.runs.push(ClusterRun { clusters, clusters_before }),
        }
    }

    fn count(&self) -> u64 {
        self.runs
            .last()
            .map_or(0, |run| run.clusters_before + run.clusters.end - run.clusters.start)
    }

    fn clusters(&self) -> impl Iterator<Item = u64> {
        self.runs.iter().flat_map(|run| run.clusters.clone())
    }

    /// The indexes of the L1 entries that need an L2 table.
    fn l1_indexes(&self) -> impl Iterator<Item = u64> {
        let mut last = None;
        let tables = self.clusters().map(|cluster| cluster / ENTRIES_PER_CLUSTER);
        tables.filter(move |&table| last.replace(table) != Some(table))
    }

    /// Converts a disk offset to an offset in the file's data area. Returns `None` if the range is not allocated.
    fn data_offset(&self, offset: u64, len: u64) -> Option<u64> {
        let index = self.runs.partition_point(|run| run.clusters.end * CLUSTER_LEN < offset + len);
        let run = self.runs.get(index)?;
        Some(
            run.clusters_before * CLUSTER_LEN
                + offset.checked_sub(run.clusters.start * CLUSTER_LEN)?,
        )
    }
}

/// The cluster at which each part of the file starts. The header is in cluster 0.
struct Qcow2Layout {
    /// The size of the disk in bytes.
    disk_len: u64,
    /// The number of entries in the L1 table.
    l1_entries: u64,
    refcount_table: u64,
    refcount_blocks: u64,
    l2_tables: u64,
    data: u64,
    end: u64,
}

impl Qcow2Layout {
    const L1_TABLE: u64 = 1;

    fn new(disk_len: u64, allocated: &AllocatedClusters) -> Self {
        let l1_entries = disk_len.div_ceil(CLUSTER_LEN * ENTRIES_PER_CLUSTER);
        let refcount_table = Self::L1_TABLE + l1_entries.div_ceil(ENTRIES_PER_CLUSTER);
        let tables = allocated.l1_indexes().count() as u64;
        // The refcount blocks must also cover their own clusters, so add blocks until there are enough.
        let mut blocks: u64 = 1;
        loop {
            let refcount_blocks = refcount_table + blocks.div_ceil(ENTRIES_PER_CLUSTER);
            let l2_tables = refcount_blocks + blocks;
            let data = l2_tables + tables;
            let end = data + allocated.count();
            if end <= blocks * REFCOUNTS_PER_CLUSTER {
                return Self {
                    disk_len,
                    l1_entries,
                    refcount_table,
                    refcount_blocks,
                    l2_tables,
                    data,
                    end,
                };
            }
            blocks = end.div_ceil(REFCOUNTS_PER_CLUSTER);
        }
    }

    fn header(&self) -> Qcow2Header {
        let field32 = |value: u64| u32::try_from(value).unwrap_or(u32::MAX).into();
        Qcow2Header {
            magic: Qcow2Header::MAGIC,
            version: 3.into(),
            cluster_bits: CLUSTER_BITS.into(),
            size: self.disk_len.into(),
            l1_size: field32(self.l1_entries),
            l1_table_offset: (Self::L1_TABLE * CLUSTER_LEN).into(),
            refcount_table_offset: (self.refcount_table * CLUSTER_LEN).into(),
            refcount_table_clusters: field32(self.refcount_blocks - self.refcount_table),
            refcount_order: u16::BITS.ilog2().into(),
            header_length: field32(size_of::<Qcow2Header>() as u64),
            ..Qcow2Header::new_zeroed()
        }
    }

    fn write_l1(&self, output: &mut ExportOutput, allocated: &AllocatedClusters) -> Result<()> {
        let entries = allocated.l1_indexes().zip(self.l2_tables..);
        write_table(output, Self::L1_TABLE, self.l1_entries, FLAG_COPIED, entries)
    }

    /// Every cluster of the file has one reference.
    fn write_refcounts(&self, output: &mut ExportOutput) -> Result<()> {
        let blocks = self.refcount_blocks..self.l2_tables;
        let len = blocks.end - blocks.start;
        write_table(output, self.refcount_table, len, 0, (0..).zip(blocks.clone()))?;
        (0..).zip(blocks).try_for_each(|(index, block)| {
            let counts =
                REFCOUNTS_PER_CLUSTER.min(self.end.saturating_sub(index * REFCOUNTS_PER_CLUSTER));
            output.write_at(block * CLUSTER_LEN, &1u16.to_be_bytes().repeat(to_usize(counts)))
        })
    }

    fn write_l2(&self, output: &mut ExportOutput, allocated: &AllocatedClusters) -> Result<()> {
        let mut mappings = allocated.clusters().zip(self.data..).peekable();
        allocated.l1_indexes().zip(self.l2_tables..).try_for_each(|(table, table_cluster)| {
            let in_table = std::iter::from_fn(|| {
                mappings.next_if(|(cluster, _)| cluster / ENTRIES_PER_CLUSTER == table)
            });
            let entries = in_table
                .map(|(cluster, file_cluster)| (cluster % ENTRIES_PER_CLUSTER, file_cluster));
            write_table(output, table_cluster, ENTRIES_PER_CLUSTER, FLAG_COPIED, entries)
        })
    }
}

/// Writes a table of `len` entries at `table_cluster`. Each item of `entries` is an index in the table and the
/// cluster to which that entry points.
fn write_table(
    output: &mut ExportOutput,
    table_cluster: u64,
    len: u64,
    flags: u64,
    entries: impl Iterator<Item = (u64, u64)>,
) -> Result<()> {
    let mut table = vec![[0; 8]; to_usize(len)];
    for (index, cluster) in entries {
        table[to_usize(index)] = (flags | (cluster * CLUSTER_LEN)).to_be_bytes();
    }
    let bytes = table.as_flattened();
    let mut runs = nonzero_runs(bytes, 4096).into_iter();
    runs.try_for_each(|run| {
        output.write_at(table_cluster * CLUSTER_LEN + run.start as u64, &bytes[run])
    })
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    /// This takes several clusters of L1 table, and several of reference counts.
    #[test]
    fn qemu_img_finds_each_piece_of_a_disk_of_64_tb() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("disk.qcow2");
        let len = 64_000_000_000_000;
        // Empty pieces that lie inside a cluster claim it, and cost the test no disk.
        let scan = |on_data: DataCallback| {
            (0..70_000).try_for_each(|cluster| on_data(cluster * CLUSTER_LEN + 1, &[]))?;
            on_data(len - 512, &[7; 512])
        };
        ExportOutput::create(&path, |output| write_qcow2(output, len, scan)).unwrap();
        let run = |program: &str, arguments: &[&str]| {
            let output = Command::new(program).args(arguments).arg(&path).output().unwrap();
            assert!(output.status.success(), "{output:?}");
            String::from_utf8(output.stdout).unwrap()
        };
        assert!(run("qemu-img", &["check"]).contains("70001/976562500 = "));
        run("qemu-io", &["-r", "-c", &format!("read -P 7 {} 512", len - 512)]);
    }
}
