//! Blocks that do not read cleanly, until they are written (SSD400S.B §16.60, §18.15.3). No reset
//! changes them.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use crate::image::damage;
use crate::scsi::Extent;

/// How many separate runs of flawed blocks can be added.
pub const MAX_FLAWS: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Unrecoverable,
    Recoverable,
    /// By WRITE LONG with WR_UNCOR.
    MarkedUncorrectable,
    /// By WRITE LONG with COR_DIS.
    CorrectionDisabled,
    /// By WRITE LONG with this CRC, which is not the data's.
    WrongCrc(u32),
}

impl Kind {
    /// Whether an initiator made it, and the flash is sound.
    pub fn is_pseudo(self) -> bool {
        !matches!(self, Self::Unrecoverable | Self::Recoverable)
    }

    /// Whether the drive refuses the block for its mark, whatever its data.
    pub fn is_marked(self) -> bool {
        matches!(self, Self::MarkedUncorrectable | Self::CorrectionDisabled)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Flaw {
    pub extent: Extent,
    pub kind: Kind,
    /// The first write to it will put an erase block on the grown defect list.
    pub retires: bool,
}

/// Runs that do not overlap, by their first block.
#[derive(Default)]
pub struct Flaws(BTreeMap<u64, Flaw>);

impl Flaws {
    pub fn load(saved: Vec<Flaw>, blocks: u64) -> io::Result<Self> {
        let ordered = saved.is_sorted_by(|one, next| one.extent.end() <= next.extent.lba);
        if !ordered
            || saved.iter().any(|flaw| flaw.extent.blocks == 0 || flaw.extent.end() > blocks)
        {
            return Err(damage("the list of bad blocks contradicts itself"));
        }
        Ok(Self(saved.into_iter().map(|flaw| (flaw.extent.lba, flaw)).collect()))
    }

    pub fn save(&self) -> Vec<Flaw> {
        self.0.values().copied().collect()
    }

    pub fn is_full(&self) -> bool {
        self.0.len() >= MAX_FLAWS
    }

    pub fn blocks(&self) -> u64 {
        self.0.values().map(|flaw| flaw.extent.blocks).sum()
    }

    #[inline]
    pub fn touch(&self, extent: Extent) -> bool {
        !self.0.is_empty() && self.within(extent).next().is_some()
    }

    /// The flaws in `extent`, cut to it, in order.
    pub fn within(&self, extent: Extent) -> impl Iterator<Item = Flaw> {
        self.overlapping(extent).map(move |flaw| Flaw {
            extent: Extent::between(
                flaw.extent.lba.max(extent.lba),
                flaw.extent.end().min(extent.end()),
            ),
            ..flaw
        })
    }

    fn overlapping(&self, extent: Extent) -> impl Iterator<Item = Flaw> {
        let before = self.0.range(..extent.lba).next_back();
        let candidates = before.into_iter().chain(self.0.range(extent.lba..extent.end()));
        candidates.map(|(_, flaw)| *flaw).filter(move |flaw| flaw.extent.overlaps(extent))
    }

    pub fn add(&mut self, extent: Extent, kind: Kind) {
        self.remove(extent, false);
        self.0.insert(extent.lba, Flaw { extent, kind, retires: !kind.is_pseudo() });
    }

    /// Removes the flaws in `extent`. With `retired`, what is left of each retires nothing more.
    pub fn remove(&mut self, extent: Extent, retired: bool) {
        for flaw in self.overlapping(extent).collect::<Vec<_>>() {
            self.0.remove(&flaw.extent.lba);
            let sides = [
                Extent::between(flaw.extent.lba, extent.lba),
                Extent::between(extent.end(), flaw.extent.end()),
            ];
            for extent in sides.into_iter().filter(|side| side.blocks > 0) {
                self.0
                    .insert(extent.lba, Flaw { extent, retires: flaw.retires && !retired, ..flaw });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_in_the_middle_leaves_both_ends_and_they_retire_nothing_more() {
        let mut flaws = Flaws::default();
        flaws.add(Extent::new(10, 10), Kind::Unrecoverable);
        flaws.remove(Extent::new(14, 2), true);
        let left = flaws.within(Extent::new(12, 100)).map(|flaw| (flaw.extent, flaw.retires));
        assert!(left.eq([(Extent::new(12, 2), false), (Extent::new(16, 4), false)]));
        assert!(Flaws::load(flaws.save(), 20).is_ok() && Flaws::load(flaws.save(), 19).is_err());
    }
}
