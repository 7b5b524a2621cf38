//! Tracks the initiators that a transport identifies by name, as iSCSI does. Each one is assigned a host number.

use super::Unit;
use crate::error::{Result, refuse};
use crate::scsi::{IsidBinding, Nexus, named_address};

const MAX_ISID_BINDINGS: usize = 1024;

impl Unit {
    pub fn initiator_name(&self, host: u8) -> Option<&str> {
        self.initiator_names.get(&host).map(String::as_str)
    }

    /// Fails if `host` is neither a fixed host number nor assigned to a named initiator.
    pub fn check_host(&self, host: Option<u8>) -> Result<()> {
        match host {
            Some(host @ Nexus::HOSTS..) if self.initiator_name(host).is_none() => {
                refuse!(
                    "there is no initiator {host} (--host); the highest number is {}",
                    Nexus::HOSTS - 1
                )
            }
            _ => Ok(()),
        }
    }

    /// Assigns a host number to the initiator with this name. The initiator inherits nothing from the number's
    /// previous owner.
    pub fn set_initiator_name(&mut self, host: u8, name: &str) {
        if self.initiator_names.insert(host, name.into()).is_some() {
            for nexus in Nexus::all().filter(|nexus| nexus.host() == host) {
                self.attentions.reset_nexus(nexus);
                self.set_cable(nexus, false);
            }
        }
        self.reservations.set_address(host, named_address(name));
    }

    /// Records which initiator each iSCSI session (ISID) belongs to. A binding replaces any older binding of the
    /// same session.
    pub fn bind_isids(&mut self, new: Vec<IsidBinding>) {
        let bindings = &mut self.persistent_mut().isid_bindings;
        for new in new {
            bindings.retain(|old| {
                (old.iscsi_name(), old.port, old.isid) != (new.iscsi_name(), new.port, new.isid)
            });
            bindings.push(new);
        }
        bindings.drain(..bindings.len().saturating_sub(MAX_ISID_BINDINGS));
    }

    /// The SAS address for the name in an iSCSI TransportID, which may end in an ISID (SPC-4 7.6.4.6).
    pub fn iscsi_address(&self, name: &str, sender: Nexus) -> u64 {
        // If the sender's own name contains an ISID, the portal treats each ISID as a separate initiator.
        if self.initiator_name(sender.host()).is_some_and(|own| own.contains(',')) {
            return named_address(name);
        }
        let initiator = name.split(',').next().unwrap_or_default();
        let isid =
            name.split_once(",i,0x").and_then(|(_, isid)| u64::from_str_radix(isid, 16).ok());
        let is_named = |binding: &&IsidBinding| {
            Some(binding.isid) == isid && binding.iscsi_name().eq_ignore_ascii_case(initiator)
        };
        named_address(
            self.persistent
                .isid_bindings
                .iter()
                .rfind(is_named)
                .map_or(initiator, |binding| &binding.host),
        )
    }

    /// Gives newly loaded reservations the SAS address of each named initiator. The image stores only addresses, and
    /// no host numbers.
    pub(super) fn restore_initiator_addresses(&mut self) {
        for (&host, name) in &self.initiator_names {
            self.reservations.set_address(host, named_address(name));
        }
    }
}
