//! Media defects: blocks that fail to read, or read only after retries, until they are written (SSD400S.B §16.60,
//! §18.15.3). No reset changes them.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use crate::image::damage_error;
use crate::scsi::Extent;

/// The limit on the number of separate runs of defective blocks that can be added.
pub const MAX_DEFECT_RUNS: usize = 8192;
/// The number of entries that fit in the pending defects log page.
const MAX_PENDING: usize = 4095;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DefectKind {
    Unrecoverable,
    Recoverable,
    /// Marked by WRITE LONG with WR_UNCOR.
    MarkedUncorrectable,
    /// Marked by WRITE LONG with COR_DIS.
    CorrectionDisabled,
    /// Written by WRITE LONG with this CRC, which does not match the data.
    WrongCrc(u32),
}

impl DefectKind {
    /// Whether this is a pseudo error: an initiator created it, and the flash itself is good.
    pub fn is_pseudo(self) -> bool {
        !matches!(self, Self::Unrecoverable | Self::Recoverable)
    }

    /// Whether the block is marked as bad, so that a read fails whatever the data is.
    pub fn is_marked(self) -> bool {
        matches!(self, Self::MarkedUncorrectable | Self::CorrectionDisabled)
    }
}

/// A run of consecutive blocks that have the same kind of defect.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MediaDefect {
    pub extent: Extent,
    pub kind: DefectKind,
    /// The first write to the run puts an erase block on the grown defect list.
    pub retires: bool,
}

#[derive(Default)]
pub struct MediaDefects {
    /// The runs, by their first LBA. They do not overlap.
    runs: BTreeMap<u64, MediaDefect>,
    /// The defective blocks that a read has failed on. Maps each LBA to the power-on hour of the first failure
    /// (SBC-4 6.4.8).
    pending: BTreeMap<u64, u64>,
}

impl MediaDefects {
    pub fn load(
        saved: Vec<MediaDefect>,
        pending: BTreeMap<u64, u64>,
        blocks: u64,
    ) -> io::Result<Self> {
        let ordered = saved.is_sorted_by(|first, next| first.extent.end() <= next.extent.lba);
        if !ordered
            || saved.iter().any(|defect| defect.extent.blocks == 0 || defect.extent.end() > blocks)
        {
            return Err(damage_error("the list of bad blocks is inconsistent"));
        }
        let runs = saved.into_iter().map(|defect| (defect.extent.lba, defect)).collect();
        let mut defects = Self { runs, pending: BTreeMap::new() };
        pending.into_iter().for_each(|(lba, hours)| defects.on_unrecovered(lba, hours));
        Ok(defects)
    }

    pub fn save(&self) -> Vec<MediaDefect> {
        self.runs.values().copied().collect()
    }

    pub fn pending(&self) -> &BTreeMap<u64, u64> {
        &self.pending
    }

    /// Adds a block that failed to read to the pending defects, unless its error is a pseudo error. `hours` is the
    /// current power-on time.
    pub fn on_unrecovered(&mut self, lba: u64, hours: u64) {
        if self.pending.len() < MAX_PENDING
            && self.in_extent(Extent::new(lba, 1)).any(|defect| !defect.kind.is_pseudo())
        {
            self.pending.entry(lba).or_insert(hours);
        }
    }

    pub fn is_full(&self) -> bool {
        self.runs.len() >= MAX_DEFECT_RUNS
    }

    pub fn block_count(&self) -> u64 {
        self.runs.values().map(|defect| defect.extent.blocks).sum()
    }

    /// Whether any block of `extent` has a defect.
    #[inline]
    pub fn overlaps(&self, extent: Extent) -> bool {
        !self.runs.is_empty() && self.in_extent(extent).next().is_some()
    }

    /// The defects that overlap `extent`, in order, each trimmed to `extent`.
    pub fn in_extent(&self, extent: Extent) -> impl Iterator<Item = MediaDefect> {
        self.overlapping(extent).map(move |defect| MediaDefect {
            extent: Extent::between(
                defect.extent.lba.max(extent.lba),
                defect.extent.end().min(extent.end()),
            ),
            ..defect
        })
    }

    fn overlapping(&self, extent: Extent) -> impl Iterator<Item = MediaDefect> {
        let before = self.runs.range(..extent.lba).next_back();
        let candidates = before.into_iter().chain(self.runs.range(extent.lba..extent.end()));
        candidates.map(|(_, defect)| *defect).filter(move |defect| defect.extent.overlaps(extent))
    }

    pub fn add(&mut self, extent: Extent, kind: DefectKind) {
        self.remove(extent, false);
        self.runs.insert(extent.lba, MediaDefect { extent, kind, retires: !kind.is_pseudo() });
    }

    /// Removes the defects in `extent`. If `retired` is true, an erase block has been retired for them, so a write
    /// to the rest of each run retires no other.
    pub fn remove(&mut self, extent: Extent, retired: bool) {
        self.pending.extract_if(extent.lba..extent.end(), |_, _| true).for_each(drop);
        for defect in self.overlapping(extent).collect::<Vec<_>>() {
            self.runs.remove(&defect.extent.lba);
            let sides = [
                Extent::between(defect.extent.lba, extent.lba),
                Extent::between(extent.end(), defect.extent.end()),
            ];
            for extent in sides.into_iter().filter(|side| side.blocks > 0) {
                self.runs.insert(
                    extent.lba,
                    MediaDefect { extent, retires: defect.retires && !retired, ..defect },
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_in_the_middle_splits_a_run_into_two_that_retire_no_block() {
        let mut defects = MediaDefects::default();
        defects.add(Extent::new(10, 10), DefectKind::Unrecoverable);
        defects.remove(Extent::new(14, 2), true);
        let left =
            defects.in_extent(Extent::new(12, 100)).map(|defect| (defect.extent, defect.retires));
        assert!(left.eq([(Extent::new(12, 2), false), (Extent::new(16, 4), false)]));
        assert!(
            MediaDefects::load(defects.save(), BTreeMap::new(), 20).is_ok()
                && MediaDefects::load(defects.save(), BTreeMap::new(), 19).is_err()
        );
    }
}
