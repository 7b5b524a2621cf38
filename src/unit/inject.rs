//! Lets a tester set the drive's health, the counters of its log pages, and its bad blocks.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Unit;
use super::defects::BlockOperation;
use crate::error::{Result, refuse};
use crate::scsi::field::low32;
use crate::scsi::{Extent, Port};
use crate::state::defects::{DefectKind, MAX_DEFECT_RUNS};
use crate::state::port::PhyCounter;
use crate::state::power::PowerCondition;
use crate::state::readiness::{ReadinessState, StartupOutcome};

/// A part of the drive's health, or a counter of a log page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum HealthSetting {
    /// Degrees Celsius, up to 254.
    Temperature(u8),
    /// The percent of the endurance that is used.
    Wear(u8),
    /// The percent of the spare blocks that is left.
    Reserve(u8),
    /// Whether the capacitor has failed.
    CapacitorFailed(bool),
    /// Whether the next start-up succeeds, or how it fails.
    BringUp(StartupOutcome),
    /// The power-on hours.
    Hours(u64),
    /// Log page 02h: the errors that were corrected without delay.
    WriteErrorsCorrectedFast(u64),
    /// Log page 02h: the errors that were corrected with a delay.
    WriteErrorsCorrectedDelayed(u64),
    /// Log page 02h: the rewrites or rereads.
    WriteRepeats(u64),
    /// Log page 02h: the errors that were corrected in total.
    WriteErrorsCorrected(u64),
    /// Log page 02h: the times that the correction algorithm ran.
    WriteRetries(u64),
    /// Log page 02h: the bytes processed.
    WriteBytesProcessed(u64),
    /// Log page 02h: the errors that were not corrected.
    WriteErrorsUncorrected(u64),
    /// Log page 03h: the errors that were corrected without delay.
    ReadErrorsCorrectedFast(u64),
    /// Log page 03h: the errors that were corrected with a delay.
    ReadErrorsCorrectedDelayed(u64),
    /// Log page 03h: the rewrites or rereads.
    ReadRepeats(u64),
    /// Log page 03h: the errors that were corrected in total.
    ReadErrorsCorrected(u64),
    /// Log page 03h: the times that the correction algorithm ran.
    ReadRetries(u64),
    /// Log page 03h: the bytes processed.
    ReadBytesProcessed(u64),
    /// Log page 03h: the errors that were not corrected.
    ReadErrorsUncorrected(u64),
    /// Log page 05h: the errors that were corrected without delay.
    VerifyErrorsCorrectedFast(u64),
    /// Log page 05h: the errors that were corrected with a delay.
    VerifyErrorsCorrectedDelayed(u64),
    /// Log page 05h: the rewrites or rereads.
    VerifyRepeats(u64),
    /// Log page 05h: the errors that were corrected in total.
    VerifyErrorsCorrected(u64),
    /// Log page 05h: the times that the correction algorithm ran.
    VerifyRetries(u64),
    /// Log page 05h: the bytes processed.
    VerifyBytesProcessed(u64),
    /// Log page 05h: the errors that were not corrected.
    VerifyErrorsUncorrected(u64),
    /// Log page 06h.
    NonMediumErrors(u64),
    /// Log page 0Eh.
    StartStopCycles(u64),
    /// Log page 0Eh.
    LoadUnloadCycles(u64),
    /// Log page 15h: the background scans that were performed.
    Scans(u64),
    /// Log page 18h. The value is cleared at power on.
    InvalidDwords(u64),
    /// Log page 18h. The value is cleared at power on.
    DisparityErrors(u64),
    /// Log page 18h. The value is cleared at power on.
    SyncLosses(u64),
    /// Log page 18h. The value is cleared at power on.
    PhyResetProblems(u64),
    /// Log page 19h. The value is cleared at power on.
    BlocksRead(u64),
    /// Log page 19h. The value is cleared at power on.
    BlocksWritten(u64),
    /// Log page 19h. The value is cleared at power on.
    ReadMicroseconds(u64),
    /// Log page 19h. The value is cleared at power on.
    WriteMicroseconds(u64),
    /// Log page 19h. The value is cleared at power on.
    IdleMicroseconds(u64),
    /// Log page 1Ah: the transitions to this power condition.
    ToActive(u64),
    /// Log page 1Ah: the transitions to this power condition.
    ToIdleA(u64),
    /// Log page 1Ah: the transitions to this power condition.
    ToIdleB(u64),
    /// Log page 1Ah: the transitions to this power condition.
    ToIdleC(u64),
    /// Log page 1Ah: the transitions to this power condition.
    ToStandbyY(u64),
    /// Log page 1Ah: the transitions to this power condition.
    ToStandbyZ(u64),
    /// Log pages 19h and 37h.
    ReadCommands(u64),
    /// Log pages 19h and 37h.
    WriteCommands(u64),
    /// Log page 37h.
    BytesRead(u64),
    /// Log page 37h.
    BytesWritten(u64),
    /// Log page 37h: the informational exceptions.
    Exceptions(u64),
}

impl HealthSetting {
    /// Fails if the value is out of range, or if `port` is given for a setting that is not a phy counter.
    pub(crate) fn check(self, port: Option<Port>) -> Result<()> {
        use HealthSetting::*;
        const TOO_MANY: u64 = 1 << 32;
        match self {
            Temperature(255) => refuse!("the temperature must be from 0 to 254 degrees Celsius"),
            Reserve(101..) => refuse!("the reserve must be from 0 to 100 percent"),
            Hours(TOO_MANY..)
            | InvalidDwords(TOO_MANY..)
            | DisparityErrors(TOO_MANY..)
            | SyncLosses(TOO_MANY..)
            | PhyResetProblems(TOO_MANY..) => {
                refuse!("the hours and the phy error counters must be at most {}", u32::MAX)
            }
            InvalidDwords(_) | DisparityErrors(_) | SyncLosses(_) | PhyResetProblems(_) => Ok(()),
            _ if port.is_some() => {
                refuse!("--port applies only to the phy error counters, such as invalid-dwords")
            }
            _ => Ok(()),
        }
    }

    /// The error counter log page that this setting belongs to. The result is meaningless for other settings.
    fn operation(self) -> BlockOperation {
        use HealthSetting::*;
        match self {
            WriteErrorsCorrectedFast(_)
            | WriteErrorsCorrectedDelayed(_)
            | WriteRepeats(_)
            | WriteErrorsCorrected(_)
            | WriteRetries(_)
            | WriteBytesProcessed(_)
            | WriteErrorsUncorrected(_) => BlockOperation::Write,
            ReadErrorsCorrectedFast(_)
            | ReadErrorsCorrectedDelayed(_)
            | ReadRepeats(_)
            | ReadErrorsCorrected(_)
            | ReadRetries(_)
            | ReadBytesProcessed(_)
            | ReadErrorsUncorrected(_) => BlockOperation::Read,
            _ => BlockOperation::Verify,
        }
    }
}

impl Unit {
    /// Applies settings that [`HealthSetting::check`] has accepted. A phy counter is set on `port`, or on both ports if
    /// `port` is `None`.
    pub fn apply_settings(&mut self, settings: &[HealthSetting], port: Option<Port>) {
        for &setting in settings {
            self.log_event(format_args!("set {setting:?}"));
            self.apply_setting(setting, port);
        }
        self.mark_unsaved();
        self.update_health();
    }

    fn apply_setting(&mut self, setting: HealthSetting, port: Option<Port>) {
        use HealthSetting::*;
        self.count_power_on_time();
        let logs = &mut self.persistent.logs;
        let errors = &mut logs.errors[setting.operation() as usize];
        let mut transitions =
            |to: PowerCondition, value| logs.power_transitions[to as usize] = value;
        let mut phy = |counter, value| self.ports.set_counter(port, counter, low32(value));
        let [reads, writes] = self.statistics.totals_mut();
        match setting {
            Temperature(degrees) => self.health.set_temperature(degrees),
            Wear(percent) => self.flash_mut().set_wear(percent),
            Reserve(percent) => self.flash_mut().set_reserve(percent),
            CapacitorFailed(failed) => self.health.set_capacitor_failed(failed),
            BringUp(bring_up) => self.readiness.set_bring_up(bring_up),
            Hours(value) => {
                let before = std::mem::replace(&mut logs.power_on_seconds, value * 3600);
                self.scan.on_power_on_time_set(before, value * 3600);
            }
            WriteErrorsCorrectedFast(value)
            | ReadErrorsCorrectedFast(value)
            | VerifyErrorsCorrectedFast(value) => errors.set_undelayed(value),
            WriteErrorsCorrectedDelayed(value)
            | ReadErrorsCorrectedDelayed(value)
            | VerifyErrorsCorrectedDelayed(value) => errors.set_delayed(value),
            WriteRepeats(value) | ReadRepeats(value) | VerifyRepeats(value) => {
                errors.repeats = value
            }
            WriteErrorsCorrected(value)
            | ReadErrorsCorrected(value)
            | VerifyErrorsCorrected(value) => errors.set_recovered(value),
            WriteRetries(value) | ReadRetries(value) | VerifyRetries(value) => {
                errors.retries = value
            }
            WriteBytesProcessed(value)
            | ReadBytesProcessed(value)
            | VerifyBytesProcessed(value) => errors.bytes = value,
            WriteErrorsUncorrected(value)
            | ReadErrorsUncorrected(value)
            | VerifyErrorsUncorrected(value) => errors.unrecovered = value,
            NonMediumErrors(value) => logs.non_medium_errors = value,
            StartStopCycles(value) => logs.cycles[0] = value,
            LoadUnloadCycles(value) => logs.cycles[1] = value,
            Scans(value) => self.scan.set_performed(value),
            InvalidDwords(value) => phy(PhyCounter::InvalidDwords, value),
            DisparityErrors(value) => phy(PhyCounter::DisparityErrors, value),
            SyncLosses(value) => phy(PhyCounter::SynchronizationLosses, value),
            PhyResetProblems(value) => phy(PhyCounter::ResetProblems, value),
            BlocksRead(value) => reads.blocks = value,
            BlocksWritten(value) => writes.blocks = value,
            ReadMicroseconds(value) => reads.time = Duration::from_micros(value),
            WriteMicroseconds(value) => writes.time = Duration::from_micros(value),
            IdleMicroseconds(value) => {
                self.statistics.set_idle_time(Duration::from_micros(value), self.now)
            }
            ToActive(value) => transitions(PowerCondition::Active, value),
            ToIdleA(value) => transitions(PowerCondition::IdleA, value),
            ToIdleB(value) => transitions(PowerCondition::IdleB, value),
            ToIdleC(value) => transitions(PowerCondition::IdleC, value),
            ToStandbyY(value) => transitions(PowerCondition::StandbyY, value),
            ToStandbyZ(value) => transitions(PowerCondition::StandbyZ, value),
            ReadCommands(value) => (logs.read_commands, reads.commands) = (value, value),
            WriteCommands(value) => (logs.write_commands, writes.commands) = (value, value),
            BytesRead(value) => logs.bytes_read = value,
            BytesWritten(value) => logs.bytes_written = value,
            Exceptions(value) => self.health.set_exceptions(value),
        }
    }

    /// Adds a tester's bad blocks. The caller saves the state.
    pub fn add_bad_blocks(&mut self, extent: Extent, recoverable: bool) -> Result<()> {
        extent.check_within(self.medium.blocks())?;
        if self.readiness.state() == ReadinessState::Erasing {
            refuse!("a format or sanitize is in progress; add bad blocks after it finishes");
        } else if self.defects.is_full() {
            refuse!(
                "the drive has reached the limit of {MAX_DEFECT_RUNS} ranges of bad blocks; remove some first"
            );
        }
        self.defects.add(
            extent,
            if recoverable { DefectKind::Recoverable } else { DefectKind::Unrecoverable },
        );
        self.log_event(format_args!("bad blocks {}+{} added", extent.lba, extent.blocks));
        Ok(())
    }

    /// Removes the media defects in `extent`, without retiring any flash block. The caller saves the state.
    pub fn remove_bad_blocks(&mut self, extent: Extent) -> Result<()> {
        extent.check_within(self.medium.blocks())?;
        self.defects.remove(extent, false);
        self.log_event(format_args!("bad blocks {}+{} removed", extent.lba, extent.blocks));
        Ok(())
    }
}
