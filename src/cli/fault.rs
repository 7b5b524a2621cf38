//! The options of `ctl fault add`, and the formatting of fault rules for `ctl fault list` and `top`.

use std::time::Duration;

use clap::{Args, ValueEnum};

use super::parse;
use super::print::{json_name, line};
use crate::error::Result;
use crate::scsi::{Extent, Port, TaskManagementKind};
use crate::tasks::data_in_change::DataPatch;
use crate::tasks::fault::{CommandClass, Fault, FaultEffect};
use crate::tasks::fault_rules::FaultRule;
use crate::tasks::pattern::CdbPattern;

#[derive(Args)]
pub struct FaultAddArgs {
    /// Only commands to this port
    #[arg(long, help_heading = "Match")]
    port: Option<Port>,
    /// Only commands from initiator N
    #[arg(long, value_name = "N", help_heading = "Match")]
    host: Option<u8>,
    /// Only commands with this operation code
    #[arg(long, value_name = "HEX", value_parser = parse::hex_byte, help_heading = "Match")]
    opcode: Option<u8>,
    /// Only commands whose CDB starts with these bytes; for example, 4d000d/ff003f matches LOG SENSE for page 0Dh
    #[arg(long, value_name = "HEX[/MASK]", help_heading = "Match")]
    cdb: Option<CdbPattern>,
    /// Only commands of this class
    #[arg(long, help_heading = "Match")]
    class: Option<CommandClass>,
    /// Only commands that touch these blocks
    #[arg(long, value_name = "LBA[+COUNT]", value_parser = parse::extent, help_heading = "Match")]
    lba: Option<Extent>,
    /// Match this task management function instead of commands
    #[arg(long, value_name = "NAME", help_heading = "Match")]
    function: Option<TaskManagementKind>,
    /// Fire at most N times
    #[arg(long, value_name = "N", help_heading = "When")]
    count: Option<u64>,
    /// Fire on every Nth match
    #[arg(long, value_name = "N", help_heading = "When")]
    every: Option<u64>,
    /// Fire with this probability, such as 0.25
    #[arg(long, value_name = "P", value_parser = parse::probability, help_heading = "When")]
    probability: Option<f64>,
    #[command(flatten, next_help_heading = "Effect")]
    effect: EffectFlags,
    /// Send this status qualifier with --status or --sense; for example, 000a asks the initiator to wait 1 second
    #[arg(long, value_name = "HEX", value_parser = parse::hex_u16, help_heading = "Effect")]
    qualifier: Option<u16>,
}

#[derive(Clone, Copy, ValueEnum)]
enum StatusArg {
    Busy,
    TaskSetFull,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
struct EffectFlags {
    /// Return CHECK CONDITION with this sense code in hex, such as 3/11/00 (unrecovered read error)
    #[arg(long, value_name = "KEY/ASC/ASCQ", value_parser = parse::sense)]
    sense: Option<FaultEffect>,
    /// Return this SCSI status
    #[arg(long)]
    status: Option<StatusArg>,
    /// Fail the command with a transport error, as a bad link would
    #[arg(long)]
    transport_error: bool,
    /// Delay the command by this long, such as 50ms
    #[arg(long, value_name = "DURATION", value_parser = parse::microseconds)]
    delay: Option<u64>,
    /// Hold the command until the rule is removed or the command is aborted
    #[arg(long)]
    hang: bool,
    /// Flip a bit in the data, and return GOOD (silent corruption)
    #[arg(long)]
    corrupt: bool,
    /// Return GOOD for a write, but do not write the data
    #[arg(long)]
    lose_write: bool,
    /// Return GOOD without running the command
    #[arg(long)]
    good: bool,
    /// Overwrite bytes of the data returned to the initiator, such as 8=00ff; may be repeated
    #[arg(long, value_name = "OFFSET=HEX", value_parser = parse::patch)]
    patch: Vec<DataPatch>,
    /// Truncate the data returned to the initiator to this many bytes
    #[arg(long, value_name = "BYTES", value_parser = parse::count)]
    truncate: Option<u64>,
    /// Return FUNCTION REJECTED for the task management function (needs --function)
    #[arg(long)]
    reject: bool,
}

impl From<FaultAddArgs> for Fault {
    fn from(options: FaultAddArgs) -> Self {
        let FaultAddArgs {
            port,
            host,
            opcode,
            class,
            lba,
            function,
            count,
            every,
            probability,
            ..
        } = options;
        let effect = match options.effect {
            EffectFlags { sense: Some(sense), .. } => sense,
            EffectFlags { status: Some(StatusArg::Busy), .. } => FaultEffect::Busy,
            EffectFlags { status: Some(StatusArg::TaskSetFull), .. } => FaultEffect::TaskSetFull,
            EffectFlags { delay: Some(microseconds), .. } => FaultEffect::Delay { microseconds },
            EffectFlags { hang: true, .. } => FaultEffect::Hang,
            EffectFlags { corrupt: true, .. } => FaultEffect::Corrupt,
            EffectFlags { lose_write: true, .. } => FaultEffect::LoseWrite,
            EffectFlags { good: true, .. } => FaultEffect::Good,
            EffectFlags { ref patch, .. } if !patch.is_empty() => FaultEffect::Patch,
            EffectFlags { truncate: Some(bytes), .. } => FaultEffect::Truncate { bytes },
            EffectFlags { reject: true, .. } => FaultEffect::Reject,
            EffectFlags { .. } => FaultEffect::TransportError,
        };
        Self {
            port,
            host,
            opcode,
            cdb: options.cdb,
            class,
            blocks: lba,
            function,
            count,
            every,
            probability,
            effect,
            patches: options.effect.patch,
            status_qualifier: options.qualifier,
        }
    }
}

/// Formats a fault as the `ctl fault add` options that would create it.
fn format_as_options(fault: &Fault) -> String {
    let effect = match fault.effect {
        FaultEffect::Sense { key, asc, ascq } => format!("sense {key:x}/{asc:02x}/{ascq:02x}"),
        FaultEffect::Busy => "status busy".into(),
        FaultEffect::TaskSetFull => "status task-set-full".into(),
        FaultEffect::Delay { microseconds } => format!(
            "delay {}",
            humantime::format_duration(Duration::from_micros(microseconds))
                .to_string()
                .replace(' ', "")
        ),
        FaultEffect::Truncate { bytes } => format!("truncate {bytes}"),
        FaultEffect::Patch => {
            let format_patch =
                |patch: &DataPatch| format!("patch {}={}", patch.offset, hex::encode(&patch.bytes));
            fault.patches.iter().map(format_patch).collect::<Vec<_>>().join(" --")
        }
        other => json_name(&serde_json::json!(other)["kind"]),
    };
    let options = [
        fault.port.map(|port| format!("port {port}")),
        fault.host.map(|host| format!("host {host}")),
        fault.opcode.map(|opcode| format!("opcode {opcode:02x}")),
        fault.cdb.as_ref().map(|pattern| format!("cdb {pattern}")),
        fault.class.map(|class| format!("class {}", json_name(class))),
        fault.blocks.map(|blocks| format!("lba {}+{}", blocks.lba, blocks.blocks)),
        fault.function.map(|function| format!("function {}", json_name(function))),
        fault.count.map(|count| format!("count {count}")),
        fault.every.map(|every| format!("every {every}")),
        fault.probability.map(|probability| format!("probability {probability}")),
        Some(effect),
        fault.status_qualifier.map(|qualifier| format!("qualifier {qualifier:04x}")),
    ];
    options.into_iter().flatten().map(|option| format!("--{option} ")).collect()
}

pub fn describe_rule(rule: &FaultRule) -> String {
    format!(
        "{:<4}{} hits of {} matches  {}",
        rule.id,
        rule.hits,
        rule.matches,
        format_as_options(&rule.fault)
    )
}

pub fn print_rules(rules: &[FaultRule]) -> Result<()> {
    rules.iter().try_for_each(|rule| line(&describe_rule(rule)))
}
