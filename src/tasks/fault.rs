//! The definition of a fault to inject: which commands match, how often the fault fires, and what its effect is.

use serde::{Deserialize, Serialize};

use super::data_in_change::DataPatch;
use super::pattern::CdbPattern;
use crate::commands::row::{CommandRow, CommandTable, CommandTraits};
use crate::error::{Result, refuse};
use crate::scsi::{Extent, Nexus, Port, Request, TaskManagementKind};

const MAX_DELAY_MICROSECONDS: u64 = 24 * 3600 * 1_000_000;

/// A class of commands that a fault can match.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CommandClass {
    /// READ and READ LONG.
    Read,
    /// Commands that change blocks, except FORMAT UNIT and SANITIZE.
    Write,
    /// Every command that accesses the medium.
    Media,
}

impl CommandClass {
    fn traits(self) -> CommandTraits {
        [CommandTraits::READS, CommandTraits::WRITES, CommandTraits::MEDIA][self as usize]
    }
}

/// What a fault does to a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case", deny_unknown_fields)]
#[serde(expecting = "internally tagged enum Effect")]
#[non_exhaustive]
pub enum FaultEffect {
    /// The command gets CHECK CONDITION. With sense key 0 or 1, the command is executed first.
    Sense {
        /// SENSE KEY.
        key: u8,
        /// ADDITIONAL SENSE CODE.
        asc: u8,
        /// ADDITIONAL SENSE CODE QUALIFIER.
        ascq: u8,
    },
    /// The command gets BUSY.
    Busy,
    /// The command gets TASK SET FULL.
    TaskSetFull,
    /// The command fails on the link, without a SCSI status.
    TransportError,
    /// The command waits before it starts.
    Delay {
        /// The length of the delay.
        microseconds: u64,
    },
    /// The command waits until the rule is removed or the command is aborted.
    Hang,
    /// The command gets GOOD, but the lowest bit of the first byte of the first matching block is flipped.
    Corrupt,
    /// A write gets GOOD, but nothing is written.
    LoseWrite,
    /// A task management function gets FUNCTION REJECTED.
    Reject,
    /// The command gets GOOD without being executed, even if it is not supported.
    Good,
    /// The fault's `patches` replace some of the data that the initiator receives.
    Patch,
    /// The initiator receives less data than the command returns.
    Truncate {
        /// The most bytes that the initiator receives.
        bytes: u64,
    },
}

/// The point in a command's life at which an effect applies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FaultStage {
    /// The command has just arrived.
    Arrival,
    /// The command is next to run, but the device has not yet checked whether it supports the command.
    Enabled,
    /// The command has passed all checks, and its handler is about to run.
    Start,
}

impl FaultEffect {
    fn alters_data(self) -> bool {
        matches!(self, Self::Patch | Self::Truncate { .. })
    }

    pub(crate) fn stage(self) -> FaultStage {
        match self {
            Self::Busy
            | Self::TaskSetFull
            | Self::TransportError
            | Self::Delay { .. }
            | Self::Hang
            | Self::Reject => FaultStage::Arrival,
            Self::Good => FaultStage::Enabled,
            Self::Sense { .. }
            | Self::Corrupt
            | Self::LoseWrite
            | Self::Patch
            | Self::Truncate { .. } => FaultStage::Start,
        }
    }
}

/// What the fault rules need to know about a command.
#[derive(Clone, Copy)]
pub struct CommandInfo<'a> {
    pub request: &'a Request,
    pub traits: CommandTraits,
    /// The blocks that the CDB addresses.
    pub extent: Option<Extent>,
}

/// A fault to inject: which commands match, how often the fault fires, and what its effect is. A field that is
/// `None` does not restrict the fault.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Fault {
    /// Only commands to this port.
    pub port: Option<Port>,
    /// Only commands from the initiator with this number.
    pub host: Option<u8>,
    /// Only commands with this operation code.
    pub opcode: Option<u8>,
    /// Only commands whose CDB matches this pattern.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cdb: Option<CdbPattern>,
    /// Only commands of this class.
    pub class: Option<CommandClass>,
    /// Only commands that touch these blocks.
    pub blocks: Option<Extent>,
    /// Match this task management function instead of commands.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub function: Option<TaskManagementKind>,
    /// Fire at most this many times.
    pub count: Option<u64>,
    /// Fire on every Nth matching command.
    pub every: Option<u64>,
    /// Fire with this probability.
    pub probability: Option<f64>,
    /// What happens to a command when the fault fires.
    pub effect: FaultEffect,
    /// The changes that [`FaultEffect::Patch`] makes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub patches: Vec<DataPatch>,
    /// The status qualifier, with its scope, to send with the effect's status (SAM-5 5.3.2).
    pub status_qualifier: Option<u16>,
}

impl Fault {
    /// Makes a fault that fires on every command.
    pub fn new(effect: FaultEffect) -> Self {
        Self {
            port: None,
            host: None,
            opcode: None,
            cdb: None,
            class: None,
            blocks: None,
            function: None,
            count: None,
            every: None,
            probability: None,
            effect,
            patches: Vec::new(),
            status_qualifier: None,
        }
    }

    /// Whether a command with these traits belongs to the fault's class, and the effect can apply to the command.
    fn fits_traits(&self, traits: CommandTraits) -> bool {
        self.class.is_none_or(|class| traits.intersects(class.traits()))
            && match self.effect {
                FaultEffect::Corrupt => traits.contains(CommandTraits::MOVES_BLOCKS),
                FaultEffect::LoseWrite => traits.contains(CommandTraits::WRITES),
                FaultEffect::Patch | FaultEffect::Truncate { .. } => {
                    !traits.contains(CommandTraits::WRITES | CommandTraits::MOVES_BLOCKS)
                }
                _ => true,
            }
    }

    pub(super) fn matches_nexus(&self, nexus: Nexus) -> bool {
        self.port.is_none_or(|port| port == nexus.port())
            && self.host.is_none_or(|host| host == nexus.host())
    }

    pub(super) fn matches(&self, CommandInfo { request, traits, extent }: CommandInfo) -> bool {
        self.function.is_none()
            && self.matches_nexus(request.nexus)
            && self.opcode.is_none_or(|opcode| opcode == request.cdb.opcode())
            && self.cdb.as_ref().is_none_or(|pattern| pattern.matches(&request.cdb.0))
            && self.blocks.is_none_or(|blocks| extent.is_some_and(|extent| extent.overlaps(blocks)))
            && self.fits_traits(traits)
            && (!self.effect.alters_data()
                || request.data_out.is_empty() && !request.data_in.is_empty())
    }

    /// Refuses a fault that is invalid, or that cannot match on a device with `capacity` blocks and these commands.
    pub(super) fn check<H: Copy>(&self, capacity: u64, commands: &CommandTable<H>) -> Result<()> {
        if self.count == Some(0) || self.every == Some(0) {
            refuse!("--count and --every must be at least 1, or the rule would never fire");
        } else if self
            .probability
            .is_some_and(|probability| !(probability > 0.0 && probability <= 1.0))
        {
            refuse!("--probability must be above 0 and at most 1");
        }
        if let Some(blocks) = self.blocks {
            blocks.check_within(capacity)?;
        }
        match self.effect {
            FaultEffect::Sense { key: key @ 0x10.., .. } => {
                refuse!("the sense key must be from 0 to f, not {key:x}")
            }
            FaultEffect::Delay { microseconds }
                if !(1..=MAX_DELAY_MICROSECONDS).contains(&microseconds) =>
            {
                refuse!(
                    "--delay must be from 1 microsecond to 24 hours; to hold a command longer, use --hang"
                )
            }
            _ => {}
        }
        let has_status = matches!(
            self.effect,
            FaultEffect::Sense { .. } | FaultEffect::Busy | FaultEffect::TaskSetFull
        );
        if self.status_qualifier.is_some() && !has_status {
            refuse!("--qualifier needs --status or --sense");
        } else if (self.effect == FaultEffect::Patch) == self.patches.is_empty()
            || self.patches.iter().any(|patch| patch.bytes.is_empty())
        {
            refuse!(
                "the patch effect needs one or more patches of at least one byte each, and other effects take no patches"
            );
        }
        if self.function.is_some() || self.effect == FaultEffect::Reject {
            return self.check_function();
        }
        if !commands.rows_and_unknown().any(|command| self.can_match(command)) {
            refuse!(
                "no command could match this rule; its match options contradict each other or do not fit its effect"
            );
        }
        Ok(())
    }

    /// Whether any CDB that belongs to this row of a command table could match.
    pub(crate) fn can_match<H: Copy>(&self, command: &CommandRow<H>) -> bool {
        let matches_opcode = |code: u8| {
            self.opcode.is_none_or(|opcode| opcode == code)
                && self.cdb.as_ref().is_none_or(|pattern| pattern.matches(&[code]))
        };
        command.opcode().map_or_else(|| (0..=u8::MAX).any(matches_opcode), matches_opcode)
            && (self.blocks.is_none() || command.has_extent())
            && self.fits_traits(command.traits)
    }

    /// Refuses a fault that is not valid for a task management function.
    fn check_function(&self) -> Result<()> {
        if self.function.is_none() {
            refuse!("--reject applies only to task management functions; name one with --function");
        } else if self.opcode.is_some()
            || self.cdb.is_some()
            || self.class.is_some()
            || self.blocks.is_some()
        {
            refuse!("--function cannot be combined with --opcode, --cdb, --class or --lba");
        } else if !matches!(
            self.effect,
            FaultEffect::Hang | FaultEffect::Delay { .. } | FaultEffect::Reject
        ) {
            refuse!("with --function, the effect must be --hang, --delay or --reject");
        }
        Ok(())
    }
}
