//! The two ports: link state, phy counters and the I_T nexus loss timer (SSD400S.B §15.4, §15.6.7).

use std::time::Duration;

use super::readiness::Readiness;
use super::unit::Unit;
use crate::scsi::{Ending, Nexus, Port, TaskId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkState {
    #[default]
    Up,
    Down,
    /// The phy sends a test pattern, and carries no commands.
    Testing,
}

/// Why a link was last reset, as SAS codes it.
#[derive(Clone, Copy, Debug, Default)]
pub enum Reason {
    #[default]
    PowerOn = 0,
    HardReset = 2,
    LossOfSynchronization = 4,
    TestStopped = 8,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Phy {
    pub state: LinkState,
    pub reason: Reason,
    /// The rate code that the last link reset negotiated.
    pub rate: u8,
    pub invalid_dwords: u32,
    pub synchronization_losses: u32,
}

/// A phy loses synchronization at the fourth invalid dword in a row.
const DWORDS_TO_LOSE_SYNCHRONIZATION: u32 = 4;

impl Unit {
    pub fn has_link(&self, nexus: Nexus) -> bool {
        self.phys[nexus.port() as usize].state == LinkState::Up
            && !self.nexuses[nexus.index()].cable_pulled
    }

    pub fn is_reachable(&self, nexus: Nexus) -> bool {
        self.has_link(nexus) && !matches!(self.readiness, Readiness::Off)
    }

    /// Moves a port to `state`. The command that asks for that, if any, still gets its answer.
    pub fn set_port(&mut self, port: Port, state: LinkState, asker: Option<TaskId>) {
        if self.phys[port as usize].state != state {
            self.note(format_args!("port {port} {}", format!("{state:?}").to_lowercase()));
            let tested = [state, self.phys[port as usize].state].contains(&LinkState::Testing);
            self.change_links(port, asker, tested, |unit| unit.phys[port as usize].state = state);
        }
    }

    pub fn set_cable(&mut self, nexus: Nexus, pulled: bool) {
        if self.nexus(nexus).cable_pulled != pulled {
            self.note(format_args!("cable of {nexus} {}", if pulled { "down" } else { "up" }));
            self.change_links(nexus.port(), None, false, |unit| {
                unit.nexus(nexus).cable_pulled = pulled
            });
        }
    }

    fn change_links(
        &mut self,
        port: Port,
        asker: Option<TaskId>,
        tested: bool,
        change: impl FnOnce(&mut Self),
    ) {
        let on_port = || Nexus::all().filter(move |nexus| nexus.port() == port);
        let before: Vec<bool> = on_port().map(|nexus| self.has_link(nexus)).collect();
        change(self);
        let (mut fell, mut rose) = (false, false);
        for (nexus, had_link) in on_port().zip(before) {
            if had_link && !self.has_link(nexus) {
                fell = true;
                self.abort(Ending::UNREACHABLE, |entry| {
                    entry.nexus == nexus && Some(entry.id) != asker
                });
                let lost_at = self.mode.settings.nexus_loss_time.map(|time| self.now + time);
                let state = self.nexus(nexus);
                state.lost_at = lost_at.filter(|_| state.known);
            } else if !had_link && self.has_link(nexus) {
                rose = true;
                self.nexus(nexus).lost_at = None;
            }
        }
        let phy = &mut self.phys[port as usize];
        if fell && !tested {
            phy.invalid_dwords = phy.invalid_dwords.wrapping_add(DWORDS_TO_LOSE_SYNCHRONIZATION);
            phy.synchronization_losses = phy.synchronization_losses.wrapping_add(1);
        }
        if rose {
            self.reset_link(
                port,
                if tested { Reason::TestStopped } else { Reason::LossOfSynchronization },
            );
        } else if fell {
            self.next_phy_generation();
        }
    }

    pub fn reset_link(&mut self, port: Port, reason: Reason) {
        let phy = &mut self.phys[port as usize];
        (phy.reason, phy.rate) = (reason, self.mode.settings.highest_rates[port as usize]);
        self.next_phy_generation();
    }

    pub fn next_phy_generation(&mut self) {
        self.phy_generation = self.phy_generation.checked_add(1).unwrap_or(1);
    }

    pub fn power_on_phys(&mut self) {
        for port in Port::BOTH {
            let phy = &mut self.phys[port as usize];
            let state = if phy.state == LinkState::Down { LinkState::Down } else { LinkState::Up };
            *phy = Phy { state, ..Phy::default() };
            self.reset_link(port, Reason::PowerOn);
        }
        // The default of tables 102 and 105.
        self.phy_generation = 0;
    }

    pub fn nexus_loss_deadline(&self) -> Option<Duration> {
        self.nexuses.iter().filter_map(|state| state.lost_at).min()
    }

    pub fn expire_nexuses(&mut self) {
        for nexus in Nexus::all() {
            if self.nexuses[nexus.index()].lost_at.is_some_and(|time| time <= self.now) {
                self.lose_nexus(nexus, Ending::UNREACHABLE);
            }
        }
    }
}
