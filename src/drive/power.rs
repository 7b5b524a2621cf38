//! Power conditions and their timers (SSD400S.B §16.10.13, SBC-2 4.14).

use std::collections::VecDeque;
use std::time::Duration;

use super::constants::RECOVERY_MILLIS;
use super::readiness::Readiness;
use super::saved::count;
use super::self_test::SelfTest;
use super::unit::Unit;
use crate::scsi::{Sense, sense};

/// Timers may take the drive from active or idle A to a lower condition this often in a day.
const UNLOADS_PER_DAY: usize = 60;
const DAY: Duration = Duration::from_secs(24 * 3600);

/// From the most power to the least.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    #[default]
    Active,
    IdleA,
    IdleB,
    IdleC,
    StandbyY,
    StandbyZ,
}

impl Condition {
    /// Those that have a timer.
    pub const LOW: [Self; 5] =
        [Self::IdleA, Self::IdleB, Self::IdleC, Self::StandbyY, Self::StandbyZ];

    pub fn name(self) -> &'static str {
        ["active", "idle-a", "idle-b", "idle-c", "standby-y", "standby-z"][self as usize]
    }

    /// How long it takes to become active.
    pub fn recovery_millis(self) -> u16 {
        (self as usize).checked_sub(1).map_or(0, |index| RECOVERY_MILLIS[index])
    }
}

#[derive(Default)]
pub struct Power {
    pub condition: Condition,
    /// START STOP UNIT chose the condition.
    by_command: bool,
    /// START STOP UNIT has taken control of the power.
    pub timers_disabled: bool,
    /// A timer ran out while commands were in the task set, so all wait for it to empty.
    timers_suspended: bool,
    /// The timers run from here.
    pub last_command: Duration,
    unloads: VecDeque<Duration>,
}

impl Power {
    pub fn new(now: Duration) -> Self {
        Self { last_command: now, ..Self::default() }
    }

    /// What REQUEST SENSE says of a low power condition.
    pub fn sense(&self) -> Option<Sense> {
        let [by_timer, by_command] = match self.condition {
            Condition::Active => return None,
            Condition::IdleA => [0x01, 0x03],
            Condition::StandbyZ => [0x02, 0x04],
            Condition::IdleB => [0x05, 0x06],
            Condition::IdleC => [0x07, 0x08],
            Condition::StandbyY => [0x09, 0x0a],
        };
        Some(Sense::new(
            sense::NO_SENSE_KEY,
            0x5e,
            if self.by_command { by_command } else { by_timer },
        ))
    }
}

impl Unit {
    pub fn enter_power_condition(&mut self, condition: Condition) {
        self.power.by_command = self.power.timers_disabled;
        if std::mem::replace(&mut self.power.condition, condition) != condition {
            count(&mut self.kept.logs.power_transitions[condition as usize], 1);
            self.note(format_args!("power condition {}", condition.name()));
            self.touch();
            self.timers_changed = true;
        }
    }

    /// Makes the medium usable for a command, unless START STOP UNIT forbids it (SBC-2 5.20).
    #[inline]
    pub fn wake(&mut self) -> Result<(), Sense> {
        match self.power.condition {
            Condition::Active => {}
            Condition::StandbyY | Condition::StandbyZ if self.power.timers_disabled => {
                return Err(sense::LOW_POWER_CONDITION_ON);
            }
            _ if self.power.timers_disabled => {}
            _ => self.enter_power_condition(Condition::Active),
        }
        Ok(())
    }

    /// The timers count from the end of the last command, unless that only `polls`.
    #[inline]
    pub fn restart_power_timers(&mut self, polls: bool) {
        if !polls {
            self.power.last_command = self.now;
        }
        if self.power.timers_suspended && self.tasks.entries.is_empty() {
            (self.power.timers_suspended, self.timers_changed) = (false, true);
        }
    }

    /// When each timer that can still lower the power runs out.
    fn power_timers(&self) -> impl Iterator<Item = (Duration, Condition)> {
        let Power { condition: current, last_command, unloads, .. } = &self.power;
        let running = !(self.power.timers_disabled || self.power.timers_suspended)
            && matches!(self.readiness, Readiness::Ready);
        let next_unload = match unloads.front() {
            Some(&first) if unloads.len() == UNLOADS_PER_DAY && *current <= Condition::IdleA => {
                first + DAY
            }
            _ => Duration::ZERO,
        };
        let timers = Condition::LOW.into_iter().zip(self.mode.settings.power_timers);
        timers.filter(move |(condition, _)| running && condition > current).filter_map(
            move |(condition, timer)| {
                let earliest =
                    if condition == Condition::IdleA { Duration::ZERO } else { next_unload };
                Some(((*last_command + timer?).max(earliest), condition))
            },
        )
    }

    pub fn power_deadline(&self) -> Option<Duration> {
        self.power_timers().map(|(time, _)| time).min()
    }

    pub fn lower_power(&mut self) {
        if !self.tasks.entries.is_empty() {
            self.power.timers_suspended = true;
            return;
        } else if !matches!(self.self_test, SelfTest::Idle) {
            self.power.last_command = self.now;
            return;
        }
        let expired = self.power_timers().filter(|(time, _)| *time <= self.now);
        let Some(lowest) = expired.map(|(_, condition)| condition).max() else { return };
        if self.power.condition <= Condition::IdleA && lowest > Condition::IdleA {
            if self.power.unloads.len() == UNLOADS_PER_DAY {
                self.power.unloads.pop_front();
            }
            self.power.unloads.push_back(self.now);
        }
        if lowest >= Condition::StandbyY {
            self.cache.destage(u64::MAX);
        }
        self.enter_power_condition(lowest);
    }
}
