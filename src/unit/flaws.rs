//! Meeting flawed blocks in a read, and curing them with a write.

use super::Unit;
use super::constants::{INJECTION_RATE, RETRIES_TO_FAIL, RETRIES_TO_RECOVER};
use super::recovery::Recovery;
use crate::profile::quirks::Quirks;
use crate::scsi::field::count;
use crate::scsi::{Extent, Sense, sense};
use crate::state::flaws::{Flaw, Kind};
use crate::state::scan::Reassignment;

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
    /// The blocks that are transferred before the command stops.
    pub blocks: u64,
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
        self.at_block(sense, lba)
    }

    /// Adds a block's address, and its place in the flash.
    fn at_block(&self, sense: Sense, lba: u64) -> Sense {
        let offset = self.medium.bytes_of(Extent::new(lba, 1)).start;
        sense.information(lba).location(self.flash.error_record(offset))
    }

    /// Meets the flaws of `extent` as a read or a verify would, and counts them in the log.
    #[inline]
    pub fn encounter(
        &mut self,
        extent: Extent,
        operation: Operation,
        recovery: Recovery,
    ) -> Encounter {
        let injects =
            self.medium.injects_errors() && operation == Operation::Read && extent.blocks > 0;
        if !injects && !self.flaws.touch(extent) {
            return Encounter { blocks: extent.blocks, sense: None };
        }
        let mut met: Vec<(Extent, Kind)> =
            self.flaws.within(extent).map(|flaw| (flaw.extent, flaw.kind)).collect();
        if injects && met.is_empty() && self.random.u32(..INJECTION_RATE) == 0 {
            met.push((
                Extent::new(self.random.u64(extent.lba..extent.end()), 1),
                Kind::Unrecoverable,
            ));
        }
        self.meet(extent, met, operation, recovery)
    }

    fn meet(
        &mut self,
        extent: Extent,
        met: Vec<(Extent, Kind)>,
        operation: Operation,
        recovery: Recovery,
    ) -> Encounter {
        let mut sense = None;
        for (flawed, kind) in met {
            let before = flawed.lba - extent.lba;
            match (kind, recovery.needed) {
                _ if recovery.is_continuous && !kind.is_marked() => {}
                (Kind::Recoverable, Some(retries)) if recovery.terminates => {
                    let sense =
                        self.recover(Extent::new(flawed.lba, 1), retries, operation, recovery);
                    return Encounter { blocks: before + 1, sense };
                }
                (Kind::Recoverable, Some(retries)) => {
                    sense = self.recover(flawed, retries, operation, recovery)
                }
                _ => {
                    let sense = Some(self.give_up(flawed.lba, kind, operation, recovery));
                    let blocks = before + u64::from(recovery.transfers_block && !kind.is_marked());
                    return Encounter { blocks, sense };
                }
            }
        }
        Encounter { blocks: extent.blocks, sense }
    }

    fn recover(
        &mut self,
        flawed: Extent,
        retries: u16,
        operation: Operation,
        recovery: Recovery,
    ) -> Option<Sense> {
        let counters = &mut self.kept_mut().logs.errors[operation as usize];
        count(&mut counters.recovered, flawed.blocks);
        count(&mut counters.retries, flawed.blocks * u64::from(retries));
        // SBC-2 4.11 asks for the last block that was recovered.
        let sense = self.flaw_sense(Kind::Recoverable, flawed.end() - 1).retries(retries);
        if recovery.reallocates {
            self.reallocate(flawed);
        }
        recovery.posts.then_some(sense)
    }

    fn give_up(&mut self, lba: u64, kind: Kind, operation: Operation, recovery: Recovery) -> Sense {
        let sense = self
            .flaw_sense(if kind == Kind::Recoverable { Kind::Unrecoverable } else { kind }, lba);
        if kind == Kind::CorrectionDisabled {
            return sense;
        }
        let counters = &mut self.kept_mut().logs.errors[operation as usize];
        count(&mut counters.unrecovered, 1);
        count(&mut counters.retries, recovery.retries.into());
        self.flaws.on_unrecovered(lba, self.power_on_hours());
        if sense.key == sense::MEDIUM_ERROR { sense.retries(recovery.retries) } else { sense }
    }

    /// Moves blocks that have been recovered, if there is anywhere to move them.
    pub(super) fn reallocate(&mut self, recovered: Extent) {
        if !self.flash.is_out_of_spares() {
            self.scan.on_reassigned(recovered, Reassignment::ByDrive);
            self.cure(recovered);
        }
    }

    /// Meets the flaws of blocks that have been written. Says whether it has cured any, and with what
    /// sense the write ends.
    pub(super) fn encounter_in_write(&mut self, extent: Extent) -> (bool, Option<Sense>) {
        let (recovery, mut cured, mut sense) = (self.mode.settings().write_recovery, false, None);
        for Flaw { extent: flawed, kind, .. } in self.flaws.within(extent).collect::<Vec<_>>() {
            let counters = &mut self.kept_mut().logs.errors[Operation::Write as usize];
            match kind {
                Kind::Unrecoverable if !recovery.reallocates => {
                    count(&mut counters.unrecovered, 1);
                    count(&mut counters.retries, recovery.retries.into());
                    let failure = sense::WRITE_ERROR.retries(recovery.retries);
                    return (cured, Some(self.at_block(failure, flawed.lba)));
                }
                Kind::Recoverable if !recovery.reallocates => continue,
                Kind::Unrecoverable | Kind::Recoverable => {
                    // Reallocating is the one step that it takes.
                    count(&mut counters.recovered, flawed.blocks);
                    count(&mut counters.retries, flawed.blocks);
                    let recovered = sense::WRITE_ERROR_RECOVERED_WITH_AUTO_REALLOCATION.retries(1);
                    sense = recovery.posts.then(|| self.at_block(recovered, flawed.end() - 1));
                }
                _ => {}
            }
            cured |= self.cure(flawed);
        }
        (cured, sense)
    }

    /// Fails a write that must change nothing unless it succeeds, if it would meet a lasting flaw.
    pub fn foresee_write(&mut self, extent: Extent) -> Result<(), Sense> {
        let reallocates = self.mode.settings().write_recovery.reallocates;
        let lasting =
            self.flaws.within(extent).find(|flaw| flaw.kind == Kind::Unrecoverable && !reallocates);
        lasting.and_then(|flaw| self.encounter_in_write(flaw.extent).1).map_or(Ok(()), Err)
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
        if !cured.is_empty() {
            self.scan.on_reassigned(extent, Reassignment::WithData);
        }
        self.flaws.remove(extent, true);
        !cured.is_empty()
    }

    /// Moves a block to a spare, and says whether its data has come along.
    pub fn reassign(&mut self, lba: u64) -> Result<bool, Sense> {
        if self.flash.is_out_of_spares() {
            return Err(sense::NO_DEFECT_SPARE_LOCATION_AVAILABLE);
        }
        let block = Extent::new(lba, 1);
        let keeps_data = self.flaws.within(block).all(|flaw| flaw.kind == Kind::Recoverable);
        self.scan.on_reassigned(
            block,
            if keeps_data { Reassignment::WithData } else { Reassignment::WithoutData },
        );
        self.flaws.remove(block, true);
        let offset = self.medium.bytes_of(block).start;
        self.flash_mut().retire_block_at(offset);
        self.review_health();
        Ok(keeps_data)
    }

    pub(super) fn erase_flaws(&mut self) {
        self.cure(Extent::new(0, u64::MAX));
    }

    /// Marks blocks as defective. The caller must save the state before it reports success.
    pub fn add_defect(&mut self, extent: Extent, kind: Kind) {
        self.flaws.add(extent, kind);
    }
}
