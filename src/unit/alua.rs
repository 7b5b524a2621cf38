//! Changes a port's ALUA state, and raises the unit attention for the change.

use super::Unit;
use crate::scsi::{Nexus, Port, sense};
use crate::state::alua::{AluaState, ChangeCause};

impl Unit {
    /// Sets a port's PREF bit. The unit attention makes initiators read the target port groups again, and so see the
    /// bit.
    pub fn set_preferred(&mut self, port: Port, is_preferred: bool) {
        if self.alua.set_preferred(port, is_preferred) {
            self.log_event(format_args!(
                "port {port} {}preferred",
                if is_preferred { "" } else { "not " }
            ));
            self.raise_attention(sense::ASYMMETRIC_ACCESS_STATE_CHANGED, |_| true);
        }
    }

    /// Changes a port's access state. The change is explicit if `sender` sent SET TARGET PORT GROUPS, and implicit
    /// otherwise.
    pub fn set_access_state(&mut self, port: Port, state: AluaState, sender: Option<Nexus>) {
        if self.alua.set(
            port,
            state,
            if sender.is_some() { ChangeCause::Explicit } else { ChangeCause::Implicit },
        ) {
            self.log_event(format_args!("port {port} access state {state:?}"));
            if state != AluaState::Transitioning {
                self.raise_attention(sense::ASYMMETRIC_ACCESS_STATE_CHANGED, |nexus| {
                    Some(nexus) != sender
                });
            }
        }
    }
}
