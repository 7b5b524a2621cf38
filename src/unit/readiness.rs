//! Reports whether the drive is ready, and handles each change of its readiness.

use std::time::Duration;

use super::Unit;
use super::action::Action;
use crate::scsi::{CommandResult, Sense};
use crate::state::medium::MediumCondition;
use crate::state::readiness::{Readiness, ReadinessState, ReadinessTransition};

impl Unit {
    /// The drive's state, as `status` and the trace show it.
    pub fn readiness_name(&self) -> &'static str {
        match (self.readiness.state(), self.medium.condition()) {
            (ReadinessState::Off, _) => "off",
            (ReadinessState::BecomingReady { .. }, _) => "becoming-ready",
            (ReadinessState::AwaitingNotify, _) => "awaiting-spinup-notify",
            (ReadinessState::Stopped, _) => "stopped",
            (ReadinessState::ContextLoadFailed, _) => "context-load-failed",
            (ReadinessState::SelfConfigurationFailed, _) => "self-configuration-failed",
            (ReadinessState::Erasing, _) if self.medium.is_formatting() => "formatting",
            (ReadinessState::Erasing, _) => "sanitizing",
            (ReadinessState::Ready, MediumCondition::Valid) => "ready",
            (ReadinessState::Ready, MediumCondition::FormatIncomplete) => "format-corrupted",
            (ReadinessState::Ready, _) => "sanitize-failed",
        }
    }

    pub fn has_power(&self) -> bool {
        self.readiness.state() != ReadinessState::Off
    }

    /// The sense that says why the drive is not ready. This does not cover a medium that is unusable.
    #[inline]
    pub fn not_ready_sense(&self) -> Option<Sense> {
        self.readiness.sense().or_else(|| self.medium.in_progress(self.now))
    }

    /// Sets whether the drive receives the SAS primitive NOTIFY (ENABLE SPINUP). A stopped drive cannot start
    /// without it.
    pub fn set_spinup_notify(&mut self, sent: bool) {
        self.change_readiness(|readiness, now| readiness.set_notified(sent, now));
    }

    /// Calls `change` with the readiness state machine and the current time, and handles the resulting transition.
    pub(super) fn change_readiness<T: Into<Option<ReadinessTransition>>>(
        &mut self,
        change: impl FnOnce(&mut Readiness, Duration) -> T,
    ) {
        let transition = change(&mut self.readiness, self.now).into();
        self.on_readiness_transition(transition);
    }

    pub(super) fn on_readiness_transition(&mut self, transition: Option<ReadinessTransition>) {
        let Some(ReadinessTransition { ends_start }) = transition else { return };
        let name = self.readiness_name();
        self.log_event(format_args!("{name}"));
        self.idle_since = self.now;
        let is_stopped = matches!(
            self.readiness.state(),
            ReadinessState::Stopped | ReadinessState::AwaitingNotify
        );
        if self.has_power() && self.persistent.stopped != is_stopped {
            self.persistent.stopped = is_stopped;
            self.queue_save();
        }
        if ends_start {
            let ending =
                self.not_ready_sense().map_or(CommandResult::GOOD, CommandResult::CheckCondition);
            self.queue_action(Action::CompleteStartCommands(ending));
        }
    }

    /// Called when the start-up time has passed. A sanitize operation that a power failure has interrupted resumes.
    pub(super) fn finish_start_up(&mut self) {
        let transition = self
            .readiness
            .expire(matches!(self.medium.condition(), MediumCondition::Sanitizing { .. }));
        if self.readiness.state() == ReadinessState::Erasing {
            self.resume_sanitize();
        }
        self.on_readiness_transition(Some(transition));
    }
}
