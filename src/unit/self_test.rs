//! Runs the segments of a self-test against the drive's state, and reports the result.

use std::time::Duration;

use super::Unit;
use super::constants::{LINK_BYTES_PER_MICROSECOND, MIN_OPERATION_TIME, SHORT_SELF_TEST_TIME};
use crate::scsi::{CommandResult, Extent, Nexus, Sense, TaskId, sense};
use crate::state::defects::DefectKind;
use crate::state::self_test::{
    SegmentFailure, SelfTestAbort, SelfTestEnd, TestSegment, is_extended,
};

const CAPACITOR_TEST_FAILED: Sense = sense::INTERNAL_TARGET_FAILURE.unit_error(0xf140);

impl Unit {
    /// How long it takes to read the whole medium.
    pub fn full_read_time(&self) -> Duration {
        if !self.drive_timing {
            return MIN_OPERATION_TIME;
        }
        let microseconds = self.medium.capacity().bytes as f64 / LINK_BYTES_PER_MICROSECOND;
        Duration::from_secs_f64(microseconds / 1e6).max(MIN_OPERATION_TIME)
    }

    pub fn self_test_time(&self, extended: bool) -> Duration {
        match (self.drive_timing, extended) {
            (false, _) => MIN_OPERATION_TIME,
            (true, true) => SHORT_SELF_TEST_TIME + self.full_read_time(),
            (true, false) => SHORT_SELF_TEST_TIME,
        }
    }

    /// The sense for a hardware failure: no spare blocks left, or a failed capacitor.
    pub fn hardware_failure(&self) -> Option<Sense> {
        let capacitor = self.health.record().capacitor_failed.then_some(CAPACITOR_TEST_FAILED);
        self.flash.is_out_of_spares().then_some(self.profile.out_of_spares).or(capacitor)
    }

    /// Reports a failed capacitor to each nexus once, after its unit attentions (SSD400S.B §18.12.1).
    pub(super) fn run_power_on_diagnostics(&mut self) {
        if self.health.record().capacitor_failed {
            self.log_event(format_args!("power on diagnostics failed"));
            Nexus::all().for_each(|nexus| self.attentions.defer(nexus, CAPACITOR_TEST_FAILED));
        }
    }

    /// Starts the test that this SELF-TEST CODE selects. `task` is the command that waits for a foreground test.
    pub fn start_self_test(&mut self, code: u8, task: Option<TaskId>) {
        let (length, now) = (self.self_test_time(is_extended(code)), self.now);
        self.self_tests.start(code, task, length, now);
        self.log_event(format_args!("self-test started"));
        self.queue_save();
    }

    /// The sense with the progress of the running test, if there is one.
    pub fn self_test_progress(&self) -> Option<Sense> {
        self.self_tests.progress(self.now)
    }

    pub fn abort_self_test(&mut self, reason: SelfTestAbort) {
        let hours = self.power_on_hours();
        let ended = self.self_tests.abort(reason, hours);
        self.on_self_test_end(ended);
    }

    pub(super) fn on_self_test_end(&mut self, ended: Option<SelfTestEnd>) {
        if let Some(SelfTestEnd { result, .. }) = ended {
            self.log_event(format_args!("self-test ended with result {result:x}h"));
            self.idle_since = self.now;
            self.queue_save();
        }
    }

    /// Called when the time of the current segment has passed.
    pub(super) fn advance_self_test(&mut self) {
        let failure = self.self_tests.segment().and_then(|segment| self.run_segment(segment));
        let hours = self.power_on_hours();
        let ended = self.self_tests.end_segment(failure, hours);
        if let Some((_, Some(lba))) = failure {
            self.defects.on_unrecovered(lba, hours);
        }
        self.on_self_test_end(ended);
        match ended {
            Some(SelfTestEnd { result: 0, task }) => self.complete_task(task, CommandResult::GOOD),
            Some(SelfTestEnd { task: None, .. }) => {
                self.on_background_failure(sense::BACKGROUND_SELF_TEST_FAILED)
            }
            Some(SelfTestEnd { task, .. }) => {
                self.complete_task(task, sense::FAILED_SELF_TEST.into())
            }
            None => {}
        }
    }

    /// Performs one segment of SSD400S.B table 212. Returns `None` if the segment passes.
    fn run_segment(
        &self,
        TestSegment { number: segment, is_extended: extended }: TestSegment,
    ) -> Option<SegmentFailure> {
        let sense = match segment {
            1 => self.not_ready_sense(),
            2 | 6 => self.image_failing.then_some(sense::INTERNAL_TARGET_FAILURE),
            3 => self.health.record().capacitor_failed.then_some(sense::INTERNAL_TARGET_FAILURE),
            4 | 8 => self
                .health
                .exceeded_threshold(self.flash_health())
                .map(|sense| sense.reported_as(sense::RECOVERED_ERROR)),
            5 => (!self.medium.is_valid()).then_some(sense::MEDIUM_FORMAT_CORRUPTED),
            _ => return self.first_unreadable(extended).map(|(sense, lba)| (sense, Some(lba))),
        };
        sense.map(|sense| (sense, None))
    }

    /// Finds the first block that the test cannot read. The short test reads only the first 300 MB and the last 100
    /// MB.
    fn first_unreadable(&self, extended: bool) -> Option<(Sense, u64)> {
        let (blocks, megabytes) =
            (self.medium.blocks(), |count: u64| self.medium.format().blocks_in(count * 1_000_000));
        let head = if extended { blocks } else { blocks.min(megabytes(300)) };
        let parts =
            [Extent::new(0, head), Extent::between(blocks.saturating_sub(megabytes(100)), blocks)];
        let mut defects = parts.into_iter().flat_map(|part| self.defects.in_extent(part));
        // A block marked with COR_DIS does not fail a self-test (§16.60).
        let defect = defects.find(|defect| {
            !matches!(defect.kind, DefectKind::Recoverable | DefectKind::CorrectionDisabled)
        })?;
        Some((self.defect_sense(defect.kind, defect.extent.lba), defect.extent.lba))
    }
}
