//! The short and extended self-tests (SSD400S.B §18.12.2).

use std::time::Duration;

use super::constants::{BRIEF, SHORT_SELF_TEST_TIME};
use super::flaws::Kind;
use super::saved::{MAX_SELF_TESTS, SelfTestResult};
use super::unit::Unit;
use crate::scsi::field::progress;
use crate::scsi::{Ending, Extent, Sense, TaskId, sense};

/// When each segment of table 212 ends, in hundredths of the test. The seventh reads the medium.
const SEGMENT_ENDS: [u32; 8] = [1, 2, 4, 5, 6, 7, 98, 100];
const IN_PROGRESS: u8 = 0xf;

pub enum SelfTest {
    Idle,
    Running {
        extended: bool,
        /// The command that waits for a test in the foreground.
        task: Option<TaskId>,
        started: Duration,
        length: Duration,
        /// Counted from one.
        segment: u8,
    },
}

/// Who ends a test early, by the result that the log then shows (table 67).
#[derive(Clone, Copy)]
pub enum Abort {
    SendDiagnostic = 0x1,
    Reset = 0x2,
}

impl Unit {
    /// How long it takes to read the whole medium.
    pub fn full_read_time(&self) -> Duration {
        self.timing
            .as_ref()
            .map_or(BRIEF, |_| super::timing::read_time(self.medium.capacity()).max(BRIEF))
    }

    pub fn self_test_time(&self, extended: bool) -> Duration {
        match self.timing {
            None => BRIEF,
            Some(_) if extended => SHORT_SELF_TEST_TIME + self.full_read_time(),
            Some(_) => SHORT_SELF_TEST_TIME,
        }
    }

    /// Starts the test with this SELF-TEST CODE.
    pub fn start_self_test(&mut self, code: u8, task: Option<TaskId>) {
        let extended = code & 0b11 == 0b10;
        let length = self.self_test_time(extended);
        self.self_test =
            SelfTest::Running { extended, task, started: self.now, length, segment: 1 };
        let results = &mut self.kept.logs.self_tests;
        results.insert(0, SelfTestResult { code, result: IN_PROGRESS, ..Default::default() });
        results.truncate(MAX_SELF_TESTS);
        self.note(format_args!("self-test started"));
        self.save_soon();
    }

    /// The sense that shows a test's progress.
    pub fn self_test_progress(&self) -> Option<Sense> {
        let SelfTest::Running { started, length, .. } = self.self_test else { return None };
        Some(sense::SELF_TEST_IN_PROGRESS.progress(progress(started, length, self.now)))
    }

    #[inline]
    pub fn foreground_self_test(&self) -> Option<Sense> {
        let SelfTest::Running { task: Some(_), .. } = self.self_test else { return None };
        self.self_test_progress()
    }

    pub fn abort_self_test(&mut self, by: Abort) {
        self.end_self_test(SelfTestResult { result: by as u8, ..Default::default() });
    }

    /// Aborting the command of a foreground test aborts the test.
    pub fn abort_self_test_of(&mut self, id: TaskId) {
        if matches!(self.self_test, SelfTest::Running { task, .. } if task == Some(id)) {
            self.abort_self_test(Abort::Reset);
        }
    }

    /// Corrects the log after a crash in the middle of a test.
    pub fn close_interrupted_self_test(&mut self) {
        let hours = self.power_on_seconds() / 3600;
        for entry in self.kept.logs.self_tests.iter_mut().filter(|one| one.result == IN_PROGRESS) {
            (entry.result, entry.hours) = (Abort::Reset as u8, hours);
        }
    }

    /// Logs the end of the running test, and returns the command that waits for it.
    fn end_self_test(&mut self, result: SelfTestResult) -> Option<TaskId> {
        let SelfTest::Running { task, .. } = std::mem::replace(&mut self.self_test, SelfTest::Idle)
        else {
            return None;
        };
        let hours = self.power_on_seconds() / 3600;
        if let Some(entry) = self.kept.logs.self_tests.first_mut() {
            *entry = SelfTestResult { code: entry.code, hours, ..result };
        }
        self.note(format_args!("self-test ended with result {:x}h", result.result));
        self.idle_since = self.now;
        self.save_soon();
        task
    }

    pub fn self_test_deadline(&self) -> Option<Duration> {
        let SelfTest::Running { started, length, segment, .. } = self.self_test else {
            return None;
        };
        Some(started + length * SEGMENT_ENDS[usize::from(segment) - 1] / 100)
    }

    pub fn advance_self_test(&mut self) {
        let SelfTest::Running { extended, segment, .. } = self.self_test else { return };
        if let Some((sense, lba)) = self.segment_failure(segment, extended) {
            let result = 4 + segment.min(3);
            let failure =
                SelfTestResult { result, segment, lba, sense: sense.codes(), ..Default::default() };
            match self.end_self_test(failure) {
                None => self.background_failure(sense::BACKGROUND_SELF_TEST_FAILED),
                task => self.conclude(task, sense::FAILED_SELF_TEST.into()),
            }
        } else if usize::from(segment) == SEGMENT_ENDS.len() {
            let task = self.end_self_test(SelfTestResult::default());
            self.conclude(task, Ending::GOOD);
        } else if let SelfTest::Running { segment, .. } = &mut self.self_test {
            *segment += 1;
        }
    }

    fn segment_failure(&self, segment: u8, extended: bool) -> Option<(Sense, Option<u64>)> {
        let sense = match segment {
            1 => self.not_ready(),
            2 | 6 => self.host_failing.then_some(sense::INTERNAL_TARGET_FAILURE),
            3 => self.kept.health.capacitor_failed.then_some(sense::INTERNAL_TARGET_FAILURE),
            4 | 8 => {
                self.predicted_failure().map(|sense| sense.reported_as(sense::RECOVERED_ERROR))
            }
            5 => (!self.medium.is_sound()).then_some(sense::MEDIUM_FORMAT_CORRUPTED),
            _ => return self.first_unreadable(extended).map(|(sense, lba)| (sense, Some(lba))),
        };
        sense.map(|sense| (sense, None))
    }

    /// The short test reads the first 300 MB and the last 100 MB.
    fn first_unreadable(&self, extended: bool) -> Option<(Sense, u64)> {
        let (blocks, megabytes) =
            (self.medium.blocks(), |count: u64| self.medium.format().blocks_in(count * 1_000_000));
        let head = if extended { blocks } else { blocks.min(megabytes(300)) };
        let parts =
            [Extent::new(0, head), Extent::between(blocks.saturating_sub(megabytes(100)), blocks)];
        let mut flaws = parts.into_iter().flat_map(|part| self.flaws.within(part));
        // A block marked with COR_DIS says nothing of the drive's health (§16.60).
        let flaw = flaws
            .find(|flaw| !matches!(flaw.kind, Kind::Recoverable | Kind::CorrectionDisabled))?;
        Some((self.flaw_sense(flaw.kind, flaw.extent.lba), flaw.extent.lba))
    }
}
