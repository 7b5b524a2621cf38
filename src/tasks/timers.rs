//! Moving the time on: the timers of the tasks, and those of the unit.

use std::time::Duration;

use super::manager::TaskManager;
use super::set::{Entry, Hold, State};
use crate::commands::row::Traits;
use crate::scsi::sense;
use crate::unit::timers::Timer;

impl TaskManager {
    /// Moves the time to `now`, stopping at each timer on the way.
    #[inline]
    pub fn catch_up(&mut self, now: Duration) {
        self.do_duties();
        let now = now.max(self.unit.now);
        if self.unit.timed.has_news() || now >= self.due {
            self.run_timers(now);
        }
        debug_assert!(
            self.next_timer().is_none_or(|(time, _)| time >= self.due),
            "a deadline depends on something that is not watched"
        );
        self.unit.now = now;
    }

    /// Runs the timers if a change may have made one due, and says whether it did.
    #[inline]
    pub fn review_timers(&mut self) -> bool {
        let is_stale = self.unit.timed.has_news() || self.due <= self.unit.now;
        if is_stale {
            self.run_timers(self.unit.now);
        }
        is_stale
    }

    /// The first deadline, and its timer unless it is a task's.
    fn next_timer(&self) -> Option<(Duration, Option<Timer>)> {
        let of_task = self.task_deadline().map(|time| (time, None));
        let of_unit = self.unit.next_timer(!self.chores.is_empty());
        let both = of_task.into_iter().chain(of_unit.map(|(time, timer)| (time, Some(timer))));
        both.min_by_key(|&(time, _)| time)
    }

    fn run_timers(&mut self, now: Duration) {
        loop {
            match self.next_timer() {
                Some((time, timer)) if time <= now => {
                    self.unit.now = self.unit.now.max(time);
                    match timer {
                        Some(timer) => self.unit.expire(timer, self.has_tasks()),
                        None => self.expire_tasks(),
                    }
                    self.do_duties();
                }
                next => {
                    self.due = next.map_or(Duration::MAX, |(time, _)| time);
                    return self.unit.timed.clear();
                }
            }
        }
    }

    /// When the next hold or overall command timer runs out.
    fn task_deadline(&self) -> Option<Duration> {
        self.tasks.entries.iter().filter_map(|entry| self.deadline_of(entry)).min()
    }

    pub(super) fn deadline_of(&self, entry: &Entry) -> Option<Duration> {
        let held = if let Some(Hold::Until(time)) = entry.hold() { Some(time) } else { None };
        held.into_iter()
            .chain(command_timeout(entry, self.unit.mode.settings().command_timer))
            .min()
    }

    fn expire_tasks(&mut self) {
        let (now, timer) = (self.unit.now, self.unit.mode.settings().command_timer);
        let late = |entry: &Entry| command_timeout(entry, timer).is_some_and(|time| time <= now);
        // "Not dispatched" and "executing" in the list of SSD400S.B §19.2.8.
        let timed_out = |code| sense::ABORTED_BY_INTERNAL_FAILURE.unit_error(code).into();
        self.abort(timed_out(0xf741), |entry| late(entry) && entry.is_dormant());
        self.abort(timed_out(0xf743), late);
        self.release(|hold| matches!(hold, Hold::Until(time) if time <= now));
    }

    /// Ends the holds that `over` picks.
    pub(super) fn release(&mut self, over: impl Fn(Hold) -> bool) {
        for entry in &mut self.tasks.entries {
            if let State::Dormant(_, hold) = &mut entry.state {
                hold.take_if(|hold| over(*hold));
            }
        }
    }
}

/// When the overall command timer ends a task (SSD400S.B §16.10.2).
fn command_timeout(entry: &Entry, timer: Option<Duration>) -> Option<Duration> {
    // A MODE SELECT that has begun may be the one that sets the timer.
    let timed = !entry.aborted && (entry.is_dormant() || !entry.is(Traits::SELECTS_MODES));
    timer.filter(|_| timed).map(|timer| entry.arrived + timer)
}
