//! The background medium scan and pre-scan (SSD400S.B §16.7.12, §16.10.14.1).

use std::time::Duration;

use super::flaws::Kind;
use super::saved::{MAX_SCAN_RESULTS, ScanResult, count};
use super::unit::Unit;
use crate::scsi::field::low16;
use crate::scsi::{Extent, sense};
use crate::state::readiness::State;

/// A scan reads the medium in this many steps, each after the drive has been idle.
const STEPS: u32 = 16;

#[derive(Clone, Copy)]
pub enum Scan {
    Idle,
    Running { pre_scan: bool, started: Duration, steps_done: u32, last_step: Duration },
}

impl Unit {
    pub fn scan_after_power_on(&mut self) {
        self.scan = Scan::Idle;
        if self.mode.settings.scan.pre_scan && !self.kept.logs.scans.pre_scan_done {
            self.start_scan(true);
        }
    }

    /// Clearing EN_PS halts a pre-scan, and allows another.
    pub fn review_scan(&mut self) {
        if !self.mode.settings.scan.pre_scan {
            self.kept.logs.scans.pre_scan_done = false;
            if matches!(self.scan, Scan::Running { pre_scan: true, .. }) {
                self.scan = Scan::Idle;
            }
        }
    }

    fn start_scan(&mut self, pre_scan: bool) {
        self.scan =
            Scan::Running { pre_scan, started: self.now, steps_done: 0, last_step: self.now };
        self.kept.logs.scans.last_start = Some(self.power_on_seconds());
    }

    /// Why a scan cannot go on, as a BMS STATUS.
    fn scan_halt(&self) -> Option<u8> {
        let settings = &self.mode.settings;
        if self.readiness.state() != State::Ready || !self.medium.is_sound() {
            Some(0x06)
        } else if self.medium.injects_errors() {
            // That is a format with DPRY, and so one without the primary list.
            Some(0x05)
        } else if self.kept.health.temperature > settings.temperature_threshold {
            Some(0x07)
        } else {
            let full = self.kept.logs.scans.results.len() == MAX_SCAN_RESULTS;
            (full && settings.scan.suspend_when_full).then_some(0x06)
        }
    }

    /// BMS STATUS and MEDIUM SCAN PROGRESS.
    pub fn scan_status(&self) -> (u8, u16) {
        let enabled = self.mode.settings.scan.enabled;
        match self.scan {
            Scan::Idle => (if enabled { self.scan_halt().unwrap_or(0x08) } else { 0x00 }, 0),
            Scan::Running { pre_scan, steps_done, .. } => {
                let active = if pre_scan { 0x02 } else { 0x01 };
                let status =
                    if pre_scan || enabled { self.scan_halt().unwrap_or(active) } else { 0x00 };
                (status, low16(u64::from(steps_done * (0x1_0000 / STEPS))))
            }
        }
    }

    pub fn scan_deadline(&self) -> Option<Duration> {
        self.next_scan_step().into_iter().chain(self.pre_scan_end()).min()
    }

    /// When a pre-scan runs out of time, whether or not it has had any.
    fn pre_scan_end(&self) -> Option<Duration> {
        let Scan::Running { pre_scan: true, started, .. } = self.scan else { return None };
        self.mode.settings.scan.pre_scan_limit.map(|limit| started + limit)
    }

    fn next_scan_step(&self) -> Option<Duration> {
        let settings = &self.mode.settings.scan;
        let enabled = settings.enabled || matches!(self.scan, Scan::Running { pre_scan: true, .. });
        if !enabled || self.scan_halt().is_some() {
            return None;
        }
        let idle = self.idle_since + settings.idle_time;
        Some(match (self.scan, self.kept.logs.scans.last_start) {
            (Scan::Running { last_step, .. }, _) => {
                last_step.max(idle) + self.full_read_time() / STEPS
            }
            (Scan::Idle, None) => idle,
            (Scan::Idle, Some(last)) => {
                let wait = (last + settings.interval.as_secs())
                    .saturating_sub(self.kept.logs.power_on_seconds);
                idle.max(self.counted_until + Duration::from_secs(wait))
            }
        })
    }

    pub fn advance_scan(&mut self) {
        let Scan::Running { pre_scan, started, steps_done, .. } = self.scan else {
            return self.start_scan(false);
        };
        if self.pre_scan_end().is_some_and(|end| self.now >= end) {
            self.scan = Scan::Idle;
            return;
        }
        let boundary = |step: u32| self.medium.blocks() * u64::from(step) / u64::from(STEPS);
        self.scan_blocks(Extent::between(boundary(steps_done), boundary(steps_done + 1)), pre_scan);
        self.scan =
            Scan::Running { pre_scan, started, steps_done: steps_done + 1, last_step: self.now };
        if steps_done + 1 == STEPS {
            self.scan = Scan::Idle;
            self.kept.logs.scans.pre_scan_done |= pre_scan;
            count(&mut self.kept.logs.scans.performed, 1);
            self.note(format_args!("background scan finished"));
            self.touch();
        }
    }

    fn scan_blocks(&mut self, extent: Extent, pre_scan: bool) {
        let (settings, minutes) = (self.mode.settings.scan, self.power_on_seconds() / 60);
        let logged = |kind| match kind {
            Kind::Recoverable => !settings.only_unrecovered,
            kind => kind != Kind::CorrectionDisabled,
        };
        let flaws = self.flaws.within(extent).filter(|flaw| logged(flaw.kind));
        let blocks = flaws
            .flat_map(|flaw| (flaw.extent.lba..flaw.extent.end()).map(move |lba| (lba, flaw.kind)));
        let mut unrecovered = false;
        for (lba, kind) in blocks.take(MAX_SCAN_RESULTS).collect::<Vec<_>>() {
            let sense = self.flaw_sense(kind, lba).codes();
            let results = &mut self.kept.logs.scans.results;
            let full = results.len() == MAX_SCAN_RESULTS;
            if results.iter().any(|old| (old.lba, old.sense) == (lba, sense))
                || (full && settings.suspend_when_full)
            {
                continue;
            }
            if full {
                results.remove(0);
            }
            results.push(ScanResult { minutes, lba, sense });
            unrecovered |= kind != Kind::Recoverable;
        }
        if unrecovered {
            self.background_failure(match pre_scan {
                true => sense::BACKGROUND_PRE_SCAN_FOUND_ERROR,
                false => sense::BACKGROUND_MEDIUM_SCAN_FOUND_ERROR,
            });
        }
    }
}
