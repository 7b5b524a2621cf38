//! The fault rules that are in force.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::alteration::DataInChange;
use super::fault::{Fault, FaultEffect};
use super::set::{HoldUntil, TaskEntry};
use crate::commands::context::Tamper;
use crate::commands::row::CommandTable;
use crate::error::{Result, refuse};
use crate::flash::mix;
use crate::scsi::field::size;
use crate::scsi::{
    Ending, Function, FunctionResponse, Nexus, Outcome, Request, Sense, Status, sense,
};

/// The older name of [`FaultRule`].
pub use FaultRule as Rule;

const MAX_RULES: usize = 256;

/// A fault that is in force.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FaultRule {
    /// Its number, for removing it.
    pub id: u64,
    /// What it does.
    pub fault: Fault,
    /// How many commands have matched.
    pub matches: u64,
    /// How many of them it has hit.
    pub hits: u64,
}

impl FaultRule {
    /// Counts a match, and says whether it is a hit.
    fn fires(&mut self, seed: u64) -> bool {
        let Fault { count, every, probability, .. } = self.fault;
        self.matches += 1;
        let draw = mix(mix(seed, self.id), self.matches) as f64 / u64::MAX as f64;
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

/// Where an effect meets a command.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FaultStage {
    Arrival,
    /// Its turn has come, whether or not the drive would carry it out.
    Enabled,
    Start,
}

impl From<FaultEffect> for FaultStage {
    fn from(effect: FaultEffect) -> Self {
        match effect {
            FaultEffect::Busy
            | FaultEffect::TaskSetFull
            | FaultEffect::TransportError
            | FaultEffect::Delay { .. }
            | FaultEffect::Hang
            | FaultEffect::Reject => Self::Arrival,
            FaultEffect::Good => Self::Enabled,
            FaultEffect::Sense { .. }
            | FaultEffect::Corrupt
            | FaultEffect::LoseWrite
            | FaultEffect::Patch
            | FaultEffect::Truncate { .. } => Self::Start,
        }
    }
}

pub struct FaultRules {
    pub rules: Vec<FaultRule>,
    last_id: u64,
    seed: u64,
}

impl FaultRules {
    pub fn new(seed: u64) -> Self {
        Self { rules: Vec::new(), last_id: 0, seed }
    }

    pub fn add(&mut self, fault: Fault, capacity: u64, commands: &CommandTable) -> Result<u64> {
        fault.check(capacity, commands)?;
        if self.rules.len() == MAX_RULES {
            refuse!("the drive has reached the limit of {MAX_RULES} fault rules; remove one first");
        }
        self.last_id += 1;
        self.rules.push(FaultRule { id: self.last_id, fault, matches: 0, hits: 0 });
        Ok(self.last_id)
    }

    /// The oldest rule that fires, among those whose effect belongs to this stage.
    fn fire(
        &mut self,
        request: &Request,
        entry: &mut TaskEntry,
        stage: FaultStage,
    ) -> Option<&FaultRule> {
        let fires = |rule: &mut FaultRule| {
            stage == rule.fault.effect.into()
                && rule.fault.matches(request, entry)
                && rule.fires(self.seed)
        };
        let index = self.rules.iter_mut().position(fires)?;
        entry.status_qualifier = self.rules[index].fault.status_qualifier.unwrap_or(0);
        Some(&self.rules[index])
    }

    /// The effects that meet a command before the drive looks at it.
    #[inline]
    pub fn on_arrival(
        &mut self,
        request: &Request,
        entry: &mut TaskEntry,
        now: Duration,
    ) -> Result<Option<HoldUntil>, Ending> {
        let Some(rule) = self.fire(request, entry, FaultStage::Arrival) else { return Ok(None) };
        match rule.fault.effect {
            FaultEffect::Delay { .. } | FaultEffect::Hang => Ok(rule.hold(now)),
            FaultEffect::Busy => Err(Ending::status(Status::Busy)),
            FaultEffect::TaskSetFull => Err(Ending::status(Status::TaskSetFull)),
            _ => Err(Ending::Plain(Outcome::TransportFailure)),
        }
    }

    /// What holds a task management function, or what it gets in place of being carried out.
    pub fn on_function(
        &mut self,
        nexus: Nexus,
        function: Function,
        now: Duration,
    ) -> Result<Option<HoldUntil>, FunctionResponse> {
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
            Some(rule) => rule.hold(now).map(Some).ok_or(FunctionResponse::Rejected),
        }
    }

    /// Whether a command gets GOOD in place of being carried out.
    #[inline]
    pub fn skips_execution(&mut self, request: &Request, entry: &mut TaskEntry) -> bool {
        self.fire(request, entry, FaultStage::Enabled).is_some()
    }

    /// The effects that meet a command that the drive would carry out.
    #[inline]
    pub fn on_start(
        &mut self,
        request: &Request,
        entry: &mut TaskEntry,
    ) -> Result<Option<Tamper>, Ending> {
        let Some(FaultRule { fault, .. }) = self.fire(request, entry, FaultStage::Start) else {
            return Ok(None);
        };
        let lba =
            entry.extent.map(|extent| extent.lba.max(fault.blocks.map_or(0, |blocks| blocks.lba)));
        let (key, asc, ascq) = match fault.effect {
            FaultEffect::Sense { key, asc, ascq } => (key, asc, ascq),
            FaultEffect::Corrupt => return Ok(lba.map(Tamper::Corrupt)),
            FaultEffect::Patch => {
                entry.alteration = Some(DataInChange::Patch(fault.patches.clone()).into());
                return Ok(None);
            }
            FaultEffect::Truncate { bytes } => {
                entry.alteration = Some(DataInChange::Truncate(size(bytes)).into());
                return Ok(Some(Tamper::Truncate(size(bytes))));
            }
            _ => return Ok(Some(Tamper::LoseWrite)),
        };
        let sense = Sense::lookup(key, asc, ascq);
        let has_lba =
            matches!(key, sense::RECOVERED_ERROR | sense::MEDIUM_ERROR | sense::HARDWARE_ERROR);
        let sense = lba.filter(|_| has_lba).map_or(sense, |lba| sense.information(lba));
        if key <= sense::RECOVERED_ERROR {
            Ok(Some(Tamper::Report(sense)))
        } else {
            Err(sense.into())
        }
    }
}
