//! Applies media defects to reads and writes. A read recovers or fails, and a write clears the defects.

use super::Unit;
use super::constants::{INJECTION_RATE, RETRIES_TO_FAIL, RETRIES_TO_RECOVER};
use super::recovery::ErrorRecovery;
use crate::profile::quirks::Quirks;
use crate::scsi::field::add_saturating;
use crate::scsi::{Extent, Sense, sense};
use crate::state::defects::{DefectKind, MediaDefect};
use crate::state::scan::Reassignment;

/// The kind of access to blocks, in the order of the error counter log pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockOperation {
    Write,
    Read,
    Verify,
}

/// The effect of media defects on the read of an extent.
#[derive(Clone, Copy)]
pub struct ReadOutcome {
    /// The number of blocks that are transferred before the command stops.
    pub blocks: u64,
    /// The recovered or unrecovered error to report.
    pub sense: Option<Sense>,
}

impl Unit {
    /// The sense for reading the defective block `lba`.
    pub(super) fn defect_sense(&self, kind: DefectKind, lba: u64) -> Sense {
        let sense = match kind {
            DefectKind::Unrecoverable => sense::UNRECOVERED_READ_ERROR.retries(RETRIES_TO_FAIL),
            DefectKind::Recoverable => {
                sense::RECOVERED_DATA_WITH_RETRIES.retries(RETRIES_TO_RECOVER)
            }
            DefectKind::MarkedUncorrectable => {
                sense::LBA_MARKED_BAD_BY_CLIENT.retries(RETRIES_TO_FAIL)
            }
            DefectKind::CorrectionDisabled => sense::LBA_MARKED_BAD_BY_CLIENT.retries(0),
            // "DRD CRC error" in the list of §19.2.8.
            DefectKind::WrongCrc(_) if self.has_quirk(Quirks::WRONG_CRC_ABORTS) => {
                sense::ABORTED_BY_INTERNAL_FAILURE.unit_error(0xf421)
            }
            DefectKind::WrongCrc(_) => sense::UNRECOVERED_READ_ERROR.retries(RETRIES_TO_FAIL),
        };
        self.with_block_address(sense, lba)
    }

    /// Adds a block's LBA, and its location in the flash, to the sense.
    fn with_block_address(&self, sense: Sense, lba: u64) -> Sense {
        let offset = self.medium.bytes_of(Extent::new(lba, 1)).start;
        sense.information(lba).location(self.flash.error_record(offset))
    }

    /// Works out how a read or verify of `extent` ends, given its media defects. Counts the errors in the log pages,
    /// and reallocates recovered blocks if `recovery` says so.
    #[inline]
    pub fn check_read(
        &mut self,
        extent: Extent,
        operation: BlockOperation,
        recovery: ErrorRecovery,
    ) -> ReadOutcome {
        let injects =
            self.medium.injects_errors() && operation == BlockOperation::Read && extent.blocks > 0;
        if !injects && !self.defects.overlaps(extent) {
            return ReadOutcome { blocks: extent.blocks, sense: None };
        }
        let mut found: Vec<(Extent, DefectKind)> =
            self.defects.in_extent(extent).map(|defect| (defect.extent, defect.kind)).collect();
        if injects && found.is_empty() && self.random.u32(..INJECTION_RATE) == 0 {
            found.push((
                Extent::new(self.random.u64(extent.lba..extent.end()), 1),
                DefectKind::Unrecoverable,
            ));
        }
        self.apply_defects(extent, found, operation, recovery)
    }

    /// Goes through the defects that a read has `found`, in order, until one of them stops the read.
    fn apply_defects(
        &mut self,
        extent: Extent,
        found: Vec<(Extent, DefectKind)>,
        operation: BlockOperation,
        recovery: ErrorRecovery,
    ) -> ReadOutcome {
        let mut sense = None;
        for (defective, kind) in found {
            let before = defective.lba - extent.lba;
            match (kind, recovery.retries_needed) {
                _ if recovery.is_continuous && !kind.is_marked() => {}
                (DefectKind::Recoverable, Some(retries)) if recovery.stops_after_recovery => {
                    let sense = self.recover_blocks(
                        Extent::new(defective.lba, 1),
                        retries,
                        operation,
                        recovery,
                    );
                    return ReadOutcome { blocks: before + 1, sense };
                }
                (DefectKind::Recoverable, Some(retries)) => {
                    sense = self.recover_blocks(defective, retries, operation, recovery)
                }
                _ => {
                    let sense = Some(self.fail_read(defective.lba, kind, operation, recovery));
                    let blocks =
                        before + u64::from(recovery.transfers_bad_block && !kind.is_marked());
                    return ReadOutcome { blocks, sense };
                }
            }
        }
        ReadOutcome { blocks: extent.blocks, sense }
    }

    /// Counts blocks that were read after retries. Returns the sense, if recovered errors are reported.
    fn recover_blocks(
        &mut self,
        defective: Extent,
        retries: u16,
        operation: BlockOperation,
        recovery: ErrorRecovery,
    ) -> Option<Sense> {
        let counters = &mut self.persistent_mut().logs.errors[operation as usize];
        add_saturating(&mut counters.recovered, defective.blocks);
        add_saturating(&mut counters.retries, defective.blocks * u64::from(retries));
        // SBC-2 4.11 asks for the last block that was recovered.
        let sense =
            self.defect_sense(DefectKind::Recoverable, defective.end() - 1).retries(retries);
        if recovery.reallocates {
            self.reallocate(defective);
        }
        recovery.reports_recovered.then_some(sense)
    }

    /// Counts an unrecovered read error, and returns its sense.
    fn fail_read(
        &mut self,
        lba: u64,
        kind: DefectKind,
        operation: BlockOperation,
        recovery: ErrorRecovery,
    ) -> Sense {
        let sense = self.defect_sense(
            if kind == DefectKind::Recoverable { DefectKind::Unrecoverable } else { kind },
            lba,
        );
        if kind == DefectKind::CorrectionDisabled {
            return sense;
        }
        let counters = &mut self.persistent_mut().logs.errors[operation as usize];
        add_saturating(&mut counters.unrecovered, 1);
        add_saturating(&mut counters.retries, recovery.retries.into());
        self.defects.on_unrecovered(lba, self.power_on_hours());
        if sense.key == sense::MEDIUM_ERROR { sense.retries(recovery.retries) } else { sense }
    }

    /// Reallocates recovered blocks, unless the flash has no spare blocks.
    pub(super) fn reallocate(&mut self, recovered: Extent) {
        if !self.flash.is_out_of_spares() {
            self.scan.on_reassigned(recovered, Reassignment::ByDrive);
            self.clear_defects(recovered);
        }
    }

    /// Applies a completed write to the media defects in `extent`. Returns whether the write has cleared any defect,
    /// and the sense that the write must report.
    pub(super) fn check_write(&mut self, extent: Extent) -> (bool, Option<Sense>) {
        let (recovery, mut cleared, mut sense) = (self.mode.settings().write_recovery, false, None);
        for MediaDefect { extent: defective, kind, .. } in
            self.defects.in_extent(extent).collect::<Vec<_>>()
        {
            let counters = &mut self.persistent_mut().logs.errors[BlockOperation::Write as usize];
            match kind {
                DefectKind::Unrecoverable if !recovery.reallocates => {
                    add_saturating(&mut counters.unrecovered, 1);
                    add_saturating(&mut counters.retries, recovery.retries.into());
                    let failure = sense::WRITE_ERROR.retries(recovery.retries);
                    return (cleared, Some(self.with_block_address(failure, defective.lba)));
                }
                DefectKind::Recoverable if !recovery.reallocates => continue,
                DefectKind::Unrecoverable | DefectKind::Recoverable => {
                    // The reallocation counts as one retry.
                    add_saturating(&mut counters.recovered, defective.blocks);
                    add_saturating(&mut counters.retries, defective.blocks);
                    let recovered = sense::WRITE_ERROR_RECOVERED_WITH_AUTO_REALLOCATION.retries(1);
                    sense = recovery
                        .reports_recovered
                        .then(|| self.with_block_address(recovered, defective.end() - 1));
                }
                _ => {}
            }
            cleared |= self.clear_defects(defective);
        }
        (cleared, sense)
    }

    /// Fails an atomic write before it changes anything, if the write would fail on a defect that is not
    /// reallocated.
    pub fn precheck_write(&mut self, extent: Extent) -> Result<(), Sense> {
        let reallocates = self.mode.settings().write_recovery.reallocates;
        let permanent = self
            .defects
            .in_extent(extent)
            .find(|defect| defect.kind == DefectKind::Unrecoverable && !reallocates);
        permanent.and_then(|defect| self.check_write(defect.extent).1).map_or(Ok(()), Err)
    }

    /// Counts an error that a fault rule has injected, as an error in one block.
    pub fn count_injected_error(&mut self, operation: BlockOperation, sense: Sense) {
        let counters = &mut self.persistent_mut().logs.errors[operation as usize];
        match sense.codes() {
            // Informational exceptions.
            [_, 0x0b | 0x5d, _] => {}
            // Recovered with no retries.
            [sense::RECOVERED_ERROR, 0x17 | 0x18, 0x00] => {
                add_saturating(&mut counters.recovered, 1);
                add_saturating(&mut counters.undelayed, 1);
            }
            [sense::RECOVERED_ERROR, ..] => {
                add_saturating(&mut counters.recovered, 1);
                add_saturating(&mut counters.retries, RETRIES_TO_RECOVER.into());
            }
            [sense::MEDIUM_ERROR, ..] => {
                add_saturating(&mut counters.unrecovered, 1);
                add_saturating(&mut counters.retries, RETRIES_TO_FAIL.into());
            }
            _ => {}
        }
    }

    /// Removes the media defects in `extent`, and retires their erase blocks. Returns whether there were any
    /// defects.
    pub(super) fn clear_defects(&mut self, extent: Extent) -> bool {
        let cleared: Vec<MediaDefect> = self.defects.in_extent(extent).collect();
        for defect in cleared.iter().filter(|defect| defect.retires) {
            let offset = self.medium.bytes_of(defect.extent).start;
            self.flash_mut().retire_block_at(offset);
            self.update_health();
        }
        if !cleared.is_empty() {
            self.scan.on_reassigned(extent, Reassignment::WithData);
        }
        self.defects.remove(extent, true);
        !cleared.is_empty()
    }

    /// REASSIGN BLOCKS: moves a block to a spare. Returns whether the block's data was readable, and so is
    /// preserved.
    pub fn reassign_block(&mut self, lba: u64) -> Result<bool, Sense> {
        if self.flash.is_out_of_spares() {
            return Err(sense::NO_DEFECT_SPARE_LOCATION_AVAILABLE);
        }
        let block = Extent::new(lba, 1);
        let keeps_data =
            self.defects.in_extent(block).all(|defect| defect.kind == DefectKind::Recoverable);
        self.scan.on_reassigned(
            block,
            if keeps_data { Reassignment::WithData } else { Reassignment::WithoutData },
        );
        self.defects.remove(block, true);
        let offset = self.medium.bytes_of(block).start;
        self.flash_mut().retire_block_at(offset);
        self.update_health();
        Ok(keeps_data)
    }

    pub(super) fn clear_all_defects(&mut self) {
        self.clear_defects(Extent::new(0, u64::MAX));
    }

    /// Marks blocks as defective. The caller must save the state before it reports success.
    pub fn add_defect(&mut self, extent: Extent, kind: DefectKind) {
        self.defects.add(extent, kind);
    }
}
