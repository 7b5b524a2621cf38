//! Runs the background medium scan against the media defects, and logs the defects that it finds.

use super::Unit;
use crate::scsi::sense;
use crate::state::defects::DefectKind;
use crate::state::readiness::ReadinessState;
use crate::state::scan::{
    HaltReason, MAX_SCAN_RESULTS, Reassignment, ScanContext, ScanResult, ScanStep,
};

impl Unit {
    /// Collects the state of the drive that the scan depends on.
    pub fn scan_context(&self) -> ScanContext {
        let is_usable = self.readiness.state() == ReadinessState::Ready && self.medium.is_valid();
        let halt = if !is_usable || self.power.is_held_low() {
            Some(HaltReason::Other)
        } else if self.medium.injects_errors() {
            // The medium was formatted with DPRY (disable primary defect list).
            Some(HaltReason::WithoutPrimaryList)
        } else {
            self.is_too_warm().then_some(HaltReason::Temperature)
        };
        ScanContext {
            settings: self.mode.settings().scan,
            halt,
            blocks: self.medium.blocks(),
            full_read_time: self.full_read_time(),
            idle_since: self.idle_since,
            counted_seconds: self.persistent.logs.power_on_seconds,
            counted_at: self.counted_until,
        }
    }

    /// Clears log page 15h, and the informational exceptions that scans have raised.
    pub fn clear_scan_log(&mut self) {
        self.scan.clear_log();
        self.mark_unsaved();
        self.exceptions.clear_background(sense::BACKGROUND_PRE_SCAN_FOUND_ERROR);
        self.exceptions.clear_background(sense::BACKGROUND_MEDIUM_SCAN_FOUND_ERROR);
        self.update_health();
    }

    /// Called when the scan's timer has expired. While there are tasks, the scan is suspended instead.
    pub(super) fn advance_scan(&mut self, has_tasks: bool) {
        // If the scan is already suspended, the timer that has expired is the pre-scan time limit.
        if has_tasks && !self.scan.is_suspended() {
            return self.scan.set_suspended(true);
        }
        let (context, now) = (self.scan_context(), self.now);
        let Some(step) = self.scan.expire(&context, now) else { return };
        self.scan_blocks(step);
        if step.is_last {
            self.log_event(format_args!("background scan finished"));
            self.mark_unsaved();
        }
    }

    fn scan_blocks(&mut self, ScanStep { extent, is_pre_scan, .. }: ScanStep) {
        let (settings, minutes) = (self.mode.settings().scan, self.power_on_seconds() / 60);
        let logged = |kind| match kind {
            DefectKind::Recoverable => !settings.only_unrecovered,
            kind => kind != DefectKind::CorrectionDisabled,
        };
        let defects = self.defects.in_extent(extent).filter(|defect| logged(defect.kind));
        let blocks = defects.flat_map(|defect| {
            (defect.extent.lba..defect.extent.end()).map(move |lba| (lba, defect.kind))
        });
        let mut unrecovered = false;
        for (lba, kind) in blocks.take(MAX_SCAN_RESULTS).collect::<Vec<_>>() {
            let sense = self.defect_sense(kind, lba).codes();
            let result = ScanResult { minutes, lba, sense, reassignment: Reassignment::Pending };
            unrecovered |= self.scan.record(result, settings) && kind != DefectKind::Recoverable;
            if kind != DefectKind::Recoverable {
                self.defects.on_unrecovered(lba, minutes / 60);
            }
        }
        let reallocates = self.mode.settings().read_recovery.reallocates;
        let recovered = self
            .defects
            .in_extent(extent)
            .filter(|defect| reallocates && defect.kind == DefectKind::Recoverable);
        for defect in recovered.collect::<Vec<_>>() {
            self.reallocate(defect.extent);
        }
        if unrecovered {
            self.on_background_failure(match is_pre_scan {
                true => sense::BACKGROUND_PRE_SCAN_FOUND_ERROR,
                false => sense::BACKGROUND_MEDIUM_SCAN_FOUND_ERROR,
            });
        }
    }
}
