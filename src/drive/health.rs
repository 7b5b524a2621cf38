//! Failure prediction and informational exceptions (SSD400S.B §9.2, §9.5, §16.10.14).

use std::time::Duration;

use super::constants::{EXTREME_TEMPERATURE, RESERVE_THRESHOLDS};
use super::pages::mode::Reporting;
use super::unit::Unit;
use crate::scsi::field::count;
use crate::scsi::{Sense, sense};

/// The ADDITIONAL SENSE CODE of a failure prediction; the other exceptions are warnings.
const PREDICTION: u8 = 0x5d;

/// An exception that holds now, and how its reporting stands.
struct Exception {
    sense: Sense,
    reports: u32,
    /// When it arose, or was last reported.
    since: Duration,
}

#[derive(Default)]
pub struct Exceptions {
    /// The most serious first.
    active: Vec<Exception>,
    /// The last failure of a background self-test or scan.
    pub background: Option<Sense>,
    overheated: bool,
    /// The interval timer, which all exceptions share, runs from here.
    last_report: Option<Duration>,
}

impl Unit {
    /// The attributes of log page 2Fh, each with its percentage of the threshold.
    pub fn attributes(&self) -> [(Sense, u64); 4] {
        let [first, second] =
            RESERVE_THRESHOLDS.map(|left| (100 - self.flash.reserve()) * 100 / (100 - left));
        [
            (sense::REMAINING_RESERVE_1, first),
            (sense::REMAINING_RESERVE_2, second),
            (sense::CAPACITOR_FAILED, if self.kept.health.capacitor_failed { 100 } else { 0 }),
            (sense::WEAR_WARNING, self.flash.wear()),
        ]
    }

    /// The first attribute that predicts a failure.
    pub fn predicted_failure(&self) -> Option<Sense> {
        let tripped = self.attributes().into_iter().filter(|(_, percent)| *percent >= 100);
        tripped.map(|(sense, _)| sense).find(|sense| sense.asc == PREDICTION)
    }

    /// Looks at the attributes, the temperature and the mode pages, any of which may have changed.
    pub fn review_health(&mut self) {
        let (attributes, settings) = (self.attributes(), self.mode.settings);
        let health = &mut self.kept.health;
        health.highest_temperature = health.highest_temperature.max(health.temperature);
        let overheated = health.temperature >= EXTREME_TEMPERATURE;
        if overheated && !self.exceptions.overheated {
            count(&mut health.exceptions, 1);
            health.hardware_exception = true;
        }
        self.exceptions.overheated = overheated;

        let mut holding = Vec::new();
        for ((sense, percent), tripped) in attributes.into_iter().zip(&mut health.tripped) {
            if percent < 100 {
                continue;
            }
            holding.push(sense);
            if !std::mem::replace(tripped, true) && sense.asc == PREDICTION {
                count(&mut health.exceptions, 1);
                health.hardware_exception |= sense == sense::CAPACITOR_FAILED;
                health.media_exception |= sense != sense::CAPACITOR_FAILED;
            }
        }
        holding.extend(overheated.then_some(sense::EXTREME_TEMPERATURE));
        holding.extend(settings.test_exception.then_some(sense::FALSE_FAILURE_PREDICTION));
        holding.extend(
            (health.temperature > settings.temperature_threshold)
                .then_some(sense::TEMPERATURE_WARNING),
        );
        holding.retain(|sense| {
            if sense.asc == PREDICTION { settings.predictions } else { settings.warnings }
        });
        holding.extend(self.exceptions.background.filter(|_| settings.background_errors));
        holding
            .sort_by_key(|sense| (sense.asc != PREDICTION, *sense != sense::REMAINING_RESERVE_2));
        self.set_exceptions(holding);
    }

    fn set_exceptions(&mut self, holding: Vec<Sense>) {
        let mut old = std::mem::take(&mut self.exceptions.active);
        for sense in holding {
            let known = old.iter().position(|one| one.sense == sense).map(|at| old.swap_remove(at));
            let exception = known.unwrap_or_else(|| {
                self.note(format_args!("informational exception {sense}"));
                self.timers_changed = true;
                Exception { sense, reports: 0, since: self.now }
            });
            self.exceptions.active.push(exception);
        }
    }

    /// Records that a background self-test or scan has failed, anew.
    pub fn background_failure(&mut self, sense: Sense) {
        self.exceptions.active.retain(|exception| exception.sense != sense);
        self.exceptions.background = Some(sense);
        self.review_health();
    }

    /// When an exception begins to hold. The TEST bit's waits for one interval.
    fn onset(&self, exception: &Exception) -> Duration {
        let waits = exception.reports == 0 && exception.sense == sense::FALSE_FAILURE_PREDICTION;
        exception.since + self.mode.settings.report_interval.filter(|_| waits).unwrap_or_default()
    }

    /// The most serious exception that holds.
    pub fn exception(&self) -> Option<Sense> {
        let begun = self.exceptions.active.iter().find(|one| self.onset(one) <= self.now);
        begun.map(|exception| exception.sense)
    }

    /// When an exception may next be reported, if ever.
    fn next_report(&self, exception: &Exception) -> Option<Duration> {
        let settings = &self.mode.settings;
        let limit =
            if settings.report_interval.is_some() { settings.report_count } else { Some(1) };
        let quiet = self.exceptions.last_report.zip(settings.report_interval);
        let quiet_until = quiet.map_or(Duration::ZERO, |(last, interval)| last + interval);
        let again = limit.is_none_or(|limit| exception.reports < limit);
        again.then(|| self.onset(exception).max(quiet_until))
    }

    /// Takes an exception whose time to be reported has come. Several take turns, news first.
    fn take_report(&mut self) -> Option<Sense> {
        let (index, _) = (self.exceptions.active.iter().enumerate())
            .filter(|(_, one)| self.next_report(one).is_some_and(|time| time <= self.now))
            .min_by_key(|(_, one)| (one.reports > 0).then_some(one.since))?;
        self.exceptions.last_report = Some(self.now);
        let exception = &mut self.exceptions.active[index];
        (exception.reports, exception.since) = (exception.reports.saturating_add(1), self.now);
        Some(exception.sense)
    }

    /// A unit attention can wait long for a command, so the interval starts again when it is told.
    pub fn exception_heard(&mut self, sense: Sense) {
        let told = |one: &Exception| one.sense.reported_as(sense::UNIT_ATTENTION) == sense;
        if self.exceptions.active.iter().any(told) {
            (self.exceptions.last_report, self.timers_changed) = (Some(self.now), true);
        }
    }

    /// The sense with which a command that has succeeded reports an exception.
    #[inline]
    pub fn exception_for_command(&mut self) -> Option<Sense> {
        if self.exceptions.active.is_empty() {
            return None;
        }
        let key = match self.mode.settings.reporting {
            Reporting::ConditionalRecoveredError if self.mode.settings.post_error => {
                sense::RECOVERED_ERROR
            }
            Reporting::RecoveredError => sense::RECOVERED_ERROR,
            Reporting::NoSense => sense::NO_SENSE_KEY,
            _ => return None,
        };
        self.take_report().map(|sense| sense.reported_as(key))
    }

    pub fn exception_deadline(&self) -> Option<Duration> {
        if self.mode.settings.reporting != Reporting::UnitAttention || !self.has_power() {
            return None;
        }
        // While every initiator has yet to hear of it, another report would say nothing new.
        let unheard = |sense: Sense| {
            self.attentions.is_pending_for_all(sense.reported_as(sense::UNIT_ATTENTION))
        };
        self.exceptions
            .active
            .iter()
            .filter(|one| !unheard(one.sense))
            .filter_map(|one| self.next_report(one))
            .min()
    }

    pub fn raise_exceptions(&mut self) {
        while let Some(sense) = self.take_report() {
            self.tell(sense.reported_as(sense::UNIT_ATTENTION), |_| true);
        }
    }
}
