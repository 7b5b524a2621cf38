//! Asymmetric logical unit access (ALUA, SPC-4). Each port is a separate target port group.

use serde::{Deserialize, Serialize};

use crate::scsi::{Port, Reset, Sense, sense};

/// The asymmetric access state of a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AluaState {
    /// Active/optimized.
    #[default]
    Optimized = 0x0,
    /// Active/non-optimized.
    NonOptimized = 0x1,
    /// Accepts management commands, but no commands that access the medium.
    Standby = 0x2,
    /// Accepts only the commands that report and change ALUA states.
    Unavailable = 0x3,
    /// Changing from one state to another.
    Transitioning = 0xf,
}

/// The access states in which a command is allowed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AllowedStates {
    ActiveOnly,
    ActiveOrStandby,
    Any,
}

/// Why a port's state last changed: the STATUS CODE of REPORT TARGET PORT GROUPS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ChangeCause {
    #[default]
    None = 0x00,
    Explicit = 0x01,
    Implicit = 0x02,
}

pub struct Alua {
    states: [AluaState; 2],
    causes: [ChangeCause; 2],
    preferred: [bool; 2],
}

impl Alua {
    pub fn load(states: [AluaState; 2], preferred: [bool; 2]) -> Self {
        Self { states, preferred, causes: Default::default() }
    }

    pub fn save(&self) -> [AluaState; 2] {
        self.states
    }

    pub fn state(&self, port: Port) -> AluaState {
        self.states[port as usize]
    }

    /// The PREF bit of each port.
    pub fn preferred(&self) -> [bool; 2] {
        self.preferred
    }

    /// Returns whether the bit has changed.
    pub fn set_preferred(&mut self, port: Port, is_preferred: bool) -> bool {
        std::mem::replace(&mut self.preferred[port as usize], is_preferred) != is_preferred
    }

    pub fn cause(&self, port: Port) -> ChangeCause {
        self.causes[port as usize]
    }

    /// Fails if the port's state does not allow the command.
    #[inline]
    pub fn check(&self, port: Port, allowed_states: AllowedStates) -> Result<(), Sense> {
        match (self.state(port), allowed_states) {
            (AluaState::Optimized | AluaState::NonOptimized, _)
            | (AluaState::Standby, AllowedStates::ActiveOrStandby)
            | (_, AllowedStates::Any) => Ok(()),
            (AluaState::Standby, _) => Err(sense::TARGET_PORT_IN_STANDBY_STATE),
            (AluaState::Unavailable, _) => Err(sense::TARGET_PORT_IN_UNAVAILABLE_STATE),
            (AluaState::Transitioning, _) => Err(sense::ASYMMETRIC_ACCESS_STATE_TRANSITION),
        }
    }

    /// Returns whether the state has changed.
    pub fn set(&mut self, port: Port, state: AluaState, cause: ChangeCause) -> bool {
        let is_new = std::mem::replace(&mut self.states[port as usize], state) != state;
        if is_new {
            self.causes[port as usize] = cause;
        }
        is_new
    }

    pub fn reset(&mut self, kind: Reset) {
        match kind {
            Reset::PowerOn => self.causes = Default::default(),
            Reset::PowerOff
            | Reset::Hard(_)
            | Reset::LogicalUnit
            | Reset::NexusLoss(_)
            | Reset::PowerLossExpected => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_state_survives_a_power_cycle_and_its_cause_does_not() {
        let mut alua = Alua::load(Default::default(), [false; 2]);
        assert!(alua.set(Port::B, AluaState::Standby, ChangeCause::Explicit));
        assert!(!alua.set(Port::B, AluaState::Standby, ChangeCause::Implicit));
        assert_eq!(alua.cause(Port::B), ChangeCause::Explicit);
        alua.reset(Reset::PowerOn);
        assert_eq!(alua.cause(Port::B), ChangeCause::None);
        assert_eq!(
            alua.check(Port::B, AllowedStates::ActiveOnly).unwrap_err().codes(),
            [0x2, 0x04, 0x0b]
        );
        assert!(
            alua.check(Port::B, AllowedStates::ActiveOrStandby).is_ok()
                && alua.check(Port::A, AllowedStates::ActiveOnly).is_ok()
        );
    }
}
