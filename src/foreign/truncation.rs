//! Finding out whether a container has lost its end.
//!
//! qemu-img reads zeros past the end of a file, and its `check` misses a partial last cluster and
//! ignores data files. So every table and every byte of data must be shown to lie inside its file.

use std::io::Read;

use super::bytes::little;
use super::chain::{Chain, Layer};
use super::input::Input;
use super::kind::Container;
use super::qemu_img;
use crate::error::{Result, refuse};
use crate::scsi::field::{get, size};

const SECTOR: u64 = 512;

/// qemu-img must have accepted the chain, which bounds the sizes in its headers.
pub fn check(chain: &Chain) -> Result<()> {
    for layer in &chain.layers {
        let file = &chain.files[layer.file];
        match layer.container {
            // Raw data has no known length.
            None => continue,
            // qemu-img checks the blocks of a VHDX itself, but rounds its length up to a sector.
            Some(Container::Vhdx) => file.must_reach(file.len.next_multiple_of(SECTOR))?,
            Some(Container::Qcow2) => check_qcow2_tables(file)?,
            Some(Container::Vmdk) => {
                let mut extents = layer.data_files.iter().filter(|extent| extent.is_sparse);
                extents.try_for_each(|extent| check_vmdk_tables(&chain.files[extent.file]))?;
            }
            Some(Container::Vhd) => check_vhd_footer(file)?,
            Some(Container::Vdi) => {}
        }
        check_data(chain, layer)?;
    }
    Ok(())
}

fn check_data(chain: &Chain, layer: &Layer) -> Result<()> {
    let mut ends = vec![0; layer.data_files.len()];
    qemu_img::map(chain, layer, |disk_offset, end_in_file| {
        let index = layer.data_files.partition_point(|file| file.disk_offset <= disk_offset) - 1;
        ends[index] = end_in_file.max(ends[index]);
    })?;
    layer.data_files.iter().zip(ends).try_for_each(|(it, end)| chain.files[it.file].must_reach(end))
}

/// The bytes of a table, all of which the file must have.
fn read_table(input: &Input, offset: u64, len: u64) -> Result<Vec<u8>> {
    input.must_reach(offset.saturating_add(len))?;
    input.read(offset, size(len))
}

/// The tables that map the disk and count references, and the compressed clusters.
fn check_qcow2_tables(input: &Input) -> Result<()> {
    const OFFSET: u64 = 0x00ff_ffff_ffff_fe00;
    const COMPRESSED: u64 = 1 << 62;
    const USES_ZSTD: u64 = 1 << 3;
    const EXTENDED_L2: u64 = 1 << 4;
    let header = input.read(0, 80)?;
    let features = if get(&header, 4..=7) == 2 { 0 } else { get(&header, 72..=79) };
    let cluster_bits = get(&header, 20..=23).clamp(9, 21);
    let cluster_len = 1 << cluster_bits;
    let clusters_in = |offset, len| -> Result<Vec<u64>> {
        let table = read_table(input, offset, len)?;
        Ok(table.chunks(8).map(|entry| get(entry, 0..=7) & OFFSET).filter(|&at| at != 0).collect())
    };
    for refcounts in clusters_in(get(&header, 48..=55), get(&header, 56..=59) * cluster_len)? {
        input.must_reach(refcounts + cluster_len)?;
    }
    // A compressed cluster's entry has its offset, and above that the count of its further sectors.
    let (offset_bits, entry_len) =
        (70 - cluster_bits, if features & EXTENDED_L2 == 0 { 8 } else { 16 });
    for l2_offset in clusters_in(get(&header, 40..=47), get(&header, 36..=39) * 8)? {
        let table = read_table(input, l2_offset, cluster_len)?;
        let entries = table.chunks(entry_len).map(|entry| get(entry, 0..=7));
        for entry in entries.filter(|entry| entry & COMPRESSED != 0) {
            let start = entry & ((1 << offset_bits) - 1);
            let end = (start / SECTOR + ((entry & (COMPRESSED - 1)) >> offset_bits) + 1) * SECTOR;
            // The last sector need not be padded, so a file that ends inside it may still be whole.
            if end > input.len {
                let packed = input.read(start, size(end - start))?;
                if !unpacks(&packed, features & USES_ZSTD != 0, size(cluster_len)) {
                    input.must_reach(end)?;
                }
            }
        }
    }
    Ok(())
}

fn unpacks(packed: &[u8], is_zstd: bool, len: usize) -> bool {
    let cluster = &mut vec![0; len];
    match is_zstd {
        true => zstd::Decoder::new(packed).and_then(|mut it| it.read_exact(cluster)).is_ok(),
        false => flate2::read::DeflateDecoder::new(packed).read_exact(cluster).is_ok(),
    }
}

/// The grain directory and the grain tables of a sparse extent.
fn check_vmdk_tables(input: &Input) -> Result<()> {
    const DIRECTORY_AT_END: u64 = u64::MAX;
    let header = input.read(0, 160)?;
    let sectors = |field| little(&header, field).saturating_mul(SECTOR);
    let (directory, tables, entries_per_table) = match header.first_chunk() {
        // Such a stream ends in a footer, which qemu-img insists on.
        Some(b"KDMV") if little(&header, 56..=63) == DIRECTORY_AT_END => return Ok(()),
        Some(b"KDMV") => {
            let entries = little(&header, 44..=47);
            let sectors_per_table = entries.saturating_mul(little(&header, 20..=27)).max(1);
            (sectors(56..=63), little(&header, 12..=19).div_ceil(sectors_per_table), entries)
        }
        Some(b"COWD") => (sectors(20..=23), little(&header, 24..=27), 4096),
        // SESPARSE has a fixed region for all its grain tables.
        _ => return input.must_reach(sectors(144..=151).saturating_add(sectors(152..=159))),
    };
    let directory = read_table(input, directory, tables.saturating_mul(4))?;
    let last_table =
        directory.chunks(4).map(|entry| little(entry, 0..=3)).max().filter(|&at| at != 0);
    last_table.map_or(Ok(()), |sector| input.must_reach(sector * SECTOR + entries_per_table * 4))
}

/// A VHD ends in its footer. Very old ones leave out the footer's last byte.
fn check_vhd_footer(input: &Input) -> Result<()> {
    if input.read(input.len.saturating_sub(1) / SECTOR * SECTOR, 8)? != b"conectix"
        || (1..SECTOR - 1).contains(&(input.len % SECTOR))
    {
        refuse!("{:?} is cut short: its VHD footer is missing; copy it again", input.name);
    }
    Ok(())
}
