//! The two ports: link state, phy counters and the I_T nexus loss timer (SSD400S.B §15.4, §15.6.7).
//!
//! A nexus has a link while its port is up and its own cable is connected. A nexus that has no link for the whole
//! nexus loss time is lost.

use std::time::Duration;

use crate::scsi::{Nexus, Port, Reset};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkState {
    #[default]
    Up,
    Down,
    /// The phy sends a test pattern, and carries no commands.
    Testing,
}

/// Why a link was last reset. The values are those of the SAS REASON field.
#[derive(Clone, Copy, Debug, Default)]
pub enum LinkResetReason {
    #[default]
    PowerOn = 0,
    HardReset = 2,
    LossOfSynchronization = 4,
    TestStopped = 8,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Phy {
    pub state: LinkState,
    pub reason: LinkResetReason,
    /// The SAS link rate code that the last link reset negotiated, such as 9h for 3 Gb/s or Ah for 6 Gb/s.
    pub rate: u8,
    /// Indexed by [`PhyCounter`].
    pub counters: [u32; 4],
}

/// The phy error counters, in the order of log page 18h. The drive itself never counts a disparity error (§15.4.5)
/// or a phy reset problem.
#[derive(Clone, Copy)]
pub enum PhyCounter {
    InvalidDwords,
    DisparityErrors,
    SynchronizationLosses,
    ResetProblems,
}

impl Phy {
    fn count(&mut self, counter: PhyCounter, events: u32) {
        self.counters[counter as usize] = self.counters[counter as usize].wrapping_add(events);
    }
}

/// A phy loses synchronization at the fourth invalid dword in a row.
const DWORDS_TO_LOSE_SYNCHRONIZATION: u32 = 4;

#[derive(Clone, Copy)]
pub struct PortSettings {
    /// How long a nexus may have no link before it is lost. `None` means that it is never lost.
    pub nexus_loss_time: Option<Duration>,
    /// The rate code that each phy negotiates.
    pub highest_rates: [u8; 2],
}

/// The connection of one nexus.
#[derive(Clone, Copy, Default)]
struct Cable {
    is_pulled: bool,
    /// When the I_T nexus loss timer expires.
    lost_at: Option<Duration>,
}

pub struct Ports {
    phys: [Phy; 2],
    /// The GENERATION CODE of the phy pages.
    generation: u8,
    cables: [Cable; Nexus::COUNT],
}

impl Default for Ports {
    fn default() -> Self {
        Self { phys: Default::default(), generation: 0, cables: [Cable::default(); _] }
    }
}

impl Ports {
    pub fn phy(&self, port: Port) -> Phy {
        self.phys[port as usize]
    }

    pub fn generation(&self) -> u8 {
        self.generation
    }

    #[inline]
    pub fn has_link(&self, nexus: Nexus) -> bool {
        self.phys[nexus.port() as usize].state == LinkState::Up
            && !self.cables[nexus.index()].is_pulled
    }

    /// Returns the nexuses that have lost their links, or `None` if the port was already in that state.
    pub fn set_state(
        &mut self,
        port: Port,
        state: LinkState,
        settings: PortSettings,
    ) -> Option<Vec<Nexus>> {
        let old = self.phy(port).state;
        let is_test = [old, state].contains(&LinkState::Testing);
        (old != state).then(|| {
            self.change_links(port, is_test, settings, |ports| {
                ports.phys[port as usize].state = state
            })
        })
    }

    /// Pulls or reconnects the cable of one nexus. Returns the same as [`Ports::set_state`].
    pub fn set_cable(
        &mut self,
        nexus: Nexus,
        is_pulled: bool,
        settings: PortSettings,
    ) -> Option<Vec<Nexus>> {
        let changes = self.cables[nexus.index()].is_pulled != is_pulled;
        changes.then(|| {
            self.change_links(nexus.port(), false, settings, |ports| {
                ports.cables[nexus.index()].is_pulled = is_pulled
            })
        })
    }

    /// Applies `change`, and updates the phy for the links that went down or came up. Returns the nexuses that have
    /// lost their links. A phy test (`is_test`) counts no errors.
    fn change_links(
        &mut self,
        port: Port,
        is_test: bool,
        settings: PortSettings,
        change: impl FnOnce(&mut Self),
    ) -> Vec<Nexus> {
        let on_port = Nexus::all().filter(|nexus| nexus.port() == port);
        let (mut lost, mut restored): (Vec<Nexus>, Vec<Nexus>) =
            on_port.partition(|&nexus| self.has_link(nexus));
        change(self);
        lost.retain(|&nexus| !self.has_link(nexus));
        restored.retain(|&nexus| self.has_link(nexus));
        restored.iter().for_each(|nexus| self.cables[nexus.index()].lost_at = None);
        let phy = &mut self.phys[port as usize];
        if !lost.is_empty() && !is_test {
            phy.count(PhyCounter::InvalidDwords, DWORDS_TO_LOSE_SYNCHRONIZATION);
            phy.count(PhyCounter::SynchronizationLosses, 1);
        }
        if !restored.is_empty() {
            let reason = if is_test {
                LinkResetReason::TestStopped
            } else {
                LinkResetReason::LossOfSynchronization
            };
            self.reset_link(port, reason, settings);
        } else if !lost.is_empty() {
            self.next_generation();
        }
        lost
    }

    fn reset_link(&mut self, port: Port, reason: LinkResetReason, settings: PortSettings) {
        let phy = &mut self.phys[port as usize];
        (phy.reason, phy.rate) = (reason, settings.highest_rates[port as usize]);
        self.next_generation();
    }

    /// Advances the generation code, after a change to the phy pages. The code wraps from 255 to 1.
    pub fn next_generation(&mut self) {
        self.generation = self.generation.checked_add(1).unwrap_or(1);
    }

    pub fn clear_counters(&mut self, port: Port) {
        self.phys[port as usize].counters = [0; 4];
    }

    /// Sets a counter of one port's phy, or of both phys if `port` is `None`.
    pub fn set_counter(&mut self, port: Option<Port>, counter: PhyCounter, value: u32) {
        for port in Port::BOTH.into_iter().filter(|&own| port.is_none_or(|port| port == own)) {
            self.phys[port as usize].counters[counter as usize] = value;
        }
    }

    /// Counts a command that has failed on the link.
    pub fn on_bad_frame(&mut self, port: Port) {
        self.phys[port as usize].count(PhyCounter::InvalidDwords, 1);
    }

    /// Starts the I_T nexus loss timer of a nexus that has just lost its link.
    pub fn start_loss_timer(&mut self, nexus: Nexus, settings: PortSettings, now: Duration) {
        self.cables[nexus.index()].lost_at = settings.nexus_loss_time.map(|time| now + time);
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.cables.iter().filter_map(|cable| cable.lost_at).min()
    }

    /// Returns a nexus whose loss timer has expired. The timer stays expired until [`Reset::NexusLoss`] clears it.
    pub fn lost_nexus(&self, now: Duration) -> Option<Nexus> {
        Nexus::all()
            .find(|nexus| self.cables[nexus.index()].lost_at.is_some_and(|time| time <= now))
    }

    pub fn reset(&mut self, kind: Reset, settings: PortSettings) {
        match kind {
            Reset::PowerOn => {
                for (phy, rate) in self.phys.iter_mut().zip(settings.highest_rates) {
                    let state =
                        if phy.state == LinkState::Down { LinkState::Down } else { LinkState::Up };
                    *phy = Phy { state, rate, ..Phy::default() };
                }
                self.cables.iter_mut().for_each(|cable| cable.lost_at = None);
                // The default of tables 102 and 105.
                self.generation = 0;
            }
            Reset::Hard(port) => self.reset_link(port, LinkResetReason::HardReset, settings),
            Reset::NexusLoss(nexus) => self.cables[nexus.index()].lost_at = None,
            Reset::PowerOff | Reset::LogicalUnit | Reset::PowerLossExpected => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const SETTINGS: PortSettings =
        PortSettings { nexus_loss_time: Some(SECOND), highest_rates: [0xa, 0x9] };
    const NEXUS: Nexus = Nexus::new(3, Port::B).unwrap();

    #[test]
    fn a_port_takes_down_the_links_that_are_left_on_it() {
        let mut ports = Ports::default();
        assert_eq!(ports.set_cable(NEXUS, true, SETTINGS), Some(vec![NEXUS]));
        let lost = ports.set_state(Port::B, LinkState::Down, SETTINGS).unwrap();
        assert!(
            lost.len() == Nexus::COUNT / 2 - 1
                && !lost.contains(&NEXUS)
                && ports.has_link(NEXUS.via(Port::A))
        );
        assert_eq!(ports.set_state(Port::B, LinkState::Down, SETTINGS), None);
        assert_eq!(ports.phy(Port::B).counters[2], 2);
        ports.set_state(Port::B, LinkState::Up, SETTINGS);
        assert!(!ports.has_link(NEXUS) && ports.phy(Port::B).rate == 0x9);
    }

    /// SSD400S.B §15.6.7
    #[test]
    fn a_nexus_is_lost_unless_its_link_comes_back_in_time() {
        for comes_back in [true, false] {
            let mut ports = Ports::default();
            ports.set_cable(NEXUS, true, SETTINGS);
            ports.start_loss_timer(NEXUS, SETTINGS, 5 * SECOND);
            assert_eq!((ports.deadline(), ports.lost_nexus(5 * SECOND)), (Some(6 * SECOND), None));
            ports.set_cable(NEXUS, !comes_back, SETTINGS);
            assert_eq!(ports.lost_nexus(6 * SECOND), (!comes_back).then_some(NEXUS));
        }
    }

    #[test]
    fn a_test_pattern_counts_no_error_and_ends_with_the_power() {
        let mut ports = Ports::default();
        ports.set_state(Port::A, LinkState::Testing, SETTINGS);
        ports.set_state(Port::B, LinkState::Down, SETTINGS);
        assert_eq!(ports.phy(Port::A).counters[0], 0);
        ports.reset(Reset::PowerOn, SETTINGS);
        assert_eq!(Port::BOTH.map(|port| ports.phy(port).state), [LinkState::Up, LinkState::Down]);
    }
}
