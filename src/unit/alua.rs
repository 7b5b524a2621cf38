//! What follows from a change of a port's access state.

use super::Unit;
use crate::scsi::{Nexus, Port, sense};
use crate::state::alua::{AccessState, Cause};

impl Unit {
    /// Changes a port's state, explicitly if `asker` sent SET TARGET PORT GROUPS.
    pub fn set_access_state(&mut self, port: Port, state: AccessState, asker: Option<Nexus>) {
        if self.alua.set(
            port,
            state,
            if asker.is_some() { Cause::Explicit } else { Cause::Implicit },
        ) {
            self.note(format_args!("port {port} access state {state:?}"));
            if state != AccessState::Transitioning {
                self.tell(sense::ASYMMETRIC_ACCESS_STATE_CHANGED, |nexus| Some(nexus) != asker);
            }
        }
    }
}
