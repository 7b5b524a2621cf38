//! Takes links down and up, and aborts the tasks of each nexus that loses its link.

use super::Unit;
use super::action::Action;
use crate::scsi::{Nexus, Port, TaskId};
use crate::state::port::LinkState;

impl Unit {
    pub fn is_reachable(&self, nexus: Nexus) -> bool {
        self.ports.has_link(nexus) && self.has_power()
    }

    /// Sets the link state of a port. `sender` is the task that asked for the change, if any. That task is not
    /// aborted.
    pub fn set_link_state(&mut self, port: Port, state: LinkState, sender: Option<TaskId>) {
        if let Some(lost) = self.ports.set_state(port, state, self.mode.settings().ports) {
            self.log_event(format_args!("port {port} {}", format!("{state:?}").to_lowercase()));
            self.on_links_lost(&lost, sender);
        }
    }

    /// Pulls or reconnects the cable between one initiator and one port.
    pub fn set_cable(&mut self, nexus: Nexus, pulled: bool) {
        if let Some(lost) = self.ports.set_cable(nexus, pulled, self.mode.settings().ports) {
            self.log_event(format_args!("cable of {nexus} {}", if pulled { "down" } else { "up" }));
            self.on_links_lost(&lost, None);
        }
    }

    fn on_links_lost(&mut self, lost: &[Nexus], sender: Option<TaskId>) {
        for &nexus in lost {
            self.queue_action(Action::Disconnect { nexus, except: sender });
            if self.attentions.is_known(nexus) {
                self.ports.start_loss_timer(nexus, self.mode.settings().ports, self.now);
            }
        }
    }

    /// Called when an I_T nexus loss timer has expired.
    pub(super) fn expire_nexus(&mut self) {
        if let Some(nexus) = self.ports.lost_nexus(self.now) {
            self.queue_action(Action::LoseNexus(nexus));
        }
    }

    /// Counts, in the phy's error counters, a command that has failed on the link.
    pub fn count_bad_frame(&mut self, port: Port) {
        self.ports.on_bad_frame(port);
    }
}
