//! Power conditions and their timers (SSD400S.B §16.10.13, SBC-2 4.14).
//!
//! The timers lower the power condition while the drive is idle, and an access to the medium raises it again. START
//! STOP UNIT can take control of the power condition, which stops the timers.

use std::collections::VecDeque;
use std::time::Duration;

use crate::scsi::{Reset, Sense, sense};

/// How often in a day the timers may "unload" the drive, which means to move it from active or idle A to a lower
/// condition.
const UNLOADS_PER_DAY: usize = 60;
const DAY: Duration = Duration::from_secs(24 * 3600);

/// The milliseconds to return to active from each low power condition. The manual does not specify them.
const RECOVERY_MILLIS: [u16; 5] = [1, 10, 50, 500, 1000];

/// Ordered from the highest power to the lowest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum PowerCondition {
    #[default]
    Active,
    IdleA,
    IdleB,
    IdleC,
    StandbyY,
    StandbyZ,
}

impl PowerCondition {
    /// The conditions that have a timer.
    pub const LOW_POWER: [Self; 5] =
        [Self::IdleA, Self::IdleB, Self::IdleC, Self::StandbyY, Self::StandbyZ];

    pub fn name(self) -> &'static str {
        ["active", "idle-a", "idle-b", "idle-c", "standby-y", "standby-z"][self as usize]
    }

    /// How long the drive takes to return from this condition to active.
    pub fn recovery_millis(self) -> u16 {
        (self as usize).checked_sub(1).map_or(0, |index| RECOVERY_MILLIS[index])
    }
}

#[derive(Clone, Copy)]
pub struct PowerTimers {
    /// The idle time before the drive enters each low power condition. `None` if that timer is disabled.
    pub after: [Option<Duration>; 5],
    pub idle_since: Duration,
    /// Whether `UNLOADS_PER_DAY` applies.
    pub limits_unloads: bool,
}

/// The drive has entered this condition from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PowerTransition(pub PowerCondition);

#[derive(Default)]
pub struct Power {
    condition: PowerCondition,
    /// START STOP UNIT chose the condition.
    by_command: bool,
    /// START STOP UNIT has taken control.
    is_controlled: bool,
    /// A timer expired while there were tasks, so all timers wait until the task set is empty.
    is_suspended: bool,
    /// The times of the latest unloads, at most `UNLOADS_PER_DAY` of them, oldest first.
    unloads: VecDeque<Duration>,
}

impl Power {
    pub fn condition(&self) -> PowerCondition {
        self.condition
    }

    /// The sense with which REQUEST SENSE reports a low power condition.
    pub fn sense(&self) -> Option<Sense> {
        let [by_timer, by_command] = match self.condition {
            PowerCondition::Active => return None,
            PowerCondition::IdleA => [0x01, 0x03],
            PowerCondition::StandbyZ => [0x02, 0x04],
            PowerCondition::IdleB => [0x05, 0x06],
            PowerCondition::IdleC => [0x07, 0x08],
            PowerCondition::StandbyY => [0x09, 0x0a],
        };
        Some(Sense::new(
            sense::NO_SENSE_KEY,
            0x5e,
            if self.by_command { by_command } else { by_timer },
        ))
    }

    pub fn set_controlled(&mut self, is_controlled: bool) {
        self.is_controlled = is_controlled;
    }

    /// Enters `condition`. Returns `None` if the drive was already in it.
    pub fn request(&mut self, condition: PowerCondition) -> Option<PowerTransition> {
        self.by_command = self.is_controlled;
        (std::mem::replace(&mut self.condition, condition) != condition)
            .then_some(PowerTransition(condition))
    }

    /// Returns to active for a command. This does not change who controls the power condition (SBC-4 4.20.5).
    pub fn on_media_access(&mut self) -> Option<PowerTransition> {
        self.request(PowerCondition::Active)
    }

    /// Whether START STOP UNIT has put the drive in a low condition, and keeps control.
    pub fn is_held_low(&self) -> bool {
        self.is_controlled && self.condition != PowerCondition::Active
    }

    pub fn is_suspended(&self) -> bool {
        self.is_suspended
    }

    pub fn set_suspended(&mut self, is_suspended: bool) {
        self.is_suspended = is_suspended;
    }

    /// The deadline of each timer that can still lower the power condition.
    fn running(&self, timers: PowerTimers) -> impl Iterator<Item = (Duration, PowerCondition)> {
        let is_limited = timers.limits_unloads
            && self.unloads.len() == UNLOADS_PER_DAY
            && self.condition <= PowerCondition::IdleA;
        let next_unload = if is_limited { self.unloads[0] + DAY } else { Duration::ZERO };
        let all = PowerCondition::LOW_POWER.into_iter().zip(timers.after);
        let runs = |&(condition, _): &_| {
            !self.is_controlled && !self.is_suspended && condition > self.condition
        };
        all.filter(runs).filter_map(move |(condition, after)| {
            let earliest =
                if condition == PowerCondition::IdleA { Duration::ZERO } else { next_unload };
            Some(((timers.idle_since + after?).max(earliest), condition))
        })
    }

    pub fn deadline(&self, timers: PowerTimers) -> Option<Duration> {
        self.running(timers).map(|(time, _)| time).min()
    }

    /// Enters the lowest power condition whose timer has expired.
    pub fn expire(&mut self, timers: PowerTimers, now: Duration) -> Option<PowerTransition> {
        let lowest = self
            .running(timers)
            .filter(|(time, _)| *time <= now)
            .map(|(_, condition)| condition)
            .max()?;
        if self.condition <= PowerCondition::IdleA && lowest > PowerCondition::IdleA {
            if self.unloads.len() == UNLOADS_PER_DAY {
                self.unloads.pop_front();
            }
            self.unloads.push_back(now);
        }
        self.request(lowest)
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOn => *self = Self::default(),
            Reset::Hard(_) | Reset::LogicalUnit => self.is_controlled = false,
            Reset::PowerOff | Reset::NexusLoss(_) | Reset::PowerLossExpected => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    /// Idle A after one minute, and standby Z after five.
    fn idle_since(idle_since: Duration) -> PowerTimers {
        PowerTimers {
            after: [Some(MINUTE), None, None, None, Some(5 * MINUTE)],
            idle_since,
            limits_unloads: true,
        }
    }

    #[test]
    fn timers_lower_the_power_step_by_step_and_media_access_raises_it() {
        let (mut power, timers) = (Power::default(), idle_since(MINUTE));
        for (minutes, condition, qualifier) in
            [(2, PowerCondition::IdleA, 0x01), (6, PowerCondition::StandbyZ, 0x02)]
        {
            assert_eq!(power.deadline(timers), Some(minutes * MINUTE));
            assert_eq!(power.expire(timers, minutes * MINUTE), Some(PowerTransition(condition)));
            assert_eq!(power.sense().unwrap().codes(), [0x0, 0x5e, qualifier]);
        }
        assert_eq!(power.deadline(timers), None);
        assert_eq!(power.on_media_access(), Some(PowerTransition(PowerCondition::Active)));
    }

    /// SBC-2 5.20
    #[test]
    fn a_command_keeps_control_until_a_reset() {
        let mut power = Power::default();
        power.set_controlled(true);
        assert_eq!(power.deadline(idle_since(MINUTE)), None);
        power.request(PowerCondition::StandbyZ);
        assert_eq!(power.on_media_access(), Some(PowerTransition(PowerCondition::Active)));
        assert_eq!(power.deadline(idle_since(MINUTE)), None);
        power.reset(Reset::LogicalUnit);
        assert_eq!(power.deadline(idle_since(MINUTE)), Some(2 * MINUTE));
    }

    /// SSD400S.B §16.10.13
    #[test]
    fn timers_unload_the_drive_sixty_times_a_day() {
        let mut power = Power::default();
        for round in 0..60 {
            power.expire(idle_since(round * 10 * MINUTE), (round * 10 + 5) * MINUTE).unwrap();
            power.on_media_access().unwrap();
        }
        let timers = idle_since(600 * MINUTE);
        assert_eq!(
            power.expire(timers, 700 * MINUTE),
            Some(PowerTransition(PowerCondition::IdleA))
        );
        assert_eq!(power.deadline(timers), Some(DAY + 5 * MINUTE));
    }
}
