//! The unit's timers: finds the next deadline, and runs a timer when it expires.

use std::time::Duration;

use super::Unit;
use super::action::{Action, BackgroundJob};
use super::tracked::Tracked;

/// Counters and the flash model reach the image within this time (SSD400S.B §18.13).
const SAVE_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub enum Timer {
    StartUp,
    Erasure,
    NexusLoss,
    PowerCondition,
    SelfTest,
    Scan,
    Exception,
    Save,
}

impl Unit {
    /// Returns the timer that expires first, with its deadline. The save timer is left out while background jobs are
    /// queued, so that a large jump of the clock queues only one save.
    pub fn next_timer(&self, has_background_jobs: bool) -> Option<(Duration, Timer)> {
        #[rustfmt::skip]
        let Self {
            readiness, medium, ports, self_tests, scan, unsaved_since,
            // The deadlines of these also depend on other state machines.
            power: _, exceptions: _,
            // These have no timer.
            mode: _, attentions: _, diagnostics: _, reservations: _, alua: _, health: _, defects: _,
            timestamp: _, buffers: _, microcode: _, unflushed: _, cache: _, read_cache: _,
            removal: _, xor: _, statistics: _, thresholds: _, copies: _,
            // These are not state machines.
            profile: _, persistent: _, flash: _, drive_timing: _, random: _, counters: _, trace_readers: _,
            idle_since: _, change_tracker: _, counted_until: _, flash_unsaved: _, image_failing: _,
            defect_save_failed: _, change_save_failed: _, actions: _, initiator_names: _, now: _,
        } = self;
        let save =
            unsaved_since.filter(|_| !has_background_jobs).map(|since| since + SAVE_INTERVAL);
        let deadlines = [
            (readiness.deadline(), Timer::StartUp),
            (medium.deadline(), Timer::Erasure),
            (ports.deadline(), Timer::NexusLoss),
            (self.power_deadline(), Timer::PowerCondition),
            (self_tests.deadline(), Timer::SelfTest),
            (scan.deadline(&self.scan_context()), Timer::Scan),
            (self.exception_deadline(), Timer::Exception),
            (save, Timer::Save),
        ];
        let running = deadlines.into_iter().filter_map(|(time, timer)| Some((time?, timer)));
        running.min_by_key(|&(time, _)| time)
    }

    /// Runs an expired timer. The handler, or an action that it queues, must move the deadline. Otherwise the caller
    /// loops forever.
    pub fn expire_timer(&mut self, timer: Timer, has_tasks: bool) {
        match timer {
            Timer::StartUp => self.finish_start_up(),
            Timer::Erasure => self.expire_erasure(),
            Timer::NexusLoss => self.expire_nexus(),
            Timer::PowerCondition => self.lower_power(has_tasks),
            Timer::SelfTest => self.advance_self_test(),
            Timer::Scan => self.advance_scan(has_tasks),
            Timer::Exception => self.raise_exceptions(),
            Timer::Save => self.queue_save(),
        }
    }

    pub(super) fn queue_save(&mut self) {
        *self.unsaved_since = None;
        self.queue_action(Action::StartJob(BackgroundJob::Save));
    }

    /// Moves the drive's clock forward to `time`. The clock never goes back.
    #[inline]
    pub fn advance_to(&mut self, time: Duration) {
        self.now = self.now.max(time);
    }

    /// Wraps a value on which one of the caller's deadlines depends, so that [`Self::are_deadlines_stale`] also covers
    /// changes to that value.
    pub fn track_changes<T>(&self, value: T) -> Tracked<T> {
        self.change_tracker.track(value)
    }

    /// Whether a deadline may have changed since [`Self::on_deadlines_computed`].
    #[inline]
    pub fn are_deadlines_stale(&self) -> bool {
        self.change_tracker.has_changed()
    }

    pub fn on_deadlines_computed(&mut self) {
        self.change_tracker.clear();
    }
}
