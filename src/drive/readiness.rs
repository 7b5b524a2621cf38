//! Whether the medium can be used: starting, stopping and the degraded modes (SSD400S.B §18.1.8).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::commands::{Command, Traits};
use super::constants::START_TIME;
use super::erasure::Erasure;
use super::personality::Quirks;
use super::saved::Condition;
use super::task_set::State;
use super::unit::Unit;
use crate::scsi::{Cdb, Ending, Sense, sense};

/// How the drive's next start-up will go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum BringUp {
    /// It becomes ready.
    Ok,
    /// It fails as in SSD400S.B §18.1.8.2.
    ContextLoadFailure,
    /// It fails as in SSD400S.B §18.1.8.4, until microcode is downloaded and saved.
    SelfConfigurationFailure,
}

pub enum Readiness {
    Off,
    BecomingReady {
        until: Duration,
    },
    AwaitingNotify,
    Ready,
    Stopped,
    ContextLoadFailed,
    SelfConfigurationFailed,
    /// Formatting or sanitizing.
    Erasing(Erasure),
}

const CONTEXT_LOAD_FAILED: Sense = sense::INTERNAL_TARGET_FAILURE.unit_error(0xf622);
const SELF_CONFIGURATION_FAILED: Sense = Sense::new(0x4, 0x40, 0x80).unit_error(0xf111);

impl Unit {
    pub fn readiness_name(&self) -> &'static str {
        match (&self.readiness, self.kept.medium.condition) {
            (Readiness::Off, _) => "off",
            (Readiness::BecomingReady { .. }, _) => "becoming-ready",
            (Readiness::AwaitingNotify, _) => "awaiting-spinup-notify",
            (Readiness::Stopped, _) => "stopped",
            (Readiness::ContextLoadFailed, _) => "context-load-failed",
            (Readiness::SelfConfigurationFailed, _) => "self-configuration-failed",
            (Readiness::Erasing(erasure), _) if erasure.is_format() => "formatting",
            (Readiness::Erasing(_), _) => "sanitizing",
            (Readiness::Ready, Condition::Sound) => "ready",
            (Readiness::Ready, Condition::FormatIncomplete) => "format-corrupted",
            (Readiness::Ready, _) => "sanitize-failed",
        }
    }

    pub fn set_readiness(&mut self, readiness: Readiness) {
        let left = std::mem::replace(&mut self.readiness, readiness);
        let name = self.readiness_name();
        self.note(format_args!("{name}"));
        (self.timers_changed, self.power.last_command) = (true, self.now);
        if let Readiness::BecomingReady { .. } = left {
            let ending = self.not_ready().map_or(Ending::GOOD, Ending::Check);
            while let Some(start) =
                self.tasks.entries.iter().find(|entry| {
                    entry.is(Traits::STARTS) && matches!(entry.state, State::Awaiting(_))
                })
            {
                self.conclude(Some(start.id), ending);
            }
        }
    }

    /// Why the drive is not ready, the state of its medium aside.
    pub fn not_ready(&self) -> Option<Sense> {
        match &self.readiness {
            Readiness::Ready => None,
            Readiness::Off | Readiness::BecomingReady { .. } => Some(sense::BECOMING_READY),
            Readiness::AwaitingNotify => Some(sense::NOTIFY_ENABLE_SPINUP_REQUIRED),
            Readiness::Stopped => Some(sense::INITIALIZING_COMMAND_REQUIRED),
            Readiness::ContextLoadFailed => Some(CONTEXT_LOAD_FAILED),
            Readiness::SelfConfigurationFailed => Some(SELF_CONFIGURATION_FAILED),
            Readiness::Erasing(erasure) => Some(erasure.in_progress(self.now)),
        }
    }

    /// Whether the drive has loaded what it knows of itself from the flash.
    pub fn has_context(&self) -> bool {
        use Readiness::{AwaitingNotify, Erasing, Ready, Stopped};
        matches!(self.readiness, Ready | Stopped | AwaitingNotify | Erasing(_))
    }

    /// Tables 207 to 211, §18.1.5 and §18.12.2.3.
    pub fn check_readiness(&self, command: &Command, cdb: &Cdb) -> Result<(), Sense> {
        let is = |traits| command.traits.intersects(traits);
        let needs_medium =
            || self.has(Quirks::ALL_NEED_MEDIUM) || is(Traits::MEDIA | Traits::TESTS);
        if let Some(sense) = self.not_ready() {
            // Tables 207 and 210 take a start, and no stop.
            let starts = is(Traits::STARTS) && (cdb.bit(4, 0) || !needs_medium());
            let passes = match self.readiness {
                Readiness::Erasing(_) => false,
                Readiness::SelfConfigurationFailed => starts || is(Traits::DOWNLOADS),
                Readiness::BecomingReady { .. } => starts || !needs_medium(),
                _ => is(Traits::STARTS) || !needs_medium(),
            };
            return if passes { Ok(()) } else { Err(sense) };
        }
        if let Some(sense) = self.foreground_self_test() {
            return Err(sense);
        }
        match self.kept.medium.condition {
            Condition::Sound => Ok(()),
            _ if !needs_medium() => Ok(()),
            Condition::FormatIncomplete if is(Traits::ERASES) && !is(Traits::SANITIZES) => Ok(()),
            Condition::FormatIncomplete if is(Traits::TESTS) => {
                match self.mode.settings.format_degraded_disable {
                    true => Ok(()),
                    false => Err(sense::NOT_READY_FORMAT_CORRUPTED),
                }
            }
            Condition::FormatIncomplete => Err(sense::MEDIUM_FORMAT_CORRUPTED),
            _ if is(Traits::SANITIZES) => Ok(()),
            _ => Err(sense::SANITIZE_COMMAND_FAILED),
        }
    }

    /// Begins to become ready, which takes `time` with the drive's timing.
    pub fn start_up(&mut self, time: Duration) {
        let until = self.now + if self.timing.is_some() { time } else { Duration::ZERO };
        self.set_readiness(Readiness::BecomingReady { until });
    }

    pub fn start_unit(&mut self) {
        match self.readiness {
            Readiness::Stopped if !self.notifies_spinup => {
                self.set_readiness(Readiness::AwaitingNotify);
            }
            Readiness::Stopped
            | Readiness::ContextLoadFailed
            | Readiness::SelfConfigurationFailed => self.start_up(START_TIME),
            _ => {}
        }
    }

    pub fn stop_unit(&mut self) {
        if !matches!(
            self.readiness,
            Readiness::ContextLoadFailed | Readiness::SelfConfigurationFailed
        ) {
            self.set_readiness(Readiness::Stopped);
        }
    }

    pub fn set_spinup_notify(&mut self, sent: bool) {
        self.notifies_spinup = sent;
        if sent && matches!(self.readiness, Readiness::AwaitingNotify) {
            self.start_up(START_TIME);
        }
    }

    pub fn readiness_deadline(&self) -> Option<Duration> {
        match &self.readiness {
            Readiness::BecomingReady { until } => Some(*until),
            Readiness::Erasing(erasure) => erasure.deadline(),
            _ => None,
        }
    }

    pub fn advance_readiness(&mut self) {
        match (&self.readiness, self.bring_up) {
            (Readiness::Erasing(_), _) => self.complete_erasure(),
            (_, BringUp::ContextLoadFailure) => self.set_readiness(Readiness::ContextLoadFailed),
            (_, BringUp::SelfConfigurationFailure) => {
                self.set_readiness(Readiness::SelfConfigurationFailed)
            }
            (_, BringUp::Ok) => match self.kept.medium.condition {
                Condition::Sanitizing { .. } => self.resume_sanitize(),
                _ => self.set_readiness(Readiness::Ready),
            },
        }
    }
}
