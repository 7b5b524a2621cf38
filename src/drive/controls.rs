//! The operations of `sassd ctl` that change a drive: links, power, the clock, health values and faults.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::clock::{MAX_TIME, YEAR};
use super::handle::Drive;
use crate::commands::job_context::DriveAccess;
use crate::error::{AtPath, Result, refuse};
use crate::image::Wait;
use crate::scsi::{Extent, Nexus, Port, Sense, sense};
use crate::state::alua::AluaState;
use crate::state::port::LinkState;
use crate::tasks::fault::Fault;
use crate::tasks::fault_rules::FaultRule;
use crate::tasks::manager::TaskManager;
use crate::unit::Unit;
use crate::unit::inject::HealthSetting;

/// What [`Drive::link`] does to a SAS link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum LinkAction {
    /// Take the link down, as if the cable were pulled.
    Down,
    /// Bring the link back up.
    Up,
    /// Send a SAS hard reset over the link.
    Reset,
}

/// What [`Drive::power`] does to the drive's power supply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum PowerAction {
    /// Cut the power.
    Off,
    /// Restore the power.
    On,
    /// Cut the power, then restore it.
    Cycle,
    /// Send NOTIFY (POWER LOSS EXPECTED) to the drive.
    LossExpected,
}

pub(super) fn check_power(unit: &Unit) -> Result<()> {
    if !unit.has_power() {
        refuse!("the drive has no power; use `power on` first");
    }
    Ok(())
}

fn check_alua(unit: &Unit) -> Result<()> {
    if !unit.profile().alua {
        refuse!(
            "personality {} has no ALUA; create the drive with --personality standard",
            unit.profile().personality.name()
        );
    }
    Ok(())
}

impl Drive {
    /// Takes the lock that serialises power changes, saved changes, snapshots and closing. Fails if the drive is
    /// closed.
    pub(super) fn lock_controls(&self) -> Result<parking_lot::MutexGuard<'_, bool>> {
        let closed = self.inner.closed.lock();
        if *closed {
            refuse!("the drive has been removed");
        }
        Ok(closed)
    }

    /// Applies `change`, and returns when every command that it aborted has ended.
    fn change_and_wait_for_aborts(
        &self,
        change: impl FnOnce(&mut TaskManager) -> Result<()>,
    ) -> Result<()> {
        let (sender, receiver) = std::sync::mpsc::channel::<()>();
        self.inner.with_manager(|manager| {
            change(manager).map(|()| manager.after_aborts(move || drop(sender)))
        })?;
        let _ = receiver.recv();
        Ok(())
    }

    /// Applies `change` to the unit, and returns when the new state is on disk.
    pub(super) fn change_and_save(
        &self,
        change: impl FnOnce(&mut Unit) -> Result<()>,
    ) -> Result<()> {
        let _guard = self.lock_controls()?;
        self.inner.with_unit(change)?;
        if let Err(error) = self.inner.save(true).at(self.inner.image.path()) {
            refuse!("the change took effect, but could not be saved to the image: {error}");
        }
        Ok(())
    }

    /// Takes the link of `port` down, brings it up, or sends a hard reset over it. With `host`, the action applies
    /// to the cable between that initiator and the port. Returns when every command that the action aborts has
    /// ended.
    pub fn link(&self, port: Port, host: Option<u8>, action: LinkAction) -> Result<()> {
        self.inner.unit().check_host(host)?;
        let cable = host.and_then(|host| Nexus::find(host, port));
        self.change_and_wait_for_aborts(|manager| {
            let unit = &mut manager.unit;
            match (action, cable) {
                (LinkAction::Reset, _) => {
                    check_power(unit)?;
                    let port_is_up = unit.ports().phy(port).state == LinkState::Up;
                    if !cable.map_or(port_is_up, |nexus| unit.ports().has_link(nexus)) {
                        refuse!("cannot reset port {port} because its link is down; bring the port up first");
                    }
                    let is_reset =
                        |nexus: &Nexus| cable.map_or(nexus.port() == port, |cable| cable == *nexus);
                    Nexus::all()
                        .filter(is_reset)
                        .for_each(|nexus| manager.announce_link_loss(Some(nexus)));
                    manager.hard_reset(port);
                }
                (_, Some(nexus)) => unit.set_cable(nexus, action == LinkAction::Down),
                (LinkAction::Down, None) => unit.set_link_state(port, LinkState::Down, None),
                (LinkAction::Up, None) => unit.set_link_state(port, LinkState::Up, None),
            }
            Ok(())
        })
    }

    /// Turns the drive's power off or on, or warns the drive of a power loss. A power cut can lose writes that are
    /// in the drive's volatile cache.
    pub fn power(&self, action: PowerAction) -> Result<()> {
        let _guard = self.lock_controls()?;
        if action == PowerAction::LossExpected {
            return self.change_and_wait_for_aborts(|manager| {
                check_power(&manager.unit).map(|()| manager.expect_power_loss())
            });
        }
        let power_off_result =
            if action == PowerAction::On { Ok(()) } else { self.cut_power(true) };
        if action != PowerAction::Off {
            self.restore_power();
        }
        power_off_result
    }

    fn restore_power(&self) {
        self.inner.with_manager(|manager| {
            if !manager.unit.has_power() {
                manager.power_on();
            }
        });
    }

    /// Turns the drive off and saves its state. With `loses_cache`, writes in the volatile cache may be lost.
    fn cut_power(&self, loses_cache: bool) -> Result<()> {
        let inner = &self.inner;
        let had_power = inner.with_manager(|manager| {
            manager.unit.has_power().then(|| manager.power_off()).is_some()
        });
        let mut manager = inner.wait_until_idle();
        let unit = &mut manager.unit;
        if !had_power && !unit.has_unsaved_changes() {
            return Ok(());
        }
        let (cache, mut random) = unit.take_cached_writes();
        drop(manager);
        if loses_cache && !cache.is_empty() {
            let lost = inner.image.writer(Wait::Allowed).and_then(|writer| {
                cache.undo_random_writes(&mut random, |lba, record| {
                    writer.write_records(lba, record)
                })
            });
            let lost = lost.at(inner.image.path())?;
            inner.unit().log_event(format_args!("{lost} cached writes lost"));
        }
        if inner.image.is_ephemeral() { Ok(()) } else { inner.save(true).at(inner.image.path()) }
    }

    /// Sets whether the drive receives NOTIFY (ENABLE SPINUP). A stopped drive cannot start without it.
    pub fn set_spinup_notify(&self, enabled: bool) {
        self.inner.with_unit(|unit| unit.set_spinup_notify(enabled));
    }

    /// Moves the drive's clock forward, whether the clock is real or simulated. When this returns, everything that
    /// was due in that time has happened. Fails beyond 10 years in one call, or 400 years in total.
    pub fn advance_clock(&self, by: Duration) -> Result<()> {
        let inner = &self.inner;
        if by > 10 * YEAR || inner.clock.now() > MAX_TIME {
            refuse!(
                "the clock can advance by at most 10 years at a time, and by 400 years in total"
            );
        }
        // A format alternates between background jobs and timers, so the jobs must finish before and after the jump.
        inner.finish_background_jobs();
        inner.clock.advance(by);
        inner.with_unit(|unit| unit.on_clock_advanced(by));
        inner.finish_background_jobs();
        Ok(())
    }

    /// The time on the drive's clock, which starts at zero when the drive is opened.
    pub fn clock(&self) -> Duration {
        self.inner.clock.now()
    }

    /// Sets health (SMART) values and log page counters. If any value is out of range, nothing changes. A phy's
    /// counter is set on both ports.
    pub fn set(&self, settings: &[HealthSetting]) -> Result<()> {
        self.set_for_port(None, settings)
    }

    /// Like [`Self::set`], but with `Some(port)`, sets the counters of only that port's phy.
    pub fn set_for_port(&self, port: Option<Port>, settings: &[HealthSetting]) -> Result<()> {
        settings.iter().try_for_each(|setting| setting.check(port))?;
        self.change_and_save(|unit| {
            unit.apply_settings(settings, port);
            Ok(())
        })
    }

    /// Turns blocks into bad blocks until they are next written. A read of a bad block fails, or with `recoverable`,
    /// succeeds after retries.
    pub fn add_bad_blocks(&self, extent: Extent, recoverable: bool) -> Result<()> {
        self.change_and_save(|unit| unit.add_bad_blocks(extent, recoverable))
    }

    /// Makes bad blocks readable again, with the data that they had before.
    pub fn remove_bad_blocks(&self, extent: Extent) -> Result<()> {
        self.change_and_save(|unit| unit.remove_bad_blocks(extent))
    }

    /// Raises a unit attention with this ASC and ASCQ on every nexus. `host` limits it to one initiator, and `port`
    /// to one port. Fails if the drive has no power.
    pub fn raise_unit_attention(
        &self,
        asc: u8,
        ascq: u8,
        host: Option<u8>,
        port: Option<Port>,
    ) -> Result<()> {
        self.inner.unit().check_host(host)?;
        let sense = Sense::lookup(sense::UNIT_ATTENTION, asc, ascq);
        self.inner.with_unit(|unit| {
            check_power(unit)?;
            for nexus in Nexus::all() {
                if host.is_none_or(|host| host == nexus.host())
                    && port.is_none_or(|port| port == nexus.port())
                {
                    unit.establish_attention(nexus, sense);
                }
            }
            unit.log_event(format_args!("staged {sense}"));
            Ok(())
        })
    }

    /// Sets the ALUA state of `port`, as an implicit transition. Fails if the drive does not support ALUA.
    pub fn set_alua_state(&self, port: Port, state: AluaState) -> Result<()> {
        self.change_and_save(|unit| {
            check_alua(unit).map(|()| unit.set_access_state(port, state, None))
        })
    }

    /// Sets or clears the ALUA PREF (preferred) bit of `port`. Fails if the drive does not support ALUA.
    pub fn set_alua_preferred(&self, port: Port, preferred: bool) -> Result<()> {
        self.change_and_save(|unit| check_alua(unit).map(|()| unit.set_preferred(port, preferred)))
    }

    /// Adds a rule that injects `fault` into matching commands. Returns the rule's ID for [`Self::remove_fault`].
    pub fn add_fault(&self, fault: Fault) -> Result<u64> {
        self.inner.with_manager(|manager| manager.add_fault(fault))
    }

    /// The fault rules, oldest first.
    pub fn faults(&self) -> Vec<FaultRule> {
        self.inner.lock().fault_rules().into()
    }

    /// Removes a fault rule. The commands that the rule has hung then continue.
    pub fn remove_fault(&self, id: u64) -> Result<()> {
        self.inner.with_manager(|manager| manager.remove_fault(id))
    }

    /// Removes every fault rule.
    pub fn clear_faults(&self) {
        self.faults().iter().for_each(|rule| drop(self.remove_fault(rule.id)));
    }

    /// Saves the drive's state and closes its image. Dropping the drive does the same, but can only log an error.
    pub fn close(self) -> Result<()> {
        self.shut_down()
    }

    /// Like [`Self::close`], for a drive that is shared. A second call does nothing.
    pub(crate) fn shut_down(&self) -> Result<()> {
        let Ok(mut closed) = self.lock_controls() else { return Ok(()) };
        *closed = true;
        let saved = self.cut_power(false).and_then(|()| self.inner.check_unreported_errors());
        let mut manager = self.inner.wait_until_idle();
        // The task manager stays paused forever, so no thread touches the image again.
        (manager.paused, manager.observer) = (true, None);
        manager.unit.close_trace();
        self.inner.image.close();
        saved
    }
}
