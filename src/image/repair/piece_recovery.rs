//! Reading damaged metadata as far as possible, and recording which copies must be rewritten.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use serde::de::DeserializeOwned;

use super::crc_correction::correct_one_byte;
use super::report::RepairReport;
use crate::image::bitsets::{ClusterMask, mask};
use crate::image::file::image_file::ImageFile;
use crate::image::format::layout::{CLUSTER, PAGE, cluster_offset, damage_error, is_damage};
use crate::image::format::piece::{MetadataKind, Piece, PieceReader};
use crate::image::format::root::Root;
use crate::image::format::table::{Table, TreeNode, parse_json};
use crate::scsi::field::{low32, to_usize};

/// A reader of pieces that corrects what it can, and reports each correction.
pub struct PieceRecovery<'a> {
    pub reader: PieceReader<'a>,
    /// The length that the file had before the repair.
    pub len: u64,
    pub report: RepairReport,
    /// The correct bytes for each bad copy, by the copy's file offset.
    corrections: BTreeMap<u64, Vec<u8>>,
}

/// Turns damage into `Ok(None)`, and passes other errors on.
pub fn none_if_damaged<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if is_damage(&error) => Ok(None),
        result => result.map(Some),
    }
}

impl<'a> PieceRecovery<'a> {
    pub fn new(file: &'a ImageFile) -> io::Result<Self> {
        let len = file.len()?;
        Ok(Self {
            reader: PieceReader::new(file, low32(len.div_ceil(CLUSTER))),
            len,
            report: RepairReport::default(),
            corrections: BTreeMap::new(),
        })
    }

    /// Reads a range of the file without verifying it. Bytes that cannot be read are zeros.
    pub fn read_raw(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; to_usize(range.end - range.start)];
        self.reader.file.read_around_bad_sectors(range.start, &mut bytes).map(|_| bytes)
    }

    /// Reads a piece. Succeeds if either copy is good or has only one wrong byte.
    pub fn read(&mut self, piece: Piece, kind: MetadataKind) -> io::Result<Vec<u8>> {
        self.reader.check_location(piece, kind)?;
        let (mut good, mut bad) = (None, Vec::new());
        for offset in piece.copy_offsets() {
            match none_if_damaged(self.reader.read_copy(piece, offset, kind))? {
                Some(bytes) => good = Some((bytes, "restored from its other copy")),
                None => bad.push(offset..offset + u64::from(piece.len)),
            }
        }
        for copy in bad.iter().take(if good.is_none() { 2 } else { 0 }) {
            let mut bytes = self.read_raw(copy.clone())?;
            good = good.or(correct_one_byte(&mut bytes, piece.crc)
                .then_some((bytes, "corrected using its checksum")));
        }
        let Some((bytes, method)) = good else {
            return Err(damage_error(format!("{kind} is lost")));
        };
        for copy in bad {
            if self.corrections.insert(copy.start, bytes.clone()).is_none() {
                self.report.repaired.push(format!("{kind} in cluster {}, {method}", piece.cluster));
            }
        }
        Ok(bytes)
    }

    /// Rewrites the bad copies that [`Self::read`] has found.
    pub fn write_corrections(&self) -> io::Result<()> {
        self.corrections.iter().try_for_each(|(&offset, bytes)| {
            // A disk can replace a bad sector only as part of a whole page.
            let start = offset / PAGE * PAGE;
            let mut pages =
                self.read_raw(start..(offset + bytes.len() as u64).next_multiple_of(PAGE))?;
            pages[to_usize(offset - start)..][..bytes.len()].copy_from_slice(bytes);
            self.reader.file.write(start, &pages)
        })
    }

    /// Returns the leaves of a table that can be reached, and the branches that are lost. If the table is malformed,
    /// the result has no leaves, and one lost branch that covers all keys.
    pub fn leaves(
        &mut self,
        table: &Table,
        kind: MetadataKind,
    ) -> io::Result<(Vec<TreeNode>, Vec<TreeNode>)> {
        let mut lost = Vec::new();
        let leaves = table.leaves(kind, |branch| {
            let bytes = none_if_damaged(self.read(branch.piece, kind))?;
            lost.extend(bytes.is_none().then_some(branch));
            Ok(bytes.unwrap_or_default())
        });
        let whole_table = TreeNode { key: 0, piece: Piece { height: u8::MAX, ..Piece::default() } };
        Ok(none_if_damaged(leaves)?
            .map_or((Vec::new(), vec![whole_table]), |leaves| (leaves, lost)))
    }

    fn blob(&mut self, table: &Table, kind: MetadataKind) -> io::Result<Vec<u8>> {
        table.blob(kind, |piece| self.read(piece, kind))
    }

    /// Returns `None` if the JSON text is lost or malformed.
    pub fn json<T: DeserializeOwned>(
        &mut self,
        top: Piece,
        kind: MetadataKind,
    ) -> io::Result<Option<T>> {
        none_if_damaged(
            self.blob(&Table::Tree(top), kind).and_then(|bytes| parse_json(&bytes, kind)),
        )
    }

    /// Reads a root, without checking it against the capacity. Returns `None` if the root is lost.
    pub fn root(&mut self, top: Piece) -> io::Result<Option<Root>> {
        Ok(self.json::<Root>(top, MetadataKind::Root)?.filter(|root| root.format.is_valid()))
    }

    /// The saved state of the root `top`, or `None` if the root or its state is lost.
    pub fn state_of(&mut self, top: Piece) -> io::Result<Option<Vec<u8>>> {
        let Some(Root { state, .. }) = self.root(top)? else { return Ok(None) };
        none_if_damaged(self.blob(&state, MetadataKind::State))
    }

    /// The pages of a cluster that are not holes.
    pub fn data_pages(&self, cluster: u32) -> io::Result<ClusterMask> {
        let (start, mut pages) = (cluster_offset(cluster), 0);
        let mut rest = start..start + CLUSTER;
        while let Some(data) = self.reader.file.first_data_range(rest.clone())? {
            pages |=
                mask(low32((data.start - start) / PAGE)..low32((data.end - start).div_ceil(PAGE)));
            rest.start = data.end;
        }
        Ok(pages)
    }
}
