//! Blocks that do not read cleanly, until they are written (SSD400S.B §16.60, §18.15.3).

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use super::constants::{INJECTION_RATE, RECOVERABLE_BITS, RETRIES_TO_FAIL, RETRIES_TO_RECOVER};
use super::personality::Quirks;
use super::unit::Unit;
use crate::image::damage;
use crate::scsi::field::count;
use crate::scsi::{Extent, Sense, sense};

/// How many separate runs of flawed blocks can be added.
pub const MAX_FLAWS: usize = 8192;

/// What is done to blocks, in the order of the error counter log pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Write,
    Read,
    Verify,
}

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
        let retires = matches!(kind, Kind::Unrecoverable | Kind::Recoverable);
        self.0.insert(extent.lba, Flaw { extent, kind, retires });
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

/// What reading an extent comes to.
#[derive(Clone, Copy)]
pub struct Encounter {
    /// The blocks that can be read before the first that cannot.
    pub readable: u64,
    pub sense: Option<Sense>,
}

impl Unit {
    /// The sense for reading the flawed block `lba`.
    pub fn flaw_sense(&self, kind: Kind, lba: u64) -> Sense {
        let sense = match kind {
            Kind::Unrecoverable => sense::UNRECOVERED_READ_ERROR.retries(RETRIES_TO_FAIL),
            Kind::Recoverable => sense::RECOVERED_DATA_WITH_RETRIES.retries(RETRIES_TO_RECOVER),
            Kind::MarkedUncorrectable => sense::LBA_MARKED_BAD_BY_CLIENT.retries(RETRIES_TO_FAIL),
            Kind::CorrectionDisabled => sense::LBA_MARKED_BAD_BY_CLIENT.retries(0),
            // "DRD CRC error" in the list of §19.2.8.
            Kind::WrongCrc(_) if self.has(Quirks::WRONG_CRC_ABORTS) => {
                sense::ABORTED_BY_INTERNAL_FAILURE.unit_error(0xf421)
            }
            Kind::WrongCrc(_) => sense::UNRECOVERED_READ_ERROR.retries(RETRIES_TO_FAIL),
        };
        let offset = self.medium.bytes_of(Extent::new(lba, 1)).start;
        sense.information(lba).location(self.flash.error_record(offset))
    }

    /// Meets the flaws of `extent` as a read or a verify would, and counts them in the log.
    pub fn encounter(&mut self, extent: Extent, operation: Operation) -> Encounter {
        let mut encounter = Encounter { readable: extent.blocks, sense: None };
        let injects =
            self.medium.injects_errors() && operation == Operation::Read && extent.blocks > 0;
        if !injects && !self.flaws.touch(extent) {
            return encounter;
        }
        let mut met: Vec<(Extent, Kind)> =
            self.flaws.within(extent).map(|flaw| (flaw.extent, flaw.kind)).collect();
        if injects && met.is_empty() && self.random.u32(..INJECTION_RATE) == 0 {
            met.push((
                Extent::new(self.random.u64(extent.lba..extent.end()), 1),
                Kind::Unrecoverable,
            ));
        }
        let settings = &self.mode.settings;
        let posts = settings.post_error && RECOVERABLE_BITS > settings.reporting_threshold;
        let mut counters = self.kept.logs.errors[operation as usize];
        for (flawed, kind) in met {
            if kind == Kind::Recoverable {
                count(&mut counters.recovered, flawed.blocks);
                count(&mut counters.retries, flawed.blocks * u64::from(RETRIES_TO_RECOVER));
                // SBC-2 4.11 asks for the last block that was recovered.
                encounter.sense = posts.then(|| self.flaw_sense(kind, flawed.end() - 1));
                continue;
            }
            if matches!(kind, Kind::Unrecoverable | Kind::MarkedUncorrectable) {
                count(&mut counters.unrecovered, 1);
                count(&mut counters.retries, RETRIES_TO_FAIL.into());
            }
            let sense = Some(self.flaw_sense(kind, flawed.lba));
            encounter = Encounter { readable: flawed.lba - extent.lba, sense };
            break;
        }
        self.kept.logs.errors[operation as usize] = counters;
        self.touch();
        encounter
    }

    /// Removes the flaws that a write of `extent` cures, and says whether there were any.
    pub fn cure(&mut self, extent: Extent) -> bool {
        let cured: Vec<Flaw> = self.flaws.within(extent).collect();
        for flaw in cured.iter().filter(|flaw| flaw.retires) {
            let offset = self.medium.bytes_of(flaw.extent).start;
            self.flash_mut().retire_block_at(offset);
            self.review_health();
        }
        self.flaws.remove(extent, true);
        !cured.is_empty()
    }

    pub fn erase_flaws(&mut self) {
        self.cure(Extent::new(0, u64::MAX));
    }
}
