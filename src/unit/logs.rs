//! Changes that initiators make to the log pages, the device identifier and the timestamp.

use super::Unit;
use super::saved::SavedLogs;
use crate::scsi::field::HexBytes;
use crate::scsi::{Nexus, Port, sense};

impl Unit {
    /// LOG SELECT with a parameter list.
    pub fn set_logs(&mut self, logs: SavedLogs) {
        self.persistent_mut().logs = logs;
    }

    /// Clears log page 02h, 03h or 05h. `index` is the page's place in [`SavedLogs::errors`].
    pub fn clear_error_counters(&mut self, index: usize) {
        self.persistent_mut().logs.errors[index] = Default::default();
    }

    /// Clears log page 06h.
    pub fn clear_non_medium_errors(&mut self) {
        self.persistent_mut().logs.non_medium_errors = 0;
    }

    /// Clears one port's counters in log page 18h.
    pub fn clear_phy_counters(&mut self, port: Port) {
        self.ports.clear_counters(port);
    }

    /// Clears log page 19h.
    pub fn clear_statistics(&mut self) {
        self.statistics.clear();
    }

    /// Clears the command counters and the exception flags of log page 37h.
    pub fn clear_miscellaneous_log(&mut self) {
        let logs = &mut self.persistent_mut().logs;
        (logs.read_commands, logs.write_commands) = (0, 0);
        self.health.clear_exception_flags();
    }

    /// SET DEVICE IDENTIFIER.
    pub fn set_device_identifier(&mut self, identifier: Vec<u8>, sender: Nexus) {
        self.persistent_mut().device_identifier = HexBytes(identifier);
        self.raise_attention_for_others(sense::DEVICE_IDENTIFIER_CHANGED, sender);
    }

    /// SET TIMESTAMP.
    pub fn set_timestamp(&mut self, millis: u64, sender: Nexus) {
        self.timestamp.set(millis, self.now);
        self.raise_attention_for_others(sense::TIMESTAMP_CHANGED, sender);
    }
}
