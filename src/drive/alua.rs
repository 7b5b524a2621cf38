//! Asymmetric logical unit access (SPC-4). Each port is a target port group of its own.

use serde::{Deserialize, Serialize};

use super::commands::{Command, Traits};
use super::unit::Unit;
use crate::scsi::{Nexus, Port, Sense, sense};

/// The asymmetric access state of a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AccessState {
    /// Active/optimized.
    #[default]
    Optimized = 0x0,
    /// Active/non-optimized.
    NonOptimized = 0x1,
    /// Takes management commands, and none that use the medium.
    Standby = 0x2,
    /// Takes only the commands that find and change the states.
    Unavailable = 0x3,
    /// Between two of the others.
    Transitioning = 0xf,
}

impl Unit {
    pub fn check_access_state(&self, port: Port, command: &Command) -> Result<(), Sense> {
        let (passes, sense) = match self.kept.access_states[port as usize] {
            AccessState::Optimized | AccessState::NonOptimized => return Ok(()),
            AccessState::Standby => {
                (Traits::IN_STANDBY | Traits::IN_ANY_STATE, sense::TARGET_PORT_IN_STANDBY_STATE)
            }
            AccessState::Unavailable => {
                (Traits::IN_ANY_STATE, sense::TARGET_PORT_IN_UNAVAILABLE_STATE)
            }
            AccessState::Transitioning => {
                (Traits::IN_ANY_STATE, sense::ASYMMETRIC_ACCESS_STATE_TRANSITION)
            }
        };
        if command.traits.intersects(passes) { Ok(()) } else { Err(sense) }
    }

    /// Changes a port's state, explicitly if `asker` sent SET TARGET PORT GROUPS.
    pub fn set_access_state(&mut self, port: Port, state: AccessState, asker: Option<Nexus>) {
        if std::mem::replace(&mut self.kept.access_states[port as usize], state) == state {
            return;
        }
        // The STATUS CODE of REPORT TARGET PORT GROUPS.
        self.access_changes[port as usize] = if asker.is_some() { 0x01 } else { 0x02 };
        self.note(format_args!("port {port} access state {state:?}"));
        if state != AccessState::Transitioning {
            self.tell(sense::ASYMMETRIC_ACCESS_STATE_CHANGED, |nexus| Some(nexus) != asker);
        }
    }
}
