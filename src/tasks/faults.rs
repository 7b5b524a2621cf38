//! Failures on demand.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::set::{Entry, Hold};
use crate::commands::context::Tamper;
use crate::commands::row::{CommandTable, Traits};
use crate::error::{Result, refuse};
use crate::flash::mix;
use crate::scsi::{Ending, Extent, Nexus, Outcome, Port, Request, Sense, Status, sense};

const MAX_RULES: usize = 256;
const MAX_DELAY_MICROSECONDS: u64 = 24 * 3600 * 1_000_000;

/// A kind of command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Class {
    /// READ and READ LONG.
    Read,
    /// The commands that change blocks, but for FORMAT UNIT and SANITIZE.
    Write,
    /// Every command that uses the medium.
    Media,
}

impl Class {
    fn traits(self) -> Traits {
        [Traits::READS, Traits::WRITES, Traits::MEDIA][self as usize]
    }
}

/// What a fault does to a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Effect {
    /// Ends it with CHECK CONDITION. Under sense keys 0 and 1 it does its work first.
    Sense {
        /// SENSE KEY.
        key: u8,
        /// ADDITIONAL SENSE CODE.
        asc: u8,
        /// ADDITIONAL SENSE CODE QUALIFIER.
        ascq: u8,
    },
    /// Ends it with BUSY.
    Busy,
    /// Ends it with TASK SET FULL.
    TaskSetFull,
    /// Fails it on the link, with no status.
    TransportError,
    /// Holds it for a time.
    Delay {
        /// For how long.
        microseconds: u64,
    },
    /// Holds it until the rule is removed or the command is aborted.
    Hang,
    /// Flips the lowest bit of the first byte of the first matching block, and answers GOOD.
    Corrupt,
    /// Answers GOOD to a write, and does not write.
    LoseWrite,
}

/// Which commands fail, when and how. A field that is `None` leaves nothing out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Fault {
    /// Only commands to this port.
    pub port: Option<Port>,
    /// Only commands from this host.
    pub host: Option<u8>,
    /// Only commands with this operation code.
    pub opcode: Option<u8>,
    /// Only commands of this class.
    pub class: Option<Class>,
    /// Only commands that touch these blocks.
    pub blocks: Option<Extent>,
    /// Fire this many times, and then no more.
    pub count: Option<u64>,
    /// Fire on every so many matching commands.
    pub every: Option<u64>,
    /// Fire with this probability.
    pub probability: Option<f64>,
    /// What happens then.
    pub effect: Effect,
    /// The scope and the qualifier that go with the effect's status (SAM-5 5.3.2).
    pub status_qualifier: Option<u16>,
}

impl Fault {
    /// A fault that hits every command.
    pub fn new(effect: Effect) -> Self {
        Self {
            port: None,
            host: None,
            opcode: None,
            class: None,
            blocks: None,
            count: None,
            every: None,
            probability: None,
            effect,
            status_qualifier: None,
        }
    }

    /// Whether a command with these traits can suffer the effect and is of the class.
    fn suits(&self, traits: Traits) -> bool {
        self.class.is_none_or(|class| traits.intersects(class.traits()))
            && match self.effect {
                Effect::Corrupt => traits.contains(Traits::MOVES_BLOCKS),
                Effect::LoseWrite => traits.contains(Traits::WRITES),
                _ => true,
            }
    }

    fn matches(&self, request: &Request, entry: &Entry) -> bool {
        self.port.is_none_or(|port| port == request.nexus.port())
            && self.host.is_none_or(|host| host == request.nexus.host())
            && self.opcode.is_none_or(|opcode| opcode == request.cdb.opcode())
            && self
                .blocks
                .is_none_or(|blocks| entry.extent.is_some_and(|extent| extent.overlaps(blocks)))
            && self.suits(entry.command.traits)
    }

    fn check(&self, capacity: u64, commands: &CommandTable) -> Result<()> {
        if let Some(host) = self.host.filter(|&host| host >= Nexus::HOSTS) {
            refuse!("there is no host {host}; hosts are numbered 0 to {}", Nexus::HOSTS - 1);
        } else if self.count == Some(0) || self.every == Some(0) {
            refuse!("a count or an interval of 0 would never fire");
        } else if self.probability.is_some_and(|odds| !(odds > 0.0 && odds <= 1.0)) {
            refuse!("a probability is above 0 and at most 1");
        }
        if let Some(blocks) = self.blocks {
            blocks.check_within(capacity)?;
        }
        match self.effect {
            Effect::Sense { key: key @ 0x10.., .. } => {
                refuse!("sense keys end at f, below {key:x}")
            }
            Effect::Delay { microseconds }
                if !(1..=MAX_DELAY_MICROSECONDS).contains(&microseconds) =>
            {
                refuse!("a delay is from a microsecond to 24 hours; a hang lasts longer")
            }
            _ => {}
        }
        let has_status =
            matches!(self.effect, Effect::Sense { .. } | Effect::Busy | Effect::TaskSetFull);
        if self.status_qualifier.is_some() && !has_status {
            refuse!("a status qualifier goes with a status or with sense");
        }
        let possible = commands.with_unknown().any(|command| {
            self.opcode.is_none_or(|opcode| command.opcode().is_none_or(|own| own == opcode))
                && (self.blocks.is_none() || command.has_extent())
                && self.suits(command.traits)
        });
        if !possible {
            refuse!("no command could match the rule and suffer its effect");
        }
        Ok(())
    }
}

/// A fault that is in force.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rule {
    /// Its number, for removing it.
    pub id: u64,
    /// What it does.
    pub fault: Fault,
    /// How many commands have matched.
    pub matches: u64,
    /// How many of them it has hit.
    pub hits: u64,
}

pub struct Faults {
    pub rules: Vec<Rule>,
    last_id: u64,
    seed: u64,
}

impl Faults {
    pub fn new(seed: u64) -> Self {
        Self { rules: Vec::new(), last_id: 0, seed }
    }

    pub fn add(&mut self, fault: Fault, capacity: u64, commands: &CommandTable) -> Result<u64> {
        fault.check(capacity, commands)?;
        if self.rules.len() == MAX_RULES {
            refuse!("the drive has {MAX_RULES} fault rules, the limit; remove one first");
        }
        self.last_id += 1;
        self.rules.push(Rule { id: self.last_id, fault, matches: 0, hits: 0 });
        Ok(self.last_id)
    }

    /// The oldest rule that fires, among those whose effect belongs to this half of the gate.
    fn fire(&mut self, request: &Request, entry: &mut Entry, on_arrival: bool) -> Option<&Rule> {
        let fires = |rule: &mut Rule| {
            let Fault { count, every, probability, effect, .. } = rule.fault;
            let late = matches!(effect, Effect::Sense { .. } | Effect::Corrupt | Effect::LoseWrite);
            if late == on_arrival || !rule.fault.matches(request, entry) {
                return false;
            }
            rule.matches += 1;
            let draw = mix(mix(self.seed, rule.id), rule.matches) as f64 / u64::MAX as f64;
            let fires = count.is_none_or(|count| rule.hits < count)
                && every.is_none_or(|every| rule.matches.is_multiple_of(every))
                && probability.is_none_or(|odds| draw <= odds);
            rule.hits += u64::from(fires);
            fires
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
        entry: &mut Entry,
        now: Duration,
    ) -> Result<Option<Hold>, Ending> {
        let Some(rule) = self.fire(request, entry, true) else { return Ok(None) };
        match rule.fault.effect {
            Effect::Delay { microseconds } => {
                Ok(Some(Hold::Until(now + Duration::from_micros(microseconds))))
            }
            Effect::Hang => Ok(Some(Hold::Hung(rule.id))),
            Effect::Busy => Err(Ending::status(Status::Busy)),
            Effect::TaskSetFull => Err(Ending::status(Status::TaskSetFull)),
            _ => Err(Ending::Plain(Outcome::TransportFailure)),
        }
    }

    /// The effects that meet a command that the drive would carry out.
    #[inline]
    pub fn on_start(
        &mut self,
        request: &Request,
        entry: &mut Entry,
    ) -> Result<Option<Tamper>, Ending> {
        let Some(Rule { fault, .. }) = self.fire(request, entry, false) else { return Ok(None) };
        let lba =
            entry.extent.map(|extent| extent.lba.max(fault.blocks.map_or(0, |blocks| blocks.lba)));
        let Effect::Sense { key, asc, ascq } = fault.effect else {
            return Ok(if fault.effect == Effect::Corrupt {
                lba.map(Tamper::Corrupt)
            } else {
                Some(Tamper::LoseWrite)
            });
        };
        let sense = Sense::lookup(key, asc, ascq);
        let located =
            matches!(key, sense::RECOVERED_ERROR | sense::MEDIUM_ERROR | sense::HARDWARE_ERROR);
        let sense = lba.filter(|_| located).map_or(sense, |lba| sense.information(lba));
        if key <= sense::RECOVERED_ERROR {
            Ok(Some(Tamper::Report(sense)))
        } else {
            Err(sense.into())
        }
    }
}
