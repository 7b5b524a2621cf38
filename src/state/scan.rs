//! The background medium scan and pre-scan (SSD400S.B §16.7.12, §16.10.14.1).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::scsi::field::{add_saturating, low16};
use crate::scsi::{Extent, Reset};

pub const MAX_SCAN_RESULTS: usize = 0x800;
/// A scan reads the medium in this many steps, each after the drive has been idle.
const STEPS: u32 = 16;

/// The decoded background control mode page.
#[derive(Clone, Copy)]
pub struct ScanSettings {
    pub enabled: bool,
    /// EN_PS: scan the whole medium once, after the next power on.
    pub pre_scan: bool,
    /// S_L_FULL: halt the scan when the log is full, instead of overwriting the oldest result.
    pub suspend_when_full: bool,
    /// LOWIR: do not log the blocks that can be recovered.
    pub only_unrecovered: bool,
    /// The power-on time from the start of one scan to the start of the next.
    pub interval: Duration,
    pub pre_scan_limit: Option<Duration>,
    /// How long the drive must be idle before a scan starts or continues.
    pub idle_time: Duration,
}

/// The persistent contents of the background scan results log page (15h).
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScanLog {
    /// The number of completed scans.
    pub performed: u64,
    /// The power-on second at which the last scan started.
    pub last_start: Option<u64>,
    pub pre_scan_done: bool,
    /// Oldest first.
    pub results: Vec<ScanResult>,
}

/// A defective block that a scan has found.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScanResult {
    /// The power-on minutes when the block was found.
    pub minutes: u64,
    pub lba: u64,
    /// The sense key, ASC and ASCQ.
    pub sense: [u8; 3],
    #[serde(default)]
    pub reassignment: Reassignment,
}

/// The REASSIGN STATUS of a block that a scan has found (SBC-4 6.4.2.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reassignment {
    #[default]
    Pending = 0x1,
    ByDrive = 0x2,
    /// An initiator has reassigned or rewritten the block, and the block has valid data.
    WithData = 0x6,
    /// REASSIGN BLOCKS has moved the block, but could not read its data.
    WithoutData = 0x7,
}

/// Why a scan is halted. The values are those of the BMS STATUS field.
#[derive(Clone, Copy)]
pub enum HaltReason {
    /// The medium was formatted with DPRY (disable primary defect list).
    WithoutPrimaryList = 0x05,
    Other = 0x06,
    Temperature = 0x07,
}

/// The state of the drive that a scan depends on.
#[derive(Clone, Copy)]
pub struct ScanContext {
    pub settings: ScanSettings,
    pub halt: Option<HaltReason>,
    pub blocks: u64,
    pub full_read_time: Duration,
    pub idle_since: Duration,
    /// The drive's total power-on time was `counted_seconds` when its clock read `counted_at`.
    pub counted_seconds: u64,
    pub counted_at: Duration,
}

/// The blocks that one step of a scan reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScanStep {
    pub extent: Extent,
    pub is_pre_scan: bool,
    pub is_last: bool,
}

#[derive(Clone, Copy)]
struct RunningScan {
    is_pre_scan: bool,
    started: Duration,
    steps_done: u32,
    /// When the latest step ran, or when the scan started if no step has run yet.
    last_step: Duration,
}

pub struct Scan {
    running: Option<RunningScan>,
    /// A step became due while there were tasks, so the scan waits until the task set is empty.
    is_suspended: bool,
    log: ScanLog,
}

impl Scan {
    pub fn load(log: ScanLog) -> Self {
        Self { running: None, is_suspended: false, log }
    }

    pub fn log(&self) -> &ScanLog {
        &self.log
    }

    pub fn clear_log(&mut self) {
        (self.log.performed, self.log.results) = (0, Vec::new());
    }

    pub fn set_performed(&mut self, count: u64) {
        self.log.performed = count;
    }

    /// Called when a tester has changed the power-on seconds. The time until the next scan stays the same.
    pub fn on_power_on_time_set(&mut self, before: u64, after: u64) {
        self.log.last_start =
            self.log.last_start.map(|start| after.saturating_sub(before.saturating_sub(start)));
    }

    pub fn is_suspended(&self) -> bool {
        self.is_suspended
    }

    pub fn set_suspended(&mut self, is_suspended: bool) {
        self.is_suspended = is_suspended;
    }

    pub fn clear_results(&mut self) {
        self.log.results.clear();
    }

    /// Sets the reassign status of the pending results in `extent`.
    pub fn on_reassigned(&mut self, extent: Extent, how: Reassignment) {
        for result in self
            .log
            .results
            .iter_mut()
            .filter(|result| result.reassignment == Reassignment::Pending)
        {
            if extent.overlaps(Extent::new(result.lba, 1)) {
                result.reassignment = how;
            }
        }
    }

    fn is_pre_scanning(&self) -> bool {
        self.running.is_some_and(|running| running.is_pre_scan)
    }

    /// Clearing EN_PS halts a running pre-scan, and allows a new pre-scan once EN_PS is set again.
    pub fn apply_settings(&mut self, settings: ScanSettings) {
        if !settings.pre_scan {
            self.log.pre_scan_done = false;
            self.running.take_if(|running| running.is_pre_scan);
        }
    }

    fn start(&mut self, is_pre_scan: bool, context: &ScanContext, now: Duration) {
        self.running =
            Some(RunningScan { is_pre_scan, started: now, steps_done: 0, last_step: now });
        self.log.last_start = Some(context.counted_seconds + (now - context.counted_at).as_secs());
    }

    fn is_full(&self) -> bool {
        self.log.results.len() == MAX_SCAN_RESULTS
    }

    fn halt_reason(&self, context: &ScanContext) -> Option<HaltReason> {
        context
            .halt
            .or((self.is_full() && context.settings.suspend_when_full).then_some(HaltReason::Other))
    }

    /// BMS STATUS and MEDIUM SCAN PROGRESS.
    pub fn status(&self, context: &ScanContext) -> (u8, u16) {
        // 08h: waiting for the interval. 01h: a scan is active. 02h: a pre-scan is active.
        let unless_halted = match self.running {
            None => 0x08,
            Some(running) => 0x01 + u8::from(running.is_pre_scan),
        };
        let is_enabled = context.settings.enabled || self.is_pre_scanning();
        let status = if is_enabled {
            self.halt_reason(context).map_or(unless_halted, |halt| halt as u8)
        } else {
            0x00
        };
        let steps_done = self.running.map_or(0, |running| running.steps_done);
        (status, low16(u64::from(steps_done * (0x1_0000 / STEPS))))
    }

    pub fn deadline(&self, context: &ScanContext) -> Option<Duration> {
        self.next_step(context).into_iter().chain(self.pre_scan_end(context)).min()
    }

    /// When the pre-scan's time limit expires. The limit also counts the time in which the scan cannot run.
    fn pre_scan_end(&self, context: &ScanContext) -> Option<Duration> {
        Some(
            self.running.filter(|running| running.is_pre_scan)?.started
                + context.settings.pre_scan_limit?,
        )
    }

    fn next_step(&self, context: &ScanContext) -> Option<Duration> {
        let is_enabled = context.settings.enabled || self.is_pre_scanning();
        if !is_enabled || self.is_suspended || self.halt_reason(context).is_some() {
            return None;
        }
        let idle = context.idle_since + context.settings.idle_time;
        Some(match (self.running, self.log.last_start) {
            (Some(running), _) => running.last_step.max(idle) + context.full_read_time / STEPS,
            (None, None) => idle,
            (None, Some(last)) => {
                let wait = (last + context.settings.interval.as_secs())
                    .saturating_sub(context.counted_seconds);
                idle.max(context.counted_at + Duration::from_secs(wait))
            }
        })
    }

    /// Called at the deadline. Starts a scan, ends a pre-scan at its time limit, or returns the next step to read.
    pub fn expire(&mut self, context: &ScanContext, now: Duration) -> Option<ScanStep> {
        let Some(running @ RunningScan { is_pre_scan, steps_done, .. }) = self.running else {
            self.start(false, context, now);
            return None;
        };
        if self.pre_scan_end(context).is_some_and(|end| now >= end) {
            self.running = None;
            return None;
        }
        let is_last = steps_done + 1 == STEPS;
        self.running = (!is_last).then_some(RunningScan {
            steps_done: steps_done + 1,
            last_step: now,
            ..running
        });
        if is_last {
            self.log.pre_scan_done |= is_pre_scan;
            add_saturating(&mut self.log.performed, 1);
        }
        let boundary = |step: u32| context.blocks * u64::from(step) / u64::from(STEPS);
        Some(ScanStep {
            extent: Extent::between(boundary(steps_done), boundary(steps_done + 1)),
            is_pre_scan,
            is_last,
        })
    }

    /// Logs a defective block. Returns false if the block is already logged, or if the log is full and must not
    /// wrap.
    pub fn record(&mut self, result: ScanResult, settings: ScanSettings) -> bool {
        let is_known =
            self.log.results.iter().any(|old| (old.lba, old.sense) == (result.lba, result.sense));
        if is_known || (self.is_full() && settings.suspend_when_full) {
            return false;
        } else if self.is_full() {
            self.log.results.remove(0);
        }
        self.log.results.push(result);
        true
    }

    pub fn reset(&mut self, kind: Reset, context: &ScanContext, now: Duration) {
        match kind {
            Reset::PowerOn if context.settings.pre_scan && !self.log.pre_scan_done => {
                self.start(true, context, now)
            }
            Reset::PowerOn => self.running = None,
            Reset::Hard(_) | Reset::LogicalUnit => self.apply_settings(context.settings),
            Reset::PowerOff | Reset::NexusLoss(_) | Reset::PowerLossExpected => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const HOUR: Duration = Duration::from_secs(3600);

    fn context(enabled: bool, pre_scan: bool) -> ScanContext {
        let settings = ScanSettings {
            enabled,
            pre_scan,
            suspend_when_full: false,
            only_unrecovered: false,
            interval: HOUR,
            pre_scan_limit: None,
            idle_time: SECOND,
        };
        let (idle_since, counted_at) = Default::default();
        ScanContext {
            settings,
            halt: None,
            blocks: 1000,
            full_read_time: 16 * SECOND,
            idle_since,
            counted_seconds: 0,
            counted_at,
        }
    }

    /// Runs the scan for its first minute, and returns the steps.
    fn steps(scan: &mut Scan, context: &ScanContext) -> Vec<ScanStep> {
        let next = || {
            Some(scan.expire(context, scan.deadline(context).filter(|&time| time < 60 * SECOND)?))
        };
        std::iter::from_fn(next).flatten().collect()
    }

    #[test]
    fn a_scan_reads_every_block_once_and_then_waits_for_its_interval() {
        let (mut scan, context) = (Scan::load(ScanLog::default()), context(true, false));
        let blocks = steps(&mut scan, &context)
            .into_iter()
            .flat_map(|step| step.extent.lba..step.extent.end());
        assert!(blocks.eq(0..1000));
        assert_eq!(
            (scan.deadline(&context), scan.status(&context)),
            (Some(HOUR + SECOND), (0x08, 0))
        );
        assert_eq!(
            scan.deadline(&ScanContext { halt: Some(HaltReason::Temperature), ..context }),
            None
        );
    }

    #[test]
    fn a_pre_scan_follows_only_the_first_power_on() {
        let (mut scan, context) = (Scan::load(ScanLog::default()), context(false, true));
        for count in [16, 0] {
            scan.reset(Reset::PowerOn, &context, Duration::ZERO);
            assert_eq!(
                steps(&mut scan, &context).iter().filter(|step| step.is_pre_scan).count(),
                count
            );
        }
    }
}
