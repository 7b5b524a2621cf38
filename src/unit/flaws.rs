//! Meeting flawed blocks in a read, and curing them with a write.

use super::Unit;
use super::constants::{INJECTION_RATE, RECOVERABLE_BITS, RETRIES_TO_FAIL, RETRIES_TO_RECOVER};
use crate::profile::quirks::Quirks;
use crate::scsi::field::count;
use crate::scsi::{Extent, Sense, sense};
use crate::state::flaws::{Flaw, Kind};

/// What is done to blocks, in the order of the error counter log pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Write,
    Read,
    Verify,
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
    pub(super) fn flaw_sense(&self, kind: Kind, lba: u64) -> Sense {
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

    /// Meets the flaws of `extent` as a read or a verify would: counts them in the log, and
    /// reallocates the blocks that it recovers.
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
        let settings = &self.mode.settings();
        let posts = settings.post_error && RECOVERABLE_BITS > settings.reporting_threshold;
        let mut counters = self.kept.logs.errors[operation as usize];
        let mut recovered = Vec::new();
        for (flawed, kind) in met {
            if kind == Kind::Recoverable {
                count(&mut counters.recovered, flawed.blocks);
                count(&mut counters.retries, flawed.blocks * u64::from(RETRIES_TO_RECOVER));
                // SBC-2 4.11 asks for the last block that was recovered.
                encounter.sense = posts.then(|| self.flaw_sense(kind, flawed.end() - 1));
                recovered.push(flawed);
                continue;
            }
            if kind != Kind::CorrectionDisabled {
                count(&mut counters.unrecovered, 1);
                count(&mut counters.retries, RETRIES_TO_FAIL.into());
            }
            let sense = Some(self.flaw_sense(kind, flawed.lba));
            encounter = Encounter { readable: flawed.lba - extent.lba, sense };
            break;
        }
        self.kept_mut().logs.errors[operation as usize] = counters;
        recovered.into_iter().for_each(|flawed| _ = self.cure(flawed));
        encounter
    }

    /// Counts the bad blocks that a write of `extent` has to reallocate, each in one step.
    pub(super) fn count_write_errors(&mut self, extent: Extent) {
        let bad = self.flaws.within(extent).filter(|flaw| !flaw.kind.is_pseudo());
        let blocks = bad.map(|flaw| flaw.extent.blocks).sum();
        let counters = &mut self.kept_mut().logs.errors[Operation::Write as usize];
        count(&mut counters.recovered, blocks);
        count(&mut counters.retries, blocks);
    }

    /// Counts an error of one block that a fault rule has staged.
    pub fn count_staged_error(&mut self, operation: Operation, sense: Sense) {
        let counters = &mut self.kept_mut().logs.errors[operation as usize];
        match sense.codes() {
            // Informational exceptions.
            [_, 0x0b | 0x5d, _] => {}
            // Recovered with no retries.
            [sense::RECOVERED_ERROR, 0x17 | 0x18, 0x00] => {
                count(&mut counters.recovered, 1);
                count(&mut counters.undelayed, 1);
            }
            [sense::RECOVERED_ERROR, ..] => {
                count(&mut counters.recovered, 1);
                count(&mut counters.retries, RETRIES_TO_RECOVER.into());
            }
            [sense::MEDIUM_ERROR, ..] => {
                count(&mut counters.unrecovered, 1);
                count(&mut counters.retries, RETRIES_TO_FAIL.into());
            }
            _ => {}
        }
    }

    /// Removes the flaws that a write of `extent` cures, and says whether there were any.
    pub(super) fn cure(&mut self, extent: Extent) -> bool {
        let cured: Vec<Flaw> = self.flaws.within(extent).collect();
        for flaw in cured.iter().filter(|flaw| flaw.retires) {
            let offset = self.medium.bytes_of(flaw.extent).start;
            self.flash_mut().retire_block_at(offset);
            self.review_health();
        }
        self.flaws.remove(extent, true);
        !cured.is_empty()
    }

    pub(super) fn erase_flaws(&mut self) {
        self.cure(Extent::new(0, u64::MAX));
    }
}
