//! Finding the roots of an image whose head or catalog may be damaged.
//!
//! The catalog and the roots are JSON, so a text search through the file can find them.

use std::io;

use serde::de::IgnoredAny;

use super::crc_correction::correct_sealed;
use super::drive_state::{StateRestorer, StateSummary};
use super::piece_recovery::PieceRecovery;
use super::report::DataLoss;
use crate::image::format::catalog::{Catalog, Snapshot};
use crate::image::format::head::{HEADER_OFFSETS, Head, HeadPages, SUPERBLOCK_OFFSETS, Superblock};
use crate::image::format::layout::{
    self, CLUSTER, FIRST_CLUSTER, LOG_OFFSET, MAX_SNAPSHOTS, SECTOR, cluster_offset,
};
use crate::image::format::map_log::SLOT;
use crate::image::format::piece::{HALF_CLUSTER, MetadataKind, Piece};
use crate::scsi::field::{is_zero, low32};

/// The roots of a damaged image, and how far they can be trusted.
pub struct FoundRoots {
    /// The head, whose superblock refers to the current root.
    pub head: Head,
    pub catalog: Catalog,
    /// The snapshots were found by a search. Some may be old roots whose clusters have been reused.
    pub is_catalog_lost: bool,
    /// The current root was found by a search too, so it may be an old root.
    pub is_current_guessed: bool,
    /// The log has records, but they cannot be verified because their generation is lost.
    pub is_log_lost: bool,
}

/// Returns `None` if no drive can be found in the file.
pub fn find_roots(
    recovery: &mut PieceRecovery,
    restorer: &dyn StateRestorer,
) -> io::Result<Option<FoundRoots>> {
    let mut pages = HeadPages::read(recovery.reader.file)?;
    let mut corrected = false;
    for offset in HEADER_OFFSETS.into_iter().chain(SUPERBLOCK_OFFSETS) {
        corrected |= !is_zero(pages.sector_mut(offset)) && correct_sealed(pages.sector_mut(offset));
    }
    let header = pages.header().ok();
    let version = header.map_or(1, |(version, _)| version);
    if header.is_none()
        && HEADER_OFFSETS.into_iter().any(|offset| layout::is_sealed(pages.sector_mut(offset)))
    {
        // The header passes its checksum but is not accepted, so it is probably of a later format version.
        return Ok(None);
    } else if corrected || (version > 1 && pages.damage(version).is_some()) {
        recovery.report.repaired.push("a copy of the header or the superblock".into());
    }
    let (mut superblock, is_log_lost) = match pages.superblock(version) {
        Some(superblock) => (superblock, false),
        None if version == 1 => (
            rebuild_version_1_superblock(recovery)?,
            !is_zero(&recovery.read_raw(LOG_OFFSET..LOG_OFFSET + SLOT as u64)?),
        ),
        None => return Ok(None),
    };
    if is_log_lost {
        recovery.report.lost.push(DataLoss::new("the log, with the changes since the last save"));
    }
    let listed = read_catalog(recovery, &mut superblock)?;
    let (is_catalog_lost, is_current_guessed) = (listed.is_none(), superblock.current.is_empty());
    let catalog = match listed {
        Some(catalog) => catalog,
        None => search_for_roots(recovery, &mut superblock, restorer)?,
    };
    let capacity = match header {
        Some((_, capacity)) => Some(capacity),
        None => guess_capacity(recovery, superblock.current, restorer)?,
    };
    Ok(capacity.map(|capacity| FoundRoots {
        head: Head { version, capacity, superblock },
        catalog,
        is_catalog_lost,
        is_current_guessed,
        is_log_lost,
    }))
}

/// Searches the file for pieces whose JSON starts with `prefix`.
fn search_for_json(recovery: &PieceRecovery, prefix: &[u8]) -> io::Result<Vec<Piece>> {
    let mut found = Vec::new();
    for cluster in FIRST_CLUSTER..recovery.reader.end {
        let first = cluster_offset(cluster);
        let Some(data) = recovery.reader.file.first_data_range(first..first + HALF_CLUSTER)? else {
            continue;
        };
        let sample = |offset: u64| recovery.read_raw(offset..offset + SECTOR as u64);
        let first_sector = sample(data.start)?;
        // A version 1 piece is at the start of its cluster. A version 2 piece can be anywhere in the first half, and
        // the second half is then a mirror of the first.
        let is_mirrored = first_sector == sample(data.start + HALF_CLUSTER)?;
        if !is_mirrored && !first_sector.starts_with(prefix) {
            continue;
        }
        let bytes =
            recovery.read_raw(first..first + if is_mirrored { HALF_CLUSTER } else { CLUSTER })?;
        for offset in (0..if is_mirrored { bytes.len() } else { 1 })
            .filter(|&offset| bytes[offset..].starts_with(prefix))
        {
            let mut values =
                serde_json::Deserializer::from_slice(&bytes[offset..]).into_iter::<IgnoredAny>();
            if let Some(Ok(_)) = values.next() {
                let json = &bytes[offset..][..values.byte_offset()];
                let [len, offset] = [json.len(), offset].map(|count| low32(count as u64));
                found.push(Piece {
                    cluster,
                    len,
                    crc: layout::crc(json),
                    offset,
                    height: 0,
                    is_mirrored,
                });
            }
        }
    }
    Ok(found)
}

fn rebuild_version_1_superblock(recovery: &mut PieceRecovery) -> io::Result<Superblock> {
    // No real log reaches this generation, so no record in the file is valid.
    let mut superblock = Superblock { generation: 1 << 62, ..Superblock::default() };
    for piece in search_for_json(recovery, br#"{"current":{"#)? {
        let catalog: Option<Catalog> = recovery.json(piece, MetadataKind::Catalog)?;
        // A guest's data may look like a catalog, but the checksum of its root would not match this file.
        if let Some(catalog) = catalog
            && recovery.root(catalog.current)?.is_some()
        {
            superblock.catalog = piece;
        }
    }
    recovery.report.repaired.push("the superblock, rebuilt by searching for the catalog".into());
    Ok(superblock)
}

/// Returns `None` if the catalog is lost. For version 1, also copies the current root from the catalog to
/// `superblock`.
fn read_catalog(
    recovery: &mut PieceRecovery,
    superblock: &mut Superblock,
) -> io::Result<Option<Catalog>> {
    let catalog = match superblock.catalog.is_empty() {
        true => Some(Catalog::default()),
        false => recovery.json::<Catalog>(superblock.catalog, MetadataKind::Catalog)?,
    };
    let catalog = catalog.and_then(|catalog| catalog.without_deleted(superblock).ok());
    if let Some(catalog) = catalog.as_ref().filter(|_| superblock.current.is_empty()) {
        superblock.current = catalog.current;
    }
    Ok(catalog.filter(|_| !superblock.current.is_empty()))
}

/// Makes a catalog of all the roots that a search finds, and removes the lost catalog from `superblock`.
fn search_for_roots(
    recovery: &mut PieceRecovery,
    superblock: &mut Superblock,
    restorer: &dyn StateRestorer,
) -> io::Result<Catalog> {
    (superblock.catalog, superblock.deleted) = Default::default();
    let mut roots: Vec<(StateSummary, Piece)> = Vec::new();
    for top in search_for_json(recovery, br#"{"format":{"#)? {
        roots.extend(
            recovery.state_of(top)?.and_then(|state| restorer.summarize(&state)).zip(Some(top)),
        );
    }
    roots.sort_by_key(|(summary, _)| summary.age);
    let what = match roots.len() {
        0 => "all snapshots, because the list of snapshots is gone".into(),
        count => format!(
            "the names of the snapshots; the {count} drive states that were found are now the \
             snapshots recovered-1 to recovered-{count}, least used first; some may be old \
             states of the drive whose blocks have since been overwritten"
        ),
    };
    if let Some(&(_, top)) = roots.last().filter(|_| superblock.current.is_empty()) {
        superblock.current = top;
    }
    recovery.report.lost.push(DataLoss::new(what));
    let snapshot = |(number, (_, root))| Snapshot {
        name: format!("recovered-{number}"),
        created: 0,
        root,
        row: 0,
    };
    Ok(Catalog::new((1..).zip(roots).take(MAX_SNAPSHOTS).map(snapshot).collect()))
}

/// Only the lost header had the capacity. Returns the largest capacity that the drive's model and the map allow.
fn guess_capacity(
    recovery: &mut PieceRecovery,
    top: Piece,
    restorer: &dyn StateRestorer,
) -> io::Result<Option<u64>> {
    let summary = recovery.state_of(top)?.and_then(|state| restorer.summarize(&state));
    let capacity_range = recovery.root(top)?.and_then(|root| root.version_1_capacity_range());
    let Some((summary, capacity_range)) = summary.zip(capacity_range) else { return Ok(None) };
    let capacity = summary.largest_capacity.min((capacity_range.end - 1) / 512 * 512);
    let what = format!(
        "the header, which records the capacity; the capacity is now {capacity} bytes, and the original was no larger"
    );
    recovery.report.lost.push(DataLoss::new(what));
    Ok(Some(capacity))
}
