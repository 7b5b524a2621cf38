//! The hosts that a transport knows by name.

use super::Unit;
use crate::error::{Result, refuse};
use crate::scsi::{Nexus, named_address};

impl Unit {
    pub fn name_of(&self, host: u8) -> Option<&str> {
        self.host_names.get(&host).map(String::as_str)
    }

    pub fn check_host(&self, host: Option<u8>) -> Result<()> {
        match host {
            Some(host @ Nexus::HOSTS..) if self.name_of(host).is_none() => {
                refuse!("there is no host {host}; the last is {}", Nexus::HOSTS - 1)
            }
            _ => Ok(()),
        }
    }

    /// Gives a host's number to the initiator of this name, which inherits nothing from the last.
    pub fn introduce(&mut self, host: u8, name: &str) {
        if self.host_names.insert(host, name.into()).is_some() {
            for nexus in Nexus::all().filter(|nexus| nexus.host() == host) {
                self.attentions.forget(nexus);
                self.set_cable(nexus, false);
            }
        }
        self.reservations.set_address(host, named_address(name));
    }

    /// The reservations have come from the image, which knows hosts only by their addresses.
    pub(super) fn recall_addresses(&mut self) {
        for (&host, name) in &self.host_names {
            self.reservations.set_address(host, named_address(name));
        }
    }
}
