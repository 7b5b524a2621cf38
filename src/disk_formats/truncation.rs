//! Detects a truncated container.
//!
//! qemu-img reads zeros past the end of a file. `qemu-img check` misses a partial last cluster, and ignores data
//! files. So this module checks that every table and every byte of data is inside its file.

use zerocopy::{FromBytes, IntoBytes, big_endian, little_endian};

use super::chain::{BackingChain, ChainLayer};
use super::compression::is_complete_qcow2_cluster;
use super::detect::ContainerFormat;
use super::headers::{
    Qcow2Header, SECTOR_LEN, VhdFooter, VmdkCowdHeader, VmdkSeSparseHeader, VmdkSparseHeader,
    parse_padded,
};
use super::input::InputFile;
use super::qemu_img;
use crate::error::{Result, refuse};
use crate::scsi::field::to_usize;

/// Fails if a file of the chain is truncated. qemu-img must already have accepted the chain, because that limits the
/// table sizes in the headers.
pub fn check(chain: &BackingChain) -> Result<()> {
    for layer in &chain.layers {
        let file = &chain.files[layer.file];
        match layer.container {
            // Raw data has no known length.
            None => continue,
            // qemu-img checks the blocks of a VHDX itself, but rounds its length up to a sector.
            Some(ContainerFormat::Vhdx) => {
                file.require_len(file.len.next_multiple_of(SECTOR_LEN))?
            }
            Some(ContainerFormat::Qcow2) => check_qcow2_tables(file)?,
            Some(ContainerFormat::Vmdk) => {
                let mut extents = layer.data_files.iter().filter(|extent| extent.is_sparse);
                extents.try_for_each(|extent| check_vmdk_tables(&chain.files[extent.file]))?;
            }
            Some(ContainerFormat::Vhd) => check_vhd_footer(file)?,
            Some(ContainerFormat::Vdi) => {}
        }
        check_data(chain, layer)?;
    }
    Ok(())
}

/// Checks that all uncompressed data that qemu-img maps is inside its file.
fn check_data(chain: &BackingChain, layer: &ChainLayer) -> Result<()> {
    let mut ends = vec![0; layer.data_files.len()];
    qemu_img::map(chain, layer, |disk_offset, end_in_file| {
        let index = layer.data_files.partition_point(|file| file.disk_offset <= disk_offset) - 1;
        ends[index] = end_in_file.max(ends[index]);
    })?;
    layer
        .data_files
        .iter()
        .zip(ends)
        .try_for_each(|(data_file, end)| chain.files[data_file.file].require_len(end))
}

/// Reads the entries of a table of `len` bytes. Fails if the file ends before the table does.
fn read_table<T: FromBytes + IntoBytes>(
    input: &InputFile,
    offset: u64,
    len: u64,
) -> Result<Vec<T>> {
    input.require_len(offset.saturating_add(len))?;
    Ok(input.read(offset, to_usize(len))?.chunks(size_of::<T>()).map(parse_padded).collect())
}

/// Checks the L1, L2 and refcount tables, the refcount blocks and the compressed clusters.
fn check_qcow2_tables(input: &InputFile) -> Result<()> {
    const OFFSET_MASK: u64 = 0x00ff_ffff_ffff_fe00;
    const FLAG_COMPRESSED: u64 = 1 << 62;
    let header: Qcow2Header = input.read_struct(0)?;
    let cluster_bits = header.clamped_cluster_bits();
    let cluster_len = 1 << cluster_bits;
    let clusters_in = |offset, len| -> Result<Vec<u64>> {
        let table = read_table::<big_endian::U64>(input, offset, len)?;
        Ok(table
            .iter()
            .map(|entry| entry.get() & OFFSET_MASK)
            .filter(|&offset| offset != 0)
            .collect())
    };
    let refcount_table_len = u64::from(header.refcount_table_clusters) * cluster_len;
    for refcount_block in clusters_in(header.refcount_table_offset.get(), refcount_table_len)? {
        input.require_len(refcount_block + cluster_len)?;
    }
    // The L2 entry of a compressed cluster has the file offset in its low bits. The bits above those count the
    // sectors that the data occupies after its first sector.
    let offset_bits = 70 - cluster_bits;
    // An extended L2 entry has a second word, with the subcluster bitmap.
    let words_per_entry = if header.has_feature(Qcow2Header::EXTENDED_L2) { 2 } else { 1 };
    let is_zstd = header.has_feature(Qcow2Header::ZSTD_COMPRESSION);
    for l2_offset in clusters_in(header.l1_table_offset.get(), u64::from(header.l1_size) * 8)? {
        let table = read_table::<big_endian::U64>(input, l2_offset, cluster_len)?;
        let entries = table.iter().step_by(words_per_entry).map(|entry| entry.get());
        for entry in entries.filter(|entry| entry & FLAG_COMPRESSED != 0) {
            let start = entry & ((1 << offset_bits) - 1);
            let end = (start / SECTOR_LEN + ((entry & (FLAG_COMPRESSED - 1)) >> offset_bits) + 1)
                * SECTOR_LEN;
            // The last sector need not be padded, so a file that ends inside that sector may still be complete.
            if end > input.len {
                let compressed = input.read(start, to_usize(end - start))?;
                if !is_complete_qcow2_cluster(&compressed, is_zstd, to_usize(cluster_len)) {
                    input.require_len(end)?;
                }
            }
        }
    }
    Ok(())
}

/// Checks the grain directory and the grain tables of a sparse VMDK extent.
fn check_vmdk_tables(input: &InputFile) -> Result<()> {
    let bytes = |sectors: u64| sectors.saturating_mul(SECTOR_LEN);
    let (directory_sector, tables, entries_per_table) = match input.read_struct(0)? {
        VmdkSparseHeader::MAGIC => {
            let header: VmdkSparseHeader = input.read_struct(0)?;
            // A stream-optimized extent ends in a footer, and qemu-img fails if the footer is missing.
            if header.grain_directory_offset == VmdkSparseHeader::DIRECTORY_AT_END {
                return Ok(());
            }
            let entries = u64::from(header.entries_per_grain_table);
            let sectors_per_table = entries.saturating_mul(header.grain_size.get()).max(1);
            (
                header.grain_directory_offset.get(),
                header.capacity.get().div_ceil(sectors_per_table),
                entries,
            )
        }
        VmdkCowdHeader::MAGIC => {
            let header: VmdkCowdHeader = input.read_struct(0)?;
            (
                header.grain_directory_offset.into(),
                header.grain_directory_entries.into(),
                VmdkCowdHeader::ENTRIES_PER_GRAIN_TABLE,
            )
        }
        _ => {
            // SESPARSE has a fixed region for all its grain tables.
            let header: VmdkSeSparseHeader = input.read_struct(0)?;
            let end =
                header.grain_tables_offset.get().saturating_add(header.grain_tables_size.get());
            return input.require_len(bytes(end));
        }
    };
    let directory =
        read_table::<little_endian::U32>(input, bytes(directory_sector), tables.saturating_mul(4))?;
    let last_table = directory.into_iter().map(u64::from).max().filter(|&sector| sector != 0);
    last_table
        .map_or(Ok(()), |sector| input.require_len(sector * SECTOR_LEN + entries_per_table * 4))
}

/// Checks that a VHD ends in its footer. Very old VHDs omit the footer's last byte.
fn check_vhd_footer(input: &InputFile) -> Result<()> {
    let footer: VhdFooter =
        input.read_struct(input.len.saturating_sub(1) / SECTOR_LEN * SECTOR_LEN)?;
    if footer.cookie != VhdFooter::COOKIE || (1..SECTOR_LEN - 1).contains(&(input.len % SECTOR_LEN))
    {
        refuse!("{:?} is cut short: its VHD footer is missing; copy it again", input.name);
    }
    Ok(())
}
