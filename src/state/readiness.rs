//! Whether the drive has come up: starting, stopping and failing to start (SSD400S.B §18.1.8).
//!
//! ```text
//! off ──power on──> becoming ready ──> ready ──stop──> stopped ──start──> becoming ready
//!                        │              ↕ erasing         └─start, no NOTIFY─> awaiting notify
//!                        └──> context load or self-configuration failed ──start──> becoming ready
//! ```

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::scsi::{Reset, Sense, sense};

const CONTEXT_LOAD_FAILED: Sense = sense::INTERNAL_TARGET_FAILURE.unit_error(0xf622);
const SELF_CONFIGURATION_FAILED: Sense = Sense::new(0x4, 0x40, 0x80).unit_error(0xf111);

/// How the drive's next start-up will go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum StartupOutcome {
    /// It becomes ready.
    Ok,
    /// It fails as in SSD400S.B §18.1.8.2.
    ContextLoadFailure,
    /// It fails as in SSD400S.B §18.1.8.4, until microcode is downloaded and saved.
    SelfConfigurationFailure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadinessState {
    Off,
    BecomingReady {
        until: Duration,
    },
    /// The drive has been told to start, and waits for the SAS primitive NOTIFY (ENABLE SPINUP).
    AwaitingNotify,
    Ready,
    Stopped,
    ContextLoadFailed,
    SelfConfigurationFailed,
    /// Formatting or sanitizing.
    Erasing,
}

/// Returned when the drive has entered a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadinessTransition {
    /// The previous state was `BecomingReady`, so the commands that wait for the start can complete.
    pub ends_start: bool,
}

/// How long becoming ready takes.
#[derive(Clone, Copy, Default)]
pub struct StartTimes {
    pub from_power_on: Duration,
    pub from_stopped: Duration,
}

pub struct Readiness {
    state: ReadinessState,
    times: StartTimes,
    bring_up: StartupOutcome,
    /// The drive receives NOTIFY (ENABLE SPINUP).
    is_notified: bool,
}

impl Readiness {
    /// The initial state is `Off`.
    pub fn new(times: StartTimes) -> Self {
        Self { state: ReadinessState::Off, times, bring_up: StartupOutcome::Ok, is_notified: true }
    }

    #[inline]
    pub fn state(&self) -> ReadinessState {
        self.state
    }

    /// The sense that says why the drive is not ready. For `Erasing`, the medium provides the sense.
    #[inline]
    pub fn sense(&self) -> Option<Sense> {
        match self.state {
            ReadinessState::Ready | ReadinessState::Erasing => None,
            ReadinessState::Off | ReadinessState::BecomingReady { .. } => {
                Some(sense::BECOMING_READY)
            }
            ReadinessState::AwaitingNotify => Some(sense::NOTIFY_ENABLE_SPINUP_REQUIRED),
            ReadinessState::Stopped => Some(sense::INITIALIZING_COMMAND_REQUIRED),
            ReadinessState::ContextLoadFailed => Some(CONTEXT_LOAD_FAILED),
            ReadinessState::SelfConfigurationFailed => Some(SELF_CONFIGURATION_FAILED),
        }
    }

    /// Whether the drive has loaded its context, which is its own configuration data, from the flash.
    pub fn is_context_loaded(&self) -> bool {
        matches!(
            self.state,
            ReadinessState::Ready
                | ReadinessState::Stopped
                | ReadinessState::AwaitingNotify
                | ReadinessState::Erasing
        )
    }

    fn has_failed(&self) -> bool {
        matches!(
            self.state,
            ReadinessState::ContextLoadFailed | ReadinessState::SelfConfigurationFailed
        )
    }

    fn enter(&mut self, state: ReadinessState) -> ReadinessTransition {
        ReadinessTransition {
            ends_start: matches!(
                std::mem::replace(&mut self.state, state),
                ReadinessState::BecomingReady { .. }
            ),
        }
    }

    fn start_up(&mut self, now: Duration) -> ReadinessTransition {
        self.enter(ReadinessState::BecomingReady { until: now + self.times.from_stopped })
    }

    pub fn start(&mut self, now: Duration) -> Option<ReadinessTransition> {
        match self.state {
            ReadinessState::Stopped if !self.is_notified => {
                Some(self.enter(ReadinessState::AwaitingNotify))
            }
            state => {
                (state == ReadinessState::Stopped || self.has_failed()).then(|| self.start_up(now))
            }
        }
    }

    pub fn stop(&mut self) -> Option<ReadinessTransition> {
        (!self.has_failed()).then(|| self.enter(ReadinessState::Stopped))
    }

    pub fn set_notified(
        &mut self,
        is_notified: bool,
        now: Duration,
    ) -> Option<ReadinessTransition> {
        self.is_notified = is_notified;
        (is_notified && self.state == ReadinessState::AwaitingNotify).then(|| self.start_up(now))
    }

    pub fn set_bring_up(&mut self, bring_up: StartupOutcome) {
        self.bring_up = bring_up;
    }

    /// Called after a microcode download, which repairs a failed self-configuration (§18.1.8.4).
    pub fn on_download(&mut self, now: Duration) -> Option<ReadinessTransition> {
        (self.state == ReadinessState::SelfConfigurationFailed).then(|| {
            self.bring_up = StartupOutcome::Ok;
            self.start_up(now)
        })
    }

    pub fn set_erasing(&mut self, is_erasing: bool) -> ReadinessTransition {
        self.enter(if is_erasing { ReadinessState::Erasing } else { ReadinessState::Ready })
    }

    pub fn deadline(&self) -> Option<Duration> {
        if let ReadinessState::BecomingReady { until } = self.state { Some(until) } else { None }
    }

    /// Ends the start-up. If it succeeds and `resumes_erasure` is true, the drive enters `Erasing` instead of
    /// `Ready`.
    pub fn expire(&mut self, resumes_erasure: bool) -> ReadinessTransition {
        match self.bring_up {
            StartupOutcome::ContextLoadFailure => self.enter(ReadinessState::ContextLoadFailed),
            StartupOutcome::SelfConfigurationFailure => {
                self.enter(ReadinessState::SelfConfigurationFailed)
            }
            StartupOutcome::Ok => self.set_erasing(resumes_erasure),
        }
    }

    /// A drive that was stopped before it lost power has less to recover, so it starts faster (§16.42).
    pub fn reset(
        &mut self,
        kind: Reset,
        was_stopped: bool,
        now: Duration,
    ) -> Option<ReadinessTransition> {
        match kind {
            Reset::PowerOn if was_stopped => Some(self.start_up(now)),
            Reset::PowerOn => Some(
                self.enter(ReadinessState::BecomingReady { until: now + self.times.from_power_on }),
            ),
            Reset::PowerOff => Some(self.enter(ReadinessState::Off)),
            Reset::Hard(_)
            | Reset::LogicalUnit
            | Reset::NexusLoss(_)
            | Reset::PowerLossExpected => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn powered(bring_up: StartupOutcome) -> Readiness {
        let mut readiness =
            Readiness::new(StartTimes { from_power_on: 8 * SECOND, from_stopped: SECOND });
        readiness.set_bring_up(bring_up);
        readiness.reset(Reset::PowerOn, false, SECOND);
        assert_eq!(readiness.deadline(), Some(9 * SECOND));
        assert_eq!(readiness.expire(false), ReadinessTransition { ends_start: true });
        readiness
    }

    #[test]
    fn a_stopped_drive_needs_a_start_and_a_notify() {
        let (mut readiness, now) = (powered(StartupOutcome::Ok), 20 * SECOND);
        assert_eq!((readiness.sense(), readiness.start(now)), (None, None));
        readiness.stop();
        readiness.set_notified(false, now);
        assert_eq!(readiness.sense().unwrap().codes(), [0x2, 0x04, 0x02]);
        readiness.start(now);
        assert_eq!(readiness.sense().unwrap().codes(), [0x2, 0x04, 0x11]);
        readiness.set_notified(true, now);
        assert_eq!(readiness.deadline(), Some(now + SECOND));
    }

    /// SSD400S.B §18.1.8.4
    #[test]
    fn only_a_microcode_download_repairs_a_failed_self_configuration() {
        let mut readiness = powered(StartupOutcome::SelfConfigurationFailure);
        assert!(readiness.stop().is_none() && readiness.start(SECOND).is_some());
        readiness.expire(false);
        assert!(!readiness.is_context_loaded() && readiness.on_download(SECOND).is_some());
        readiness.expire(false);
        assert_eq!(readiness.state(), ReadinessState::Ready);
    }
}
