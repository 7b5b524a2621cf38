//! Applies each kind of reset to the unit (SAM-5 6.3; SSD400S.B §15.4.2, §15.6.2, §18.11.2.1).

use super::Unit;
use super::action::{Action, BackgroundJob};
use crate::profile::quirks::Quirks;
use crate::scsi::mode_pages::phy_control;
use crate::scsi::{Reset, sense};

impl Unit {
    /// The caller has already aborted the tasks that the reset affects.
    pub fn reset(&mut self, kind: Reset) {
        self.count_power_on_time();
        if kind == Reset::PowerOn {
            self.counted_until = self.now;
        }
        let allowed_unflushed_writes = self.allows_unflushed_writes();
        self.reset_state_machines(kind);
        if allowed_unflushed_writes && !self.allows_unflushed_writes() {
            self.queue_action(Action::StartJob(BackgroundJob::Save));
        }
        if matches!(kind, Reset::PowerOn | Reset::Hard(_) | Reset::LogicalUnit) {
            // The mode pages have their saved values again.
            self.update_cache();
            self.update_health();
        }
        match kind {
            // `UnitAttentions::reset` has already established POWER ON OCCURRED.
            Reset::PowerOn => self.run_power_on_diagnostics(),
            Reset::PowerOff => {}
            Reset::Hard(port) => {
                self.raise_attention(sense::SCSI_BUS_RESET_OCCURRED, |nexus| nexus.port() == port);
                self.raise_attention(sense::BUS_DEVICE_RESET_FUNCTION_OCCURRED, |nexus| {
                    nexus.port() != port
                });
            }
            Reset::LogicalUnit => {
                self.raise_attention(sense::BUS_DEVICE_RESET_FUNCTION_OCCURRED, |_| true)
            }
            Reset::NexusLoss(lost) => {
                self.raise_attention(sense::NEXUS_LOSS_OCCURRED, |nexus| nexus == lost)
            }
            Reset::PowerLossExpected => {
                self.raise_attention(sense::COMMANDS_CLEARED_BY_POWER_LOSS_NOTIFICATION, |_| true);
            }
        }
    }

    fn reset_state_machines(&mut self, kind: Reset) {
        if self.mode.reset(kind).contains(&phy_control::PAGE) {
            self.ports.next_generation();
        }
        let (context, hours) = (self.scan_context(), self.power_on_hours());
        let quirks = self.profile.quirks;
        #[rustfmt::skip]
        let Self {
            mode, attentions, ports, diagnostics, reservations, alua, health, exceptions, scan,
            self_tests, power, timestamp, buffers, microcode, medium, now, read_cache, removal, xor,
            statistics, thresholds, copies,
            // This is reset last, after the results of the other resets have been handled.
            readiness: _,
            // No reset changes these. When the power goes off, the drive takes the cached writes separately.
            defects: _, unflushed: _, cache: _,
            // These are not state machines.
            profile: _, persistent: _, flash: _, drive_timing: _, random: _, counters: _, trace_readers: _,
            idle_since: _, change_tracker: _, counted_until: _, flash_unsaved: _, image_failing: _,
            defect_save_failed: _, change_save_failed: _, actions: _, initiator_names: _, unsaved_since: _,
        } = self;
        attentions.reset(kind);
        ports.reset(kind, mode.settings().ports);
        diagnostics.reset(kind);
        reservations.reset(kind, quirks);
        alua.reset(kind);
        health.reset(kind);
        exceptions.reset(kind);
        scan.reset(kind, &context, *now);
        power.reset(kind);
        timestamp.reset(kind, *now);
        buffers.reset(kind);
        copies.reset(kind);
        thresholds.reset(kind);
        statistics.reset(kind, *now);
        xor.reset(kind);
        removal.reset(kind);
        read_cache.reset(kind);
        let self_test_end = self_tests.reset(kind, hours);
        let has_activated = microcode.reset(kind, quirks.contains(Quirks::SEQUENTIAL_MICROCODE));
        let ends_erasure = medium.reset(kind);

        self.on_self_test_end(self_test_end);
        if has_activated {
            self.on_microcode_activated(None, false);
        }
        if ends_erasure {
            self.on_failed_erasure();
        }
        let was_stopped = self.persistent.stopped;
        self.change_readiness(|readiness, now| readiness.reset(kind, was_stopped, now));
    }
}
