//! The `ctl` subcommand. Each of its subcommands sends one request to the control socket and prints the response.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand, ValueEnum};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::fault::{FaultAddArgs, print_rules};
use super::server_dir::ServerDir;
use super::{parse, print};
use crate::drive::{LinkAction, PowerAction, TraceLine};
use crate::error::{AtPath, Result, refuse};
use crate::scsi::{Extent, Port};
use crate::server::ControlClient;
use crate::server::protocol::{ControlMessage, ControlRequest};
use crate::shelf::{EnclosurePart, PartChange};
use crate::state::alua::AluaState;
use crate::unit::inject::HealthSetting;

macro_rules! example {
    ($words:literal) => {
        concat!("Example:\n  sassd ctl --dir shelf ", $words)
    };
}

#[derive(Args)]
pub struct CtlArgs {
    #[command(flatten)]
    pub server: ServerDir,
    /// The drive, by its SCSI target [default: 0; all for status, the first free for drive add]. For fault and
    /// trace, 255 is the enclosure
    #[arg(long, value_name = "N", global = true)]
    drive: Option<u8>,
    #[command(subcommand)]
    command: CtlCommand,
}

#[derive(Args, Clone, Copy)]
struct JsonFlag {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum OnOff {
    On,
    Off,
}

#[derive(Subcommand)]
enum CtlCommand {
    /// Show each drive's state, ports, nexuses, reservations and counters
    #[command(after_help = example!("status"))]
    Status(JsonFlag),
    /// Take a port down (pull its cable), bring it up, or send it a SAS hard reset
    #[command(after_help = example!("port a down --host 1"))]
    Port {
        /// The drive's port
        port: Port,
        /// What to do to the port's link
        action: LinkAction,
        /// Affect only the cable of initiator N [default: all initiators]
        #[arg(long, value_name = "N")]
        host: Option<u8>,
    },
    /// Switch the drive's power off or on, or warn the drive of a power loss
    #[command(after_help = example!("power cycle"))]
    Power {
        /// What to do to the power
        action: PowerAction,
    },
    /// Choose whether the drive receives NOTIFY (ENABLE SPINUP), which a stopped drive needs to start
    #[command(after_help = example!("spinup-notify off"))]
    SpinupNotify {
        /// Whether the drive receives the NOTIFY
        switch: OnOff,
    },
    /// Advance the drive's clock, so that timers and long operations finish sooner
    #[command(subcommand, after_help = example!("clock advance 2h"))]
    Clock(ClockCommand),
    /// Set the drive's health (SMART) values, its power-on hours, or a log page counter
    #[command(after_help = example!("set wear=97 temperature=75"))]
    Set {
        /// temperature=C, wear=PERCENT, reserve=PERCENT, capacitor=ok|failed,
        /// bring-up=ok|context-load-failure|self-configuration-failure, or a counter such as hours=N or
        /// invalid-dwords=N; an unknown name prints the list of counters
        #[arg(value_name = "NAME=VALUE", required = true, value_parser = parse::setting)]
        settings: Vec<HealthSetting>,
        /// Set the phy error counters of this port only [default: both ports]
        #[arg(long)]
        port: Option<Port>,
    },
    /// Inject or remove bad blocks (media defects)
    #[command(subcommand, after_help = example!("bad-block add 4096+8"))]
    BadBlock(BadBlockCommand),
    /// Inject a unit attention condition
    #[command(after_help = example!("attention 29/00 --host 0 --port b"))]
    Attention {
        /// The additional sense code and qualifier in hex, such as 29/00
        #[arg(value_name = "ASC/ASCQ", value_parser = parse::attention)]
        code: [u8; 2],
        /// Only for initiator N
        #[arg(long, value_name = "N")]
        host: Option<u8>,
        /// Only on this port
        #[arg(long)]
        port: Option<Port>,
    },
    /// Inject faults: make matching commands fail, hang, slow down or return wrong data
    #[command(subcommand, after_help = example!("fault add --class write --count 1 --sense 3/0c/00"))]
    Fault(FaultCommand),
    /// Manage the snapshots of a running drive
    #[command(subcommand, after_help = example!("snapshot create clean"))]
    Snapshot(CtlSnapshotCommand),
    /// Hot-plug or remove a drive
    #[command(subcommand, after_help = example!("drive add spare.sassd"))]
    Drive(DriveCommand),
    /// Set a port's ALUA state (needs a drive created with --personality standard)
    #[command(after_help = example!("alua a standby"))]
    Alua {
        /// The drive's port
        port: Port,
        /// The new asymmetric access state
        #[arg(required_unless_present = "preferred")]
        state: Option<AluaState>,
        /// Set or clear the port's PREF bit
        #[arg(long)]
        preferred: Option<OnOff>,
    },
    /// Fail or restore a part of the enclosure, power a slot on or off, or set an LED or a temperature
    #[command(after_help = example!("enclosure fan 1 failed"), allow_negative_numbers = true)]
    Enclosure {
        /// The kind of part
        part: EnclosurePart,
        /// The part's number, counted from 0; a slot has the same number as its drive
        index: u8,
        /// ok, failed, missing, locate-on, locate-off, fault-on or fault-off. A slot also takes on or off, and
        /// a sensor takes a temperature in degrees Celsius
        #[arg(value_parser = parse::part_change)]
        change: PartChange,
    },
    /// Print each command, task management function and change of state as it happens
    #[command(after_help = example!("trace --json"))]
    Trace(JsonFlag),
    /// Save the drives and stop the server
    #[command(after_help = example!("stop"))]
    Stop,
}

#[derive(Subcommand)]
enum ClockCommand {
    /// Move the drive's clock forward
    #[command(after_help = example!("clock advance 3m"))]
    Advance {
        /// How far to advance, such as 50ms, 3m or 2h
        #[arg(value_parser = parse::microseconds)]
        duration: u64,
    },
}

#[derive(Args)]
struct BlockRangeArg {
    /// The first block and the number of blocks (default 1), such as 4096+8 or 0x1000
    #[arg(value_name = "LBA[+COUNT]", value_parser = parse::extent)]
    extent: Extent,
}

#[derive(Subcommand)]
enum BadBlockCommand {
    /// Make blocks unreadable until they are written
    #[command(after_help = example!("bad-block add 0x1000 --recoverable"))]
    Add {
        #[command(flatten)]
        blocks: BlockRangeArg,
        /// Make the errors recoverable: reads succeed after retries
        #[arg(long)]
        recoverable: bool,
    },
    /// Remove bad blocks, so that they return their data again
    #[command(after_help = example!("bad-block remove 4096+8"))]
    Remove {
        #[command(flatten)]
        blocks: BlockRangeArg,
        /// Ignored: both recoverable and unrecoverable bad blocks are removed
        #[arg(long, hide = true)]
        recoverable: bool,
    },
}

#[derive(Subcommand)]
enum FaultCommand {
    /// Add a fault rule, and print its ID
    #[command(after_help = example!("fault add --port a --class media --every 10 --delay 50ms"))]
    Add(Box<FaultAddArgs>),
    /// List the fault rules, with how often each has matched and fired
    #[command(after_help = example!("fault list"))]
    List(JsonFlag),
    /// Remove a fault rule; commands that the rule was holding continue
    #[command(after_help = example!("fault remove 1"))]
    Remove {
        /// The rule's ID, as printed by `fault add` and `fault list`
        id: u64,
    },
    /// Remove all fault rules
    #[command(after_help = example!("fault clear"))]
    Clear,
}

#[derive(Subcommand)]
enum CtlSnapshotCommand {
    /// Take a snapshot of the drive's data and saved state
    #[command(after_help = example!("snapshot create clean"))]
    Create {
        /// The snapshot's name
        name: String,
    },
    /// Revert the drive to a snapshot; initiators see a power cycle
    #[command(after_help = example!("snapshot revert clean"))]
    Revert {
        /// The snapshot's name
        name: String,
    },
    /// Delete a snapshot and free its space
    #[command(after_help = example!("snapshot delete clean"))]
    Delete {
        /// The snapshot's name
        name: String,
    },
    /// List the snapshots, oldest first
    #[command(after_help = example!("snapshot list"))]
    List(JsonFlag),
}

#[derive(Subcommand)]
enum DriveCommand {
    /// Hot-plug an image as a new drive, and print the drive's number
    #[command(after_help = example!("drive add spare.sassd"))]
    Add {
        /// The drive's image file
        image: PathBuf,
    },
    /// Remove the drive that --drive selects, and close its image
    #[command(after_help = example!("--drive 1 drive remove"))]
    Remove,
}

impl CtlCommand {
    fn wants_json(&self) -> bool {
        match self {
            Self::Status(output)
            | Self::Trace(output)
            | Self::Fault(FaultCommand::List(output))
            | Self::Snapshot(CtlSnapshotCommand::List(output)) => output.json,
            _ => false,
        }
    }

    fn into_request(self) -> Result<ControlRequest> {
        Ok(match self {
            Self::Status(_) => ControlRequest::Status {},
            Self::Port { port, action, host } => ControlRequest::Port { port, action, host },
            Self::Power { action } => ControlRequest::Power { action },
            Self::SpinupNotify { switch } => {
                ControlRequest::SpinupNotify { enabled: switch == OnOff::On }
            }
            Self::Clock(ClockCommand::Advance { duration }) => {
                ControlRequest::ClockAdvance { microseconds: duration }
            }
            Self::Set { settings, port } => ControlRequest::Set { settings, port },
            Self::BadBlock(BadBlockCommand::Add {
                blocks: BlockRangeArg { extent },
                recoverable,
            }) => {
                ControlRequest::BadBlockAdd { lba: extent.lba, blocks: extent.blocks, recoverable }
            }
            Self::BadBlock(BadBlockCommand::Remove {
                blocks: BlockRangeArg { extent }, ..
            }) => ControlRequest::BadBlockRemove { lba: extent.lba, blocks: extent.blocks },
            Self::Attention { code: [asc, ascq], host, port } => {
                ControlRequest::Attention { asc, ascq, host, port }
            }
            Self::Fault(FaultCommand::Add(fault)) => {
                ControlRequest::FaultAdd { fault: (*fault).into() }
            }
            Self::Fault(FaultCommand::List(_)) => ControlRequest::FaultList {},
            Self::Fault(FaultCommand::Remove { id }) => ControlRequest::FaultRemove { id },
            Self::Fault(FaultCommand::Clear) => ControlRequest::FaultClear {},
            Self::Snapshot(CtlSnapshotCommand::Create { name }) => {
                ControlRequest::SnapshotCreate { name }
            }
            Self::Snapshot(CtlSnapshotCommand::Revert { name }) => {
                ControlRequest::SnapshotRevert { name }
            }
            Self::Snapshot(CtlSnapshotCommand::Delete { name }) => {
                ControlRequest::SnapshotDelete { name }
            }
            Self::Snapshot(CtlSnapshotCommand::List(_)) => ControlRequest::SnapshotList {},
            // The path must be absolute, because the server may have a different working directory.
            Self::Drive(DriveCommand::Add { image }) => {
                ControlRequest::DriveAdd { image: std::path::absolute(&image).at(&image)? }
            }
            Self::Drive(DriveCommand::Remove) => ControlRequest::DriveRemove {},
            Self::Alua { port, state, preferred } => ControlRequest::Alua {
                port,
                state,
                preferred: preferred.map(|switch| switch == OnOff::On),
            },
            Self::Enclosure { part, index, change } => {
                ControlRequest::Enclosure { part, index, change }
            }
            Self::Trace(_) => ControlRequest::Trace {},
            Self::Stop => ControlRequest::Stop {},
        })
    }
}

pub fn parse_response<T: DeserializeOwned>(value: Value) -> Result<T> {
    match serde_json::from_value(value) {
        Ok(decoded) => Ok(decoded),
        Err(error) => {
            refuse!(
                "cannot parse the server's response ({error}); check that the server runs the same version of sassd"
            )
        }
    }
}

impl CtlArgs {
    /// The image that `drive add` names. No other subcommand names a file on the host machine.
    pub fn image_path(&self) -> Option<&Path> {
        match &self.command {
            CtlCommand::Drive(DriveCommand::Add { image }) => Some(image),
            _ => None,
        }
    }

    pub fn run(self) -> Result<()> {
        let json = self.command.wants_json();
        let message = ControlMessage { drive: self.drive, request: self.command.into_request()? };
        let mut client = ControlClient::connect(&self.server.get())?;
        let mut result = client.request(&message)?;
        result["warning"].as_str().inspect(|warning| print::warning(warning));
        match message.request {
            ControlRequest::Trace {} => {
                while let Some(line) = client.read_line::<TraceLine>()? {
                    if json { print::json_line(&line)? } else { print::line(&line.to_string())? }
                }
                Ok(())
            }
            _ if json => print::json(&result),
            ControlRequest::Status {} => {
                print::status(&parse_response::<Vec<_>>(result["drives"].take())?)?;
                parse_response::<Option<_>>(result["enclosure"].take())?
                    .map_or(Ok(()), |report| print::enclosure(&report))
            }
            ControlRequest::FaultList {} => print_rules(&parse_response::<Vec<_>>(result)?),
            ControlRequest::SnapshotList {} => {
                print::snapshots(&parse_response::<Vec<_>>(result)?, false)
            }
            ControlRequest::FaultAdd { .. } => print::line(&result["id"].to_string()),
            ControlRequest::DriveAdd { .. } => print::line(&result["drive"].to_string()),
            _ => Ok(()),
        }
    }
}
