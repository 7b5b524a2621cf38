//! Turns the drive's health into informational exceptions (SMART warnings), and reports them to the initiators.

use std::time::Duration;

use super::Unit;
use crate::scsi::{Sense, sense};
use crate::state::exception::Reporting;
use crate::state::health::FlashHealth;

impl Unit {
    pub fn flash_health(&self) -> FlashHealth {
        FlashHealth { reserve: self.flash.reserve_percent(), wear: self.flash.wear_percent() }
    }

    pub(super) fn is_too_warm(&self) -> bool {
        self.health.record().temperature > self.mode.settings().temperature_threshold
    }

    /// Recomputes the informational exceptions. Call it after a change to the flash, the temperature or the mode
    /// pages.
    pub fn update_health(&mut self) {
        let flash = self.flash_health();
        let mut conditions = self.health.update(flash);
        conditions.extend(self.is_too_warm().then_some(sense::TEMPERATURE_WARNING));
        for sense in self.exceptions.update(conditions, &self.mode.settings().exceptions, self.now)
        {
            self.log_event(format_args!("informational exception {sense}"));
        }
    }

    /// Records that a background self-test or scan has failed. The failure is reported even if an earlier one was.
    pub(super) fn on_background_failure(&mut self, sense: Sense) {
        self.exceptions.add_background(sense);
        self.update_health();
    }

    /// The most serious informational exception that is active.
    pub fn current_exception(&self) -> Option<Sense> {
        self.exceptions.most_serious(&self.mode.settings().exceptions, self.now)
    }

    /// Returns the sense with which a successful command must report an exception, if a report is due.
    #[inline]
    pub fn take_exception_for_command(&mut self) -> Option<Sense> {
        if self.exceptions.is_empty() {
            return None;
        }
        let settings = &self.mode.settings();
        let key = match settings.exceptions.reporting {
            Reporting::ConditionalRecoveredError if settings.post_error => sense::RECOVERED_ERROR,
            Reporting::RecoveredError => sense::RECOVERED_ERROR,
            Reporting::NoSense => sense::NO_SENSE_KEY,
            _ => return None,
        };
        // Check first, because a mutable borrow makes the timers recompute their deadlines.
        self.exceptions
            .deadline(&settings.exceptions, |_| true)
            .filter(|&time| time <= self.now)?;
        self.exceptions
            .take_report(&settings.exceptions, self.now)
            .map(|sense| sense.reported_as(key))
    }

    /// Returns the exception that REQUEST SENSE must report, if a report is due.
    pub(super) fn take_exception_for_request_sense(&mut self) -> Option<Sense> {
        let settings = &self.mode.settings().exceptions;
        if settings.reporting != Reporting::OnRequest {
            return None;
        }
        self.exceptions.take_report(settings, self.now)
    }

    /// When the next exception must be reported as a unit attention.
    pub(super) fn exception_deadline(&self) -> Option<Duration> {
        let settings = &self.mode.settings().exceptions;
        if settings.reporting != Reporting::UnitAttention || !self.has_power() {
            return None;
        }
        // While the unit attention is still pending for every nexus, another report would add nothing.
        let is_unreported = |sense: Sense| {
            !self.attentions.is_pending_for_all(sense.reported_as(sense::UNIT_ATTENTION))
        };
        self.exceptions.deadline(settings, is_unreported)
    }

    /// Raises a unit attention for each exception whose report is due.
    pub(super) fn raise_exceptions(&mut self) {
        while let Some(sense) =
            self.exceptions.take_report(&self.mode.settings().exceptions, self.now)
        {
            self.raise_attention(sense.reported_as(sense::UNIT_ATTENTION), |_| true);
        }
    }
}
