//! Informational exceptions (SMART warnings): which are active, and when each is reported (SSD400S.B §16.10.14).

use std::time::Duration;

use crate::scsi::{Reset, Sense, sense};

/// MRIE, the method of reporting informational exceptions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reporting {
    None,
    UnitAttention,
    ConditionalRecoveredError,
    RecoveredError,
    NoSense,
    OnRequest,
}

/// The decoded informational exceptions control mode page.
#[derive(Clone, Copy)]
pub struct ExceptionSettings {
    /// Failure predictions are enabled: DEXCPT is clear.
    pub predictions: bool,
    pub temperature_warning: bool,
    pub wear_warning: bool,
    /// TEST: raise a false failure prediction.
    pub test: bool,
    /// EBACKERR: report the failures of background self-tests and scans.
    pub background_errors: bool,
    /// `interval` and `report_count` also apply to background errors. In SBC-4 6.5.8 they do not.
    pub limits_background_reports: bool,
    pub reporting: Reporting,
    /// INTERVAL TIMER: the minimum time between reports. If `None`, each exception is reported only once.
    pub interval: Option<Duration>,
    /// REPORT COUNT: how often each exception is reported if there is an interval. `None` means no limit.
    pub report_count: Option<u32>,
}

/// An active exception.
struct Exception {
    sense: Sense,
    /// How often the exception has been reported.
    reports: u32,
    /// When the exception was raised or last reported.
    since: Duration,
}

impl Exception {
    /// When the exception takes effect. The exception of the TEST bit waits for one interval first.
    fn start_time(&self, settings: &ExceptionSettings) -> Duration {
        let waits = self.reports == 0 && self.sense == sense::FALSE_FAILURE_PREDICTION;
        self.since + settings.interval.filter(|_| waits).unwrap_or_default()
    }
}

#[derive(Default)]
pub struct Exceptions {
    /// The most serious first.
    active: Vec<Exception>,
    /// The failures of background self-tests and scans.
    background: Vec<Sense>,
    /// The start of the interval timer, which all exceptions share.
    last_report: Option<Duration>,
}

impl Exceptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.active.is_empty()
    }

    /// Sets the active exceptions to those `conditions` that the settings enable. Returns the exceptions that are
    /// new.
    pub fn update(
        &mut self,
        mut conditions: Vec<Sense>,
        settings: &ExceptionSettings,
        now: Duration,
    ) -> Vec<Sense> {
        conditions.extend(settings.test.then_some(sense::FALSE_FAILURE_PREDICTION));
        conditions.retain(|&sense| match sense {
            sense::TEMPERATURE_WARNING => settings.temperature_warning,
            sense::WEAR_WARNING => settings.wear_warning,
            _ => settings.predictions,
        });
        conditions.extend(self.background.iter().filter(|_| settings.background_errors));
        conditions.sort_by_key(|sense| {
            (!sense.is_failure_prediction(), *sense != sense::REMAINING_RESERVE_2)
        });
        let (mut old, mut new) = (std::mem::take(&mut self.active), Vec::new());
        for sense in conditions {
            let known = old
                .iter()
                .position(|exception| exception.sense == sense)
                .map(|at| old.swap_remove(at));
            new.extend(known.is_none().then_some(sense));
            self.active.push(known.unwrap_or(Exception { sense, reports: 0, since: now }));
        }
        new
    }

    /// Records the failure of a background operation. The next [`Exceptions::update`] treats it as new.
    pub fn add_background(&mut self, failure: Sense) {
        self.clear_background(failure);
        self.background.push(failure);
    }

    pub fn clear_background(&mut self, failure: Sense) {
        self.active.retain(|exception| exception.sense != failure);
        self.background.retain(|&other| other != failure);
    }

    /// The most serious exception that has taken effect.
    pub fn most_serious(&self, settings: &ExceptionSettings, now: Duration) -> Option<Sense> {
        self.active
            .iter()
            .find(|exception| exception.start_time(settings) <= now)
            .map(|exception| exception.sense)
    }

    /// When an exception may next be reported, if ever.
    fn next_report(&self, exception: &Exception, settings: &ExceptionSettings) -> Option<Duration> {
        if !settings.limits_background_reports && self.background.contains(&exception.sense) {
            return (exception.reports == 0).then_some(exception.since);
        }
        let limit = if settings.interval.is_some() { settings.report_count } else { Some(1) };
        let quiet = self.last_report.zip(settings.interval);
        let quiet_until = quiet.map_or(Duration::ZERO, |(last, interval)| last + interval);
        let again = limit.is_none_or(|limit| exception.reports < limit);
        again.then(|| exception.start_time(settings).max(quiet_until))
    }

    /// When the next report is due, among the exceptions for which `include` returns true.
    pub fn deadline(
        &self,
        settings: &ExceptionSettings,
        include: impl Fn(Sense) -> bool,
    ) -> Option<Duration> {
        self.active
            .iter()
            .filter(|exception| include(exception.sense))
            .filter_map(|exception| self.next_report(exception, settings))
            .min()
    }

    /// Returns an exception whose report is due, and counts the report. Unreported exceptions go first, and then the
    /// others take turns.
    pub fn take_report(&mut self, settings: &ExceptionSettings, now: Duration) -> Option<Sense> {
        let (index, _) = (self.active.iter().enumerate())
            .filter(|(_, exception)| {
                self.next_report(exception, settings).is_some_and(|time| time <= now)
            })
            .min_by_key(|(_, exception)| (exception.reports > 0).then_some(exception.since))?;
        self.last_report = Some(now);
        let exception = &mut self.active[index];
        (exception.reports, exception.since) = (exception.reports.saturating_add(1), now);
        Some(exception.sense)
    }

    /// Called when a nexus receives `sense`. A unit attention can be pending for a long time, so the interval
    /// restarts when it is delivered.
    pub fn on_reported(&mut self, sense: Sense, now: Duration) {
        if self
            .active
            .iter()
            .any(|exception| exception.sense.reported_as(sense::UNIT_ATTENTION) == sense)
        {
            self.last_report = Some(now);
        }
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOff => *self = Self::default(),
            Reset::PowerOn
            | Reset::Hard(_)
            | Reset::LogicalUnit
            | Reset::NexusLoss(_)
            | Reset::PowerLossExpected => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const TWICE: ExceptionSettings = ExceptionSettings {
        predictions: true,
        temperature_warning: true,
        wear_warning: true,
        test: false,
        background_errors: false,
        limits_background_reports: true,
        reporting: Reporting::RecoveredError,
        interval: Some(SECOND),
        report_count: Some(2),
    };

    #[test]
    fn exceptions_take_turns_at_the_interval_until_each_has_had_its_count() {
        let (mut exceptions, [warning, prediction]) =
            (Exceptions::default(), [sense::TEMPERATURE_WARNING, sense::CAPACITOR_FAILED]);
        assert_eq!(
            exceptions.update(vec![warning, prediction], &TWICE, SECOND),
            [prediction, warning]
        );
        assert_eq!(exceptions.update(vec![warning, prediction], &TWICE, SECOND), []);
        let next = || {
            let now = exceptions.deadline(&TWICE, |_| true)?;
            Some((now.as_secs(), exceptions.take_report(&TWICE, now)?))
        };
        assert_eq!(
            Vec::from_iter(std::iter::from_fn(next)),
            [(1, prediction), (2, warning), (3, prediction), (4, warning)]
        );
    }

    #[test]
    fn the_test_exception_starts_after_one_interval() {
        let (mut exceptions, settings) =
            (Exceptions::default(), ExceptionSettings { test: true, ..TWICE });
        exceptions.update(Vec::new(), &settings, SECOND);
        let active = [1, 2].map(|seconds| exceptions.most_serious(&settings, seconds * SECOND));
        assert_eq!(active, [None, Some(sense::FALSE_FAILURE_PREDICTION)]);
    }
}
