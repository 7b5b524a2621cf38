//! A device's list of fault rules, and how the rules apply to its commands and task management functions.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::data_in_change::DataInChange;
use super::fault::{CommandInfo, Fault, FaultEffect, FaultStage};
use crate::commands::context::InjectedFault;
use crate::commands::row::CommandTable;
use crate::error::{Result, refuse};
use crate::flash::stable_hash;
use crate::scsi::field::to_usize;
use crate::scsi::target::FunctionCallback;
use crate::scsi::{
    Buffer, CommandResult, Nexus, Outcome, ScsiStatus, Sense, TaskManagementFunction,
    TaskManagementResponse, sense,
};

const MAX_RULES: usize = 256;

/// A fault that has been added to a drive or to the enclosure, with its ID and its counters.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FaultRule {
    /// The ID with which the rule can be removed.
    pub id: u64,
    /// The fault that the rule injects.
    pub fault: Fault,
    /// How many commands have matched.
    pub matches: u64,
    /// How many times the rule has fired.
    pub hits: u64,
}

impl FaultRule {
    /// Counts a matching command, and returns whether the rule fires on it.
    fn fires(&mut self, seed: u64) -> bool {
        let Fault { count, every, probability, .. } = self.fault;
        self.matches += 1;
        let draw = stable_hash(stable_hash(seed, self.id), self.matches) as f64 / u64::MAX as f64;
        let fires = count.is_none_or(|count| self.hits < count)
            && every.is_none_or(|every| self.matches.is_multiple_of(every))
            && probability.is_none_or(|probability| draw <= probability);
        self.hits += u64::from(fires);
        fires
    }

    fn hold(&self, now: Duration) -> Option<HoldUntil> {
        match self.fault.effect {
            FaultEffect::Delay { microseconds } => {
                Some(HoldUntil::Time(now + Duration::from_micros(microseconds)))
            }
            FaultEffect::Hang => Some(HoldUntil::RuleRemoved(self.id)),
            _ => None,
        }
    }
}

/// What a held command or task management function waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HoldUntil {
    /// This time on the device's clock.
    Time(Duration),
    /// The removal of the fault rule with this ID.
    RuleRemoved(u64),
}

impl HoldUntil {
    pub fn deadline(self) -> Option<Duration> {
        if let Self::Time(time) = self { Some(time) } else { None }
    }
}

/// A task management function that has no response yet.
pub struct HeldFunction {
    pub nexus: Nexus,
    pub function: TaskManagementFunction,
    pub respond: FunctionCallback,
    /// `None` if no fault rule holds the function, so that it gets its response at once.
    pub hold: Option<HoldUntil>,
}

/// The changes that fault rules make to a command's response. The device stores them until the command completes.
#[derive(Default)]
pub struct ResponseChanges {
    pub status_qualifier: u16,
    data_in: Option<Box<DataInChange>>,
}

impl ResponseChanges {
    /// Applies any patch or truncation to the first `len` bytes of the Data-In Buffer, and returns the new length.
    #[inline]
    pub fn apply_to_data(&self, data_in: &Buffer, len: usize) -> usize {
        self.data_in.as_ref().map_or(len, |change| change.apply(data_in, len))
    }
}

/// The fault rules of one device: a drive or the enclosure.
pub struct FaultRules {
    /// Oldest first.
    pub rules: Vec<FaultRule>,
    /// What error messages call the device.
    device: &'static str,
    last_id: u64,
    /// Decides on which commands a rule with a probability fires, so that a run can be repeated.
    seed: u64,
}

impl FaultRules {
    pub fn new(device: &'static str, seed: u64) -> Self {
        Self { rules: Vec::new(), device, last_id: 0, seed }
    }

    /// Adds a rule to a device with `capacity` blocks and these commands, and returns the rule's ID.
    pub fn add<H: Copy>(
        &mut self,
        fault: Fault,
        capacity: u64,
        commands: &CommandTable<H>,
    ) -> Result<u64> {
        fault.check(capacity, commands)?;
        if self.rules.len() == MAX_RULES {
            refuse!(
                "the {} has reached the limit of {MAX_RULES} fault rules; remove one first",
                self.device
            );
        }
        self.last_id += 1;
        self.rules.push(FaultRule { id: self.last_id, fault, matches: 0, hits: 0 });
        Ok(self.last_id)
    }

    /// Removes a rule. The caller must then release whatever waits for [`HoldUntil::RuleRemoved`].
    pub fn remove(&mut self, id: u64) -> Result<()> {
        let Some(index) = self.rules.iter().position(|rule| rule.id == id) else {
            refuse!("there is no fault rule {id}; `fault list` shows the rules");
        };
        self.rules.remove(index);
        Ok(())
    }

    /// Returns the oldest rule that fires, among the rules whose effect belongs to `stage`.
    fn fire(
        &mut self,
        command: CommandInfo,
        changes: &mut ResponseChanges,
        stage: FaultStage,
    ) -> Option<&FaultRule> {
        let fires = |rule: &mut FaultRule| {
            stage == rule.fault.effect.stage()
                && rule.fault.matches(command)
                && rule.fires(self.seed)
        };
        let index = self.rules.iter_mut().position(fires)?;
        changes.status_qualifier = self.rules[index].fault.status_qualifier.unwrap_or(0);
        Some(&self.rules[index])
    }

    /// Applies the rules of [`FaultStage::Arrival`]. Returns the command's hold, if any, or the result that fails it.
    #[inline]
    pub fn on_arrival(
        &mut self,
        command: CommandInfo,
        changes: &mut ResponseChanges,
        now: Duration,
    ) -> Result<Option<HoldUntil>, CommandResult> {
        let Some(rule) = self.fire(command, changes, FaultStage::Arrival) else { return Ok(None) };
        match rule.fault.effect {
            FaultEffect::Delay { .. } | FaultEffect::Hang => Ok(rule.hold(now)),
            FaultEffect::Busy => Err(CommandResult::status(ScsiStatus::Busy)),
            FaultEffect::TaskSetFull => Err(CommandResult::status(ScsiStatus::TaskSetFull)),
            _ => Err(CommandResult::WithoutSense(Outcome::TransportFailure)),
        }
    }

    /// Applies the rules to a task management function. Returns the function's hold, if any, or the response that
    /// the function gets without being executed.
    pub fn on_function(
        &mut self,
        nexus: Nexus,
        function: TaskManagementFunction,
        now: Duration,
    ) -> Result<Option<HoldUntil>, TaskManagementResponse> {
        let matching = |rule: &&mut FaultRule| {
            rule.fault.function == Some(function.into()) && rule.fault.matches_nexus(nexus)
        };
        match self
            .rules
            .iter_mut()
            .filter(matching)
            .find_map(|rule| rule.fires(self.seed).then_some(rule))
        {
            None => Ok(None),
            Some(rule) => rule.hold(now).map(Some).ok_or(TaskManagementResponse::Rejected),
        }
    }

    /// Applies the rules of [`FaultStage::Enabled`]. Returns true if the command must get GOOD without being executed.
    #[inline]
    pub fn skips_execution(&mut self, command: CommandInfo, changes: &mut ResponseChanges) -> bool {
        self.fire(command, changes, FaultStage::Enabled).is_some()
    }

    /// Applies the rules of [`FaultStage::Start`]. Returns what the handler must do differently, if anything, or the
    /// result that fails the command.
    #[inline]
    pub fn on_start(
        &mut self,
        command: CommandInfo,
        changes: &mut ResponseChanges,
    ) -> Result<Option<InjectedFault>, CommandResult> {
        let Some(FaultRule { fault, .. }) = self.fire(command, changes, FaultStage::Start) else {
            return Ok(None);
        };
        // The first block that both the command and the rule cover.
        let lba = command
            .extent
            .map(|extent| extent.lba.max(fault.blocks.map_or(0, |blocks| blocks.lba)));
        let (key, asc, ascq) = match fault.effect {
            FaultEffect::Sense { key, asc, ascq } => (key, asc, ascq),
            FaultEffect::Corrupt => return Ok(lba.map(InjectedFault::CorruptBlock)),
            FaultEffect::Patch => {
                changes.data_in = Some(DataInChange::Patch(fault.patches.clone()).into());
                return Ok(None);
            }
            FaultEffect::Truncate { bytes } => {
                changes.data_in = Some(DataInChange::Truncate(to_usize(bytes)).into());
                return Ok(Some(InjectedFault::TruncateDataIn(to_usize(bytes))));
            }
            _ => return Ok(Some(InjectedFault::LoseWrite)),
        };
        let sense = Sense::lookup(key, asc, ascq);
        let has_lba =
            matches!(key, sense::RECOVERED_ERROR | sense::MEDIUM_ERROR | sense::HARDWARE_ERROR);
        let sense = lba.filter(|_| has_lba).map_or(sense, |lba| sense.information(lba));
        if key <= sense::RECOVERED_ERROR {
            Ok(Some(InjectedFault::ReportSense(sense)))
        } else {
            Err(sense.into())
        }
    }
}
