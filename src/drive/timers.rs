//! Everything that happens by itself as time passes.

use std::time::Duration;

use super::duty::Chore;
use super::unit::Unit;

/// Counters and the flash model reach the image within this time (SSD400S.B §18.13).
const SAVE_INTERVAL: Duration = Duration::from_secs(30);

/// When a timer runs out.
type Deadline = fn(&Unit) -> Option<Duration>;
/// What happens then, which must move the timer on.
type Expire = fn(&mut Unit);

const TIMERS: [(Deadline, Expire); 9] = [
    (Unit::task_deadline, Unit::expire_tasks),
    (|unit| unit.readiness.deadline(), Unit::finish_start_up),
    (|unit| unit.medium.deadline(), Unit::complete_erasure),
    (|unit| unit.ports.deadline(), Unit::expire_nexuses),
    (Unit::power_deadline, Unit::lower_power),
    (|unit| unit.self_tests.deadline(), Unit::advance_self_test),
    (|unit| unit.scan.deadline(&unit.around_scan()), Unit::advance_scan),
    (Unit::exception_deadline, Unit::raise_exceptions),
    (Unit::save_deadline, Unit::save_soon),
];

impl Unit {
    /// Moves the unit's time to `now`, stopping at each timer on the way.
    #[inline]
    pub fn catch_up(&mut self, now: Duration) {
        if self.timed.has_news() || now >= self.due {
            self.run_timers(now);
        }
        debug_assert!(
            self.next_timer().is_none_or(|(time, _)| time >= self.due),
            "a deadline depends on something that is not watched"
        );
        self.now = self.now.max(now);
    }

    fn next_timer(&self) -> Option<(Duration, Expire)> {
        let running =
            TIMERS.iter().filter_map(|&(deadline, expire)| Some((deadline(self)?, expire)));
        running.min_by_key(|&(time, _)| time)
    }

    fn run_timers(&mut self, now: Duration) {
        loop {
            match self.next_timer() {
                Some((time, expire)) if time <= now.max(self.now) => {
                    self.now = self.now.max(time);
                    expire(self);
                }
                next => {
                    self.due = next.map_or(Duration::MAX, |(time, _)| time);
                    return self.timed.clear();
                }
            }
        }
    }

    fn save_deadline(&self) -> Option<Duration> {
        // One save that waits its turn is enough, however far the clock jumps.
        self.unsaved_since.filter(|_| self.chores.is_empty()).map(|since| since + SAVE_INTERVAL)
    }

    pub fn save_soon(&mut self) {
        *self.unsaved_since = None;
        self.chores.push(Chore::Save);
    }
}
