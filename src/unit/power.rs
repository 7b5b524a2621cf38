//! Starts and stops the drive, changes its power condition, and runs the idle and standby timers.

use std::time::Duration;

use super::Unit;
use crate::profile::quirks::Quirks;
use crate::scsi::Nexus;
use crate::scsi::field::add_saturating;
use crate::state::power::{PowerCondition, PowerTimers, PowerTransition};
use crate::state::readiness::{Readiness, ReadinessState};

impl Unit {
    /// Makes the drive ready, in this power condition.
    pub fn start(&mut self, condition: PowerCondition) {
        let transition = self.power.request(condition);
        self.on_power_transition(transition);
        self.change_readiness(Readiness::start);
    }

    pub fn stop(&mut self) {
        self.change_readiness(|readiness, _| readiness.stop());
    }

    /// Gives control of the power condition to START STOP UNIT, or back to the timers.
    pub fn set_power_controlled(&mut self, is_controlled: bool) {
        self.power.set_controlled(is_controlled);
    }

    /// PREVENT ALLOW MEDIUM REMOVAL.
    pub fn set_removal_prevented(&mut self, nexus: Nexus, prevents: bool) {
        self.removal.set(nexus, prevents);
    }

    fn on_power_transition(&mut self, transition: Option<PowerTransition>) {
        if let Some(PowerTransition(condition)) = transition {
            add_saturating(
                &mut self.persistent_mut().logs.power_transitions[condition as usize],
                1,
            );
            self.log_event(format_args!("power condition {}", condition.name()));
        }
    }

    /// Returns to the active power condition, for a command that accesses the medium.
    #[inline]
    pub fn wake(&mut self) {
        if self.power.condition() != PowerCondition::Active {
            let transition = self.power.on_media_access();
            self.on_power_transition(transition);
        }
    }

    /// Called when a command ends. The idle timers restart unless the command only polls. If the task set is empty,
    /// suspended timers resume.
    #[inline]
    pub fn restart_idle_timers(&mut self, is_poll: bool, has_tasks: bool) {
        if !is_poll {
            self.idle_since = self.now;
        }
        if has_tasks {
            return;
        }
        self.statistics.on_idle(self.now);
        if self.power.is_suspended() {
            self.power.set_suspended(false);
        }
        if self.scan.is_suspended() {
            self.scan.set_suspended(false);
        }
    }

    fn power_timers(&self) -> PowerTimers {
        PowerTimers {
            after: self.mode.settings().power_timers,
            idle_since: self.idle_since,
            limits_unloads: self.has_quirk(Quirks::RESTRAINED_POWER_TIMERS),
        }
    }

    pub(super) fn power_deadline(&self) -> Option<Duration> {
        let may_idle =
            self.readiness.state() == ReadinessState::Ready && self.self_tests.segment().is_none();
        self.power.deadline(self.power_timers()).filter(|_| may_idle)
    }

    /// Called when an idle or standby timer has expired. While there are tasks, the timers are suspended instead.
    pub(super) fn lower_power(&mut self, has_tasks: bool) {
        if has_tasks {
            self.power.set_suspended(true);
        } else {
            let (timers, now) = (self.power_timers(), self.now);
            let transition = self.power.expire(timers, now);
            if transition
                .is_some_and(|PowerTransition(condition)| condition >= PowerCondition::StandbyY)
            {
                self.cache.destage(u64::MAX);
            }
            self.on_power_transition(transition);
        }
    }
}
