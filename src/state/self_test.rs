//! The short and extended self-tests, and their log (SSD400S.B §18.12.2).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::scsi::field::progress;
use crate::scsi::{Reset, Sense, TaskId, sense};

/// The number of results that the log keeps.
pub const MAX_SELF_TESTS: usize = 20;
/// When each segment of table 212 ends, in percent of the test's time. The seventh segment reads the medium.
const SEGMENT_ENDS: [u32; 8] = [1, 2, 4, 5, 6, 7, 98, 100];
const IN_PROGRESS: u8 = 0xf;

/// One entry of the self-test results log page (10h).
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SelfTestResult {
    /// The SELF-TEST CODE of the SEND DIAGNOSTIC command that started the test.
    pub code: u8,
    pub result: u8,
    /// The number of the segment that failed, or zero.
    pub segment: u8,
    /// The power-on hours when the test ended.
    pub hours: u64,
    /// The block that caused the failure, if a block did.
    pub lba: Option<u64>,
    /// The sense key, ASC and ASCQ of the failure, or zeros.
    pub sense: [u8; 3],
}

/// Why a test was aborted. The values are the result codes in the log (table 67).
#[derive(Clone, Copy)]
pub enum SelfTestAbort {
    SendDiagnostic = 0x1,
    Reset = 0x2,
}

#[derive(Clone, Copy)]
pub struct TestSegment {
    /// Counted from one.
    pub number: u8,
    pub is_extended: bool,
}

/// The sense of a failed segment, and the LBA if a block caused the failure.
pub type SegmentFailure = (Sense, Option<u64>);

/// Returned when a test has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SelfTestEnd {
    /// The result code in the log. Zero means that the test passed.
    pub result: u8,
    /// The command that waits for the result, if the test ran in the foreground.
    pub task: Option<TaskId>,
}

struct RunningTest {
    task: Option<TaskId>,
    started: Duration,
    length: Duration,
    segment: TestSegment,
}

pub struct SelfTests {
    running: Option<RunningTest>,
    /// Newest first.
    results: Vec<SelfTestResult>,
}

/// Whether a SELF-TEST CODE asks for the extended test.
pub fn is_extended(code: u8) -> bool {
    code & 0b11 == 0b10
}

impl SelfTests {
    pub fn load(results: Vec<SelfTestResult>) -> Self {
        Self { running: None, results }
    }

    pub fn results(&self) -> &[SelfTestResult] {
        &self.results
    }

    pub fn start(&mut self, code: u8, task: Option<TaskId>, length: Duration, now: Duration) {
        let segment = TestSegment { number: 1, is_extended: is_extended(code) };
        self.running = Some(RunningTest { task, started: now, length, segment });
        self.results.insert(0, SelfTestResult { code, result: IN_PROGRESS, ..Default::default() });
        self.results.truncate(MAX_SELF_TESTS);
    }

    /// The sense with the progress of the running test, if there is one.
    pub fn progress(&self, now: Duration) -> Option<Sense> {
        let RunningTest { started, length, .. } = *self.running.as_ref()?;
        Some(sense::SELF_TEST_IN_PROGRESS.progress(progress(started, length, now)))
    }

    /// The command that waits for a test in the foreground.
    #[inline]
    pub fn foreground_task(&self) -> Option<TaskId> {
        self.running.as_ref()?.task
    }

    pub fn segment(&self) -> Option<TestSegment> {
        self.running.as_ref().map(|running| running.segment)
    }

    /// When the current segment ends.
    pub fn deadline(&self) -> Option<Duration> {
        let RunningTest { started, length, segment, .. } = *self.running.as_ref()?;
        Some(started + length * SEGMENT_ENDS[usize::from(segment.number) - 1] / 100)
    }

    /// Ends the current segment. The test ends too if the segment has failed or is the last. `hours` is the power-on
    /// time for the log.
    pub fn end_segment(
        &mut self,
        failure: Option<SegmentFailure>,
        hours: u64,
    ) -> Option<SelfTestEnd> {
        let segment = &mut self.running.as_mut()?.segment.number;
        let result = match failure {
            Some((sense, lba)) => {
                // Result 5h is for the first segment, 6h for the second, and 7h for any other.
                let (result, segment) = (4 + 3.min(*segment), *segment);
                SelfTestResult { result, segment, lba, sense: sense.codes(), ..Default::default() }
            }
            None if usize::from(*segment) == SEGMENT_ENDS.len() => SelfTestResult::default(),
            None => {
                *segment += 1;
                return None;
            }
        };
        self.end(result, hours)
    }

    pub fn abort(&mut self, reason: SelfTestAbort, hours: u64) -> Option<SelfTestEnd> {
        self.end(SelfTestResult { result: reason as u8, ..Default::default() }, hours)
    }

    fn end(&mut self, result: SelfTestResult, hours: u64) -> Option<SelfTestEnd> {
        let task = self.running.take()?.task;
        if let Some(entry) = self.results.first_mut() {
            *entry = SelfTestResult { code: entry.code, hours, ..result };
        }
        Some(SelfTestEnd { result: result.result, task })
    }

    pub fn reset(&mut self, kind: Reset, hours: u64) -> Option<SelfTestEnd> {
        match kind {
            Reset::PowerOff | Reset::Hard(_) | Reset::LogicalUnit => {
                return self.abort(SelfTestAbort::Reset, hours);
            }
            // After a crash the log still has a test in progress.
            Reset::PowerOn => {
                for entry in self.results.iter_mut().filter(|entry| entry.result == IN_PROGRESS) {
                    (entry.result, entry.hours) = (SelfTestAbort::Reset as u8, hours);
                }
            }
            Reset::NexusLoss(_) | Reset::PowerLossExpected => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LENGTH: Duration = Duration::from_secs(100);

    fn started() -> SelfTests {
        let mut tests = SelfTests::load(Vec::new());
        tests.start(0b101, Some(7), LENGTH, LENGTH);
        tests
    }

    /// Tables 67 and 212
    #[test]
    fn a_test_passes_after_eight_segments_or_ends_at_the_first_that_fails() {
        let mut tests = started();
        assert!((0..7).all(|_| tests.end_segment(None, 3).is_none()));
        assert_eq!(tests.deadline(), Some(2 * LENGTH));
        assert_eq!(tests.end_segment(None, 3), Some(SelfTestEnd { result: 0, task: Some(7) }));

        let mut tests = started();
        tests.end_segment(None, 3);
        assert_eq!(
            tests.end_segment(Some((sense::INTERNAL_TARGET_FAILURE, None)), 3).unwrap().result,
            0x6
        );
        assert_eq!((tests.results()[0].segment, tests.deadline()), (2, None));
    }

    #[test]
    fn a_crash_is_logged_as_an_abort_by_reset() {
        let mut after_crash = SelfTests::load(started().results().into());
        assert_eq!(after_crash.reset(Reset::PowerOn, 9), None);
        assert_eq!((after_crash.results()[0].result, after_crash.results()[0].hours), (0x2, 9));
        assert_eq!(started().reset(Reset::LogicalUnit, 9).unwrap().result, 0x2);
    }
}
