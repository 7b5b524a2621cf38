//! What each kind of reset does to the unit (SAM-5 6.3; SSD400S.B §15.4.2, §15.6.2, §18.11.2.1).

use super::Unit;
use crate::profile::quirks::Quirks;
use crate::scsi::{Reset, sense};

impl Unit {
    /// The tasks that the reset aborts have gone already.
    pub fn reset(&mut self, kind: Reset) {
        self.count_power_on_time();
        if kind == Reset::PowerOn {
            self.counted_until = self.now;
        }
        self.reset_machines(kind);
        if matches!(kind, Reset::PowerOn | Reset::Hard(_) | Reset::LogicalUnit) {
            // The mode pages have their saved values again.
            self.review_cache();
            self.review_health();
        }
        match kind {
            // The attentions raise that of a power on themselves.
            Reset::PowerOn | Reset::PowerOff => {}
            Reset::Hard(port) => {
                self.tell(sense::SCSI_BUS_RESET_OCCURRED, |nexus| nexus.port() == port);
                self.tell(sense::BUS_DEVICE_RESET_FUNCTION_OCCURRED, |nexus| nexus.port() != port);
            }
            Reset::LogicalUnit => self.tell(sense::BUS_DEVICE_RESET_FUNCTION_OCCURRED, |_| true),
            Reset::NexusLoss(lost) => self.tell(sense::NEXUS_LOSS_OCCURRED, |nexus| nexus == lost),
            Reset::PowerLossExpected => {
                self.tell(sense::COMMANDS_CLEARED_BY_POWER_LOSS_NOTIFICATION, |_| true);
            }
        }
    }

    fn reset_machines(&mut self, kind: Reset) {
        self.mode.reset(kind);
        self.attentions.reset(kind);
        self.ports.reset(kind, self.mode.settings().ports);
        self.diagnostics.reset(kind);
        self.reservations.reset(kind, self.has(Quirks::SPC2_RESERVE));
        self.alua.reset(kind);
        self.health.reset(kind);
        self.exceptions.reset(kind);
        let (around, hours) = (self.around_scan(), self.power_on_hours());
        self.scan.reset(kind, &around, self.now);
        let ended = self.self_tests.reset(kind, hours);
        self.on_self_test_end(ended);
        self.power.reset(kind);
        self.timestamp.reset(kind, self.now);
        self.buffers.reset(kind);
        if self.microcode.reset(kind, self.has(Quirks::SEQUENTIAL_MICROCODE)) {
            self.announce_microcode(None, false);
        }
        if self.medium.reset(kind) {
            self.on_failed_erasure();
        }
        self.change_readiness(|readiness, now| readiness.reset(kind, now));
    }
}
