//! The drive's clock, which is real or simulated.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

pub const YEAR: Duration = Duration::from_secs(31_557_600);
/// How far a caller may advance the clock. The clock counts nanoseconds in 64 bits, which last for 584 years.
pub const MAX_TIME: Duration = YEAR.saturating_mul(400);

/// Measures the time since the drive was opened, plus the time that [`Clock::advance`] has skipped.
pub struct Clock {
    /// `None` for a simulated clock, which moves only when it is advanced.
    start: Option<Instant>,
    skipped_nanos: AtomicU64,
}

impl Clock {
    pub fn new(simulated: bool) -> Self {
        Self { start: (!simulated).then(Instant::now), skipped_nanos: AtomicU64::new(0) }
    }

    pub fn is_simulated(&self) -> bool {
        self.start.is_none()
    }

    pub fn now(&self) -> Duration {
        let skipped = Duration::from_nanos(self.skipped_nanos.load(Ordering::Relaxed));
        self.start.map_or(skipped, |start| skipped + start.elapsed())
    }

    pub fn advance(&self, by: Duration) {
        // An endless wait on a simulated clock skips from timer to timer, and must not make the time wrap around.
        let add = |skipped: u64| Some(skipped.saturating_add(to_nanos(by)));
        let _ = self.skipped_nanos.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add);
    }
}

pub fn to_nanos(time: Duration) -> u64 {
    u64::try_from(time.as_nanos()).unwrap_or(u64::MAX)
}
