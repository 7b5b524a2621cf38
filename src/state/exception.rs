//! Informational exceptions: which hold, and when each is reported (SSD400S.B §16.10.14).

use std::time::Duration;

use crate::scsi::{Reset, Sense, sense};

/// The method of reporting informational exceptions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reporting {
    None,
    UnitAttention,
    ConditionalRecoveredError,
    RecoveredError,
    NoSense,
    OnRequest,
}

#[derive(Clone, Copy)]
pub struct ExceptionSettings {
    pub predictions: bool,
    pub temperature_warning: bool,
    pub wear_warning: bool,
    pub test: bool,
    pub background_errors: bool,
    /// The interval and the count apply to those too, which in SBC-4 6.5.8 they do not.
    pub limits_background_reports: bool,
    pub reporting: Reporting,
    pub interval: Option<Duration>,
    pub report_count: Option<u32>,
}

/// An exception that holds now, and how its reporting stands.
struct Exception {
    sense: Sense,
    reports: u32,
    /// When it arose, or was last reported.
    since: Duration,
}

impl Exception {
    /// When it begins to hold. The TEST bit's waits for one interval.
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
    /// The interval timer, which all exceptions share, runs from here.
    last_report: Option<Duration>,
}

impl Exceptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.active.is_empty()
    }

    /// Takes what is `wrong` with the drive, and returns the exceptions that are new.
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
        conditions
            .sort_by_key(|sense| (!sense.is_prediction(), *sense != sense::REMAINING_RESERVE_2));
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

    /// Hears of the failure of a background operation, which is news at the next review.
    pub fn add_background(&mut self, failure: Sense) {
        self.clear_background(failure);
        self.background.push(failure);
    }

    pub fn clear_background(&mut self, failure: Sense) {
        self.active.retain(|exception| exception.sense != failure);
        self.background.retain(|&other| other != failure);
    }

    /// The most serious exception that holds.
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

    /// When the next report is due, of those that `is_news` picks.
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

    /// Takes an exception whose time to be reported has come. Several take turns, news first.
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

    /// A unit attention can wait long for a command, so the interval starts again when it is told.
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
