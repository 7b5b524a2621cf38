//! Advances the drive's time, and runs the timers of the tasks and of the logical unit.

use std::time::Duration;

use super::fault_rules::HoldUntil;
use super::manager::TaskManager;
use super::set::{TaskEntry, TaskState};
use crate::commands::row::CommandTraits;
use crate::scsi::{CommandResult, sense};
use crate::unit::timers::Timer;

impl TaskManager {
    /// Advances the time to `now`. Each timer that is due on the way runs at its own deadline.
    #[inline]
    pub fn advance_to(&mut self, now: Duration) {
        self.run_actions();
        let now = now.max(self.unit.now());
        if self.unit.are_deadlines_stale() || now >= self.due {
            self.run_timers(now);
        }
        debug_assert!(
            self.next_timer().is_none_or(|(time, _)| time >= self.due),
            "a deadline depends on something that is not watched"
        );
        self.unit.advance_to(now);
    }

    /// Runs the timers if a change of state may have made a timer due. Returns true if it ran them.
    #[inline]
    pub fn run_timers_if_stale(&mut self) -> bool {
        let is_stale = self.unit.are_deadlines_stale() || self.due <= self.unit.now();
        if is_stale {
            self.run_timers(self.unit.now());
        }
        is_stale
    }

    /// The earliest deadline, with the unit's timer that has this deadline. The timer is `None` for a task's
    /// deadline.
    fn next_timer(&self) -> Option<(Duration, Option<Timer>)> {
        let of_task = self.task_deadline().map(|time| (time, None));
        let of_unit = self.unit.next_timer(!self.background_jobs.is_empty());
        let both = of_task.into_iter().chain(of_unit.map(|(time, timer)| (time, Some(timer))));
        both.min_by_key(|&(time, _)| time)
    }

    fn run_timers(&mut self, now: Duration) {
        loop {
            match self.next_timer() {
                Some((time, timer)) if time <= now => {
                    self.unit.advance_to(time);
                    match timer {
                        Some(timer) => self.unit.expire_timer(timer, self.has_tasks()),
                        None => self.expire_tasks(),
                    }
                    self.run_actions();
                }
                next => {
                    self.due = next.map_or(Duration::MAX, |(time, _)| time);
                    return self.unit.on_deadlines_computed();
                }
            }
        }
    }

    /// The earliest time at which a hold or a task's time limit expires.
    fn task_deadline(&self) -> Option<Duration> {
        let of_functions = self.held_functions.iter().filter_map(|held| held.hold?.deadline());
        self.tasks
            .entries
            .iter()
            .filter_map(|entry| self.deadline_of(entry))
            .chain(of_functions)
            .min()
    }

    #[inline]
    pub(super) fn deadline_of(&self, entry: &TaskEntry) -> Option<Duration> {
        let held = entry.hold().and_then(HoldUntil::deadline);
        held.into_iter().chain(self.expiry_of(entry).map(|(time, _)| time)).min()
    }

    /// The time at which a task exceeds its time limit, and the result that the task then gets.
    #[inline]
    fn expiry_of(&self, entry: &TaskEntry) -> Option<(Duration, CommandResult)> {
        let settings = self.unit.settings();
        if entry.aborted {
            return None;
        } else if let Some((page, index)) = entry.duration_limit {
            let limit = &settings.duration_limits[usize::from(page)][usize::from(index)];
            return limit.expiry(entry.arrived, entry.is_dormant(), entry.active_since);
        }
        // The overall command timer (SSD400S.B §16.10.2). It does not apply to a running MODE SELECT, which may be
        // the command that sets the timer.
        let timer = settings
            .command_timer
            .filter(|_| entry.is_dormant() || !entry.is(CommandTraits::SELECTS_MODES))?;
        // The unit error codes for "not dispatched" and "executing" (§19.2.8).
        let code = if entry.is_dormant() { 0xf741 } else { 0xf743 };
        Some((entry.arrived + timer, sense::ABORTED_BY_INTERNAL_FAILURE.unit_error(code).into()))
    }

    fn expire_tasks(&mut self) {
        let now = self.unit.now();
        while let Some((id, result)) = self.tasks.entries.iter().find_map(|entry| {
            self.expiry_of(entry)
                .filter(|&(time, _)| time <= now)
                .map(|(_, result)| (entry.id, result))
        }) {
            self.abort(result, |entry| entry.id == id);
        }
        self.release_holds(|hold| matches!(hold, HoldUntil::Time(time) if time <= now));
    }

    /// Releases the tasks and the task management functions whose hold is over.
    pub(super) fn release_holds(&mut self, is_over: impl Fn(HoldUntil) -> bool) {
        for entry in &mut self.tasks.entries {
            if let TaskState::Dormant(_, hold) = &mut entry.state {
                hold.take_if(|hold| is_over(*hold));
            }
        }
        self.release_functions(is_over);
    }
}
